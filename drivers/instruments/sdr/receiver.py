"""An SDR as a meter: fixed gain, tuned beside the carrier, measuring the band around the tone."""

import math
from typing import Protocol

import numpy as np

from drivers.errors import DeviceError
from drivers.instruments.sdr.stream import Samples, SamplesLost, SampleStream
from drivers.instruments.sdr.tone import find_tone_hz, tone_power
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import InstrumentKind, LevelUnit, Reading, Trace

_MOST_SAMPLES = 2**25
_DEFAULT_BLOCK = 12
_FEWEST_BLOCK = 8
_CRYSTAL_TOLERANCE = 100e-6
_LEAST_SEARCH_HZ = 1e3
_CLIPPING_LEVEL = 0.99
_ATTEMPTS = 4
_SMALLEST_POWER = 1e-30


class Radio(Protocol):
    """What `SdrReceiver` needs of a receiver, whether SoapySDR or rtl_tcp reaches it."""

    place: str
    identity: str
    rate_hz: float
    retries: int

    def tune(self, carrier_hz: float) -> float:
        """Set rate and gain, and tune a quarter of the rate below the carrier. Returns the centre frequency."""

    def start(self) -> SampleStream:
        """A running stream."""

    def pause(self) -> None:
        """The stream is not needed for now. Never raises."""

    def close(self) -> None: ...


class SdrReceiver:
    """A meter made of a `Radio`. It can capture a table, but never on a trigger."""

    kind: InstrumentKind = "sdr-receiver"
    trigger_wired = False
    confirms_arming = False

    def __init__(self, settings: InstrumentSettings, radio: Radio) -> None:
        self.identity = radio.identity
        self.unit: LevelUnit = "dBFS" if settings.offset_db is None else "dBm"
        self._settings = settings
        self._radio = radio
        self._centre_hz: float | None = None
        self._armed: tuple[SampleStream, float, float] | None = None

    @property
    def retries(self) -> int:
        return self._radio.retries

    @retries.setter
    def retries(self, count: int) -> None:
        self._radio.retries = count

    def close(self) -> None:
        self._radio.close()

    def configure_meter(self, frequency_hz: float) -> None:
        self._centre_hz = self._radio.tune(frequency_hz)
        self._tone_hz = frequency_hz - self._centre_hz
        # Crystals put the tone off its nominal place. Look for it there, but clear of DC and of the band's edge.
        reach_hz = min(max(_CRYSTAL_TOLERANCE * frequency_hz, _LEAST_SEARCH_HZ), 0.18 * self._radio.rate_hz)
        self._search_hz = self._tone_hz - reach_hz, self._tone_hz + reach_hz

    def read(self) -> Reading:
        measure_s = self._settings.measure_s * self._settings.averages
        count = min(max(round(measure_s * self._radio.rate_hz), 8 * self._block()), _MOST_SAMPLES // 2)
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._read(count)
            except SamplesLost:
                self.retries += 1
        return self._read(count)

    def sample_period_s(self, duration_s: float, triggered: bool = False) -> float:
        """Infinite for a capture that would not fit in memory."""
        rate_hz = self._radio.rate_hz
        return self._block() / rate_hz if duration_s * rate_hz <= 0.8 * _MOST_SAMPLES else math.inf

    def arm(self, duration_s: float, resolution_s: float, triggered: bool) -> None:
        if triggered or math.isinf(self.sample_period_s(duration_s)):
            wish = "wait for a trigger" if triggered else f"hold {duration_s:g} s of samples; lower sample_rate_hz"
            raise DeviceError(f"{self._radio.place} cannot {wish}.")
        self._armed = self._record(), duration_s, resolution_s

    def fetch(self) -> Trace:
        """The trace runs up to this call at least, however late the table was played."""
        if self._armed is None:
            raise DeviceError(f"{self._radio.place} has no capture to fetch: arm it first.")
        (stream, duration_s, resolution_s), self._armed = self._armed, None
        try:
            count = max(stream.fresh_index(), math.ceil(duration_s * self._radio.rate_hz)) + 8 * self._block()
            samples = stream.take(count)
        finally:
            self._radio.pause()
        return self._trace(samples, min(resolution_s, duration_s))

    def _block(self) -> int:
        """Samples for each value of power; even, so that the first value begins on a sample."""
        bandwidth_hz = self._settings.bandwidth_hz
        return max(2 * round(self._radio.rate_hz / bandwidth_hz / 2), _FEWEST_BLOCK) if bandwidth_hz else _DEFAULT_BLOCK

    def _record(self) -> SampleStream:
        if self._centre_hz is None:
            raise DeviceError(f"{self._radio.place} has not been configured: give it a frequency first.")
        stream = self._radio.start()
        stream.keep(_MOST_SAMPLES)
        return stream

    def _read(self, count: int) -> Reading:
        try:
            stream = self._record()
            first = stream.fresh_index()
            samples = stream.take(first + count)[first:]
        finally:
            self._radio.pause()
        if len(samples) < count:
            raise DeviceError(f"{self._radio.place} cannot hold a whole reading. Lower latency_s or sample_rate_hz.")
        trace = self._trace(samples, 0.0)
        return Reading(10 * math.log10(max(trace.power.mean(), _SMALLEST_POWER)), clipped=trace.clipped)

    def _trace(self, samples: Samples, resolution_s: float) -> Trace:
        rate_hz, block = self._radio.rate_hz, self._block()
        parts = samples.view(np.float32)
        peak = float(np.maximum(parts.max(), -parts.min()))
        if not math.isfinite(peak):
            raise DeviceError(f"{self._radio.place} sends samples that are not numbers. Check its driver.")
        centred = samples - np.complex64(samples.mean(dtype=complex))
        self._tone_hz = find_tone_hz(centred, rate_hz, self._search_hz, block) or self._tone_hz
        power = tone_power(centred, self._tone_hz / rate_hz, block) * 10 ** ((self._settings.offset_db or 0) / 10)
        group = max(1, min(int(resolution_s * rate_hz / block), len(power)))
        power = power[: len(power) // group * group].reshape(-1, group).mean(axis=1)
        clipped = peak >= _CLIPPING_LEVEL
        return Trace(power, group * block / rate_hz, False, clipped, samples[block // 2 :], rate_hz, self._centre_hz)
