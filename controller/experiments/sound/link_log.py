"""The readings of the link that is being sounded, gathered from a job's records."""

from dataclasses import replace

from controller.estimation.sounding.goal import SoundingGoal
from controller.runs.journal import read_rows
from controller.runs.recorder import Recorder
from controller.runs.records import Measured, Record
from controller.runs.sounded import STAGE, SoundedReadings


class LinkLog:
    """A listener that keeps the readings of the link in hand."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        recorder.job = replace(recorder.job, listeners=[self, *recorder.job.listeners])
        self._begun = {row["link"] for _, row in read_rows(recorder.folder.readings_path)}
        """The links of which earlier sittings left readings."""

    def __call__(self, record: Record) -> None:
        if isinstance(record, Measured):
            for entry in record.entries:
                if entry.stage == STAGE:
                    self.readings.add(entry)

    def visit(self, link: str, goal: SoundingGoal) -> SoundedReadings:
        """Take the bench to a link, and take up its earlier readings unless its settings have changed."""
        recorder = self._recorder
        self.readings = readings = SoundedReadings(goal)
        if link in self._begun:
            readings.load(recorder.folder, link)
        if readings.latest:
            recorder.entries[STAGE, link] = [readings.latest]  # from which `visit` sees that the link was begun
        recorder.visit(STAGE, link)
        if recorder.setup != readings.setup:
            readings.begin(recorder.setup)
        return readings
