"""The device that a flag or a setting names."""

import torch

NO_MPS = "Apple's MPS has no double precision, which the estimators need"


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
    if device.type == "cuda":
        if not torch.cuda.is_available():
            cause = "none was found" if torch.backends.cuda.is_built() else "this PyTorch has no CUDA support"
            raise ValueError(f"{setting}{name}: there is no GPU to use ({cause}); use {setting}cpu")
        if (device.index or 0) >= (count := torch.cuda.device_count()):
            raise ValueError(f"{setting}{name}: there is no such GPU; the last is cuda:{count - 1}")
    return device
