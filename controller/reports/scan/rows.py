"""A scan's `results.csv`, read a row at a time so that its length costs no memory."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from controller.formats.readings import BOUND_COLUMNS
from controller.lab.patterns import ALL_ZERO
from controller.model.errors import InputError
from controller.runs.csv_rows import number_in, read_columns, spoilt_row, stream_rows
from controller.runs.results import AIM

FREQUENCY, LEVEL, STEERING = "frequency_hz", "level_dbm", "steer_deg"
_NEEDED = ("name", "pattern", "link", FREQUENCY, LEVEL, "power_dbm", "gain_db")
_MEASURED = ("gain_db", "dc_power_w", "phase_deg", "power_dbm", "power_dbfs")
_REMEDY = "delete the file, and irsctl report makes it again from readings.csv"


class Metric(Enum):
    """What a link's patterns are judged by, with its name and unit."""

    GAIN = "gain", "dB"
    UNCALIBRATED_GAIN = "relative gain", "dB"
    POWER = "power", "dBm"
    UNCALIBRATED_POWER = "level", "dBFS"
    DC_POWER = "DC power", "dBm"

    @property
    def is_reading(self) -> bool:
        """Whether it is an RF meter's own reading, from which no gain follows."""
        return self in (Metric.POWER, Metric.UNCALIBRATED_POWER)


class Row(NamedTuple):
    """One pattern at one setpoint. What was not measured is NaN."""

    link: str
    name: str
    pattern: str
    setpoint: tuple[float | None, ...]
    """A value for each of `Results.axes`; None for a level or a position that was not set."""
    gain_db: float
    dc_power_w: float
    phase_deg: float
    power_dbm: float
    power_dbfs: float
    calibrated: bool
    aim: tuple[float | None, ...]
    """A steered beam's azimuth, elevation and distance; None for each that the file does not give."""

    @property
    def is_steered(self) -> bool:
        return self.aim[0] is not None

    @property
    def score(self) -> Metric:
        """The gain if there is one, or else the RF meter's reading, or else the DC power."""
        if not math.isnan(self.gain_db):
            return Metric.GAIN if self.calibrated else Metric.UNCALIBRATED_GAIN
        if not math.isnan(self.power_dbm):
            return Metric.POWER
        return Metric.DC_POWER if math.isnan(self.power_dbfs) else Metric.UNCALIBRATED_POWER

    @property
    def score_db(self) -> float:
        """The value of the `score`, in its unit."""
        for level_db in (self.gain_db, self.power_dbm, self.power_dbfs):
            if not math.isnan(level_db):
                return level_db
        return 10 * math.log10(max(self.dc_power_w, 1e-15)) + 30

    @property
    def is_all_zero(self) -> bool:
        """Whether it is the reference. Another pattern, such as a beam along the mirror angle, may have its codes."""
        return self.name == ALL_ZERO and not self.pattern.removeprefix("0x").strip("0")


class Results:
    """The rows of a `results.csv` that hold a reading. They may be iterated over more than once."""

    def __init__(self, path: Path, positioner_axes: Sequence[str]) -> None:
        self.path = path
        self.axes = (FREQUENCY, LEVEL, *positioner_axes)
        columns = read_columns(path)
        if absent := [name for name in (*_NEEDED, *positioner_axes) if name not in columns]:
            raise InputError(f"{path}: line 1 lacks the columns {', '.join(absent)}; {_REMEDY}")
        self._bounded_links = self._links_with_bounds() if set(BOUND_COLUMNS) & set(columns) else set()

    def __iter__(self) -> Iterator[Row]:
        for line, cells in stream_rows(self.path, _REMEDY):
            try:
                setpoint = tuple([number_in(cells, axis) for axis in self.axes])
                measured = [number_in(cells, name) if name in cells else None for name in _MEASURED]
                aim = tuple([number_in(cells, name) if name in cells else None for name in AIM])
            except InputError as error:
                raise spoilt_row(self.path, line, error, _REMEDY) from None
            if measured.count(None) == len(measured):
                continue
            gain_db, dc_power_w, phase_deg, power_dbm, power_dbfs = [math.nan if x is None else x for x in measured]
            if cells["link"] in self._bounded_links:
                gain_db = power_dbm = math.nan
            yield Row(
                link=cells["link"],
                name=cells["name"].removeprefix("'"),  # which guards it against a spreadsheet
                pattern=cells["pattern"],
                setpoint=setpoint,
                gain_db=gain_db,
                dc_power_w=dc_power_w,
                phase_deg=phase_deg,
                power_dbm=power_dbm,
                power_dbfs=power_dbfs,
                calibrated=cells.get("calibrated") != "0",
                aim=aim,
            )

    def _links_with_bounds(self) -> set[str]:
        """The links on which some RF level is only a bound, so that DC power alone can rank all their patterns."""
        rows = (cells for _, cells in stream_rows(self.path, _REMEDY))
        return {cells["link"] for cells in rows if any(cells.get(name) for name in BOUND_COLUMNS)}
