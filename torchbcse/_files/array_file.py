"""An array from a file of positions. Its size is known before torch loads."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchbcse
from torchbcse._files.antenna_axes import Antennas
from torchbcse._files.positions import load_positions


class ArraySpec(NamedTuple):
    num_antennas: int
    build: "Callable[[], torchbcse.AntennaArray]"
    panel: tuple[int, int] | None = None  # columns and rows
    summary: str = ""  # of positions from a file, in which a wrong unit shows

    @property
    def antennas(self) -> Antennas:
        return Antennas(self.num_antennas, self.panel)


def split_variable(text: str) -> tuple[Path, str | None]:
    """The parts of ``FILE:NAME``. A file whose own name has a colon stays whole."""
    whole = Path(text).expanduser()
    file, _, variable = text.rpartition(":")
    if not whole.exists() and Path(file).expanduser().is_file():
        return Path(file).expanduser(), variable
    return whole, None


def array_in_file(path: Path | str, variable: str | None, carrier: float | None, sign: int) -> ArraySpec:
    positions = load_positions(path, variable=variable, carrier=carrier)
    if positions.ndim == 2 and (positions[:, ::2] == positions[0, ::2]).all():
        positions = positions[:, 1]  # a line along y resolves azimuth alone, as a linear array does
    kind = "LinearArray" if positions.ndim == 1 else "ArbitraryArray"
    aperture = " x ".join(f"{size:.4g}" for size in np.atleast_1d(np.ptp(positions, 0)))
    along = "along a line" if positions.ndim == 1 else "in x, y and z"
    summary = f"{path}: {len(positions)} antennas, with an aperture of {aperture} wavelengths {along}"
    return ArraySpec(len(positions), lambda: getattr(torchbcse, kind)(positions, sign=sign), summary=summary)
