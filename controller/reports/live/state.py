"""What the live page knows of a job. It is kept up from the records, in memory that does not grow with them."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from controller.model.arrays import Codes
from controller.model.surface import Surface
from controller.reports.live.history import History
from controller.runs.journal import FLOOR, Entry
from controller.runs.records import Ended, Measured, Noted, Playing, Progressed, Record, Showing, Started, Warned
from controller.runs.summary import PlayResult, Summary

_MAX_MESSAGES = 20


@dataclass
class JobState:
    """What the live page knows of a job so far. Times are in seconds since the job started."""

    command: str = ""
    """Empty until the devices are open."""
    folder: Path = Path()
    simulated: bool = False
    surface: Surface | None = None
    elapsed_s: float = 0.0
    progress: Progressed | None = None
    left_s: float | None = None
    readings: int = 0
    latest: Entry | None = None
    has_pattern: bool = False
    codes: Codes | None = None
    """The pattern that the board last confirmed. None: it absorbs."""
    history: History = field(default_factory=History)
    notes: deque[str] = field(default_factory=lambda: deque(maxlen=3))
    warnings: deque[str] = field(default_factory=lambda: deque(maxlen=_MAX_MESSAGES))
    played: PlayResult | None = None
    summary: Summary | None = None
    """None until the job has ended."""
    _first_progress: tuple[float, int] | None = None

    def take(self, record: Record, elapsed_s: float) -> None:
        self.elapsed_s = elapsed_s
        match record:
            case Started():
                self.command, self.folder, self.simulated = record.command, record.folder, record.simulated
                self.surface = record.lab.surface
            case Measured():
                self._take_readings(record.entries)
            case Showing():
                self.has_pattern, self.codes = True, record.codes
            case Playing():
                self.played = record.result
            case Progressed():
                self._take_progress(record)
            case Noted():
                self.notes.append(record.text)
            case Warned() if record.text not in self.warnings:
                self.warnings.append(record.text)
            case Ended():
                self.command, self.folder, self.summary = record.summary.command, record.folder, record.summary

    def _take_readings(self, entries: Sequence[Entry]) -> None:
        self.readings += len(entries)
        for entry in entries:
            if entry.role != FLOOR:
                self.history.add(self.elapsed_s, entry.link, entry.gain_db, entry.dc_power_w)
                self.latest, self.has_pattern, self.codes = entry, True, entry.codes

    def _take_progress(self, progress: Progressed) -> None:
        """Note how far the job has come, and how fast it goes.

        The rate is taken from the first report on, since a resumed job begins with much already done.
        """
        self.progress, self.left_s = progress, None
        if self._first_progress is None or progress.done < self._first_progress[1]:
            self._first_progress = self.elapsed_s, progress.done
        since_s, done_then = self._first_progress
        if done_then < progress.done <= progress.total:
            self.left_s = math.ceil(
                (self.elapsed_s - since_s) * (progress.total - progress.done) / (progress.done - done_then)
            )
