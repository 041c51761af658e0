"""Small tables that live on the host, and are copied to each device once."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode


def constant_like(table: Tensor, like: Tensor) -> Tensor:
    """``table.to(like)``, which must not be written to. A copy to a GPU waits for it, so copies are kept.

    They are found by their values, so a table may change, and its owner holds nothing on the device.
    """
    if like.is_cpu or not table.is_cpu or table.requires_grad or not table.numel() or _is_traced():
        return table.to(like)
    content = table.numpy(force=True).tobytes()
    return _copy(content, table.dtype, table.shape, like.device, like.dtype)


@lru_cache(maxsize=64)
def _copy(
    content: bytes, stored: torch.dtype, shape: torch.Size, device: torch.device, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # a later call may need it in a graph
        return torch.frombuffer(bytearray(content), dtype=stored).view(shape).to(device, dtype)


def _is_traced() -> bool:
    """Whether new tensors belong to a compiler, a mode or a transform, which they must not outlive."""
    return (
        torch.compiler.is_compiling()
        or _get_current_dispatch_mode() is not None
        or torch._C._are_functorch_transforms_active()
    )
