"""What a plan predicts on one link, and what it gives each sensor."""

import numpy as np

from controller.checking.delivery import deliver, measured_slot_gain, slot_links
from controller.model.arrays import Codes, Real
from controller.model.plan import Plan
from controller.runs.summary import SensorResult


def served_slots(plan: Plan, link: str) -> list[int]:
    """The indices of the slots that use this link."""
    return [index for index, slot in enumerate(plan.slots) if link in slot_links(plan, slot)]


def pattern_gain(plan: Plan, link: str, codes: Codes | None) -> float:
    """The link's gain |y|² under a pattern, with Γ = 0 when there are no codes: as measured, or else by its model."""
    if (measured := plan.problem.measured_gain(link, codes)) is not None:
        return measured
    surface = plan.problem.surface
    reflection = np.zeros(surface.elements, complex) if codes is None else surface.reflection(codes)
    return abs(complex(plan.problem.channels.field(link, reflection))) ** 2


def gains_by_slot(plan: Plan, link: str) -> Real:
    """The gain that the plan expects of the link during every slot, shape (slots,)."""
    gains = []
    for slot in plan.slots:
        measured = measured_slot_gain(plan.problem, slot, link)
        gains.append(pattern_gain(plan, link, slot.codes) if measured is None else measured)
    return np.array(gains)


def scattered_gain(plan: Plan, link: str) -> float:
    """Σₙ |cascade[n]|²·mean|Γ|²: the power that the elements give when their phases are unrelated."""
    _, cascade = plan.problem.channels.link(link)
    return float(np.sum(np.abs(cascade) ** 2) * np.mean(np.abs(plan.problem.surface.states) ** 2))


def sensor_results(plan: Plan, gains: Real) -> list[SensorResult]:
    """What a block gives each sensor under these gains, which are laid out as `slot_gains` gives them."""
    delivery = deliver(plan, gains)
    return [
        SensorResult(
            sensor=k + 1,
            needed_j=delivery.needed_j[k],
            harvested_j=delivery.harvested_j[k],
            planned_bit_per_hz=plan.rates_bit_per_hz[k],
            delivered_bit_per_hz=delivery.rates_bit_per_hz[k],
        )
        for k in range(plan.problem.channels.sensors)
    ]
