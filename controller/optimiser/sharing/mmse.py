"""Sensors that share a WIT slot: their rates at a linear MMSE receiver, and the pattern that serves them best.

Row k of Z (S, M) is sensor k's field at the M antennas, scaled so that ‖zₖ‖² is its SNR if it sent alone. With
B = (I + ZZᴴ)⁻¹, its mean square error is Bₖₖ and 1 + SINRₖ = 1/Bₖₖ (Tse and Viswanath, Fundamentals of Wireless
Communication, 2005, section 8.3).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns.coupled import CoupledLinks, tabu_search
from controller.patterns.links import Links, power

_MAX_ROUNDS = 60
_RUNS = 12


def efficiencies(scaled: Complex) -> Real:
    """ln(1 + SINR) (..., S) of Z (..., S, M), through the smaller of its two Gram matrices. Fast, for searching."""
    sensors, antennas = scaled.shape[-2:]
    adjoint = scaled.conj().swapaxes(-1, -2)
    if sensors <= antennas:
        errors = np.einsum("...kk->...k", np.linalg.inv(np.eye(sensors) + scaled @ adjoint)).real
    else:
        errors = (
            1
            - np.einsum("...km,...mk->...k", scaled, np.linalg.solve(np.eye(antennas) + adjoint @ scaled, adjoint)).real
        )
    return -np.log(np.clip(errors, 1e-30, 1.0))


def exact_efficiencies(scaled: Complex) -> Real:
    """As `efficiencies`, through singular values, which keep their precision at any SNR."""
    vectors, sizes, _ = np.linalg.svd(scaled)
    snr = np.zeros(scaled.shape[:-1])
    snr[..., : sizes.shape[-1]] = sizes**2
    shares = power(vectors) / (1 + snr[..., None, :])
    sinr = (shares * snr[..., None, :]).sum(axis=-1) / shares.sum(axis=-1)
    return np.log1p(sinr) * scaled.any(axis=-1)


@dataclass(frozen=True, eq=False)
class SlotGoal:
    """What a pattern is worth to the S sensors of a slot, at fixed powers."""

    amplitudes: Real
    """Z = amplitudes·y, shape (S,)."""
    utility: Callable[[Real], Real]
    """Maps ln(1 + SINR) (..., S) to each sensor's utility (..., S)."""

    def value(self, fields: Complex) -> Real:
        """The total utility (...) of fields (..., S·M)."""
        return self.utility(efficiencies(self._scaled(fields))).sum(axis=-1)

    def gradient(self, fields: Complex) -> Complex:
        """∂value/∂ȳ (S·M,). With u′ the utilities' slopes, ∂value/∂Z̄ = B·diag(u′/Bₖₖ)·B·Z."""
        scaled = self._scaled(fields)
        inverse = np.linalg.inv(np.eye(len(scaled)) + scaled @ scaled.conj().T)
        errors = np.clip(inverse.diagonal().real, 1e-30, 1.0)
        reached = -np.log(errors)
        step = 1e-4 * reached + 1e-12
        slopes = (self.utility(reached + step) - self.utility(reached)) / step
        return (self.amplitudes[:, None] * (inverse * (slopes / errors) @ (inverse @ scaled))).ravel()

    def _scaled(self, fields: Complex) -> Complex:
        return self.amplitudes[:, None] * fields.reshape(*fields.shape[:-1], len(self.amplitudes), -1)


def climb_shared(links: Links, goal: SlotGoal, pattern: Complex, singles: int, progress: float) -> Complex:
    """Change groups until a round gains less than `progress`.

    Each round ranks the changes by the gradient, and tries the first `singles` alone, and runs of the best change of
    each group together. A run can be of any length, so the number of rounds hardly grows with G.
    """
    if isinstance(links, CoupledLinks):
        return tabu_search(links, goal.value, pattern, patience=singles // 4)
    pattern, fields, paths = pattern.copy(), links.fields(pattern), links.cascade.T
    value = float(goal.value(fields))
    for _ in range(_MAX_ROUNDS if links.groups else 0):
        options = links.palette.other_reflections(pattern)
        steps = options - pattern
        promise = (steps * (paths @ goal.gradient(fields).conj())).real
        option, group = np.divmod((-promise).argsort(axis=None)[:singles], links.groups)
        alone = fields + steps[option, group, None] * paths[group]

        # A small step that gains nearly as much as a large one is less likely to overshoot, so it goes first.
        choice, every = (promise / np.abs(steps).clip(1e-9)).argmax(axis=0), np.arange(links.groups)
        order = (-promise[choice, every]).argsort()[: max(int((promise[choice, every] > 0).sum()), 1)]
        lengths = np.unique((len(order) ** (np.arange(1, _RUNS + 1) / _RUNS)).round().astype(int))
        runs = fields + (steps[choice[order], order, None] * paths[order]).cumsum(axis=0)[lengths - 1]

        tried = np.concatenate([alone, runs])
        values = goal.value(tried)
        best = int(values.argmax())
        if not values[best] > value:
            break
        if best < len(alone):
            pattern[group[best]] = options[option[best], group[best]]
        else:
            moved = order[: lengths[best - len(alone)]]
            pattern[moved] = options[choice[moved], moved]
        gained, value, fields = values[best] - value, float(values[best]), tried[best]
        if gained <= progress:
            break
    return pattern
