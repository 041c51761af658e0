"""The pilots' part of the unmixing cost: each row of X opens with its own pilots, up to a gain.

The gain takes one symbol, so P pilots put P - 1 constraints on a row. They are far stiffer than the rest
of the cost, so a step solves for whole rows of E in place of pairs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power, real_diagonal
from torchbcse._unmixing.newton import (
    Quadratic,
    Split,
    from_unmixer,
    leakage_variance,
    off_diagonal,
    shortened,
)

_LEAST_NOISE = 1e-9


class Pilots(NamedTuple):
    """Both complex128 ``(B, K, P)``."""

    opening: Tensor  # the first P columns of v
    head: Tensor  # what each row of X should open with; zeros if that is not known


def pilot_misfit(opening: Tensor, head: Tensor, leakage: Tensor, row_noise: Tensor) -> Tensor:
    """The cost ``(B, K, F)`` of turning each row's ``opening`` ``(B, K, P)`` into each of F heads ``(F, P)``.

    Row j may shed noise of variance ``row_noise[j]``, and row k with the variance ``leakage[j, k]``.
    """
    noise = row_noise.clamp_min(_LEAST_NOISE)[..., None, None].double()
    # Woodbury's identity keeps the system K x K however long the heads are.
    mixed = (leakage.unsqueeze(-1) / noise).sqrt() * opening.unsqueeze(1)  # (B, K, K, P)
    identity = torch.eye(opening.shape[-2], dtype=opening.dtype, device=opening.device)
    rows = torch.cat([opening.unsqueeze(-2), head.expand(*opening.shape[:2], -1, -1)], -2)
    shed = rows @ mixed.mH @ torch.linalg.solve_ex(identity + mixed @ mixed.mH, mixed).result
    weighted = (rows - shed) / noise
    size = (weighted * rows.conj()).real.sum(-1)
    overlap = (weighted[..., :1, :] * head.conj()).sum(-1)
    return (size[..., :1] - power(overlap) / size[..., 1:]).clamp_min(0)


def pilot_gain(pilots: Pilots, unmixer: Tensor) -> Tensor:
    """The gain ``(B, K, 1)`` that takes each row's opening to its head."""
    overlap = (unmixer.to(pilots.opening) @ pilots.opening * pilots.head.conj()).sum(-1, keepdim=True)
    return (power(pilots.head).sum(-1, keepdim=True) / overlap).to(unmixer)


def pilot_stiffness(pilots: Pilots, unmixer: Tensor, row_noise: Tensor) -> Tensor:
    """``S`` ``(B, K, K, K)``: the row ``c @ X`` in place of row j would cost ``c S[j] c^H``.

    ``row_noise`` ``(B, K)`` is the noise variance in each row of X.
    """
    opening = unmixer.to(pilots.opening.dtype) @ pilots.opening
    energy = power(pilots.head).sum(-1)
    along = (opening @ pilots.head.mH * energy.where(energy > 0, 1.0).rsqrt().unsqueeze(-2)).mT
    stiffness = (opening @ opening.mH).unsqueeze(1) - along.unsqueeze(-1) * along.conj().unsqueeze(-2)
    return stiffness * (energy > 0)[..., None, None] / row_noise.clamp_min(_LEAST_NOISE)[..., None, None]


def step_with_pilots(split: Split, cost: Quadratic, coupling: float, stiffness: Tensor) -> Split:
    """One step on ``cost`` plus the pilots' cost, which is exactly quadratic in the unmixer."""
    dtype = split.mixer.dtype
    slope = cost.slope - stiffness.diagonal(dim1=1, dim2=2).mT

    def bend(e: Tensor) -> Tensor:
        return cost.bend(e.to(dtype)) + (e.unsqueeze(-2) @ stiffness).squeeze(-2)

    step = -(slope.unsqueeze(-2) @ _row_covariance(cost.curvature, stiffness)).squeeze(-2)
    step = step / step.abs().amax(-1, keepdim=True).clamp_min(1)
    step = shortened(step, Quadratic(slope, cost.curvature, bend), coupling)
    return from_unmixer(split.unmixer - step.to(dtype) @ split.unmixer)


def leakage_with_pilots(curvature: Tensor, coupling: float, stiffness: Tensor) -> Tensor:
    """``leakage_variance``, less what each row's own pilots remove."""
    blind = leakage_variance(curvature, coupling) + (1 - off_diagonal(curvature))
    return real_diagonal(_row_covariance(1 / blind, stiffness)).to(curvature.dtype)


def _row_covariance(curvature: Tensor, stiffness: Tensor) -> Tensor:
    """For each row j of E, the inverse of its Hessian, with ``E[j, j]`` held at zero."""
    free = off_diagonal(curvature)
    mask = free.unsqueeze(-1) * free.unsqueeze(-2)
    return torch.linalg.inv_ex(stiffness * mask + torch.diag_embed(curvature)).inverse * mask
