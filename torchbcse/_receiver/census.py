"""Which of a block's QAM signals are users. The others are interferers, or the radios' own distortion."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._model.constellations import Constellation
from torchbcse._model.frames import Frame
from torchbcse._receiver.drift_search import Found
from torchbcse._receiver.drifting_rows import Span, row_noise

_CONFIRMS = 12.0  # nats of evidence that no search finds in a Gaussian signal
_TELLING = 25.0  # nats that a user would show, before a signal that shows none is no user
_SHOWN_SHARE = 0.2  # of those
_HARMLESS_SURPLUS = 0.01
_RIVAL = 0.1  # an unconfirmed signal with this share of a chosen one's power could be the user instead
_NOISE_SLACK, _SCATTER_SLACK = 1.6, 1e-3
_HEAD_SLACK = 6.0  # noise variances a symbol
_SYMBOLS_PER_SIGNAL = 8  # in a shorter block the search may miss a user
_FILL_ERROR = 0.02  # of the power of the samples that were filled in
_WAVES, _LONGEST_WAVE, _SHORTEST_WAVE = 48, 4.0, 30.0
_DISCRETE = 15.0  # nats: 8 for the waves that are tried, and 7 for one false alarm in 1,000


class Census(NamedTuple):
    order: Tensor  # (B, R), the rows with the users first
    users: Tensor  # (B,)
    interferers: Tensor  # (B,)
    crowded: Tensor  # bool (B,): more signals could be users than there is room for
    confirmed: Tensor  # bool (B,): every user clearly lies on the lattice


def take_census(span: Span, found: Found, frame: Frame, filled: Tensor, counts: bool) -> Census:
    """Choose the frame's number of users, or with ``counts`` at most that many.

    ``filled`` ``(B,)`` is the share of the samples that were clipped.
    """
    alphabet, (signals, length) = frame.constellation, span.v.shape[-2:]
    noise, scatter = row_noise(span, found.rows.combiner)[..., 0], found.rows.scatter[..., 0]
    strength = 1 / noise
    confirmed = found.evidence > _CONFIRMS
    foreign = confirmed & _is_foreign(span, found, frame)

    # Radios distort in proportion to their signals, and some of that falls outside the users' channels.
    excess = (scatter - _NOISE_SLACK * noise - _SCATTER_SLACK).clamp_min(0) * (found.evidence > _CONFIRMS / 2)
    spilled = ((excess + _FILL_ERROR * filled[:, None]) * strength).sum(-1, keepdim=True)
    distortion = ~confirmed & (strength < spilled)

    blur = noise.maximum(scatter.amin(-1, keepdim=True))
    expected = span.on_lattice.sum(-1) * _evidence_per_symbol(blur, alphabet)
    off_lattice = (expected > _TELLING) & (found.evidence < (_SHOWN_SHARE * expected).clamp_max(_CONFIRMS))
    rank = torch.where(confirmed, 3 * _CONFIRMS - _CONFIRMS * foreign, found.evidence.clamp_min(0))
    order = (rank - _CONFIRMS * distortion + 0.1 * strength.log()).argsort(
        dim=-1, descending=True, stable=True
    )

    users = torch.full_like(order[:, 0], min(frame.num_users, signals))
    if counts:
        # A signal that is made of points may be users whom the search left mixed, or who share a channel.
        interferes = foreign | (off_lattice & ~distortion & ~_is_discrete(found.rows.z))
        is_minority = 2 * interferes.sum(-1) <= (~distortion).sum(-1)
        interferes = interferes & (is_minority & (length >= _SYMBOLS_PER_SIGNAL * signals))[:, None]
        is_user = ~interferes & ~distortion
        order = order.gather(-1, (~is_user).gather(-1, order).long().argsort(dim=-1, stable=True))
        users = is_user.sum(-1).clamp(1, frame.num_users)
    chosen = order.argsort(-1) < users[:, None]
    weakest = strength.masked_fill(~chosen, math.inf).amin(-1, keepdim=True)
    all_confirmed = (confirmed | ~chosen).all(-1)
    rivals = torch.where(
        confirmed,
        ~foreign & (strength > _HARMLESS_SURPLUS * weakest),
        ~all_confirmed[:, None] & ~off_lattice & ~distortion & (strength > _RIVAL * weakest),
    )
    return Census(order, users, (~chosen & ~distortion).sum(-1), (rivals & ~chosen).any(-1), all_confirmed)


def _evidence_per_symbol(noise: Tensor, alphabet: Constellation) -> Tensor:
    """The nats by which QAM in ``noise`` ``(B, R)`` differs from a Gaussian: the gap between their entropies."""
    levels, noise = alphabet._levels(noise), noise[..., None, None]
    steps = torch.linspace(-3.5, 3.5, 15, dtype=noise.dtype, device=noise.device)
    seen = levels.unsqueeze(-1) + steps * (noise / 2).sqrt()
    density = (-(seen.unsqueeze(-1) - levels).square() / noise.unsqueeze(-1)).logsumexp(-1)
    entropy = math.log(len(levels)) - (density @ (-steps.square() / 2).softmax(0)).mean(-1)
    return 1 + (1 / noise[..., 0, 0]).log1p() - 2 * entropy


def _is_foreign(span: Span, found: Found, frame: Frame) -> Tensor:
    """The rows ``(B, R)`` that lie on the lattice, but open like no user."""
    x, variance = found.rows.symbols(span)
    if frame.overhead < 2:
        return torch.zeros_like(variance[..., 0], dtype=torch.bool)
    head = frame._head_like(x)
    readings = torch.cat([head * 1j**turn for turn in range(4)])
    weight = 1 / variance[..., : frame.overhead].clamp_min(frame.constellation._half_gap**2 / _HEAD_SLACK)
    opening = x[..., : frame.overhead]
    miss = weight @ power(readings).mT - 2 * ((weight * opening) @ readings.mH).real
    return miss.amin(-1) + (weight * power(opening)).sum(-1) > _HEAD_SLACK * frame.overhead


def _is_discrete(z: Tensor) -> Tensor:
    """Whether rows ``(B, R, T)`` gather at points, which gives their characteristic function a distant peak."""
    z = z[..., :1024]
    z = z * power(z).mean(-1, keepdim=True).rsqrt()
    waves = torch.linspace(
        -_SHORTEST_WAVE, _SHORTEST_WAVE, 2 * _WAVES + 1, dtype=z.real.dtype, device=z.device
    )
    across = (1j * waves[_WAVES:, None] * z.real.unsqueeze(-2)).exp()
    up = (1j * z.imag.unsqueeze(-1) * waves).exp()
    distant = waves[_WAVES:, None].square() + waves.square() > _LONGEST_WAVE**2
    return (power(across @ up) * distant).amax((-2, -1)) > _DISCRETE * z.shape[-1]
