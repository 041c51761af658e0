"""The experiments' figures, from summary rows alone."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbcse._experiments.tables import Row, axes_of, grouped
from torchbcse._plots.style import Looks

AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "block_length": "Block length T",
    "num_antennas": "Antennas N",
    "clusters": "Clusters per user",
    "num_users": "Users K",
}
MEASURE_LABELS = {
    "nmse_x": "Median aligned NMSE of X (dB)",
    "nmse_h": "Median aligned NMSE of H (dB)",
    "nmse_x_reference": "Median NMSE of X, by the reference (dB)",
    "nmse_h_reference": "Median NMSE of H, by the reference (dB)",
    "rate": "Mean sum rate (bit per symbol time)",
    "ser": "Symbol error rate",
    "ber": "Bit error rate",
    "goodput": "Mean goodput (bit per symbol time)",
}


def curves(summary: Sequence[Row], measures: Sequence[str], styles: Looks) -> Figure:
    """A panel for each measure against the longest swept axis, and a row of them for each other setting."""
    across = max(axes_of(summary), key=lambda axis: len(grouped(summary, axis)))
    others = [axis for axis in _varying(summary) if axis != across]
    settings = grouped(summary, *others)
    figure = Figure(figsize=(4.4 * len(measures) + 2.4, 3.9 * len(settings)), layout="constrained")
    panels = figure.subplots(len(settings), len(measures), squeeze=False)
    for row_of_panels, (setting, rows) in zip(panels, settings.items(), strict=True):
        for panel, measure in zip(row_of_panels, measures, strict=True):
            draw_curves(panel, [row for row in rows if row["measure"] == measure], styles, across)
            panel.set_title(_setting(others, setting))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def draw_curves(panel: Axes, rows: Sequence[Row], styles: Looks, across: str) -> None:
    """One measure's curve and band for each method in ``rows``."""
    measure = rows[0]["measure"]
    error_rates = [row["value"] for row in rows if measure in ("ser", "ber") and row["value"] > 0]
    bottom = min(error_rates) / 4 if error_rates else None  # of the log axis; None keeps it linear
    for (method,), points in grouped(rows, "method").items():
        x, value, low, high = np.array(
            sorted([row[c] for c in (across, "value", "low", "high")] for row in points)
        ).T
        if method == "known_channel" and measure.startswith("nmse_h"):
            continue  # it is given H
        if bottom is not None:
            low = low.clip(bottom)  # a band down to zero would fill the axis from the point before
            value[value == 0] = np.nan  # no error was seen, which a log axis cannot show
            low[np.isnan(value)] = np.nan
        style = styles[method]
        if np.isfinite(value).sum() > 1:
            panel.fill_between(x, low, high, color=style.color, alpha=0.15, linewidth=0)
        else:  # one point has neither a line nor a band
            style = style._replace(marker=style.marker or "_")
            panel.vlines(x, low, high, color=style.color, alpha=0.3, linewidth=4)
        panel.plot(x, value, **style._asdict(), markersize=5, linewidth=1.3)
    panel.set(xlabel=AXIS_LABELS[across], ylabel=MEASURE_LABELS[measure])
    if bottom is not None:
        panel.set_yscale("log")
        panel.set_ylim(bottom=bottom)
        if len(error_rates) < len(rows):
            panel.text(
                0.02, 0.02, "Points without errors are left out", transform=panel.transAxes, fontsize=8
            )
    panel.set_xticks(sorted({row[across] for row in rows}))
    panel.grid(alpha=0.3)


def phase_diagram(summary: Sequence[Row], styles: Looks) -> Figure:
    """A map of the median NMSE of X over antennas and clusters for each method and other setting."""
    others = [axis for axis in _varying(summary) if axis not in ("num_antennas", "clusters")]
    maps = grouped([row for row in summary if row["measure"] == "nmse_x"], *others, "method")
    columns = min(4, len(maps))
    lines = math.ceil(len(maps) / columns)
    figure = Figure(figsize=(2.9 * columns + 1, 2.6 * lines + 0.4), layout="constrained")
    panels = figure.subplots(lines, columns, squeeze=False)
    best = min(-1.0, *(row["value"] for rows in maps.values() for row in rows))
    for panel, ((*setting, method), rows) in zip(panels.flat, maps.items(), strict=False):
        antennas, clusters = (sorted({row[axis] for row in rows}) for axis in ("num_antennas", "clusters"))
        cells = np.full((len(clusters), len(antennas)), np.nan)
        for row in rows:
            y, x = clusters.index(row["clusters"]), antennas.index(row["num_antennas"])
            cells[y, x] = row["value"]
            ink = "black" if row["value"] < best / 2 else "white"
            panel.text(x, y, f"{row['value']:.0f}", ha="center", va="center", fontsize=8, color=ink)
        image = panel.imshow(cells, origin="lower", cmap="viridis_r", vmin=best, vmax=0, aspect="auto")
        panel.set_xticks(range(len(antennas)), [f"{value:g}" for value in antennas])
        panel.set_yticks(range(len(clusters)), [f"{value:g}" for value in clusters])
        panel.set_title(f"{styles[method].label}\n{_setting(others, setting)}".strip(), fontsize=10)
    for panel in panels.flat[len(maps) :]:
        panel.set_axis_off()
    figure.supxlabel(AXIS_LABELS["num_antennas"])
    figure.supylabel(AXIS_LABELS["clusters"])
    figure.colorbar(image, ax=panels, label=MEASURE_LABELS["nmse_x"], shrink=0.8)
    return figure


def _varying(summary: Sequence[Row]) -> list[str]:
    return [axis for axis in axes_of(summary) if len(grouped(summary, axis)) > 1]


def _setting(axes: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{AXIS_LABELS[axis]} = {value:g}" for axis, value in zip(axes, values, strict=True))
