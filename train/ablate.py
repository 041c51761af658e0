"""``torchbcse ablate``."""

from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from torchbcse._aemmp.model import AEMMP
from torchbcse._aemmp.schedules import Schedule
from torchbcse._amp.adaptive import AdaptiveDamping
from torchbcse._amp.prior import Prior
from torchbcse._core.atomic import atomic_write
from torchbcse._experiments.arms import rivals_of, trained_arms
from torchbcse._experiments.methods import build_method
from torchbcse._experiments.plans import points_of, results
from torchbcse._experiments.statistics import compare, summarise
from torchbcse._experiments.tables import Row, grouped, write_table
from torchbcse._experiments.traces import damping_traces
from torchbcse._experiments.verdict import overall, verdict
from torchbcse._plots import ablation as plots
from torchbcse._plots.style import looks, save_for_paper
from torchbcse._plots.verdict import damping_over_layers, error_against_depth, paired_differences
from torchbcse.baselines import StartOnly
from torchbcse.train.config import Ablate

_PAPER = "paper_full_random"


def ablate(config: Ablate) -> None:
    """Run every arm on the same blocks, print the verdict, and write the tables and figures."""
    if any(len(pair) != 2 for pair in config.comparisons):
        raise ValueError(f"comparisons must be pairs [method, against], got {config.comparisons}")
    point = points_of(config, "test")[0]
    trained = trained_arms(config.checkpoints, config.model)
    own = dict(reversed(trained))  # the first seed of each
    entries = [
        (name, entry) for name, entry in config.methods.items() if entry is not None and name not in own
    ]
    entries += trained
    pairs = [(method, against) for method, against in config.comparisons]
    for name in dict(trained):
        rivals = rivals_of((name, own[name]), build_method(name, own[name], point), entries)
        entries += [rival for rival in rivals if rival[0] not in dict(entries)]
        pairs += [(name, rival) for rival in (*dict(rivals), _PAPER)]
    rows = results(config, entries, "test")
    if rows is None:
        return

    out, summary, present = (
        Path(config.out),
        summarise(rows),
        list(dict.fromkeys(row["method"] for row in rows)),
    )
    pairs = [pair for pair in dict.fromkeys(pairs) if set(pair) <= set(present)]
    pairs += [
        (name, present[0]) for name in present if name in own and not any(name in pair for pair in pairs)
    ]
    differences = [row for pair in pairs if pair[0] != pair[1] for row in compare(rows, *pair)]
    models: dict[str, list[Any]] = {}
    for name, entry in (pair for pair in entries if pair[0] in present):
        models.setdefault(name, []).append(build_method(name, entry, point))
    # Of several trained arms, the one with the least error comes first.
    errors = {
        name: fmean(row["nmse_x"] for row in group) for (name,), group in grouped(rows, "method").items()
    }
    subjects = sorted(own.keys() & errors, key=errors.__getitem__) or list(
        dict.fromkeys(pair[0] for pair in pairs)
    )
    paper = [name for name, (model, *_) in models.items() if _is_paper_damping(model)]
    lines = verdict(rows, differences, subjects, paper)
    print(*lines, sep="\n", flush=True)

    write_table(summary, out / "summary.csv")
    write_table(differences, out / "differences.csv")
    with atomic_write(out / "verdict.txt", overwrite=True) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    _draw_all_arms(config, models, rows, summary)
    styles = looks(present, arms=True)
    if any("layers" in row for row in rows):
        save_for_paper(error_against_depth(rows, styles), out / "error_against_depth")
    if differences:
        save_for_paper(paired_differences(overall(differences)), out / "differences")
    traced = {name: models[name][0] for name in (*subjects[:3], *paper) if name in models}
    if traces := damping_traces(traced, replace(point, snr_db=max(config.sweep.snr_db))):
        save_for_paper(damping_over_layers(traces, styles, max(config.sweep.snr_db)), out / "damping")
    print(f"Tables and figures are in {out}")


def _is_paper_damping(model: object) -> bool:
    """Whether a model has the paper's damping, and nothing learned or added."""
    return (
        isinstance(model, AEMMP)
        and isinstance(model.schedule, AdaptiveDamping)
        and type(model.prior) is Prior
        and model.damping is model.unmixing is None
    )


def _draw_all_arms(config: Ablate, models: dict[str, list[Any]], rows: list[Row], summary: list[Row]) -> None:
    out = Path(config.out)
    starts = {
        name: model.start for name, (model, *_) in models.items() if isinstance(model, AEMMP | StartOnly)
    }
    schedules = {
        name: [model.schedule for model in seeds]
        for name, seeds in models.items()
        if isinstance(seeds[0], AEMMP) and isinstance(seeds[0].schedule, Schedule)
    }
    save_for_paper(plots.error_against_snr(summary, starts), out / "error_against_snr")
    save_for_paper(plots.error_against_layers(rows, starts), out / "error_against_layers")
    if schedules:
        save_for_paper(plots.schedules(schedules, starts, max(config.sweep.snr_db)), out / "schedules")
