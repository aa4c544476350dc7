"""The hidden truth of a simulated bench: which tones are on, what the board has latched, and what each meter receives.

Everything is stamped on `time.perf_counter()`'s scale and kept as a history. So a twin answers for the instant at
which something happened, however late its thread gets to run.
"""

import threading
import time
from bisect import bisect_right, insort
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.interfaces import Codes
from drivers.twins.elements import TrueElements
from drivers.twins.settings import Impairments

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Response = Callable[[Complex, Real, float, Mapping[str, float]], Complex]
"""A link's transmission (M,), given Γ (M, N), the scene's age at each (M,), the frequency and the position."""

_HISTORY_LENGTH = 20_000
_HISTORY_BYTES = 1 << 26
_ELEMENTS_AT_ONCE = 1 << 18
_TIME = itemgetter(0)


@dataclass(frozen=True, eq=False)
class TrueLink:
    """y = direct + Σ cascade[n]·Γ[n] between two connectors, cable losses included."""

    source: str
    meter: str | None
    direct: complex
    cascade: Complex
    dc_meter: str | None = None
    """It reads a rectifier that gets `coupler_db` more RF power than `meter`."""
    response: Response | None = None
    """Takes the place of the sum, for a link that is coupled or follows time, frequency and position."""
    coupler_db: float = 0.0


class _Latch(NamedTuple):
    time_s: float
    codes: Codes
    absorb: bool
    number: int


class _Signal(NamedTuple):
    """One link's signal at a meter: when it changes, and its amplitude in √mW and its frequency from then on."""

    changes_s: Real
    amplitudes: Complex
    frequencies_hz: Real


class Scene:
    """What all the twins of one bench share.

    Links that share a source and a meter are alternatives: only the one last given to `place` is connected.
    `states_at` gives the state table at a frequency, and `rectifier` turns watts of RF into watts of DC.
    """

    def __init__(
        self,
        links: Mapping[str, TrueLink],
        states: Complex,
        columns: int,
        impairments: Impairments,
        stuck: Mapping[int, int] | None = None,
        *,
        states_at: Callable[[float], Complex] | None = None,
        rectifier: Callable[[Real], Real] = lambda input_w: input_w / 2,
    ) -> None:
        self.impairments = impairments
        self.noise_floor_mw = 10 ** (impairments.noise_floor_dbm / 10)
        self._links = dict(links)
        self._rectifier = rectifier
        elements = len(next(iter(links.values())).cascade)
        shape = elements // columns, columns, len(states)
        self._elements = TrueElements(states_at or (lambda _: states), shape, impairments, stuck or {})
        self._lock = threading.RLock()
        self._started_s = time.perf_counter()
        self._latches_kept = min(_HISTORY_LENGTH, max(2048, _HISTORY_BYTES // elements))
        self._latches = [_Latch(-np.inf, np.zeros(elements, np.uint8), False, 0)]
        self._triggers: list[float] = []
        self._tones: dict[str, list[tuple[float, float, float]]] = {}
        self._gates: list[tuple[float, bool]] = [(-np.inf, False)]
        self._gated_sources: set[str] = set()
        self._position: dict[str, float] = {}
        self._cover: complex | None = None
        self._placed: dict[tuple[str, str], TrueLink] = {}
        for name in reversed(self._links):
            self.place(name)
        self._clocked: list[Callable[[float], None]] = []
        self._rngs: dict[str, np.random.Generator] = {}

    def follow(self, catch_up: Callable[[float], None]) -> None:
        """Register a board that plays on its own: `catch_up(t)` must report its latches and triggers up to time t."""
        self._clocked.append(catch_up)

    def latch(self, time_s: float, codes: Codes, absorb: bool = False, elements: Any = slice(None)) -> None:
        """Record that `elements` (a panel; by default all) took on `codes`."""
        with self._lock:
            last = self._latches[-1]
            pattern = last.codes.copy()
            pattern[elements] = codes
            self._latches.append(
                _Latch(max(time_s, last.time_s), pattern, absorb, last.number + (time_s > last.time_s))
            )
            _forget_oldest(self._latches, self._latches_kept)

    def trigger(self, time_s: float) -> None:
        with self._lock:
            insort(self._triggers, time_s)
            _forget_oldest(self._triggers)

    def gate(self, time_s: float, on: bool) -> None:
        """Record an edge of the board's RF-enable line."""
        with self._lock:
            if on != self._gates[-1][1]:
                self._gates.append((max(time_s, self._gates[-1][0]), on))
                _forget_oldest(self._gates)

    def obey_gate(self, source: str) -> None:
        """Wire the RF-enable line to this source, whose tone then gets out only while the line is up."""
        self._gated_sources.add(source)

    def first_trigger_after(self, time_s: float) -> float | None:
        self._catch_up()
        with self._lock:
            index = bisect_right(self._triggers, time_s)
            return self._triggers[index] if index < len(self._triggers) else None

    def latched(self) -> tuple[Codes, bool]:
        """The codes and the absorb line at this moment."""
        self._catch_up()
        with self._lock:
            return self._latches[-1].codes, self._latches[-1].absorb

    def emit(self, source: str, level_dbm: float | None, frequency_hz: float) -> None:
        """Have `source` send this tone from now on. A level of None switches it off."""
        amplitude = 0.0 if level_dbm is None else 10 ** (level_dbm / 20)
        with self._lock:
            tones = self._tones.setdefault(source, [(-np.inf, 0.0, frequency_hz)])
            if tones[-1][1:] != (amplitude, frequency_hz):
                tones.append((time.perf_counter(), amplitude, frequency_hz))
                _forget_oldest(tones)

    def radiating(self) -> list[str]:
        """The sources whose output is on, whatever the RF-enable line does."""
        with self._lock:
            return [source for source, tones in self._tones.items() if tones[-1][1] > 0]

    def place(self, link: str) -> None:
        """Move the antenna, or throw the RF switch, to this link."""
        true = self._links[link]
        with self._lock:
            for meter in filter(None, (true.meter, true.dc_meter)):
                self._placed[true.source, meter] = true

    def move(self, position: Mapping[str, float]) -> None:
        """Give these axes these values from now on. The other axes stay."""
        with self._lock:
            self._position = {**self._position, **position}

    def cover(self, reflection: complex | None) -> None:
        """Put something uniform in the surface's place: −1 is a metal plate, and 0 nothing. None: the surface again."""
        self._cover = reflection

    def rng(self, device: str) -> np.random.Generator:
        """A device's own seeded random stream."""
        with self._lock:
            if device not in self._rngs:
                self._rngs[device] = np.random.default_rng([self.impairments.seed, *device.encode()])
            return self._rngs[device]

    def field(self, meter: str, times_s: Real, tuned_hz: float, bandwidth_hz: float) -> Complex:
        """The noise-free baseband signal in √mW at rising past times. Tones outside the band are not received."""
        total = np.zeros(len(times_s), complex)
        for signal in self._signals(meter, times_s[0], times_s[-1]):
            offsets_hz = signal.frequencies_hz - tuned_hz
            amplitudes = np.where(np.abs(offsets_hz) <= bandwidth_hz / 2, signal.amplitudes, 0)
            at = np.searchsorted(signal.changes_s, times_s, side="right") - 1
            total += amplitudes[at] * np.exp(2j * np.pi * offsets_hz[at] * (times_s - self._started_s))
        return total

    def measure_mw(self, meter: str, edges_s: Real, tuned_hz: float, bandwidth_hz: float) -> Real:
        """The exact mean behind a Gaussian filter between rising past times, plus floor and reading noise."""
        power_mw = np.zeros(len(edges_s) - 1)
        for signal in self._signals(meter, edges_s[0], edges_s[-1]):
            passed = np.exp2(-((2 * (signal.frequencies_hz - tuned_hz) / bandwidth_hz) ** 2))
            power_mw += _means(signal.changes_s, passed * np.abs(signal.amplitudes) ** 2, edges_s)
        floor_mw = self.noise_floor_mw * self.rng(meter).gamma(16.0, 1 / 16, len(power_mw))
        return self._with_reading_noise(meter, power_mw + floor_mw)

    def dc_power_w(self, meter: str, start_s: float, end_s: float) -> float:
        """The mean power out of the rectifier at a DC meter between two past times, with reading noise."""
        signals = self._signals(meter, start_s, end_s)
        changes_s = np.unique(np.concatenate([[start_s], *(signal.changes_s for signal in signals)]))
        input_w = np.zeros(len(changes_s))
        for signal in signals:
            at = np.searchsorted(signal.changes_s, changes_s, side="right") - 1
            input_w += np.abs(signal.amplitudes[at]) ** 2 / 1e3
        coupler_db = max(
            (link.coupler_db for link in self._links.values() if link.dc_meter == meter), key=abs, default=0
        )
        output_w = self._rectifier(input_w * 10 ** (coupler_db / 10))
        mean_w = _means(changes_s, output_w, np.array([start_s, end_s])) if end_s > start_s else output_w[-1:]
        return float(self._with_reading_noise(meter, mean_w)[0])

    def transmission(self, meter: str, time_s: float, frequencies_hz: Sequence[float] | Real) -> Complex:
        """The noise-free S21 at each frequency, at a past time, of the link that is connected to a VNA."""
        self._catch_up()
        with self._lock:
            latches = _within(self._latches, time_s, time_s)
            link = self._placed.get((meter, meter))
        if link is None:
            return np.zeros(len(frequencies_hz), complex)
        return np.concatenate([self._gains(link, latches, np.array([time_s]), each) for each in frequencies_hz])

    def true_gains(self, link: str, codes: Codes, frequency_hz: float) -> Real:
        """The power gain (M,) that each of the patterns (M, N) would have now, for a test to compare with."""
        with self._lock:
            latches = [self._latches[-1]._replace(codes=pattern, absorb=False) for pattern in codes]
        return (
            np.abs(self._gains(self._links[link], latches, np.full(len(codes), time.perf_counter()), frequency_hz)) ** 2
        )

    def _catch_up(self) -> None:
        for catch_up in self._clocked:
            catch_up(time.perf_counter())

    def _with_reading_noise(self, meter: str, power: Real) -> Real:
        return power * 10 ** (self.rng(meter).normal(0, self.impairments.reading_noise_db, len(power)) / 10)

    def _signals(self, meter: str, start_s: float, end_s: float) -> list[_Signal]:
        """What each link that is connected to a meter brings it between two past times."""
        self._catch_up()
        with self._lock:
            latches = _within(self._latches, start_s, end_s)
            gates = np.array(_within(self._gates, start_s, end_s))
            heard = [
                (link, np.array(_within(self._tones[source], start_s, end_s)))
                for (source, its_meter), link in self._placed.items()
                if its_meter == meter and source in self._tones
            ]
        latched_s = np.array([latch.time_s for latch in latches])
        signals = []
        for link, tones in heard:
            changes_s = np.unique(np.maximum(np.concatenate([latched_s, tones[:, 0], gates[:, 0]]), start_s))
            _, sent, frequencies_hz = tones[np.searchsorted(tones[:, 0], changes_s, side="right") - 1].T
            if link.source in self._gated_sources:
                sent = sent * gates[np.searchsorted(gates[:, 0], changes_s, side="right") - 1, 1]
            shown = np.searchsorted(latched_s, changes_s, side="right") - 1
            amplitudes = np.zeros(len(changes_s), complex)
            for frequency_hz in set(frequencies_hz[sent > 0]):
                at = np.flatnonzero((sent > 0) & (frequencies_hz == frequency_hz))
                amplitudes[at] = sent[at] * self._gains(
                    link, [latches[n] for n in shown[at]], changes_s[at], frequency_hz
                )
            signals.append(_Signal(changes_s, amplitudes, frequencies_hz))
        return signals

    def _gains(self, link: TrueLink, latches: Sequence[_Latch], times_s: Real, frequency_hz: float) -> Complex:
        """A link's transmission under each latched pattern, at the time beside it."""
        ages_s = times_s - self._started_s
        if self.impairments.seconds_per_pattern is not None:
            ages_s = self.impairments.seconds_per_pattern * np.array([latch.number for latch in latches], float)
        gains = np.empty(len(latches), complex)
        at_once = max(1, _ELEMENTS_AT_ONCE // len(link.cascade))
        for first in range(0, len(latches), at_once):
            part = slice(first, first + at_once)
            reflection = self._elements.reflection(np.array([latch.codes for latch in latches[part]]), frequency_hz)
            reflection[[latch.absorb for latch in latches[part]]] = 0
            if self._cover is not None:
                reflection[:] = self._cover
            if link.response:
                gains[part] = link.response(reflection, ages_s[part], frequency_hz, self._position)
            else:
                gains[part] = link.direct + reflection @ link.cascade
        gains *= 10 ** (self.impairments.drift_db_per_s * ages_s / 20)
        return gains


def _forget_oldest(history: list[Any], kept: int = _HISTORY_LENGTH) -> None:
    """Shorten a history that has grown long. The first entry stays, since it stands for all time before the others."""
    if len(history) > 2 * kept:
        del history[1:-kept]


def _within(history: list[Any], start_s: float, end_s: float) -> list[Any]:
    """The entry in force at `start_s`, and those that follow it up to `end_s`."""
    return history[bisect_right(history, start_s, key=_TIME) - 1 : bisect_right(history, end_s, key=_TIME)]


def _means(changes_s: Real, values: Real, edges_s: Real) -> Real:
    """The mean between each pair of edges of a quantity that takes `values` from `changes_s` on."""
    knots_s = np.append(changes_s, edges_s[-1])
    integral = np.concatenate([[0.0], np.cumsum(values * np.diff(knots_s))])
    return np.diff(np.interp(edges_s, knots_s, integral)) / np.diff(edges_s)
