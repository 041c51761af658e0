"""Whether users are told apart: by their angles, or by a lattice that the block is long enough to confirm."""

import math

import torch
from torch import Tensor

from torchbcse._core.algebra import power, unit_rows
from torchbcse._core.subspace import Subspace
from torchbcse._detection.symbols import qam_posterior
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._trust import limits
from torchbcse._trust.leakage import AEMMP_OVERFIT, leakage_left
from torchbcse._trust.symbols import examine, misses_head
from torchbcse._unmixing.beam_prior import Beamspace, row_noise
from torchbcse._unmixing.newton import from_unmixer

# a + b - c is a QPSK symbol for 9 in 16 of all triples, and a symbol of a denser QAM a little less often.
_STAYS_ON_LATTICE = 9 / 16
_MOST_FITS_TRIED = 1e5  # in effect, by a search that takes Newton steps from a few dozen starts
_SPARE_TIMES = 64  # beyond K; far more than any fit needs


def is_mixed(leakage: Tensor, noise: Tensor, most: float = limits.MOST_LEAKAGE) -> Tensor:
    """Whether the predicted ``leakage`` ``(B, K)`` is too large beside the ``noise`` ``(B, K)``, ``(B,)``."""
    return leakage.mean(-1) > most + limits.LEAKAGE_PER_NOISE * noise.mean(-1)


def lattice_confirms(
    x: Tensor, scatter: Tensor, alphabet: Constellation, among: Tensor | None = None
) -> Tensor:
    """Whether no wrong mix of users is likely to lie on the lattice as ``x`` ``(B, K, T)`` does, ``(B,)``.

    A row has K free weights, so it fits any K symbol times. Only the others test it, and only those that
    are no multiple of an earlier one.

    Args:
        scatter: Each row's mean squared distance to the lattice, ``(B, K)``.
        among: The users that may be mixed, bool ``(B, K)``; by default all.
    """
    among = torch.ones_like(scatter) if among is None else among.to(scatter)
    users, points = among.sum(-1), 2.0**alphabet.bits_per_symbol
    columns = alphabet.decide(x[..., : x.shape[-2] + _SPARE_TIMES]) * among.unsqueeze(-1)
    columns = columns * power(columns).sum(-2, keepdim=True).rsqrt()
    distinct = (~(power(columns.mH @ columns) > 1 - 1e-4).triu(1).any(-2)).sum(-1)
    # Sums of two or three users, each with its quarter turn, that may lie on the lattice exactly.
    pairs = users * (users - 1) / 2
    sums = 4 * pairs + 16 * pairs * (users - 2) / 3
    needed = (sums / limits.FALSE_FIT).log() / -math.log(_STAYS_ON_LATTICE)
    # Two or three users have few distinct columns, and no sum fits more than its share of them.
    needed = needed.minimum(_STAYS_ON_LATTICE * points ** (users - 1))
    # Any other mix comes as near by luck alone: at each time, with the share of a cell that is so near.
    luck = (math.pi * math.e * (scatter * among).amax(-1) / (2 * alphabet._half_gap) ** 2).clamp_max(1)
    lucky_fits = (points**users).clamp_max(_MOST_FITS_TRIED) * luck ** (x.shape[-1] - users)
    return (users < 2) | ((distinct > needed) & (lucky_fits < limits.FALSE_FIT))


def left_open(leakage: Tensor) -> Tensor:
    """The users ``(B, K)`` that give or take too much ``leakage`` ``(B, K, K)`` to count as separated."""
    return ~(leakage.maximum(leakage.mT).amax(-1) < limits.CONFIRMING_LEAKAGE)


def pilots_confirm(head: Tensor) -> Tensor:
    """Whether the users' known symbols ``(B, K, P)`` are independent, so that no mix has them; ``(B,)``."""
    unit = unit_rows(head)
    users, known = head.shape[-2:]
    least = limits.INDEPENDENT_PILOTS * torch.eye(users, dtype=head.dtype, device=head.device)
    return (torch.linalg.cholesky_ex(unit @ unit.mH - least).info == 0) & (known >= users)


@torch.no_grad()
def is_trustworthy(
    x: Tensor, subspace: Subspace, beamspace: Beamspace, frame: Frame, num_angles: int
) -> Tensor:
    """The whole test, ``(B,)``, for ``AEMMP``, which predicts no error of its own.

    ``x`` ``(B, K, T)`` is its estimate in the order and at the gain of the ``frame``, before any decisions.
    ``num_angles`` is the array's.
    """
    alphabet, known, length = frame.constellation, frame.overhead, x.shape[-1]
    unmixer = x @ subspace.v.mH / length
    view, split = unmixer @ subspace.v, from_unmixer(unmixer)
    noise = row_noise(subspace, beamspace, split.unmixer)
    by_pair = leakage_left(beamspace, split, AEMMP_OVERFIT[num_angles])
    leakage = by_pair.sum(-1)
    variance = (noise + leakage).clamp_max(1).unsqueeze(-1)
    if alphabet.bits_per_symbol:
        scatter = power(view - alphabet.decide(view)).mean(-1)
        fits = scatter < limits.LATTICE_FIT * 2.0**-alphabet.bits_per_symbol
        fits = fits & lattice_confirms(view, scatter * fits, alphabet, left_open(by_pair)).unsqueeze(-1)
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
