"""Measure a whole table of steps in one capture: arm the meter, let the board play, and cut the trace."""

import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.estimation import slots
from controller.model.arrays import Codes, Real
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import Board, CapturingMeter, Step, Trace

_OPENING_CHIPS = (2, 1, 1, 3)
_CLOSING_CHIPS = (1, 2, 1, 1)
_SAMPLES_PER_STEP = 16
_FEWEST_SAMPLES_PER_STEP = 6
_FEWEST_SAMPLES = 1000
_SAMPLES_PER_CHIP = 8
_START_SLACK_S = 0.025
_HOST_OVERRUN = 0.1
_ATTEMPTS = 3


class SyncError(DeviceError):
    """The trace cannot be matched to the table with confidence, so it yields no numbers."""


@dataclass(frozen=True, eq=False)
class Capture:
    power: Real
    """Linear mean of each step without guard and settling, in the meter's unit; NaN if too short to resolve."""
    edges_s: Real
    """Each step's start and the last one's end as the board reported them, from the first step's start."""
    edge_error_s: Real
    """For each inner edge, seen minus reported, clock error included; NaN where both sides are too alike."""
    resolution_s: float
    clock_error_ppm: float | None
    """How much longer the board's second is than the meter's; None if the host times the board or no edge shows."""
    trace: Trace
    trace_start_s: float
    """The time of the trace's sample 0 on the axis of `edges_s`."""


def uses_trigger(board: Board, meter: CapturingMeter) -> bool:
    return board.own_clock and meter.trigger_wired


def steps_per_capture(board: Board, meter: CapturingMeter, slot_s: float) -> int:
    """How many steps of this length one capture can play and resolve; 0 if none."""
    if slot_s < board.timing.min_slot_s:
        return 0
    coarsest_s = (slot_s - board.timing.guard_s) / _FEWEST_SAMPLES_PER_STEP

    def too_many(count: int) -> bool:
        added_s = _added_durations_s(board, meter, count * slot_s, slot_s, 0.0)
        duration_s = _capture_s(board, meter, count * slot_s + sum(added_s), _START_SLACK_S)
        return count + len(added_s) > board.max_steps or meter.sample_period_s(duration_s) > coarsest_s

    return bisect_left(range(1, board.max_steps + 1), True, key=too_many)


def capture_steps(
    board: Board, meter: CapturingMeter, steps: Sequence[Step], markers: tuple[Codes, Codes] | None, settle_s: float
) -> Capture:
    """Without the trigger, `markers` must be two patterns that this link tells apart, and the second stays latched."""
    triggered = uses_trigger(board, meter)
    table, first = _table(board, meter, steps, markers, settle_s)
    table_s = sum(step.duration_s for step in table)
    shortest_s = min(step.duration_s for step in table)
    usable_s = max(shortest_s - board.timing.guard_s - settle_s, shortest_s / 4)
    resolution_s = min(usable_s / _SAMPLES_PER_STEP, table_s / _FEWEST_SAMPLES)
    slack_s, attempts = _START_SLACK_S, _ATTEMPTS
    while True:
        duration_s = _capture_s(board, meter, table_s, slack_s)
        board.load(table)
        meter.arm(duration_s, resolution_s, triggered)
        armed_s = time.monotonic()
        played_s = board.play()
        taken_s = time.monotonic() - armed_s
        trace = meter.fetch()
        try:
            blur_s = meter.sample_period_s(duration_s)
            return _cut(board, trace, played_s, slice(first, first + len(steps)), settle_s, blur_s)
        except SyncError:
            # A busy host can start the table so late that it outlasts the sweep. Then a longer sweep helps.
            attempts -= 1
            if triggered or taken_s < duration_s or not attempts:
                raise
            slack_s += 2 * (taken_s - duration_s) + _START_SLACK_S


def _capture_s(board: Board, meter: CapturingMeter, table_s: float, slack_s: float) -> float:
    stretch = slots.MAX_CLOCK_ERROR if board.own_clock else _HOST_OVERRUN
    return table_s * (1 + stretch) + (0.0 if uses_trigger(board, meter) else slack_s)


def _added_durations_s(
    board: Board, meter: CapturingMeter, steps_s: float, shortest_s: float, settle_s: float
) -> list[float]:
    """The steps that are played besides those asked for: a lead-in with the trigger, and two words without it."""
    timing = board.timing
    if uses_trigger(board, meter):
        return [shortest_s * (0.5 if shortest_s / 2 >= timing.min_slot_s else 1.5)]
    chips = (*_OPENING_CHIPS, *_CLOSING_CHIPS)
    chip_s = max(timing.min_slot_s, 1.5 * (timing.guard_s + settle_s))
    for _ in range(2):  # the words lengthen the capture, which can coarsen it
        period_s = meter.sample_period_s(_capture_s(board, meter, steps_s + sum(chips) * chip_s, _START_SLACK_S))
        if math.isinf(period_s):
            break
        period_s = max(period_s, min(shortest_s / _SAMPLES_PER_STEP, steps_s / _FEWEST_SAMPLES))
        chip_s = max(chip_s, timing.guard_s + settle_s + _SAMPLES_PER_CHIP * period_s)
    return [count * chip_s for count in chips]


def _table(
    board: Board, meter: CapturingMeter, steps: Sequence[Step], markers: tuple[Codes, Codes] | None, settle_s: float
) -> tuple[list[Step], int]:
    """The table to play, and where `steps` begin in it."""
    durations_s = [step.duration_s for step in steps]
    added_s = _added_durations_s(board, meter, sum(durations_s), min(durations_s), settle_s)
    if uses_trigger(board, meter):
        # The board pulses its trigger at every step. A lead-in of odd length shows if the meter missed the first.
        lead_in = [replace(steps[0], duration_s=added_s[0])] if len(steps) < board.max_steps else []
        return [*lead_in, *steps], len(lead_in)
    if markers is None:
        raise SettingsError("Without a trigger cable, a capture needs a strong and a weak pattern to mark its start.")
    if len(steps) + len(added_s) > board.max_steps:
        raise SettingsError(
            f"The board holds {board.max_steps} steps, too few for {len(steps)} and the {len(added_s)} that mark them."
        )
    words = [Step(markers[index % 2], duration_s) for index, duration_s in enumerate(added_s)]
    opening = len(_OPENING_CHIPS)
    return [*words[:opening], *steps, *words[opening:]], opening


def _cut(board: Board, trace: Trace, played_s: Real, wanted: slice, settle_s: float, blur_s: float) -> Capture:
    period_s, power = trace.sample_period_s, trace.power
    played = played_s / period_s
    guard, settle = board.timing.guard_s / period_s, settle_s / period_s
    if trace.triggered:
        alignment, measured = _align_to_trigger(power, played, guard + settle, has_lead_in=wanted.start > 0)
    else:
        alignment, measured = _align_to_words(power, played, wanted, guard + settle), True
    edges = alignment(played)
    found = slots.locate_edges(power, edges, guard + settle)
    seen, lost = np.isfinite(found).sum(), slots.astray(found, edges, guard + settle).sum()
    if lost > max(1, seen // 5):
        raise SyncError(
            f"{lost} of the {seen} changes of level in the capture are not where the board reported them. Check the "
            f"trigger cable, that the board's clock is within {slots.MAX_CLOCK_ERROR:.0%}, and for lost samples."
        )
    # Where an edge was seen off its place, both slots keep clear of both places.
    observed = np.concatenate([[np.nan], found, [np.nan]])
    margin = max(1.0, blur_s / period_s) / 2
    starts = np.fmax(edges + guard, observed)[:-1] + settle + margin
    ends = np.fmin(edges, observed)[1:] - margin
    first, last = wanted.start, wanted.stop
    edges_s = played_s[first : last + 1] - played_s[first]
    origin = edges[first] if not trace.triggered else played[first] * alignment.scale
    return Capture(
        power=slots.slot_means(power, starts[wanted], ends[wanted]),
        edges_s=edges_s,
        edge_error_s=(observed[first + 1 : last] - origin) * period_s - edges_s[1:-1],
        resolution_s=max(period_s, blur_s),
        clock_error_ppm=(alignment.scale - 1) * 1e6 if board.own_clock and measured else None,
        trace=trace,
        trace_start_s=float(-origin * period_s),
    )


def _align_to_trigger(power: Real, played: Real, guard: float, has_lead_in: bool) -> tuple[slots.Alignment, bool]:
    """Also returns whether the edges sufficed to measure the clock."""
    alignment, misfit = slots.best_scale(power, played, 0.0)
    if has_lead_in and slots.best_scale(power, played, -played[1])[1] < misfit / 2 and played[1] > 2 * guard + 2:
        raise SyncError(
            "The analyser missed the board's first trigger pulse. Raise its latency_s, so that it is armed."
        )
    found = slots.locate_edges(power, alignment(played), guard)
    fitted = slots.fit_clock(played[1:-1], found)
    seen = played[1:-1][np.isfinite(found)]
    if fitted is None or np.ptp(seen) < played[-1] / 4 or abs(fitted.scale - 1) > slots.MAX_CLOCK_ERROR:
        return alignment, False
    return slots.Alignment(float(np.clip(fitted.offset, -1, guard + 1)), fitted.scale), True


def _align_to_words(power: Real, played: Real, wanted: slice, guard: float) -> slots.Alignment:
    alignment = slots.find_words(power, played[: wanted.start + 1], played[wanted.stop :], guard)
    if alignment is None:
        raise SyncError(
            "The patterns that mark the start and end of the table cannot be found in the capture. Check that the "
            "source is on and that the surface changes the received power, or raise the meter's latency_s."
        )
    return alignment
