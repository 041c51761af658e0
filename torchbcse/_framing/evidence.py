"""Three kinds of evidence that a frame starts at a sample, each as a log-likelihood ratio.

None needs the channel. ``starts`` are the S places in the stretches that are tried.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchbcse._framing.stretches import Stretches, squared

NO_FRAME = -30.0  # where no signal stands out of the noise

_LEAST_LAGS = 8
_TURN = 0.03  # radians per symbol by which a user's phase typically drifts
_DISTORTION = 0.002  # of a product's square, for clipping and whatever else the model leaves out
# Student's degrees of freedom. One damaged sample must not outweigh a whole head, nor an interferer's peak.
_TAIL, _INTERFERED_TAIL = 12.0, 3.0
_SURE = 6.5  # the most that one sample says about an edge, so that a lone impulse is not taken for one
_NEW_RUN = 0.1  # the chance that a run of foreign samples is no longer
_BY_CHANCE = 0.2  # edges in a block's length that belong to no frame
_WORST_EDGES = -8.0
_SAME_CHANNEL = 0.3  # the chance that the next frame has the same channel and phases
_MOST_REPEAT = 10.0  # little enough for the head to decide where the payload repeats too
_LIKENESS = 0.05  # the variance by which such a frame's symbols may still differ


class Evidence(NamedTuple):
    head: np.ndarray
    opening: np.ndarray
    closing: np.ndarray
    repeat: np.ndarray


def weigh(seen: Stretches, head: np.ndarray, starts: slice, block_length: int) -> Evidence:
    """All the evidence ``(B, S)`` for frames that open with ``head`` ``(K, P)``."""
    return Evidence(
        np.where(seen.is_signal[:, :1], _head_evidence(seen, head, starts), NO_FRAME),
        *_edge_evidence(seen, len(head), starts, block_length),
        _repeat_evidence(seen, head.shape[1], starts, block_length),
    )


def _head_evidence(seen: Stretches, head: np.ndarray, starts: slice) -> np.ndarray:
    """Whether the samples from each start on have the inner products of the ``head`` ``(K, P)``; ``(B, S)``.

    Whitening leaves the symbols mixed by a unitary matrix, which keeps the inner product of any two.
    Data have products that scatter around 0, or around the number of signals for a sample with itself.
    """
    users, length = head.shape
    signals = seen.is_signal.sum(-1)[:, None, None]
    spare = (seen.core.stop - seen.core.start - signals).clip(1)
    # How much of each user is seen: less than all of it in noise, and none if it is absent.
    heard = (seen.is_signal - seen.noise_share)[:, :users]
    share = heard.sum(-1)[:, None, None] / users
    unevenness = squared(heard).sum(-1)[:, None, None] - users * share**2
    other = signals - users * share  # noise and interferers
    other_variance = squared(seen.noise_share[:, :users]).sum(-1)[:, None, None] + (signals - users).clip(0)
    noise_share = seen.noise_share[:, :users].sum(-1)[:, None, None] / users
    tail = np.where(signals > users, _INTERFERED_TAIL, _TAIL)
    energy = share * squared(head).sum(0)

    z = seen.z[..., starts.start : starts.stop + length - 1]
    is_known = ~seen.is_missing[:, starts.start : starts.stop + length - 1]
    lags = min(length, max(_LEAST_LAGS, 2 * users))
    total = np.zeros((len(z), starts.stop - starts.start))
    for lag in range(lags):
        each_user = head[:, : length - lag].conj() * head[:, lag:]
        first, second = energy[..., : length - lag], energy[..., lag:]
        variance = (
            (first + other) * (second + other) * (1 / spare + _DISTORTION)
            + (first + second) * (noise_share + 1 / spare)
            + unevenness * each_user.var(0) * users / max(users - 1, 1)
            + share * squared(each_user).sum(0) * (_TURN * lag) ** 2
            + other_variance
            + _DISTORTION
        )
        products = np.sum(z[..., : z.shape[-1] - lag].conj() * z[..., lag:], 1)
        found = sliding_window_view(products, length - lag, -1)
        if lag:
            as_head = _log_density(found - share * each_user.sum(0), variance, 1, tail)
            as_data = _log_density(found, signals * (1 + signals / spare) + _DISTORTION, 1, tail)
        else:
            scatter = _energy_variance(seen)[:, None, None] + signals**2 * _DISTORTION + _DISTORTION
            as_head = _log_density(found.real - first - other, variance, 0.5, tail)
            as_data = _log_density(found.real - signals, np.maximum(scatter, variance), 0.5, tail)
        counts = sliding_window_view(is_known[:, : z.shape[-1] - lag] & is_known[:, lag:], length - lag, -1)
        total += np.sum(as_head - as_data, -1, where=counts)
    # A sample has only as many degrees of freedom as there are signals, however many products it is in.
    products_each = (lags - 1) * (1 - lags / (2 * length)) + 0.5
    return total * np.minimum(1, signals[..., 0] / products_each)


def _edge_evidence(
    seen: Stretches, users: int, starts: slice, block_length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the channel begins at each start, and ends a frame later; both ``(B, S)``.

    It is positive where the channel changes or falls silent just there, and negative where it does so
    within the frame. With no change at all it is near zero.
    """
    foreign, middle = _foreign(seen, users), (seen.core.start + seen.core.stop) // 2
    places = np.arange(starts.start, starts.stop)
    opening = _edge(foreign[:, :middle], block_length)[:, places]
    closing = _edge(foreign[:, : middle - 1 : -1], block_length)[:, foreign.shape[1] - block_length - places]
    return opening, closing


def _repeat_evidence(seen: Stretches, head_length: int, starts: slice, block_length: int) -> np.ndarray:
    """Whether the samples at each start come again a frame later, as heads do on a still channel."""
    first, stop = starts.start, starts.stop + head_length - 1
    now, later = seen.z[..., first:stop], seen.z[..., first + block_length : stop + block_length]
    variance = np.where(seen.is_signal, 2 * seen.noise_share + _LIKENESS, 1).clip(max=1)[..., None]

    def over_head(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(values.sum(1), head_length, -1).sum(-1)

    distance = over_head((squared(now) + squared(later)) / variance)
    distance -= 2 * np.abs(over_head(now.conj() * later / variance))  # after the best common turn
    ratio = over_head(squared(later) - np.log(variance)) - distance
    return np.logaddexp(np.log(1 - _SAME_CHANNEL), np.log(_SAME_CHANNEL) + ratio.clip(max=_MOST_REPEAT))


def _log_density(error: np.ndarray, variance: np.ndarray, freedom: float, tail: np.ndarray) -> np.ndarray:
    """Student's, up to a constant. ``freedom`` is 1 for a complex value and 0.5 for a real one."""
    misfit = freedom * squared(error) / variance
    return -freedom * np.log(variance) - (tail + freedom) * np.log1p(misfit / tail)


def _energy_variance(seen: Stretches) -> np.ndarray:
    """Of a sample of data: small for QPSK, and the number of signals for Gaussian symbols."""
    return squared(seen.z[..., seen.core]).sum(1).var(-1)


def _foreign(seen: Stretches, users: int) -> np.ndarray:
    """Whether each sample came through another channel than the core's, or holds no signal; ``(B, W)``."""
    length, signals = seen.core.stop - seen.core.start, seen.is_signal.sum(-1, keepdims=True)
    energy = squared(seen.z)
    # The directions are fitted to the core, so its samples lie nearer to them than others do.
    fit = 1 + (signals + energy.sum(1)) / length
    fit[:, seen.core] = 1
    level = np.log(seen.outside / fit + 0.01)
    low, usual, high = np.quantile(level[:, seen.core], [0.16, 0.5, 0.84], -1, keepdims=True)
    spread = np.maximum((high - low) / 2, 0.2)
    distance = (np.log1p(seen.snr[:, None] / 2) / spread).clip(max=6)
    is_other = distance * ((level - usual) / spread - distance / 2)

    # The DC that was taken out holds a little of the signals, which shows in a pause.
    quiet = np.where(seen.is_signal, seen.noise_share + 3 / length, 1).clip(max=1)[..., None]
    is_silent = np.sum(energy * (1 - 1 / quiet) - np.log(quiet), 1)
    # Interferers go on while the users pause, which leaves only the drop in energy to tell by.
    is_paused = users * np.log((signals - users / 2 - 0.8).clip(0.1) / (energy.sum(1) + 0.1))
    is_silent = np.where(signals > users, np.maximum(is_silent, is_paused), is_silent)
    return np.where(seen.is_missing, 0, np.logaddexp(is_other, is_silent) - np.log(2)).clip(-_SURE, _SURE)


def _edge(foreign: np.ndarray, block_length: int) -> np.ndarray:
    """Evidence ``(B, W + 1)`` that a frame's own samples begin at each place, given ``foreign`` ``(B, W)``.

    A run of foreign samples ends at a frame's edge half of the time, and seldom anywhere else.
    """
    total = np.pad(foreign + np.log1p(-_NEW_RUN), ((0, 0), (1, 0))).cumsum(-1)
    run_ends = total[:, 1:] + np.logaddexp.accumulate(-total, -1)[:, :-1] + np.log(_NEW_RUN)
    run_ends = np.pad(run_ends, ((0, 0), (1, 0)), constant_values=-np.inf)
    by_chance = np.logaddexp(0, np.logaddexp.accumulate(run_ends, -1) + np.log(_BY_CHANCE / block_length))
    return (np.logaddexp(run_ends, by_chance) - np.log(2) - by_chance[:, -1:]).clip(_WORST_EDGES)
