"""Decision feedback for QAM: channels from the soft symbols, and symbols by expectation propagation."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._detection.pieces import over_time
from torchbcse._detection.propagation import DAMPING, Gaussians, cavity, filters, moved_sites
from torchbcse._detection.shortlist import Shortlist, shortlist
from torchbcse._detection.symbols import qam_posterior

_LIST_ROUNDS = 2
_MAX_LEVERAGE = 0.9


class Detection(NamedTuple):
    """Symbols ``(B, K, T)`` and the channels that they give."""

    view: Tensor  # each symbol as everything but its own prior sees it, free of bias
    view_variance: Tensor  # includes ``excess``
    mean: Tensor
    variance: Tensor
    excess: Tensor  # (B, K, 1): each user's scatter about the lattice that noise does not explain
    h: Tensor  # (B, N, K)
    shortlist: Shortlist  # meaningless where the head is taken as known


def feed_back(
    y: Tensor, x: Tensor, error: Tensor, noise_var: Tensor, levels: Tensor, head: Tensor, rounds: int
) -> Detection:
    """Alternate channel estimation and detection.

    Args:
        y: Complex ``(B, N, T)``.
        x: A first estimate of the symbols, free of bias and on the lattice's scale, ``(B, K, T)``.
        error: Its variance, ``(B, K, 1)``.
        noise_var: Positive ``(B,)``.
        levels: The constellation's amplitudes along one axis.
        head: The first P symbols ``(B, K, P)``, where they are to be taken as known; P may be 0.
        rounds: At least 1.
    """
    known = head.shape[-1]

    def with_head(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        certain = torch.zeros_like(head.real)
        return torch.cat([head, mean[..., known:]], -1), torch.cat([certain, variance[..., known:]], -1)

    def views(h: Tensor, y: Tensor, mean: Tensor, pull: Tensor, *sites: Tensor) -> Gaussians:
        return cavity(*_leaving_one_out(y, h, mean, pull, noise_var), Gaussians(*sites))[0]

    mean, variance = with_head(*qam_posterior(x, error, levels))
    sites = Gaussians(*with_head(torch.zeros_like(x), torch.ones_like(variance)))
    excess = error / 4
    for turn in range(rounds):
        h, pull = _fit_channels(y, mean, variance)
        view, noise = over_time(partial(views, h), y, mean, pull, sites.mean, sites.variance + excess)
        spread = noise + excess
        mean, variance = with_head(*qam_posterior(view, spread, levels))
        damping = DAMPING if turn else 1.0
        sites = moved_sites(sites, Gaussians(view, spread), Gaussians(mean, variance), damping)
        # A user that is still mixed with another must not be cancelled as if it lay on the lattice.
        excess = (power(view - mean) + variance - noise).mean(-1, keepdim=True).clamp_min(0)

    def listed(h: Tensor, y: Tensor, mean: Tensor, pull: Tensor) -> tuple[Shortlist, tuple[Tensor, Tensor]]:
        gram, matched = _leaving_one_out(y, h, mean, pull, noise_var)
        blur = filters(gram, excess)
        candidates = shortlist(blur @ gram, (blur @ matched.unsqueeze(-1)).squeeze(-1), levels)
        return candidates, candidates.moments()

    for _ in range(_LIST_ROUNDS):
        h, pull = _fit_channels(y, mean, variance)
        candidates, moments = over_time(partial(listed, h), y, mean, pull)
        mean, variance = with_head(*moments)
    return Detection(view, noise + excess, mean, variance, excess, h, candidates)


def _fit_channels(y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """H ``(B, N, K)`` from soft symbols, and each time's pull on it, ``(B, K, T)``: ``H = y pull^H``."""
    moments = mean @ mean.mH
    ridge = torch.finfo(variance.dtype).eps * mean.shape[-1]
    pull = torch.linalg.solve_ex(moments + torch.diag_embed(variance.sum(-1) + ridge), mean).result
    return y @ pull.mH, pull


def _leaving_one_out(
    y: Tensor, h: Tensor, mean: Tensor, pull: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """For each time ``H^H H`` ``(B, T, K, K)`` and ``H^H y`` ``(B, T, K)``, over the noise variance.

    Each time's H is fitted to all other times. Otherwise a wrong decision would confirm itself, and the
    log-likelihood ratios would be too sure.
    """
    kept = 1 - (mean.conj() * pull).real.sum(-2, keepdim=True).clamp(0, _MAX_LEVERAGE)  # (B, 1, T)
    residual = y - h @ mean
    pull = pull / kept  # time t's H is h - residual[:, t] pull[:, t]^H
    matched = h.mH @ y - pull * (residual.conj() * y).sum(-2, keepdim=True)
    shift = h.mH @ residual - pull * (power(residual).sum(-2, keepdim=True) / 2)
    change = shift.mT.unsqueeze(-1) * pull.mH.unsqueeze(-2)
    precision = kept.mT / noise_var[:, None, None]
    gram = ((h.mH @ h).unsqueeze(1) - change - change.mH) * precision.unsqueeze(-1)
    return gram, matched.mT * precision
