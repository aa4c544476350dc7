"""Any lab's log of patterns and powers."""

import logging
from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_CODES
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import Column
from controller.formats.pattern import numbers_to_codes, pattern_number
from controller.model.arrays import Codes, Real
from controller.model.errors import InputError

PATTERN = Column("pattern", ("pattern",), {"": 1.0, "hex": 1.0}, numeric=False)
_POWER = Column("power_dbm", ("power", "rxpower", "receivedpower"), {"": 1.0, "dbm": 1.0})
_UNCALIBRATED = Column("power_dbfs", ("powerdbfs",), required=False)
_JOURNAL = [Column(name, (name,), required=False, numeric=False) for name in ("stage", "link", "setup")]
ABSORBING = "absorb"
"""Stands in the pattern column while the absorb line is up."""
_LEVEL_RANGE_DBM = (-300.0, 100.0)
_log = logging.getLogger(__name__)


def table_patterns(table: Table, elements: int, bits: int) -> Codes:
    """The pattern column as codes, shape (rows, elements)."""
    if len(table.lines) * elements > MAX_CODES:
        raise InputError(f"{table.path}: rows × elements is over the limit of {MAX_CODES:,}")
    numbers = []
    for row, cell in enumerate(table.cells["pattern"]):
        try:
            numbers.append(pattern_number(cell, elements, bits))
        except InputError as error:
            raise table.error(row, str(error)) from None
    return numbers_to_codes(numbers, elements, bits)


def rows_of_last_setups(table: Table) -> list[int]:
    """In a run folder's log, the rows of each stage and link since its setup last changed."""
    setups, kept = table.cells["setup"], dict[tuple[str, str], list[int]]()
    for row, key in enumerate(zip(table.cells["stage"], table.cells["link"], strict=True)):
        if key not in kept or setups[kept[key][-1]] != setups[row]:
            kept[key] = []
        kept[key].append(row)
    return sorted(row for rows in kept.values() for row in rows)


def _powers_dbm(table: Table) -> Real:
    name = "power_dbm"
    if "power_dbfs" in table and not any(table.cells[name]):
        name = "power_dbfs"
        _log.warning("%s holds levels in dBFS: patterns compare truly, but no power is absolute", table.path)
    power_dbm = table.numbers(name)
    if name == "power_dbm" and not table.has_unit(name) and power_dbm.min() >= 0:
        raise InputError(f"{table.path}: the powers may be linear or in dBm; give them in dBm, headed power_dbm")
    for row in np.flatnonzero((power_dbm < _LEVEL_RANGE_DBM[0]) | (power_dbm > _LEVEL_RANGE_DBM[1]))[:1]:
        raise table.error(row, f"{power_dbm[row]:g} dBm is no received power; is a decimal mark lost?")
    return power_dbm


def read_readings(path: Path, elements: int, bits: int, states: int, link: str | None = None) -> tuple[Codes, Real]:
    """Codes (M, N) and powers in dBm (M,). From a run folder's log, those of one `link` with the source on."""
    table = read_table(path, [PATTERN, _POWER, _UNCALIBRATED, *_JOURNAL])
    if all(column.name in table for column in _JOURNAL):
        table = table.select(rows_of_last_setups(table))
    links = sorted(set(table.cells.get("link", [])))
    if link is not None and link not in links:
        raise InputError(f"{path}: no rows for link {link}" + (f"; it has {', '.join(links)}" if links else ""))
    if link is None and len(links) > 1:
        raise InputError(f"{path}: holds several links ({', '.join(links[:12])}); choose one with --link")
    if links:
        rows = enumerate(zip(table.cells["link"], table.cells["pattern"], strict=True))
        table = table.select(
            [row for row, (name, cell) in rows if link in (None, name) and cell not in ("", ABSORBING)]
        )
        if not table.lines:
            raise InputError(f"{path}: no row holds a pattern")
    codes, power_dbm = table_patterns(table, elements, bits), _powers_dbm(table)
    for row in np.flatnonzero(codes.max(axis=1) >= states)[:1]:
        raise table.error(row, f"the pattern has code {codes[row].max()}, but the state table ends at {states - 1}")
    return codes, power_dbm
