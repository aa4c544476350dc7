"""The devices of a lab file that has an error somewhere, so that they can still be made safe."""

import contextlib
from pathlib import Path
from typing import Any

from controller.formats.lab import Lab
from controller.formats.lab_toml import parse_toml
from controller.formats.limits import MAX_LAB_BYTES
from controller.formats.text import read_text
from controller.model.errors import InputError


def salvage_devices(path: Path) -> tuple[Lab, list[str]]:
    """A lab of the devices whose own tables are sound, and the names of the others."""
    try:
        given = parse_toml(read_text(path, MAX_LAB_BYTES), path)
    except InputError:
        return Lab(), ["any device"]
    instruments, network = (_table(given.get(name)) for name in ("instruments", "network"))
    sound = {name: keys for name, keys in instruments.items() if _loads({"instruments": {name: keys}}, path)}
    left_out = [f"[instruments.{name}]" for name in instruments if name not in sound]
    board: dict[str, Any] = {name: given[name] for name in ("board", "surface") if name in given}
    board["network"] = {key: network[key] for key in network.keys() & {"carrier_hz"}}
    if not _loads(board, path):
        left_out += ["[board]"] * ("board" in given)
        board = {}
    return Lab(board | {"instruments": sound}, path), left_out


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _loads(tables: dict[str, Any], path: Path) -> bool:
    with contextlib.suppress(InputError):
        return bool(Lab(tables, path))
    return False
