"""How BlindReceiver's time and memory grow with the antennas and the block length, on the CPU.

Each figure comes from a new process, and times are compared within one run. Needs only a checkout, torch,
NumPy and SciPy.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from peak_memory import in_fresh_process, peak_megabytes
from torch import Tensor

sys.path.append(str(Path(__file__).resolve().parents[1]))

from torchbcse import (
    ULA,
    URA,
    AntennaArray,
    ArbitraryArray,
    BlindReceiver,
    LensArray,
    LinearArray,
    metrics,
    simulate,
)

PARTS = ("antennas", "memory", "length")
USERS, FEW_ANTENNAS, MANY_ANTENNAS, MOST_ANTENNAS = 8, 128, 1280, 4096
LONG, LONGEST = 16384, 65536


class Circle(AntennaArray):
    """A user's own array, which writes ``steering`` alone."""

    azimuth_limit = math.pi

    def steering(self, angles: Tensor) -> Tensor:
        count = self.num_antennas
        places = torch.arange(count).to(angles)[:, None] * 2 * math.pi / count
        return torch.exp(0.4j * count * (angles.unsqueeze(-2) - places).cos()) / count**0.5


def panel(antennas: int, plane: str = "upright") -> URA:
    rows = max(rows for rows in range(1, math.isqrt(antennas) + 1) if antennas % rows == 0)
    return URA(antennas // rows, rows, plane=plane)


def uneven_panel(antennas: int) -> ArbitraryArray:
    """A panel with no symmetry: each antenna is up to a tenth of a wavelength out of place."""
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (antennas, 3)) * [0, 1, 1]
    return ArbitraryArray(panel(antennas).positions.numpy() + shifts)


ARRAYS: dict[str, Callable[[int], AntennaArray]] = {
    "ula": ULA,
    "irregular": LinearArray.irregular,
    "lens": LensArray,
    "upright": panel,
    "horizontal": lambda antennas: panel(antennas, "horizontal"),
    "arbitrary": uneven_panel,
    "circle": Circle,
}


class Call(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the whole process
    nmse: float  # dB


def first_call(array: str, antennas: int, constellation: str = "gaussian", length: int = 100) -> Call:
    """The first call of a receiver, on one block."""
    return in_fresh_process(_first_call_here, array, antennas, constellation, length)


def _first_call_here(array: str, antennas: int, constellation: str, length: int) -> Call:
    receiver = BlindReceiver(ARRAYS[array](antennas), USERS, constellation=constellation)
    blocks = simulate(receiver.array, USERS, block_length=length, frame=receiver.frame)
    begin = time.perf_counter()
    estimate = receiver(blocks.y)
    seconds = time.perf_counter() - begin
    return Call(seconds, peak_megabytes(), float(metrics.aligned_nmse(estimate.x, blocks.x)))


def report_antennas(arrays: Iterable[str]) -> None:
    for array in arrays:
        few, many = (first_call(array, antennas) for antennas in (FEW_ANTENNAS, MANY_ANTENNAS))
        print(
            f"first call, {array}, {MANY_ANTENNAS:,} antennas over {FEW_ANTENNAS}: "
            f"{many.seconds / few.seconds:.1f} times ({many.seconds:.2f} s and {few.seconds:.2f} s), "
            f"{many.nmse:.1f} dB",
            flush=True,
        )


def report_memory(arrays: Iterable[str]) -> None:
    for array in arrays:
        for constellation in ("gaussian", "16qam"):
            call = first_call(array, MOST_ANTENNAS, constellation)
            print(
                f"first call, {array}, {MOST_ANTENNAS:,} antennas, {constellation}: "
                f"{call.megabytes:.0f} MB, {call.seconds:.0f} s, {call.nmse:.1f} dB",
                flush=True,
            )


def report_length() -> None:
    long, longest = (first_call("ula", FEW_ANTENNAS, "qpsk", length) for length in (LONG, LONGEST))
    print(
        f"QPSK, {LONGEST:,} symbols over {LONG:,}: {longest.seconds / long.seconds:.1f} times "
        f"({longest.seconds:.1f} s and {long.seconds:.1f} s), {longest.megabytes:.0f} MB",
        flush=True,
    )


def report_growth() -> None:
    """All parts. Memory is taken on the ULA alone, since other arrays of that size take minutes."""
    report_antennas(ARRAYS)
    report_memory(["ula"])
    report_length()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--arrays", nargs="+", choices=ARRAYS, help="by default all; for memory, the ULA")
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    if "antennas" in options.parts:
        report_antennas(options.arrays or ARRAYS)
    if "memory" in options.parts:
        report_memory(options.arrays or ["ula"])
    if "length" in options.parts:
        report_length()


if __name__ == "__main__":
    main()
