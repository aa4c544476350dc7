"""State tables: each code's measured reflection, by frequency if need be."""

from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_BITS
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column
from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError

_COLUMNS = (
    Column("code", ("code", "state")),
    Column("magnitude_db", ("magnitude", "mag"), {"db": 1.0, "": 1.0}),
    Column("phase_deg", ("phase",), {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 180 / np.pi, "": 1.0}),
    Column("frequency_hz", ("frequency", "freq"), FREQUENCY_UNITS, required=False),
    Column("bias_v", ("bias", "biasvoltage", "voltage"), {"v": 1.0, "mv": 1e-3, "": 1.0}, required=False),
)
_MAX_MAGNITUDE_DB = 40.0
_SAME_FREQUENCY = 1e-6


def _rows_by_frequency(table: Table, rows: Indices, frequency_hz: Real, code: int, carrier_hz: float | None) -> Indices:
    """One code's rows in rising frequency, checked to span the carrier."""
    if not len(rows):
        raise InputError(f"{table.path}: no row for code {code}; codes must run from 0 with no gap")
    rows = rows[np.argsort(frequency_hz[rows], kind="stable")]
    for twice in np.flatnonzero(np.diff(frequency_hz[rows]) == 0)[:1]:
        raise table.error(rows[twice + 1], f"code {code} is already on line {table.lines[rows[twice]]}")
    low_hz, high_hz = frequency_hz[rows[[0, -1]]]
    if carrier_hz is None:
        if len(rows) > 1:
            raise InputError(f"{table.path}: the states depend on frequency; give the carrier with --carrier-hz")
    elif "frequency_hz" in table and max(low_hz - carrier_hz, carrier_hz - high_hz) > _SAME_FREQUENCY * carrier_hz:
        raise InputError(
            f"{table.path}: code {code} is measured from {low_hz / 1e9:g} to {high_hz / 1e9:g} GHz, "
            f"which does not include carrier_hz = {carrier_hz / 1e9:g} GHz"
        )
    return rows


def read_states(path: Path, carrier_hz: float | None) -> tuple[Complex, Real | None]:
    """Γ[code] at the carrier, and each code's bias if given. Decibels and unwrapped phase are linear in frequency."""
    table = read_table(path, _COLUMNS)
    codes = table.whole_numbers("code", 2**MAX_BITS)
    magnitude_db, phase_deg = table.numbers("magnitude_db"), table.numbers("phase_deg")
    if not table.has_unit("magnitude_db") and magnitude_db.min() >= 0 and magnitude_db.any():
        raise InputError(f"{path}: the magnitudes may be linear or in dB; give them in dB, headed magnitude_db")
    if not table.has_unit("phase_deg") and np.abs(phase_deg).max() <= 2 * np.pi:
        raise InputError(f"{path}: the phases may be radians or degrees; head the column phase_rad or phase_deg")
    for row in np.flatnonzero(magnitude_db > _MAX_MAGNITUDE_DB)[:1]:
        raise table.error(row, f"a reflection of {magnitude_db[row]:+g} dB is not credible")
    if codes.max() < 1:
        raise InputError(f"{path}: a state table needs at least the codes 0 and 1")
    frequency_hz = table.numbers("frequency_hz") if "frequency_hz" in table else np.zeros(len(codes))
    all_bias_v = table.numbers("bias_v") if "bias_v" in table else np.zeros(len(codes))
    states, bias_v = np.empty(codes.max() + 1, complex), np.empty(codes.max() + 1)
    for code in range(len(states)):
        rows = _rows_by_frequency(table, np.flatnonzero(codes == code), frequency_hz, code, carrier_hz)
        level_db, phase_rad, bias_v[code] = (
            np.interp(carrier_hz or 0.0, frequency_hz[rows], values)
            for values in (magnitude_db[rows], np.unwrap(np.radians(phase_deg[rows])), all_bias_v[rows])
        )
        states[code] = 10 ** (level_db / 20) * np.exp(1j * phase_rad)
    if np.abs(states - states[0]).max() < 1e-9:
        raise InputError(f"{path}: every code has the same reflection, so switching would change nothing")
    return states, bias_v if "bias_v" in table else None
