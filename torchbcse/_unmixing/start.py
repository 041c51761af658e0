"""A first split of a block into channels and symbols, computed from the block alone."""

from functools import cached_property

import torch
from torch import Tensor

from torchbcse._core.algebra import power, take_rows
from torchbcse._core.subspace import Subspace
from torchbcse._model.arrays import AntennaArray
from torchbcse._unmixing.beam_prior import Beamspace, descend_in_beams
from torchbcse._unmixing.beams import Beams, design_beams
from torchbcse._unmixing.newton import with_unit_power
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
        return design_beams(self.array)

    @torch.no_grad()
    def __call__(self, subspace: Subspace) -> Tensor:
        """G ``(B, K, K)``, outside the graph: ``H = b @ G``; ``X = inv(G) @ v`` has unit-power rows."""
        beamspace = self.beamspace(subspace)
        split = descend_in_beams(beamspace, with_unit_power(_strongest_beams(beamspace.basis)), _STEPS, 1.0)
        return (search_pairs(beamspace, split, self.pairs).split if self.pairs else split).mixer

    def beamspace(self, subspace: Subspace) -> Beamspace:
        """``subspace`` as this array's beams see it."""
        b, length = subspace.b, subspace.v.shape[-1]
        smoother = torch.from_numpy(self.beams.smoother).to(b.real)
        # Noiseless data with fewer users than K would leave some columns empty.
        resolution = torch.finfo(smoother.dtype).eps ** 2 * power(b).sum((-2, -1))
        noise = (subspace.noise_var / length + resolution)[..., None, None]
        return Beamspace(torch.from_numpy(self.beams.weights).to(b) @ b, noise, smoother, b.shape[-2], length)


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
