"""What a whole capture has in common: each antenna's noise level, and interferers that never pause.

``_radio`` cannot serve here: it works on one frame of known users, and the frames are not yet found.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchbcse._framing.stretches import LEAST_NOISE, MOST_INTERFERERS, directions, squared, without_impulses

_NOISE_ROUNDS = 3
_IMPULSE = 10.0  # times the energy of its neighbours
_ONE_ANTENNA = 0.6  # a direction with this share on one antenna is that antenna's noise
_FEWEST_STRETCHES = 5  # fewer may all hold one frame, whose users would pass for interferers
_EVERYWHERE = 0.8  # how much of an interferer's direction lies among the signals of each stretch


class Background(NamedTuple):
    live: np.ndarray  # the numbers of the M antennas that are not dead
    weights: np.ndarray  # (M, 1), which make their noise equal
    interferers: np.ndarray  # orthonormal (M, I), after weighting

    def removed_from(self, y: np.ndarray) -> np.ndarray:
        """Samples ``(N, L)`` as ``(M, L)``, in white noise. Lone impulses and dropped samples become NaN."""
        y = np.where(np.isfinite(y), y, np.nan)[self.live] * self.weights
        energy = squared(y).sum(0)
        around = sliding_window_view(np.pad(energy, 2, mode="edge"), 5)
        is_lost = (energy == 0) & (around[:, [1, 3]] > 0).all(-1)
        is_hit = energy > _IMPULSE * around[:, [0, 1, 3, 4]].max(-1)
        return np.where(is_lost | is_hit, np.nan, y - self.interferers @ (self.interferers.conj().T @ y))


def find_background(y: np.ndarray, users: int) -> Background | None:
    """From stretches ``(B, N, W)`` all over a capture; None unless two antennas are live."""
    y = np.where(np.isfinite(y), y, 0)
    y = y - y.mean(-1, keepdims=True)
    peak = np.abs(y - y[..., :1]).max((0, 2))
    live = np.flatnonzero(peak)
    if len(live) < 2:
        return None
    y, weights = y[y.any((1, 2))][:, live], 1 / peak[live, None]
    for _ in range(_NOISE_ROUNDS):
        weights = weights / np.sqrt(_noise_levels(without_impulses(y * weights), users))
    return Background(live, weights, _interferers(without_impulses(y * weights), users))


def _noise_levels(y: np.ndarray, users: int) -> np.ndarray:
    """What each antenna holds beside the signals, ``(M, 1)``."""
    basis, _, noise = directions(y, users)
    basis *= squared(basis).max(1, keepdims=True) < _ONE_ANTENNA
    rest = squared(y - basis @ (basis.conj().mT @ y)).mean(-1)
    shown = 1 - squared(basis).sum(-1)  # the directions take up a part of each antenna's noise
    trust = noise.min() / noise  # a stretch that seems noisy may span two channels
    return (trust @ rest / (trust @ shown).clip(LEAST_NOISE) + LEAST_NOISE * squared(y).mean())[:, None]


def _interferers(y: np.ndarray, users: int) -> np.ndarray:
    """Directions that every stretch holds, if they are few and the users come on top of them."""
    if len(y) < _FEWEST_STRETCHES:
        return np.zeros((y.shape[1], 0))
    basis, power, _ = directions(y, users)
    counts = np.count_nonzero(power, -1)
    common = np.linalg.svd(np.hstack(list(basis)), full_matrices=False)[0]
    held = squared(basis.conj().mT @ common).sum(1)
    is_usual = np.quantile(held, 0.25, 0, method="lower") > _EVERYWHERE
    # On a still channel the users' directions are usual too, but a pause lacks them.
    for is_interferer in (is_usual, is_usual & (held.min(0) > _EVERYWHERE)):
        number = int(is_interferer.sum())
        beside = counts[counts > number] - number
        if number <= MOST_INTERFERERS and len(beside) and np.median(beside) >= users:
            return common[:, is_interferer]
    return common[:, :0]
