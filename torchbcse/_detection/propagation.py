"""The two steps of expectation propagation, which every detector of QAM here is made of.

Each symbol's discrete prior is stood in for by a Gaussian, its site. ``cavity`` gives each symbol's view
under the others' sites. ``moved_sites`` then makes view times site match the discrete posterior's moments.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import real_diagonal

DAMPING = 0.6  # the weight of a new site, after the first
_MAX_SHRINK = 0.9  # a posterior as wide as its view would give a message of infinite variance


class Gaussians(NamedTuple):
    """One complex Gaussian for each of K users and T times."""

    mean: Tensor  # complex (B, K, T)
    variance: Tensor  # (B, K, T)


def filters(gram: Tensor, variance: Tensor) -> Tensor:
    """``inv(I + gram diag(variance))``, which adds the users' uncertainty to the noise."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.inv_ex(identity + gram * variance.mT.unsqueeze(-2)).inverse


def cavity(gram: Tensor, matched: Tensor, sites: Gaussians) -> tuple[Gaussians, Tensor]:
    """Each symbol's view, free of bias, given Gaussian beliefs about the others.

    Args:
        gram: ``H^H H`` over the noise variance, ``(B, T, K, K)``.
        matched: ``H^H y`` over the noise variance, ``(B, T, K)``.

    Returns:
        The views, and the ``filters``. Row k of those, times site k's variance, is row k of the symbols'
        joint covariance under the sites.
    """
    # In this form nothing cancels, whether the beliefs are flat or certain.
    inverse = filters(gram, sites.variance)
    tiny = torch.finfo(sites.variance.dtype).eps ** 2
    gain = (inverse * gram.mT).real.sum(-1).clamp_min(tiny)
    unexplained = matched - (gram * sites.mean.mT.unsqueeze(-2)).sum(-1)
    correction = (inverse * unexplained.unsqueeze(-2)).sum(-1) / gain
    noise = real_diagonal(inverse) / gain
    return Gaussians(sites.mean + correction.mT, noise.mT.clamp_min(tiny)), inverse


def moved_sites(sites: Gaussians, view: Gaussians, posterior: Gaussians, damping: float) -> Gaussians:
    """``sites``, moved by ``damping`` towards the ``posterior`` divided by the ``view``."""
    shrink = (posterior.variance / view.variance).clamp_max(_MAX_SHRINK)
    return Gaussians(
        sites.mean + damping * ((posterior.mean - shrink * view.mean) / (1 - shrink) - sites.mean),
        sites.variance + damping * (view.variance * shrink / (1 - shrink) - sites.variance),
    )
