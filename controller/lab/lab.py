"""A lab: its file, checked, with the tables that it names read in."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from controller.formats.harvester import read_harvester
from controller.formats.io.limits import MAX_LAB_BYTES
from controller.formats.io.text import read_text
from controller.formats.multiport import Multiport
from controller.lab import network, places
from controller.lab.devices import check_devices
from controller.lab.problem import build_problem
from controller.lab.schema import as_tables
from controller.lab.surface import build_layout, build_surface
from controller.lab.tables import LabTables
from controller.lab.toml import parse_toml
from controller.model.arrays import Real
from controller.model.channels import Channels
from controller.model.geometry import Deployment
from controller.model.problem import Problem, Switching
from drivers.boards.registry import board_timing, check_board
from drivers.errors import SettingsError
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


class Lab(LabTables):
    """A checked lab file. `Lab()` is the paper's scenario, and `tables` holds what TOML would give."""

    def __init__(self, tables: Mapping[str, Any] | None = None, path: Path = Path("lab.toml"), text: str = "") -> None:
        self._tables = dict(tables or {})
        super().__init__(self._tables, path, text)
        given, board = self.settings.network, self.settings.board
        check_devices(self)
        self.harvester = None
        if given.harvester:
            frequency_hz = given.harvester_frequency_hz or given.carrier_hz
            self.harvester = read_harvester(given.harvester, frequency_hz, given.harvester_unit)
        self.switching = Switching()
        try:
            self.surface = build_surface(self)
            self.layout = build_layout(self, self.surface)
            if board:
                check_board(board, self.layout)
                timing = board_timing(board, self.layout)
                self.switching = Switching(timing.guard_s, timing.min_slot_s, timing.tick_s)
        except SettingsError as error:
            raise self._board_error(error) from None

    def __repr__(self) -> str:
        surface = self.surface
        return f"<Lab {self.path}: {surface.rows} × {surface.columns} elements of {len(surface.states)} states>"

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

    def links(self) -> list[str]:
        """The name of every link: the plain ones, and then the sensors'. The first is used where none is named."""
        return self.settings.link_names()

    def sensor_count(self, default: int = len(Deployment().sensors_m)) -> int:
        """The number of sensors where no channel file gives it: from the geometry, else from a per-sensor list."""
        return self.settings.sensor_count(default)

    def deployment(self, sensors: int | None = None) -> Deployment:
        """Where things stand."""
        return places.deployment(self, sensors)

    def elements_m(self) -> Real:
        """Each element's place (N, 3) in the surface's own frame: right of, above and in front of its centre."""
        return places.elements_m(self)

    def transmitter_m(self, link: str | None = None) -> Real:
        """The place (3,) of a link's transmitter in the surface's own frame. See `assumed_places`."""
        return places.transmitter_m(self, link or self.links()[0])

    def assumed_places(self, link: str | None = None) -> list[str]:
        """The keys of `[geometry]` on which `transmitter_m` rests, and which the file leaves to their defaults."""
        return places.assumed_places(self, link or self.links()[0])

    def draw_channels(self, sensors: int | None = None) -> Channels:
        """The channels of the geometry and its seed."""
        return network.drawn_channels(self, sensors)

    def check_channels(self, channels: Channels) -> None:
        """Refuse channels that belong to another surface or carrier."""
        network.check_channels(self, channels)

    def problem(self, channels: Channels | Multiport | None = None) -> Problem:
        """The problem that the optimiser solves for the lab's sensors; by default with the geometry's channels."""
        channels = network.network_channels(self, channels)
        return build_problem(self, channels, self.surface, self.harvester, self.switching)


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
