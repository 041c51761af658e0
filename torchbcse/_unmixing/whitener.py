"""The covariance of an array's responses to all directions, and the factor that whitens it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._tensors import map_tensors
from torchbcse._unmixing.responses import Responses, unit_responses

_PROBES_AT_ONCE = 512
_BAND = 128  # columns of the covariance that one product fills, from the diagonal down
_ROUNDING = 1e-11  # what is taken for zero, over the size of the diagonal


class Whitener(NamedTuple):
    """A covariance ``C = F F^H``, with ``F = diag(phases) @ root``. Vectors are rows ``(M, N)``."""

    root: Tensor  # (N, N), lower triangular, and real if it can be; or (N,), if it is diagonal
    phases: Tensor | None  # (N,)

    def in_single_precision(self) -> "Whitener":
        return map_tensors(lambda part: part.cfloat() if part.is_complex() else part.float(), self)

    def whitened(self, rows: Tensor) -> Tensor:
        """``inv(F)`` times each vector."""
        return _solve(self.root, rows if self.phases is None else rows * self.phases.conj(), upper=False)

    def solved(self, white: Tensor) -> Tensor:
        """``inv(C)`` times each vector, given its whitened form."""
        rows = _solve(self.root.t(), white.conj(), upper=True).conj()
        return rows if self.phases is None else rows * self.phases


def whiteners(probes: Responses, floors: Sequence[float]) -> list[Whitener]:
    """Of the sum of all probes' outer products, plus each of ``floors`` times its typical eigenvalue."""
    covariance, phases = _real_if_possible(_lower_covariance(probes), probes)
    diagonal = covariance.diagonal().real.clone()
    below = torch.linalg.vector_norm(covariance.fill_diagonal_(0))
    level = (2 * below.square() + diagonal.square().sum()) / diagonal.sum()
    if below < _ROUNDING * diagonal.norm():  # as on a ULA
        return [Whitener((diagonal + floor * level).sqrt(), None) for floor in floors]
    found = []
    for floor in floors:
        covariance.diagonal().copy_(diagonal + floor * level)
        found.append(Whitener(torch.linalg.cholesky(covariance), phases))
    return found


def _lower_covariance(probes: Responses) -> Tensor:
    """The lower triangle alone, ``(N, N)``, which takes half the products."""
    antennas = probes.array.num_antennas
    covariance = torch.zeros(antennas, antennas, dtype=probes.dtype)
    for index in torch.arange(len(probes)).split(_PROBES_AT_ONCE):
        rows = probes.rows(index)
        for first in range(0, antennas, _BAND):
            band = slice(first, first + _BAND)
            covariance[first:, band].addmm_(rows[:, first:].mT, rows[:, band].conj())
    return covariance.tril_()


def _real_if_possible(covariance: Tensor, probes: Responses) -> tuple[Tensor, Tensor | None]:
    """Opposite directions have conjugate responses, so a symmetric grid gives a real covariance.

    If each antenna adds a phase of its own, that holds once the phases at boresight are taken out.
    """
    if not covariance.is_complex():
        return covariance, None
    limit = _ROUNDING * covariance.diagonal().real.max()
    if covariance.imag.abs().max() < limit:
        return covariance.real.contiguous(), None
    boresight = unit_responses(probes.array, torch.zeros_like(probes.angles[:1]))[:, 0]
    phases = (1j * boresight.angle()).exp()
    turned = (covariance * phases).mul_(phases.conj()[:, None])
    return (turned.real.contiguous(), phases) if turned.imag.abs().max() < limit else (covariance, None)


def _solve(triangle: Tensor, rows: Tensor, upper: bool) -> Tensor:
    if triangle.ndim == 1:
        return rows / triangle
    if rows.dtype != triangle.dtype:  # a real triangle halves the cost
        return torch.complex(*_solve(triangle, torch.cat([rows.real, rows.imag]), upper).chunk(2))
    solved: Tensor = torch.linalg.solve_triangular(triangle, rows.mT, upper=upper).mT
    return solved
