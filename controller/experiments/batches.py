"""Reading many patterns on one link: a batch a capture where the bench can, and otherwise one by one."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from controller.bench.bench import find_markers
from controller.bench.capture import SyncError
from controller.model.arrays import Codes
from controller.model.units import to_db
from controller.runs.journal import Entry
from controller.runs.recorder import Session
from drivers.interfaces import Reading

_SMALLEST_ROUND = 9
"""Fewer patterns are read one by one. A sounding's first round is among them, and finds the marks of a capture."""
_SMALLEST_BATCH = 4
_SLOT_DOUBLINGS = 6
_log = logging.getLogger(__name__)


class Batches:
    """For the link being visited."""

    def __init__(self, session: Session) -> None:
        self._session, self._bench = session, session.bench
        self._slot_s, self._size = 0.0, 0
        if not (self._bench.board.own_clock and self._bench.capturing_meter):
            return
        settings, timing = self._bench.lab.settings.bench, self._bench.board.timing
        shortest_s = max(settings.sounding_slot_s, timing.min_slot_s, 2 * (timing.guard_s + settings.settle_s))
        for doublings in range(_SLOT_DOUBLINGS + 1):
            self._slot_s = shortest_s * 2**doublings
            self._size = self._bench.steps_per_capture(self._slot_s)
            if self._size >= _SMALLEST_BATCH:
                return
        self._give_up("The meter cannot resolve the slots, or the board holds too few.")

    def measure(self, codes: Codes, roles: Sequence[str], earlier: Sequence[Entry]) -> Iterator[int]:
        """Read and store the patterns (R, N), and yield how many are done."""
        markers = find_markers((entry.codes, entry.gain) for entry in earlier)
        done = 0
        while done < len(roles):
            if self._size and len(roles) >= _SMALLEST_ROUND and self._bench.can_capture(markers):
                done += self._capture(codes[done : done + self._size], roles[done : done + self._size], markers)
            else:
                self._session.hold(roles[done], codes[done])
                done += 1
            yield done

    def _capture(self, codes: Codes, roles: Sequence[str], markers: tuple[Codes, Codes] | None) -> int:
        try:
            power = self._bench.capture([self._bench.step(each, self._slot_s) for each in codes], markers).power
        except SyncError as error:
            self._give_up(str(error))
            return 0
        if not np.isfinite(power).all():
            self._give_up("The slots are too short for the meter; raise bench.sounding_slot_s.")
            return 0
        levels = map(Reading, to_db(power).tolist())
        self._session.store([(role, each, None, level) for role, each, level in zip(roles, codes, levels, strict=True)])
        return len(codes)

    def _give_up(self, cause: str) -> None:
        _log.warning("%s is read pattern by pattern, since it cannot be captured. %s", self._bench.route.link, cause)
        self._size = 0
