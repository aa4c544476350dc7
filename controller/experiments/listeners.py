"""Who listens to a job, besides its own folder."""

from collections.abc import Sequence

from controller.runs.records import Ended, Listener, Progress, Record, dispensable, progress_listener


def job_listeners(progress: Progress | None, report: bool, others: Sequence[Listener] = ()) -> list[Listener]:
    """The progress display, the caller's own listeners, and last the report."""
    listeners = [progress_listener(progress)] if progress else []
    listeners += map(dispensable, others)
    return [*listeners, _write_report] if report else listeners


def _write_report(record: Record) -> None:
    """After a fault or Ctrl-C the user is waiting, so the plots are left for `irsctl report`."""
    if isinstance(record, Ended):
        from controller.reports.page import write_report

        write_report(record.folder, plots=record.failure is None)
