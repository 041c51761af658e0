"""Full single precision inside a call, whatever the caller has traded for speed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, TF32 and the CPU's bfloat16 products, which round to -65 dB or worse."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        # Torch keeps the setting for all of CUDA under cudnn.
        for *parents, matmul in (
            (backends, backends.cudnn, backends.cuda.matmul),
            (backends, backends.mkldnn.matmul),
        ):
            if matmul.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, matmul, "fp32_precision", _own_setting(matmul, parents))
                matmul.fp32_precision = "ieee"
        yield


def _own_setting(level: Any, parents: list[Any]) -> str:
    """What ``level`` was set to. One that is "none" follows its parents, and reads as they do."""
    with ExitStack() as stack:
        for parent in parents:
            stack.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        return str(level.fp32_precision)
