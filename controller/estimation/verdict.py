"""What a plan predicts on one link, and how far a measurement may stray from that."""

import numpy as np

from controller.model.arrays import Codes, Real
from controller.model.channels import split_link
from controller.model.plan import Plan

CLEARANCE_DB = 10.0
"""Nearer than this to the noise floor, a fit takes noise for gain, and a link would pass with no surface at all."""
CLOCK_TOLERANCE = 0.005
"""That of the ceramic resonator on an Arduino."""


def served_slots(plan: Plan, link: str) -> list[int]:
    """The indices of the slots that use this link."""
    kind, sensor = split_link(link)
    return [index for index, slot in enumerate(plan.slots) if slot.sensor == (sensor if kind == "wit" else None)]


def pattern_gain(plan: Plan, link: str, codes: Codes | None) -> float:
    """|direct + Σₙ cascade[n]·Γ[codes[n]]|², with Γ = 0 when there are no codes."""
    direct, cascade = plan.problem.channels.link(link)
    reflected = 0j if codes is None else complex(plan.problem.surface.reflection(codes) @ cascade)
    return abs(direct + reflected) ** 2


def gains_by_slot(plan: Plan, link: str) -> Real:
    """The link's predicted gain during every slot, shape (slots,)."""
    gains = np.array([pattern_gain(plan, link, slot.codes) for slot in plan.slots])
    (kind, sensor), measured = split_link(link), plan.problem.channels.harvest_gain
    if kind == "wet" and measured is not None:
        gains[[slot.kind == "harvest" for slot in plan.slots]] = measured[sensor - 1]
    return gains


def scattered_gain(plan: Plan, link: str) -> float:
    """Σₙ |cascade[n]|²·mean|Γ|²: the power that the elements give when their phases are unrelated."""
    _, cascade = plan.problem.channels.link(link)
    return float(np.sum(np.abs(cascade) ** 2) * np.mean(np.abs(plan.problem.surface.states) ** 2))


def gain_window(predicted: float, scattered: float, floor: float, tolerance_db: float) -> tuple[float, float]:
    """The lowest and the highest power gain that agree with a prediction.

    With a = √predicted, s = max(a, √scattered) and r = 10^(tolerance/20), the amplitude may lie from
    a − (1 − 1/r)·s − 2√floor to a + (r − 1)·s + 2√floor. For a strong signal that is ± the tolerance. In a null the
    error of the terms that cancel remains, and so does the noise.
    """
    amplitude, ratio = np.sqrt(predicted), 10 ** (tolerance_db / 20)
    size, noise = np.sqrt(max(predicted, scattered)), 2 * np.sqrt(floor)
    low, high = amplitude - (1 - 1 / ratio) * size - noise, amplitude + (ratio - 1) * size + noise
    return float(max(low, 0.0) ** 2), float(high**2)


def edge_errors(
    planned_s: Real, reported_s: Real, seen_error_s: Real, guard_s: float, resolution_s: float
) -> tuple[Real, Real]:
    """How far each slot edge was from its planned time, and how far it may be; all of shape (slots + 1,).

    `seen_error_s` is where the trace shows an edge less where the board reported it, or NaN. A change of power within
    the guard time after the reported edge is on time. Allowed is max(guard, 2·resolution) plus the clock's tolerance.
    """
    seen_s = np.nan_to_num(seen_error_s)
    error_s = reported_s - planned_s + seen_s - np.clip(seen_s, 0.0, guard_s)
    return error_s, max(guard_s, 2 * resolution_s, 1e-6) + CLOCK_TOLERANCE * planned_s
