"""What a lab's own script can count on."""

import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
from pydantic_core import SchemaError, SchemaValidator

import controller
from controller.runs.records import Measured
from drivers import DeviceError
from drivers.errors import BusyError, SettingsError
from drivers.twins.server import Fault
from tests.support.labs import ANALYSER, GENERATOR, small_lab, small_tables, true_gain_db
from tests.support.needs import posix

QUIET = {"reading_noise_db": 0.0, "noise_floor_dbm": -200}
TABLE = {"table": {"driver": "rotctld", "limits": {"azimuth_deg": [-90, 90]}}}


def random_codes(count):
    return np.random.default_rng(count).integers(0, 4, (count, 12))


def is_safe(twins):
    return not (twins.scene.radiating() or twins.boards[0].rf_enabled or twins.scene.latched()[0].any())


@pytest.fixture
def twins():
    with controller.simulate(small_lab(simulation=QUIET, positioners=TABLE)) as simulation:
        yield simulation


def test_two_thousand_patterns_are_captured_and_each_is_right(twins):
    codes = random_codes(2000)
    with controller.open_bench(twins.lab) as bench:
        bench.go_to("wit/2", level_dbm=-15)
        readings = bench.read(codes)
    assert readings.gain_db == pytest.approx(true_gain_db(twins.lab, "wit/2", codes), abs=0.01)
    assert readings.power_dbm == pytest.approx(readings.gain_db - 15)
    assert twins.instruments["analyser"].messages < len(codes) / 2
    assert is_safe(twins)


@pytest.mark.parametrize(
    "instruments",
    [
        {"generator": GENERATOR, "meter": {"dialect": "rs-fs", "bandwidth_hz": 1e6, "measure_s": 0.001}},
        {"generator": GENERATOR, "meter": {"kind": "power-sensor"}},
        {"meter": {"kind": "vna"}},
    ],
    ids=["no trigger", "power sensor", "VNA"],
)
def test_the_same_script_runs_on_any_meter(instruments):
    lab, codes = small_lab(instruments=instruments, simulation=QUIET, bench={"loss_db": 4}), random_codes(30)
    with controller.open_bench(lab, dry_run=True) as bench:
        bench.go_to("wet/2")
        readings = bench.read(codes)
    assert readings.gain_db == pytest.approx(true_gain_db(lab, "wet/2", codes), abs=0.05)
    assert readings.power_dbm == pytest.approx(readings.gain_db - 14)


def test_patterns_are_taken_in_every_form(twins):
    stripes = np.array([0, 2] * 6)
    forms = [stripes, [stripes], stripes.reshape(3, 4), stripes.reshape(1, 3, 4) * 1.0, "stripes", ["0x222222"]]
    forms.append({"1": stripes})
    with controller.open_bench(twins.lab) as bench:
        bench.go_to("wet/1")
        gains_db = [bench.read(form).gain_db for form in forms]
        assert len(bench.read([])) == 0
    assert np.concatenate(gains_db) == pytest.approx([true_gain_db(twins.lab, "wet/1", stripes)] * 7, abs=0.01)


def test_a_truth_that_was_not_loaded_is_explained():
    with pytest.raises(controller.InputError, match="load_channels"), controller.open_bench(small_lab(), True, "a.npz"):
        pass


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        (np.zeros((2, 11)), r"shape \(2, 11\)"),
        (np.zeros((2, 4, 3)), r"\(M, 3, 4\)"),
        (np.full((2, 12), 0.5), "has 0.5 at element 0"),
        (np.full((2, 12), 256), "has 256"),
        (np.full((2, 12), -1), "has -1"),
        (np.full((2, 12), np.nan), "has nan"),
        (np.ones((2, 12), complex), "not phases"),
        ([[0] * 12, [0] * 11], "differ in length"),
    ],
)
def test_what_is_no_pattern_is_refused_with_rf_off(twins, patterns, message):
    with controller.open_bench(twins.lab) as bench:
        with pytest.raises(controller.InputError, match=message):
            bench.read(patterns)
        assert is_safe(twins)


@pytest.mark.parametrize(
    ("setpoint", "message"),
    [
        ({"link": "wet/3"}, "no link 'wet/3'"),
        ({"link": "wet/1", "level_dbm": -9}, "above max_level_dbm"),
        ({"link": "wet/1", "level_dbm": float("nan")}, "must be one number"),
        ({"link": "wet/1", "frequency_hz": 5.8}, "5.8e9"),
        ({"link": "wet/1", "position": {"azimuth_deg": 91}}, "outside -90 to 90"),
        ({"link": "wet/1", "position": {"rail_m": 1}}, "no positioner with the axis"),
    ],
)
def test_a_refused_setpoint_leaves_the_bench_where_it_was(twins, setpoint, message):
    with controller.open_bench(twins.lab) as bench:
        bench.go_to("wit/1", level_dbm=-20)
        with pytest.raises((controller.InputError, SettingsError), match=message):
            bench.go_to(**setpoint)
        assert bench.read("all:0").power_dbm == pytest.approx(
            true_gain_db(twins.lab, "wit/1", [[0] * 12]) - 20, abs=0.01
        )


@pytest.mark.parametrize("device", ["board", "generator", "analyser"])
def test_a_retry_restores_the_whole_setpoint(twins, device):
    codes = random_codes(40)
    with controller.open_bench(twins.lab) as bench:
        bench.go_to("wet/2", frequency_hz=5.2e9, level_dbm=-23, position={"azimuth_deg": 30})
        before = bench.read(codes)
        (twins.instruments.get(device) or twins.boards[0]).inject(Fault("reset"))
        after = bench.read(codes)
        assert bench.retries
    assert after.power_dbm == pytest.approx(before.power_dbm, abs=0.01)
    assert (after.frequency_hz[0], after.source_dbm, after.position) == (5.2e9, -23, {"azimuth_deg": 30})
    assert np.abs(after.gain_db - true_gain_db(twins.lab, "wet/2", codes)).max() > 3


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("in_thread", [False, True])
def test_the_bench_is_safe_however_the_block_is_left(twins, failure, in_thread):
    seen = []

    def script():
        with pytest.raises(failure), controller.open_bench(twins.lab) as bench:
            bench.read("all:1")
            seen.append(twins.scene.radiating())
            raise failure
        with pytest.raises(controller.InputError, match="the bench is closed"):
            bench.read("all:1")
        seen.append(is_safe(twins))

    if in_thread:
        thread = threading.Thread(target=script)
        thread.start()
        thread.join()
    else:
        script()
    assert seen == [["generator"], True]


def test_rf_goes_off_though_a_passing_fault_outlasts_the_first_new_connection_at_the_end(twins):
    generator = twins.instruments["generator"]
    hear, drops = generator.incoming, [ConnectionError()] * 4

    def hang_up_for_a_while(data):
        if drops:
            raise drops.pop()
        return hear(data)

    with controller.open_bench(twins.lab) as bench:
        bench.read("all:1")
        generator.incoming = hang_up_for_a_while
    assert not drops and is_safe(twins) and bench.retries


def test_a_ctrl_c_that_compiled_code_disguises_is_still_an_interruption(twins, tmp_path):
    class Struck:
        def __repr__(self):
            raise KeyboardInterrupt

    def build_a_validator(record):
        if isinstance(record, Measured):
            SchemaValidator({"type": "literal", "expected": [Struck()]})

    with pytest.raises(KeyboardInterrupt) as raised:
        controller.scan(twins.lab, "random:3", tmp_path / "scan", report=False, listeners=[build_a_validator])
    assert isinstance(raised.value.__cause__, SchemaError)
    assert controller.load_summary(tmp_path / "scan").status == "interrupted" and is_safe(twins)


@pytest.mark.parametrize(
    "ending",
    [
        "bench = block.__enter__(); bench.read('all:1')",
        "threading.Thread(target=work, daemon=True).start(); lit.wait()",
        "threading.Thread(target=lambda: (lit.wait(), os.kill(os.getpid(), signal.SIGTERM))).start(); work()",
    ],
    ids=["never left", "daemon thread", "SIGTERM"],
)
def test_the_bench_is_safe_when_python_ends_within_the_block(twins, tmp_path, ending):
    if "SIGTERM" in ending:
        posix("SIGTERM to catch")
    controller.save_lab(twins.lab, tmp_path / "lab.toml")
    script = f"""
import os, signal, threading, controller
block, lit = controller.open_bench(controller.load_lab('lab.toml')), threading.Event()
def work():
    with block as bench:
        while True:
            bench.read('all:1')
            lit.set()
{ending}
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert twins.instruments["analyser"].messages and is_safe(twins)


def test_a_source_that_cannot_be_switched_off_is_an_error():
    lab = small_lab(instruments={"generator": GENERATOR | {"timeout_s": 0.5}, "analyser": ANALYSER})
    with controller.simulate(lab) as twins:
        with pytest.raises(DeviceError, match="RF MAY STILL BE ON"), controller.open_bench(twins.lab) as bench:
            bench.read("all:1")
            twins.instruments["generator"].inject(Fault("mute", lasting_s=1e3))
        assert not twins.boards[0].rf_enabled


def test_sweep_and_leave_take_a_pattern_in_any_form():
    lab, stripes = small_lab(instruments={"meter": {"kind": "vna"}}, simulation=QUIET), [0, 2] * 6
    with controller.simulate(lab) as twins:
        with controller.open_bench(twins.lab) as bench:
            gain_db = bench.sweep("stripes", [lab.settings.network.carrier_hz, 6e9]).gain_db
            with pytest.raises(controller.InputError, match="no radio frequency"):
                bench.sweep("stripes", [5.7, 5.8])
            bench.leave(np.reshape(stripes, (3, 4)) * 1.0)
        assert twins.scene.latched()[0].tolist() == stripes
    assert gain_db[0] == pytest.approx(true_gain_db(lab, "wet/1", stripes), abs=0.01)


def test_a_sweep_with_no_vna_is_refused_with_rf_still_off(twins):
    with controller.open_bench(twins.lab) as bench:
        with pytest.raises(controller.InputError, match="only a VNA"):
            bench.sweep("stripes", [5.7e9, 5.8e9])
        assert not twins.scene.radiating()


def test_measure_leaves_the_generator_of_an_open_bench_alone(twins):
    with controller.open_bench(twins.lab) as bench:
        bench.read("all:1")
        with pytest.raises(BusyError):
            controller.measure(twins.lab, "analyser", source="generator")
        assert twins.scene.radiating() == ["generator"]


def test_a_changed_copy_of_a_simulated_lab_stays_simulated():
    with socket.create_server(("127.0.0.1", 0)) as real:
        port = real.getsockname()[1]
        address = {"resource": f"TCPIP::127.0.0.1::{port}::SOCKET"}
        instruments = {"generator": GENERATOR | address, "analyser": ANALYSER | address}
        lab = small_lab(board={"port": f"socket://127.0.0.1:{port}"}, instruments=instruments)
        with controller.simulate(lab) as twins:
            changed = twins.lab.changed(bench={"level_dbm": -30}, board={"safe_code": 1})
            with controller.open_bench(changed) as bench:
                assert bench.read("all:1").source_dbm == -30 and twins.scene.radiating()
        real.setblocking(False)
        with pytest.raises(BlockingIOError):
            real.accept()


def test_a_switch_command_that_is_not_ascii_is_refused_with_the_lab_file():
    tables = small_tables(links={"wet/1": {"commands": "ROUT:CLOS “101”"}})
    with pytest.raises(controller.InputError, match=r"wet/1.*commands.*plain ASCII"):
        controller.Lab(tables)


def test_a_gain_above_one_is_warned_of_once(twins, caplog):
    with controller.open_bench(twins.lab.changed(bench={"loss_db": 120})) as bench:
        bench.read(["all:0", "all:1"])
    assert caplog.text.count("wet/1 reads a gain above 1") == 1
