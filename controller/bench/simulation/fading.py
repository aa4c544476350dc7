"""How a simulated link changes in time: it fades, and now and then something is moved."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from controller.model.arrays import Complex, Real

_STEPS_PER_HALF_LIFE = 2**12
_UNRELATED_STEPS = 32 * _STEPS_PER_HALF_LIFE
"""Values this far apart are drawn independently: their correlation would be 2⁻³²."""


class Fading:
    """Coefficients that follow h(t + τ) = ρ·h(t) + √(1 − ρ²)·w, with ρ = 2^(−τ/half-life) and w complex Gaussian.

    This Gauss-Markov model is rougher than a room, where things move smoothly: nothing in it can be foreseen. A sudden
    move has ρ = 0. `powers` are the variances of w, so each coefficient tends to that mean power.

    Each step is drawn given the two that bracket it, by halving (Lévy's construction). So the value at a time depends
    on the seed alone, and not on which times were asked for before.
    """

    def __init__(
        self, start: Complex, powers: Real, half_life_s: float | None, moves_s: Sequence[float], seed: Sequence[int]
    ) -> None:
        self._start, self._scales, self._seed = start, np.sqrt(powers / 2), seed
        self._half_life_s, self._moves_s = half_life_s, sorted(moves_s)
        self._value = lru_cache(maxsize=64)(self._draw)

    def at(self, age_s: float) -> Complex:
        """The coefficients at this time since the start."""
        step = int(max(age_s, 0) / self._half_life_s * _STEPS_PER_HALF_LIFE) if self._half_life_s else 0
        return self._value(bisect_right(self._moves_s, age_s), step)

    def _draw(self, moves: int, step: int) -> Complex:
        if moves == step == 0:
            return self._start
        rng = np.random.default_rng([*self._seed, moves, step])
        fresh = rng.standard_normal(2 * len(self._start)).view(complex) * self._scales
        if step % _UNRELATED_STEPS == 0:
            return fresh
        reach = step & -step  # the largest power of two that divides it
        rho = 2 ** (-reach / _STEPS_PER_HALF_LIFE)
        brackets = self._value(moves, step - reach) + self._value(moves, step + reach)
        return rho / (1 + rho**2) * brackets + np.sqrt((1 - rho**2) / (1 + rho**2)) * fresh
