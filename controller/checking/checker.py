"""Judges a finished plan from its problem and slots alone. It shares no code with the solvers, on purpose.

Nothing is harvested or sent during a slot's guard time, but circuits run through it: a sensor's in its own slot, and
the surface's in every slot but `harvest`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from controller.checking.delivery import Delivery, deliver, slot_gains
from controller.checking.shortfall import shortfall_faults
from controller.model.arrays import Real
from controller.model.channels import Channels
from controller.model.plan import Plan, Slot
from controller.model.problem import Switching

_ROUNDING = 1e-7
"""The relative error that is put down to floating point."""
_NEGLIGIBLE_SHARE = 0.01
"""The share of a slot that may be lost to timing that the plan did not budget for."""


def check_plan(plan: Plan) -> list[str]:
    """Every constraint that the plan violates, as a sentence. Budgets are judged once the slots are well formed."""
    malformed = [
        f"{_name(index, slot)} {fault}." for index, slot in enumerate(plan.slots) for fault in _form_faults(plan, slot)
    ]
    if malformed or not plan.slots:
        return malformed or ["The plan has no slots."]
    delivery = deliver(plan, slot_gains(plan))
    return [
        *_order_faults(plan),
        *_time_faults(plan),
        *_energy_faults(plan, delivery),
        *shortfall_faults(plan, delivery.needed_j),
        *_rate_faults(plan, delivery.rates_bit_per_hz),
    ]


def timing_faults(plan: Plan, switching: Switching) -> list[str]:
    """Why a board with this timing cannot play the plan as it stands."""
    budgeted_s = plan.problem.switching.guard_s
    faults = []
    for index, slot in enumerate(plan.slots):
        lasts = f"{_name(index, slot)} lasts {_ms(slot.duration_s)}"
        negligible_s = _NEGLIGIBLE_SHARE * slot.duration_s
        if _exceeds(switching.min_slot_s, slot.duration_s):
            faults.append(f"{lasts}, but the board's shortest slot is {_ms(switching.min_slot_s)}.")
        elif switching.guard_s - budgeted_s > negligible_s:
            faults.append(
                f"{lasts} and allows {_ms(budgeted_s)} for switching, but the board takes {_ms(switching.guard_s)}."
            )
        elif _off_tick_s(slot.duration_s, switching.tick_s) > negligible_s:
            faults.append(f"{lasts}, which the board's timer, with a tick of {_ms(switching.tick_s)}, cannot time.")
    return faults


def playable_block_s(plan: Plan, switching: Switching) -> float | None:
    """A block length at which the same schedule, stretched, has no timing fault. None if a slot has no length."""
    block_s, budgeted_s = plan.problem.network.block_s, plan.problem.switching.guard_s
    if not timing_faults(plan, switching):
        return block_s
    shortest_s = min(slot.duration_s for slot in plan.slots) - budgeted_s
    if not shortest_s > 0:
        return None
    unbudgeted_s = max(switching.guard_s - budgeted_s, switching.tick_s / 2)
    stretched_s = 1.02 * block_s * max(switching.min_slot_s, unbudgeted_s / _NEGLIGIBLE_SHARE) / shortest_s
    second_digit_s = 10.0 ** (math.floor(math.log10(stretched_s)) - 1)
    return float(f"{math.ceil(stretched_s / second_digit_s) * second_digit_s:.3g}")


def _name(index: int, slot: Slot) -> str:
    if slot.sensors is not None:
        return f"Slot {index + 1} ({slot.kind}, sensors {', '.join(map(str, slot.sensors))})"
    return f"Slot {index + 1} ({slot.kind}{'' if slot.sensor is None else f', sensor {slot.sensor}'})"


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.6g} ms"


def _exceeds(value: float, limit: float) -> bool:
    """Whether a value is above its limit by more than rounding, or is NaN."""
    return not value <= limit + _ROUNDING * abs(limit)


def _differs(claimed: float, actual: float) -> bool:
    return not math.isclose(claimed, actual, rel_tol=10 * _ROUNDING)


def _off_tick_s(duration_s: float, tick_s: float) -> float:
    return abs(math.remainder(duration_s, tick_s)) if tick_s else 0.0


def _form_faults(plan: Plan, slot: Slot) -> Iterator[str]:
    if slot.kind not in ("harvest", "wet", "wit"):
        yield "is of no known kind: use harvest, wet or wit"
    if not 0 < slot.duration_s < math.inf:
        yield f"lasts {slot.duration_s} s, but a duration must be positive and finite"
    if slot.kind == "wit":
        yield from _sender_faults(plan, slot)
    elif any(given is not None for given in (slot.sensor, slot.tx_power_w, slot.sensors, slot.tx_powers_w)):
        yield "has a sensor or a transmit power, which only a wit slot can have"
    yield from _beam_faults(plan.problem.channels, slot)
    yield from _pattern_faults(plan, slot)


def _sender_faults(plan: Plan, slot: Slot) -> Iterator[str]:
    channels = plan.problem.channels
    sensors: Sequence[int | None] = [slot.sensor]
    powers_w: Sequence[float | None] = [slot.tx_power_w]
    if slot.sensors is not None or slot.tx_powers_w is not None:
        sensors, powers_w = slot.sensors or (), slot.tx_powers_w or ()
        if slot.sensor is not None or slot.tx_power_w is not None:
            yield "has sensors or tx_powers_w, so it cannot also have sensor or tx_power_w"
        if not sensors or len(sensors) != len(powers_w) or len(set(sensors)) < len(sensors):
            yield "must name each of its sensors once, with one transmit power each"
    if not all(isinstance(sensor, int | np.integer) and 1 <= sensor <= channels.sensors for sensor in sensors):
        yield f"must name a sensor from 1 to {channels.sensors}"
    for power_w in powers_w:
        if power_w is None or not 0 <= power_w < math.inf:
            yield f"has a transmit power of {power_w} W, but it must be finite and not negative"
    if len(sensors) > 1 and plan.problem.network.sharing == "never":
        yield "is shared, which this network forbids"
    if len(sensors) > 1 and channels.antennas("wit") > 1 and channels.origin.wit_phases_unknown:
        yield "is shared, but the phases between the access point's antennas were not measured"


def _beam_faults(channels: Channels, slot: Slot) -> Iterator[str]:
    antennas = channels.antennas("wet")
    if slot.kind == "wit" or antennas == 1:
        if slot.beam is not None:
            yield "has a beam, which only the harvest and wet slots of a station with several antennas can have"
    elif slot.beam is None or np.shape(slot.beam) != (antennas,):
        yield f"must have a beam of {antennas} weights, one for each of the station's antennas"
    elif _exceeds(length := float(np.linalg.norm(slot.beam)), 1.0):
        yield f"has a beam of length {length:.7g}, but above 1 it would take more power than the station has"
    elif channels.origin.wet_phases_unknown and np.count_nonzero(slot.beam) > 1:
        yield "sends from several antennas at once, but the phases between them were not measured"


def _pattern_faults(plan: Plan, slot: Slot) -> Iterator[str]:
    surface = plan.problem.surface
    given = slot.codes if slot.codes is not None else slot.phases_rad
    absorbs = slot.kind == "harvest" and surface.harvest_codes is None
    if plan.method == "no-irs" or absorbs:
        if given is not None:
            yield f"has a pattern, but the surface {'absorbs in that slot' if absorbs else 'is absent from this plan'}"
        return
    if given is None:
        yield "has no codes"
        return
    pattern = np.asarray(given)
    if pattern.shape != (surface.elements,):
        yield f"has {pattern.size} codes for a surface of {surface.elements} elements"
        return
    if slot.codes is None:
        if not np.isfinite(pattern).all():
            yield "has a phase that is not finite"
    elif pattern.dtype.kind not in "iu" or pattern.min() < 0 or pattern.max() >= len(surface.states):
        yield f"has a code that is not a whole number from 0 to {len(surface.states) - 1}"
    else:
        for element, code in surface.stuck.items():
            if pattern[element] != code:
                yield f"gives element {element} code {pattern[element]}, but it is stuck at {code}"
    free = np.ones(surface.elements, dtype=bool)
    free[list(surface.stuck)] = False
    if slot.kind == "harvest" and surface.harvest_codes is not None:
        if (pattern != surface.harvest_codes)[free].any():
            yield "does not hold the surface's harvest pattern"
    elif surface.groups is not None:
        groups, shown = surface.groups[free], pattern[free]
        shared = np.zeros(surface.groups.max() + 1, dtype=shown.dtype)
        shared[groups] = shown
        if (split := groups[shared[groups] != shown]).size:
            yield f"gives different codes to the elements of group {split[0]}"


def _order_faults(plan: Plan) -> Iterator[str]:
    network = plan.problem.network
    kinds = [slot.kind for slot in plan.slots]
    if kinds != sorted(kinds, key=("harvest", "wet", "wit").index):
        yield "The slots are out of order: harvest comes first, then wet, then wit."
    if "harvest" in kinds and (network.element_circuit_w == 0 or plan.method == "no-irs"):
        yield "The plan has a harvest slot, but no surface that needs one."
    if network.wet_patterns is not None and kinds.count("wet") > network.wet_patterns:
        yield f"The plan has {kinds.count('wet')} wet slots, but at most {network.wet_patterns} are allowed."
    if network.sharing == "always" and kinds.count("wit") > 1:
        yield f"The plan has {kinds.count('wit')} wit slots, but the network asks for one that the sensors share."
    served = [sensor for slot in plan.slots for sensor in slot.senders]
    for sensor in sorted(set(served)):
        if served.count(sensor) > 1:
            yield f"Sensor {sensor} has {served.count(sensor)} wit slots, but can have only one."


def _time_faults(plan: Plan) -> Iterator[str]:
    block_s, switching = plan.problem.network.block_s, plan.problem.switching
    total_s = math.fsum(slot.duration_s for slot in plan.slots)
    if _exceeds(total_s, block_s):
        yield f"The slots last {total_s:.9g} s in all, but the block is {block_s:.9g} s."
    for index, slot in enumerate(plan.slots):
        if _exceeds(switching.min_slot_s, slot.duration_s):
            fault = f"less than the shortest slot of {_ms(switching.min_slot_s)}"
        elif slot.duration_s <= switching.guard_s:
            fault = f"no more than the guard time of {_ms(switching.guard_s)}"
        elif _off_tick_s(slot.duration_s, switching.tick_s) > 1e-3 * switching.tick_s + 1e-15 * block_s:
            fault = f"which is not a whole number of {_ms(switching.tick_s)} ticks"
        else:
            continue
        yield f"{_name(index, slot)} lasts {_ms(slot.duration_s)}, {fault}."


def _energy_faults(plan: Plan, delivery: Delivery) -> Iterator[str]:
    problem, network = plan.problem, plan.problem.network
    if plan.method != "no-irs":
        has_j, reflecting_s = 0.0, sum(slot.duration_s for slot in plan.slots if slot.kind != "harvest")
        for slot in plan.slots:
            if slot.kind == "harvest":
                beam = np.ones(1) if slot.beam is None else slot.beam
                gain = np.vdot(beam, np.atleast_2d(problem.channels.surface_gain) @ beam).real
                absorbing_s = slot.duration_s - problem.switching.guard_s
                has_j += absorbing_s * network.efficiency * network.source_power_w * float(gain)
        needs_j = reflecting_s * problem.surface.elements * network.element_circuit_w
        if _exceeds(needs_j, has_j):
            yield f"The surface needs {needs_j:.6g} J but harvests {has_j:.6g} J."
    for k, (needs_j, has_j) in enumerate(zip(delivery.needed_j.tolist(), delivery.harvested_j.tolist(), strict=True)):
        if _exceeds(needs_j, has_j):
            yield f"Sensor {k + 1} is told to spend {needs_j:.6g} J but harvests {has_j:.6g} J."
    if network.max_tx_power_w is not None:
        for slot in plan.slots:
            for sensor, power_w in slot.senders.items():
                if _exceeds(power_w, cap_w := network.max_tx_power_w[sensor - 1]):
                    yield f"Sensor {sensor} transmits {power_w:.6g} W, above its cap of {cap_w:.6g} W."


def _rate_faults(plan: Plan, rates: Real) -> Iterator[str]:
    network = plan.problem.network
    if np.shape(plan.rates_bit_per_hz) != rates.shape:
        yield f"The plan claims {np.size(plan.rates_bit_per_hz)} rates for {rates.size} sensors."
        return
    for k, (claimed, rate) in enumerate(zip(plan.rates_bit_per_hz, rates.tolist(), strict=True)):
        if _differs(claimed, rate):
            yield f"The plan claims {claimed:.7g} bit/Hz for sensor {k + 1}, but its slots give {rate:.7g}."
        if network.min_rate_bit_per_hz is not None and _exceeds(least := network.min_rate_bit_per_hz[k], rate):
            yield f"Sensor {k + 1} gets {rate:.7g} bit/Hz, less than its minimum of {least:.7g}."
    weights = np.ones(rates.size) if network.weights is None else network.weights
    counted = weights > 0
    objective = float(weights @ rates if network.objective == "sum" else (rates[counted] / weights[counted]).min())
    if _differs(plan.objective_bit_per_hz, objective):
        yield f"The plan claims an objective of {plan.objective_bit_per_hz:.7g} bit/Hz, but reaches {objective:.7g}."
    if plan.upper_bound_bit_per_hz is not None and _exceeds(objective, plan.upper_bound_bit_per_hz):
        yield f"The plan reaches {objective:.7g} bit/Hz, above its upper bound of {plan.upper_bound_bit_per_hz:.7g}."
