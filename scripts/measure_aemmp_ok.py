"""How well ``AEMMP``'s ``ok`` parts failed blocks from good ones. For docs/results/receiver.md."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbcse import (
    AEMMP,
    ULA,
    URA,
    AntennaArray,
    KnownGridChannel,
    LensArray,
    LinearArray,
    metrics,
    simulate,
)

SNRS_DB = (10.0, 20.0, 30.0, 40.0)
GOOD_DB = -25.0
PRETRAINED = ("refined", "unrolled", "searched", "random")


def scenarios(files: list[Path]) -> Iterator[tuple[str, AntennaArray, Any]]:
    """The paper's channels, and those in each file."""
    yield "ULA", ULA(128), None
    yield "lens", LensArray(128), None
    yield "irregular", LinearArray.irregular(128), None
    yield "known grid", ULA(128), KnownGridChannel()
    for path in files:
        yield path.stem, URA(16, 8, sign=1) if "upa" in path.stem else ULA(128, sign=1), np.load(path)["H"]


def cell(nmse: torch.Tensor, ok: torch.Tensor) -> str:
    failed, good = nmse > metrics.FAILURE_DB, nmse < GOOD_DB
    return f"{int((ok & failed).sum())} of {int(ok.sum())} | {int((ok & good).sum())} of {int(good.sum())}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", type=Path, help="files with H (blocks, 128, 8); 'upa' names a panel"
    )
    parser.add_argument("--blocks", type=int, default=128, help="for each model, spread over 10 to 40 dB")
    parser.add_argument("--only", default="", help="the channels whose name holds this text")
    parser.add_argument("--seed", type=int, default=2024)
    options = parser.parse_args()
    snr_db = [SNRS_DB[block * len(SNRS_DB) // options.blocks] for block in range(options.blocks)]
    names = ("exact", *PRETRAINED)
    print("| Channels |", *(f"{name}: failed among ok | ok among good |" for name in names))
    print("|---" * (1 + 2 * len(names)) + "|")
    for scenario, array, channel in scenarios(options.sets):
        if options.only not in scenario:
            continue
        sent = simulate(array, 8, blocks=options.blocks, snr_db=snr_db, channel=channel, seed=options.seed)
        models = [AEMMP(array, 8), *(AEMMP.pretrained(array, 8, name=name) for name in PRETRAINED)]
        estimates = [model(sent.y, grid=sent.grid) for model in models]
        cells = [cell(metrics.aligned_nmse(estimate.x, sent.x), estimate.ok) for estimate in estimates]
        print("|", " | ".join([scenario, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
