"""Channel files, in the cascaded form or as the paper's six arrays, and fitted links."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.io.arrays import npz_bytes, read_arrays
from controller.formats.io.limits import MAX_ELEMENTS, MAX_SENSORS
from controller.formats.io.output import write_file
from controller.formats.io.versions import CURRENT, check_version
from controller.model.arrays import Complex, Real
from controller.model.channels import Channels, Origin
from controller.model.errors import InputError

_CASCADED = ("wet_direct", "wet_cascade", "wit_direct", "wit_cascade", "surface_gain")
_PAPER = ("g_d", "g0", "g_r", "h_d", "h", "h_r")
_OPTIONAL = ("harvest_gain", "version", *asdict(Origin()))
CHANNEL_ARRAYS = (*_CASCADED, "harvest_gain")
_MAX_MAGNITUDE = 1e6


class _Arrays:
    """Shapes as MATLAB and NumPy users leave them."""

    def __init__(self, path: Path, arrays: Mapping[str, Complex]) -> None:
        self.path, self.arrays = path, arrays
        for name, array in arrays.items():
            for index in np.argwhere(~(np.abs(np.atleast_1d(array)) <= _MAX_MAGNITUDE))[:1]:
                value = np.atleast_1d(array)[tuple(index)]
                cause = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "far too large for a channel"
                raise InputError(f"{path}: {name}{index.tolist()} (counting from 0) is {cause}")

    def misshapen(self, name: str, wanted: str) -> InputError:
        shape = " × ".join(map(str, self.arrays[name].shape)) or "()"
        return InputError(f"{self.path}: {name} has shape {shape}, but it must be {wanted}")

    def vector(self, name: str, length: int | None = None) -> Complex:
        array = self.arrays[name]
        if not array.size or array.size != max(array.shape, default=1) or length not in (None, array.size):
            raise self.misshapen(name, {None: "a vector", 1: "one number"}.get(length, f"a vector of {length}"))
        return array.ravel()

    def matrix(self, name: str, sensors: int, elements: int | None) -> Complex:
        """K × N, from either way round. A square one is taken as it stands."""
        array = np.atleast_2d(self.arrays[name])
        for candidate in (array, array.T):
            if array.ndim == 2 and array.size and len(candidate) == sensors and elements in (None, candidate.shape[1]):
                return np.ascontiguousarray(candidate)
        raise self.misshapen(name, f"{sensors} sensors × {elements or 'N'} elements")

    def gains(self, name: str, length: int) -> Real:
        values = self.vector(name, length)
        if np.any(np.abs(values.imag) > 1e-9 * np.abs(values)) or np.any(values.real < 0):
            raise InputError(f"{self.path}: {name} is a power gain, so it must be real and not negative")
        return values.real.copy()


def channels_from_arrays(path: Path, arrays: Mapping[str, Complex], present: list[str]) -> Channels:
    form = max((_CASCADED, _PAPER), key=lambda names: sum(name in arrays for name in names) / len(names))
    if absent := [name for name in form if name not in arrays]:
        raise InputError(
            f"{path}: {', '.join(absent)} missing. A channel file holds {', '.join(_CASCADED)}; "
            f"or {', '.join(_PAPER)}. This one has {', '.join(present[:20]) or 'nothing'}"
        )
    found = _Arrays(path, {name: arrays[name] for name in (*form, "harvest_gain") if name in arrays})
    wet_direct = found.vector(form[0])
    sensors = len(wet_direct)
    if form is _PAPER:
        incident = found.vector("g0")
        wet_cascade = found.matrix("g_r", sensors, len(incident)) * incident
        wit_cascade = found.matrix("h", sensors, len(incident)) * found.vector("h_r", len(incident))
        wit_direct, surface_gain = found.vector("h_d", sensors), float(np.sum(np.abs(incident) ** 2))
    else:
        wet_cascade = found.matrix("wet_cascade", sensors, None)
        wit_cascade = found.matrix("wit_cascade", sensors, wet_cascade.shape[1])
        wit_direct, surface_gain = found.vector("wit_direct", sensors), float(found.gains("surface_gain", 1)[0])
    if sensors > MAX_SENSORS or wet_cascade.shape[1] > MAX_ELEMENTS:
        raise InputError(
            f"{path}: {sensors:,} sensors and {wet_cascade.shape[1]:,} elements; "
            f"the limits are {MAX_SENSORS} and {MAX_ELEMENTS:,}"
        )
    harvest_gain = found.gains("harvest_gain", sensors) if "harvest_gain" in arrays else None
    return Channels(wet_direct, wet_cascade, wit_direct, wit_cascade, surface_gain, harvest_gain)


def read_channels(path: Path) -> Channels:
    """Read a `.npz` or `.mat` channel file."""
    arrays, present = read_arrays(path, _CASCADED + _PAPER + _OPTIONAL)
    numbers: dict[str, Any] = {name: array.real.item() for name, array in arrays.items() if array.size == 1}
    check_version(path, "channel file", numbers.get("version", 1))
    flags = {name: bool(numbers.get(name)) for name in ("simulated", "uncalibrated", "untrusted")}
    origin = Origin(numbers.get("carrier_hz"), numbers.get("columns"), **flags)
    return replace(channels_from_arrays(path, arrays, present), origin=origin)


def channel_arrays(channels: Channels) -> dict[str, Any]:
    return {name: getattr(channels, name) for name in CHANNEL_ARRAYS if getattr(channels, name) is not None}


def save_channels(channels: Channels, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the cascaded form as `.npz`."""
    extras = {name: value for name, value in asdict(channels.origin).items() if value is not None}
    extras["version"] = CURRENT["channel file"]
    write_file(Path(path), npz_bytes(channel_arrays(channels) | extras), overwrite=overwrite)


def save_link(direct: complex, cascade: Complex, path: Path, *, overwrite: bool = False) -> None:
    content = npz_bytes({"direct": direct, "cascade": cascade, "version": CURRENT["fitted link"]})
    write_file(path, content, overwrite=overwrite)
