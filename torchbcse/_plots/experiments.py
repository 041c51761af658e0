"""The experiments' figures, from summary rows alone."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbcse._experiments.tables import Row, axes_of, grouped
from torchbcse._plots.style import Looks, draw_with_band, labels_of
from torchbcse._plots.text import add_legend

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "block_length": "Block length T",
    "num_antennas": "Antennas N",
    "clusters": "Clusters per user",
    "num_users": "Users K",
    "frequency_offset_turns": "Frequency offset (turns a block)",
    "phase_noise_deg": "Phase noise (degrees)",
    "gain_spread_db": "Spread of gains (dB)",
    "phase_error_deg": "Antennas' phase error (degrees)",
    "noise_spread_db": "Spread of noise levels (dB)",
    "dc_db": "DC (dB)",
    "interferer_db": "Interferer (dB)",
    "interferers": "Interferers",
    "clipping_std": "Clipping (standard deviations)",
    "dropped_share": "Share of samples dropped",
    "impulse_share": "Share of samples with an impulse",
    "impulse_db": "Impulses (dB)",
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
    "good_and_ok": "Share of blocks",
    "wrong_and_ok": "Share of blocks",
}


def curves(summary: Sequence[Row], measures: Sequence[str], styles: Looks) -> Figure:
    """A panel for each measure against the longest swept axis, and a row of them for each other setting."""
    across, others = _across_and_others(summary)
    settings = grouped(summary, *others)
    figure = Figure(figsize=(4.4 * len(measures) + 2.4, 3.9 * len(settings)), layout="constrained")
    panels = figure.subplots(len(settings), len(measures), squeeze=False)
    for row_of_panels, rows in zip(panels, settings.values(), strict=True):
        for panel, measure in zip(row_of_panels, measures, strict=True):
            draw_curves(panel, [row for row in rows if row["measure"] == measure], styles, across)
            panel.set_title(_setting(others, rows[0]))
    add_legend(figure, labels_of(styles), loc="outside right center")
    return figure


def trust_panels(summary: Sequence[Row], styles: Looks) -> Figure:
    """The shares of blocks that are ok and right, and ok but wrong, with a panel for each setting."""
    across, others = _across_and_others(summary)
    settings = grouped([row for row in summary if row["measure"].endswith("_and_ok")], *others)
    columns = math.ceil(math.sqrt(len(settings)))
    lines = math.ceil(len(settings) / columns)
    figure = Figure(figsize=(max(6.4, 3 * columns), 2.4 * lines + 1), layout="constrained")
    panels = figure.subplots(lines, columns, squeeze=False, sharey=True)
    right = {
        name: look._replace(label=f"{look.label}: right and ok", linestyle="-")
        for name, look in styles.items()
    }
    wrong = {
        name: look._replace(label=f"{look.label}: wrong and ok", linestyle=":", marker="x")
        for name, look in styles.items()
    }
    for index, (panel, rows) in enumerate(zip(panels.flat, settings.values(), strict=False)):
        for measure, own_styles in (("good_and_ok", right), ("wrong_and_ok", wrong)):
            draw_curves(panel, [row for row in rows if row["measure"] == measure], own_styles, across)
        panel.set_title(_setting(others, rows[0]), fontsize=10)
        panel.set_ylim(-0.04, 1.04)
        panel.yaxis.label.set_visible(index % columns == 0)
    for panel in panels.flat[len(settings) :]:
        panel.set_axis_off()
    add_legend(figure, labels_of(right) + labels_of(wrong), loc="outside lower center", ncols=2)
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
        draw_with_band(panel, x, value, (low, high), styles[method])
    panel.set(xlabel=_axis_label(across, rows[0]), ylabel=MEASURE_LABELS[measure])
    if bottom is not None:
        panel.set_yscale("log")
        panel.set_ylim(bottom=bottom)
        if len(error_rates) < len(rows):
            panel.text(
                0.02, 0.02, "Points without errors are left out", transform=panel.transAxes, fontsize=8
            )
    ticks = sorted({row[across] for row in rows})
    if across != "strength" or len(ticks) == 1:  # strengths are uneven, so their labels would collide
        panel.set_xticks(ticks)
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
    for panel, ((*_, method), rows) in zip(panels.flat, maps.items(), strict=False):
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
        panel.set_title(f"{styles[method].label}\n{_setting(others, rows[0])}".strip(), fontsize=10)
    for panel in panels.flat[len(maps) :]:
        panel.set_axis_off()
    figure.supxlabel(_AXIS_LABELS["num_antennas"])
    figure.supylabel(_AXIS_LABELS["clusters"])
    figure.colorbar(image, ax=panels, label=MEASURE_LABELS["nmse_x"], shrink=0.8)
    return figure


def _across_and_others(summary: Sequence[Row]) -> tuple[str, list[str]]:
    """The swept axis with the most values, and those that need panels of their own."""
    numeric = [axis for axis in axes_of(summary) if axis != "impairment"]
    across = max(numeric, key=lambda axis: len(grouped(summary, axis)))
    return across, [axis for axis in _varying(summary) if axis != across]


def _varying(summary: Sequence[Row]) -> list[str]:
    """A strength always counts, since nothing else in a figure names it."""
    return [axis for axis in axes_of(summary) if axis == "strength" or len(grouped(summary, axis)) > 1]


def _axis_label(axis: str, row: Row) -> str:
    return _AXIS_LABELS[row["impairment"] if axis == "strength" else axis]


def _setting(axes: Sequence[str], row: Row) -> str:
    return ", ".join(f"{_axis_label(axis, row)} = {row[axis]:g}" for axis in axes if axis != "impairment")
