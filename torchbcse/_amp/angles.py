"""Angle tuning, eqs. (39) and (40)."""

import torch
from torch import Tensor

from torchbcse._amp.messages import Dictionary
from torchbcse._amp.planes import Planes

_MOST_OF_GAP = 0.45  # two neighbours that move towards each other still do not meet


def angle_gradient(
    y: Planes, w: Planes, v_w: Tensor, dictionary: Dictionary, slopes: list[Planes | Tensor]
) -> Tensor:
    """Eq. (40) times the noise variance, ``(B, L, number of angles)``.

    ``slopes`` holds the derivative of the dictionary's atoms in each angle.
    """
    miss = y.minus(w.matmul(dictionary.atoms))
    gradients = []
    for slope in slopes:
        gradient = w.dot(miss.matmul_adjoint(slope)).sum(-2)
        if dictionary.gains is not None:  # with equal gains, an atom's norm does not move
            gradient = gradient - _dot(slope, dictionary.atoms).sum(-1) * v_w.sum(-2)
        gradients.append(2 * gradient)
    return torch.stack(gradients, -1)


def keep_ordered(angles: Tensor, move: Tensor, limit: float) -> Tensor:
    """``angles + move`` ``(B, L)``, with no point passing a neighbour or moving out past ``limit``."""
    gaps = angles.diff()
    none = torch.zeros_like(gaps[:, :1])
    for to_neighbour in (torch.cat([gaps, none], -1), torch.cat([none, -gaps], -1)):
        reach = _MOST_OF_GAP * to_neighbour
        move = torch.where((move * reach > 0) & (move.abs() > reach.abs()), reach, move)
    return (angles + move).clamp(angles.clamp_max(-limit), angles.clamp_min(limit))


def _dot(first: Planes | Tensor, second: Planes | Tensor) -> Tensor:
    if isinstance(first, Planes):
        assert isinstance(second, Planes)
        return first.dot(second)
    assert isinstance(second, Tensor)
    return first * second
