"""`fit`: one link from any lab's log of patterns and powers, or from a run folder."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.estimation.fit import LinkFit, fit_link
from controller.formats.fitted import read_coupling
from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS, MAX_LAB_BYTES
from controller.formats.io.text import read_text
from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.lab.lab import Lab
from controller.lab.toml import parse_toml
from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states
from controller.model.units import check_radio_frequency, from_db
from controller.runs.folder import RunFolder
from controller.runs.journal import number_in, read_rows

_log = logging.getLogger(__name__)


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
    fit: LinkFit
    surface: Surface
    """One row, if the layout is not known."""
    frequency_hz: float | None
    offset_db: float
    """Add this to the fit's powers in dB to get what the meter reads."""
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
    """As `fit`, with what it takes to show and store the result."""
    if log.source_dbm is not None and not -250 <= log.source_dbm <= 100:
        raise InputError(f"a source of {log.source_dbm:g} dBm is outside -250 to 100 dBm")
    for frequency_hz in (log.frequency_hz, log.carrier_hz):
        check_radio_frequency(frequency_hz)
    if not log.path.exists():
        raise InputError(f"{log.path}: no such file or folder")
    carrier_hz, knows_layout = log.carrier_hz, bool(log.path.is_dir() or log.rows or log.columns)
    if log.path.is_dir():
        surface, carrier_hz = _surface_of_folder(log)
    else:
        surface = _surface_as_given(log)
    frequency_hz, shape = log.frequency_hz or carrier_hz, (surface.rows, surface.columns)
    if log.coupling is not None and not knows_layout:
        raise InputError("--coupling needs --rows and --columns")
    known = None if log.coupling is None else read_coupling(Path(log.coupling), shape, frequency_hz)
    codes, power_dbm = read_readings(
        log.path,
        surface.elements,
        surface.bits,
        len(surface.states),
        log.link,
        frequency_hz=log.frequency_hz,
        carrier_hz=carrier_hz,
        level_dbm=log.level_dbm,
        position=log.position,
    )
    offset_db = _offset_of_folder(log) if log.path.is_dir() else log.source_dbm or 0.0
    columns = surface.columns if knows_layout else None
    try:
        powers = np.asarray(from_db(power_dbm - offset_db))
        fitted = fit_link(codes, powers, surface.states, columns=columns, surface_coupling=known)
    except InputError as error:
        raise InputError(f"{log.path}: {error}") from None
    return FittedLog(fitted, surface, frequency_hz, offset_db, bool((codes == fitted.best_codes).all(axis=1).any()))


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


def _surface_of_folder(log: Log) -> tuple[Surface, float]:
    """The surface of the folder's lab file at the frequency to be fitted, and the carrier. No lab's code is loaded."""
    summary, path = RunFolder(log.path).read_summary(), log.path / "inputs" / "lab.toml"
    tables = parse_toml(read_text(path, MAX_LAB_BYTES), path)
    kept = {name: dict(tables.get(name, {})) for name in ("surface", "network")}
    kept["network"] = {key: value for key, value in kept["network"].items() if key == "carrier_hz"}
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
    surface = Lab(kept, path).surface
    for name in ("elements", "bits", "rows", "columns"):
        if getattr(log, name) not in (None, getattr(surface, name)):
            raise InputError(f"{log.path} is of {getattr(surface, name)} {name}, not {getattr(log, name)}")
    if log.states is not None:
        surface = Surface(surface.rows, surface.columns, _given_states(Path(log.states), frequency_hz, surface.bits))
    return surface, carrier_hz


def _offset_of_folder(log: Log) -> float:
    """The source's level less the cables' loss. Of several levels, `read_readings` brings all to the highest."""
    sent_dbm: dict[float | None, float] = {}  # by the level that a scan asked for
    loss_db, setup = 0.0, None
    for _, row in read_rows(RunFolder(log.path).readings_path):
        if log.link in (None, row["link"]):
            if row["setup"] != setup:
                sent_dbm, loss_db, setup = {}, number_in(row, "loss_db") or 0.0, row["setup"]
            sent_dbm[number_in(row, "level_dbm")] = number_in(row, "source_dbm") or 0.0
    if log.source_dbm is not None:
        return log.source_dbm - loss_db
    if (wanted_dbm := log.level_dbm) is not None:
        nearest = min(sent_dbm, key=lambda asked: np.inf if asked is None else abs(asked - wanted_dbm))
        return sent_dbm[nearest] - loss_db
    return max(sent_dbm.values(), default=0.0) - loss_db
