"""The best times and powers for a fixed set of slots, when sensors share WIT slots.

A sensor's power now costs the others rate, so the problem is not convex, and full power is not always best. SciPy's
SLSQP finds a local optimum, in the logarithms of the times, powers and rates, which makes it blind to their scales.
Whatever it returns is cut back to what is feasible, and judged by its exact rates.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Indices, Mask, Real
from controller.optimiser.sharing.mmse import exact_spectral_efficiencies
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.optimiser.timing.slots import Candidate
from controller.optimiser.timing.ticks import RATE_MARGINS, Schedule, whole_ticks
from controller.patterns.states import power

_MAX_STEPS = 150
_TOLERANCE = 1e-7
_ACTIVE = 1e-5
"""A constraint this near to its limit may have a price."""
_RATE_MARGIN = 1e-6
_MIN_SHARE = 1e-12
"""No time or power falls below this share of its most."""


@dataclass(frozen=True, eq=False)
class SenderGroup:
    """The S sensors of one WIT slot, counted from 0, with its pattern."""

    sensors: Indices
    pattern: Complex
    fields: Complex
    """Shape (S, M), scaled so that a sensor's power in the budget's units gives its SNR."""
    active_s: float
    """The slot's active time, or a guess at it."""


@dataclass(frozen=True, eq=False)
class SharedCandidate(Candidate):
    budget: BlockBudget
    groups: tuple[SenderGroup, ...]
    snr: Real
    """Each sensor's power, in the budget's units, shape (K,)."""

    @property
    def powers(self) -> Real:
        """The powers to start a changed problem from: infinite for a sensor that spends all that it has."""
        return np.where(self.times.energy_prices > 0, np.inf, self.snr)

    def groups_of(self, sensors: Mask) -> tuple[SenderGroup, ...]:
        """The groups, with only these sensors left in them."""
        return tuple(
            replace(group, sensors=group.sensors[kept], fields=group.fields[kept])
            for group in self.groups
            if (kept := sensors[group.sensors]).any()
        )


def shared_candidate(
    budget: BlockBudget,
    patterns: Complex,
    harvested_snrs: Real,
    groups: tuple[SenderGroup, ...],
    source_s: Real,
    snr: Real | None = None,
) -> SharedCandidate | None:
    """Times and powers, from a guess at the sources' times and, unless they should start in full, at the powers.

    None if the slots do not fit into the block, or a required sensor has none.
    """
    served = np.zeros(len(budget.circuit_snr), dtype=bool)
    for group in groups:
        served[group.sensors] = True
    if not groups or (budget.required & ~served).any() or (served & ~budget.servable(harvested_snrs)).any():
        return None
    if budget.spare_s < (len(harvested_snrs) + len(groups)) * budget.slot_s * (1 - 1e-9):
        return None
    programme = _Programme(budget, harvested_snrs, groups)
    x, times = programme.solve(programme.start(source_s, snr))
    timed = tuple(replace(group, active_s=float(times.wit_s[group.sensors[0]])) for group in groups)
    return SharedCandidate(patterns, harvested_snrs, times, budget, timed, programme.spread(np.exp(x[programme.power])))


def finish_shared(candidate: SharedCandidate) -> Schedule | None:
    """Round a feasible candidate to ticks, and solve the powers again. None if no rounding keeps the minimum rates."""
    budget = candidate.budget
    again: SharedCandidate | None = candidate
    for margin in RATE_MARGINS:
        if again is None or not again.times.feasible:
            break
        schedule = _Programme(budget, candidate.harvested_snrs, again.groups).schedule(again)
        if (schedule.rates >= budget.min_rates).all():
            return schedule
        stricter = replace(budget, min_rates=budget.min_rates * (1 + margin))
        again = shared_candidate(
            stricter,
            candidate.patterns,
            candidate.harvested_snrs,
            candidate.groups,
            candidate.times.source_s,
            candidate.snr,
        )
    return None


class _Programme:
    """The times and powers of shared slots as a smooth programme.

    The variables x are each source's extra time as a share of the free time, ln of each slot's active time τ, and
    ln of each served sensor's power p. The constraints are the block, each sensor's energy, and floors on rates.
    """

    def __init__(self, budget: BlockBudget, harvested_snrs: Real, groups: tuple[SenderGroup, ...]) -> None:
        self.budget, self.groups, self.sources = budget, groups, budget.sources(harvested_snrs)
        self.served = np.concatenate([group.sensors for group in groups])
        self.slot_of = np.repeat(np.arange(len(groups)), [len(group.sensors) for group in groups])
        self.membership = np.eye(len(groups))[self.slot_of]
        fields = np.concatenate([group.fields for group in groups])
        self.gram = fields @ fields.conj().T * (self.slot_of[:, None] == self.slot_of)
        self.least_s = np.where(np.arange(len(self.sources)) < len(harvested_snrs), budget.least_s, 0.0)
        self.free_s = budget.spare_s - (len(harvested_snrs) + len(groups)) * budget.guard_s - self.least_s.sum()
        self.stock = (budget.stored + self.least_s @ self.sources)[self.served]
        self.yields = self.free_s * self.sources[:, self.served]
        self.circuit_snr, self.guard_energy = budget.circuit_snr[self.served], budget.guard_energy[self.served]
        self.max_snr, self.weights = budget.max_snr[self.served], budget.weights[self.served]
        self.min_rates = budget.min_rates[self.served] * (1 + _RATE_MARGIN)

        first_time, first_power = len(self.sources), len(self.sources) + len(groups)
        self.share, self.time = slice(first_time), slice(first_time, first_power)
        self.power = slice(first_power, first_power + len(self.served))
        self.shortest_s = min(max(budget.least_s, _MIN_SHARE * self.free_s), self.free_s / len(groups))
        most = self.stock + self.yields.max(axis=0)
        self.low, self.high = np.zeros(self.power.stop), np.ones(self.power.stop)
        self.low[self.share] = _MIN_SHARE
        self.low[self.time], self.high[self.time] = np.log(self.shortest_s), np.log(self.free_s)
        self.low[self.power] = np.log(_MIN_SHARE * np.minimum(most / self.free_s, self.max_snr))
        self.high[self.power] = np.log(np.minimum(most / self.shortest_s, self.max_snr))

    def spread(self, values: Real) -> Real:
        """The served sensors' values (..., n) among all sensors (..., K)."""
        spread = np.zeros((*values.shape[:-1], len(self.budget.circuit_snr)))
        spread[..., self.served] = values
        return spread

    def start(self, source_s: Real, snr: Real | None) -> Real:
        """A point near the guess, at which every sensor can run its circuit if it can be arranged."""
        shares = np.maximum(source_s - self.least_s, 1e-4 * self.free_s)
        extra_s = np.maximum([group.active_s - self.shortest_s for group in self.groups], 1e-6 * self.free_s)
        loose_s = max(self.free_s - len(extra_s) * self.shortest_s, 0.0)
        for _ in range(40):
            scale = loose_s / (shares.sum() + extra_s.sum())
            active_s = self.shortest_s + scale * extra_s
            affordable = self._affordable(scale * shares / self.free_s, active_s)
            if (affordable > 0).all():
                break
            extra_s[self.slot_of[affordable <= 0]] /= 2
        if snr is not None:
            affordable = np.where(snr[self.served] > 0, np.minimum(affordable, snr[self.served]), affordable)
        x = np.concatenate([scale * shares / self.free_s, np.log(active_s), np.log(np.maximum(affordable, 1e-300))])
        return np.clip(x, self.low, self.high)

    def solve(self, x: Real) -> tuple[Real, Times]:
        """Find the best x and its times. If the start misses a minimum rate, first raise the share that is reached."""
        x, rates = self._feasible(x)
        floors = np.zeros(len(rates))
        if (rates < self.min_rates).any():
            x, rates, value = self._maximise(x, floors, fair_to=self.min_rates)
            if value < 1 - _RATE_MARGIN:
                return x, self._times(x, rates, value, floors, self.min_rates, feasible=False)
        fair_to = self.weights if self.budget.max_min else None
        x, rates, value = self._maximise(x, self.min_rates, fair_to)
        return x, self._times(x, rates, value, self.min_rates, fair_to, feasible=bool(rates.any()))

    def schedule(self, candidate: SharedCandidate) -> Schedule:
        """The candidate on whole ticks. While they are moved, each sensor spends the same share of what it could."""
        budget, sources = self.budget, len(self.sources)
        shares = np.maximum(candidate.times.source_s - self.least_s, 0.0) / self.free_s
        active_s, snr = np.array([group.active_s for group in candidate.groups]), candidate.snr[self.served]
        if budget.tick_s:
            used = np.minimum(snr / np.maximum(self._affordable(shares, active_s), 1e-300), 1.0)

            def outcome(extra_s: Real) -> tuple[Real, Real, Real]:
                shares, active_s = extra_s[..., :sources] / self.free_s, extra_s[..., sources:] + budget.least_s
                return shares, active_s, used * self._affordable(shares, active_s)

            extra_s = np.append(shares * self.free_s, np.maximum(active_s - budget.least_s, 0.0))
            slots = len(candidate.patterns) + len(active_s)
            extra_s = whole_ticks(budget, extra_s, slots, lambda each: self.spread(self._rates(*outcome(each)[1:])))
            shares, active_s, snr = outcome(extra_s)
            snr = self._powers_for(shares, active_s, snr)
        rates, source_s = self._rates(active_s, snr), self.least_s + shares * self.free_s + budget.guard_s
        wet = len(candidate.patterns)
        harvest_s = 0.0 if budget.harvest_slot_snr is None else budget.harvest_s + float(source_s[wet])
        wit_s = self.spread((active_s[self.slot_of] + budget.guard_s) * (rates > 0))
        senders = [self.served[(self.slot_of == slot) & (rates > 0)] for slot in range(len(active_s))]
        shared = tuple(
            (sensors, group.pattern) for sensors, group in zip(senders, self.groups, strict=True) if len(sensors)
        )
        return Schedule(
            candidate.patterns, harvest_s, source_s[:wet], wit_s, self.spread(snr), self.spread(rates), shared
        )

    def _powers_for(self, shares: Real, active_s: Real, snr: Real) -> Real:
        """The best powers at these times, from a guess."""
        if not (snr > 0).all():
            return snr
        x = np.concatenate([shares, np.log(active_s), np.log(snr)])
        self.low[: self.power.start] = self.high[: self.power.start] = x[: self.power.start]
        return np.minimum(np.exp(self.solve(x)[0][self.power]), self._affordable(shares, active_s))

    def _affordable(self, shares: Real, active_s: Real) -> Real:
        """The highest powers (..., n) that these times allow."""
        left = self.stock + shares @ self.yields - self.guard_energy
        return np.clip(left / active_s[..., self.slot_of] - self.circuit_snr, 0.0, self.max_snr)

    def _rates(self, active_s: Real, snr: Real) -> Real:
        """The exact rates (..., n)."""
        amplitudes = np.sqrt(snr)[..., None]
        each = [
            exact_spectral_efficiencies(amplitudes[..., self.slot_of == slot, :] * group.fields)
            for slot, group in enumerate(self.groups)
        ]
        return active_s[..., self.slot_of] * np.concatenate(each, axis=-1)

    def _feasible(self, x: Real) -> tuple[Real, Real]:
        """x cut back to the block and to each sensor's energy, and its rates."""
        x = np.clip(x, self.low, self.high)
        shares, extra_s = x[self.share], np.maximum(np.exp(x[self.time]) - self.shortest_s, 0.0)
        loose_s, wanted_s = self.free_s - len(extra_s) * self.shortest_s, self.free_s * shares.sum() + extra_s.sum()
        scale = min(max(loose_s, 0.0) / wanted_s, 1.0) if wanted_s else 1.0
        shares, active_s = scale * shares, self.shortest_s + scale * extra_s
        snr = np.minimum(np.exp(x[self.power]), self._affordable(shares, active_s))
        x = np.concatenate([shares, np.log(active_s), np.log(np.maximum(snr, 1e-300))])
        return x, self._rates(active_s, snr)

    def _derivatives(self, x: Real, floors: Real, fair_to: Real | None) -> tuple[float, Real, Real, Real]:
        """The goal, its gradient, the constraints and their Jacobian, at x followed by z.

        The goal is ln Σ wₖRₖ; or, with `fair_to`, z, and then each ln(Rₖ/fair_toₖ) must be at least z.
        """
        count, active_s, snr = len(self.served), np.exp(x[self.time]), np.exp(x[self.power])
        own_s, diagonal = active_s[self.slot_of], np.arange(count)

        # With B as in mmse.py, ∂ln(1 + SINRₖ)/∂ln pⱼ is 1 − Bₖₖ for j = k, and otherwise −|Bₖⱼ|²/Bₖₖ.
        received = self.gram * np.sqrt(np.outer(snr, snr))
        inverse = np.linalg.inv(np.eye(count) + received)
        errors = np.maximum(inverse.diagonal().real, 1e-100)
        explained = np.maximum(np.einsum("kj,jk->k", inverse, received).real, 1e-100)
        efficiency = np.log1p(explained / errors)
        slopes = -power(inverse) / errors[:, None]
        slopes[diagonal, diagonal] = explained
        rates, log_rate_slopes = own_s * efficiency, np.zeros((count, len(x)))
        log_rate_slopes[:, self.time], log_rate_slopes[:, self.power] = self.membership, slopes / efficiency[:, None]

        energy = np.maximum(self.stock + x[self.share] @ self.yields, 1e-300)
        spent = own_s * (snr + self.circuit_snr) + self.guard_energy
        limits = np.zeros((1 + count, len(x)))
        limits[0, self.share], limits[0, self.time] = -1.0, -active_s / self.free_s
        limits[1:, self.share] = (self.yields / energy).T
        limits[1:, self.time] = -self.membership * (1 - self.guard_energy / spent)[:, None]
        limits[1 + diagonal, self.power.start + diagonal] = -own_s * snr / spent
        held = floors > 0
        values = [[1 - x[self.share].sum() - active_s.sum() / self.free_s], np.log(energy / spent)]
        values, rows = [*values, np.log(rates[held] / floors[held])], [limits, log_rate_slopes[held]]
        last = np.eye(1, len(x), len(x) - 1)[0]
        if fair_to is None:
            total = self.weights @ rates + 1e-300
            goal, gradient = np.log(total), self.weights * rates / total @ log_rate_slopes
        else:
            goal, gradient, counted = x[-1], last, fair_to > 0
            values.append(np.log(rates[counted] / fair_to[counted]) - x[-1])
            rows.append(log_rate_slopes[counted] - last)
        return float(goal), gradient, np.concatenate(values), np.concatenate(rows)

    def _value(self, rates: Real, fair_to: Real | None) -> float:
        if fair_to is None:
            return float(self.weights @ rates)
        return float((rates[fair_to > 0] / fair_to[fair_to > 0]).min())

    def _maximise(self, start: Real, floors: Real, fair_to: Real | None) -> tuple[Real, Real, float]:
        """A feasible x that is no worse than the feasible `start`, with its rates and value."""
        from scipy.optimize import Bounds, minimize

        start, rates = self._feasible(start)
        value = self._value(rates, fair_to)
        latest: dict[bytes, tuple[float, Real, Real, Real]] = {}

        def at(x: Real) -> tuple[float, Real, Real, Real]:
            if (key := x.tobytes()) not in latest:
                latest.clear()
                latest[key] = self._derivatives(x, floors, fair_to)
            return latest[key]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # older SciPy warns whenever it clips a step to the bounds
            found = minimize(
                lambda x: -at(x)[0],
                np.append(np.clip(start, self.low, self.high), np.log(max(value, 1e-30))),
                jac=lambda x: -at(x)[1],
                method="SLSQP",
                bounds=Bounds(np.append(self.low, -100.0), np.append(self.high, 100.0)),
                constraints={"type": "ineq", "fun": lambda x: at(x)[2], "jac": lambda x: at(x)[3]},
                options={"maxiter": _MAX_STEPS, "ftol": _TOLERANCE},
            ).x[:-1]
        if np.isfinite(found).all():
            found, new_rates = self._feasible(found)
            if self._value(new_rates, fair_to) > value and (new_rates >= floors * (1 - _RATE_MARGIN / 2)).all():
                return found, new_rates, self._value(new_rates, fair_to)
        return start, rates, value

    def _times(
        self, x: Real, rates: Real, value: float, floors: Real, fair_to: Real | None, *, feasible: bool
    ) -> Times:
        """The times at x, with the prices that best meet the optimality conditions, by non-negative least squares."""
        from scipy.optimize import lsq_linear

        point = np.append(np.clip(x, self.low, self.high), np.log(max(value, 1e-30)))
        _, gradient, slack, rows = self._derivatives(point, floors, fair_to)
        axes, active = np.eye(len(x), len(point)), slack < _ACTIVE
        normals = np.concatenate([rows[active], axes[x < self.low + _ACTIVE], -axes[x > self.high - _ACTIVE]])
        prices, count = np.zeros(len(slack)), len(rates)
        if active.any():
            fitted = lsq_linear(normals.T, -gradient, bounds=(0, np.inf), method="bvls").x
            prices[active] = value * fitted[: active.sum()]
        rate_prices, held = np.zeros(count), floors > 0
        rate_prices[held] = prices[1 + count : 1 + count + held.sum()]
        if fair_to is not None:
            rate_prices[fair_to > 0] += prices[1 + count + held.sum() :]
        rate_prices = rate_prices / np.maximum(rates, 1e-100) + (self.weights if fair_to is None else 0.0)
        source_s = self.least_s + self.free_s * x[self.share]
        energy = self.budget.stored + source_s @ self.sources
        return Times(
            source_s=source_s,
            wit_s=self.spread(np.exp(x[self.time])[self.slot_of]),
            energy=energy,
            rates=self.spread(rates),
            value=value,
            time_price=prices[0] / self.free_s,
            energy_prices=self.spread(prices[1 : 1 + count] / np.maximum(energy[self.served], 1e-100)),
            rate_prices=self.spread(rate_prices),
            feasible=feasible,
        )
