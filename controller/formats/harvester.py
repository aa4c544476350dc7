"""Rectifier curves: efficiency against input level, by frequency if need be."""

import logging
from pathlib import Path
from typing import Literal

import numpy as np

from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column
from controller.model.arrays import Indices, Real
from controller.model.errors import InputError
from controller.model.harvester import Harvester
from controller.model.units import dbm_to_w

EfficiencyUnit = Literal["percent", "fraction"]

_COLUMNS = (
    Column("level_dbm", ("level", "inputlevel", "inputpower"), {"dbm": 1.0, "": 1.0}),
    Column("efficiency", ("efficiency",), {"": 1.0, "percent": 1.0, "pct": 1.0, "fraction": 1.0}),
    Column("frequency_mhz", ("frequency", "freq"), {u: f / 1e6 for u, f in FREQUENCY_UNITS.items()}, required=False),
)
_NEGATIVE_NOISE = -0.01
_log = logging.getLogger(__name__)


def _unit(table: Table, level_dbm: Real, efficiency: Real, stated: EfficiencyUnit | None) -> EfficiencyUnit:
    """Values up to 1 are fractions only where percent is absurd: no rectifier stays under 1 % up to 0 dBm."""
    header = table.units["efficiency"]
    marked = header in ("percent", "pct") or any(cell.endswith("%") for cell in table.cells["efficiency"])
    if stated and (marked or header) and marked != (stated == "percent"):
        raise InputError(f"{table.path}: the file's efficiency unit contradicts harvester_unit = {stated!r}")
    if stated:
        return stated
    if marked or header:
        return "percent" if marked else "fraction"
    if efficiency.max() > 1:
        return "percent"
    if level_dbm.max() >= 0 and efficiency.max() >= 0.1:
        return "fraction"
    raise InputError(
        f"{table.path}: the efficiency peaks at {efficiency.max():g}; is that percent or a fraction? "
        'Say so with harvester_unit = "percent" or "fraction" under [network]'
    )


def _curve(table: Table, rows: Indices, level_dbm: Real, efficiency: Real) -> Harvester:
    rows = rows[np.argsort(level_dbm[rows], kind="stable")]
    repeated = np.diff(level_dbm[rows]) == 0
    for at in np.flatnonzero(repeated & (np.diff(efficiency[rows]) != 0))[:1]:
        raise table.error(rows[at + 1], f"line {table.lines[rows[at]]} gives another efficiency for the same level")
    rows = rows[np.append(True, ~repeated)]
    if len(rows) < 2:
        raise table.error(rows[0], "a curve needs at least two levels")
    return Harvester(level_dbm[rows], np.maximum(efficiency[rows], 0.0))


def read_harvester(path: Path, carrier_hz: float, unit: EfficiencyUnit | None = None) -> Harvester:
    """The curve at the carrier: between two measured frequencies, efficiency is linear in frequency."""
    table = read_table(path, _COLUMNS)
    level_dbm, efficiency = table.numbers("level_dbm"), table.numbers("efficiency")
    for row in np.flatnonzero(np.abs(level_dbm) > 150)[:1]:
        raise table.error(row, f"{level_dbm[row]:g} dBm is no input level; is a decimal mark lost?")
    unit = _unit(table, level_dbm, efficiency, unit)
    efficiency = efficiency / (100 if unit == "percent" else 1)
    for row in np.flatnonzero((efficiency > 1) | (efficiency < _NEGATIVE_NOISE))[:1]:
        raise table.error(row, f"an efficiency of {table.cells['efficiency'][row]} ({unit}) is outside 0 to 100 %")

    carrier_mhz = round(carrier_hz / 1e6, 6)
    by_row_mhz = table.numbers("frequency_mhz") if "frequency_mhz" in table else np.full(len(level_dbm), carrier_mhz)
    measured_mhz = np.unique(by_row_mhz)
    if len(measured_mhz) == 1:
        if abs(measured_mhz[0] / carrier_mhz - 1) > 0.02:
            _log.warning("%s was measured at %g MHz, and the carrier is %g MHz", path, measured_mhz[0], carrier_mhz)
        carrier_mhz = measured_mhz[0]
    if not measured_mhz[0] <= carrier_mhz <= measured_mhz[-1]:
        raise InputError(
            f"{path}: measured from {measured_mhz[0]:g} to {measured_mhz[-1]:g} MHz, which does not include "
            f"{carrier_mhz:g} MHz; check carrier_hz, or pick a curve with harvester_frequency_hz under [network]"
        )
    low_mhz, high_mhz = measured_mhz[measured_mhz <= carrier_mhz][-1], measured_mhz[measured_mhz >= carrier_mhz][0]
    low, high = (_curve(table, np.flatnonzero(by_row_mhz == at), level_dbm, efficiency) for at in (low_mhz, high_mhz))
    if low_mhz == high_mhz:
        return low
    share = (carrier_mhz - low_mhz) / (high_mhz - low_mhz)
    levels_dbm = np.union1d(low.level_dbm, high.level_dbm)
    input_w = dbm_to_w(levels_dbm + 1e-9)  # so that rounding cannot put a table's first level below the table
    return Harvester(levels_dbm, ((1 - share) * low.output_w(input_w) + share * high.output_w(input_w)) / input_w)
