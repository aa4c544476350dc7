"""How far a measurement may stray from its prediction."""

import numpy as np

from controller.model.arrays import Real

CLEARANCE_DB = 10.0
"""Nearer than this to the noise floor, a fit takes noise for gain, and a link would pass with no surface at all."""
CLOCK_TOLERANCE = 0.005
"""That of the ceramic resonator on an Arduino."""


def gain_window(predicted: float, scattered: float, floor: float, tolerance_db: float) -> tuple[float, float]:
    """The lowest and the highest power gain that agree with a prediction.

    With a = √predicted, s = max(a, √scattered) and r = 10^(tolerance/20), the amplitude may lie from
    a − (1 − 1/r)·s − 2√floor to a + (r − 1)·s + 2√floor. For a strong signal that is ± the tolerance. In a null the
    error of the terms that cancel remains, and so does the noise.
    """
    amplitude, ratio = np.sqrt(predicted), 10 ** (tolerance_db / 20)
    size, noise = np.sqrt(max(predicted, scattered)), 2 * np.sqrt(floor)
    low, high = amplitude - (1 - 1 / ratio) * size - noise, amplitude + (ratio - 1) * size + noise
    return float(max(low, 0.0) ** 2), float(high**2)


def edge_errors(
    planned_s: Real, reported_s: Real, seen_error_s: Real, guard_s: float, resolution_s: float
) -> tuple[Real, Real]:
    """How far each slot edge was from its planned time, and how far it may be; all of shape (slots + 1,).

    `seen_error_s` is where the trace shows an edge less where the board reported it, or NaN. A change of power within
    the guard time after the reported edge is on time. Allowed is max(guard, 2·resolution) plus the clock's tolerance.
    """
    seen_s = np.nan_to_num(seen_error_s)
    error_s = reported_s - planned_s + seen_s - np.clip(seen_s, 0.0, guard_s)
    return error_s, max(guard_s, 2 * resolution_s, 1e-6) + CLOCK_TOLERANCE * planned_s
