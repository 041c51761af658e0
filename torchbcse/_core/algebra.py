"""Small pieces of complex linear algebra that several algorithms need."""

import torch
from torch import Tensor

# Certainty beyond 1e-13 changes nothing, but its squares are denormal, which is slow.
LOGIT_LIMIT = 30.0


def power(z: Tensor) -> Tensor:
    """``abs(z)**2`` of a complex tensor, with no square root."""
    return z.real.square() + z.imag.square()


def largest_part(rows: Tensor) -> Tensor:
    """The peak ``(...)`` of the real and imaginary parts of ``rows`` ``(..., N)``: ``abs`` could overflow."""
    return torch.view_as_real(rows.detach().resolve_conj()).abs().amax((-2, -1))


def real_diagonal(hermitian: Tensor) -> Tensor:
    """The diagonals ``(..., K)`` of Hermitian matrices ``(..., K, K)``."""
    return hermitian.diagonal(dim1=-2, dim2=-1).real


def unit_rows(rows: Tensor, least_energy: float = 0.0) -> Tensor:
    """``rows`` ``(..., N)`` at unit norm; those below ``least_energy`` stay short, and zeros stay zero."""
    # Torch's ``normalize`` is slow on complex numbers.
    energy = (power(rows) if rows.is_complex() else rows.square()).sum(-1, keepdim=True)
    return rows * energy.clamp_min(least_energy or torch.finfo(energy.dtype).tiny).rsqrt()


def take_rows(values: Tensor, order: Tensor) -> Tensor:
    """Rows ``order`` ``(..., K)`` of ``values`` ``(..., M, C)``."""
    return values.gather(-2, order.unsqueeze(-1).expand(*order.shape, values.shape[-1]))


def lmmse(y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """LMMSE estimate of unit-power X in ``y = h X + noise``.

    Args:
        y: Complex ``(..., N, T)``.
        h: Complex ``(..., N, K)``.
        noise_var: ``(...)``.

    Returns:
        The estimate ``(..., K, T)``, and each user's mean squared error ``(..., K, 1)``. Dividing the
        estimate by one minus that error removes its bias.
    """
    noise = noise_var[..., None, None]
    identity = torch.eye(h.shape[-1], dtype=h.dtype, device=h.device)
    # A singular system leaves non-finite values in its own block, which the caller's checks catch.
    inverse = torch.linalg.inv_ex(h.mH @ h + noise * identity).inverse
    return inverse @ (h.mH @ y), noise * real_diagonal(inverse).unsqueeze(-1)


def to_real_basis(columns: Tensor) -> Tensor:
    """The unitary map ``((1 - j) I + (1 + j) flip) / 2`` of ``columns`` ``(..., N, C)``.

    An array that is its own mirror image has responses whose flip is their conjugate, if phases refer to its
    centre. The map makes those real, ``cos + sin`` of their phase, which halves every product with them.
    """
    return ((1 - 1j) * columns + (1 + 1j) * columns.flip(-2)) / 2
