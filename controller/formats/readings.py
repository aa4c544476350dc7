"""Any lab's log of patterns and powers, or a run folder's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.io.headerless import numbers_in
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column, Header, likely_frequency_unit, squeeze
from controller.formats.mixed_settings import listing, several_values, warn_if_mixed
from controller.formats.pattern_column import PATTERN, check_codes, guess_pattern_titles, pattern_column, text_patterns
from controller.model.arrays import Codes, Mask, Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

ABSORBING = "absorb"
"""Stands in the pattern column while the absorb line is up."""
AT_MOST, AT_LEAST = BOUND_COLUMNS = ("at_most_dbm", "at_least_dbm")
"""A level that is only a bound stands in one of these columns, and leaves `power_dbm` empty."""
READ_BACK = "read_back_"
"""In a scan's files, the column READ_BACK + axis says where a positioner's axis really was."""
_RELATIVE = Column("power_db", ("powerdb", "rxpowerdb", "receivedpowerdb", "s21db"), required=False)
_POWER = Column(
    "power_dbm",
    ("power", "rxpower", "receivedpower"),
    {"": 1.0, "dbm": 1.0},
    other_stems=("measuredpower", "rxlevel", "prx", "pwr", "rssi", "rsrp", "rss", *_RELATIVE.stems),
)
_GAIN = Column("gain_db", ("gaindb",), required=False)
_UNCALIBRATED = Column("power_dbfs", ("powerdbfs",), required=False)
_FREQUENCY = Column(
    "frequency_hz", ("frequency",), FREQUENCY_UNITS | {"": 1.0}, required=False, other_stems=("freq", "carrier", "f")
)
_JOURNAL = [Column(name, (name,), required=False, numeric=False) for name in ("stage", "link", "setup")]
_BOUNDS = [Column(name, (squeeze(name),), required=False) for name in BOUND_COLUMNS]
_S21, _PHASE = ("s21_real", "s21_imag"), "phase_deg"
_LEVEL_RANGE_DBM = (-300.0, 100.0)
_SAME_FREQUENCY = 2e-5
"""Relative. A logged marker wanders by less, and a sweep's steps are wider."""
_FREQUENCY_TITLE = re.compile(r"(\w*(?:freq|carrier)\w*?|f[c0]|cf|[kmg]?hz|\w+?(?=[kmg]?hz))(?:in)?([kmg]?hz)?")
_NO_CARRIER = re.compile(
    r"peak|delta|off|err|bw|band|span|rate|sampl|clock|res|step|start|stop|idx|index|power|^(lo|if|fs)"
)
_SETTING_UNITS = dict.fromkeys(("", "deg", "dbm", "db", "m", "cm", "mm"), 1.0)
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class LoggedReadings:
    """M readings of one link at one setpoint."""

    codes: Codes
    """Shape (M, N)."""
    level_db: Real
    unit: str
    """dBm; or dBFS or dB, if no power is absolute."""
    phase_rad: Real | None
    """From a VNA."""
    low: Mask
    """Which levels are only an upper bound."""
    high: Mask
    """Which are only a lower bound."""


def read_readings(path: Path, *surface: Any, **choices: Any) -> tuple[Codes, Real]:
    """Codes (M, N) and powers in dBm (M,) of one link at one setpoint. The arguments are those of `read_log`."""
    log = read_log(path, *surface, **choices)
    return log.codes, log.level_db


def read_log(
    path: Path,
    elements: int,
    bits: int,
    states: int,
    link: str | None = None,
    *,
    frequency_hz: float | None = None,
    carrier_hz: float | None = None,
    level_dbm: float | None = None,
    position: Mapping[str, float] | None = None,
    limits_dbm: tuple[float, float] | None = None,
) -> LoggedReadings:
    """The readings of one link at one setpoint, from a lab's log, a scan's results or a job's journal.

    Of several frequencies, `frequency_hz` picks one, or else `carrier_hz`. A scan's rows at several source levels are
    brought to the highest, unless `level_dbm` picks one. Levels at a rectifier's `limits_dbm` are bounds, even where
    the file does not say so. Only the rows that are used have to be sound.
    """
    table = read_table(
        path,
        [pattern_column(elements, states), _POWER, _UNCALIBRATED, _FREQUENCY, *_BOUNDS, *_JOURNAL],
        guess=lambda columns: _guess_titles(columns, elements, states),
        more_columns=_further_columns,
    )
    if all(column.name in table for column in _JOURNAL):
        table = table.select(_rows_of_last_setups(table))
    table = _at_frequency(_of_link(table, link), frequency_hz, carrier_hz)
    if level_dbm is not None:
        table = _rows_at(table, "level_dbm", level_dbm, 0.01)
    table = _at_position(table, position or {})
    codes = text_patterns(table.cells["pattern"], elements, bits, table.place)
    table, low, high = _with_bounds(table)
    level_db, unit = _levels(table)
    if limits_dbm:
        low, high = low | (level_db < limits_dbm[0] + 1e-3), high | (level_db > limits_dbm[1] - 1e-3)
    if _is_scan(table.titles) and len(set(table.cells.get("level_dbm", ()))) > 1:
        level_db += _sent_dbm(table, level_db).max() - _sent_dbm(table, level_db)
    return LoggedReadings(check_codes(codes, states, table.place), level_db, unit, _phases_rad(table), low, high)


def _sent_dbm(table: Table, level_db: Real) -> Real:
    """Each row's source level. A source may have only coarse steps, or one level, and a scan's gains show that."""
    sent_dbm = table.numbers("level_dbm")
    with_gain = np.flatnonzero([bool(cell) for cell in table.cells.get(_GAIN.name, ())])
    if not len(with_gain):
        return sent_dbm
    asked_dbm, first = np.unique(sent_dbm[with_gain], return_index=True)
    rows = with_gain[first]
    shortfall_db = asked_dbm - (level_db[rows] - table.select(rows).numbers(_GAIN.name))
    return sent_dbm - np.interp(sent_dbm, asked_dbm, shortfall_db)


def _with_bounds(table: Table) -> tuple[Table, Mask, Mask]:
    """The table with each bound in the empty cell of its power, and which rows are at most and at least that."""
    powers, masks = list(table.cells[_POWER.name]), []
    for name in BOUND_COLUMNS:
        bounds = table.cells.get(name, [""] * len(powers))
        masks.append(np.array([bool(bound) and not power for power, bound in zip(powers, bounds, strict=True)], bool))
        powers = [power or bound for power, bound in zip(powers, bounds, strict=True)]
    is_relative = table.cells.get(_RELATIVE.name) == table.cells[_POWER.name]
    return table if is_relative else replace(table, cells=table.cells | {_POWER.name: powers}), masks[0], masks[1]


def _phases_rad(table: Table) -> Real | None:
    """A VNA's phases, if every row has one."""
    if all(name in table and all(table.cells[name]) for name in _S21):
        return np.arctan2(table.numbers(_S21[1]), table.numbers(_S21[0]))
    if _is_scan(table.titles) and _PHASE in table and all(table.cells[_PHASE]):
        return np.radians(table.numbers(_PHASE))
    return None


def _rows_of_last_setups(table: Table) -> list[int]:
    """The rows of a journal that count: those of each stage and link since its setup last changed."""
    setups, kept = table.cells["setup"], dict[tuple[str, str], list[int]]()
    for row, key in enumerate(zip(table.cells["stage"], table.cells["link"], strict=True)):
        if key not in kept or setups[kept[key][-1]] != setups[row]:
            kept[key] = []
        kept[key].append(row)
    return sorted(row for rows in kept.values() for row in rows)


def _guess_titles(columns: list[list[str]], elements: int, states: int) -> list[str] | None:
    """Guess the titles of a log that has no header.

    The power is the one column that varies below 0 dBm. A frequency is round and large, or repeats in one band.
    """
    titles = guess_pattern_titles(columns, elements, states)
    if titles is None:
        return None
    numbers = {at: values for at, cells in enumerate(columns) if not titles[at] and len(values := numbers_in(cells))}
    powers = [at for at, values in numbers.items() if np.ptp(values) and -200 < np.median(values) < 0]
    if len(powers) > 1:  # Angles are set in whole degrees.
        powers = [at for at in powers if (numbers[at] % 1).any()]
    if len(powers) != 1:
        return None
    titles[powers[0]] = "power_dbm"
    for at, values in numbers.items():
        is_in_hz = values.min() >= 1e8 and values.max() < 1e12 and not (values % 1e3).any()
        may_be_degrees = values.max() <= 360 and not (values % 1).any()
        repeats = 2 <= len(np.unique(values)) <= len(values) / 2 and not may_be_degrees
        if not titles[at] and (is_in_hz or (repeats and values.max() / 2 < values.min() and values.max() < 1e8)):
            titles[at] = f"frequency_{likely_frequency_unit(values)}"
            break
    return titles


def _further_columns(header: Header) -> list[Column]:
    """The columns that can only be told once the header is found, and that may show several setpoints."""
    names = [title.strip() for title in header.titles]
    squeezed = [squeeze(name) for name in names]
    fields = [Column(name, (squeeze(name),), required=False) for name in _S21 if squeezed.count(squeeze(name)) == 1]
    if all(column.name in header.places for column in _JOURNAL):
        return fields
    if _is_scan(names):
        wanted = ["level_dbm", *_scan_axes(names), _GAIN.name, _PHASE]
        return [Column(name, (squeeze(name),), required=False) for name in wanted if squeezed.count(squeeze(name)) == 1]
    columns = fields + ([_RELATIVE] if sum(title in _RELATIVE.stems for title in squeezed) == 1 else [])
    taken = {*header.places.values(), *header.parts.get(PATTERN.name, ())}
    has_frequency = _FREQUENCY.name in header.places
    for place, (name, title) in enumerate(zip(names, squeezed, strict=True)):
        if place in taken or title in (*_RELATIVE.stems, PATTERN.name, *map(squeeze, _S21)):
            continue
        if not title or squeezed.count(title) > 1:
            name = f"column_{place + 1}"
        if not has_frequency and not _NO_CARRIER.search(title) and (match := _FREQUENCY_TITLE.fullmatch(title)):
            columns.append(replace(_FREQUENCY, stems=(match[1],), other_stems=()))
            has_frequency = True
        else:
            columns.append(Column(name, (), _SETTING_UNITS, required=False, numeric=False, place=place))
    return columns


def _is_scan(names: list[str]) -> bool:
    return {"name", "link", "frequency_hz", "power_dbm", "gain_db"} <= set(names)


def _scan_axes(names: list[str]) -> list[str]:
    """The positioners' axes in a scan's results, which may have come without their summary.

    Each has a column of what was read back. If those were cut off, an axis is known by its unit.
    """
    if axes := [name for name in names if READ_BACK + name in names]:
        return axes
    others = (_PHASE, "steer_", READ_BACK)
    return [name for name in names if name.endswith(("_deg", "_m", "_cm", "_mm")) and not name.startswith(others)]


def _of_link(table: Table, link: str | None) -> Table:
    """The rows of one link in which the surface shows a pattern."""
    links = sorted(set(table.cells.get("link", [])))
    if link is not None and link not in links:
        raise InputError(f"{table.path}: no rows for link {link}" + (f"; it has {', '.join(links)}" if links else ""))
    if link is None and len(links) > 1:
        raise InputError(f"{table.path}: holds several links ({', '.join(links[:12])}); choose one with --link")
    if not links:
        return table
    rows = enumerate(zip(table.cells["link"], table.cells["pattern"], strict=True))
    table = table.select([row for row, (name, cell) in rows if link in (None, name) and cell not in ("", ABSORBING)])
    if not table.lines:
        raise InputError(f"{table.path}: no row holds a pattern")
    return table


def _at_frequency(table: Table, frequency_hz: float | None, carrier_hz: float | None) -> Table:
    """The rows at `frequency_hz`; or, if there are several frequencies, at `carrier_hz`."""
    if frequency_hz is not None and not any(table.cells.get("frequency_hz", ())):
        raise InputError(
            f"{table.path}: --frequency-hz found no column of frequencies to choose by. Head one frequency_hz; or, if "
            "the log is of one frequency, give that as --carrier-hz"
        )
    if len(set(table.cells.get("frequency_hz", ())) - {""}) < (2 if frequency_hz is None else 1):
        return table
    logged_hz = table.numbers("frequency_hz")
    if not table.has_unit("frequency_hz"):
        logged_hz *= FREQUENCY_UNITS[likely_frequency_unit(logged_hz)]
    if frequency_hz is None and np.ptp(logged_hz) <= _SAME_FREQUENCY * logged_hz.max():
        return table
    wanted_hz = frequency_hz or carrier_hz or np.inf
    distance_hz = np.abs(logged_hz - wanted_hz)
    rows, exact = np.flatnonzero(distance_hz <= _SAME_FREQUENCY * logged_hz), np.flatnonzero(distance_hz == 0)
    if set(table.select(exact).cells[PATTERN.name]) == set(table.select(rows).cells[PATTERN.name]):
        rows = exact  # The others are fine steps of a sweep, and not a marker that wanders.
    if not len(rows):
        held = f"{listing(logged_hz / 1e9)} GHz"
        cause = f"holds several frequencies ({held})"
        if wanted_hz < np.inf:
            cause = f"no rows at {wanted_hz / 1e9:.9g} GHz; it has {held}"
        raise InputError(f"{table.path}: {cause}; choose one, as in --frequency-hz {logged_hz[0] / 1e9:.10g}e9")
    return table.select(rows)


def _at_position(table: Table, position: Mapping[str, float]) -> Table:
    """The rows at one position. A channel holds at one only, so a scan's are never mixed; a log's earn a warning."""
    is_scan = _is_scan(table.titles)
    fixed = {column.name for column in (PATTERN, _POWER, _RELATIVE, _UNCALIBRATED, _FREQUENCY, *_BOUNDS, *_JOURNAL)}
    fixed |= set(_S21)
    if is_scan:
        fixed |= {"level_dbm", _GAIN.name, _PHASE}
    axes = {squeeze(name): name for name in table.cells if name not in fixed}
    for axis, value in position.items():
        if squeeze(axis) not in axes:
            raise InputError(f"{table.path}: has no column {axis}; its axes are {', '.join(axes.values()) or 'none'}")
        name = axes.pop(squeeze(axis))
        stops = np.unique(table.numbers(name))  # as read back, so they lie a little off what was asked for
        step = np.diff(stops).max() if len(stops) > 1 else max(abs(value), 1) / 10
        table = _rows_at(table, name, value, step / 4)
    for name in axes.values():
        if not is_scan:
            warn_if_mixed(table, name)
        elif len(set(table.cells[name])) > 1:
            raise InputError(f"{table.path}: {several_values(table, name)}")
    return table


def _rows_at(table: Table, name: str, wanted: float, tolerance: float) -> Table:
    """The rows in which a column has the value that is nearest to `wanted`."""
    if name not in table:
        raise InputError(f"{table.path}: has no {name} to choose by")
    values = table.numbers(name)
    distance = np.abs(values - wanted)
    if not distance.min() <= tolerance:
        raise InputError(f"{table.path}: no rows with {name} = {wanted:g}; it has {listing(values)}")
    return table.select(np.flatnonzero(distance <= distance.min() + tolerance / 10))


def _levels(table: Table) -> tuple[Real, str]:
    """Each row's level, and their unit."""
    name, unit = "power_dbm", "dBm"
    if "power_dbfs" in table and not any(table.cells[name]):
        name, unit = "power_dbfs", "dBFS"
        _log.warning("%s holds levels in dBFS: patterns compare truly, but no power is absolute", table.path)
    elif table.cells.get(_RELATIVE.name) == table.cells[name]:
        unit = "dB"
        _log.warning("%s holds levels in dB: patterns compare truly, but no power is absolute", table.path)
    power_dbm = table.numbers(name)
    if name == "power_dbm" and not table.has_unit(name) and power_dbm.min() >= 0:
        raise InputError(f"{table.path}: the powers may be linear or in dBm; give them in dBm, headed power_dbm")
    table.refuse_rows(
        (power_dbm < _LEVEL_RANGE_DBM[0]) | (power_dbm > _LEVEL_RANGE_DBM[1]),
        lambda row: f"{power_dbm[row]:g} dBm is no received power; is a decimal mark lost?",
    )
    return power_dbm, unit
