"""The figures behind an ablation's verdict. Each fits a paper's column, and has the tables' names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchbcse._experiments.tables import Row, grouped
from torchbcse._experiments.verdict import lines_of, long_lines_of
from torchbcse._plots.style import Looks
from torchbcse._plots.text import add_legend, literal
from torchbcse.metrics import FAILURE_DB

_COLUMN_INCHES, _POINTS, _LINE_INCHES = 3.5, 7, 0.14


def error_against_depth(blocks: Sequence[Row], styles: Looks, beside: Sequence[str]) -> Figure:
    """Error and failures of the arms that ran at several depths, with the arms ``beside`` them.

    Where none did, it shows all arms.
    """
    named, by_arm = long_lines_of(blocks), grouped(blocks, "method")
    alone = [arm for line, arms in lines_of(blocks).items() if line not in named for arm in arms]
    named |= {arm: [arm] for arm in alone if arm in beside or not named}
    series = {name: [by_arm[arm,] for arm in arms] for name, arms in named.items()}
    figure = _column(3.2 + _LINE_INCHES * len(series) / 2)
    error, failed = figure.subplots(2, 1, sharex=True)
    for name, arms in series.items():
        depths = [rows[0]["layers"] for rows in arms]
        nmse = [np.array([row["nmse_x"] for row in rows]) for rows in arms]
        line: dict[str, Any] = styles[arms[0][0]["method"]]._replace(label=literal(name))._asdict()
        error.plot(depths, [values.mean() for values in nmse], **line, markersize=4, linewidth=1)
        failed.plot(
            depths, [100 * (values > FAILURE_DB).mean() for values in nmse], **line, markersize=4, linewidth=1
        )
    failed.set_xscale("log")
    ticks = sorted({rows[0]["layers"] for arms in series.values() for rows in arms})
    failed.set_xticks(ticks, [f"{depth:g}" for depth in ticks])
    failed.set_xticks([], minor=True)
    _label(error, "", "Mean NMSE of X (dB)")
    _label(failed, "AMP layers", "Failed blocks (%)")
    _legend(figure, error)
    return figure


def paired_differences(differences: Sequence[Row]) -> Figure:
    """Each pair's gain, with its 95 % interval."""
    figure = _column(0.7 + 2 * _LINE_INCHES * len(differences))
    panel, places = figure.subplots(), range(len(differences))
    gain, low, high = (
        -np.array([row[key] for row in differences]) for key in ("difference_db", "high", "low")
    )
    panel.axvline(0, color="black", linewidth=0.8)
    panel.hlines(places, low, high, color="#1f77b4")
    panel.plot(gain, places, "o", color="#1f77b4", markersize=3)
    panel.set_yticks(
        places, [f"{row['method']}\nover {row['against']}" for row in differences], parse_math=False
    )
    panel.set_ylim(len(differences) - 0.5, -0.5)
    panel.set_xscale("symlog", linthresh=1)  # gains of a tenth of a dB stand beside gains of thirty
    panel.xaxis.set_major_formatter("{x:g}")
    panel.margins(x=0.1)
    panel.autoscale(axis="x")
    _label(panel, "Gain (dB), 95 % interval", "")
    return figure


def damping_over_layers(traces: Mapping[str, Tensor], styles: Looks, snr_db: float) -> Figure:
    """Each arm's damping ``(layers, 4)`` on one block: the mean of its four groups, and their range."""
    figure = _column(2.1 + _LINE_INCHES * len(traces) / 2)
    panel = figure.subplots()
    for name, trace in traces.items():
        layers, color = np.arange(2, len(trace) + 2), styles[name].color  # the first layer is undamped
        panel.fill_between(layers, trace.amin(-1), trace.amax(-1), color=color, alpha=0.12, linewidth=0)
        panel.plot(layers, trace.mean(-1), color=color, label=literal(name), linewidth=1)
    panel.set_ylim(bottom=0)
    _label(panel, f"Layer, in one block at {snr_db:g} dB", "Weight of the new value")
    _legend(figure, panel)
    return figure


def _column(height: float) -> Figure:
    return Figure(figsize=(_COLUMN_INCHES, height), layout="constrained")


def _label(panel: Axes, across: str, up: str) -> None:
    panel.set_xlabel(across, fontsize=_POINTS + 1)
    panel.set_ylabel(up, fontsize=_POINTS + 1)
    panel.tick_params(which="both", labelsize=_POINTS)
    panel.grid(alpha=0.3)


def _legend(figure: Figure, panel: Axes) -> None:
    labels = [str(line.get_label()) for line in panel.lines]
    add_legend(figure, labels, loc="outside lower center", ncols=2, fontsize=_POINTS)
