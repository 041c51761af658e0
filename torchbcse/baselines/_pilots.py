"""Pilots from which least squares can find every user's channel."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._checks import MAX_USERS, check_count
from torchbcse._model.frames import Frame


def orthogonal_pilots(num_users: int) -> Tensor:
    """The rows of a DFT matrix: complex128 ``(K, K)``, every symbol of unit power."""
    index = torch.arange(
        check_count("num_users", num_users, most=MAX_USERS), dtype=torch.float64, device="cpu"
    )
    return (-2j * math.pi / num_users * index.outer(index)).exp()


def full_rank_frame(num_users: int, constellation: str, pilots: ArrayLike | Tensor | None) -> Frame:
    """A frame with ``pilots``, or else orthogonal ones, whose rows are independent."""
    frame = Frame(num_users, constellation, pilots=orthogonal_pilots(num_users) if pilots is None else pilots)
    rank = int(torch.linalg.matrix_rank(frame.head, rtol=1e-6))
    if rank < num_users:
        raise ValueError(
            f"least squares needs pilots of rank {num_users}, with independent rows, but got rank {rank}; "
            "send more pilots, or use BlindReceiver or OffGridSBL, which work with fewer"
        )
    return frame
