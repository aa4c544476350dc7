"""The `[simulation]` table of a lab file. It stands apart so that loading a lab imports no twin."""

from typing import Annotated, Literal

from pydantic import Field

from drivers.settings import Settings

Motion = Literal["azimuth", "elevation", "distance", "x", "y", "z"]
"""What a positioner's axis can do in a simulation."""


class Impairments(Settings):
    """`[simulation]`: how a simulated bench differs from a perfect one."""

    seed: int = Field(default=0, ge=0)
    noise_floor_dbm: float = Field(default=-130.0, ge=-250, le=0)
    reading_noise_db: float = Field(default=0.05, ge=0, le=20)
    drift_db_per_s: float = Field(default=0.0, ge=-10, le=10)
    clock_error_ppm: float = Field(default=0.0, ge=-50_000, le=50_000)
    frequency_error_ppm: float = Field(default=0.0, ge=-1000, le=1000)
    mirrored: bool = False
    dead_elements: tuple[int, ...] = ()
    state_error_deg: float = 0.0
    element_spread_db: float = Field(default=0.0, ge=0, le=10)
    element_spread_deg: float = Field(default=0.0, ge=0, le=180)
    coupling_db: float | None = Field(default=None, ge=-100, lt=0, description="is a minus sign missing?")
    """Between the nearest neighbours on the surface."""
    near_field: bool = False
    """Spherical waves from antennas at rest too. One that a positioner has moved always has them."""
    positioner_moves: Literal["receiver", "transmitter", "surface"] = "receiver"
    axes: dict[str, Motion] = Field(default_factory=dict)
    """What each axis does, where its name does not say so."""
    fading_half_life_s: float | None = Field(default=None, ge=1e-3, le=1e9)
    """The time in which a link's correlation with itself falls to 0.5."""
    sudden_moves_s: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """When every link becomes a new one, counted from the start of the simulation."""
    seconds_per_pattern: float | None = Field(default=None, gt=0, le=1e6)
    """The channel ages by this much with each pattern that is latched, and not with the clock."""
