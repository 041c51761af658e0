"""Received blocks from a file of any known format, whole or piece by piece."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from torchbcse._checks import MAX_BLOCK_LENGTH, check_count
from torchbcse._files.formats import open_file
from torchbcse._files.matrices import Matrices
from torchbcse._files.slot_grids import SlotGrids
from torchbcse._files.stored import FileError

if TYPE_CHECKING:
    from torch import Tensor

_PIECE_BYTES = 4 << 20


def load_blocks(
    path: str | os.PathLike[str],
    num_antennas: int | None = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    block_length: int | None = None,
) -> "Tensor":
    """Read received blocks from a MAT, HDF5, SigMF, ``.npy``, ``.npz`` or ``.pt`` file.

    Args:
        num_antennas: N, which tells the antenna axis from the time axis. Of three axes, blocks are the
            last in MAT files and the first elsewhere.
        variable: The array's name, where several fit; ``"A,B"`` joins a real and an imaginary part.
        axes: The file's axes in order, such as ``"time,antenna,block"``, where N does not settle them.
            ``"reim"`` names an axis of real and imaginary parts.
        block_length: Cut the time axis into blocks of this many symbols.

    Returns:
        Complex ``(B, N, T)``, or ``(N, T)`` for an uncut file with no block axis; complex128 where
        complex64 would round the stored values.

    Raises:
        ValueError: The file is damaged, ambiguous or too large; the message says what settles it.
        OSError: It cannot be opened.
    """
    import torch  # not at the top: the command line refuses a bad file without waiting for torch

    with open_blocks(path, num_antennas, variable=variable, axes=axes, block_length=block_length) as blocks:
        y = torch.from_numpy(blocks.read(0, blocks.count))
        return y if blocks.has_block_axis else y[0]


@contextmanager
def open_blocks(
    path: str | os.PathLike[str],
    num_antennas: int | None = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    block_length: int | None = None,
) -> Iterator[Matrices]:
    """The blocks that ``load_blocks`` would return, found and checked but not yet read."""
    if block_length is not None:
        check_count("the block length", block_length, least=2, most=MAX_BLOCK_LENGTH)
    with open_file(path) as file:
        blocks = Matrices(file, num_antennas, "time", variable=variable, axes=axes, cut=block_length)
        if blocks.columns > MAX_BLOCK_LENGTH:
            raise FileError(
                f"{file.path} has {blocks.columns:,} symbols in a block, over the limit of "
                f"{MAX_BLOCK_LENGTH:,}; cut it with --block-length (block_length= in Python)"
            )
        if blocks.left_over:
            warnings.warn(
                f"the last {blocks.left_over} symbols of {file.path} do not fill a block, and are left out",
                stacklevel=4,
            )
        yield blocks


def pieces(blocks: Matrices | SlotGrids, multiple: int = 1) -> Iterator[np.ndarray]:
    """All in order, as arrays ``(B, ...)`` of a few MiB; B is a ``multiple`` but for the last."""
    size = multiple * max(1, _PIECE_BYTES // (multiple * blocks.bytes_each))
    for first in range(0, blocks.count, size):
        yield blocks.read(first, first + size)
