"""What a sounding's summary says of each link."""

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
