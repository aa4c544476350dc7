"""From a network analyser's sweeps to a surface's states."""

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.single_link import StateHull


def array_gain(states: Complex) -> float:
    """The power gain of a large surface with these states, relative to one with every phase and no loss.

    An element that must point along φ gives max Re(Γ·e^(−jφ)). By Cauchy's formula, the mean of that over φ is the
    perimeter of the states' convex hull divided by 2π.
    """
    corners = StateHull(states).corners
    return float((np.abs(corners - np.roll(corners, 1)).sum() / (2 * np.pi)) ** 2)


def choose_states(candidates: Complex, count: int) -> Indices:
    """The `count` of at most 256 candidates that have the most `array_gain`, as rising indices.

    They are the corners of the longest polygon inscribed in the convex hull, which dynamic programming finds exactly.
    """
    corners = StateHull(candidates).codes.astype(np.intp)
    if len(corners) <= count:
        # No other state adds gain. Take those furthest from the rest, which add the most variety.
        chosen = list(corners)
        while len(chosen) < count:
            distances = np.abs(candidates[:, None] - candidates[chosen]).min(axis=1)
            distances[chosen] = -1
            chosen.append(distances.argmax())
        return np.sort(chosen)
    sides = np.abs(candidates[corners, None] - candidates[corners])
    onward = np.where(np.triu(np.ones_like(sides, bool), 1), sides, -np.inf)
    longest = [onward]  # longest[k][i, j]: the longest path of k + 1 sides from corner i onward to corner j
    for _ in range(count - 2):
        longest.append(np.array([np.max(paths[:, None] + onward, axis=0) for paths in longest[-1]]))
    first, last = np.unravel_index(np.argmax(longest[-1] + sides), sides.shape)
    path = [last]
    for shorter in reversed(longest[:-1]):
        path.append(np.argmax(shorter[first] + onward[:, path[-1]]))
    return np.sort(corners[[first, *path]])


def time_gate(frequency_hz: Real, sweeps: Complex, start_s: float, stop_s: float) -> Complex:
    """Keep the echoes that arrive between two delays; `sweeps` has shape (S, F).

    The gate is flat over its middle half, and falls to nothing at its ends.
    """
    import skrf

    steps_hz = np.diff(frequency_hz)
    if len(steps_hz) < 8 or np.ptp(steps_hz) > 0.01 * steps_hz.mean():
        raise InputError("a time gate needs a sweep of at least 9 evenly spaced frequencies")
    latest_s, narrowest_s = 0.5 / steps_hz.mean(), 3 / np.ptp(frequency_hz)
    if not -latest_s < start_s < stop_s < latest_s:
        raise InputError(f"the time gate must start before it stops, and lie within ±{latest_s * 1e9:.4g} ns")
    if stop_s - start_s < narrowest_s * (1 - 1e-9):
        raise InputError(f"these sweeps cannot resolve a time gate narrower than {narrowest_s * 1e9:.3g} ns")
    band = skrf.Frequency.from_f(np.linspace(frequency_hz[0], frequency_hz[-1], len(frequency_hz)), unit="Hz")
    networks = (skrf.Network(frequency=band, s=sweep) for sweep in sweeps)
    gate = {"start": start_s, "stop": stop_s, "t_unit": "s", "window": ("tukey", 0.5)}
    return np.array([skrf.time.time_gate(network, **gate).s[:, 0, 0] for network in networks])


def at_frequency(frequency_hz: Real, sweeps: Complex, wanted_hz: float) -> Complex:
    """Each of the sweeps (S, F) at one frequency. Magnitude and phase are interpolated, as a delay turns phase."""
    magnitudes, phases = (
        np.array([np.interp(wanted_hz, frequency_hz, sweep) for sweep in part])
        for part in (np.abs(sweeps), np.unwrap(np.angle(sweeps)))
    )
    return magnitudes * np.exp(1j * phases)
