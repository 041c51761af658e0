"""The panels that pictures of an estimate share: angular spectra and constellations."""

import math

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchbcse._core.algebra import power
from torchbcse._core.estimate import Estimate
from torchbcse._model.arrays import AntennaArray
from torchbcse.metrics import known_channel_estimate

_FLOOR_DB = -40
_ELEVATIONS = 37


def angular_spectra(array: AntennaArray, h: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuths ``(L,)`` in degrees, and each user's beam power there ``(L, K)``, in dB below its peak.

    An array that also resolves elevation gives the strongest elevation at each azimuth.
    """
    count = 361 if array.num_angles == 2 else max(361, 8 * min(array.num_antennas, 256))
    azimuths = torch.linspace(-array.azimuth_limit, array.azimuth_limit, count, dtype=torch.float64)
    cuts = [azimuths]
    if array.num_angles == 2:
        elevations = torch.linspace(-math.pi / 2, math.pi / 2, _ELEVATIONS, dtype=torch.float64)
        cuts = [torch.cartesian_prod(azimuths, elevation[None]) for elevation in elevations]
    beams = torch.stack([power(array.steering(cut).mH @ h.to(torch.complex128)) for cut in cuts]).amax(0)
    return azimuths.rad2deg(), (10 * (beams / beams.amax(0)).log10()).clamp_min(_FLOOR_DB)


def separated(y: Tensor, estimate: Estimate) -> Tensor:
    """Symbols ``(K, T)`` by a linear detector with the estimated H. Decisions would hide the noise."""
    # An absent user's channel is zero, and the noise variance may have underflowed to zero too.
    least = 1e-12 * power(estimate.h.to(torch.complex128)).mean()
    return known_channel_estimate(y, estimate.h, estimate.noise_var.double().clamp_min(least))


def label_spectrum(axes: Axes, title: str, azimuths: Tensor) -> None:
    axes.set(title=title, xlabel="azimuth (degrees)", ylabel="power (dB)")
    axes.set(xlim=(float(azimuths[0]), float(azimuths[-1])), ylim=(_FLOOR_DB, 3))
    axes.grid(alpha=0.3)


def draw_symbols(axes: Axes, title: str, symbols: Tensor, colours: list[str]) -> None:
    """Scatter each row of ``symbols`` in its colour."""
    for row, colour in zip(symbols, colours, strict=True):
        axes.plot(row.real, row.imag, ".", color=colour, markersize=3, rasterized=True)
    reach = 1.15 * float(torch.view_as_real(symbols).abs().max())
    axes.set(title=title, xlabel="in-phase", ylabel="quadrature", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.grid(alpha=0.3)
