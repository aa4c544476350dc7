import re

import pytest

import controller
from controller.experiments.run import procedure
from drivers.twins.scene import Scene
from tests.support.labs import ANALYSER, GENERATOR, small_lab
from tests.support.planted_faults import FAULTS, Fault, run_with, weaker

BENCH = {"surface": {"rows": 4, "columns": 6}, "network": {"objective": "max-min"}}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_named_and_nothing_else_is(tmp_path, name):
    summary = run_with(FAULTS[name], tmp_path, **BENCH)
    assert summary.passed is False and summary.validation.causes
    assert all(re.search(FAULTS[name].named_by, cause) for cause in summary.validation.causes)


def test_a_sound_bench_gets_no_diagnosis(tmp_path):
    summary = run_with(Fault(""), tmp_path, **BENCH)
    assert summary.passed and not summary.validation.causes


def test_two_faults_at_once_are_both_named_and_head_the_report(tmp_path):
    mirrored, offset = run_with(Fault("", weaker(5), {"mirrored": True}), tmp_path, **BENCH).validation.causes
    assert "columns are mirrored" in mirrored and "One offset of -5.0 dB on all 4 links" in offset
    page = controller.write_report(tmp_path, plots=False).read_text(encoding="utf-8")
    assert page.index("columns are mirrored") < page.index("is off by")


def test_the_remedy_for_an_offset_makes_the_run_pass(tmp_path):
    lab = small_lab(bench={"loss_db": 4.5, "max_play_s": 0})
    plan = controller.plan(lab)
    with controller.simulate(lab) as twins:
        believed = twins.lab.changed(bench={"loss_db": 1.0})
        (cause,) = controller.run(believed, plan, tmp_path / "before", report=False).validation.causes
        added_db = float(re.search(r"add (\S+) dB to loss_db", cause)[1])
        mended = twins.lab.changed(bench={"loss_db": 1.0 + added_db})
        assert added_db == 3.5 and controller.run(mended, plan, tmp_path / "after", report=False).passed


def test_a_slow_clock_is_not_blamed_on_the_channel(tmp_path):
    tables = {"geometry": {"sensors": 1}, "bench": {"max_play_s": 0.1}, "simulation": {"clock_error_ppm": 30_000}}
    (cause,) = run_with(Fault(""), tmp_path, **tables).validation.causes
    assert "its clock may be off" in cause


def test_a_poor_rectifier_is_told_from_a_poor_link(tmp_path):
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "analyser": ANALYSER, "dmm": dmm}
    links = {"wet": {"level_dbm": 30}}
    lab = small_lab(geometry={"sensors": 1}, instruments=instruments, links=links, bench={"max_play_s": 0})
    with controller.simulate(lab.changed(network={"efficiency": 0.3})) as twins:
        believed = twins.lab.changed(network={"efficiency": lab.settings.network.efficiency})
        (cause,) = controller.run(believed, controller.plan(lab), tmp_path, report=False).validation.causes
    assert "RF power on wet/1 is right and the DC power is not" in cause
    assert "measured DC uW" in controller.write_report(tmp_path, plots=False).read_text(encoding="utf-8")


def test_a_curve_that_ends_too_soon_is_named(tmp_path):
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "analyser": ANALYSER, "dmm": dmm}
    links = {"wet": {"level_dbm": 30}}
    lab = small_lab(geometry={"sensors": 1}, instruments=instruments, links=links, bench={"max_play_s": 0})
    (tmp_path / "curve.csv").write_text("level_dbm,efficiency\n-60,80\n-40,80\n")
    with controller.simulate(lab) as twins:
        believed = twins.lab.changed(network={"harvester": str(tmp_path / "curve.csv"), "sensor_circuit_w": 0})
        (cause,) = controller.run(believed, controller.plan(believed), tmp_path / "run", report=False).validation.causes
    assert "gets more than -40.0 dBm" in cause


def test_a_steep_rectifier_is_named_when_only_the_energy_fails(tmp_path):
    tables = {"geometry": {"sensors": 1}, "network": {"element_circuit_w": 0}}
    ideal = run_with(Fault(""), tmp_path / "ideal", **tables)
    level_dbm = 30 + ideal.validation.checks[0].predicted_db
    (tmp_path / "curve.csv").write_text(f"level_dbm,efficiency\n{level_dbm - 1},0\n{level_dbm},60\n")
    tables["network"]["harvester"] = str(tmp_path / "curve.csv")
    (cause,) = run_with(Fault("", weaker(0.6, "wet")), tmp_path / "steep", **tables).validation.causes
    assert "curve is steep" in cause


def test_a_surface_that_sags_while_the_block_plays_is_told_from_a_wrong_channel(tmp_path, monkeypatch):
    play_block = procedure.play_block

    def sagging(recorder, *arguments):
        with monkeypatch.context() as patch:
            gains = Scene._gains
            patch.setattr(Scene, "_gains", lambda *each: 0.7 * gains(*each))
            play_block(recorder, *arguments)

    monkeypatch.setattr(procedure, "play_block", sagging)
    (cause,) = run_with(Fault(""), tmp_path, geometry={"sensors": 1}, bench={"max_play_s": 0.1}).validation.causes
    assert "right while a pattern is held, and wrong while the block plays" in cause


def test_an_uncalibrated_bench_shows_its_wiring_and_claims_no_offset(tmp_path):
    instruments = {"generator": GENERATOR, "meter": {"driver": "rtl_tcp", "gain_db": 40}}
    tables = BENCH | {"network": {"carrier_hz": 915e6}, "instruments": instruments}
    (cause,) = run_with(FAULTS["columns mirrored"], tmp_path, **tables).validation.causes
    assert "columns are mirrored" in cause
