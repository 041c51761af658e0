"""From evidence for single starts to the probability of each, given that frames do not overlap."""

import numpy as np

from torchbcse._framing.evidence import Evidence

_BACK_TO_BACK = 0.9  # the chance that a frame follows the last without a gap
_NEW_TRAIN = 0.2  # the chance that frames begin anywhere else within one block's length
_UNSEEN_END = 0.05  # the chance that frames begin or stop while the same channel goes on carrying signals
_CLEAR_EDGE = 1.0


def start_probabilities(evidence: Evidence, block_length: int) -> np.ndarray:
    """Each start's probability ``(S,)``, from forward and backward sums over all ways to place frames.

    Frames that follow each other pool their evidence, which is how short heads are found.
    """
    begins, stops = (
        np.where(edge > _CLEAR_EDGE, 0, np.log(_UNSEEN_END)) for edge in (evidence.opening, evidence.closing)
    )
    begins += np.log(_NEW_TRAIN / block_length)
    # The capture's ends explain these.
    begins[:block_length], stops[-block_length:] = -np.log(block_length), 0
    own = evidence.head + evidence.opening + evidence.closing
    # Two frames in a row share an edge, which must count once.
    link = np.log(_BACK_TO_BACK) + evidence.repeat - evidence.closing.clip(np.log(0.5))
    before, total = _sums(own, np.roll(link, block_length), begins, stops, block_length)
    after, _ = _sums(own[::-1], link[::-1], stops[::-1], begins[::-1], block_length)
    return np.exp(before + after[::-1] - own - total)


def _sums(
    own: np.ndarray, link: np.ndarray, begins: np.ndarray, stops: np.ndarray, length: int
) -> tuple[np.ndarray, float]:
    """The log weight of all placements up to a frame at each start, and that of all placements."""
    weights = np.empty_like(own)
    last, stopped = np.full(length, -np.inf), np.zeros(length)  # 0 is the placement with no frame
    for first in range(0, len(own), length):
        part = slice(first, first + length)
        size = len(own[part])
        last = weights[part] = own[part] + np.logaddexp(
            last[:size] + link[part], stopped[:size] + begins[part]
        )
        stopped = np.logaddexp(stopped[-1], np.logaddexp.accumulate(last + stops[part]))
    return weights, float(stopped[-1])
