"""A vector network analyser: source and meter in one, measuring S21 at one frequency or along an axis."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.errors import SettingsError
from drivers.instruments.visa.generator import Generator
from drivers.instruments.visa.instrument import TUNING_TOLERANCE
from drivers.interfaces import LevelUnit, Reading

_DEFAULT_IF_BANDWIDTH_HZ = 1e3
_MIN_POINTS = 2
_MAX_SEGMENTS = 201  # an ENA's limit
_SAME_STEP_HZ = 0.01
_RETUNING_S = 0.002  # allowed for each point of a sweep
_SMALLEST_S21 = 1e-15


class Segment(NamedTuple):
    """A stretch of evenly spaced frequencies within a sweep."""

    start_hz: float
    stop_hz: float
    points: int


class Vna(Generator):
    """A VNA that measures S21 from port 1 to port 2.

    The power that it reports is the source's level plus |S21| in dB.
    """

    unit: LevelUnit = "dBm"
    if_bandwidth_hz: float | None = None
    _in_sweep = False
    """It is set up for an axis, and not for its one frequency."""

    def configure_meter(self, frequency_hz: float) -> None:
        dialect, settings = self._dialect, self._settings
        if self._level_dbm is None:
            self.set_output(False)  # it may have been left on at any level
        self._set_up()
        if self.if_bandwidth_hz is not None and not self._in_sweep:
            self._watch.check()  # before its calibration's state is noted anew
        self._tune(frequency_hz)
        bandwidth_hz = self._set_number(dialect.bandwidth, settings.bandwidth_hz or _DEFAULT_IF_BANDWIDTH_HZ, "HZ")
        self._set_points()
        self._watch.note(dialect.watched_only, lasting=True)  # tuning can switch a calibration off
        self.if_bandwidth_hz = max(bandwidth_hz, 1.0)

    def read(self) -> Reading:
        self._check_ready()
        s21 = self._measure(self._points).mean()
        self._check_tone()
        return self._reading(s21)

    def sweep(self, frequencies_hz: Sequence[float]) -> list[Reading]:
        """Take one reading at each of these rising frequencies.

        An axis that is longer than the instrument takes is cut into several sweeps.
        """
        axis_hz = [float(frequency_hz) for frequency_hz in frequencies_hz]
        if not all(0 <= low < high < math.inf for low, high in itertools.pairwise([0.0, *axis_hz])):
            raise SettingsError(f"[instruments.{self._name}]: the frequencies of a sweep must be positive, and rise.")
        self._check_ready()
        own_hz, s21 = self._require_frequency(), list[complex]()
        while len(s21) < len(axis_hz):
            ahead_hz = axis_hz[len(s21) : len(s21) + self._dialect.max_points]
            s21.extend(self._sweep_first_of(ahead_hz, own_hz))
        self._check_tone()
        return [self._reading(value) for value in s21]

    def _sweep_first_of(self, axis_hz: list[float], own_hz: float) -> NDArray[np.complex128]:
        """Measure as many of these frequencies as one sweep can take, and go back to `own_hz`."""
        session, dialect = self._session, self._dialect
        segments = even_segments(axis_hz)[: _MAX_SEGMENTS if dialect.segment_sweep else 1]
        templates = dialect.linear_sweep if len(segments) == 1 else dialect.segment_sweep
        count = sum(segment.points for segment in segments)
        self._in_sweep = True
        if count == 1 or not templates:
            session.command(f"{dialect.frequency} {axis_hz[0]:.12g}")
            s21 = self._measure(self._points).mean(keepdims=True)
            self._check_axis(f"{dialect.frequency}?", axis_hz[:1])
            self._watch.check()  # going back to `own_hz` would hide a change of sweep type
        else:
            session.run(self._commands(templates, segments))
            s21 = np.mean([self._measure(count) for _ in range(self._settings.averages)], axis=0)
            self._check_axis(dialect.stimulus, axis_hz[:count])
        self._tune(own_hz)
        return s21

    def _commands(self, templates: Sequence[str], segments: Sequence[Segment]) -> list[str]:
        """Fill in the dialect's templates for a sweep of these segments.

        A template with {number} is filled in for each segment, and {segments} lists them all.
        """
        common = {"level": f"{self._displayed_dbm:g}", "bandwidth": f"{self.if_bandwidth_hz:g}", "count": len(segments)}
        fields = [
            common | {"number": number, "start": f"{start_hz:.12g}", "stop": f"{stop_hz:.12g}", "points": points}
            for number, (start_hz, stop_hz, points) in enumerate(segments, 1)
        ]
        table = ",".join(self._dialect.segment.format(**each, segments="") for each in fields)
        commands = []
        for template in templates:
            if "{number}" in template:
                commands += [template.format(**each, segments=table) for each in fields]
            else:
                commands.append(template.format(**fields[0], segments=table))
        return commands

    def _check_axis(self, query: str, wanted_hz: Sequence[float]) -> None:
        """Raise unless the VNA swept the frequencies that were asked for.

        Some models move a frequency that they do not cover to their nearest, and report no error.
        """
        session = self._session
        axis_hz = session.numbers(query, session.ask(query))
        if len(axis_hz) != len(wanted_hz) or not np.allclose(axis_hz, wanted_hz, rtol=TUNING_TOLERANCE):
            raise session.fault(
                f"swept {len(axis_hz)} points from {axis_hz[0]:.10g} to {axis_hz[-1]:.10g} Hz, not {len(wanted_hz)} "
                f"from {wanted_hz[0]:.10g} to {wanted_hz[-1]:.10g} Hz as asked. Check that it covers them."
            )

    def _tune(self, frequency_hz: float) -> None:
        if self._in_sweep:
            self._session.run(self._dialect.end_sweep)
            self._set_zero_span()
            self._set_points()
        super()._tune(frequency_hz)
        self._in_sweep = False

    def _set_points(self) -> None:
        wanted = max(self._settings.averages, _MIN_POINTS)
        self._points = round(self._set_number(self._dialect.points, wanted))

    def _check_ready(self) -> None:
        if self.if_bandwidth_hz is None:
            raise self._session.fault("has not been configured: give it a frequency first.")
        if not self._is_on:  # S21 would be noise divided by noise, which can be near 1
            raise self._session.fault("measures only while its own output is on. Make it the link's source too.")
        if self._in_sweep:  # one was cut short
            self._tune(self._require_frequency())

    def _measure(self, points: int) -> NDArray[np.complex128]:
        """Trigger one sweep as it is set up, and fetch its S21."""
        session, dialect = self._session, self._dialect
        self._start()
        self._wait(points * (2 / (self.if_bandwidth_hz or 1.0) + _RETUNING_S))
        values = session.numbers(dialect.data, session.ask(dialect.data))
        if len(values) != 2 * points:
            raise session.fault(
                f"sent {len(values)} numbers for {points} complex points. Check that nothing else controls it, and "
                "that the dialect suits the model."
            )
        session.check("a sweep")
        return values.view(complex)

    def _reading(self, s21: complex) -> Reading:
        assert self._level_dbm is not None  # its output is on
        return Reading(self._level_dbm + 20 * math.log10(max(abs(s21), _SMALLEST_S21)), complex(s21))


def even_segments(axis_hz: Sequence[float]) -> list[Segment]:
    """The axis cut into stretches of even spacing, each as long as it can be."""
    segments, first = [], 0
    for end in range(1, len(axis_hz) + 1):
        if end < len(axis_hz):
            step_change_hz = (axis_hz[end] - axis_hz[end - 1]) - (axis_hz[first + 1] - axis_hz[first])
            if abs(step_change_hz) <= _SAME_STEP_HZ:
                continue
        segments.append(Segment(axis_hz[first], axis_hz[end - 1], end - first))
        first = end
    return segments
