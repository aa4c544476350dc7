"""The paper's Algorithm 1, its low-complexity method, which `lc_pattern` runs.

| The paper's step | Here |
|---|---|
| Theorem 1: each WIT slot's phases line up with the direct path | `Links.solo_patterns` |
| Lemma 2: the harvest slot's length | `timing/budget.py`, `make_budget` |
| Theorem 3: the WET phases, by majorisation-minimisation (MM) | `mm_step` and `mm_pattern` |
| Theorems 4 and 5: the times | `timing/closed_form.py`, through `one_pattern_times` |
"""

from dataclasses import replace

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.problem import Network, Problem, Switching
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.optimiser.timing.times import best_times
from controller.patterns.links import Links
from controller.patterns.states import power, unit

_MAX_MM_STEPS = 500
_MAX_PRICE_ROUNDS = 20


def has_paper_goal(network: Network) -> bool:
    """True for a plain sum rate with a linear rectifier, which one WET pattern serves."""
    return (
        network.objective == "sum"
        and network.harvester is None
        and (network.weights is None or bool(np.ptp(network.weights) == 0))
        and (network.min_rate_bit_per_hz is None or not np.any(network.min_rate_bit_per_hz))
        and (network.max_tx_power_w is None or bool(np.isinf(network.max_tx_power_w).all()))
    )


def as_in_paper(problem: Problem) -> Problem:
    """The problem without the models that the paper lacks. Its methods choose their phases for this one."""
    network = replace(problem.network, harvester=None, objective="sum", min_rate_bit_per_hz=None, max_tx_power_w=None)
    return Problem(network.nominal(), problem.surface, replace(problem.channels, coupling={}, measured={}), Switching())


def one_pattern_times(budget: BlockBudget, links: Links, pattern: Complex) -> Times | None:
    """The best times with this WET pattern. None if it serves no sensor."""
    harvested_snrs = budget.harvested_snr(links.gains(pattern[None]))
    return best_times(budget, harvested_snrs, budget.servable(harvested_snrs))


def gain_prices(budget: BlockBudget, times: Times | None) -> Real:
    """What a unit of each sensor's WET gain is worth under a linear rectifier, up to a common factor."""
    prices = budget.weights if times is None else np.where(times.served, times.energy_prices, budget.weights)
    return prices * budget.snr_per_w


def mm_step(links: Links, weights: Real, fields: Complex) -> Complex:
    """One step of Theorem 3 on Σₖ wₖ|yₖ|², in O(G·K), from the last pattern's fields y.

    The pattern is exp(−j·arg γ̃), turned as a whole so that it lines up with the direct paths.
    """
    mix = weights * fields.conj()
    return np.exp(1j * np.angle(mix @ links.direct)) * unit(mix @ links.cascade).conj()


def mm_pattern(links: Links, weights: Real, fields: Complex) -> Complex:
    value = 0.0
    for _ in range(_MAX_MM_STEPS):
        pattern = mm_step(links, weights, fields)
        fields, last = links.fields(pattern), value
        value = float(weights @ power(fields))
        if value <= last * (1 + 1e-7):
            break
    return pattern


def peak_times(budget: BlockBudget, links: Links) -> Times | None:
    """The best times if one pattern could be the best for every sensor: a first estimate of the prices."""
    harvested_snrs = budget.harvested_snr(links.peak_gains[None])
    return best_times(budget, harvested_snrs, budget.servable(harvested_snrs))


def lc_pattern(budget: BlockBudget, links: Links) -> Complex:
    """Continuous WET phases (G,): MM from zero phase, in turn with Theorem 5's prices if sensors have circuit power."""
    weights = gain_prices(budget, peak_times(budget, links))
    pattern = mm_pattern(links, weights, links.fields(np.ones(links.groups, dtype=complex)))
    if not budget.circuit_snr.any():
        return pattern
    times = one_pattern_times(budget, links, pattern)
    for _ in range(_MAX_PRICE_ROUNDS):
        candidate = mm_pattern(links, gain_prices(budget, times), links.fields(pattern))
        new = one_pattern_times(budget, links, candidate)
        if new is None or not new.beats(times):
            break
        pattern, times, settled = candidate, new, not new.beats(times, by=1e-5)
        if settled:
            break
    return pattern
