"""Small tables that live on the host, and are copied to each device once."""

from functools import lru_cache

import torch
from torch import Tensor

from torchbcse._tensors import is_traced


def constant_like(table: Tensor, like: Tensor) -> Tensor:
    """``table.to(like)``, which must not be written to. A copy to a GPU waits for it, so copies are kept.

    They are found by their values, so a table may change, and its owner holds nothing on the device.
    """
    if like.is_cpu or not table.is_cpu or table.requires_grad or not table.numel() or is_traced():
        return table.to(like)
    content = table.numpy(force=True).tobytes()
    return _copy(content, table.dtype, table.shape, like.device, like.dtype)


@lru_cache(maxsize=64)
def _copy(
    content: bytes, stored: torch.dtype, shape: torch.Size, device: torch.device, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # a later call may need it in a graph
        return torch.frombuffer(bytearray(content), dtype=stored).view(shape).to(device, dtype)
