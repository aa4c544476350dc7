"""From one link's readings to its verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from controller.bench.readings import link_gain_db
from controller.checking.tolerances import CLEARANCE_DB, edge_errors, gain_window
from controller.experiments.run.harvest import dc_failure, judge_dc
from controller.lab.patterns import ALL_ZERO
from controller.model.link_id import parse_link
from controller.model.plan import Plan
from controller.model.units import from_db, to_db
from controller.runs.folder import Playback
from controller.runs.journal import FLOOR, Entry
from controller.runs.prediction import gains_by_slot, pattern_gain, scattered_gain, served_slots
from controller.runs.summary import DcCheck, GainCheck, LinkResult, TimingResult

HELD: Literal["held"] = "held"
PLAYED: Literal["played"] = "played"
BASELINE, REFERENCE = "baseline", "reference"
_LOWEST_FLOOR = 1e-29
"""Version 1 stored an invented floor below this for a VNA."""
_MIN_CONTRAST_DB = 2.0


@dataclass
class LinkVerdict:
    """All that a run found on one link: its checks, and why any failed or could not be made."""

    result: LinkResult
    checks: list[GainCheck]
    dc: list[DcCheck]
    phases_rad: dict[int, float]
    """From a VNA: the phase of the link's field, by the slot's number."""
    timing: TimingResult | None = None
    failures: list[str] = field(default_factory=list)
    not_measured: list[str] = field(default_factory=list)


def mean_gain(entries: Sequence[Entry], role: str, slot: int | None = None) -> float | None:
    """The mean gain of the readings of one role and slot, averaged in watts; None if there are none."""
    gains = [entry.gain for entry in entries if entry.role == role and entry.slot == slot]
    return float(np.mean(gains)) if gains else None


def gain_scale(plan: Plan, link: str, entries: Sequence[Entry]) -> float:
    """The factor for a link's measured gains.

    It is 1 if the bench is calibrated, and otherwise what makes the reference pattern agree with its prediction.
    """
    reference = [entry for entry in entries if entry.role == REFERENCE]
    if not reference:
        return 1.0
    return pattern_gain(plan, link, reference[0].codes) / float(np.mean([entry.gain for entry in reference]))


def judge_link(
    plan: Plan,
    link: str,
    entries: Sequence[Entry],
    play: Playback | None,
    tolerance_db: float,
    is_dc_only: bool = False,
    coupler_db: float = 0.0,
) -> LinkVerdict:
    """Judge one link's gains, DC power and timing. With `is_dc_only`, its levels come from the rectifier's curve."""
    scale = gain_scale(plan, link, entries)
    floor = scale * (mean_gain(entries, FLOOR) or 0.0)
    predicted, scattered = gains_by_slot(plan, link), scattered_gain(plan, link)
    windows = {}
    for index in served_slots(plan, link):
        low, high = gain_window(predicted[index], scattered, floor, tolerance_db)
        windows[index + 1] = low, float(predicted[index]), high
    strongest = max(windows, key=lambda slot: windows[slot][1])
    least, most = _readable_gains(plan, entries[0]) if is_dc_only else (0.0, math.inf)
    unreadable = [slot for slot, (_, gain, _) in windows.items() if not least <= gain <= most]
    checks = [
        _check(link, slot, mode, window, scale * gain)
        for slot, window in windows.items()
        for mode in (HELD, PLAYED)
        if (slot == strongest or slot not in unreadable) and (gain := mean_gain(entries, mode, slot)) is not None
    ]
    held = [entry for entry in entries if entry.role == HELD]
    dc = judge_dc(plan, held, windows, coupler_db)

    served = {sensor for slot in plan.slots for sensor in slot.senders}
    matters = parse_link(link).sensor in served or not served
    worst = max((check for check in checks if not check.passed), key=lambda check: check.error_db, default=None)
    if strongest in unreadable:
        failures = [f"{link} cannot be verified: its level lies off the rectifier's curve; change level_dbm"]
    elif worst:
        failures = [_off(link, worst)]
    else:
        doubts = _doubts(plan, link, entries, windows[strongest][1], floor) if matters else []
        failures = [f"{link} cannot be verified: {doubt}" for doubt in doubts]
    if failure := dc_failure(dc):
        failures.append(failure)

    all_zero = mean_gain(entries, ALL_ZERO)
    result = LinkResult(
        link=link,
        passed=not failures,
        calibrated=entries[0].calibrated,
        best_db=max(check.measured_db for check in checks if check.mode == HELD),
        baseline_db=to_db(scale * (mean_gain(entries, BASELINE) or 0.0)),
        floor_db=to_db(floor) if floor > _LOWEST_FLOOR else None,
        all_zero_db=None if all_zero is None else to_db(scale * all_zero),
    )
    judged = LinkVerdict(result, checks, dc, _phases_rad(held), failures=failures)
    if not result.calibrated and link in plan.problem.channels.overruled():
        judged.not_measured.append(
            f"the gain of {link} under its measured pattern: that sets the scale of this uncalibrated link, so only "
            "its lead over random patterns is judged"
        )
    if unreadable:
        judged.not_measured.append(f"{link} in slot {_listed(unreadable)}: its level lies off the rectifier's curve")
    if any(entry.dc_power_w is not None for entry in held) and all(check.passed is None for check in dc):
        cause = "no power is predicted at this level_dbm" if dc else "the source's level is unknown"
        judged.not_measured.append(f"the rectifier on {link} against its curve: {cause}")
    if play is not None:
        _add_playback(judged, play, list(windows))
    return judged


def judge_timing(link: str, play: Playback) -> tuple[TimingResult, str | None]:
    """Judge when the slots began, and return the result with a sentence on why it failed, if it did."""
    error_s, allowed_s = edge_errors(
        play.planned_edges_s, play.edges_s, play.seen_error_s, play.guard_s, play.resolution_s
    )
    outside = np.abs(error_s) > allowed_s
    worst = int(np.argmax(np.where(outside, np.abs(error_s), 0) if outside.any() else np.abs(error_s)))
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
    if not (seen or play.timed_by_host or outside.any()):  # the board has only repeated what it was told
        timing.worst_error_s = None
        if not failure:
            timing.passed = None
    return timing, failure


def _check(link: str, slot: int, mode: Literal["held", "played"], window: tuple[float, ...], gain: float) -> GainCheck:
    low, predicted, high = window
    return GainCheck(
        link=link,
        slot=slot,
        mode=mode,
        predicted_db=to_db(predicted),
        measured_db=to_db(gain),
        low_db=to_db(low) if low else None,
        high_db=to_db(high),
        passed=low <= gain <= high,
    )


def _add_playback(judged: LinkVerdict, play: Playback, slots: Sequence[int]) -> None:
    link = judged.result.link
    judged.timing, failure = judge_timing(link, play)
    if failure:
        judged.failures.append(failure)
    played = {check.slot for check in judged.checks if check.mode == PLAYED}
    if len(play.trace_gain) and (noisy := [slot for slot in slots if slot not in played]):
        judged.not_measured.append(
            f"{link} while the block played, in slot {_listed(noisy)}: the trace is too short or noisy there, "
            "so only the held pattern is judged"
        )


def _phases_rad(held: Sequence[Entry]) -> dict[int, float]:
    sums: dict[int, complex] = {}
    for entry in held:
        if entry.s21 is not None and entry.slot is not None:
            sums[entry.slot] = sums.get(entry.slot, 0j) + entry.s21
    return {slot: float(np.angle(total)) for slot, total in sums.items()}


def _readable_gains(plan: Plan, entry: Entry) -> tuple[float, float]:
    """The gains between which the rectifier's curve tells its input."""
    curve = plan.problem.network.harvester
    assert curve is not None
    least, most = from_db(link_gain_db(curve.level_dbm[[0, -1]], entry.source_dbm, entry.loss_db))
    return float(least), float(most)


def _doubts(plan: Plan, link: str, entries: Sequence[Entry], strongest: float, floor: float) -> list[str]:
    """Why readings that agree with their predictions may still prove nothing."""
    if not entries[0].calibrated and link in plan.problem.channels.overruled():
        return _doubts_about_contrast(plan, link, entries)
    if not floor and not entries[0].calibrated:
        return _doubts_about_signal(plan, link, entries)
    if strongest >= floor * from_db(CLEARANCE_DB):
        return []
    return [
        f"it is predicted at {to_db(strongest):.1f} dB, less than {CLEARANCE_DB:g} dB above the noise floor of "
        f"{to_db(floor):.1f} dB; raise level_dbm, or narrow the meter's bandwidth_hz"
    ]


def _doubts_about_contrast(plan: Plan, link: str, entries: Sequence[Entry]) -> list[str]:
    """Doubt a link whose measured pattern is its own reference, unless that still stands out from random patterns.

    Its model is too poor for any one pattern, but serves for their mean. Half of the expected dB must remain.
    """
    baseline = [entry for entry in entries if entry.role == BASELINE]
    predicted = float(np.mean([pattern_gain(plan, link, entry.codes) for entry in baseline]))
    expected_db = to_db(plan.problem.channels.measured[link].gain) - to_db(predicted)
    found_db = to_db(mean_gain(entries, REFERENCE) or 0.0) - to_db(mean_gain(entries, BASELINE) or 0.0)
    if expected_db < _MIN_CONTRAST_DB:
        return ["the patterns change its power too little to tell it from noise; give the source's level_dbm"]
    if found_db >= expected_db / 2:
        return []
    return [f"its measured pattern reads {found_db:+.1f} dB over random ones, where {expected_db:+.1f} dB is expected"]


def _doubts_about_signal(plan: Plan, link: str, entries: Sequence[Entry]) -> list[str]:
    """Doubt a link unless the weakest quarter of the baseline reads half the predicted dB below the reference.

    With no floor and no calibration, nothing else tells a signal from noise that has been scaled up to it.
    """
    baseline = sorted((pattern_gain(plan, link, e.codes), e.gain) for e in entries if e.role == BASELINE)
    predicted, measured = np.mean(baseline[: max(len(baseline) // 4, 1)], axis=0)
    strongest = baseline[-1][0]
    expected_db = min(to_db(strongest) - to_db(predicted), CLEARANCE_DB)
    if to_db(strongest) - to_db(measured * gain_scale(plan, link, entries)) >= expected_db / 2:
        return []
    if expected_db < _MIN_CONTRAST_DB:
        return ["the patterns change its power too little to tell it from noise; give the source's level_dbm"]
    return ["its power does not follow the patterns; check that the source is on"]


def _off(link: str, check: GainCheck) -> str:
    return (
        f"{link} is off by {check.measured_db - check.predicted_db:+.1f} dB in slot {check.slot} ({check.mode}): "
        f"measured {check.measured_db:.1f} dB, predicted {check.predicted_db:.1f} dB"
    )


def _listed(slots: Sequence[int]) -> str:
    return ", ".join(map(str, slots))
