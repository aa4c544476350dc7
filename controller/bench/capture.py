"""Measure a whole table of steps in one capture: arm the meter, let the board play, and cut the trace."""

import math
import time
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from controller.bench import cutting
from controller.model.arrays import Codes, Real
from controller.model.units import from_db
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import Board, CapturingMeter, Step, Trace
from drivers.warning_log import WarningLog

_OPENING_CHIPS = (2, 1, 1, 3)
_CLOSING_CHIPS = (1, 2, 1, 1)
"""The two words that mark a table: the length of each of their steps, in a unit of time that is called a chip."""
MARKER_STEPS = len(_OPENING_CHIPS) + len(_CLOSING_CHIPS)
_SAMPLES_PER_STEP = 16
_MIN_SAMPLES_PER_STEP = 6
_MIN_SAMPLES = 1000
_SAMPLES_PER_CHIP = 8
_START_SLACK_S = (0.008, 0.05)
_START_SLACK_OF_TABLE = 0.08
_HOST_OVERRUN = 0.1
_ATTEMPTS = 3
DRIFT_PER_S = 0.06  # of the amplitude: 0.5 dB a second
_MARKER_CONTRAST_DB = 3.0
_log = WarningLog(__name__)

Markers = tuple[Codes, Codes]
"""A strong and a weak pattern. Played in turn before and after a table, they show where it lies in a trace."""


class SyncError(DeviceError):
    """The trace cannot be matched to the table with confidence, so it yields no numbers."""


@dataclass(frozen=True, eq=False)
class Capture:
    power: Real
    """Linear mean of each step without guard and settling, in the meter's unit; NaN if too short to resolve."""
    power_error: Real
    """The relative standard error of `power`."""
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


def find_markers(readings: Iterable[tuple[Codes | None, float]]) -> Markers | None:
    """The strongest and the weakest of these patterns and gains, if a trace would tell them apart."""
    ranked = sorted(((gain, codes) for codes, gain in readings if codes is not None), key=lambda pair: pair[0])
    if ranked and ranked[-1][0] > ranked[0][0] * from_db(_MARKER_CONTRAST_DB):
        return ranked[-1][1], ranked[0][1]
    return None


def uses_trigger(board: Board, meter: CapturingMeter) -> bool:
    return board.own_clock and meter.trigger_wired


def steps_per_capture(board: Board, meter: CapturingMeter, slot_s: float) -> int:
    """How many steps of this length one capture can play and resolve; 0 if none."""
    if slot_s < board.timing.min_slot_s:
        return 0
    coarsest_s = (slot_s - board.timing.guard_s) / _MIN_SAMPLES_PER_STEP
    marked = not _trusts_trigger(board, meter)

    def too_many(count: int) -> bool:
        added_s = _chips_s(board, meter, [slot_s] * count, 0.0, 0.0) if marked else [_lead_in_s(board, slot_s)]
        duration_s = _capture_s(board, meter, count * slot_s + sum(added_s), 0.0)
        return count + len(added_s) > board.max_steps or _period_s(board, meter, duration_s) > coarsest_s

    return bisect_left(range(1, board.max_steps + 1), True, key=too_many)


def capture_steps(
    board: Board,
    meter: CapturingMeter,
    steps: Sequence[Step],
    markers: Markers | None,
    settle_s: float,
    is_loaded: bool = False,
    following: Sequence[Step] = (),
    drift_per_s: float = DRIFT_PER_S,
) -> Capture:
    """Play the steps while the meter records. Only the trigger cable can do without `markers`.

    The `following` steps are loaded while the trace is fetched, and the next call is told so with `is_loaded`.
    A capture that cannot be matched to the table is repeated, and counted in the meter's `retries`.
    """
    late_s, attempts = 0.0, _ATTEMPTS
    while True:
        table, wanted = _table(board, meter, steps, markers, settle_s, late_s)
        table_s = sum(step.duration_s for step in table)
        duration_s = _capture_s(board, meter, table_s, late_s)
        if not is_loaded:
            board.load(table)
        is_loaded = False
        began_s = time.perf_counter()
        meter.arm(duration_s, _resolution_s(board, table, settle_s), uses_trigger(board, meter))
        played_s = board.play()
        taken_s = time.perf_counter() - began_s
        next_table = _table(board, meter, following, markers, settle_s, 0.0)[0] if following else None
        try:
            with ThreadPoolExecutor(1) as loader:  # left only when the board is free again
                loading = loader.submit(board.load, next_table) if next_table else None
                blur_s = _period_s(board, meter, duration_s)
                capture = _cut(board, meter.fetch(), played_s, wanted, settle_s, blur_s, drift_per_s)
                if loading:
                    loading.result()
                return capture
        except SyncError as error:
            attempts -= 1
            if not attempts:
                raise
            _log.warning("a capture was repeated: %s", error)
            meter.retries += 1
            # A busy host can start the table so late that it outlasts the sweep. Then a longer sweep helps.
            late_s = max(late_s, 2 * (taken_s - table_s))


def _trusts_trigger(board: Board, meter: CapturingMeter) -> bool:
    """Whether the cable can start a capture. A meter that cannot say when it is armed may start at any pulse."""
    return uses_trigger(board, meter) and meter.confirms_arming


def _period_s(board: Board, meter: CapturingMeter, duration_s: float) -> float:
    """The finest resolution of a capture of this length. With no trigger, a meter may have to sweep for longer."""
    return meter.sample_period_s(duration_s, triggered=uses_trigger(board, meter))


def _resolution_s(board: Board, table: Sequence[Step], settle_s: float) -> float:
    durations_s = [step.duration_s for step in table]
    usable_s = max(min(durations_s) - board.timing.guard_s - settle_s, min(durations_s) / 4)
    return min(usable_s / _SAMPLES_PER_STEP, sum(durations_s) / _MIN_SAMPLES)


def _capture_s(board: Board, meter: CapturingMeter, table_s: float, late_s: float) -> float:
    """How long to capture. With no trigger, that includes the host's time to start the table, and `late_s` more."""
    stretched_s = table_s * (1 + (cutting.MAX_CLOCK_ERROR if board.own_clock else _HOST_OVERRUN))
    if uses_trigger(board, meter):
        return stretched_s
    return stretched_s + float(np.clip(_START_SLACK_OF_TABLE * table_s, *_START_SLACK_S)) + late_s


def _lead_in_s(board: Board, shortest_s: float) -> float:
    return shortest_s * (0.5 if shortest_s / 2 >= board.timing.min_slot_s else 1.5)


def _chips_s(
    board: Board, meter: CapturingMeter, durations_s: Sequence[float], settle_s: float, late_s: float
) -> list[float]:
    """The steps of the two words that go round steps of these durations."""
    timing, steps_s = board.timing, sum(durations_s)
    chips = (*_OPENING_CHIPS, *_CLOSING_CHIPS)
    chip_s = max(timing.min_slot_s, 1.5 * (timing.guard_s + settle_s))
    for _ in range(2):  # the words lengthen the capture, which can coarsen it
        period_s = _period_s(board, meter, _capture_s(board, meter, steps_s + sum(chips) * chip_s, late_s))
        if math.isinf(period_s):
            break
        period_s = max(period_s, min(min(durations_s) / _SAMPLES_PER_STEP, steps_s / _MIN_SAMPLES))
        chip_s = max(chip_s, timing.guard_s + settle_s + _SAMPLES_PER_CHIP * period_s)
    return [count * chip_s for count in chips]


def _table(
    board: Board,
    meter: CapturingMeter,
    steps: Sequence[Step],
    markers: Markers | None,
    settle_s: float,
    late_s: float,
) -> tuple[list[Step], slice]:
    """The table to play, and where `steps` are in it."""
    durations_s = [step.duration_s for step in steps]
    opening = len(_OPENING_CHIPS)
    if markers is not None and len(steps) + MARKER_STEPS <= board.max_steps and not _trusts_trigger(board, meter):
        chips_s = _chips_s(board, meter, durations_s, settle_s, late_s)
        words = [Step(markers[index % 2], duration_s) for index, duration_s in enumerate(chips_s)]
        return [*words[:opening], *steps, *words[opening:]], slice(opening, opening + len(steps))
    if uses_trigger(board, meter):
        # The board pulses its trigger at every step. If the sweep begins at any other time than the first pulse,
        # a lead-in of odd length puts the edges off their places, and its level differs from the last step's.
        if len(steps) >= board.max_steps:
            return list(steps), slice(0, len(steps))
        lead_in = replace(steps[-1], duration_s=_lead_in_s(board, min(durations_s)))
        return [lead_in, *steps], slice(1, 1 + len(steps))
    if markers is None:
        raise SettingsError("Without a trigger cable, a capture needs a strong and a weak pattern to mark its start.")
    raise SettingsError(
        f"The board holds {board.max_steps} steps, too few for {len(steps)} and the {MARKER_STEPS} that mark them."
    )


def _cut(
    board: Board, trace: Trace, played_s: Real, wanted: slice, settle_s: float, blur_s: float, drift_per_s: float
) -> Capture:
    period_s, power = trace.sample_period_s, trace.power
    played = played_s / period_s
    guard, settle = board.timing.guard_s / period_s, settle_s / period_s
    marked = wanted.stop < len(played) - 1
    if marked:
        alignment, measured = _align_to_words(power, played, wanted, guard + settle), True
    else:
        alignment, measured = _align_to_trigger(power, played, guard + settle)
    edges = alignment(played)
    found, sharp = cutting.locate_edges(power, edges, guard + settle)
    share = 1 / 8 if marked and board.own_clock else 1 / 4  # the words take up a delay that all edges have
    seen, lost = np.isfinite(found).sum(), cutting.astray(found, edges, guard + settle, share).sum()
    if lost > max(1, seen // (20 if board.own_clock else 5)):
        raise SyncError(
            f"{lost} of the {seen} changes of level in the capture are not where the board reported them. Check the "
            f"trigger cable, that the board's clock is within {cutting.MAX_CLOCK_ERROR:.0%}, and for lost samples."
        )
    # Where an edge was seen off its place, both slots keep clear of both places.
    observed = np.concatenate([[np.nan], found, [np.nan]])
    margin = max(1.0, blur_s / period_s) / 2
    likely = cutting.fill_edges(edges, observed)
    starts = np.maximum(edges + guard, likely)[:-1] + settle + margin
    ends = np.minimum(edges, likely)[1:] - margin
    first, last = wanted.start, wanted.stop
    drift = drift_per_s * period_s
    if not marked and first and cutting.ends_differ(power, starts, ends, drift):
        raise SyncError(
            "The sweep did not begin at the board's first trigger pulse. Check the trigger cable and level, or raise "
            "the analyser's latency_s, so that it is armed in time."
        )
    if changing := cutting.unsteady(power, starts[wanted], ends[wanted], drift).sum():
        raise SyncError(
            f"The level changes within {changing} of the capture's {last - first} slots. Check for interference, check "
            "the trigger cable, and raise bench.settle_s if the surface settles slowly."
        )
    edges_s = played_s[first : last + 1] - played_s[first]
    origin = played[first] * alignment.scale if trace.triggered else edges[first]
    return Capture(
        power=cutting.slot_means(power, starts[wanted], ends[wanted]),
        power_error=cutting.mean_errors(power, starts[wanted], ends[wanted]),
        edges_s=edges_s,
        edge_error_s=(np.where(sharp, found, np.nan)[first : last - 1] - origin) * period_s - edges_s[1:-1],
        resolution_s=max(period_s, blur_s),
        clock_error_ppm=(alignment.scale - 1) * 1e6 if board.own_clock and measured else None,
        trace=trace,
        trace_start_s=float(-origin * period_s),
    )


def _align_to_trigger(power: Real, played: Real, guard: float) -> tuple[cutting.Alignment, bool]:
    """Where a table lies in a triggered trace, and whether the edges sufficed to measure the clock."""
    alignment = cutting.Alignment(0.0, cutting.best_scale(power, played))
    found, _ = cutting.locate_edges(power, alignment(played), guard)
    fitted = cutting.fit_clock(played[1:-1], found)
    seen = played[1:-1][np.isfinite(found)]
    if fitted is None or np.ptp(seen) < played[-1] / 4 or abs(fitted.scale - 1) > cutting.MAX_CLOCK_ERROR:
        return alignment, False
    return cutting.Alignment(float(np.clip(fitted.offset, -1, guard + 1)), fitted.scale), True


def _align_to_words(power: Real, played: Real, wanted: slice, guard: float) -> cutting.Alignment:
    alignment = cutting.find_words(power, played[: wanted.start + 1], played[wanted.stop :], guard)
    if alignment is None:
        raise SyncError(
            "The patterns that mark the start and end of the table cannot be found in the capture. Check that the "
            "source is on, that the surface changes the received power, and that the board's clock is within "
            f"{cutting.MAX_CLOCK_ERROR:.0%}; or raise the meter's latency_s."
        )
    return alignment
