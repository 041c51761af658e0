"""What the receiver holds of B slots. Every tensor has the slots along its first axis."""

from typing import NamedTuple

from torch import Tensor

from torchbcse._detection.propagation import Gaussians
from torchbcse._ofdm.channel import Fit
from torchbcse._ofdm.noise import Noise
from torchbcse._ofdm.prior import Prior


class Samples(NamedTuple):
    y: Tensor  # complex (B, F, S, N), of unit mean power
    pilot_scatter: Tensor  # complex (B, N, N), the sum of y y^H over the pilots
    data_scatter: Tensor  # and over the data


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
