"""What counts as a violation. The evidence is the simulated devices' own state, and the files as plain text."""

import csv
import io
import json
import time

import controller
from drivers.twins.server import Fault
from tests.support.faults import jobs, strikes, truth
from tests.support.faults.benches import SAFE_CODE
from tests.support.faults.cases import STATE_TABLE, Case
from tests.support.faults.faults import CHANGED, LOST, PASSING, STOPPED
from tests.support.faults.processes import HUNG, Job

_KILLED = -9
_EXIT_CODES = {"complete": (0,), "interrupted": (130, _KILLED), "failed": (3,)}
_ALARMS = {"board": "THE BOARD MAY NOT BE SAFE", "positioner": "stop [positioners.positioner] by hand"}
_PLACES = {"board": "board", "positioner": "positioners.positioner"}
_MAX_ABOVE_CAP_S = 3.0
_LESS_THAN_A_PATIENT_TIMEOUT_S = 8.0


class Judge:
    """Notes in the trial whatever promise is broken, while it takes the bench through `irsctl safe` and a resume."""

    def __init__(self, trial, rig, run):
        self.trial, self.case, self.fault, self.rig, self.run = trial, trial.case, trial.struck_by, rig, run
        self.expect = trial.expect

    def stored(self):
        path = self.run / "readings.csv"
        return path.read_bytes() if path.exists() else b""

    def judge(self, strike):
        trial, job = self.trial, strike.job
        self._check_outcome(job)
        self._check_conduct(strike)
        self._check_safety(job.output)
        after = self.stored()
        if self.case.has_run_folder and not self.case.plays:
            kept = after.startswith(strike.before[: strike.before.rfind(b"\n") + 1])
            self.expect(kept and len(self._stored_rows()) >= job.progress, "a completed reading was lost")
        rows = self._rows_outside_a_journal(job)
        if self.case.plays:
            self._check_blocks()

        if trial.status != "complete" and "resume" in self.fault.name:
            self._check_alarms_after_resuming()
        strike.undo()
        self.rig.be_patient()
        if "then a mute source" in self.fault.name:
            self._check_making_safe_at_once()
        if trial.status != "complete" or self.rig.unsafe():
            self._check_making_safe()
        if trial.status != "complete" and (self.case.has_run_folder or self.case.command == "calibrate"):
            self._check_resuming()
            self.expect(self.stored().startswith(after), "resuming changed what was written")
            rows += self._rows_outside_a_journal(job)
        self._check_result()

        rows += self._stored_rows()
        trial.readings, wrong = len(rows), truth.wrong_readings(self.rig, rows)
        self.expect(not wrong, f"{len(wrong)} wrong readings: {wrong[:2]}")

    def _stored_rows(self):
        return list(csv.DictReader(io.StringIO(self.stored().decode())))

    def _rows_outside_a_journal(self, job):
        if self.case.command == "calibrate":
            return [row for path in self.run.glob("*/state*.s2p") for row in truth.rows_of_sweep(self.rig, path)]
        if self.case.command == "measure --watch":
            code = SAFE_CODE if self.case.bench.board.get("rf_line") else 0
            return truth.rows_of_watch(self.rig, job.stdout, code)
        return []

    def _status(self, summary):
        """A sounding of one link ends paused before the other."""
        is_paused = self.case.is_one_link and summary.pending_links == ["wit/1"] and summary.error is None
        return "complete" if is_paused and summary.ended_utc else summary.status

    def _check_outcome(self, job):
        trial, code, output = self.trial, job.code, job.output
        self.expect("Traceback" not in output and "a bug in irsctl" not in output, f"it crashed: {output}")
        # A signal can land after the bench was closed, and may then end the process in its usual way.
        is_signalled = (self.fault.kind == STOPPED and trial.fault != "irsctl safe") or trial.fault == "Ctrl-Z"
        if self.case.has_run_folder:
            summary, stored = controller.load_summary(self.run), json.loads((self.run / "summary.json").read_text())
            trial.status, trial.retries = self._status(summary), summary.retries
            self.expect(stored["status"] == summary.status, "summary.json is not what was loaded")
            self.expect(stored["readings"] == len(self._stored_rows()), "the count of readings is wrong")
            is_excused = (
                (is_signalled and trial.status == "complete")
                or (code == 1 and self.case.was_only_late(self.run))
                # The report can be refused after the work is done, and under a limit on file size the summary too.
                or (trial.fault, code) == ("full disk", 3)
            )
        else:
            trial.status = {0: "complete", 3: "failed"}.get(code, "interrupted")
            is_excused = is_signalled and code != HUNG and code < 0
        if code == HUNG:
            self.expect(False, f"it hung: {output}")
            return
        self.expect(code in _EXIT_CODES[trial.status] or is_excused, f"exit {code} for {trial.status}: {output}")
        if self.fault.kind == PASSING or not trial.struck:
            self.expect(trial.status == "complete", f"a passing fault ended the job: {output}", needs_time=True)
        elif self.fault.kind in (CHANGED, LOST):
            self.expect(trial.status != "interrupted", f"a device's fault was called an interruption: {output}")

    def _check_conduct(self, strike):
        """What the job did to the bench while it ran."""
        rig = self.rig
        if not self.fault.name.endswith("reset"):  # a pocket VNA wakes sweeping
            self.expect(not rig.moves_with_rf_on, "a move began with RF on")
        if self.fault.name == "source turned above its cap":
            above_s = rig.longest_above_cap_s()
            self.expect(above_s < _MAX_ABOVE_CAP_S, f"RF was above its cap for {above_s:.1f} s", needs_time=True)
        if self.fault.act in (strikes.jam_arm, strikes.run_away) and self.trial.struck:
            moves = sum(time_s > strike.struck_s for time_s in rig.moves_s)
            asked_for = 2 if self.case.command == "notebook" else 1
            self.expect(moves <= asked_for, f"an arm that failed was sent {moves} moves", needs_time=True)
        # One command can be on its way when a signal comes.
        for since_s, allowed, cause in ((strike.made_safe_s, 0, "irsctl safe"), (strike.signalled_s, 1, "a signal")):
            acts = rig.times_switched_on(since_s) + sum(time_s > since_s for time_s in rig.moves_s)
            self.expect(acts <= allowed, f"after {cause}, the job moved or switched RF on {acts} times")
        if self.fault.name == "Ctrl-C, then SIGTERM" and strike.signalled_s < time.perf_counter():
            self.expect(self.trial.status != "complete", "SIGTERM did not end the job")

    def _check_safety(self, output):
        rig, fault = self.rig, self.fault
        if fault.kills or fault.role == "board":
            _wait_until(lambda: not rig.rf_enabled, 5)
            self.expect(not rig.rf_enabled, "the firmware's timeout left RF-enable up")
        if fault.kills:
            return
        for role in sorted(self._left_unsafe()):
            is_named = _ALARMS.get(role, f"[instruments.{role}] off by hand") in output
            is_lost = role == fault.role and fault.kind == LOST and fault.phase != "move"
            self.expect(is_lost and is_named, f"{role} was left unsafe: {output}", needs_time=is_named)
        if self.case.has_run_folder and fault.kind == LOST:
            self._check_alarms("the job")

    def _left_unsafe(self):
        return {role for role in self.rig.unsafe() if not self.rig.was_never_used(role)}

    def _check_alarms(self, after):
        named = json.loads((self.run / "summary.json").read_text())["unsafe_devices"]
        unnamed = [role for role in self._left_unsafe() if _PLACES.get(role, f"instruments.{role}") not in named]
        self.expect(not unnamed, f"after {after}, {unnamed} is unsafe and the summary has no alarm for it")

    def _check_alarms_after_resuming(self):
        """Nobody has run `irsctl safe`, or mended anything. A play goes on without its tracking."""
        if self.fault.kills:
            self.rig.be_patient()
        if "positioner" in self.rig.servers:
            strikes.mend_arm(self.rig.servers["positioner"])
        case = Case("play", self.case.bench_name) if "no --track" in self.fault.name else self.case
        job = Job(*case.arguments(self.rig, self.run), "--resume")
        self.expect(job.wait() in (0, 3) or case.was_only_late(self.run), f"it did not resume: {job.output}")
        self._check_alarms("a resume")

    def _check_making_safe_at_once(self):
        """The healthy devices are safe before the mute one's first timeout is over."""
        self.rig.servers["source"].inject(Fault("mute", 0, 1e6))
        job = Job("safe", self.rig.lab_path)
        _wait_until(lambda: self.rig.unsafe() <= {"source"}, _LESS_THAN_A_PATIENT_TIMEOUT_S)
        waiting = self.rig.unsafe() - {"source"}
        self.expect(not waiting, f"irsctl safe kept {waiting} waiting for a mute source")
        job.send("SIGKILL")
        job.wait()

    def _check_making_safe(self):
        for server in self.rig.servers.values():
            server.heal()
        job = Job("safe", self.rig.lab_path)
        self.expect(job.wait() == 0 and not self.rig.unsafe(), f"irsctl safe left {self.rig.unsafe()}: {job.output}")
        if "positioner" in self.rig.servers:
            strikes.mend_arm(self.rig.servers["positioner"])

    def _check_resuming(self):
        """A calibration is begun again."""
        job = Job(*self.case.arguments(self.rig, self.run), *["--resume"] * self.case.has_run_folder)
        is_done = job.wait() == 0 or self.case.was_only_late(self.run)
        if self.case.has_run_folder:
            summary = controller.load_summary(self.run)
            is_done = is_done and self._status(summary) == "complete"
        self.expect(is_done, f"it did not resume: {job.output}")
        self.expect(not self.rig.unsafe(), f"resuming left {self.rig.unsafe()} unsafe")

    def _check_blocks(self):
        rig, summary, first_plan = self.rig, controller.load_summary(self.run), self.run.parent / "plan.json"
        counted = summary.play.blocks if summary.play else 0
        is_whole = summary.status != "complete" or counted == self.case.blocks(rig)
        self.expect(is_whole, f"it was complete after {counted} blocks")
        if "--track" not in self.case.command:
            shown = truth.blocks_shown(rig, first_plan)
            self.expect(counted <= len(shown), f"it counted {counted} blocks, and the surface showed {len(shown)}")
            silent = sum(not any(truth.gate_was_up(rig, time_s) for time_s in block) for block in shown)
            self.expect(counted <= silent, f"RF-enable was up in the WIT slots of {len(shown) - silent} blocks")
        elif (self.run / "plan.json").exists():
            lost_db = truth.wet_gain_db(rig, first_plan) - truth.wet_gain_db(rig, self.run / "plan.json")
            self.expect(lost_db < 0.5, f"tracking a channel that stood still lost {lost_db:.1f} dB")

    def _check_result(self):
        command, run = self.case.command, self.run
        if command == "scan":
            results = list(csv.DictReader(io.StringIO((run / "results.csv").read_text())))
            points = {(row["name"], row["frequency_hz"], row["azimuth_deg"]) for row in results}
            self.expect(len(results) == len(points) == jobs.SCAN_READINGS, "results.csv does not have each point once")
        elif self.case.plays:
            self._check_blocks()
        elif command == "sound":
            has_fit = [each.link for each in controller.load_summary(run).sounding][:1] == ["wet/1"]
            self.expect(has_fit and (self.case.is_one_link or (run / "channels.npz").exists()), "it has no channels")
        elif command == "calibrate":
            self.expect((run / STATE_TABLE).exists(), "it has no state table")
        elif command in jobs.SCRIPTS and self.trial.status == "complete":
            count = sum(not row["role"] for row in self._stored_rows())
            self.expect(count == jobs.SCRIPT_READINGS, "the count of readings is wrong")


def _wait_until(condition, patience_s):
    deadline_s = time.perf_counter() + patience_s
    while not condition() and time.perf_counter() < deadline_s:
        time.sleep(0.03)
