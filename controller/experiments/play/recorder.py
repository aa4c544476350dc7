"""What `play` tells its listeners and writes down while it runs."""

import math
import time
from dataclasses import replace

from controller.experiments.play.options import PlayOptions
from controller.experiments.play.station import played_sensors
from controller.formats.io.output import replace_file
from controller.formats.plan import plan_json
from controller.model.channels import Channels
from controller.model.plan import Plan
from controller.model.units import to_db
from controller.runs.played import PLAN_NAME, PlayLog
from controller.runs.prediction import gains_by_slot, served_slots
from controller.runs.recorder import Recorder
from controller.runs.records import Ended, Playing, Record, Showing
from controller.runs.summary import PlayResult
from drivers.warning_log import WarningLog

_REPORT_PERIOD_S = 0.2
_SAVE_PERIOD_S = 10.0
_NEW_PLAN_PERIOD_S = 1.0
_AFTER_FAILURE_S = 60.0
"""The pause after a save that failed, which is slow and holds up a host-timed board."""
_log = WarningLog(__name__)


class PlayRecorder:
    """Keeps the summary's `play`, the log and the newest plan, from `open` on."""

    def __init__(self, options: PlayOptions) -> None:
        self._options = options
        self._is_open = False
        self._plan: Plan | None = None
        self._channels: Channels | None = None
        self._saved_plan: Plan | None = None
        self._reported_s = -math.inf

    def open(self, recorder: Recorder, result: PlayResult) -> None:
        """Begin the log, and put `result` in the summary."""
        self._recorder, self._result = recorder, result
        self._log = PlayLog(recorder.folder.path, resumed=recorder.summary.play is not None)
        self._earlier_faults = recorder.summary.retries
        self._note_plan(self._options.plan, None)
        recorder.summary.play, self._is_open = result, True
        self._add_row()
        self._save()

    def report(self, plan: Plan, channels: Channels | None) -> None:
        """Keep the log and tell the listeners, a few times a second however often it is called.

        `plan` is the one that is playing. `channels`, if tracking has found any, replace its own in the predictions.
        """
        if plan is not self._plan or channels is not self._channels:
            self._note_plan(plan, channels)
        now_s = time.perf_counter()
        if now_s > self._reported_s + _REPORT_PERIOD_S:
            self._reported_s = now_s
            self._add_row()
            self._recorder.emit(Playing(self._result.model_copy(deep=True)))
            self.tell_progress()
        period_s = _SAVE_PERIOD_S if self._plan is self._saved_plan else _NEW_PLAN_PERIOD_S
        if now_s > self._saved_s + period_s:
            try:
                self._save()
            except OSError as error:
                self._saved_s += _AFTER_FAILURE_S
                _log.warning("%s cannot be written (%s); the network plays on", error.filename, error.strerror)

    def tell_progress(self) -> None:
        """Tell the listeners how many blocks or seconds have been played."""
        result, seconds = self._result, self._options.seconds
        if seconds is None:
            self._recorder.progress(result.blocks, int(self._options.blocks or 0), "blocks played")
        else:
            total = math.ceil(seconds)
            self._recorder.progress(min(round(result.seconds), total), total, "seconds played")

    def close(self, record: Record) -> None:
        """Write the last rows when the job ends. As a listener, it waits for the disk only once RF is off."""
        if isinstance(record, Ended) and self._is_open:
            self._add_row()
            try:
                self._save_files()
            except PermissionError as error:
                _log.warning("%s lacks its last rows: another program, such as Excel, has it open", error.filename)

    def _note_plan(self, plan: Plan, channels: Channels | None) -> None:
        """Predict what the plan gives, and show one of its patterns."""
        self._plan, self._channels, result = plan, channels, self._result
        if channels is not None:
            plan = replace(plan, problem=replace(plan.problem, channels=channels))
        result.sensors = played_sensors(plan, result.shortfall_db)
        for link, tracked in result.tracked.items():
            gains = gains_by_slot(plan, link)[served_slots(plan, link)]
            tracked.gain_db = float(to_db(gains.max())) if gains.any() else None
        reflecting = [slot for slot in plan.slots if slot.kind != "harvest"] or plan.slots
        self._recorder.emit(Showing(reflecting[0].codes))

    def _add_row(self) -> None:
        result = self._result
        rates = [sensor.delivered_bit_per_hz for sensor in result.sensors]
        row = {
            "time_s": result.seconds,
            "unix_time_s": time.time(),
            "blocks": result.blocks,
            "torn_blocks": result.torn_blocks,
            "plans": result.plans,
            "faults": self._earlier_faults + self._recorder.bench.retries,
            "probes": sum(tracked.probes for tracked in result.tracked.values()),
            "probe_s": result.probe_s,
            "sum_bit_per_hz": sum(rates) if rates else math.nan,
        }
        for link, tracked in result.tracked.items():
            row[f"{link} gain_db"] = math.nan if tracked.gain_db is None else tracked.gain_db
        self._log.add(row)

    def _save(self) -> None:
        self._saved_s = time.perf_counter()
        self._recorder.folder.save_summary(self._recorder.summary)
        self._save_files()

    def _save_files(self) -> None:
        if self._plan is not None and self._plan is not self._saved_plan:
            replace_file(self._recorder.folder.path / PLAN_NAME, plan_json(self._plan))
            self._saved_plan = self._plan
        self._log.save()
