"""Confirming, while the network plays, that the bench is still as it was set."""

import contextlib
import threading
import time
from collections.abc import Iterator

from controller.bench.bench import Bench
from controller.runs.summary import PlayResult
from drivers.errors import DeviceError

CHECK_PERIOD_S = 1.0


class BenchChecks:
    """Confirms the bench each second, and counts the blocks that a fault leaves in doubt."""

    def __init__(self, bench: Bench, result: PlayResult) -> None:
        self._bench, self._result = bench, result
        self._confirmed_s = self._source_checked_s = time.perf_counter()
        self._settled_blocks = result.blocks
        """How many blocks have been either confirmed or counted as unconfirmed."""

    @property
    def has_blocks_to_confirm(self) -> bool:
        return self._result.blocks > self._settled_blocks

    def confirm(self) -> None:
        """Confirm all that the blocks so far rest on. Call it within `Bench.retrying`, between calls to the board."""
        bench = self._bench
        if not bench.rf_is_on:  # a fault has had the bench opened anew
            self.note_fault()
            bench.restore()  # it counts as overcome only once the devices answer again
            return
        bench.confirm()
        if bench.route.is_vna:  # which `confirm` leaves to its readings
            self._check_source()
        self._confirmed_s = self._source_checked_s = time.perf_counter()
        self._settled_blocks = self._result.blocks

    def confirm_if_due(self) -> None:
        if not self._bench.rf_is_on or time.perf_counter() >= self._confirmed_s + CHECK_PERIOD_S:
            self.confirm()

    def note_fault(self) -> None:
        """Count the blocks since the last good check as unconfirmed."""
        self._result.unconfirmed_blocks += self._result.blocks - self._settled_blocks
        self._settled_blocks = self._result.blocks

    @contextlib.contextmanager
    def watching_source(self) -> Iterator[None]:
        """Check the source and the switch each second from another thread, while this one waits for the board.

        So no slot is delayed, whoever times it. If either fails, the source is switched off at once, and the fault is
        raised when the wait is over.
        """
        is_over, faults = threading.Event(), list[BaseException]()
        watcher = threading.Thread(target=self._watch, args=(is_over, faults), name="source watch", daemon=True)
        watcher.start()
        try:
            yield
        finally:
            is_over.set()
            watcher.join()
        if faults:
            raise faults[0]

    def _watch(self, is_over: threading.Event, faults: list[BaseException]) -> None:
        source = self._bench.route.source
        while source and not is_over.wait(self._source_checked_s + CHECK_PERIOD_S - time.perf_counter()):
            try:
                self._source_checked_s = time.perf_counter()
                self._check_source()
                self._bench.confirm_path()
            except BaseException as fault:  # such as the interrupt of a bench that is being shut down
                faults.append(fault)
                with contextlib.suppress(DeviceError, KeyboardInterrupt):  # the bench tries again, and raises an alarm
                    self._bench.devices.source(source).make_safe()
                return

    def _check_source(self) -> None:
        bench = self._bench
        if bench.route.source and bench.rf_is_on:
            bench.devices.source(bench.route.source).set_output(True)
