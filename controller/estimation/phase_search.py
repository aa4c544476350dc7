"""The global search of phase retrieval: find x with |A·x| ≈ b, well enough for a local method to finish."""

import numpy as np

from controller.estimation.pattern_matrix import Array, PatternMatrix, inverse_root, product
from controller.model.arrays import Complex, Real

_STEPS_A_BATCH = 20
_MOST_BATCHES = 12
_SETTLING_STEPS = 12
_PULL = 0.8
"""The share of the way to the measured amplitude that one step goes. At 1 the search never settles under noise."""


def search(matrix: PatternMatrix, amplitudes: Real, rng: np.random.Generator) -> Complex:
    """The best of several runs of Douglas-Rachford splitting, shape (G + 1,).

    The splitting alternates between the range of A and the measured amplitudes, and carries the gap between them over
    to the next step. That memory lifts it out of the local minima in which gradient descent and plain alternating
    projection end. No reading may pull further than a set distance in a step, so outliers have little say.
    """
    splitting = _Splitting(matrix, amplitudes)
    fields = splitting.starts(rng)
    gaps = np.zeros_like(fields)
    for _ in range(_MOST_BATCHES):
        before = fields
        fields, gaps = splitting.run(fields, gaps, _STEPS_A_BATCH)
        if splitting.has_settled(before, fields):
            break
    fields = splitting.settle(fields)
    best = fields[:, [splitting.misfit(fields).argmin()]]
    if not matrix.is_real:
        # The nearer the states lie to a line, the better the conjugate fits too, and the search may have found that.
        mirrored = matrix.times(splitting.coefficients(best).conj())
        fields = splitting.settle(np.hstack([best, mirrored]))
        best = fields[:, [splitting.misfit(fields).argmin()]]
    return splitting.coefficients(best)[:, 0].astype(complex)


class _Splitting:
    """Fields have shape (M, S): S runs advance together, which costs little more than one."""

    def __init__(self, matrix: PatternMatrix, amplitudes: Real) -> None:
        self._matrix = matrix
        self._amplitudes = amplitudes.astype(matrix.real_type)[:, None]
        low, high = np.quantile(amplitudes, [0.1, 0.9])
        self._reach = float(max(high - low, 1e-3 * high))
        self._ceiling = float(high + 2 * self._reach)
        gram = matrix.gram.copy(order="F")
        gram[np.diag_indices_from(gram)] += 1e-5 * matrix.rows
        self._root = inverse_root(gram)

    def coefficients(self, fields: Array) -> Array:
        """The least-squares x, (AᴴA)⁻¹·Aᴴ·y."""
        whitened = product(self._root.T, self._matrix.adjoint_times(fields).conj()).conj()
        return product(self._root, whitened)

    def starts(self, rng: np.random.Generator) -> Array:
        """One start for a dominant direct path, with all phases alike; the others lean towards the strong readings."""
        shape = (self._matrix.rows, 3)
        fields = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(self._matrix.complex_type)
        clipped = np.minimum(self._amplitudes, self._ceiling)
        powers = clipped**2 / np.mean(clipped**2)
        for _ in range(10):
            fields = self._project(fields * powers / (powers + 0.5))
            fields /= np.abs(fields).max(axis=0) + 1e-30
        fields = np.hstack([fields, 1 + 0.2 * fields[:, :1]])
        return self._project(clipped * fields / (np.abs(fields) + 1e-30))

    def run(self, fields: Array, gaps: Array, steps: int) -> tuple[Array, Array]:
        for _ in range(steps):
            target = self._pull(fields - gaps, _PULL) + gaps
            fields = self._project(target)
            gaps = target - fields
        return fields, gaps

    def settle(self, fields: Array) -> Array:
        for _ in range(_SETTLING_STEPS):
            fields = self._project(self._pull(fields, 1.0))
        return fields

    def has_settled(self, before: Array, fields: Array) -> bool:
        """Whether the best run has all but stopped, and another has found the same amplitudes."""
        misfit = self.misfit(fields)
        best = misfit.argmin()
        now = np.abs(fields)
        moved = np.mean(np.abs(now[:, best] - np.abs(before[:, best])))
        nearest = np.sort(np.mean(np.abs(now - now[:, [best]]), axis=0))[1]
        return bool(max(moved, nearest) < 0.3 * misfit[best] + 1e-3 * self._reach)

    def misfit(self, fields: Array) -> Array:
        return np.mean(np.minimum(np.abs(np.abs(fields) - self._amplitudes), self._reach), axis=0)

    def _project(self, fields: Array) -> Array:
        return self._matrix.times(self.coefficients(fields))

    def _pull(self, fields: Array, share: float) -> Array:
        lengths = np.abs(fields) + 1e-20
        limit = 0.5 * self._reach
        return fields * (1 + np.clip(share * (self._amplitudes - lengths), -limit, limit) / lengths)
