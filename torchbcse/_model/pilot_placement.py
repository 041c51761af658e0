"""Few pilots, shared by all users, and placed so that no delay or Doppler shift looks like another."""

import numpy as np
from numpy.typing import NDArray

_CANDIDATES = 32


def scattered_pilots(num_users: int, symbols: int, subcarriers: int, count: int) -> NDArray[np.complex128]:
    """Pilots ``(K, symbols, subcarriers)`` of unit modulus on the same ``count`` elements, ``count >= K``.

    A regular comb cannot tell a delay from one that is longer by the inverse of its spacing. These places
    are irregular, and the best of several draws. The users' sequences are orthogonal, and none is a delayed
    or shifted copy of another.
    """
    # Both ends of a link must get the same pilots, and NumPy keeps only RandomState's stream fixed.
    rng = np.random.RandomState(0)
    candidates = [_draw_places(symbols, subcarriers, count, rng) for _ in range(_CANDIDATES)]
    is_pilot = min(candidates, key=lambda places: round(_highest_sidelobe(places), 6))
    turns = rng.random_sample(count) + np.outer(np.arange(num_users), rng.permutation(count)) / count
    pilots = np.zeros((num_users, symbols, subcarriers), np.complex128)
    pilots[:, is_pilot] = np.exp(2j * np.pi * turns)
    return pilots


def _draw_places(symbols: int, subcarriers: int, count: int, rng: np.random.RandomState) -> NDArray[np.bool_]:
    """One pilot in each of ``count`` equal bands. Neighbours take turns among the symbols, at random."""
    frequencies = ((np.arange(count) + rng.random_sample(count)) * subcarriers / count).astype(int)
    turn = min(count, symbols)
    spread = np.linspace(0, symbols - 1, turn).round().astype(int)
    times = spread[rng.random_sample((-(-count // turn), turn)).argsort(-1).ravel()[:count]]
    is_pilot = np.zeros((symbols, subcarriers), bool)
    for time in spread:
        own = frequencies[times == time]
        rank = np.arange(len(own))
        # Two pilots that fall on one element move apart, and stay inside the band.
        is_pilot[time, np.maximum.accumulate(own - rank).clip(max=subcarriers - len(own)) + rank] = True
    return is_pilot


def _highest_sidelobe(is_pilot: NDArray[np.bool_]) -> float:
    """The largest correlation, on the pilots, between two paths that the whole slot would tell apart."""
    symbols, subcarriers = is_pilot.shape
    correlation = np.abs(np.fft.rfft2(is_pilot, (2 * symbols, 2 * subcarriers))) / is_pilot.sum()
    correlation[[0, 1, -1], :2] = 0  # the main lobe
    return float(correlation.max())
