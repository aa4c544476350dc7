"""The energy station's side of a problem: what a WET slot can give the sensors, and the search for good slots.

With L antennas, a WET slot's pattern is the G reflections followed by the beam w, shape (G + L,). So the code that
chooses and times WET slots need not know of beams.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns import search
from controller.patterns.coupled import CoupledLinks
from controller.patterns.links import Links, power, unit
from controller.patterns.search import Utility

_MIXED_BEAMS = 96
_MAX_ROUNDS = 30
_PROGRESS = 1e-4
_BEAM_STEPS = np.array([0.0, 1.0, 0.5, 0.25, 0.1, 0.03])
"""The shares of the way to a proposed beam that are tried."""


class Station:
    """One antenna, with a link to each sensor."""

    def __init__(self, links: Links) -> None:
        self.links, self.sensors = links, len(links.direct)
        self.listed = search.every_pattern(links)
        """All the patterns, if there are few enough."""

    def gains(self, patterns: Complex) -> Real:
        """Each sensor's power gain (..., K)."""
        return self.links.gains(patterns)

    @cached_property
    def solo_patterns(self) -> Complex:
        """The best pattern for each sensor on its own."""
        return search.solo_patterns(self.links, self.sensors)

    @cached_property
    def peak_gains(self) -> Real:
        return self.gains(self.solo_patterns).diagonal()

    def varied_patterns(self) -> Complex:
        """Places to start a search from, whatever its goal."""
        if self.listed is not None:
            return self.listed
        return np.concatenate([self.solo_patterns, search.mixed_beams(self.links, _MIXED_BEAMS)])

    def priced_patterns(self, prices: Real) -> Complex:
        """Places to start a search for the largest Σₖ priceₖ·gainₖ from."""
        return np.concatenate([self.solo_patterns, search.principal_beams(self.links, prices)])

    def best_of(self, utility: Utility, patterns: Complex, count: int = 1) -> Complex:
        """The `count` patterns with the highest utility, best first."""
        return patterns[(-utility(self.gains(patterns)).sum(axis=1)).argsort(kind="stable")[:count]]

    def ascend(self, utility: Utility, patterns: Complex, keep: int) -> Complex:
        """Improve patterns in large steps. Returns the best `keep`, best first."""
        return search.ascend(self.links, utility, patterns, keep)

    def climb(self, utility: Utility, pattern: Complex) -> Complex:
        """Improve a pattern in small steps."""
        return search.climb(self.links, utility, pattern, self.links.peak_gains)


class ArrayStation(Station):
    """L antennas, with K·L links, by sensor and then by antenna. Unless `coherent`, one antenna sends at a time."""

    def __init__(self, links: Links, antennas: int, *, coherent: bool) -> None:
        self.links, self.antennas, self.coherent = links, antennas, coherent
        self.sensors, self.listed = len(links.direct) // antennas, None
        self._every_reflection = search.every_pattern(links)

    def gains(self, patterns: Complex) -> Real:
        return _beamed_gains(self._fields(patterns[..., : -self.antennas]), patterns[..., -self.antennas :])

    @cached_property
    def solo_patterns(self) -> Complex:
        if self.coherent:
            return self._with_beams(search.solo_patterns(self.links, self.sensors), np.eye(self.sensors))
        each = search.solo_patterns(self.links, self.sensors * self.antennas)
        best = self.links.gains(each).diagonal().reshape(self.sensors, self.antennas).argmax(axis=1)
        return self._with_beams(each[np.arange(self.sensors) * self.antennas + best], np.eye(self.sensors))

    def varied_patterns(self) -> Complex:
        reflections = search.mixed_beams(self.links, _MIXED_BEAMS)
        shares = np.random.default_rng(0).exponential(size=(_MIXED_BEAMS, self.sensors))
        mixed = self._with_beams(reflections, shares / np.where(self.peak_gains > 0, self.peak_gains, 1.0))
        return np.concatenate([self.solo_patterns, mixed])

    def priced_patterns(self, prices: Real) -> Complex:
        reflections = [search.principal_beams(self.links, prices.repeat(self.antennas))]
        reflections += [search.principal_beams(self._under(beam), prices)[:1] for beam in np.eye(self.antennas) + 0j]
        return np.concatenate([self.solo_patterns, self._with_beams(np.concatenate(reflections), prices)])

    def ascend(self, utility: Utility, patterns: Complex, keep: int) -> Complex:
        """In turn, the exact pattern for the links' projection under the beam, and a better beam for that pattern."""
        if self._every_reflection is not None:
            slopes = self._slopes(utility, self.gains(self.best_of(utility, patterns)))
            beams = self.best_beams(beam_worth(self._every_field, slopes))
            best = (-utility(_beamed_gains(self._every_field, beams)).sum(axis=1)).argsort(kind="stable")[
                : 2 * keep + 6
            ]
            patterns = np.concatenate([patterns, np.hstack([self._every_reflection[best], beams[best]])])
        values = utility(self.gains(patterns)).sum(axis=1)
        for round_number in range(_MAX_ROUNDS):
            reflections, beams = patterns[:, : -self.antennas], patterns[:, -self.antennas :]
            fields = np.einsum("skl,sl->sk", self._fields(reflections), beams)
            directions = (self._slopes(utility, power(fields)) * fields)[:, :, None] * beams.conj()[:, None]
            steered = np.hstack([self.links.steer(directions.reshape(len(patterns), -1)), beams])
            tried = self._rebeamed(utility, np.concatenate([patterns, steered])).reshape(2, *patterns.shape)
            reached = utility(self.gains(tried)).sum(axis=2)
            patterns, gain = tried[reached.argmax(axis=0), np.arange(len(patterns))], reached.max(axis=0) - values
            best = (-(values + gain)).argsort(kind="stable")[: keep if round_number >= 2 else None]
            patterns, values = patterns[best], (values + gain)[best]
            if (gain[best] <= _PROGRESS * np.abs(values)).all():
                break
        patterns = patterns[:keep]
        if isinstance(self.links, CoupledLinks):  # the projections above knew nothing of coupling
            for pattern in patterns:
                reflection, beam = pattern[: -self.antennas], pattern[-self.antennas :]
                if self._every_reflection is None:
                    reflection[:] = search.ascend(self._under(beam), utility, reflection[None], 1)[0]
                else:
                    values = utility(_beamed_gains(self._every_field, beam)).sum(axis=1)
                    reflection[:] = self._every_reflection[values.argmax()]
            patterns = self.best_of(utility, self._rebeamed(utility, patterns), keep)
        return patterns

    def climb(self, utility: Utility, pattern: Complex) -> Complex:
        value = utility(self.gains(pattern)).sum()
        for _ in range(_MAX_ROUNDS):
            beam = pattern[-self.antennas :]
            reflection = search.climb(self._under(beam), utility, pattern[: -self.antennas], self.peak_gains)
            pattern = self._rebeamed(utility, np.append(reflection, beam)[None])[0]
            before, value = value, utility(self.gains(pattern)).sum()
            if value - before <= _PROGRESS * abs(value):
                break
        return pattern

    def best_beams(self, worth: Complex) -> Complex:
        """The allowed beams w (..., L) that maximise wᴴ·worth·w, for Hermitian matrices (..., L, L)."""
        if self.coherent:
            return np.linalg.eigh(worth)[1][..., -1].astype(complex)
        return np.eye(self.antennas, dtype=complex)[np.einsum("...ll->...l", worth).real.argmax(axis=-1)]

    def beams_towards(self, beam: Complex, worth: Complex) -> Iterator[Complex]:
        """Beams to try in place of one (L,), the boldest first, if a beam w were worth wᴴ·worth·w near it."""
        if self.coherent:
            yield from _between(beam, self.best_beams(worth))[1:]
        else:
            yield from np.eye(self.antennas, dtype=complex)[(-worth.diagonal().real).argsort()]

    def _fields(self, reflections: Complex) -> Complex:
        """y (..., K, L)."""
        return self.links.fields(reflections).reshape(*reflections.shape[:-1], self.sensors, self.antennas)

    @cached_property
    def _every_field(self) -> Complex:
        """y (P, K, L) under each of the P patterns of a surface small enough to list them."""
        assert self._every_reflection is not None
        return self._fields(self._every_reflection)

    def _under(self, beam: Complex) -> Links:
        """The K links that one beam leaves."""
        return self.links.combined((np.eye(self.sensors, dtype=complex)[..., None] * beam).reshape(self.sensors, -1))

    def _slopes(self, utility: Utility, gains: Real) -> Real:
        return np.maximum(search.slopes(utility, gains, self.peak_gains), 0.0)

    def _with_beams(self, reflections: Complex, prices: Real) -> Complex:
        """Reflections (S, G), each with the beam that maximises Σₖ priceₖ·gainₖ, for prices (K,) or (S, K)."""
        return np.hstack([reflections, self.best_beams(beam_worth(self._fields(reflections), prices))])

    def _rebeamed(self, utility: Utility, patterns: Complex) -> Complex:
        """Patterns (S, G + L) with beams that are better, or the same."""
        reflections, beams = patterns[:, : -self.antennas], patterns[:, -self.antennas :]
        fields = self._fields(reflections)
        if self.coherent:
            slopes = self._slopes(utility, _beamed_gains(fields, beams))
            tried = _between(beams, self.best_beams(beam_worth(fields, slopes)))
        else:
            tried = np.broadcast_to(np.eye(self.antennas, dtype=complex)[:, None], (self.antennas, *beams.shape))
        best = utility(_beamed_gains(fields, tried)).sum(axis=2).argmax(axis=0)
        return np.hstack([reflections, tried[best, np.arange(len(beams))]])


def beam_worth(fields: Complex, prices: Real) -> Complex:
    """The matrices W (..., L, L) with wᴴWw = Σₖ priceₖ·|Σₗ y[k, l]·w[l]|², for fields y (..., K, L)."""
    return (fields.conj() * prices[..., None]).swapaxes(-1, -2) @ fields


def _beamed_gains(fields: Complex, beams: Complex) -> Real:
    return power((fields @ beams[..., None])[..., 0])


def _between(beams: Complex, targets: Complex) -> Complex:
    """Unit beams (steps, ..., L) on the way from each beam to its target, whose common phase is free."""
    targets = targets * unit((targets.conj() * beams).sum(axis=-1, keepdims=True))
    tried = beams + np.multiply.outer(_BEAM_STEPS, targets - beams)
    return tried / np.linalg.norm(tried, axis=-1, keepdims=True)
