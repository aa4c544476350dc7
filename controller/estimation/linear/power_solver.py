"""Fit a link to power readings: b = √(|A·x|² + floor) + noise."""

from collections.abc import Iterator

import numpy as np

from controller.estimation.linear.pattern_matrix import Array, PatternMatrix, gram_of, inverse_root
from controller.estimation.linear.phase_search import search
from controller.estimation.linear.solution import (
    DRAWS,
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

_MAX_PASSES = 10
_STEPS_PER_PASS = 25
_ROWS_FOR_LEVERAGE = 4000


def solve_powers(
    matrix: PatternMatrix,
    amplitudes: Real,
    rng: np.random.Generator,
    start: Complex | None = None,
    centre: Complex | None = None,
    noise: float | None = None,
) -> Solution:
    """The likeliest link for amplitudes b = √reading of shape (M,), scaled to about 1.

    A `start` (G + 1,) takes the place of the global search, and only then are the prior's `centre` and a known `noise`
    used.
    """
    if start is not None:
        known = None if noise is None else Noise(noise / np.sqrt(2), 1.0)
        return _Posterior(matrix, amplitudes, start, 0.0, centre, known).maximise(rng)
    enough = max(5000, 12 * matrix.columns)
    if matrix.rows > 2 * enough:
        rows = rng.choice(matrix.rows, enough, replace=False)
        rough = solve_powers(matrix.subset(rows), amplitudes[rows], rng)
        return _Posterior(matrix, amplitudes, rough.x, rough.floor).maximise(rng)
    x, floor = search(matrix.in_single_precision(), amplitudes, rng)
    return _Posterior(matrix, amplitudes, x, floor).maximise(rng)


class _Posterior:
    """The posterior of a link, given amplitudes.

    The prior matters under a strong direct path, where power hardly shows the part of a coefficient that is in
    quadrature with it: left free, that part would fit the noise. The unknowns are real: θ = (Re x₀, Im x₀, …, √floor).
    """

    def __init__(
        self,
        matrix: PatternMatrix,
        amplitudes: Real,
        x: Complex,
        floor: float,
        centre: Complex | None = None,
        noise: Noise | None = None,
    ) -> None:
        self._matrix, self._amplitudes, self._known_noise = matrix, amplitudes, noise
        self._weakest = max(float(np.quantile(amplitudes, 0.05)), 1e-3)
        self._theta = np.append(x.view(float), np.sqrt(floor))
        self._centre = np.zeros_like(self._theta) if centre is None else np.append(centre.view(float), 0.0)
        self._precision = np.full(len(self._theta), 1e-4)
        self._precision[2:-1] = first_precision((self._theta - self._centre)[2:-1].view(complex), amplitudes)
        if centre is not None:  # The start may be the centre itself, and then only what that misses shows the width.
            missed = float(np.var(self._predict(self._centre)[1] - amplitudes))
            self._precision[2:-1] = min(self._precision[2], (len(x) - 1) / max(missed, 1e-12))
        self._precision[-1] = 4 / self._weakest**2

    def maximise(self, rng: np.random.Generator) -> Solution:
        """Find the likeliest link. Each pass learns the noise and the prior from the last, and then descends."""
        matrix = self._matrix
        _, model = self._predict(self._theta)
        leverage = np.full(matrix.rows, min(0.9, len(self._theta) / matrix.rows))
        noise = self._known_noise or estimate_noise(model - self._amplitudes, model, leverage)
        for _ in range(_MAX_PASSES):
            # At a floor of zero its gradient vanishes too, and it could never rise.
            self._theta[-1] = max(abs(self._theta[-1]), min(0.3 * self._weakest, noise.scale * noise.knee))
            fields, model = self._predict(self._theta)
            sigma = noise.sigma(model)
            weights = robust_weights(model - self._amplitudes, sigma)
            root = None  # Free the last one first: it is the largest array but one.
            root = self._covariance_root(fields, model, weights)
            leverage = self._leverage(root, fields, model, weights)
            gain = self._descend(root, sigma)
            prior_change = self._learn_prior(root)
            _, model = self._predict(self._theta)
            last, noise = noise, self._known_noise or estimate_noise(model - self._amplitudes, model, leverage)
            change = np.mean(np.log(noise.sigma(model) / last.sigma(model)))
            if abs(change) < 0.1 and abs(prior_change) < 0.2 and gain < 0.1 * len(self._theta):
                break
        assert root is not None
        draws = (root @ rng.normal(size=(len(root), DRAWS)).astype(root.dtype)).astype(float)
        return Solution(
            x=self._theta[:-1].view(complex),
            deviations=draws[:-1:2] + 1j * draws[1::2],
            floor=float(self._theta[-1] ** 2),
            noise=noise,
            outliers=np.abs(model - self._amplitudes) > OUTLIER_SIGMAS * noise.sigma(model),
        )

    def _predict(self, theta: Real) -> tuple[Complex, Real]:
        fields = self._matrix.times(theta[:-1].view(complex)).astype(complex, copy=False)
        return fields, np.sqrt(fields.real**2 + fields.imag**2 + theta[-1] ** 2 + 1e-24)

    def _jacobian(self, fields: Complex, model: Real, weights: Real) -> Iterator[tuple[slice, Array]]:
        """Yield the weighted Jacobian √weight·∂b/∂θ in blocks of rows."""
        scale = np.sqrt(weights) / model
        directions = (fields * scale).astype(self._matrix.complex_type)
        for rows, block in self._matrix.blocks():
            jacobian = np.empty((len(block), len(self._theta) + 1), self._matrix.real_type)
            np.multiply(block.conj(), directions[rows, None], out=jacobian.view(directions.dtype)[:, :-1])
            jacobian[:, -2] = self._theta[-1] * scale[rows]
            yield rows, jacobian[:, :-1]

    def _covariance_root(self, fields: Complex, model: Real, weights: Real) -> Array:
        """A square root W of the covariance: W·Wᵀ is the inverse of the Gauss-Newton Hessian."""

        def rows() -> Iterator[Array]:
            yield from (block for _, block in self._jacobian(fields, model, weights))
            # No reading depends on the common phase. Pin it, as one more reading would.
            turn = np.append((1j * self._theta[:-1].view(complex)).view(float), 0.0)
            yield (turn * np.sqrt(weights.sum()) / (np.linalg.norm(turn) + 1e-30)).astype(self._matrix.real_type)[None]

        hessian = gram_of(rows())
        hessian[np.diag_indices_from(hessian)] += self._precision
        return inverse_root(hessian)

    def _leverage(self, root: Array, fields: Complex, model: Real, weights: Real) -> Real:
        from scipy.linalg import get_blas_funcs

        if self._matrix.rows > _ROWS_FOR_LEVERAGE:
            return np.full(self._matrix.rows, min(0.9, len(root) / self._matrix.rows))
        multiply = get_blas_funcs("trmm", (root,))
        whitened = (multiply(1.0, root, block.T, trans_a=True) for _, block in self._jacobian(fields, model, weights))
        return np.concatenate([np.einsum("ij,ij->j", block, block) for block in whitened]).astype(float)

    def _descend(self, root: Array, sigma: Real) -> float:
        """Run L-BFGS in coordinates that make the Hessian the identity, and return the fall in the cost."""
        from scipy.optimize import minimize

        start = self._theta
        costs = []

        def cost(step: Real) -> tuple[float, Real]:
            theta = start + root @ step.astype(root.dtype, copy=False)
            fields, model = self._predict(theta)
            residuals = model - self._amplitudes
            slopes = robust_weights(residuals, sigma) * residuals / model
            offset = theta - self._centre
            gradient = self._precision * offset
            costs.append(robust_cost(residuals, sigma) + gradient @ offset / 2)
            gradient[:-1] += self._matrix.adjoint_times(slopes * fields).view(root.dtype)
            gradient[-1] += slopes.sum() * theta[-1]
            return costs[-1], (gradient.astype(root.dtype, copy=False) @ root).astype(float)

        options = {"maxiter": _STEPS_PER_PASS, "maxfun": 2 * _STEPS_PER_PASS, "gtol": 0.05}
        result = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        self._theta = start + root @ result.x.astype(root.dtype)
        return float(costs[0] - result.fun)

    def _learn_prior(self, root: Array) -> float:
        """Learn the prior's width, and return the log of the factor by which its variance changed."""
        last = self._precision[-2]
        determined = determined_count(np.einsum("ij,ij->i", root, root)[2:-1] * last)
        self._precision[2:-1] = learnt_precision(determined, (self._theta - self._centre)[2:-1])
        return float(np.log(last / self._precision[-2]))
