"""What decides an entry's results, as plain data: the key under which the store files them."""

import hashlib
import os
import sys
from typing import Any

from torchbcse._estimators import checkpoints

_ONLY_ROUNDING = ("compile", "chunk_size")


def method_identity(entry: dict[str, Any]) -> dict[str, Any]:
    """As ``identity_of``, less the settings that change only rounding, and with a shipped schedule."""
    settings = {key: value for key, value in entry.items() if key not in _ONLY_ROUNDING}
    if entry.get("_target_") == "torchbcse.AEMMP.pretrained":
        settings["path"] = str(checkpoints.shipped(entry.get("name", checkpoints.DEFAULT_SCHEDULE)))
    return identity_of(settings)


def identity_of(entry: dict[str, Any]) -> dict[str, Any]:
    """A built entry's settings, with files by their content, and the source of a user's own ``_target_``."""
    identity = {key: _of_setting(key, value) for key, value in entry.items()}
    if source := _source_file(str(entry.get("_target_", ""))):
        identity["_source_"] = _digest(source)
    return identity


def _of_setting(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return identity_of(value)
    if isinstance(value, list):
        return [_of_setting(key, part) for part in value]
    # A plain word such as "iid" stays a word, even beside a file of that name.
    names_file = isinstance(value, str) and (key == "path" or "." in value or os.sep in value)
    return _digest(value) if names_file and os.path.isfile(value) else value


def _source_file(target: str) -> str | None:
    """The file of the module that ``target`` names, unless it is ours."""
    while target and target not in sys.modules:
        target = target.rpartition(".")[0]
    if not target or target.partition(".")[0] == "torchbcse":
        return None
    path = getattr(sys.modules[target], "__file__", None)
    return path if path and os.path.isfile(path) else None


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
