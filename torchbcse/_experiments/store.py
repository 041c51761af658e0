"""Per-block results on disk: a folder for each pair of scenario and method, a file for each batch."""

import hashlib
import io
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from torch import Tensor

from torchbcse import __version__
from torchbcse._core.atomic import atomic_write

FORMAT_VERSION = 1
UNRECORDED_VERSION = "0.1.0"  # the release that did not record what computed a batch
_DECIDE_NO_RESULT = ("_cli/", "_experiments/", "_plots/", "conf/", "train/")
_MEASURING = ("_experiments/runner.py", "_experiments/scoring.py")


class Result(NamedTuple):
    """One method on one block. It is stale unless ``computed_by`` is the running version."""

    computed_by: str
    measures: dict[str, Any]


@dataclass(frozen=True)
class Store:
    """A folder is named by a hash of the settings, so that results of other settings never mix."""

    root: Path

    def add(self, identity: dict[str, Any], blocks: list[int], values: dict[str, Tensor]) -> None:
        folder = self.root / fingerprint(identity)
        folder.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {name: value.cpu().double().numpy() for name, value in values.items()}
        settings = json.dumps(identity | {"computed_by": self.version(identity)}, sort_keys=True)
        file = io.BytesIO()  # on a full disk, an older NumPy prints a traceback of its own
        np.savez(file, format_version=FORMAT_VERSION, settings=settings, block=blocks, **arrays)
        # A file of this name holds the same results, or stale ones that are all computed again by now.
        with atomic_write(folder / f"{blocks[0]}-{blocks[-1]}.npz", overwrite=True) as temporary:
            temporary.write_bytes(file.getvalue())

    def read(self, identity: dict[str, Any]) -> dict[int, Result]:
        """Each stored block, by its index. Of two results the running version's wins, or else the later."""
        paths = (self.root / fingerprint(identity)).glob("[0-9]*.npz")
        batches = [_read_batch(path) for path in sorted(paths, key=lambda path: (path.stat().st_mtime, path))]
        current = self.version(identity)
        batches = [(running_version() if by == current else by, columns) for by, columns in batches]
        results: dict[int, Result] = {}
        for computed_by, columns in sorted(batches, key=lambda batch: batch[0] == running_version()):
            # 0.1.0 scored a user that had all but vanished as NaN. Such a batch counts as missing.
            if computed_by != running_version() and any(np.isnan(x).any() for x in columns.values()):
                continue
            for row, block in enumerate(columns.pop("block")):
                results[block] = Result(computed_by, {name: column[row] for name, column in columns.items()})
        return results

    def version(self, identity: dict[str, Any]) -> str:
        """What a batch must have recorded to count as the running version's."""
        return running_version()


def fingerprint(data: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


@cache
def running_version() -> str:
    """Such as "0.2.0+1a2b3c4d". The digest is there because a checkout changes between version numbers."""
    return version_of(_DECIDE_NO_RESULT, _MEASURING)


def version_of(without: tuple[str, ...], but_with: tuple[str, ...]) -> str:
    """The version, with a digest of the source. Both arguments are starts of paths in the package."""
    package = Path(__file__).parents[1]
    names = sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py"))
    deciding = [name for name in names if not name.startswith(without) or name.startswith(but_with)]
    # As text, so that Windows' line ends give the same digest.
    return f"{__version__}+{fingerprint([(package / name).read_text('utf-8') for name in deciding])[:8]}"


def _read_batch(path: Path) -> tuple[str, dict[str, list[Any]]]:
    """The version that computed a batch, and its columns."""
    try:
        with np.load(path) as file:
            columns = {name: file[name].tolist() for name in file.files}
        version = columns.pop("format_version")
        computed_by = json.loads(columns.pop("settings", "{}")).get("computed_by", UNRECORDED_VERSION)
    except (BadZipFile, EOFError, KeyError, ValueError):
        raise ValueError(f"{path} is damaged; delete it, and its blocks are computed again") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} is from a newer release (format version {version}); upgrade torchbcse")
    return computed_by, columns
