"""The picture of ``torchbcse estimate --plot``: each user's angular spectrum and constellation."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbcse._core.estimate import Estimate
from torchbcse._model.arrays import AntennaArray
from torchbcse._plots.panels import angular_spectra, draw_symbols, label_spectrum, separated, user_rows


def draw_estimate(array: AntennaArray, y: Tensor, estimate: Estimate, title: str) -> Figure:
    """Draw one block ``y`` ``(N, T)`` and its estimate."""
    figure, rows = user_rows(torch.nonzero(estimate.h.any(0)).flatten().tolist(), title, width=2.5)
    azimuths, spectra = angular_spectra(array, estimate.h)
    symbols = separated(y, estimate.h, estimate.noise_var)
    for place, (user, left, right) in enumerate(rows):
        left.plot(azimuths, spectra[:, user], color=f"C{place}", linewidth=1)
        label_spectrum(left, f"User {user}: angular spectrum", azimuths)
        draw_symbols(right, "Before decisions", symbols[[user]], [f"C{place}"])
    return figure
