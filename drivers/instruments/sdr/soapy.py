"""Radios behind SoapySDR: opening, tuning with read-back, and receiving."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.sdr.loopback import LOOPBACK_DRIVER, LoopbackDevice
from drivers.instruments.sdr.rtl_tuners import warn_if_out_of_range
from drivers.instruments.sdr.stream import Samples, SamplesLost, SampleStream
from drivers.instruments.settings import InstrumentSettings
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
TX, RX = 0, 1
TIMEOUT, OVERFLOW, UNDERFLOW = -1, -4, -7
POLL_US = 100_000
_RECEIVE_POLL_US = 2_000  # the Red Pitaya module sleeps for all of it, while its queue fills
_DEFAULT_RATE_HZ = 1e6
_DEFAULT_RX_GAIN_DB = 30.0
_DEFAULT_LATENCY_S = 0.02
_CHUNK_S = 0.005
_START_UP_OVERFLOWS = 10
_LOG_WARNINGS = 4  # SOAPY_SDR_WARNING
_DRAIN_POLL_US = 10_000
_MODES_OFF = {"digital_agc": "false", "direct_samp": "0", "testmode": "false"}  # of an RTL-SDR
_OPENING = threading.Lock()
"""Threads that open radios at once must not import SoapySDR at once."""


def soapy_arguments(name: str, settings: InstrumentSettings) -> dict[str, str]:
    """Parse `resource` into SoapySDR's arguments.

    Refuses what would make SoapySDR search the network, or try an address that the lab file does not name.
    """
    pairs = (part.partition("=") for part in settings.resource.split(",") if part.strip())
    arguments = {key.strip(): value.strip() for key, _, value in pairs}
    if not arguments.get("driver"):
        raise SettingsError(
            f'[instruments.{name}]: resource must name a SoapySDR driver, as in "driver=uhd,serial=1234". '
            "`SoapySDRUtil --info` lists those installed."
        )
    needed = {"redpitaya": "addr", "remote": "remote", LOOPBACK_DRIVER: "port"}.get(arguments["driver"])
    if needed and not arguments.get(needed):
        raise SettingsError(f"[instruments.{name}]: resource must give {needed}= for driver={arguments['driver']}.")
    return arguments


def check_soapy(name: str, settings: InstrumentSettings) -> None:
    """Raise `SettingsError` for a `resource` that cannot be used. No I/O."""
    if settings.resource:
        soapy_arguments(name, settings)


def check_one_pluto(radios: Mapping[str, InstrumentSettings]) -> None:
    """Refuse a lab with two PlutoSDRs.

    SoapyPlutoSDR keeps one connection for the whole process, so a second address would open the first radio.
    """
    arguments = {name: soapy_arguments(name, settings) for name, settings in radios.items() if settings.resource}
    plutos = [name for name in arguments if arguments[name]["driver"] == "plutosdr"]
    for name in plutos[1:]:
        if arguments[name] != arguments[plutos[0]]:
            raise SettingsError(
                f"[instruments.{plutos[0]}] and [instruments.{name}] name two PlutoSDRs, but SoapySDR opens only one "
                "in a process, so both would be the same radio. If they are one radio, give both the same resource. "
                "If not, reach one through SoapyRemote (driver=remote), or use another source or meter."
            )


class SoapyChannel:
    """One direction of one channel of a SoapySDR device."""

    def __init__(self, name: str, settings: InstrumentSettings, direction: int) -> None:
        self.place = f"Instrument {name!r} at {settings.resource}"
        self.rate_hz = settings.sample_rate_hz or _DEFAULT_RATE_HZ
        self.retries = 0
        self._name = name
        self._settings = settings
        self._channel = direction, settings.channel
        self._handle: Any = None
        self._active = False
        arguments = soapy_arguments(name, settings)
        self._driver = arguments["driver"]
        self._tuned: dict[str, float] = {}
        with _OPENING:
            make = LoopbackDevice if self._driver == LOOPBACK_DRIVER else _soapy_device_class(name, self._driver)
        with self._translated("opening"):
            self._device: Any = make(arguments)
            info = dict(self._device.getHardwareInfo())
            details = [f"{key}={value}" for key, value in info.items() if "serial" in key or "version" in key]
            self._hardware = self._device.getHardwareKey()
            keys = [self._device.getDriverKey(), self._hardware]
            self.identity = ", ".join(["SoapySDR", *filter(None, keys), *details])
            channels = self._device.getNumChannels(direction)
        if settings.channel >= channels:
            self.close()
            way = "receive" if direction == RX else "transmit"
            raise DeviceError(f"{self.place} has {channels} {way} channels, so no channel {settings.channel}.")

    def close(self) -> None:
        with contextlib.suppress(DeviceError):
            self._deactivate()
        with contextlib.suppress(DeviceError):
            self._close_stream()
        with contextlib.suppress(Exception):
            self._device.close()
        self._device = self._handle = None
        self._active = False

    def _tune(self, carrier_hz: float, offset_of_rate: float, default_gain_db: float) -> float:
        """Tune below the carrier by this share of the rate. Drivers ignore what they cannot do, so all is read back."""
        device, channel, settings = self._device, self._channel, self._settings
        with self._translated("tuning"):
            for setting in device.getSettingInfo():
                is_wanted = setting.key == "direct_samp" and setting.key in settings.resource
                if setting.key in _MODES_OFF and not is_wanted:
                    device.writeSetting(setting.key, _MODES_OFF[setting.key])
            if settings.antenna:
                device.setAntenna(*channel, settings.antenna)
            device.setSampleRate(*channel, settings.sample_rate_hz or self._usual_rate_hz())
            self.rate_hz = device.getSampleRate(*channel)
            wanted_hz = carrier_hz - offset_of_rate * self.rate_hz
            device.setFrequency(*channel, wanted_hz)
            centre_hz = device.getFrequency(*channel)
            if device.hasGainMode(*channel):
                device.setGainMode(*channel, False)
            span = device.getGainRange(*channel)
            gain_db = settings.gain_db
            if gain_db is None:
                gain_db = min(max(default_gain_db, span.minimum()), span.maximum())
            device.setGain(*channel, gain_db)
            actual_gain_db = device.getGain(*channel)
            automatic = device.hasGainMode(*channel) and device.getGainMode(*channel)
        if not abs(centre_hz - wanted_hz) < self.rate_hz / 20:
            raise DeviceError(
                f"{self.place} is at {centre_hz:.10g} Hz and {self.rate_hz:g} samples a second when asked for "
                f"{wanted_hz:.10g} Hz. Check that it covers the carrier and takes this sample_rate_hz."
            )
        if automatic:
            raise DeviceError(f"{self.place} keeps its AGC on, which would hide what is measured. Check its driver.")
        if abs(actual_gain_db - gain_db) > 1:
            _log.warning("%s has a gain of %g dB, not the %g dB asked for.", self.place, actual_gain_db, gain_db)
        if settings.sample_rate_hz and abs(self.rate_hz / settings.sample_rate_hz - 1) > 0.01:
            _log.warning("%s runs at %g samples a second, not at sample_rate_hz.", self.place, self.rate_hz)
        self._tuned = {"frequency": centre_hz, "sample rate": self.rate_hz, "gain": actual_gain_db, "AGC": False}
        return centre_hz

    def confirm(self) -> None:
        """Raise unless it is tuned as it was left. Another user of the radio, or its other direction, can retune it."""
        device, channel = self._device, self._channel
        with self._translated("reading its settings"):
            now = {
                "frequency": device.getFrequency(*channel),
                "sample rate": device.getSampleRate(*channel),
                "gain": device.getGain(*channel),
                "AGC": device.hasGainMode(*channel) and device.getGainMode(*channel),
            }
        for setting, value in self._tuned.items():
            if not math.isclose(now[setting] or 0, value, rel_tol=1e-6):
                raise DeviceError(
                    f"{self.place} has had its {setting} changed, from {value:.10g} to {now[setting]:.10g}. Check that "
                    "no other program uses it, and that both directions of one radio have the same sample_rate_hz."
                )

    def _usual_rate_hz(self) -> float:
        """The lowest rate from 1 MS/s up. Ranges are asked for, since a LimeSDR's list holds only its two bounds."""
        ranges = self._device.getSampleRateRange(*self._channel)
        nearest_hz = [min(max(_DEFAULT_RATE_HZ, each.minimum()), each.maximum()) for each in ranges]
        fast_enough_hz = [rate for rate in nearest_hz if rate >= _DEFAULT_RATE_HZ]
        return min(fast_enough_hz, default=max(nearest_hz, default=_DEFAULT_RATE_HZ))

    def _open_stream(self) -> None:
        if self._handle is None:
            with self._translated("setting up its stream"):
                self._handle = self._device.setupStream(self._channel[0], "CF32", [self._channel[1]])

    def _close_stream(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with self._translated("closing its stream"):
                self._device.closeStream(handle)

    def _activate(self) -> None:
        self._open_stream()
        with self._translated("starting its stream"):
            self._active = True
            code = self._device.activateStream(self._handle)
        if code:
            raise self._stream_error(code)

    def _deactivate(self) -> None:
        if self._active:
            with self._translated("stopping its stream"):
                self._device.deactivateStream(self._handle)
            self._active = False
            if not self._keeps_stream():  # a HackRF keeps old samples until its stream is closed
                self._close_stream()

    def _keeps_stream(self) -> bool:
        """Whether one stream must serve for all recordings.

        A LimeSDR calibrates anew for each stream. A B2xx does so to its transmitter, for each receive stream.
        """
        return self._driver == "lime" or (self._driver == "uhd" and self._channel[0] == RX)

    def _stream_error(self, code: int) -> DeviceError:
        return DeviceError(f"{self.place} cannot stream (SoapySDR error {code}). Check its cable and its driver.")

    @contextlib.contextmanager
    def _translated(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each SoapySDR module throws what it likes
            raise DeviceError(
                f"{self.place} failed while {doing} ({error}). Check that it is plugged in, that its SoapySDR module "
                "is installed, and that no other program holds it."
            ) from None


class SoapyRadio(SoapyChannel):
    """A `Radio` behind SoapySDR. Its stream is started anew for each recording, which empties the driver's queue."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        self._stream: SampleStream | None = None
        self._may_hold_samples = False
        super().__init__(name, settings, RX)

    def tune(self, carrier_hz: float) -> float:
        self._stop()
        centre_hz = self._tune(carrier_hz, 1 / 4, _DEFAULT_RX_GAIN_DB)
        warn_if_out_of_range(self.place, self._hardware, carrier_hz)  # an RTL-SDR's hardware key is its tuner
        if self._driver == "uhd":
            self._open_stream()  # now, so that it does not break the tone at the first reading
        return centre_hz

    def start(self) -> SampleStream:
        self._stop()
        if self._driver == "uhd" and self._may_hold_samples:
            self._drain()
        self._may_hold_samples = True
        self._activate()
        self._forgivable_overflows = _START_UP_OVERFLOWS
        self._read_size = self._chunk = max(256, round(_CHUNK_S * self.rate_hz) // 256 * 256)
        latency_s = self._settings.latency_or(_DEFAULT_LATENCY_S)
        self._stream = SampleStream(
            self.place, self._receive, self.rate_hz, time.perf_counter(), latency_s, self._settings.timeout_s
        )
        self._stream.wait_for(1)
        return self._stream

    def pause(self) -> None:
        with contextlib.suppress(DeviceError):  # the next start tries again
            self._stop()

    def close(self) -> None:
        self.pause()
        super().close()

    def _stop(self) -> None:
        if self._stream:
            self._stream.stop()
            self._stream = None
        self._deactivate()

    def _drain(self) -> None:
        """Throw away what was still on its way when the stream was stopped."""
        samples, deadline_s = np.empty(self._chunk, np.complex64), time.perf_counter() + self._settings.timeout_s
        while time.perf_counter() < deadline_s:
            with self._translated("receiving"):
                count = self._device.readStream(self._handle, [samples], len(samples), timeoutUs=_DRAIN_POLL_US).ret
            if count <= 0 and count != OVERFLOW:
                return
        raise DeviceError(f"{self.place} goes on sending samples after its stream was stopped. Check its driver.")

    def _receive(self) -> Samples:
        samples = np.empty(self._read_size, np.complex64)
        with self._translated("receiving"):
            count = self._device.readStream(self._handle, [samples], len(samples), timeoutUs=_RECEIVE_POLL_US).ret
        if self._driver == "redpitaya":  # it reads all or nothing
            # A remainder too short to be read can hold the TCP window shut for good, so ask for less until it is out.
            self._read_size = min(4 * count, self._chunk) if count > 0 else max(self._read_size // 4, 1)
        if count > 0:
            self._forgivable_overflows = 0
        elif count == OVERFLOW:
            self._forgivable_overflows -= 1
            if self._forgivable_overflows < 0:
                raise SamplesLost(
                    f"{self.place} overflowed and lost samples: this computer was paused or busy. If that recurs, "
                    "lower sample_rate_hz."
                )
        elif count not in (0, TIMEOUT):
            raise self._stream_error(count)
        return samples[: max(count, 0)]


def _soapy_device_class(name: str, driver: str) -> Any:
    try:
        import SoapySDR
    except ImportError as error:
        raise SettingsError(
            f"[instruments.{name}]: this Python cannot import SoapySDR ({error}), which is not on PyPI. Install it "
            "with `conda install -c conda-forge soapysdr`, `apt install python3-soapysdr` (for the system's Python) "
            "or `brew install soapysdr`, with the module for your radio. "
            "docs/instruments.md shows how a virtual environment finds it."
        ) from None
    if driver == "plutosdr" and "SOAPY_SDR_LOG_LEVEL" not in os.environ and hasattr(SoapySDR, "setLogLevel"):
        SoapySDR.setLogLevel(_LOG_WARNINGS)  # this module prints four lines for each reading
    return SoapySDR.Device
