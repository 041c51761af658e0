"""Bits from a channel that differs from one element to the next, by expectation propagation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._detection.alphabets import Alphabets
from torchbcse._detection.pieces import over_time
from torchbcse._detection.propagation import DAMPING, Gaussians, cavity, moved_sites
from torchbcse._model.constellations import Named

ROUNDS = 4


class Detected(NamedTuple):
    """What the detector believes of symbols ``(B, K, T)``."""

    view: Gaussians  # each symbol as everything but its own prior sees it
    posterior: Gaussians
    sites: Gaussians  # where a further round would start
    log_weight: Tensor  # (M, B, 2, K, T), each level's posterior log-probability
    covariance: Tensor  # complex (B, K, K, T), of the symbols under the sites that gave ``view``


def detect(
    y: Tensor,
    h: Tensor,
    noise_var: Tensor | float,
    constellation: Named | Sequence[Named],
    prior: Tensor | None = None,
    rounds: int = ROUNDS,
) -> Tensor:
    """Extrinsic ratios ``(B, K, T * bits)`` for ``y = h x + noise``, laid out as ``Alphabets`` says.

    Args:
        y: Complex ``(B, N, T)``.
        h: Complex ``(B, N, K, T)``.
        noise_var: Positive, and broadcastable to ``(B, N, T)``.
        constellation: One for all users, or one each.
        prior: The bits' prior ratios, such as a decoder's extrinsic ones.
    """
    alphabets = Alphabets(constellation, h.shape[-2])
    channels = h.movedim(-1, 1).contiguous()
    precision = 1 / torch.as_tensor(noise_var, dtype=y.real.dtype, device=y.device).expand(y.shape)
    weighted = (channels * precision.mT.unsqueeze(-1)).mH
    gram, matched = weighted @ channels, (weighted @ y.mT.unsqueeze(-1)).squeeze(-1)
    log_prior = None if prior is None else alphabets.log_prior(prior)
    return alphabets.ratios(propagate(gram, matched, alphabets, log_prior, None, rounds).log_weight, prior)


def propagate(
    gram: Tensor,
    matched: Tensor,
    alphabets: Alphabets,
    log_prior: Tensor | None,
    sites: Gaussians | None,
    rounds: int,
) -> Detected:
    """``rounds`` of expectation propagation from ``sites``, or from the prior if there are none.

    Args:
        gram: ``H^H H`` over the noise variance, ``(B, T, K, K)``.
        matched: ``H^H y`` over the noise variance, ``(B, T, K)``.
        log_prior: From ``alphabets.log_prior``, or None if all points are alike.
    """

    def run(gram: Tensor, matched: Tensor, *given: Tensor) -> Detected:
        gram, matched = gram.movedim(-1, 1), matched.mT
        sites, own_prior = Gaussians(*given[:2]), None if log_prior is None else given[2]
        for turn in range(rounds):
            view, filters = cavity(gram, matched, sites)
            posterior, log_weight = alphabets.posterior(view, own_prior)
            last, sites = sites, moved_sites(sites, view, posterior, DAMPING if turn or resumed else 1.0)
        return Detected(
            view, posterior, sites, log_weight, filters.movedim(1, -1) * last.variance.unsqueeze(-2)
        )

    resumed = sites is not None
    if sites is None:
        sites = Gaussians(torch.zeros_like(matched.mT), torch.ones_like(matched.mT.real))
        if log_prior is not None:
            sites = alphabets.posterior(sites._replace(variance=sites.variance * torch.inf), log_prior)[0]
    return over_time(
        run, gram.movedim(1, -1), matched.mT, *sites, *([] if log_prior is None else [log_prior])
    )
