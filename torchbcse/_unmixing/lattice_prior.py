"""The symbols' part of the unmixing cost for QAM: each row of X is the lattice plus Gaussian scatter."""

from torch import Tensor

from torchbcse._core.algebra import power, real_diagonal
from torchbcse._detection.symbols import qam_posterior
from torchbcse._unmixing.newton import Quadratic

_LEAST_CURVATURE = 1.2  # Gaussian symbols have 1, at which a pair's Hessian is singular
_MAX_GAIN_STEP = 0.2


def lattice_terms(x: Tensor, scatter: Tensor, levels: Tensor) -> tuple[Quadratic, Tensor, Tensor]:
    """The cost of rows ``x`` ``(B, K, T)`` about the lattice, with variance ``scatter`` ``(B, K, 1)``.

    Returns:
        Its quadratic model, whose coupling is T; the share of each row to take from itself to improve its
        complex gain, ``(B, K, 1)``; and the scatter that fits the rows better.
    """
    length = x.shape[-1]
    mean, variance = qam_posterior(x, scatter, levels)
    miss = x - mean
    distance, width = power(miss).mean(-1, keepdim=True), variance.mean(-1, keepdim=True)
    # The score's power and its mean slope agree only at the solution; the larger gives the safer step.
    stiffness = (distance.maximum(scatter - width) / scatter.square()).clamp_min(_LEAST_CURVATURE)
    slope, moments = (miss @ x.mH) * (-1 / scatter), x @ x.mH
    curvature = stiffness * real_diagonal(moments).unsqueeze(-2)
    own_slope, own_curvature = (m.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) for m in (slope, curvature))
    gain_step = -(own_slope + length) / (own_curvature + length)
    gain_step = gain_step / (gain_step.abs() / _MAX_GAIN_STEP).clamp_min(1)
    return Quadratic(slope, curvature, lambda e: stiffness * (e @ moments)), gain_step, distance + width
