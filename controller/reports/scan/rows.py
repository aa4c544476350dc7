"""A scan's `results.csv`, read a row at a time so that its length costs no memory."""

import csv
import itertools
import math
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from controller.formats.io.table import allow_long_cells
from controller.formats.readings import BOUND_COLUMNS
from controller.lab.patterns import ALL_ZERO
from controller.model.errors import InputError
from controller.runs.results import AIM

FREQUENCY, LEVEL, STEERING = "frequency_hz", "level_dbm", "steer_deg"
_NEEDED = ("name", "pattern", "link", FREQUENCY, LEVEL, "power_dbm", "gain_db")
_REMEDY = "delete the file, and irsctl report makes it again from readings.csv"


class Score(Enum):
    """What a link's patterns are judged by, with its name and unit."""

    GAIN = "gain", "dB"
    UNCALIBRATED_GAIN = "relative gain", "dB"
    POWER = "power", "dBm"
    UNCALIBRATED_POWER = "level", "dBFS"
    DC_POWER = "DC power", "dBm"

    @property
    def is_reading(self) -> bool:
        """Whether it is an RF meter's own reading, from which no gain follows."""
        return self in (Score.POWER, Score.UNCALIBRATED_POWER)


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
    def score(self) -> Score:
        """The gain if there is one, or else the RF meter's reading, or else the DC power."""
        if not math.isnan(self.gain_db):
            return Score.GAIN if self.calibrated else Score.UNCALIBRATED_GAIN
        if not math.isnan(self.power_dbm):
            return Score.POWER
        return Score.DC_POWER if math.isnan(self.power_dbfs) else Score.UNCALIBRATED_POWER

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
    """Iterating gives the rows that hold a reading, and may be done again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._header = next(self._lines(), (1, []))[1]
        if absent := [name for name in _NEEDED if name not in self._header]:
            raise InputError(f"{path}: line 1 lacks the columns {', '.join(absent)}; {_REMEDY}")
        between = self._header[self._header.index(LEVEL) + 1 : self._header.index("power_dbm")]
        self.axes = (FREQUENCY, LEVEL, *(name for name in between if name != STEERING))
        """Frequency, level, and then the positioners' axes."""
        self._bounded_links = self._links_with_bounds()

    def __iter__(self) -> Iterator[Row]:
        column = {name: index for index, name in enumerate(self._header)}
        link, name, pattern = column["link"], column["name"], column["pattern"]
        axes = [column[axis] for axis in self.axes]
        measured = [column.get(each) for each in ("gain_db", "dc_power_w", "phase_deg", "power_dbm", "power_dbfs")]
        aimed, calibrated = [column.get(each) for each in AIM], column.get("calibrated")
        lines = self._lines()
        next(lines)
        for line, cells in lines:
            if len(cells) != len(self._header):
                raise InputError(f"{self.path}: line {line} has {len(cells)} cells of {len(column)}; {_REMEDY}")
            try:
                setpoint = tuple([_finite(cells[at]) if cells[at] else None for at in axes])
                values = [_finite(cells[at]) if at is not None and cells[at] else math.nan for at in measured]
                aim = tuple([_finite(cells[at]) if at is not None and cells[at] else None for at in aimed])
            except ValueError as error:
                raise InputError(f"{self.path}: line {line}: {error}; {_REMEDY}") from None
            if not all(map(math.isnan, values)):
                gain_db, dc_power_w, phase_deg, power_dbm, power_dbfs = values
                if cells[link] in self._bounded_links:
                    gain_db = power_dbm = math.nan
                yield Row(
                    link=cells[link],
                    name=cells[name].removeprefix("'"),  # which guards it against a spreadsheet
                    pattern=cells[pattern],
                    setpoint=setpoint,
                    gain_db=gain_db,
                    dc_power_w=dc_power_w,
                    phase_deg=phase_deg,
                    power_dbm=power_dbm,
                    power_dbfs=power_dbfs,
                    calibrated=calibrated is None or cells[calibrated] != "0",
                    aim=aim,
                )

    def _links_with_bounds(self) -> set[str]:
        """The links on which some RF level is only a bound, so that DC power alone can rank all their patterns."""
        bounds = [self._header.index(name) for name in BOUND_COLUMNS if name in self._header]
        if not bounds:
            return set()
        link, width = self._header.index("link"), len(self._header)
        rows = (cells for _, cells in itertools.islice(self._lines(), 1, None) if len(cells) == width)
        return {cells[link] for cells in rows if any(cells[at] for at in bounds)}

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        allow_long_cells()
        with self.path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            reader = csv.reader(file)
            try:
                yield from ((reader.line_num, cells) for cells in reader if any(cells))
            except csv.Error as error:
                raise InputError(f"{self.path}: line {reader.line_num}: {error}; {_REMEDY}") from None


def _finite(cell: str) -> float:
    try:
        number = float(cell)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return number
