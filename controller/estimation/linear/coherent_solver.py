"""Fit a link to complex readings, y = A·x + noise: least squares, reweighted against outliers.

The coefficients have a Gaussian prior, whose width is learnt by MacKay's rule. Without one, noise inflates them, the
best pattern lines that noise up, and its gain is overrated by many times the standard deviation of the fit.
"""

import numpy as np

from controller.estimation.linear.pattern_matrix import PatternMatrix, gram_of, inverse_root, product, solve_with_root
from controller.estimation.linear.solution import (
    DRAWS,
    LENGTH_OVER_PART,
    OUTLIER_SIGMAS,
    Solution,
    determined_count,
    estimate_noise,
    learnt_precision,
    robust_weights,
)
from controller.model.arrays import Complex, Real

_MAX_PASSES = 12


def solve_fields(
    matrix: PatternMatrix, fields: Complex, rng: np.random.Generator, centre: Complex | None = None
) -> Solution:
    """The likeliest link for readings of shape (M,), scaled to about 1. The prior's `centre` is (G + 1,), or 0."""
    # A wild reading must not drag the first pass so far that the later ones cannot tell it from the rest.
    weights = 1 / np.maximum(np.abs(fields) / 4, 1) ** 2
    x = centre = np.zeros(matrix.columns, complex) if centre is None else centre
    model = matrix.times(x).astype(complex)
    ridge = np.full(matrix.columns, 1e-9 * weights.sum())
    for _ in range(_MAX_PASSES):
        weight_roots = np.sqrt(weights).astype(matrix.real_type)[:, None]
        normal = gram_of(block * weight_roots[rows] for rows, block in matrix.blocks())
        normal[np.diag_indices_from(normal)] += 1e-9 * weights.sum() + ridge
        root = inverse_root(normal)
        x = x + solve_with_root(root, matrix.adjoint_times(weights * (fields - model)) - ridge * (x - centre))
        before, model = model, matrix.times(x).astype(complex)
        residuals = np.abs(fields - model)
        reach = np.concatenate([np.sum(np.abs(block @ root) ** 2, axis=1) for _, block in matrix.blocks()])
        noise = estimate_noise(residuals, np.abs(model), weights * reach)
        sigma = noise.sigma(np.abs(model))
        # For either part of a residual, `sigma` errs on the wide side by `LENGTH_OVER_PART`.
        weights = robust_weights(residuals, sigma)
        last_ridge = ridge[-1]
        determined = determined_count(last_ridge * np.sum(np.abs(root[1:]) ** 2, axis=1))
        ridge[1:] = learnt_precision(2 * determined, (x - centre)[1:]) / LENGTH_OVER_PART**2
        if np.all(np.abs(model - before) < 0.3 * sigma) and abs(np.log(ridge[-1] / last_ridge)) < 0.1:
            break
    shape = (matrix.columns, DRAWS)
    draws = ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / LENGTH_OVER_PART).astype(matrix.complex_type)
    outliers = residuals > OUTLIER_SIGMAS / LENGTH_OVER_PART * sigma
    return Solution(x, product(root, draws).astype(complex), 0.0, noise, outliers)


def regress_fields(matrix: PatternMatrix, values: Real | Complex, rng: np.random.Generator) -> Solution:
    """Plain least squares, for when the other solvers fail. Amplitudes (M,) are taken for fields of one phase."""
    x = matrix.least_squares(values.astype(complex)).astype(complex)
    model = matrix.times(x)
    leverage = np.full(matrix.rows, min(0.9, matrix.columns / matrix.rows))
    noise = estimate_noise(np.abs(values - model), np.abs(model), leverage)
    errors = noise.sigma(np.abs(model))[:, None] * rng.normal(size=(matrix.rows, DRAWS))
    return Solution(
        x, matrix.least_squares(errors.astype(complex)).astype(complex), 0.0, noise, np.zeros(len(model), bool)
    )
