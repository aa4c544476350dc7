"""The global search of phase retrieval: an x with √(|A·x|² + floor) ≈ b, good enough for a local method to finish."""

import numpy as np

from controller.estimation.linear.hadamard_matrix import HadamardMatrix
from controller.estimation.linear.pattern_matrix import Array, PatternMatrix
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


def search(matrix: PatternMatrix | HadamardMatrix, amplitudes: Real, rng: np.random.Generator) -> tuple[Complex, float]:
    """The x, shape (G + 1,), and the floor of the best of several runs of Douglas-Rachford splitting.

    The splitting alternates between the range of A and the measured amplitudes, and carries the gap between them over
    to the next step. That memory lifts it out of the local minima in which gradient descent and plain alternating
    projection end. It stops once two runs agree.
    """
    splitting = _Splitting(matrix, amplitudes)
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
        if splitting.agree(settled, run):
            break
    if not matrix.is_real:
        # The nearer the states lie to a line, the better the conjugate fits too, and the search may have found that.
        mirrored = matrix.times(matrix.least_squares(best).conj())
        pair = splitting.settle(np.stack([best, mirrored], axis=1), [best_run])
        best = pair[:, splitting.misfits(pair, [best_run]).argmin()]
    return matrix.least_squares(best).astype(complex), float(splitting.floors[best_run])


class _Splitting:
    """Fields have shape (M, S): S runs advance together, which costs little more than one."""

    def __init__(self, matrix: PatternMatrix | HadamardMatrix, amplitudes: Real) -> None:
        self._matrix = matrix
        self._amplitudes: Array = amplitudes.astype(matrix.real_type)[:, None]
        weakest, low, high = np.quantile(amplitudes, [0.05, 0.1, 0.9])
        self._spread = float(max(high - low, 1e-3 * high, 1e-6))
        self.floors: Array = (_FLOOR_SHARES * weakest**2).astype(matrix.real_type)
        self._limits: Array = (_LIMITS * self._spread).astype(matrix.real_type)
        # A reading far above the rest may be a spike, so it only sets a range: from the ceiling up to itself.
        self._most = np.sqrt(np.maximum(self._amplitudes**2 - self.floors, 0))
        self._least = np.minimum(self._most, float(high + 0.5 * self._spread))

    def starts(self, rng: np.random.Generator) -> Array:
        """Most lean towards the strong readings; the last, for a dominant direct path, has all phases alike."""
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

    def settle(self, fields: Array, runs: slice | list[int] = slice(None)) -> Array:
        for _ in range(_SETTLING_STEPS):
            fields = self.project(self.pull(fields, 1.0, runs))
        return fields

    def misfits(self, fields: Array, runs: slice | list[int] = slice(None)) -> Array:
        errors = np.abs(np.sqrt(np.abs(fields) ** 2 + self.floors[runs]) - self._amplitudes)
        return np.mean(np.minimum(errors, 0.5 * self._spread), axis=0)

    def agree(self, fields: Array, run: int) -> bool:
        """Whether another run has found the same field as this one, up to its phase and a conjugate."""
        varying = fields - fields.mean(axis=0)
        varying /= np.linalg.norm(varying, axis=0) + 1e-30
        likeness = np.maximum(np.abs(varying[:, run] @ varying), np.abs(varying[:, run].conj() @ varying))
        return bool(np.sort(likeness)[-2] > _ALIKE)
