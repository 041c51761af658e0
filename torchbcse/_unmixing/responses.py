"""An array's responses on a grid, in real numbers where the array allows."""

import torch
from torch import Tensor

from torchbcse._core.algebra import to_real_basis, unit_rows
from torchbcse._model.arrays import AntennaArray

SILENT = 1e-24  # the energy of a response that is mere rounding

_ROUNDING = 1e-9  # an imaginary part that is taken for zero, in a response of unit norm
_SAMPLES = 64  # angles at which an array is tried for real responses
_MOST_HELD_BYTES = 128 << 20
_ENTRIES_AT_ONCE = 1 << 16  # steering makes several temporaries, which should stay in the cache


def unit_responses(array: AntennaArray, angles: Tensor) -> Tensor:
    """Steering vectors of unit norm, complex128 ``(N, L)``; zero where the array hears nothing."""
    return unit_rows(array.steering(angles).detach().to(torch.complex128).mT, SILENT).mT


def real_form(vectors: Tensor) -> tuple[bool, bool]:
    """Whether each of ``vectors`` ``(N, L)`` is real but for a phase, and if only after ``to_real_basis``."""
    for in_real_basis, basis in ((False, vectors), (True, to_real_basis(vectors))):
        if (basis * realising_phases(basis)).imag.abs().max() < _ROUNDING:
            return True, in_real_basis
    return False, False


def realising_phases(vectors: Tensor) -> Tensor:
    """The unit factors ``(L,)`` that make ``vectors`` ``(N, L)`` as nearly real as they can be."""
    return (-0.5j * vectors.square().sum(0).angle()).exp()


class Responses:
    """The unit responses to ``angles``, as rows in double precision. A large table is computed on demand.

    They are real if ``real_form`` finds a way. That turns each row by a phase and all by one unitary map, so
    it leaves the size of every inner product as it is, and a product costs a quarter.
    """

    def __init__(self, array: AntennaArray, angles: Tensor, like: "Responses | None" = None) -> None:
        self.array, self.angles = array, angles
        self._form: tuple[bool, bool] = (
            like._form if like else real_form(unit_responses(array, angles[:: 1 + len(angles) // _SAMPLES]))
        )
        self.is_real, self.in_real_basis = self._form
        self.dtype = torch.float64 if self.is_real else torch.complex128
        self._phases = torch.ones(len(angles), dtype=torch.complex128)  # filled in as the rows are computed
        small = len(angles) * array.num_antennas * self.dtype.itemsize <= _MOST_HELD_BYTES
        self._held = self._computed(torch.arange(len(angles)), self.dtype) if small else None

    def __len__(self) -> int:
        return len(self.angles)

    def rows(self, index: Tensor) -> Tensor:
        """The responses ``(M, N)`` to the angles ``index`` ``(M,)``."""
        return self._computed(index, self.dtype) if self._held is None else self._held[index]

    def in_single_precision(self) -> Tensor:
        """All responses, ``(L, N)``."""
        dtype = torch.float32 if self.is_real else torch.complex64
        return self._computed(torch.arange(len(self)), dtype) if self._held is None else self._held.to(dtype)

    def restored(self, rows: Tensor, index: Tensor) -> Tensor:
        """Complex ``(M, N)``: vectors that are linear in ``self.rows(index)``, as the antennas see them."""
        if self.in_real_basis:
            rows = to_real_basis(rows.mT).conj().mT  # the map is symmetric, so its conjugate is its inverse
        return rows * self._phases[index, None].conj()

    def _computed(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        rows = torch.empty(len(index), self.array.num_antennas, dtype=dtype)
        size = _ENTRIES_AT_ONCE // self.array.num_antennas
        for part, place in zip(index.split(size), rows.split(size), strict=True):
            vectors = unit_responses(self.array, self.angles[part])
            if self.is_real:
                vectors = to_real_basis(vectors) if self.in_real_basis else vectors
                self._phases[part] = realising_phases(vectors)
                vectors = (vectors * self._phases[part]).real
            place.copy_(vectors.mT)
        return rows
