"""Per-block results on disk: a folder for each pair of scenario and method, a file for each batch."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from torch import Tensor

from torchbcse._core.atomic import atomic_write

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Store:
    """A folder is named by a hash of the settings, so that results of other settings never mix."""

    root: Path

    def add(self, identity: dict[str, Any], blocks: list[int], values: dict[str, Tensor]) -> None:
        folder = self.root / fingerprint(identity)
        folder.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {name: value.cpu().double().numpy() for name, value in values.items()}
        # Whoever else wrote this name computed the same blocks with the same settings.
        with atomic_write(folder / f"{blocks[0]}-{blocks[-1]}.npz", overwrite=True) as temporary:
            settings = json.dumps(identity, sort_keys=True)
            np.savez(temporary, format_version=FORMAT_VERSION, settings=settings, block=blocks, **arrays)

    def read(self, identity: dict[str, Any]) -> dict[int, dict[str, Any]]:
        """The measures of each stored block, by its index; a block that was stored twice counts once."""
        results: dict[int, dict[str, Any]] = {}
        for path in sorted((self.root / fingerprint(identity)).glob("[0-9]*.npz")):
            columns = _read_batch(path)
            for row, block in enumerate(columns.pop("block")):
                results.setdefault(block, {name: column[row] for name, column in columns.items()})
        return results


def fingerprint(data: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def _read_batch(path: Path) -> dict[str, list[Any]]:
    try:
        with np.load(path) as file:
            columns = {name: file[name].tolist() for name in file.files if name != "settings"}
        version = columns.pop("format_version")
    except (BadZipFile, EOFError, KeyError, ValueError):
        raise ValueError(f"{path} is damaged; delete it, and its blocks are computed again") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} is from a newer release (format version {version}); upgrade torchbcse")
    return columns
