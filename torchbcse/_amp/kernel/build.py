"""Compiling the kernel for this CPU on first use, into the user's cache folder."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from torchbcse._amp.kernel.calls import HEADERS, SOURCE, Unavailable
from torchbcse._amp.kernel.check import check_against_torch
from torchbcse._amp.kernel.cpu import CpuLauncher

FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fno-exceptions", "-shared", "-fPIC"]
if platform.machine().lower() in ("x86_64", "amd64"):  # on Arm, the vector instructions are always on
    FLAGS.append("-march=native")
_COMPILERS = ("g++", "clang++", "c++")
_PROCESSOR_FIELDS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part")


def cached_or_built() -> CpuLauncher:
    """The kernel. A build enters the cache whole, and only once it has passed its check."""
    try:
        folder = _cache_folder()
    except RuntimeError:
        raise Unavailable("there is no home folder to keep it in; set TORCHBCSE_CACHE") from None
    key = _key()
    try:
        for path in sorted(folder.glob(f"{key}-*.so")):
            # Loading a damaged library can kill the process, so its name holds a digest of its content.
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                return CpuLauncher(path)
            path.unlink(missing_ok=True)
            raise Unavailable(f"{path} was damaged, and has been removed; the next run builds it again")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            path = Path(scratch, "kernel.so")
            _compile(path)
            launcher = CpuLauncher(path)
            check_against_torch(launcher, "cpu")
            path.replace(folder / f"{key}-{_digest(path.read_bytes())}.so")
            return launcher
    except OSError as error:
        raise Unavailable(
            f"its cache cannot be used ({error}); set TORCHBCSE_CACHE to another folder"
        ) from None


def _cache_folder() -> Path:
    if chosen := os.environ.get("TORCHBCSE_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchbcse").absolute()


def _compile(target: Path) -> None:
    compiler = (
        shlex.split(os.environ.get("CXX", "")) or [name for name in _COMPILERS if shutil.which(name)][:1]
    )
    if not compiler:
        raise Unavailable("no C++ compiler was found; install g++ or clang++, or name one in CXX")
    try:
        done = subprocess.run(
            [*compiler, *FLAGS, SOURCE, "-o", target], capture_output=True, errors="replace"
        )
    except OSError as error:
        raise Unavailable(
            f"the C++ compiler {compiler[0]} does not start ({error.strerror}); correct CXX"
        ) from None
    if done.returncode or not target.exists():
        reason = next(
            (line for line in done.stderr.splitlines() if "error" in line), done.stderr.strip()[:200]
        )
        raise Unavailable(f"{compiler[0]} cannot compile it ({reason}); name a C++17 compiler in CXX")


def _key() -> str:
    """A build serves one source, one set of flags and one processor: a cluster's nodes share a home folder."""
    sources = [path.read_text(encoding="utf-8") for path in (SOURCE, *HEADERS)]
    system = (sys.platform, platform.machine(), os.environ.get("CXX"))
    return _digest(repr((sources, FLAGS, system, _processor())).encode())


def _processor() -> list[str]:
    if sys.platform == "linux":
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    if sys.platform == "darwin":
        return [subprocess.getoutput("/usr/sbin/sysctl -n machdep.cpu.brand_string")]
    return [platform.processor()]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
