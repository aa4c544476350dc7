"""The readings of the link that is being sounded, gathered from a job's records."""

from controller.estimation.sounding.goal import SoundingGoal
from controller.runs.recorder import Recorder
from controller.runs.records import Measured, Record
from controller.runs.sounded import STAGE, SoundedReadings


class LinkLog:
    """A listener that keeps the readings of the link in hand."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        recorder.listen(self)

    def __call__(self, record: Record) -> None:
        if isinstance(record, Measured):
            for entry in record.entries:
                if entry.stage == STAGE:
                    self.readings.add(entry)

    def visit(self, link: str, goal: SoundingGoal) -> SoundedReadings:
        """Take the bench to a link, and take up its earlier readings unless its settings have changed."""
        self.readings = SoundedReadings(goal)
        if self._recorder.visit(STAGE, link):
            self.readings.load(self._recorder.folder, link)
        return self.readings
