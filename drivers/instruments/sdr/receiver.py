"""An SDR as a meter: fixed gain, tuned beside the carrier, measuring the band around the tone."""

import math
from typing import Protocol

import numpy as np

from drivers.errors import DeviceError
from drivers.instruments.sdr.stream import Samples, SamplesLost, SampleStream
from drivers.instruments.sdr.tone import find_lines, tone_power
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import InstrumentKind, LevelUnit, Reading, Trace
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_MAX_SAMPLES = 2**25
_DEFAULT_BLOCK = 12
_MIN_BLOCK_SAMPLES = 8
_CRYSTAL_TOLERANCE = 100e-6
_MIN_SEARCH_HZ = 1e3
_CLIPPING_LEVEL = 0.99
_ATTEMPTS = 4
_TRIAL_STEP_OF_RATE = 1 / 16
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
        """Return a running stream of samples."""

    def pause(self) -> None:
        """Let the stream rest, since it is not needed for now. Never raises."""

    def confirm(self) -> None:
        """Raise unless it is still as `tune` left it, as far as it can be asked."""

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
        self._is_mirrored: bool | None = None
        """Whether its I and Q are swapped. None: no tone has shown that yet."""
        self._hears_tone: bool | None = None
        """Whether any reading has held a tone. None: there has been no reading."""

    @property
    def retries(self) -> int:
        return self._radio.retries

    @retries.setter
    def retries(self, count: int) -> None:
        self._radio.retries = count

    def close(self) -> None:
        if self._hears_tone is False:
            self._hears_tone = None
            _log.warning(
                "%s found no tone at the carrier, so what it read is noise. If a source was on, check its frequency "
                "and the cables; for a poor crystal, raise sample_rate_hz.",
                self._radio.place,
            )
        self._radio.close()

    def configure_meter(self, frequency_hz: float) -> None:
        self._carrier_hz = frequency_hz
        self._centre_hz = self._radio.tune(frequency_hz)
        self._tone_hz = frequency_hz - self._centre_hz
        # Crystals put the tone off its nominal place. Look for it there, but clear of DC and of the band's edge.
        reach_hz = min(max(_CRYSTAL_TOLERANCE * frequency_hz, _MIN_SEARCH_HZ), 0.18 * self._radio.rate_hz)
        self._search_hz = self._tone_hz - reach_hz, self._tone_hz + reach_hz

    def read(self) -> Reading:
        measure_s = self._settings.measure_s * self._settings.averages
        count = min(max(round(measure_s * self._radio.rate_hz), 8 * self._block()), _MAX_SAMPLES // 2)
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._read(count)
            except SamplesLost:
                self.retries += 1
        return self._read(count)

    def sample_period_s(self, duration_s: float, triggered: bool = False) -> float:
        """The finest time resolution of a capture; infinite for one that would not fit in memory."""
        rate_hz = self._radio.rate_hz
        return self._block() / rate_hz if duration_s * rate_hz <= 0.8 * _MAX_SAMPLES else math.inf

    def arm(self, duration_s: float, resolution_s: float, triggered: bool) -> None:
        if triggered or math.isinf(self.sample_period_s(duration_s)):
            wish = "wait for a trigger" if triggered else f"hold {duration_s:g} s of samples; lower sample_rate_hz"
            raise DeviceError(f"{self._radio.place} cannot {wish}.")
        self._armed = self._record(), duration_s, resolution_s

    def fetch(self) -> Trace:
        """Return the armed capture as power against time.

        The trace runs up to this call at least, however late the table was played.
        """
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
        """The number of samples in each value of power. It is even, so that the first value begins on a sample."""
        bandwidth_hz = self._settings.bandwidth_hz
        return (
            max(2 * round(self._radio.rate_hz / bandwidth_hz / 2), _MIN_BLOCK_SAMPLES)
            if bandwidth_hz
            else _DEFAULT_BLOCK
        )

    def _record(self) -> SampleStream:
        if self._centre_hz is None:
            raise DeviceError(f"{self._radio.place} has not been configured: give it a frequency first.")
        stream = self._radio.start()
        stream.keep(_MAX_SAMPLES)
        return stream

    def _fresh_samples(self, count: int) -> Samples:
        try:
            stream = self._record()
            first = stream.fresh_index()
            samples = stream.take(first + count)[first:]
        finally:
            self._radio.pause()
        if len(samples) < count:
            raise DeviceError(f"{self._radio.place} cannot hold a whole reading. Lower latency_s or sample_rate_hz.")
        return samples

    def _read(self, count: int) -> Reading:
        trace = self._trace(self._fresh_samples(count), 0.0)
        return Reading(10 * math.log10(max(trace.power.mean(), _SMALLEST_POWER)), clipped=trace.clipped)

    def _trace(self, samples: Samples, resolution_s: float) -> Trace:
        rate_hz, block = self._radio.rate_hz, self._block()
        parts = samples.view(np.float32)
        peak = float(np.maximum(parts.max(), -parts.min()))
        if not math.isfinite(peak):
            raise DeviceError(f"{self._radio.place} sends samples that are not numbers. Check its driver.")
        self._radio.confirm()
        centred = _without_dc(samples)
        line, mirrored = find_lines(centred, rate_hz, self._search_hz, block)
        if self._is_mirrored is None:
            if mirrored and (line is None or mirrored.power > line.power):
                self._is_mirrored = self._moves_as_if_mirrored(mirrored.frequency_hz, len(samples))
            elif line:
                self._is_mirrored = False
        if self._is_mirrored:
            samples, centred, line = samples.conj(), centred.conj(), mirrored
        self._hears_tone = self._hears_tone or line is not None
        self._tone_hz = line.frequency_hz if line else self._tone_hz
        power = tone_power(centred, self._tone_hz / rate_hz, block) * 10 ** ((self._settings.offset_db or 0) / 10)
        group = max(1, min(int(resolution_s * rate_hz / block), len(power)))
        power = power[: len(power) // group * group].reshape(-1, group).mean(axis=1)
        clipped = peak >= _CLIPPING_LEVEL
        return Trace(power, group * block / rate_hz, False, clipped, samples[block // 2 :], rate_hz, self._centre_hz)

    def _moves_as_if_mirrored(self, line_hz: float, count: int) -> bool | None:
        """Tell a mirrored tone from a stranger at the mirror frequency, by which way it moves when the radio is tuned.

        None if it has gone meanwhile.
        """
        assert self._centre_hz is not None
        rate_hz = self._radio.rate_hz
        try:
            step_hz = self._radio.tune(self._carrier_hz - _TRIAL_STEP_OF_RATE * rate_hz) - self._centre_hz
            samples = _without_dc(self._fresh_samples(min(count, round(rate_hz / 10))))
        finally:
            self._radio.tune(self._carrier_hz)
        reach_hz = abs(step_hz) / 4
        tone, stranger = (
            find_lines(samples, rate_hz, (moved_hz - reach_hz, moved_hz + reach_hz), self._block())[1]
            for moved_hz in (line_hz - step_hz, line_hz + step_hz)
        )
        if tone and (stranger is None or tone.power > stranger.power):
            _log.warning("%s gives a mirrored spectrum, so its I and Q are swapped back.", self._radio.place)
            return True
        return False if stranger else None


def _without_dc(samples: Samples) -> Samples:
    return samples - np.complex64(samples.mean(dtype=complex))
