"""The columns in which a reading's named values are stored: one for a real quantity, and two for a complex one."""

import re
from collections.abc import Collection, Iterable, Mapping

from controller.bench.readings import DC_POWER, S21
from controller.model.errors import InputError
from controller.runs.csv_rows import Row, number_in

STANDARD_QUANTITIES = (S21, DC_POWER)
"""Every journal has columns for these. The summary lists any others, as its `quantities`."""
_DERIVED_NAMES = (
    *("level_db", "gain_db", "phase_deg", "calibrated"),
    *("rows", "columns", "bits", "simulated", "codebook", "codebook_row"),
)
"""What a reading, `results.csv` and its export hold besides the journal's columns."""


def value_cells(values: Mapping[str, float | complex]) -> dict[str, float]:
    """The values by column. A complex one stands in NAME_real and NAME_imag."""
    cells = {}
    for name, value in values.items():
        if isinstance(value, complex):
            cells[f"{name}_real"], cells[f"{name}_imag"] = value.real, value.imag
        else:
            cells[name] = value
    return cells


def possible_columns(quantities: Iterable[str]) -> list[str]:
    """Every column that these quantities may have, whether they are real or complex."""
    return [name + part for name in quantities for part in ("", "_real", "_imag")]


def values_in(row: Row, quantities: Iterable[str]) -> dict[str, float | complex]:
    """The values that a row holds of these quantities."""
    values: dict[str, float | complex] = {}
    for name in quantities:
        real, imaginary = number_in(row, f"{name}_real"), number_in(row, f"{name}_imag")
        if real is not None and imaginary is not None:
            values[name] = complex(real, imaginary)
        elif (value := number_in(row, name)) is not None:
            values[name] = value
    return values


def check_quantity(name: str, columns: Collection[str]) -> None:
    """Refuse a new quantity whose name MATLAB would not take, or that would hide one of a journal's `columns`."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,57}", name):
        raise InputError(
            f"the meter calls a quantity {name!r}; name it with small letters, digits and _, ending in its unit, as in "
            "snr_db"
        )
    if name in _DERIVED_NAMES or any(column in columns for column in possible_columns([name])):
        raise InputError(f"the meter calls a quantity {name}, and a run folder uses that name itself; choose another")
