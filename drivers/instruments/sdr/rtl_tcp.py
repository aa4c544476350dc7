"""An RTL-SDR behind an rtl_tcp server: 5-byte commands that are never answered, and endless 8-bit IQ."""

import contextlib
import select
import socket
import struct
import time

import numpy as np

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.sdr.rtl_tuners import TUNERS, Tuner, warn_if_out_of_range
from drivers.instruments.sdr.stream import Samples, SampleStream
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import SIMULATED_MARK
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_SET_FREQUENCY, _SET_RATE, _SET_MANUAL_GAIN, _SET_GAIN, _SET_DIGITAL_AGC = 1, 2, 3, 4, 8
_SET_TEST_MODE, _SET_DIRECT_SAMPLING = 7, 9
_DEFAULT_PORT = 1234
_DEFAULT_RATE_HZ = 1_024_000
_DEFAULT_GAIN_DB = 30.0
_DEFAULT_LATENCY_S = 0.3  # two of the server's buffers at the default rate, and a margin
_LONGEST_BACKLOG_S = 1.0
_POLL_S = 0.02
_TUNER_NAMES = dict(enumerate(TUNERS, 1)) | {int.from_bytes(b"SIM!"): SIMULATED_MARK}
_OTHER_TUNER = Tuner(highest_hz=2**32 - 1, bands_mhz=())


def rtl_tcp_address(name: str, settings: InstrumentSettings) -> tuple[str, int]:
    """The host and port in `resource`, or a `SettingsError`."""
    host, colon, port = settings.resource.rpartition(":")
    if not colon:
        host, port = port, str(_DEFAULT_PORT)
    bare_host = host.strip("[]")
    if not (bare_host and port.isdigit() and 0 < int(port) < 65536) or (":" in host and host == bare_host):
        raise SettingsError(f'[instruments.{name}]: resource must be "HOST:PORT", not {settings.resource!r}.')
    return bare_host, int(port)


def rtl_tcp_rate_hz(name: str, settings: InstrumentSettings) -> int:
    """The sample rate to set, or a `SettingsError` if an RTL-SDR cannot have it."""
    rate_hz = round(settings.sample_rate_hz or _DEFAULT_RATE_HZ)
    if not (225_000 < rate_hz <= 300_000 or 900_000 < rate_hz <= 3_200_000):
        raise SettingsError(
            f"[instruments.{name}]: an RTL-SDR takes a sample_rate_hz of 225001 to 300000, or 900001 to 3200000."
        )
    return rate_hz


def check_rtl_tcp(name: str, settings: InstrumentSettings) -> None:
    """Raise `SettingsError` for a sample rate or an address that cannot work. No I/O."""
    rtl_tcp_rate_hz(name, settings)
    if settings.resource:
        rtl_tcp_address(name, settings)


class RtlTcpRadio:
    """A `Radio` that is one connection to an rtl_tcp server."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        self.place = f"Instrument {name!r} at {settings.resource}"
        self.rate_hz: float = rtl_tcp_rate_hz(name, settings)
        self.retries = 0
        self._name = name
        self._settings = settings
        self._latency_s = settings.latency_or(_DEFAULT_LATENCY_S)
        self._connect()

    def tune(self, carrier_hz: float) -> float:
        if not self.rate_hz < carrier_hz <= self._tuner.highest_hz:
            raise SettingsError(
                f"[instruments.{self._name}]: this RTL-SDR cannot tune to the carrier, {carrier_hz / 1e6:g} MHz; "
                f"it reaches {self._tuner.highest_hz / 1e6:.0f} MHz. Use another meter."
            )
        warn_if_out_of_range(self.place, self._tuner_name, carrier_hz)
        self._centre_hz = round(carrier_hz - self.rate_hz / 4)
        self._gain_db = self._nearest_gain_db()
        self._send_settings()
        return self._centre_hz

    def start(self) -> SampleStream:
        if self._stream.backlog_s() > _LONGEST_BACKLOG_S + self._latency_s:
            # The server has queued or silently dropped samples. It starts afresh for a new client.
            self.close()
            self._connect()
            self._send_settings()
            self.retries += 1
        return self._stream

    def pause(self) -> None:
        """Leave the stream running, since the server would otherwise queue half a minute of old samples."""

    def confirm(self) -> None:
        """Do nothing, since no setting can be read back.

        The server takes one client, so no other can change it meanwhile.
        """

    def close(self) -> None:
        self._stream.stop()
        self._socket.close()

    def _connect(self) -> None:
        asked_s = time.perf_counter()
        with contextlib.ExitStack() as on_failure:
            try:
                address = rtl_tcp_address(self._name, self._settings)
                self._socket = on_failure.enter_context(socket.create_connection(address, self._settings.timeout_s))
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                greeting = b""
                while len(greeting) < 12:
                    greeting += self._some_bytes(12 - len(greeting))
            except (OSError, UnicodeError) as error:
                raise self._unreachable(error) from None
            magic, tuner, gains = struct.unpack(">4sII", greeting)
            if magic != b"RTL0":
                raise DeviceError(f"{self.place} is not an rtl_tcp server: it said {greeting!r}. Check the port.")
            self._send([(_SET_RATE, round(self.rate_hz))])  # at once, since samples are dated by their count
            on_failure.pop_all()
        self._tuner_name = _TUNER_NAMES.get(tuner, "unknown")
        self._tuner = TUNERS.get(self._tuner_name, _OTHER_TUNER)
        self.identity = f"rtl_tcp, {self._tuner_name} tuner, {gains} gain steps"
        self._odd_byte = b""
        self._stream = SampleStream(
            self.place, self._receive, self.rate_hz, asked_s, self._latency_s, self._settings.timeout_s
        )

    def _nearest_gain_db(self) -> float:
        stated_db = self._settings.gain_db
        wanted_db = _DEFAULT_GAIN_DB if stated_db is None else stated_db
        gain_db = min(self._tuner.gains_db or [wanted_db], key=lambda step_db: abs(step_db - wanted_db))
        if stated_db not in (None, gain_db):
            _log.warning("%s has a gain of %g dB, its step nearest to gain_db = %g.", self.place, gain_db, stated_db)
        return gain_db

    def _send_settings(self) -> None:
        commands = [
            (_SET_DIRECT_SAMPLING, 0),  # first, since it starts the tuner afresh
            (_SET_TEST_MODE, 0),
            (_SET_RATE, round(self.rate_hz)),
            (_SET_FREQUENCY, self._centre_hz),
            (_SET_MANUAL_GAIN, 1),
            (_SET_DIGITAL_AGC, 0),
            (_SET_GAIN, round(10 * self._gain_db) % 2**32),
        ]
        for _ in range(2):  # nothing confirms a command, so repeat them once the server is seen to be running
            self._send(commands)
            self._stream.skip_to_now()

    def _send(self, commands: list[tuple[int, int]]) -> None:
        try:
            self._socket.sendall(b"".join(struct.pack(">BI", *command) for command in commands))
        except OSError as error:
            raise self._unreachable(error) from None

    def _receive(self) -> Samples:
        try:
            ready = select.select([self._socket], [], [], _POLL_S)[0]
            data = self._odd_byte + (self._some_bytes(1 << 18) if ready else b"")
        except (OSError, ValueError) as error:
            raise self._unreachable(error) from None
        whole = len(data) & ~1
        self._odd_byte = data[whole:]
        return (np.frombuffer(data[:whole], np.uint8).astype(np.float32) / 127.5 - 1).view(np.complex64)

    def _some_bytes(self, most: int) -> bytes:
        if data := self._socket.recv(most):
            return data
        raise ConnectionResetError("the server hung up")

    def _unreachable(self, error: Exception) -> DeviceError:
        return DeviceError(
            f"{self.place} cannot be reached ({error}). Check that rtl_tcp is running there and has no other client."
        )
