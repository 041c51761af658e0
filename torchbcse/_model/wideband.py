"""The clustered channel over a whole OFDM slot: each path also has a delay and a Doppler shift."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbcse._checks import check_number
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.channels import ClusteredChannel
from torchbcse._model.slots import SlotFormat

_DELAY_SCALING = 2.3  # how much wider the delays are spread than their power: TR 38.901's r_tau for UMa
_CLUSTER_DEPTH = 0.05  # the range of delays within a cluster, against the mean delay of the clusters


@dataclass(frozen=True)
class WidebandChannel(ClusteredChannel):
    """``ClusteredChannel`` with delays and Doppler shifts, for ``simulate_slots``.

    Clusters arrive after exponential delays, and later ones are weaker. The first path has no delay. Each
    path leaves the moving user in its own direction, and is shifted by ``max_doppler`` times its cosine.

    Args:
        clusters, paths, spread_deg, max_elevation_deg: As for narrowband blocks, with other defaults.
        delay_spread: The root mean square of each user's delays about their mean, in seconds.
        max_doppler: Speed over wavelength, in hertz: 97 for 30 km/h at 3.5 GHz.
    """

    clusters: int = 6
    paths: int = 20
    spread_deg: float = 10.0
    delay_spread: float = 300e-9
    max_doppler: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= check_number("delay_spread", self.delay_spread) <= 1:
            raise ValueError(f"delay_spread must be 0 to 1 seconds, such as 300e-9; got {self.delay_spread}")
        check_number("max_doppler", self.max_doppler, least=0)

    def _draw_user(self, array: AntennaArray, slot: SlotFormat, rng: np.random.Generator) -> Tensor:
        """One user's channel, complex128 ``(N, S, F)``, of unit mean power."""
        (responses,), (gains,) = self._paths(array, 1, rng)
        delays, powers = self._profile(rng)
        shifts = self.max_doppler * np.cos(rng.uniform(0, 2 * math.pi, len(delays)))
        at_antennas = (responses * (gains.mT * torch.from_numpy(powers).sqrt())[:, None]).flatten(0, 1)
        in_time = doppler_phases(slot, torch.from_numpy(shifts))
        h = (at_antennas[:, None] * in_time.mT) @ delay_phases(slot, torch.from_numpy(delays))
        return h * (math.sqrt(h.numel()) / torch.view_as_real(h).norm())

    def _profile(self, rng: np.random.Generator) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each path's delay in seconds, and its share of the power."""
        arrivals = rng.exponential(1, (self.clusters, 1))
        delays = (arrivals + rng.uniform(0, _CLUSTER_DEPTH, (self.clusters, self.paths))).ravel()
        delays -= delays.min()
        powers = np.exp((1 - _DELAY_SCALING) * delays)
        powers /= powers.sum()
        spread = math.sqrt(powers @ (delays - powers @ delays) ** 2)
        return delays * (self.delay_spread / spread if spread else 0), powers


def delay_phases(slot: SlotFormat, delays: Tensor) -> Tensor:
    """``exp(-j 2 pi f delay)`` at each subcarrier, ``(..., F)``; f is zero at subcarrier ``F // 2``."""
    steps = torch.arange(slot.subcarriers, dtype=delays.dtype, device=delays.device) - slot.subcarriers // 2
    return torch.exp(-2j * math.pi * slot.subcarrier_spacing * delays[..., None] * steps)


def doppler_phases(slot: SlotFormat, shifts: Tensor) -> Tensor:
    """``exp(j 2 pi shift t)`` at each symbol, ``(..., S)``; t is zero at the first."""
    steps = torch.arange(slot.symbols, dtype=shifts.dtype, device=shifts.device)
    return torch.exp(2j * math.pi * slot.symbol_duration * shifts[..., None] * steps)


def offset_phases(slot: SlotFormat, delays: Tensor, shifts: Tensor) -> Tensor:
    """What K users' ``delays`` in seconds and ``shifts`` in hertz do to their channels, ``(K, S, F)``."""
    return doppler_phases(slot, shifts)[:, :, None] * delay_phases(slot, delays)[:, None]
