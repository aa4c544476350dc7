"""Named arrays in NumPy and MATLAB files. Sizes are checked before expanding, and nothing is unpickled."""

import io
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from controller.formats.io.limits import MAX_FILE_BYTES
from controller.formats.io.matlab import MemoryBudget, TooLarge, Wanted, is_matlab, read_matlab
from controller.formats.io.matlab_writer import mat_bytes
from controller.formats.io.output import write_file
from controller.formats.io.text import read_bytes
from controller.model.arrays import Complex
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

NPY_NAME = "array"
"""The name under which the one array of a `.npy` file is given."""
_NPY_SIGNATURE = b"\x93NUMPY"
_log = WarningLog(__name__)


def _read_npy(file: IO[bytes], budget: MemoryBudget) -> Any:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.kind not in "biufcUS":
        return None
    budget.spend(shape, max(dtype.itemsize, np.dtype(complex).itemsize))
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array.astype(str).tolist() if dtype.kind in "US" else array


def _read_npz(data: bytes, wanted: Wanted) -> dict[str, Any]:
    variables, budget = {}, MemoryBudget()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            variables[name] = _read_npy(archive.open(member), budget) if name != member and wanted(name) else None
    return variables


def read_variables(path: Path, wanted: Wanted) -> dict[str, Any]:
    """Each variable by name, as the plain values of `matlab.py`; None unless wanted. The content tells the format."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            if data.startswith(b"PK"):
                return _read_npz(data, wanted)
            if data.startswith(_NPY_SIGNATURE):
                return {NPY_NAME: _read_npy(io.BytesIO(data), MemoryBudget())}
            if is_matlab(data):
                return read_matlab(data, wanted)
    except TooLarge:
        raise InputError(f"{path}: expands to more than the limit of {MAX_FILE_BYTES >> 20} MiB") from None
    except Exception as error:  # the parsers raise a dozen unrelated types on damaged files
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from None
    raise InputError(f"{path}: neither a NumPy .npz nor a MATLAB .mat file (from Octave, use save -v7)")


def read_arrays(
    path: Path, names: Collection[str], optional: Collection[str] = ()
) -> tuple[dict[str, Complex], list[str]]:
    """Read those of `names` and `optional` that the file has as numbers, and list all that it has, for a message.

    They come from the top level, or from the one struct that has more of `names`.
    """
    wanted = {*names, *optional}
    top = read_variables(path, lambda name: name in wanted)
    scopes = {"": top} | {name: value for name, value in top.items() if isinstance(value, dict)}
    numeric = {
        scope: {name: value for name, value in variables.items() if name in wanted and isinstance(value, np.ndarray)}
        for scope, variables in scopes.items()
    }
    counts = {scope: len(arrays.keys() & set(names)) for scope, arrays in numeric.items()}
    best = [scope for scope, count in counts.items() if count == max(counts.values())]
    if best[0] and len(best) > 1:
        raise InputError(f"{path}: both {best[0]} and {best[1]} hold the arrays; save one, with save -struct")
    variables, arrays = scopes[best[0]], numeric[best[0]]
    unfit = [name for name in variables if name in wanted and name not in arrays]
    for name in filter(_is_distinctive, unfit):
        if name in names:
            raise InputError(
                f"{path}: {name} is not a plain array of numbers; save it as one, not as a cell, struct or object "
                "(from Octave, use save -v7)"
            )
        _log.warning("%s: %s is not a plain array of numbers, so it is ignored", path, name)
    present = [f"{name} (which is not a plain array of numbers)" for name in unfit]
    present += [name for name in variables if name not in unfit]
    return {name: array.astype(complex, copy=False) for name, array in arrays.items()}, present


def _is_distinctive(name: str) -> bool:
    """Whether a workspace is unlikely to use the name for something else, as it may well use `h` or `version`."""
    return "_" in name and len(name) > len("g_d")


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def save_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write named arrays: for MATLAB if the name ends in `.mat`, and otherwise as `.npz`."""
    write_file(path, mat_bytes(arrays) if path.suffix.lower() == ".mat" else npz_bytes(arrays), overwrite=overwrite)
