"""The search for WET slots at a station with several antennas, which has a beam to choose as well as a pattern.

With L antennas, a WET slot's pattern is the G reflections followed by the beam w, shape (G + L,). So the code that
chooses and times WET slots need not know of beams.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Real
from controller.optimiser.wet.station import StationSearch
from controller.patterns.links import Links
from controller.patterns.score import GainScore, Utility, slopes
from controller.patterns.states import power, unit

_MIXED_BEAMS = 96
_MAX_ROUNDS = 30
_PROGRESS = 1e-4
_BEAM_STEPS = np.array([0.0, 1.0, 0.5, 0.25, 0.1, 0.03])
"""The shares of the way to a proposed beam that are tried."""


class ArrayStationSearch(StationSearch):
    """The search for WET patterns and beams at a station with L antennas.

    Its K·L links go by sensor and then by antenna. Unless `coherent`, one antenna sends at a time.
    """

    def __init__(self, links: Links, antennas: int, *, coherent: bool) -> None:
        super().__init__(links)
        self.antennas, self.coherent, self.sensors = antennas, coherent, len(links.direct) // antennas

    def gains(self, patterns: Complex) -> Real:
        return _beamed_gains(self._fields(patterns[..., : -self.antennas]), patterns[..., -self.antennas :])

    @cached_property
    def solo_patterns(self) -> Complex:
        if self.coherent:
            return self._with_beams(self.links.strongest_patterns(self.sensors), np.eye(self.sensors))
        each = self.links.strongest_patterns(self.sensors * self.antennas)
        best = self.links.gains(each).diagonal().reshape(self.sensors, self.antennas).argmax(axis=1)
        return self._with_beams(each[np.arange(self.sensors) * self.antennas + best], np.eye(self.sensors))

    def varied_patterns(self) -> Complex:
        reflections = self.links.mixed_beams(_MIXED_BEAMS)
        shares = np.random.default_rng(0).exponential(size=(_MIXED_BEAMS, self.sensors))
        mixed = self._with_beams(reflections, shares / np.where(self.peak_gains > 0, self.peak_gains, 1.0))
        return np.concatenate([self.solo_patterns, mixed])

    def priced_patterns(self, prices: Real) -> Complex:
        reflections = [self.links.principal_beams(prices.repeat(self.antennas))]
        reflections += [self._under(beam).principal_beams(prices)[:1] for beam in np.eye(self.antennas) + 0j]
        return np.concatenate([self.solo_patterns, self._with_beams(np.concatenate(reflections), prices)])

    def improved(self, utility: Utility, pattern: Complex) -> Complex:
        return self._climb(utility, self._ascend(utility, pattern[None], keep=1)[0])

    def local_optima(self, utility: Utility, starts: Complex, count: int) -> Complex:
        found = self._distinct(utility, self._ascend(utility, starts, keep=count))
        return self._distinct(utility, np.array([self._climb(utility, pattern) for pattern in found]))

    def shortlist(self, utility: Utility, starts: Complex) -> Complex:
        return self._climb(utility, self._ascend(utility, starts, keep=3)[0])[None]

    def _distinct(self, utility: Utility, patterns: Complex) -> Complex:
        return patterns[np.unique(-utility(self.gains(patterns)).sum(axis=1), return_index=True)[1]]

    def _best_listed(self, utility: Utility, listed: Complex, near: Complex, count: int) -> Complex:
        """The best `count` listed reflections, each with the beam that suits it at the slopes of the pattern `near`."""
        fields = self._fields(listed)
        beams = self.best_beams(beam_worth(fields, self._slopes(utility, self.gains(near))))
        best = (-utility(_beamed_gains(fields, beams)).sum(axis=1)).argsort(kind="stable")[:count]
        return np.hstack([listed[best], beams[best]])

    def _ascend(self, utility: Utility, patterns: Complex, keep: int) -> Complex:
        """Alternate between the exact pattern for the links' projection under the beam, and a better beam for it."""
        if (listed := self.links.listed) is not None:
            best_listed = self._best_listed(utility, listed, self.best_of(utility, patterns), 2 * keep + 6)
            patterns = np.concatenate([patterns, best_listed])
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
        if not self.links.is_linear:  # the projections above knew only an approximation
            for pattern in patterns:
                reflection, links = pattern[: -self.antennas], self._under(pattern[-self.antennas :])
                reflection[:] = links.ascend(GainScore(utility, links.peak_gains), reflection[None], 1)[0]
            patterns = self.best_of(utility, self._rebeamed(utility, patterns), keep)
        return patterns

    def _climb(self, utility: Utility, pattern: Complex) -> Complex:
        """Alternate between small changes of the reflections and of the beam."""
        score, value = GainScore(utility, self.peak_gains), utility(self.gains(pattern)).sum()
        for _ in range(_MAX_ROUNDS):
            beam = pattern[-self.antennas :]
            reflection = self._under(beam).climb(score, pattern[: -self.antennas])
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
        """Each sensor's field from each antenna, shape (..., K, L)."""
        return self.links.fields(reflections).reshape(*reflections.shape[:-1], self.sensors, self.antennas)

    def _under(self, beam: Complex) -> Links:
        """The K links that one beam leaves."""
        return self.links.combined((np.eye(self.sensors, dtype=complex)[..., None] * beam).reshape(self.sensors, -1))

    def _slopes(self, utility: Utility, gains: Real) -> Real:
        return np.maximum(slopes(utility, gains, self.peak_gains), 0.0)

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
