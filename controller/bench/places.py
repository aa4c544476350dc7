"""A lab's devices by their place in the lab file: `board`, `instruments.NAME` and `positioners.NAME`."""

import contextlib
from typing import Any

from controller.lab.lab import Lab
from drivers.addresses import device_key
from drivers.boards.port import locate
from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import may_do_harm
from drivers.own_class import ClassFile
from drivers.positioners.rotctld import DEFAULT_PORT as ROTCTLD_PORT

BOARD = "board"
_DEFAULT_PORTS = {"rtl_tcp": 1234, "rotctld": ROTCTLD_PORT}
_ALARMS = {
    "instruments": "RF MAY STILL BE ON: switch [{place}] off by hand.",
    "positioners": "IT MAY STILL BE MOVING: stop [{place}] by hand.",
    BOARD: "THE BOARD MAY NOT BE SAFE.",
}


def places_of(lab: Lab) -> list[str]:
    """Every device of the lab, sources first."""
    settings = lab.settings
    return [
        *(f"instruments.{name}" for name in sorted(settings.instruments)),
        *(f"positioners.{name}" for name in sorted(settings.positioners)),
        *([BOARD] if settings.board else []),
    ]


def is_hazard(lab: Lab, place: str) -> bool:
    """Whether the device can do harm, or could turn out to when it is opened."""
    table, _, name = place.partition(".")
    return table != "instruments" or may_do_harm(lab.settings.instruments[name])


def alarm_for(place: str, cause: str) -> str:
    return f"{_ALARMS[place.partition('.')[0]].format(place=place)} {cause}"


def timeout_of(lab: Lab, place: str) -> float:
    return float(_table(lab, place).timeout_s)


def board_ports(lab: Lab) -> list[str]:
    """The ports of the board or its panels. One that is not plugged in is in nobody's hands, and is left out."""
    ports = []
    if board := lab.settings.board:
        for connection in board.panels or [board]:
            with contextlib.suppress(DeviceError, SettingsError):
                ports.append(locate(connection))
    return ports


def addresses_of(lab: Lab, place: str) -> dict[str, str]:
    """The `device_key` of each address of a device, with that address as it is written.

    A lab's own class that has no address is known by its file and its options.
    """
    settings = _table(lab, place)
    default_port = _DEFAULT_PORTS.get(settings.driver)
    written = board_ports(lab) if place == BOARD else [settings.resource]
    found = {device_key(address, default_port): address for address in written if address}
    if not found and isinstance(driver := settings.driver, ClassFile):
        return {f"class {driver.path.resolve()} {driver.class_name} {sorted(settings.options.items())}": str(driver)}
    return found


def _table(lab: Lab, place: str) -> Any:
    table, _, name = place.partition(".")
    return getattr(lab.settings, table)[name] if name else lab.settings.board
