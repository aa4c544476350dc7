"""A lab's open devices, and the one way in which they are made safe."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar, cast

from controller.lab.lab import Lab
from drivers.boards.port import claimed, locate
from drivers.boards.registry import open_board
from drivers.errors import BusyError, DeviceError, SettingsError
from drivers.instruments.kinds import KINDS, Role
from drivers.instruments.registry import check_together, make_instrument_safe, may_do_harm, open_instrument
from drivers.interfaces import Board, DcMeter, Device, Hazard, Instrument, InstrumentKind, Meter, Source, Switch
from drivers.positioners.interface import Positioner
from drivers.positioners.registry import open_positioner

BOARD = "board"
_Device = TypeVar("_Device", bound=Device)
_ALARMS = {
    "instruments": "RF MAY STILL BE ON: switch [{place}] off by hand.",
    "positioners": "IT MAY STILL BE MOVING: stop [{place}] by hand.",
    BOARD: "THE BOARD MAY NOT BE SAFE.",
}
"""In the order in which devices are made safe."""


class DevicePool:
    """Devices by their place in the lab file: `board`, `instruments.NAME` and `positioners.NAME`.

    Each is opened when it is first asked for. From then on, one that can do harm is the pool's to make safe.
    """

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.identities: dict[str, str] = {}
        """By place."""
        self.kinds: dict[str, InstrumentKind] = {}
        """By instrument's name."""
        self._open: dict[str, Device] = {}
        self._hazards: set[str] = set()
        self._locked: set[str] = set()
        self._locks = contextlib.ExitStack()
        self._closed_retries = 0

    @property
    def retries(self) -> int:
        """Passing faults that the drivers have overcome."""
        return self._closed_retries + sum(device.retries for device in self._open.values())

    def board(self) -> Board:
        settings = self.lab.settings.board
        if settings is None:
            raise self.lab.error(("board",), "is missing, so this lab runs only with --dry-run")
        return self._device(BOARD, lambda: open_board(settings, self.lab.layout))

    def positioner(self, name: str) -> Positioner:
        return self._device(f"positioners.{name}", lambda: open_positioner(name, self.lab.settings.positioners[name]))

    def instrument(self, name: str) -> Instrument:
        """An instrument of whatever kind."""
        self._lock(name)
        opened = self._device(f"instruments.{name}", lambda: open_instrument(name, self.lab.settings.instruments[name]))
        self.kinds[name] = opened.kind
        return opened

    def kind_of(self, name: str) -> InstrumentKind:
        """Ask an instrument what it is, and take no charge of it: a source that is on stays on."""
        self._lock(name)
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

    def open_with_rf_off(self, names: Sequence[str]) -> None:
        """The board comes first: while another process holds it, that process's instruments are left alone."""
        check_together({name: self.lab.settings.instruments[name] for name in names})
        self.board()
        for name in names:
            self._lock(name)
        for name in names:
            if isinstance(instrument := self.instrument(name), Hazard):
                instrument.make_safe()

    def lock_board(self) -> None:
        """Hold the board's lock and leave its port shut, since opening that would reset an Arduino."""
        settings = self.lab.settings.board
        if settings is None or BOARD in self._locked:
            return
        for connection in settings.panels or [settings]:
            try:
                port = locate(connection)
            except (DeviceError, SettingsError):  # a board that is not there is in nobody's hands
                continue
            self._locks.enter_context(claimed(port))
        self._locked.add(BOARD)

    def adopt(self, instruments: Iterable[str], positioners: Iterable[str] = ()) -> None:
        """Answer for the board and for these devices, whoever used them last."""
        settings = self.lab.settings
        if settings.board is not None:
            self._hazards.add(BOARD)
        self._hazards |= {f"instruments.{name}" for name in instruments if may_do_harm(settings.instruments[name])}
        self._hazards |= {f"positioners.{name}" for name in positioners}

    def leave_board(self) -> None:
        """Let the board keep its pattern when the pool shuts down."""
        self._hazards.discard(BOARD)

    def reset(self, with_positioners: bool) -> None:
        """After a fault: make safe what still answers and close it, so that nothing stale survives. Locks are kept."""
        places = [place for place in self._open if with_positioners or not place.startswith("positioners")]
        for place in _in_safe_order(self._hazards.intersection(places)):
            self._make_safe(place, reopen=False)
        for place in places:  # only now, since a meter can be slow to close
            self._close(place)

    def shut_down(self) -> tuple[list[str], dict[str, str]]:
        """Make every hazard safe, whatever becomes of the others, and let go of all.

        Returns the places that were made safe, and an alarm for each that could not be.
        """
        was_open = set(self._open)
        causes = {place: self._make_safe(place, reopen=True) for place in _in_safe_order(self._hazards)}
        done, alarms = [], {}
        for place, cause in causes.items():
            if cause and place in was_open:  # it worked until now, so its fault may have passed
                cause = self._make_safe(place, reopen=True)
                if cause is None:
                    self._closed_retries += 1
            if cause:
                alarms[place] = f"{_ALARMS[place.partition('.')[0]].format(place=place)} {cause}"
            elif (kind := self.kinds.get(place.removeprefix("instruments."))) is None or KINDS[kind].can_do_harm:
                done.append(place)
        for place in list(self._open):
            self._close(place)
        self._hazards.clear()
        self._locked.clear()
        self._locks.close()
        return done, alarms

    def _serving(self, name: str, role: Role) -> Instrument:
        opened = self.instrument(name)
        if role not in KINDS[opened.kind].roles:
            raise self.lab.error(("instruments", name), f"is of kind {opened.kind}, which is no {role}")
        return opened

    def _device(self, place: str, connect: Callable[[], _Device]) -> _Device:
        if place not in self._open:
            self._open[place] = opened = connect()
            self.identities[place] = opened.identity
        if hasattr(self._open[place], "make_safe"):  # a Hazard; asking the protocol would be slow for every reading
            self._hazards.add(place)
        return cast(_Device, self._open[place])

    def _lock(self, name: str) -> None:
        """Keep every other irsctl off an instrument. A radio that is both source and meter is locked once."""
        resource = self.lab.settings.instruments[name].resource
        if resource and resource not in self._locked:
            try:
                self._locks.enter_context(claimed(f"instrument://{resource}"))
            except BusyError:
                raise BusyError(
                    f"[instruments.{name}] at {resource} is in use by another irsctl. Let that finish, or stop it."
                ) from None
            self._locked.add(resource)

    def _make_safe(self, place: str, reopen: bool) -> str | None:
        """On the open connection and then, with `reopen`, on a new one. Returns why it failed, if it did."""
        attempts: list[Callable[[], None]] = []
        if place in self._open:
            attempts.append(cast(Hazard, self._open[place]).make_safe)
        if reopen:
            attempts.append(partial(self._make_safe_anew, place))
        cause = None
        for failures, attempt in enumerate(attempts):
            try:
                attempt()
            except Exception as error:  # even a bug in one driver must not keep the others on
                cause = str(error) if isinstance(error, DeviceError | SettingsError) else repr(error)
                self._close(place)
            else:
                self._closed_retries += failures
                self._hazards.discard(place)
                return None
        return cause

    def _make_safe_anew(self, place: str) -> None:
        """An instrument's lock is not asked for: switching off is allowed whoever holds it."""
        table, _, name = place.partition(".")
        if table == "instruments":
            self.kinds[name] = make_instrument_safe(name, self.lab.settings.instruments[name])
        elif table == "positioners":
            self.positioner(name).make_safe()
        else:
            self.board().make_safe()

    def _close(self, place: str) -> None:
        if (device := self._open.pop(place, None)) is not None:
            self._closed_retries += device.retries
            with contextlib.suppress(Exception):
                device.close()


def _in_safe_order(places: Iterable[str]) -> list[str]:
    """Sources first."""
    return sorted(places, key=lambda place: (list(_ALARMS).index(place.partition(".")[0]), place))
