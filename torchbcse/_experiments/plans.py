"""From a configuration to a table of per-block results; ``ablate`` and ``experiment`` share this."""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from torchbcse._checks import check_count
from torchbcse._core.device import find_device
from torchbcse._experiments.factory import build_array, build_channels
from torchbcse._experiments.folder import (
    check_folder,
    check_redraw,
    publish,
    warn_of_stale,
    warn_of_stale_table,
)
from torchbcse._experiments.identity import identity_of
from torchbcse._experiments.methods import Entry, chosen_methods, chosen_names
from torchbcse._experiments.runner import Plan, Point
from torchbcse._experiments.settings import Run
from torchbcse._experiments.store import Store, fingerprint
from torchbcse._experiments.tables import AXES, Row, read_blocks
from torchbcse._model.constellations import Constellation
from torchbcse._report import report


def results(config: Run, entries: Sequence[Entry], split: str, needs_ids: bool = False) -> list[Row] | None:
    """Run the named method entries and write blocks.csv. None while other shards are still at work."""

    def plan(trials: int, batch_size: int) -> Plan:
        points = points_of(config, split)
        methods = chosen_methods(config, entries, points, needs_ids)
        return Plan(points, methods, trials, batch_size, Store(Path(config.store)), config.recompute_stale)

    return results_of(config, plan)


def results_of(config: Run, make_plan: Callable[[int, int], Plan]) -> list[Row] | None:
    """The same for any plan, which is made from the count of trials and the size of a batch."""
    out = Path(config.out)
    if config.redraw:
        rows = read_blocks(out / "blocks.csv")
        check_redraw(out)
        chosen = chosen_names(config, (row["method"] for row in rows))
        rows = [row for row in rows if row["method"] in chosen]
        warn_of_stale_table(out, rows)
        return rows

    check_count("shard", config.shard, least=0, most=check_count("shards", config.shards) - 1)
    device, trials = find_device(config.device, "device="), check_count("trials", config.trials)
    plan = make_plan(trials, check_count("batch_size", config.batch_size))
    check_folder(config)
    warn_of_stale(plan.computed_by(), "To compute them again, add recompute_stale=true")
    if isinstance(channels := plan.points[0].channel, torch.Tensor) and len(channels) < trials:
        report(
            "warning",
            f"{trials} trials reuse {len(channels)} channels, so the intervals hold for these channels "
            "alone, and are too narrow for others like them",
        )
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
    publish(config, plan)
    return read_blocks(out / "blocks.csv")


def points_of(config: Run, split: str) -> list[Point]:
    Constellation(config.constellation)
    check_count("seed", config.seed, least=0)
    if config.slot is None and config.sweep.pilot_share is not None:
        raise ValueError("sweep.pilot_share is for slots; use experiment=slot_pilots")
    swept = {axis: values for axis in AXES if (values := getattr(config.sweep, axis)) is not None}
    for axis, values in swept.items():
        if not values or len(set(values)) < len(values) or not all(map(math.isfinite, values)):
            raise ValueError(f"sweep.{axis} must list at least one finite value, each once; got {values}")
    points, built = [], {}
    for values in itertools.product(*swept.values()):
        place = dict(zip(swept, values, strict=True))
        array, channel = (
            _varied(config.array, place, "num_antennas"),
            _varied(config.channel, place, "clusters"),
        )
        num_users = place.get("num_users", config.num_users)
        key = fingerprint([array, channel, num_users])
        if key not in built:
            antennas = build_array(array)
            source = build_channels(channel, antennas, num_users, split)
            known_as = (
                hashlib.sha256(source.numpy().tobytes()).hexdigest()  # what a file gave, whatever its name
                if isinstance(source, torch.Tensor)
                else identity_of(channel)
            )
            built[key] = antennas, source, {"array": identity_of(array), "channel": known_as}
        antennas, source, identity = built[key]
        plain = {
            "num_users": num_users,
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
