"""Measuring on one link at a time. RF goes on last, every reading is confirmed, and passing faults are retried."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from controller.bench.capture import Capture, SyncError, capture_steps, steps_per_capture, uses_trigger
from controller.bench.devices import DevicePool
from controller.bench.routes import Route, find_routes, instruments_needed, moved_by_hand
from controller.lab.lab import Lab
from controller.model.arrays import Codes, Real
from controller.model.units import from_db
from drivers.errors import DeviceError, LastingError
from drivers.interfaces import Board, CapturingMeter, LevelUnit, Reading, Step

_OPENING_PATIENCE_S = 2.0
_PATIENCE_S = 10.0
_MARKER_CONTRAST_DB = 3.0
_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


def find_markers(readings: Iterable[tuple[Codes | None, float]]) -> tuple[Codes, Codes] | None:
    """The strongest and the weakest of these patterns and gains, if a trace would tell them apart."""
    ranked = sorted(((gain, codes) for codes, gain in readings if codes is not None), key=lambda pair: pair[0])
    if ranked and ranked[-1][0] > ranked[0][0] * from_db(_MARKER_CONTRAST_DB):
        return ranked[-1][1], ranked[0][1]
    return None


class Bench:
    """`links` are all that the job has, since they decide which can be told apart with no one's help."""

    def __init__(self, lab: Lab, links: Sequence[str]) -> None:
        self.lab = lab
        self.rig = DevicePool(lab)
        self.routes: dict[str, Route] = {}
        self.moved_by_hand: set[str] = set()
        self.source_dbm: float | None = None
        """At the connector; None if the source is uncalibrated."""
        self.unit: LevelUnit = "dBm"
        self._links = links
        self._retries = 0
        self._is_open = self._is_tuned = self._is_lit = False

    @property
    def retries(self) -> int:
        return self._retries + self.rig.retries

    def open(self) -> None:
        self._retrying(self._open, opening=True)
        self.routes = find_routes(self.lab, self.rig.kinds, self._links)
        self.moved_by_hand = moved_by_hand(self.routes)
        if any(route.source is None for route in self.routes.values()):
            _log.warning("%s has no source: switch yours on by hand, and off again afterwards", self.lab.path)

    def go_to(self, link: str, move: Callable[[str], None] | None) -> None:
        """RF is off while `move` has the antenna moved, where the link needs that."""
        self._retrying(self._darken)
        if move and link in self.moved_by_hand:
            move(link)
        self.route, self._is_tuned = self.routes[link], False
        self._retrying(self._tune)

    @property
    def board(self) -> Board:
        self._retrying(self._tune)
        return self.rig.board()

    @property
    def capturing_meter(self) -> CapturingMeter | None:
        self._retrying(self._tune)
        meter = self.rig.instrument(self.route.meter)
        return meter if self.lab.settings.bench.capture and isinstance(meter, CapturingMeter) else None

    def step(self, codes: Codes | None, duration_s: float) -> Step:
        """With no codes, the surface absorbs."""
        if codes is not None:
            return Step(codes, duration_s)
        assert self.lab.settings.board is not None
        return Step(np.full(self.lab.surface.elements, self.lab.settings.board.safe_code, np.uint8), duration_s, True)

    def read_floor(self) -> Reading:
        """A reading with the source off."""

        def read() -> Reading:
            self._tune()
            self._darken()
            return self._unclipped(self.rig.instrument(self.route.meter).read())

        return self._retrying(read)

    def read(self, codes: Codes | None) -> Reading:
        def read() -> Reading:
            self._show(self.step(codes, 0.0))
            time.sleep(self.lab.settings.bench.settle_s)
            reading = self.rig.instrument(self.route.meter).read()
            self._confirm()
            return self._unclipped(reading)

        return self._retrying(read)

    def play(self, steps: Sequence[Step]) -> Real:
        """Play with no meter. Returns when each step began and the last one ended."""

        def play() -> Real:
            self._show(steps[0])
            self.rig.board().load(steps)
            return self.rig.board().play()

        return self._retrying(play)

    def can_capture(self, markers: tuple[Codes, Codes] | None) -> bool:
        meter = self.capturing_meter
        return meter is not None and (markers is not None or uses_trigger(self.board, meter))

    def steps_per_capture(self, slot_s: float) -> int:
        meter = self.capturing_meter
        return steps_per_capture(self.board, meter, slot_s) if meter else 0

    def capture(self, steps: Sequence[Step], markers: tuple[Codes, Codes] | None) -> Capture:
        def capture() -> Capture:
            if not self._is_lit:
                self._show(steps[0])
            meter = self.rig.instrument(self.route.meter)
            result = capture_steps(self.rig.board(), meter, steps, markers, self.lab.settings.bench.settle_s)
            self._confirm()
            self._unclipped(Reading(0.0, clipped=result.trace.clipped))
            return result

        return self._retrying(capture)

    def count_retry(self, cause: str) -> None:
        self._retries += 1
        _log.warning("tried again after a passing fault: %s", cause)

    def _open(self) -> None:
        if not self._is_open:
            self.rig.open_with_rf_off(instruments_needed(self.lab, self._links))
            self._is_open = True

    def _tune(self) -> None:
        self._open()
        if self._is_tuned:
            return
        route, carrier_hz = self.route, self.lab.settings.network.carrier_hz
        if route.switch:
            self.rig.instrument(route.switch).send(route.commands)
        meter = self.rig.instrument(route.meter)
        meter.configure_meter(carrier_hz)
        self.unit, self.source_dbm = meter.unit, route.level_dbm
        if route.source:
            self.source_dbm = self.rig.instrument(route.source).configure_source(carrier_hz, route.level_dbm)
        self._is_tuned = True

    def _show(self, step: Step) -> None:
        self._tune()
        self.rig.board().set_pattern(step.codes, step.absorb)
        if not self._is_lit:
            self.rig.board().enable_rf(True)
            if self.route.source:
                self.rig.instrument(self.route.source).set_output(True)
            self._is_lit = True

    def _darken(self) -> None:
        self._open()
        if self._is_lit:
            if self.route.source:
                self.rig.instrument(self.route.source).set_output(False)
            self.rig.board().enable_rf(False)
            self._is_lit = False

    def _confirm(self) -> None:
        """A board that was reset or went safe during the measurement refuses this, as does a source that changed."""
        self.rig.board().enable_rf(True)
        if self.route.source and self.route.source != self.route.meter:  # a VNA has checked its own tone
            self.rig.instrument(self.route.source).set_output(True)

    def _unclipped(self, reading: Reading) -> Reading:
        if reading.clipped:
            raise LastingError(
                f"[instruments.{self.route.meter}] is overloaded on {self.route.link}. Lower the link's level_dbm; "
                "or lower an SDR's gain_db, or raise an analyser's reference_level_dbm."
            )
        return reading

    def _retrying(self, action: Callable[[], _Result], opening: bool = False) -> _Result:
        """After a fault, everything is switched off and opened anew, so that nothing stale survives it."""
        settings = self.lab.settings
        pause_s = (settings.board.timeout_s if settings.board else 0.0) / 8
        causes: list[str] = []
        deadline_s = time.monotonic() + _OPENING_PATIENCE_S if opening else None
        while True:
            try:
                result = action()
            except DeviceError as error:
                deadline_s = deadline_s or time.monotonic() + _PATIENCE_S
                spent = len(causes) >= settings.bench.retries or time.monotonic() + pause_s > deadline_s
                if spent or isinstance(error, LastingError):
                    raise
                causes.append(str(error))
                if not isinstance(error, SyncError):
                    self._is_open = self._is_tuned = self._is_lit = False
                    self.rig.shut_down(reopen=False)
                    time.sleep(pause_s)
                    pause_s *= 3
            else:
                for cause in causes:
                    self.count_retry(cause)
                return result
