"""A dense barrier method for linear programmes with rate constraints r ≤ τ·ln(1 + e/τ).

A conic solver sees τ + e, which loses e at low SNR, and takes longer to import than this takes to plan. Newton's method
is blind to scale, so SNRs from 1e-12 to 1e12 need no tuning, and every iterate is strictly feasible.

It is Algorithm 11.1 of Boyd and Vandenberghe, Convex Optimization (2004): for a rising t, Newton's method maximises

    t·goal·x + Σ ln(slack of each row) + Σ ln(τ·ln(1 + e/τ) − r),

whose maximiser is within m/t of the optimum, m being the number of logarithms.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Real

_RELATIVE_GAP = 1e-6
_MAX_STEPS = 400
_T_GROWTH = 25.0
_NEARLY_CENTRED = 0.5
"""The squared Newton decrement below which t may grow."""
_CENTRED = 1e-3
"""The one below which the last t is done with."""
_WORTHWHILE_GROWTH = 1.5
_MIN_PRICE_SHARE = 1e-3
"""Keeps a row's price positive while its estimate is still far off."""
_LONGEST_STEP = 2.0
_STEP_SHARES = np.array([0.99, 0.96, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 5e-3, 1e-3, 1e-4])


@dataclass(frozen=True, eq=False)
class Programme:
    """Maximise goal·x subject to rows·x + offsets ≥ 0. x starts with n times τ, n energies e and n rates r.

    The rows must keep every τ and r positive.
    """

    goal: Real
    rows: Real
    offsets: Real
    sensors: int


def maximise(programme: Programme, start: Real, ceiling: float, enough: float = math.inf) -> tuple[Real, Real]:
    """The best x and the price of each row, from a strictly feasible start.

    `ceiling` is a rough upper estimate of the optimum, which must be positive. It stops early above `enough`.
    """
    goal, rows, n = programme.goal, programme.rows, programme.sensors
    x, slack = start.copy(), rows @ start + programme.offsets
    linear, logarithms = len(rows), len(rows) + n
    t = logarithms / ceiling
    # The barrier's Hessian is factorᵀ·factor. The factor has a row for each logarithm's gradient, and one for each
    # rate constraint's curvature; `rate_entries` are the places of the rate constraints' non-zero entries.
    factor = np.zeros((logarithms + n, len(x)))
    sensor = np.arange(n)
    entry_rows = np.concatenate([linear + sensor] * 3 + [logarithms + sensor] * 2)
    rate_entries = np.ravel_multi_index((entry_rows, np.append(np.arange(3 * n), np.arange(2 * n))), factor.shape)
    ridge = 1e-14 * np.eye(len(x))  # for directions along which nothing changes, such as between equal patterns
    prices = np.zeros(linear)
    for _ in range(_MAX_STEPS):
        # Differentiate the barrier.
        time, snr = x[:n], x[n : 2 * n] / x[:n]
        log, slope = np.log1p(snr), 1 / (1 + snr)
        rate_slack = time * log - x[2 * n : 3 * n]
        curvature = slope / np.sqrt(time * rate_slack)
        np.divide(rows, slack[:, None], out=factor[:linear])
        rate_gradients = [(log - snr * slope) / rate_slack, slope / rate_slack, -1 / rate_slack]
        factor.put(rate_entries, np.concatenate([*rate_gradients, -snr * curvature, curvature]))

        # Solve for the goal's and the barrier's shares of the Newton step apart, so that t can change at no cost.
        hessian = factor.T @ factor
        scale = hessian.diagonal() ** -0.5
        gradients = np.array([goal, factor[:logarithms].sum(axis=0)])
        steps = np.linalg.solve(hessian * scale * scale[:, None] + ridge, (gradients * scale).T).T * scale
        step = t * steps[0] + steps[1]
        decrement = step @ (t * gradients[0] + gradients[1])

        # A row's price is 1/(t·slack) at the centre, which the step is a first-order estimate of.
        prices = np.maximum(1 - factor[:linear] @ step, _MIN_PRICE_SHARE) / (t * slack)

        # Near the centre, raise t towards that of the wanted gap, or stop.
        if decrement < _NEARLY_CENTRED:
            if goal @ x > enough:
                break
            last_t = logarithms / (_RELATIVE_GAP * float(goal @ x))
            if last_t > _WORTHWHILE_GROWTH * t:
                t = min(_T_GROWTH * t, last_t)
                step = t * steps[0] + steps[1]
            elif decrement < _CENTRED:
                break

        change = rows @ step
        length = _line_search(x, step, change / slack, rate_slack, t * (goal @ step))
        if not length:
            break
        x += length * step
        slack += length * change
    return x, prices


def _line_search(x: Real, step: Real, slack_change: Real, rate_slack: Real, gain: float) -> float:
    """The step length, of a fixed few, that gains most; 0 if none gains. `slack_change` is relative to the slack."""
    n = len(rate_slack)
    longest = 1 / max(-slack_change.min(), 1 / _LONGEST_STEP)
    lengths = longest * _STEP_SHARES[:, None]
    tried = x[: 3 * n] + lengths * step[: 3 * n]
    time = tried[:, :n]
    new_rate_slack = time * np.log1p(np.maximum(tried[:, n : 2 * n], 0.0) / time) - tried[:, 2 * n :]
    merit = gain * lengths[:, 0] + np.log1p(lengths * slack_change).sum(axis=1)
    merit += np.log(np.maximum(new_rate_slack / rate_slack, 1e-300)).sum(axis=1)
    merit[new_rate_slack.min(axis=1) <= 0] = -math.inf
    best = merit.argmax()
    return float(lengths[best, 0]) if merit[best] > 0 else 0.0
