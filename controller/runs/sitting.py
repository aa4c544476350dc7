"""One sitting at the bench that writes to a run folder, and ends safe and with a true status however it ends."""

import contextlib
import platform
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version

from controller.bench.bench import Bench
from controller.bench.interrupts import GuardedStack, StoppedBySafe
from controller.bench.opening import BenchBlock, LeftOpen, UnsafeError
from controller.bench.simulation import devices_of
from controller.formats.io.versions import CURRENT
from controller.model.errors import InputError
from controller.runs.alarms import Alarms, inherit_alarms
from controller.runs.fingerprints import job_fingerprints
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.recorder import Recorder
from controller.runs.records import Ended, Started, warnings_to
from controller.runs.resume import check_resume
from controller.runs.summary import Status, Summary
from drivers.warning_log import WarningLog

Procedure = Callable[[Recorder], None]
_SOFTWARE = ("irsctl", "numpy", "scipy", "pyserial", "pyvisa", "pyvisa-py")
_RESUMABLE = ("sound", "focus", "run", "scan")
_log = WarningLog(__name__)


def run_job(job: Job, procedure: Procedure) -> Summary:
    """Claim the folder, open the bench, and call `procedure`. RF is off and the summary true before it raises."""
    with contextlib.ExitStack() as stack:
        sitting = Sitting(job, stack)
        if sitting.is_to_do:
            with GuardedStack(every_signal=True) as guarded:
                procedure(sitting.begin(guarded, partial(_open_devices, job)))
    return sitting.summary


class Sitting:
    """A job's folder, claimed until `stack` is unwound. The listeners are then told of the end."""

    def __init__(self, job: Job, stack: contextlib.ExitStack) -> None:
        job.check()
        folder, fingerprints = RunFolder(job.folder), job_fingerprints(job)
        self._wired = stack.enter_context(devices_of(job.lab, job.dry_run, job.truth))
        earlier = folder.claim(resume=job.resume or job.redo)
        stack.callback(folder.release)
        summary = earlier or _new_summary(job, fingerprints)
        if folder.abandoned is not None:
            inherit_alarms(summary, folder.abandoned)
        self.is_to_do = earlier is None or check_resume(job, earlier, fingerprints)
        stack.push(lambda _kind, failure, _traceback: _announce(job, Ended(folder.path, summary, failure)))
        self._job, self._folder, self.summary = job, folder, summary

    def begin(self, stack: GuardedStack, open_devices: Callable[[Bench], None]) -> Recorder:
        """Open the bench until `stack` is unwound, which makes it safe and then gives the summary its status."""
        job, folder, summary = self._job, self._folder, self.summary
        block = BenchBlock(self._wired, links=job.links_now or job.links, move=job.move)
        alarms = Alarms(folder, summary, job.dry_run)
        stack.on_exit(partial(_end, job, folder, summary, block, alarms))
        bench = stack.enter_context(block)
        stack.on_exit(partial(alarms.adopt, bench))
        summary.status, summary.error, summary.ended_utc = "running", None, None
        summary.version = CURRENT["run folder"]  # an older folder gains what this release writes
        folder.begin(summary, job.lab.settings, job.inputs, job.columns)
        recorder = Recorder(job, folder, summary, bench)
        stack.enter_context(warnings_to(recorder.emit))
        if job.redo:
            summary.found_settings.clear()
        bench.devices.found_settings = summary.found_settings
        open_devices(bench)
        alarms.watch(bench)
        _note_devices(job, summary, bench)
        folder.save_summary(summary)
        recorder.emit(Started(job.command, folder.path, job.lab, summary.simulated))
        return recorder


def _open_devices(job: Job, bench: Bench) -> None:
    # Whoever asks for one link alone has put the antennas there.
    bench.antennas_are_placed = len(job.links_now or job.links) == 1
    bench.uses_meters = job.uses_meters
    bench.open()


def _end(
    job: Job, folder: RunFolder, summary: Summary, block: BenchBlock, alarms: Alarms, failure: BaseException | None
) -> None:
    """Write the job's outcome and alarms to the summary, after the bench has shut down."""
    if block.bench is not None:
        alarms.settle(block.bench)
        summary.retries += block.bench.retries
    summary.ended_utc = _now_utc()
    summary.status, summary.error = _outcome(failure, summary)
    folder.free_reserve()
    with contextlib.suppress(OSError) if failure else contextlib.nullcontext():
        folder.save_summary(summary)
    if failure and summary.readings and not summary.not_made_safe and job.command in _RESUMABLE:
        _log.warning("stopped with the bench safe and %d readings kept; --resume continues", summary.readings)


def _announce(job: Job, ended: Ended) -> None:
    """Tell the listeners that the job has ended. No listener's failure may hide the one that ended the job."""
    for listener in job.listeners:
        with contextlib.suppress(OSError, InputError) if ended.failure else contextlib.nullcontext():
            listener(ended)


def _outcome(failure: BaseException | None, summary: Summary) -> tuple[Status, str | None]:
    if isinstance(failure, StoppedBySafe):
        return "interrupted", "stopped by irsctl safe"
    if isinstance(failure, KeyboardInterrupt):
        return "interrupted", "stopped by Ctrl-C or a signal"
    if isinstance(failure, LeftOpen):
        return "interrupted", str(failure)
    if isinstance(failure, UnsafeError):
        return "failed", "the bench could not be made safe at the end"
    if failure is not None:
        return "failed", str(failure) or repr(failure)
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


def _note_devices(job: Job, summary: Summary, bench: Bench) -> None:
    """Put each device's identity into the summary. That alone tells a twin of `irsctl sim` from a real one."""
    simulated = job.dry_run or bench.simulated
    if summary.readings and simulated != summary.simulated:
        raise InputError(f"{job.folder} cannot be resumed: simulated and real readings would be mixed")
    summary.simulated = simulated
    summary.carrier_hz, summary.bits = job.lab.settings.network.carrier_hz, job.lab.surface.bits
    for name, identity in bench.devices.identities.items():
        if summary.devices.get(name, identity) != identity:
            _log.warning("%s was %s when the earlier readings were taken", name, summary.devices[name])
        summary.devices[name] = identity


def _now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
