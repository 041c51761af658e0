"""Receiving QAM: find the lattice, feed decisions back, and weigh every bit."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbcse._core.algebra import power
from torchbcse._detection.feedback import feed_back
from torchbcse._detection.pieces import over_time
from torchbcse._detection.shortlist import Shortlist
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._receiver.estimate import Doubt, Users, first_doubt
from torchbcse._receiver.identification import head_on_lattice, head_risk, identify, quarter_turned
from torchbcse._receiver.lattice_search import search_lattice
from torchbcse._receiver.projected import Projected
from torchbcse._unmixing.newton import Split

_FEEDBACK_ROUNDS = 8
_MOST_SYMBOL_ERRORS = 0.004  # predicted share in a block that is ok
_MOST_SCATTER = 0.15  # of the squared half gap between points
_MOST_HEAD_RISK = 0.01
_MOST_HEAD_MISS = 20.0  # in noise variances


def receive_qam(
    y: Tensor, projected: Projected, start: Split, frame: Frame, azimuth_of: Callable[[Tensor], Tensor]
) -> Users:
    """Detect the users of ``y`` ``(B, N, T)``. ``azimuth_of`` G orders them, where heads do not."""
    alphabet, subspace = frame.constellation, projected.subspace
    per_symbol = alphabet.bits_per_symbol
    fit = search_lattice(projected, start, frame)
    x = fit.unmixer @ subspace.v
    azimuth = azimuth_of(torch.linalg.inv_ex(fit.unmixer).inverse)
    head = x[..., :0]
    if not head_on_lattice(frame):
        # Such a head cannot be decided like data, so the users must be named before the feedback.
        identity = quarter_turned(identify(x, frame, azimuth))
        x, head = x * identity.gain, identity.head(frame)
    error = fit.scatter.maximum(projected.row_noise(fit.unmixer)).unsqueeze(-1)
    found = feed_back(y, x, error, subspace.noise_var, alphabet._levels(x), head, _FEEDBACK_ROUNDS)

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
    spread = found.view_variance.mean(-1)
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
