"""What ``--array`` names. Its size is known without torch, so a file that does not fit is refused at once."""

import math
import re

import torchbcse
from torchbcse._checks import MAX_ANTENNAS, check_count
from torchbcse._files.array_file import ArraySpec, array_in_file, split_variable

_KINDS = {"ula": ("ULA", r"(\d+)"), "ura": ("URA", r"(\d+)x(\d+)"), "lens": ("LensArray", r"(\d+)")}
_FORMS = "ula:32, ula:32:0.4, ura:16x8, ura:16x8:0.4, lens:128, or a file of positions"


def parse_array(text: str, carrier: float | None, sign: int) -> ArraySpec:
    path, variable = split_variable(text)
    if path.is_file():
        return array_in_file(path, variable, carrier, sign)
    kind, _, rest = text.lower().partition(":")
    match = kind in _KINDS and re.fullmatch(rf"{_KINDS[kind][1]}(?::(\d+\.?\d*|\.\d+))?", rest)
    if not match:
        raise ValueError(f"--array {text} is neither a file nor a known form; give {_FORMS}")
    if carrier is not None:
        raise ValueError(f"--carrier is for a file of positions in metres; {text} is in wavelengths")
    *counts, length = match.groups()
    sizes = [int(count) for count in counts]
    num_antennas = check_count("the number of antennas", math.prod(sizes), least=2, most=MAX_ANTENNAS)
    lengths = [float(length)] if length else []  # the spacing, or the lens's length
    return ArraySpec(num_antennas, lambda: getattr(torchbcse, _KINDS[kind][0])(*sizes, *lengths, sign=sign))
