"""One trial of each fault, and trials of the judge itself. `python -m benchmarks.faults` runs the whole campaign."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import controller
from drivers.twins.server import Fault
from tests.support.faults import trial as trials
from tests.support.faults.cases import Case
from tests.support.faults.faults import FAULTS, KINDS
from tests.support.faults.processes import Job
from tests.support.faults.truth import wrong_readings

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the campaign sends POSIX signals")


def campaign(log, *arguments):
    """What it printed, and the trials in its log."""
    command = [sys.executable, "-m", "benchmarks.faults", "--log", log, *map(str, arguments)]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout, [json.loads(line) for line in log.read_text().splitlines()]


@pytest.mark.parametrize("kind", KINDS)
def test_no_fault_breaks_a_promise(tmp_path, kind):
    faults = [name for name, fault in FAULTS.items() if fault.kind == kind]
    _, logged = campaign(tmp_path / "log", "--workers", 6, "--trials", len(faults), "--fault", *faults)
    assert sorted(trial["fault"] for trial in logged) == sorted(faults)
    assert [trial for trial in logged if trial["violations"]] == []


def test_a_log_is_continued_and_a_seed_that_is_run_again_counts_once(tmp_path):
    log, drawn = tmp_path / "log", {"command": "calibrate", "bench": "bridge, VNA", "fault": "Ctrl-C"}
    earlier = [{"seed": 0, "violations": ["wrong"]}, {"seed": 0, "readings": 1000}]
    log.write_text("".join(json.dumps(drawn | each) + "\n" for each in earlier))
    printed, logged = campaign(log, "--trials", 2, *(f"--{key}={value}" for key, value in drawn.items()))
    assert [trial["seed"] for trial in logged] == [0, 0, 1]
    assert "| All | 2 | 1 |" in printed and f"| {1000 + logged[-1]['readings']:,} | 0 |" in printed


@pytest.mark.parametrize(
    ("stall_s", "needs_time", "attempts"),
    [(1.0, [True], 2), (0.0, [True], 1), (1.0, [False], 1), (1.0, [True, False], 1)],
)
def test_a_stall_excuses_only_what_is_a_matter_of_time(monkeypatch, tmp_path, stall_s, needs_time, attempts):
    def attempt(trial, *_):
        trial.stall_s = stall_s
        for each in needs_time:
            trial.expect(trial.void_attempts, "broken", needs_time=each)

    monkeypatch.setattr(trials, "_attempt", attempt)
    trial = trials.run_trial(trials.draw_trial(0), tmp_path)
    assert len(trial.void_attempts) + 1 == attempts and bool(trial.violations) == (attempts == 1)


def test_the_judge_sees_a_wrong_reading_and_whatever_is_left_on(tmp_path):
    case = Case("script", "bridge, power sensor, source meter")
    with case.running(tmp_path) as rig:
        rig.be_patient()
        assert Job(*case.arguments(rig, tmp_path / "run")).wait() == 0
        assert rig.times_switched_on(0) == len(rig.moves_s) == 2 and not rig.moves_with_rf_on
        row, other = csv.DictReader((tmp_path / "run" / "readings.csv").read_text().splitlines()[:3])
        changes = [
            {"power_dbm": float(row["power_dbm"]) + 0.3},
            {"dc_power_w": float(row["dc_power_w"]) * 1.07},
            {"pattern": other["pattern"]},
            {"link": "wit/1"},
            {"azimuth_deg": "36"},
            {"frequency_hz": 1.02 * 915e6},
        ]
        assert not wrong_readings(rig, [row, other]) and not rig.unsafe()
        assert [change for change in changes if not wrong_readings(rig, [row | change])] == []

        with controller.open_bench(controller.load_lab(rig.lab_path)) as open_bench:
            open_bench.read("all:0", dc=True)
            rig.servers["positioner"].move_s = 1e6
            rig.servers["positioner"]._answer("+P 90 0")
            assert rig.unsafe() == {"board", "source", "dc", "positioner"} and rig.moves_with_rf_on == 1


def test_a_board_that_is_unplugged_for_a_moment_of_the_clean_up_is_still_made_safe(tmp_path):
    with Case("play", "own board class, power sensor").running(tmp_path) as rig:
        rig.be_patient()
        with controller.open_bench(controller.load_lab(rig.lab_path)) as bench:
            bench.read("all:0")
            rig.servers["board"].inject(Fault("unplug", lasting_s=0.3))
        assert rig.servers["board"].faults_struck == 1 and not rig.unsafe()
