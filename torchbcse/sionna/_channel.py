"""Sionna's TR 38.901 channels over a whole slot."""

from dataclasses import dataclass

import numpy as np
import torch
from sionna.phy import channel as channels
from sionna.phy.channel import tr38901

from torchbcse._checks import MAX_SUBCARRIERS, check_count, check_number
from torchbcse._model.arrays import AntennaArray
from torchbcse._model.channels import ChannelDraw
from torchbcse._model.standard_channels import check_scenario, seeded_sionna
from torchbcse.sionna._conversions import panel_array

SYMBOLS = 14
_ON_CPU = {"precision": "single", "device": "cpu"}


@dataclass(frozen=True)
class SlotChannel:
    """The uplink of one 120-degree sector over 14 OFDM symbols, with each user at unit mean power.

    Each draw places new users, with one omnidirectional antenna each.

    Args:
        scenario: ``"uma"``, ``"umi"`` or ``"rma"``.
        carrier, subcarrier_spacing: In hertz.
        subcarriers: Their number.
        min_speed_kmh, max_speed_kmh: Speeds are uniform between these.
    """

    scenario: str = "uma"
    carrier: float = 3.5e9
    subcarriers: int = 144
    subcarrier_spacing: float = 30e3
    min_speed_kmh: float = 0.0
    max_speed_kmh: float = 30.0

    def __post_init__(self) -> None:
        check_scenario(self.scenario, self.carrier)
        check_count("subcarriers", self.subcarriers, most=MAX_SUBCARRIERS)
        check_number("subcarrier_spacing", self.subcarrier_spacing, above=1e3)
        slowest = check_number("min_speed_kmh", self.min_speed_kmh)
        if not 0 <= slowest <= check_number("max_speed_kmh", self.max_speed_kmh):
            raise ValueError(f"min_speed_kmh must be from 0 to max_speed_kmh, got {slowest:g}")

    def draw(self, array: AntennaArray, num_users: int, rng: np.random.Generator) -> ChannelDraw:
        """Channels of ``num_users`` at ``array``, drawn with ``rng``.

        Their ``h`` is complex64 ``(N, K, 14, subcarriers)``.
        """
        user = tr38901.PanelArray(1, 1, "single", "V", "omni", self.carrier, **_ON_CPU)
        ends = {"ut_array": user, "bs_array": panel_array(array, self.carrier), "direction": "uplink"}
        with seeded_sionna(int(rng.integers(2**63))), torch.no_grad():
            # A new model each time: an old one keeps draws from its last topology.
            if self.scenario == "rma":
                model = tr38901.RMa(self.carrier, **ends, **_ON_CPU)
            else:
                kind = tr38901.UMa if self.scenario == "uma" else tr38901.UMi
                model = kind(self.carrier, "low", **ends, **_ON_CPU)
            speeds = {
                "min_ut_velocity": self.min_speed_kmh / 3.6,
                "max_ut_velocity": self.max_speed_kmh / 3.6,
            }
            topology = channels.gen_single_sector_topology(1, num_users, self.scenario, **speeds, **_ON_CPU)
            model.set_topology(*topology, los="random")
            gains, delays = model(SYMBOLS, self.subcarrier_spacing * 14 / 15)
        frequencies = channels.subcarrier_frequencies(self.subcarriers, self.subcarrier_spacing, **_ON_CPU)
        h = channels.cir_to_ofdm_channel(frequencies, gains, delays, normalize=True)
        return ChannelDraw(h[0, 0, :, :, 0].contiguous())
