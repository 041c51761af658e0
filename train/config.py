"""The typed form of each command's configuration. The defaults are in conf/."""

import math
import os
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from omegaconf import MISSING, DictConfig, OmegaConf

from torchbcse._experiments.settings import Common, Run

_Config = TypeVar("_Config", bound="Common")

# For names that carry a depth. OmegaConf's resolvers are global, hence the prefix.
OmegaConf.register_new_resolver("torchbcse.product", lambda *factors: math.prod(factors), replace=True)


@dataclass
class Data:
    batch_size: int = MISSING
    snr_db: list[float] = MISSING
    validation_blocks: int = MISSING
    # Keys that came after 0.1.0 have defaults here too, so that its saved configs still run.
    scenarios: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class Optimizer:
    method: str = MISSING
    lr: float = MISSING
    half_life: float = MISSING
    clip: float = MISSING
    smoothing: float = MISSING
    radius: float = MISSING
    network_lr: float = 0.003
    network_clip: float = 1.0


@dataclass
class Arm:
    name: str = MISSING
    learn: list[str] = MISSING


@dataclass
class Train(Common):
    model: dict[str, Any] = MISSING
    arm: Arm = MISSING
    data: Data = MISSING
    optimizer: Optimizer = MISSING
    trainer: dict[str, Any] = MISSING
    logger: dict[str, Any] = MISSING
    resume: Any = MISSING  # true, false or auto


@dataclass
class Experiment(Run):
    title: str | None = MISSING
    looks: dict[str, Any] = MISSING
    plot: str = MISSING
    size: str = MISSING
    sizes: dict[str, int] = MISSING
    show: list[str] = field(default_factory=list)
    against: list[str] = field(default_factory=list)


@dataclass
class Ablate(Run):
    checkpoints: list[str] = MISSING
    comparisons: list[list[str]] = MISSING
    model: dict[str, Any] = field(default_factory=dict)


def validated(config: DictConfig, kind: type[_Config], command: str) -> _Config:
    """``config`` as plain, typed data. OmegaConf's errors name the key at fault."""
    if config.command != command:
        raise ValueError(f"this overlay is for `torchbcse {config.command}`, not `torchbcse {command}`")
    if "sizes" in config and config.size not in config.sizes:
        raise ValueError(f"size must be one of {', '.join(config.sizes)}; got {config.size!r}")
    plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    for key in {"out", "store"} & plain.keys():
        plain[key] = os.path.expanduser(str(plain[key]))
    # Without its nulls, a channel is what earlier runs stored.
    for group in ("channel", "sweep"):
        if isinstance(plain.get(group), dict):
            _drop_unset_impairments(group, plain[group])
    # One value stands for a list of one, as in only=aemmp or sweep.snr_db=20.
    sweep = plain["sweep"] if isinstance(plain.get("sweep"), dict) else {}
    _make_lists(plain, ("only", "show", "checkpoints", "against"))
    for settings in (sweep, sweep.get("impairments", {})):
        _make_lists(settings, tuple(settings))
    return cast(_Config, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), plain)))


def _drop_unset_impairments(group: str, settings: dict[str, Any]) -> None:
    impairments = settings.pop("impairments", None) or {}
    if not isinstance(impairments, dict):
        raise ValueError(f"{group}.impairments takes names and values, as in {group}.impairments.dc_db=0")
    if named := {name: value for name, value in impairments.items() if value is not None}:
        settings["impairments"] = named


def _make_lists(settings: dict[str, Any], keys: tuple[str, ...]) -> None:
    settings |= {key: [settings[key]] for key in keys if isinstance(settings.get(key), str | int | float)}
