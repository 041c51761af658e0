"""Which of an array's responses are alike: those to neighbouring angles, and to aliased ones."""

import math

import torch
from torch import Tensor

from torchbcse._unmixing.sparse_rows import SparseRows

_SIDELOBE = 0.05  # the squared correlation up to which two responses are not alike at all
_GROUP = 128  # neighbouring probes that are screened together
_SLACK = 0.07  # the screen replaces each probe by a vector at most this far from it


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """How alike the unit responses ``(N, A)`` and ``(N, B)`` are, float32 ``(A, B)``, sidelobes aside."""
    dtype = torch.complex64 if first.is_complex() else torch.float32
    return ((first.mH.to(dtype) @ second.to(dtype)).abs().square() - _SIDELOBE).clamp_min(0)


def sparse_likeness(centres: Tensor, probes: Tensor) -> tuple[SparseRows, SparseRows]:
    """``likeness`` of ``centres`` ``(L, N)`` to ``probes`` ``(P, N)``, and of the probes to each other.

    Nearly all of it is zero. A screen finds the rest, for a quarter of the products on a dense grid.
    """
    of_centres, of_probes = [], []
    for first in range(0, len(probes), _GROUP):
        group = probes[first : first + _GROUP]
        factors = _low_rank(group)
        rows, columns, values = _entries(centres, group, factors)
        of_centres.append((rows, first + columns, values))
        # Likeness is symmetric, so earlier groups have found their part of this one's already.
        rows, columns, values = _entries(probes[first:], group, factors)
        later = rows >= len(group)
        of_probes.append((first + rows, first + columns, values))
        of_probes.append((first + columns[later], first + rows[later], values[later]))
    return _joined(of_centres, len(centres)), _joined(of_probes, len(probes))


def _low_rank(group: Tensor) -> tuple[Tensor, Tensor]:
    """``(G, R)`` and ``(R, N)``, whose product has each row within ``_SLACK`` of ``group`` ``(G, N)``."""
    energy, vectors = torch.linalg.eigh(group @ group.mH)
    squared_error = (vectors.abs().square() * energy).cumsum(-1).amax(0)  # without the weakest 1, 2, ...
    kept = vectors[:, int((squared_error < _SLACK**2).sum()) :]
    return kept, kept.mH @ group


def _entries(others: Tensor, group: Tensor, factors: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of all that is not zero in the likeness of ``others`` to ``group``."""
    rough = factors[0] @ (factors[1] @ others.mH)
    squares = rough.real.square() + rough.imag.square() if rough.is_complex() else rough.square()
    # A rough correlation errs by no more than the slack, so the screen misses nothing.
    near = (squares.amax(0) > (math.sqrt(_SIDELOBE) - _SLACK) ** 2).nonzero()[:, 0]
    values = likeness(others[near].mT, group.mT)
    rows, columns = values.nonzero().unbind(-1)
    return near[rows], columns, values[rows, columns]


def _joined(entries: list[tuple[Tensor, Tensor, Tensor]], height: int) -> SparseRows:
    rows, columns, values = (torch.cat(parts) for parts in zip(*entries, strict=True))
    return SparseRows.of_entries(rows, columns, values, height)
