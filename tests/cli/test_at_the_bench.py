import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvisa

import controller
from drivers.boards.registry import open_board
from drivers.instruments.registry import open_instrument
from drivers.twins.server import Fault
from tests.support.labs import ANALYSER, GENERATOR, small_lab, small_tables, summary_json, write_lab

IMPATIENT = {
    "board": {"timeout_s": 0.3},
    "instruments": {"generator": GENERATOR | {"timeout_s": 0.5}, "analyser": ANALYSER | {"timeout_s": 0.5}},
}


@pytest.fixture
def twins(irsctl):
    """A simulated bench that `lab.toml` reaches as it would a real one."""
    with controller.simulate(small_lab(**IMPATIENT)) as simulation:
        controller.save_lab(simulation.lab, "lab.toml")
        yield simulation


def switch_on(twins):
    generator = open_instrument("generator", twins.lab.settings.instruments["generator"])
    generator.configure_source(5.53e9, -20)
    generator.set_output(True)
    generator.close()


@pytest.mark.parametrize(
    ("pattern", "codes"),
    [
        ("0x1B00E4", "0123 0000 3210"),
        ("3", "0000 0000 0003"),
        ("all:3", "3333 3333 3333"),
        ("all", "2222 2222 2222"),
        ("stripes", "0202 0202 0202"),
        ("stripes:2", "0022 0022 0022"),
        ("rows", "0000 2222 0000"),
        ("checkerboard", "0202 2020 0202"),
        ("element:5", "0000 0200 0000"),
    ],
)
def test_set_leaves_the_pattern_on_the_board(irsctl, twins, pattern, codes):
    assert irsctl("set", "lab.toml", "--pattern", pattern).code == 0
    assert "".join(map(str, twins.scene.latched()[0])) == codes.replace(" ", "")


def test_set_steers_to_an_azimuth_alone(irsctl, twins):
    level = irsctl("set", "lab.toml", "--steer-deg", -30, 0, "--json")
    assert level.code == 0 and level.out != irsctl("set", "lab.toml", "--steer-deg", -30, -25, "--json").out
    for words in (
        "lab.toml --steer-deg -30 --json",
        "--json --steer-deg=-30 lab.toml",
        "--json lab.toml --steer-deg -30",
    ):
        assert irsctl("set", *words.split()) == level


def test_a_scan_ends_with_the_count_that_it_announced(irsctl, twins):
    result = irsctl("scan", "lab.toml", "--patterns", "stripes,rows", "-o", "scan")
    assert "3 readings to take" in result.err and "with 3 readings, and 1 of the noise floor" in result.out


def test_set_refuses_what_is_no_pattern(irsctl, twins):
    for pattern in ("1FFFFFF", "zebra", "all:4", "all:256", "element:12", "element", "stripes:0", ""):
        assert irsctl("set", "lab.toml", "--pattern", pattern).code == 2
    assert irsctl("set", "lab.toml").code == irsctl("set", "lab.toml", "--steer-deg", 100, 0).code == 2
    assert twins.boards[0].messages == 0


def test_set_takes_a_slot_of_a_plan(irsctl, twins):
    irsctl("plan", "lab.toml", "-o", "plan.json")
    irsctl("set", "lab.toml", "--plan", "plan.json", "--slot", 1)
    assert twins.scene.latched()[1]
    irsctl("set", "lab.toml", "--plan", "plan.json", "--slot", 3)
    codes, absorbing = twins.scene.latched()
    assert (codes.tolist(), absorbing) == (json.loads(Path("plan.json").read_text())["slots"][2]["codes"], False)
    assert irsctl("set", "lab.toml", "--plan", "plan.json", "--slot", 0).code == 2


@pytest.mark.parametrize(("azimuth_deg", "elevation_deg"), [(30, 0), (-40, 20)])
def test_a_steered_pattern_peaks_where_it_was_aimed(azimuth_deg, elevation_deg):
    """Against path lengths to each element: the surface faces −y, its columns rise with x and its rows fall with z."""
    source_m = np.array([-200.0, -900.0, 100.0])
    geometry = {"surface_m": [0, 0, 0], "source_m": source_m.tolist()}
    lab = controller.Lab({"surface": {"rows": 10, "columns": 12, "bits": 3}, "geometry": geometry})
    reflection = np.exp(2j * np.pi * controller.steered_pattern(lab, azimuth_deg, elevation_deg) / 8)
    wavelength_m = 299_792_458 / 5.53e9
    elements_m = np.array([[column, 0, -row] for row in range(10) for column in range(12)]) * wavelength_m / 2

    def power(angles_deg):
        az, el = np.radians(angles_deg)
        far_m = 1000 * np.array([np.sin(az) * np.cos(el), -np.cos(az) * np.cos(el), np.sin(el)])
        path_m = np.linalg.norm(elements_m - source_m, axis=1) + np.linalg.norm(elements_m - far_m, axis=1)
        return abs(reflection @ np.exp(-2j * np.pi * path_m / wavelength_m))

    directions = [(az, el) for az in range(-80, 81, 5) for el in range(-60, 61, 5)]
    assert max(directions, key=power) == (azimuth_deg, elevation_deg)


def test_measure_reads_the_true_power_and_leaves_the_source_off(irsctl, twins):
    irsctl("set", "lab.toml", "--pattern", "all:1")
    reading = json.loads(irsctl("measure", "lab.toml", "--meter", "analyser", "--source", "generator", "--json").out)
    direct, cascade = twins.lab.draw_channels().link("wet/1")
    assert reading["power_dbm"] == pytest.approx(-10 + 20 * np.log10(abs(direct + 1j * cascade.sum())), abs=0.1)
    assert reading["simulated"] and not twins.scene.radiating()
    assert "which is no meter" in irsctl("measure", "lab.toml", "--meter", "generator").err


def test_measure_says_when_it_switches_no_source_on(irsctl, twins):
    assert "--source generator" in irsctl("measure", "lab.toml").err
    assert irsctl("measure", "lab.toml", "--source", "generator").err == ""
    write_lab(Path("vna.toml"), small_tables(instruments={"vna": {"kind": "vna"}}))
    assert irsctl("measure", "vna.toml", "--dry-run").err == ""


def test_an_uncalibrated_reading_is_not_called_dbm(irsctl):
    write_lab(Path("lab.toml"), small_tables(instruments={"sdr": {"driver": "rtl_tcp"}}, network={"carrier_hz": 915e6}))
    reading = json.loads(irsctl("measure", "lab.toml", "--meter", "sdr", "--json", "--dry-run").out)
    assert reading["power_dbm"] is None and reading["power_dbfs"] < 0
    assert "dBFS (simulated)" in irsctl("measure", "lab.toml", "--meter", "sdr", "--dry-run").out


@pytest.mark.parametrize("lost", [None, "board", "generator"])
def test_safe_does_all_that_it_can_and_names_the_rest(irsctl, twins, lost):
    irsctl("set", "lab.toml", "--pattern", "all:3")
    switch_on(twins)
    if lost:
        (twins.instruments.get(lost) or twins.boards[0]).inject(Fault("mute", lasting_s=1e3))
    result = irsctl("safe", "lab.toml")
    assert result.code == (3 if lost else 0)
    assert twins.scene.radiating() == (["generator"] if lost == "generator" else [])
    assert twins.scene.latched()[0].any() == (lost == "board")
    assert ("RF MAY STILL BE ON: switch [instruments.generator] off" in result.err) == (lost == "generator")
    assert ("THE BOARD MAY NOT BE SAFE" in result.err) == (lost == "board")


def test_a_mute_board_is_a_device_fault_and_the_folder_can_be_used_again(irsctl, twins):
    irsctl("plan", "lab.toml", "-o", "plan.json")
    twins.boards[0].inject(Fault("mute", lasting_s=1e3))
    result = irsctl("run", "lab.toml", "plan.json", "-o", "run")
    assert result.code == 3 and result.err.count("\n") == 1
    assert twins.lab.settings.board.port in result.err and "Check" in result.err
    assert summary_json(Path("run"))["status"] == "failed"
    twins.boards[0].heal()
    assert irsctl("run", "lab.toml", "plan.json", "-o", "run").code == 0
    assert summary_json(Path("run"))["simulated"]


def test_a_board_in_use_keeps_its_instruments(irsctl, twins):
    board = open_board(twins.lab.settings.board, twins.lab.layout)
    switch_on(twins)
    results = irsctl("sound", "lab.toml", "-o", "run"), irsctl("doctor", "lab.toml")
    board.close()
    assert all(result.code == 3 and "in use" in result.err + result.out for result in results)
    assert twins.scene.radiating() == ["generator"]


def test_doctor_measures_a_healthy_bench(irsctl, twins):
    result = irsctl("doctor", "lab.toml")
    assert result.code == 0 and "0 problem(s), 0 warning(s)" in result.out
    assert float(result.out.split("noise floor: ")[1].split()[0]) == pytest.approx(-130, abs=1)
    assert all(subject in result.out for subject in ("switch latency", "repeatability", "capture"))
    assert not twins.scene.radiating() and not twins.scene.latched()[0].any()


def test_doctor_reports_every_problem_together(irsctl, twins):
    for server in (twins.boards[0], twins.instruments["analyser"]):
        server.inject(Fault("mute", lasting_s=1e3))
    result = irsctl("doctor", "lab.toml")
    assert result.code == 3
    assert all(line in result.out for line in ("FAULT    board:", "ok       generator:", "FAULT    analyser:"))


@pytest.mark.parametrize(
    ("simulation", "warning"),
    [
        ({"dead_elements": list(range(12))}, "changing the pattern does not change the power"),
        ({"noise_floor_dbm": -85}, "WARNING  noise floor"),
        ({"reading_noise_db": 6}, "WARNING  repeatability"),
    ],
)
def test_doctor_warns_of_a_poor_bench(irsctl, simulation, warning):
    result = irsctl("doctor", write_lab(Path("lab.toml"), small_tables(simulation=simulation)), "--dry-run")
    assert result.code == 0 and warning in result.out


def test_a_dry_run_opens_no_address_of_the_lab_file(irsctl):
    with socket.create_server(("127.0.0.1", 0)) as real:
        port = real.getsockname()[1]
        instruments = {name: {"resource": f"TCPIP::127.0.0.1::{port}::SOCKET"} for name in ("generator", "analyser")}
        write_lab(Path("lab.toml"), small_tables(board={"port": f"socket://127.0.0.1:{port}"}, instruments=instruments))
        commands = (["doctor"], ["safe"], ["set", "--pattern", "1"], ["measure", "--meter", "analyser"])
        assert [irsctl(*command, "lab.toml", "--dry-run").code for command in commands] == [0] * 4
        real.setblocking(False)
        with pytest.raises(BlockingIOError):
            real.accept()


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send one process a Ctrl-C")
def test_sim_serves_a_script_of_the_users_own(irsctl):
    write_lab(Path("lab.toml"), {})
    command = [sys.executable, "-m", "controller", "sim", "lab.toml", "-o", "twins.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sim:
        try:
            addresses = dict(sim.stdout.readline().strip().split(": ") for _ in range(4))
            assert addresses["board"].startswith("socket://127.0.0.1:")
            manager = pyvisa.ResourceManager("@py")
            with manager.open_resource(addresses["instruments.generator"], read_termination="\n") as generator:
                generator.write_termination = "\n"
                assert "IRSCTL-SIM" in generator.query("*IDN?")
            assert irsctl("doctor", "twins.toml").code == 0
        finally:
            sim.send_signal(signal.SIGINT)
    assert sim.returncode == 0


@pytest.mark.parametrize(
    ("old", "new", "missed"),
    [
        ("[network]", '[network]\nharvester = "moved.csv"', None),
        ("[instruments.generator]", "[instruments.generator]\nmax_level = 0", None),
        ("[instruments.analyser]", '[instruments.analyser]\ndialect = "none"', None),
        ("[surface]", '[surface]\nstates = "moved.csv"', "[board]"),
        ("[board]", "[bord]", "[bord]"),
        ("[network]", "[network]\nefficiency = 0,8", "whatever cannot be read, [board]"),
        ("[instruments.generator]", "[instrument.generator]", "[instrument]"),
    ],
)
def test_safe_switches_off_though_the_lab_file_has_an_error(irsctl, twins, old, new, missed):
    source = open_instrument("generator", twins.lab.settings.instruments["generator"])
    source.configure_source(5.53e9, -10)
    source.set_output(True)
    source.close()
    Path("lab.toml").write_text(Path("lab.toml").read_text().replace(old, new))
    result = irsctl("safe", "lab.toml")
    assert result.code == 2 and bool(twins.scene.radiating()) == (missed == "[instrument]")
    assert ("board: safe" in result.out) == (missed in (None, "[instrument]"))
    assert f"reaching {missed}\n" in result.err if missed else "RF MAY" not in result.err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_an_enter_pressed_too_early_does_not_answer_the_prompt():
    ours, theirs = os.openpty()
    os.write(ours, b"\n\n")
    program = "from controller.bench.prompt import prompt_to_move; prompt_to_move('wit/1')"
    with subprocess.Popen([sys.executable, "-c", program], stdin=theirs, stderr=subprocess.PIPE) as child:
        assert b"press Enter" in child.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(1)
        os.write(ours, b"\n")
        assert child.wait(30) == 0
    os.close(ours)
    os.close(theirs)


def test_a_reader_that_has_gone_changes_no_exit_code(tmp_path):
    lab = write_lab(tmp_path / "lab.toml", small_tables(board={"rf_line": True}))
    controller.save_channels(controller.load_lab(lab).draw_channels(), tmp_path / "channels.npz")
    command = [sys.executable, "-m", "controller", "plan", lab, "--channels", tmp_path / "channels.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


@pytest.mark.skipif(os.name == "nt", reason="Windows lets only administrators make symbolic links, and Wine makes none")
def test_a_symbolic_link_is_written_through(irsctl):
    Path("real.json").write_text("old")
    Path("link.json").symlink_to("real.json")
    assert irsctl("plan", write_lab(Path("lab.toml"), small_tables()), "-o", "link.json", "--force").code == 0
    assert Path("link.json").is_symlink() and controller.load_plan("real.json").slots
    assert "Not a directory" in irsctl("plan", "lab.toml", "-o", "lab.toml/plan.json").err


@pytest.mark.parametrize(("ppm", "verdict"), [(0.5, "ok"), (-8, "warning")])
def test_doctor_measures_how_far_the_tone_is_off_the_analysers_centre(ppm, verdict):
    instruments = {"generator": GENERATOR, "analyser": {"kind": "analyser"}}
    lab = small_lab(instruments=instruments, simulation={"frequency_error_ppm": ppm})
    (finding,) = [each for each in controller.doctor(lab, dry_run=True) if each.subject == "tuning"]
    assert finding.verdict == verdict and float(finding.text.split()[4]) == pytest.approx(-5.53 * ppm, abs=0.5)


def test_doctor_counts_the_warnings_that_it_prints(irsctl):
    write_lab(Path("lab.toml"), small_tables(instruments={"box": {}, "crate": {}}, bench={"capture": False}))
    result = irsctl("doctor", "lab.toml", "--dry-run", "--json")
    assert json.loads(result.out)["warnings"] == result.err.count("warning:") == 2


def test_doctor_says_what_it_could_not_measure(irsctl):
    write_lab(Path("lab.toml"), small_tables(instruments={"vna": {"kind": "vna"}}))
    out = irsctl("doctor", "lab.toml", "--dry-run").out
    assert "NOT MEASURED noise floor" in out and "NOT MEASURED capture" in out and "2 not measured" in out


def test_watching_shows_each_reading_against_the_peak(irsctl, twins):
    lines = irsctl("measure", "lab.toml", "--source", "generator", "--count", 3).out.splitlines()
    assert len(lines) == 3 and all("dB below the peak" in line and "dBm" in line for line in lines)
    lines = irsctl("measure", "lab.toml", "--count", 2, "--json").out.splitlines()
    assert [json.loads(line)["power_dbm"] for line in lines] == pytest.approx([-130] * 2, abs=2)


def test_safe_asks_a_generator_whose_dialect_is_misspelt(irsctl, twins):
    misspelt = '[instruments.generator]\ndialect = "rs-smv"'
    switch_on(twins)
    Path("lab.toml").write_text(Path("lab.toml").read_text().replace("[instruments.generator]", misspelt))
    assert irsctl("safe", "lab.toml").code == 2 and not twins.scene.radiating()
