"""The cheap channel prior: each user's covariance is diagonal in a set of low-sidelobe beams.

A user's variance in a beam is its own locally averaged power there, plus a floor.
"""

from typing import NamedTuple

from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.subspace import Subspace
from torchbcse._unmixing.newton import (
    Quadratic,
    Split,
    beam_terms,
    gaussian_symbol_terms,
    newton_step,
    with_unit_power,
)
from torchbcse._unmixing.sparse_rows import SparseRows, times_columns

FINAL_FLOOR = 1e-6  # of a user's mean power per beam


class Beamspace(NamedTuple):
    """The signal subspace of B blocks, seen through L beams."""

    basis: Tensor  # complex (B, L, K): ``b`` in the beams
    noise: Tensor  # (B, 1, 1), the variance of the noise in each entry of it
    smoother: Tensor | SparseRows  # (L, L)
    antennas: int
    length: int

    def of_blocks(self, index: Tensor) -> "Beamspace":
        return self._replace(basis=self.basis[index], noise=self.noise[index])

    @property
    def share(self) -> float:
        """The beams overlap, so each counts as N / L of an observation."""
        return self.antennas / self.basis.shape[-2]


def row_noise(subspace: Subspace, beamspace: Beamspace, unmixer: Tensor) -> Tensor:
    """The noise variance ``(B, K)`` in each row of ``unmixer @ v``."""
    strength = power(subspace.b).sum(-2, keepdim=True).maximum(beamspace.noise)
    return (power(unmixer) / strength).sum(-1) * subspace.noise_var[:, None]


def beam_variance(beamspace: Beamspace, z_power: Tensor, floor: float) -> Tensor:
    """Each user's variance in each beam, from its power there; both are ``(B, L, K)``."""
    return times_columns(beamspace.smoother, z_power) + (
        floor * z_power.mean(-2, keepdim=True) + beamspace.noise
    )


def beam_channels(
    beamspace: Beamspace, mixer: Tensor, floor: float, trust: Tensor | float = 1.0
) -> Quadratic:
    """The channels' part of the cost, times ``trust``."""
    z = beamspace.basis @ mixer
    z_power = power(z)
    return beam_terms(z, z_power, (trust * beamspace.share) / beam_variance(beamspace, z_power, floor))


def beam_cost(beamspace: Beamspace, split: Split) -> Tensor:
    """The negative log-likelihood ``(B,)`` of a split, with the variances fitted to it."""
    variance = beam_variance(beamspace, power(beamspace.basis @ split.mixer), FINAL_FLOOR)
    return (
        beamspace.share * variance.log().sum((-2, -1))
        - (beamspace.antennas - beamspace.length) * split.log_volume()
    )


def descend_in_beams(beamspace: Beamspace, split: Split, steps: int, first_floor: float) -> Split:
    """Newton steps under a falling floor: strong beams settle the split, then weak ones sharpen it."""
    for step in range(steps):
        floor = first_floor * (FINAL_FLOOR / first_floor) ** (step / steps)
        cost = beam_channels(beamspace, split.mixer, floor).plus(
            gaussian_symbol_terms(split.unmixer, beamspace.length)
        )
        split = with_unit_power(
            split.mixer + split.mixer @ newton_step(cost, beamspace.antennas + beamspace.length)
        )
    return split
