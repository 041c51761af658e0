"""What the OFDM receiver returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbcse._core.estimate import Estimate


@dataclass(frozen=True)
class SlotEstimate(Estimate):
    """``OFDMReceiver``'s estimate for slots ``y`` ``(..., N, S, F)`` of S symbols and F subcarriers.

    A slot with a NaN, or all zero, has zeros in every field.

    Attributes:
        x: Posterior means of the symbols, with the pilots in place, complex ``(..., K, S, F)``.
        h: Channels, complex ``(..., N, K, S, F)``, in the units of ``y``.
        noise_var: The power of noise and interference at one antenna ``(...)``, in ``y``'s units squared.
        ok: Whether each user's bits can be trusted, bool ``(..., K)``. With a decoder, it must have no
            doubt left; without one, under 0.4 % of the symbols may be expected to be wrong. In both cases the
            channel must agree with the user's pilots, and the symbols must look like random data.
        llr: The detector's log P(1) / P(0) of each data bit, for a decoder, ``(..., K, num_data * bits)``.
            A user with fewer bits per symbol than the others fills the start of its row; the rest is zero.
        bits: uint8, like ``llr``: the decoder's last decisions, or without one the signs of ``llr``.
        predicted_ber: The share of each user's ``llr`` that should have the wrong sign, ``(..., K)``.
        frequency_offset: Each user's offset and mean Doppler shift together, in hertz, ``(..., K)``.
    """

    llr: Tensor
    bits: Tensor
    predicted_ber: Tensor
    frequency_offset: Tensor

    @property
    def _block_shape(self) -> torch.Size:
        return self.noise_var.shape
