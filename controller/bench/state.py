"""The state of an open bench: which setpoint it is at, whether RF is on, and how a fault is overcome."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from controller.bench.barred import bar_devices
from controller.bench.blocks import OpenBlock
from controller.bench.capture import SyncError
from controller.bench.devices import DevicePool
from controller.bench.interrupts import StoppedBySafe
from controller.bench.positioning import Positioning
from controller.bench.prompt import prompt_to_move
from controller.bench.routes import Route, find_routes, instruments_needed, level_for, moved_by_hand
from controller.bench.setpoint import Setpoint
from controller.lab.lab import Lab
from controller.model.errors import InputError
from drivers.errors import DeviceError, LastingError
from drivers.instruments.kinds import kinds_for
from drivers.interfaces import SIMULATED_MARK, DcMeter, Hazard, LevelUnit, Step
from drivers.warning_log import WarningLog

_OPENING_PATIENCE_S = 2.0
_PATIENCE_S = 10.0
_OTHER_THREAD_PATIENCE_S = 2.0
_HURRIED_PATIENCE_S = 0.5
_Result = TypeVar("_Result")
_log = WarningLog(__name__)


class BenchState:
    """A lab's devices, held at one setpoint. Whatever touches them runs within `retrying`.

    `links` are all that may be measured. They decide which instruments are opened, and which links can be told apart
    with no one's help.
    """

    def __init__(self, lab: Lab, links: Sequence[str], move: Callable[[str], None] | None = None) -> None:
        self.lab = lab
        self.links = list(links)
        self.devices = DevicePool(lab, self.check_stop)
        self.block = OpenBlock(in_main_thread=False)
        """The `with` block around the bench, in which signals are noted."""
        self.routes: dict[str, Route] = {}
        self.moved_by_hand: set[str] = set()
        self.antennas_are_placed = True
        """Whether the antennas are taken to stand at the first link that is asked for, so that nobody is prompted."""
        self.uses_meters = True
        """If not, no meter is opened and the lab needs none. Set it before `open`."""
        self._lone_route: Route | None = None
        self._opens_board = True
        self.source_dbm: float | None = None
        """The level at the source's connector; None if the source is uncalibrated."""
        self.unit: LevelUnit = "dBm"
        self.rf_is_on = False
        self.loaded: Sequence[Step] | None = None
        """The steps whose table the board is known to hold."""
        self.keeps_pattern = False
        self.made_safe: list[str] = []
        """After `shut_down`, the places of the devices that it made safe."""
        self.alarms: dict[str, str] = {}
        """After `shut_down`, what it could not make safe, by place."""
        self.failed_s = -math.inf
        """When a fault or an interrupt was last raised to the caller."""
        self._used_s = -math.inf
        self._move = move or prompt_to_move
        self._positioning = Positioning(self.devices, self.check_stop)
        self._setpoint: Setpoint | None = None
        self._ready_dc_meter: str | None = None
        self._retries = 0
        self._is_open = self._is_placed = self._is_tuned = self._is_stale = self._is_closed = False
        self._stop = threading.Event()
        self._is_taken = self._has_worked = False
        self._in_use = threading.RLock()
        self._next_in_line = threading.Lock()
        self._user: int | None = None
        self._closing = threading.Lock()

    @property
    def retries(self) -> int:
        """Passing faults that were overcome."""
        return self._retries + self.devices.retries

    @property
    def simulated(self) -> bool:
        """Whether any device that was opened says that it is simulated."""
        return any(SIMULATED_MARK in identity for identity in self.devices.identities.values())

    @property
    def setpoint(self) -> Setpoint:
        """Where the bench is, or is to be after a fault. A script that has named no link measures the first."""
        if self._setpoint is None:
            self._setpoint = Setpoint(self.links[0])
        return self._setpoint

    @property
    def route(self) -> Route:
        return self.routes[self.setpoint.link]

    @property
    def frequency_hz(self) -> float:
        return float(self.setpoint.frequency_hz or self.lab.settings.network.carrier_hz)

    @property
    def position(self) -> Mapping[str, float]:
        """Each axis that has been moved, as it was read back."""
        return self._positioning.position

    def open(self, *, may_lack_meter: bool = False) -> None:
        """Open the board and the instruments, with every source off.

        With `may_lack_meter`, a lab that has no meter is opened too, and `uses_meters` is then false.
        """
        self.retrying(self._open)
        meter_kinds = {*kinds_for("meter"), *kinds_for("dc_meter")}
        lacks_meter = may_lack_meter and meter_kinds.isdisjoint(self.devices.kinds.values())
        self.uses_meters &= not lacks_meter
        self.routes = find_routes(self.lab, self.devices.kinds, self.links, self.uses_meters)
        self.moved_by_hand = moved_by_hand(self.routes)
        if not lacks_meter and any(route.source is None for route in self.routes.values()):
            _log.warning("%s has no source: switch yours on by hand, and off again afterwards", self.lab.path)

    def use_only(self, route: Route, opens_board: bool) -> None:
        """Use this one route, and leave every other instrument alone. It takes the place of `open`.

        Without `opens_board` the board's port stays shut, since opening it would reset an Arduino and its pattern.
        """
        self.routes, self._setpoint = {route.link: route}, Setpoint(route.link)
        self._lone_route, self._opens_board = route, opens_board

    def stop(self) -> None:
        """Make the next reading raise `KeyboardInterrupt`, as Ctrl-C does. Any thread may call this."""
        self._stop.set()

    def is_taken_by_safe(self) -> bool:
        """Whether `irsctl safe` has asked for the bench."""
        if not self._is_taken and self.devices.claims.is_asked_to_stop():
            bar_devices(self.devices.claims)
            self._is_taken = True
        return self._is_taken

    def is_ending(self) -> bool:
        """Whether a signal or `irsctl safe` has come, after which this bench never moves or radiates again."""
        return self.block.must_end or self.is_taken_by_safe()

    def check_stop(self) -> None:
        """Raise `KeyboardInterrupt` if the bench is ending or was stopped. This precedes each use of a device."""
        if self._stop.is_set() or self.is_ending():
            if threading.current_thread() is threading.main_thread():
                self.block.interrupted_s = time.perf_counter()  # so that the watchdog does not interrupt it again
            raise StoppedBySafe if self._is_taken else KeyboardInterrupt

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep every other thread off the bench. Threads take turns, so one that reads without pause starves none."""
        if self._user == threading.get_ident():
            yield
            return
        with contextlib.ExitStack() as held:
            with self._next_in_line:
                held.enter_context(self._in_use)
            held.callback(setattr, self, "_user", None)
            self._user = threading.get_ident()
            yield

    def pause(self, since_s: float) -> bool:
        """Switch off for the watchdog, unless the bench has been used since. False: it is busy, so ask again."""
        if self._used_s > since_s:
            return True
        if not self._in_use.acquire(blocking=False):
            return False
        try:
            with contextlib.suppress(KeyboardInterrupt):
                if not self._is_closed and (self._is_stale or self.rf_is_on):
                    self._reset()
        finally:
            self._in_use.release()
        return True

    def shut_down(self, ended_well: bool = False, in_a_hurry: bool = False) -> None:
        """Switch RF off, stop what moves, make the board safe, and let go of all. Nothing can be measured after it."""
        keeps_pattern = self.keeps_pattern and ended_well and not self.is_taken_by_safe()
        self.stop()
        has_lock = self._in_use.acquire(timeout=_HURRIED_PATIENCE_S if in_a_hurry else _OTHER_THREAD_PATIENCE_S)
        try:
            with self._closing:
                if not self._is_closed:
                    self._is_closed, self.rf_is_on = True, False
                    if keeps_pattern:
                        self.devices.leave_board()
                    self.made_safe, self.alarms = self.devices.shut_down(is_in_use=not has_lock)
        finally:
            if has_lock:
                self._in_use.release()

    def restore(self) -> None:
        """Bring about whatever of the setpoint does not hold: open, move, and tune."""
        self._open()
        if not self._is_placed:
            self._positioning.move_to(self.setpoint.position)
            self._is_placed = True
        if not self._is_tuned:
            if self.route.switch:
                self.devices.switch(self.route.switch).send(self.route.commands)
            self._tune(self.setpoint)
            self._is_tuned = True

    def retune(self) -> None:
        """Tune again before the next reading, after an instrument has been set by hand."""
        self.retrying(self.rf_off)
        self._is_tuned = False

    def rf_on(self, step: Step | None) -> None:
        """Show this step's pattern, if there is one, and then switch on whatever is not on yet."""
        self.restore()
        self.keeps_pattern = False
        if step is not None:
            self.devices.board().set_pattern(step.codes, step.absorb)
        if not self.rf_is_on:
            self._set_rf_line(True)
            if self.route.source:
                self.devices.source(self.route.source).set_output(True)
            self.rf_is_on = True

    def rf_off(self) -> None:
        if self.rf_is_on:
            if self.route.source:
                self.devices.source(self.route.source).set_output(False)
            self._set_rf_line(False)
            self.rf_is_on = False

    def confirm(self) -> None:
        """Raise, after a reading, unless the board, the source, the switch and the positioners are as they were set.

        A meter confirms its own mode and unit as it reads.
        """
        self._set_rf_line(True)
        if self.route.source and not self.route.is_vna:  # a VNA has checked its own tone
            self.devices.source(self.route.source).set_output(True)
        self.confirm_path()

    def confirm_path(self) -> None:
        """Raise unless the switch and the positioners are as they were set. RF may be off."""
        if self.route.switch:
            self.devices.switch(self.route.switch).confirm()
        self._positioning.confirm()

    def dc_meter(self) -> DcMeter:
        """The link's DC meter, set up. A source meter comes on before RF does, and only if it is asked for."""
        name = self.route.dc_meter
        if name is None:
            raise InputError(f'{self.route.link} has no DC meter; {self.lab.path} needs one with kind = "dc-meter"')
        self.restore()
        if self._ready_dc_meter != name:
            self.rf_off()
            self.devices.dc_meter(name).configure_dc()
            self._ready_dc_meter = name
        return self.devices.dc_meter(name)

    def count_retry(self, cause: str) -> None:
        self._retries += 1
        _log.warning("tried again after a passing fault: %s", cause)

    def retrying(self, action: Callable[[], _Result], keeps_table: bool = False) -> _Result:
        """Do `action`. After a fault all is switched off and opened anew, so that nothing stale survives it.

        Unless `keeps_table` is set, the action is taken to have used the board's table.
        """
        with self.exclusive():
            self._used_s = time.perf_counter()
            try:
                return self._retry(action, keeps_table)
            except (DeviceError, KeyboardInterrupt):
                if self._is_stale:
                    self.failed_s = time.perf_counter()
                raise

    def _retry(self, action: Callable[[], _Result], keeps_table: bool) -> _Result:
        settings = self.lab.settings
        pause_s = (settings.board.timeout_s if settings.board else 0.0) / 8
        causes: list[str] = []
        deadline_s = None if self._has_worked else time.perf_counter() + _OPENING_PATIENCE_S
        while True:
            try:
                result = self._attempt(action, keeps_table)
            except DeviceError as error:
                self.check_stop()  # `irsctl safe` may be the cause
                deadline_s = deadline_s or time.perf_counter() + _PATIENCE_S
                spent = len(causes) >= settings.bench.retries or time.perf_counter() + pause_s > deadline_s
                if spent or isinstance(error, LastingError):
                    raise
                causes.append(str(error))
                if not isinstance(error, SyncError):
                    self._reset()
                    time.sleep(pause_s)
                    pause_s *= 3
            else:
                self._has_worked = True
                for cause in causes:
                    self.count_retry(cause)
                return result

    def _attempt(self, action: Callable[[], _Result], keeps_table: bool) -> _Result:
        if self.block.is_left:
            raise InputError("the bench is closed; open_bench(lab) opens it again")
        self.check_stop()
        if self._is_stale:
            self._reset()
        if not keeps_table:
            self.loaded = None
        try:
            result = action()
        except (DeviceError, KeyboardInterrupt) as error:
            # A script may catch this and go on, with a reply still on its way or a setting half made.
            self._is_stale = not isinstance(error, SyncError)
            raise
        except Exception:
            self.check_stop()  # a device that was closed under its driver can make that raise anything
            raise
        self.check_stop()  # the devices may have been made safe in the middle of it
        return result

    def _reset(self) -> None:
        self.devices.reset(with_positioners=self._positioning.moving)
        self._positioning.doubt()
        self._is_open = self._is_placed = self._is_tuned = self._is_stale = self.rf_is_on = False
        self.loaded = self._ready_dc_meter = None

    def _open(self) -> None:
        if self._is_open:
            return
        if route := self._lone_route:
            names = [name for name in (route.source, route.meter, route.dc_meter, route.switch) if name]
            if route.source and not self._opens_board:
                self.devices.lock_board()  # or this source could radiate into another program's measurement
        else:
            names = instruments_needed(self.lab, self.links, self.uses_meters)
        self.devices.open_with_rf_off(list(dict.fromkeys(names)), with_board=self._opens_board)
        if self._lone_route and self._opens_board:
            self.devices.board().make_safe()  # no pattern will be set, so it must show a known one
        self._is_open = True

    def _set_rf_line(self, is_on: bool) -> None:
        if self._opens_board:
            self.devices.board().enable_rf(is_on)

    def _go_to(self, setpoint: Setpoint) -> None:
        """Switch RF off, move and tune. The caller holds the bench `exclusive`."""
        earlier = self._setpoint
        changes_link = setpoint.link != earlier.link if earlier else not self.antennas_are_placed

        def switch_off() -> None:
            self._open()
            self.rf_off()
            if changes_link and self._ready_dc_meter:
                if isinstance(meter := self.devices.dc_meter(self._ready_dc_meter), Hazard):
                    meter.make_safe()
                self._ready_dc_meter = None

        self.retrying(switch_off)
        if changes_link and setpoint.link in self.moved_by_hand:
            self._move(setpoint.link)
            self.retrying(self.rf_off)  # the lab's own function may have taken a reading
        if earlier is None or replace(earlier, position={}) != replace(setpoint, position={}):
            self._is_tuned = False
        position = {**(earlier.position if earlier else {}), **setpoint.position}
        self._setpoint, self._is_placed = replace(setpoint, position=position), False
        if setpoint.position:
            self._positioning.release()
        self.retrying(self.restore)

    def _tune(self, setpoint: Setpoint) -> None:
        route, asked_dbm = self.routes[setpoint.link], setpoint.level_dbm
        frequency_hz = float(setpoint.frequency_hz or self.lab.settings.network.carrier_hz)
        self.unit, self.source_dbm = "dBm", route.level_dbm
        if route.meter:
            meter = self.devices.meter(route.meter)
            meter.configure_meter(frequency_hz)
            self.unit = meter.unit
        if route.source:
            level_dbm = level_for(self.lab, route.source, route.level_dbm if asked_dbm is None else float(asked_dbm))
            self.source_dbm = self.devices.source(route.source).configure_source(frequency_hz, level_dbm)
