"""What the words around a table of positions say: which columns are coordinates, and in which unit."""

import re
from collections.abc import Iterable
from pathlib import Path

from torchbcse._files.table import Row, refusal

NAME_THEM = "name the coordinates x, y or z in a header, such as y,z for a panel"
_UNITS = {"m": "m|met(?:er|re)s?", "cm": "cm|centimet(?:er|re)s?", "mm": "mm|millim[eè]t(?:er|re)s?"}
_UNITS["wavelengths"] = "λ|lambdas?|wl|wavelengths?"
_UNIT = "|".join([*_UNITS.values(), r"in(?! +\w)|inch\w*|ft|feet|[dkμun]m|micro(?:n|met)\w*|mils?|yards?"])
_BEFORE_UNIT = r"\bunits? *[:=]|\b(?:[xyz]|pos|position) *[(\[/]"  # "unit:", "y (", "y/"
_AXIS = rf"(?<!\d )\b(?:pos|p)?([xyz])(?:pos|coord|{_UNIT})?\b"  # "posx", "ymm"; not "8 x 4"
_DIRECTION = r"\b(?:up|down|left|right|forward|east|north|height|width|depth|horizontal|vertical)\b"
# More that may precede a unit: "y in", "Position in", "y_", "azimuth (".
_NAMED_WITH = r"^(?:[xyz]|positions?) in |^[xyz] (?=\w+$)|^[^\W\d]+ *[(\[](?=[^\W\d]+[)\]]$)"
_NO_UNIT = rf"{_DIRECTION}|in \w|[xyz]\b|pos|coord|axis|offset|the\b|\d+$"
_INDEX = r"(?:\b(?:index|idx|id|n|no|nr|number|ant|antenna|element|ch|channel|port|columns)\b|[\W\d])*$"
_OTHER = r"\b(?:name|label|serial|gain|phase|amplitude|weight|delay|cable|pol\w*|row|col|column)\b"
_IGNORED = f"{_INDEX}|.*{_OTHER}"
# A unit in a sentence about something else: "to mm accuracy", "cable lengths in cm".
_GOES_ON = r"(?!(?:relative|from|along|of|at|with|measured|and|for|on|in|[xyz])\b)"
_IN_PASSING = rf"\b([cm]m +{_GOES_ON}[a-z]{{3,}}|(?:cable|gain|delay)\b.* [cm]m)\b"
_NAME = r"[^\W\d]+(?: ?[(\[]\w+[)\]]| in \w+)?"  # of a column: "y", "y (mm)", "y in mm"


def coordinates(path: Path, above: list[Row], first: Row) -> dict[int, str]:
    """The coordinates' names and units, by their places among a row's numbers; empty with no header."""
    for at, row in reversed(list(enumerate(above))):
        if names := _names(path, row, first, is_last=row is above[-1]):
            unit_rows = [x for x in above[at + 1 :] if not x.is_comment and len(x.cells) == len(first.cells)]
            units = ["".join(f"\nunit: {x.cells[column]}" for x in unit_rows) for column in first.numeric]
            return {place: name + units[place] for place, name in names.items()}
    return {}


def _names(path: Path, row: Row, first: Row, is_last: bool) -> dict[int, str]:
    """The coordinates that ``row`` names; empty if it is a mere title."""
    given = [row.cells[at] for at in first.numeric if at < len(row.cells)]
    lines_up = len(given) == len(first.numeric) and all(given[1:]) and not any(row.cells[len(first.cells) :])
    if not lines_up:  # such as "# columns: y z"
        run = re.search(rf"(?:(?={_AXIS}){_NAME}(?:[\s,;|]+|$)){{2,3}}", _plain(row.text))
        given = re.findall(_NAME, run[0]) if run else []
    named = {at: name for at, name in enumerate(given) if axes_in(name)}
    unknown = {at: x for at, x in enumerate(given) if at not in named and not re.match(_IGNORED, _plain(x))}
    axes, directions = axes_in(",".join(given)), re.findall(_DIRECTION, _plain(row.text))
    is_list = not row.is_comment and re.fullmatch(f"({_NAME}([,;|\t] *|$))+", row.text)
    names_several = len(axes) + (len(directions) if lines_up else 0) > 1
    if names_several or (is_list and len(axes) + len(set(unknown.values())) > 1):
        if unknown and len(axes) < 3:
            raise refusal(path, row, f"column {unknown[min(unknown)]!r} is not understood; {NAME_THEM}")
        is_remark = row.is_comment and directions and list(axes) != sorted(axes)  # "# z up, y left"
        one_axis_each = len(given) == len(first.numeric) and len(set(axes)) == len(axes) == len(named)
        if is_remark or not one_axis_each:
            if axes == "xyz":  # the order that holds anyway
                return {}
            raise refusal(path, row, f"it is not clear which column is which; {NAME_THEM}")
    else:
        is_terse = row.text.count(" ") < 3 * len(given) - 1  # "y (mm)", but not "boresight along x"
        if len(named | unknown) != 1 or not (is_last or (axes and is_terse)):
            return {}
    above_text = set(row.cells) - set(given) if lines_up else set()
    if named and any(axes_in(name) or re.match(_DIRECTION, _plain(name)) for name in above_text):
        raise refusal(path, row, "a coordinate's column holds no plain numbers")
    return named or (unknown if len(given) > 1 else {})


def axes_in(text: str) -> str:
    return "".join(re.findall(_AXIS, _plain(text)))


def units_in(texts: Iterable[str]) -> list[str]:
    """As in "Xmm" or "Positions, mm", but not "a 30 m mast". What may be another unit comes back as it is."""
    text = _plain("\n".join(texts))
    # "in 0.1 mm" and "λ/2" are units of their own. "30 m", "gain (dB)" and "half-wave spacing" are none.
    scaled = rf"(?:\bin|units of|{_BEFORE_UNIT}) *((?:\d\S*|half)[ -]?(?:{_UNIT})\b|(?:{_UNIT}) ?/ ?\d)"
    rest = re.sub(rf"(\d ?|half)-?({_UNIT})\b|{_OTHER} ?[(\[]\w+", "=", text)
    known = re.findall(rf"\b[xyz]?({_UNIT})\b(?![\d., ]*[=≈:]|/\w|[- ](?:wave|spac|x\b))", rest)
    other = re.findall(rf"(?m)(?:{_BEFORE_UNIT}|{_NAMED_WITH}) *(?!{_NO_UNIT})([\w\"']+)", rest)
    found = re.findall(scaled, text) or re.findall(_IN_PASSING, rest) or known + other
    return [next((unit for unit in _UNITS if re.fullmatch(_UNITS[unit], word)), word) for word in found]


def _plain(text: str) -> str:
    """In lower case, with the words of ``posX`` and ``x_mm`` apart."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=\b[xyzXYZ])(?=\d)", " ", text).lower()
