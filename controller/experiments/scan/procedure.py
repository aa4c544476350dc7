"""`scan`: read every pattern at every setpoint."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from controller.bench.readings import Readings, as_scalars, as_vector, join
from controller.bench.setpoint import Setpoint
from controller.checking.tolerances import CLEARANCE_DB
from controller.experiments.options import JobOptions
from controller.experiments.scan.duration import duration_text, reading_s
from controller.experiments.scan.grid import FREQUENCY, LEVEL, LINK, Grid, make_grid
from controller.experiments.scan.patterns import ScanPatterns, gather_patterns, steered_beams
from controller.experiments.scan.rectifier import write_rectifier_curves
from controller.experiments.scan.repeats import averaged, averaged_batches, scan_repeats
from controller.formats.io.limits import MAX_ROWS
from controller.formats.multiport import Multiport
from controller.formats.pattern import full_width
from controller.formats.readings import READ_BACK
from controller.lab.lab import Lab
from controller.lab.network import channels_for, links_under
from controller.lab.network import links as links_of
from controller.lab.steering import is_near_field, plane_wave_patterns, steering_basis, warn_of_assumed_places
from controller.model.arrays import Indices
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.fingerprints import job_fingerprints, scale_settings
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.journal import FLOOR, read_rows
from controller.runs.recorder import Recorder
from controller.runs.records import Ended, Listener, Noted, Progress, Record
from controller.runs.results import AIM, POINT, REPEATS, as_text_cell, scan_columns, write_results
from controller.runs.sitting import run_job
from controller.runs.summary import ScanResult, Summary
from drivers.warning_log import WarningLog

_STAGE = "scan"
_PATTERNS = "list of patterns"
_BYTES_PER_ROW = 130
_log = WarningLog(__name__)


def scan(
    lab: Lab,
    patterns: Any,
    folder: str | Path,
    *,
    links: str | Sequence[str] | None = None,
    steer_deg: Any = None,
    steer_elevation_deg: Any = 0.0,
    steer_distance_m: Any = None,
    focus_m: Any = None,
    frequency_hz: Any = None,
    level_dbm: Any = None,
    position: Mapping[str, Any] | None = None,
    dc: bool = True,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    resume: bool = False,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Read every pattern, and the all-zero one, at every setpoint. The folder gets `results.csv` and a report.

    Angles, distances, frequencies, levels and positions are each a number, a list, or "START:STOP:STEP" with STOP
    included. The arguments from `dry_run` on are those of `run`.

    Args:
        lab: From `load_lab`.
        patterns: A codebook or plan file; a plan; names, hex or "random:COUNT"; codes (M, N); a dict from names to
            patterns; a list of any of these; or None.
        folder: The run folder to write.
        links: By default the first link. "all" is every one.
        steer_deg: Add a beam steered to each of these azimuths.
        steer_elevation_deg: The elevations of those beams; each azimuth is taken at each.
        steer_distance_m: Focus each beam at each of these distances, and not in the far field.
        focus_m: Add a beam focused on this point [x, y, z] of the lab's geometry, or on each of several.
        frequency_hz: By default the lab's carrier.
        level_dbm: The source's levels; by default the link's.
        position: The values of each positioner axis, such as {"azimuth_deg": "-60:60:5"}.
        dc: Read a link's DC meter too, if it has one. That takes one pattern at a time.
    """
    truth = None if truth is None else channels_for(lab, truth)
    grid = make_grid(lab, _chosen_links(links, links_of(lab, truth)), frequency_hz, level_dbm, position or {})
    beams = steered_beams(lab, steer_deg, steer_elevation_deg, steer_distance_m, focus_m)
    _check_size(grid.size * len(beams))
    book = gather_patterns(lab, patterns, beams, grid.values[LINK][0])
    _check_size(grid.size * len(book.codes))
    options = JobOptions(
        lab, folder, dry_run, truth, resume, report=report, move=move, progress=progress, listeners=listeners
    )
    job = options.job(
        _STAGE,
        grid.values[LINK],
        _write_results,
        fingerprints={
            _PATTERNS: _fingerprint(book),
            "list of setpoints": (grid.values, dc),
            "set-up of the links": [scale_settings(lab, link) for link in grid.values[LINK]],
        },
        columns=scan_columns(grid.axes),
        keeps_entries=False,
    )
    if beams and resume and (earlier := _begun_with_plane_waves(job, book)):
        book, job = earlier
    elif beams and dry_run and truth is None:
        job = replace(job, lab=_with_true_waves(lab, book, grid.values[LINK][0]))
    return run_job(job, lambda recorder: _Scan(recorder, book, grid, dc).run())


def _fingerprint(book: ScanPatterns) -> tuple[list[str], str]:
    return book.names, sha256(book.codes.tobytes()).hexdigest()


def _begun_with_plane_waves(job: Job, book: ScanPatterns) -> tuple[ScanPatterns, Job] | None:
    """The patterns and the job with which to go on, if the folder's beams were steered as for a far transmitter."""
    folder = RunFolder(job.folder)
    if not folder.summary_path.is_file():
        return None
    codes = book.codes.copy()
    codes[list(book.aims)] = plane_wave_patterns(job.lab, list(book.aims.values()), job.links[0])
    if np.array_equal(codes, book.codes):
        return None
    book = replace(book, codes=codes)
    job = replace(job, fingerprints={**job.fingerprints, _PATTERNS: _fingerprint(book)})
    if folder.read_summary().fingerprints.get(_PATTERNS) != job_fingerprints(job)[_PATTERNS]:
        return None
    _log.warning("%s was begun with beams for a far transmitter, and goes on with those", job.folder)
    return book, job


def _with_true_waves(lab: Lab, book: ScanPatterns, link: str) -> Lab:
    """The lab, with spherical waves in its simulation if the beams need them and its file does not choose."""
    simulation = lab.settings.simulation
    if "near_field" in simulation.model_fields_set or not is_near_field(lab, list(book.aims.values()), link):
        return lab
    return lab.rewired(simulation=simulation.model_copy(update={"near_field": True}))


class _Scan:
    """One sitting of a scan. A point is one pattern at one setpoint, and has the number setpoint · M + pattern."""

    def __init__(self, recorder: Recorder, book: ScanPatterns, grid: Grid, dc: bool) -> None:
        self._recorder, self._bench, self._book, self._grid = recorder, recorder.bench, book, grid
        self._dc = dc
        self._with_dc = {
            link for link, route in self._bench.routes.items() if route.dc_meter and (dc or not route.meter)
        }
        self._is_read = np.zeros((grid.size, len(book.codes)), bool)
        self._repeats = scan_repeats(recorder.job.lab)
        self._aim_cells = _aim_cells(book)
        self._floor_db: dict[str, float | None] = {}
        self._strongest_db: dict[str, float] = {}
        self._off_curve: set[str] = set()
        path = recorder.folder.readings_path
        for line, row in read_rows(path):
            if row["role"] != FLOOR:
                if not row.get(POINT, "").isdecimal() or int(row[POINT]) >= self._is_read.size:
                    raise InputError(f"{path}, line {line}: this scan has no such {POINT}; restore the file")
                self._is_read.flat[int(row[POINT])] = True
        self._done = int(self._is_read.sum())

    def run(self) -> None:
        recorder, grid = self._recorder, self._grid
        self._check_setpoints()
        self._check_disk()
        if self._with_dc and not self._dc:
            _log.warning(f"--no-dc is not followed on {', '.join(sorted(self._with_dc))}, which has no other meter")
        if self._book.aims:
            warn_of_assumed_places(recorder.job.lab, grid.values[LINK][0])
            recorder.emit(Noted(steering_basis(recorder.job.lab, grid.values[LINK][0])))
        recorder.summary.scan = ScanResult(
            patterns=len(self._book.codes),
            frequencies=len(grid.values[FREQUENCY]),
            levels=len(grid.values[LEVEL]),
            axes={axis: len(grid.values[axis]) for axis in grid.axes},
            rows=self._is_read.size,
            has_dc=bool(self._with_dc),
        )
        recorder.folder.save_summary(recorder.summary)
        order = grid.slowest_first(self._bench.lab, links_need_hands=bool(self._bench.moved_by_hand))
        if self._done < self._is_read.size:
            self._read_all(order)
        for link, floor_db in self._floor_db.items():
            if floor_db is not None and self._strongest_db[link] < floor_db + CLEARANCE_DB:
                _log.warning(
                    f"no reading on {link} is {CLEARANCE_DB:g} dB above the noise floor; check the cables, raise the "
                    "level, or narrow the meter's bandwidth_hz"
                )
        if len(grid.values[LEVEL]) > 1 and self._with_dc:
            write_rectifier_curves(recorder, sorted(self._with_dc))
        recorder.summary.pending_links = []

    def _read_all(self, order: list[str]) -> None:
        grid, bench = self._grid, self._bench
        first = next(setpoint for number, setpoint in grid.visit(order) if not self._is_read[number].all())
        self._recorder.go_to(_STAGE, Setpoint(first.link, first.frequency_hz, first.level_dbm))
        frequencies_hz = grid.values[FREQUENCY]
        sweeps = 1 < len(frequencies_hz) == len(set(frequencies_hz)) and not self._with_dc
        sweeps = sweeps and all(bench.can_sweep(link) for link in grid.values[LINK])
        left = self._is_read.size - self._done
        shown = len(self._book.codes) * self._repeats
        readings_s = reading_s(bench, grid, shown, sweeps=sweeps, dc=first.link in self._with_dc)
        duration = duration_text(bench, self._recorder.job.lab, grid, readings_s, left / self._is_read.size)
        each = f", each the mean of {self._repeats}" if self._repeats > 1 else ""
        self._recorder.emit(
            Noted(
                f"Scanning {len(self._book.codes):,} pattern(s) at {grid.size:,} setpoint(s): {left:,} readings "
                f"to take{each}, in {duration}."
            )
        )
        if sweeps:
            order.remove(FREQUENCY)
        steps = grid.stride(FREQUENCY) * np.arange(len(frequencies_hz) if sweeps else 1)
        for number, setpoint in grid.visit(order):
            if not self._is_read[number + steps].all():
                self._go_to(setpoint)
                batches = self._swept(number + steps) if sweeps else self._read(number, setpoint.link in self._with_dc)
                for readings, points in batches:
                    self._store(readings, points, setpoint)

    def _go_to(self, setpoint: Setpoint) -> None:
        self._recorder.go_to(_STAGE, setpoint)
        if setpoint.link not in self._floor_db:
            self._recorder.folder.save_summary(self._recorder.summary)  # after a crash, the rows need their conditions
            floor = self._bench.read_floor()
            self._floor_db[setpoint.link] = None if floor is None else float(floor.level_db[0])
            if floor is not None:
                self._recorder.store(floor, [FLOOR])

    def _read(self, number: int, dc: bool) -> Iterator[tuple[Readings, Indices]]:
        """Read the patterns that one setpoint lacks, and yield each batch with its points."""
        missing, done = np.flatnonzero(~self._is_read[number]), 0
        batches = self._bench.batches(self._book.codes[missing.repeat(self._repeats)], dc=dc)
        for readings in averaged_batches(batches, self._repeats):
            yield readings, number * len(self._book.codes) + missing[done : done + len(readings)]
            done += len(readings)

    def _swept(self, numbers: Indices) -> Iterator[tuple[Readings, Indices]]:
        """Sweep each pattern through the setpoints that differ only in frequency, and yield it with its points."""
        frequencies_hz = np.array(self._grid.values[FREQUENCY])
        for pattern, codes in enumerate(self._book.codes):
            missing = ~self._is_read[numbers, pattern]
            if missing.any():
                lacking_hz = frequencies_hz[missing].tolist()
                sweeps = join([as_vector(self._bench.sweep(codes, lacking_hz)) for _ in range(self._repeats)])
                yield as_scalars(averaged(sweeps, self._repeats)), numbers[missing] * len(self._book.codes) + pattern

    def _store(self, readings: Readings, points: Indices, setpoint: Setpoint) -> None:
        book, link = self._book, setpoint.link
        level_dbm = self._bench.route.level_dbm if setpoint.level_dbm is None else setpoint.level_dbm
        read_back = {READ_BACK + axis: readings.position[axis] for axis in setpoint.position}
        shared = {
            LEVEL: level_dbm,
            REPEATS: self._repeats if self._repeats > 1 else None,
            **setpoint.position,
            **read_back,
        }
        patterns = (points % len(book.codes)).tolist()
        cells: list[dict[str, str | float | None]] = [
            {POINT: point, "name": as_text_cell(book.names[each]), **self._aim_cells.get(each, {}), **shared}
            for point, each in zip(points.tolist(), patterns, strict=True)
        ]
        self._recorder.store(readings, ["scanned"] * len(points), more=cells)
        if link not in self._off_curve and (readings.at_most | readings.at_least).any():
            self._off_curve.add(link)
            _log.warning(
                f"some levels on {link} lie off the rectifier's curve. Their dc_power_w is measured, but their "
                "RF level is only a bound, under at_most_dbm or at_least_dbm, and the patterns are ranked by DC power"
            )
        self._is_read.flat[points] = True
        self._done += len(points)
        self._strongest_db[link] = max(self._strongest_db.get(link, -np.inf), float(readings.level_db.max()))
        self._recorder.progress(self._done, self._is_read.size, "scanning")

    def _check_setpoints(self) -> None:
        """Refuse now, and not an hour in, a level past the cap or a place or frequency that a device cannot reach."""
        values, recorder = self._grid.values, self._recorder
        levels_dbm = values[LEVEL] if values[LEVEL] == [None] else [min(values[LEVEL]), max(values[LEVEL])]
        ends = [
            {axis: min(values[axis]) for axis in self._grid.axes},
            {axis: max(values[axis]) for axis in self._grid.axes},
        ]
        corners = [
            Setpoint(link, frequency_hz, level_dbm, position)
            for link in values[LINK]
            for frequency_hz, position in zip((values[FREQUENCY][0], values[FREQUENCY][-1]), ends, strict=True)
            for level_dbm in levels_dbm
        ]
        recorder.bench.try_out(corners)

    def _check_disk(self) -> None:
        surface, folder = self._bench.lab.surface, self._recorder.folder.path
        row_bytes = _BYTES_PER_ROW + full_width(surface.elements, surface.bits)
        needed, free = (2 * self._is_read.size - self._done) * row_bytes, shutil.disk_usage(folder).free
        if needed > free:
            raise InputError(f"{folder}: this scan needs {needed / 1e6:,.0f} MB, and the disk has {free / 1e6:,.0f} MB")


def _aim_cells(book: ScanPatterns) -> dict[int, dict[str, float | None]]:
    """Each steered beam's cells, by its row. A point is in its name, and elevations are left out if all are 0."""
    aims = {row: aim for row, aim in book.aims.items() if not aim.is_point}
    is_level = not any(aim.elevation_deg for aim in aims.values())
    return {
        row: dict(zip(AIM, (aim.azimuth_deg, None if is_level else aim.elevation_deg, aim.distance_m), strict=True))
        for row, aim in aims.items()
    }


def _chosen_links(given: str | Sequence[str] | None, known: list[str]) -> list[str]:
    names = [name.strip() for each in ([given] if isinstance(given, str) else given or ()) for name in each.split(",")]
    chosen = []
    for name in names:
        chosen += known if name == "all" else links_under(name, known)
    return chosen or known[:1]


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"this scan has {rows:,} rows, and the limit is {MAX_ROWS:,}; take wider steps, or split it")


def _write_results(record: Record) -> None:
    if isinstance(record, Ended):
        write_results(RunFolder(record.folder), record.summary)
