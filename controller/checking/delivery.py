"""What a plan achieves, from its slots and each link's field. Like the checker, it shares no code with the solvers.

    fields = slot_fields(plan)         # predicted; or fill in measured ones
    gains = slot_gains(plan, fields)   # after the station's beam or the access point's receiver
    delivery = deliver(plan, gains)    # energies and rates

Nothing is harvested or sent during a slot's guard time, but a sensor's circuit runs through that of its own slot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.channels import Channels
from controller.model.link_id import parse_link, sensor_links
from controller.model.plan import Plan, Slot
from controller.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a plan achieves under given gains. Every array has shape (K,)."""

    harvested_j: Real
    needed_j: Real
    """What the plan tells the sensor to spend."""
    rates_bit_per_hz: Real
    """In the planned slot, with the transmit power cut back to the energy that the sensor has."""


def slot_links(plan: Plan, slot: Slot) -> list[str]:
    """The links that decide a slot's result: those of its senders, or of the station's antennas that its beam uses."""
    channels = plan.problem.channels
    if slot.kind == "wit":
        return [link for sensor in slot.senders for link in sensor_links("wit", sensor, channels.antennas("wit"))]
    links = [link for link in channels.links() if parse_link(link).kind == "wet"]
    return [link for link in links if slot.beam is None or slot.beam[parse_link(link).antenna - 1] != 0]


def needs_phases(slot: Slot) -> bool:
    """True if a slot's result depends on the phases between antennas. Otherwise √gain can stand for each field."""
    return len(slot.senders) > 1 or (slot.beam is not None and int(np.count_nonzero(slot.beam)) > 1)


def slot_reflection(plan: Plan, slot: Slot) -> Complex:
    """Γ of each element during a slot, shape (N,)."""
    surface = plan.problem.surface
    if slot.codes is not None:
        return surface.reflection(np.asarray(slot.codes))
    if slot.phases_rad is None:
        return np.zeros(surface.elements, dtype=complex)
    reflection = np.exp(1j * slot.phases_rad)
    for element, code in surface.stuck.items():
        reflection[element] = surface.states[code]
    return reflection


def slot_fields(plan: Plan, channels: Channels | None = None) -> list[dict[str, complex]]:
    """The field of each slot's links, slot by slot, under the plan's own channels or under others.

    A gain that was measured, in the harvest slot or under a slot's very codes, sets the size of that field.
    """
    problem = plan.problem if channels is None else replace(plan.problem, channels=channels)
    fields = []
    for slot in plan.slots:
        reflection, found = slot_reflection(plan, slot), {}
        for link in slot_links(plan, slot):
            field = complex(problem.channels.field(link, reflection))
            if (gain := measured_slot_gain(problem, slot, link)) is not None:
                field = math.sqrt(gain) * (field / abs(field) if field else 1)
            found[link] = field
        fields.append(found)
    return fields


def measured_slot_gain(problem: Problem, slot: Slot, link: str) -> float | None:
    """The gain that a sounding measured for this link as the surface is in this slot. None: it is predicted."""
    if slot.kind != "harvest":
        return problem.measured_gain(link, slot.codes)
    return problem.channels.whole_link(link).harvest_gain


def slot_gains(plan: Plan, fields: Sequence[dict[str, complex]] | None = None) -> Real:
    """Power gains (slots, K), from fields laid out as `slot_fields` gives them; by default the predicted ones.

    A `harvest` or `wet` row holds every sensor's gain under the slot's beam w, |Σₗ y[k, l]·w[l]|². A `wit` row holds
    zeros but for its senders. Theirs is the gain after the linear MMSE receiver, hₖᴴ(I + Σⱼ≠ₖ Pⱼhⱼhⱼᴴ/noise)⁻¹hₖ,
    with the others at their planned powers. For one sender that is ‖h‖², or maximum-ratio combining.
    """
    channels, noise_w = plan.problem.channels, plan.problem.network.noise_w
    gains = np.zeros((len(plan.slots), channels.sensors))
    for row, slot, by_link in zip(gains, plan.slots, slot_fields(plan) if fields is None else fields, strict=True):
        y = np.zeros((channels.sensors, channels.antennas("wit" if slot.kind == "wit" else "wet")), dtype=complex)
        for link in slot_links(plan, slot):
            y[parse_link(link).sensor - 1, parse_link(link).antenna - 1] = by_link[link]
        if slot.kind != "wit":
            row[:] = np.abs(y[:, 0] if slot.beam is None else y @ slot.beam) ** 2
        for sensor in slot.senders:
            others = [y[j - 1] * math.sqrt(power_w / noise_w) for j, power_w in slot.senders.items() if j != sensor]
            row[sensor - 1] = _gain_beside(y[sensor - 1], others)
    return gains


def _gain_beside(wanted: Complex, others: list[Complex]) -> float:
    """One sender's gain at an MMSE receiver beside the others: hᴴ(I + AAᴴ)⁻¹h.

    It is found through the singular values of A, which keeps its precision at any SNR.
    """
    if not others:
        return float(np.sum(np.abs(wanted) ** 2))
    directions, sizes, _ = np.linalg.svd(np.transpose(others))
    sizes = np.pad(sizes, (0, len(wanted) - len(sizes)))
    return float(np.sum(np.abs(directions.conj().T @ wanted) ** 2 / (1 + sizes**2)))


def deliver(plan: Plan, gains: Real) -> Delivery:
    """Play the plan's times against gains, laid out as `slot_gains` gives them."""
    network, guard_s = plan.problem.network, plan.problem.switching.guard_s
    harvested_j, needed_j, rates = np.zeros((3, plan.problem.channels.sensors))
    for slot, gain in zip(plan.slots, gains, strict=True):
        active_s = max(slot.duration_s - guard_s, 0.0)
        if slot.kind != "wit":
            harvested_j += active_s * network.rectified_w(network.source_power_w * gain)
        elif active_s > 0:
            for sensor, power_w in slot.senders.items():
                k = sensor - 1
                circuit_j, planned_j = network.sensor_circuit_w[k] * slot.duration_s, power_w * active_s
                left_j = harvested_j[k] * (1 + 1e-12) - needed_j[k] - circuit_j  # rounding must not cut a tight budget
                snr = max(min(planned_j, left_j), 0.0) / active_s * gain[k] / network.noise_w
                rates[k] += active_s * math.log1p(snr) / math.log(2)
                needed_j[k] += circuit_j + planned_j
    return Delivery(harvested_j, needed_j, rates)
