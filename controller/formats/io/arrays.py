"""Named numeric arrays in NumPy and MATLAB files. Sizes are checked before expanding, and nothing is unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.io.limits import MAX_FILE_BYTES
from controller.formats.io.text import read_bytes
from controller.model.arrays import Complex
from controller.model.errors import InputError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPLEX_BYTES = 16
_MATLAB_NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")
Found = tuple[dict[str, Any], list[str]]


def _check_size(path: Path, shapes: Collection[tuple[int, ...]]) -> None:
    if sum(math.prod(shape) for shape in shapes) * _COMPLEX_BYTES > MAX_FILE_BYTES:
        raise InputError(f"{path}: expands to more than the limit of {MAX_FILE_BYTES >> 20} MiB")


def _not_numeric(path: Path, name: str) -> InputError:
    return InputError(
        f"{path}: {name} is not a plain array of numbers; save it as one, not as a cell, struct or object"
    )


def _read_npz(path: Path, data: bytes, names: Collection[str]) -> Found:
    npy = np.lib.format
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        shapes = {}
        for name in members.keys() & set(names):
            with archive.open(members[name]) as file:
                header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                shapes[name], _, dtype = header(file)
            if dtype.kind not in "biufc":
                raise _not_numeric(path, name)
        _check_size(path, shapes.values())
        return {name: npy.read_array(archive.open(members[name]), allow_pickle=False) for name in shapes}, list(members)


def _read_hdf5_mat(path: Path, data: bytes, names: Collection[str]) -> Found:
    """MATLAB v7.3 stores each array transposed, and complex numbers as (real, imag) records."""
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        present = [name for name in file if not name.startswith("#")]
        wanted = [name for name in present if name in names]
        for name in wanted:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink) or not isinstance(file[name], h5py.Dataset):
                raise _not_numeric(path, name)
            if file[name].external or file[name].is_virtual or file[name].attrs.get("MATLAB_class") == b"char":
                raise _not_numeric(path, name)
        _check_size(path, [file[name].shape for name in wanted])
        arrays = {}
        for name in wanted:
            stored: Any = np.empty(0) if file[name].attrs.get("MATLAB_empty") else np.asarray(file[name][()])
            arrays[name] = (stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored).T
        return arrays, present


def _read_mat(path: Path, data: bytes, names: Collection[str]) -> Found:
    from scipy.io import loadmat, whosmat

    listing = whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, _ in listing if name in names}
    for name, _, kind in listing:
        if name in names and not kind.startswith(_MATLAB_NUMERIC):
            raise _not_numeric(path, name)
    _check_size(path, shapes.values())
    loaded = loadmat(io.BytesIO(data), variable_names=list(shapes))
    arrays = {name: loaded[name].toarray() if hasattr(loaded[name], "toarray") else loaded[name] for name in shapes}
    return arrays, [name for name, _, _ in listing]


def read_arrays(path: Path, names: Collection[str]) -> tuple[dict[str, Complex], list[str]]:
    """Those of `names` that the file has, and the names of all that it has. The content tells the format."""
    data = read_bytes(path)
    if data.startswith(b"PK"):
        read = _read_npz
    elif _HDF5_SIGNATURE in (data[:8], data[512:520]):
        read = _read_hdf5_mat
    elif data[126:128] in (b"IM", b"MI") or 0 in data[:4]:
        read = _read_mat
    else:
        raise InputError(f"{path}: neither a NumPy .npz nor a MATLAB .mat file (from Octave, use save -v7)")
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays, present = read(path, data, names)
    except InputError:
        raise
    except Exception as error:  # the three parsers raise a dozen unrelated types on damaged files
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from None
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise _not_numeric(path, name)
    return {name: array.astype(complex, copy=False) for name, array in arrays.items()}, present


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()
