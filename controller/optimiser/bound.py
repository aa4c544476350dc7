"""An upper bound on the objective of any patterns and times, by weak duality.

Take any prices ω ≥ 0 on the rates and λ ≥ 0 on the energies. No second of the block can earn more than

    μ = max( maxₖ maxₛ ωₖ·ln(1 + s) − λₖ·(s + dₖ),  λ·(harvest slot's b),  max over patterns of λ·b ),

where b is each sensor's harvested SNR and d its circuit SNR. So Σ ωₖRₖ ≤ λ·(stored energy) + μ·(spare time). Any upper
bound on the last term keeps that true; good prices make it tight. Where sensors may share a slot, none does better than
it would alone, so maxₖ becomes a sum over those that earn.

With several antennas, no beam or receiver gives a sensor more than the sum of the gains of its links.
"""

import math
from collections.abc import Iterator

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.model.units import dbm_to_w
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.patterns.links import Links
from controller.patterns.listed import every_pattern
from controller.patterns.states import power

_MAX_RANK = 4
_MAX_CHECKS = 10
_STEPS_PER_CHECK = 4
_CLOSE = 3e-3
_NEGLIGIBLE = 1e-3
_ZOOM = np.linspace(-1, 1, 33)


def peak_harvested_snrs(budget: BlockBudget, peak_gains: Real) -> Real:
    """The highest harvested SNR that any gain up to its peak gives each sensor, shape (K,)."""
    if budget.network.harvester is None:
        return budget.harvested_snr(peak_gains)
    return _harvest_ceilings(budget, peak_gains)[1].max(axis=0)


def gain_ceilings(links: Links, sensors: int) -> Real:
    """A ceiling (K,) on the sum of the gains of each sensor's links, which go by sensor and then by antenna."""
    if sensors == len(links.direct):
        return links.peak_gains
    each = [links.only(rows) for rows in np.arange(len(links.direct)).reshape(sensors, -1)]
    if (listed := every_pattern(links)) is not None:
        return np.array([own.gains(listed).sum(axis=1).max() for own in each])
    return np.array([min(gain_ceiling(own, np.ones(len(own.direct))), own.peak_gains.sum()) for own in each])


def upper_bound(budget: BlockBudget, links: Links, times: Times | None, *, shared: bool = False) -> float:
    """The bound in nats, at the prices of `times`, which should solve the relaxed budget with good patterns.

    No plan may have a better budget. If sensors may share slots, it must have no guard time.
    """
    peak_gains = gain_ceilings(links, len(budget.circuit_snr))
    peak = peak_harvested_snrs(budget, peak_gains)
    possible = budget.servable(peak[None])
    if not possible.any() or (budget.required & ~possible).any():
        return 0.0
    rate_prices, energy_prices, reached = budget.weights, budget.weights, 0.0
    if times is not None and times.feasible and times.value > 0:
        rate_prices = times.rate_prices if budget.max_min else np.maximum(times.rate_prices, budget.weights)
        energy_prices, reached = np.where(times.served, times.energy_prices, rate_prices), times.value
    rate_prices, energy_prices = rate_prices * possible, energy_prices * possible
    cases = _cases(budget, possible, energy_prices, peak, _charging_ceiling(budget, links, peak_gains, energy_prices))
    priced_rates = max((_dual_value(budget, rate_prices, energy_prices, *case, shared) for case in cases), default=0.0)
    if not budget.max_min:
        return max(priced_rates - float((rate_prices - budget.weights) @ budget.min_rates), 0.0)
    # Each rate is at least its minimum, and at least its weight times the objective: count whichever is more.
    held = budget.min_rates > budget.weights * reached
    if not (rate_prices * ~held) @ budget.weights > 0:
        held[:] = False
    share = float((rate_prices * ~held) @ budget.weights)
    return max(priced_rates - float((rate_prices * held) @ budget.min_rates), 0.0) / share


def _cases(
    budget: BlockBudget, possible: Mask, prices: Real, peak: Real, ceiling: float
) -> Iterator[tuple[float, float, float]]:
    """Bounds on λ·(stored energy), λ·b and the time left after the guards, for each kind of plan.

    A plan that serves n sensors pays for n guards, and for one more if it has a WET slot, and collects the prices of
    n sensors only. Counts whose guards differ by next to nothing make one case.
    """
    optional, required = possible & ~budget.required, int(budget.required.sum())
    harvest = np.zeros_like(peak) if budget.harvest_slot_snr is None else budget.harvest_slot_snr
    worth = prices * np.array([budget.stored - budget.guard_energy, harvest, peak])
    fewest, most = max(required, 1), int(possible.sum())
    width = math.ceil(min(_NEGLIGIBLE * budget.spare_s / budget.guard_s, most)) if budget.guard_s else most
    for count in range(fewest, most + 1, width):
        best = -np.sort(-worth[:, optional], axis=1)[:, : count + width - 1 - required]
        best[:, count - required :] = np.maximum(best[:, count - required :], 0.0)
        stored, harvesting, reflecting = (worth[:, budget.required].sum(axis=1) + best.sum(axis=1)).tolist()
        left_s = budget.spare_s - count * budget.guard_s
        if left_s > budget.guard_s:
            yield stored, max(harvesting, min(reflecting, ceiling)), left_s - budget.guard_s
        if left_s > 0 and budget.guard_s and harvest.any():
            yield stored, harvesting, left_s


def _dual_value(
    budget: BlockBudget,
    rate_prices: Real,
    energy_prices: Real,
    stored: float,
    charging: float,
    left_s: float,
    shared: bool,
) -> float:
    """The least bound on Σ ωₖRₖ over a common factor on λ, in which it is convex."""
    counted = rate_prices > 0
    omega, circuit_snr, max_snr = rate_prices[counted], budget.circuit_snr[counted], budget.max_snr[counted]
    prices, centre, reach = energy_prices[counted], 0.0, 4.0
    for _ in range(5):
        logs = centre + reach * _ZOOM
        factors = np.exp(logs)
        scaled = factors[:, None] * prices
        snr = np.minimum(np.maximum(omega / scaled - 1, 0.0), max_snr)
        earned = np.maximum((1 + 1e-14) * omega * np.log1p(snr) - scaled * (snr + circuit_snr), 0.0)
        sending = earned.sum(axis=1) if shared else earned.max(axis=1, initial=0.0)
        values = factors * stored + left_s * np.maximum(sending, factors * charging)
        centre, reach = logs[values.argmin()], reach / 16
    return float(values.min()) * (1 + 1e-9)


def _charging_ceiling(budget: BlockBudget, links: Links, peak_gains: Real, prices: Real) -> float:
    """A bound on λ·b over all patterns. A measured rectifier is bounded by the best of a family of lines."""
    antennas = len(links.direct) // len(prices)
    if antennas == 1 and (patterns := every_pattern(links)) is not None:
        return float((budget.harvested_snr(links.gains(patterns)) @ prices).max())
    if budget.network.harvester is None:
        return gain_ceiling(links, (prices * budget.harvested_snr(np.ones(1))).repeat(antennas))
    gains, harvested_snrs = _harvest_ceilings(budget, peak_gains)
    slopes = np.divide(harvested_snrs, gains, out=np.zeros_like(gains), where=gains > 0).max(axis=0)
    total = gain_ceiling(links, (prices * slopes).repeat(antennas))
    return min(
        float(np.maximum(harvested_snrs - tilt * slopes * gains, 0.0).max(axis=0) @ prices + tilt * total)
        for tilt in np.linspace(0, 1, 11)
    )


def _harvest_ceilings(budget: BlockBudget, peak_gains: Real) -> tuple[Real, Real]:
    """Points (gain, b), both (M, K), whose convex hull with 0 lies above each sensor's b up to its peak gain.

    Efficiency is monotonic between the table's levels, so on a finer grid its larger end value holds for each cell.
    """
    network, harvester = budget.network, budget.network.harvester
    assert harvester is not None
    levels = harvester.level_dbm
    grid_dbm = np.union1d(levels, np.linspace(levels[0], levels[-1], 1000))
    efficiency = np.interp(grid_dbm, levels, harvester.efficiency)
    padded = np.pad(efficiency, 1, mode="edge")
    efficiency = np.maximum(efficiency, np.maximum(padded[:-2], padded[2:]))
    grid = dbm_to_w(grid_dbm)[:, None] / network.source_power_w
    reached = np.vstack([grid[:1] * (1 - 1e-12), grid[:-1]]) <= peak_gains
    gains = np.minimum(grid, peak_gains)
    return gains, reached * efficiency[:, None] * gains * network.source_power_w * budget.snr_per_w


def gain_ceiling(links: Links, weights: Real) -> float:
    """A bound on Σₖ wₖ|yₖ|² over all patterns, from the dual of the semidefinite relaxation.

    With the states inside a disc, √w∘y = B·x for some |xₙ| ≤ 1, and ‖B·x‖² ≤ λmax(B·D⁻¹·Bᴴ)·tr D for any positive
    diagonal D: a K×K eigenproblem. Two states map onto real x, which is tighter. D comes from a low-rank ascent on the
    relaxation itself, which meets the bound at its optimum.
    """
    paths = _unit_paths(links, weights)
    sizes = power(paths).sum(axis=0)
    if not sizes.any():
        return 0.0
    scale = sizes.sum()
    paths, sizes = paths[:, sizes > 0] / np.sqrt(scale), sizes[sizes > 0] / scale
    adjoint = paths.conj().T
    values, vectors = np.linalg.eigh(paths @ adjoint)
    fields = (vectors * np.maximum(values, 0.0))[:, -_MAX_RANK:]
    ceiling = np.inf
    for _ in range(_MAX_CHECKS):
        for _ in range(_STEPS_PER_CHECK):
            projections = adjoint @ fields
            diagonal = np.maximum(np.sqrt(np.einsum("nr,nr->n", projections, projections.conj()).real), sizes)
            fields = (spread := paths / diagonal) @ projections
        ceiling = min(ceiling, np.linalg.eigvalsh(spread @ adjoint)[-1] * diagonal.sum())
        if ceiling <= (1 + _CLOSE) * power(fields).sum():
            break
    return float(ceiling * scale)


def _unit_paths(links: Links, weights: Real) -> Complex:
    """B: a column for each group, and one for what does not change. Real, with 2K rows, for two states."""
    hull = links.state_set.hull
    centre, radius = 0j, 1 + 0j
    if hull is not None:
        centre, radius = _enclosing_disc(hull.corners)
    fixed = links.direct + centre * links.cascade.sum(axis=1)
    paths = np.sqrt(weights)[:, None] * np.column_stack([radius * links.cascade, fixed])
    return np.vstack([paths.real, paths.imag]) if hull is not None and len(hull.corners) <= 2 else paths


def _enclosing_disc(corners: Complex) -> tuple[complex, complex]:
    """The centre of a small disc round the corners, and the vector from it to the furthest one."""
    spans = np.abs(corners[:, None] - corners)
    first, second = np.unravel_index(spans.argmax(), spans.shape)
    widest = (corners[first] + corners[second]) / 2
    centres = np.outer(np.linspace(1, 0, 9), [widest, corners.mean()]).ravel()
    centre = widest if len(corners) <= 2 else centres[np.abs(corners - centres[:, None]).max(axis=1).argmin()]
    return complex(centre), complex((corners - centre)[np.abs(corners - centre).argmax()])
