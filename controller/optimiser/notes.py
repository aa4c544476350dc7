"""What a user should know about a plan, in sentences."""

from collections.abc import Iterator

import numpy as np

from controller.model.arrays import Mask
from controller.model.units import dbm_to_w, from_db, to_db, w_to_dbm
from controller.optimiser.budget import Budget, harvested_w
from controller.optimiser.links import Links
from controller.optimiser.slots import Draft
from controller.optimiser.ticks import Schedule

_FAIR_CURE = 'Set a minimum rate or objective = "max-min" to serve every sensor.'
_HARD_CURE = "Method auto with more wet patterns, a longer block or more source power may serve them all."
_STARVED_SHARE = 0.5
_WORKING_SHARE = 0.25
"""A rectifier counts as working from this share of its best efficiency."""


def explain(budget: Budget, links: Links, schedule: Schedule) -> Iterator[str]:
    yield from _surface_notes(budget)
    if budget.spare_s <= 0 or budget.spare_s < budget.slot_s * (1 - 1e-9):
        return
    dropped = []
    servable = budget.servable(budget.charge(links.peak_gains[None]))
    fed = budget.servable(budget.charge(links.gains(schedule.patterns)))
    for k in np.flatnonzero(schedule.rates == 0).tolist():
        if not budget.wanted[k]:
            yield f"Sensor {k + 1} gets no rate: its weight is 0."
        elif budget.snr_per_w[k] == 0:
            yield f"Sensor {k + 1} gets no rate: it has no channel to the access point."
        elif budget.max_snr[k] == 0:
            yield f"Sensor {k + 1} gets no rate: its transmit power is capped at 0 W."
        elif links.peak_gains[k] == 0:
            yield f"Sensor {k + 1} gets no rate: it has no channel from the energy station."
        elif not servable[k]:
            yield _shortfall(budget, links, k)
        elif not fed[k]:
            yield (
                f"Sensor {k + 1} gets no rate: this plan's patterns give it too little power, though its own best "
                f"pattern could power it. {_HARD_CURE if budget.max_min else _FAIR_CURE}"
            )
        else:
            dropped.append(k + 1)
    if dropped:
        yield _dropped(budget, dropped)
    yield from _rectifier_notes(budget, links, servable)
    if not schedule.rates.any():
        yield "No sensor can be served, so the plan only sends energy."
    elif not len(schedule.patterns):
        cost = "its time and its switching overhead" if budget.slot_s else "its time"
        yield f"The plan has no wet slot: one is not worth {cost}, so the sensors live on the harvest slot."
    if budget.max_min and schedule.rates.any() and not schedule.rates[budget.wanted].all():
        yield "The max-min objective is 0 while a sensor gets no rate; the plan is max-min fair among the others."


def _surface_notes(budget: Budget) -> Iterator[str]:
    share = 1 - budget.spare_s / budget.network.block_s
    if budget.harvest_charge is None or share < _STARVED_SHARE:
        return
    cure = "Raise the source power, move the surface nearer to the energy station, or power it externally."
    if budget.spare_s <= 0 or budget.spare_s < budget.slot_s * (1 - 1e-9):
        yield f"The surface cannot feed itself: harvesting leaves no time to serve a sensor. {cure}"
    elif budget.harvest_s > 1.01 * budget.least_s:
        yield f"The surface can barely feed itself: harvesting leaves {100 * (1 - share):.2g} % of the block. {cure}"


def _more_power(short_db: float) -> str:
    growth = float(from_db(short_db / 2))
    elements = f"{100 * (growth - 1):.0f} % more" if growth < 2 else f"{growth:.1f} times the"
    return f"{short_db:.1f} dB more source power or antenna gain, shorter distances, or about {elements} elements"


def _shortfall(budget: Budget, links: Links, k: int) -> str:
    """How much more the sensor must receive, under its own best pattern, to run for the shortest slot."""
    network = budget.network
    level_dbm = w_to_dbm(network.source_power_w * links.peak_gains[k])
    start = f"Sensor {k + 1} cannot be powered: it receives at most {level_dbm:.1f} dBm"
    extra_db = np.arange(1, 3000) / 10
    charging_s = max(budget.spare_s - budget.slot_s, 0.0) + budget.harvest_s
    energy = harvested_w(network, links.peak_gains[k] * from_db(extra_db)) * budget.snr_per_w[k] * charging_s
    enough = energy > budget.drain[k] * budget.slot_s
    if not enough.any():
        return f"{start}, and no level would run its circuit for a slot. Use a longer block or another rectifier."
    short_db = extra_db[enough.argmax()]
    also = ", as would a longer block" if harvested_w(network, links.peak_gains[k]) > 0 else ""
    return f"{start}, which is {short_db:.1f} dB short. {_more_power(short_db)} would help{also}."


def _dropped(budget: Budget, sensors: list[int]) -> str:
    names = ", ".join(map(str, sensors))
    start = f"Sensor {names} gets no rate" if len(sensors) == 1 else f"Sensors {names} get no rate"
    if budget.max_min:
        return f"{start}: the block cannot hold and power a slot for every sensor. {_HARD_CURE}"
    if not budget.slot_s:
        return f"{start}: the time is worth more to the others. {_FAIR_CURE}"
    return (
        f"{start}: dropped, as a slot of at least {budget.slot_s * 1e3:.3g} ms is not worth its overhead. {_FAIR_CURE}"
    )


def _rectifier_notes(budget: Budget, links: Links, servable: Mask) -> Iterator[str]:
    """Sensors that can run, but only on the foot of the rectifier's curve."""
    harvester = budget.network.harvester
    if harvester is None:
        return
    working = int((harvester.efficiency >= _WORKING_SHARE * harvester.efficiency.max()).argmax())
    received_w = budget.network.source_power_w * links.peak_gains
    for k in np.flatnonzero(servable & (received_w > 0) & (received_w < dbm_to_w(harvester.level_dbm[working]))):
        short_db = float(to_db(dbm_to_w(harvester.level_dbm[working]) / received_w[k]))
        yield (
            f"Sensor {k + 1} receives at most {w_to_dbm(received_w[k]):.1f} dBm, where its rectifier converts "
            f"{100 * harvester.output_w(received_w[k]) / received_w[k]:.2g} %: {short_db:.1f} dB short of the level at "
            f"which it converts {100 * harvester.efficiency[working]:.2g} %. {_more_power(short_db)} would help."
        )


def out_of_reach(budget: Budget, method: str, relaxed: Draft | None) -> str:
    """Why the minimum rates are not met, given the best that `auto` finds when switching costs the least."""
    start = f"method {method} cannot reach the minimum rates"
    cure = "lower them, or raise the source power or the block length"
    if relaxed is None:
        return f"{start}: a sensor that has one cannot be served at all; plan without them to see why"
    if not relaxed.times.feasible:
        hardest = int((relaxed.times.rate_prices * budget.min_rates).argmax()) + 1
        reached = f"about {100 * relaxed.times.value:.3g} % of them is the most"
        return f"{start}: {reached}, and sensor {hardest} is the hardest to serve; {cure}"
    if method in ("auto", "upper-bound"):
        return f"{start} with the board's switching times and the wet patterns allowed; {cure}"
    return f"{start}; use method auto, {cure}"
