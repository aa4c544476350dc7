"""The checker's view of `outage` and `margin_db`: draw wrong channels, and count how often each sensor runs short.

It shares no code with the solvers. Where a sounding gave the uncertainty, nothing says how the slots' errors are
related, so a sensor gets the same one in all its slots, turned with each slot's field.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.checking.delivery import slot_fields, slot_gains, slot_reflection
from controller.model.arrays import Complex, Real
from controller.model.coupling import leaving_waves
from controller.model.link_id import parse_link, sensor_links
from controller.model.plan import Plan, Slot

_DRAWS = 20_000
_SEED = 1


def shortfall_faults(plan: Plan, needed_j: Real) -> Iterator[str]:
    """A sentence for each sensor that runs short of energy too often.

    A sensor fails if it runs short more often than allowed by five standard deviations of the count.
    """
    network, channels = plan.problem.network, plan.problem.channels
    if not network.is_robust:
        return
    if network.outage is not None and network.channel_error is None and not channels.field_variance:
        yield "The plan has an outage, but no channel error for it to hold under."
        return
    if network.outage is not None and network.channel_error is not None and channels.field_variance:
        as_sounded = replace(plan.problem, network=replace(network, channel_error=None))
        yield from shortfall_faults(replace(plan, problem=as_sounded), needed_j)
    charging = [index for index, slot in enumerate(plan.slots) if slot.kind != "wit"]
    slots = [plan.slots[index] for index in charging]
    active_s = np.array([slot.duration_s - plan.problem.switching.guard_s for slot in slots])
    draws = 1 if network.outage is None else _DRAWS
    noise = np.random.default_rng(_SEED).normal(scale=math.sqrt(0.5), size=(draws, len(slots), 2)) @ np.array([1, 1j])
    fields = slot_fields(plan)
    sizes = np.sqrt(slot_gains(plan, fields)[charging])
    for k in np.flatnonzero(needed_j > 0).tolist() if slots else ():
        drawn = sizes[None, :, k] + 0j
        if network.outage is not None:
            drawn = drawn + noise @ _error_factor(plan, slots, [fields[index] for index in charging], k + 1)
        received_w = network.source_power_w * np.abs(drawn) ** 2 * 10 ** (-network.margin_db / 10)
        harvested_w = network.rectified_w(received_w)
        short = np.count_nonzero(harvested_w @ active_s < needed_j[k] * (1 - 1e-7))
        if network.outage is None:
            if short:
                yield f"Sensor {k + 1} would run short of energy with {network.margin_db:g} dB less than predicted."
        elif short > draws * network.outage + 5 * math.sqrt(draws * network.outage) + 3:
            yield (
                f"Sensor {k + 1} runs short of energy in {100 * short / draws:.2g} % of {draws:,} draws of the channel "
                f"error, but the outage allowed is {100 * network.outage:.3g} %."
            )


def _error_factor(plan: Plan, slots: list[Slot], fields: list[dict[str, complex]], sensor: int) -> Complex:
    """F (J, J): independent unit errors (J,) times F are one sensor's errors, relative to its fields' phases."""
    channels, error = plan.problem.channels, plan.problem.network.channel_error
    links = sensor_links("wet", sensor, channels.antennas("wet"))
    rows = []
    for slot, by_link in zip(slots, fields, strict=True):
        weights = [1.0 if slot.beam is None else slot.beam[parse_link(link).antenna - 1] for link in links]
        if error is None:
            variances = [channels.field_variance[link] for link in links]
            rows.append(np.sqrt([np.abs(weights) ** 2 @ variances]) + 0j)
            continue
        terms, reflection = [], slot_reflection(plan, slot)
        for link, weight in zip(links, weights, strict=True):
            if path := channels.coupling.get(link):
                reflected = path.outgoing * leaving_waves(path.scattering, path.incident, reflection)
            else:
                reflected = channels.link(link)[1] * reflection
            terms.append(weight * np.append(reflected, by_link.get(link, 0j) - reflected.sum()))
        row = np.concatenate(terms)
        rows.append(math.sqrt(error) * row * np.exp(-1j * np.angle(row.sum())))
    factor = np.linalg.qr(np.transpose(rows), mode="r")
    return np.pad(factor, ((0, len(slots) - len(factor)), (0, 0)))
