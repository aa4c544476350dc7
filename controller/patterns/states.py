"""The reflections that a group of elements can show, and two helpers for complex numbers."""

import numpy as np

from controller.model.arrays import Codes, Complex, Real
from controller.model.single_link import StateHull

_TURNS = np.exp(1j * np.array([1.5, -1.5, 0.4, -0.4, 0.1, -0.1]))


def power(values: Complex) -> Real:
    """|values|², without the square root that `abs` takes."""
    return values.real**2 + values.imag**2


def unit(values: Complex) -> Complex:
    """exp(j·arg(values)), which is 1 at 0."""
    size = np.abs(values)
    return np.divide(values, size, out=np.ones_like(values), where=size > 0)


class StateSet:
    """The reflections that a group can show: a state table, or the unit circle if `states` is None."""

    def __init__(self, states: Complex | None) -> None:
        self.states = states
        self.hull = None if states is None else StateHull(states)

    def strongest(self, direct: Complex, cascade: Complex) -> Complex:
        """The pattern that maximises the gain of each of S linear links, shape (S, G)."""
        if self.states is None or self.hull is None:
            return unit(direct)[:, None] * unit(cascade).conj()
        return self.states[self.hull.best_codes(direct, cascade)]

    def other_reflections(self, pattern: Complex) -> Complex:
        """What each group of a pattern (G,) could change to, shape (S, G): the other states, or a few turns."""
        if self.states is None:
            return pattern * _TURNS[:, None]
        codes = np.abs(pattern - self.states[:, None]).argmin(axis=0)
        return self.states[(codes + np.arange(1, len(self.states))[:, None]) % len(self.states)]

    def nearest(self, patterns: Complex) -> Complex:
        """Round every reflection to the nearest state."""
        return patterns if self.states is None else self.states[self.codes(patterns)]

    def codes(self, patterns: Complex) -> Codes:
        """The code of the state that is nearest to each reflection."""
        assert self.states is not None
        return nearest_codes(patterns, self.states)


def nearest_codes(patterns: Complex, states: Complex) -> Codes:
    """arg min over l of |pattern − states[l]|, a state at a time so that memory does not grow with L."""
    codes, least = np.zeros(patterns.shape, dtype=np.uint8), np.abs(patterns - states[0])
    for code in range(1, len(states)):
        distance = np.abs(patterns - states[code])
        codes[distance < least] = code
        np.minimum(least, distance, out=least)
    return codes
