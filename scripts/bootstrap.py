"""Set up a virtual environment for this checkout, then run a torchbcse command or the checks in it.

    python scripts/bootstrap.py demo     # or any other torchbcse command
    python scripts/bootstrap.py test     # linters and pytest; further arguments go to pytest

The environment is .venv in the checkout, or the folder in TORCHBCSE_VENV.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOME = Path(os.environ.get("TORCHBCSE_VENV", ROOT / ".venv")).resolve()
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# On Linux, plain `torch` brings several GB of CUDA libraries. These are tried first where there is no GPU.
CPU_BUILDS = (["torch==2.13.0+cpu"], ["torch>=2.11", "--index-url", "https://download.pytorch.org/whl/cpu"])


def succeeds(*arguments: str) -> bool:
    return subprocess.run([PYTHON, *arguments], capture_output=True).returncode == 0


def run(*arguments: str | Path, folder: Path | None = None) -> None:
    if code := subprocess.run([PYTHON, "-m", *arguments], cwd=folder).returncode:
        sys.exit(code)


def set_up(extras: str) -> None:
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True)
    stamp, wanted = HOME / f"installed{extras}", str(ROOT) + (ROOT / "pyproject.toml").read_text()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {HOME}; this takes a few minutes, once.", flush=True)
    lacks_gpu = sys.platform == "linux" and not shutil.which("nvidia-smi")
    attempts = [["-c", "import torch"], *(["-m", "pip", "install", *build] for build in CPU_BUILDS)]
    if lacks_gpu and not any(succeeds(*attempt) for attempt in attempts):
        print("No CPU build of torch is in reach, so the default build is installed.", flush=True)
    run("pip", "install", "--quiet", "--editable", f"{ROOT}{extras}")
    stamp.write_text(wanted)


def check_types_and_imports() -> None:
    """Neither tool can follow train/ into the package, so they read a copy laid out as installed."""
    with tempfile.TemporaryDirectory() as folder:
        for source, target in (("torchbcse",) * 2, ("train", "torchbcse/train"), ("scripts",) * 2):
            shutil.copytree(ROOT / source, Path(folder, target))
        options = ["--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache"]
        run("mypy", *map(str, options), "torchbcse", "scripts", folder=Path(folder))
        linter: list[str | Path] = [
            PYTHON.with_name("lint-imports"),
            "--no-cache",
            "--config",
            ROOT / "pyproject.toml",
        ]
        if code := subprocess.run(linter, cwd=folder).returncode:
            sys.exit(code)


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("torchbcse needs Python 3.11 or later")
    if arguments[:1] != ["test"]:
        set_up("")
        run("torchbcse", *arguments)
        return
    set_up("[dev]")
    run("ruff", "check", ".", folder=ROOT)
    run("ruff", "format", "--check", ".", folder=ROOT)
    check_types_and_imports()
    run("pytest", *(arguments[1:] or ["--numprocesses=2", "--dist=loadfile"]), folder=ROOT)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
