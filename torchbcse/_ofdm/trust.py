"""Whether each user's bits can be trusted. The thresholds are all here."""

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._detection.alphabets import Alphabets
from torchbcse._detection.decoding import is_decoded
from torchbcse._model.constants import constant_like
from torchbcse._ofdm.layout import Layout
from torchbcse._ofdm.offsets import turn_of
from torchbcse._ofdm.state import Link, Samples, Symbols

_MOST_SYMBOL_ERRORS = 0.004  # predicted share without a decoder, as in BlindReceiver
_PILOT_CHANCE = 3.0  # times the noise, which a few pilots may show by chance
_MOST_PILOT_MISS = 0.01  # of the pilots' power, beyond that
_CHANCE = 5.0  # standard deviations
_MOST_CORRELATION = 0.05  # beyond chance; soft symbols of users with like channels share some noise


def judge(
    samples: Samples, layout: Layout, alphabets: Alphabets, link: Link, symbols: Symbols, has_decoder: bool
) -> tuple[Tensor, Tensor]:
    """``ok`` ``(B, K)``, and the ratios, which shrink where a channel disagrees with its user's pilots.

    A fit can be sure and wrong: it may follow another user, or a turned or scaled lattice.
    """
    miss = _pilot_miss(samples, layout, link)
    variance = symbols.view.variance.log().mean(-1).exp()
    ratios = symbols.ratios * (variance / (variance + miss)).unsqueeze(-1)
    if has_decoder:
        is_sure = is_decoded(alphabets, symbols.decoded)
    else:
        bits = constant_like(alphabets.bit_counts, ratios)
        is_sure = alphabets.error_rate(ratios) * bits < _MOST_SYMBOL_ERRORS
    return is_sure & (miss < _MOST_PILOT_MISS) & _looks_random(symbols), ratios


def _pilot_miss(samples: Samples, layout: Layout, link: Link) -> Tensor:
    """The share ``(B, K)`` of each user's pilot power that its channel gets wrong, beyond the noise."""
    places, length = layout.pilot_places, len(layout.times)
    pilots, y = layout.pilots.flatten(0, 1)[places], samples.y.flatten(1, 2)[:, places]
    in_time = turn_of(layout, link.offsets).unsqueeze(-1) * layout.polynomials.unsqueeze(-2)
    orders = link.fit.channel[:, places // length].unflatten(2, in_time.shape[-2:])
    h = (in_time[:, places % length].unsqueeze(-2) @ orders).squeeze(-2)  # (B, pilots, K, N)
    filters = (h.flatten(1, 2) @ link.noise.precision().mT).view(h.shape).conj()
    residual = y - (pilots.unsqueeze(-1) * h).sum(-2)
    strength = (filters * h).real.sum(-1).clamp_min(torch.finfo(y.real.dtype).eps)
    surprise = power((filters * residual.unsqueeze(-2)).sum(-1)) / strength
    beyond = ((surprise - _PILOT_CHANCE) * (pilots != 0)).sum(1).clamp_min(0)
    return beyond / (strength * power(pilots)).sum(1)


def _looks_random(symbols: Symbols) -> Tensor:
    """Whether a user's symbols have unit power and no mean, and are no copy of another's, ``(B, K)``."""
    mean, variance = symbols.posterior
    users, length = mean.shape[-2:]
    rows = torch.cat([mean, torch.ones_like(mean[:, :1])], 1)
    moments = mean @ rows.mH / length
    own = torch.eye(users, users + 1, dtype=variance.dtype, device=variance.device)
    strays = (moments + own * (variance.mean(-1, keepdim=True) - 1)).abs()
    return strays.amax(-1) < _MOST_CORRELATION + _CHANCE / length**0.5
