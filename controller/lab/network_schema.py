"""The `[network]` and `[geometry]` tables of a lab file: what to plan for, and where things stand."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from controller.formats.channel_arrays import MAX_ANTENNAS
from controller.formats.harvester import EfficiencyUnit
from controller.formats.io.limits import MAX_SENSORS, MAX_SLOTS
from controller.model.geometry import Deployment
from controller.model.problem import Objective, Sharing
from controller.model.units import HIGHEST_HZ, LOWEST_HZ
from drivers.settings import LabPath, OneOrList, Settings, listed

_PAPER = Deployment()


def _three_numbers(value: Any) -> Any:
    if len(listed(value)) != 3:
        raise ValueError(
            f"must be [x, y, z], not {value!r:.60}; write source_m = [0, 2, 1], and sensors_m = [[0, 2, 1]] even for "
            "one sensor"
        )
    return value


Level = Annotated[float, Field(ge=-250, le=100)]
Amount = Annotated[float, Field(ge=0, le=1e3)]
Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
Position = Annotated[tuple[Coordinate, Coordinate, Coordinate], BeforeValidator(_three_numbers)]


class NetworkSettings(Settings):
    carrier_hz: float = Field(default=5.53e9, ge=LOWEST_HZ, le=HIGHEST_HZ, description="write 5.8 GHz as 5.8e9")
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
    sharing: Sharing = "auto"
    uplink_in_band: bool = True
    outage: float | None = Field(default=None, ge=1e-9, le=0.5, description="write 5 % as 0.05")
    channel_error_db: float | None = Field(default=None, ge=-200, le=0, description="is a minus sign missing?")
    margin_db: float = Field(default=0.0, ge=0, le=60)


PER_SENSOR_KEYS = ("sensor_circuit_w", "weights", "min_rate_bit_per_hz", "max_tx_power_dbm")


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
    station_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    access_point_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    antenna_axis: Position = _PAPER.antenna_axis
    antenna_spacing_wavelengths: float = Field(default=_PAPER.antenna_spacing_wavelengths, gt=0, le=1e3)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sensors and self.sensors_m and self.sensors != len(self.sensors_m):
            raise ValueError(f"sensors = {self.sensors}, but sensors_m lists {len(self.sensors_m)} positions")
        lengths = np.linalg.norm(self.surface_right) * np.linalg.norm(self.surface_up)
        if not abs(np.dot(self.surface_right, self.surface_up)) < 0.01 * lengths:
            raise ValueError("surface_right and surface_up must be non-zero and at right angles")
        if not np.linalg.norm(self.antenna_axis) > 0:
            raise ValueError("antenna_axis is a direction, so it cannot be zero")
        return self
