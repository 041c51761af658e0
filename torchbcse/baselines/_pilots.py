"""Pilots from which least squares can find every user's channel."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._checks import MAX_USERS, check_count, check_flag
from torchbcse._model.frames import Frame


def orthogonal_pilots(num_users: int, *, chirp: bool = False) -> Tensor:
    """The rows of a DFT matrix: complex128 ``(K, K)`` for K = ``num_users``, every symbol of unit power.

    A radio that swaps I and Q turns each row into another user's, so no receiver can notice the swap. With
    ``chirp``, each column gets a phase of its own: the rows stay orthogonal, and a swap is doubted.
    """
    index = torch.arange(
        check_count("num_users", num_users, most=MAX_USERS), dtype=torch.float64, device="cpu"
    )
    phase = -2 * math.pi / num_users * index.outer(index)
    if check_flag("chirp", chirp):
        # A swap doubles this phase into a chirp whose spectrum is flat, which is unlike every row.
        phase = phase + math.pi / 2 / num_users * index * (index + num_users % 2)
    return (1j * phase).exp()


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
