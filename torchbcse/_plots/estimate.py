"""The picture of ``torchbcse estimate --plot``: each user's angular spectrum and constellation."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbcse._core.estimate import Estimate
from torchbcse._model.arrays import AntennaArray
from torchbcse._plots.panels import angular_spectra, draw_symbols, label_spectrum, separated

_MOST_USERS = 16
_MOST_ROWS = 4


def draw_estimate(array: AntennaArray, y: Tensor, estimate: Estimate, title: str) -> Figure:
    """Draw one block ``y`` ``(N, T)`` and its estimate."""
    present = torch.nonzero(estimate.h.any(0)).flatten().tolist()
    users = present[:_MOST_USERS]
    azimuths, spectra = angular_spectra(array, estimate.h)
    symbols = separated(y, estimate)
    columns = 1 if len(users) <= _MOST_ROWS else 2
    rows = math.ceil(len(users) / columns)
    figure = Figure(figsize=(8 * columns, 0.4 + 2.4 * rows), layout="constrained")
    if users != present:
        title += f" ({len(users)} of {len(present)} users)"
    figure.suptitle(title, parse_math=False)
    cells = figure.add_gridspec(rows, 2 * columns, width_ratios=[2.5, 1] * columns)
    for place, user in enumerate(users):
        axes, colour = figure.add_subplot(cells[2 * place]), f"C{place}"
        axes.plot(azimuths, spectra[:, user], color=colour, linewidth=1)
        label_spectrum(axes, f"User {user}: angular spectrum", azimuths)
        draw_symbols(figure.add_subplot(cells[2 * place + 1]), "Before decisions", symbols[[user]], [colour])
    return figure
