"""What a user should know about a plan, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from controller.model.arrays import Mask
from controller.model.link_id import parse_link
from controller.model.plan import MEASURED_NOTE, SAFETY_NOTE, Slot
from controller.model.problem import Network, Problem
from controller.model.units import from_db, to_db, w_to_dbm
from controller.optimiser.result import MethodResult
from controller.optimiser.sharing.search import MAX_SHARING_SENSORS
from controller.optimiser.timing.budget import NATS_PER_BIT, BlockBudget, harvested_w
from controller.optimiser.timing.ticks import Schedule
from controller.optimiser.wet.station import StationSearch

_FAIR_CURE = 'Set a minimum rate or objective = "max-min" to serve every sensor.'
_HARD_CURE = "Method auto with more wet patterns, a longer block or more source power may serve them all."
_STARVED_SHARE = 0.5
_WORKING_SHARE = 0.25
"""A rectifier counts as working from this share of its best efficiency."""


def plan_notes(problem: Problem, slots: Sequence[Slot], result: MethodResult, nominal: MethodResult) -> Iterator[str]:
    """Every note on a result and its slots. `nominal` is the result with no allowance for channel error."""
    assert result.schedule is not None
    yield from _sensor_notes(result.budget, result.scheduler.wet, result.schedule)
    yield from _antenna_notes(problem)
    yield from _measurement_notes(problem, slots)
    if problem.network.is_robust:
        yield _safety_note(problem, result.objective, nominal.objective)
    if problem.network.channel_error is not None and problem.network.outage is None:
        yield "channel_error_db has no effect without outage; set outage = 0.05, say, under [network]."


def _measurement_notes(problem: Problem, slots: Sequence[Slot]) -> Iterator[str]:
    """Which of the slots' gains were measured, and which rest on a model that the meter contradicted."""
    measured: dict[str, list[int]] = {}
    doubtful: dict[str, list[int]] = {}
    for link, pattern in problem.channels.measured.items():
        parsed = parse_link(link)
        for number, slot in enumerate(slots, 1):
            is_used = slot.kind == parsed.kind and (parsed.kind == "wet" or parsed.sensor in slot.senders)
            if not is_used or (slot.beam is not None and not slot.beam[parsed.antenna - 1]):
                continue
            if problem.measured_gain(link, slot.codes) is not None:
                measured.setdefault(link, []).append(number)
            elif pattern.overrules_model:
                doubtful.setdefault(link, []).append(number)
    if measured:
        harvest = slots[0].kind == "harvest" and problem.channels.harvest_gain is not None
        yield (
            f"{MEASURED_NOTE}the sounding read the gain of {_in_slots(measured)} under these very codes"
            f"{', and those of the harvest slot' if harvest else ''}. Any other gain is predicted by a link's model."
        )
    if doubtful:
        yield (
            f"The gain of {_in_slots(doubtful)} is predicted by a model that the meter contradicted, and may be off by "
            "several dB. Method auto uses a measured pattern wherever it can; margin_db allows for the rest."
        )


def _in_slots(slots_by_link: dict[str, list[int]]) -> str:
    """Name links with their slots, as in `wet/1 in slots 2 and 3, wit/1 in slot 4`."""
    return ", ".join(
        f"{link} in slot{'s' * (len(numbers) > 1)} {' and '.join(map(str, numbers))}"
        for link, numbers in slots_by_link.items()
    )


def _sensor_notes(budget: BlockBudget, station: StationSearch, schedule: Schedule) -> Iterator[str]:
    """Why a sensor gets no rate or little energy, and what would help."""
    yield from _surface_notes(budget)
    if budget.spare_s <= 0 or budget.spare_s < budget.slot_s * (1 - 1e-9):
        return
    dropped = []
    servable = budget.servable(budget.harvested_snr(station.peak_gains[None]))
    fed = budget.servable(budget.harvested_snr(station.gains(schedule.patterns)))
    for k in np.flatnonzero(schedule.rates == 0).tolist():
        if not budget.wanted[k]:
            yield f"Sensor {k + 1} gets no rate: its weight is 0."
        elif budget.snr_per_w[k] == 0:
            yield f"Sensor {k + 1} gets no rate: it has no channel to the access point."
        elif budget.max_snr[k] == 0:
            yield f"Sensor {k + 1} gets no rate: its transmit power is capped at 0 W."
        elif station.peak_gains[k] == 0:
            yield f"Sensor {k + 1} gets no rate: it has no channel from the energy station."
        elif not servable[k]:
            yield _shortfall(budget, station, k)
        elif not fed[k]:
            yield (
                f"Sensor {k + 1} gets no rate: this plan's patterns give it too little power, though its own best "
                f"pattern could power it. {_HARD_CURE if budget.max_min else _FAIR_CURE}"
            )
        else:
            dropped.append(k + 1)
    if dropped:
        yield _dropped(budget, dropped)
    yield from _rectifier_notes(budget, station, servable)
    if not schedule.rates.any():
        yield "No sensor can be served, so the plan only sends energy."
    elif not len(schedule.patterns):
        cost = "its time and its switching overhead" if budget.slot_s else "its time"
        yield f"The plan has no wet slot: one is not worth {cost}, so the sensors live on the harvest slot."
    if budget.max_min and schedule.rates.any() and not schedule.rates[budget.wanted].all():
        yield "The max-min objective is 0 while a sensor gets no rate; the plan is max-min fair among the others."


def _antenna_notes(problem: Problem) -> Iterator[str]:
    """What the antennas could do, but this plan was not free to use."""
    channels, cure = problem.channels, "A VNA measures them, and a channel file can hold them."
    if channels.antennas("wet") > 1 and channels.origin.wet_phases_unknown:
        yield f"The phases between the station's antennas were not measured, so one sends at a time. {cure}"
    if channels.antennas("wit") > 1 and channels.sensors > 1 and problem.network.sharing == "auto":
        if channels.origin.wit_phases_unknown:
            yield f"The phases between the access point's antennas were not measured, so no slot is shared. {cure}"
        elif overruled := channels.overruled("wit"):
            yield f"No slot is shared: the meter contradicted the model of {', '.join(overruled)}, which that needs."
        elif channels.sensors > MAX_SHARING_SENSORS:
            yield f"No slot is shared: that is planned for at most {MAX_SHARING_SENSORS} sensors."


def _safety_note(problem: Problem, reached: float, nominal: float) -> str:
    """What the allowance for channel error promises and costs, from the objectives in nats with and without it."""
    network, promises = problem.network, []
    if network.outage is not None:
        errors = [] if network.channel_error is None else [f"a channel error of {to_db(network.channel_error):.3g} dB"]
        if problem.channels.field_variance:
            errors.append("the uncertainty that the sounding found")
        error = " or under ".join(errors)
        promises.append(f"has at most a {100 * network.outage:.3g} % chance of running short of energy under {error}")
    if network.margin_db:
        promises.append(f"can receive {network.margin_db:g} dB less than predicted")
    cost = max(1 - reached / nominal, 0.0) if nominal else 0.0
    note = (
        f"{SAFETY_NOTE}each sensor {', and '.join(promises)}. That costs {100 * cost:.1f} % of the objective, "
        f"which would be {nominal / NATS_PER_BIT:.4g} bit/Hz without it."
    )
    if network.outage is not None:
        note += (
            " The chance is over the channels' error: while nothing moves, an unlucky sensor is short in every block."
        )
    return note


def _surface_notes(budget: BlockBudget) -> Iterator[str]:
    share = 1 - budget.spare_s / budget.network.block_s
    if budget.harvest_slot_snr is None or share < _STARVED_SHARE:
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


def _below_knee(network: Network, gain: float) -> tuple[float, str]:
    """How many dB a sensor receives too little for its rectifier to work, and a phrase that says so; or 0."""
    if (harvester := network.harvester) is None:
        return 0.0, ""
    knee = int((harvester.efficiency >= _WORKING_SHARE * harvester.efficiency.max()).argmax())
    short_db = max(float(harvester.level_dbm[knee] - w_to_dbm(network.source_power_w * gain)), 0.0)
    return (
        short_db,
        f"{short_db:.1f} dB short of the level at which it converts {100 * harvester.efficiency[knee]:.2g} %",
    )


def _shortfall(budget: BlockBudget, station: StationSearch, k: int) -> str:
    """How much more the sensor must receive, under its own best pattern, to run for the shortest slot."""
    network, gain = budget.network, station.peak_gains[k]
    start = f"Sensor {k + 1} cannot be powered: it receives at most {w_to_dbm(network.source_power_w * gain):.1f} dBm"
    extra_db = np.arange(1, 3000) / 10
    wet_s = max(budget.spare_s - budget.slot_s - budget.guard_s, 0.0)
    energy = budget.stored[k] + budget.harvested_snr(gain * from_db(extra_db)[:, None])[:, k] * wet_s
    enough = energy > budget.least_energy[k]
    if not enough.any():
        return f"{start}, and no level would run its circuit for a slot. A longer block may help."
    short_db = extra_db[enough.argmax()]
    knee_db, knee = _below_knee(network, gain)
    rectifier = f"; its rectifier is {knee}" if knee_db > short_db + 0.1 else ""
    also = ", as would a longer block" if harvested_w(network, gain) > 0 else ""
    return (
        f"{start}, which is {short_db:.1f} dB short{rectifier}. {_more_power(max(short_db, knee_db))} would help{also}."
    )


def _dropped(budget: BlockBudget, sensors: list[int]) -> str:
    names = ", ".join(map(str, sensors))
    start = f"Sensor {names} gets no rate" if len(sensors) == 1 else f"Sensors {names} get no rate"
    if budget.max_min:
        return f"{start}: the block cannot hold and power a slot for every sensor. {_HARD_CURE}"
    if not budget.slot_s:
        return f"{start}: the time is worth more to the others. {_FAIR_CURE}"
    return (
        f"{start}: dropped, as a slot of at least {budget.slot_s * 1e3:.3g} ms is not worth its overhead. {_FAIR_CURE}"
    )


def _rectifier_notes(budget: BlockBudget, station: StationSearch, servable: Mask) -> Iterator[str]:
    """Sensors that can run, but only on the foot of the rectifier's curve."""
    network = budget.network
    for k in np.flatnonzero(servable & (station.peak_gains > 0)) if network.harvester else ():
        gain = station.peak_gains[k]
        received_w, (short_db, knee) = network.source_power_w * gain, _below_knee(network, gain)
        if short_db >= 0.05:
            yield (
                f"Sensor {k + 1} receives at most {w_to_dbm(received_w):.1f} dBm, where its rectifier converts "
                f"{100 * harvested_w(network, gain) / received_w:.2g} %: {knee}. {_more_power(short_db)} would help."
            )
