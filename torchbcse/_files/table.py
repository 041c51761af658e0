"""A table of numbers from text, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torchbcse._files.stored import FileError
from torchbcse._files.text import decoded

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+ *")  # not a spreadsheet's #DIV/0!
# What stands where a number was meant: "NaN", "#N/A", "?", "about 0", "5 mm".
_SLIP = re.compile(r"(?i)-?(nan|inf|#.+|n/?a|null|none|\??)|(about|approx|ca)?\W*\d[\d.,]*\W*([cm]?m|\(.*)?")
_SUMMARY = re.compile(r"(?i)\W*(total|sum|mean|average)\b")
_MAX_BYTES = 4 << 20


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    is_comment: bool
    numeric: list[int]  # which cells hold numbers


def read_table(path: Path) -> tuple[list[Row], list[Row], list[str]]:
    """The rows above the numbers, those with the numbers, and all remarks. No data are passed over."""
    if path.stat().st_size > _MAX_BYTES:
        raise FileError(f"{path} is over the limit of {_MAX_BYTES >> 20} MiB; is it the right file?")
    text = unicodedata.normalize("NFKC", decoded(path, path.read_bytes()))
    lines = re.sub("[\u200b\ufeff\x1a]", "", text).replace("\u2212", "-").splitlines()
    delimiter = _delimiter([line.strip() for line in lines if line.strip()])
    rows = [_split(number, line, delimiter) for number, line in enumerate(lines, 1)]
    # A spreadsheet saves an empty cell of a lone column as "". Just above a number, that is a missing value.
    rows = [
        x for x, below in pairwise([*rows, *rows[:1]]) if any(x.cells) or (x.text == '""' and below.numeric)
    ]
    patterns = Counter(tuple(row.numeric) for row in reversed(rows) if row.numeric)
    if not patterns:
        raise FileError(f"{path} holds no rows of numbers; give one row per antenna")
    columns = list(max(patterns, key=lambda pattern: (patterns[pattern], len(pattern))))
    start = next(at for at, row in enumerate(rows) if _is_data(row, columns))
    titles = {row.text for row in rows[:start]}
    body = [row for row in rows[start:] if not row.is_comment and row.text not in titles]
    if odd := [row for row in body if row.numeric != columns or _SUMMARY.match(row.text)]:
        raise refusal(
            path, odd[0], f"expected an antenna's {len(columns)} plain number(s); correct or remove it"
        )
    _check_marks(path, body, delimiter)
    return (
        rows[:start],
        body,
        [x.text if x.is_comment else x.text.partition(" #")[2] for x in rows] + [*titles],
    )


def refusal(path: Path, row: Row, cause: str) -> FileError:
    return FileError(f"{path}, line {row.line} ({row.text[:60]!r}): {cause}")


def _delimiter(lines: list[str]) -> str:
    """Lines such as ``0,5`` hold two numbers, unless a lone name or another line shows that they hold one."""
    numbers = [line for line in lines if _NUMBER.fullmatch(line)]
    name = lines[lines.index(numbers[0]) - 1] if numbers and lines[0] != numbers[0] else ""
    shown = any("," not in line or re.search(r",0\d", line) for line in numbers)
    if 2 * len(numbers) >= len(lines) and (shown or re.fullmatch(r"\W*\w+( *[(\[/][^,]*)?", name)):
        return "\x1f"
    data = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    signs = [(mark, rf"[^\s,]\s*[{mark}]\s*\S") for mark in ";\t|"] + [(" ", r'\d"? +"?[-+.]?\d')]
    for mark, sign in [*signs, (";", ";"), (",", ",")]:
        if 2 * sum(bool(re.search(sign, line)) for line in data) > len(data):
            return mark
    return " "


def _split(number: int, line: str, delimiter: str) -> Row:
    comment = _COMMENT.match(line)
    content = line if comment else line.partition(" #")[0]
    if comment and not line[comment.end() :].startswith(delimiter):  # else "#" names a column
        content = line[comment.end() :]
    if delimiter == " ":  # a unit stays with its name: "x (mm)"
        content = re.sub(r" (?=[(\[])", "", " ".join(content.split()))
    cells = [x.strip(" \t'") for x in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))]
    numeric = [at for at, cell in enumerate(cells) if _NUMBER.fullmatch(cell) and not comment]
    return Row(number, line.strip(), cells, bool(comment), numeric)


def _is_data(row: Row, columns: list[int]) -> bool:
    """A first row with a slip in it, such as NaN or "about 0", must not pass for a title."""
    values = [at for at, cell in enumerate(row.cells) if at in row.numeric or _SLIP.fullmatch(cell)]
    is_title = row.is_comment or (len(columns) > 1 and not row.numeric and "" in row.cells)
    return not is_title and (
        2 * len({*values} & {*columns}) > len(columns) or row.numeric[:1] == columns[:1] == [0]
    )


def _check_marks(path: Path, body: list[Row], delimiter: str) -> None:
    cells = {row.cells[at]: row for row in body for at in row.numeric}
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise refusal(path, cells[commas[0]], "other numbers have a point; use one decimal mark")
    marked = commas or points
    is_open = any(re.fullmatch(r"-?\d\d+", cell) for cell in cells) or (commas and delimiter != ";")
    if marked and is_open and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        raise refusal(path, cells[marked[0]], "are these decimals or thousands? Drop the mark, or add a 0")
