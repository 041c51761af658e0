"""Preconditioned conjugate gradients, with a fixed number of steps and one system for each block."""

from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(system: Linear, rough_inverse: Linear, z: Tensor, miss: Tensor, steps: int) -> Tensor:
    """Move ``z`` ``(B, M, N)`` towards the solution; ``miss`` is the target less ``system(z)``."""
    direction, last_size = torch.zeros_like(miss), torch.ones_like(miss.real[..., :1, :1])
    for _ in range(steps):
        guess = rough_inverse(miss)
        size = _inner(miss, guess)
        direction = guess + _ratio(size, last_size) * direction
        response, last_size = system(direction), size
        stride = _ratio(size, _inner(direction, response))
        z, miss = z + stride * direction, miss - stride * response
    return z


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).real.sum((-2, -1), keepdim=True)


def _ratio(first: Tensor, second: Tensor) -> Tensor:
    """Zero for a block that is solved already."""
    return (first / second).nan_to_num(0.0, 0.0, 0.0)
