"""Theorems 4 and 5: the best times when one slot supplies the energy and the goal is a weighted sum.

At a time price μ, a sensor with circuit SNR d and weight w transmits at the SNR s that solves

    (1 + s)·ln(1 + s) − s − d = (1 + s)·μ/w,   that is   1 + s = exp(1 + μ/w + W((d − 1)·e^(−1 − μ/w))).

Newton's method on the left form keeps its precision at low SNR, where Lambert's W meets its branch point. The loops run
on Python floats, which beat NumPy at these sizes.
"""

import math
from collections.abc import Callable

import numpy as np

from controller.model.arrays import Mask, Real
from controller.optimiser.timing.budget import BlockBudget, Times

_MAX_STEPS = 200
_MAX_PRICE = 300.0  # e^300 is past any SNR, and far from overflow


def best_snr(price: float, circuit_snr: float) -> float:
    """The root s above, for price = μ/w. The equation is convex in s, so Newton's method falls to it from the right."""
    price = min(price, _MAX_PRICE)
    snr = circuit_snr + math.sqrt(2 * (price + circuit_snr)) + math.e * math.expm1(price)
    for _ in range(_MAX_STEPS):
        log = math.log1p(snr)
        gain = (1 + snr) * log - snr if snr > 1e-4 else snr * snr * (1 / 2 - snr * (1 / 6 - snr / 12))
        step = (gain - circuit_snr - (1 + snr) * price) / (log - price)
        snr -= step
        if abs(step) <= 1e-7 * snr:
            break
    return snr


def _falling_root(function: Callable[[float], tuple[float, float]], low: float, start: float) -> float:
    """The root above `low` of a falling function that returns its value and slope: Newton's method, in a bracket."""
    at, high = start, math.inf
    for _ in range(_MAX_STEPS):
        value, slope = function(at)
        step = max(min(-value / slope, 5.0), -5.0) if slope < 0 else math.copysign(5.0, value)
        if abs(step) < 1e-7:
            return at + step
        low, high = (at, high) if value > 0 else (low, at)
        if high - low < 1e-13:
            break
        at = at + step if low < at + step < high else (low + high) / 2
    return at


def _time_price(
    stock: list[float], harvested_snr: list[float], circuit_snr: list[float], weights: list[float], free_s: float
) -> float:
    """μ at which charging is worth its time, Σ wₖ·chargeₖ/(1 + sₖ) = μ; more if the stock overfills the block."""

    def charging_surplus(log_price: float) -> tuple[float, float]:
        price, worth, slope = math.exp(log_price), 0.0, 0.0
        for b, d, w in zip(harvested_snr, circuit_snr, weights, strict=True):
            snr = best_snr(price / w, d)
            worth += w * b / (1 + snr)
            slope += b / (snr + d)
        return math.log(worth) - log_price, -1 - price * slope / worth

    def overfill(log_price: float) -> tuple[float, float]:
        price, needed_s, slope = math.exp(log_price), 0.0, 0.0
        for a, d, w in zip(stock, circuit_snr, weights, strict=True):
            snr = best_snr(price / w, d)
            needed_s += a / (snr + d)
            slope += a / (snr + d) * ((1 + snr) / (snr + d)) ** 2 / w
        return (math.log(needed_s / free_s), -price * slope / needed_s) if needed_s > 0 else (-1.0, 0.0)

    heaviest = max(weights)
    worth = sum(w * b for w, b in zip(weights, harvested_snr, strict=True))
    log_price = _falling_root(charging_surplus, -math.inf, math.log(heaviest * math.log1p(worth / heaviest)))
    if overfill(log_price)[0] > 0:
        log_price = _falling_root(overfill, log_price, log_price)
    return math.exp(log_price)


def closed_form_times(budget: BlockBudget, sources: Real, least_s: Real, served: Mask, free_s: float) -> Times | None:
    """The best times if only one of the sources (C, K) runs beyond its least time (C,), and no other limit binds.

    `free_s` is the time left for that and for the WIT slots. None if the optimality conditions fail.
    """
    circuit_snr, weights = budget.circuit_snr[served], budget.weights[served]
    base = budget.stored + least_s @ sources
    stock = (base - budget.guard_energy)[served]
    harvested_snrs = sources[:, served]
    for source, harvested_snr in enumerate(harvested_snrs):
        if not harvested_snr.any():
            continue
        price = _time_price(stock.tolist(), harvested_snr.tolist(), circuit_snr.tolist(), weights.tolist(), free_s)
        snr = np.array([best_snr(price / w, d) for d, w in zip(circuit_snr.tolist(), weights.tolist(), strict=True)])
        prices, per_energy_s = weights / (1 + snr), 1 / (snr + circuit_snr)
        if (harvested_snrs @ prices).max() > price * (1 + 1e-9):
            continue
        extra_s = 0.0
        if harvested_snr @ prices > price * (1 - 1e-9):
            extra_s = max((free_s - stock @ per_energy_s) / (1 + harvested_snr @ per_energy_s), 0.0)
        active_s = (stock + extra_s * harvested_snr) * per_energy_s
        if active_s.min() <= budget.least_s or (snr > budget.max_snr[served]).any():
            return None
        wit_s, rates, energy_prices = np.zeros((3, len(served)))
        wit_s[served], rates[served], energy_prices[served] = active_s, active_s * np.log1p(snr), prices
        source_s = least_s.copy()
        source_s[source] += extra_s
        energy = base + extra_s * sources[source]
        value = float(rates @ budget.weights)
        return Times(source_s, wit_s, energy, rates, value, price, energy_prices, budget.weights)
    return None
