"""A run folder: who may write to it, and where everything in it lives."""

import contextlib
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from controller.formats import fitted
from controller.formats.io.arrays import npz_bytes, read_arrays
from controller.formats.io.json_file import read_record
from controller.formats.io.output import replace_file
from controller.lab.save import self_contained
from controller.lab.schema import LabSettings
from controller.model.arrays import Real
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.link_id import parse_link
from controller.runs.journal import COLUMNS, Entry, add_columns, append_entries, count_entries
from controller.runs.played import PLAN_NAME
from controller.runs.summary import Summary

KILLED_ALARM = "RF MAY STILL BE ON, unless irsctl safe has been run since."
_RESERVE_BYTES = 1 << 16


@dataclass(frozen=True, eq=False)
class Playback:
    """One playing of the block by `run`. Time 0 is the start of the first slot."""

    edges_s: Real
    """When each slot began and the last ended, as the board or the host timed it; shape (slots + 1,)."""
    planned_edges_s: Real
    seen_error_s: Real
    """Where each edge is in the trace, less `edges_s`; NaN where it cannot be seen."""
    resolution_s: float
    guard_s: float
    trace_time_s: Real
    trace_gain: Real
    """Empty if the meter cannot capture."""
    unmatched: bool = False
    """A capture was made, but it did not fit the slots."""
    timed_by_host: bool = False
    """`edges_s` were measured on the host's clock. If not, they only repeat what the board was told."""


class RunFolder:
    """The files of one job, and the lock that gives them one writer.

    The operating system holds the lock for the writer, so a dead writer leaves none.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary_path = path / "summary.json"
        self.readings_path = path / "readings.csv"
        self.report_path = path / "report.html"
        self.results_path = path / "results.csv"
        self.channels_path = path / "channels.npz"
        self.plan_path = path / "inputs" / "plan.json"
        self.abandoned: Summary | None = None
        """After `claim`: the summary of a run that ended before its first reading, and whose folder is used afresh."""
        self._reserve_path = path / ".reserve"
        self._lock = FileLock(path / ".lock", timeout=0.2, thread_local=False)  # a script may close it elsewhere
        self._journal: BinaryIO | None = None
        self._written: int | None = None
        """The journal's rows, for its writer, who need not count them again."""

    def claim(self, *, resume: bool) -> Summary | None:
        """Become the one writer. Returns the summary so far when there is one to resume.

        A run that ended before its first reading has nothing to lose, so its folder is used afresh.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; a run needs a folder")
        self._refuse_to_overwrite(resume)
        self.path.mkdir(parents=True, exist_ok=True)
        if not self._try_lock():
            raise InputError(f"{self.path} is in use by another irsctl; let it finish, or choose another folder")
        try:
            self._refuse_to_overwrite(resume)
            if not self.summary_path.exists():
                return None
            stored = read_record(self.summary_path, "run folder", Summary)
            counted = stored.readings
            if (found := self._count()) < counted:
                raise InputError(
                    f"{self.readings_path} held {counted} readings and now holds {found}; "
                    "restore it, or choose a new folder"
                )
            if found or _has_played(stored):
                return self._mended_summary()
            self.abandoned = self._mended_summary()
            self.plan_path.unlink(missing_ok=True)
            return None
        except BaseException:
            self._lock.release()
            raise

    def begin(
        self, summary: Summary, settings: LabSettings, inputs: Mapping[str, bytes], columns: Sequence[str]
    ) -> None:
        """Write a sitting's first files, and open the journal.

        The summary comes first, since it is what makes the folder one that can be resumed.
        """
        self.save_summary(summary)
        if not summary.readings:
            replace_file(self.readings_path, ",".join([*COLUMNS, *columns]) + "\n")
        resumed = bool(summary.readings) or _has_played(summary)
        self._journal = self.readings_path.open("ab")  # while it is open, Excel cannot lock the file against us
        for name, content in (self._lab_files(settings, resumed) | dict(inputs)).items():
            replace_file(self.path / "inputs" / name, content)
        replace_file(self._reserve_path, os.urandom(_RESERVE_BYTES))

    def append(self, entries: Sequence[Entry], bits: int) -> None:
        before, self._written = self._count(), None  # if a signal cuts this short, the rows are counted anew
        append_entries(self.readings_path, entries, bits)
        self._written = before + len(entries)

    def add_columns(self, names: Sequence[str]) -> None:
        """Give the open journal further columns."""
        if self._journal:
            self._journal.close()  # Windows replaces no open file
        try:
            add_columns(self.readings_path, names)
        finally:
            self._journal = self.readings_path.open("ab")

    def free_reserve(self) -> None:
        """Give back the space set aside so that the last summary fits on a full disk."""
        with contextlib.suppress(OSError):
            self._reserve_path.unlink()

    def release(self) -> None:
        if self._journal:
            self._journal.close()
        self._lock.release()

    def save_summary(self, summary: Summary) -> None:
        """Write `summary.json`, after the readings that it counts have reached the disk."""
        if self._journal:
            os.fsync(self._journal.fileno())
        summary.readings = self._count()
        replace_file(self.summary_path, summary.to_json())

    def read_summary(self) -> Summary:
        """The summary as it truly stands: a run whose process has died is `interrupted`, and its file is mended."""
        if not self.summary_path.is_file():
            raise InputError(f"{self.path}: no summary.json, so it is no run folder")
        summary = self._stored_summary()
        with contextlib.suppress(PermissionError):
            if summary.status == "running" and self._try_lock():
                try:
                    summary = self._mended_summary()
                finally:
                    self._lock.release()
        return summary

    def last_plan_path(self, summary: Summary) -> Path:
        """The plan that was given or, after `play`, the newest that took over from it."""
        newest = self.path / PLAN_NAME
        return newest if _has_played(summary) and newest.exists() else self.plan_path

    def link_path(self, folder: str, link: str, suffix: str = ".npz") -> Path:
        return self.path / folder / f"{parse_link(link).file_stem}{suffix}"

    def save_playback(self, link: str, play: Playback) -> None:
        replace_file(self.link_path("plays", link), npz_bytes(asdict(play)))

    def read_playback(self, link: str) -> Playback | None:
        path = self.link_path("plays", link)
        if not path.exists():
            return None
        arrays = _read_all(path, list(Playback.__dataclass_fields__), optional=["timed_by_host"])
        fields: dict[str, Any] = {name: each.real if each.ndim else each.real.item() for name, each in arrays.items()}
        # Version 1 did not say who timed it. Only a host's edges differ from the planned ones by more than a tick.
        fields.setdefault("timed_by_host", np.abs(fields["edges_s"] - fields["planned_edges_s"]).max() > 1e-5)
        return Playback(**fields)

    def read_fit(self, link: str) -> tuple[Real, Real, NDArray[np.bool_]]:
        """A sounded link's measured and predicted gains in dB, and which readings the fit had not seen; each (M,)."""
        arrays = _read_all(self.link_path("fits", link), ["measured_db", "predicted_db", "unseen"])
        return arrays["measured_db"].real, arrays["predicted_db"].real, arrays["unseen"].real > 0

    def read_link(self, link: str) -> Link:
        """A sounded link, as it was fitted."""
        return fitted.read_link(self.link_path("links", link))

    def _try_lock(self) -> bool:
        try:
            self._lock.acquire()
        except Timeout:
            return False
        return True

    def _refuse_to_overwrite(self, resume: bool) -> None:
        if self.summary_path.exists():
            if not resume and (self._count() or not self._is_barely_begun()):
                raise InputError(
                    f"{self.path} already holds a run; choose another folder, or continue the command that made it "
                    "with --resume"
                )
        elif self.path.exists() and any(not child.name.startswith(".") for child in self.path.iterdir()):
            raise InputError(f"{self.path} is not empty and holds no run; choose a new folder")

    def _is_barely_begun(self) -> bool:
        try:
            summary = self._stored_summary()
            return summary.status != "complete" and not _has_played(summary)
        except InputError:
            return False

    def _stored_summary(self) -> Summary:
        summary = read_record(self.summary_path, "run folder", Summary)
        summary.readings = self._count()
        return summary

    def _mended_summary(self) -> Summary:
        """The stored summary, with a run that was killed marked as interrupted. The caller must hold the lock."""
        summary = self._stored_summary()
        if summary.status == "running":
            summary.status, summary.error = "interrupted", "the process was killed before it could clean up"
            if KILLED_ALARM not in summary.not_made_safe:
                summary.not_made_safe.append(KILLED_ALARM)
            self.free_reserve()
            self.save_summary(summary)
        return summary

    def _lab_files(self, settings: LabSettings, resumed: bool) -> dict[str, bytes]:
        """The lab's files by name: `lab.toml`, or `lab2.toml` and so on if it has changed since an earlier sitting."""
        for number in itertools.count(1):
            files = self_contained(settings, f"lab{number if number > 1 else ''}.toml")
            paths = {self.path / "inputs" / name: content for name, content in files.items()}
            if not resumed or all(not path.exists() or path.read_bytes() == data for path, data in paths.items()):
                break
        return files

    def _count(self) -> int:
        if self._written is not None:
            return self._written
        return count_entries(self.readings_path) if self.readings_path.exists() else 0


def load_summary(folder: str | Path) -> Summary:
    """A run folder's summary. A run whose process has died is `interrupted`."""
    return RunFolder(Path(folder)).read_summary()


def _has_played(summary: Summary) -> bool:
    """Whether the folder holds a play, which keeps no readings but has a log that must not be lost."""
    return summary.play is not None


def _read_all(path: Path, names: list[str], optional: Sequence[str] = ()) -> dict[str, np.ndarray]:
    arrays, _ = read_arrays(path, names)
    if absent := [name for name in names if name not in arrays and name not in optional]:
        raise InputError(f"{path}: {', '.join(absent)} missing")
    return arrays
