"""The paper's problem, and its low-complexity method for the WET phases (Algorithm 1)."""

from dataclasses import replace

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.problem import Network, Problem, Switching
from controller.optimiser.timing.budget import Budget, Times
from controller.optimiser.timing.times import best_times
from controller.patterns.links import Links, power, unit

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
    return Problem(network.trusting(), problem.surface, replace(problem.channels, coupling={}), Switching())


def one_pattern_times(budget: Budget, links: Links, pattern: Complex) -> Times | None:
    """The best times with this WET pattern. None if it serves no sensor."""
    charges = budget.charge(links.gains(pattern[None]))
    return best_times(budget, charges, budget.servable(charges))


def gain_prices(budget: Budget, times: Times | None) -> Real:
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


def peak_times(budget: Budget, links: Links) -> Times | None:
    """The best times if one pattern could be the best for every sensor: a first estimate of the prices."""
    charges = budget.charge(links.peak_gains[None])
    return best_times(budget, charges, budget.servable(charges))


def lc_pattern(budget: Budget, links: Links) -> Complex:
    """Continuous WET phases (G,): MM from zero phase, in turn with Theorem 5's prices if sensors have circuit power."""
    weights = gain_prices(budget, peak_times(budget, links))
    pattern = mm_pattern(links, weights, links.fields(np.ones(links.groups, dtype=complex)))
    if not budget.drain.any():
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
