"""The DFT basis of eq. (12), in which the blind baselines take a channel to be sparse."""

import torch
from torch import Tensor

from torchbcse._model.arrays import URA, AntennaArray, LensArray


def to_beams(array: AntennaArray, columns: Tensor, *, taper: bool = False) -> Tensor:
    """Each of ``columns`` ``(B, N, C)`` in the array's N beams; without ``taper`` the map is unitary.

    A lens's ports are beams already, and a URA takes the 2-D DFT. Any other array takes the DFT along
    its antenna index, however they are spaced. The Hann ``taper`` keeps the power of white noise.
    """
    if isinstance(array, LensArray):
        return _hann_across_ports(columns) if taper else columns
    panel = columns.unflatten(1, _panel_shape(array))
    if taper:
        slow, fast = (_hann(size, columns.real) for size in panel.shape[1:3])
        panel = panel * torch.outer(slow, fast).unsqueeze(-1)
    beams: Tensor = torch.fft.fft2(panel, dim=(1, 2), norm="ortho")
    return beams.flatten(1, 2).contiguous()


def from_beams(array: AntennaArray, beams: Tensor) -> Tensor:
    """The inverse of ``to_beams`` without a taper."""
    if isinstance(array, LensArray):
        return beams
    panel: Tensor = torch.fft.ifft2(beams.unflatten(1, _panel_shape(array)), dim=(1, 2), norm="ortho")
    return panel.flatten(1, 2)


def _panel_shape(array: AntennaArray) -> tuple[int, int]:
    if not isinstance(array, URA):
        return 1, array.num_antennas
    return (array.columns, array.rows) if array.plane == "upright" else (array.rows, array.columns)


def _hann(size: int, like: Tensor) -> Tensor:
    """A window of unit mean power. Its zeros fall just outside the array, so no antenna is lost."""
    window = torch.hann_window(size + 1, dtype=like.dtype, device=like.device)[1:]
    return window * window.square().mean().rsqrt()


def _hann_across_ports(ports: Tensor) -> Tensor:
    """A Hann taper on a lens's aperture is the filter (1, 2, 1) on its ports."""
    padded = torch.nn.functional.pad(ports, (0, 0, 1, 1))
    return (padded[:, :-2] + 2 * ports + padded[:, 2:]) / 6**0.5
