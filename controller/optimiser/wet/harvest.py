"""The harvest slot: what it gives the surface and the sensors, and its beam if the station has several antennas."""

from collections.abc import Iterator

import numpy as np

from controller.model.arrays import Codes, Complex, Real
from controller.model.problem import Problem
from controller.optimiser.timing.budget import BlockBudget, Times, make_budget
from controller.optimiser.wet.beams import ArrayStationSearch, beam_worth
from controller.optimiser.wet.outage import typical_losses
from controller.optimiser.wet.station import StationSearch
from controller.patterns.score import slopes
from controller.patterns.states import power, unit


class Harvest:
    """Makes budgets, since the harvest slot decides how much of the block is left. Unless `needed`, it has no slot."""

    def __init__(self, problem: Problem, station: StationSearch, *, needed: bool) -> None:
        self._problem, self._station, self._needed = problem, station, needed
        channels, surface = problem.channels, problem.surface
        self.codes: Codes | None = None
        """What the surface shows during the slot. None: it absorbs."""
        self.fields = channels.arrays("wet")[0].astype(complex)
        """y (K, L) during the slot."""
        self._reflected_power: float | Real = 0.0
        if surface.harvest_codes is not None:
            self.codes = np.array(surface.harvest_codes, dtype=np.uint8)
            self.codes[surface.group_map.stuck] = surface.group_map.stuck_codes
            reflection = surface.states[self.codes]
            self._reflected_power = power(reflection)
            if needed:
                links = channels.links()[: self.fields.size]
                self.fields = np.reshape([channels.field(link, reflection) for link in links], self.fields.shape)
        if channels.harvest_gain is not None:
            self.fields = unit(self.fields) * np.sqrt(channels.harvest_gain).reshape(self.fields.shape)
        self.surface_gain = np.atleast_2d(channels.surface_gain)
        """Q (L, L)."""

    def budget(self, wit_gains: Real, beam: Complex | None = None) -> BlockBudget:
        """The budget for these WIT gains (K,) and this harvest beam: by default the one that feeds the surface best."""
        problem, harvest = self._problem, None
        if beam is None and isinstance(self._station, ArrayStationSearch):
            beam = self._station.best_beams(self.surface_gain)
        losses = None
        if problem.network.is_robust:
            losses = typical_losses(problem, float(power(problem.surface.states).mean()))
        if self._needed:
            weights = np.ones(1) if beam is None else beam
            sizes = np.abs(self.fields @ weights)
            if problem.network.is_robust:
                sizes = np.maximum(sizes - typical_losses(problem, self._reflected_power), 0.0)
            harvest = sizes**2, max(float((weights.conj() @ self.surface_gain @ weights).real), 0.0)
        return make_budget(problem, wit_gains, harvest, beam, losses)

    def other_budgets(self, budget: BlockBudget, times: Times) -> Iterator[BlockBudget]:
        """The same budget with beams that may be better at these prices, the boldest first.

        A second of the slot earns the sensors' priced harvest c and costs the time price μ. Its least length h falls as
        the surface's gain q = wᴴQw rises, so a beam is worth h·c(w) + (μ − c)·|dh/dq|·q(w), to first order.
        """
        beam, station, network = budget.harvest_beam, self._station, budget.network
        if beam is None or budget.harvest_slot_snr is None or not isinstance(station, ArrayStationSearch):
            return
        gains, most = power(self.fields @ beam), power(self.fields).sum(axis=1)
        prices = np.maximum(slopes(lambda gains: times.energy_prices * budget.harvested_snr(gains), gains, most), 0.0)
        worth = (budget.harvest_s + times.source_s[-1]) * beam_worth(self.fields, prices)
        draw_w = self._problem.surface.elements * network.element_circuit_w
        intake_w = network.efficiency * network.source_power_w
        total_w = draw_w + intake_w * (beam.conj() @ self.surface_gain @ beam).real
        shortening_s = (network.block_s - budget.guard_s) * draw_w * intake_w / total_w**2
        loss = max(times.time_price - times.energy_prices @ budget.harvest_slot_snr, 0.0)
        for other in station.beams_towards(beam, worth + loss * shortening_s * self.surface_gain):
            if abs(other.conj() @ beam) < 1 - 1e-7:
                yield self.budget(budget.snr_per_w * network.noise_w, other).without(budget.weights == 0)
