"""Conversions between linear and logarithmic units."""

from typing import Any

import numpy as np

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
