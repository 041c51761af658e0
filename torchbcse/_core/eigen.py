"""Eigenvectors that are checked where a GPU computes them."""

import torch
from torch import Tensor

_MOST_ERROR = 1e-9  # relative; rounding stays below 1e-12

# As an operator, the check stays out of the way of torch.func, torch.export and tensors without values.
_OPERATOR = "torchbcse::checked_eigh"
torch.library.define(_OPERATOR, "(Tensor matrices) -> (Tensor, Tensor)")


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` of finite complex128 ``matrices`` ``(..., M, M)`` that are outside the graph.

    CUDA's batched solver has been reported to return wrong vectors in silence (PyTorch issue 192483). So
    off the CPU each result is checked, and the CPU solves again those that fail.
    """
    values, vectors = (torch.linalg.eigh if matrices.is_cpu else torch.ops.torchbcse.checked_eigh)(matrices)
    return values, vectors


def _checked_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        return _on_cpu(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    residual = torch.linalg.matrix_norm(matrices @ vectors - vectors * values.unsqueeze(-2))
    right = (residual <= _MOST_ERROR * torch.linalg.matrix_norm(matrices)) & (
        torch.linalg.matrix_norm(vectors.mH @ vectors - identity) <= _MOST_ERROR
    )
    if not right.all():
        values[~right], vectors[~right] = _on_cpu(matrices[~right])
    return values, vectors


def _on_cpu(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)


torch.library.impl(_OPERATOR, "default", _checked_eigh)
torch.library.register_fake(_OPERATOR, lambda matrices: tuple(torch.linalg.eigh(matrices)))
torch.library.register_vmap(_OPERATOR, lambda _, axes, matrices: (eigh(matrices.movedim(axes[0], 0)), (0, 0)))
