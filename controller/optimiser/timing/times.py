"""The best times for a fixed set of slots, which is a convex problem under every model."""

import numpy as np

from controller.model.arrays import Mask, Real
from controller.optimiser.timing.barrier import Programme, maximise
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.optimiser.timing.closed_form import closed_form_times

_HAIR = 1e-9
"""Slots that fill the block exactly leave the barrier no interior, so each may be this much too short."""


def best_times(budget: BlockBudget, wet_snrs: Real, served: Mask) -> Times | None:
    """Times for WET slots with these harvested SNRs (J, K), and a WIT slot for each served sensor.

    Those sensors must be servable. None if the slots do not fit into the block.
    """
    sources, slots = budget.sources(wet_snrs), len(wet_snrs) + int(served.sum())
    if not served.any() or budget.spare_s <= slots * (budget.slot_s - _HAIR * budget.least_s):
        return None
    least_s = np.zeros(len(sources))
    least_s[: len(wet_snrs)] = budget.least_s * (1 - _HAIR)
    free_s = budget.spare_s - slots * budget.guard_s - least_s.sum()
    if budget.plain_sum and len(wet_snrs) <= 1:
        times = closed_form_times(budget, sources, least_s, served, free_s)
        if times is not None:
            return times
    return _ConvexTimes(budget, sources, least_s, served, free_s).solve()


class _ConvexTimes:
    """The times as a convex programme.

    The variables are each served sensor's time τ, transmit energy e and rate r, each source's extra time, and z.

    The rows are the block, each sensor's energy, each rate's floor, each time's floor, and the caps on power. What a
    row demands whatever the times (a minimum rate, the circuit's energy in the shortest slot) is first scaled by z,
    which is raised past 1 to find a feasible point. For max-min, z then becomes the objective.
    """

    def __init__(self, budget: BlockBudget, sources: Real, least_s: Real, served: Mask, free_s: float) -> None:
        self.budget, self.sources, self.least_s, self.served = budget, sources, least_s, served
        n = self.sensors = int(served.sum())
        self.time, self.spent, self.rate = (np.arange(n) + part * n for part in range(3))
        self.extra = 3 * n + np.arange(len(sources))
        self.energy_rows, self.rate_rows = 1 + self.time, 1 + self.spent
        wit_least_s = budget.least_s * (1 - _HAIR)
        harvested_snrs, circuit_snr, max_snr = sources[:, served], budget.circuit_snr[served], budget.max_snr[served]
        stock = budget.stored[served] + least_s @ harvested_snrs
        pick = np.eye(3 * n + len(sources))
        capped = np.isfinite(max_snr)
        self.rows = np.concatenate(
            [
                -pick[self.time].sum(axis=0, keepdims=True) - pick[self.extra].sum(axis=0),
                harvested_snrs.T @ pick[self.extra] - circuit_snr[:, None] * pick[self.time] - pick[self.spent],
                pick[self.rate],
                pick[self.time],
                pick[self.extra],
                max_snr[capped, None] * pick[self.time[capped]] - pick[self.spent[capped]],
            ]
        )
        self.offsets, self.demands = np.zeros((2, len(self.rows)))
        self.offsets[0] = free_s
        self.offsets[self.energy_rows] = stock + circuit_snr * wit_least_s
        self.offsets[1 + self.rate] = -wit_least_s
        self.demands[self.energy_rows] = circuit_snr * wit_least_s + budget.guard_energy[served]
        self.demands[self.rate_rows] = budget.min_rates[served]

        self.start = np.empty(len(pick))
        loose_s = free_s - n * wit_least_s
        self.start[self.extra] = 0.45 * loose_s / len(sources)
        energy = stock + self.start[self.extra] @ harvested_snrs
        self.start[self.time] = wit_least_s + 1 / (n / (0.45 * loose_s) + 4 * circuit_snr / energy)
        self.start[self.spent] = np.minimum(energy / 4, max_snr * self.start[self.time] / 2)
        self.start[self.rate] = self.start[self.time] * np.log1p(self.start[self.spent] / self.start[self.time]) / 2
        most = stock + free_s * harvested_snrs.max(axis=0)
        self.rate_ceilings = free_s * np.log1p(np.minimum(most / free_s, max_snr))

    def solve(self) -> Times:
        x, weights = self.start, self.budget.weights[self.served]
        offsets = self.offsets - self.demands
        if (self.rows @ x + offsets <= 0).any():
            x, reach, prices = self._raise(self.rows, self.offsets, self.demands, x, ceiling=4.0, enough=1.0)
            if reach <= 1:
                return self._times(x, reach, prices, prices[self.rate_rows], feasible=False)
        if self.budget.max_min:
            counted = weights > 0
            rows = np.concatenate([self.rows, self.rows[self.rate_rows[counted]]])
            shares = np.append(np.zeros(len(offsets)), weights[counted])
            ceiling = (self.rate_ceilings[counted] / weights[counted]).min()
            x, value, prices = self._raise(rows, np.append(offsets, np.zeros(counted.sum())), shares, x, ceiling)
            weights = np.zeros(self.sensors)
            weights[counted] = prices[len(offsets) :]
        elif weights.any():
            goal = np.zeros(len(x))
            goal[self.rate] = weights
            x, prices = maximise(Programme(goal, self.rows, offsets, self.sensors), x, weights @ self.rate_ceilings)
            value = float(goal @ x)
        else:
            value, prices = 0.0, np.zeros(len(offsets))
        return self._times(x, value, prices, weights + prices[self.rate_rows], feasible=True)

    def _raise(
        self, rows: Real, offsets: Real, shares: Real, start: Real, ceiling: float, enough: float = np.inf
    ) -> tuple[Real, float, Real]:
        """Maximise z ≥ 0 subject to rows·x + offsets ≥ z·shares. Returns x, z and the rows' prices."""
        z = ((rows @ start + offsets)[shares > 0] / shares[shares > 0]).min() / 2
        goal = np.append(np.zeros(len(start)), 1.0)
        widened = np.vstack([np.column_stack([rows, -shares]), goal])
        programme = Programme(goal, widened, np.append(offsets, 0.0), self.sensors)
        x, prices = maximise(programme, np.append(start, z), ceiling, enough)
        return x[:-1], float(x[-1]), prices[:-1]

    def _times(self, x: Real, value: float, prices: Real, rate_prices: Real, *, feasible: bool) -> Times:
        spread = np.zeros((4, len(self.served)))
        spread[:, self.served] = x[self.time], x[self.rate], prices[self.energy_rows], rate_prices
        source_s = self.least_s + x[self.extra]
        energy = self.budget.stored + source_s @ self.sources
        return Times(source_s, spread[0], energy, spread[1], value, prices[0], spread[2], spread[3], feasible)
