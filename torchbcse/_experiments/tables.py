"""Tidy CSV files: one row for each observation, one column for each variable."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbcse._core.atomic import atomic_write

FORMAT_VERSION = 1
SETTING_AXES = ("snr_db", "block_length", "num_antennas", "clusters", "num_users", "pilot_share")
_AXES = (*SETTING_AXES, "impairment", "strength")
Row = dict[str, Any]

_REQUIRED = ("snr_db", "method", "replicate", "block")
# Blocks that 0.1.0 stored lack these, and may share a table with newer ones.
_NEWER = {"bound", "predicted_less_true", "good", "bad", "users_right", "wrong_bits", "predicted_wrong_bits"}
_REMEDY = "run again without redraw=true, which rebuilds it from the stored blocks"
_TEXT = ("method", "against", "measure", "impairment")
# A spreadsheet would run such text as a formula, so its cell starts with one more apostrophe.
_FORMULA = re.compile(r"['\s]*[-=+@]")


def write_table(rows: Sequence[Row], path: Path) -> None:
    """A list becomes one cell of space-separated numbers. Tables are derived, so they are replaced."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with (
        atomic_write(path, overwrite=True) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, [*columns, "format_version"], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {name: _cell(value) for name, value in row.items()} | {"format_version": FORMAT_VERSION}
            )


def read_table(path: Path) -> list[Row]:
    """The rows that ``write_table`` wrote, without their empty cells."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path} to draw from; set out= to the folder of a finished run")
    rows = []
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            for cells in csv.DictReader(file):
                if any(cells.values()):
                    rows.append({name: _value(name, cell) for name, cell in cells.items() if cell})
        newest = max(row.pop("format_version") for row in rows)
    except (csv.Error, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a table as torchbcse wrote it; {_REMEDY}") from None
    if newest > FORMAT_VERSION:
        raise ValueError(f"{path} is from a newer release (format version {newest:g}); upgrade torchbcse")
    return rows


def read_blocks(path: Path) -> list[Row]:
    """A table of per-block results, checked for the holes that an edit by hand can leave."""
    rows = read_table(path)
    axes, measure = axes_of(rows), "bler" if "bler" in rows[0] else "nmse_x"
    columns: dict[Any, Any] = {}
    for line, row in enumerate(rows, start=2):
        usual = columns.setdefault(row.get("method"), row.keys() - _NEWER)
        lacking = ({*_REQUIRED, measure, *axes, *usual} - row.keys()) | {
            name for name in row if row[name] != row[name]
        }
        if lacking:
            raise ValueError(f"{path} has no value for {min(lacking)} in row {line}; {_REMEDY}")
    series = grouped(rows, *axes, "method", "replicate").values()
    expected = sorted({row["block"] for row in rows})
    for group in series:
        if sorted(row["block"] for row in group) != expected:
            raise ValueError(f"{path} lacks or repeats blocks of {group[0]['method']}; {_REMEDY}")
    return rows


def grouped(rows: Sequence[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    """Rows by their values in ``columns``, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in columns), []).append(row)
    return groups


def axes_of(rows: Sequence[Row]) -> list[str]:
    return [axis for axis in _AXES if axis in rows[0]]


def as_text(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """A Markdown table that also reads well in a terminal."""
    cells = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    lines = [[_short(cell) for cell in line] for line in cells]
    widths = [max(len(line[index]) for line in lines) for index in range(len(columns))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)) + " |"
        for line in lines
    )


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    if isinstance(value, list):
        return " ".join(f"{part:.2f}" for part in value)
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() or abs(value) >= 1000 else f"{value:.3g}"
    return str(value).replace("|", r"\|")


def _value(name: str, cell: str) -> Any:
    if name in _TEXT:
        return cell.removeprefix("'") if _FORMULA.match(cell) else cell
    return [float(part) for part in cell.split()] if name == "nmse_by_round" else float(cell)
