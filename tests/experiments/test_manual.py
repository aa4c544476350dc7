import pytest

import controller
from drivers.twins.scene import Scene
from tests.support.labs import ANALYSER, GENERATOR, small_lab, true_gain_db

ZERO = [0] * 12


def test_a_vna_measures_at_the_benchs_level_and_not_at_its_cap(monkeypatch):
    levels_dbm, emit = set(), Scene.emit
    monkeypatch.setattr(Scene, "emit", lambda *call: levels_dbm.add(call[2]) or emit(*call))
    lab = small_lab(instruments={"vna": {"kind": "vna", "max_level_dbm": 10}}, bench={"level_dbm": -25})
    reading = controller.measure(lab, dry_run=True)
    assert levels_dbm - {None} == {-25}
    assert reading.power_dbm == pytest.approx(true_gain_db(lab, "wet/1", ZERO) - 25, abs=0.2)


def test_the_meter_is_named_only_where_there_are_several():
    lab = small_lab(instruments={"generator": GENERATOR, "a": ANALYSER, "b": ANALYSER}, bench={"meter": "b"})
    assert controller.measure(lab, dry_run=True).meter == "b"
    with controller.simulate(lab) as twins, pytest.raises(controller.InputError, match="choose one with --meter"):
        controller.measure(twins.lab.changed(bench={"meter": None}))


def test_a_dc_meter_reads_what_the_rectifier_delivers():
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "dmm": {"kind": "dc-meter", "load_ohm": 2000}}
    lab = small_lab(instruments=instruments, bench={"level_dbm": 30}, network={"efficiency": 0.5})
    reading = controller.measure(lab, source="generator", dry_run=True)
    assert reading.dc_power_w == pytest.approx(0.5 * 10 ** (true_gain_db(lab, "wet/1", ZERO) / 10), rel=0.05)
    assert reading.dc_power_w == pytest.approx(reading.dc_voltage_v**2 / 2000) and reading.power_dbm is None


def test_watching_raises_the_line_that_gates_the_source():
    seen = []
    with controller.simulate(small_lab(board={"driver": "bridge", "rf_line": True})) as twins:
        controller.watch(twins.lab, seen.append, source="generator", period_s=0, count=2)
        assert not twins.scene.radiating() and not twins.boards[0].rf_enabled
    assert [each.power_dbm + 10 for each in seen] == pytest.approx(
        [true_gain_db(twins.lab, "wet/1", ZERO)] * 2, abs=0.2
    )


def test_a_level_below_the_rectifiers_curve_is_not_passed_off_as_measured(tmp_path):
    (tmp_path / "curve.csv").write_text("level_dbm,efficiency\n-20,10\n0,50\n20,60\n")
    instruments = {"generator": GENERATOR, "dmm": {"kind": "dc-meter", "load_ohm": 2000, "settle_s": 0, "nplc": 0.1}}
    lab = small_lab(instruments=instruments, network={"harvester": str(tmp_path / "curve.csv")})
    verdicts = {finding.subject: finding.verdict for finding in controller.doctor(lab, dry_run=True)}
    assert verdicts["surface"] == "not measured" and "repeatability" not in verdicts
    (warning,) = controller.scan(lab, "stripes", tmp_path / "scan", dry_run=True, report=False).warnings
    assert "off the rectifier's curve" in warning


def test_watching_follows_the_power_and_ends_with_the_source_off():
    seen = []
    with controller.simulate(small_lab()) as twins:

        def show(reading):
            seen.append(reading.power_dbm + 10)
            twins.scene.place("wit/2")
            if len(seen) == 2:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            controller.watch(twins.lab, show, source="generator", period_s=0)
        assert not twins.scene.radiating() and twins.boards[0].messages == 0
    assert seen == pytest.approx([true_gain_db(twins.lab, link, ZERO) for link in ("wet/1", "wit/2")], abs=0.2)
