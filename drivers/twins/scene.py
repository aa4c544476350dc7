"""The hidden truth of a simulated bench: which tones are on, what the board has latched, and what each meter receives.

Everything is stamped on `time.monotonic()`'s scale and kept as a history. A twin therefore answers for the instant at
which something happened, however late its thread gets to run.
"""

import threading
import time
from bisect import bisect_right, insort
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.interfaces import Codes
from drivers.twins.settings import Impairments

_HISTORY_LENGTH = 20_000
_TIME = itemgetter(0)


@dataclass(frozen=True, eq=False)
class TrueLink:
    """y = direct + Σ cascade[n]·Γ[n] between two connectors, cable losses included."""

    source: str
    meter: str
    direct: complex
    cascade: NDArray[np.complex128]


class Scene:
    """Links that share a source and a meter are alternatives: only the one last given to `place` is connected."""

    def __init__(
        self,
        links: Mapping[str, TrueLink],
        states: NDArray[np.complex128],
        columns: int,
        impairments: Impairments,
        stuck: Mapping[int, int] | None = None,
    ) -> None:
        self.impairments = impairments
        self._stuck = dict.fromkeys(impairments.dead_elements, 0) | dict(stuck or {})
        self.noise_floor_mw = 10 ** (impairments.noise_floor_dbm / 10)
        self._links = dict(links)
        self._states = states * np.exp(1j * np.radians(impairments.state_error_deg) * (np.arange(len(states)) % 2))
        elements = len(next(iter(links.values())).cascade)
        order = np.arange(elements).reshape(-1, columns)
        self._wired_to = (order[:, ::-1] if impairments.mirrored else order).ravel()
        self._lock = threading.RLock()
        self._started_s = time.monotonic()
        self._patterns: list[tuple[float, Codes, bool]] = [(-np.inf, np.zeros(elements, np.uint8), False)]
        self._triggers: list[float] = []
        self._tones: dict[str, list[tuple[float, float, float]]] = {}
        self._placed = {(link.source, link.meter): link for link in reversed(self._links.values())}
        self._clocked: list[Callable[[float], None]] = []
        self._rngs: dict[str, np.random.Generator] = {}

    def follow(self, catch_up: Callable[[float], None]) -> None:
        """Register a board that plays on its own: `catch_up(t)` must report its latches and triggers up to time t."""
        self._clocked.append(catch_up)

    def latch(self, time_s: float, codes: Codes, absorb: bool = False, elements: Any = slice(None)) -> None:
        """Record that `elements` (a panel; by default all) took on `codes`."""
        with self._lock:
            pattern = self._patterns[-1][1].copy()
            pattern[elements] = codes
            self._patterns.append((max(time_s, self._patterns[-1][0]), pattern, absorb))
            if len(self._patterns) > 2 * _HISTORY_LENGTH:
                del self._patterns[1:-_HISTORY_LENGTH], self._triggers[:-_HISTORY_LENGTH]

    def trigger(self, time_s: float) -> None:
        with self._lock:
            insort(self._triggers, time_s)

    def first_trigger_after(self, time_s: float) -> float | None:
        self._catch_up()
        with self._lock:
            index = bisect_right(self._triggers, time_s)
            return self._triggers[index] if index < len(self._triggers) else None

    def latched(self) -> tuple[Codes, bool]:
        """The codes and the absorb line at this moment."""
        self._catch_up()
        with self._lock:
            return self._patterns[-1][1:]

    def emit(self, source: str, level_dbm: float | None, frequency_hz: float) -> None:
        """From now on `source` sends this tone; a level of None switches it off."""
        amplitude = 0.0 if level_dbm is None else 10 ** (level_dbm / 20)
        with self._lock:
            self._tones.setdefault(source, [(-np.inf, 0.0, 0.0)]).append((time.monotonic(), amplitude, frequency_hz))

    def radiating(self) -> list[str]:
        with self._lock:
            return [source for source, tones in self._tones.items() if tones[-1][1] > 0]

    def place(self, link: str) -> None:
        """Move the antenna, or throw the RF switch, to this link."""
        true = self._links[link]
        with self._lock:
            self._placed[true.source, true.meter] = true

    def rng(self, device: str) -> np.random.Generator:
        """A device's own seeded random stream."""
        with self._lock:
            if device not in self._rngs:
                self._rngs[device] = np.random.default_rng([self.impairments.seed, *device.encode()])
            return self._rngs[device]

    def field(
        self, meter: str, times_s: NDArray[np.float64], tuned_hz: float, bandwidth_hz: float
    ) -> NDArray[np.complex128]:
        """The noise-free baseband signal in √mW at rising past times. Tones outside the band are not received."""
        total = np.zeros(len(times_s), complex)
        for changes_s, amplitudes, offsets_hz in self._segments(meter, times_s, tuned_hz, bandwidth_hz):
            at = np.searchsorted(changes_s, times_s, side="right") - 1
            total += amplitudes[at] * np.exp(2j * np.pi * offsets_hz[at] * (times_s - self._started_s))
        return total

    def measure_mw(
        self, meter: str, edges_s: NDArray[np.float64], tuned_hz: float, bandwidth_hz: float
    ) -> NDArray[np.float64]:
        """The exact mean behind a Gaussian filter between rising past times, plus floor and reading noise."""
        power_mw = np.zeros(len(edges_s) - 1)
        for changes_s, amplitudes, offsets_hz in self._segments(meter, edges_s, tuned_hz, np.inf):
            passed = np.exp2(-((2 * offsets_hz / bandwidth_hz) ** 2))
            knots_s = np.append(changes_s, edges_s[-1])
            energy = np.concatenate([[0.0], np.cumsum(passed * np.abs(amplitudes) ** 2 * np.diff(knots_s))])
            power_mw += np.diff(np.interp(edges_s, knots_s, energy)) / np.diff(edges_s)
        rng = self.rng(meter)
        floor_mw = self.noise_floor_mw * rng.gamma(16.0, 1 / 16, len(power_mw))
        return (power_mw + floor_mw) * 10 ** (rng.normal(0, self.impairments.reading_noise_db, len(power_mw)) / 10)

    def _catch_up(self) -> None:
        for catch_up in self._clocked:
            catch_up(time.monotonic())

    def _segments(
        self, meter: str, times_s: NDArray[np.float64], tuned_hz: float, bandwidth_hz: float
    ) -> list[tuple[NDArray[np.float64], NDArray[np.complex128], NDArray[np.float64]]]:
        """For each connected link: when its signal changes, and its amplitude and frequency offset from then on."""
        self._catch_up()
        start_s, end_s = float(times_s[0]), float(times_s[-1])

        def within(history: list[Any]) -> list[Any]:
            return history[bisect_right(history, start_s, key=_TIME) - 1 : bisect_right(history, end_s, key=_TIME)]

        with self._lock:
            patterns = within(self._patterns)
            heard = [
                (link, np.array(within(self._tones[link.source])))
                for link in self._placed.values()
                if link.meter == meter and link.source in self._tones
            ]
        latched_s = np.array([pattern[0] for pattern in patterns])
        codes = np.array([pattern[1] for pattern in patterns])[:, self._wired_to]
        codes[:, list(self._stuck)] = list(self._stuck.values())
        reflection = self._states[np.minimum(codes, len(self._states) - 1)]
        reflection[[pattern[2] for pattern in patterns]] = 0
        segments = []
        for link, tones in heard:
            changes_s = np.unique(np.maximum(np.concatenate([latched_s, tones[:, 0]]), start_s))
            _, amplitude, frequency_hz = tones[np.searchsorted(tones[:, 0], changes_s, side="right") - 1].T
            gain = (link.direct + reflection @ link.cascade)[np.searchsorted(latched_s, changes_s, side="right") - 1]
            drift = 10 ** (self.impairments.drift_db_per_s * (changes_s - self._started_s) / 20)
            in_band = np.abs(frequency_hz - tuned_hz) <= bandwidth_hz / 2
            segments.append((changes_s, amplitude * gain * drift * in_band, frequency_hz - tuned_hz))
        return segments
