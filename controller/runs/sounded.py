"""What a sounding's summary says of each link."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class SoundedLink(BaseModel):
    model_config = ConfigDict(defer_build=True)

    link: str
    readings: int
    held_out_rms_db: float | None
    trusted: bool
    calibrated: bool
    predicted_best_db: float
    measured_best_db: float | None
    harvest_db: float | None
    """A WET link's gain during the harvest slot."""
    drift_db: float | None
    stopped_because: str
    dead_elements: list[int]
    warnings: list[str]
    model: Literal["linear", "coupled"] = "linear"
    """This and the rest are missing from a folder of version 1."""
    best_pattern: str | None = None
    """In hex. After `focus`, the pattern that was left on the board."""
    field_variance: float | None = None
    """E|δy|²: how uncertain the field of a strong pattern is."""
    has_phase: bool = False
    """A VNA read it."""
    gain_over_all_zero_db: float | None = None
    """Of `best_pattern`, as `focus` measured it."""
