"""Which axis of a stored array is which. ``columns`` names the axis after the antennas: time, or user."""

from collections.abc import Sequence
from itertools import permutations

from torchbcse._files.stored import FileError, StoredArray, StoredFile

PARTS = "reim"  # the axis of real and imaginary parts

Axes = tuple[str, ...]


def split_names(axes: str | Sequence[str]) -> Axes:
    given = axes.split(",") if isinstance(axes, str) else axes
    return tuple(str(name).strip().lower().removesuffix("s") for name in given)


def split_parts(names: Axes | None) -> tuple[Axes | None, int]:
    """The complex array's axes, and the stored axis of real and imaginary parts: the last, unless named."""
    if names is None or PARTS not in names:
        return names, -1
    return tuple(name for name in names if name != PARTS), names.index(PARTS)


def layout(array: StoredArray, axes: Axes) -> str:
    """Such as ``Y (64 time x 32 antenna)``."""
    pairs = zip(array.shape, axes, strict=True)
    sizes = " x ".join("1" if pair == (1, "slot") else "{} {}".format(*pair) for pair in pairs)
    return f"{array.name} ({sizes})" if array.name else sizes


def parse_axes(axes: str | Sequence[str], columns: str) -> Axes:
    """Checked names from ``"time,antenna"`` or a sequence."""
    names = split_names(axes)
    if sorted(name for name in names if name != "block") not in (
        sorted(["antenna", columns]),
        sorted(["antenna", columns, PARTS]),
    ):
        raise ValueError(
            f"axes must name antenna and {columns} once each, and any others block or {PARTS}, in the "
            f"file's order, such as block,antenna,{columns}; got {axes!r}"
        )
    return names


def infer_axes(file: StoredFile, array: StoredArray, num_antennas: int | None, columns: str) -> Axes:
    """The one order that fits the number of antennas and the rule for blocks, or an error that lists all."""
    shape = array.shape
    # Beyond three axes, those of length 1 say nothing, and count as block axes.
    telling = [axis for axis, size in enumerate(shape) if size > 1 or len(shape) <= 3]
    if len(telling) not in (2, 3):
        raise FileError(
            f"{file.path}: cannot tell the {len(shape)} axes of {array} apart; name each with --axes "
            f"(axes= in Python), such as {'block,' * (len(shape) - 2)}antenna,{columns}"
            + ("; for OFDM slots, give --subcarrier-spacing HZ and --pilots" if columns == "time" else "")
        )
    orders = [
        tuple(dict(zip(telling, names, strict=True)).get(axis, "block") for axis in range(len(shape)))
        for names in permutations(("antenna", columns, "block")[: len(telling)])
    ]
    fitting = [order for order in orders if num_antennas in (None, shape[order.index("antenna")])]
    block_axis = telling[-1 if file.blocks_last else 0]
    by_rule = [order for order in fitting if len(telling) == 2 or order[block_axis] == "block"]
    if len(by_rule) == 1:
        return by_rule[0]
    choices = " or ".join(f"--axes {','.join(order)}" for order in by_rule or fitting)
    keywords = "axes=" if num_antennas else "num_antennas= or axes="
    raise FileError(
        f"{file.path}: the axes of {array} are ambiguous; choose {choices} ({keywords} in Python)"
    )
