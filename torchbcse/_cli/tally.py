"""Which blocks cannot be trusted and why, in memory that does not grow with the file."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

_MOST_NAMED = 10


def unusable(y: np.ndarray) -> dict[str, np.ndarray]:
    """Masks ``(B,)`` of the blocks ``(B, N, T)`` that nothing can be estimated from, by reason."""
    return {
        "NaN or infinite samples, so the results are zero": ~np.isfinite(y).all((1, 2)),
        "all samples are zero, so the results are too": ~y.any((1, 2)),
    }


class Tally:
    def __init__(self) -> None:
        self.total = self.ok = 0
        self.reasons: Counter[str] = Counter()
        self.examples: dict[str, list[int]] = defaultdict(list)  # the first few blocks of each reason
        self.user_counts: Counter[int] = Counter()  # blocks by number of users, where those were counted

    def add(self, y: np.ndarray, ok: np.ndarray, doubts: Mapping[str, np.ndarray]) -> None:
        """Count the next blocks. ``doubts`` holds the estimator's own reasons, as masks ``(B,)``."""
        masks = unusable(y)
        estimated = ~np.any(list(masks.values()), axis=0)
        masks |= {reason: mask & estimated for reason, mask in doubts.items()}
        masks["the estimate diverged"] = ~ok & ~np.any(list(masks.values()), axis=0)
        for reason, mask in masks.items():
            if mask.any():
                self.reasons[reason] += int(mask.sum())
                free_places = _MOST_NAMED - len(self.examples[reason])
                self.examples[reason] += (self.total + np.flatnonzero(mask)[:free_places]).tolist()
        self.total += len(ok)
        self.ok += int(ok.sum())
