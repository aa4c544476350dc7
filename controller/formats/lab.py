"""A lab: its file, checked, with the tables that it names read in."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.formats.harvester import read_harvester
from controller.formats.lab_schema import PER_SENSOR_KEYS, ROLE_KINDS, LabSettings, LinkSettings
from controller.formats.lab_toml import line_of, parse_toml
from controller.formats.limits import MAX_ELEMENTS, MAX_LAB_BYTES
from controller.formats.pattern import parse_pattern
from controller.formats.schema_errors import Location, dotted, explain
from controller.formats.states import read_states
from controller.formats.text import read_text
from controller.formats.versions import check_version
from controller.formats.wiring_map import read_wiring_map
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S, Deployment, draw_channels, sensor_line_m
from controller.model.problem import Network, Problem, Switching
from controller.model.surface import Surface, ideal_states
from controller.model.units import dbm_to_w, from_db
from drivers.boards.registry import board_timing, builtin_surface, check_board
from drivers.errors import SettingsError
from drivers.instruments.registry import check_instrument, stated_kind
from drivers.interfaces import SurfaceLayout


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
        network, board = self.settings.network, self.settings.board
        self._check_instruments()
        self.harvester = None
        if network.harvester:
            frequency_hz = network.harvester_frequency_hz or network.carrier_hz
            self.harvester = read_harvester(network.harvester, frequency_hz, network.harvester_unit)
        self.switching = Switching()
        try:
            self._builtin = builtin_surface(board) if board else None
            self.surface = self._surface()
            self.layout = self._layout()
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
        geometry = self.settings.geometry
        longest = max(len(getattr(self.settings.network, key) or ()) for key in PER_SENSOR_KEYS)
        return geometry.sensors or len(geometry.sensors_m or ()) or (longest if longest > 1 else default)

    def deployment(self, sensors: int | None = None) -> Deployment:
        geometry, count = self.settings.geometry, sensors or self.sensor_count()
        if count != (geometry.sensors or len(geometry.sensors_m or ()) or count):
            raise self.error(("geometry",), f"has {self.sensor_count()} sensors, but the plan has {count}")
        wavelength_m = SPEED_OF_LIGHT_M_PER_S / self.settings.network.carrier_hz
        pitch_m = self.settings.surface.pitch_m or (self._builtin and self._builtin.pitch_m)
        return Deployment(
            **geometry.model_dump(include=set(Deployment.__dataclass_fields__) - {"sensors_m"}),
            sensors_m=geometry.sensors_m or sensor_line_m(count, geometry.sensor_spacing_m),
            right=geometry.surface_right,
            up=geometry.surface_up,
            pitch_wavelengths=(pitch_m[0] / wavelength_m, pitch_m[1] / wavelength_m) if pitch_m else (0.5, 0.5),
        )

    def draw_channels(self, sensors: int | None = None) -> Channels:
        """The channels of the geometry and its seed."""
        deployment = self.deployment(sensors)
        try:
            return draw_channels(deployment, self.surface.rows, self.surface.columns, self.settings.geometry.seed)
        except InputError as error:
            raise self.error(("geometry",), str(error)) from None

    def check_channels(self, channels: Channels) -> None:
        if channels.elements != self.surface.elements:
            size = f"{self.surface.rows} × {self.surface.columns} = {self.surface.elements}"
            raise self.error(("surface",), f"has {size} elements, but the channels are for {channels.elements}")
        origin, carrier_hz = channels.origin, self.settings.network.carrier_hz
        if origin.columns not in (None, self.surface.columns):
            cause = f"has {self.surface.columns} columns, but the channels were sounded on {origin.columns:g}"
            raise self.error(("surface",), cause)
        if origin.carrier_hz is not None and not math.isclose(origin.carrier_hz, carrier_hz, rel_tol=1e-6):
            cause = f"is {carrier_hz / 1e9:g} GHz, but the channels were sounded at {origin.carrier_hz / 1e9:g} GHz"
            raise self.error(("network", "carrier_hz"), cause)

    def problem(self, channels: Channels | None = None) -> Problem:
        """What the optimiser is given; by default with the geometry's channels."""
        channels = channels or self.draw_channels()
        self.check_channels(channels)
        given = self.settings.network
        if given.surface_gain_db is not None:
            channels = replace(channels, surface_gain=float(from_db(given.surface_gain_db)))
        each: dict[str, Any] = {key: self._per_sensor(key, channels.sensors) for key in PER_SENSOR_KEYS}
        cap_dbm = each.pop("max_tx_power_dbm")
        network = Network(
            **given.model_dump(include={"block_s", "efficiency", "element_circuit_w", "objective", "wet_patterns"}),
            **each,
            source_power_w=float(dbm_to_w(given.source_power_dbm)),
            noise_w=float(dbm_to_w(given.noise_dbm)),
            harvester=self.harvester,
            carrier_hz=given.carrier_hz,
            max_tx_power_w=None if cap_dbm is None else dbm_to_w(cap_dbm),
        )
        return Problem(network, self.surface, channels, self.switching)

    def _per_sensor(self, key: str, sensors: int) -> Real | None:
        values = getattr(self.settings.network, key)
        if values is not None and len(values) not in (1, sensors):
            raise self.error(("network", key), f"lists {len(values)} values, but there are {sensors} sensors")
        return None if values is None else np.full(sensors, values, dtype=float)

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

    def _size(self) -> tuple[int, int]:
        given, builtin = self.settings.surface, self._builtin
        for key in given.model_fields_set & {"rows", "columns", "bits"} if builtin else ():
            if getattr(given, key) != getattr(builtin, key):
                cause = f"is {getattr(given, key)}, but this board has {getattr(builtin, key)}; leave the key out"
                raise self.error(("surface", key), cause)
        rows, columns = (builtin.rows, builtin.columns) if builtin else (given.rows, given.columns)
        if rows * columns > MAX_ELEMENTS:
            raise self.error(("surface",), f"{rows} × {columns} elements is over the limit of {MAX_ELEMENTS:,}")
        return rows, columns

    def _states(self) -> tuple[Complex, Real | None]:
        given = self.settings.surface
        path = given.states or (self._builtin and self._builtin.states_csv)
        if not path:
            return ideal_states(given.bits), None
        try:
            states, bias_v = read_states(path, self.settings.network.carrier_hz)
        except InputError as error:
            if given.states:
                raise
            cause = str(error).removeprefix(f"{path}: ")
            raise self.error(("network", "carrier_hz"), f"in this board's own state table, {cause}") from None
        bits = self._builtin.bits if self._builtin else given.bits
        if (self._builtin or "bits" in given.model_fields_set) and (len(states) - 1).bit_length() != bits:
            raise self.error(("surface", "states"), f"has {len(states)} codes, but the surface has {bits} bit(s)")
        return states, bias_v

    def _groups(self, rows: int, columns: int) -> Indices | None:
        given = self.settings.surface
        if given.group_rows == given.group_columns == 1:
            return None
        across = np.arange(columns) // given.group_columns
        return np.add.outer(np.arange(rows) // given.group_rows * (across[-1] + 1), across).ravel()

    def _harvest_codes(self, surface: Surface) -> Codes | None:
        board, text = self.settings.board, self.settings.surface.harvest_pattern
        if text is None:
            absorbs = board is None or board.absorb_line
            return None if absorbs else np.full(surface.elements, board.safe_code if board else 0, np.uint8)
        if board and board.absorb_line:
            raise self.error(("surface", "harvest_pattern"), "is not used while board.absorb_line is true; drop one")
        try:
            return surface.checked(parse_pattern(text, surface.elements, surface.bits))
        except InputError as error:
            raise self.error(("surface", "harvest_pattern"), str(error)) from None

    def _surface(self) -> Surface:
        rows, columns = self._size()
        states, bias_v = self._states()
        stuck, board = self.settings.surface.stuck, self.settings.board
        for element, code in stuck.items():
            if not (0 <= element < rows * columns and 0 <= code < len(states)):
                ranges = f"elements 0 to {rows * columns - 1} and codes 0 to {len(states) - 1}"
                raise self.error(("surface", "stuck"), f"has {element} = {code}, but the surface has {ranges}")
        for element in self.settings.simulation.dead_elements:
            if not 0 <= element < rows * columns:
                raise self.error(("simulation", "dead_elements"), f"the surface has no element {element}")
        if board and board.safe_code >= len(states):
            raise self.error(("board", "safe_code"), f"the surface has codes 0 to {len(states) - 1}")
        surface = Surface(rows, columns, states, bias_v, self._groups(rows, columns), stuck)
        return replace(surface, harvest_codes=self._harvest_codes(surface))

    def _layout(self) -> SurfaceLayout:
        surface, board = self.surface, self.settings.board
        map_path = board and board.wiring.map
        position = read_wiring_map(map_path, surface.elements) if map_path else None
        return SurfaceLayout(surface.rows, surface.columns, surface.bits, surface.bias_v, position)


def load_lab(path: str | Path) -> Lab:
    """Read and check a lab file, and the tables that it names."""
    path = Path(path)
    text = read_text(path, MAX_LAB_BYTES)
    return Lab(parse_toml(text, path), path, text)
