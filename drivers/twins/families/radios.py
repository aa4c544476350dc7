"""Simulated SDRs: an rtl_tcp server, and the radio behind the SoapySDR drivers' loopback device."""

import base64
import json
import math
import struct
import time
from typing import Any

import numpy as np

from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import SIMULATED_MARK
from drivers.twins.scene import Scene
from drivers.twins.server import Wire

_DC_SPIKE = 0.02 - 0.01j
_CRYSTAL_ERROR = 3e-6
_NOISE_SHARE_OF_RATE = 1 / 16
_RX_FULL_SCALE_DBM = 0.0  # at a gain of 0 dB
_TX_FULL_SCALE_DBM = -10.0
_TRANSMIT = 0


class _Tuner:
    """Samples from the scene as a receiver gives them: off frequency, with noise, a DC spike and clipping."""

    def __init__(self, name: str, settings: InstrumentSettings, scene: Scene, rate_hz: float) -> None:
        self.centre_hz, self.rate_hz, self.gain_db, self.automatic = 100e6, rate_hz, 0.0, True
        self.bypassed = False
        """In direct sampling, it hears nothing of the carrier."""
        self.next_s = time.perf_counter()
        self._name, self._settings, self._scene = name, settings, scene

    def samples(self, count: int, dither: float = 0.0) -> np.ndarray:
        """The next `count` samples, once their time has come."""
        scene, settings = self._scene, self._settings
        times_s = self.next_s + np.arange(count) / self.rate_hz
        self.next_s += count / self.rate_hz
        time.sleep(max(0.0, self.next_s - time.perf_counter()))
        error_hz = min(_CRYSTAL_ERROR * self.centre_hz, self.rate_hz / 20)
        field = scene.field(self._name, times_s, self.centre_hz + error_hz, self.rate_hz)
        full_scale_dbm = _RX_FULL_SCALE_DBM - self.gain_db if settings.offset_db is None else settings.offset_db
        scale = 10 ** (-full_scale_dbm / 20)
        # The scene's floor is the noise in the measured band.
        share = 0.75 * settings.bandwidth_hz / self.rate_hz if settings.bandwidth_hz else _NOISE_SHARE_OF_RATE
        noise_power = scene.noise_floor_mw / share * scale**2 + dither**2
        noise = scene.rng(self._name).standard_normal(2 * count, np.float32) * math.sqrt(noise_power / 2)
        signal = (field * scale * (not self.bypassed)).astype(np.complex64) + noise.view(np.complex64)
        if self.automatic:
            signal *= 0.25 / max(float(np.abs(signal).mean()), 1e-12)
        return np.clip((signal + np.complex64(_DC_SPIKE)).view(np.float32), -1, 1)


class _RadioTwin:
    def __init__(self, name: str, settings: InstrumentSettings, scene: Scene) -> None:
        self._name, self._settings, self._scene = name, settings, scene
        self._power_cycles = 0

    def power_cycle(self) -> None:
        self._power_cycles += 1


class RtlTcpTwin(_RadioTwin):
    """An rtl_tcp server. It tunes as far as the protocol's 32 bits go, and gives "SIM!" as its tuner type."""

    tuner_type = b"SIM!"
    gain_steps: tuple[int, ...] = ()
    """In tenths of a dB. A tuner that has such a table, as the E4000 does, ignores any other gain."""
    _CHUNK_S = 0.01
    _START_S = 1.0
    """The stream waits this long for a first command, since a busy host runs this thread later than a dongle acts."""

    def serve(self, wire: Wire) -> None:
        power_cycles = self._power_cycles
        wire.send(b"RTL0" + self.tuner_type + struct.pack(">I", len(self.gain_steps) or 29))
        unread, start_s = b"", time.perf_counter() + self._START_S
        while not unread and time.perf_counter() < start_s:
            unread = wire.receive()
        tuner = _Tuner(self._name, self._settings, self._scene, 2.048e6)
        tuner.bypassed = True  # as a listener to short waves leaves it
        while power_cycles == self._power_cycles:
            unread += wire.receive(0)
            while len(unread) >= 5:
                (opcode, value), unread = struct.unpack(">BI", unread[:5]), unread[5:]
                if opcode == 1:
                    tuner.centre_hz = value
                elif opcode == 2 and (225_000 < value <= 300_000 or 900_000 < value <= 3_200_000):
                    tuner.rate_hz = value
                elif opcode == 3:
                    tuner.automatic = not value
                elif opcode == 9:
                    tuner.bypassed = bool(value)
                elif opcode == 4 and (value in self.gain_steps or not self.gain_steps):
                    tuner.gain_db = min(value / 10, 49.6) if value < 2**31 else 0.0
            parts = tuner.samples(round(self._CHUNK_S * tuner.rate_hz), dither=0.7 / 127.5)
            wire.send(np.rint((parts + 1) * 127.5).astype(np.uint8).tobytes())


class SoapyTwin(_RadioTwin):
    """A simulated SoapySDR radio.

    Like a radio on USB, it belongs to one client, and stops transmitting when that client goes.
    """

    def serve(self, wire: Wire) -> None:
        radio, power_cycles = _SoapyRadio(self._name, self._settings, self._scene), self._power_cycles
        unread = b""
        try:
            while power_cycles == self._power_cycles:
                *lines, unread = (unread + wire.receive()).split(b"\n")
                for line in filter(None, lines):
                    try:
                        number, method, arguments = json.loads(line)
                    except ValueError:
                        continue
                    call = getattr(radio, method, None) if method[0] != "_" else None
                    reply = [number, None, call(*arguments)] if call else [number, f"no method {method}", None]
                    wire.send(json.dumps(reply).encode() + b"\n")
        finally:
            radio.deactivateStream(_TRANSMIT)


class _SoapyRadio:
    """The methods of `SoapySDR.Device`, under their own names. A stream's handle is its direction."""

    def __init__(self, name: str, settings: InstrumentSettings, scene: Scene) -> None:
        self._name, self._settings, self._scene = name, settings, scene
        self._tuner = _Tuner(name, settings, scene, 1e6)
        self._active = False
        self.underflowed = False
        """For a test to set: the radio then reports one underflow."""
        self._sending: tuple[float, float] | None = None
        facts = {
            "getDriverKey": "loopback",
            "getHardwareKey": SIMULATED_MARK,
            "getHardwareInfo": {},
            "getSettingInfo": [],
            "getNumChannels": settings.channel + 1,
            "getSampleRateRange": [[1e5, 65e6]],
            "getStreamMTU": 1024,
            "getGainRange": [0, 70],
            "hasGainMode": True,
            "setAntenna": None,
            "closeStream": None,
        }
        for method, fact in facts.items():
            setattr(self, method, lambda *_, fact=fact: fact)
        knobs = {"SampleRate": "rate_hz", "Frequency": "centre_hz", "Gain": "gain_db", "GainMode": "automatic"}
        for knob, field in knobs.items():
            setattr(self, f"set{knob}", lambda *call, field=field: setattr(self._tuner, field, call[-1]))
            setattr(self, f"get{knob}", lambda *_, field=field: getattr(self._tuner, field))

    def setupStream(self, direction: int, *_: Any) -> int:
        return direction

    def activateStream(self, stream: int) -> int:
        self._active, self._tuner.next_s = True, time.perf_counter()
        return 0

    def deactivateStream(self, stream: int) -> int:
        self._active = False
        self._send(None)
        return 0

    def readStream(self, stream: int, count: int, timeout_us: int) -> tuple[int, str]:
        """The next samples.

        It never overflows: on a slow computer it is the making of the samples that falls behind, not the driver.
        """
        if not self._active:
            return -2, ""
        return count, base64.b64encode(self._tuner.samples(count).tobytes()).decode()

    def writeStream(self, stream: int, encoded: str) -> int:
        if not self._active:
            return -2
        tuner, offset_db = self._tuner, self._settings.offset_db
        samples = np.frombuffer(base64.b64decode(encoded), np.complex64).astype(complex)
        if power := np.vdot(samples, samples).real / len(samples):
            full_scale_dbm = _TX_FULL_SCALE_DBM + tuner.gain_db if offset_db is None else offset_db
            tone_hz = np.angle(np.vdot(samples[:-1], samples[1:])) / (2 * np.pi) * tuner.rate_hz
            self._send((round(full_scale_dbm + 10 * math.log10(power), 4), tuner.centre_hz + round(tone_hz)))
        else:
            self._send(None)
        time.sleep(len(samples) / tuner.rate_hz)
        return len(samples)

    def readStreamStatus(self, stream: int) -> int:
        underflowed, self.underflowed = self.underflowed, False
        return -7 if underflowed else -1

    def _send(self, tone: tuple[float, float] | None) -> None:
        if tone != self._sending:
            self._scene.emit(self._name, *(tone or (None, 0.0)))
            self._sending = tone
