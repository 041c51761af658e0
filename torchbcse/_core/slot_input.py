"""The check of received slots, which every receiver of them makes."""

from torch import Tensor

from torchbcse._core.estimator import checked_samples
from torchbcse._model.slots import SlotFormat

_AXES = "(..., antennas, symbols, subcarriers)"


def checked_slots(y: Tensor, slot: SlotFormat) -> Tensor:
    """``y`` as a complex tensor ``(..., N, S, F)`` on the grid of ``slot``."""
    y, grid = checked_samples(y, _AXES), (slot.symbols, slot.subcarriers)
    if y.ndim < 3 or y.shape[-2:] != grid:
        swapped = y.ndim >= 3 and y.shape[-2:] == grid[::-1]
        raise ValueError(
            f"y must be {_AXES} with the slot format's {grid[0]} symbols and {grid[1]} subcarriers, got "
            f"{tuple(y.shape)}; {'pass y.mT' if swapped else 'build the SlotFormat that was sent'}"
        )
    return y
