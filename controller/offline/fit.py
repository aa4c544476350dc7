"""`fit`: one link from any lab's log of patterns and powers."""

from pathlib import Path

import numpy as np

from controller.estimation.fit import LinkFit, fit_link
from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS
from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.model.errors import InputError
from controller.model.surface import ideal_states
from controller.model.units import from_db


def fit(
    readings: str | Path,
    elements: int,
    bits: int,
    *,
    states: str | Path | None = None,
    carrier_hz: float | None = None,
    source_dbm: float | None = None,
    link: str | None = None,
) -> LinkFit:
    """Fit y = direct + Σ cascade[n]·Γ[codes[n]] so that |y|² is the reading in mW, over the source's power if given.

    Γ is the ideal table, or that of the file `states` at `carrier_hz`. `link` picks one link from a run's log.
    """
    if not (1 <= elements <= MAX_ELEMENTS and 1 <= bits <= MAX_BITS):
        raise InputError(f"a surface has 1 to {MAX_ELEMENTS:,} elements of 1 to {MAX_BITS} bits")
    if source_dbm is not None and not -250 <= source_dbm <= 100:
        raise InputError(f"a source of {source_dbm:g} dBm is outside -250 to 100 dBm")
    table = ideal_states(bits) if states is None else read_states(Path(states), carrier_hz)[0]
    if (len(table) - 1).bit_length() != bits:
        raise InputError(f"{states} has {len(table)} codes, which does not go with {bits} bit(s)")
    codes, power_dbm = read_readings(Path(readings), elements, bits, len(table), link)
    try:
        return fit_link(codes, np.asarray(from_db(power_dbm - (source_dbm or 0.0))), table)
    except InputError as error:
        raise InputError(f"{readings}: {error}") from None
