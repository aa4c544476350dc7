"""What `plan` and `run` say of a station that cannot be gated, and of the defaults that their figures rest on."""

import pytest

import controller
from tests.support.labs import small_lab

LINE = {"driver": "line", "absorb_line": False, "options": {"send": "{hex}\n"}}
QUICK = {"geometry": {"sensors": 1}, "bench": {"max_play_s": 0}}


@pytest.mark.parametrize(
    ("tables", "may_jam"),
    [
        ({}, True),
        ({"board": LINE, "network": {"element_circuit_w": 0}}, True),
        ({"board": {"rf_line": True}}, False),
        ({"network": {"uplink_in_band": False}}, False),
        ({"network": {"max_tx_power_dbm": -100, "sensor_circuit_w": 1.0}}, False),
    ],
    ids=["bridge not cabled", "line board", "gated", "another band", "no sensor sends"],
)
def test_plan_and_run_warn_only_where_the_station_may_jam(tmp_path, caplog, tables, may_jam):
    lab = small_lab(**QUICK, **tables)
    plan = controller.plan(lab)
    assert ("may jam the access point" in caplog.text) == may_jam
    summary = controller.run(lab, plan, tmp_path, dry_run=True, report=False)
    assert sum("may jam the access point" in text for text in summary.warnings) == may_jam


def test_a_study_has_no_station_to_warn_of(caplog):
    controller.plan(controller.Lab())
    assert not caplog.text


def test_a_plan_names_the_defaults_that_it_rests_on_and_no_others():
    def assumed(**network):
        lab = controller.Lab({"network": network})
        return [note for note in controller.plan(lab, lab.draw_channels()).notes if note.startswith("Assumed")]

    (note,) = assumed(source_power_dbm=30, sensor_circuit_w=1e-5)
    assert "the defaults noise_dbm = -100, efficiency = 0.8, element_circuit_w = 1e-05 of [network]" in note
    assert not assumed(source_power_dbm=30, sensor_circuit_w=1e-5, noise_dbm=-90, efficiency=0.5, element_circuit_w=0)
    assert "drawn at random for the geometry" in controller.plan(controller.Lab()).notes[0]
