"""Output files that are whole or absent, and never replace another unasked. Standard library only."""

import errno
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PART = re.compile(r"\.(?P<stem>.*)\.[0-9a-f]{8}\.part(?P<suffix>\.[^.]*|)")
_PROGRAM_START = time.time()
_DAY = 24 * 3600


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
    except FileExistsError:
        raise
    except OSError as error:
        raise write_failure(target, error) from None
    finally:
        temporary.unlink(missing_ok=True)
    remove_leftovers(target.parent, before=_PROGRAM_START, of=target)


def write_failure(path: Path, error: OSError) -> OSError:
    """The error again, with the path that the user knows: a full disk's names none."""
    cause = os.strerror(error.errno) if error.errno else error
    remedy = "make room, or choose" if error.errno in FULL_DISK else "choose"
    return type(error)(f"cannot write {path}: {cause}; {remedy} another place")


def remove_leftovers(folder: Path, before: float, of: Path | None = None) -> None:
    """Delete the temporary files that killed writers left in ``folder``.

    Args:
        before: A time, in seconds since 1970. A file that changed after it may be a running writer's.
        of: The file that was just written. With it, other files' leftovers go only once a day old.
    """
    for path in folder.glob(".*.part*"):
        if match := _PART.fullmatch(path.name):
            is_meant = of is None or of.name == match["stem"] + match["suffix"]
            with suppress(OSError):  # gone already, or another user's
                if path.stat().st_mtime < (before if is_meant else time.time() - _DAY):
                    path.unlink()


def _create_beside(target: Path) -> Path:
    # Not mkstemp: its files are private to their owner, and a result should follow the umask.
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise write_failure(target, error) from None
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
