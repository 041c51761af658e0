"""How often clean symbols would look as odd as the found ones. Functions give that chance, or a bound."""

import math

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc

_PSEUDO_COUNT = 0.25  # below 1, so that points which are never used cost little
_MOST_SHARED = 0.5  # beyond this, discrete symbols agree more often than Gaussian ones


def of_power(ratio: Tensor, samples: Tensor | float) -> Tensor:
    """That the mean power of so many Gaussian ``samples`` lies as far from 1 as ``ratio``, on its side."""
    # The incomplete gamma function has no forward derivative, and ``no_grad`` does not stop those.
    ratio, count = ratio.detach(), (samples * torch.ones_like(ratio)).detach()
    return torch.where(ratio < 1, gammainc(count, count * ratio), gammaincc(count, count * ratio))


def of_correlation(squared: Tensor, samples: float) -> Tensor:
    """That two independent series of so many complex ``samples`` have this ``squared`` correlation."""
    return (1 - squared.clamp_max(_MOST_SHARED)) ** max(samples - 1, 0)


def saving(counts: Tensor) -> Tensor:
    """The nats that a code which learns how often each point is used saves on ``counts`` ``(..., M)``.

    If all M points are equally likely, any code saves s nats with a chance of at most ``exp(-s)``.
    """
    points, length = counts.shape[-1], counts.sum(-1)
    learned = (length + points * _PSEUDO_COUNT).lgamma() - (counts + _PSEUDO_COUNT).lgamma().sum(-1)
    start = math.lgamma(points * _PSEUDO_COUNT) - points * math.lgamma(_PSEUDO_COUNT)
    return length * math.log(points) - (learned - start)


def extreme_runs(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and the greatest mean of ``series`` ``(..., T)`` over runs of 1, 2, 4, ... samples.

    Returns:
        Both ``(..., R)``, and the lengths of the runs ``(R,)``.
    """
    extremes, width = [series.aminmax(dim=-1)], 1
    while width < series.shape[-1]:
        series = series[..., width:].lerp(series[..., :-width], 0.5)
        extremes.append(series.aminmax(dim=-1))
        width *= 2
    least, most = (torch.stack(values, -1) for values in zip(*extremes, strict=True))
    return least, most, 2 ** torch.arange(len(extremes), dtype=series.dtype, device=series.device)
