"""One trial of each fault. `python -m benchmarks.faults` runs the whole campaign."""

import csv
import os

import pytest

import controller
from tests.support.faults import benches
from tests.support.faults.jobs import Job
from tests.support.faults.strikes import FAULTS
from tests.support.faults.trial import draw_trial, run_trial
from tests.support.faults.truth import wrong_readings

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the campaign sends POSIX signals")


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
def test_no_fault_breaks_a_promise(tmp_path, seed, fault):
    trial = run_trial(draw_trial(seed, fault=fault), tmp_path)
    assert not trial.violations, trial


def test_the_judge_sees_a_wrong_reading_and_whatever_is_left_on(tmp_path):
    bench = benches.BENCHES["bridge, power sensor, source meter"]
    with benches.running(bench, benches.lab_of(bench, tmp_path, moves=True), tmp_path) as rig:
        assert Job("script", rig.lab_path, tmp_path / "run").wait()[0] == 0
        row, other = csv.DictReader((tmp_path / "run" / "readings.csv").read_text().splitlines()[:3])
        changes = [
            {"power_dbm": float(row["power_dbm"]) + 0.3},
            {"dc_power_w": float(row["dc_power_w"]) * 1.07},
            {"pattern": other["pattern"]},
            {"azimuth_deg": "36"},
            {"frequency_hz": 1.02 * 915e6},
        ]
        assert not wrong_readings(rig, [row, other]) and not rig.unsafe()
        assert [change for change in changes if not wrong_readings(rig, [row | change])] == []

        with controller.open_bench(controller.load_lab(rig.lab_path)) as open_bench:
            open_bench.read("all:0", dc=True)
            rig.servers["positioner"]._go({"azimuth_deg": 90})
            rig.servers["positioner"].move_s = 1e6
            assert rig.unsafe() == {"board", "source", "dc", "positioner"}
