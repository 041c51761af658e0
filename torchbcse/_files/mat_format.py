"""Reading MAT v6 and v7, which SciPy loads whole."""

import math
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.io import loadmat, whosmat

from torchbcse._files.stored import StoredFile, check_loadable, in_memory, leaves

_CLASSES = {"struct", "double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_ENTRY_BYTES = {"single": 8, "logical": 1}
_HEADER_BYTES, _MATRIX, _COMPRESSED = 128, 14, 15
_PLAIN_CODES, _NUMERIC_CLASSES, _IS_COMPLEX = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}, range(6, 16), 0x800


def open_mat(path: Path) -> StoredFile:
    with path.open("rb") as file:
        _check_elements(file, "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">", path.stat().st_size)
        file.seek(0)
        listed = {
            name: (shape, kind) for name, shape, kind in whosmat(file) if kind in (*_CLASSES, "logical")
        }
        # The listing does not say which variables are complex, so all count as such.
        nbytes = sum(math.prod(shape) * _ENTRY_BYTES.get(kind, 16) for shape, kind in listed.values())
        check_loadable(path, nbytes, "save it with -v7.3, which is read in pieces")
        loaded = loadmat(file, variable_names=list(listed))
    variables = {
        name: loaded[name] != 0 if kind == "logical" else _unpacked(loaded[name])  # SciPy gives them as bytes
        for name, (_, kind) in listed.items()
    }
    arrays = [in_memory(name, value) for name, value in leaves(variables) if isinstance(value, np.ndarray)]
    return StoredFile(path, arrays, path.stat().st_size, blocks_last=True)


def _check_elements(file: BinaryIO, order: str, end: int) -> list[int]:
    """Walk uncompressed elements up to ``end`` and return their type codes.

    SciPy crashes the whole process on a numeric array whose parts have unexpected codes.
    """
    codes = []
    while file.tell() + 8 <= end:
        code, size = struct.unpack(f"{order}II", file.read(8))
        if code >> 16:  # a small element, whose data lie in its tag
            code, size = code & 0xFFFF, 0
        start = file.tell()
        if code == _MATRIX and size:
            (flags,) = struct.unpack(f"{order}8xI", file.read(12))
            file.seek(start)
            parts = _check_elements(file, order, start + size)
            # Flags, shape, name, real values, and perhaps imaginary ones.
            whole = len(parts) == 4 + bool(flags & _IS_COMPLEX) and set(parts) <= _PLAIN_CODES
            if flags & 0xFF in _NUMERIC_CLASSES and not whole:
                raise ValueError(f"the array at byte {start - 8} is malformed")
        file.seek(start + (size if code == _COMPRESSED else -(-size // 8) * 8))
        codes.append(code)
    return codes


def _unpacked(value: object) -> object:
    """A 1 x 1 struct as a dictionary. SciPy's ``simplify_cells`` would also drop axes of length 1."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {field: _unpacked(value[field].item()) for field in value.dtype.names}
    return value
