"""What the rivals on OFDM slots share: the detector and the decoder's loop. Also the known channel."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbcse._checks import check_count
from torchbcse._core.slot_input import checked_slots
from torchbcse._detection.alphabets import Alphabets
from torchbcse._detection.decoding import Decoder, extrinsic_ratios
from torchbcse._detection.detector import detect
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.constants import constant_like
from torchbcse._model.slots import SlotFormat
from torchbcse._tensors import accepts_numpy
from torchbcse._trust.decoded import MOST_DECODINGS, should_decode_again


class SlotDetection(NamedTuple):
    llr: Tensor  # (..., K, num_data * bits), for the decoder


class DataChannel(NamedTuple):
    """One slot's data elements, as the detector takes them."""

    y: Tensor  # (N, T)
    h: Tensor  # (N, K + interferers, T)
    noise_var: Tensor  # broadcastable to (N, T)


class SlotBaseline(nn.Module):
    """With a decoder, it detects again until all users are decoded or none gains."""

    def __init__(
        self,
        array: AntennaArray | None,
        slot: SlotFormat,
        constellation: str | Sequence[str] = "16qam",
        decoder: Decoder | None = None,
        *,
        feedback_rounds: int = MOST_DECODINGS,
    ) -> None:
        super().__init__()
        self.array, self.slot, self.decoder = array, slot, decoder
        self._alphabets = Alphabets(constellation, slot.num_users)
        self.feedback_rounds = check_count("feedback_rounds", feedback_rounds)

    def _checked(self, y: Tensor, noise_var: Tensor | float) -> tuple[Tensor, Tensor]:
        """``y`` as ``(B, N, S, F)``, and a noise variance for each slot."""
        if not checked_slots(y, self.slot).numel():
            raise ValueError(f"y must hold at least one slot, got {tuple(y.shape)}")
        noise = torch.as_tensor(noise_var, dtype=y.real.dtype, device=y.device)
        if noise.shape not in ((), y.shape[:-3]) or not (noise > 0).all():
            raise ValueError(f"noise_var must be positive, one value or one for each slot; got {noise_var}")
        return y.reshape(-1, *y.shape[-3:]), noise.expand(y.shape[:-3]).flatten()

    def _at_data(self, values: Tensor) -> Tensor:
        """The data elements ``(..., T)`` of ``values`` ``(..., S * F)``."""
        places = self.slot.is_data.flatten().nonzero()[:, 0]
        return values.index_select(-1, constant_like(places, values.new_empty(0, dtype=torch.long)))

    def _ratios(self, seen: DataChannel, improved: Callable[[Tensor], DataChannel] | None = None) -> Tensor:
        """One slot's ratios ``(K, n)``. ``improved`` estimates the channel from the decoder's ratios."""
        users, interferers = self.slot.num_users, seen.h.shape[1] - self.slot.num_users
        alphabets = [*self._alphabets.constellations, *self._alphabets.constellations[:1] * interferers]
        llr = detect(seen.y[None], seen.h[None], seen.noise_var, alphabets)[:, :users]
        if not llr.isfinite().all():  # a slot with a NaN tells nothing
            return torch.zeros_like(llr[0])
        if self.decoder is None:
            return llr[0]
        posterior = torch.zeros_like(llr)
        for _ in range(self.feedback_rounds):
            earlier = posterior
            extrinsic, posterior = extrinsic_ratios(self.decoder, llr)
            seen = improved(posterior) if improved else seen
            prior = pad(extrinsic, (0, 0, 0, interferers))
            llr = detect(seen.y[None], seen.h[None], seen.noise_var, alphabets, prior)[:, :users]
            if not should_decode_again(self._alphabets, earlier, posterior):
                break
        return llr[0]


class KnownChannelEP(SlotBaseline):
    """Expectation propagation with the true channel: the reference for our receiver.

    It is built with the arguments as in ``OFDMReceiver``, and decodes at most ``feedback_rounds`` times.
    """

    @accepts_numpy
    def forward(
        self, y: Tensor, *, h: Tensor, noise_var: Tensor | float, interferer_h: Tensor | None = None
    ) -> SlotDetection:
        """Detect ``y`` ``(..., N, S, F)`` with ``h`` ``(..., N, K, S, F)``.

        Args:
            noise_var: At one antenna, in the units of ``y`` squared: one value, or ``(...)``.
            interferer_h: ``(..., N, I, S, F)``. These are detected too, in the first user's constellation.
        """
        slots, noise = self._checked(y, noise_var)
        for name, given in (("h", h), ("interferer_h", interferer_h)):
            count = self.slot.num_users if given is h or given is None or given.ndim < 3 else given.shape[-3]
            if given is not None and given.shape != (*y.shape[:-2], count, *y.shape[-2:]):
                raise ValueError(
                    f"{name} must be (..., antennas, users, symbols, subcarriers), to go with y "
                    f"{tuple(y.shape)} and {self.slot.num_users} users; got {tuple(given.shape)}"
                )
        channels = (h if interferer_h is None else torch.cat([h, interferer_h], -3)).to(y.dtype)
        channels = channels.reshape(-1, *channels.shape[-4:])
        ratios = [
            self._ratios(DataChannel(self._at_data(grid.flatten(-2)), self._at_data(true.flatten(-2)), level))
            for grid, true, level in zip(slots, channels, noise, strict=True)
        ]
        return SlotDetection(torch.stack(ratios).view(*y.shape[:-3], *ratios[0].shape))
