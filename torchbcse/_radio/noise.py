"""Noise and interference: a level for each antenna, and the few directions that stand out above those."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power, real_diagonal
from torchbcse._core.eigen import eigh
from torchbcse._radio.chance import median

_LEAST_LEVEL = 0.03  # of the median antenna's; factor analysis is prone to fit one antenna exactly
_LEAST_NOISE = 1e-5  # of the slot's mean power; single precision cannot measure a smaller residual
_MARGIN = 1.05


class Noise(NamedTuple):
    levels: Tensor  # (B, N)
    interference: Tensor  # complex (B, N, N), of low rank

    def precision(self) -> Tensor:
        """The inverse of the covariance, ``(B, N, N)``."""
        return torch.linalg.inv_ex(self.interference + torch.diag_embed(self.levels)).inverse

    def unshared(self) -> Tensor:
        """The power ``(B, N)`` at each antenna that the others cannot predict: at least its level.

        From equal levels, ``fit_noise`` takes a noisy antenna for an interferer. From these it does not.
        """
        return 1 / real_diagonal(self.precision())

    def mean_power(self) -> Tensor:
        """At one antenna, ``(B,)``."""
        return (self.levels + real_diagonal(self.interference)).mean(-1)


def fit_noise(covariance: Tensor, samples: Tensor | float, levels: Tensor) -> Noise:
    """One step of factor analysis on a sample ``covariance`` ``(B, N, N)``, from earlier ``levels``.

    Eigenvalues up to the Marchenko-Pastur edge are chance, and whitening by them would only add error.
    """
    antennas = levels.shape[-1]
    scale = levels.sqrt().unsqueeze(-1)
    values, vectors = eigh((covariance / (scale * scale.mT)).to(torch.complex128).nan_to_num(0, 0, 0))
    values, vectors = values.clamp_min(0).to(levels), vectors.to(covariance)
    counts = torch.arange(1, antennas + 1, dtype=levels.dtype, device=levels.device)
    means = (values.unsqueeze(-2) * (counts <= counts[:, None])).sum(-1) / counts
    within = values <= _MARGIN * (1 + (counts / samples).sqrt()).square() * means
    is_bulk = counts <= (within * counts).amax(-1, keepdim=True)
    weight = power(vectors) * is_bulk.unsqueeze(-2)
    mean = (values * is_bulk).sum(-1, keepdim=True) / is_bulk.sum(-1, keepdim=True)
    own = ((weight * values.unsqueeze(-2)).sum(-1) + 1e-3 * mean) / (weight.sum(-1) + 1e-3)
    directions = scale * vectors
    interference = (directions * ((values - mean) * ~is_bulk).unsqueeze(-2)) @ directions.mH
    levels = levels * own
    least = _LEAST_LEVEL * median(levels, -1)
    return Noise(levels.maximum(least).clamp_min(_LEAST_NOISE), interference)
