import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import controller
import drivers.boards
from drivers.twins.server import TwinServer
from tests.support.labs import rows, small_tables, summary_json, write_lab
from tests.support.needs import DATA

DEFAULT = DATA / "reference" / "default.mat"
EXPECTED = json.loads((DATA / "reference" / "expected.json").read_text())["default"]
MEASURED_STATES = str(Path(drivers.boards.__file__).with_name("opensourceris.csv"))
QUICK = {"bench": {"repeats": 1, "baseline_patterns": 4, "max_play_s": 1}}
LABS = {
    "2_bit": QUICK,
    "opensourceris_5.3GHz": QUICK | {"network": {"carrier_hz": 5.3e9}, "surface": {"states": MEASURED_STATES}},
}


@pytest.fixture
def no_devices(monkeypatch):
    monkeypatch.setattr(TwinServer, "__init__", lambda *_: pytest.fail("a twin was started"))


def planned(irsctl, tables, *options):
    assert irsctl("plan", write_lab(Path("lab.toml"), tables), *options, "-o", "plan.json").code == 0
    return json.loads(Path("plan.json").read_text())


@pytest.mark.parametrize("table", LABS)
def test_the_reference_case_plans_runs_and_passes(irsctl, table):
    plan = planned(irsctl, LABS[table], "--channels", DEFAULT)
    assert plan["sum_throughput_bit_per_hz"] >= 0.999 * EXPECTED[table]["rounded_bit_per_hz"]
    assert [slot["kind"] for slot in plan["slots"][:3]] == ["harvest", "wet", "wit"]
    assert plan["slots"][0]["codes"] is None

    result = irsctl("run", "lab.toml", "plan.json", "--dry-run", "--channels", DEFAULT, "-o", "run")
    assert result.code == 0
    assert "PASSED on a simulated bench" in result.out
    assert "measuring" in result.err and "measuring" not in result.out
    summary = summary_json(Path("run"))
    assert (summary["status"], summary["simulated"], summary["passed"]) == ("complete", True, True)
    assert summary["readings"] == len(rows(Path("run")))
    delivered = sum(sensor["delivered_bit_per_hz"] for sensor in summary["validation"]["sensors"])
    assert delivered == pytest.approx(plan["sum_throughput_bit_per_hz"], rel=0.01)


@pytest.mark.parametrize("wrong", ["channel", "mirrored"])
def test_a_bench_that_differs_from_the_plan_fails_and_names_the_links(irsctl, wrong):
    planned(irsctl, QUICK, "--channels", DEFAULT)
    write_lab(Path("bench.toml"), QUICK | {"simulation": {"mirrored": wrong == "mirrored"}})
    truth = ["--channels", DEFAULT] if wrong == "mirrored" else []
    result = irsctl("run", "bench.toml", "plan.json", "--dry-run", *truth, "-o", "run")
    summary = summary_json(Path("run"))
    assert (result.code, summary["status"], summary["passed"]) == (1, "complete", False)
    off = [link["link"] for link in summary["validation"]["links"] if not link["passed"]]
    assert len(off) >= 6
    assert all(f"{link} is off by" in result.out for link in off)
    assert "Validation failed" in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"surface": {"columns": 32}}, "was made for 1 × 30 = 30 elements, but other.toml has 1 × 32 = 32"),
        ({"surface": {"rows": 5, "columns": 6}}, "but other.toml has 5 × 6"),
        ({"surface": {"bits": 1}}, "another state table (4 codes, not 2)"),
        ({"network": {"source_power_dbm": 20}}, "network.source_power_dbm"),
        ({"board": {"driver": "bridge"}}, "board.absorb_line"),
        ({"surface": {"colums": 30}}, "columns"),
    ],
)
def test_a_plan_for_another_lab_is_refused_before_any_device_is_touched(irsctl, no_devices, tables, message):
    planned(irsctl, {})
    result = irsctl("run", write_lab(Path("other.toml"), tables), "plan.json", "--dry-run", "-o", "run")
    assert (result.code, result.out) == (2, "")
    assert message in result.err and result.err.count("\n") == 1
    assert not Path("run").exists()


def test_a_measured_table_at_another_carrier_is_another_table(irsctl, no_devices):
    planned(irsctl, LABS["opensourceris_5.3GHz"])
    write_lab(Path("other.toml"), {"surface": {"states": MEASURED_STATES}})
    assert "another state table" in irsctl("run", "other.toml", "plan.json", "--dry-run", "-o", "run").err


@pytest.mark.parametrize("command", [["plan", "lab.toml"], ["run", "lab.toml", "plan.json", "--dry-run"]])
@pytest.mark.parametrize(("name", "value"), [("wet_cascade", np.full((6, 30), np.nan)), ("wit_direct", np.ones(5))])
def test_bad_channels_are_refused(irsctl, no_devices, command, name, value):
    planned(irsctl, {})
    controller.save_channels(controller.load_channels(DEFAULT), "good.npz")
    np.savez("bad.npz", **dict(np.load("good.npz")) | {name: value})
    result = irsctl(*command, "--channels", "bad.npz", "-o", "out")
    assert result.code == 2
    assert f"bad.npz: {name}" in result.err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda slot: slot.update(tx_power_w=2 * slot["tx_power_w"]), "is told to spend"),
        (lambda slot: slot.update(duration_s=0.9), "but the block is 1 s"),
        (lambda slot: slot["codes"].__setitem__(0, 7), "from 0 to 3"),
        (lambda slot: slot.pop("duration_s"), "duration_s"),
    ],
)
def test_an_edited_plan_is_checked_again(irsctl, no_devices, edit, message):
    plan = planned(irsctl, {})
    edit(plan["slots"][-1])
    Path("plan.json").write_text(json.dumps(plan))
    result = irsctl("run", "lab.toml", "plan.json", "--dry-run", "-o", "run")
    assert result.code == 2 and message in result.err


@pytest.mark.parametrize("options", [["--continuous"], ["--method", "no-irs"]])
def test_a_plan_for_study_cannot_be_run(irsctl, no_devices, options):
    planned(irsctl, {}, *options)
    assert "for study" in irsctl("run", "lab.toml", "plan.json", "--dry-run", "-o", "run").err


def test_a_board_that_is_too_slow_names_a_block_length_that_works(irsctl):
    tables = small_tables(board=None)
    slow = small_tables(board={"guard_s": 0.0001, "min_slot_s": 0.04})
    planned(irsctl, tables)
    refused = irsctl("run", write_lab(Path("slow.toml"), slow), "plan.json", "--dry-run", "-o", "run")
    assert refused.code == 2 and "shortest slot is 40 ms" in refused.err
    for each in (tables, slow):
        each["network"]["block_s"] = float(refused.err.split("block_s = ")[1].rstrip(".\n"))
    slow["bench"]["max_play_s"] = 0.1
    planned(irsctl, tables, "--force")
    assert irsctl("run", write_lab(Path("slow.toml"), slow), "plan.json", "--dry-run", "-o", "run").code == 0


def test_a_lab_with_no_board_never_falls_back_on_a_simulation(irsctl, no_devices):
    planned(irsctl, {})
    for command in (["run", "lab.toml", "plan.json", "-o", "a"], ["sound", "lab.toml", "-o", "b"]):
        result = irsctl(*command)
        assert result.code == 2 and "runs only with --dry-run" in result.err
    assert "--dry-run" in irsctl("set", "lab.toml", "--pattern", "0").err
    assert "needs --dry-run" in irsctl("sound", "lab.toml", "--channels", DEFAULT, "-o", "c").err


def test_nothing_is_overwritten_unasked(irsctl):
    planned(irsctl, small_tables())
    plan = Path("plan.json").read_bytes()
    assert irsctl("plan", "lab.toml", "--method", "random", "-o", "plan.json").code == 2
    assert irsctl("init", "lab.toml").code == 2
    assert Path("plan.json").read_bytes() == plan

    assert irsctl("run", "lab.toml", "plan.json", "--dry-run", "-o", "run").code == 0
    files = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert "already holds a run" in irsctl("run", "lab.toml", "plan.json", "--dry-run", "-o", "run").err
    assert "not empty" in irsctl("run", "lab.toml", "plan.json", "--dry-run", "-o", ".").err
    assert "made by irsctl run" in irsctl("sound", "lab.toml", "--dry-run", "--resume", "-o", "run").err
    assert irsctl("plan", "lab.toml", "--method", "random", "-o", "plan.json", "--force").code == 0
    assert "plan.json is not what" in irsctl("run", "lab.toml", "plan.json", "--dry-run", "--resume", "-o", "run").err
    assert files == {path: path.read_bytes() for path in files}


def test_the_initial_lab_file_is_the_default_scenario_with_a_supply_and_an_outage_and_has_valid_comments(irsctl):
    assert irsctl("init").code == 0
    network = {"element_circuit_w": 0, "outage": 0.05, "channel_error_db": -20}
    default = controller.plan(controller.Lab({"network": network})).sum_throughput_bit_per_hz
    assert f"Sum throughput: {default:.6g}" in irsctl("plan", "lab.toml").out
    Path("curve.csv").write_text("level_dbm,efficiency\n-20,0.1\n0,0.5\n")
    Path("states.csv").write_text("code,magnitude_db,phase_deg\n0,-1,0\n1,-1,170\n")
    uncommented = re.sub(r"^# (\w+ = )", r"\1", Path("lab.toml").read_text(), flags=re.M)
    Path("lab.toml").write_text(uncommented.replace("bits = 2", ""))
    lab = controller.load_lab("lab.toml")
    assert lab.harvester and lab.settings.surface.pitch_m and lab.surface.bits == 1


def test_help_and_plan_load_neither_cvxpy_nor_matplotlib(tmp_path):
    script = (
        "import sys; from controller.cli import main\n"
        "assert main(['--help']) == 0 and 'numpy' not in sys.modules\n"
        "assert main(['init']) == 0 and main(['plan', 'lab.toml', '-o', 'plan.json']) == 0\n"
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    "arguments",
    [
        ["plan", "absent.toml"],
        ["plan", "."],
        ["plan", "lab.toml", "--method", "best"],
        ["plan", "lab.toml", "--channels", "lab.toml"],
        ["plan", "lab.toml", "-o", "lab.toml/plan.json"],
        ["run", "lab.toml", "lab.toml", "--dry-run", "-o", "run"],
        ["sound", "lab.toml", "--dry-run", "-o", "lab.toml"],
        ["sound", "lab.toml", "--dry-run", "--link", "wet/9", "-o", "run"],
        ["report", "."],
        ["fit", "lab.toml", "--elements", "0", "--bits", "1"],
        ["measure", "lab.toml", "--meter", "nobody"],
        ["nonsense"],
    ],
)
def test_bad_input_exits_with_2_and_a_message(irsctl, arguments):
    Path("lab.toml").write_text("")
    result = irsctl(*arguments)
    assert (result.code, result.out) == (2, "")
    assert "error" in result.err.lower()
