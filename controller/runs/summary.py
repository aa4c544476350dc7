"""What a run folder's `summary.json` holds. Gains are in dB between the antennas, and rates in bit/Hz a block."""

import json
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from controller.formats.io.versions import CURRENT
from controller.runs.played import PlayResult
from controller.runs.sounded import SoundedLink
from drivers.interfaces import LevelUnit

Status = Literal["running", "complete", "interrupted", "failed"]


class _Record(BaseModel):
    model_config = ConfigDict(defer_build=True)


class LinkConditions(_Record):
    """How a link was measured. Instruments go by their names in the lab file; `Summary.devices` says what they are."""

    source: str | None
    meter: str | None
    dc_meter: str | None
    level_dbm: float | None
    """At the source's connector. None: it is uncalibrated. Of a scan over levels, this is the last."""
    loss_db: float
    bandwidth_hz: float | None
    """The meter's. None: it has no filter, or does not tell."""
    unit: LevelUnit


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
    """None: not measured."""
    all_zero_db: float | None = None
    """The gain with code 0 on every element, as from a plain reflector. None in a run of version 1."""


class DcCheck(_Record):
    """What a rectifier delivered while a slot's pattern was held, at the bench's level."""

    link: str
    slot: int
    predicted_w: float
    measured_w: float
    low_w: float
    high_w: float
    passed: bool | None
    """None: no power was predicted and none came, which proves nothing."""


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
    worst_error_s: float | None
    allowed_s: float
    passed: bool | None
    """None, as is the error: the board times itself and no edge was seen, so nothing was measured."""


class Validation(_Record):
    tolerance_db: float
    checks: list[GainCheck] = Field(default_factory=list)
    links: list[LinkResult] = Field(default_factory=list)
    timing: list[TimingResult] = Field(default_factory=list)
    sensors: list[SensorResult] = Field(default_factory=list)
    """Empty until every link is measured."""
    dc: list[DcCheck] = Field(default_factory=list)
    failures: list[str] = Field(default_factory=list)
    causes: list[str] = Field(default_factory=list)
    """Likely causes of the failures, as the readings suggest them."""
    not_measured: list[str] = Field(default_factory=list)
    """What the verdict does not cover."""
    notes: list[str] = Field(default_factory=list)
    """What was worked out from the measured links, and not measured itself."""


class ScanResult(_Record):
    """What a scan set out to measure."""

    patterns: int
    frequencies: int
    levels: int
    axes: dict[str, int]
    """How many values each positioner axis takes."""
    rows: int
    """Of `results.csv`, once the scan is complete."""
    has_dc: bool


class Summary(_Record):
    version: int = CURRENT["run folder"]
    status: Status = "running"
    simulated: bool
    readings: int = 0
    passed: bool | None = None
    """Left out of the file until a validation has a verdict."""
    command: str
    started_utc: str
    ended_utc: str | None = None
    error: str | None = None
    not_made_safe: list[str] = Field(default_factory=list)
    unsafe_devices: list[str] = Field(default_factory=list)
    """The places in the lab file of the devices that those alarms are about, where known."""
    retries: int = 0
    pending_links: list[str] = Field(default_factory=list)
    attempts: dict[str, int] = Field(default_factory=dict)
    """For each link that the user asked to redo, which attempt counts."""
    warnings: list[str] = Field(default_factory=list)
    warning_links: dict[str, list[str]] = Field(default_factory=dict)
    """For a warning that lapses when a link is redone, those links."""
    rows: int
    columns: int
    bits: int | None = None
    carrier_hz: float | None = None
    conditions: dict[str, LinkConditions] = Field(default_factory=dict)
    """By link. These three are missing from a folder of version 1."""
    devices: dict[str, str] = Field(default_factory=dict)
    software: dict[str, str] = Field(default_factory=dict)
    fingerprints: dict[str, str] = Field(default_factory=dict)
    """Digests of the inputs that must be the same when the run is resumed."""
    sounding: list[SoundedLink] = Field(default_factory=list)
    validation: Validation | None = None
    scan: ScanResult | None = None
    play: PlayResult | None = None

    @model_validator(mode="after")
    def _migrate(self) -> Self:
        """Version 1 named links and devices only in its texts, and passed timing that it had not measured."""
        if self.version == 1:
            found = {text: re.findall(r"w[ei]t/\d+", text) for text in self.warnings}
            self.warning_links = {text: links for text, links in found.items() if links}
            alarms = (re.search(r"switch \[(instruments\..*?)\] off", text) for text in self.not_made_safe)
            self.unsafe_devices = [alarm[1] for alarm in alarms if alarm]
            for timing in self.validation.timing if self.validation else ():
                if timing.passed and not timing.edges_seen and abs(timing.worst_error_s or 0.0) < 1e-5:
                    timing.passed = timing.worst_error_s = None
            self.version = 2
        return self

    def as_dict(self) -> dict[str, Any]:
        """What `to_json` gives, as plain values."""
        return dict(json.loads(self.to_json()))

    def to_json(self) -> str:
        return self.model_dump_json(indent=1, exclude={"passed"} if self.passed is None else None) + "\n"
