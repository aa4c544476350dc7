"""The thread that ends a bench whose own thread does not: because that sleeps, hangs, or has caught the interrupt."""

import threading
import time

from controller.bench.blocks import OpenBlock
from controller.bench.interrupts import UNWINDING_S, interrupt_main_thread
from controller.bench.state import BenchState
from drivers.warning_log import WarningLog

_POLL_S = 0.05
_OWN_CLEAN_UP_S = 0.3
"""How long the bench's own thread gets to leave the block, before the watchdog acts in its place."""
_log = WarningLog(__name__)


class Watchdog:
    """Looks after one open bench until `close`."""

    def __init__(self, bench: BenchState, block: OpenBlock) -> None:
        self._bench, self._block = bench, block
        self._has_ended = False
        self._handled_s = block.interrupted_s
        self._is_left = threading.Event()
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="bench watchdog", daemon=True)
        self._thread.start()

    def stand_by(self) -> None:
        """The block is being left, so from now on only answer `irsctl safe`."""
        self._is_left.set()

    def close(self) -> None:
        self._is_left.set()
        self._is_over.set()
        self._thread.join()

    def _watch(self) -> None:
        bench, block = self._bench, self._block
        while not self._is_over.wait(_POLL_S):
            if bench.is_taken_by_safe():
                bench.devices.claims.answer()
            if self._is_left.is_set():
                continue
            if not self._has_ended and bench.is_ending():
                self._has_ended = True
                self._end()
            elif block.is_owed_interrupt and time.perf_counter() > block.interrupted_s + UNWINDING_S:
                block.is_owed_interrupt = False
                self._interrupt()
            else:
                self._switch_off_if_abandoned()

    def _end(self) -> None:
        bench, block = self._bench, self._block
        is_interrupted = time.perf_counter() < block.interrupted_s + UNWINDING_S
        if not is_interrupted and not bench.devices.claims.is_asked_from_within():
            self._interrupt()
        if not self._is_left.wait(_OWN_CLEAN_UP_S):
            bench.shut_down(in_a_hurry=True)
            block.is_safe = True
            for alarm in bench.alarms.values():
                _log.error(alarm)

    def _interrupt(self) -> None:
        if self._block.in_main_thread:
            interrupt_main_thread()

    def _switch_off_if_abandoned(self) -> None:
        """Switch RF off if a script has caught Ctrl-C or a fault, and left the bench idle. A reading switches it on."""
        cut_s = max(self._block.interrupted_s, self._bench.failed_s)
        if self._handled_s < cut_s < time.perf_counter() - _OWN_CLEAN_UP_S and self._bench.pause(cut_s):
            self._handled_s = cut_s
