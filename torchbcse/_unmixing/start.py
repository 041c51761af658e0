"""A first split of a block into channels and symbols, computed from the block alone."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbcse._core.algebra import power, take_rows
from torchbcse._core.host import on_host
from torchbcse._core.subspace import Subspace
from torchbcse._model.arrays import AntennaArray
from torchbcse._unmixing.beam_prior import Beamspace, descend_in_beams
from torchbcse._unmixing.beams import Beams, design_beams
from torchbcse._unmixing.newton import Split, with_unit_power
from torchbcse._unmixing.pairs import search_pairs

COMPUTED_STARTS = {"spectral": 0, "searched": 2}  # and the pairs that each tries again
_STEPS = 60


class SpectralStart:
    """Separates users by making each one's channel occupy few of the array's low-sidelobe beams.

    The beams are designed on the first call. ``pairs`` of users that look alike are then tried again.
    """

    def __init__(self, array: AntennaArray, pairs: int = 0) -> None:
        self.array, self.pairs = array, pairs

    @cached_property
    def beams(self) -> Beams:
        return design_beams(self.array)[0]

    @cached_property
    def beam_angles(self) -> NDArray[np.float64]:
        """Where the beams point; in NumPy, as they are."""
        with on_host():
            return self.array.default_grid().numpy()

    @torch.no_grad()
    def __call__(self, subspace: Subspace) -> Tensor:
        """G ``(B, K, K)``, outside the graph: ``H = b @ G``; ``X = inv(G) @ v`` has unit-power rows."""
        beamspace = seen_through(self.beams, subspace)
        split = first_split(beamspace)
        return (search_pairs(beamspace, split, self.pairs).split if self.pairs else split).mixer


def seen_through(beams: Beams, subspace: Subspace) -> Beamspace:
    """``subspace`` as ``beams`` see it."""
    b, length = subspace.b, subspace.v.shape[-1]
    # Noiseless data with fewer users than K would leave some columns empty.
    resolution = torch.finfo(b.dtype).eps ** 2 * power(b).sum((-2, -1))
    noise = (subspace.noise_var / length + resolution)[..., None, None]
    return Beamspace(beams.outputs(b), noise, beams.smoother_like(b.real), b.shape[-2], length)


def first_split(beamspace: Beamspace) -> Split:
    """The split that Newton steps reach from the strongest beams."""
    return descend_in_beams(beamspace, with_unit_power(_strongest_beams(beamspace.basis)), _STEPS, 1.0)


def _strongest_beams(in_beams: Tensor) -> Tensor:
    """A unitary G that puts each user on the strongest beam that those before it leave unexplained."""
    rest, rows = in_beams, []
    tiny = torch.finfo(in_beams.real.dtype).tiny
    for _ in range(in_beams.shape[-1]):
        strength, beam = power(rest).sum(-1).max(-1, keepdim=True)
        rows.append(take_rows(rest, beam) * strength.clamp_min(tiny).rsqrt().unsqueeze(-1))
        rest = rest - (rest @ rows[-1].mH) * rows[-1]
    # The rows are orthonormal already, unless the block has fewer than K directions.
    return torch.linalg.qr(torch.cat(rows, -2).mH).Q
