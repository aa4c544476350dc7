"""What a run folder's `summary.json` holds. Gains are in dB between the antennas, and rates in bit/Hz a block."""

import json
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from controller.formats.io.versions import CURRENT
from controller.model.units import from_db
from drivers.interfaces import LevelUnit

Status = Literal["running", "complete", "interrupted", "failed"]
NEGLIGIBLE_DB = 0.05
"""A difference of level that is only an instrument's rounding."""


class _Part(BaseModel):
    model_config = ConfigDict(defer_build=True)


class LinkConditions(_Part):
    """How a link was measured. Instruments go by their names in the lab file; `Summary.devices` says what they are."""

    source: str | None
    meter: str | None
    dc_meter: str | None
    level_dbm: float | None
    """At the source's connector. None: it is uncalibrated. Of a scan over levels, this is the last."""
    loss_db: float
    coupler_db: float = 0.0
    """How much more the rectifier gets than the meter reads. It is part of `loss_db`."""
    bandwidth_hz: float | None
    """The meter's. None: it has no filter, or does not tell."""
    unit: LevelUnit


class GainCheck(_Part):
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


class LinkResult(_Part):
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


class DcCheck(_Part):
    """What a rectifier delivered while a slot's pattern was held, at the bench's level."""

    link: str
    slot: int
    predicted_w: float
    measured_w: float
    low_w: float
    high_w: float
    passed: bool | None
    """None: no power was predicted and none came, which proves nothing."""


class SensorResult(_Part):
    """What one block is predicted to give a sensor. No energy and no data are measured for it."""

    sensor: int
    needed_j: float
    harvested_j: float
    planned_bit_per_hz: float
    delivered_bit_per_hz: float
    """Predicted, like `harvested_j`: by `run` from measured gains, and by `play` from the plan's channels."""


class TimingResult(_Part):
    link: str
    edges_seen: int
    """How many slot edges could be seen in the captured trace; the others are as the board reported them."""
    worst_error_s: float | None
    allowed_s: float
    passed: bool | None
    """None, as is the error: the board times itself and no edge was seen, so nothing was measured."""


class Validation(_Part):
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
    has_wrong_phases: bool = Field(default=False, exclude=True)
    """A slot failed by the phases between its antennas. It serves to find the `causes`, and is not stored."""

    def starved_sensors(self) -> list[SensorResult]:
        """The sensors that harvest less than they are told to spend, by more than the tolerance."""
        return [each for each in self.sensors if each.harvested_j * from_db(self.tolerance_db) < each.needed_j]


class ScanResult(_Part):
    """What a scan set out to measure."""

    patterns: int
    frequencies: int
    levels: int
    axes: dict[str, int]
    """How many values each positioner axis takes."""
    rows: int
    """Of `results.csv`, once the scan is complete."""
    has_dc: bool


class SoundedLink(_Part):
    """What a sounding found on one link. Where it has a `scale_db`, its levels are the meter's own and no gains."""

    link: str
    readings: int
    held_out_rms_db: float | None
    trusted: bool
    calibrated: bool
    predicted_best_db: float
    """What the model predicts for the pattern that it takes to be the best."""
    measured_best_db: float | None
    """What `best_pattern` read. None: it lay beyond the rectifier's range."""
    harvest_db: float | None
    """A WET link's gain during the harvest slot."""
    drift_db: float | None
    stopped_because: str
    dead_elements: list[int]
    warnings: list[str]
    model: str = "linear"
    """Or "coupled", or "line-of-sight". This and the rest are missing from a folder of version 1."""
    best_pattern: str | None = None
    """In hex: the strongest that was measured more than once. After `focus`, it was left on the board."""
    field_variance: float | None = None
    """E|δy|²: how uncertain the field of a strong pattern is."""
    has_phase: bool = False
    """A VNA read it."""
    gain_over_all_zero_db: float | None = None
    """Of `best_pattern`, as `focus` measured it."""
    found_by: Literal["model", "meter"] = "model"
    """Whether `best_pattern` is the model's best, or one that measured stronger. This and the rest: from version 3."""
    overrules_model: bool = False
    """The meter contradicted the model's best pattern, so plans keep to `best_pattern`."""
    scale_db: float | None = None
    """On an uncalibrated link, what is added to the meter's levels to give the gains that the geometry assumes. Older
    folders have None there, and levels to which it was added already."""
    doubts: list[str] = Field(default_factory=list)
    """A code for each of the `warnings`, such as "reverberant"."""


class TrackedLink(_Part):
    """How a link fared under `play --track`."""

    probes: int = 0
    searches: int = 0
    """How often the link had changed so much that it was fitted afresh."""
    failed_searches: int = 0
    gain_db: float | None = None
    """What the newest fit expects in the link's best slot. None: no slot uses the link."""
    state: Literal["unchecked", "followed", "changed", "unexplained", "too weak"] | None = None
    """What its last probes showed. This and the rest are missing from a folder of version 2."""
    since_probe_s: float | None = None
    """The time since its last probe or, if it has had none in this sitting, since that began."""
    longest_gap_s: float | None = None
    """The longest that it has gone without a probe."""


class PlayResult(_Part):
    """What `play` has played."""

    block_s: float
    seconds: float = 0.0
    """From the first block's start, over all sittings."""
    blocks: int = 0
    """Whole blocks that the board confirmed. A fault or Ctrl-C can leave the last few uncounted."""
    torn_blocks: int = 0
    """Cut short by a fault or Ctrl-C, or by firmware that cannot stop at a block's end."""
    unconfirmed_blocks: int = 0
    """Those of `blocks` that lie between a good check of the bench and a fault, so the station may have been off."""
    plans: int = 1
    """The first, and each that took over."""
    timed_by_host: bool = False
    gated: bool = False
    """The board dropped its RF-enable line in the WIT slots, and the lab file says that the station obeys it."""
    may_jam: bool | None = None
    """The station radiated in the uplink's band while sensors sent. None in a folder of version 2."""
    marks_blocks: bool = False
    planned_dbm: float
    level_dbm: float | None = None
    """At the station's connector. None: unknown."""
    shortfall_db: float | None = None
    """How far the station was below the plan's power. None: unknown."""
    sensors: list[SensorResult] = Field(default_factory=list)
    """For the newest plan at the level that was played. They are predicted from the channels, not measured."""
    assumptions: list[str] = Field(default_factory=list)
    """What `sensors` rests on that was not measured."""
    probe_share: float | None = None
    """The share of the time that probes were allowed. None: nothing was tracked."""
    probe_s: float = 0.0
    """All the time without a block that probes caused."""
    tracked: dict[str, TrackedLink] = Field(default_factory=dict)

    @property
    def is_short(self) -> bool:
        """Whether the station is known to send less than the plan's power, by more than rounding."""
        return self.shortfall_db is not None and self.shortfall_db > NEGLIGIBLE_DB


class Summary(_Part):
    """What a job found and how it ended: the content of `summary.json`, with its keys as attributes."""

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
    held_devices: dict[str, str] = Field(default_factory=dict)
    """The address of each device that can do harm and is not known to have been made safe since its use, by place."""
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
    quantities: list[str] = Field(default_factory=list)
    """What the meters gave besides a level, `s21` and `dc_power_w`. Each has its columns in the journal."""
    devices: dict[str, str] = Field(default_factory=dict)
    found_settings: dict[str, dict[str, list[str]]] = Field(default_factory=dict)
    """By instrument and query, the values of the settings that irsctl takes as it finds them. From version 3."""
    software: dict[str, str] = Field(default_factory=dict)
    fingerprints: dict[str, str] = Field(default_factory=dict)
    """Digests of the inputs that must be the same when the run is resumed."""
    sounding: list[SoundedLink] = Field(default_factory=list)
    validation: Validation | None = None
    scan: ScanResult | None = None
    play: PlayResult | None = None

    @model_validator(mode="after")
    def _migrate(self) -> Self:
        """Bring a summary of version 1 up to date.

        It named links and devices only in its texts, and passed timing that it had not measured.
        """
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
        """The content of `summary.json`, as plain values."""
        return dict(json.loads(self.to_json()))

    def to_json(self) -> str:
        return self.model_dump_json(indent=1, exclude={"passed"} if self.passed is None else None) + "\n"
