"""What the words around a table of positions say: which columns are coordinates, and in which unit."""

import re
from collections.abc import Iterable
from pathlib import Path

from torchbcse._files.table import Row, refusal

NAME_THEM = "name the coordinates x, y or z in a header, such as y,z for a panel"
_UNITS = {"m": "m|met(?:er|re)s?", "cm": "cm|centimet(?:er|re)s?", "mm": "mm|millimet(?:er|re)s?"}
_UNITS["wavelengths"] = "λ|lambdas?|wl|wavelengths?"
_UNIT = "|".join([*_UNITS.values(), r"in(?! +\w)|inch\w*|ft|feet|[dkμun]m|micro(?:n|met)\w*|mils?|yards?"])
_AXIS = rf"\b(?:pos|p)?([xyz])(?:pos|coord|{_UNIT})?\b"
_DIRECTION = r"\b(?:up|down|left|right|forward|east|north|height|width|depth|horizontal|vertical)\b"
_INDEX = r"(?:\b(?:index|idx|id|n|no|nr|number|ant|antenna|element|ch|channel|port|columns)\b|[\W\d])*$"
_OTHER = r"\b(?:name|label|serial|gain|phase|amplitude|weight|delay|cable|pol\w*|row|col|column)\b"
_NAME = r"[^\W\d]+(?: ?[(\[]\w+[)\]]| in \w+)?"


def coordinates(path: Path, above: list[Row], first: Row) -> dict[int, str]:
    """The coordinates' names and units, by their places among a row's numbers; empty with no header."""
    for row in reversed(above):
        given = [row.cells[at] for at in first.numeric if at < len(row.cells)]
        fits = len(given) == len(first.numeric) and all(given[1:]) and not any(row.cells[len(first.cells) :])
        if not fits:  # such as "# columns: y z"
            run = re.search(rf"(?:(?={_AXIS}){_NAME}(?:[\s,;|]+|$)){{2,3}}", _plain(row.text))
            given = re.findall(_NAME, run[0]) if run else []
        names = {at: x for at, x in enumerate(given) if not re.match(f"{_INDEX}|.*{_OTHER}", _plain(x))}
        axes, directions = axes_in(",".join(names.values())), re.findall(_DIRECTION, _plain(row.text))
        is_listed = not row.is_comment and re.fullmatch(f"({_NAME}([,;|\t] *|$))+", row.text)
        if len(axes) + fits * len(directions) > 1 or (is_listed and len({*names.values()}) > 1):
            if strangers := [name for name in names.values() if not axes_in(name) and len(axes) < 3]:
                raise refusal(path, row, f"column {strangers[0]!r} is not understood; {NAME_THEM}")
            names = {at: name for at, name in names.items() if axes_in(name)}
            is_remark = row.is_comment and directions and [*axes] != sorted(axes)
            if is_remark or len(given) != len(first.numeric) or not len({*axes}) == len(axes) == len(names):
                if axes == "xyz":
                    continue
                raise refusal(path, row, f"it is not clear which column is which; {NAME_THEM}")
        elif len(names) != 1 or not (axes or (len(given) > 1 and row is above[-1])):
            continue
        if fits and any(axes_in(x) or re.match(_DIRECTION, _plain(x)) for x in {*row.cells} - {*given}):
            raise refusal(path, row, "a coordinate's column holds no plain numbers")
        below = [
            x.cells
            for x in above
            if x.line > row.line and not x.is_comment and len(x.cells) == len(first.cells)
        ]
        return {
            at: "\n".join([x, *(f"unit: {b[first.numeric[at]]}" for b in below)]) for at, x in names.items()
        }
    return {}


def axes_in(text: str) -> str:
    return "".join(re.findall(_AXIS, _plain(text)))


def units_in(texts: Iterable[str]) -> list[str]:
    """As in "Xmm" or "Positions, mm", but not "a 30 m mast". What may be another unit comes back as it is."""
    text, marks = _plain("\n".join(texts)), r"(?:\bin|units of|\bunits? *[:=]|\b[xyz] *[(\[/]) *"
    scaled = re.findall(rf"{marks}((?:\d\S*|half)[ -]?(?:{_UNIT})\b|(?:{_UNIT}) ?/ ?\d)", text)
    text = re.sub(rf"(\d ?|half)-?({_UNIT})\b|{_OTHER} ?[(\[]\w+", "=", text)
    known = re.findall(rf"\b[xyz]?({_UNIT})\b(?![\d., ]*[=≈:]|/\w|[- ](?:wave|spac|x\b))", text)
    other = re.findall(
        rf"(?m)(?:\bunits? *[:=]|\b(?:[xyz]|pos|position) *[(\[/]|^[xyz] in ) *(?!{_DIRECTION})([\w\"']+)",
        text,
    )
    return [
        next((unit for unit in _UNITS if re.fullmatch(_UNITS[unit], x)), x) for x in scaled or known or other
    ]


def _plain(text: str) -> str:
    """In lower case, with the words of ``posX`` and ``x_mm`` apart."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=\b[xyzXYZ])(?=\d)", " ", text).lower()
