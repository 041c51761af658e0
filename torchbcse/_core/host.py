"""Tables that are designed once, on the CPU, whatever the caller is doing."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import _disable_current_modes


@contextmanager
def on_host() -> Iterator[None]:
    """Compute with real CPU tensors, whatever device, tracing mode or transform the caller is in."""
    with (
        _disable_current_modes(),
        temporarily_clear_interpreter_stack(),
        torch.device("cpu"),
        torch.no_grad(),
    ):
        yield
