"""A script's bench from its opening to its end, whether the script closes it, drops it, opens it anew or exits."""

import atexit
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from controller.bench.bench import Bench
from controller.bench.interrupts import GuardedStack, uninterruptible
from controller.bench.opening import BenchBlock, LeftOpen
from controller.bench.places import addresses_of, places_of
from controller.bench.signal_handlers import restore_handlers
from controller.experiments.script.log import ScriptLog
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.job import Job
from controller.runs.sitting import Sitting
from drivers.errors import DeviceError
from drivers.warning_log import WarningLog

_DROP_PATIENCE_S = 10.0
_open_sessions: list["Session"] = []
_log = WarningLog(__name__)


class Session:
    """The open devices and run folder behind one `ScriptBench`."""

    bench: Bench

    def __init__(self, lab: Lab, dry_run: bool, folder: Path | None) -> None:
        self.folder = folder
        self.log: ScriptLog | None = None
        self.is_closed = False
        self.closed_because = ""
        """The end of the sentence "the bench is closed", if the script did not close it."""
        self._claims = _claims_of(lab, dry_run, folder)
        self._stack = contextlib.ExitStack()
        self._closing = threading.RLock()
        self._process, self._thread = os.getpid(), threading.current_thread()
        self._is_in_with_block = False

    @classmethod
    def without_folder(
        cls, lab: Lab, dry_run: bool, truth: Channels | Multiport | None, move: Callable[[str], None] | None
    ) -> Self:
        """Open a bench whose readings only the script keeps."""
        session = cls(lab, dry_run, None)
        with session._opening() as stack:
            session.bench = stack.enter_context(BenchBlock(lab, dry_run=dry_run, truth=truth, move=move))
            _open_devices(session.bench)
        return session

    @classmethod
    def with_folder(cls, job: Job) -> Self:
        """Open a bench whose readings go into the job's folder."""
        session = cls(job.lab, job.dry_run, job.folder)
        with session._opening() as stack:
            sitting = Sitting(job, stack)
            guarded = stack.enter_context(GuardedStack(every_signal=True))
            # In a context of its own, or the folder would take the warnings of all else that the script does.
            recorder = contextvars.copy_context().run(sitting.begin, guarded, _open_devices)
            session.bench, session.log = recorder.bench, ScriptLog(recorder)
        return session

    def enter(self, is_with_block: bool) -> None:
        """Make the bench this thread's. While a `with` block holds it, no later `open_bench` takes it away."""
        self._is_in_with_block, self._thread = is_with_block, threading.current_thread()
        self.bench.block.in_main_thread &= self._thread is threading.main_thread()

    @uninterruptible
    def close(self, failure: BaseException | None) -> None:
        """Make all safe and finish the folder. `failure` is what ended the work, if anything did."""
        with self._closing:
            if self.is_closed:
                return
            self.is_closed = True
            try:
                if failure is None:
                    self._stack.close()
                else:
                    self._stack.__exit__(type(failure), failure, failure.__traceback__)
            finally:
                atexit.unregister(self._end_unclosed)
                with contextlib.suppress(ValueError):
                    _open_sessions.remove(self)

    def drop(self) -> None:
        """End a bench to which the script no longer refers.

        The garbage collector calls this, in any thread and whatever locks that holds. So another thread does the work.
        """
        if self.is_closed:
            return
        closer = threading.Thread(target=self._end_unclosed, name="dropped bench")
        try:
            closer.start()
        except RuntimeError:  # Python is exiting, and starts no more threads
            self._end_unclosed()
        else:
            closer.join(_DROP_PATIENCE_S)
        restore_handlers()

    @contextlib.contextmanager
    def _opening(self) -> Iterator[contextlib.ExitStack]:
        """Make way for this bench. Yields the stack that `close` unwinds, which a failure to open does at once."""
        for earlier in list(_open_sessions):
            if earlier._claims & self._claims and earlier._was_left_open():
                _log.warning("a bench that was opened earlier was still open, so it has been closed")
                earlier.closed_because = ", since open_bench was called again for its devices or its folder"
                earlier._end_unclosed()
        try:
            yield self._stack
            _open_sessions.append(self)
            atexit.register(self._end_unclosed)
        except BaseException as failure:
            self.close(failure)
            raise

    def _was_left_open(self) -> bool:
        """Whether this bench is in nobody's hands: no `with` block holds it, and no other thread that still runs."""
        is_another_threads = self._thread is not threading.current_thread() and self._thread.is_alive()
        is_held = self._is_in_with_block or is_another_threads
        return self.is_closed or self.bench.block.is_safe or not is_held

    def _end_unclosed(self) -> None:
        """Close in the script's place. There is nobody to raise an error to, so it is logged."""
        if os.getpid() == self._process:  # a forked worker has only a copy
            try:
                self.close(LeftOpen("the script did not close the bench"))
            except (DeviceError, InputError, OSError) as error:
                _log.error("%s", error)


def _open_devices(bench: Bench) -> None:
    bench.open(may_lack_meter=True)


def _claims_of(lab: Lab, dry_run: bool, folder: Path | None) -> set[str | Path]:
    """What two benches cannot both have: the keys of the lab's real devices, and the folder."""
    claims: set[str | Path] = {folder.resolve()} if folder else set()
    if not dry_run:
        claims.update(key for place in places_of(lab) for key in addresses_of(lab, place))
    return claims
