"""Time and peak memory of ``torchbcse estimate`` on a capture, and on one ten times as long.

By default the model has a single layer, so that reading and writing show. Each run is a fresh process,
which first estimates two blocks, so that imports are not timed.
"""

import argparse
import contextlib
import io
import json
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from peak_memory import in_fresh_process, peak_megabytes

import torchbcse
from torchbcse._cli.main import main as command

ANTENNAS, USERS, SYMBOLS = 32, 3, 64
SUFFIXES = {"npy": ".npy", "hdf5": ".h5", "mat73": ".mat", "sigmf": ".sigmf-data"}


def write_capture(path: Path, blocks: np.ndarray, count: int) -> Path:
    """A time x antenna capture of ``count`` blocks, in the format of the suffix."""
    capture = np.resize(blocks.swapaxes(1, 2), (count * SYMBOLS, ANTENNAS))
    if path.suffix == ".npy":
        np.save(path, capture)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["y"] = capture
    elif path.suffix == ".mat":
        with h5py.File(path, "w", userblock_size=512) as file:  # in chunks, as MATLAB saves it
            file.create_dataset(
                "y", data=capture.T.copy().view([("real", "f4"), ("imag", "f4")]), chunks=True
            )
        with path.open("r+b") as raw:
            raw.write(b"MATLAB 7.3 MAT-file")
    else:
        capture.tofile(path)
        fields = {"core:datatype": "cf32_le", "core:num_channels": ANTENNAS, "core:version": "1.2.0"}
        path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": fields, "captures": []}))
    return path


def measure(warm_up: Path, capture: Path, flags: list[str]) -> tuple[float, float]:
    """CPU seconds for ``capture``, and the process's peak resident memory in MB."""
    for path in (warm_up, capture):
        started = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
            if command(["estimate", str(path), *flags]):
                raise RuntimeError(errors.getvalue())
    return time.process_time() - started, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=1000, help="in the shorter capture")
    parser.add_argument("--formats", nargs="+", choices=SUFFIXES, default=list(SUFFIXES))
    parser.add_argument("--method", help="a real estimator, in place of the single layer")
    options = parser.parse_args()
    array = torchbcse.ULA(ANTENNAS)
    blocks = torchbcse.simulate(array, USERS, blocks=20, block_length=SYMBOLS).y.numpy()
    print("| Input | Result | File, MB | CPU time, s | Ratio | Peak memory, MB |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        torchbcse.AEMMP(array, USERS, em_rounds=1, amp_layers=1).save(folder / "model.pt")
        for kind in options.formats:
            suffix = SUFFIXES[kind]
            out = folder / ("result.mat" if suffix == ".mat" else "result.npz")
            flags = [f"--array=ula:{ANTENNAS}", f"--users={USERS}", f"--block-length={SYMBOLS}"]
            flags += [
                f"--method={options.method}" if options.method else f"--checkpoint={folder / 'model.pt'}"
            ]
            flags += [f"--out={out}", "--overwrite"]
            warm_up, runs = write_capture(folder / f"warm_up{suffix}", blocks, 2), []
            for count in (options.blocks, 10 * options.blocks):
                capture = write_capture(folder / f"capture{suffix}", blocks, count)
                measured = in_fresh_process(measure, warm_up, capture, flags)
                runs.append((capture.stat().st_size / 1e6, *measured))
            sizes, seconds, peaks = (
                f"{short:.{digits}f}, {long:.{digits}f}"
                for short, long, digits in zip(*runs, (1, 2, 0), strict=True)
            )
            ratio = runs[1][1] / runs[0][1]
            print(f"| {kind} | {out.suffix} | {sizes} | {seconds} | {ratio:.1f} | {peaks} |", flush=True)


if __name__ == "__main__":
    main()
