"""The paper's two channel models."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbcse._checks import check_count, check_number
from torchbcse._model.arrays import AntennaArray, polarizations


class ChannelDraw(NamedTuple):
    """One block's channel."""

    h: Tensor  # complex128 (N, K)
    grid: Tensor | None = None  # angles that the receiver is told


class ChannelModel(Protocol):
    def draw(self, array: AntennaArray, num_users: int, rng: np.random.Generator) -> ChannelDraw: ...


@dataclass(frozen=True)
class ClusteredChannel:
    """Clusters of plane waves with CN(0, 1) gains, eq. (6).

    Args:
        clusters: For each user. Their centres are uniform over the array's azimuths.
        paths: In each cluster.
        spread_deg: A cluster's paths are uniform over this width, in each angle.
        max_elevation_deg: Where the array resolves elevation, centres lie within this of the horizon.
    """

    clusters: int = 3
    paths: int = 40
    spread_deg: float = 20.0
    max_elevation_deg: float = 25.0

    def __post_init__(self) -> None:
        check_count("clusters", self.clusters, most=1000)
        check_count("paths", self.paths, most=1000)
        for name in ("spread_deg", "max_elevation_deg"):
            check_number(name, getattr(self, name), least=0, most=360)

    def draw(self, array: AntennaArray, num_users: int, rng: np.random.Generator) -> ChannelDraw:
        """One block's channel ``(N, K)`` from ``num_users`` users to ``array``, drawn with ``rng``."""
        responses, gains = self._paths(array, num_users, rng)
        by_polarization = (responses @ gains).mT / math.sqrt(gains.shape[-1])
        return ChannelDraw(by_polarization.flatten(1).mT)

    def _paths(self, array: AntennaArray, num_users: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """One polarisation's responses ``(K, N, paths)``, and the gains ``(K, paths, polarisations)``."""
        panel, count = polarizations(array)
        limits = np.array([panel.azimuth_limit, math.radians(self.max_elevation_deg)])[: panel.num_angles]
        centres = limits * rng.uniform(-1, 1, (num_users, self.clusters, 1, panel.num_angles))
        offsets = rng.uniform(-0.5, 0.5, (num_users, self.clusters, self.paths, panel.num_angles))
        angles = torch.from_numpy(centres + math.radians(self.spread_deg) * offsets).flatten(1, 2).squeeze(-1)
        gains = complex_normal(rng, num_users, self.clusters * self.paths, count)
        return panel.steering(angles).to(gains.dtype), gains


@dataclass(frozen=True)
class KnownGridChannel:
    """Paths on a jittered DFT grid (11) that the receiver knows; each is present with ``sparsity``."""

    sparsity: float = 0.2

    def __post_init__(self) -> None:
        check_number("sparsity", self.sparsity, above=0, most=1)

    def draw(self, array: AntennaArray, num_users: int, rng: np.random.Generator) -> ChannelDraw:
        """One block's channel ``(N, K)`` from ``num_users`` users to ``array``, drawn with ``rng``."""
        if array.num_angles != 1:
            raise ValueError(
                f"the known-grid channel needs an array with one angle, such as a ULA; got {array}"
            )
        size = array.num_antennas
        sines = (2 * np.arange(size) + rng.uniform(-1, 1, size)) / size
        grid = torch.from_numpy(np.sort((sines + 1) % 2 - 1)).asin()
        support = torch.from_numpy(rng.random((size, num_users)) < self.sparsity)
        s = support * complex_normal(rng, size, num_users)
        return ChannelDraw(array.steering(grid).to(s.dtype) @ s, grid)


def complex_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """CN(0, 1) draws in complex128."""
    return torch.view_as_complex(torch.from_numpy(rng.standard_normal((*shape, 2)) * math.sqrt(0.5)))
