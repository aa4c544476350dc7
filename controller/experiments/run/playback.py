"""Playing a plan's whole block on the board's clock, with a capture of the power where the meter can make one."""

import math
from dataclasses import replace

import numpy as np

from controller.bench.bench import Bench
from controller.bench.capture import MARKER_STEPS, Capture, Markers, SyncError, find_markers
from controller.bench.readings import link_gain_db
from controller.experiments.run.verdict import PLAYED, gain_scale, judge_timing
from controller.model.arrays import Indices
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.model.units import from_db, to_db
from controller.runs.folder import Playback
from controller.runs.prediction import served_slots
from controller.runs.recorder import Recorder
from controller.runs.recording import save_recording
from drivers.interfaces import Step
from drivers.warning_log import WarningLog
from firmware_bridge.protocol import MAX_SLOT_US

_MAX_TRACE_POINTS = 20_000
_SIGMAS_IN_TOLERANCE = 6.0
"""A slot with so few trace points that noise could fail it gives no played reading."""
_log = WarningLog(__name__)


def block_steps(bench: Bench, plan: Plan) -> tuple[list[Step], Indices] | None:
    """The table, and each slot's first step followed by the number of steps. A slot of over a minute takes several.

    None if the stand-in board of a lab that has none is too small.
    """
    board = bench.board
    steps, starts = [], [0]
    for slot in plan.slots:
        pieces = math.ceil(slot.duration_s * 1e6 / MAX_SLOT_US) if board.own_clock else 1
        steps += [bench.step(slot.codes, max(slot.duration_s / pieces, board.timing.min_slot_s))] * pieces
        starts.append(len(steps))
    if len(steps) <= board.max_steps:
        return steps, np.array(starts)
    cause = f"the board holds {board.max_steps} slots of this surface, and the plan takes {len(steps)}"
    if bench.lab.settings.board and bench.lab.settings.board.chip == "ideal":
        _log.warning("%s, so the block is not played", cause)
        return None
    raise InputError(f"{cause}; use a board with more memory, or plan fewer slots with network.wet_patterns")


def play_block(recorder: Recorder, plan: Plan, table: tuple[list[Step], Indices], save_iq: bool) -> None:
    """Play it on the link being visited, and keep what was seen."""
    bench, link = recorder.bench, recorder.bench.route.link
    entries = recorder.entries["run", link]
    markers = find_markers((entry.codes, entry.gain) for entry in entries)
    for attempts_left in reversed(range(1 + bench.lab.settings.bench.retries)):
        play, capture = _play_once(bench, table, markers)
        late = judge_timing(link, replace(play, seen_error_s=np.full_like(play.edges_s, np.nan), unmatched=False))[1]
        if not late or bench.board.own_clock or not attempts_left:
            break
        bench.count_retry(f"this computer was too busy to time the board: {late}")
    if capture is not None:
        starts = table[1]
        steps_of = {index: slice(starts[index], starts[index + 1]) for index in served_slots(plan, link)}
        most_error = (from_db(bench.lab.settings.bench.tolerance_db) - 1) / _SIGMAS_IN_TOLERANCE
        clear = [index for index, steps in steps_of.items() if capture.power_error[steps].max() <= most_error]
        for index in clear:
            level_db = to_db(capture.power[steps_of[index]].mean(keepdims=True))
            recorder.store(bench.readings_of(level_db, plan.slots[index].codes), [PLAYED], [index + 1])
        to_gain = gain_scale(plan, link, entries) * from_db(link_gain_db(0.0, bench.source_dbm, bench.route.loss_db))
        play = _with_trace(play, capture, float(to_gain))
        if save_iq and capture.trace.iq is not None:
            labels = [f"slot {n} {slot.kind} {slot.sensor or ''}".strip() for n, slot in enumerate(plan.slots, 1)]
            annotations = zip(play.edges_s[:-1] - capture.trace_start_s, np.diff(play.edges_s), labels, strict=True)
            save_recording(recorder.folder.link_path("recordings", link, ""), capture.trace, list(annotations))
    if save_iq and (capture is None or capture.trace.iq is None):
        _log.warning("no IQ is saved where the block is not captured by an SDR")
    recorder.folder.save_playback(link, play)


def _play_once(
    bench: Bench, table: tuple[list[Step], Indices], markers: Markers | None
) -> tuple[Playback, Capture | None]:
    steps, starts = table
    capture, unmatched = None, False
    if meter := bench.capturing_meter:
        block_s = sum(step.duration_s for step in steps)
        if not bench.can_capture(markers):
            _log.warning("%s is not captured: no pattern changes its power enough to mark the start", bench.route.link)
        elif len(steps) + MARKER_STEPS > bench.board.max_steps or math.isinf(meter.sample_period_s(1.2 * block_s)):
            _log.warning("the block is too long to be captured, so no slot edge can be seen")
        else:
            try:
                capture = bench.capture(steps, markers)
            except SyncError as error:
                _log.warning("%s: %s", bench.route.link, error)
                unmatched = True
    edges_s = capture.edges_s if capture else bench.play(steps)
    seen_error_s = np.pad(capture.edge_error_s, 1, constant_values=np.nan) if capture else np.full_like(edges_s, np.nan)
    play = Playback(
        edges_s=edges_s[starts],
        planned_edges_s=np.cumsum([0.0, *(step.duration_s for step in steps)])[starts],
        seen_error_s=seen_error_s[starts],
        resolution_s=capture.resolution_s if capture else 0.0,
        guard_s=bench.board.timing.guard_s,
        trace_time_s=np.zeros(0),
        trace_gain=np.zeros(0),
        unmatched=unmatched,
        timed_by_host=not bench.board.own_clock,
    )
    return play, capture


def _with_trace(play: Playback, capture: Capture, to_gain: float) -> Playback:
    power = capture.trace.power
    time_s = capture.trace_start_s + (np.arange(len(power)) + 0.5) * capture.trace.sample_period_s
    inside = (time_s >= 0) & (time_s <= play.edges_s[-1])
    group = math.ceil(max(inside.sum(), 1) / _MAX_TRACE_POINTS)
    time_s, power = (
        values[inside][: inside.sum() // group * group].reshape(-1, group).mean(axis=1) for values in (time_s, power)
    )
    return replace(play, trace_time_s=time_s, trace_gain=to_gain * power)
