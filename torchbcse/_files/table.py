"""A table of numbers from text, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbcse._files.stored import FileError
from torchbcse._files.text import read_text
from torchbcse._report import counted

_MAX_BYTES = 4 << 20
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|#[a-z/0]+[!?]", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+ *")  # not a spreadsheet's #DIV/0!
_NO_DELIMITER = "\x1f"


class Table(NamedTuple):
    values: np.ndarray  # float64 (rows, len(columns))
    columns: tuple[int, ...]  # those that hold numbers
    width: int  # of a row, with its text and empty cells
    above: list[list[str]]  # the cells of the lines above the numbers: title, header, units


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    @property
    def numeric(self) -> tuple[int, ...]:
        """Which cells hold numbers."""
        return tuple(at for at, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))


def read_table(path: Path) -> Table:
    """Read past a title, a header, comments, empty rows and columns of text. No row of data is dropped."""
    text = unicodedata.normalize("NFKC", read_text(path, _MAX_BYTES))
    lines = re.sub("[\u200b\ufeff\x1a]", "", text).replace("\u2212", "-").splitlines()
    delimiter = _delimiter(lines)
    rows = [row for number, line in enumerate(lines, 1) if (row := _split(number, line, delimiter)).cells]
    patterns = Counter(row.numeric for row in reversed(rows) if row.numeric and not row.is_comment)
    if not patterns:
        raise FileError(f"{path} holds no rows of numbers; give one row per antenna, such as 0, 0.5, 0")
    columns = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    start = next(at for at, row in enumerate(rows) if row.numeric == columns and not row.is_comment)
    above = [row.cells for row in rows[:start]]
    body = [row for row in rows[start:] if not row.is_comment and (row.numeric or row.cells not in above)]
    # A first row with a slip in it must not pass for a title.
    slips = [row for row in rows[:start] if not row.is_comment and _looks_like_data(row, columns)]
    for row in slips + body:
        if row.numeric != columns:
            raise FileError(
                f"{path}, line {row.line}: expected {counted(len(columns), 'number')} as in "
                f"the other rows, got {lines[row.line - 1].strip()[:60]!r}; correct or remove that line"
            )
    return Table(_numbers(path, body, columns), columns, len(body[0].cells), above)


def _delimiter(lines: list[str]) -> str:
    data = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data) > len(data)

    for delimiter in ";\t|":
        if in_most(rf"[^\s,]\s*{re.escape(delimiter)}\s*\S"):
            return delimiter
    if in_most(r"\d\"? +\"?[-+.]?\d"):
        return " "
    if _is_one_column(lines):
        return _NO_DELIMITER
    return next((delimiter for delimiter in ";," if in_most(delimiter)), " ")


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as ``0,5`` hold one number each. Where nothing shows it, they hold two."""
    filled = [line.strip() for line in lines if line.strip()]
    numbers = [line for line in filled if _NUMBER.fullmatch(line)]
    if 2 * len(numbers) < len(filled):
        return False
    first = filled.index(numbers[0]) if numbers else 0
    has_one_name = first > 0 and re.fullmatch(r"[^\s,]+( *[(\[/].*)?", _COMMENT.sub("", filled[first - 1]))
    return bool(has_one_name) or any("," not in line or re.search(r",0\d", line) for line in numbers)


def _split(number: int, line: str, delimiter: str) -> _Row:
    comment = _COMMENT.match(line)
    content = line[comment.end() :] if comment and not line[comment.end() :].startswith(delimiter) else line
    if delimiter == " ":  # a unit stays with its name: "x (mm)"
        content = re.sub(r" (?=[(\[])", "", " ".join(content.split()))
    if not comment:
        content = content.partition(" #")[0]
    cells = [
        cell.strip(" \t'") for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))
    ]
    return _Row(number, cells if any(cells) else [], bool(comment))


def _looks_like_data(row: _Row, columns: tuple[int, ...]) -> bool:
    values = {*row.numeric, *(at for at, cell in enumerate(row.cells) if _NO_VALUE.fullmatch(cell))}
    return 2 * len(values.intersection(columns)) > len(columns) or row.numeric[:1] == columns[:1] == (0,)


def _numbers(path: Path, rows: list[_Row], columns: tuple[int, ...]) -> np.ndarray:
    cells = [(row.line, row.cells[column]) for row in rows for column in columns]
    with_comma = next(((line, cell) for line, cell in cells if "," in cell), None)
    if with_comma and any("." in cell for _, cell in cells):
        raise FileError(
            f"{path}, line {with_comma[0]}: {with_comma[1]!r} has a comma, while other numbers have a "
            "decimal point; use one decimal mark, and no thousands separator"
        )
    return np.array([float(cell.replace(",", ".")) for _, cell in cells]).reshape(len(rows), len(columns))
