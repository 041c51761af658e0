"""Low-sidelobe beams for any array, found from its steering vectors alone."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbcse._checks import MAX_GRID_SIZE
from torchbcse._core.host import on_host
from torchbcse._model.arrays import AntennaArray

_PROBES_PER_BEAM = 3  # sidelobes are measured on a grid this much denser than the beams'
_MAIN_LOBE = {1: 15, 2: 40}  # probes that a beam need not reject, by number of angles
_SIDELOBE_FLOOR = {1: 1e-3, 2: 1e-2}  # sidelobe energy that costs as much as noise gain
_BEAMS_AT_ONCE = 256


class Beams(NamedTuple):
    """Held in NumPy, so that a cached copy belongs to no device and to no autograd or tracing mode."""

    weights: NDArray[np.complex128]  # (L, N), rows of unit norm
    smoother: NDArray[np.float64]  # (L, L), rows that average a beam with its neighbours


def design_beams(array: AntennaArray, sidelobe_floor: float | None = None) -> Beams:
    """One beam for each angle of the default grid, with the least energy outside its main lobe.

    On a ULA these are close to Kaiser-tapered DFT beams. A fixed taper would leave the sidelobes of an
    irregular array standing, and has no meaning for a lens. A lower ``sidelobe_floor`` gives
    lower sidelobes and wider beams.
    """
    with on_host():
        centres = unit_responses(array, array.default_grid())
        count = centres.shape[1]
        probes = unit_responses(array, array.default_grid(min(_PROBES_PER_BEAM * count, MAX_GRID_SIZE)))
        # A small array cannot spare as many beams for one main lobe.
        width = max(1, min(_MAIN_LOBE[array.num_angles], probes.shape[1] // 6))
        links = likeness(probes, probes)
        nearness = likeness(centres, probes) @ links
        lobes = (nearness @ links @ links).topk(width).indices
        covariance = probes @ probes.mH
        level = covariance.abs().square().sum() / covariance.trace().real
        covariance.diagonal().add_((sidelobe_floor or _SIDELOBE_FLOOR[array.num_angles]) * level)
        solved_probes, solved_centres = (torch.linalg.solve(covariance, a).mT for a in (probes, centres))
        weights = []
        for lobe, solved in zip(
            lobes.split(_BEAMS_AT_ONCE), solved_centres.split(_BEAMS_AT_ONCE), strict=True
        ):
            # Woodbury's identity takes each beam's own main lobe out of the shared covariance.
            inside, solved_inside = probes.mT[lobe].conj(), solved_probes[lobe].mT
            mix = torch.linalg.solve(torch.eye(width) - inside @ solved_inside, inside @ solved[..., None])
            weights.append(solved + (solved_inside @ mix)[..., 0])
        rows = torch.nn.functional.normalize(torch.cat(weights).conj(), dim=-1)
        overlap = nearness @ nearness.mT
        smoother = (torch.nn.functional.normalize(overlap.double(), p=1, dim=-1) + torch.eye(count)) / 2
        return Beams(rows.numpy(), smoother.numpy())


def unit_responses(array: AntennaArray, angles: Tensor) -> Tensor:
    """Steering vectors of unit norm, complex128 ``(N, L)``; zero where the array hears nothing."""
    return torch.nn.functional.normalize(array.steering(angles).detach().to(torch.complex128), dim=0)


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """How alike two sets of responses are, with sidelobes cut off; this also links aliased angles."""
    return ((first.mH.to(torch.complex64) @ second.to(torch.complex64)).abs().square() - 0.05).clamp_min(0)
