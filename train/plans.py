"""From a configuration to a table of per-block results; ``ablate`` and ``experiment`` share this."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchbcse._checks import check_choice, check_count
from torchbcse._device import find_device
from torchbcse._estimators.aemmp import AEMMP
from torchbcse._experiments.runner import GIVEN, Method, Plan, Point, frame_of
from torchbcse._experiments.store import Store, fingerprint
from torchbcse._experiments.tables import AXES, Row, read_blocks, write_table
from torchbcse._files.atomic import atomic_write
from torchbcse._model.constellations import Constellation
from torchbcse.train.config import Run
from torchbcse.train.factory import build, build_array, build_channels
from torchbcse.train.identity import identity_of, method_identity

_SCENARIO = ("array", "channel", "num_users", "block_length", "constellation", "seed")


def results(config: Run, entries: Sequence[tuple[str, dict[str, Any]]], split: str) -> list[Row] | None:
    """Run the named method entries and write blocks.csv. None while other shards are still at work."""
    out = Path(config.out)
    if not config.redraw:
        check_count("shard", config.shard, least=0, most=check_count("shards", config.shards) - 1)
        device, points = find_device(config.device, "device="), points_of(config, split)
        methods = _methods(config, entries, points)
        trials, batch_size = (
            check_count("trials", config.trials),
            check_count("batch_size", config.batch_size),
        )
        plan = Plan(points, methods, trials, batch_size, Store(Path(config.store)))
        scenario = {"format_version": 1} | {key: getattr(config, key) for key in _SCENARIO}
        _check_folder(out, scenario)
        out.mkdir(parents=True, exist_ok=True)
        threads = torch.get_num_threads()
        torch.set_num_threads(check_count("threads", config.threads))
        try:
            plan.run(device, config.shard, config.shards)
        finally:
            torch.set_num_threads(threads)
        if lacking := plan.missing():
            print(f"Shard {config.shard} is done; {lacking} results to go. The last one writes the tables.")
            return None
        _publish(out, scenario, plan.rows())
    return read_blocks(out / "blocks.csv")


def build_method(name: str, entry: dict[str, Any], point: Point, fused: bool = False) -> Any:
    """The estimator of one entry. ``given`` and ``flatten`` are for the runner; the rest are arguments."""
    arguments = {key: value for key, value in entry.items() if key not in ("given", "flatten")}
    if fixed := {"array", "num_users", "constellation"} & arguments.keys():
        raise ValueError(
            f"methods.{name}.{fixed.pop()} comes from the scenario; set it there, or wrap the method"
        )
    if point.constellation != "gaussian":
        arguments["constellation"] = point.constellation
    if fused and str(entry.get("_target_")).startswith("torchbcse.AEMMP"):
        arguments.setdefault("compile", True)
    estimator = build(f"methods.{name}", arguments, array=point.array, num_users=point.num_users)
    if not callable(estimator):
        raise ValueError(f"methods.{name} must build something that can be called on y")
    if entry.get("flatten"):
        if not isinstance(estimator, AEMMP):
            raise ValueError(f"methods.{name}.flatten applies to an AEMMP only")
        return estimator.flattened()
    return estimator


def _methods(
    config: Run, entries: Sequence[tuple[str, dict[str, Any]]], points: Sequence[Point]
) -> list[Method]:
    names = list(dict.fromkeys(name for name, _ in entries))
    chosen = [check_choice("only", name, names) for name in config.only or names]
    methods: list[Method] = []
    for name, entry in (pair for pair in entries if pair[0] in chosen):
        if not isinstance(entry, dict):
            raise ValueError(f"methods.{name} must be a mapping with a _target_, or null to leave it out")

        def make(point: Point, name: str = name, entry: dict[str, Any] = entry) -> Any:
            return build_method(name, entry, point, config.compile)

        for point in points:  # a mistake should show now, not hours in
            if frame_of(make(point), point).overhead >= point.block_length:
                raise ValueError(f"methods.{name} has no room for data in {point.block_length} symbols")
        given = tuple(check_choice(f"methods.{name}.given", truth, GIVEN) for truth in entry.get("given", []))
        replicate = sum(method.name == name for method in methods)
        methods.append(Method(name, replicate, method_identity(entry), make, given))
    if not methods:
        raise ValueError("there is no method to run; add one under methods")
    return methods


def points_of(config: Run, split: str) -> list[Point]:
    Constellation(config.constellation)
    swept = {axis: values for axis in AXES if (values := getattr(config.sweep, axis)) is not None}
    for axis, values in swept.items():
        if not values or len(set(values)) < len(values):
            raise ValueError(f"sweep.{axis} must list at least one value, each once; got {values}")
    points, built = [], {}
    for values in itertools.product(*swept.values()):
        place = dict(zip(swept, values, strict=True))
        array, channel = (
            _varied(config.array, place, "num_antennas"),
            _varied(config.channel, place, "clusters"),
        )
        key = fingerprint([array, channel])
        if key not in built:
            antennas = build_array(array)
            source = build_channels(channel, antennas, config.num_users, split)
            known_as = (
                hashlib.sha256(source.numpy().tobytes()).hexdigest()  # what a file gave, whatever its name
                if isinstance(source, torch.Tensor)
                else identity_of(channel)
            )
            built[key] = antennas, source, {"array": identity_of(array), "channel": known_as}
        antennas, source, identity = built[key]
        plain = {
            "num_users": config.num_users,
            "block_length": place.get("block_length", config.block_length),
            "snr_db": place["snr_db"],
            "constellation": config.constellation,
            "seed": config.seed,
        }
        points.append(Point(place, identity | plain, antennas, source, **plain))
    return points


def _varied(entry: dict[str, Any], place: dict[str, Any], axis: str) -> dict[str, Any]:
    if axis not in place:
        return entry
    if axis not in entry:
        raise ValueError(f"sweep.{axis} needs an array or channel with a setting `{axis}`; set it to null")
    return entry | {axis: place[axis]}


def _check_folder(out: Path, scenario: dict[str, Any]) -> None:
    """Refuse to replace a user's own files, or the tables of another scenario."""
    path = out / "settings.json"
    try:
        stored = json.loads(path.read_text()) if path.exists() else None
    except ValueError:
        stored = {}
    if stored is None:
        if taken := [file.name for file in out.glob("*") if file.suffix in (".csv", ".png", ".pdf")]:
            raise FileExistsError(f"{out} holds {taken[0]}, which no run wrote there; choose another out=")
    elif changed := [
        key for key in scenario if not isinstance(stored, dict) or stored.get(key) != scenario[key]
    ]:
        raise ValueError(
            f"{out} holds results for other settings ({', '.join(changed)}); choose another out="
        )


def _publish(out: Path, scenario: dict[str, Any], rows: list[Row]) -> None:
    _check_folder(out, scenario)  # again: another job of a multirun may have finished first
    table = out / "blocks.csv"
    if table.exists() and table.read_bytes().count(b"\n") > len(rows) + 1:
        print(f"The tables in {out} now cover less. The store keeps the rest, for the earlier command.")
    with atomic_write(out / "settings.json", overwrite=True) as temporary:
        temporary.write_text(json.dumps(scenario, indent=1) + "\n")
    write_table(rows, table)
