"""A climb that the meter guides, for a link that no model explains.

It assumes only that patterns which differ little read alike. Amplitudes are regressed on the patterns as a Gaussian
process with the covariance exp(−d/ℓ), where d is the mean of |s − s′|²/2 over the groups and s is a state scaled to
unit variance. Each round reads the regression's peak and random changes of it, fewer as the climb goes on.
"""

import numpy as np

from controller.estimation.linear.solution import MEDIAN_OF_HALF_NORMAL, OUTLIER_SIGMAS
from controller.estimation.sounding import designs
from controller.model.arrays import Codes, Complex, Real
from controller.model.single_link import StateHull

_LENGTH = 1.5
"""ℓ. Unrelated patterns lie 1 apart."""
_MIN_NUGGET = 0.003
"""The share of the prior's variance that is put down to noise, even on a meter that has none."""
_FIRST_SHARE, _LAST_SHARE = 0.18, 0.045
"""Of the groups that a round changes."""
_STARTS = 4
_MAX_STATES_TRIED = 16


class Landscape:
    """The regression of amplitudes (M,) on patterns (M, G), of which only the latest count.

    `noise` is the amplitudes' standard deviation.
    """

    def __init__(self, codes: Codes, amplitudes: Real, states: Complex, noise: float) -> None:
        from scipy.linalg import cho_factor, cho_solve, lapack

        latest = slice(-int(np.clip(4 * codes.shape[1], 900, 2400)), None)
        self._codes, self._states, amplitudes = codes[latest], states, amplitudes[latest]
        spread = float(amplitudes.std()) + 1e-300
        table = (states - states.mean()) / states.std()
        self._apart = np.abs(table[:, None] - table) ** 2 / (2 * codes.shape[1] * _LENGTH)
        """What one group adds to d/ℓ between two states; shape (L, L)."""
        points = np.ascontiguousarray(table[self._codes]).view(float) / np.sqrt(codes.shape[1] * _LENGTH)
        squares = np.sum(points**2, axis=1) / 2
        covariance = np.exp(points @ points.T - squares - squares[:, None])
        values = (amplitudes - amplitudes.mean()) / spread
        nuggets = np.full(len(values), _MIN_NUGGET + min(noise / spread, 1.0) ** 2 / 2)

        factor = cho_factor(covariance + np.diag(nuggets), check_finite=False)
        self._weights = cho_solve(factor, values, check_finite=False)
        # A spike would draw the climb to itself. It shows in how the other readings predict it.
        precisions = np.sum(np.triu(lapack.dtrtri(factor[0])[0]) ** 2, axis=1)
        surprises = np.abs(self._weights) / np.sqrt(precisions)
        if (is_wild := surprises > OUTLIER_SIGMAS * np.median(surprises) / MEDIAN_OF_HALF_NORMAL).any():
            nuggets[is_wild] += 100 * (self._weights / precisions)[is_wild] ** 2
            self._weights = cho_solve(cho_factor(covariance + np.diag(nuggets)), values)
        self._smoothed = covariance @ self._weights

    def strongest_read(self) -> Codes:
        """The pattern (G,) that is strongest among those read, once noise and spikes are smoothed away."""
        return self._codes[self._smoothed.argmax()].copy()

    def next_patterns(self, count: int, progress: float, rng: np.random.Generator) -> Codes:
        """The peak and then changes of it, shape (count, G). `progress` runs from 0 to 1 over the climb."""
        starts = self._codes[np.argsort(-self._smoothed)[:_STARTS]]
        _, peak = max((self._ascend(start.copy()) for start in starts), key=lambda found: found[0])
        share = _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** progress
        return np.vstack([peak, designs.near(peak, np.full(count - 1, share), self._states, rng)])

    def _ascend(self, codes: Codes) -> tuple[float, Codes]:
        """Make the best change of one group until none raises the regression. Returns its height, and the pattern."""
        tried = np.arange(len(self._states))
        if len(tried) > _MAX_STATES_TRIED:
            corners = StateHull(self._states).codes
            tried = corners[:: -(-len(corners) // _MAX_STATES_TRIED)].astype(np.intp)
        # For each tried state, reading and group: the factor by which that group lowers their covariance.
        factors = np.exp(-self._apart[tried]).astype(np.float32)[:, self._codes]
        own = np.exp(-self._apart[codes, self._codes]).astype(np.float32)
        for _ in range(len(codes)):
            pulls = (self._weights * own.prod(axis=1, dtype=float)).astype(np.float32)
            heights = np.einsum("lmg,mg->lg", factors, pulls[:, None] / own)
            state, group = np.unravel_index(heights.argmax(), heights.shape)
            if tried[state] == codes[group] or heights[state, group] <= pulls.sum() + 1e-3:
                break
            codes[group], own[:, group] = tried[state], factors[state, :, group]
        return float(self._weights @ own.prod(axis=1, dtype=float)), codes
