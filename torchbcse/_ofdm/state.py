"""What the receiver holds of B slots. Every tensor has the slots along its first axis."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._detection.propagation import Gaussians
from torchbcse._ofdm.channel import Fit
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.noise import Noise
from torchbcse._ofdm.prior import Prior

_DEAD = 1e-4  # of the power of the median antenna


class Samples(NamedTuple):
    y: Tensor  # complex (B, F, S, N), of unit mean power
    pilot_scatter: Tensor  # complex (B, N, N), the sum of y y^H over the pilots
    data_scatter: Tensor  # and over the data


def gather_samples(y: Tensor, layout: Layout) -> Samples:
    """Slots ``y`` ``(B, F, S, N)`` with their scatter, in which a dead antenna is noisy, and so ignored."""
    strength = power(y).mean((1, 2))
    is_dead = strength <= _DEAD * strength.sort(-1).values[:, y.shape[-1] // 2, None]
    muting = torch.diag_embed(is_dead.to(y.dtype))
    parts = (y.flatten(1, 2)[:, places] for places in (layout.pilot_places, layout.data_places))
    return Samples(y, *(part.mT @ part.conj() + part.shape[1] * muting for part in parts))


class Link(NamedTuple):
    """All that lies between the users' symbols and y."""

    prior: Prior
    fit: Fit
    earlier: Tensor  # the channel before the last fit, like ``fit.channel``
    offsets: Tensor  # (B, K), in hertz
    noise: Noise


class Symbols(NamedTuple):
    """What is believed of the data ``(B, K, num_data)``."""

    view: Gaussians
    posterior: Gaussians
    ratios: Tensor  # the detector's own, without the decoder's
    decoded: Tensor  # the decoder's posterior ratios; zero before it has run
