"""`fit`: one link from any lab's log of patterns and powers, or from a run folder."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller.bench.readings import rectifier_limits_dbm
from controller.estimation.fit import LinkFit, fit_link
from controller.estimation.linear.line_of_sight import Sight
from controller.formats.fitted import read_coupling
from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS, MAX_LAB_BYTES
from controller.formats.io.text import read_text
from controller.formats.readings import LoggedReadings, read_log
from controller.formats.states import read_states
from controller.lab.lab import Lab
from controller.lab.network_schema import PER_SENSOR_KEYS
from controller.lab.toml import parse_toml
from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.link import SurfaceCoupling
from controller.model.surface import Surface, ideal_states
from controller.model.units import check_radio_frequency, from_db
from controller.offline.fit_sounding import fit_sounded_link
from controller.runs.folder import RunFolder
from controller.runs.journal import number_in, read_rows
from controller.runs.results import current_results
from controller.runs.sounded import sight_of
from controller.runs.summary import Summary
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Log:
    """Where the readings are, and what is known of how they were taken. The fields are the arguments of `fit`."""

    path: Path
    elements: int | None = None
    bits: int | None = None
    rows: int | None = None
    columns: int | None = None
    states: str | Path | None = None
    carrier_hz: float | None = None
    source_dbm: float | None = None
    link: str | None = None
    frequency_hz: float | None = None
    level_dbm: float | None = None
    position: Mapping[str, float] | None = None
    coupling: str | Path | None = None


@dataclass(frozen=True, eq=False)
class FittedLog:
    """A fit, with what it takes to show and store it."""

    fit: LinkFit
    surface: Surface
    """One row, if the layout is not known."""
    frequency_hz: float | None
    offset_db: float
    """Add this to the fit's powers in dB to get what the meter reads."""
    unit: str
    """The meter's."""
    is_gain: bool
    """Whether the fit's powers are gains, for which both the source's level and the meter's unit must be known."""
    best_was_read: bool
    """Whether the log holds the fit's best pattern."""


def fit(
    readings: str | Path,
    elements: int | None = None,
    bits: int | None = None,
    *,
    rows: int | None = None,
    columns: int | None = None,
    states: str | Path | None = None,
    carrier_hz: float | None = None,
    source_dbm: float | None = None,
    link: str | None = None,
    frequency_hz: float | None = None,
    level_dbm: float | None = None,
    position: Mapping[str, float] | None = None,
    coupling: str | Path | None = None,
) -> LinkFit:
    """Fit one link, such that |y|² is the reading in mW, over the source's power if that is known.

    Args:
        readings: A log, or the folder of a scan or sounding, which knows its surface, source level and cable loss.
            That of a sounding or of `focus` gives the fit that the job made.
        elements: In a pattern. `rows` and `columns` give it too, and let mutual coupling be fitted.
        bits: Of an element.
        states: A state table, read at `frequency_hz` or else at `carrier_hz`; by default the ideal one.
        source_dbm: The source's level.
        link: With `frequency_hz`, `level_dbm` and `position` (axis → value), it picks rows where there are several.
        coupling: A sounding of the same surface, or a coupling file, to start from.
    """
    setpoint = link, frequency_hz, level_dbm, position
    log = Log(Path(readings), elements, bits, rows, columns, states, carrier_hz, source_dbm, *setpoint, coupling)
    return fit_log(log).fit


def fit_log(log: Log) -> FittedLog:
    """Fit one link of a log or a folder."""
    if log.source_dbm is not None and not -250 <= log.source_dbm <= 100:
        raise InputError(f"a source of {log.source_dbm:g} dBm is outside -250 to 100 dBm")
    for frequency_hz in (log.frequency_hz, log.carrier_hz):
        check_radio_frequency(frequency_hz)
    if not log.path.exists():
        raise InputError(f"{log.path}: no such file or folder")
    if log.path.is_dir():
        return _fit_folder(log, RunFolder(log.path))
    if log.coupling is not None and not (log.rows or log.columns):
        raise InputError("--coupling needs --rows and --columns")
    surface = _surface_as_given(log)
    readings = _read(log, log.path, surface, log.carrier_hz)
    columns = surface.columns if log.rows or log.columns else None
    return _fit_readings(log, readings, surface, log.frequency_hz or log.carrier_hz, log.source_dbm, columns)


def _fit_folder(log: Log, folder: RunFolder) -> FittedLog:
    summary = folder.read_summary()
    lab, surface, carrier_hz = _lab_of_folder(log, summary)
    if summary.command in ("sound", "focus"):
        return _fit_sounding(log, folder, lab, surface, summary.carrier_hz or carrier_hz)
    link = log.link or next(iter(summary.conditions), lab.links()[0])
    is_dc_only = link in summary.conditions and summary.conditions[link].meter is None
    with current_results(folder, summary) as results:
        path = results if results.is_file() else folder.readings_path
        readings = _read(log, path, surface, carrier_hz, rectifier_limits_dbm(lab.harvester) if is_dc_only else None)
    frequency_hz, offset_db = log.frequency_hz or carrier_hz, _offset_of_folder(log)
    return _fit_readings(log, readings, surface, frequency_hz, offset_db, surface.columns, sight_of(lab, link))


def _fit_sounding(log: Log, folder: RunFolder, lab: Lab, surface: Surface, carrier_hz: float) -> FittedLog:
    """Fit one link of a sounding again.

    A sounding's folder knows the role of each reading, and so its drift, its bounds and its checks.
    """
    if log.frequency_hz is not None and not np.isclose(log.frequency_hz, carrier_hz, rtol=2e-5):
        raise InputError(f"{log.path}: no rows at {log.frequency_hz / 1e9:.9g} GHz; it has {carrier_hz / 1e9:.9g} GHz")
    if log.level_dbm is not None or log.position:
        raise InputError(f"{log.path}: a sounding has one level and one position, so there is none to choose")
    fitted, entry = fit_sounded_link(folder, lab, surface, log.link, _known_coupling(log, surface, carrier_hz))
    offset_db, sent_dbm = entry.level_db - entry.gain_db, entry.source_dbm
    if log.source_dbm is not None:
        change_db, sent_dbm = log.source_dbm - (sent_dbm or 0.0), log.source_dbm
        fitted, offset_db = fitted.scaled(float(from_db(-change_db))), offset_db + change_db
    is_gain = entry.unit == "dBm" and sent_dbm is not None
    return FittedLog(fitted, surface, carrier_hz, offset_db, entry.unit, is_gain, fitted.measured_codes is not None)


def _read(
    log: Log, path: Path, surface: Surface, carrier_hz: float | None, limits_dbm: tuple[float, float] | None = None
) -> LoggedReadings:
    return read_log(
        path,
        surface.elements,
        surface.bits,
        len(surface.states),
        log.link,
        frequency_hz=log.frequency_hz,
        carrier_hz=carrier_hz,
        level_dbm=log.level_dbm,
        position=log.position,
        limits_dbm=limits_dbm,
    )


def _fit_readings(
    log: Log,
    readings: LoggedReadings,
    surface: Surface,
    frequency_hz: float | None,
    offset_db: float | None,
    columns: int | None,
    sight: Sight | None = None,
) -> FittedLog:
    """Fit rows that have no roles. A level less `offset_db` is a gain; with None, nothing is known of the source."""
    values = np.asarray(from_db(readings.level_db - (offset_db or 0.0)))
    if readings.phase_rad is not None:
        values = np.sqrt(values) * np.exp(1j * readings.phase_rad)
    known = _known_coupling(log, surface, frequency_hz)
    try:
        fitted = fit_link(
            readings.codes,
            values,
            surface.states,
            columns=columns,
            surface_coupling=known,
            sight=sight,
            low=readings.low,
            high=readings.high,
        )
    except InputError as error:
        raise InputError(f"{log.path}: {error}") from None
    is_gain, was_read = offset_db is not None and readings.unit == "dBm", (readings.codes == fitted.best_codes).all(1)
    return FittedLog(fitted, surface, frequency_hz, offset_db or 0.0, readings.unit, is_gain, bool(was_read.any()))


def _known_coupling(log: Log, surface: Surface, frequency_hz: float | None) -> SurfaceCoupling | None:
    shape = surface.rows, surface.columns
    return None if log.coupling is None else read_coupling(Path(log.coupling), shape, frequency_hz)


def _surface_as_given(log: Log) -> Surface:
    sizes = [size for size in (log.elements, log.rows, log.columns) if size is not None]
    if log.bits is None or (log.elements is None and len(sizes) < 2):
        raise InputError(f"{log.path}: a log needs --bits, and --elements or else --rows and --columns")
    elements = log.elements or (log.rows or 0) * (log.columns or 0)
    if not (min(sizes) >= 1 and elements <= MAX_ELEMENTS and 1 <= log.bits <= MAX_BITS):
        raise InputError(f"a surface has 1 to {MAX_ELEMENTS:,} elements of 1 to {MAX_BITS} bits")
    columns = log.columns or max(elements // (log.rows or 1), 1)
    rows = log.rows or max(elements // columns, 1)
    if rows * columns != elements:
        raise InputError(f"{rows} rows of {columns} columns do not make {elements} elements")
    if log.states is None:
        return Surface(rows, columns, ideal_states(log.bits))
    return Surface(rows, columns, _given_states(Path(log.states), log.frequency_hz or log.carrier_hz, log.bits))


def _given_states(path: Path, frequency_hz: float | None, bits: int) -> Complex:
    table = read_states(path, frequency_hz)[0]
    if (len(table) - 1).bit_length() != bits:
        raise InputError(f"{path} has {len(table)} codes, which does not go with {bits} bit(s)")
    return table


def _lab_of_folder(log: Log, summary: Summary) -> tuple[Lab, Surface, float]:
    """A folder's newest lab file less its devices, its surface at the frequency to be fitted, and the carrier.

    No lab's code is loaded.
    """
    path = log.path / "inputs" / "lab.toml"
    for number in itertools.count(2):
        if not path.with_name(f"lab{number}.toml").exists():
            break
        path = path.with_name(f"lab{number}.toml")
    tables = parse_toml(read_text(path, MAX_LAB_BYTES), path)
    kept = {name: dict(tables.get(name, {})) for name in ("surface", "network", "geometry")}
    kept["links"] = {
        link: {key: keys[key] for key in ("transmitter_m", "receiver_m") if key in keys}
        for link, keys in tables.get("links", {}).items()
    }
    wanted = ["carrier_hz", *PER_SENSOR_KEYS]
    if any(each.meter is None for each in summary.conditions.values()):  # the levels came through the rectifier's curve
        wanted += ["harvester", "harvester_unit", "harvester_frequency_hz"]
    kept["network"] = {key: value for key, value in kept["network"].items() if key in wanted}
    carrier_hz = log.carrier_hz or Lab({"network": kept["network"]}, path).settings.network.carrier_hz
    frequency_hz = kept["network"]["carrier_hz"] = log.frequency_hz or carrier_hz
    if log.states is None and tables.get("board", {}).get("driver") == "opensourceris":
        kept["board"] = tables["board"]  # It has a state table of its own.
    else:
        if log.states is None and "board" in tables and not {"states", "columns"} & set(kept["surface"]):
            _log.warning("%s names no state table, so the ideal one is taken; --states gives another", path)
        bits = summary.bits or log.bits
        kept["surface"] |= {"rows": summary.rows, "columns": summary.columns} | ({"bits": bits} if bits else {})
        if log.states is not None:
            kept["surface"].pop("states", None)
    lab = Lab(kept, path)
    surface = lab.surface
    for name in ("elements", "bits", "rows", "columns"):
        if getattr(log, name) not in (None, getattr(surface, name)):
            raise InputError(f"{log.path} is of {getattr(surface, name)} {name}, not {getattr(log, name)}")
    if log.states is not None:
        surface = replace(surface, states=_given_states(Path(log.states), frequency_hz, surface.bits))
    return lab, surface, carrier_hz


def _offset_of_folder(log: Log) -> float | None:
    """The source's level less the cables' loss; None if the level is not known. Of several, the highest counts."""
    sent_dbm: dict[float | None, float] = {}  # by the level that a scan asked for
    loss_db, setup = 0.0, None
    for _, row in read_rows(RunFolder(log.path).readings_path):
        if log.link in (None, row["link"]):
            if row["setup"] != setup:
                sent_dbm, loss_db, setup = {}, number_in(row, "loss_db") or 0.0, row["setup"]
            if (source_dbm := number_in(row, "source_dbm")) is not None:
                sent_dbm[number_in(row, "level_dbm")] = source_dbm
    if log.source_dbm is not None:
        return log.source_dbm - loss_db
    if not sent_dbm:
        return None
    if (wanted_dbm := log.level_dbm) is not None:
        nearest = min(sent_dbm, key=lambda asked: np.inf if asked is None else abs(asked - wanted_dbm))
        return sent_dbm[nearest] - loss_db
    return max(sent_dbm.values()) - loss_db
