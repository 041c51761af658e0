"""Each user's channel prior, learned from the slot.

Along each axis a user's covariance is a sum of waves, ``sum_l p_l a_l a_l^H``, whose powers p are learned by
sparse Bayesian learning. The channel's coefficients ``(B, K, D, tiles, Q, N)`` lie in the eigenvectors of those
covariances (D in frequency, N in polarisation and space) and in Q polynomials of time. They are independent,
and the variance of each is the product of its axes' eigenvalues, bent towards its own size.
"""

import os
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.eigen import eigh
from torchbcse._ofdm.dictionaries import Dictionary

_FIRST_FLOOR = 0.02
_LEAST_POWER = 1e-7  # of an axis's mean
_MOST_GROWTH = 10.0
_STRIDE = 1.0
_TAIL = 2.0


class Dictionaries(NamedTuple):
    delay: Dictionary
    polarization: Dictionary
    space: Dictionary


class Axis(NamedTuple):
    """One covariance of unit mean diagonal for each user."""

    powers: Tensor  # (B, K, L), of the dictionary's waves
    floor: Tensor  # (B, K, 1), of whatever the dictionary lacks
    values: Tensor  # (B, K, M)
    vectors: Tensor  # (B, K, M, M), in the dictionary's frame


class Prior(NamedTuple):
    delay: Axis
    polarization: Axis
    space: Axis
    orders: Tensor  # (B, K, Q), each polynomial's share of the power
    gain: Tensor  # (B, K), each user's power at one antenna

    def variances(self) -> Tensor:
        """Of the coefficients, ``(B, K, D, 1, Q, N)``."""
        antennas = (self.polarization.values.unsqueeze(-1) * self.space.values.unsqueeze(-2)).flatten(-2)
        scale = self.gain[..., None, None] / self.delay.values.shape[-1]
        taps = scale * self.delay.values.unsqueeze(-1) * self.orders.unsqueeze(-2)
        return taps[..., None, :, None] * antennas[:, :, None, None, None]


class Bases(NamedTuple):
    """What the coefficients multiply."""

    subcarriers: Tensor  # complex (B, K, tile width, D), orthogonal columns of unit mean power
    antennas: Tensor  # complex (B, K, N, N), unitary


def first_prior(dictionaries: Dictionaries, order_powers: Tensor, gain: Tensor) -> Prior:
    """The same broad prior for every user, at the powers ``gain`` ``(B, K)``."""
    blocks, users = gain.shape

    def axis(dictionary: Dictionary) -> Axis:
        powers = dictionary.powers.expand(blocks, 1, -1)
        shared = _axis(dictionary, powers, torch.full_like(powers[..., :1], _FIRST_FLOOR))
        return Axis(*(value.expand(blocks, users, *value.shape[2:]) for value in shared))

    return Prior(*map(axis, dictionaries), order_powers.expand(blocks, users, -1), gain)


def bases_of(prior: Prior, dictionaries: Dictionaries) -> Bases:
    delay, polarization, space = (
        dictionary.frame @ axis.vectors.to(dictionary.frame)
        for dictionary, axis in zip(dictionaries, prior[:3], strict=True)
    )
    both = polarization[..., :, None, :, None] * space[..., None, :, None, :]
    return Bases(delay * delay.shape[-2] ** 0.5, both.flatten(-4, -3).flatten(-2))


def relearned(prior: Prior, dictionaries: Dictionaries, view: Tensor, noise: Tensor, in_time: bool) -> Prior:
    """One fixed-point step of the evidence, given a ``view`` of the coefficients in white ``noise``.

    Each power is multiplied by the energy that is seen along its wave, over the energy that is expected.
    """
    variances = prior.variances()
    precision = 1 / (variances + noise)
    expected = (variances * precision).expand(view.shape)
    seen = view * (variances.sqrt() * precision)
    seen_by_order, expected_by_order = power(seen).sum((2, 3, 5)), expected.sum((2, 3, 5))
    overall = _growth(seen_by_order.sum(-1, keepdim=True), expected_by_order.sum(-1, keepdim=True))
    gain = prior.gain.unsqueeze(-1) * overall

    sides = (prior.polarization.values.shape[-1], -1)
    seen, expected = seen.unflatten(-1, sides), expected.unflatten(-1, sides)
    axes = []
    for dictionary, axis, dim in zip(dictionaries, prior[:3], (2, 5, 6), strict=True):
        others = [other for other in range(2, 7) if other != dim]
        powers, floor = _grown(dictionary, axis, seen.movedim(dim, 2).flatten(3), expected.sum(others))
        axes.append(_axis(dictionary, powers, floor))
        gain = gain * _mean_diagonal(dictionary, powers, floor) / overall
    orders = prior.orders
    if in_time:
        orders = orders * _growth(seen_by_order, expected_by_order)
        gain = gain * orders.sum(-1, keepdim=True) / overall
        orders = (orders / orders.sum(-1, keepdim=True)).clamp_min(_LEAST_POWER)
    return Prior(*axes, orders, gain.squeeze(-1).clamp_min(_LEAST_POWER))


def heavy_tailed(prior: Prior, view: Tensor, noise: Tensor) -> Tensor:
    """Variances under Student's t in place of the Gaussian, since each delay has angles of its own."""
    variances = prior.variances()
    shrink = variances / (variances + noise)
    size = shrink * (power(view) / (variances + noise) - 1)  # the second moment over the variance, less 1
    weight = shrink.expand(size.shape)
    sides = (prior.polarization.values.shape[-1], -1)
    size, weight = (v.unflatten(-1, sides).sum((3, 4, 5), keepdim=True) for v in (size, weight))
    factor = 1 + size / (_TAIL + weight)
    return (variances.unflatten(-1, sides) * factor.clamp_min(0.05)).flatten(-2)


def rebased(coefficients: Tensor, old: Bases, new: Bases) -> Tensor:
    """The ``coefficients`` of the same channels in the ``new`` bases."""
    turned = coefficients.flatten(2, 4) @ (new.antennas.mH @ old.antennas).mT
    overlap = new.subcarriers.mH @ old.subcarriers / old.subcarriers.shape[-2]
    return (overlap @ turned.view(coefficients.shape).flatten(3)).view(coefficients.shape)


def _growth(seen: Tensor, expected: Tensor) -> Tensor:
    ratio = seen / expected.clamp_min(torch.finfo(expected.dtype).tiny)
    return ratio.clamp(1 / _MOST_GROWTH, _MOST_GROWTH) ** _STRIDE


def _grown(dictionary: Dictionary, axis: Axis, seen: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """The next powers and floor, from ``seen`` ``(B, K, M, samples)`` and ``expected`` ``(B, K, M)``."""
    if not axis.vectors.is_complex():
        seen = torch.view_as_real(seen).flatten(-2)
    energy = seen @ seen.mH
    atoms = (axis.vectors.mH @ dictionary.atoms) * axis.values.rsqrt().unsqueeze(-1)
    along = (atoms.conj() * (energy @ atoms)).real.sum(-2)
    growth = _growth(along, (atoms.abs().square() * expected.unsqueeze(-1)).sum(-2))
    everywhere = (torch.stack([energy.diagonal(dim1=-2, dim2=-1).real, expected]) / axis.values).sum(-1, True)
    return axis.powers * growth, axis.floor * _growth(*everywhere)


def _mean_diagonal(dictionary: Dictionary, powers: Tensor, floor: Tensor) -> Tensor:
    return (powers * dictionary.atoms.abs().square().mean(0)).sum(-1, keepdim=True) + floor


def _axis(dictionary: Dictionary, powers: Tensor, floor: Tensor) -> Axis:
    total = _mean_diagonal(dictionary, powers, floor)
    powers, floor = (powers / total).clamp_min(_LEAST_POWER), (floor / total).clamp_min(_LEAST_POWER)
    atoms = dictionary.atoms.to(torch.promote_types(dictionary.atoms.dtype, torch.float64))
    values, vectors = eigh(((atoms * powers.unsqueeze(-2)) @ atoms.mH).nan_to_num(0, 0, 0))
    return Axis(powers, floor, values.clamp_min(0).to(floor) + floor, vectors.to(dictionary.atoms))
