"""What a job's procedure works with: the open bench, and a way to put its readings on the record."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.bench.bench import Bench
from controller.bench.readings import Readings
from controller.bench.setpoint import Setpoint
from controller.formats.readings import AT_LEAST, AT_MOST
from controller.model.arrays import Codes
from controller.runs.fingerprints import link_setup
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.journal import FLOOR, Entry, read_entries
from controller.runs.records import Measured, Progressed, Record, Warned
from controller.runs.summary import LinkConditions, Summary

_MAX_WARNINGS = 100
_SAVE_PERIOD_S = 10.0
_log = logging.getLogger(__name__)


class Recorder:
    """Gives every record to the run folder first, and then to the job's listeners."""

    def __init__(self, job: Job, folder: RunFolder, summary: Summary, bench: Bench) -> None:
        self.job, self.folder, self.summary, self.bench = job, folder, summary, bench
        self.entries: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        """The readings that count so far, by stage and link. Empty unless the job `keeps_entries`."""
        self.stage = self.setup = ""
        """What new entries are marked with."""
        self._link: str | None = None
        self._saved_s = time.perf_counter()
        if summary.readings and job.keeps_entries:
            self.entries |= read_entries(folder.readings_path, job.lab.surface.elements, job.lab.surface.bits)

    def emit(self, record: Record) -> None:
        if isinstance(record, Warned) and not record.links and self._link:
            record = replace(record, links=(self._link,))
        self._keep(record)
        for listener in self.job.listeners:
            listener(record)

    def progress(self, done: int, total: int, title: str) -> None:
        self.emit(Progressed(done, total, title))

    def links_to_do(self) -> list[str]:
        now = self.job.links_now
        return [link for link in self.summary.pending_links if now is None or link in now]

    def go_to(self, stage: str, setpoint: Setpoint) -> None:
        """Take the bench to a setpoint, and note the conditions there."""
        link = self._link = setpoint.link
        self.bench.go_to(setpoint)
        self.stage, self.setup = stage, f"{link_setup(self.bench, stage)}-{self.summary.attempts.get(link, 1)}"
        route = self.bench.route
        self.summary.conditions[link] = LinkConditions(
            source=route.source,
            meter=route.meter,
            dc_meter=route.dc_meter,
            level_dbm=self.bench.source_dbm,
            loss_db=route.loss_db,
            bandwidth_hz=self.bench.bandwidth_hz,
            unit=self.bench.unit,
        )

    def visit(self, stage: str, link: str) -> None:
        """Go to a link, and read its noise floor. If its earlier entries had another setup, it is begun again."""
        self.go_to(stage, Setpoint(link))
        earlier = self.entries[stage, link]
        if earlier and earlier[0].setup != self.setup:
            was_asked = earlier[0].setup.rpartition("-")[2] != self.setup.rpartition("-")[2]
            _log.warning("%s is begun again, %s", link, "as asked" if was_asked else "since its settings have changed")
            earlier.clear()
            self.folder.link_path("plays", link).unlink(missing_ok=True)
        if not earlier and (floor := self.bench.read_floor()) is not None:
            self.store(floor, [FLOOR], [None])

    def hold(self, role: str, codes: Codes | None, slot: int | None = None, *, dc: bool = False) -> None:
        """Take and store one reading while a pattern stands."""
        self.store(self.bench.hold(codes, dc=dc), [role], [codes], [slot])

    def read(self, codes: Codes, roles: Sequence[str]) -> Iterator[int]:
        """Read and store the patterns (M, N), captured where the bench can, and yield how many are done."""
        done = 0
        for readings in self.bench.batches(codes):
            batch = slice(done, done + len(readings))
            self.store(readings, roles[batch], codes[batch])
            done = batch.stop
            yield done

    def store(
        self,
        readings: Readings,
        roles: Sequence[str],
        codes: Sequence[Codes | None] | Codes,
        slots: Sequence[int | None] | None = None,
        more: Sequence[Mapping[str, str | float | None]] | None = None,
    ) -> None:
        """Put readings on the record, each with its role and pattern, and its slot and own cells if it has any."""
        bounds = np.where(readings.at_most, AT_MOST, np.where(readings.at_least, AT_LEAST, "")).tolist()
        entries = [
            Entry(
                stage=self.stage,
                link=readings.link,
                role=roles[index],
                codes=codes[index],
                slot=slots[index] if slots else None,
                level_db=float(readings.level_db[index]),
                unit=readings.unit,
                source_dbm=readings.source_dbm,
                loss_db=readings.loss_db,
                s21=None if readings.s21 is None else complex(readings.s21[index]),
                setup=self.setup,
                frequency_hz=float(readings.frequency_hz[index]),
                dc_power_w=None if readings.dc_power_w is None else float(readings.dc_power_w[index]),
                more=more[index] if more else {},
                bound=bounds[index] or None,
            )
            for index in range(len(readings))
        ]
        if entries:
            self.emit(Measured(entries))

    def finish_link(self, link: str) -> None:
        self.summary.pending_links.remove(link)
        self._link = None
        self.folder.save_summary(self.summary)

    def _keep(self, record: Record) -> None:
        if isinstance(record, Measured) and self.job.writes_entries:
            self.folder.append(record.entries, self.job.lab.surface.bits)
            if self.job.keeps_entries:
                for entry in record.entries:
                    self.entries[entry.stage, entry.link].append(entry)
            if time.perf_counter() > self._saved_s + _SAVE_PERIOD_S:  # so that a power cut loses no more than that
                self.folder.save_summary(self.summary)
                self._saved_s = time.perf_counter()
        elif isinstance(record, Warned):
            warnings = self.summary.warnings
            if record.text not in warnings and len(warnings) < _MAX_WARNINGS:
                warnings.append(record.text)
                if record.links:
                    self.summary.warning_links[record.text] = list(record.links)
