"""What the times depend on, once the WIT patterns are chosen.

Sensor k's powers are multiplied by cₖ = (WIT gain)/(noise), so that they read as the SNR which they would buy: its
*harvested SNR* is the power that it harvests, its *circuit SNR* its circuit power, and an *energy* is an SNR times
seconds. A slot's *active* time is its duration less the guard. Rates are in nats.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.model.problem import Network, Problem, Switching
from controller.model.units import from_db

NATS_PER_BIT = math.log(2)
_TICK_ROUNDING = 1e-6


def harvested_w(network: Network, gains: Real) -> Real:
    """A sensor's DC power under WET power gains of any shape."""
    return network.rectified_w(network.source_power_w * gains)


def shortest_slot_s(switching: Switching) -> float:
    """The least duration that the board can time and that outlasts the guard."""
    if not (tick_s := switching.tick_s):
        return max(switching.min_slot_s, switching.guard_s)
    past_guard = math.floor(switching.guard_s / tick_s + _TICK_ROUNDING) + 1
    return max(math.ceil(switching.min_slot_s / tick_s * (1 - 1e-12)), past_guard) * tick_s


@dataclass(frozen=True, eq=False)
class BlockBudget:
    """The time and energy of one block, and what the sensors can make of them. Per-sensor arrays have shape (K,)."""

    network: Network
    snr_per_w: Real
    circuit_snr: Real
    guard_energy: Real
    """The energy that a sensor's circuit spends during the guard time of its slot."""
    max_snr: Real
    weights: Real
    min_rates: Real
    max_min: bool
    harvest_slot_snr: Real | None
    """None: there is no harvest slot."""
    harvest_s: float
    """The least active time of the harvest slot."""
    spare_s: float
    """What the shortest harvest slot leaves of the block."""
    guard_s: float
    least_s: float
    """The least active time of any slot."""
    tick_s: float
    harvest_beam: Complex | None = None
    """The station's beam during the harvest slot, if it has several antennas."""
    field_losses: Real | None = None
    """In a robust plan, by how much each sensor's |y| is taken to fall short in a WET slot."""
    safe_share: Real | float = 1.0
    """In a robust plan, a further factor on what each sensor harvests."""

    def harvested_snr(self, gains: Real) -> Real:
        """Each sensor's harvested SNR (..., K) under WET power gains (..., K)."""
        if self.field_losses is None:
            return self.snr_per_w * harvested_w(self.network, gains)
        gains = np.maximum(np.sqrt(gains) - self.field_losses, 0.0) ** 2 / from_db(self.network.margin_db)
        return self.safe_share * self.snr_per_w * harvested_w(self.network, gains)

    def scaled(self, factors: Real) -> "BlockBudget":
        """The same robust budget, with each sensor's harvest multiplied by its factor."""
        harvest_slot_snr = None if self.harvest_slot_snr is None else factors * self.harvest_slot_snr
        return replace(self, safe_share=factors * self.safe_share, harvest_slot_snr=harvest_slot_snr)

    @property
    def slot_s(self) -> float:
        """The shortest duration of a slot."""
        return self.guard_s + self.least_s

    @cached_property
    def wanted(self) -> Mask:
        return (self.weights > 0) | (self.min_rates > 0)

    @cached_property
    def required(self) -> Mask:
        """The sensors whose slots cannot be dropped."""
        return self.wanted if self.max_min else self.min_rates > 0

    @cached_property
    def stored(self) -> Real:
        """The energy that the shortest harvest slot gives each sensor."""
        return (
            np.zeros_like(self.circuit_snr) if self.harvest_slot_snr is None else self.harvest_s * self.harvest_slot_snr
        )

    @cached_property
    def least_energy(self) -> Real:
        """What each sensor's circuit spends in the shortest slot."""
        return self.circuit_snr * self.least_s + self.guard_energy

    @cached_property
    def plain_sum(self) -> bool:
        """True if the goal is a weighted sum and nothing else."""
        return not self.max_min and not self.min_rates.any()

    def sources(self, wet_snrs: Real) -> Real:
        """The harvested SNRs (J, K) of the WET slots, followed by the harvest slot's if there is one."""
        return wet_snrs if self.harvest_slot_snr is None else np.concatenate([wet_snrs, self.harvest_slot_snr[None]])

    def servable(self, wet_snrs: Real) -> Mask:
        """The wanted sensors that could run for the shortest slot if all the other time went to charging them."""
        charging_s = self.spare_s - self.slot_s
        if charging_s < -_TICK_ROUNDING * self.tick_s or self.spare_s <= 0:
            return np.zeros_like(self.wanted)
        charged = max(charging_s - self.guard_s, 0.0) * wet_snrs.max(axis=0, initial=0.0)
        if self.harvest_slot_snr is not None:
            charged = np.maximum(charged, charging_s * self.harvest_slot_snr)
        return self.wanted & (self.max_snr > 0) & (self.stored + charged > self.least_energy)

    def snr(self, energy: Real, wit_s: Real) -> Real:
        """The SNR (..., K) at which each sensor spends its energy in its active time; 0 without a slot."""
        spent = np.maximum(energy - self.circuit_snr * wit_s - self.guard_energy, 0.0)
        return np.minimum(np.divide(spent, wit_s, out=np.zeros_like(spent), where=wit_s > 0), self.max_snr)

    def value(self, rates: Real) -> Real:
        """The objective (...) of rates (..., K)."""
        if not self.max_min:
            return rates @ self.weights
        counted = self.weights > 0
        return (rates[..., counted] / self.weights[counted]).min(axis=-1)

    def without(self, sensors: Mask) -> "BlockBudget":
        """The same, with these sensors left out of the objective."""
        weights = np.where(sensors, 0.0, self.weights)
        return replace(self, weights=weights, max_min=self.max_min and bool(weights.any()))

    def relaxed(self) -> "BlockBudget":
        """The budget with no shortest slot or ticks, and guard time only for the slots that every useful plan has."""
        if not self.slot_s:
            return self
        slots = max(int(self.required.sum()), 1)
        if self.harvest_slot_snr is None:
            slots += 1  # a WET slot is then the only source
        spare_s, guard_energy = self.spare_s - slots * self.guard_s, self.guard_energy * self.required
        return replace(self, spare_s=spare_s, guard_energy=guard_energy, guard_s=0.0, least_s=0.0, tick_s=0.0)


def make_budget(
    problem: Problem,
    wit_gains: Real,
    harvest: tuple[Real, float] | None,
    harvest_beam: Complex | None = None,
    field_losses: Real | None = None,
) -> BlockBudget:
    """The budget of a problem with these WIT gains (K,).

    `harvest` holds the sensors' gains and the surface's during the harvest slot; None where there is no such slot.

    The surface draws D = N·P_c outside that slot and takes in A = η·P₀·‖g₀‖² during its active time h, so
    h ≥ (T − guard)·D/(A + D): Lemma 2, as a lower bound.
    """
    network, switching = problem.network, problem.switching
    guard_s, tick_s, slot_s = switching.guard_s, switching.tick_s, shortest_slot_s(switching)
    block_s = math.floor(network.block_s / tick_s * (1 + 1e-12)) * tick_s if tick_s else network.block_s
    snr_per_w = wit_gains / network.noise_w
    harvest_s, spare_s, harvest_slot_snr = 0.0, block_s, None
    if harvest is not None:
        sensor_gains, surface_gain = harvest
        harvest_slot_snr = snr_per_w * harvested_w(network, sensor_gains / from_db(network.margin_db))
        draw_w = problem.surface.elements * network.element_circuit_w
        intake_w = network.efficiency * network.source_power_w * surface_gain
        harvest_s = max((block_s - guard_s) * draw_w / (intake_w + draw_w), slot_s - guard_s)
        spare_s = min((block_s - guard_s) * intake_w / (intake_w + draw_w), block_s - slot_s)
        if tick_s:
            spare_s = math.floor(spare_s / tick_s * (1 + 1e-12)) * tick_s
            harvest_s = block_s - spare_s - guard_s
    ones = np.ones(len(wit_gains))
    cap_w = math.inf if network.max_tx_power_w is None else network.max_tx_power_w
    return BlockBudget(
        network=network,
        snr_per_w=snr_per_w,
        circuit_snr=snr_per_w * network.sensor_circuit_w,
        guard_energy=snr_per_w * network.sensor_circuit_w * guard_s,
        max_snr=snr_per_w * np.where(snr_per_w > 0, cap_w, 0.0),
        weights=ones if network.weights is None else ones * network.weights,
        min_rates=NATS_PER_BIT * ones * (0.0 if network.min_rate_bit_per_hz is None else network.min_rate_bit_per_hz),
        max_min=network.objective == "max-min",
        harvest_slot_snr=harvest_slot_snr,
        harvest_s=harvest_s,
        spare_s=spare_s,
        guard_s=guard_s,
        least_s=slot_s - guard_s,
        tick_s=tick_s,
        harvest_beam=harvest_beam,
        field_losses=field_losses,
    )


@dataclass(frozen=True, eq=False)
class Times:
    """The best active times for a fixed set of slots, and the prices (dual variables) that prove it."""

    source_s: Real
    """For each row of `BlockBudget.sources`; the harvest slot's entry is the time beyond its least."""
    wit_s: Real
    """Shape (K,), like the arrays below; 0 for a sensor without a slot."""
    energy: Real
    rates: Real
    value: float
    time_price: float
    energy_prices: Real
    rate_prices: Real
    feasible: bool = True
    """If not, `value` is the fraction of the minimum rates that can be reached, and the prices are those of that."""

    @property
    def served(self) -> Mask:
        return self.wit_s > 0

    def beats(self, other: "Times | None", by: float = 0.0) -> bool:
        return other is None or (self.feasible, self.value) > (other.feasible, other.value * (1 + by))
