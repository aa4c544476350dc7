"""Writing MATLAB files of version 7, which MATLAB, Octave and SciPy load.

SciPy's own writer is not used: Octave cuts the end off its texts if they have an accent, and it takes 0.1 ms for each
text of a cell. The layout is that of MathWorks' "MAT-File Format", level 5.
"""

import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

_HEADER = b"MATLAB 5.0 MAT-file, written by irsctl".ljust(116) + bytes(8) + b"\x00\x01IM"
_INT8, _UINT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED, _UTF8, _UTF16 = 1, 2, 5, 6, 9, 14, 15, 16, 17
_CELL_CLASS, _CHAR_CLASS, _DOUBLE_CLASS, _UINT8_CLASS = 1, 4, 6, 9
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


def mat_bytes(variables: Mapping[str, Any]) -> bytes:
    """A file of these variables. A vector becomes a column, and a list of texts a column cell.

    Numbers become doubles, since MATLAB's integers round and saturate whatever they are mixed with. None becomes [].
    """
    packed = (zlib.compress(_variable(name, value), 1) for name, value in variables.items())
    return _HEADER + b"".join(struct.pack("<II", _COMPRESSED, len(data)) + data for data in packed)


def _variable(name: str, value: Any) -> bytes:
    if isinstance(value, str):
        text = "".join(char if ord(char) < 0xD800 else "?" for char in value)  # each one 16-bit unit
        data = _element(_UTF8, text.encode()) if text.isascii() else _element(_UTF16, text.encode("utf-16-le"))
        return _matrix(name, _CHAR_CLASS, (min(len(text), 1), len(text)), data)
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        cells = {text: _variable("", text) for text in set(value)}
        return _matrix(name, _CELL_CLASS, (len(value), 1), b"".join(cells[text] for text in value))
    array = np.zeros((0, 0)) if value is None else np.asarray(value)
    shape = array.shape if array.ndim > 1 else (array.size, 1)
    if array.dtype == bool:
        return _matrix(name, _UINT8_CLASS | _LOGICAL_FLAG, shape, _element(_UINT8, array.tobytes("F")))
    if array.dtype == np.uint8:  # stored small, and still loaded as doubles
        return _matrix(name, _DOUBLE_CLASS, shape, _element(_UINT8, array.tobytes("F")))
    real = _element(_DOUBLE, array.real.astype("<f8").tobytes("F"))
    if array.dtype.kind != "c":
        return _matrix(name, _DOUBLE_CLASS, shape, real)
    imaginary = _element(_DOUBLE, array.imag.astype("<f8").tobytes("F"))
    return _matrix(name, _DOUBLE_CLASS | _COMPLEX_FLAG, shape, real + imaginary)


def _matrix(name: str, flags: int, shape: tuple[int, ...], data: bytes) -> bytes:
    head = _element(_UINT32, struct.pack("<II", flags, 0)) + _element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + data)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)
