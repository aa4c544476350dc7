"""One seeded trial: start a job, strike, judge what it left, then run `irsctl safe` and resume."""

import csv
import io
import json
import time
from dataclasses import dataclass, field

import numpy as np

import controller
from tests.support.faults import benches, jobs, truth
from tests.support.faults.benches import BENCHES
from tests.support.faults.jobs import Job
from tests.support.faults.strikes import FAULTS, Strike, role_of, thaw

COMMANDS = ("sound", "run", "scan", "play", "play --track", "script", "notebook")
_SCRIPTS = ("script", "notebook")
_MOVING = ("scan", *_SCRIPTS)
_PLAY_S = 1.4
"""Long enough for `play` to check its source."""
_KILLED = -9
_EXIT_CODES = {"complete": (0,), "interrupted": (130, _KILLED), "failed": (3,)}
_ALARMS = {"board": "THE BOARD MAY NOT BE SAFE", "positioner": "stop [positioners.positioner] by hand"}


@dataclass
class Trial:
    seed: int
    command: str
    bench: str
    fault: str
    struck: bool = False
    status: str = ""
    retries: int = 0
    readings: int = 0
    violations: list = field(default_factory=list)

    @property
    def plays(self):
        return self.command.startswith("play")

    def expect(self, condition, violation):
        if not condition:
            self.violations.append(violation)


def applies(command, bench, fault):
    """Whether the job has the device that the fault strikes, and could know of it."""
    role, devices = role_of(fault), BENCHES[bench]
    if command == "run" and "meter" not in devices.instruments:  # its WIT link needs an RF meter
        return False
    if role == "positioner":
        return command in _MOVING
    if fault.endswith("meter reads") and (command == "play" or "meter" not in devices.instruments):
        return False
    if role == "board":
        return not (devices.is_own_board and "reset" in fault)  # that class does not listen for a banner
    if role is None:
        return not (command in _SCRIPTS and fault == "full disk")
    return role in _instruments_used(command, devices.instruments)


def _instruments_used(command, instruments):
    if command == "play":
        return {"source"} if "source" in instruments else {"meter"}
    if command in ("sound", "play --track") and "meter" in instruments:
        return set(instruments) - {"dc"}
    return set(instruments)


def draw_trial(seed, command=None, bench=None, fault=None):
    """What is not given is drawn: first the command, then the fault, and then a bench that has its device."""
    rng = np.random.default_rng(seed)
    cases = [(c, f, b) for c in COMMANDS for f in FAULTS for b in BENCHES if applies(c, b, f)]
    for place, given in enumerate((command, fault, bench)):
        cases = [case for case in cases if given in (None, case[place])]
    for place in range(3):
        drawn = rng.choice(sorted({case[place] for case in cases}))
        cases = [case for case in cases if case[place] == drawn]
    ((command, fault, bench),) = cases
    return Trial(seed, command, bench, fault)


def run_trial(trial, folder):
    messages, run = _messages_when_clean(trial, folder), folder / "run"
    with _rig(trial, folder) as rig:
        strike = Strike(trial.fault, rig, messages, np.random.default_rng([trial.seed, 1]), lambda: _stored(run))
        ends_the_job = trial.fault.endswith("for good") or role_of(trial.fault) is None
        goes_on = trial.fault == "full disk" or (trial.command == "notebook" and role_of(trial.fault) is None)
        strike.freezes = "positioner" in rig.servers and ends_the_job and not goes_on
        _watch_moves(trial, rig)
        job = strike.job = Job(*_arguments(trial, rig, run))
        strike.job_started.set()
        code, output = job.wait()
        strike.withdraw()
        trial.struck = strike.struck

        _check_outcome(trial, run, code, output)
        _check_safety(trial, rig, output)
        rig.be_patient()
        if trial.status != "complete" or rig.unsafe():
            _check_making_safe(trial, rig)
        after = _stored(run)
        if not trial.plays:
            kept = after.startswith(strike.before[: strike.before.rfind(b"\n") + 1])
            trial.expect(kept and len(_rows(run)) >= job.reported.value, "a completed reading was lost")
        if trial.command not in _SCRIPTS:
            if trial.status != "complete":
                _check_resuming(trial, rig, run)
                trial.expect(_stored(run).startswith(after), "resuming changed what was written")
            _check_result(trial, rig, run)
        trial.readings = len(_rows(run))
        trial.expect(not (wrong := truth.wrong_readings(rig, _rows(run))), f"{len(wrong)} wrong readings: {wrong[:2]}")
    return trial


def _rig(trial, folder):
    bench = BENCHES[trial.bench]
    return benches.running(bench, benches.lab_of(bench, folder, trial.command in _MOVING), folder)


_PLANS = {}
_MESSAGES = {}


def _arguments(trial, rig, run):
    if trial.command in _SCRIPTS:
        return trial.command, rig.lab_path, run
    own = []
    if trial.command == "run" or trial.plays:
        if trial.bench not in _PLANS:
            _PLANS[trial.bench] = controller.plan(controller.load_lab(rig.lab_path))
        own = [run.parent / "plan.json"]
        controller.save_plan(_PLANS[trial.bench], own[0], overwrite=True)
    if _is_one_link(trial):
        own += ["--link", "wet/1"]
    if trial.plays:
        own += ["--blocks", _blocks(rig)]
    if trial.command == "play --track":
        own += ["--probe-share", 0.5, "--link", "wet/1"]
    if trial.command == "scan":
        frequencies_hz = [detuning * rig.simulation.lab.settings.network.carrier_hz for detuning in jobs.DETUNINGS]
        own = ["--patterns", f"random:{jobs.PATTERNS - 1}", "--frequency-hz", ",".join(map(str, frequencies_hz))]
        own += ["--position", "azimuth_deg=" + ",".join(map(str, jobs.AZIMUTHS_DEG))]
    return *trial.command.split(), rig.lab_path, *own, "-o", run


def _is_one_link(trial):
    """A DC meter cannot sound a WIT link."""
    return trial.command == "sound" and "meter" not in BENCHES[trial.bench].instruments


def _status(trial, summary):
    """A sounding of one link ends paused before the other."""
    is_paused = _is_one_link(trial) and summary.pending_links == ["wit/1"] and summary.error is None
    return "complete" if is_paused and summary.ended_utc else summary.status


def _blocks(rig):
    return round(_PLAY_S / rig.simulation.lab.settings.network.block_s)


def _messages_when_clean(trial, folder):
    """How many messages each device gets if nothing goes wrong."""
    key = trial.command, trial.bench
    if key not in _MESSAGES:
        with _rig(trial, folder) as rig:
            rig.be_patient()
            code, output = Job(*_arguments(trial, rig, folder / "clean")).wait()
            assert code == 0 or _was_only_late(trial, folder / "clean"), f"{key} fails with no fault: {output}"
            _MESSAGES[key] = {role: server.messages for role, server in rig.servers.items()}
    return _MESSAGES[key]


def _was_only_late(trial, run):
    """A board that the host times is late on a busy computer, and a run rightly fails for that."""
    if trial.command != "run" or BENCHES[trial.bench].board["driver"] == "bridge":
        return False
    summary = controller.load_summary(run)
    failures = summary.validation.failures if summary.status == "complete" else []
    return bool(failures) and len(failures) == sum(each.passed is False for each in summary.validation.timing)


def _watch_moves(trial, rig):
    if positioner := rig.servers.get("positioner"):
        answer = positioner._answer

        def watch(line):
            if line.startswith(("+P", "GO")) and not trial.fault.endswith("reset"):  # a pocket VNA wakes sweeping
                trial.expect(not rig.scene.radiating(), "a move began with RF on")
            return answer(line)

        positioner._answer = watch


def _stored(run):
    path = run / "readings.csv"
    return path.read_bytes() if path.exists() else b""


def _rows(run):
    return list(csv.DictReader(io.StringIO(_stored(run).decode())))


def _check_outcome(trial, run, code, output):
    is_signal = role_of(trial.fault) is None
    if trial.command in _SCRIPTS:
        trial.status = {0: "complete", 3: "failed"}.get(code, "interrupted")
        trial.expect(code != 0 or len(_rows(run)) == jobs.SCRIPT_READINGS, "the count of readings is wrong")
        late = is_signal and code < 0  # a signal after the block has ended is the script's own affair
        unsaved = False
    else:
        summary = controller.load_summary(run)
        stored = json.loads((run / "summary.json").read_text())
        trial.status, trial.retries = _status(trial, summary), summary.retries
        trial.expect(stored["status"] == summary.status, "summary.json is not what was loaded")
        trial.expect(stored["readings"] == len(_rows(run)), "the count of readings is wrong")
        # A signal can land after the work is done. A limit on file size can refuse the summary, as no full disk does.
        late = (is_signal and trial.status == "complete") or (code == 1 and _was_only_late(trial, run))
        unsaved = (trial.fault, summary.status, code) == ("full disk", "interrupted", 3)
    trial.expect(code in _EXIT_CODES[trial.status] or late or unsaved, f"exit {code} for {trial.status}: {output}")
    trial.expect("Traceback" not in output and "a bug in irsctl" not in output, f"it crashed: {output}")
    if not is_signal and not trial.fault.endswith("for good"):
        trial.expect(trial.status == "complete", f"a passing fault ended the job: {output}")


def _check_safety(trial, rig, output):
    role = role_of(trial.fault)
    if trial.fault == "SIGKILL" or role == "board":
        deadline_s = time.perf_counter() + 5
        while rig.rf_enabled and time.perf_counter() < deadline_s:
            time.sleep(0.02)
        trial.expect(not rig.rf_enabled, "the firmware's timeout left RF-enable up")
    if trial.fault != "SIGKILL":
        for unsafe in sorted(rig.unsafe()):
            is_lost = unsafe == role and trial.fault.endswith("for good") and "jam" not in trial.fault
            is_named = _ALARMS.get(unsafe, f"[instruments.{unsafe}] off by hand") in output
            trial.expect((is_lost and is_named) or rig.was_never_used(unsafe), f"{unsafe} was left unsafe: {output}")


def _check_making_safe(trial, rig):
    for server in rig.servers.values():
        server.heal()
    code, output = Job("safe", rig.lab_path).wait()
    trial.expect(code == 0 and not rig.unsafe(), f"irsctl safe left {rig.unsafe()} unsafe: {output}")
    if "positioner" in rig.servers:
        thaw(rig.servers["positioner"])


def _check_blocks(trial, rig, run):
    summary, first_plan = controller.load_summary(run), run.parent / "plan.json"
    counted = summary.play.blocks if summary.play else 0
    trial.expect(summary.status != "complete" or counted == _blocks(rig), f"it was complete after {counted} blocks")
    if trial.command == "play":
        shown = truth.blocks_shown(rig, first_plan)
        trial.expect(counted <= len(shown), f"it counted {counted} blocks, and the surface showed {len(shown)}")
        silent = sum(not any(truth.gate_was_up(rig, time_s) for time_s in block) for block in shown)
        trial.expect(counted <= silent, f"RF-enable was up in the WIT slots of {len(shown) - silent} blocks")
    elif (run / "plan.json").exists():
        lost_db = truth.wet_gain_db(rig, first_plan) - truth.wet_gain_db(rig, run / "plan.json")
        trial.expect(lost_db < 0.5, f"tracking a channel that stood still lost {lost_db:.1f} dB")


def _check_resuming(trial, rig, run):
    if trial.plays:
        _check_blocks(trial, rig, run)
    code, output = Job(*_arguments(trial, rig, run), "--resume").wait()
    summary = controller.load_summary(run)
    is_done = (code, _status(trial, summary)) == (0, "complete") or _was_only_late(trial, run)
    trial.expect(is_done, f"it did not resume: {output}")
    trial.expect(not rig.unsafe(), f"resuming left {rig.unsafe()} unsafe")


def _check_result(trial, rig, run):
    if trial.command == "scan":
        results = list(csv.DictReader(io.StringIO((run / "results.csv").read_text())))
        points = {(row["name"], row["frequency_hz"], row["azimuth_deg"]) for row in results}
        trial.expect(len(results) == len(points) == jobs.SCAN_READINGS, "results.csv does not have each point once")
    elif trial.plays:
        _check_blocks(trial, rig, run)
    elif trial.command == "sound":
        has_fit = [each.link for each in controller.load_summary(run).sounding][:1] == ["wet/1"]
        trial.expect(has_fit and (_is_one_link(trial) or (run / "channels.npz").exists()), "it has no channels")
