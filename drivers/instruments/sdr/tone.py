"""From IQ samples to the power of one tone against time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.instruments.sdr.stream import Samples

_SEGMENTS = 64
_PEAK_OVER_MEDIAN = 25.0


class SpectralLine(NamedTuple):
    """A peak of a spectrum."""

    frequency_hz: float
    power: float


def find_lines(samples: Samples, rate_hz: float, band_hz: tuple[float, float], block: int) -> list[SpectralLine | None]:
    """The strongest line within `band_hz`, and that within its mirror image; None where there is only noise.

    Each is resolved well inside a filter of rate/block. The mirrored one has the frequency that it has once I and Q
    are swapped.
    """
    length = min(len(samples), max(1024, 32 * block))
    starts = np.linspace(0, len(samples) - length, min(_SEGMENTS, len(samples) // length)).astype(int)
    segments = np.array([samples[start : start + length] for start in starts]) * np.hanning(length)
    spectrum = (np.abs(np.fft.fft(segments, 2 * length)) ** 2).mean(axis=0)
    frequencies_hz = np.fft.fftfreq(2 * length, 1 / rate_hz)
    threshold = _PEAK_OVER_MEDIAN * np.median(spectrum)
    lines = []
    for axis_hz in (frequencies_hz, -frequencies_hz):
        searched = np.where((band_hz[0] <= axis_hz) & (axis_hz <= band_hz[1]), spectrum, 0)
        peak = int(np.argmax(searched))
        lines.append(SpectralLine(float(axis_hz[peak]), float(searched[peak])) if searched[peak] > threshold else None)
    return lines


def tone_power(samples: Samples, cycles_per_sample: float, block: int) -> NDArray[np.float64]:
    """The power of one tone against time, with a value for each block of samples.

    p[k] = |Σ w[n]·x[k·block + n]·exp(−2πj·f·n)|², with a Hann window w of 2·block samples and sum 1.

    Value k is centred on sample (k + 1)·block. The window's low side lobes keep the DC spike and the image out.
    """
    n = np.arange(2 * block)
    window = np.sin(np.pi * (n + 0.5) / (2 * block)) ** 2
    taps = (window / window.sum() * np.exp(-2j * np.pi * cycles_per_sample * n)).astype(np.complex64)
    blocks = samples[: len(samples) // block * block].reshape(-1, block)
    filtered = blocks[:-1] @ taps[:block] + blocks[1:] @ taps[block:]
    return np.abs(filtered).astype(float) ** 2
