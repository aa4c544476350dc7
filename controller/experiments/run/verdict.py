"""From a run's readings to its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.estimation import verdict
from controller.estimation.verdict import CLEARANCE_DB
from controller.model.channels import split_link
from controller.model.plan import Plan
from controller.model.units import from_db, to_db
from controller.optimiser.checker import deliver
from controller.runs.folder import Play
from controller.runs.journal import FLOOR, Entry
from controller.runs.summary import GainCheck, LinkResult, SensorResult, TimingResult, Validation

HELD, PLAYED, BASELINE, REFERENCE, ALL_ZERO = "held", "played", "baseline", "reference", "all-zero"
_LOWEST_FLOOR = 1e-29
"""Version 1 stored an invented floor below this for a VNA."""
_LEAST_CONTRAST_DB = 2.0


@dataclass
class LinkVerdict:
    result: LinkResult
    checks: list[GainCheck]
    timing: TimingResult | None = None
    failures: list[str] = field(default_factory=list)
    not_measured: list[str] = field(default_factory=list)


def mean_gain(entries: Sequence[Entry], role: str, slot: int | None = None) -> float | None:
    """Averaged in watts."""
    gains = [entry.gain for entry in entries if entry.role == role and entry.slot == slot]
    return float(np.mean(gains)) if gains else None


def gain_scale(plan: Plan, link: str, entries: Sequence[Entry]) -> float:
    """1 if the bench is calibrated, and otherwise what makes the reference pattern agree with its prediction."""
    reference = [entry for entry in entries if entry.role == REFERENCE]
    if not reference:
        return 1.0
    return verdict.pattern_gain(plan, link, reference[0].codes) / float(np.mean([entry.gain for entry in reference]))


def judge_link(plan: Plan, link: str, entries: Sequence[Entry], play: Play | None, tolerance_db: float) -> LinkVerdict:
    scale = gain_scale(plan, link, entries)
    floor = scale * (mean_gain(entries, FLOOR) or 0.0)
    all_zero = mean_gain(entries, ALL_ZERO)
    predicted, scattered = verdict.gains_by_slot(plan, link), verdict.scattered_gain(plan, link)
    slots = verdict.served_slots(plan, link)
    checks = []
    for index in slots:
        low, high = verdict.gain_window(predicted[index], scattered, floor, tolerance_db)
        for mode in (HELD, PLAYED):
            if (gain := mean_gain(entries, mode, index + 1)) is not None:
                check = GainCheck(
                    link=link,
                    slot=index + 1,
                    mode=mode,  # type: ignore[arg-type]
                    predicted_db=to_db(predicted[index]),
                    measured_db=to_db(scale * gain),
                    low_db=to_db(low) if low else None,
                    high_db=to_db(high),
                    passed=low <= scale * gain <= high,
                )
                checks.append(check)
    worst = max((check for check in checks if not check.passed), key=lambda check: check.error_db, default=None)
    failures = [_off(link, worst)] if worst else []
    served = {slot.sensor for slot in plan.slots} - {None}
    matters = split_link(link)[1] in served or not served
    if matters and not failures and not floor and not entries[0].calibrated:
        failures += [f"{link} cannot be verified: {doubt}" for doubt in _doubts_about_signal(plan, link, entries)]
    if matters and not failures and predicted[slots].max() < floor * from_db(CLEARANCE_DB):
        failures.append(
            f"{link} cannot be verified: it is predicted at {to_db(predicted[slots].max()):.1f} dB, less than "
            f"{CLEARANCE_DB:g} dB above the noise floor of {to_db(floor):.1f} dB; raise level_dbm, or narrow the "
            "meter's bandwidth_hz"
        )
    result = LinkResult(
        link=link,
        passed=not failures,
        calibrated=entries[0].calibrated,
        best_db=max(check.measured_db for check in checks if check.mode == HELD),
        baseline_db=to_db(scale * (mean_gain(entries, BASELINE) or 0.0)),
        floor_db=to_db(floor) if floor > _LOWEST_FLOOR else None,
        all_zero_db=None if all_zero is None else to_db(scale * all_zero),
    )
    judged = LinkVerdict(result, checks, failures=failures)
    if play is not None:
        judged.timing, failure = judge_timing(link, play)
        judged.failures += [failure] if failure else []
        played = {check.slot for check in checks if check.mode == PLAYED}
        if len(play.trace_gain) and (noisy := [str(index + 1) for index in slots if index + 1 not in played]):
            judged.not_measured.append(
                f"{link} while the block played, in slot {', '.join(noisy)}: the trace is too short or noisy there, "
                "so only the held pattern is judged"
            )
    return judged


def judge_timing(link: str, play: Play) -> tuple[TimingResult, str | None]:
    error_s, allowed_s = verdict.edge_errors(
        play.planned_edges_s, play.edges_s, play.seen_error_s, play.guard_s, play.resolution_s
    )
    outside = np.abs(error_s) > allowed_s
    worst = int(np.argmax(np.abs(error_s) * (outside if outside.any() else 1)))
    failure = None
    if play.unmatched:
        failure = f"the power captured on {link} does not change when the slots do, so the timing is not confirmed"
    elif outside.any():
        edge = "the block ended" if worst == len(error_s) - 1 else f"slot {worst + 1} began"
        failure = (
            f"{edge} {abs(error_s[worst]) * 1e3:.3g} ms {'late' if error_s[worst] > 0 else 'early'} on {link}, "
            f"where {allowed_s[worst] * 1e3:.3g} ms is allowed"
        )
    seen = int(np.isfinite(play.seen_error_s).sum())
    timing = TimingResult(
        link=link, edges_seen=seen, worst_error_s=error_s[worst], allowed_s=allowed_s[worst], passed=not failure
    )
    if not (seen or failure or play.timed_by_host):
        timing.passed = timing.worst_error_s = None
    return timing, failure


def conclude(plan: Plan, judged: Mapping[str, LinkVerdict], tolerance_db: float, whole: bool) -> Validation:
    """Energy and throughput are recomputed once the `whole` plan has been measured."""
    links = judged.values()
    validation = Validation(
        tolerance_db=tolerance_db,
        checks=[check for link in links for check in link.checks],
        links=[link.result for link in links],
        timing=[link.timing for link in links if link.timing],
        failures=[failure for link in links for failure in link.failures],
    )
    validation.not_measured = [*_not_measured(validation), *(text for link in links for text in link.not_measured)]
    if not whole:
        return validation
    gains = np.zeros((len(plan.slots), plan.problem.channels.sensors))
    for check in validation.checks:
        if check.mode == HELD:
            gains[check.slot - 1, split_link(check.link)[1] - 1] = from_db(check.measured_db)
    delivery = deliver(plan, gains)
    for k, (needed_j, harvested_j) in enumerate(zip(delivery.needed_j, delivery.harvested_j, strict=True)):
        validation.sensors.append(
            SensorResult(
                sensor=k + 1,
                needed_j=needed_j,
                harvested_j=harvested_j,
                planned_bit_per_hz=plan.rates_bit_per_hz[k],
                delivered_bit_per_hz=delivery.rates_bit_per_hz[k],
            )
        )
        if harvested_j * from_db(tolerance_db) < needed_j:
            validation.failures.append(
                f"sensor {k + 1} would harvest {harvested_j / needed_j:.0%} of the energy that it is told to spend"
            )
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


def _doubts_about_signal(plan: Plan, link: str, entries: Sequence[Entry]) -> list[str]:
    """The weakest quarter of the baseline must read at least half as many dB below the reference as predicted.

    With no floor and no calibration, nothing else tells a signal from noise that has been scaled up to it.
    """
    baseline = sorted((verdict.pattern_gain(plan, link, e.codes), e.gain) for e in entries if e.role == BASELINE)
    predicted, measured = np.mean(baseline[: max(len(baseline) // 4, 1)], axis=0)
    strongest = baseline[-1][0]
    expected_db = min(to_db(strongest) - to_db(predicted), CLEARANCE_DB)
    if to_db(strongest) - to_db(measured * gain_scale(plan, link, entries)) >= expected_db / 2:
        return []
    if expected_db < _LEAST_CONTRAST_DB:
        return ["the patterns change its power too little to tell it from noise; give the source's level_dbm"]
    return ["its power does not follow the patterns; check that the source is on"]


def _off(link: str, check: GainCheck) -> str:
    return (
        f"{link} is off by {check.measured_db - check.predicted_db:+.1f} dB in slot {check.slot} ({check.mode}): "
        f"measured {check.measured_db:.1f} dB, predicted {check.predicted_db:.1f} dB"
    )
