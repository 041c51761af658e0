"""A PUSCH's transport blocks, from the detector's ratios and back."""

from typing import Any

import torch
from sionna.phy.fec.crc import CRCDecoder
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.nr import PUSCHTransmitter
from torch import Tensor, nn
from torch.nn.functional import pad


class TransportDecoder(nn.Module):
    """Sionna's ``TBDecoder`` with a way back: it also gives posterior ratios, in the order of the streams.

    Ratios are ``(B, num_tx * num_layers, bits of a stream)``.
    """

    flips: Tensor
    order: Tensor

    def __init__(self, transmitter: PUSCHTransmitter, num_iter: int) -> None:
        super().__init__()
        # Sionna's own receiver reads these private fields too.
        self.encoder, self.layers = transmitter._tb_encoder, transmitter._num_layers
        self.bits_per_symbol = int(transmitter._num_bits_per_symbol)
        like: dict[str, Any] = {"precision": transmitter.precision, "device": transmitter.device}
        code = self.encoder.ldpc_encoder
        self.soft = LDPC5GDecoder(code, hard_out=False, return_infobits=False, num_iter=num_iter, **like)
        self.hard = LDPC5GDecoder(code, num_iter=num_iter, **like)
        self.check = CRCDecoder(self.encoder.tb_crc_encoder, **like)
        scrambling = self.encoder.scrambler(torch.zeros(1, self.encoder.num_tx, self.encoder.n))
        self.register_buffer("flips", 1 - 2 * scrambling, persistent=False)
        self.register_buffer("order", self.encoder.output_perm_inv, persistent=False)

    def forward(self, llr: Tensor) -> Tensor:
        """Posterior ratios of the same bits."""
        posterior = self.soft(self._code_blocks(llr)).flatten(-2)
        sent = torch.empty_like(posterior).index_copy(-1, self.order, posterior)[..., : self.encoder.n]
        by_symbol = (sent * self.flips).unflatten(-1, (-1, self.layers, self.bits_per_symbol))
        return by_symbol.transpose(-3, -2).reshape(llr.shape).to(llr)

    def payload(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The bits ``(B, num_tx, tb_size)`` as floats, and whether each block's CRC holds."""
        blocks = self.hard(self._code_blocks(llr))
        if (own_check := self.encoder.cb_crc_encoder) is not None:
            blocks = blocks[..., : -own_check.crc_length]
        bits, holds = self.check(blocks.flatten(-2))
        # The encoder may have padded or cut the payload.
        return pad(bits, (0, -self.encoder.k_padding)), holds.squeeze(-1).bool()

    def _code_blocks(self, llr: Tensor) -> Tensor:
        """Undo layer mapping, scrambling and interleaving: ``(B, num_tx, code blocks, their bits)``."""
        by_layer = llr.to(self.flips).reshape(
            len(llr), self.encoder.num_tx, self.layers, -1, self.bits_per_symbol
        )
        sent = by_layer.transpose(-3, -2).flatten(-3) * self.flips
        # Shorter code blocks end in bits that were never sent.
        filled = pad(sent, (0, len(self.order) - self.encoder.n))
        return filled[..., self.order].unflatten(-1, (self.encoder.num_cbs, -1))
