"""A lab: its file, checked, with the tables that it names read in."""

import copy
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controller.formats.harvester import read_harvester
from controller.formats.io.limits import MAX_LAB_BYTES
from controller.formats.io.schema_errors import Location, dotted, explain
from controller.formats.io.text import read_text
from controller.formats.io.versions import check_version
from controller.formats.multiport import Multiport
from controller.lab import network, places
from controller.lab.devices import check_devices
from controller.lab.schema import LabSettings, as_tables
from controller.lab.surface import build_layout, build_surface
from controller.lab.toml import line_of, parse_toml
from controller.model.arrays import Real
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S, Deployment
from controller.model.problem import Problem, Switching
from drivers.boards.registry import board_timing, builtin_surface, check_board
from drivers.errors import SettingsError

_log = logging.getLogger(__name__)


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
        check_devices(self)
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
        """A copy with other devices, given as checked settings. The surface and what planning assumes stay.

        The copy forgets the devices that it had, so that `changed` cannot bring a real address back into a simulation.
        """
        lab = copy.copy(self)
        lab.settings = self.settings.model_copy(update=tables)
        kept = {name: keys for name, keys in self._tables.items() if name not in tables}
        given = as_tables(lab.settings)
        lab._tables = kept | {name: given[name] for name in tables if name in given}
        return lab

    def sensor_count(self, default: int = len(Deployment().sensors_m)) -> int:
        """K, where no channel file gives it: from the geometry, else from a per-sensor list."""
        return network.sensor_count(self, default)

    def deployment(self, sensors: int | None = None) -> Deployment:
        """Where things stand."""
        return network.deployment(self, sensors)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength."""
        return SPEED_OF_LIGHT_M_PER_S / self.settings.network.carrier_hz

    def elements_m(self) -> Real:
        """Each element's place (N, 3) in the surface's own frame: right of, above and in front of its centre."""
        return places.elements_m(self)

    def transmitter_m(self, link: str = "wet/1") -> Real:
        """The place (3,) of a link's transmitter in the surface's own frame. See `assumed_places`."""
        return places.transmitter_m(self, link)

    def assumed_places(self, link: str = "wet/1") -> list[str]:
        """The keys of `[geometry]` on which `transmitter_m` rests, and which the file leaves to the paper's values."""
        return places.assumed_places(self, link)

    def draw_channels(self, sensors: int | None = None) -> Channels:
        """The channels of the geometry and its seed."""
        return network.drawn_channels(self, sensors)

    def check_channels(self, channels: Channels) -> None:
        """Refuse channels that belong to another surface or carrier."""
        network.check_channels(self, channels)

    def problem(self, channels: Channels | Multiport | None = None) -> Problem:
        """What the optimiser is given; by default with the geometry's channels."""
        return network.problem(self, channels)


def load_lab(path: str | Path) -> Lab:
    """Read and check a lab file, and the tables that it names."""
    path = Path(path)
    text = read_text(path, MAX_LAB_BYTES)
    tables = parse_toml(text, path)
    lab = Lab(tables, path, text)
    if not any(keys for name, keys in tables.items() if name != "version"):
        _log.warning(
            f"{path} sets nothing, so this is the paper's scenario: 6 sensors and a line of 30 ideal 2-bit elements; "
            "irsctl init writes a file for your bench"
        )
    return lab
