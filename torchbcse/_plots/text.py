"""Users' text in figures. Matplotlib reads dollar signs as maths, and hides labels that start with ``_``."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

# Pandoc's rule, which tells "$\ell_3$" from "$5 to $6".
_MATHS = re.compile(r"\$[^\s$](?:[^$]*[^\s$])?\$(?!\d)")


def literal(text: str) -> str:
    """What matplotlib draws as ``text`` itself."""
    return text.replace("$", r"\$")


def with_maths(label: str) -> str:
    """As ``literal``, but well-formed maths between dollar signs is still set as maths."""
    if "$" not in _MATHS.sub("", label.replace(r"\$", "")):
        with suppress(ValueError):
            MathTextParser("path").parse(label)
            return label
    return literal(label)


def add_legend(figure: Figure, labels: Collection[str], **options: Any) -> None:
    """One legend for all panels, of the lines that have one of ``labels``."""
    lines = {
        label: line
        for panel in figure.axes
        for line in panel.lines
        if (label := str(line.get_label())) in labels
    }
    figure.legend(list(lines.values()), list(lines), frameon=False, **options)
