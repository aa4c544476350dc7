"""State tables: each code's measured reflection, by frequency if need be."""

from pathlib import Path

import numpy as np

from controller.formats.io.headerless import numbers_in
from controller.formats.io.limits import MAX_BITS
from controller.formats.io.repeats import average_repeats
from controller.formats.io.table import Table, read_table
from controller.formats.io.table_header import FREQUENCY_UNITS, Column
from controller.formats.touchstone import is_touchstone
from controller.formats.vna_csv import names_s_parameters
from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

MAX_PASSIVE_DB = 0.05
"""A reflection above this is more than a rounding of 0 dB."""
_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 180 / np.pi, "": 1.0}
_COLUMNS = (
    Column("code", ("code", "state")),
    Column("magnitude_db", ("magnitude", "mag"), {"db": 1.0, "": 1.0}, other_stems=("amplitude", "amp", "s11", "s21")),
    Column("phase_deg", ("phase",), _DEGREES, other_stems=("phaseshift", "reflectionphase")),
    Column("frequency_hz", ("frequency", "freq"), FREQUENCY_UNITS, required=False),
    Column("bias_v", ("bias", "biasvoltage", "voltage"), {"v": 1.0, "mv": 1e-3, "": 1.0}, required=False),
)
_MAX_MAGNITUDE_DB = 40.0
_SAME_FREQUENCY = 1e-6
_MAX_SCATTER = 0.2
"""How far a repeated measurement may lie from the mean, as a share of the table's largest reflection."""
_log = WarningLog(__name__)


def read_states(path: Path, carrier_hz: float | None) -> tuple[Complex, Real | None]:
    """Γ[code] at the carrier, and each code's bias if given. Only the rows beside the carrier have to be sound."""
    table = _read(path)
    frequency_hz = _frequencies_hz(table)
    beside = [_rows_beside(table, rows, frequency_hz, carrier_hz) for rows in _rows_by_code(table)]
    table = table.select(np.sort(np.concatenate(beside)))
    states = _states_at(table, carrier_hz or 0.0)
    if np.abs(states - states[0]).max() < 1e-9:
        raise InputError(f"{path}: every code has the same reflection, so switching would change nothing")
    if (gain_db := 20 * np.log10(np.abs(states).max())) > MAX_PASSIVE_DB:
        _log.warning(
            "%s: code %d reflects %+.2f dB, a gain above 1, which a passive surface cannot have. Unless yours "
            "amplifies, check the reference, and that the magnitudes are in dB and are not losses with no minus sign",
            path,
            np.abs(states).argmax(),
            gain_db,
        )
    return states, _biases_v(table, carrier_hz) if "bias_v" in table else None


def _read(path: Path) -> Table:
    try:
        table = read_table(path, _COLUMNS, guess=_guess_titles)
    except InputError:
        if path.is_file() and (is_touchstone(path) or names_s_parameters(path)):
            raise InputError(
                f"{path}: this is a sweep of S-parameters, and no state table; irsctl calibrate makes one from it"
            ) from None
        raise
    codes = table.cells["code"]
    if len(codes[0]) > 1 and all(len(code) == len(codes[0]) and not code.strip("01") for code in codes):
        table.cells["code"] = [str(int(code, 2)) for code in codes]  # 00, 01, 10, 11
    if not table.has_unit("magnitude_db"):
        magnitudes = table.readable_numbers("magnitude_db")
        if (magnitudes > 0).any() and not (magnitudes < 0).any():
            raise InputError(f"{path}: the magnitudes may be linear or in dB; give them in dB, headed magnitude_db")
    if not table.has_unit("phase_deg") and not (np.abs(table.readable_numbers("phase_deg")) > 2 * np.pi).any():
        raise InputError(f"{path}: the phases may be radians or degrees; head the column phase_rad or phase_deg")
    return table


def _guess_titles(columns: list[list[str]]) -> list[str] | None:
    """Guess the titles of a state table that has no header.

    It must have codes that count from 0, and then decibels and degrees, of which only one can be the decibels.

    A frequency in Hz may stand anywhere.
    """
    values = [numbers_in(cells) for cells in columns]
    in_hz = [at for at, each in enumerate(values) if len(each) and each.min() >= 1e8]
    if len(values) == 4 and len(in_hz) == 1:
        titles = _guess_titles(columns[: in_hz[0]] + columns[in_hz[0] + 1 :])
        return titles and [*titles[: in_hz[0]], "frequency_hz", *titles[in_hz[0] :]]
    if len(values) != 3 or not all(map(len, values)) or set(values[0]) != set(range(len(set(values[0])))):
        return None
    is_db = [-_MAX_MAGNITUDE_DB < each.min() < 0 and each.max() < 1 for each in values[1:]]
    is_deg = [np.ptp(each) > _MAX_MAGNITUDE_DB for each in values[1:]]
    if is_db[0] and is_deg[1]:
        return ["code", "magnitude_db", "phase_deg"]
    return ["code", "phase_deg", "magnitude_db"] if is_db[1] and is_deg[0] else None


def _frequencies_hz(table: Table) -> Real:
    return table.numbers("frequency_hz") if "frequency_hz" in table else np.zeros(len(table.lines))


def _rows_by_code(table: Table) -> list[Indices]:
    codes = table.whole_numbers("code", 2**MAX_BITS)
    if codes.max() < 1:
        raise InputError(f"{table.path}: a state table needs at least the codes 0 and 1")
    counts = np.bincount(codes)
    if not counts.all():
        raise InputError(f"{table.path}: no row for code {counts.argmin()}; codes must run from 0 with no gap")
    return [np.flatnonzero(codes == code) for code in range(len(counts))]


def _rows_beside(table: Table, rows: Indices, frequency_hz: Real, carrier_hz: float | None) -> Indices:
    """The rows of one code that are at the carrier, or else at the frequencies on either side of it."""
    measured_hz = frequency_hz[rows]
    low_hz, high_hz = measured_hz.min(), measured_hz.max()
    if carrier_hz is None and low_hz < high_hz:
        raise InputError(f"{table.path}: the states depend on frequency; give the carrier with --carrier-hz")
    if carrier_hz is None or "frequency_hz" not in table:
        return rows
    if max(low_hz - carrier_hz, carrier_hz - high_hz) > _SAME_FREQUENCY * carrier_hz:
        raise InputError(
            f"{table.path}: code {table.cells['code'][rows[0]]} is measured from {low_hz / 1e9:g} to "
            f"{high_hz / 1e9:g} GHz, which does not include carrier_hz = {carrier_hz / 1e9:g} GHz"
        )
    below_hz = measured_hz[measured_hz <= carrier_hz * (1 + 1e-12)].max(initial=low_hz)
    above_hz = measured_hz[measured_hz >= carrier_hz * (1 - 1e-12)].min(initial=high_hz)
    return rows[(measured_hz == below_hz) | (measured_hz == above_hz)]


def _states_at(table: Table, carrier_hz: float) -> Complex:
    """Each code's reflection at the carrier, shape (L,).

    Repeats must agree, and are averaged. Decibels and phase are linear in frequency.
    """
    magnitude_db, frequency_hz = table.numbers("magnitude_db"), _frequencies_hz(table)
    table.refuse_rows(
        magnitude_db > _MAX_MAGNITUDE_DB, lambda row: f"a reflection of {magnitude_db[row]:+g} dB is not credible"
    )
    reflection = 10 ** (magnitude_db / 20) * np.exp(1j * np.radians(table.numbers("phase_deg")))
    states, most_scatter = [], _MAX_SCATTER * np.abs(reflection).max()
    for code, rows in enumerate(_rows_by_code(table)):
        measured_hz, means, point = average_repeats(frequency_hz[rows], reflection[rows])
        scatter = np.abs(reflection[rows] - means[point])
        if scatter.max() > most_scatter:
            repeats = rows[point == point[scatter.argmax()]]
            other = repeats[np.abs(reflection[repeats] - reflection[repeats[0]]).argmax()]
            raise table.error(
                other,
                f"code {code} is already on line {table.lines[repeats[0]]}, and the two are too far apart to average; "
                "keep the rows of one angle, polarisation and element",
            )
        logarithm = np.log(np.maximum(np.abs(means), 1e-300)) + 1j * np.unwrap(np.angle(means))
        states.append(np.exp(np.interp(carrier_hz, measured_hz, logarithm)))
    return np.array(states)


def _biases_v(table: Table, carrier_hz: float | None) -> Real:
    bias_v, frequency_hz, by_code_v = table.numbers("bias_v"), _frequencies_hz(table), []
    for rows in _rows_by_code(table):
        measured_hz, means_v, _ = average_repeats(frequency_hz[rows], bias_v[rows])
        by_code_v.append(np.interp(carrier_hz or 0.0, measured_hz, means_v))
    return np.array(by_code_v)
