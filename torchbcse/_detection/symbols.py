"""The posterior of a QAM symbol that is seen in Gaussian noise, eqs. (57a) and (57b)."""

import torch
from torch import Tensor

from torchbcse._core.algebra import LOGIT_LIMIT, power
from torchbcse._detection.pieces import over_time
from torchbcse._model.constellations import Constellation


def level_posterior(
    parts: Tensor, variance: Tensor, levels: Tensor, log_prior: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior of square QAM whose amplitudes along each axis are ``levels``.

    Args:
        parts: The real and imaginary parts of the noisy views, ``(..., 2, R, C)``.
        variance: Of their complex noise, ``(..., R, C)``.
        levels: ``(M,)``, or ``(M, R)`` where the rows differ.
        log_prior: Of each level, up to a constant, ``(M, ..., 2, R, C)``; by default all are alike.

    Returns:
        The mean of each part; the variance of each symbol; and each level's log-probability, along a new
        first axis.
    """
    levels = levels.view(len(levels), *[1] * (parts.ndim - 2), -1, 1)
    fit = -(parts - levels).square() / variance.unsqueeze(-3)
    log_weight = (fit if log_prior is None else fit + log_prior).log_softmax(0)
    weight = log_weight.clamp_min(-LOGIT_LIMIT).exp()
    mean = (weight * levels).sum(0)
    return mean, (weight * (levels - mean).square()).sum((0, -3)), log_weight


def qam_posterior(view: Tensor, variance: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance of symbols, from their complex noisy ``view`` ``(..., K, T)``."""

    def posterior(view: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, _ = level_posterior(torch.stack([view.real, view.imag], -3), variance, levels)
        return torch.complex(*mean.unbind(-3)), variance

    return over_time(posterior, view, variance.expand(view.shape))


def soft_decisions(x: Tensor, constellation: Constellation) -> Tensor:
    """Posterior means of QAM symbols ``x`` ``(B, K, T)``, whose noise is their distance to the lattice."""
    misfit = power(x - constellation.decide(x.detach())).mean(-1, keepdim=True)
    variance = misfit.clamp_min(torch.finfo(misfit.dtype).eps)
    return qam_posterior(x, variance, constellation._levels(x))[0]
