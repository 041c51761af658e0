"""Summaries and paired differences, with 95 % intervals over blocks and over replicates."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats

from torchbcse import metrics
from torchbcse._experiments.tables import Row, axes_of, grouped

_RESAMPLES = 1000
_NMSE = ("nmse_x", "nmse_x_reference", "nmse_h", "nmse_h_reference")
_AVERAGED = ("rate", "ser", "ber", "goodput", "ok", "good", "good_and_ok", "wrong_and_ok", "users_right")
Values = NDArray[np.float64]  # (replicates, blocks); NaN where a block does not count


class _Measure(NamedTuple):
    column: str
    statistic: Callable[..., Any]
    among: str | None = None  # only the blocks with a 1 in this column count


MEASURES = {
    **{name: _Measure(name, np.nanmedian) for name in (*_NMSE, "bound", "predicted_less_true")},
    **{name: _Measure(name, np.nanmean) for name in _AVERAGED},
    "bad_among_ok": _Measure("bad", np.nanmean, among="ok"),
    "ok_among_good": _Measure("ok", np.nanmean, among="good"),
    "wrong_bits_among_ok": _Measure("wrong_bits", np.nansum, among="ok"),
    "predicted_wrong_bits_among_ok": _Measure("predicted_wrong_bits", np.nansum, among="ok"),
}


def summarise(rows: Sequence[Row]) -> list[Row]:
    """A row for each point, method and measure. ``trials`` is the number of blocks that count in it."""
    axes, summary = axes_of(rows), []
    for key, group in grouped([_with_outcome(row) for row in rows], *axes, "method").items():
        for measure, (column, statistic, among) in MEASURES.items():
            if not any(column in row for row in group):
                continue
            values = _matrix(group, column)
            if among:
                values[_matrix(group, among) != 1] = np.nan
            if not (trials := int((~np.isnan(values)).any(0).sum())):
                continue
            value, low, high = _bootstrap(values, statistic)
            row = dict(zip((*axes, "method"), key, strict=True))
            row |= {"measure": measure, "trials": trials, "replicates": len(values)}
            row |= {"value": value, "low": low, "high": high}
            if measure in _NMSE:
                row |= metrics.summarize(torch.from_numpy(values)) | {"mean_db": float(values.mean())}
            summary.append(row)
    return summary


def _with_outcome(row: Row) -> Row:
    """Adds whether a block was ok and right, or ok and wrong. With QAM, one wrong symbol makes it wrong."""
    if "good" not in row:
        return row
    wrong = 1 - row["good"] if "ser" in row else row["bad"]
    return row | {"good_and_ok": row["good"] * row["ok"], "wrong_and_ok": wrong * row["ok"]}


def compare(rows: Sequence[Row], method: str, against: str) -> list[Row]:
    """The mean over blocks of the difference in aligned NMSE, in dB: at each point, then over all of them.

    Negative favours ``method``. The interval is Student's, with the variance over blocks added to that
    over each side's replicates, and Satterthwaite's degrees of freedom.
    """
    axes = axes_of(rows)
    places: list[tuple[dict[str, Any], Sequence[Row]]] = [
        (dict(zip(axes, key, strict=True)), group) for key, group in grouped(rows, *axes).items()
    ]
    if len(places) > 1:
        places.append((dict.fromkeys(axes, "all"), rows))
    comparisons = []
    for place, group in places:
        ours, theirs = (
            _matrix([row for row in group if row["method"] == name], "nmse_x") for name in (method, against)
        )
        difference = ours.mean(0) - theirs.mean(0)
        samples = [sample for sample in (difference, ours.mean(1), theirs.mean(1)) if len(sample) > 1]
        variances = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
        reach = 0.0 if samples else np.inf
        if variances.sum() > 0:
            freedom = variances.sum() ** 2 / sum(
                v**2 / (len(s) - 1) for v, s in zip(variances, samples, strict=True)
            )
            reach = stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())
        mean = float(difference.mean())
        interval = {"difference_db": mean, "low": mean - float(reach), "high": mean + float(reach)}
        comparisons.append({"method": method, "against": against, **place, **interval})
    return comparisons


def _matrix(rows: Sequence[Row], measure: str) -> Values:
    """A block's values at several points share its channel, so they are averaged, not counted apart."""
    return np.array(
        [
            [
                np.mean([row.get(measure, np.nan) for row in same])
                for _, same in sorted(grouped(group, "block").items())
            ]
            for group in grouped(rows, "replicate").values()
        ]
    )


def _bootstrap(values: Values, statistic: Callable[..., Any]) -> tuple[float, float, float]:
    rng = np.random.default_rng(0)
    replicates = rng.integers(len(values), size=(_RESAMPLES, len(values), 1))
    blocks = rng.integers(values.shape[1], size=(_RESAMPLES, 1, values.shape[1]))
    # A resample may hold no block that counts, which NumPy warns of.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, high = np.nanquantile(statistic(values[replicates, blocks], axis=(1, 2)), [0.025, 0.975])
    return float(statistic(values)), float(low), float(high)
