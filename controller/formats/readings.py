"""Any lab's log of patterns and powers, or a run folder's."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.formats.io.headerless import numbers_in
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column, has_column, likely_frequency_unit, squeeze
from controller.formats.pattern_column import PATTERN, check_codes, guess_pattern_titles, pattern_column, text_patterns
from controller.model.arrays import Codes, Real
from controller.model.errors import InputError

ABSORBING = "absorb"
"""Stands in the pattern column while the absorb line is up."""
_RELATIVE = Column("level_db", ("powerdb", "rxpowerdb", "receivedpowerdb", "s21db"), required=False)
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
_LEVEL_RANGE_DBM = (-300.0, 100.0)
_SAME_FREQUENCY = 2e-5
"""Relative. A logged marker wanders by less, and a sweep's steps are wider."""
_FREQUENCY_TITLE = re.compile(r"(\w*(?:freq|carrier)\w*?|f[c0]|cf|[kmg]?hz|\w+?(?=[kmg]?hz))(?:in)?([kmg]?hz)?")
_NO_CARRIER = re.compile(
    r"peak|mark|off|err|bw|band|span|rate|sampl|clock|res|step|start|stop|idx|index|power|^(lo|if|fs)"
)
_AXIS_TITLE = re.compile(r"angle|azimuth|elevation|position|distance")
_log = logging.getLogger(__name__)


def read_readings(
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
) -> tuple[Codes, Real]:
    """Codes (M, N) and powers in dBm (M,) of one link at one setpoint, from a log or from a run or scan folder.

    Of several frequencies, `frequency_hz` picks one, or else `carrier_hz`. A scan's rows at several source levels are
    brought to the highest, unless `level_dbm` picks one. Only the rows that are used have to be sound.
    """
    if path.is_dir():
        path = next((log for log in (path / "results.csv", path / "readings.csv") if log.is_file()), path)
    table = read_table(
        path,
        [pattern_column(elements, states), _POWER, _UNCALIBRATED, _FREQUENCY, *_JOURNAL],
        guess=lambda columns: _guess_titles(columns, elements, states),
        more_columns=lambda titles: _rarer_columns(titles) + _setpoint_columns(titles, position or {}),
    )
    if all(column.name in table for column in _JOURNAL):
        table = table.select(_rows_of_last_setups(table))
    table = _at_position(_at_frequency(_of_link(table, link), frequency_hz, carrier_hz), position or {})
    if level_dbm is not None:
        table = _rows_at(table, "level_dbm", level_dbm, 0.01)
    codes = text_patterns(table.cells["pattern"], elements, bits, table.place)
    power_dbm = _powers_dbm(table)
    if len(set(table.cells.get("level_dbm", ()))) > 1:
        # `level_dbm` is what was asked for. A source may have only coarse steps, or one level, and the gain shows that.
        source_dbm = power_dbm - table.numbers(_GAIN.name) if _GAIN.name in table else table.numbers("level_dbm")
        power_dbm += source_dbm.max() - source_dbm
    return check_codes(codes, states, table.place), power_dbm


def _rows_of_last_setups(table: Table) -> list[int]:
    """In a run folder's log, the rows of each stage and link since its setup last changed."""
    setups, kept = table.cells["setup"], dict[tuple[str, str], list[int]]()
    for row, key in enumerate(zip(table.cells["stage"], table.cells["link"], strict=True)):
        if key not in kept or setups[kept[key][-1]] != setups[row]:
            kept[key] = []
        kept[key].append(row)
    return sorted(row for rows in kept.values() for row in rows)


def _guess_titles(columns: list[list[str]], elements: int, states: int) -> list[str] | None:
    """The power is the one column that varies below 0 dBm. A frequency is round and large, or repeats in one band."""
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
        repeats = 2 <= len(np.unique(values)) <= len(values) / 2
        if not titles[at] and (is_in_hz or (repeats and values.max() / 2 < values.min() and values.max() < 1e8)):
            titles[at] = f"frequency_{likely_frequency_unit(values)}"
            break
    return titles


def _rarer_columns(titles: list[str]) -> list[Column]:
    """A frequency under a title such as `Center Freq [GHz]`, whose rows must not be mixed; and a level in plain dB."""
    squeezed = [squeeze(title) for title in titles]
    columns = [_RELATIVE] if sum(title in _RELATIVE.stems for title in squeezed) == 1 else []
    if not has_column(squeezed, _FREQUENCY):
        found = (_FREQUENCY_TITLE.fullmatch(title) for title in squeezed if not _NO_CARRIER.search(title))
        if stems := tuple(match[1] for match in found if match):
            columns.append(replace(_FREQUENCY, stems=stems[:1], other_stems=()))
    return columns


def _setpoint_columns(titles: list[str], position: Mapping[str, float]) -> list[Column]:
    """The source's level and the axes: in a scan's results, all that stands between the frequency and the power."""
    names = [title.strip() for title in titles]
    if _is_scan(names):
        wanted = [*names[names.index("frequency_hz") + 1 : names.index("power_dbm")], _GAIN.name]
    else:
        asked = set(map(squeeze, position))
        wanted = [name for name in names if squeeze(name) in asked or _AXIS_TITLE.search(squeeze(name))]
    squeezed = [squeeze(name) for name in names]
    return [Column(name, (squeeze(name),), required=False) for name in wanted if squeezed.count(squeeze(name)) == 1]


def _is_scan(names: list[str]) -> bool:
    return {"name", "link", "frequency_hz", "power_dbm", "gain_db"} <= set(names)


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
    if len(set(table.cells.get("frequency_hz", ())) - {""}) < (2 if frequency_hz is None else 1):
        return table
    logged_hz = table.numbers("frequency_hz")
    if not table.has_unit("frequency_hz"):
        logged_hz *= FREQUENCY_UNITS[likely_frequency_unit(logged_hz)]
    if frequency_hz is None and np.ptp(logged_hz) <= _SAME_FREQUENCY * logged_hz.max():
        return table
    wanted_hz = frequency_hz or carrier_hz or np.inf
    distance_hz = np.abs(logged_hz - wanted_hz)
    rows = np.flatnonzero(distance_hz == 0 if distance_hz.min() == 0 else distance_hz <= _SAME_FREQUENCY * logged_hz)
    if not len(rows):
        held = f"{_listing(logged_hz / 1e9)} GHz"
        cause = f"holds several frequencies ({held})"
        if wanted_hz < np.inf:
            cause = f"no rows at {wanted_hz / 1e9:.9g} GHz; it has {held}"
        raise InputError(f"{table.path}: {cause}; choose one, as in --frequency-hz {logged_hz[0] / 1e9:.10g}e9")
    return table.select(rows)


def _at_position(table: Table, position: Mapping[str, float]) -> Table:
    """The rows at one position. A channel holds at one only, so a scan's are never mixed; a log's earn a warning."""
    known = (PATTERN, _POWER, _RELATIVE, _GAIN, _UNCALIBRATED, _FREQUENCY, *_JOURNAL)
    fixed = {"level_dbm", *(column.name for column in known)}
    axes = {squeeze(name): name for name in table.cells if name not in fixed}
    for axis, value in position.items():
        if squeeze(axis) not in axes:
            raise InputError(f"{table.path}: has no column {axis}; its axes are {', '.join(axes.values()) or 'none'}")
        name = axes.pop(squeeze(axis))
        stops = np.unique(table.numbers(name))  # as read back, so they lie a little off what was asked for
        step = np.diff(stops).max() if len(stops) > 1 else max(abs(value), 1) / 10
        table = _rows_at(table, name, value, step / 4)
    for name in axes.values():
        if len(set(table.cells[name])) > 1:
            stops = table.readable_numbers(name)
            advice = f"holds several values of {name} ({_listing(stops)}); choose one, as in --position "
            advice += f"{re.sub(r'[^a-z0-9]+', '_', name.lower()).strip('_')}={stops[0]:g}"
            if "level_dbm" in table.columns:
                raise InputError(f"{table.path}: {advice}")
            _log.warning("%s %s", table.path, advice)
    return table


def _rows_at(table: Table, name: str, wanted: float, tolerance: float) -> Table:
    """The rows in which a column has the value that is nearest to `wanted`."""
    if name not in table:
        raise InputError(f"{table.path}: has no {name} to choose by")
    values = table.numbers(name)
    distance = np.abs(values - wanted)
    if not distance.min() <= tolerance:
        raise InputError(f"{table.path}: no rows with {name} = {wanted:g}; it has {_listing(values)}")
    return table.select(np.flatnonzero(distance <= distance.min() + tolerance / 10))


def _listing(values: Real) -> str:
    texts = [f"{value:.9g}" for value in np.unique(values)]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:4], "...", texts[-1]])


def _powers_dbm(table: Table) -> Real:
    name = "power_dbm"
    if "power_dbfs" in table and not any(table.cells[name]):
        name = "power_dbfs"
        _log.warning("%s holds levels in dBFS: patterns compare truly, but no power is absolute", table.path)
    elif table.cells.get(_RELATIVE.name) == table.cells[name]:
        _log.warning("%s holds levels in dB: patterns compare truly, but no power is absolute", table.path)
    power_dbm = table.numbers(name)
    if name == "power_dbm" and not table.has_unit(name) and power_dbm.min() >= 0:
        raise InputError(f"{table.path}: the powers may be linear or in dBm; give them in dBm, headed power_dbm")
    table.refuse_rows(
        (power_dbm < _LEVEL_RANGE_DBM[0]) | (power_dbm > _LEVEL_RANGE_DBM[1]),
        lambda row: f"{power_dbm[row]:g} dBm is no received power; is a decimal mark lost?",
    )
    return power_dbm
