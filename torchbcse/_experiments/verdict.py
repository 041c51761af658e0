"""What an ablation found, in a few plain lines."""

import itertools
from collections.abc import Collection, Mapping, Sequence

from torchbcse._experiments.statistics import compare
from torchbcse._experiments.tables import Row, axes_of, grouped
from torchbcse._report import counted

_MOST_GAINS = 7  # with the heading, the layers saved and where the tables are, that makes ten lines
_NEAR_DB = 1.0


def overall(differences: Sequence[Row]) -> list[Row]:
    """Each pair's difference over all points, which ``compare`` gives last."""
    return [rows[-1] for rows in grouped(differences, "method", "against").values()]


def verdict(
    blocks: Sequence[Row], differences: Sequence[Row], subjects: Sequence[str], paper: Collection[str]
) -> list[str]:
    """What each of ``subjects`` gains over its rivals, and what the first saves on ``paper``'s layers."""
    points = len(grouped(blocks, *axes_of(blocks)))
    trials = counted(len(grouped(blocks, "block")), "block")
    lines = [f"Mean gain in aligned NMSE on {trials} at {counted(points, 'point')}, with its 95 % interval:"]
    by_subject = [[row for row in overall(differences) if row["method"] == name] for name in subjects]
    # In turns, so that every subject has its first rival before any has its second.
    in_turns = [row for turn in itertools.zip_longest(*by_subject) for row in turn if row is not None]
    shown = sorted(in_turns[:_MOST_GAINS], key=lambda row: subjects.index(row["method"]))
    if not shown:
        return ["No learned arm ran beside a rival, so there is no verdict."]
    depths = {row["method"]: int(row["layers"]) for row in blocks if "layers" in row}
    return [*lines, *map(_gain, shown), *_layers_saved(blocks, shown[0]["method"], paper, depths)]


def _gain(row: Row) -> str:
    method, rival, gain, low, high = (
        row["method"],
        row["against"],
        -row["difference_db"],
        -row["high"],
        -row["low"],
    )
    if low > 0:
        return f"{method} gains {gain:.2f} dB ({low:.2f} to {high:.2f}) over {rival}."
    if high < 0:
        return f"{method} loses {-gain:.2f} dB ({-high:.2f} to {-low:.2f}) to {rival}."
    return f"{method} gains nothing certain over {rival}: {gain:+.2f} dB ({low:+.2f} to {high:+.2f})."


def _layers_saved(
    blocks: Sequence[Row], subject: str, paper: Collection[str], depths: Mapping[str, int]
) -> list[str]:
    rivals = sorted((name for name in paper if name in depths and name != subject), key=depths.__getitem__)
    if not rivals or subject not in depths:
        return []
    goal = f"within {_NEAR_DB:g} dB of {subject}, which has {depths[subject]:,} layers"
    for rival in rivals:
        if compare(blocks, rival, subject)[-1]["difference_db"] <= _NEAR_DB:
            return [
                f"Of the depths that ran, paper damping needs {depths[rival]:,} ({rival}) to come {goal}."
            ]
    return [f"Even at {depths[rivals[-1]]:,} layers, paper damping does not come {goal}."]
