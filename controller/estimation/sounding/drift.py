"""The slow change in a bench's gain, from repeated readings of one pattern."""

import numpy as np

from controller.estimation import censored
from controller.estimation.choice import repeatability, with_rounding
from controller.estimation.fit import checked
from controller.estimation.sounding.goal import REFERENCE, LinkReadings, SoundingGoal
from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.units import to_db

_MIN_REFERENCES = 4
_EVIDENCE_NEEDED = 2.0
"""The log-likelihood that drift must gain over no drift. Correcting for none would only add the references' noise."""


def without_drift(goal: SoundingGoal, readings: LinkReadings, count: int) -> tuple[Real | Complex, float | None, float]:
    """The first readings at the gain of the last of them, their `repeatability`, and the range of the gain in dB."""
    _, values, _ = checked(np.zeros((count, 1), np.uint8), readings.values[:count], goal.surface.states)
    if np.iscomplexobj(values) != goal.coherent:
        raise InputError("a sounding cannot mix power readings with complex ones: use the meter that it began with")
    rows = np.flatnonzero(np.array(readings.roles[:count]) == REFERENCE)
    if goal.limits:
        rows = rows[~np.logical_or(*censored.beyond(values[rows].real, goal.limits))]
    gain = track_gain(rows, values[rows], count)
    amplitude_gain = np.abs(gain) if goal.coherent else np.sqrt(gain.real)
    # Taking drift out also flattens the references' own noise, so that comes from them as they were read.
    repeats = values[rows] if goal.coherent else np.sqrt(values[rows])
    noise = repeatability(np.diff(repeats) / amplitude_gain[rows[1:]])
    return values / gain, with_rounding(noise, values), float(np.ptp(to_db(amplitude_gain**2)))


def track_gain(rows: Indices, references: Real | Complex, count: int) -> Real | Complex:
    """The gain at each of `count` readings relative to the last, from the `references` read at `rows`.

    It is a power ratio for powers, and a complex ratio for complex readings, whose phase drifts too.
    """
    rows, references = rows[references != 0], references[references != 0]
    if len(rows) < _MIN_REFERENCES:
        return np.ones(count)
    log_gain = _smooth(rows, np.log(np.abs(references)), count)
    if np.iscomplexobj(references):
        phases = np.angle(references)
        # Unwrap along a running median, so that one wild reading cannot leave a whole turn behind it.
        padded = np.pad(references / np.abs(references), 1, mode="reflect")
        guide = np.unwrap(np.angle(_running_median(padded.real) + 1j * _running_median(padded.imag)))
        log_gain = log_gain + 1j * _smooth(rows, guide + np.angle(np.exp(1j * (phases - guide))), count)
    return np.exp(log_gain - log_gain[-1])


def _running_median(padded: Real) -> Real:
    return np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)


def _smooth(rows: Indices, levels: Real, count: int) -> Real:
    """Gaussian-process regression on a trend, a random walk and one step, each as large as the references make likely.

    The step is for a bench that was disturbed, or a sounding that was resumed on another day.
    """
    jitter = 1.05 * np.median(np.abs(np.diff(levels))) + 1e-9
    kept = np.abs(levels - _running_median(np.pad(levels, 1, mode="reflect"))) < 5 * jitter
    if kept.sum() < _MIN_REFERENCES:
        return np.zeros(count)
    rows, levels = rows[kept], levels[kept] - levels[kept].mean()
    times = rows / count
    after = times > times[np.abs(np.diff(levels)).argmax()]
    sizes = np.array([0.0, 1e1, 1e2, 1e4])
    trend, walk, step = (size.reshape(-1, 1, 1) for size in np.meshgrid(sizes, [0, 3, 1e1, 1e2, 1e3, 1e5], sizes))
    drift = trend * np.outer(times, times) + walk * np.minimum.outer(times, times) + step * np.outer(after, after)
    covariance = drift + 1e6 + np.eye(len(times))
    weights = np.linalg.solve(covariance, levels[None, :, None])
    surprise = (len(times) - 1) * np.log(weights[..., 0] @ levels + 1e-30) + np.linalg.slogdet(covariance)[1]
    # The step was put where it fits best, so it has to earn more.
    terms = np.ravel(1.0 * (trend > 0) + (walk > 0) + 2 * (step > 0))
    best = np.argmin(surprise / 2 + _EVIDENCE_NEEDED * terms)
    return np.interp(np.arange(count), rows, drift[best] @ weights[best, :, 0])
