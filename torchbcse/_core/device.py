"""The device that a flag or a setting names."""

import shutil
import warnings

import torch

from torchbcse._report import report

NO_MPS = "Apple's MPS has no double precision, which the estimators need"
_BUILDS = "https://pytorch.org/get-started"


def find_device(name: str, setting: str = "--device ") -> torch.device:
    """The device, or an error that says why this machine cannot use it."""
    try:
        device = torch.device("cuda" if name.lower() == "gpu" else name.lower())
    except RuntimeError:
        device = None
    if device is not None and device.type == "mps":
        raise ValueError(f"{setting}{name}: {NO_MPS}; use {setting}cpu")
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"{setting[:-1]} must be cpu, cuda or cuda:N, got {name!r}")
    if device.type == "cuda" and (cause := _why_unusable(device.index or 0)):
        raise ValueError(f"{setting}{name}: {cause}, or use {setting}cpu")
    return device


def has_usable_gpu() -> bool:
    """Whether torch can compute on the first GPU. If NVIDIA's driver is there and it cannot, say why."""
    cause = _why_unusable(0)
    if cause and (torch.cuda.is_available() or shutil.which("nvidia-smi")):
        report("warning", f"running on the CPU, since {cause}")
    return cause is None


def _why_unusable(index: int) -> str | None:
    """What keeps torch from computing on that GPU, with the remedy; None if nothing does."""
    if not torch.backends.cuda.is_built():
        return (
            "this PyTorch has no CUDA support, like PyPI's on Windows and macOS; for an NVIDIA GPU install a "
            f"CUDA build from {_BUILDS}"
        )
    build = f"this PyTorch, for CUDA {torch.version.cuda},"
    with warnings.catch_warnings(action="ignore"):  # torch's own say the same at length
        try:
            torch.cuda.init()
        except RuntimeError as error:
            return (
                f"{build} finds no GPU to use ({_first_sentence(error)}); if nvidia-smi shows one with an "
                f"older CUDA version, update its driver or install a build for that version from {_BUILDS}"
            )
        if index >= (count := torch.cuda.device_count()):
            return f"there is no such GPU; choose one up to cuda:{count - 1}"
        try:
            # An old GPU, such as a V100, counts as available, and fails only here.
            torch.ones(1, device=torch.device("cuda", index)).item()
        except RuntimeError as error:
            return (
                f"{build} cannot run on the {torch.cuda.get_device_name(index)} ({_first_sentence(error)}); "
                f"if that GPU is too old or too new for it, install a build for another CUDA from {_BUILDS}"
            )
    return None


def _first_sentence(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0]
