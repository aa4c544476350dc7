"""Channels as named arrays, which is how channel files and plans hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS, MAX_SENSORS
from controller.model.arrays import Complex, Indices, Real
from controller.model.channels import Channels, Origin
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.link_id import check_distinct, plain_name_fault
from controller.model.measured import MeasuredPattern

MAX_ANTENNAS = 64
CASCADED = ("wet_direct", "wet_cascade", "wit_direct", "wit_cascade", "surface_gain")
PAPER = ("g_d", "g0", "g_r", "h_d", "h", "h_r")
PLAIN_NAMES = "plain_links"
PLAIN = ("plain_direct", "plain_cascade")
PHASE_FLAGS = ("wet_phases_unknown", "wit_phases_unknown")
_COUPLING = ("coupling_scattering", "coupling_index", "coupling_incident", "coupling_outgoing")
_MEASURED = ("measured_link", "measured_codes", "measured_gain", "measured_overrules_model")
OPTIONAL = ("harvest_gain", "field_variance", *_COUPLING, *_MEASURED, "measured_states", *PHASE_FLAGS)
_MAX_MAGNITUDE = 1e6


class Arrays:
    """A file's finite arrays, in the shapes in which MATLAB and NumPy users leave them."""

    def __init__(self, path: Path, arrays: Mapping[str, Complex]) -> None:
        self.path, self.arrays = path, arrays
        for name, array in arrays.items():
            values = np.atleast_1d(array)
            wild = np.argwhere(~(np.abs(values) <= _MAX_MAGNITUDE))
            if len(wild):
                value = values[tuple(wild[0])]
                cause = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "far too large for a channel"
                raise InputError(f"{path}: {name}{wild[0].tolist()} (counting from 0) is {cause}")

    def misshapen(self, name: str, wanted: str) -> InputError:
        shape = " × ".join(map(str, self.arrays[name].shape)) or "()"
        return InputError(f"{self.path}: {name} has shape {shape}, but it must be {wanted}")

    def vector(self, name: str, length: int | None = None) -> Complex:
        """The named array as a vector, of this length if one is given."""
        array = self.arrays[name]
        if not array.size or array.size != max(array.shape, default=1) or length not in (None, array.size):
            raise self.misshapen(name, {None: "a vector", 1: "one number"}.get(length, f"a vector of {length}"))
        return array.ravel()

    def matrix(self, name: str, rows: int, elements: int | None, what: str = "sensors") -> Complex:
        """A K × N matrix, stored either way round. A square one is taken as it stands."""
        array = np.atleast_2d(self.arrays[name])
        for candidate in (array, array.T):
            if array.ndim == 2 and array.size and len(candidate) == rows and elements in (None, candidate.shape[1]):
                return np.ascontiguousarray(candidate)
        raise self.misshapen(name, f"{rows} {what} × {elements or 'N'} elements")

    def shaped(self, name: str, **axes: int) -> Complex:
        """An array with these axes, of which any of length 1 may have been left out."""
        array, shape = self.arrays[name], tuple(axes.values())
        if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
            raise self.misshapen(name, " × ".join(f"{size} {axis}" for axis, size in axes.items()))
        return np.ascontiguousarray(array).reshape(shape)

    def real(self, name: str, values: Complex, what: str = "a power gain") -> Real:
        if np.any(np.abs(values.imag) > 1e-9 * np.abs(values)) or np.any(values.real < 0):
            raise InputError(f"{self.path}: {name} is {what}, so it must be real and not negative")
        return values.real.copy()

    def whole(self, name: str, values: Complex, lowest: int, highest: int) -> Indices:
        if not np.isin(values, np.arange(lowest, highest + 1)).all():
            raise InputError(f"{self.path}: {name} must hold whole numbers from {lowest} to {highest}")
        return values.real.astype(np.intp)


def channels_from_arrays(
    path: Path, arrays: Mapping[str, Complex], present: list[str], plain_names: Sequence[str] = ()
) -> Channels:
    """Build channels from a file's arrays. `present` names all that it has, for the message if one is missing."""
    form = max((CASCADED, PAPER), key=lambda names: sum(name in arrays for name in names) / len(names))
    has_network = not plain_names or any(name in arrays for name in CASCADED[:4]) or set(PAPER) <= set(arrays)
    needed = (*(form if has_network else ()), *(PLAIN if plain_names else ()))
    if absent := [name for name in needed if name not in arrays]:
        raise InputError(
            f"{path}: {', '.join(absent)} missing. A channel file holds {', '.join(CASCADED)}; "
            f"or {', '.join(PAPER)}; or {PLAIN_NAMES}, {', '.join(PLAIN)}; or scattering. "
            f"This one has {', '.join(present[:20]) or 'nothing'}"
        )
    found = Arrays(path, {name: arrays[name] for name in (*needed, *OPTIONAL) if name in arrays})
    if has_network:
        channels = _paper_form(found) if form is PAPER else _cascaded_form(found)
        plain = _plain_links(found, plain_names, channels.elements)
        channels = replace(channels, plain={name: (link.direct, link.cascade) for name, link in plain.items()})
    else:
        channels = Channels.of(_plain_links(found, plain_names, None))
    if channels.sensors > MAX_SENSORS or channels.elements > MAX_ELEMENTS:
        raise InputError(
            f"{path}: {channels.sensors:,} sensors and {channels.elements:,} elements; "
            f"the limits are {MAX_SENSORS} and {MAX_ELEMENTS:,}"
        )
    if (antennas := max(channels.antennas("wet"), channels.antennas("wit"))) > MAX_ANTENNAS:
        raise InputError(f"{path}: {antennas:,} antennas at one place; the limit is {MAX_ANTENNAS}")
    return _with_extras(found, channels)


def _plain_links(found: Arrays, names: Sequence[str], elements: int | None) -> dict[str, Link]:
    """Read the P links that a file names: `plain_direct` (P,) and `plain_cascade` (P, N)."""
    if not names:
        return {}
    for name in names:
        if fault := plain_name_fault(name):
            raise InputError(f"{found.path}: {PLAIN_NAMES} has {name!r:.60}, which is not a plain link: {fault}")
    try:
        check_distinct(list(names))
    except InputError as error:
        raise InputError(f"{found.path}: {error}") from None
    directs = found.vector("plain_direct", len(names))
    cascades = found.matrix("plain_cascade", len(names), elements, "links")
    return {name: Link(complex(directs[row]), cascades[row]) for row, name in enumerate(names)}


def _paper_form(found: Arrays) -> Channels:
    wet_direct, incident = found.vector("g_d"), found.vector("g0")
    sensors, elements = len(wet_direct), len(incident)
    wet_cascade = found.matrix("g_r", sensors, elements) * incident
    wit_cascade = found.matrix("h", sensors, elements) * found.vector("h_r", elements)
    surface_gain = float(np.sum(np.abs(incident) ** 2))
    return Channels(wet_direct, wet_cascade, found.vector("h_d", sensors), wit_cascade, surface_gain)


def _cascaded_form(found: Arrays) -> Channels:
    """Read the cascaded form. The size of `surface_gain` gives L, and those of the direct terms K and M."""
    arrays = found.arrays
    sizes = {name: arrays[name].size for name in CASCADED}
    station = round(sizes["surface_gain"] ** 0.5)
    if station > 1 and arrays["surface_gain"].shape != (station, station):
        raise found.misshapen("surface_gain", "one number, or L × L for L antennas at the station")
    if station <= 1:
        if np.squeeze(arrays["wet_direct"]).ndim == 2 and arrays["wet_cascade"].ndim == 3:
            antennas = arrays["wet_direct"].shape[1]
            raise found.misshapen("surface_gain", f"{antennas} × {antennas}, as the station has {antennas} antennas")
        wet_direct = found.vector("wet_direct")
        sensors = len(wet_direct)
        surface_gain: Any = float(found.real("surface_gain", found.vector("surface_gain", 1))[0])
    else:
        sensors = max(sizes["wet_direct"] // station, 1)
        wet_direct = found.shaped("wet_direct", sensors=sensors, antennas=station)
        surface_gain = _station_matrix(found)
    if station <= 1 and arrays["wet_cascade"].ndim <= 2:
        wet_cascade = found.matrix("wet_cascade", sensors, None)
    else:
        elements = max(sizes["wet_cascade"] // wet_direct.size, 1)
        wet_cascade = found.shaped("wet_cascade", sensors=sensors, antennas=max(station, 1), elements=elements)
    elements = wet_cascade.shape[-1]
    access_point = sizes["wit_cascade"] // (sensors * elements)
    if arrays["wit_cascade"].ndim == 3:
        access_point = max(arrays["wit_cascade"].shape[1], 1)
    elif access_point <= 1 or min(sensors, elements) > 1:
        wit_direct, wit_cascade = found.vector("wit_direct", sensors), found.matrix("wit_cascade", sensors, elements)
        return Channels(wet_direct, wet_cascade, wit_direct, wit_cascade, surface_gain)
    wit_cascade = found.shaped("wit_cascade", sensors=sensors, antennas=access_point, elements=elements)
    wit_direct = found.shaped("wit_direct", sensors=sensors, antennas=access_point)
    return Channels(wet_direct, wet_cascade, wit_direct, wit_cascade, surface_gain)


def _station_matrix(found: Arrays) -> Complex:
    matrix = found.arrays["surface_gain"]
    rounding = 1e-5 * np.abs(matrix).max()
    if np.abs(matrix - matrix.conj().T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise InputError(
            f"{found.path}: surface_gain must be Hermitian with no negative eigenvalue, as GᴴG is for the N × L "
            "channel G from the station to the surface"
        )
    return (matrix + matrix.conj().T) / 2


def _with_extras(found: Arrays, channels: Channels) -> Channels:
    """Add to the channels what a sounding stores beside the links."""
    arrays, links = found.arrays, channels.links()
    flags: dict[str, Any] = {name: bool(found.vector(name, 1)[0]) for name in PHASE_FLAGS if name in arrays}
    extras: dict[str, Any] = {"origin": Origin(**flags)}
    if "harvest_gain" in arrays:
        gains = found.shaped("harvest_gain", sensors=channels.sensors, antennas=channels.antennas("wet"))
        extras["harvest_gain"] = found.real("harvest_gain", gains)
    if "field_variance" in arrays:
        variances = found.real("field_variance", found.vector("field_variance", len(links)), "a variance")
        extras["field_variance"] = dict(zip(links, variances.tolist(), strict=True))
    if any(name in arrays for name in _COUPLING):
        extras["coupling"] = _coupling(found, links, channels.elements)
    if any(name in arrays for name in _MEASURED):
        extras["measured"] = _measured(found, links, channels.elements)
    return replace(channels, **extras)


def _measured(found: Arrays, links: list[str], elements: int) -> dict[str, MeasuredPattern]:
    if absent := [name for name in _MEASURED if name not in found.arrays]:
        raise InputError(
            f"{found.path}: {', '.join(absent)} missing; measured patterns need all of {', '.join(_MEASURED)}"
        )
    index = found.whole("measured_link", found.vector("measured_link"), 0, len(links) - 1)
    count = len(index)
    if len(set(index.tolist())) < count:
        raise InputError(f"{found.path}: measured_link names a link twice")
    states = found.vector("measured_states") if "measured_states" in found.arrays else None
    highest_code = (2**MAX_BITS if states is None else min(len(states), 2**MAX_BITS)) - 1
    codes = found.shaped("measured_codes", patterns=count, elements=elements)
    patterns = found.whole("measured_codes", codes, 0, highest_code).astype(np.uint8)
    gains = found.real("measured_gain", found.vector("measured_gain", count))
    overrules = found.whole("measured_overrules_model", found.vector("measured_overrules_model", count), 0, 1)
    return {
        links[which]: MeasuredPattern(patterns[row], float(gains[row]), bool(overrules[row]), states)
        for row, which in enumerate(index.tolist())
    }


def _coupling(found: Arrays, links: list[str], elements: int) -> dict[str, Coupling]:
    if absent := [name for name in _COUPLING if name not in found.arrays]:
        raise InputError(f"{found.path}: {', '.join(absent)} missing; coupling needs all of {', '.join(_COUPLING)}")
    count = max(found.arrays["coupling_scattering"].size // elements**2, 1)
    matrices = list(found.shaped("coupling_scattering", matrices=count, rows=elements, columns=elements))
    incident, outgoing = (found.shaped(name, links=len(links), elements=elements) for name in _COUPLING[2:])
    index = found.whole("coupling_index", found.vector("coupling_index", len(links)), -1, count - 1)
    return {
        link: Coupling(matrices[which], incident[row], outgoing[row])
        for row, (link, which) in enumerate(zip(links, index.tolist(), strict=True))
        if which >= 0
    }


def channel_arrays(channels: Channels) -> dict[str, Any]:
    """The cascaded form of a network, the plain links, and whatever else the channels have."""
    arrays = {name: getattr(channels, name) for name in CASCADED} if channels.sensors else {}
    if channels.plain:
        directs, cascades = zip(*channels.plain.values(), strict=True)
        arrays |= {
            PLAIN_NAMES: list(channels.plain),
            "plain_direct": np.array(directs),
            "plain_cascade": np.array(cascades),
        }
    if channels.harvest_gain is not None:
        arrays["harvest_gain"] = channels.harvest_gain
    if channels.field_variance:
        arrays["field_variance"] = np.array([channels.field_variance[link] for link in channels.links()])
    if channels.coupling:
        arrays |= coupling_arrays([channels.whole_link(name) for name in channels.links()])
    if channels.measured:
        arrays |= _measured_arrays(channels)
    for kind in ("wet", "wit"):
        if channels.antennas(kind) > 1 and getattr(channels.origin, f"{kind}_phases_unknown"):
            arrays[f"{kind}_phases_unknown"] = True
    return arrays


def _measured_arrays(channels: Channels) -> dict[str, Any]:
    """One row for each link that has a measured pattern, and the state table that they were all measured with."""
    links = channels.links()
    index = sorted(links.index(link) for link in channels.measured)
    patterns = [channels.measured[links[which]] for which in index]
    arrays = {
        "measured_link": np.array(index),
        "measured_codes": np.array([pattern.codes for pattern in patterns], np.uint8),
        "measured_gain": np.array([pattern.gain for pattern in patterns]),
        "measured_overrules_model": np.array([pattern.overrules_model for pattern in patterns], np.uint8),
    }
    tables = [pattern.states for pattern in patterns if pattern.states is not None]
    if any(not np.array_equal(table, tables[0]) for table in tables):
        raise InputError("the channels' measured patterns were read with different state tables; a file holds one")
    return arrays | ({"measured_states": tables[0]} if tables else {})


def coupling_arrays(links: Sequence[Link]) -> dict[str, Any]:
    """The links' coupling: each distinct matrix once, and for each link the index of its own, or -1 if it has none."""
    matrices: list[Complex] = []
    index = np.full(len(links), -1)
    incident, outgoing = np.zeros((2, len(links), len(links[0].cascade)), dtype=complex)
    for row, link in enumerate(links):
        if (path := link.coupling) is None:
            continue
        same = [at for at, matrix in enumerate(matrices) if np.array_equal(matrix, path.scattering)]
        if not same:
            matrices.append(path.scattering)
        index[row] = same[0] if same else len(matrices) - 1
        incident[row], outgoing[row] = path.incident, path.outgoing
    return dict(zip(_COUPLING, (np.array(matrices), index, incident, outgoing), strict=True))
