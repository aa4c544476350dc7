"""A lab: its file, checked, with the tables that it names read in."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.formats.harvester import read_harvester
from controller.formats.io.limits import MAX_LAB_BYTES
from controller.formats.io.schema_errors import Location, dotted, explain
from controller.formats.io.text import read_text
from controller.formats.io.versions import check_version
from controller.lab import network
from controller.lab.schema import ROLE_KINDS, LabSettings, LinkSettings
from controller.lab.surface import build_layout, build_surface
from controller.lab.toml import line_of, parse_toml
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.geometry import Deployment
from controller.model.problem import Problem, Switching
from drivers.boards.registry import board_timing, builtin_surface, check_board
from drivers.errors import SettingsError
from drivers.instruments.registry import check_instrument, stated_kind


class Lab:
    """A checked lab file. `Lab()` is the paper's scenario, and `tables` holds what TOML would give."""

    def __init__(self, tables: Mapping[str, Any] | None = None, path: Path = Path("lab.toml"), text: str = "") -> None:
        self.path = path
        self._text = text
        self._tables = dict(tables or {})
        check_version(path, "lab file", self._tables.get("version", 1))
        try:
            self.settings = LabSettings.model_validate(self._tables, context={"folder": path.parent})
        except ValidationError as error:
            raise self.error(*explain(error, LabSettings)) from None
        given, board = self.settings.network, self.settings.board
        self._check_instruments()
        self.harvester = None
        if given.harvester:
            frequency_hz = given.harvester_frequency_hz or given.carrier_hz
            self.harvester = read_harvester(given.harvester, frequency_hz, given.harvester_unit)
        self.switching = Switching()
        try:
            self.builtin_surface = builtin_surface(board) if board else None
            self.surface = build_surface(self)
            self.layout = build_layout(self)
            if board:
                check_board(board, self.layout)
                timing = board_timing(board, self.layout)
                self.switching = Switching(timing.guard_s, timing.min_slot_s, timing.tick_s)
        except SettingsError as error:
            raise self.error(("board",), str(error).removeprefix("[board] ")) from None

    def __repr__(self) -> str:
        surface = self.surface
        return f"<Lab {self.path}: {surface.rows} × {surface.columns} elements of {len(surface.states)} states>"

    def error(self, location: Location, cause: str) -> InputError:
        """An error that names the file, the line and the key."""
        location = tuple(part for part in location if part != "[key]")
        line = line_of(self._text, location)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {dotted(location)}: {cause}")

    def changed(self, **tables: Mapping[str, Any] | None) -> "Lab":
        """A copy with some keys replaced: `lab.changed(network={"block_s": 2})`. None removes a key or a table."""
        merged = dict(self._tables)
        for name, keys in tables.items():
            table = {key: value for key, value in {**merged.pop(name, {}), **(keys or {})}.items() if value is not None}
            if keys is not None:
                merged[name] = table
        return Lab(merged, self.path)

    def rewired(self, **tables: Any) -> "Lab":
        """A copy with other devices, given as checked settings. The surface and what planning assumes stay."""
        lab = copy.copy(self)
        lab.settings = self.settings.model_copy(update=tables)
        return lab

    def sensor_count(self, default: int = len(Deployment().sensors_m)) -> int:
        """K, where no channel file gives it: from the geometry, else from a per-sensor list."""
        return network.sensor_count(self, default)

    def deployment(self, sensors: int | None = None) -> Deployment:
        """Where things stand."""
        return network.deployment(self, sensors)

    def draw_channels(self, sensors: int | None = None) -> Channels:
        """The channels of the geometry and its seed."""
        return network.drawn_channels(self, sensors)

    def check_channels(self, channels: Channels) -> None:
        """Refuse channels that belong to another surface or carrier."""
        network.check_channels(self, channels)

    def problem(self, channels: Channels | None = None) -> Problem:
        """What the optimiser is given; by default with the geometry's channels."""
        return network.problem(self, channels)

    def _check_instruments(self) -> None:
        known = self.settings.instruments
        for name, settings in known.items():
            try:
                check_instrument(name, settings)
            except SettingsError as error:
                raise self.error(("instruments", name), str(error).removeprefix(f"[instruments.{name}]: ")) from None
        stated = {name: stated_kind(settings) for name, settings in known.items()}
        tables: dict[tuple[str, ...], LinkSettings] = {("bench",): self.settings.bench}
        tables |= {("links", link): table for link, table in self.settings.links.items()}
        for place, table in tables.items():
            for role, kinds in ROLE_KINDS.items():
                if (name := getattr(table, role)) is None:
                    continue
                if name not in known:
                    raise self.error(
                        (*place, role), f"no [instruments.{name}]; there are: {', '.join(known) or 'none'}"
                    )
                if stated[name] not in kinds and (stated[name] or role == "switch"):
                    raise self.error((*place, role), f"[instruments.{name}] must have kind {' or '.join(kinds)}")
            source = self.settings.link(place[-1]).source
            sources = [source] if source else [name for name in known if stated[name] in (None, *ROLE_KINDS["source"])]
            cap_dbm = max((known[name].max_level_dbm for name in sources), default=np.inf)
            if table.level_dbm is not None and table.level_dbm > cap_dbm:
                raise self.error(
                    (*place, "level_dbm"),
                    f"{table.level_dbm:g} dBm is above the source's max_level_dbm of {cap_dbm:g}; lower the level, "
                    "or raise that cap if everything connected can take it",
                )


def load_lab(path: str | Path) -> Lab:
    """Read and check a lab file, and the tables that it names."""
    path = Path(path)
    text = read_text(path, MAX_LAB_BYTES)
    return Lab(parse_toml(text, path), path, text)
