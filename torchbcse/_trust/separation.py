"""Whether users are told apart: by their angles, or by a lattice that the block is long enough to confirm."""

import math

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.subspace import Subspace
from torchbcse._detection.symbols import qam_posterior
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._trust import limits
from torchbcse._trust.leakage import leakage_left
from torchbcse._trust.symbols import examine, misses_head
from torchbcse._unmixing.beam_prior import Beamspace, row_noise
from torchbcse._unmixing.newton import from_unmixer

# a + b - c is a QPSK symbol for 9 in 16 of all triples, and a symbol of a denser QAM a little less often.
_STAYS_ON_LATTICE = 9 / 16
_MOST_FITS_TRIED = 1e5  # in effect, by a search that takes Newton steps from a few dozen starts
_INDEPENDENT = 0.01  # the least eigenvalue of the pilots' correlations
_SPARE_TIMES = 64  # beyond K; far more than any fit needs


def is_mixed(leakage: Tensor, noise: Tensor, most: float = limits.MOST_LEAKAGE) -> Tensor:
    """Whether the predicted ``leakage`` ``(B, K)`` is too large beside the ``noise`` ``(B, K)``, ``(B,)``."""
    return leakage.mean(-1) > most + limits.LEAKAGE_PER_NOISE * noise.mean(-1)


def lattice_confirms(x: Tensor, scatter: Tensor, alphabet: Constellation) -> Tensor:
    """Whether no wrong mix of users is likely to lie on the lattice as ``x`` ``(B, K, T)`` does, ``(B,)``.

    A row has K free weights, so it fits any K symbol times. Only the others test it, and only those that
    are no multiple of an earlier one. ``scatter`` ``(B, K)`` is each row's mean squared distance to it.
    """
    users, length = x.shape[-2:]
    points, most_exponent = 2**alphabet.bits_per_symbol, 16  # keeps powers of ``points`` small
    columns = alphabet.decide(x[..., : users + _SPARE_TIMES])
    columns = columns * power(columns).sum(-2, keepdim=True).rsqrt()
    distinct = (~(power(columns.mH @ columns) > 1 - 1e-4).triu(1).any(-2)).sum(-1)
    # Sums of two or three users, each with its quarter turn, that may lie on the lattice exactly.
    sums = 4 * math.comb(users, 2) + 16 * math.comb(users, 3)
    needed = math.log(max(sums, 1) / limits.FALSE_FIT) / -math.log(_STAYS_ON_LATTICE)
    # Two or three users have few distinct columns, and no sum fits more than its share of them.
    needed = min(needed, _STAYS_ON_LATTICE * points ** min(users - 1, most_exponent))
    # Any other mix comes as near by luck alone: at each time, with the share of a cell that is so near.
    luck = (math.pi * math.e * scatter.amax(-1) / (2 * alphabet._half_gap) ** 2).clamp_max(1)
    fits = min(points ** min(users, most_exponent), _MOST_FITS_TRIED)
    return (distinct > needed) & ((fits * luck ** (length - users) < limits.FALSE_FIT) | (users == 1))


def pilots_confirm(head: Tensor) -> Tensor:
    """Whether the users' known symbols ``(B, K, P)`` are independent, so that no mix has them; ``(B,)``."""
    unit = head * power(head).sum(-1, keepdim=True).rsqrt()
    root = torch.linalg.cholesky_ex(
        unit @ unit.mH - _INDEPENDENT * torch.eye(head.shape[-2], dtype=head.dtype, device=head.device)
    )
    return (root.info == 0) & (head.shape[-1] >= head.shape[-2])


@torch.no_grad()
def is_trustworthy(x: Tensor, subspace: Subspace, beamspace: Beamspace, frame: Frame) -> Tensor:
    """The whole test, ``(B,)``, for an estimator that predicts no error of its own.

    ``x`` ``(B, K, T)`` is its estimate in the order and at the gain of the ``frame``, before any decisions.
    """
    alphabet, known, length = frame.constellation, frame.overhead, x.shape[-1]
    unmixer = x @ subspace.v.mH / length
    view, split = unmixer @ subspace.v, from_unmixer(unmixer)
    noise = row_noise(subspace, beamspace, split.unmixer)
    leakage = leakage_left(beamspace, split)
    variance = (noise + leakage).clamp_max(1).unsqueeze(-1)
    if alphabet.bits_per_symbol:
        scatter = power(view - alphabet.decide(view)).mean(-1)
        fits = scatter < limits.LATTICE_FIT * 2.0**-alphabet.bits_per_symbol
        fits = fits & lattice_confirms(view, scatter * fits, alphabet).unsqueeze(-1)
        variance = torch.where(fits.unsqueeze(-1), scatter.unsqueeze(-1), variance).clamp_min(1e-12)
        undecided = qam_posterior(view, variance, alphabet._levels(view))[1].mean(-1)
        noise, leakage = torch.where(fits, undecided, noise), leakage.masked_fill(fits, 0)
    else:
        leakage = leakage + power(x - view).mean(-1) / power(x).mean(-1)
    head = frame._head_like(x)
    is_odd = examine(view[..., known:], variance, alphabet, head).any()
    is_odd = is_odd | misses_head(view[..., :known], variance, alphabet, head)
    is_clear = (noise + leakage).mean(-1) < limits.MOST_ERROR
    return is_clear & ~is_mixed(leakage, noise, limits.MOST_LEAKAGE_IN_BEAMS) & ~is_odd.any(-1)
