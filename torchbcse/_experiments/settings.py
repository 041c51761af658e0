"""The typed settings of a scenario, and of methods that run on its blocks. The defaults are in conf/."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING


@dataclass
class Common:
    """What all commands share: the scenario, and where to write."""

    command: str = MISSING
    name: str = MISSING
    out: str = MISSING
    seed: int = MISSING
    array: dict[str, Any] = MISSING
    channel: dict[str, Any] = MISSING
    num_users: int = MISSING
    block_length: int = MISSING


@dataclass
class Sweep:
    snr_db: list[float] = MISSING
    block_length: list[int] | None = None
    num_antennas: list[int] | None = None
    clusters: list[int] | None = None
    num_users: list[int] | None = None
    pilot_share: list[float] | None = None
    impairments: dict[str, Any] = field(default_factory=dict)  # the strengths of each, swept on its own


@dataclass
class SlotSettings:
    """What users send in an OFDM slot, and how they arrive. conf/shared/slot.yaml explains each."""

    code_rate: float = MISSING
    mcs: int | None = MISSING
    decoder_iterations: int = MISSING
    pilot_share: float = MISSING
    power_spread_db: float = MISSING
    timing_offset_us: float = MISSING
    frequency_offset_hz: float = MISSING
    interferer_db: list[float] = MISSING


@dataclass
class Run(Common):
    """Methods on shared blocks."""

    constellation: str = MISSING
    sweep: Sweep = MISSING
    methods: dict[str, Any] = MISSING
    only: list[str] | None = MISSING
    trials: int = MISSING
    batch_size: int = MISSING
    store: str = MISSING
    shards: int = MISSING
    shard: int = MISSING
    device: str = MISSING
    threads: int = MISSING
    compile: bool = MISSING
    redraw: bool = MISSING
    recompute_stale: bool = False  # a default, since configurations saved by 0.1.0 lack it
    slot: SlotSettings | None = None  # with these, a block is a coded OFDM slot
