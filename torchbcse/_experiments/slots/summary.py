"""Curves and thresholds of slots, with 95 % intervals. Whole slots are resampled: users fail together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchbcse._experiments.tables import Row, axes_of, grouped

MEASURES = ("bler", "goodput", "ber", "predicted_ber")
TARGET_BLER = 0.1
_RELIABLE_BLER = 0.005
_ENOUGH_WRONG_BITS = 1000  # errors come in bursts, so fewer say little of the ratios
_RESAMPLES = 1000
Floats = NDArray[np.float64]


def summarise_slots(rows: Sequence[Row]) -> list[Row]:
    """A row for each point, method and measure: the mean over slots."""
    axes, summary = [*axes_of(rows), "method"], []
    for key, group in grouped(rows, *axes).items():
        for measure in MEASURES:
            value, *resampled = _means(group, measure)
            low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
            row = dict(zip(axes, key, strict=True)) | {"measure": measure, "trials": len(group)}
            row |= {"codewords": len(group) * group[0]["codewords"], "pilots": group[0]["pilots"]}
            summary.append(row | {"value": float(value), "low": low, "high": high})
    return summary


def thresholds(rows: Sequence[Row], against: Sequence[str]) -> list[Row]:
    """A row for each method and share of pilots. An SNR beyond the sweep is infinite.

    ``gap_to_NAME`` is the threshold less that method's, with an interval from the same resampled slots.
    ``goodput_lead`` is the least by which the first method beats this one, where its own BLER is under 0.5 %.
    ``predicted_low`` and ``_high`` bound the BER that the ratios predict over the true one.
    """
    curves = {key: _by_snr(group) for key, group in grouped(rows, "method", "pilots").items()}
    crossings = {key: _crossings(curve) for key, curve in curves.items()}
    first, table = next(iter(curves.values())), []
    for (method, pilots), curve in curves.items():
        row: Row = {"method": method, "pilots": pilots} | _interval("threshold_db", crossings[method, pilots])
        for name in against:
            theirs = {share: values for (other, share), values in crossings.items() if other == name}
            if name != method and (pilots in theirs or len(theirs) == 1):
                with np.errstate(invalid="ignore"):  # both may lie beyond the sweep
                    gap = crossings[method, pilots] - theirs.get(pilots, next(iter(theirs.values())))
                row |= _interval(f"gap_to_{name}", gap)
        top = max(curve)
        row |= {"top_snr_db": top, "top_bler": _mean(curve[top], "bler")}
        table.append(row | ({} if curve is first else _goodput_lead(first, curve)) | _calibration(curve))
    return table


def crossing(snr_db: Floats, bler: Floats, codewords: float) -> float:
    """Where ``bler`` last falls through 10 %, on a line through its logarithms at ascending ``snr_db``."""
    above = np.flatnonzero(bler > TARGET_BLER)
    if not len(above):
        return float(snr_db[0]) if bler[0] == TARGET_BLER else -np.inf
    if (last := above[-1]) == len(bler) - 1:
        return np.inf
    # No error at all counts as half of one.
    before, after = np.log(np.maximum(bler[last : last + 2], min(0.5 / codewords, TARGET_BLER / 2)))
    return float(np.interp(np.log(TARGET_BLER), [after, before], snr_db[[last + 1, last]]))


def _by_snr(rows: Sequence[Row]) -> dict[float, list[Row]]:
    return {snr: group for (snr,), group in sorted(grouped(rows, "snr_db").items())}


def _mean(slots: Sequence[Row], measure: str) -> float:
    return float(np.mean([row[measure] for row in slots]))


def _means(slots: Sequence[Row], measure: str) -> Floats:
    """The mean, and then that of each resample. Every point and method has the same resamples."""
    values = np.array([row[measure] for row in sorted(slots, key=lambda row: row["block"])])
    picks = np.random.default_rng(0).integers(len(values), size=(_RESAMPLES, len(values)))
    return np.concatenate([[values.mean()], values[picks].mean(1)])


def _crossings(curve: dict[float, list[Row]]) -> Floats:
    slots, snr_db = next(iter(curve.values())), np.array(list(curve))
    # Rounded, so that exactly one failure in ten is 10 %, whatever the order of the sum.
    bler = np.stack([_means(group, "bler") for group in curve.values()], 1).round(6)
    return np.array([crossing(snr_db, sample, len(slots) * slots[0]["codewords"]) for sample in bler])


def _interval(name: str, values: Floats) -> Row:
    value, resampled = values[0], values[1:]
    if np.isnan(value):
        return {}
    # A resample that says nothing widens both ends.
    low = np.quantile(np.where(np.isnan(resampled), -np.inf, resampled), 0.025, method="lower")
    high = np.quantile(np.where(np.isnan(resampled), np.inf, resampled), 0.975, method="higher")
    return {name: float(value), f"{name}_low": float(low), f"{name}_high": float(high)}


def _goodput_lead(ours: dict[float, list[Row]], theirs: dict[float, list[Row]]) -> Row:
    reliable = [snr for snr in ours.keys() & theirs.keys() if _mean(ours[snr], "bler") < _RELIABLE_BLER]
    shares = [_mean(theirs[snr], "goodput") / _mean(ours[snr], "goodput") for snr in reliable]
    return {"goodput_lead": 1 / max(shares) - 1 if max(shares) else np.inf} if shares else {}


def _calibration(curve: dict[float, list[Row]]) -> Row:
    """Over the SNRs where enough bits are wrong, or are predicted to be."""
    ratios = []
    for slots in curve.values():
        predicted, true = _mean(slots, "predicted_ber"), _mean(slots, "ber")
        if max(predicted, true) * len(slots) * slots[0]["coded_bits"] >= _ENOUGH_WRONG_BITS:
            ratios.append(predicted / true if true else np.inf)
    return {"predicted_low": min(ratios), "predicted_high": max(ratios)} if ratios else {}
