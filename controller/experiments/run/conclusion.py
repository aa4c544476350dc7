"""From the links' verdicts to that of the whole plan: each slot's result, and each sensor's energy and rate."""

from collections.abc import Mapping

import numpy as np

from controller.checking.delivery import needs_phases, slot_fields, slot_gains
from controller.checking.tolerances import gain_window
from controller.experiments.run.verdict import HELD, LinkVerdict
from controller.model.arrays import Real
from controller.model.link_id import link_name, parse_link
from controller.model.plan import MEASURED_NOTE, Plan
from controller.model.units import from_db, to_db
from controller.runs.prediction import sensor_results
from controller.runs.summary import Validation


def judge_plan(plan: Plan, judged: Mapping[str, LinkVerdict], tolerance_db: float, whole: bool) -> Validation:
    """The verdict on the links that are `judged`. Energy and throughput need the `whole` plan to be measured."""
    links = judged.values()
    validation = Validation(
        tolerance_db=tolerance_db,
        checks=[check for link in links for check in link.checks],
        links=[link.result for link in links],
        timing=[link.timing for link in links if link.timing],
        dc=[check for link in links for check in link.dc],
        failures=[failure for link in links for failure in link.failures],
    )
    validation.not_measured = [*_not_measured(validation), *(text for link in links for text in link.not_measured)]
    if whole:
        gains = slot_gains(plan, _measured_fields(plan, judged))
        _judge_antennas(plan, judged, gains, validation)
        _judge_sensors(plan, gains, validation)
        validation.notes += _what_it_rests_on(plan, validation)
    return validation


def _not_measured(validation: Validation) -> list[str]:
    texts = []
    if not validation.timing:
        texts.append("the timing: the block was not played")
    elif all(timing.passed is None for timing in validation.timing):
        texts.append("the timing: the board times its own slots, and no meter saw them change")
    if unknown := [link.link for link in validation.links if link.floor_db is None]:
        texts.append(f"the noise floor of {', '.join(unknown)}: no meter listens there with the source off")
    return texts


def _what_it_rests_on(plan: Plan, validation: Validation) -> list[str]:
    """Notes on the predictions that were earlier measurements, and on the levels that this run could not measure."""
    notes = [note for note in plan.notes if note.startswith(MEASURED_NOTE)]
    if relative := [link.link for link in validation.links if not link.calibrated]:
        notes.append(
            f"The bench is uncalibrated on {', '.join(relative)}, so the energy and the throughput rest on the plan's "
            "own levels there, and not on measured ones."
        )
    return notes


def _measured_fields(plan: Plan, judged: Mapping[str, LinkVerdict]) -> list[dict[str, complex]]:
    """Each link's field in each slot: its size as held, and its phase from a VNA or else from the plan."""
    fields = slot_fields(plan)
    for link, verdict in judged.items():
        for check in verdict.checks:
            if check.mode == HELD:
                phase_rad = float(np.angle(fields[check.slot - 1][link]))
                if _has_phases(judged, link):
                    phase_rad = verdict.phases_rad[check.slot]
                fields[check.slot - 1][link] = complex(np.sqrt(from_db(check.measured_db)) * np.exp(1j * phase_rad))
    return fields


def _has_phases(judged: Mapping[str, LinkVerdict], link: str) -> bool:
    """True if every antenna of this link's sensor has measured phases, as they are of no use otherwise."""
    own = parse_link(link)
    of_sensor = link_name(own.kind, own.sensor)
    return all(verdict.phases_rad for name, verdict in judged.items() if of_sensor in parse_link(name).lineage)


def _judge_antennas(plan: Plan, judged: Mapping[str, LinkVerdict], gains: Real, validation: Validation) -> None:
    """Say how several antennas were combined, and fail a slot whose phases undo what its links deliver."""
    channels = plan.problem.channels
    if channels.antennas("wet") == channels.antennas("wit") == 1:
        return
    validation.notes.append(
        "Each antenna was measured as a link of its own, and each slot's result is worked out from those links. "
        "No beam was sent, and no signals were combined."
    )
    predicted, unknown = slot_gains(plan), []
    for index, (slot, fields) in enumerate(zip(plan.slots, slot_fields(plan), strict=True)):
        if not needs_phases(slot):
            continue
        if not all(_has_phases(judged, link) for link in fields):
            unknown.append(str(index + 1))
            continue
        for sensor in sorted({parse_link(link).sensor for link in fields}):
            sizes = {link: abs(field) for link, field in fields.items() if parse_link(link).sensor == sensor}
            if slot.beam is None:
                in_phase = sum(size**2 for size in sizes.values())
            else:
                in_phase = sum(size * abs(slot.beam[parse_link(link).antenna - 1]) for link, size in sizes.items()) ** 2
            planned, found = predicted[index, sensor - 1], gains[index, sensor - 1]
            if found < gain_window(planned, in_phase, 0.0, validation.tolerance_db)[0]:
                validation.has_wrong_phases = True
                validation.failures.append(
                    f"with the measured phases between the antennas, sensor {sensor} would have "
                    f"{to_db(found) - to_db(planned):+.1f} dB in slot {index + 1}"
                )
    if unknown:
        validation.not_measured.append(
            f"the phases between antennas in slot {', '.join(unknown)}: that takes a VNA, so the plan's are assumed"
        )


def _judge_sensors(plan: Plan, gains: Real, validation: Validation) -> None:
    validation.sensors = sensor_results(plan, gains)
    for each in validation.starved_sensors():
        share = each.harvested_j / each.needed_j
        validation.failures.append(
            f"sensor {each.sensor} would harvest {share:.0%} of the energy that it is told to spend"
        )
