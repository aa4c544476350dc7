"""Conversions between linear and logarithmic units, and what counts as a frequency."""

from typing import Any

import numpy as np

from controller.model.errors import InputError

LOWEST_HZ, HIGHEST_HZ = 1e5, 1e13
_SMALLEST_RATIO = 1e-30


def to_db(power_ratio: Any) -> Any:
    """10·log10 of a number or array, held at −300 dB so that an exact null stays finite."""
    return 10.0 * np.log10(np.maximum(power_ratio, _SMALLEST_RATIO))


def from_db(level_db: Any) -> Any:
    return 10.0 ** (np.asarray(level_db, dtype=float) / 10.0)


def dbm_to_w(level_dbm: Any) -> Any:
    return from_db(level_dbm) * 1e-3


def w_to_dbm(power_w: Any) -> Any:
    return to_db(power_w) + 30.0


def check_radio_frequency(frequency_hz: float | None, option: str = "") -> None:
    """Refuse a figure that must have been meant in another unit, such as 5.8 for 5.8 GHz. None passes."""
    if frequency_hz is not None and not LOWEST_HZ <= frequency_hz <= HIGHEST_HZ:
        given = f"{option} {frequency_hz:g}" if option else f"{frequency_hz:g} Hz"
        raise InputError(f"{given} is no radio frequency; write 5.8 GHz as 5.8e9")
