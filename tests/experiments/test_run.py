import contextlib
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.bench.bench import Bench
from controller.bench.routes import find_routes, moved_by_hand
from controller.checking.tolerances import gain_window
from controller.experiments.run.procedure import validate
from controller.runs.folder import RunFolder
from controller.runs.job import Job
from controller.runs.sitting import run_job
from drivers import DeviceError
from drivers.twins.scene import Scene
from tests.support.emulator import emulated_board
from tests.support.labs import ANALYSER, GENERATOR, rows, small_lab, true_gain_db

UHF = {"carrier_hz": 915e6}
METERS = {
    "triggered analyser": {"generator": GENERATOR, "meter": ANALYSER},
    "free-running analyser": {"generator": {"dialect": "siglent-ssg"}, "meter": {"dialect": "rs-fs"}},
    "power sensor": {"generator": {"dialect": "keysight-mxg"}, "meter": {"kind": "power-sensor"}},
    "VNA": {"meter": {"kind": "vna"}},
    "SoapySDR both ways": {"source": {"driver": "soapy", "kind": "sdr-source"}, "meter": {"driver": "soapy"}},
    "calibrated SoapySDR": {"generator": GENERATOR, "meter": {"driver": "soapy", "offset_db": -40}},
    "rtl_tcp": {"generator": GENERATOR, "meter": {"driver": "rtl_tcp", "gain_db": 40, "timeout_s": 60}},
    "no source": {"meter": ANALYSER},
}
RELATIVE = ("SoapySDR both ways", "rtl_tcp", "no source")


def dry_run(lab, folder, plan=None, **options):
    return controller.run(lab, plan or controller.plan(lab), folder, dry_run=True, report=False, **options)


@pytest.mark.parametrize("bench", METERS)
def test_the_same_plan_validates_through_every_kind_of_meter(tmp_path, bench):
    plan = controller.plan(small_lab(network=UHF))
    summary = dry_run(small_lab(network=UHF, instruments=METERS[bench], bench={"loss_db": 2.5}), tmp_path, plan)
    validation = summary.validation
    assert summary.passed, validation.failures
    assert all(link.calibrated != (bench in RELATIVE) for link in validation.links)
    assert all(abs(check.measured_db - check.predicted_db) < 0.3 for check in validation.checks if check.slot > 1)
    captures = bench not in ("power sensor", "VNA")
    assert any(check.mode == "played" for check in validation.checks) == captures
    assert any(timing.edges_seen for timing in validation.timing) == captures
    assert all((row["power_dbm"] == "") == (bench in RELATIVE[:2]) for row in rows(tmp_path))


def test_an_uncalibrated_bench_still_catches_a_mirrored_board(tmp_path):
    lab = small_lab(network=UHF, instruments=METERS["rtl_tcp"], simulation={"mirrored": True}, bench={"max_play_s": 0})
    assert dry_run(lab, tmp_path).passed is False


def test_it_passes_with_the_emulated_firmware_as_its_board(tmp_path):
    lab = small_lab(geometry={"sensors": 1})
    with controller.simulate(lab) as twins, emulated_board(lab.settings.board, lab.layout, twins.scene) as board:
        summary = controller.run(twins.lab.rewired(board=board.settings), controller.plan(lab), tmp_path, report=False)
        assert not board.emulator.rf_enabled and twins.boards[0].messages == 0
    assert summary.passed and "IRSCTL-SIM" not in summary.devices["board"]
    assert any(timing.edges_seen for timing in summary.validation.timing)


@pytest.mark.parametrize(("loss_db", "passes"), [(0.7, True), (1.3, False), (-1.3, False)])
def test_the_tolerance_is_the_stated_one(tmp_path, loss_db, passes):
    lab = small_lab(bench={"max_play_s": 0})
    channels = lab.draw_channels()
    scale = np.array([1, 10 ** (-loss_db / 20)])
    truth = replace(channels, wit_direct=channels.wit_direct * scale, wit_cascade=channels.wit_cascade * scale[:, None])
    summary = dry_run(lab, tmp_path, truth=truth)
    assert summary.passed == passes
    assert [link.link for link in summary.validation.links if not link.passed] == ([] if passes else ["wit/2"])


def test_the_window_widens_near_a_null_and_near_the_floor():
    assert 10 * np.log10(gain_window(1.0, 0.01, 0.0, 1.0)) == pytest.approx([-1, 1])
    assert gain_window(1e-4, 1.0, 0.0, 1.0) == pytest.approx((0, (0.01 + 10**0.05 - 1) ** 2))
    assert gain_window(1.0, 0.01, 0.25, 1.0) == pytest.approx((0, (10**0.05 + 1) ** 2))


def test_a_bench_that_hears_only_noise_does_not_pass(tmp_path):
    summary = dry_run(small_lab(simulation={"noise_floor_dbm": -50}, bench={"max_play_s": 0}), tmp_path)
    assert summary.passed is False and all("cannot be verified" in text for text in summary.validation.failures)


def test_noise_does_not_pass_for_a_plan_that_serves_nobody(tmp_path):
    network = {"sensor_circuit_w": 1.0}
    lab = small_lab(network=network, simulation={"noise_floor_dbm": -50}, bench={"max_play_s": 0})
    assert not controller.plan(lab).rates_bit_per_hz.any()
    assert dry_run(lab, tmp_path).passed is False


@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_is_worked_by_hand_and_was_left_off_does_not_pass(tmp_path, seed):
    tables = {"surface": {"rows": 1, "columns": 8, "bits": 1}, "geometry": {"sensors": 1, "seed": seed}}
    lab = small_lab(**tables, instruments=METERS["no source"], bench={"max_play_s": 0, "tolerance_db": 20})
    channels = lab.draw_channels()
    silent = replace(channels, wit_direct=0 * channels.wit_direct, wit_cascade=0 * channels.wit_cascade)
    (failure,) = dry_run(lab, tmp_path, truth=silent).validation.failures
    assert failure.startswith("wit/1 cannot be verified: its power does not follow the patterns")


def test_a_steep_rectifier_fails_on_energy_while_every_gain_is_within_tolerance(tmp_path):
    ideal = controller.plan(small_lab(geometry={"sensors": 1}, network={"element_circuit_w": 0}))
    channels = ideal.problem.channels
    level_dbm = 30 + 20 * np.log10(abs(channels.wet_direct + channels.wet_cascade @ 1j ** ideal.slots[0].codes)[0])
    (tmp_path / "curve.csv").write_text(f"level_dbm,efficiency\n{level_dbm - 1},0\n{level_dbm},60\n")
    network = {"element_circuit_w": 0, "harvester": str(tmp_path / "curve.csv")}
    truth = replace(channels, wet_direct=channels.wet_direct * 0.94, wet_cascade=channels.wet_cascade * 0.94)
    summary = dry_run(small_lab(geometry={"sensors": 1}, network=network), tmp_path / "run", truth=truth)
    (sensor,), (failure,) = summary.validation.sensors, summary.validation.failures
    assert sensor.harvested_j / sensor.needed_j == pytest.approx(0.94**2 * (1 + 20 * np.log10(0.94)), abs=0.02)
    assert "sensor 1 would harvest" in failure and sensor.delivered_bit_per_hz < sensor.planned_bit_per_hz


@pytest.mark.parametrize(("ppm", "passes"), [(3000, True), (15_000, False)])
def test_a_board_whose_clock_is_off_fails_on_timing(tmp_path, ppm, passes):
    summary = dry_run(small_lab(simulation={"clock_error_ppm": ppm}), tmp_path)
    assert summary.passed == passes and all(link.passed for link in summary.validation.links)


@pytest.mark.parametrize("meter", ["power sensor", "VNA"])
def test_what_no_meter_saw_is_not_called_right(tmp_path, meter):
    lab = small_lab(geometry={"sensors": 1}, instruments=METERS[meter], simulation={"clock_error_ppm": 40_000})
    validation = dry_run(lab, tmp_path).validation
    assert [(timing.passed, timing.worst_error_s) for timing in validation.timing] == [(None, None)]
    assert [link.floor_db is None for link in validation.links] == [meter == "VNA"] * 2
    assert len(validation.not_measured) == (2 if meter == "VNA" else 1) and "timing" in validation.not_measured[0]


def test_a_slot_that_is_right_when_held_and_wrong_when_played_fails(tmp_path, monkeypatch):
    lab, capture = small_lab(geometry={"sensors": 1}), Bench.capture

    def sagging(*arguments):
        found = capture(*arguments)
        return replace(found, power=found.power * 10**-0.2)

    monkeypatch.setattr(Bench, "capture", sagging)
    summary = dry_run(lab, tmp_path)
    assert summary.passed is False and "(played)" in summary.validation.failures[0]
    assert all(check.passed for check in summary.validation.checks if check.mode == "held")


@pytest.mark.parametrize(("lacking_db", "passes"), [(0.8, True), (1.2, False)])
def test_the_energy_tolerance_is_the_stated_one(tmp_path, lacking_db, passes):
    lab = small_lab(geometry={"sensors": 1}, network={"element_circuit_w": 0}, bench={"max_play_s": 0})
    plan = controller.plan(lab)
    weaker = replace(plan.problem.network, efficiency=0.8 * 10 ** (-lacking_db / 10))
    summary = run_job(
        Job(command="run", lab=lab, folder=tmp_path, links=["wet/1", "wit/1"], dry_run=True),
        lambda recorder: validate(recorder, replace(plan, problem=replace(plan.problem, network=weaker))),
    )
    assert summary.passed == passes and all(link.passed for link in summary.validation.links)


def test_the_gain_over_all_zero_is_measured(tmp_path):
    lab = small_lab(geometry={"sensors": 1}, bench={"max_play_s": 0})
    for link in dry_run(lab, tmp_path).validation.links:
        assert link.all_zero_db == pytest.approx(true_gain_db(lab, link.link, [0] * 12), abs=0.1)


@pytest.mark.parametrize("meters", [("analyser", "dmm"), ("dmm",)])
@pytest.mark.parametrize(("true_efficiency", "passes"), [(0.5, True), (0.25, False)])
def test_a_rectifier_is_judged_by_its_dc_meter(tmp_path, meters, true_efficiency, passes):
    for name, efficiency in (("assumed", 50), ("true", 100 * true_efficiency)):
        (tmp_path / f"{name}.csv").write_text(f"level_dbm,efficiency\n-70,{efficiency}\n10,{efficiency}\n")
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "analyser": ANALYSER}
    instruments["dmm"] = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}
    lab = small_lab(
        network={"harvester": str(tmp_path / "assumed.csv")},
        geometry={"sensors": 1},
        instruments=instruments,
        links={"wet": {"meter": meters[0], "level_dbm": 30}},
        bench={"max_play_s": 0},
    )
    plan = controller.plan(lab)
    with controller.simulate(lab.changed(network={"harvester": str(tmp_path / "true.csv")})) as twins:
        wired = twins.lab.changed(network={"harvester": str(tmp_path / "assumed.csv")})
        summary = controller.run(wired, plan, tmp_path / "run", report=False)
    check = summary.validation.dc[-1]
    input_w = 10 ** (true_gain_db(lab, "wet/1", plan.slots[1].codes) / 10)
    assert (check.predicted_w, check.measured_w) == pytest.approx((0.5 * input_w, true_efficiency * input_w), rel=0.03)
    assert summary.passed == check.passed == passes


@pytest.mark.parametrize("meter", ["VNA", "triggered analyser"])
def test_each_antenna_is_a_link_and_only_a_vna_checks_their_phases(tmp_path, meter):
    geometry = {"station_antennas": 2, "access_point_antennas": 2}
    lab = small_lab(geometry=geometry, instruments=METERS[meter], bench={"max_play_s": 0})
    summary = dry_run(lab, tmp_path / "right")
    validation = summary.validation
    assert summary.passed and len(validation.links) == 8 and "worked out from those links" in validation.notes[0]
    for sensor in validation.sensors:
        assert sensor.delivered_bit_per_hz == pytest.approx(sensor.planned_bit_per_hz, rel=0.02)
    assert any("phases between antennas" in text for text in validation.not_measured) == (meter != "VNA")
    channels, turn = lab.draw_channels(), np.array([1, -1])
    truth = replace(channels, wet_direct=channels.wet_direct * turn, wet_cascade=channels.wet_cascade * turn[:, None])
    summary = dry_run(lab, tmp_path / "turned", truth=truth)
    assert summary.passed == (meter != "VNA") and all(link.passed for link in summary.validation.links)
    if meter == "VNA":
        (cause,) = summary.validation.causes
        assert "the phases between the antennas are not" in cause


def test_a_slot_with_too_few_trace_points_for_its_noise_is_judged_as_held(tmp_path):
    instruments = {"generator": GENERATOR, "meter": ANALYSER | {"bandwidth_hz": 1e3, "measure_s": 0.02}}
    lab = small_lab(geometry={"sensors": 1}, instruments=instruments, simulation={"reading_noise_db": 2.0})
    summary = dry_run(lab, tmp_path / "noisy")
    assert summary.passed and {check.mode for check in summary.validation.checks} == {"held"}
    assert any("wet/1 while the block played, in slot 1, 2" in text for text in summary.validation.not_measured)
    summary = dry_run(lab.changed(simulation={"reading_noise_db": 0.1}), tmp_path / "quiet")
    assert summary.passed and {check.mode for check in summary.validation.checks} == {"held", "played"}


def test_the_baseline_is_what_random_patterns_give(tmp_path):
    lab = small_lab(geometry={"sensors": 1}, bench={"baseline_patterns": 80, "max_play_s": 0})
    for link in dry_run(lab, tmp_path).validation.links:
        direct, cascade = lab.draw_channels().link(link.link)
        assert link.baseline_db == pytest.approx(
            10 * np.log10(abs(direct) ** 2 + np.sum(np.abs(cascade) ** 2)), abs=1.5
        )
        assert link.best_db > link.baseline_db + 6


def test_a_surface_that_cannot_absorb_holds_its_harvest_pattern(tmp_path):
    lab = small_lab(board={"absorb_line": False}, surface={"harvest_pattern": "0x123456", "stuck": {"11": 2}})
    assert dry_run(lab, tmp_path).passed
    assert {row["pattern"] for row in rows(tmp_path) if row["slot"] == "1"} == {"0x123456"}


def test_rf_goes_on_last_and_is_off_for_every_move(tmp_path, monkeypatch):
    lab = small_lab(bench={"max_play_s": 0, "level_dbm": -17}, board={"safe_code": 3})
    moves, lit, emit = [], [], Scene.emit
    with controller.simulate(lab) as twins:

        def spy(scene, source, level_dbm, frequency_hz):
            if level_dbm is not None:
                lit.append((level_dbm, twins.boards[0].rf_enabled))
            emit(scene, source, level_dbm, frequency_hz)

        def move(link):
            moves.append((link, twins.scene.radiating(), twins.boards[0].rf_enabled))
            twins.scene.place(link)

        monkeypatch.setattr(Scene, "emit", spy)
        summary = controller.run(twins.lab.rewired(links={}), controller.plan(lab), tmp_path, report=False, move=move)
        assert not twins.scene.radiating() and (twins.scene.latched()[0] == 3).all()
    assert summary.passed and set(lit) == {(-17, True)}
    assert moves == [(link, [], False) for link in ("wet/1", "wet/2", "wit/1", "wit/2")]


def test_each_link_has_its_own_instruments_loss_and_switch_commands(tmp_path):
    instruments = {"station": GENERATOR, "tag": GENERATOR, "rx": ANALYSER, "matrix": {"kind": "switch"}}
    links = {
        "wet": {"source": "station", "loss_db": 6},
        "wit": {"source": "tag", "level_dbm": -25},
        "wet/1": {"commands": "ROUT A"},
        "wet/2": {"commands": ["ROUT B", "PATH 2"], "loss_db": 9},
    }
    lab = small_lab(instruments=instruments, links=links, bench={"max_play_s": 0})
    kinds = {name: keys["kind"] for name, keys in instruments.items()}
    assert moved_by_hand(find_routes(lab, kinds, ["wet/1", "wet/2", "wit/1", "wit/2"])) == {"wit/1", "wit/2"}
    assert dry_run(lab, tmp_path).passed
    used = {(row["link"], row["source_dbm"], row["loss_db"]) for row in rows(tmp_path)}
    assert used == {("wet/1", "-10", "6"), ("wet/2", "-10", "9"), ("wit/1", "-25", "0"), ("wit/2", "-25", "0")}


def test_two_possible_meters_need_a_choice(tmp_path):
    with pytest.raises(
        controller.InputError, match='a and b could each be the meter of wet/1; choose with meter = "a"'
    ):
        dry_run(small_lab(instruments={"generator": GENERATOR, "a": ANALYSER, "b": ANALYSER}), tmp_path)


def test_an_overloaded_meter_stores_no_reading(tmp_path):
    lab = small_lab(instruments={"generator": GENERATOR, "analyser": ANALYSER | {"reference_level_dbm": -110}})
    with pytest.raises(DeviceError, match="overloaded on wet/1"):
        dry_run(lab, tmp_path)
    assert [row["role"] for row in rows(tmp_path)] == ["floor"]


@pytest.mark.parametrize(("command", "retried"), [("OUTP OFF", False), ("POW -40", True), ("*RST", True)])
def test_no_reading_is_kept_from_a_source_that_somebody_changed(tmp_path, command, retried):
    lab = small_lab(geometry={"sensors": 1}, bench={"max_play_s": 0})
    with controller.simulate(lab) as twins:

        def meddle(done, *_):
            if done == 1:
                with socket.create_connection(("127.0.0.1", twins.instruments["generator"].port)) as panel:
                    panel.sendall(f"{command}\n*IDN?\n".encode())
                    panel.recv(200)

        with contextlib.nullcontext() if retried else pytest.raises(DeviceError, match="switched its output off"):
            controller.run(twins.lab, controller.plan(lab), tmp_path, report=False, progress=meddle)
    summary = controller.load_summary(tmp_path)
    assert (summary.passed, summary.retries) == ((True, 1) if retried else (None, 0))
    assert retried or [row["role"] for row in rows(tmp_path)] == ["floor", "held"]


def test_iq_is_saved_with_one_annotation_a_slot(tmp_path):
    from sigmf import sigmffile

    lab = small_lab(instruments=METERS["calibrated SoapySDR"], bench={"max_play_s": 0.1})
    plan = controller.plan(lab)
    dry_run(lab, tmp_path, plan, save_iq=True)
    meta = tmp_path / "recordings" / "wet-1.sigmf-meta"
    subprocess.run([sys.executable, "-m", "sigmf.validate", meta], check=True)
    recording = sigmffile.fromfile(meta)
    notes = recording.get_annotations()
    assert [note["core:label"] for note in notes] == ["slot 1 harvest", "slot 2 wet", "slot 3 wit 1", "slot 4 wit 2"]
    lengths_s = [note["core:sample_count"] / recording.get_global_field("core:sample_rate") for note in notes]
    assert lengths_s == pytest.approx([slot.duration_s for slot in plan.slots], abs=1e-5)
    harvest, wet = (np.var(recording.read_samples(n["core:sample_start"], n["core:sample_count"])) for n in notes[:2])
    direct, cascade = plan.problem.channels.link("wet/1")
    assert wet / harvest == pytest.approx(abs(1 + cascade @ 1j ** plan.slots[1].codes / direct) ** 2, rel=0.3)


def test_a_slot_of_over_a_minute_is_played_in_pieces():
    from controller.experiments.run.playback import block_steps

    lab = small_lab(network={"block_s": 600})
    plan = controller.plan(lab)
    with controller.open_bench(lab, dry_run=True) as bench:
        steps, starts = block_steps(bench, plan)
        bench.board.load(steps)
    assert len(steps) > len(plan.slots)
    lengths_s = np.add.reduceat([step.duration_s for step in steps], starts[:-1])
    assert lengths_s == pytest.approx([slot.duration_s for slot in plan.slots])


def test_a_run_folder_has_one_writer_and_a_reader_leaves_it_running(tmp_path):
    lab, seen = small_lab(geometry={"sensors": 1}, bench={"max_play_s": 0}), []

    def intrude():
        with pytest.raises(controller.InputError, match="in use by another irsctl"):
            RunFolder(tmp_path).claim(resume=True)
        seen.append(controller.load_summary(tmp_path).status)

    def progress(done, *_):
        if done == 1:
            thread = threading.Thread(target=intrude)
            thread.start()
            thread.join()

    assert dry_run(lab, tmp_path, progress=progress).passed
    assert seen == ["running"]
