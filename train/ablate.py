"""``torchbcse ablate``."""

import glob
import os
from collections import Counter
from pathlib import Path
from typing import Any

from torchbcse._aemmp import checkpoints
from torchbcse._aemmp.model import AEMMP
from torchbcse._aemmp.schedules import Schedule
from torchbcse._experiments.methods import Entry, build_method
from torchbcse._experiments.plans import points_of, results
from torchbcse._experiments.statistics import compare, summarise
from torchbcse._experiments.store import fingerprint
from torchbcse._experiments.tables import Row, as_text, axes_of, write_table
from torchbcse._plots import ablation as plots
from torchbcse._plots.style import save_for_paper
from torchbcse.baselines import StartOnly
from torchbcse.train.config import Ablate


def ablate(config: Ablate) -> None:
    """Run every arm on the same blocks; write the tables, the paired differences and three figures."""
    if any(len(pair) != 2 for pair in config.comparisons):
        raise ValueError(f"comparisons must be pairs [method, against], got {config.comparisons}")
    trained = _trained_arms(config.checkpoints, config.model)
    names = {name for name, _ in trained}
    entries = [
        (name, entry) for name, entry in config.methods.items() if entry is not None and name not in names
    ]
    entries += trained
    rows = results(config, entries, "test")
    if rows is None:
        return
    out, summary = Path(config.out), summarise(rows)
    present = list(dict.fromkeys(row["method"] for row in rows))
    pairs = [(method, against) for method, against in config.comparisons if {method, against} <= set(present)]
    # An arm that no comparison names, such as a user's own, is set against the paper's schedule.
    paper = "paper_full_random" if "paper_full_random" in present else present[0]
    pairs += [(name, paper) for name in present if name in names and not any(name in pair for pair in pairs)]
    differences = [row for pair in pairs if pair[0] != pair[1] for row in compare(rows, *pair)]
    write_table(summary, out / "summary.csv")
    write_table(differences, out / "differences.csv")
    _draw(config, [entry for entry in entries if entry[0] in present], rows, summary)

    axes = axes_of(summary)
    columns = ["lower_quartile", "median", "upper_quartile", "mean", "mean_db", "failed"]
    print("Aligned NMSE of X, dB")
    print(as_text([row for row in summary if row["measure"] == "nmse_x"], [*axes, "method", *columns]))
    print("\nPaired differences, dB, with 95 % intervals; negative favours the method")
    print(as_text(differences, ["method", "against", *axes, "difference_db", "low", "high"]))
    print(f"Tables and figures are in {out}")


def _trained_arms(patterns: list[str], own: dict[str, Any]) -> list[Entry]:
    """An entry for each file; a folder stands for every last.ckpt below it.

    Runs that differ only in their seed share a name. Other files of that name are numbered.
    """
    entries, unused = [], set(own)
    repeats: Counter[str] = Counter()
    recipes: dict[str, dict[str, int]] = {}
    for pattern in map(os.path.expanduser, patterns):
        matches = [Path(pattern)] if Path(pattern).exists() else map(Path, sorted(glob.glob(pattern)))
        paths = [
            path
            for match in matches
            for path in (sorted(match.rglob("last.ckpt")) if match.is_dir() else [match])
        ]
        if not paths:
            raise FileNotFoundError(
                f"checkpoints: found no model at {pattern}; give files, or folders of runs"
            )
        for path in paths:
            record = checkpoints.read_record(path)
            recipe = record.get("training", {}).get("config", {})
            name = str(recipe.get("name", path.stem))
            # A second file of one seed, such as best.ckpt, is no independent replicate.
            run = fingerprint(recipe or {"name": name})
            repeats[run] += 1
            key = fingerprint([recipe | {"seed": None}, repeats[run]])
            variants = recipes.setdefault(name, {})
            number = variants.setdefault(key, len(variants) + 1)
            entry = _loading(path, record["classes"], own)
            unused -= {"_target_" if part == "model" else part for part in record["classes"]}
            entries.append((name if number == 1 else f"{name}_{number}", entry))
    if unused:
        raise ValueError(
            f"model.{min(unused)} names a class of your own for checkpoints, but none of them has one"
        )
    return entries


def _loading(path: Path, classes: dict[str, str], own: dict[str, Any]) -> dict[str, Any]:
    """The entry that opens ``path``. A file never imports a class, so the command must name those in it."""
    entry = {"_target_": "torchbcse.AEMMP.load", "path": str(path)}
    for part, name in classes.items():
        key = "_target_" if part == "model" else part
        if key not in own:
            setting = "model._target_" if part == "model" else f"model.{part}._target_"
            raise ValueError(
                f"{path} has your class {name}; add +{setting}=MODULE.{name}, with its arguments"
            )
        entry[key] = f"{own[key]}.load" if part == "model" else own[key]
    return entry


def _draw(config: Ablate, entries: list[Entry], rows: list[Row], summary: list[Row]) -> None:
    point, out = points_of(config, "test")[0], Path(config.out)
    starts: dict[str, str] = {}
    schedules: dict[str, list[Schedule]] = {}
    for name, entry in entries:
        model = build_method(name, entry, point)
        if isinstance(model, AEMMP | StartOnly):
            starts[name] = model.start
        if isinstance(model, AEMMP) and isinstance(model.schedule, Schedule):
            schedules.setdefault(name, []).append(model.schedule)
    save_for_paper(plots.error_against_snr(summary, starts), out / "error_against_snr")
    save_for_paper(plots.error_against_layers(rows, starts), out / "error_against_layers")
    if schedules:
        save_for_paper(plots.schedules(schedules, starts, max(config.sweep.snr_db)), out / "schedules")
