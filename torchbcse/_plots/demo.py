"""The picture of ``torchbcse demo``: spectra, constellations before and after, and convergence."""

from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchbcse._core.estimate import Estimate
from torchbcse._model.arrays import AntennaArray
from torchbcse._plots.panels import angular_spectra, draw_symbols, label_spectrum, separated

_USERS_SHOWN = 2


def draw_demo(
    array: AntennaArray,
    y: Tensor,
    h: Tensor,
    estimate: Estimate,
    *,
    title: str,
    nmse_by_round: Tensor,
    levels: Mapping[str, float],
) -> Figure:
    """Draw one block ``y`` ``(N, T)``, its true ``h``, and an estimate with the users in the same order.

    Args:
        nmse_by_round: AEM-MP's NMSE in dB on all blocks, ``(B, rounds)``.
        levels: NMSEs to mark beside it, by name.
    """
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    figure.suptitle(title)
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1.3], squeeze=False)[:, 0]
    azimuths, true = angular_spectra(array, h)
    _, estimated = angular_spectra(array, estimate.h)
    for user, axes in enumerate(top.subplots(1, _USERS_SHOWN)):
        axes.plot(azimuths, true[:, user], color="0.75", linewidth=3, label="true")
        axes.plot(azimuths, estimated[:, user], color=f"C{user}", linewidth=0.9, label="estimated")
        label_spectrum(axes, f"Angular spectrum of user {user}", azimuths)
        axes.set_ylim(-25, 6)  # above the sidelobes, with room for the legend
        axes.legend(loc="upper center", ncols=2, frameon=False)
    before, after, convergence = bottom.subplots(1, 3, width_ratios=[1, 1, 1.6])
    strongest = y.norm(dim=-1).topk(h.shape[-1]).indices
    draw_symbols(before, f"Before: {len(strongest)} antennas", y[strongest], ["0.4"] * len(strongest))
    colours = [f"C{user}" for user in range(h.shape[-1])]
    draw_symbols(after, f"After: {len(colours)} users", separated(y, estimate), colours)
    _draw_convergence(convergence, nmse_by_round, levels)
    return figure


def _draw_convergence(axes: Axes, nmse_by_round: Tensor, levels: Mapping[str, float]) -> None:
    rounds = torch.arange(1, nmse_by_round.shape[1] + 1)
    axes.plot(rounds, nmse_by_round.mT, color="C0", alpha=0.2, linewidth=0.8)
    axes.plot(rounds, nmse_by_round.quantile(0.5, dim=0), ".-", color="C0", label="AEM-MP, exact mode")
    for place, (name, level) in enumerate(levels.items(), start=1):
        axes.axhline(level, color=f"C{place}", linestyle="--", label=name)
    axes.set(
        title="Convergence: median, and each block", xlabel="EM round", ylabel="NMSE of the symbols (dB)"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right")
