"""Denoising channels with their angles: what a user's estimate holds where that user has no paths is noise.

Each user's channel is taken as Gaussian with the covariance ``R_k = A diag(gamma_k) A^H``, where the beams
measure ``gamma_k``. The errors of a least-squares H are white over the antennas, with a covariance C between
users. The posterior mean is then ``H - Z C``, where ``R_k z_k + (Z C)_k = h_k``. Conjugate gradients solve
that from ``Z = 0``, so too few steps only leave some of the noise in.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbcse._core.algebra import power, to_real_basis
from torchbcse._core.host import on_host
from torchbcse._detection.feedback import Denoise
from torchbcse._model.arrays import AntennaArray
from torchbcse._unmixing.beams import Beams
from torchbcse._unmixing.responses import Responses, realising_phases
from torchbcse._unmixing.sparse_rows import SparseRows

_WIDE_PASSES = 24
_PRESENT = 3.0  # a user has paths where its wide average is this many times the noise
_SHARPNESS = 6
_STEPS_A_TURN = 2
_LEAST_KEPT = 0.05
_LEAST_VARIANCE = 0.01  # of the noise
_SAMPLES = 256  # atoms from whose overlaps the rank is found
# The preconditioner undoes the beams' taper down to this share of its mean, and no further than the last
# value. That raises sidelobes, so the share grows with the channels' power over their noise.
_TAPER_FLOOR, _TAPER_GROWTH, _MOST_TAPER_FLOOR = 0.0016, 0.6, 0.5


class Denoised(NamedTuple):
    """The denoised channels are ``h - noise``."""

    noise: Tensor  # complex (B, N, K)
    dual: Tensor  # Z, complex (B, N, K): also the slope of the prior's cost at those channels
    variance: Tensor  # (B, L, K): each user's prior variance in each beam, plus its noise
    kept: Tensor  # (B, K), the share of each user's error that remains


class Denoiser(NamedTuple):
    """An array's tables, on one device and in one precision. They are real where the array allows."""

    atoms: Tensor  # (L, N): the responses to the beams' angles, of unit norm
    beams: Tensor  # (L, N): the responses that the beams are matched to
    in_real_basis: bool
    rank: float  # about how many of the N dimensions the atoms span
    smoother: Tensor | SparseRows
    wideners: Sequence[Tensor | SparseRows]  # together, ``_WIDE_PASSES`` of the smoother

    def __call__(self, h: Tensor, covariance: Tensor, steps: int, last: Denoised | None = None) -> Denoised:
        """Find the noise in ``h`` ``(B, N, K)``, whose rows have errors e with ``E[e^H e] = covariance``.

        ``last`` is the result for nearly the same channels, from which the ``steps`` go on.
        """
        beams, antennas = self.atoms.shape
        rank, h = self.rank, self._rows(h)
        noise = covariance.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
        signal = self._beam_variance(power(_product(h, self.beams.mH)), noise)
        variance = signal + noise
        taper = self.beams.abs().square().sum(0) * (antennas / beams)
        floor = _TAPER_FLOOR * (power(h).mean(-1, keepdim=True) / noise) ** _TAPER_GROWTH
        untaper, gamma = (
            (taper + floor.clamp(_TAPER_FLOOR, _MOST_TAPER_FLOOR)).rsqrt(),
            signal * (rank / beams),
        )

        outside = 2 * (1 - rank / antennas) / variance.mean(-1, keepdim=True)  # for what no beam sees

        def system(z: Tensor) -> Tensor:
            return _product(gamma * _product(z, self.atoms.mH), self.atoms) + covariance.mT @ z

        def rough_inverse(z: Tensor) -> Tensor:
            in_beams = untaper * _product(_product(untaper * z, self.beams.mH) / variance, self.beams)
            return in_beams + outside * z

        dual = _conjugate_gradients(system, rough_inverse, h, last and self._rows(last.dual), steps)
        # Under the right prior, h^H z is about N. If the array is not as described, the prior takes signal
        # for noise. That makes it far larger, and then the prior is not believed.
        allowed = antennas + 2 * antennas**0.5
        dual = dual * (allowed / (dual.conj() * h).real.sum(-1, keepdim=True).clamp_min(allowed)) ** 4
        removed = covariance.mT @ dual
        kept = (1 - (power(removed) / noise).mean(-1)).clamp_min(_LEAST_KEPT)
        return Denoised(self._columns(removed), self._columns(dual), variance.mT, kept)

    def in_turns(self) -> Denoise:
        """A denoiser for ``feed_back``. The noise in H changes little, so only every other call seeks it."""
        last, is_due = None, itertools.cycle([True, False])

        def denoise(h: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal last
            if next(is_due) or last is None:
                last = self(h, covariance, _STEPS_A_TURN, last)
            return h - last.noise, last.kept

        return denoise

    def _beam_variance(self, seen: Tensor, noise: Tensor) -> Tensor:
        """The signal's part of the powers ``seen`` ``(B, K, L)``."""
        wide = near = self.smoother @ seen.mT
        for widener in self.wideners:
            wide = widener @ wide
        # Noise alone passes its mean in every third beam, but hardly over a wide run of beams.
        present = (_SHARPNESS * (wide.mT / (_PRESENT * noise)).log()).sigmoid()
        return (near.mT - noise).clamp_min(0) * present + _LEAST_VARIANCE * noise

    def _rows(self, columns: Tensor) -> Tensor:
        return (to_real_basis(columns) if self.in_real_basis else columns).mT

    def _columns(self, rows: Tensor) -> Tensor:
        # The map is symmetric, so its conjugate is its inverse.
        return to_real_basis(rows.mH).conj_physical() if self.in_real_basis else rows.mT


class DenoiserTables(NamedTuple):
    """A ``Denoiser`` held in NumPy, as ``Beams`` are, in single precision."""

    atoms: NDArray[Any]
    beams: NDArray[Any]
    in_real_basis: bool
    rank: float
    source: Beams
    wide: NDArray[Any] | None  # all passes of a dense smoother at once

    def like(self, h: Tensor) -> Denoiser:
        """The denoiser for channels in the precision and on the device of ``h``."""
        atoms, beams = (torch.from_numpy(table) for table in (self.atoms, self.beams))
        like = h if atoms.is_complex() else h.real
        smoother = self.source.smoother_like(h.real)
        wideners = (
            [smoother] * _WIDE_PASSES if self.wide is None else [torch.from_numpy(self.wide).to(h.real)]
        )
        return Denoiser(atoms.to(like), beams.to(like), self.in_real_basis, self.rank, smoother, wideners)


def design_denoiser(array: AntennaArray, beams: Beams) -> DenoiserTables:
    with on_host():
        responses = Responses(array, array.default_grid())
        atoms = responses.in_single_precision()
        matched = torch.empty_like(atoms)
        for part, place in zip(torch.from_numpy(beams.weights).split(128), matched.split(128), strict=True):
            columns = to_real_basis(part.mH) if responses.in_real_basis else part.mH
            place.copy_(((columns * realising_phases(columns)).real if responses.is_real else columns).mT)
        overlap = (atoms[:: 1 + len(atoms) // _SAMPLES] @ atoms.mH).abs().square().sum(-1).clamp_min(1)
        rank = min(len(atoms) * float(overlap.reciprocal().mean()), array.num_antennas)
        wide = None
        if not isinstance(beams.smoother, list):
            wide = np.linalg.matrix_power(beams.smoother, _WIDE_PASSES).round(12)  # no denormals
        return DenoiserTables(atoms.numpy(), matched.numpy(), responses.in_real_basis, rank, beams, wide)


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix`` for complex rows, without making a real matrix complex."""
    if matrix.is_complex():
        return rows @ matrix
    return torch.complex(*(torch.stack([rows.real, rows.imag]) @ matrix))


def _conjugate_gradients(
    system: Callable[[Tensor], Tensor],
    rough_inverse: Callable[[Tensor], Tensor],
    target: Tensor,
    start: Tensor | None,
    steps: int,
) -> Tensor:
    """Approach the solution of ``system(z) = target`` ``(B, K, N)``, one system for each block."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first.conj() * second).real.sum((-2, -1), keepdim=True)

    z, miss = (torch.zeros_like(target), target) if start is None else (start, target - system(start))
    direction, last_size = torch.zeros_like(target), torch.ones_like(target.real[..., :1, :1])
    for _ in range(steps):
        guess = rough_inverse(miss)
        size = dot(miss, guess)
        direction = guess + (size / last_size).nan_to_num(0.0, 0.0, 0.0) * direction
        response, last_size = system(direction), size
        stride = (size / dot(direction, response)).nan_to_num(0.0, 0.0, 0.0)
        z, miss = z + stride * direction, miss - stride * response
    return z
