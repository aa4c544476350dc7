"""What a scan's report shows, gathered in two passes over its rows and in memory that does not grow with them.

The first pass ranks each link's patterns, at the frequency nearest the carrier and the highest level, and finds the
position at which each is strongest. The second collects the cuts through that setpoint, one along each axis.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.model.arrays import Real
from controller.reports.scan.rows import LEVEL, STEERING, Metric, Results, Row
from controller.runs.results import AIM

MAX_RANKED = 256
MAX_LINKS_DRAWN = 8
_MAX_CURVE_POINTS = 2048
_MAX_MAP_CELLS = 400
"""Along one side."""
_MAX_MAPS = 3
MIN_ANGLES = 5
"""Fewer do not show the shape of a beam."""


class Axis:
    """The values along an axis. Where there are too many to keep, they fall into equal bins."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.low, self.high = math.inf, -math.inf
        self._values: dict[float, int] = {}
        self._is_numbered = False

    def add(self, value: float) -> None:
        if value not in self._values:
            self.low, self.high = min(self.low, value), max(self.high, value)
            if len(self._values) <= _MAX_CURVE_POINTS:
                self._values[value] = 0

    @property
    def varies(self) -> bool:
        return self.low < self.high

    def has_at_least(self, count: int) -> bool:
        return len(self._values) >= count

    def is_binned(self, most: int = _MAX_CURVE_POINTS) -> bool:
        return len(self._values) > most

    def centres(self, most: int) -> Real:
        return np.linspace(self.low, self.high, most) if self.is_binned(most) else np.array(sorted(self._values))

    def index(self, value: float, most: int) -> int:
        """Which of `centres(most)` is nearest. Every value must have been added by now."""
        if len(self._values) > most:
            return round((value - self.low) / (self.high - self.low) * (most - 1))
        if not self._is_numbered:
            self._values = {each: index for index, each in enumerate(sorted(self._values))}
            self._is_numbered = True
        return self._values[value]


class Cut:
    """Readings along one axis. Of several at one point, or in one bin, the strongest is kept."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis
        self._table = np.full((len(self.centres), 4), np.nan)

    @property
    def centres(self) -> Real:
        return self.axis.centres(_MAX_CURVE_POINTS)

    @property
    def scores_db(self) -> Real:
        """The score at each of `centres`; NaN where there is no reading."""
        return self._table[:, 1]

    def add(self, value: float, row: Row) -> None:
        index, score_db = self.axis.index(value, _MAX_CURVE_POINTS), row.score_db
        if not self._table[index, 1] >= score_db:
            self._table[index] = value, score_db, row.dc_power_w, row.phase_deg

    def arrays(self) -> Real:
        """The cut, shape (4, points): the axis, rising; the score in dB; DC power in watts; and phase in degrees."""
        return self._table[~np.isnan(self._table[:, 0])].T


class HeatMap:
    """The score over two axes, by their index in a setpoint or an aim; `score_db` has shape (up, across)."""

    def __init__(self, axes: Sequence[Axis], across: int, up: int) -> None:
        self.indices, self.across, self.up = (across, up), axes[across], axes[up]
        self.across_values, self.up_values = self.across.centres(_MAX_MAP_CELLS), self.up.centres(_MAX_MAP_CELLS)
        self.score_db = np.full((len(self.up_values), len(self.across_values)), np.nan)

    @property
    def is_binned(self) -> bool:
        return self.across.is_binned(_MAX_MAP_CELLS) or self.up.is_binned(_MAX_MAP_CELLS)

    def add(self, values: Sequence[float | None], row: Row) -> None:
        """Put a row at the place that `values`, one for each of the axes, give."""
        across, up = (values[index] for index in self.indices)
        if across is not None and up is not None:
            cell = self.up.index(up, _MAX_MAP_CELLS), self.across.index(across, _MAX_MAP_CELLS)
            if not self.score_db[cell] >= row.score_db:
                self.score_db[cell] = row.score_db


@dataclass(eq=False)
class Ranked:
    """A pattern on one link."""

    best: Row
    """Its strongest reading at the frequency and level of the ranking."""
    order: int
    """Grows along the file."""
    all_zero_db: float | None = None
    """The score of the all-zero pattern at the same setpoint."""
    cuts: dict[str, Cut] = field(default_factory=dict)

    @property
    def over_all_zero_db(self) -> float | None:
        return None if self.all_zero_db is None else self.best.score_db - self.all_zero_db


class LinkDigest:
    """One link's ranking, cuts and heat maps."""

    def __init__(self, link: str, axes: Sequence[str], carrier_hz: float) -> None:
        self.link, self.rows = link, 0
        self.axes = [Axis(name) for name in axes]
        self.ranking: list[Ranked] = []
        """Strongest first: the best `MAX_RANKED`, and the all-zero pattern."""
        self.is_ranking_cut = False
        self.aim_axes = [Axis(name) for name in AIM]
        self.best_beam: Row | None = None
        """The strongest reading of a steered beam, through whose setpoint and aim the cuts and maps of beams go."""
        self.steering_cuts: list[Cut] = []
        self.steering_maps: list[HeatMap] = []
        self.maps: list[HeatMap] = []
        """Of the `leader`."""
        self.is_drawn = False
        self._carrier_hz = carrier_hz
        self._distance = math.inf, math.inf, math.inf
        self._patterns: dict[tuple[str, str], Ranked] = {}
        self._by_setpoint: dict[tuple[float | None, ...], list[Ranked]] = {}

    @property
    def steering(self) -> Cut | None:
        """The steered beams against their azimuth."""
        return next((cut for cut in self.steering_cuts if cut.axis.name == STEERING), None)

    @property
    def scanned(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.varies]

    @property
    def by_interest(self) -> list[Axis]:
        """The scanned axes: positions, which tell the most, then frequency, then level."""
        return [axis for axis in (*self.axes[2:], *self.axes[:2]) if axis.varies]

    @property
    def leader(self) -> Ranked:
        """The strongest pattern other than all-zero, which may well beat them all at the mirror angle."""
        return next((ranked for ranked in self.ranking if not ranked.best.is_all_zero), self.ranking[0])

    @property
    def score(self) -> Metric:
        return self.ranking[0].best.score

    @property
    def is_dc_only(self) -> bool:
        return self.score is Metric.DC_POWER

    def survey(self, row: Row) -> None:
        """Note a row's place on each axis, and its pattern's best score. This is the first pass over the rows."""
        self.rows += 1
        for axis, value in zip(self.axes + self.aim_axes, row.setpoint + row.aim, strict=True):
            if value is not None:
                axis.add(value)
        frequency_hz, level_dbm = row.setpoint[0] or 0.0, row.setpoint[1] or 0.0
        distance = abs(frequency_hz - self._carrier_hz), frequency_hz, -level_dbm
        if distance > self._distance:
            return
        if distance < self._distance:
            self._distance, self._patterns, self.is_ranking_cut = distance, {}, False
        if (known := self._patterns.get((row.name, row.pattern))) is None:
            self._patterns[row.name, row.pattern] = Ranked(row, self.rows)
            if len(self._patterns) > 2 * MAX_RANKED:
                self._rank()
        elif row.score_db > known.best.score_db:
            known.best = row

    def prepare(self, is_drawn: bool) -> None:
        """Rank the patterns, and allocate their cuts and maps, between the two passes over the rows."""
        self._rank()
        self.is_drawn = is_drawn
        for ranked in self.ranking:
            self._by_setpoint.setdefault(ranked.best.setpoint, []).append(ranked)
        if not is_drawn:
            return
        for ranked in self.ranking:
            ranked.cuts = {axis.name: Cut(axis) for axis in self.scanned}
        mapped = self.by_interest
        if len(mapped) > 2:
            mapped = [axis for axis in mapped if axis.name != LEVEL]
        pairs = itertools.islice(itertools.combinations(map(self.axes.index, mapped), 2), _MAX_MAPS)
        self.maps = [HeatMap(self.axes, *pair) for pair in pairs]
        self.best_beam = next((ranked.best for ranked in self.ranking if ranked.best.is_steered), None)
        if self.best_beam:
            self.steering_cuts = [Cut(axis) for axis in self.aim_axes if axis.has_at_least(MIN_ANGLES)]
            swept = [index for index, axis in enumerate(self.aim_axes) if axis.varies]
            self.steering_maps = [HeatMap(self.aim_axes, *pair) for pair in itertools.combinations(swept, 2)]

    def collect(self, row: Row) -> None:
        """Put a row into the cuts and maps that show it. This is the second pass over the rows."""
        if row.is_all_zero:
            for each in self._by_setpoint.get(row.setpoint, ()):
                each.all_zero_db = max(row.score_db, -math.inf if each.all_zero_db is None else each.all_zero_db)
        if self.best_beam and row.is_steered and row.setpoint == self.best_beam.setpoint:
            self._collect_beam(row, self.best_beam)
        ranked = self._patterns.get((row.name, row.pattern))
        if ranked is None or not self.is_drawn:
            return
        moved = {index for index, value in enumerate(row.setpoint) if value != ranked.best.setpoint[index]}
        if len(moved) <= 1:
            for index in moved or range(len(self.axes)):
                if (value := row.setpoint[index]) is not None and self.axes[index].varies:
                    ranked.cuts[self.axes[index].name].add(value, row)
        if self.maps and ranked is self.leader:
            for heat_map in self.maps:
                if moved.issubset(heat_map.indices):
                    heat_map.add(row.setpoint, row)

    def _collect_beam(self, row: Row, best: Row) -> None:
        moved = {index for index, value in enumerate(row.aim) if value != best.aim[index]}
        for cut in self.steering_cuts:
            index = self.aim_axes.index(cut.axis)
            if moved <= {index} and (value := row.aim[index]) is not None:
                cut.add(value, row)
        for heat_map in self.steering_maps:
            if moved.issubset(heat_map.indices):
                heat_map.add(row.aim, row)

    def _rank(self) -> None:
        """Forget the weakest. One that turns out strong at a later position comes back, so no best is lost."""
        ranking = sorted(self._patterns.values(), key=lambda ranked: -ranked.best.score_db)
        all_zero = [ranked for ranked in ranking[MAX_RANKED:] if ranked.best.is_all_zero]
        self.ranking = ranking[:MAX_RANKED] + all_zero[:1]
        self.is_ranking_cut |= len(self.ranking) < len(ranking)
        self._patterns = {(ranked.best.name, ranked.best.pattern): ranked for ranked in self.ranking}


def digest_scan(path: Path, positioner_axes: Sequence[str], carrier_hz: float | None) -> list[LinkDigest]:
    """Each link of a `results.csv`. With no carrier given, the first row's frequency stands for it."""
    results = Results(path, positioner_axes)
    links = _survey(results, results.axes, carrier_hz)
    for count, link in enumerate(links.values()):
        link.prepare(is_drawn=count < MAX_LINKS_DRAWN)
    for row in itertools.islice(results, sum(link.rows for link in links.values())):
        links[row.link].collect(row)
    return list(links.values())


def _survey(rows: Iterable[Row], axes: Sequence[str], carrier_hz: float | None) -> dict[str, LinkDigest]:
    links: dict[str, LinkDigest] = {}
    for row in rows:
        if row.link not in links:
            links[row.link] = LinkDigest(row.link, axes, carrier_hz or row.setpoint[0] or 0.0)
        links[row.link].survey(row)
    return links
