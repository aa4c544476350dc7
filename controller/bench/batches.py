"""Reading many patterns at one setpoint: a batch a capture where the bench can, and otherwise one by one."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from controller.bench.capture import Capture, Markers, SyncError, find_markers, steps_per_capture
from controller.bench.readings import Readings
from controller.bench.routes import Route
from controller.lab.lab import Lab
from controller.model.arrays import Codes, Real
from controller.model.units import from_db, to_db
from drivers.interfaces import Board, CapturingMeter, Step
from drivers.warning_log import WarningLog

_MIN_PATTERNS = 9
"""Fewer are read one by one, which is as quick as setting up a capture, and averages for longer."""
_MIN_BATCH = 4
_SLOT_DOUBLINGS = 6
_log = WarningLog(__name__)


class Reader(Protocol):
    """What `Batches` needs of the bench."""

    lab: Lab

    @property
    def route(self) -> Route: ...
    @property
    def board(self) -> Board: ...
    @property
    def capturing_meter(self) -> CapturingMeter | None: ...
    def hold(self, codes: Codes | None) -> Readings: ...
    def can_capture(self, markers: Markers | None) -> bool: ...
    def capture(self, steps: Sequence[Step], markers: Markers | None, following: Sequence[Step]) -> Capture: ...
    def readings_of(self, level_db: Real, codes: Codes | None) -> Readings: ...


class Batches:
    """Reads patterns at the bench's present setpoint."""

    def __init__(self, bench: Reader) -> None:
        self._bench = bench
        self._slot_s = 0.0
        self._size: int | None = None
        """Patterns in a capture. 0: this bench does not capture. None: not worked out yet."""
        self._extremes: list[tuple[Codes, float]] = []
        """The weakest and the strongest pattern so far, with their powers."""

    def read(self, codes: Codes) -> Iterator[Readings]:
        """Read the patterns (M, N) in order. With no trigger cable, they are held until two can mark a trace."""
        done = 0
        while done < len(codes):
            markers = find_markers(self._extremes)
            if len(codes) >= _MIN_PATTERNS and self._batch_size() and self._bench.can_capture(markers):
                batches = self._captured(codes[done:], markers)
            else:
                batches = iter([self._bench.hold(codes[done])])
            for readings in batches:
                self._note_extremes(codes[done : done + len(readings)], readings)
                done += len(readings)
                yield readings

    def seconds_per_pattern(self, count: int) -> float | None:
        """How long each of so many patterns is shown in a capture. None: they are read one by one."""
        return self._slot_s if count >= _MIN_PATTERNS and self._batch_size() else None

    def _batch_size(self) -> int:
        if self._size is not None:
            return self._size
        board, meter, settings = self._bench.board, self._bench.capturing_meter, self._bench.lab.settings.bench
        self._size = 0
        if not (board.own_clock and meter):
            return 0
        timing = board.timing
        shortest_s = max(settings.sounding_slot_s, timing.min_slot_s, 2 * (timing.guard_s + settings.settle_s))
        for doublings in range(_SLOT_DOUBLINGS + 1):
            self._slot_s = shortest_s * 2**doublings
            self._size = steps_per_capture(board, meter, self._slot_s)
            if self._size >= _MIN_BATCH:
                return self._size
        self._give_up("The meter cannot resolve the slots, or the board holds too few.")
        return 0

    def _captured(self, codes: Codes, markers: Markers | None) -> Iterator[Readings]:
        """Capture batch after batch, until all are read or capturing is given up."""
        size = self._batch_size()

        def steps_from(start: int) -> list[Step]:
            return [Step(each, self._slot_s) for each in codes[start : start + size]]

        following = steps_from(0)
        for start in range(0, len(codes), size):
            steps, following = following, steps_from(start + size)
            try:
                power = self._bench.capture(steps, markers, following).power
            except SyncError as error:
                self._give_up(str(error))
                return
            if not np.isfinite(power).all():
                self._give_up("The slots are too short for the meter; raise bench.sounding_slot_s.")
                return
            yield self._bench.readings_of(to_db(power), codes[start : start + size])

    def _note_extremes(self, codes: Codes, readings: Readings) -> None:
        power = from_db(readings.level_db)
        seen = [*self._extremes, *((codes[index].copy(), power[index]) for index in (power.argmin(), power.argmax()))]
        self._extremes = [min(seen, key=lambda pair: pair[1]), max(seen, key=lambda pair: pair[1])]

    def _give_up(self, cause: str) -> None:
        _log.warning("%s is read pattern by pattern, since it cannot be captured. %s", self._bench.route.link, cause)
        self._size = 0
