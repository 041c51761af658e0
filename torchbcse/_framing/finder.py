"""Finding the frames of a capture that is read piece by piece."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchbcse._checks import MAX_ANTENNAS, MAX_BLOCK_LENGTH, check_count
from torchbcse._core.estimator import checked_samples
from torchbcse._framing.background import find_background
from torchbcse._framing.evidence import NO_FRAME, Evidence, weigh
from torchbcse._framing.sequence import start_probabilities
from torchbcse._framing.stretches import whitened
from torchbcse._model.frames import Frame
from torchbcse._report import counted

NOT_FOUND = (
    "no frame's start stands out: there is none with these pilots or labels and this length, or the noise "
    "is too strong, or the head is too short for so few frames"
)

_SURE = 0.9  # the probability from which a start is returned
_OUR_HEAD, _OTHER_HEAD = -1.5, -5.0  # between these, a head's evidence leaves open whose frame it is
_NEIGHBOUR = 2.5  # the most evidence that a frame takes over from one straight before or after it
_SHORTEST_FRAME = 16  # fewer symbols show too little of a channel
_MOST_HEAD = 256  # symbols that are compared; more would only cost time
_MARGIN = 8  # samples on either side of a frame that show its edges
_BACKGROUND_STRETCHES, _LONGEST_STRETCH = 16, 1024
_PIECE_SAMPLES = 1 << 17

Reader = Callable[[int, int], np.ndarray]  # samples first to stop, complex (N, stop - first)


class Found(NamedTuple):
    starts: np.ndarray  # int64 (F,), ascending
    unsure: int  # about how many more frames there are, whose starts cannot be told


def find_frames(y: Tensor | np.ndarray, frame: Frame, block_length: int) -> Tensor:
    """Where whole frames start in a long capture, found from their pilots or labels.

    The channel may change from frame to frame, and frames may follow each other or leave gaps. Noise,
    partial frames and frames with another head are passed over. So are frames whose start is in doubt,
    with a warning. The block of a start is ``y[:, start : start + block_length]``.

    Args:
        y: Complex samples ``(N, L)``, one per symbol, in any units.
        frame: What the users send, such as ``receiver.frame``. Some of its users may be absent.
        block_length: T, the symbols in a frame, its head included; at least 16.

    Returns:
        The first sample of each frame, int64 ``(F,)``, ascending, on the device of ``y``.

    Raises:
        ValueError: The head cannot show a start, as a lone reference symbol cannot.
    """
    y = checked_samples(y, "(antennas, samples)")
    if y.ndim != 2 or not 2 <= len(y) <= MAX_ANTENNAS:
        raise ValueError(
            f"y must be one capture (2 to {MAX_ANTENNAS} antennas, samples), got {tuple(y.shape)}"
        )
    if not isinstance(frame, Frame):
        raise TypeError(f"frame must be a Frame, such as receiver.frame; got {type(frame).__name__}")
    block_length = check_count("block_length", block_length, least=2, most=MAX_BLOCK_LENGTH)
    if reason := why_unfindable(frame, block_length):
        raise ValueError(f"{reason}; cut the capture yourself, or send other frames")
    if y.shape[1] < block_length:
        raise ValueError(f"y is {tuple(y.shape)}: (antennas, samples) needs at least {block_length} samples")
    found = search(lambda first, stop: y[:, first:stop].numpy(force=True), y.shape[1], frame, block_length)
    if not len(found.starts):
        warnings.warn(NOT_FOUND, stacklevel=2)
    elif found.unsure:
        warnings.warn(left_out(found.unsure), stacklevel=2)
    return torch.from_numpy(found.starts).to(y.device)


def why_unfindable(frame: Frame, block_length: int) -> str | None:
    if frame.overhead < 2:
        head = "a lone reference symbol" if frame.overhead else "a frame with no known symbol"
        return f"{head} cannot show where frames start, as labels or pilots of two or more symbols can"
    if block_length < (least := max(frame.overhead + 1, _SHORTEST_FRAME)):
        return f"frames of {block_length} symbols are too short to be found: that takes {least}"
    return None


def left_out(unsure: int) -> str:
    return f"about {counted(unsure, 'more frame')} left out: the head is too short or noisy to be sure"


def search(read: Reader, samples: int, frame: Frame, block_length: int) -> Found:
    """The frames in a capture of that many ``samples``."""
    head = frame.head.numpy()[:, :_MOST_HEAD]
    # A frame that just overhangs an end must compete, or it would be found a few samples off.
    overhang = min(_MARGIN, block_length // 8)
    evidence = _evidence(read, samples, head, block_length, overhang)
    probability = start_probabilities(evidence, block_length)
    # Edges show any frame of this length. The head must show that it is ours, with its neighbours' help.
    around = np.pad(probability * (evidence.head + 1).clip(-_NEIGHBOUR, _NEIGHBOUR), block_length)
    neighbours = around[: len(probability)] + around[-len(probability) :]
    is_ours, may_be_ours = (evidence.head + neighbours > limit for limit in (_OUR_HEAD, _OTHER_HEAD))
    is_sure, whole = is_ours & (probability > _SURE), slice(overhang, -overhang)
    is_open = may_be_ours & ~is_sure & ((probability > 0.5) | (evidence.head > -_OUR_HEAD))
    unsure = probability[whole].sum(where=is_open[whole])
    return Found(np.flatnonzero(is_sure[whole]), int(unsure + 0.5))


def _evidence(read: Reader, samples: int, head: np.ndarray, length: int, overhang: int) -> Evidence:
    """For every start. Neighbours share one stretch, whose core is the data that all their frames hold."""
    users, head_length = head.shape
    hop, count = length // 4, samples - length + 1 + 2 * overhang
    starts = slice(_MARGIN, _MARGIN + hop)
    core = slice(starts.stop - 1 + min(head_length, hop), _MARGIN + length)
    width = starts.stop + length + max(_MARGIN, head_length)

    size = min(core.stop - core.start, _LONGEST_STRETCH)
    places = np.linspace(0, samples - size, min(_BACKGROUND_STRETCHES, samples // size + 1)).astype(int)
    background = find_background(np.stack([read(at, at + size) for at in places], dtype=complex), users)
    if background is None:
        return Evidence(*np.full((4, count), NO_FRAME))

    found, most = np.empty((4, count + hop)), max(1, _PIECE_SAMPLES // (len(background.live) * width))
    for first in range(0, count, most * hop):
        views = min(most, -((first - count) // hop))
        begin = first - overhang - _MARGIN
        end = begin + (views - 1) * hop + width
        y = background.removed_from(read(max(begin, 0), min(end, samples)))
        y = np.pad(y, ((0, 0), (max(-begin, 0), max(end - samples, 0))), constant_values=np.nan)
        seen = whitened(sliding_window_view(y, width, -1)[:, ::hop].swapaxes(0, 1), core, users)
        found[:, first : first + views * hop] = np.reshape(weigh(seen, head, starts, length), (4, -1))
    return Evidence(*found[:, :count])
