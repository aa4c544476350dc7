"""The keys of a lab file, with their defaults and ranges."""

import re
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.formats.harvester import EfficiencyUnit
from controller.formats.limits import MAX_BITS, MAX_ELEMENTS, MAX_SENSORS, MAX_SLOTS
from controller.formats.versions import CURRENT
from controller.model.geometry import Deployment
from controller.model.problem import Objective
from drivers.boards.settings import BoardSettings
from drivers.instruments.settings import METER_KINDS, SOURCE_KINDS, InstrumentSettings
from drivers.settings import LabPath, Settings
from drivers.twins.scene import Impairments

_PAPER = Deployment()


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


def _link_key(key: str) -> str:
    if not re.fullmatch(r"(wet|wit)(/[1-9]\d{0,2})?", key):
        raise ValueError('not a link; write [links."wet/1"] or [links."wit/1"], or [links.wet] for all of a kind')
    return key


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError(f"{text!r} must be one line of printable text")
    return text


Level = Annotated[float, Field(ge=-250, le=100)]
Amount = Annotated[float, Field(ge=0, le=1e3)]
Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
Position = tuple[Coordinate, Coordinate, Coordinate]
Pitch = Annotated[float, Field(gt=0, le=100)]
Line = Annotated[str, AfterValidator(_one_line)]
OneOrList = BeforeValidator(_listed)


class NetworkSettings(Settings):
    carrier_hz: float = Field(default=5.53e9, ge=1e5, le=1e13, description="write 5.8 GHz as 5.8e9")
    block_s: float = Field(default=1.0, ge=1e-4, le=86_400)
    source_power_dbm: Level = 30.0
    noise_dbm: float = Field(default=-100.0, ge=-250, le=0, description="is a minus sign missing?")
    efficiency: float = Field(default=0.8, gt=0, le=1, description="write 80 % as 0.8")
    harvester: LabPath | None = None
    harvester_unit: EfficiencyUnit | None = None
    harvester_frequency_hz: float | None = Field(default=None, gt=0)
    sensor_circuit_w: Annotated[tuple[Amount, ...], OneOrList] = (1e-5,)
    element_circuit_w: Amount = 1e-5
    surface_gain_db: float | None = Field(default=None, ge=-250, le=0)
    objective: Objective = "sum"
    weights: Annotated[tuple[Weight, ...], OneOrList] | None = None
    min_rate_bit_per_hz: Annotated[tuple[Amount, ...], OneOrList] | None = None
    max_tx_power_dbm: Annotated[tuple[Level, ...], OneOrList] | None = None
    wet_patterns: int | None = Field(default=None, ge=1, le=MAX_SLOTS // 2)


PER_SENSOR_KEYS = ("sensor_circuit_w", "weights", "min_rate_bit_per_hz", "max_tx_power_dbm")


class SurfaceSettings(Settings):
    rows: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    columns: int = Field(default=30, ge=1, le=MAX_ELEMENTS)
    bits: int = Field(default=2, ge=1, le=MAX_BITS)
    states: LabPath | None = None
    pitch_m: tuple[Pitch, Pitch] | None = None
    group_rows: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    group_columns: int = Field(default=1, ge=1, le=MAX_ELEMENTS)
    stuck: dict[int, int] = Field(default_factory=dict)
    harvest_pattern: str | None = None


class GeometrySettings(Settings):
    seed: int = Field(default=0, ge=0)
    sensors: int | None = Field(default=None, ge=1, le=MAX_SENSORS)
    sensor_spacing_m: float = Field(default=1.0, gt=0, le=1e4)
    sensors_m: tuple[Position, ...] | None = Field(default=None, min_length=1, max_length=MAX_SENSORS)
    source_m: Position = _PAPER.source_m
    access_point_m: Position = _PAPER.access_point_m
    surface_m: Position = _PAPER.surface_m
    surface_right: Position = _PAPER.right
    surface_up: Position = _PAPER.up
    reference_gain_db: float = Field(default=_PAPER.reference_gain_db, ge=-200, le=20)
    surface_exponent: float = Field(default=_PAPER.surface_exponent, ge=0, le=10)
    direct_exponent: float = Field(default=_PAPER.direct_exponent, ge=0, le=10)
    direct_loss_db: float = Field(default=_PAPER.direct_loss_db, ge=0, le=300)
    rician_db: float = Field(default=_PAPER.rician_db, ge=-100, le=100)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sensors and self.sensors_m and self.sensors != len(self.sensors_m):
            raise ValueError(f"sensors = {self.sensors}, but sensors_m lists {len(self.sensors_m)} positions")
        lengths = np.linalg.norm(self.surface_right) * np.linalg.norm(self.surface_up)
        if not abs(np.dot(self.surface_right, self.surface_up)) < 0.01 * lengths:
            raise ValueError("surface_right and surface_up must be non-zero and at right angles")
        return self


ROLE_KINDS = {"source": SOURCE_KINDS, "meter": METER_KINDS, "switch": ("switch",)}
"""The kinds of instrument that can fill each role of a link."""


class LinkSettings(Settings):
    """`[links."wet/1"]`, which falls back on `[links.wet]` and then on `[bench]`."""

    source: str | None = None
    meter: str | None = None
    loss_db: float = Field(default=0.0, ge=-200, le=200)
    level_dbm: Level | None = None
    switch: str | None = None
    commands: Annotated[tuple[Line, ...], OneOrList] = ()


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
    instruments: dict[Line, InstrumentSettings] = Field(default_factory=dict)
    bench: BenchSettings = Field(default_factory=BenchSettings)
    links: dict[Annotated[str, AfterValidator(_link_key)], LinkSettings] = Field(default_factory=dict)
    simulation: Impairments = Field(default_factory=Impairments)

    def link(self, name: str) -> LinkSettings:
        """One link's keys, with the fall-backs applied."""
        tables = [self.bench, self.links.get(name.partition("/")[0]), self.links.get(name)]
        keys = set(LinkSettings.model_fields)
        return LinkSettings(
            **{key: getattr(table, key) for table in tables if table for key in table.model_fields_set & keys}
        )
