"""Output files that are whole or absent, and never replace another unasked. Standard library only."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_output(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Return ``path`` if a file can be written there, so that a bad path is found before the work."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}; create it first")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is not a regular file; choose another name")
    if os.path.lexists(target) and not overwrite:
        raise _exists(target)
    # Only a real attempt sees read-only mounts, access lists and full quotas.
    _create_beside(target).unlink()
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield an empty temporary file beside ``path``, with its suffix; it becomes ``path`` on success only."""
    target = check_output(path, overwrite)
    temporary = _create_beside(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            temporary.replace(target)
        else:
            _publish_new(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _create_beside(target: Path) -> Path:
    # Not mkstemp: its files are private to their owner, and a result should follow the umask.
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}; choose another place") from None
    return temporary


def _publish_new(temporary: Path, target: Path) -> None:
    """A hard link fails if the name was taken during the work, where a rename would replace that file."""
    try:
        os.link(temporary, target)
    except OSError:  # the name is taken, or the file system has no hard links
        if os.path.lexists(target):
            raise _exists(target) from None
        temporary.replace(target)


def _exists(target: Path) -> FileExistsError:
    return FileExistsError(
        f"{target} already exists; choose another name, or use --overwrite (overwrite=True in Python)"
    )
