"""What a job's procedure works with: the open bench, and a way to put its readings on the record."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from controller.bench.bench import Bench
from controller.bench.readings import Readings, as_scalars
from controller.bench.setpoint import Setpoint
from controller.formats.readings import AT_LEAST, AT_MOST
from controller.model.arrays import Codes
from controller.runs.csv_rows import read_columns
from controller.runs.fingerprints import link_setup
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.journal import COLUMNS, FLOOR, Entry, read_entries, read_rows
from controller.runs.quantities import STANDARD_QUANTITIES, check_quantity, value_cells
from controller.runs.records import Listener, Measured, Progressed, Record, Warned
from controller.runs.summary import LinkConditions, Summary
from drivers.warning_log import WarningLog

_MAX_WARNINGS = 100
_SAVE_PERIOD_S = 10.0
_log = WarningLog(__name__)


class Recorder:
    """Gives every record to the run folder first, and then to the job's listeners."""

    def __init__(self, job: Job, folder: RunFolder, summary: Summary, bench: Bench) -> None:
        self.job, self.folder, self.summary, self.bench = job, folder, summary, bench
        self.entries: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        """The readings that count so far, by stage and link. Empty unless the job `keeps_entries`."""
        self.stage = self.setup = ""
        """What new entries are marked with."""
        self._listeners = list(job.listeners)
        self._link: str | None = None
        self._saved_s = time.perf_counter()
        self._value_columns: set[str] = set()
        """Those that the journal is known to have."""
        if summary.readings and job.keeps_entries:
            surface = job.lab.surface
            self.entries |= read_entries(folder.readings_path, surface.elements, surface.bits, summary.quantities)

    def listen(self, listener: Listener) -> None:
        """Add a listener of the procedure's own. It hears before the job's, and its failure ends the job."""
        self._listeners.insert(0, listener)

    def emit(self, record: Record) -> None:
        """Give a record to the folder and the listeners. A warning that names no link is about the one in hand."""
        if isinstance(record, Warned) and not record.links and self._link:
            record = replace(record, links=(self._link,))
        self._keep(record)
        for listener in self._listeners:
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
            coupler_db=route.coupler_db,
            bandwidth_hz=self.bench.bandwidth_hz,
            unit=self.bench.unit,
        )

    def visit(self, stage: str, link: str) -> bool:
        """Go to a link, and return whether it goes on from earlier readings. If not, its noise floor is read.

        A link whose earlier readings had another setup is begun again.
        """
        self.go_to(stage, Setpoint(link))
        earlier = self._setups.get((stage, link))
        if earlier == self.setup:
            return True
        if earlier is not None:
            was_asked = earlier.rpartition("-")[2] != self.setup.rpartition("-")[2]
            _log.warning("%s is begun again, %s", link, "as asked" if was_asked else "since its settings have changed")
            self.entries[stage, link].clear()
            self.folder.link_path("plays", link).unlink(missing_ok=True)
        if (floor := self.bench.read_floor()) is not None:
            self.store(floor, [FLOOR])
        self._setups[stage, link] = self.setup
        return False

    def hold(self, role: str, codes: Codes | None, slot: int | None = None, *, dc: bool = False) -> None:
        """Take and store one reading while a pattern stands."""
        self.store(self.bench.hold(codes, dc=dc), [role], [slot])

    def read(self, codes: Codes, roles: Sequence[str]) -> Iterator[int]:
        """Read and store the patterns (M, N), captured where the bench can, and yield how many are done."""
        done = 0
        for readings in self.bench.batches(codes):
            self.store(readings, roles[done : done + len(readings)])
            done += len(readings)
            yield done

    def store(
        self,
        readings: Readings,
        roles: Sequence[str],
        slots: Sequence[int | None] | None = None,
        more: Sequence[Mapping[str, str | float | None]] | None = None,
    ) -> None:
        """Put readings on the record, each with its role, and its slot and own cells if it has any.

        A vector over frequency becomes an entry for each frequency.
        """
        if not len(readings):
            return
        taken_from = np.arange(len(readings)).repeat(readings.level_db.size // len(readings)).tolist()
        scalars = as_scalars(readings)
        bounds = np.where(scalars.at_most, AT_MOST, np.where(scalars.at_least, AT_LEAST, "")).tolist()
        values = {name: array.tolist() for name, array in scalars.values.items()}
        entries = [
            Entry(
                stage=self.stage,
                link=scalars.link,
                role=roles[reading],
                codes=None if readings.codes is None else readings.codes[reading],
                slot=slots[reading] if slots else None,
                level_db=float(scalars.level_db[index]),
                unit=scalars.unit,
                source_dbm=scalars.source_dbm,
                loss_db=scalars.loss_db,
                setup=self.setup,
                frequency_hz=float(scalars.frequency_hz[index]),
                values={name: column[index] for name, column in values.items()},
                more=more[reading] if more else {},
                bound=bounds[index] or None,
            )
            for index, reading in enumerate(taken_from)
        ]
        self.emit(Measured(entries))

    def finish_link(self, link: str) -> None:
        self.summary.pending_links.remove(link)
        self._link = None
        self.folder.save_summary(self.summary)

    @cached_property
    def _setups(self) -> dict[tuple[str, str], str]:
        """The newest setup of each stage and link that has been visited, in this sitting or an earlier one."""
        return {(row["stage"], row["link"]): row["setup"] for _, row in read_rows(self.folder.readings_path)}

    def _keep(self, record: Record) -> None:
        if isinstance(record, Measured) and self.job.writes_entries:
            self._make_columns(record.entries[0].values)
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

    def _make_columns(self, values: Mapping[str, float | complex]) -> None:
        """See that the journal has columns for these values, and the summary the names of their quantities."""
        needed = value_cells(values)
        if needed.keys() <= self._value_columns:
            return
        columns = read_columns(self.folder.readings_path)
        for name in values:
            if name not in (*STANDARD_QUANTITIES, *self.summary.quantities):
                check_quantity(name, [*COLUMNS, *columns])
                self.summary.quantities.append(name)
        if missing := [name for name in needed if name not in columns]:
            self.folder.save_summary(self.summary)  # first, so that no crash leaves a column that nothing explains
            self.folder.add_columns(missing)
        self._value_columns.update(needed)
