"""The `[simulation]` table of a lab file. It stands apart so that loading a lab imports no twin."""

from pydantic import Field

from drivers.settings import Settings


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
    seconds_per_pattern: float | None = Field(default=None, gt=0, le=1e6)
    """The channel ages by this much with each pattern that is latched, and not with the clock."""
