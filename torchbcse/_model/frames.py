"""The known symbols that open each user's block."""

import cmath
import math
from numbers import Number
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbcse._checks import MAX_USERS, check_count, check_flag
from torchbcse._model.constants import constant_like
from torchbcse._model.constellations import Constellation
from torchbcse._tensors import accepts_numpy, as_tensor

Reference = complex | Literal["default"] | None


class Frame:
    """What each of K users sends: P known symbols (the head), then its payload.

    Args:
        num_users: K.
        constellation: The payload's, by a name of ``Constellation``.
        reference: The head's first symbol, (43a): a complex number, the constellation's own by default, or
            None for no head.
        labels: Whether the user's number follows it, in ``ceil(log2 K)`` bits, two to a symbol, as quarter
            turns of the reference.
        pilots: Complex ``(K, P)``, in place of the reference and the labels.

    Attributes:
        head: complex128 ``(K, P)``; P is 0 with ``reference=None``.
        identifies_users: Whether the head tells users apart, so that estimates come back in ID order.
    """

    def __init__(
        self,
        num_users: int,
        constellation: str = "gaussian",
        *,
        reference: Reference = "default",
        labels: bool = False,
        pilots: ArrayLike | Tensor | None = None,
    ) -> None:
        self.num_users = check_count("num_users", num_users, most=MAX_USERS)
        self.constellation = Constellation(constellation)
        labels = check_flag("labels", labels)
        if pilots is None:
            self.head = self._head_from_reference(reference, labels)
        elif labels or reference not in ("default", None):
            raise ValueError("pilots replace the reference symbol and the labels; give one or the other")
        else:
            self.head = self._head_from_pilots(pilots)
        self.identifies_users = self.overhead > 0 and int(are_alike(self.head).sum()) == self.num_users
        self._heads_differ = bool((self.head != self.head[0]).any())

    @property
    def overhead(self) -> int:
        """P, the number of symbols per user that carry no payload."""
        return self.head.shape[1]

    def _head_like(self, like: Tensor) -> Tensor:
        """The head in the precision and on the device of ``like``; it must not be written to."""
        return constant_like(self.head, like)

    def _turned_heads_like(self, like: Tensor) -> Tensor:
        """Each user's head at its four quarter turns, ``(4 K, P)``; QAM looks the same at all of them."""
        head = self._head_like(like)
        return torch.stack([head * 1j**turn for turn in range(4)], 1).flatten(0, 1)

    @accepts_numpy
    def build(self, payload: Tensor) -> Tensor:
        """The transmitted block ``(..., K, P + D)`` for complex ``payload`` symbols ``(..., K, D)``."""
        if payload.ndim < 2 or payload.shape[-2] != self.num_users or not payload.is_complex():
            raise ValueError(
                f"payload must be complex, (..., {self.num_users}, symbols); got {payload.dtype} "
                f"{tuple(payload.shape)}. Constellation.modulate turns bits into symbols"
            )
        return torch.cat([self._head_like(payload).expand(*payload.shape[:-1], -1), payload], -1)

    def _head_from_reference(self, reference: Reference, labels: bool) -> Tensor:
        if reference is None:
            if labels:
                raise ValueError("labels need a reference symbol; drop reference=None")
            return torch.zeros(self.num_users, 0, dtype=torch.complex128, device="cpu")
        symbol = self.constellation.reference if reference == "default" else reference
        if not isinstance(symbol, Number) or symbol == 0 or not cmath.isfinite(symbol):
            raise ValueError(f"reference must be a non-zero complex number, or None; got {reference!r}")
        digits = math.ceil(math.log2(self.num_users) / 2) if labels else 0
        turns = [[0] + [user // 4**digit % 4 for digit in range(digits)] for user in range(self.num_users)]
        return torch.from_numpy(np.array([1, 1j, -1, -1j])[turns]) * complex(symbol)

    def _head_from_pilots(self, pilots: ArrayLike | Tensor) -> Tensor:
        given = as_tensor(pilots).detach().cpu()
        head = given.to(torch.complex128, copy=True).resolve_conj()
        if head.ndim != 2 or head.shape[0] != self.num_users or head.shape[1] == 0:
            raise ValueError(f"pilots must be ({self.num_users} users, P symbols), got {tuple(head.shape)}")
        if not head.isfinite().all() or not head.abs().sum(-1).all():
            raise ValueError("pilots must be finite, with a non-zero symbol for every user")
        return head


def are_alike(known: Tensor, tolerance: float = 1e-6) -> Tensor:
    """Which users' ``known`` symbols ``(K, P)`` are the same but for a factor; bool ``(K, K)``."""
    unit = known / known.norm(dim=-1, keepdim=True)
    return (unit @ unit.mH).abs() > 1 - tolerance
