"""Fit a link to readings of Hadamard blocks, by Gauss-Newton steps that conjugate gradients solve.

The model is that of the dense solvers: Student noise, a Gaussian prior whose width is learnt, and for powers a floor.
The unknowns are one complex vector, x followed by √floor.
"""

from collections.abc import Callable

import numpy as np

from controller.estimation.linear.hadamard_matrix import HadamardMatrix
from controller.estimation.linear.pattern_matrix import Array
from controller.estimation.linear.phase_search import search
from controller.estimation.linear.solution import (
    LENGTH_OVER_PART,
    OUTLIER_SIGMAS,
    Noise,
    Solution,
    determined_count,
    estimate_noise,
    first_precision,
    learnt_precision,
    robust_cost,
    robust_weights,
)
from controller.model.arrays import Complex, Real

_DRAWS = 6
"""Few will do: every figure that is taken from them is a sum over a thousand elements or more."""
_MAX_PASSES = 5
_STEPS_PER_PASS = 4
_MAX_ITERATIONS = 40


def solve_blocks(
    matrix: HadamardMatrix, values: Real | Complex, repeatability: float, rng: np.random.Generator
) -> Solution:
    """The likeliest link for amplitudes or fields of shape (B·P,), scaled to about 1.

    One block of fields is fitted exactly and leaves no residual, so its noise is taken to be the `repeatability`.
    """
    if np.iscomplexobj(values):
        x, floor = matrix.least_squares(values), 0.0
    else:
        x, floor = search(matrix, values.real, rng)
    posterior = _Posterior(matrix, values, x, floor)
    if np.iscomplexobj(values) and matrix.blocks == 1:
        return posterior.solution(Noise(max(repeatability, 1e-5) / 2, 1.0), rng)
    return posterior.solution(posterior.maximise(rng), rng)


class _Posterior:
    """The posterior of a link, given readings of whole blocks."""

    def __init__(self, matrix: HadamardMatrix, values: Real | Complex, x: Complex, floor: float) -> None:
        self._matrix, self._values, self._coherent = matrix, values, np.iscomplexobj(values)
        self._sharpness = LENGTH_OVER_PART**2 if self._coherent else 1.0
        self._weakest = max(float(np.quantile(np.abs(values), 0.05)), 1e-3)
        self._z = np.append(x, 0.0 if self._coherent else max(np.sqrt(floor), 0.1 * self._weakest))
        self._precision = np.full(len(self._z), first_precision(x[1:], values))
        self._precision[[0, -1]] = 1e-4, 4 / self._weakest**2

    def maximise(self, rng: np.random.Generator) -> Noise:
        """Find the likeliest link, and return its noise. Each pass descends, then learns the noise and the prior."""
        equations = self._matrix.rows * (2 if self._coherent else 1)
        noise = self._noise(2 * self._matrix.columns / equations)
        for _ in range(_MAX_PASSES):
            for _ in range(_STEPS_PER_PASS):
                if self._step(noise) < 0.003 * len(self._z):
                    break
            variances = np.abs(self._draws(noise, 1, rng)[1:-1, 0]) ** 2
            determined = determined_count(np.repeat(variances / 2 * self._precision[1:-1], 2))
            last_precision, last_noise = self._precision[1], noise
            self._precision[1:-1] = learnt_precision(determined, self._z[1:-1])
            noise = self._noise(determined / equations)
            ratios = self._precision[1] / last_precision, noise.sigma(np.ones(1))[0] / last_noise.sigma(np.ones(1))[0]
            if np.abs(np.log(ratios)).max() < 0.1:
                break
        return noise

    def solution(self, noise: Noise, rng: np.random.Generator) -> Solution:
        model = self._predict(self._z)[1]
        outliers = np.abs(model - self._values) > OUTLIER_SIGMAS * noise.sigma(np.abs(model))
        return Solution(self._z[:-1], self._draws(noise, _DRAWS, rng)[:-1], self._z[-1].real ** 2, noise, outliers)

    def _predict(self, z: Complex) -> tuple[Complex, Real | Complex]:
        """The fields, and what the meter reads of them."""
        fields = self._matrix.times(z[:-1]).astype(complex)
        return fields, fields if self._coherent else np.sqrt(np.abs(fields) ** 2 + z[-1].real ** 2 + 1e-24)

    def _noise(self, fitted_share: float) -> Noise:
        model = self._predict(self._z)[1]
        residuals = np.abs(model - self._values)
        return estimate_noise(residuals, np.abs(model), np.full(len(model), min(fitted_share, 0.9)))

    def _weights(self, model: Real | Complex, noise: Noise) -> Real:
        return self._sharpness * robust_weights(np.abs(model - self._values), noise.sigma(np.abs(model)))

    def _step(self, noise: Noise) -> float:
        """One Gauss-Newton step, shortened until it leads downhill. Returns the fall in the negative log posterior."""
        model = self._predict(self._z)[1]
        sigma = noise.sigma(np.abs(model))

        def cost(z: Complex) -> float:
            prior = float(self._precision @ np.abs(z) ** 2) / 2
            return self._sharpness * robust_cost(self._predict(z)[1] - self._values, sigma) + prior

        misses = np.sqrt(self._weights(model, noise)) * (self._values - model)
        step = self._solve(noise, misses[:, None], -(self._precision * self._z)[:, None], 0.1)[:, 0]
        before = cost(self._z)
        for share in (1, 0.5, 0.2, 0.05):
            if (gain := before - cost(self._z + share * step)) > 0:
                self._z = self._z + share * step
                return gain
        return 0.0

    def _draws(self, noise: Noise, count: int, rng: np.random.Generator) -> Complex:
        """Draws (G + 2, count) of the error in z: the step that fresh noise on readings and prior would cause."""
        on_readings, on_prior = (
            rng.normal(size=(size, count, 2)) @ [1, 1j] for size in (len(self._values), len(self._z))
        )
        on_readings = on_readings if self._coherent else on_readings.real
        return self._solve(noise, on_readings, np.sqrt(self._precision)[:, None] * on_prior, 0.03)

    def _solve(self, noise: Noise, misses: Array, pull: Array, tolerance: float) -> Complex:
        """Solve the normal equations for a step: (JᵀJ + prior)⁻¹·(Jᵀ·misses + pull).

        J is the slope of the readings, times the root of their weights.
        """
        matrix, (fields, model) = self._matrix, self._predict(self._z)
        weights = self._weights(model, noise)
        by_field = (np.sqrt(weights) * (1 if self._coherent else fields / model)).astype(np.complex64)[:, None]
        by_floor = np.zeros(len(model)) if self._coherent else np.sqrt(weights) * self._z[-1].real / model
        by_floor = by_floor.astype(np.float32)

        def slope(steps: Array) -> Array:
            changes = by_field.conj() * matrix.times(steps[:-1])
            return changes if self._coherent else changes.real + by_floor[:, None] * steps[-1].real.astype(np.float32)

        def slope_transposed(changes: Array) -> Array:
            return np.vstack([matrix.adjoint_times(by_field * changes), by_floor @ changes.real])

        block_weights = weights.reshape(matrix.blocks, -1).mean(axis=1) / (1 if self._coherent else 2)
        nearly_inverse = matrix.solver(block_weights, self._precision[1])
        floor_curvature = by_floor @ by_floor + self._precision[-1]
        return _conjugate_gradients(
            lambda steps: slope_transposed(slope(steps)) + self._precision[:, None] * steps,
            lambda vectors: np.vstack([nearly_inverse(vectors[:-1]), vectors[-1] / floor_curvature]),
            slope_transposed(misses) + pull,
            tolerance,
        )


def _conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], targets: Array, tolerance: float
) -> Complex:
    """Solve times(x) = targets for all columns at once. `times` is symmetric in the real and imaginary parts."""

    def dot(left: Array, right: Array) -> Real:
        return np.einsum("ij,ij->j", left.conj(), right).real + 1e-300

    solution, residual = np.zeros_like(targets), targets
    direction = precondition(residual)
    size = first_size = dot(residual, direction)
    for _ in range(_MAX_ITERATIONS):
        image = times(direction)
        length = size / dot(direction, image)
        solution, residual = solution + length * direction, residual - length * image
        steepest = precondition(residual)
        size, last_size = dot(residual, steepest), size
        if np.all(size < tolerance**2 * first_size):
            break
        direction = steepest + size / last_size * direction
    return solution
