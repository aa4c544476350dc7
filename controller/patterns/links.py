"""Links as the solvers see them: one column for each group of elements that can be switched.

A pattern is the reflection of each of the G groups, shape (G,), so that one code serves state tables and continuous
phases alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.single_link import StateHull
from controller.model.surface import Surface

_TURNS = np.exp(1j * np.array([1.5, -1.5, 0.4, -0.4, 0.1, -0.1]))


def power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def unit(values: Complex) -> Complex:
    """exp(j·arg(values)), which is 1 at 0."""
    size = np.abs(values)
    return np.divide(values, size, out=np.ones_like(values), where=size > 0)


class Palette:
    """The reflections that a group can show: a state table, or the unit circle if `states` is None."""

    def __init__(self, states: Complex | None) -> None:
        self.states = states
        self.hull = None if states is None else StateHull(states)

    def strongest(self, direct: Complex, cascade: Complex) -> Complex:
        """For each of S links, the pattern that maximises its gain, shape (S, G)."""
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
        return patterns if self.states is None else self.states[nearest_codes(patterns, self.states)]


def nearest_codes(patterns: Complex, states: Complex) -> Codes:
    """arg min over l of |pattern − states[l]|, a state at a time so that memory does not grow with L."""
    codes, least = np.zeros(patterns.shape, dtype=np.uint8), np.abs(patterns - states[0])
    for code in range(1, len(states)):
        distance = np.abs(patterns - states[code])
        codes[distance < least] = code
        np.minimum(least, distance, out=least)
    return codes


@dataclass(frozen=True, eq=False)
class Links:
    """K links y = direct + cascade·pattern, with direct (K,) and cascade (K, G)."""

    direct: Complex
    cascade: Complex
    palette: Palette

    @property
    def groups(self) -> int:
        return self.cascade.shape[1]

    def fields(self, patterns: Complex) -> Complex:
        """y (..., K) under patterns (..., G)."""
        return self.direct + patterns @ self.cascade.T

    def gains(self, patterns: Complex) -> Real:
        return power(self.fields(patterns))

    def only(self, rows: Indices) -> "Links":
        return Links(self.direct[rows], self.cascade[rows], self.palette)

    def combined(self, weights: Complex) -> "Links":
        """The links whose fields are weights·y, for weights (S, K)."""
        return Links(weights @ self.direct, weights @ self.cascade, self.palette)

    def own_gains(self, patterns: Complex) -> Real:
        """Link k's gain under patterns[k], shape (K,)."""
        return power(self.direct + np.einsum("kg,kg->k", self.cascade, patterns))

    def steer(self, directions: Complex) -> Complex:
        """For each row u of directions (S, K), the pattern that maximises |uᴴy| exactly, shape (S, G)."""
        mix = directions.conj()
        return self.palette.strongest(mix @ self.direct, mix @ self.cascade)

    @cached_property
    def solo_patterns(self) -> Complex:
        """The best pattern for each link on its own, shape (K, G)."""
        return self.palette.strongest(self.direct, self.cascade)

    @cached_property
    def peak_gains(self) -> Real:
        return self.own_gains(self.solo_patterns)

    @cached_property
    def element_gains(self) -> Real:
        return power(self.cascade)


class Wiring:
    """The map between a surface's N elements and its G groups that have an element which is not stuck."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        self._stuck = np.array(list(surface.stuck), dtype=np.intp)
        self._stuck_codes = np.array(list(surface.stuck.values()), dtype=np.uint8)
        self._free: Indices = np.arange(surface.elements)
        if surface.stuck:
            self._free = np.delete(self._free, self._stuck)
        self._group_of: Indices = np.arange(len(self._free))
        if surface.groups is not None:
            self._group_of = np.unique(surface.groups[self._free], return_inverse=True)[1]

    def links(self, direct: Complex, cascade: Complex, palette: Palette) -> Links:
        """Stuck elements join the direct path, and the columns of a group are summed."""
        direct, cascade = np.asarray(direct, dtype=complex), np.asarray(cascade, dtype=complex)
        if self._stuck.size:
            direct = direct + cascade[:, self._stuck] @ self._surface.states[self._stuck_codes]
            cascade = cascade[:, self._free]
        if self._surface.groups is not None and self._free.size:
            summed = np.zeros((self._group_of.max() + 1, len(direct)), dtype=complex)
            np.add.at(summed, self._group_of, cascade.T)
            cascade = np.ascontiguousarray(summed.T)
        return Links(direct, cascade, palette)

    @cached_property
    def members(self) -> Indices:
        """Each group's elements, shape (G, the size of the largest), filled up with −1."""
        sizes = np.bincount(self._group_of)
        members = np.full((len(sizes), sizes.max(initial=1)), -1)
        members[np.arange(members.shape[1]) < sizes[:, None]] = self._free[self._group_of.argsort(kind="stable")]
        return members

    def reflections(self, pattern: Complex) -> Complex:
        """Every element's reflection (N,) under a pattern (G,)."""
        reflections = np.empty(self._surface.elements, dtype=complex)
        reflections[self._free] = pattern[self._group_of]
        reflections[self._stuck] = self._surface.states[self._stuck_codes]
        return reflections

    def codes(self, patterns: Complex) -> Codes:
        """Every element's code (S, N) under patterns (S, G)."""
        codes = np.empty((len(patterns), self._surface.elements), dtype=np.uint8)
        codes[:, self._free] = nearest_codes(patterns, self._surface.states)[:, self._group_of]
        codes[:, self._stuck] = self._stuck_codes
        return codes

    def phases_rad(self, patterns: Complex) -> Real:
        """Every element's phase (S, N) under patterns (S, G)."""
        phases = np.empty((len(patterns), self._surface.elements))
        phases[:, self._free] = np.angle(patterns)[:, self._group_of]
        phases[:, self._stuck] = np.angle(self._surface.states[self._stuck_codes])
        return phases

    def harvest_codes(self) -> Codes | None:
        """What the surface shows during the harvest slot. None: it absorbs."""
        if self._surface.harvest_codes is None:
            return None
        codes = np.array(self._surface.harvest_codes, dtype=np.uint8)
        codes[self._stuck] = self._stuck_codes
        return codes
