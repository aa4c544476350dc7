"""The global search of phase retrieval: an x with √(|A·x|² + floor) ≈ b, good enough for a local method to finish."""

from typing import Any, Protocol

import numpy as np

from controller.estimation.linear.pattern_matrix import Array
from controller.model.arrays import Complex, Real

_STEPS_PER_BATCH = 25
_MAX_BATCHES = 8
_SETTLING_STEPS = 8
_PULL = 0.97
"""The share of the way to the measured amplitude that one step goes. At 1 the search never settles under noise."""
_LIMITS = np.array([2.0, 2.0, 2.0, 0.6])
"""For each run, the furthest that a reading may pull in a step, in units of the readings' spread. Loose runs need the
fewest readings; tight ones mind outliers least."""
_FLOOR_SHARES = np.array([0.0, 1.0, 0.0, 0.0])
"""For each run, the share of the weakest readings' power that it puts down to the meter's floor."""
_ALIKE = 0.95


class LinearMap(Protocol):
    """The matrix A that takes a link's unknowns x to its field under each pattern."""

    @property
    def is_real(self) -> bool: ...
    @property
    def real_type(self) -> Any: ...
    @property
    def complex_type(self) -> Any: ...
    def times(self, x: Array, /) -> Array: ...
    def least_squares(self, fields: Array, /) -> Array: ...


class DenseMap:
    """A `LinearMap` that is given as its rows (M, U)."""

    is_real, real_type, complex_type = False, np.float64, np.complex128

    def __init__(self, rows: Complex) -> None:
        self._rows, self._inverse = rows, np.linalg.pinv(rows, 1e-9)

    def times(self, x: Array) -> Array:
        return self._rows @ x

    def least_squares(self, fields: Array) -> Array:
        return self._inverse @ fields


def search(
    matrix: LinearMap, amplitudes: Real, rng: np.random.Generator, ranges: tuple[Real, Real] | None = None
) -> tuple[Complex, float]:
    """The x, shape (G + 1,), and the floor of the best of several runs of Douglas-Rachford splitting.

    The splitting alternates between the range of A and the measured amplitudes, and carries the gap between them over
    to the next step. That memory lifts it out of the local minima in which gradient descent and plain alternating
    projection end. It stops once two runs agree.

    Where some readings are only bounds, `ranges` gives the least and the greatest amplitude (M,) that each allows.
    """
    splitting = _Splitting(matrix, amplitudes, ranges)
    fields = splitting.starts(rng)
    gaps = np.zeros_like(fields)
    best, best_misfit, best_run = fields[:, 0], np.inf, 0
    for _ in range(_MAX_BATCHES):
        for _ in range(_STEPS_PER_BATCH):
            target = splitting.pull(fields - gaps, _PULL) + gaps
            fields = splitting.project(target)
            gaps = target - fields
        settled = splitting.settle(fields)
        misfits = splitting.misfits(settled)
        run = int(misfits.argmin())
        if misfits[run] < best_misfit:
            best, best_misfit, best_run = settled[:, run], misfits[run], run
        if ranges is None and splitting.agree(settled, run):  # Under bounds, runs agree long before they are right.
            break
    if not matrix.is_real:
        # The nearer the states lie to a line, the better the conjugate fits too, and the search may have found that.
        mirrored = matrix.times(matrix.least_squares(best).conj())
        rivals = splitting.settle(np.stack([best, mirrored, best.conj()], axis=1), [best_run])
        best = rivals[:, splitting.misfits(rivals, [best_run]).argmin()]
    if ranges is not None:  # A bound pulls only one way, so these runs settle more slowly.
        best = splitting.settle(best[:, None], [best_run], 6 * _SETTLING_STEPS)[:, 0]
    return matrix.least_squares(best).astype(complex), float(splitting.floors[best_run])


class _Splitting:
    """The steps of the splitting, on fields (M, S): S runs advance together, which costs little more than one."""

    def __init__(self, matrix: LinearMap, amplitudes: Real, ranges: tuple[Real, Real] | None) -> None:
        self._matrix = matrix
        self._amplitudes: Array = amplitudes.astype(matrix.real_type)[:, None]
        weakest, low, high = np.quantile(amplitudes, [0.05, 0.1, 0.9])
        self._spread = float(max(high - low, 1e-3 * high, 1e-6))
        self.floors: Array = (_FLOOR_SHARES * weakest**2).astype(matrix.real_type)
        self._limits: Array = (_LIMITS * self._spread).astype(matrix.real_type)
        # A reading far above the rest may be a spike, so it only sets a range: from the ceiling up to itself.
        self._most = np.sqrt(np.maximum(self._amplitudes**2 - self.floors, 0))
        self._least = np.minimum(self._most, float(high + 0.5 * self._spread))
        self._range: tuple[Array, Array] = self._amplitudes, self._amplitudes
        if ranges is not None:
            # The few readings that are no bounds are then the strong ones, and must not be held back as spikes.
            self._range = ranges[0][:, None], ranges[1][:, None]
            self._least, self._most = (np.tile(side, len(_LIMITS)) for side in self._range)
            self._spread = float(amplitudes.max()) + 1e-6
            self.floors, self._limits = 0 * self.floors, _LIMITS * self._spread

    def starts(self, rng: np.random.Generator) -> Array:
        """Fields to start from. Most lean to the strong readings; the last, for a strong direct path, has one phase."""
        shape = self._least.shape
        fields = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(self._matrix.complex_type)
        powers = self._least**2 / (np.mean(self._least**2, axis=0) + 1e-30)
        for _ in range(10):
            fields = self.project(fields * powers / (powers + 0.5))
            fields /= np.abs(fields).max(axis=0) + 1e-30
        fields[:, -1] = 1 + 0.2 * fields[:, -1]
        return self.project(self._least * fields / (np.abs(fields) + 1e-30))

    def project(self, fields: Array) -> Array:
        return self._matrix.times(self._matrix.least_squares(fields))

    def pull(self, fields: Array, share: float, runs: slice | list[int] = slice(None)) -> Array:
        lengths = np.abs(fields) + 1e-20
        wanted = np.minimum(np.maximum(lengths, self._least[:, runs]), self._most[:, runs])
        limits = self._limits[runs]
        return fields * (1 + np.minimum(np.maximum(share * (wanted - lengths), -limits), limits) / lengths)

    def settle(self, fields: Array, runs: slice | list[int] = slice(None), steps: int = _SETTLING_STEPS) -> Array:
        for _ in range(steps):
            fields = self.project(self.pull(fields, 1.0, runs))
        return fields

    def misfits(self, fields: Array, runs: slice | list[int] = slice(None)) -> Array:
        amplitudes = np.sqrt(np.abs(fields) ** 2 + self.floors[runs])
        errors = np.abs(amplitudes - np.clip(amplitudes, *self._range))
        return np.mean(np.minimum(errors, 0.5 * self._spread), axis=0)

    def agree(self, fields: Array, run: int) -> bool:
        """Whether another run has found the same field as this one, up to its phase and a conjugate."""
        varying = fields - fields.mean(axis=0)
        varying /= np.linalg.norm(varying, axis=0) + 1e-30
        likeness = np.maximum(np.abs(varying[:, run] @ varying), np.abs(varying[:, run].conj() @ varying))
        return bool(np.sort(likeness)[-2] > _ALIKE)
