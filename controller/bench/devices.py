"""A lab's open devices, and the one way in which they are made safe."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar, cast

from controller.bench.at_once import at_once
from controller.bench.eviction import LETTING_GO_S, Eviction
from controller.bench.places import BOARD, addresses_of, alarm_for, board_ports, is_hazard, places_of, timeout_of
from controller.lab.lab import Lab
from drivers.boards.registry import open_board
from drivers.errors import DeviceError, SettingsError
from drivers.instruments.kinds import KINDS, Role
from drivers.instruments.registry import check_together, make_instrument_safe, open_instrument
from drivers.interfaces import (
    Board,
    DcMeter,
    Device,
    HandSetInstrument,
    Hazard,
    Instrument,
    InstrumentKind,
    Meter,
    Source,
    Switch,
)
from drivers.locks import Claims, claimed
from drivers.positioners.interface import Positioner
from drivers.positioners.registry import open_positioner

_Device = TypeVar("_Device", bound=Device)
_LAST_TRY_AFTER_S = 0.5
_CLEAN_UP_ALLOWANCE_S = 40.0
_TIMEOUTS_PER_CLEAN_UP = 20
"""A driver that takes longer than these two together to make its device safe has hung, and is left behind."""


class DevicePool:
    """Devices by their place in the lab file: `board`, `instruments.NAME` and `positioners.NAME`.

    Each is opened when it is first asked for. From then on, one that can do harm is the pool's to make safe.
    `check_stop` is called before a device is handed out, and refuses it by raising.
    """

    def __init__(self, lab: Lab, check_stop: Callable[[], None] = lambda: None) -> None:
        self.lab = lab
        self.claims = Claims()
        self.on_new_hazard: Callable[[str], None] = lambda place: None
        """Is called with the place of each device that can do harm, after it is opened and before it is used."""
        self.identities: dict[str, str] = {}
        """What each device that was opened says it is, by place."""
        self.kinds: dict[str, InstrumentKind] = {}
        """The kind of each instrument that was opened, by its name."""
        self.found_settings: dict[str, dict[str, list[str]]] = {}
        """By instrument's name, what `HandSetInstrument.hold_to` keeps from one connection to the next."""
        self._open: dict[str, Device] = {}
        self._hazards: set[str] = set()
        self._check_stop = check_stop
        self._keys: dict[str, list[str]] = {}
        self._turns: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
        """A lock for each device, and not for each table, since two tables can name one."""
        self._board_ports: contextlib.ExitStack | None = None
        self._closed_retries = 0

    @property
    def retries(self) -> int:
        """Passing faults that the drivers have overcome."""
        return self._closed_retries + sum(device.retries for device in list(self._open.values()))

    @property
    def hazards(self) -> list[str]:
        """The places of the devices that the pool must make safe."""
        return sorted(self._hazards)

    def board(self) -> Board:
        settings = self.lab.settings.board
        if settings is None:
            raise self.lab.error(("board",), "is missing, so this lab runs only with --dry-run")
        return self._device(BOARD, lambda: open_board(settings, self.lab.layout))

    def positioner(self, name: str) -> Positioner:
        return self._device(f"positioners.{name}", lambda: open_positioner(name, self.lab.settings.positioners[name]))

    def instrument(self, name: str) -> Instrument:
        """An instrument of whatever kind."""

        def connect() -> Instrument:
            instrument = open_instrument(name, self.lab.settings.instruments[name])
            if isinstance(instrument, HandSetInstrument):
                instrument.hold_to(self.found_settings.setdefault(name, {}))
            return instrument

        opened = self._device(f"instruments.{name}", connect)
        self.kinds[name] = opened.kind
        return opened

    def kind_of(self, name: str) -> InstrumentKind:
        """Ask an instrument what it is, and take no charge of it: a source that is on stays on."""
        self._lock(f"instruments.{name}")
        if name not in self.kinds:
            with contextlib.closing(open_instrument(name, self.lab.settings.instruments[name])) as opened:
                self.kinds[name] = opened.kind
        return self.kinds[name]

    def source(self, name: str) -> Source:
        return cast(Source, self._serving(name, "source"))

    def meter(self, name: str) -> Meter:
        return cast(Meter, self._serving(name, "meter"))

    def dc_meter(self, name: str) -> DcMeter:
        return cast(DcMeter, self._serving(name, "dc_meter"))

    def switch(self, name: str) -> Switch:
        return cast(Switch, self._serving(name, "switch"))

    def open_with_rf_off(self, names: Sequence[str], with_board: bool = True) -> None:
        """Open the board and these instruments, and switch each source off.

        The board comes first: while another process holds it, that process's instruments are left alone.
        """
        check_together({name: self.lab.settings.instruments[name] for name in names})
        if with_board:
            self.board()
        for name in names:
            self._lock(f"instruments.{name}")
        for name in names:
            if isinstance(instrument := self.instrument(name), Hazard):
                instrument.make_safe()

    def lock_board(self) -> None:
        """Hold the board's lock and leave its port shut, since opening that would reset an Arduino."""
        if self.lab.settings.board is not None and self._board_ports is None:
            self._lock(BOARD)
            self._board_ports = contextlib.ExitStack()
            for port in board_ports(self.lab):
                self._board_ports.enter_context(claimed(port))

    def adopt(self, places: Iterable[str]) -> None:
        """Answer for these devices, whoever used them last."""
        self._hazards |= {place for place in places if is_hazard(self.lab, place)}

    def make_safe_now(self, places: Iterable[str]) -> dict[str, str | None]:
        """Make safe devices that are not in use yet. Returns why that failed for each, or None."""
        return self._at_once(self._make_safe_and_close, places)

    def leave_board(self) -> None:
        """Let the board keep its pattern when the pool shuts down."""
        self._hazards.discard(BOARD)

    def reset(self, with_positioners: bool) -> None:
        """Make safe what still answers and close it, so that nothing stale survives a fault. Locks are kept."""
        places = [place for place in self._open if with_positioners or not place.startswith("positioners")]

        def put_away(place: str) -> None:
            if place in self._hazards:
                self._make_safe(place, reopen=False)
            self._close(place)

        self._at_once(put_away, places)

    def shut_down(self, is_in_use: bool = False) -> tuple[list[str], dict[str, str]]:
        """Make every hazard safe, all at once and whatever becomes of the others, and let go of all.

        `is_in_use` says that another thread is in the middle of a command. Its connection is then closed, and the
        device made safe once more, so that nothing of that thread's comes last.
        Returns the places that were made safe, and an alarm for each that could not be.
        """
        hazards, was_open = set(self._hazards), set(self._open)

        def put_away(place: str) -> str | None:
            cause = None
            if place in hazards:
                if is_in_use and place in self._open:
                    self._make_safe(place, reopen=False)
                    self._close(place)
                cause = self._make_safe(place, reopen=True)
                if cause and place in was_open:  # it worked until now, so its fault may pass
                    time.sleep(_LAST_TRY_AFTER_S)
                    cause = self._make_safe(place, reopen=True)
                    self._closed_retries += cause is None
            self._close(place)
            return cause

        causes = self._at_once(put_away, hazards | was_open)
        self._hazards.clear()
        if self._board_ports is not None:
            self._board_ports.close()
        self.claims.release_all()
        return self._outcome({place: cause for place, cause in causes.items() if place in hazards})

    def take_over(self, eviction: Eviction) -> tuple[list[str], dict[str, str]]:
        """End whatever holds one of the lab's devices, and make them all safe. Returns what `shut_down` does."""

        def take(place: str) -> str | None:
            with contextlib.suppress(DeviceError):  # with no locks to be had, nobody holds one
                for key in self._keys_of(place):
                    eviction.free(key, meanwhile=lambda: place != BOARD and self._make_safe_and_close(place))
            return self._make_safe_and_close(place)

        causes = self._at_once(take, places_of(self.lab), LETTING_GO_S)
        return self._outcome({place: cause for place, cause in causes.items() if is_hazard(self.lab, place)})

    def _at_once(
        self, act: Callable[[str], str | None], places: Iterable[str], waiting_s: float = 0.0
    ) -> dict[str, str | None]:
        """Do `act` at each place. It returns why it failed, if it did."""

        def in_turn(place: str) -> str | None:
            try:
                with self._turns[min(self._keys_of(place), default=place)]:
                    return act(place)
            except BaseException as error:  # even a bug in one driver must not keep the others on
                return repr(error)

        chosen, allowance_s = set(places), waiting_s + _CLEAN_UP_ALLOWANCE_S
        deadlines_s = {
            place: allowance_s + _TIMEOUTS_PER_CLEAN_UP * timeout_of(self.lab, place)
            for place in places_of(self.lab)
            if place in chosen
        }
        hung = {place: f"Its driver has not returned within {time_s:.0f} s." for place, time_s in deadlines_s.items()}
        return hung | at_once(in_turn, deadlines_s)

    def _outcome(self, causes: dict[str, str | None]) -> tuple[list[str], dict[str, str]]:
        done, alarms = [], {}
        for place, cause in causes.items():
            if cause:
                alarms[place] = alarm_for(place, cause)
            elif (kind := self.kinds.get(place.removeprefix("instruments."))) is None or KINDS[kind].can_do_harm:
                done.append(place)
        return done, alarms

    def _serving(self, name: str, role: Role) -> Instrument:
        opened = self.instrument(name)
        if role not in KINDS[opened.kind].roles:
            raise self.lab.error(("instruments", name), f"is of kind {opened.kind}, which is no {role}")
        return opened

    def _device(self, place: str, connect: Callable[[], _Device]) -> _Device:
        self._check_stop()
        device = self._open.get(place)
        if device is None:
            self._lock(place)
            device = connect()
            try:
                self._check_stop()  # the pool may have shut down meanwhile
            except BaseException:
                device.close()
                raise
            self._open[place], self.identities[place] = device, device.identity
        if place not in self._hazards and hasattr(device, "make_safe"):  # asking the protocol would be slow
            self._hazards.add(place)
            self.on_new_hazard(place)
        return cast(_Device, device)

    def _lock(self, place: str) -> None:
        """Keep every other irsctl off a device until the pool shuts down, through any number of retries."""
        self._check_stop()
        addresses = addresses_of(self.lab, place)
        self._keys[place] = list(addresses)
        for key, address in addresses.items():
            self.claims.take(key, f"[{place}] at {address}")

    def _keys_of(self, place: str) -> list[str]:
        return self._keys[place] if place in self._keys else list(addresses_of(self.lab, place))

    def _make_safe_and_close(self, place: str) -> str | None:
        cause = self._make_safe(place, reopen=True) if is_hazard(self.lab, place) else None
        self._close(place)
        return cause

    def _make_safe(self, place: str, reopen: bool) -> str | None:
        """Make a device safe, on its open connection or else, with `reopen`, on a new one. Returns why that failed."""
        attempts: list[Callable[[], None]] = []
        if place in self._open:
            attempts.append(cast(Hazard, self._open[place]).make_safe)
        if reopen:
            attempts.append(partial(self._make_safe_anew, place))
        cause = None
        for failures, attempt in enumerate(attempts):
            try:
                attempt()
            except Exception as error:
                cause = str(error) if isinstance(error, DeviceError | SettingsError) else repr(error)
                self._close(place)
            else:
                self._closed_retries += failures
                self._hazards.discard(place)
                return None
        return cause

    def _make_safe_anew(self, place: str) -> None:
        """Make a device safe on a new connection. Its lock is not asked for: anyone may switch off."""
        table, _, name = place.partition(".")
        settings = self.lab.settings
        if table == "instruments":
            self.kinds[name] = make_instrument_safe(name, settings.instruments[name])
            return
        device: Positioner | Board
        if table == "positioners":
            device = open_positioner(name, settings.positioners[name])
        else:
            assert settings.board is not None
            device = open_board(settings.board, self.lab.layout)
        self._open[place] = device
        device.make_safe()

    def _close(self, place: str) -> None:
        if (device := self._open.pop(place, None)) is not None:
            self._closed_retries += device.retries
            with contextlib.suppress(Exception):
                device.close()
