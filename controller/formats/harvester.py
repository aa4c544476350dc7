"""Rectifier curves: efficiency against input level, by frequency if need be."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from controller.formats.io.headerless import numbers_in
from controller.formats.io.output import write_file
from controller.formats.io.repeats import average_repeats
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column, likely_frequency_unit
from controller.model.arrays import Mask, Real
from controller.model.errors import InputError
from controller.model.harvester import Harvester
from controller.model.units import dbm_to_w
from drivers.warning_log import WarningLog

EfficiencyUnit = Literal["percent", "fraction"]

_COLUMNS = (
    Column(
        "level_dbm",
        ("level", "inputlevel", "inputpower"),
        {"dbm": 1.0, "": 1.0},
        other_stems=("pin", "rfinputpower", "rfinput", "rfpower", "prf", "input", "power"),
    ),
    Column(
        "efficiency",
        ("efficiency",),
        {"": 1.0, "percent": 1.0, "pct": 1.0, "fraction": 1.0},
        other_stems=("pce", "eff", "eta", "conversionefficiency", "rfdcefficiency", "rftodcefficiency"),
    ),
    Column("frequency_mhz", ("frequency", "freq"), {u: f / 1e6 for u, f in FREQUENCY_UNITS.items()}, required=False),
)
_NEGATIVE_NOISE = -0.01
_MAX_SCATTER = 0.025
"""How far a repeated measurement of efficiency may lie from the mean without remark."""
_log = WarningLog(__name__)


def read_harvester(path: Path, carrier_hz: float, unit: EfficiencyUnit | None = None) -> Harvester:
    """The curve at the carrier: between two measured frequencies, efficiency is linear in frequency.

    Only the rows of those frequencies have to be sound.
    """
    table = read_table(path, _COLUMNS, guess=_guess_titles)
    carrier_mhz = round(carrier_hz / 1e6, 6)
    by_row_mhz = np.full(len(table.lines), carrier_mhz)
    if "frequency_mhz" in table:
        by_row_mhz = table.numbers("frequency_mhz").round(6)
    low_mhz, high_mhz = _frequencies_beside(path, np.unique(by_row_mhz), carrier_mhz)
    unit = _unit(table, (by_row_mhz == low_mhz) | (by_row_mhz == high_mhz), unit)
    low = _curve(table.select(np.flatnonzero(by_row_mhz == low_mhz)), unit)
    if low_mhz == high_mhz:
        return low
    high = _curve(table.select(np.flatnonzero(by_row_mhz == high_mhz)), unit)
    share = (carrier_mhz - low_mhz) / (high_mhz - low_mhz)
    levels_dbm = np.union1d(low.level_dbm, high.level_dbm)
    input_w = dbm_to_w(levels_dbm + 1e-9)  # so that rounding cannot put a table's first level below the table
    return Harvester(levels_dbm, ((1 - share) * low.output_w(input_w) + share * high.output_w(input_w)) / input_w)


def save_harvester(
    path: Path,
    level_dbm: ArrayLike,
    dc_power_w: ArrayLike,
    frequency_hz: ArrayLike | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write the curve that `read_harvester` reads, from the RF level at a rectifier's input and the DC that it gave.

    `frequency_hz` is one number, or one a point. Points with a NaN are left out, repeats of a level to 0.001 dB are
    averaged, and power that flows back into the rectifier counts as none.
    """
    points = np.column_stack(np.broadcast_arrays(0.0 if frequency_hz is None else frequency_hz, level_dbm, dc_power_w))
    points = points[np.isfinite(points).all(axis=1)]
    lines = []
    for each_hz in np.unique(points[:, 0]):
        _, input_dbm, output_w = points[points[:, 0] == each_hz].T
        input_dbm, output_w, _ = average_repeats(input_dbm.round(3), output_w)
        efficiency = np.maximum(output_w, 0.0) / dbm_to_w(input_dbm)
        if len(input_dbm) < 2:
            raise InputError(f"{path}: not written, since a curve needs at least two levels at each frequency")
        if efficiency.max() > 1:
            raise InputError(
                f"{path}: not written, since at {input_dbm[efficiency.argmax()]:g} dBm the rectifier would be "
                f"{100 * efficiency.max():.0f} % efficient; check load_ohm, and the level at the rectifier's input"
            )
        start = "" if frequency_hz is None else f"{each_hz / 1e6:.6f},"
        rows = zip(input_dbm, 100 * efficiency, output_w, strict=True)
        lines += [f"{start}{level:.3f},{percent:.6g},{power:.6g}\n" for level, percent, power in rows]
    if not lines:
        raise InputError(f"{path}: not written, since no point has both an input level and a DC power")
    header = ("" if frequency_hz is None else "frequency_mhz,") + "level_dbm,efficiency_percent,dc_power_w\n"
    write_file(path, header + "".join(lines), overwrite=overwrite)


def _guess_titles(columns: list[list[str]]) -> list[str] | None:
    """Guess the titles of a table that has no header.

    Levels go below 0 dBm, and efficiencies do not. A third column may be a frequency, repeated for each level.
    """
    titles = []
    for values in map(numbers_in, columns):
        if not len(values):
            return None
        if values.min() < -1:
            titles.append("level_dbm")
        elif len(columns) == 3 and values.min() > 0 and 2 * len(np.unique(values)) <= len(values):
            titles.append(f"frequency_{likely_frequency_unit(values)}")
        else:
            titles.append("efficiency")
    return titles if len(set(titles)) == len(titles) and {"level_dbm", "efficiency"} <= set(titles) else None


def _frequencies_beside(path: Path, measured_mhz: Real, carrier_mhz: float) -> tuple[float, float]:
    if len(measured_mhz) == 1:
        if abs(measured_mhz[0] / carrier_mhz - 1) > 0.02:
            _log.warning("%s was measured at %g MHz, and the carrier is %g MHz", path, measured_mhz[0], carrier_mhz)
        return measured_mhz[0], measured_mhz[0]
    if not measured_mhz[0] <= carrier_mhz <= measured_mhz[-1]:
        raise InputError(
            f"{path}: measured from {measured_mhz[0]:g} to {measured_mhz[-1]:g} MHz, which does not include "
            f"{carrier_mhz:g} MHz; check carrier_hz, or pick a curve with harvester_frequency_hz under [network]"
        )
    return measured_mhz[measured_mhz <= carrier_mhz][-1], measured_mhz[measured_mhz >= carrier_mhz][0]


def _unit(table: Table, is_used: Mask, stated: EfficiencyUnit | None) -> EfficiencyUnit:
    """Decide whether the efficiencies are percent or fractions.

    Values up to 1 are fractions only where percent is absurd: no rectifier stays under 1 % up to 0 dBm.
    """
    header = table.units["efficiency"]
    marked = header in ("percent", "pct") or any(cell.endswith("%") for cell in table.cells["efficiency"])
    if stated and (marked or header) and marked != (stated == "percent"):
        raise InputError(f"{table.path}: the file's efficiency unit contradicts harvester_unit = {stated!r}")
    if stated:
        return stated
    if marked or header:
        return "percent" if marked else "fraction"
    used = table.select(np.flatnonzero(is_used))
    level_dbm, peak = used.numbers("level_dbm"), used.numbers("efficiency").max()
    if peak > 1:
        return "percent"
    others = table.readable_numbers("efficiency")[~is_used]
    if 4 * (others > 1).sum() > len(others):  # Fewer are glitches, which must not change the unit of sound rows.
        return "percent"
    if level_dbm.max() >= 0 and peak >= 0.1:
        return "fraction"
    raise InputError(
        f"{table.path}: the efficiency peaks at {peak:g}; is that percent or a fraction? "
        'Say so with harvester_unit = "percent" or "fraction" under [network]'
    )


def _curve(table: Table, unit: EfficiencyUnit) -> Harvester:
    """The curve from the rows of one frequency. Repeats of a level are averaged, unless they are several curves."""
    level_dbm, efficiency = table.numbers("level_dbm"), table.numbers("efficiency") / (100 if unit == "percent" else 1)
    table.refuse_rows(
        np.abs(level_dbm) > 150, lambda row: f"{level_dbm[row]:g} dBm is no input level; is a decimal mark lost?"
    )
    table.refuse_rows(
        (efficiency > 1) | (efficiency < _NEGATIVE_NOISE),
        lambda row: f"an efficiency of {table.cells['efficiency'][row]} ({unit}) is outside 0 to 100 %",
    )
    levels_dbm, means, point = average_repeats(level_dbm, efficiency)
    if len(levels_dbm) < 2:
        raise table.error(0, "a curve needs at least two levels")
    scatter = np.abs(efficiency - means[point])
    if scatter.max() > _MAX_SCATTER:
        rows = np.flatnonzero(point == point[scatter.argmax()])
        other = rows[np.abs(efficiency[rows] - efficiency[rows[0]]).argmax()]
        cause = f"line {table.lines[rows[0]]} gives another efficiency for the same level"
        if len(np.unique(point[scatter > _MAX_SCATTER])) > max(1, len(levels_dbm) / 4):
            raise table.error(other, f"{cause}, and so on for other levels; keep the curve of one load or voltage")
        _log.warning("%s: %s; their mean is used", table.place(other), cause)
    return Harvester(levels_dbm, np.maximum(means, 0.0))
