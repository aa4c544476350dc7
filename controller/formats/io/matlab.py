"""The variables of a MATLAB file, v4 to v7.3, as plain values. Sizes are checked before anything is expanded.

A plain value is a numeric array, a string, a list (a cell, a struct array, or the rows of a text matrix), a dict (a
struct), or None for what only MATLAB can read, such as a `table`, a `datetime` or a function handle.
"""

import io
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from controller.formats.io.limits import MAX_FILE_BYTES

Wanted = Callable[[str], bool]
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED = 128, 8, 15
_COMPLEX_BYTES = 16
_DEEPEST = 8


class TooLarge(Exception):
    """What is wanted would expand past the limit."""


class MemoryBudget:
    """The room that is left for expanded arrays."""

    def __init__(self) -> None:
        self.left_bytes = MAX_FILE_BYTES

    def spend(self, shape: tuple[int, ...], item_bytes: int = _COMPLEX_BYTES) -> None:
        self.left_bytes -= math.prod(shape) * item_bytes
        if self.left_bytes < 0:
            raise TooLarge


def is_matlab(data: bytes) -> bool:
    return _HDF5_SIGNATURE in (data[:8], data[512:520]) or data[126:128] in (b"IM", b"MI") or 0 in data[:4]


def read_matlab(data: bytes, wanted: Wanted) -> dict[str, Any]:
    """Read the variables of a MATLAB file, by name: the plain value of wanted ones and of structs, and else None."""
    if _HDF5_SIGNATURE in (data[:8], data[512:520]):
        import h5py

        with h5py.File(io.BytesIO(data), "r") as file:
            return _hdf5_fields(file, wanted, MemoryBudget(), 0)
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    # One variable at a time, since SciPy cannot even list a file that holds one of MATLAB's objects.
    files = [io.BytesIO(data)] if 0 in data[:4] else [file for _, file in varmats_from_mat(io.BytesIO(data))]
    variables: dict[str, Any] = {}
    budget = MemoryBudget()
    for file in files:
        try:
            listing = whosmat(file)
        except TypeError:
            continue
        for name, shape, kind in listing:
            if name.startswith("__"):
                continue
            variables[name] = None
            if kind.startswith(_NUMERIC) and wanted(name):
                budget.spend(shape)
                variables[name] = _plain(loadmat(file, variable_names=[name])[name], budget)
            elif kind == "struct" or (kind in ("cell", "char") and wanted(name)):
                try:
                    budget.spend((_expanded_bytes(file.getvalue()),), 1)
                    variables[name] = _plain(loadmat(file, variable_names=[name])[name], budget)
                except Exception:  # A struct is only searched in hope, and may hold anything.
                    if wanted(name):
                        raise
                    budget = MemoryBudget()
    return variables


def _expanded_bytes(file: bytes) -> int:
    """The size of a file's one variable. A compressed one begins with a tag that gives it."""
    order: Any = "little" if file[126:128] == b"IM" else "big"
    if int.from_bytes(file[_HEADER_BYTES : _HEADER_BYTES + 4], order) != _COMPRESSED:
        return len(file)
    tag = zlib.decompressobj().decompress(file[_HEADER_BYTES + _TAG_BYTES :], _TAG_BYTES)
    return int.from_bytes(tag[4:], order)


def _plain(value: Any, budget: MemoryBudget) -> Any:
    if hasattr(value, "toarray"):
        budget.spend(value.shape)
        return value.toarray()
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        items = [{name: _plain(item[name], budget) for name in value.dtype.names} for item in value.ravel("F")]
    elif value.dtype.kind == "U":
        items = [text.strip() for text in value.ravel().tolist()]
    elif value.dtype.kind == "O":
        return [_plain(item, budget) for item in value.ravel("F")]
    else:
        return value
    return items[0] if len(items) == 1 else items


def _hdf5_fields(group: Any, wanted: Wanted, budget: MemoryBudget, depth: int) -> dict[str, Any]:
    import h5py

    fields: dict[str, Any] = {}
    for name in group:
        if not name.startswith("#"):
            fields[name] = None
            is_here = isinstance(group.get(name, getlink=True), h5py.HardLink)
            if is_here and (wanted(name) or isinstance(group[name], h5py.Group)):
                fields[name] = _hdf5_value(group[name], wanted, budget, depth + 1)
    return fields


def _hdf5_value(item: Any, wanted: Wanted, budget: MemoryBudget, depth: int) -> Any:
    """Read one item of a v7.3 file as a plain value.

    v7.3 stores each array transposed, complex numbers as (real, imag) records, and a cell as references.
    """
    import h5py

    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if depth > _DEEPEST:
        return None
    if isinstance(item, h5py.Group):
        return _hdf5_fields(item, wanted, budget, depth) if kind == "struct" else None
    if item.external or item.is_virtual or (kind and not kind.startswith((*_NUMERIC, "char", "cell"))):
        return None
    if item.attrs.get("MATLAB_empty"):
        return np.empty(0)
    budget.spend(item.shape)
    stored = np.asarray(item[()])
    if h5py.check_ref_dtype(item.dtype):
        return [_hdf5_value(item.file[reference], wanted, budget, depth + 1) for reference in stored.ravel()]
    if kind == "char":
        rows = ["".join(map(chr, row)).strip() for row in np.atleast_2d(stored).T]
        return rows[0] if len(rows) == 1 else rows
    stored = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
    return stored.T if stored.dtype.kind in "biufc" else None
