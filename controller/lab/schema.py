"""The keys of a lab file, with their defaults and ranges."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS
from controller.formats.io.versions import CURRENT
from controller.lab.network_schema import PER_SENSOR_KEYS, GeometrySettings, Level, NetworkSettings, Position
from controller.model.geometry import Deployment
from controller.model.link_id import KINDS, link_names, parse_link, plain_name_fault
from drivers.boards.settings import BoardSettings
from drivers.instruments.settings import InstrumentSettings, ScpiText
from drivers.own_class import ClassFile
from drivers.positioners.settings import PositionerSettings
from drivers.settings import LabPath, OneOrList, Settings
from drivers.twins.settings import Impairments


def _link_key(key: str) -> str:
    """Check a name under `[links]`: that of a sensor's link, of a kind of them, or of a plain link."""
    if re.fullmatch(r"(wet|wit)(/[1-9][0-9]{0,2}){0,2}", key):
        return key
    if fault := plain_name_fault(key):
        raise ValueError(f'not a link: {fault}. Write [links.bob], or for sensors [links."wet/1"] or [links.wet]')
    return key


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError(f"{text!r} must be one line of printable text")
    return text


Pitch = Annotated[float, Field(gt=0, le=100)]
Name = Annotated[str, AfterValidator(_one_line)]


class SurfaceSettings(Settings):
    rows: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    columns: int = Field(default=30, ge=1, le=MAX_ELEMENTS)
    bits: int = Field(default=2, ge=1, le=MAX_BITS)
    states: LabPath | None = None
    pitch_m: tuple[Pitch, Pitch] | None = Field(default=None, description="write it as [0.025, 0.025]")
    group_rows: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    group_columns: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    stuck: dict[int, int] = Field(default_factory=dict)
    harvest_pattern: str | None = None


class RouteSettings(Settings):
    """The keys that say how a link is measured. `[bench]` gives them for every link."""

    source: str | None = None
    meter: str | None = None
    dc_meter: str | None = None
    loss_db: float = Field(default=0.0, ge=-200, le=200)
    level_dbm: Level | None = None
    switch: str | None = None
    commands: Annotated[tuple[Annotated[ScpiText, AfterValidator(_one_line)], ...], OneOrList] = ()


class LinkSettings(RouteSettings):
    """One table under `[links]`: `[links.bob]` for a plain link, or `[links."wet/1"]` for a sensor's."""

    transmitter_m: Position | None = None
    receiver_m: Position | None = None


class BenchSettings(RouteSettings):
    settle_s: float = Field(default=0.0, ge=0, le=60)
    retries: int = Field(default=3, ge=0, le=100)
    tolerance_db: float = Field(default=1.0, gt=0, le=30)
    repeats: int = Field(default=3, ge=1, le=1000)
    baseline_patterns: int = Field(default=16, ge=2, le=10_000)
    max_play_s: float = Field(default=15.0, ge=0)
    sounding_slot_s: float = Field(default=5e-4, ge=1e-4, le=10)
    sounding_budget: int | None = Field(default=None, ge=24, le=1_000_000)
    capture: bool = True


class LabSettings(Settings):
    version: int = CURRENT["lab file"]
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    surface: SurfaceSettings = Field(default_factory=SurfaceSettings)
    geometry: GeometrySettings = Field(default_factory=GeometrySettings)
    board: BoardSettings | None = None
    instruments: dict[Name, InstrumentSettings] = Field(default_factory=dict)
    positioners: dict[Name, PositionerSettings] = Field(default_factory=dict)
    bench: BenchSettings = Field(default_factory=BenchSettings)
    links: dict[Annotated[str, AfterValidator(_link_key)], LinkSettings] = Field(default_factory=dict)
    simulation: Impairments = Field(default_factory=Impairments)

    @property
    def plain_links(self) -> list[str]:
        """The names of the lab's own links, in the order of the file."""
        return [name for name in self.links if name not in KINDS and parse_link(name).is_plain]

    @property
    def has_network(self) -> bool:
        """Whether the lab has sensors. It has, unless it names plain links and speaks of no sensor."""
        plain = self.plain_links
        return not plain or len(plain) < len(self.links) or self._stated_sensors() > 0

    def sensor_count(self, default: int = len(Deployment().sensors_m)) -> int:
        """The number of sensors that the file states; else the `default`, or 0 for a lab with no network."""
        return self._stated_sensors() or (default if self.has_network else 0)

    def link_names(self) -> list[str]:
        """The name of every link: the plain ones, and then the sensors'. The first is the lab's default."""
        antennas = self.geometry.station_antennas, self.geometry.access_point_antennas
        return self.plain_links + link_names(self.sensor_count(), *antennas)

    def link(self, name: str) -> LinkSettings:
        """One link's keys. `[links."wet/1"]` falls back on `[links.wet]`, and every link on `[bench]`."""
        lineage = [name] if name in KINDS else parse_link(name).lineage
        tables = [self.bench, *(self.links[each] for each in lineage if each in self.links)]
        keys = set(LinkSettings.model_fields)
        return LinkSettings(**{key: getattr(table, key) for table in tables for key in table.model_fields_set & keys})

    def _stated_sensors(self) -> int:
        """The number of sensors by the geometry, else by a list with a value for each, else 0."""
        longest = max(len(getattr(self.network, key) or ()) for key in PER_SENSOR_KEYS)
        return self.geometry.sensors or len(self.geometry.sensors_m or ()) or (longest if longest > 1 else 0)


def _absolute(path: Path) -> str:
    return path.resolve().as_posix()


def as_tables(settings: LabSettings, rename: Callable[[Path], str] = _absolute) -> dict[str, Any]:
    """The keys that were set, as TOML would give them, with each path as `rename` gives it."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [plain(inner) for inner in value]
        if isinstance(value, ClassFile):
            return f"{rename(value.path)}:{value.class_name}"
        return rename(value) if isinstance(value, Path) else value

    return plain({"version": settings.version} | settings.model_dump(exclude_unset=True, exclude_none=True))
