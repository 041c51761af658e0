"""The LMMSE channel estimator with an ensemble's covariances in time, frequency and space, and then EP."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.eigen import eigh
from torchbcse._detection.propagation import Gaussians
from torchbcse._model.constants import constant_like
from torchbcse._tensors import accepts_numpy, as_tensor
from torchbcse.baselines._slot_receiver import DataChannel, SlotBaseline, SlotDetection

_NEGLIGIBLE = 0.005  # channel power that is left out, against the noise after combining
_LEAST_LEFT_OUT = 1e-5
_MOST_UNKNOWNS = 4096  # in one system of equations


class Covariances(NamedTuple):
    """Of one user's channel; their Kronecker product is its covariance. Only ``space`` has its power."""

    time: Tensor  # (S, S)
    frequency: Tensor  # (F, F)
    space: Tensor  # (N, N)


class EnsembleLMMSE(SlotBaseline):
    """All users' channels are estimated jointly, and the detector counts the errors as noise.

    The estimator is exact for the Kronecker model, in whose eigenbasis it is quick. With a decoder, each
    round estimates the channels again from the pilots and the soft symbols.

    It is built with the arguments as in ``OFDMReceiver``, and decodes at most ``feedback_rounds`` times.
    """

    @staticmethod
    def covariances(channels: Iterable[Tensor]) -> Covariances:
        """The sample covariances over all users of ``channels``, each ``(N, K, S, F)``."""
        sums, count = [torch.zeros((), dtype=torch.complex128)] * 3, 0
        for h in map(as_tensor, channels):
            rows = [h.movedim(axis, 0).flatten(1) for axis in (2, 3, 0)]
            sums = [
                total + (row @ row.mH).cpu() / row.shape[1] for total, row in zip(sums, rows, strict=True)
            ]
            count += 1
        if not count:
            raise ValueError("covariances need at least one channel")
        time, frequency, space = sums
        return Covariances(
            time / time.diagonal().mean(), frequency / frequency.diagonal().mean(), space / count
        )

    @accepts_numpy
    def forward(self, y: Tensor, *, covariances: Covariances, noise_var: Tensor | float) -> SlotDetection:
        """Detect ``y`` ``(..., N, S, F)``.

        Args:
            covariances: From ``EnsembleLMMSE.covariances``, in the units of ``y`` squared.
            noise_var: At one antenna, likewise: one value, or ``(...)``.
        """
        slots, noise = self._checked(y, noise_var)
        model = _KroneckerModel(covariances, slots[0], self.slot.num_users, float(noise.min()))
        pilots = constant_like(self.slot.pilots, y).flatten(1)
        from_pilots = model.filter(pilots, None)
        ratios = [self._receive(model, from_pilots, *given) for given in zip(slots, noise, strict=True)]
        return SlotDetection(torch.stack(ratios).view(*y.shape[:-3], *ratios[0].shape))

    def _receive(self, model: "_KroneckerModel", from_pilots: "_Filter", y: Tensor, noise: Tensor) -> Tensor:
        modes = model.in_space.mH @ y.flatten(1)

        def seen_through(chosen: _Filter) -> DataChannel:
            h, error = model.estimate(chosen, modes, noise)
            return DataChannel(self._at_data(modes), self._at_data(h), noise + self._at_data(error))

        def improved(posterior: Tensor) -> DataChannel:
            nothing = torch.zeros(1, self.slot.num_users, self.slot.num_data, device=y.device, dtype=y.dtype)
            unseen = Gaussians(nothing, nothing.real + torch.inf)
            data = self._alphabets.posterior(unseen, self._alphabets.log_prior(posterior))[0]
            symbols = self.slot.build(data.mean[0])
            variance = self.slot.build(data.variance[0] + nothing[0]) - self.slot.build(nothing[0])
            return seen_through(model.filter(symbols.flatten(1), variance.real.flatten(1)))

        return self._ratios(seen_through(from_pilots), improved)


class _Filter(NamedTuple):
    """For symbols x, the matrix ``A = [x_k atoms]`` ``(R, K D)``, and the eigenpairs of ``E[A^H A]``."""

    regressors: Tensor
    gains: Tensor
    vectors: Tensor


class _KroneckerModel:
    """In spatial mode n, a user's channel on the R elements is ``atoms c``, c from CN(0, ``spatial[n]``)."""

    def __init__(self, covariances: Covariances, y: Tensor, users: int, noise_var: float) -> None:
        (antennas, symbols, subcarriers), self.users = y.shape, users
        matrices = [as_tensor(matrix).to(y.device, torch.complex128) for matrix in covariances]
        shapes = [tuple(matrix.shape) for matrix in matrices]
        if shapes != [(size, size) for size in (symbols, subcarriers, antennas)]:
            raise ValueError(
                f"covariances must be of {symbols} symbols, {subcarriers} subcarriers and {antennas} "
                f"antennas, in this order; got {shapes}"
            )
        (temporal, in_time), (spectral, in_frequency), (spatial, in_space) = map(eigh, matrices)
        powers, order = torch.outer(temporal, spectral).clamp_min(0).flatten().sort(descending=True)
        left_out = max(_NEGLIGIBLE * noise_var / float(spatial.sum()), _LEAST_LEFT_OUT)
        kept = order[: 1 + int((powers.cumsum(0) < (1 - left_out) * powers.sum()).sum())]
        if users * len(kept) > _MOST_UNKNOWNS:
            raise ValueError(
                f"{users} users with {len(kept)} components each are more than the {_MOST_UNKNOWNS} unknowns "
                "that EnsembleLMMSE solves for; use fewer subcarriers"
            )
        atoms = in_time[:, None, kept // subcarriers] * in_frequency[:, kept % subcarriers]
        self.atoms = (atoms.flatten(0, 1) * powers[: len(kept)].sqrt()).to(y.dtype)
        self.in_space, self.spatial = in_space.to(y.dtype), spatial.clamp_min(0).to(y.real.dtype)

    def filter(self, symbols: Tensor, variance: Tensor | None) -> _Filter:
        """For ``symbols`` ``(K, R)``, known or with that ``variance``."""
        regressors = (symbols.mT[:, :, None] * self.atoms[:, None]).flatten(1)
        gram = regressors.mH @ regressors
        if variance is not None:
            gram = gram + torch.block_diag(*(self.atoms.mH * variance[:, None]) @ self.atoms)
        gains, vectors = eigh(gram.to(torch.complex128))
        return _Filter(regressors, gains.clamp_min(0).to(self.spatial), vectors.to(gram))

    def estimate(self, chosen: _Filter, y: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The channels ``(N, K, R)`` for the modes ``y`` ``(N, R)``, and their errors' summed variance."""
        prior = self.spatial[:, None]
        shrinkage = prior / (prior * chosen.gains + noise_var)
        rotated = shrinkage * (y @ chosen.regressors.conj() @ chosen.vectors.conj())
        h = (rotated @ chosen.vectors.mT).unflatten(1, (self.users, -1)) @ self.atoms.mT
        reach = sum(power(self.atoms @ own) for own in chosen.vectors.unflatten(0, (self.users, -1)))
        return h, noise_var * shrinkage @ torch.as_tensor(reach).mT
