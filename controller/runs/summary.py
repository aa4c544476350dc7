"""What a run folder's `summary.json` holds. Gains are in dB between the antennas, and rates in bit/Hz a block."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from controller.formats.io.versions import CURRENT

Status = Literal["running", "complete", "interrupted", "failed"]


class _Record(BaseModel):
    model_config = ConfigDict(defer_build=True)


class GainCheck(_Record):
    link: str
    slot: int
    mode: Literal["held", "played"]
    predicted_db: float
    measured_db: float
    low_db: float | None
    """None: so near a null or the noise floor that no reading is too low."""
    high_db: float
    passed: bool

    @property
    def error_db(self) -> float:
        return abs(self.measured_db - self.predicted_db)


class LinkResult(_Record):
    link: str
    passed: bool
    calibrated: bool
    """False: the gains are scaled so that the reference pattern agrees with its prediction."""
    best_db: float
    """The highest gain that was measured in a slot."""
    baseline_db: float
    """The mean gain under random patterns."""
    floor_db: float | None


class SensorResult(_Record):
    sensor: int
    needed_j: float
    harvested_j: float
    planned_bit_per_hz: float
    delivered_bit_per_hz: float


class TimingResult(_Record):
    link: str
    edges_seen: int
    """How many slot edges could be seen in the captured trace; the others are as the board reported them."""
    worst_error_s: float
    allowed_s: float
    passed: bool


class Validation(_Record):
    tolerance_db: float
    checks: list[GainCheck] = Field(default_factory=list)
    links: list[LinkResult] = Field(default_factory=list)
    timing: list[TimingResult] = Field(default_factory=list)
    sensors: list[SensorResult] = Field(default_factory=list)
    """Empty until every link is measured."""
    failures: list[str] = Field(default_factory=list)


class SoundedLink(_Record):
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


class Summary(_Record):
    version: int = CURRENT["run folder"]
    status: Status = "running"
    simulated: bool
    readings: int = 0
    passed: bool | None = None
    """Left out of the file until a validation has a verdict."""
    command: Literal["run", "sound", "demo"]
    started_utc: str
    ended_utc: str | None = None
    error: str | None = None
    not_made_safe: list[str] = Field(default_factory=list)
    retries: int = 0
    pending_links: list[str] = Field(default_factory=list)
    attempts: dict[str, int] = Field(default_factory=dict)
    """For each link that the user asked to redo, which attempt counts."""
    warnings: list[str] = Field(default_factory=list)
    rows: int
    columns: int
    devices: dict[str, str] = Field(default_factory=dict)
    software: dict[str, str] = Field(default_factory=dict)
    fingerprints: dict[str, str] = Field(default_factory=dict)
    """Digests of the inputs that must be the same when the run is resumed."""
    sounding: list[SoundedLink] = Field(default_factory=list)
    validation: Validation | None = None

    def to_json(self) -> str:
        return self.model_dump_json(indent=1, exclude={"passed"} if self.passed is None else None) + "\n"
