"""A SoapySDR transmitter as a CW source. The tone lasts only while this process feeds it."""

import contextlib
import math
import threading
import time

import numpy as np

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.sdr.soapy import POLL_US, TIMEOUT, TX, UNDERFLOW, SoapyChannel
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import InstrumentKind

_UNCALIBRATED_DBFS = -6.0
_HIGHEST_DBFS = -1.0
_LOWEST_DBFS = -50.0
_DEFAULT_LATENCY_S = 0.1
_BUFFER_SAMPLES = 8192
_END_BURST = 2
_CLOCK_TOLERANCE = 200e-6
_MAX_QUEUED_REPORTS = 1000
_UNREPORTED_GAP_S = 1.0  # what is believed of a radio that has a status to tell its underflows with
_QUEUED_TRANSFERS = 5  # a HackRF sends four empty ones first, and may add one before the first write


class SoapySource(SoapyChannel):
    """A source whose tone is a quarter of the rate above the oscillator, so that leakage misses the meter's band."""

    kind: InstrumentKind = "sdr-source"

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        self._tone: np.ndarray | None = None
        self._feeder: threading.Thread | None = None
        self._stopping = threading.Event()
        self._flowing = threading.Event()
        self._error: DeviceError | None = None
        self._ever_switched = False
        self._has_paused = False
        self._allowed_gap_s = math.inf
        self._next_write = threading.Event()
        super().__init__(name, settings, TX)

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float | None:
        self._settings.check_level(self._name, level_dbm)
        offset_db = self._settings.offset_db
        level_dbfs = _UNCALIBRATED_DBFS if offset_db is None else level_dbm - offset_db
        if not _LOWEST_DBFS <= level_dbfs <= _HIGHEST_DBFS:
            raise SettingsError(
                f"[instruments.{self._name}]: {level_dbm:g} dBm is {level_dbfs:g} dBFS at this offset_db, and the tone "
                f"must lie between {_LOWEST_DBFS:g} and {_HIGHEST_DBFS:g} dBFS. Change the level, or gain and offset."
            )
        self.set_output(False)
        self._tone = None
        centre_hz = self._tune(frequency_hz, 1 / 4, -math.inf)
        cycles = round((frequency_hz - centre_hz) / self.rate_hz * _BUFFER_SAMPLES)  # whole, so that buffers join up
        phase = 2 * np.pi * cycles * np.arange(_BUFFER_SAMPLES) / _BUFFER_SAMPLES
        self._tone = (10 ** (level_dbfs / 20) * np.exp(1j * phase)).astype(np.complex64)
        return None if offset_db is None else level_dbm

    def set_output(self, on: bool) -> None:
        """Switch the tone.

        It raises if the tone has failed or paused since it was last asked, which makes the readings since void.
        """
        if on and self._tone is None:
            raise DeviceError(f"{self.place} has not been configured: its output stays off until it has a level.")
        if on and self._feeder is None:
            self._start()
        elif on:
            self._check_tone()
        elif not on and self._active:
            self._stop()
            self._wait_for_queue()
        elif not on and not self._ever_switched:
            # A killed process may have left the transmitter powered, which closing a stream undoes.
            self._open_stream()
            self._close_stream()
        self._ever_switched = True
        if self._error:
            error, self._error = self._error, None
            with contextlib.suppress(DeviceError):  # the first fault is the one to tell
                self._stop()
            raise error

    def make_safe(self) -> None:
        self.set_output(False)

    def close(self) -> None:
        with contextlib.suppress(DeviceError):
            self._stop()
        super().close()

    def _start(self) -> None:
        self._stopping.clear()
        self._flowing.clear()
        self._allowed_gap_s = math.inf
        self._activate()
        feeder = threading.Thread(target=self._feed, args=[self._tone], daemon=True)
        feeder.start()
        self._feeder = feeder
        self._flowing.wait(self._settings.timeout_s + 1)
        with self._translated("transmitting"):
            queued_s = _QUEUED_TRANSFERS * self._device.getStreamMTU(self._handle) / self.rate_hz
        self._wait_for_queue(queued_s)
        has_status = self._reports_underflow() is not None  # those of the start are of no concern
        self._has_paused = False
        self._allowed_gap_s = queued_s + max(
            self._settings.latency_or(_DEFAULT_LATENCY_S), _UNREPORTED_GAP_S if has_status else 0.0
        )

    def _check_tone(self) -> None:
        """Raise if the radio has run out of samples. It may tell that only when it is next written to."""
        self._next_write = written = threading.Event()
        deadline_s = time.perf_counter() + self._settings.timeout_s + 1
        while not (written.wait(POLL_US / 1e6) or self._error):
            if time.perf_counter() > deadline_s:
                raise DeviceError(f"{self.place} no longer takes samples. Check its cable and its driver.")
        if self._error:
            return
        self.confirm()
        if self._reports_underflow() or self._has_paused:
            self._has_paused = False
            raise DeviceError(
                f"{self.place} ran out of samples, so its tone paused: this computer was paused or busy. If that "
                "recurs, lower sample_rate_hz."
            )

    def _reports_underflow(self) -> bool | None:
        """Empty the stream's status queue. None: this radio has none."""
        codes: list[int] = []
        with contextlib.suppress(Exception):  # a module that has none may also throw
            while len(codes) < _MAX_QUEUED_REPORTS:
                codes.append(self._device.readStreamStatus(self._handle, timeoutUs=0).ret)
                if codes[-1] not in (0, UNDERFLOW):
                    break
        if UNDERFLOW in codes:
            return True
        return False if TIMEOUT in codes else None

    def _stop(self) -> None:
        self._stopping.set()
        if self._feeder:
            self._feeder.join(self._settings.timeout_s + 1)
            self._feeder = None
        if self._active:
            # Some transmitters repeat their last buffer, so the last one is silent.
            with contextlib.suppress(Exception):
                silence = np.zeros(_BUFFER_SAMPLES, np.complex64)
                self._device.writeStream(self._handle, [silence], len(silence), _END_BURST, timeoutUs=POLL_US)
        self._deactivate()

    def _wait_for_queue(self, queued_s: float = 0.0) -> None:
        time.sleep(queued_s + self._settings.latency_or(_DEFAULT_LATENCY_S))

    def _feed(self, tone: np.ndarray) -> None:
        """Write the tone for ever, and note if the radio runs dry: by its word, or by the count of its samples."""
        sent = 0
        accepted_s = fed_until_s = time.perf_counter()
        try:
            while not self._stopping.is_set():
                rest, written = tone[sent % len(tone) :], self._next_write
                with self._translated("transmitting"):
                    count = self._device.writeStream(self._handle, [rest], len(rest), timeoutUs=POLL_US).ret
                if count == UNDERFLOW or time.perf_counter() > fed_until_s + self._allowed_gap_s:
                    self._has_paused = True
                written.set()
                if count > 0:
                    sent, accepted_s = sent + count, time.perf_counter()
                    fed_until_s = max(fed_until_s, accepted_s) + count / self.rate_hz * (1 - _CLOCK_TOLERANCE)
                    self._flowing.set()
                elif (
                    count not in (0, TIMEOUT, UNDERFLOW) or time.perf_counter() - accepted_s > self._settings.timeout_s
                ):
                    raise self._stream_error(count)
        except DeviceError as error:
            self._error = error
            self._flowing.set()
