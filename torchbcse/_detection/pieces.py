"""Work that treats each symbol time alone, done on a long block a piece at a time."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchbcse._tensors import map_tensors

_Tree = TypeVar("_Tree")

# A whole long block's temporaries would leave the cache. From 32 MB each would also be mapped afresh from
# the operating system, whose page faults cost as much as the arithmetic.
_CPU_TIMES = 1024


def over_time(function: Callable[..., _Tree], *series: Tensor) -> _Tree:
    """``function(*series)``, where time is the last axis of each of ``series`` and of each result."""
    if series[0].shape[-1] <= _CPU_TIMES or not series[0].is_cpu:
        return function(*series)
    pieces = zip(*(values.split(_CPU_TIMES, -1) for values in series), strict=True)
    return map_tensors(lambda *parts: torch.cat(parts, -1), *(function(*piece) for piece in pieces))
