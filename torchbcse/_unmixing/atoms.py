"""The dense dictionary of steering vectors that the exact channel prior is built on."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import normalize

from torchbcse._core.algebra import power, to_real_basis
from torchbcse._core.host import on_host
from torchbcse._model.arrays import AntennaArray
from torchbcse._unmixing.beams import Beams
from torchbcse._unmixing.likeness import likeness
from torchbcse._unmixing.responses import real_form, realising_phases, unit_responses

_ATOMS_PER_BEAM = {1: 1.6, 2: 2.0}  # by number of angles
_WIDE_PASSES = 160


class Atoms(NamedTuple):
    """Held in NumPy, as ``Beams`` are."""

    vectors: NDArray[Any]  # (N, L), of unit norm; real where the array allows
    in_real_basis: bool  # whether they have gone through ``to_real_basis``
    near: NDArray[np.float64]  # (L, L), rows that average an atom with its neighbours
    wide: NDArray[np.float64]
    from_beams: NDArray[np.float64]  # (L, beams): turns powers in the beams into variances of the atoms


def design_atoms(array: AntennaArray, beams: Beams) -> Atoms:
    with on_host():
        size = round(_ATOMS_PER_BEAM[array.num_angles] * len(beams.weights))
        vectors = unit_responses(array, array.default_grid(size))
        near = normalize(likeness(vectors, vectors).double(), p=1, dim=-1)
        patterns = power(beams.outputs(vectors))
        from_beams = normalize(patterns.mT.square(), p=1, dim=-1) / patterns.sum(-1).mean()
        wide = torch.linalg.matrix_power(near, _WIDE_PASSES)
        tables = near.numpy(), wide.masked_fill(wide < 1e-12, 0).numpy(), from_beams.numpy()
        is_real, in_real_basis = real_form(vectors)
        vectors = to_real_basis(vectors) if in_real_basis else vectors
        if is_real:
            vectors = (vectors * realising_phases(vectors)).real.contiguous()
        return Atoms(vectors.numpy(), in_real_basis, *tables)
