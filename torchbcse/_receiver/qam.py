"""The last stage for QAM: feed decisions back, and weigh every bit."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbcse._core.algebra import power
from torchbcse._detection.feedback import feed_back, mean_over_time
from torchbcse._detection.pieces import over_time
from torchbcse._detection.shortlist import Shortlist
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._receiver.estimate import Doubt, Users, first_doubt
from torchbcse._receiver.identification import head_on_lattice, head_risk, identify, quarter_turned

_FEEDBACK_ROUNDS = 8
_MOST_SYMBOL_ERRORS = 0.004  # predicted share in a block that is ok
_MOST_SCATTER = 0.15  # of the squared half gap between points
_MOST_HEAD_RISK = 0.01
_MOST_HEAD_MISS = 20.0  # in noise variances


class Separated(NamedTuple):
    """What a search found of K users in ``y = H (track * x) + white noise``."""

    y: Tensor  # complex (B, N, T)
    noise_var: Tensor  # (B,)
    x: Tensor  # (B, K, T), on the lattice's scale, up to a quarter turn
    error: Tensor  # (B, K, 1) or (B, K, T), its variance
    azimuth: Tensor  # (B, K), which orders the users where heads do not
    track: Tensor | None = None  # as in ``feed_back``


def detect_qam(separated: Separated, frame: Frame) -> Users:
    """Name the users, weigh their bits, and judge each block."""
    y, noise_var, x, error, azimuth, track = separated
    alphabet = frame.constellation
    per_symbol = alphabet.bits_per_symbol
    head = x[..., :0]
    if not head_on_lattice(frame):
        # Such a head cannot be decided like data, so the users must be named before the feedback.
        identity = quarter_turned(identify(x, frame, azimuth))
        x, head = x * identity.gain, identity.head(frame)
    found = feed_back(y, x, error, noise_var, alphabet._levels(x), head, _FEEDBACK_ROUNDS, track)

    identity = quarter_turned(identify(found.view, frame, azimuth))
    view = found.view * identity.gain

    def ratios(view: Tensor, variance: Tensor, symbols: Tensor, weight: Tensor) -> Tensor:
        candidates = Shortlist(symbols * identity.gain.unsqueeze(1), weight)
        return _with_shortlist(alphabet.llr(view, variance), candidates, alphabet)

    llr = over_time(ratios, view, found.view_variance, *found.shortlist)
    risk = head_risk(view, found.view_variance, llr, frame, identity.slot)
    symbol_errors = (-llr.abs())[..., head.shape[-1] * per_symbol :].sigmoid().mean((-2, -1)) * per_symbol
    opening = slice(frame.overhead)
    miss = power(view[..., opening] - identity.head(frame))
    strays = miss > (_MOST_HEAD_MISS * found.view_variance[..., opening]).clamp_min(alphabet._half_gap**2)
    # Leakage from another user is not Gaussian, so the ratios understate the errors that it causes.
    spread = mean_over_time(found.view_variance, track)[..., 0]
    off_lattice = (2 * found.excess[..., 0] > spread) & (spread > _MOST_SCATTER * alphabet._half_gap**2)
    doubt = first_doubt(
        (off_lattice.any(-1), Doubt.OFF_LATTICE),
        (symbol_errors > _MOST_SYMBOL_ERRORS, Doubt.NOISY),
        ((risk.sum(-1) > _MOST_HEAD_RISK) | strays.flatten(1).any(-1), Doubt.HEAD),
    )
    return Users(
        identity.slot,
        found.mean * identity.gain,
        found.h / identity.gain.mT,
        (found.variance.mean(-1) + 2 * risk).clamp_max(1),
        _hedged(llr, risk.unsqueeze(-1) / 2),
        doubt,
    )


def _with_shortlist(llr: Tensor, candidates: Shortlist, alphabet: Constellation) -> Tensor:
    """The list's ratios. A bit on which the whole list agrees keeps the size of ``llr``."""
    weight = candidates.weight.repeat_interleave(alphabet.bits_per_symbol, -1)
    bits = alphabet.demodulate(candidates.symbols)
    one, zero = (weight * bits).sum(1), (weight * (1 - bits)).sum(1)
    listed = one.log() - zero.log()
    agrees = (llr > 0) == (listed > 0)
    return listed.sign() * listed.abs().minimum(torch.where(agrees | listed.isinf(), llr.abs(), torch.inf))


def _hedged(llr: Tensor, flip: Tensor) -> Tensor:
    """The ratios of bits that are also flipped with probability ``flip``, at most a half."""
    one, zero, flipped, kept = logsigmoid(llr), logsigmoid(-llr), flip.log(), (-flip).log1p()
    return torch.logaddexp(one + kept, zero + flipped) - torch.logaddexp(zero + kept, one + flipped)
