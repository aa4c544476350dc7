"""Channel files: the cascaded form, the paper's six arrays, plain links, or a multiport network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.formats.channel_arrays import (
    CASCADED,
    OPTIONAL,
    PAPER,
    PLAIN,
    PLAIN_NAMES,
    Arrays,
    channel_arrays,
    channels_from_arrays,
)
from controller.formats.io.arrays import read_arrays, read_variables, save_arrays
from controller.formats.io.versions import check_version
from controller.formats.multiport import Multiport
from controller.formats.touchstone import is_touchstone, read_touchstone
from controller.model.channels import Channels
from controller.model.errors import InputError

_FLAGS = ("simulated", "uncalibrated", "untrusted")
_ORIGIN = ("carrier_hz", "columns", *_FLAGS)


def read_channels(path: Path) -> Channels | Multiport:
    """Read a `.npz`, `.mat` or Touchstone channel file."""
    if is_touchstone(path):
        return Multiport(path, read_touchstone(path))
    arrays, present = read_arrays(path, (*CASCADED, *PAPER, *PLAIN, "scattering"), (*OPTIONAL, *_ORIGIN, "version"))
    numbers: dict[str, Any] = {name: array.real.item() for name, array in arrays.items() if array.size == 1}
    if all(name in numbers for name in _FLAGS):  # irsctl wrote it
        check_version(path, "channel file", numbers.get("version", 1))
    else:  # A lab's workspace may well have a `version` and `columns` of its own.
        numbers.pop("columns", None)
        if (
            set(present) <= {*CASCADED, *PLAIN, PLAIN_NAMES, *OPTIONAL, "version"}
            and numbers.get("version", 1) % 1 == 0
        ):
            check_version(path, "channel file", max(numbers.get("version", 1), 1), "if version is your own, rename it")
    is_complete = any(all(name in arrays for name in form) for form in (CASCADED, PAPER, PLAIN))
    if "scattering" in arrays and not is_complete:
        matrix = arrays["scattering"].squeeze()
        found = Arrays(path, {"scattering": arrays["scattering"]})
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise found.misshapen("scattering", "P × P for P ports, at the carrier")
        return Multiport(path, matrix)
    plain_names = _plain_names(path) if any(name in arrays for name in PLAIN) else []
    channels = channels_from_arrays(path, arrays, present, plain_names)
    flags: dict[str, Any] = {name: bool(numbers.get(name)) for name in _FLAGS}
    origin = replace(channels.origin, carrier_hz=numbers.get("carrier_hz"), columns=numbers.get("columns"), **flags)
    return replace(channels, origin=origin)


def _plain_names(path: Path) -> list[str]:
    """The names of a file's plain links: one text, a cell of texts or a text matrix, at the top or in a struct."""
    top = read_variables(path, lambda name: name == PLAIN_NAMES)
    scopes = [top, *(value for value in top.values() if isinstance(value, dict))]
    names = next((scope[PLAIN_NAMES] for scope in scopes if PLAIN_NAMES in scope), None)
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"{path}: {PLAIN_NAMES} must name each row of plain_cascade, as ['bob', 'eve'] does in NumPy and "
            "{'bob', 'eve'} in MATLAB"
        )
    return [name.strip() for name in names]


def file_arrays(channels: Channels) -> dict[str, Any]:
    """The named arrays of a channel file. Its version is the earliest whose readers get the links right."""
    origin = {name: getattr(channels.origin, name) for name in _ORIGIN if getattr(channels.origin, name) is not None}
    version = 3 if channels.measured or channels.plain else 1 if channels.is_plain else 2
    return channel_arrays(channels) | origin | {"version": version}


def save_channels(channels: Channels, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the cascaded form: for MATLAB if the name ends in `.mat`, and otherwise as `.npz`."""
    save_arrays(Path(path), file_arrays(channels), overwrite=overwrite)
