"""A dense barrier method for linear programmes with rate constraints r ≤ τ·ln(1 + e/τ).

A conic solver sees τ + e, which loses e at low SNR, and takes longer to import than this takes to plan. Newton's method
is blind to scale, so SNRs from 1e-12 to 1e12 need no tuning, and every iterate is strictly feasible.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Real

_RELATIVE_GAP = 1e-6
_MAX_STEPS = 400
_SHARPEN = 25.0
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
    linear, logs = len(rows), len(rows) + n
    factor = np.zeros((logs + n, len(x)))  # the barrier's Hessian is factorᵀ·factor
    sharpness = logs / ceiling
    sensor = np.arange(n)
    cone_entries = np.ravel_multi_index(
        (
            np.concatenate([linear + sensor] * 3 + [logs + sensor] * 2),
            np.concatenate([np.arange(3 * n), np.arange(2 * n)]),
        ),
        factor.shape,
    )
    ridge = 1e-14 * np.eye(len(x))  # for directions along which nothing changes, such as between equal patterns
    prices = np.zeros(linear)
    for _ in range(_MAX_STEPS):
        time, snr = x[:n], x[n : 2 * n] / x[:n]
        log, slope = np.log1p(snr), 1 / (1 + snr)
        room = time * log - x[2 * n : 3 * n]
        bend = slope / np.sqrt(time * room)
        np.divide(rows, slack[:, None], out=factor[:linear])
        factor.put(
            cone_entries, np.concatenate([(log - snr * slope) / room, slope / room, -1 / room, -snr * bend, bend])
        )
        hessian = factor.T @ factor
        scale = hessian.diagonal() ** -0.5
        pulls = np.array([goal, factor[:logs].sum(axis=0)])
        steps = np.linalg.solve(hessian * scale * scale[:, None] + ridge, (pulls * scale).T).T * scale

        step = sharpness * steps[0] + steps[1]
        decrement = step @ (sharpness * pulls[0] + pulls[1])
        prices = np.maximum(1 - factor[:linear] @ step, 1e-3) / (sharpness * slack)
        if decrement < 0.5:
            if goal @ x > enough:
                break
            if (wanted := logs / (_RELATIVE_GAP * float(goal @ x))) > 1.5 * sharpness:
                sharpness = min(_SHARPEN * sharpness, wanted)
                step = sharpness * steps[0] + steps[1]
            elif decrement < 1e-3:
                break
        change = rows @ step
        length = _line_search(x, step, change / slack, room, sharpness * (goal @ step))
        if not length:
            break
        x += length * step
        slack += length * change
    return x, prices


def _line_search(x: Real, step: Real, slack_change: Real, room: Real, gain: float) -> float:
    """The step length, of a fixed few, that lowers the barrier most; 0 if none does."""
    n = len(room)
    longest = 1 / max(-slack_change.min(), 0.5)
    lengths = longest * _STEP_SHARES[:, None]
    tried = x[: 3 * n] + lengths * step[: 3 * n]
    time = tried[:, :n]
    new_room = time * np.log1p(np.maximum(tried[:, n : 2 * n], 0.0) / time) - tried[:, 2 * n :]
    merit = gain * lengths[:, 0] + np.log1p(lengths * slack_change).sum(axis=1)
    merit += np.log(np.maximum(new_room / room, 1e-300)).sum(axis=1)
    merit[new_room.min(axis=1) <= 0] = -math.inf
    best = merit.argmax()
    return float(lengths[best, 0]) if merit[best] > 0 else 0.0
