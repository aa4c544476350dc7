"""One sitting at the bench that writes to a run folder, and ends safe and with a true status however it ends."""

import contextlib
import logging
import platform
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from controller.bench.bench import Bench
from controller.bench.devices import raise_alarm
from controller.bench.interrupts import work_then_clean_up
from controller.bench.prompt import prompt_to_move
from controller.bench.simulation import devices_of
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.runs.fingerprints import job_fingerprints, link_setup
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.journal import Entry, append_entries, read_entries
from controller.runs.progress import Progress, unheard
from controller.runs.resume import take_over, take_up
from controller.runs.summary import Summary
from drivers.errors import BusyError
from drivers.interfaces import SIMULATED_MARK, Reading

_MOST_WARNINGS = 100
_SOFTWARE = ("irsctl", "numpy", "scipy", "pyserial", "pyvisa", "pyvisa-py")
_log = logging.getLogger(__name__)


class Session:
    """What the body of a job works with."""

    def __init__(self, job: Job, folder: RunFolder, summary: Summary, bench: Bench) -> None:
        self.job, self.folder, self.summary, self.bench = job, folder, summary, bench
        self.progress: Progress = job.progress or unheard
        self.entries: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        """The readings so far, by stage and link."""
        surface = job.lab.surface
        for entry in read_entries(folder.readings_path, surface.elements, surface.bits) if summary.readings else ():
            self.entries[entry.stage, entry.link].append(entry)

    def links_to_do(self) -> list[str]:
        return [link for link in self.summary.pending_links if self.job.only is None or link in self.job.only]

    def visit(self, stage: str, link: str) -> None:
        """Go to a link, and read its noise floor. Whoever asks for one link alone has put the antenna there."""
        alone = self.job.only is not None and len(self.job.only) == 1
        self._stage = stage
        self.bench.go_to(link, None if alone else self.job.move or prompt_to_move)
        attempt, earlier = str(self.summary.attempts.get(link, 1)), self.entries[stage, link]
        self._setup = f"{link_setup(self.bench, stage)}-{attempt}"
        if earlier and earlier[0].setup != self._setup:
            asked = earlier[0].setup.rpartition("-")[2] != attempt
            _log.warning("%s is begun again, %s", link, "as asked" if asked else "since its settings have changed")
            earlier.clear()
            self.folder.link_path("plays", link).unlink(missing_ok=True)
        if self.bench.route.source and not earlier:
            self.store([("floor", None, None, self.bench.read_floor())])

    def hold(self, role: str, codes: Codes | None, slot: int | None = None) -> None:
        self.store([(role, codes, slot, self.bench.read(codes))])

    def store(self, readings: Sequence[tuple[str, Codes | None, int | None, Reading]]) -> None:
        """Each is a role, a pattern, a slot's number and what the meter read, on the link being visited."""
        bench, link = self.bench, self.bench.route.link
        levels = bench.unit, bench.source_dbm, bench.route.loss_db
        entries = [
            Entry(self._stage, link, role, codes, slot, reading.level_db, *levels, reading.s21, self._setup)
            for role, codes, slot, reading in readings
        ]
        append_entries(self.folder.readings_path, entries, self.job.lab.surface.bits)
        self.entries[self._stage, link] += entries

    def finish_link(self, link: str) -> None:
        self.summary.pending_links.remove(link)
        self.folder.save_summary(self.summary)


def run_job(job: Job, body: Callable[[Session], None]) -> Summary:
    """Claim the folder, open the bench, and call `body`. RF is off and the summary true before anything is raised."""
    job.check()
    folder = RunFolder(job.folder)
    fingerprints = job_fingerprints(job.lab, job.links, job.dry_run, job.truth, job.inputs)
    with contextlib.ExitStack() as stack:
        wired = stack.enter_context(devices_of(job.lab, job.dry_run, job.truth))
        summary = folder.claim(resume=job.resume or job.redo)
        stack.callback(folder.release)
        if summary is None:
            summary = _new_summary(job, fingerprints)
        elif not take_up(job, summary, fingerprints):
            if job.report and not folder.report_path.exists():
                _write_report(folder, quietly=False)
            return summary
        stack.enter_context(_warnings_into(summary.warnings))
        _sit(job, folder, summary, Bench(wired, job.links), body)
    return summary


def _sit(job: Job, folder: RunFolder, summary: Summary, bench: Bench, body: Callable[[Session], None]) -> None:
    ended_by: BaseException | None = None

    def work() -> None:
        summary.status, summary.error, summary.ended_utc = "running", None, None
        folder.begin(summary, job.lab.settings, job.inputs)
        session = Session(job, folder, summary, bench)
        bench.open()
        _note_devices(job, summary, bench.rig.identities)
        folder.save_summary(summary)
        body(session)

    def clean_up(failure: BaseException | None) -> None:
        nonlocal ended_by
        if isinstance(failure, BusyError):  # the bench is another process's, and any earlier alarm stands
            summary.not_made_safe += bench.rig.shut_down()
        else:
            if summary.not_made_safe:
                take_over(bench, job.links, summary.not_made_safe)
            summary.not_made_safe = bench.rig.shut_down()
        summary.retries += bench.retries
        summary.ended_utc = _now_utc()
        summary.status, summary.error = _outcome(failure, summary)
        folder.free_reserve()
        try:
            folder.save_summary(summary)
        except OSError as error:
            failure = failure or error
        ended_by = failure

    work_then_clean_up(work, clean_up)
    if ended_by and summary.readings and not summary.not_made_safe and job.command != "demo":
        _log.warning("stopped with the bench safe and %d readings kept; --resume continues", summary.readings)
    try:
        if job.report:
            _write_report(folder, quietly=ended_by is not None)
    finally:
        raise_alarm(summary.not_made_safe, ended_by)


def _write_report(folder: RunFolder, quietly: bool) -> None:
    """After a fault or Ctrl-C the user is waiting, so the plots are left for `irsctl report`."""
    from controller.reports.page import write_report

    with contextlib.suppress(OSError, InputError) if quietly else contextlib.nullcontext():
        write_report(folder.path, plots=not quietly)


def _outcome(failure: BaseException | None, summary: Summary) -> tuple[Any, str | None]:
    if isinstance(failure, KeyboardInterrupt):
        return "interrupted", "stopped by Ctrl-C or a signal"
    if failure is not None:
        return "failed", str(failure) or repr(failure)
    if summary.not_made_safe:
        return "failed", "the bench could not be made safe at the end"
    return ("interrupted", None) if summary.pending_links else ("complete", None)


def _new_summary(job: Job, fingerprints: dict[str, str]) -> Summary:
    software = {name: version(name) for name in _SOFTWARE}
    return Summary(
        command=job.command,
        simulated=job.dry_run,
        started_utc=_now_utc(),
        pending_links=list(job.links),
        rows=job.lab.surface.rows,
        columns=job.lab.surface.columns,
        software=software | {"python": platform.python_version(), "system": platform.platform()},
        fingerprints=fingerprints,
    )


def _note_devices(job: Job, summary: Summary, identities: Mapping[str, str]) -> None:
    """Twins that `irsctl sim` serves are reached like real devices, and known only by their identity."""
    simulated = job.dry_run or any(SIMULATED_MARK in identity for identity in identities.values())
    if summary.readings and simulated != summary.simulated:
        raise InputError(f"{job.folder} cannot be resumed: simulated and real readings would be mixed")
    summary.simulated = simulated
    for name, identity in identities.items():
        if summary.devices.get(name, identity) != identity:
            _log.warning("%s was %s when the earlier readings were taken", name, summary.devices[name])
        summary.devices[name] = identity


@contextlib.contextmanager
def _warnings_into(warnings: list[str]) -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("controller", "drivers")]
    has_no_handler = not loggers[0].hasHandlers()

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in warnings and len(warnings) < _MOST_WARNINGS:
                warnings.append(record.getMessage())
            if has_no_handler and logging.lastResort:
                logging.lastResort.handle(record)

    keeper = Keeper(logging.WARNING)
    for logger in loggers:
        logger.addHandler(keeper)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(keeper)


def _now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
