"""How much of one user is left in another, predicted from the curvature of the cost.

The covariances are fitted to the very channels that they judge, so the raw curvature is too hopeful.
"""

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._unmixing.beam_prior import FINAL_FLOOR, Beamspace, beam_channels, beam_variance
from torchbcse._unmixing.newton import Split, gaussian_symbol_terms, leakage_variance, newton_step
from torchbcse._unmixing.pilot_prior import leakage_with_pilots
from torchbcse._unmixing.sparse_rows import times_columns

_OVERFIT = 3.0  # the curvature that the fit claims, over what the errors on simulated channels bear out
# A panel's beams are few and have high sidelobes, so there AEMMP separates far better than they predict.
AEMMP_OVERFIT = {1: _OVERFIT, 2: 0.3}  # by number of angles
_WIDE_PASSES = 8
_FADE_FILL = 1.5  # about a Rayleigh power's mean over its geometric mean
_INSEPARABLE = 0.02
_FULLY_MIXED = 0.5


def count_inseparable(leakage: Tensor) -> Tensor:
    """How many ordered pairs of users ``(B,)`` are not separated; a pair that nearly is counts in part."""
    return (leakage / _INSEPARABLE).clamp_max(1).sum((-2, -1))


def hidden_correlation(curvature: Tensor, length: int) -> Tensor:
    """The factor ``(B, K, K)`` by which a blind fit shrinks the squared correlation of two users' symbols.

    It takes them to be independent, and makes them so as far as the channels' ``curvature`` lets it.
    """
    return 1 + length / curvature + length / curvature.mT


def leakage_left(beamspace: Beamspace, split: Split, overfit: float = _OVERFIT) -> Tensor:
    """``predict_leakage`` ``(B, K, K)``, for a split that may not have converged.

    That is what the beams leave open, plus the step that they would still take.
    """
    channels = beam_channels(beamspace, split.mixer, FINAL_FLOOR)
    cost = channels.plus(gaussian_symbol_terms(split.unmixer, beamspace.length))
    step = newton_step(cost, beamspace.antennas + beamspace.length)
    return predict_leakage(beamspace, split.mixer, channels.curvature, overfit=overfit) + power(step)


def predict_leakage(
    beamspace: Beamspace,
    mixer: Tensor,
    curvature: Tensor,
    stiffness: Tensor | None = None,
    overfit: float = _OVERFIT,
) -> Tensor:
    """The share ``(B, K, K)`` of user j's estimate that is user k's symbols.

    ``curvature`` is that of the channels' part of the cost at ``mixer``, and ``stiffness`` the pilots'.
    """
    coupling = beamspace.antennas + beamspace.length
    curvature = curvature / overfit + beamspace.length
    # The fit takes chance fades for empty beams, and so finds structure even in an i.i.d. channel. A pair
    # that only such fades tell apart is not separated.
    z_power = power(beamspace.basis @ mixer)
    variance = beam_variance(beamspace, z_power, FINAL_FLOOR)
    surroundings = variance.log()
    for _ in range(_WIDE_PASSES):
        surroundings = times_columns(beamspace.smoother, surroundings)
    without_fades = (
        z_power.mT @ (beamspace.share / variance.maximum(_FADE_FILL * surroundings.exp())) + beamspace.length
    )
    inseparable = leakage_variance(without_fades, coupling) > _INSEPARABLE
    curvature = torch.where(inseparable | inseparable.mT, curvature.minimum(without_fades), curvature)
    if stiffness is None:
        leakage = leakage_variance(curvature, coupling)
    else:
        leakage = leakage_with_pilots(curvature, coupling, stiffness)
    return leakage.clamp(0, _FULLY_MIXED)
