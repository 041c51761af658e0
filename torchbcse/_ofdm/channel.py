"""The channel's posterior, given the symbols' moments, the noise and the prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._ofdm.moments import Moments
from torchbcse._ofdm.noise import Noise
from torchbcse._ofdm.prior import Bases, Prior, relearned

# These shares of the doubt join the noise. They keep the system well conditioned at a high SNR, and fade with
# the doubt.
_WHITE, _COLOURED = 0.7, 0.2


class Fit(NamedTuple):
    coefficients: Tensor  # complex (B, K, D, tiles, Q, N)
    channel: Tensor  # complex (B, F, K * Q, N), what they add up to
    view_noise: Tensor  # (B, K, 1, tiles, 1, N), in which a coefficient is seen without its own prior
    doubt: Tensor  # complex (B, N, N), the covariance that all users' channel errors add to y


def synthesise(coefficients: Tensor, bases: Bases) -> Tensor:
    """The channel ``(B, F, K * Q, N)`` that the ``coefficients`` stand for."""
    taps = (coefficients.flatten(2, 4) @ bases.antennas.mT).view(coefficients.shape)
    tiles = (bases.subcarriers @ taps.flatten(3)).unflatten(-1, coefficients.shape[3:])
    return tiles.permute(0, 3, 2, 1, 4, 5).flatten(1, 2).flatten(2, 3)


def analyse(channel: Tensor, bases: Bases) -> Tensor:
    """The adjoint of ``synthesise``."""
    blocks, users, width, _ = bases.subcarriers.shape
    tiles = channel.unflatten(2, (users, -1)).unflatten(1, (-1, width)).permute(0, 3, 2, 1, 4, 5)
    taps = (bases.subcarriers.mH @ tiles.flatten(3)).view(blocks, users, -1, channel.shape[-1])
    return (taps @ bases.antennas.conj()).view(blocks, users, -1, *tiles.shape[3:])


def with_new_prior(prior: Prior, fit: Fit, has_data: bool) -> tuple[Prior, Fit]:
    """The prior that ``fit`` suggests, and ``fit`` in its bases."""
    prior, coefficients = relearned(prior, fit.coefficients, fit.view_noise, has_data)
    return prior, fit._replace(coefficients=coefficients)


def under_prior(prior: Prior, fit: Fit) -> Fit:
    """The channel of ``fit`` in the bases of another ``prior``, which must span it."""
    return fit._replace(coefficients=analyse(fit.channel, prior.bases) / prior.bases.subcarriers.shape[-2])


def fit_channel(start: Fit, moments: Moments, noise: Noise, prior: Prior, steps: int) -> Fit:
    """``steps`` of conjugate gradients from ``start`` towards the posterior mean. Each tile is on its own.

    Posterior variances would need an inverse. They come from the state evolution of message passing instead:
    a coefficient's view holds the noise, and a small share of all other coefficients' errors.
    """
    white = _WHITE * start.doubt.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)
    precision = Noise(noise.levels + white, noise.interference + _COLOURED * start.doubt).precision()
    bases, variances = prior.bases, prior.variances
    whitened = bases._replace(antennas=precision.unsqueeze(1) @ bases.antennas)
    view_noise = _view_noise(start.doubt, moments, bases.antennas, whitened.antennas)
    errors = variances * view_noise / (variances + view_noise)
    by_direction = errors.sum((2, 4)).mean(2).unsqueeze(-2)
    doubt = ((bases.antennas * by_direction) @ bases.antennas.mH).sum(1)
    view_noise = _view_noise(doubt, moments, bases.antennas, whitened.antennas)

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return (torch.view_as_real(first) * torch.view_as_real(second)).sum((1, 2, 4, 5, 6))

    def per_tile(numerator: Tensor, denominator: Tensor) -> Tensor:
        ratio = numerator / denominator.clamp_min(torch.finfo(numerator.dtype).tiny)
        return ratio[:, None, None, :, None, None]

    coefficients, channel, stiffness = start.coefficients, start.channel, 1 / variances
    slope = analyse(moments.target - moments.normal @ channel, whitened) - coefficients * stiffness
    direction = slope * errors
    size = inner(slope, direction)
    for step in range(steps):
        change = synthesise(direction, bases)
        bend = analyse(moments.normal @ change, whitened) + direction * stiffness
        length = per_tile(size, inner(direction, bend))
        coefficients, slope = coefficients + length * direction, slope - length * bend
        along_band = length.flatten(1).repeat_interleave(bases.subcarriers.shape[-2], 1)
        channel = channel + along_band[..., None, None] * change
        if step + 1 < steps:
            scaled = slope * errors
            last, size = size, inner(slope, scaled)
            direction = scaled + per_tile(size, last) * direction
    return Fit(coefficients, channel, view_noise, doubt)


def _view_noise(doubt: Tensor, moments: Moments, directions: Tensor, whitened: Tensor) -> Tensor:
    """The variance in which the coefficients along ``directions`` ``(B, K, N, N)`` are seen."""
    clarity = (directions.conj() * whitened).real.sum(-2, keepdim=True)
    leak = (whitened.conj() * (doubt.unsqueeze(1) @ whitened)).real.sum(-2, keepdim=True).clamp_min(0)
    noise = 1 / (clarity * moments.energy.unsqueeze(-1))
    return (noise + leak / clarity.square() * moments.crosstalk.unsqueeze(-1))[:, :, None, :, None]
