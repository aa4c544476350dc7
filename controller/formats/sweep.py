"""S-parameters against frequency, whichever file they came from."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.estimation.state_table import at_frequency
from controller.formats.io.limits import MAX_ROWS
from controller.formats.io.repeats import average_repeats
from controller.formats.io.text import read_text
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

_SAME_FREQUENCY = 1e-9
_MAX_SCATTER = 0.2
"""How far a repeated point may lie from the mean, as a share of the parameter's largest magnitude."""
_NOISE = 1e-3
_GROUPED = re.compile(r"\d{1,3}([., '’])\d{3}(\1\d{3})+")
"""A frequency as a spreadsheet shows it. With a single separator it would be a decimal."""
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Sweep:
    """A network of P ports at F frequencies."""

    path: Path
    frequency_hz: Real
    """Rising, shape (F,)."""
    s: Complex
    """s[f, i, j] is the wave out of port i + 1 for a wave into port j + 1; shape (F, P, P). NaN: not in the file."""
    reference_ohm: Real | None = None
    """Each port's reference resistance, shape (P,). None: the file gives none."""

    @property
    def ports(self) -> int:
        return self.s.shape[1]

    def beside(self, frequency_hz: float) -> slice:
        """The point at this frequency, or else the two on either side of it."""
        low_hz, high_hz = self.frequency_hz[[0, -1]]
        below = np.searchsorted(self.frequency_hz, frequency_hz * (1 + _SAME_FREQUENCY), "right") - 1
        above = np.searchsorted(self.frequency_hz, frequency_hz * (1 - _SAME_FREQUENCY))
        if below < 0 or above == len(self.frequency_hz):
            band = f"{low_hz / 1e9:g} to {high_hz / 1e9:g}" if low_hz < high_hz else f"only {low_hz / 1e9:.10g}"
            hint = ""
            if frequency_hz < 1e6 <= low_hz:
                hint = "; give the carrier in Hz, as in 5.8e9"
            elif high_hz < 1e6 or low_hz > 1e13:
                hint = "; check its unit of frequency, and that it is no sweep of time or power"
            raise InputError(
                f"{self.path}: it covers {band} GHz, which does not include the carrier, "
                f"{frequency_hz / 1e9:g} GHz{hint}"
            )
        return slice(min(below, above), max(below, above) + 1)

    def at(self, frequency_hz: float) -> Complex:
        """The matrix (P, P) at one frequency. Magnitude and phase are interpolated."""
        points = self.beside(frequency_hz)
        s = self.s[points]
        if np.isnan(s).any():
            _, out_port, in_port = np.argwhere(np.isnan(s))[0] + 1
            raise InputError(f"{self.path}: S({out_port},{in_port}) has no value at {frequency_hz / 1e9:g} GHz")
        if len(s) == 1:
            return s[0]
        return at_frequency(self.frequency_hz[points], s.reshape(len(s), -1).T, frequency_hz).reshape(s.shape[1:])


def sweep_text(path: Path) -> str:
    """Read a sweep's file as text in lower case, and refuse one with too many lines."""
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} lines; export fewer frequencies")
    return text.lower()


def ordered_sweep(path: Path, frequency_hz: Real, s: Complex, reference_ohm: Real | None = None) -> Sweep:
    """A sweep from points in any order, as segments, a falling sweep or a zero span give them. Repeats are averaged."""
    if frequency_hz.min() < 0:
        raise InputError(f"{path}: its first column goes below 0, so it is a sweep of time or power, not of frequency")
    if np.isinf(s).any() or not np.isfinite(frequency_hz).all():
        raise InputError(f"{path}: a value is out of range; does the file name the right format for its numbers?")
    if (np.diff(frequency_hz) > 0).all():
        return Sweep(path, frequency_hz, s, reference_ohm)
    distinct_hz, means, point = average_repeats(frequency_hz, s)
    is_far = np.abs(s - means[point]) > _MAX_SCATTER * np.nan_to_num(np.abs(s)).max(axis=0) + _NOISE
    if is_far.any():
        _log.warning(
            "%s: it has very different values for %g GHz, and their mean is used. If it holds several sweeps, such as "
            "one for each bias, calibrate it with no other file but the references",
            path,
            frequency_hz[np.argwhere(is_far)[0, 0]] / 1e9,
        )
    return Sweep(path, distinct_hz, means, reference_ohm)


def from_pairs(first: Real, second: Real, form: str) -> Complex:
    """Complex values from real and imaginary parts (`ri`), or from magnitude (`ma`) or decibels (`db`) and degrees."""
    with np.errstate(over="ignore", invalid="ignore"):
        if form == "ri":
            values = first + 1j * second
        else:
            first = 10 ** (first / 20) if form == "db" else first
            values = np.where(first == 0, 0, first * np.exp(1j * np.radians(second)))
    return np.where(np.isinf(first) | np.isinf(second), np.inf, values)


def parse_numbers(words: list[str], place: str) -> list[float]:
    """Parse numbers as C, Fortran and Windows write them, in lower case. What stands for "no value" becomes NaN."""
    try:
        return [float(word) for word in words]
    except ValueError:
        return [_number(word, place) for word in words]


def _number(word: str, place: str) -> float:
    plain = unicodedata.normalize("NFKC", word).replace("−", "-").replace("∞", "inf")
    if _GROUPED.fullmatch(plain):
        plain = re.sub(r"\D", "", plain)
    plain = plain.replace(",", ".")
    if "#inf" in plain:
        return -np.inf if plain[0] == "-" else np.inf
    if "nan" in plain.partition("(")[0][-4:] or "#ind" in plain:
        return np.nan
    try:
        return float(plain.replace("d", "e"))
    except ValueError:
        raise InputError(f"{place}: {word[:30]!r} is not a number") from None
