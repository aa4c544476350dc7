"""A stream of IQ samples that is drained all the time, and that knows how old its samples are."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from drivers.errors import DeviceError

Samples = NDArray[np.complex64]

_CLOCK_TOLERANCE = 200e-6


class SamplesLost(DeviceError):
    """The radio's queue overflowed, so the recording has a gap."""


class SampleStream:
    """A radio's samples, drained all the time and dated.

    A thread calls `receive`, which returns what has arrived within a short wait, or raises `DeviceError`.

    Sample 0 is dated to `asked_s`, when the stream was asked for, and sample n to n/rate later: however long a queue
    has built up, no sample is taken for younger than it is. No sample arrives before it is taken, so an early arrival
    moves the date back. `latency_s` covers what a radio holds back from before it was asked.
    """

    def __init__(
        self,
        place: str,
        receive: Callable[[], Samples],
        rate_hz: float,
        asked_s: float,
        latency_s: float,
        timeout_s: float,
    ) -> None:
        self._place = place
        self._receive = receive
        self._rate_hz = rate_hz
        self._latency_s = latency_s
        self._timeout_s = timeout_s
        self._changed = threading.Condition()
        self._received = 0
        self._origin_s = asked_s
        self._arrived_s = time.perf_counter()
        self._kept: list[Samples] | None = None
        self._kept_from = self._keep_until = 0
        self._error: DeviceError | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._thread.join(self._timeout_s + 1)

    def wait_for(self, count: int) -> None:
        """Wait until `count` samples have arrived since the stream began."""
        with self._changed:
            allowed_s = self._timeout_s + self._latency_s
            deadline_s = time.perf_counter() + allowed_s + 2 * (count - self._received) / self._rate_hz
            while self._error is None and self._received < count:
                wait_s = min(deadline_s, self._arrived_s + allowed_s) - time.perf_counter()
                if wait_s <= 0:
                    raise DeviceError(
                        f"{self._place} sends too few samples, or none. Check its connection and that no other "
                        "program holds it, or lower sample_rate_hz."
                    )
                self._changed.wait(wait_s)
            if self._error:
                raise self._error

    def backlog_s(self) -> float:
        """How much has been sampled and has not yet arrived."""
        with self._changed:
            return max(0.0, time.perf_counter() - self._origin_s - self._received / self._rate_hz)

    def skip_to_now(self) -> None:
        """Wait until samples that were taken after this call arrive."""
        self.wait_for(self._fresh_count() + 1)

    def keep(self, most: int) -> None:
        """Begin a recording with the next sample to arrive, which may be an old one."""
        with self._changed:
            self._kept, self._kept_from, self._keep_until = [], self._received, self._received + most

    def fresh_index(self) -> int:
        """The place in the recording from which on every sample will have been taken after this moment."""
        return self._fresh_count() - self._kept_from

    def take(self, count: int) -> Samples:
        """Wait for the recording's first `count` samples, and end it."""
        try:
            self.wait_for(min(self._kept_from + count, self._keep_until))
        finally:
            with self._changed:
                kept, self._kept = self._kept, None
        if not kept:
            raise DeviceError(f"{self._place} has no capture to fetch: arm it first.")
        return np.concatenate(kept)[:count]

    def _fresh_count(self) -> int:
        with self._changed:
            return self._received + math.ceil((self.backlog_s() + self._latency_s) * self._rate_hz)

    def _drain(self) -> None:
        try:
            while not self._stopping:
                if len(samples := self._receive()):
                    self._note(samples)
        except DeviceError as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _note(self, samples: Samples) -> None:
        with self._changed:
            if self._kept is not None and self._received < self._keep_until:
                self._kept.append(samples)
            self._received += len(samples)
            now_s = time.perf_counter()
            drift_s = _CLOCK_TOLERANCE * (now_s - self._arrived_s)
            self._origin_s = min(self._origin_s + drift_s, now_s - self._received / self._rate_hz)
            self._arrived_s = now_s
            self._changed.notify_all()
