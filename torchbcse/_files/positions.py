"""Antenna positions from text, or from an array in any known format. What is not understood is refused."""

from pathlib import Path

import numpy as np

from torchbcse._checks import MAX_ANTENNAS, check_number
from torchbcse._files.formats import check_input, format_of, open_file
from torchbcse._files.headers import NAME_THEM, axes_in, coordinates, units_in
from torchbcse._files.stored import FileError, reporting_damage
from torchbcse._files.table import read_table, refusal
from torchbcse._files.variables import is_real, listing, named, only, read_whole

_SPEED_OF_LIGHT = {"m": 299_792_458.0, "cm": 299_792_458e2, "mm": 299_792_458e3}  # per second
_LOWEST_CARRIER_HZ = 1e5  # anything lower was meant in MHz or GHz


def load_positions(path: Path | str, variable: str | None = None, carrier: float | None = None) -> np.ndarray:
    """Positions in wavelengths, ``(N,)`` or ``(N, 3)``. With a ``carrier`` in Hz, the file holds lengths."""
    path = check_input(path)
    with reporting_damage(path):
        values, units = _from_array(path, variable) if format_of(path) or variable else _from_table(path)
    values = np.atleast_1d(values.squeeze())
    positions = values.T if values.shape[-1] != 3 else values
    if not 2 <= len(positions) <= MAX_ANTENNAS:
        raise FileError(f"{path} lists {len(positions):,} antennas; there must be 2 to {MAX_ANTENNAS:,}")
    if not np.isfinite(positions).all():
        raise FileError(f"{path} has positions that are not finite numbers; correct them")
    unit, *others = dict.fromkeys(units or ["wavelengths" if carrier is None else "m"])
    if others or unit not in (*_SPEED_OF_LIGHT, "wavelengths"):
        found = " and ".join(map(repr, [unit, *others]))
        raise FileError(f"{path} seems to give its unit as {found}; use one of m, cm, mm or wavelengths")
    if (carrier is None) != (unit == "wavelengths"):
        remedy = "give the carrier in Hz with" if carrier is None else "leave out"
        raise FileError(f"{path} is in {unit}; {remedy} --carrier (array.carrier in Hydra)")
    if carrier is None:
        return positions
    hertz = check_number("the carrier frequency in Hz (3.5e9, say)", carrier, above=_LOWEST_CARRIER_HZ)
    return positions * hertz / _SPEED_OF_LIGHT[unit]


def _from_array(path: Path, variable: str | None) -> tuple[np.ndarray, list[str]]:
    with open_file(path) as file:
        arrays = named(file, variable)
        if not (fitting := [array for array in arrays if is_real(array) and _holds_positions(array.shape)]):
            raise FileError(f"{path} holds no real array of N or N x 3 positions, only {listing(arrays)}")
        return read_whole(file, only(file, fitting, f"choose one as {path}:NAME")).astype(float), []


def _holds_positions(shape: tuple[int, ...]) -> bool:
    """N, N x 3 or 3 x N; but 3 x 2 may as well be three antennas in a plane."""
    sizes = [size for size in shape if size != 1]
    return len(sizes) == 1 or (len(sizes) == 2 and 3 in sizes and sizes != [3, 2])


def _from_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """The coordinates, and every unit that the file gives for them."""
    above, body, remarks = read_table(path)
    first = body[0]
    values = np.array([[float(row.cells[at].replace(",", ".")) for at in first.numeric] for row in body])
    names = coordinates(path, above, first)
    name = above[-1] if above and len(first.cells) == 1 else first
    if name.line < first.line - 1 and len(name.text.split("(")[0].split()) == 1 and not name.is_comment:
        raise refusal(path, name, "the first value below is empty; fill it in, or remove the empty line")
    if len(names) > 1:
        values = values[:, list(names)] @ np.eye(3)[["xyz".index(axes_in(name)) for name in names.values()]]
    elif names:
        values = values[:, list(names)]
    elif len(body) > 3 and values.shape[1] == 3 and _counts(values[:, 0]) and np.ptp(values[:, 1:], 0).any():
        raise FileError(f"{path}: the first column may be x, or count the antennas; {NAME_THEM}")
    elif len(body) > 1 and values.shape[1] == 4 and _counts(values[:, 0]):
        values = values[:, 1:]
    labels = [row.cells[0].lower() for row in body]  # x, y and z may name the rows, in that order
    is_turned = sorted(labels) == [*"xyz"] and (labels != [*"xyz"] or values.size == 9)
    if is_turned or (values.size > 1 and not _holds_positions(values.shape)):
        raise FileError(f"{path} has {values.shape[1]} columns; give one row per antenna, and {NAME_THEM}")
    labelled = {at for row in above for at, cell in enumerate(row.cells) if cell.lower() in ("unit", "units")}
    labelled |= {at for at, cell in enumerate(first.cells) if cell.islower() and units_in([cell])}
    stated = [f"unit: {cell}" for row in body for at, cell in enumerate(row.cells) if at in labelled]
    return values, units_in([*names.values(), *stated]) or units_in(remarks)


def _counts(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
