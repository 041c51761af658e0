"""Which probes lie in each beam's main lobe, and which beams are neighbours.

Both follow chains of alike responses, so they need no geometry, and take in aliased angles.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbcse._unmixing.likeness import likeness, sparse_likeness
from torchbcse._unmixing.responses import Responses, unit_responses
from torchbcse._unmixing.sparse_rows import SparseRows

_MAIN_LOBE = {1: 15, 2: 40}  # probes that a beam need not reject, by number of angles
_MOST_DENSE_PROBES = 2048  # up to here, dense matrices are as fast
_BEAMS_AT_ONCE = 64


class Lobes(NamedTuple):
    probes: Tensor  # (L, width), the indices of the probes in each beam's main lobe
    smoother: Tensor | SparseRows  # float64 (L, L), rows that average a beam with its neighbours


def find_lobes(centres: Responses, probes: Responses) -> Lobes:
    """The lobes of beams that point at ``centres``. The sparse and the dense form are the same sums."""
    # A small array cannot spare as many beams for one main lobe.
    width = max(1, min(_MAIN_LOBE[probes.array.num_angles], len(probes) // 6))
    if len(probes) > _MOST_DENSE_PROBES:
        return _sparse_lobes(
            *sparse_likeness(centres.in_single_precision(), probes.in_single_precision()), width
        )
    # On a symmetric array, rounding here decides between probes that tie. Stored results depend on it.
    at_centres, at_probes = (unit_responses(probes.array, grid.angles) for grid in (centres, probes))
    links = likeness(at_probes, at_probes)
    nearness = likeness(at_centres, at_probes) @ links
    overlap = normalize((nearness @ nearness.mT).double(), p=1, dim=-1)
    return Lobes((nearness @ links @ links).topk(width).indices, (overlap + torch.eye(len(centres))) / 2)


def _sparse_lobes(to_probes: SparseRows, links: SparseRows, width: int) -> Lobes:
    beams, probes = len(to_probes.starts) - 1, len(links.starts) - 1
    lobes, entries = [], []
    for first in range(0, beams, _BEAMS_AT_ONCE):
        rows = range(first, min(first + _BEAMS_AT_ONCE, beams))
        # The links are symmetric, so they can act from the left on each beam's column.
        two_links = links @ (links @ to_probes.dense_rows(rows, probes).mT)
        lobes.append((links @ two_links).mT.contiguous().topk(width).indices)
        smoother = normalize((to_probes @ two_links).mT.double(), p=1, dim=-1)
        smoother.diagonal(first).add_(1)
        row, column = smoother.nonzero().unbind(-1)
        entries.append((first + row, column, smoother[row, column] / 2))
    row, column, value = (torch.cat(parts) for parts in zip(*entries, strict=True))
    return Lobes(torch.cat(lobes), SparseRows.of_entries(row, column, value, beams))
