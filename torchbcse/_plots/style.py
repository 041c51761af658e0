"""One look for each method, the same in every figure."""

import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchbcse._plots.saving import save_picture
from torchbcse._plots.text import literal, with_maths


class Look(NamedTuple):
    label: str  # as matplotlib reads it
    color: str
    marker: str
    linestyle: str = "-"


Looks = Mapping[str, Look]
Band = tuple[np.ndarray, np.ndarray]  # the lower and the upper ends of the intervals
_LOOKS = {
    "known_channel": Look("Known channel", "#000000", "", "--"),
    "receiver": Look("BlindReceiver", "#d62728", "*"),
    "learned": Look("Learned AEM-MP", "#ff7f0e", "D"),
    "aemmp": Look("AEM-MP, Markov", "#1f77b4", "o"),
    "aemmp_iid": Look("AEM-MP, i.i.d.", "#17becf", "s"),
    "aemmp_default_grid": Look("AEM-MP, default grid", "#08306b", "d"),
    "bigamp": Look("BiG-AMP", "#7f7f7f", "x", ":"),
    "pro_bigamp": Look("Pro-BiG-AMP", "#2ca02c", "^", ":"),
    "pro_bigamp_taper": Look("Pro-BiG-AMP, taper", "#145a14", "v", ":"),
    "sub_cs": Look("Sub-CS", "#8c564b", "+", ":"),
    "l3": Look("$\\ell_3$ maximisation", "#bcbd22", "<", ":"),
    "sbl": Look("SBL, K pilots", "#9467bd", "P", "-."),
    "pilot_ls": Look("Least squares, K pilots", "#e377c2", "X", "-."),
    "semi_blind": Look("Semi-blind, K pilots", "#393b79", "h", "-."),
    "unrolled": Look("Unrolled AEM-MP", "#d62728", "s"),
    "refined": Look("Refined AEM-MP", "#7b4173", "D"),
    "learned_random": Look("Learned AEM-MP, random start", "#e7ba52", "D"),
}
# The arms of the ablation; each comes from any start and at any depth, as in "damping_random" or "tuned_30".
_ARMS = {
    "paper_full": ("#1f77b4", "o", "--"),
    "paper_short": ("#6baed6", "o"),
    "paper": ("#1f77b4", "o"),
    "tuned": ("#9467bd", "v"),
    "learned_damping": ("#31a354", "^"),
    "initial": ("#bdbdbd", "s", ":"),
    "constant": ("#636363", "s"),
    "damping": ("#31a354", "^"),
    "steps": ("#756bb1", "v"),
    "all": ("#a50f15", "P"),
    "start_only": ("#637939", "d", ":"),
    "flattened": ("#8c6d31", "x", ":"),
}
# For users' methods: colours and markers that none of ours has.
_SPARE = [
    ("#e6007e", "p"),
    ("#00806e", ">"),
    ("#5b00d6", "8"),
    ("#b36b00", "H"),
    ("#00c853", "1"),
    ("#6a1b4d", "2"),
]


def looks(methods: Iterable[str], chosen: Mapping[str, Any] | None = None, arms: bool = False) -> Looks:
    """Each method's look, with the fields that the user has ``chosen``. ``arms`` adds the ablation's names.

    A user's method gets a colour from its name, so that it too keeps one, unless a figure has it twice.
    """
    found, free = {}, list(_SPARE)
    for method in dict.fromkeys(methods):
        arm = _ARMS.get(re.sub(r"(_\d+|_random|_spectral|_searched)+$", "", method)) if arms else None
        look = _LOOKS.get(method) or (Look(method, *arm) if arm else None)
        if look is None:
            free, first = free or list(_SPARE), zlib.crc32(method.encode()) % len(_SPARE)
            spare = next(pair for pair in _SPARE[first:] + _SPARE[:first] if pair in free)
            free.remove(spare)
            look = Look(literal(method), *spare)
        if arms:  # one name for an arm, in the verdict, the tables and the figures
            look = look._replace(label=literal(method))
        own = dict((chosen or {}).get(method, {}))
        if "label" in own:
            own["label"] = with_maths(str(own["label"]))
        found[method] = look._replace(**own)
    return found


def draw_with_band(panel: Axes, x: np.ndarray, value: np.ndarray, band: Band, look: Look) -> None:
    if np.isfinite(value).sum() > 1:
        panel.fill_between(x, *band, color=look.color, alpha=0.15, linewidth=0)
    else:  # one point has neither a line nor a band
        look = look._replace(marker=look.marker or "_")
        panel.vlines(x, *band, color=look.color, alpha=0.3, linewidth=4)
    panel.plot(x, value, **look._asdict(), markersize=5, linewidth=1.3)


def labels_of(styles: Looks) -> list[str]:
    return [look.label for look in styles.values()]


def check_looks(chosen: Mapping[str, Any]) -> None:
    """Refuse what matplotlib would, before the run and not after it."""
    for method, fields in chosen.items():
        try:
            Line2D([], [], **Look(method, "black", "o")._replace(**fields)._asdict())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"looks.{method} takes matplotlib's label, color, marker and linestyle: {error}"
            ) from None


def save_for_paper(figure: Figure, stem: Path) -> None:
    """PNG and PDF. Figures are drawn from the stored results, so they are replaced."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        for suffix in (".png", ".pdf"):
            save_picture(figure, stem.with_suffix(suffix), overwrite=True, dpi=150)
