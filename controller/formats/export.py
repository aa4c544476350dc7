"""Plans and channels for other programs: MATLAB files, CSV, and a C header."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.c_header import plan_header
from controller.formats.channel_arrays import channel_arrays, coupling_arrays
from controller.formats.channels import file_arrays
from controller.formats.io.matlab_writer import mat_bytes
from controller.formats.io.output import write_file
from controller.formats.multiport import Multiport
from controller.formats.pattern import format_pattern
from controller.formats.sweep import Sweep
from controller.model.arrays import Complex
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.plan import Plan, Slot

DATA_SUFFIXES = (".mat", ".csv")
PLAN_SUFFIXES = (*DATA_SUFFIXES, ".h")
_LINK_HEADER = ("link", "term", "element", "from_element", "real", "imag")
Row = Sequence[Any]


def export_suffix(path: Path, what: str, suffixes: Sequence[str] = DATA_SUFFIXES) -> str:
    """The ending of `path`, if `what` can be written in that format."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: to export {what}, end the name in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
    return path.suffix.lower()


def export_plan(plan: Plan, path: Path, *, overwrite: bool = False) -> None:
    """Write a plan as a C header if the name ends in `.h`, and otherwise as CSV. `save_plan` writes its `.mat` file."""
    write_file(path, plan_header(plan, path) if path.suffix.lower() == ".h" else _plan_csv(plan), overwrite=overwrite)


def export_channels(channels: Channels | Multiport, path: str | Path, *, overwrite: bool = False) -> None:
    """Write channels as `.mat`, which irsctl reads back, or as `.csv` with a row for each coefficient."""
    path = Path(path)
    is_mat = export_suffix(path, "channels") == ".mat"
    if isinstance(channels, Multiport):
        content = _multiport_mat(channels.scattering) if is_mat else _multiport_csv(channels.scattering)
    elif is_mat:
        content = mat_bytes(file_arrays(channels) | {"links": channels.links()})
    else:
        content = _csv(_LINK_HEADER, _channel_rows(channels))
    write_file(path, content, overwrite=overwrite)


def export_link(arrays: Mapping[str, Complex], path: Path, *, overwrite: bool = False) -> None:
    """Write the arrays of one fitted link as `.mat` or `.csv`."""
    if export_suffix(path, "a link") == ".mat":
        write_file(path, mat_bytes(arrays), overwrite=overwrite)
    else:
        rows = (row for term, values in arrays.items() for row in _term_rows("", term, values))
        write_file(path, _csv(_LINK_HEADER, rows), overwrite=overwrite)


def export_links(links: Mapping[str, Link], path: Path, *, overwrite: bool = False) -> None:
    """Write the models of some links, which need not be all that channels have, as `.mat` or `.csv`."""
    models = list(links.values())
    if export_suffix(path, "links") == ".mat":
        variables: dict[str, Any] = {"links": list(links)}
        variables |= {term: np.array([getattr(link, term) for link in models]) for term in ("direct", "cascade")}
        is_coupled = any(link.coupling is not None for link in models)
        content = mat_bytes(variables | (coupling_arrays(models) if is_coupled else {}))
    else:
        content = _csv(_LINK_HEADER, [*_linear_rows(links), *_coupling_rows(links)])
    write_file(path, content, overwrite=overwrite)


def _slot_columns(plan: Plan) -> dict[str, Any]:
    """The columns that every plan's table has, each with an entry for each slot."""
    slots, bits = plan.slots, plan.problem.surface.bits
    duration_s = np.array([slot.duration_s for slot in slots])
    return {
        "kind": [slot.kind for slot in slots],
        "start_s": np.append(0.0, np.cumsum(duration_s))[:-1],
        "duration_s": duration_s,
        "absorb": np.array([slot.codes is None and slot.phases_rad is None for slot in slots], bool),
        "pattern": ["" if slot.codes is None else format_pattern(slot.codes, bits) for slot in slots],
        "sensor": np.array([np.nan if slot.sensor is None else slot.sensor for slot in slots]),
        "tx_power_w": np.array([np.nan if slot.sensor is None else slot.tx_power_w for slot in slots], float),
    }


def _stacked(slots: Sequence[Slot], field: str, width: int) -> Any:
    """One field as a matrix with a row a slot; NaN for a slot that lacks it."""
    rows = [np.full(width, np.nan) if getattr(slot, field) is None else getattr(slot, field) for slot in slots]
    return np.reshape(rows, (len(slots), width))


def _tx_powers_w(plan: Plan) -> Any:
    """Each sensor's transmit power in each slot, shape (S, K)."""
    sensors = range(1, plan.problem.channels.sensors + 1)
    return np.array([[slot.senders.get(sensor, 0.0) for sensor in sensors] for slot in plan.slots])


def plan_variables(plan: Plan) -> dict[str, Any]:
    """What a plan's `.mat` file holds, by name."""
    network, surface, channels = plan.problem.network, plan.problem.surface, plan.problem.channels
    variables = _slot_columns(plan) | {
        "codes": _stacked(plan.slots, "codes", surface.elements),
        "tx_powers_w": _tx_powers_w(plan),
    }
    if plan.continuous:
        variables["phases_rad"] = _stacked(plan.slots, "phases_rad", surface.elements)
    if channels.antennas("wet") > 1:
        variables["beam"] = _stacked(plan.slots, "beam", channels.antennas("wet"))
    results = ("method", "rates_bit_per_hz", "sum_throughput_bit_per_hz", "objective_bit_per_hz")
    variables |= {name: getattr(plan, name) for name in (*results, "upper_bound_bit_per_hz")}
    variables |= {name: getattr(network, name) for name in ("objective", "block_s", "source_power_w", "noise_w")}
    variables |= {name: getattr(surface, name) for name in ("rows", "columns", "bits", "states", "bias_v")}
    variables |= {"carrier_hz": network.carrier_hz, "guard_s": plan.problem.switching.guard_s}
    return variables | {"notes": list(plan.notes)} | channel_arrays(channels)


def _plan_csv(plan: Plan) -> bytes:
    """Render a plan as CSV, with a row for each slot.

    Shared slots, beams and continuous phases add columns only to the plans that have them.
    """
    surface, antennas = plan.problem.surface, plan.problem.channels.antennas("wet")
    columns: dict[str, Any] = {"slot": range(1, len(plan.slots) + 1)} | _slot_columns(plan)
    columns["absorb"] = columns["absorb"].astype(int)
    if any(slot.sensors for slot in plan.slots):
        columns |= {f"tx_power_{sensor}_w": powers for sensor, powers in enumerate(_tx_powers_w(plan).T, 1)}
    if antennas > 1:
        for antenna, weights in enumerate(_stacked(plan.slots, "beam", antennas).T, 1):
            columns[f"beam_{antenna}_real"] = weights.real
            columns[f"beam_{antenna}_imag"] = np.where(np.isnan(weights), np.nan, weights.imag)
    field, title = ("phases_rad", "phase_{}_rad") if plan.continuous else ("codes", "code_{}")
    for element, values in enumerate(_stacked(plan.slots, field, surface.elements).T):
        columns[title.format(element)] = values
    return _csv(list(columns), zip(*columns.values(), strict=True))


def _channel_rows(channels: Channels) -> Iterator[Row]:
    links = {name: channels.whole_link(name) for name in channels.links()}
    yield from _linear_rows(links)
    for (first, second), gain in np.ndenumerate(np.atleast_2d(channels.surface_gain if channels.sensors else [])):
        antennas = f"station/{first + 1}/{second + 1}" if np.ndim(channels.surface_gain) else ""
        yield from _term_rows(antennas, "surface_gain", gain)
    for link, whole in links.items():
        if whole.harvest_gain is not None:
            yield from _term_rows(link, "harvest_gain", whole.harvest_gain)
    for link, variance in channels.field_variance.items():
        yield from _term_rows(link, "field_variance", variance)
    for link, pattern in channels.measured.items():
        yield from _term_rows(link, "measured_codes", pattern.codes.astype(int))
        yield from _term_rows(link, "measured_gain", pattern.gain)
        yield from _term_rows(link, "measured_overrules_model", int(pattern.overrules_model))
    yield from _coupling_rows(links)


def _linear_rows(links: Mapping[str, Link]) -> Iterator[Row]:
    for name, link in links.items():
        yield from _term_rows(name, "direct", link.direct)
        yield from _term_rows(name, "cascade", link.cascade)


def _coupling_rows(links: Mapping[str, Link]) -> Iterator[Row]:
    """The rows of the links that are coupled. A matrix that they all share is written once, with no link's name."""
    paths = {name: link.coupling for name, link in links.items() if link.coupling is not None}
    matrices = {link: path.scattering for link, path in paths.items()}
    for link, path in paths.items():
        yield from _term_rows(link, "incident", path.incident)
        yield from _term_rows(link, "outgoing", path.outgoing)
    first_matrix = next(iter(matrices.values()), None)
    if first_matrix is not None and all(np.array_equal(each, first_matrix) for each in matrices.values()):
        matrices = {"": first_matrix}
    for link, matrix in matrices.items():
        yield from _term_rows(link, "scattering", matrix)


def _term_rows(link: str, term: str, values: Any) -> Iterator[Row]:
    """The rows of a number, of a vector over the elements, or of a matrix over them."""
    for index, value in np.ndenumerate(values):
        element, from_element = (*index, "", "")[:2]
        yield link, term, element, from_element, value.real, value.imag


def _multiport_mat(scattering: Complex | Sweep) -> bytes:
    """The MAT file of a multiport network. A sweep is P × P × F, as in MATLAB's own RF functions."""
    if isinstance(scattering, Sweep):
        return mat_bytes({"scattering": np.moveaxis(scattering.s, 0, -1), "frequency_hz": scattering.frequency_hz})
    return mat_bytes({"scattering": scattering})


def _multiport_csv(scattering: Complex | Sweep) -> bytes:
    if isinstance(scattering, Sweep):
        frequency_hz, matrices = scattering.frequency_hz, scattering.s
    else:
        frequency_hz, matrices = np.array([np.nan]), scattering[None]
    entries = np.ndenumerate(matrices)
    rows = ((frequency_hz[at], port + 1, source + 1, s.real, s.imag) for (at, port, source), s in entries)
    return _csv(("frequency_hz", "port", "from_port", "real", "imag"), rows)


def _csv(header: Row, rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """A number with all of its digits and no needless `.0`; nothing for NaN."""
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    return value
