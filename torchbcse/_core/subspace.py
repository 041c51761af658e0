"""The projection of a block on its K strongest directions, V1 in Algorithm 2."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.eigen import eigh


class Subspace(NamedTuple):
    """``Y ~ b @ v``: every solution is ``H = b G``, ``X = inv(G) v`` for a K x K matrix G."""

    b: Tensor  # complex (..., N, K), orthogonal columns, strongest first
    v: Tensor  # complex (..., K, T), orthogonal rows of unit mean power
    noise_var: Tensor  # (...), from the directions that are left out
    spectrum: Tensor  # float64 (..., min(N, T)), all squared singular values of Y, descending


def signal_subspace(y: Tensor, rank: int) -> Subspace:
    """Project finite blocks ``y`` ``(..., N, T)`` of about unit power on ``rank`` < min(N, T) directions.

    The directions are found in double precision and stay out of the graph, since an eigenvector's
    gradient is NaN on a rank-deficient block. Gradients reach ``y`` through ``b`` alone.
    """
    antennas, length = y.shape[-2:]
    exact = y.detach().to(torch.complex128)
    values, vectors = eigh(exact.mH @ exact if length <= antennas else exact @ exact.mH)
    spectrum, vectors = values.flip(-1).clamp_min(0), vectors[..., -rank:].flip(-1)
    if length > antennas:
        vectors = torch.linalg.qr(exact.mH @ vectors).Q
    # Each vector's phase is arbitrary, and differs between devices: make its largest entry positive.
    pivot = vectors.gather(-2, power(vectors).argmax(-2, keepdim=True))
    v = (math.sqrt(length) * vectors * pivot.sgn().conj()).mH.resolve_conj().to(y.dtype)
    noise_var = spectrum[..., rank:].sum(-1) / ((antennas - rank) * (length - rank))
    return Subspace(y @ v.mH / length, v, noise_var.to(y.dtype.to_real()), spectrum)
