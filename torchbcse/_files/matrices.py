"""A file as a stack of complex matrices with one row per antenna: received blocks, or channels."""

import math
from collections.abc import Sequence

import numpy as np

from torchbcse._checks import MAX_ANTENNAS, check_count
from torchbcse._files.axes import PARTS, Axes, infer_axes, layout, parse_axes, split_parts
from torchbcse._files.stored import FileError, StoredArray, StoredFile, check_loadable, reporting_damage
from torchbcse._files.variables import complex_arrays, complex_type, listing, named, only

MAX_BLOCKS = 100_000_000


class Matrices:
    """``count`` matrices of ``rows`` x ``columns``, read on demand. Several block axes count as one.

    Args:
        columns: The name of the matrices' second axis, "time" or "user".
        cut: Cut that axis into matrices of this many columns; ``left_over`` columns remain.
    """

    def __init__(
        self,
        file: StoredFile,
        num_antennas: int | None,
        columns: str,
        *,
        variable: str | None,
        axes: str | Sequence[str] | None,
        cut: int | None = None,
    ) -> None:
        if num_antennas is not None:
            check_count("the number of antennas", num_antennas, most=MAX_ANTENNAS)
        self.path = file.path
        given = file.axes if axes is None else axes
        names = None if given is None else parse_axes(given, columns)
        order, parts_axis = split_parts(names)
        self._array = _choose(file, complex_candidates(file, variable, parts_axis), num_antennas, order)
        self.axes = order or infer_axes(file, self._array, num_antennas, columns)
        self._block_axes = [axis for axis, name in enumerate(self.axes) if name == "block"]
        self._row_axis, self._column_axis = self.axes.index("antenna"), self.axes.index(columns)
        self.variable, self._cut = self._array.name or None, cut

        shape = self._array.shape
        self.dtype = complex_type(self._array.dtype)
        self.rows, self.columns = shape[self._row_axis], cut or shape[self._column_axis]
        if 0 in shape:
            raise FileError(f"{self.path}: {self._array} is empty; check the program that saved it")
        cuts, self.left_over = divmod(shape[self._column_axis], self.columns)
        if not cuts:
            raise FileError(f"{self.path} has {self.left_over} symbols, too few for one block of {cut}")
        self._batch = (*(shape[axis] for axis in self._block_axes), *([cuts] if cut else []))
        self.count = math.prod(self._batch)
        for name, size, most in (("antennas", self.rows, MAX_ANTENNAS), ("blocks", self.count, MAX_BLOCKS)):
            if size > most:
                raise FileError(f"{self.path} has {size:,} {name} as {self}, over the limit of {most:,}")

    @property
    def has_block_axis(self) -> bool:
        return bool(self._batch)

    @property
    def bytes_each(self) -> int:
        return self.rows * self.columns * self.dtype.itemsize

    def __str__(self) -> str:
        return layout(self._array, self.axes)

    def read(self, first: int, stop: int) -> np.ndarray:
        """Matrices ``first`` to ``stop``, as ``(B, rows, columns)``."""
        stop = min(stop, self.count)
        remedy = "split the file, or give it to `torchbcse estimate`, which reads it in pieces"
        check_loadable(self.path, (stop - first) * self.bytes_each, remedy)
        values = np.empty((stop - first, self.rows, self.columns), self.dtype)
        done = 0
        while first + done < stop:
            run = self._read_run(first + done, stop)
            values[done : done + len(run)] = run
            done += len(run)
        return values

    def _read_run(self, first: int, stop: int) -> np.ndarray:
        """As many matrices from ``first`` on as one slice of the file holds."""
        batch = self._batch or (1,)
        *outer, start = map(int, np.unravel_index(first, batch))
        end = min(batch[-1], start + stop - first)
        ranges = [*(slice(at, at + 1) for at in outer), slice(start, end)]
        index = dict(zip(self._block_axes, ranges, strict=False))
        if self._cut:
            index[self._column_axis] = slice(start * self._cut, end * self._cut)
        with reporting_damage(self.path):
            values = self._array.read(tuple(index.get(axis, slice(None)) for axis in range(len(self.axes))))
        by_antenna = values.transpose(self._row_axis, *self._block_axes, self._column_axis)
        return by_antenna.reshape(self.rows, -1, self.columns).swapaxes(0, 1)


def complex_candidates(file: StoredFile, variable: str | None, parts_axis: int) -> list[StoredArray]:
    """The complex arrays with two or more axes that ``variable`` names; at least one."""
    arrays = named(file, variable)
    found = [array for array in complex_arrays(arrays, parts_axis) if len(array.shape) >= 2]
    if not found:
        has_objects = any(array.dtype.hasobject for array in arrays)
        pickled = " (pickled objects are never loaded)" if has_objects else ""
        raise FileError(
            f"{file.path} holds no complex array with two or more axes, only {listing(arrays)}{pickled}; "
            f"save complex values, name two real arrays with --variable REAL,IMAG, or mark an axis of "
            f"length 2 as {PARTS} in --axes"
        )
    return found


def _choose(
    file: StoredFile, found: list[StoredArray], num_antennas: int | None, order: Axes | None
) -> StoredArray:
    """The one array of those ``found`` that has the antennas, where ``order`` puts them if given."""
    if order is None:
        fitting = [array for array in found if num_antennas is None or num_antennas in array.shape]
        problem = (
            f"no axis has the array's {num_antennas} antennas in {listing(found)}; check the array's size"
        )
    else:
        fitting = [
            array
            for array in found
            if len(array.shape) == len(order) and num_antennas in (None, array.shape[order.index("antenna")])
        ]
        antennas = f" with the array's {num_antennas} antennas" if num_antennas is not None else ""
        problem = (
            f"{listing(found)} is not {' x '.join(order)}{antennas}; check the array's size and the axes"
        )
    if not fitting:
        raise FileError(f"{file.path}: {problem}")
    # MAT files store a vector, such as one gain per antenna, with two axes.
    matrices = [array for array in fitting if sum(size > 1 for size in array.shape) >= 2]
    return only(file, matrices or fitting, "choose one with --variable NAME (variable= in Python)")
