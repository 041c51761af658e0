"""Whether a measured power differs from the expected one by more than chance.

A flaw of the radio is modelled only on such evidence, so that a flawless block pays nothing for it.
"""

import math

import torch
from torch import Tensor

_FALSE_ALARM = 1e-3  # for all the powers of one block that are tested together


def surprise(ratio: Tensor, freedom: Tensor | float) -> Tensor:
    """By how many standard deviations a power exceeds its expectation, given their ``ratio``.

    The power is the mean of ``freedom`` squared complex Gaussians, so its cube root is nearly normal
    (Wilson and Hilferty).
    """
    variance = 1 / (9 * freedom)
    return (ratio.clamp_min(0) ** (1 / 3) - 1 + variance) / variance**0.5


def chance_limit(count: int) -> float:
    """The ``surprise`` that none of ``count`` powers is likely to reach."""
    return math.sqrt(2 * math.log(count / _FALSE_ALARM))


def is_uneven(ratios: Tensor, freedom: Tensor, counted: Tensor) -> Tensor:
    """Whether one of the ``counted`` ``ratios`` ``(B, M)`` strays from 1, or all do a little; ``(B,)``."""
    squares, count = surprise(ratios, freedom).square() * counted, counted.sum(-1).clamp_min(1)
    together = surprise(squares.sum(-1) / count, count / 2)
    return (squares.amax(-1) > chance_limit(ratios.shape[-1]) ** 2) | (together > chance_limit(1))


def median(values: Tensor, axis: int) -> Tensor:
    """Keeps the axis. ``torch.median`` is refused on CUDA in deterministic mode."""
    return torch.sort(values, axis).values.narrow(axis, values.shape[axis] // 2, 1)
