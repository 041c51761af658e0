"""How often ``find_frames`` returns exactly the true starts, on simulated captures.

Unless a case says otherwise: ULA(32), 4 users with labels, 6 frames of 100 16QAM symbols in a row, a new
channel in each, 20 dB, and a partial frame of random length at either end.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

from torchbcse import ULA, Frame, find_frames, simulate

LENGTH = 100


class Case(NamedTuple):
    antennas: int = 32
    users: int = 4
    present: int | None = None  # how many of the users send
    constellation: str = "16qam"
    pilots: int = 0  # their length; 0 for labels
    orthogonal: bool = False
    frames: int = 6
    snr_db: float = 20
    is_still: bool = False  # one channel for the whole capture
    has_gaps: bool = False  # up to 150 samples of noise before each frame
    others: int = 0  # frames with data in place of the head, before the first
    is_impaired: bool = False


CASES = {
    "Labels (2 symbols)": Case(),
    "Labels, QPSK": Case(constellation="qpsk"),
    "Labels, Gaussian symbols": Case(constellation="gaussian"),
    "Labels, 8 users (3 symbols)": Case(users=8),
    "Labels for 16 users, of whom 3 send": Case(users=16, present=3),
    "4 orthogonal pilots": Case(pilots=4, orthogonal=True),
    "16 random pilots": Case(pilots=16),
    "8 antennas, 2 users": Case(antennas=8, users=2),
    "5 dB": Case(snr_db=5),
    "One frame": Case(frames=1),
    "Gaps": Case(has_gaps=True),
    "Two other frames first": Case(others=2),
    "A still channel": Case(is_still=True),
    "A still channel, QPSK": Case(is_still=True, constellation="qpsk"),
    "Impaired": Case(is_impaired=True),
    "Impaired, gaps": Case(is_impaired=True, has_gaps=True),
    "Impaired, still": Case(is_impaired=True, is_still=True),
    "Impaired, still, gaps": Case(is_impaired=True, is_still=True, has_gaps=True),
    "Impaired, still, 4 orthogonal pilots": Case(is_impaired=True, is_still=True, pilots=4, orthogonal=True),
    "No frame of ours": Case(frames=0, others=6, pilots=4, orthogonal=True),
}


def draw_frame(case: Case, rng: np.random.Generator) -> Frame:
    if not case.pilots:
        return Frame(case.users, case.constellation, labels=True)
    turns = rng.integers(4, size=(case.users, case.pilots)) / 4
    if case.orthogonal:
        turns = np.outer(range(case.users), range(case.pilots)) / case.pilots
    return Frame(case.users, case.constellation, pilots=np.exp(2j * np.pi * (turns + 1 / 8)))


def draw_capture(case: Case, frame: Frame, rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """A capture ``(N, L)``, and its true starts."""
    count, seed = case.others + case.frames + 2, int(rng.integers(2**31))
    sent = simulate(
        ULA(case.antennas), case.users, blocks=count, block_length=2 * LENGTH, frame=frame, seed=seed
    )
    users = rng.permutation(case.users)[: case.present]
    h, x = sent.h.numpy()[..., users], sent.x.numpy()[:, users]
    # Each user turns by up to a full circle in a frame.
    speeds = case.is_impaired * rng.uniform(-1, 1, (len(users), 1)) * 2 * np.pi / LENGTH
    parts, starts, now = [], [], 0
    for number in range(count):
        symbols = x[number, :, LENGTH:] if 0 < number <= case.others else x[number, :, :LENGTH]
        if number == 0:
            symbols = symbols[:, rng.integers(1, LENGTH + 1) :]
        elif number == count - 1:
            symbols = symbols[:, : rng.integers(LENGTH)]
        gap = int(rng.integers(151)) if case.has_gaps and number else 0
        if case.others < number < count - 1:
            starts.append(now + gap)
        symbols = np.pad(symbols, ((0, 0), (gap, 0)))
        turned = symbols * np.exp(1j * speeds * (now + np.arange(symbols.shape[1])))
        parts.append(h[0 if case.is_still else number] @ turned)
        now += symbols.shape[1]
    return with_noise(np.hstack(parts), len(users) / 10 ** (case.snr_db / 10), case.is_impaired, rng), starts


def with_noise(y: np.ndarray, variance: float, is_impaired: bool, rng: np.random.Generator) -> np.ndarray:
    """An impaired radio has noise that spreads over 15 dB, and DC and an interferer as strong as a user."""

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    antennas, samples = y.shape
    if not is_impaired:
        return y + np.sqrt(variance) * normal(antennas, samples)
    levels = 10 ** (rng.uniform(0, 1.5, (antennas, 1)))
    y = y + np.sqrt(variance * levels / levels.mean()) * normal(antennas, samples)
    return y + normal(antennas, 1) + normal(antennas, 1) * normal(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captures", type=int, default=200, help="for each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Case | Captures all right | Frames missed | False starts | ms per 100 samples |")
    print("|---|---|---|---|---|")
    for name in (name for name in CASES if options.only in name):
        right = missed = false = samples = 0
        seconds = 0.0
        for number in range(options.captures):
            rng = np.random.default_rng([options.seed, number])
            frame = draw_frame(CASES[name], rng)
            y, starts = draw_capture(CASES[name], frame, rng)
            began = time.process_time()
            found = set(find_frames(y, frame, LENGTH).tolist())
            seconds, samples = seconds + time.process_time() - began, samples + y.shape[1]
            right += found == set(starts)
            missed, false = missed + len(set(starts) - found), false + len(found - set(starts))
        print(f"| {name} | {right} | {missed} | {false} | {1e5 * seconds / samples:.1f} |", flush=True)


if __name__ == "__main__":
    main()
