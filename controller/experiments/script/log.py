"""A script's readings in a run folder, with the journal and the `results.csv` of a scan."""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.bench.positioning import axes_of
from controller.bench.readings import Readings, as_scalars, join
from controller.bench.setpoint import Setpoint
from controller.experiments.options import JobOptions
from controller.formats.pattern import format_pattern
from controller.formats.readings import READ_BACK
from controller.lab.lab import Lab
from controller.lab.network import links as links_of
from controller.lab.patterns import ALL_ZERO, as_codes
from controller.model.arrays import Codes
from controller.runs.csv_rows import number_in
from controller.runs.fingerprints import scale_settings
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.journal import read_rows
from controller.runs.recorder import Recorder
from controller.runs.records import Ended, Record, warnings_to
from controller.runs.results import GrowingResults, as_text_cell, scan_columns, write_results
from controller.runs.summary import ScanResult
from drivers.warning_log import WarningLog

_COMMAND, _STAGE, _ROLE = "script", "scan", "scanned"
_FREQUENCY, _LEVEL, _PATTERN = "frequency_hz", "level_dbm", "pattern"
_log = WarningLog(__name__)


def script_job(options: JobOptions) -> Job:
    """The job of a script's folder. It is never finished for good: each sitting adds to it."""
    lab = options.lab
    links, axes = links_of(lab, options.truth), list(axes_of(lab))
    return replace(options, resume=True).job(
        _COMMAND,
        links,
        _write_results,
        asks_for_more=lambda finished: True,
        fingerprints={"list of axes": axes, "set-up of the links": [scale_settings(lab, link) for link in links]},
        columns=scan_columns(axes),
        keeps_entries=False,
    )


class ScriptLog:
    """Reads as the bench does, and stores each batch as soon as it is confirmed."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._bench = recorder, recorder.bench
        self._axes = list(axes_of(self._bench.lab))
        self._noted: Setpoint | None = None
        """The setpoint whose conditions the summary has."""
        self._numbers: dict[bytes, int] = {}
        """Each pattern's number in the folder, by a digest, so that it has one name wherever it is read."""
        self._seen: defaultdict[str, set[float]] = defaultdict(set)
        """The frequencies, the levels and each axis's values in the folder, by column."""
        self._result = ScanResult(patterns=0, frequencies=0, levels=0, axes={}, rows=0, has_dc=False)
        for _, row in read_rows(recorder.folder.readings_path):
            self._number_of(row[_PATTERN])
            self._count({name: number_in(row, name) for name in (_FREQUENCY, _LEVEL, *self._axes)})
            self._result.has_dc |= bool(row.get("dc_power_w"))
        self._update_summary()
        recorder.summary.scan, recorder.summary.pending_links = self._result, []
        recorder.folder.save_summary(recorder.summary)
        self._results = GrowingResults(recorder.folder, recorder.summary)
        self._results_lag = False
        self._update_results()

    def read(self, patterns: Any, *, dc: bool = False) -> Readings:
        """Read and store patterns in any form that `Bench.read` takes."""
        bench = self._bench
        names, codes = _named(bench.lab, patterns)
        if not len(codes):
            return bench.read(codes)
        with self._recording():
            batches: list[Readings] = []
            done = 0
            for readings in bench.batches(codes, dc=dc):
                batch = slice(done, done + len(readings))
                self._store(readings, names[batch], codes[batch])
                batches.append(readings)
                done = batch.stop
            return join(batches)

    def sweep(self, pattern: Any, frequencies_hz: Sequence[float]) -> Readings:
        """Read and store one pattern over frequency."""
        names, codes = _named(self._bench.lab, pattern)
        with self._recording():
            readings = self._bench.sweep(codes, frequencies_hz)
            self._store(readings, names * len(readings), codes.repeat(len(readings), axis=0))
            return readings

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        """Hold the bench for one of the script's calls, whose warnings and rows the folder keeps."""
        with self._bench.exclusive(), warnings_to(self._recorder.emit):
            self._note_setpoint()
            yield
            self._update_results()

    def _update_results(self) -> None:
        try:
            self._results.update()
        except PermissionError:
            if not self._results_lag:
                _log.warning("results.csv lags behind for as long as another program has it open; no reading is lost")
            self._results_lag = True

    def _note_setpoint(self) -> None:
        """Put the present setpoint's conditions into the summary, if they are not there yet. Nothing moves."""
        bench, recorder = self._bench, self._recorder
        if self._noted is not bench.setpoint:
            is_new_link = bench.setpoint.link not in recorder.summary.conditions
            recorder.go_to(_STAGE, replace(bench.setpoint, position={}))
            self._noted = bench.setpoint
            if is_new_link:  # after a crash, its rows need their conditions
                recorder.folder.save_summary(recorder.summary)

    def _store(self, readings: Readings, names: Sequence[str | None], codes: Codes) -> None:
        setpoint, recorder = self._bench.setpoint, self._recorder
        level_dbm = self._bench.route.level_dbm if setpoint.level_dbm is None else setpoint.level_dbm
        place = {_LEVEL: level_dbm, **setpoint.position}
        read_back = {READ_BACK + axis: readings.position[axis] for axis in setpoint.position}
        cells = [
            {"name": as_text_cell(self._name_of(name, each)), **place, **read_back}
            for name, each in zip(names, codes, strict=True)
        ]
        columns_before = set(self._result.axes), self._result.has_dc
        for frequency_hz in as_scalars(readings).frequency_hz.tolist():
            self._count({_FREQUENCY: frequency_hz, **place})
        self._result.has_dc |= readings.dc_power_w is not None
        self._update_summary()
        if columns_before != (set(self._result.axes), self._result.has_dc):  # or a crash would hide a column
            recorder.folder.save_summary(recorder.summary)
        recorder.store(readings, [_ROLE] * len(readings), more=cells)

    def _name_of(self, given: str | None, codes: Codes) -> str:
        """The name that the script gave a pattern, or else one that it keeps throughout the folder."""
        number = self._number_of(format_pattern(codes, self._bench.lab.surface.bits))
        return given or (f"pattern-{number}" if codes.any() else ALL_ZERO)

    def _number_of(self, pattern_in_hex: str) -> int:
        digest = hashlib.blake2b(pattern_in_hex.encode(), digest_size=12).digest()
        return self._numbers.setdefault(digest, len(self._numbers) + 1)

    def _count(self, row: Mapping[str, float | None]) -> None:
        self._result.rows += 1
        for column, value in row.items():
            if value is not None:
                self._seen[column].add(float(value))

    def _update_summary(self) -> None:
        result, seen = self._result, self._seen
        result.patterns = len(self._numbers)
        result.frequencies, result.levels = len(seen[_FREQUENCY]), len(seen[_LEVEL])
        result.axes = {axis: len(seen[axis]) for axis in self._axes if seen[axis]}


def _named(lab: Lab, patterns: Any) -> tuple[list[str | None], Codes]:
    """The name that the script gave each pattern, as a dict's key or as a word such as "stripes"; and the codes."""
    if not isinstance(patterns, Mapping | str) and not hasattr(patterns, "__array__") and hasattr(patterns, "__iter__"):
        patterns = list(patterns)
    parts: list[tuple[str | None, Codes]]
    if isinstance(patterns, Mapping):
        parts = [(" ".join(str(name).split()), as_codes(lab, each)) for name, each in patterns.items()]
    else:
        words = [patterns] if isinstance(patterns, str) else patterns
        has_words = isinstance(words, list) and any(isinstance(each, str) for each in words)
        parts = [(_word(each), as_codes(lab, each)) for each in (words if has_words else [patterns])]
    names = [name for name, codes in parts for _ in codes]
    return names, np.concatenate([as_codes(lab, []), *(codes for _, codes in parts)])


def _word(pattern: Any) -> str | None:
    """A pattern's text if that is a name. Hex is none, since the `pattern` column has it."""
    if isinstance(pattern, str) and pattern.strip() == "all:0":
        return ALL_ZERO  # by which a report knows its reference
    is_name = isinstance(pattern, str) and set(pattern.strip().lower()) - set("0123456789abcdefx_ \t\r\n")
    return pattern.strip() if is_name else None


def _write_results(record: Record) -> None:
    if isinstance(record, Ended):
        write_results(RunFolder(record.folder), record.summary)
