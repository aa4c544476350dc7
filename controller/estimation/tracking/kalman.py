"""An extended Kalman filter that keeps one link's coefficients up to date from amplitude readings.

The state is x = (d, c₁ … c_G), seen as 2(G + 1) real numbers. A pattern with the row φ = (1, Γ₁ … Γ_G) reads
|φᵀx| plus noise. Near the estimate that is Re(ū·φᵀx), where u is the phase of the predicted field.
"""

import numpy as np

from controller.model.arrays import Complex, Real

_OUTLIER_SIGMAS = 3.0
_DIRECT_PHASES = 64
_DIRECT_STEPS = 8


class LinkFilter:
    """One link's estimate x and its covariance.

    Errors are fractions of `scattered`: the power of that part of a random pattern's field which patterns change.
    """

    def __init__(self, x: Complex, states: Complex, error: float) -> None:
        self.x = x.copy()
        self._state_variance = float(states.var())
        self._state_power = float(np.mean(np.abs(states) ** 2))
        self._covariance = np.zeros((2 * len(x), 2 * len(x)))
        self.widen(error)

    @property
    def scattered(self) -> float:
        return max(self._state_variance * float(np.sum(np.abs(self.x[1:]) ** 2)), 1e-60)

    def amplitudes(self, rows: Complex) -> Real:
        """What the patterns with these rows (M, G + 1) should read."""
        return np.abs(rows @ self.x)

    def best_direct(self, rows: Complex, amplitudes: Real) -> tuple[complex, Real]:
        """The direct term that explains these readings best if the rest of x is right, and the misfits (M,) left."""
        scattered = rows[:, 1:] @ self.x[1:]
        turns = np.exp(1j * (np.angle(self.x[0]) + 2 * np.pi * np.arange(_DIRECT_PHASES) / _DIRECT_PHASES))[:, None]
        sizes = np.full((_DIRECT_PHASES, 1), np.sqrt(max(np.mean(amplitudes**2 - np.abs(scattered) ** 2), 0)))
        for _ in range(_DIRECT_STEPS):
            fields = sizes * turns + scattered
            misfits = amplitudes - np.abs(fields)
            sizes = sizes + np.mean(misfits * np.cos(np.angle(fields * turns.conj())), axis=1, keepdims=True)
        misfits = amplitudes - np.abs(sizes * turns + scattered)
        best = np.sum(misfits**2, axis=1).argmin()
        return complex(sizes[best, 0] * turns[best, 0]), misfits[best]

    def error(self, rows: Complex) -> float:
        """How far off the filter expects the amplitudes of these patterns to be, apart from what they all share."""
        slopes = self._slopes(rows)
        slopes = slopes - slopes.mean(axis=0)
        return 2 * float(np.mean(np.sum(slopes @ self._covariance * slopes, axis=1))) / self.scattered

    def widen(self, error: float, direct_variance: float = 0.0) -> None:
        """Allow for a change, in no known direction, that moves fields by `error`; and for one of the direct path."""
        each = error * self.scattered / self._state_power / (len(self.x) - 1)
        variances = np.full(len(self.x), each)
        variances[0] = max(each, error * abs(self.x[0]) ** 2, direct_variance)
        self._covariance[np.diag_indices_from(self._covariance)] += np.repeat(variances / 2, 2)

    def update(self, rows: Complex, amplitudes: Real, noise_variances: Real) -> float:
        """Take in readings (M,). Returns the part of their misfit that the filter's uncertainty does not explain."""
        slopes, predicted = self._slopes(rows), self.amplitudes(rows)
        reach = slopes @ self._covariance
        spread = reach @ slopes.T
        unsure = np.diag(spread).copy()
        # A field that is weak beside its own uncertainty has no certain phase, so its reading says little.
        curvature = unsure**2 / (2 * predicted**2 + unsure + 1e-300)
        spread[np.diag_indices_from(spread)] += noise_variances + curvature
        limit = _OUTLIER_SIGMAS * np.sqrt(np.diag(spread))
        misfit = np.clip(amplitudes - predicted, -limit, limit)
        gain = np.linalg.solve(spread, reach)
        unexplained = 2 * float(np.mean(misfit**2 - unsure)) / self.scattered
        self.x = self.x + (misfit @ gain).view(complex)
        self._covariance -= reach.T @ gain
        self._pin_common_phase()
        return unexplained

    def _slopes(self, rows: Complex) -> Real:
        """The slope ∂|φᵀx|/∂x of each row's amplitude, shape (M, 2(G + 1))."""
        phases = np.exp(1j * np.angle(rows @ self.x))
        return np.ascontiguousarray(rows.conj() * phases[:, None]).view(float)

    def _pin_common_phase(self) -> None:
        """Take out the common phase's variance, which no reading shrinks, and keep the covariance symmetric."""
        turn = (1j * self.x).view(float) / (np.linalg.norm(self.x) + 1e-300)
        along = self._covariance @ turn
        self._covariance -= 2 * np.outer(turn, along - turn * (turn @ along) / 2)
        self._covariance = (self._covariance + self._covariance.T) / 2
