"""The devices of a lab file that has an error somewhere, so that they can still be made safe."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from controller.formats.io.limits import MAX_LAB_BYTES
from controller.formats.io.text import read_text
from controller.lab.lab import Lab
from controller.lab.schema import LabSettings
from controller.model.errors import InputError
from drivers.instruments.kinds import KINDS
from drivers.instruments.registry import CONNECTION_KEYS

_HARMLESS_KINDS = [name for name, kind in KINDS.items() if not kind.can_do_harm]
_POSITIONER_KEYS = ("driver", "resource", "timeout_s", "options")
_MAX_BAD_LINES = 20


def salvage_devices(path: Path) -> tuple[Lab, list[str]]:
    """A lab of the devices that can be reached all the same, and words for what may have been missed.

    An instrument or positioner needs only its connection, and a VISA instrument only its address.
    The board needs all of its tables, since they say what is safe.
    """
    try:
        given, whole = _readable_tables(read_text(path, MAX_LAB_BYTES))
    except InputError:
        given, whole = {}, False
    missed = [] if whole else ["whatever cannot be read"]
    missed += [f"[{name}]" for name in given if name not in LabSettings.model_fields]
    reached = {}
    for name, keys in _table(given.get("instruments")).items():
        connection = {key: value for key, value in _table(keys).items() if key in CONNECTION_KEYS}
        if connection.get("resource") and (enough := _usable_connection(name, connection, path)):
            reached[name] = enough
        elif connection.get("kind") not in _HARMLESS_KINDS:
            missed.append(f"[instruments.{name}]")
    movers: dict[str, Any] = {}
    for name, keys in _table(given.get("positioners")).items():
        connection = {key: value for key, value in _table(keys).items() if key in _POSITIONER_KEYS}
        usable = [table for table in (keys, connection) if _loads({"positioners": {**movers, name: table}}, path)]
        if usable:
            movers[name] = usable[0]
        elif connection.get("driver") != "manual":
            missed.append(f"[positioners.{name}]")
    board: dict[str, Any] = {name: given[name] for name in ("board", "surface") if name in given}
    board["network"] = {key: value for key, value in _table(given.get("network")).items() if key == "carrier_hz"}
    if not whole or not _loads(board, path):
        if "board" in given:
            missed.append("[board]")
        board = {}
    return Lab(board | {"instruments": reached, "positioners": movers}, path), missed


def _usable_connection(name: str, connection: dict[str, Any], path: Path) -> dict[str, Any] | None:
    """The keys with which an instrument can be reached. A VISA one can say what it is, and does without wrong keys."""
    if _loads({"instruments": {name: connection}}, path):
        return connection
    if connection.get("driver", "visa") != "visa":
        return None
    usable: dict[str, Any] = {}
    # Of two keys that contradict each other the first stays, so a kind that can do harm goes before the dialect.
    kind_first = [] if connection.get("kind") in _HARMLESS_KINDS else ["kind"]
    for key in dict.fromkeys(["backend", "resource", *kind_first, "dialect_file", "dialect", *CONNECTION_KEYS]):
        if key in connection and _loads({"instruments": {name: usable | {key: connection[key]}}}, path):
            usable[key] = connection[key]
    return usable if "resource" in usable else None


def _readable_tables(text: str) -> tuple[dict[str, Any], bool]:
    """What the text gives without its lines that are no TOML, and whether it had none."""
    lines = text.split("\n")
    for dropped in range(_MAX_BAD_LINES):
        try:
            return tomllib.loads("\n".join(lines)), not dropped
        except (ValueError, RecursionError) as error:
            if not (place := re.search(r"at line (\d+)", str(error))):
                break
            lines[int(place[1]) - 1] = ""
    return {}, False


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _loads(tables: dict[str, Any], path: Path) -> bool:
    with contextlib.suppress(InputError):
        return bool(Lab(tables, path))
    return False
