"""The readings of the link that is being sounded, in the form that the estimator takes."""

from dataclasses import replace

from controller.estimation.sounding.buffer import ReadingBuffer
from controller.estimation.sounding.goal import BEST, DESIGN, HELD_OUT, NEAR, REFERENCE, SoundingGoal
from controller.runs.journal import FLOOR, Entry, read_rows, stream_entries
from controller.runs.recorder import Recorder
from controller.runs.records import Measured, Record

STAGE = "sound"
_FITTED_ROLES = (DESIGN, REFERENCE, HELD_OUT, BEST, NEAR)


class LinkLog:
    """Listens to a recorder, and stands in for its entries, of which a large surface has too many to keep."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        recorder.job = replace(recorder.job, listeners=[self, *recorder.job.listeners])
        self._begun = {row["link"] for _, row in read_rows(recorder.folder.readings_path)}
        """The links of which earlier sittings left readings."""

    def __call__(self, record: Record) -> None:
        if isinstance(record, Measured):
            for entry in record.entries:
                if entry.stage == STAGE:
                    self._add(entry)

    def visit(self, link: str, goal: SoundingGoal) -> None:
        """Take the bench to a link, and take up its earlier readings unless its settings have changed."""
        recorder, surface = self._recorder, goal.surface
        self._goal = goal
        self._begin("")
        if link in self._begun:
            for entry in stream_entries(recorder.folder.readings_path, surface.elements, surface.bits):
                if entry.link == link:
                    self._add(entry)
                    recorder.entries[STAGE, link] = [entry]  # from which `visit` sees that the link was begun
        recorder.visit(STAGE, link)
        if recorder.setup != self._setup:
            self._begin(recorder.setup)

    def gains(self, role: str) -> list[float]:
        """Those of a role that is not fitted."""
        return [entry.gain for entry in self._others if entry.role == role]

    @property
    def floor(self) -> float:
        """The gain that the meter's noise amounts to; 0 if it was not measured."""
        return next(iter(self.gains(FLOOR)), 0.0)

    def _begin(self, setup: str) -> None:
        self._setup, self.buffer = setup, ReadingBuffer(self._goal)
        self._others: list[Entry] = []

    def _add(self, entry: Entry) -> None:
        if entry.setup != self._setup:
            self._begin(entry.setup)
        if entry.role not in _FITTED_ROLES or entry.codes is None:
            self._others.append(entry)
        elif entry.s21 is None:
            self.buffer.add(entry.codes, entry.gain, entry.role)
        else:
            self.buffer.add(entry.codes, entry.s21 * 10 ** (entry.loss_db / 20), entry.role)
