"""Who listens to a job, besides its own folder."""

import contextlib
from collections.abc import Sequence

from controller.runs.folder import RunFolder
from controller.runs.records import Ended, Listener, Progress, Record, Started, dispensable, progress_listener


def job_listeners(progress: Progress | None, report: bool, others: Sequence[Listener] = ()) -> list[Listener]:
    """A job's listeners, in order: the progress display, the caller's own, and last the report."""
    listeners: list[Listener] = [_remove_outdated]
    if progress:
        listeners.append(progress_listener(progress))
    listeners += map(dispensable, others)
    return [*listeners, _write_report] if report else listeners


def _remove_outdated(record: Record) -> None:
    """Remove what an earlier sitting made of the readings, so that a crash cannot leave it to pass for the whole."""
    if isinstance(record, Started):
        folder = RunFolder(record.folder)
        for path in (folder.report_path, folder.results_path):
            with contextlib.suppress(OSError):  # a spreadsheet may have it open
                path.unlink()


def _write_report(record: Record) -> None:
    """Write the report when the job ends.

    After a fault or Ctrl-C the user is waiting, so the plots are left for `irsctl report`.
    """
    if isinstance(record, Ended):
        from controller.reports.page import write_report

        write_report(record.folder, plots=record.failure is None)
