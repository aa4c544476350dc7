"""The keys of a lab file, with their defaults and ranges."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS
from controller.formats.io.versions import CURRENT
from controller.lab.network_schema import GeometrySettings, Level, NetworkSettings
from drivers.boards.settings import BoardSettings
from drivers.instruments.settings import InstrumentSettings, ScpiText
from drivers.own_class import ClassFile
from drivers.positioners.settings import PositionerSettings
from drivers.settings import LabPath, OneOrList, Settings
from drivers.twins.settings import Impairments


def _link_key(key: str) -> str:
    if not re.fullmatch(r"(wet|wit)(/[1-9]\d{0,2}){0,2}", key):
        raise ValueError('not a link; write [links."wet/1"] or [links."wit/1"], or [links.wet] for all of a kind')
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


class LinkSettings(Settings):
    """`[links."wet/1"]`, which falls back on `[links.wet]` and then on `[bench]`. An antenna's is `"wet/1/2"`."""

    source: str | None = None
    meter: str | None = None
    dc_meter: str | None = None
    loss_db: float = Field(default=0.0, ge=-200, le=200)
    level_dbm: Level | None = None
    switch: str | None = None
    commands: Annotated[tuple[Annotated[ScpiText, AfterValidator(_one_line)], ...], OneOrList] = ()


class BenchSettings(LinkSettings):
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

    def link(self, name: str) -> LinkSettings:
        """One link's keys, with the fall-backs applied."""
        parts = name.split("/")
        tables = [self.bench, *(self.links.get("/".join(parts[:depth])) for depth in range(1, len(parts) + 1))]
        keys = set(LinkSettings.model_fields)
        return LinkSettings(
            **{key: getattr(table, key) for table in tables if table for key in table.model_fields_set & keys}
        )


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
