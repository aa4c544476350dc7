"""The bench: go to a setpoint, and read patterns there. RF goes on last, and passing faults are retried."""

import math
import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from controller.bench.batches import Batches
from controller.bench.capture import DRIFT_PER_S, Capture, Markers, capture_steps, uses_trigger
from controller.bench.positioning import axes_of, check_position
from controller.bench.readings import DC_POWER, Readings, join, rectifier_input_dbm, rectifier_limits_dbm, values_of
from controller.bench.routes import level_for
from controller.bench.setpoint import Setpoint
from controller.bench.state import BenchState
from controller.lab.lab import Lab
from controller.lab.network import check_link
from controller.lab.patterns import as_codes, one_pattern
from controller.model.arrays import Codes, Mask, Real
from controller.model.errors import InputError
from controller.model.units import check_radio_frequency
from drivers.errors import LastingError
from drivers.interfaces import (
    Board,
    CapturingMeter,
    FilteredMeter,
    IfBandwidthMeter,
    Meter,
    Reading,
    Step,
    SweepingMeter,
)
from drivers.positioners.interface import check_limits
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


class Bench(BenchState):
    """An open bench, with all that irsctl's procedures do at it. A script sees a few of these, in `ScriptBench`."""

    def __init__(self, lab: Lab, links: Sequence[str], move: Callable[[str], None] | None = None) -> None:
        super().__init__(lab, links, move)
        self.drift_per_s = DRIFT_PER_S
        """How fast a link's amplitude may change, as a fraction of itself, before a capture counts as spoilt."""
        self._batches = Batches(self)
        self._above_one: set[str] = set()

    def go_to(
        self,
        link: str | Setpoint,
        frequency_hz: float | None = None,
        level_dbm: float | None = None,
        position: Mapping[str, float] | None = None,
    ) -> None:
        """Switch RF off, move, and tune. RF comes on again with the next reading."""
        setpoint = link if isinstance(link, Setpoint) else Setpoint(link, frequency_hz, level_dbm, position or {})
        self.check(setpoint)
        with self.exclusive():
            self._batches = Batches(self)
            self._go_to(setpoint)

    def check(self, setpoint: Setpoint) -> None:
        """Refuse a setpoint that this bench cannot go to. Nothing is changed."""
        check_link(setpoint.link, self.routes)
        if not isinstance(setpoint.position, Mapping):
            raise InputError('a position gives each axis its value, as in {"azimuth_deg": 30}')
        route, frequency_hz, level_dbm = self.routes[setpoint.link], setpoint.frequency_hz, setpoint.level_dbm
        for name, value in {"frequency_hz": frequency_hz, "level_dbm": level_dbm, **setpoint.position}.items():
            is_default = value is None and name not in setpoint.position
            if not is_default and not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(f"{name} must be one number, not {value!r}")
        check_radio_frequency(frequency_hz)
        carrier_hz = self.lab.settings.network.carrier_hz
        if route.source:
            level_for(self.lab, route.source, level_dbm)
        elif frequency_hz not in (None, carrier_hz) or level_dbm not in (None, route.level_dbm):
            raise InputError(f"{self.lab.path} has no source for {route.link}, so no frequency or level can be set")
        check_position(self.lab, setpoint.position)

    def try_out(self, setpoints: Sequence[Setpoint]) -> None:
        """Refuse setpoints that the devices themselves cannot reach. RF stays off, and nothing moves."""
        for setpoint in setpoints:
            self.check(setpoint)
        axes = axes_of(self.lab)

        def try_out() -> None:
            self._open()
            for setpoint in setpoints:
                for axis, value in setpoint.position.items():
                    check_limits(axes[axis], self.devices.positioner(axes[axis]).limits, {axis: value})
            tunings = {
                (self.routes[each.link].source, self.routes[each.link].meter, each.frequency_hz, each.level_dbm): each
                for each in setpoints
                if (each.frequency_hz, each.level_dbm) != (None, None)
            }
            for setpoint in tunings.values():
                self._tune(setpoint)

        with self.exclusive():
            self.retune()
            self.retrying(try_out)

    def read(self, patterns: Any, *, dc: bool = False) -> Readings:
        """Read each pattern, in any form that `as_codes` takes. With `dc`, the link's DC meter is read too."""
        codes = as_codes(self.lab, patterns)
        with self.exclusive():
            return join(list(self.batches(codes, dc=dc))) if len(codes) else self.readings_of(np.zeros(0), codes)

    def batches(self, codes: Codes, *, dc: bool = False) -> Iterator[Readings]:
        """Read the patterns (M, N) in order, and yield each batch as soon as it is confirmed."""
        if dc or self.route.meter is None:
            return (self.hold(each, dc=True) for each in codes)
        return self._batches.read(codes)

    def captured_slot_s(self, count: int) -> float | None:
        """How long each of so many patterns is shown in a capture. None: they are read one by one."""
        return self._batches.seconds_per_pattern(count) if self.route.meter else None

    def hold(self, codes: Codes | None, *, dc: bool = False) -> Readings:
        """One reading while a pattern (N,) stands. With no codes, the surface absorbs."""

        def read() -> Readings:
            route = self.route
            dc_meter = self.dc_meter() if dc or route.meter is None else None
            self._show(codes)
            power_w = dc_meter.read_dc().power_w if dc_meter else math.nan
            if route.meter:
                reading = self.devices.meter(route.meter).read()
            else:
                reading = Reading(rectifier_input_dbm(self.lab.harvester, power_w))
            self.confirm()
            if dc_meter:
                reading = replace(reading, values={**reading.values, DC_POWER: power_w})
            return self._as_readings([reading], codes)

        return self.retrying(read)

    def read_floor(self) -> Readings | None:
        """One reading with the source off. None where there is no such thing: see `Route.reads_floor`."""

        def read() -> Readings | None:
            if self.route.meter is None or not self.route.reads_floor:
                return None
            self.restore()
            self.rf_off()
            reading = self.devices.meter(self.route.meter).read()
            self.confirm_path()
            return self._as_readings([reading], None)

        return self.retrying(read)

    def can_sweep(self, link: str) -> bool:
        """Whether a link's meter takes many frequencies in one sweep, as a VNA does."""
        route = self.routes[link]
        self.retrying(self.restore)
        return route.is_vna and isinstance(self.devices.meter(str(route.meter)), SweepingMeter)

    def sweep(self, codes: Any, frequencies_hz: Sequence[float]) -> Readings:
        """A VNA's readings at each of these rising frequencies, under one pattern in any form that `read` takes."""
        codes = one_pattern(self.lab, codes)
        if np.ndim(frequencies_hz) != 1:
            raise InputError(f"a sweep takes a list of frequencies, such as [5.7e9, 5.8e9], not {frequencies_hz!r:.60}")
        for frequency_hz in (*frequencies_hz[:1], *frequencies_hz[-1:]):
            self.check(replace(self.setpoint, frequency_hz=frequency_hz))

        def sweep() -> Readings:
            self._show(codes)
            readings = cast(SweepingMeter, self.devices.meter(str(self.route.meter))).sweep(frequencies_hz)
            self.confirm()
            return replace(self._as_readings(readings, codes), frequency_hz=np.array(frequencies_hz, float))

        with self.exclusive():
            if not self.can_sweep(link := self.route.link):
                raise InputError(f"only a VNA sweeps, and {link} has none; call go_to and read at each frequency")
            return self.retrying(sweep)

    def show(self, pattern: Any) -> None:
        """Show one pattern with RF on, wait until it has settled, and confirm the bench. Nothing is read."""
        codes = one_pattern(self.lab, pattern)

        def show() -> None:
            self._show(codes)
            self.confirm()

        self.retrying(show)

    def leave(self, codes: Any) -> None:
        """Switch RF off, and show a pattern that stays when the block ends well. With None, the surface absorbs."""
        codes = None if codes is None else one_pattern(self.lab, codes)

        def show() -> None:
            self.rf_off()
            step = self.step(codes, 0.0)
            self.devices.board().set_pattern(step.codes, step.absorb)
            self.keeps_pattern = True

        self.retrying(show)

    @property
    def board(self) -> Board:
        """The open board. A retry opens it anew, so ask again after each."""
        self.retrying(self.restore)
        return self.devices.board()

    @property
    def calibrated(self) -> bool:
        """Whether the readings at this setpoint will be `calibrated`."""
        return self.readings_of(np.zeros(0)).calibrated

    @property
    def bandwidth_hz(self) -> float | None:
        """The meter's bandwidth, as it was read back or, failing that, as the lab file gives it."""
        meter, name = self._meter(), self.route.meter
        if isinstance(meter, FilteredMeter):
            return meter.rbw_hz
        if isinstance(meter, IfBandwidthMeter):
            return meter.if_bandwidth_hz
        return self.lab.settings.instruments[name].bandwidth_hz if name else None

    @property
    def capturing_meter(self) -> CapturingMeter | None:
        """The link's meter, if it can capture and the lab file allows that."""
        meter = self._meter()
        return meter if self.lab.settings.bench.capture and isinstance(meter, CapturingMeter) else None

    def step(self, codes: Codes | None, duration_s: float) -> Step:
        """A pattern as a step of a table. With no codes, the surface absorbs."""
        if codes is not None:
            return Step(codes, duration_s)
        board = self.lab.settings.board
        return Step(np.full(self.lab.surface.elements, board.safe_code if board else 0, np.uint8), duration_s, True)

    def play(self, steps: Sequence[Step]) -> Real:
        """Play a table once with no meter. Returns when each step began and the last ended, as `Board.play` does."""

        def play() -> Real:
            self.rf_on(steps[0])
            self.devices.board().load(steps)
            edges_s = self.devices.board().play()
            self.confirm()
            return edges_s

        return self.retrying(play)

    def can_capture(self, markers: Markers | None) -> bool:
        """Whether a capture can be matched to its table: by the trigger cable, or else by `markers`."""
        meter = self.capturing_meter
        return meter is not None and (markers is not None or uses_trigger(self.board, meter))

    def capture(self, steps: Sequence[Step], markers: Markers | None, following: Sequence[Step] = ()) -> Capture:
        """Play a table once while the meter records. The `following` one is loaded while the trace is fetched."""

        def capture() -> Capture:
            is_loaded, self.loaded = self.loaded is steps, None
            if not self.rf_is_on:
                self.rf_on(steps[0])
            meter = cast(CapturingMeter, self.devices.meter(str(self.route.meter)))
            settle_s = self.lab.settings.bench.settle_s
            result = capture_steps(
                self.devices.board(), meter, steps, markers, settle_s, is_loaded, following, self.drift_per_s
            )
            self.confirm()
            self._refuse_overload(result.trace.clipped)
            self.loaded = following
            return result

        return self.retrying(capture, keeps_table=True)

    def readings_of(self, level_db: Real, codes: Codes | None = None) -> Readings:
        """`Readings` of these levels at the present setpoint, under the patterns (M, N) or the one pattern (N,)."""
        readings = Readings(
            link=self.route.link,
            frequency_hz=np.full(len(level_db), self.frequency_hz),
            level_db=level_db,
            unit=self.unit,
            source_dbm=self.source_dbm,
            loss_db=self.route.loss_db,
            position=self.position,
            codes=None if codes is None else np.broadcast_to(codes, (len(level_db), codes.shape[-1])).copy(),
            limits_db=None if self.route.meter else rectifier_limits_dbm(self.lab.harvester),
        )
        is_above_one = readings.calibrated and self.route.meter and (readings.gain_db > 0).any()
        if is_above_one and readings.link not in self._above_one:
            self._above_one.add(readings.link)
            _log.warning(
                f"{readings.link} reads a gain above 1, which no passive link has; check loss_db, which is negative "
                "for an amplifier, and an SDR's offset_db"
            )
        return readings

    def curve_ends_dbm(self) -> Real | None:
        """The least and the greatest level that the rectifier tells apart. None on a link with an RF meter."""
        limits_db = self.readings_of(np.zeros(0)).limits_db
        return None if limits_db is None else np.array(limits_db)

    def is_off_curve(self, level_db: Real) -> Mask:
        """Which levels lie at one of the `curve_ends_dbm`, and so are only a bound."""
        readings = self.readings_of(level_db)
        return readings.at_most | readings.at_least

    def _as_readings(self, readings: Sequence[Reading], codes: Codes | None) -> Readings:
        self._refuse_overload(any(reading.clipped for reading in readings))
        level_db = np.array([reading.level_db for reading in readings], float)
        return replace(self.readings_of(level_db, codes), values=values_of(readings))

    def _meter(self) -> Meter | None:
        self.retrying(self.restore)
        return self.devices.meter(self.route.meter) if self.route.meter else None

    def _show(self, codes: Codes | None) -> None:
        self.rf_on(self.step(codes, 0.0))
        time.sleep(self.lab.settings.bench.settle_s)

    def _refuse_overload(self, clipped: bool) -> None:
        if clipped:
            raise LastingError(
                f"[instruments.{self.route.meter}] is overloaded on {self.route.link}. Lower the link's level_dbm; "
                "or lower an SDR's gain_db, or raise an analyser's reference_level_dbm."
            )
