"""Times whose samples were dropped or struck by an impulse, and single samples that are wild.

The noise of antenna n at time t has the variance ``level[n] * scale[t]``, where the scale is 1 at most times.
"""

import math

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._radio.chance import chance_limit, median, surprise

# The median of M exponential powers is as exact as a mean of this share of them.
_MEDIAN_EFFICIENCY = math.log(2) ** 2
_OWN_LEVERAGE = 0.3
_WILD_SHARE = 0.25  # of its time's largest error: a wild sample also upsets the fit at its neighbours


def dropped_times(y: Tensor) -> Tensor:
    """The times ``(B, T)`` at which every antenna of ``y`` ``(B, N, T)`` has an exact zero."""
    return (power(y) == 0).all(-2)


def burst_scales(energy: Tensor, freedom: Tensor | float) -> Tensor:
    """Each time's scale ``(B, T)``, from the ``energy`` that a fit leaves there in ``freedom`` dimensions."""
    ratio = energy / median(energy, -1).clamp_min(torch.finfo(energy.dtype).tiny)
    return torch.where(surprise(ratio, freedom) > chance_limit(energy.shape[-1]), ratio, 1.0)


def owns_a_signal(leverage: Tensor) -> Tensor:
    """The times ``(B, T)`` whose ``leverage`` on a low-rank fit is more than random signals would give."""
    length, rank = leverage.shape[-1], leverage.sum(-1, keepdim=True).clamp_min(1)
    return (surprise(leverage * length / rank, rank) > chance_limit(length)) & (leverage > _OWN_LEVERAGE)


def robust_energy(errors: Tensor) -> tuple[Tensor, float]:
    """The energy ``(B, T)`` of squared ``errors`` ``(B, N, T)`` that a few wild ones do not raise.

    Also returns the share of the dimensions that it is worth.
    """
    return median(errors, -2).squeeze(-2) / math.log(2), _MEDIAN_EFFICIENCY


def wild_samples(errors: Tensor) -> Tensor:
    """Which squared ``errors`` ``(B, N, T)``, each over its variance, are too large for noise."""
    limit = chance_limit(errors.shape[-2] * errors.shape[-1]) ** 2 / 2
    return (errors > limit) & (errors > _WILD_SHARE * errors.amax(-2, keepdim=True))
