"""What a lab with no sensors is told: nothing of plans, and nothing as given that was only assumed."""

import pytest

import irsctl
from controller.lab.steering import steering_basis

BOARD_ONLY = {"surface": {"rows": 4, "columns": 4, "bits": 1}, "board": {"driver": "bridge"}}
TWO_LINKS = BOARD_ONLY | {
    "instruments": {"generator": {"kind": "generator"}, "a": {"kind": "power-sensor"}, "b": {"kind": "power-sensor"}},
    "links": {"bob": {"meter": "a"}, "eve": {"meter": "b"}},
}


def test_doctor_speaks_of_no_plan_and_names_the_links_that_it_left_out():
    findings = {each.subject: each for each in irsctl.doctor(irsctl.Lab(TWO_LINKS), link="eve", dry_run=True)}
    assert findings["switch latency"].verdict == "ok"
    assert not [each.text for each in findings.values() if "plan" in each.text or "a run" in each.text]
    assert findings["other links"].verdict == "not measured" and findings["other links"].text.startswith("bob;")


def test_doctor_blames_no_sensor_link_for_a_missing_meter():
    with irsctl.simulate(irsctl.Lab(BOARD_ONLY)) as simulated:
        board = {"driver": "bridge", "port": simulated.lab.settings.board.port}
        findings = irsctl.doctor(irsctl.Lab(BOARD_ONLY | {"board": board}))
    assert [each.subject for each in findings if each.verdict == "bad setting"] == ["instruments"]


def test_a_lab_that_names_no_link_is_told_how_to():
    with irsctl.open_bench(irsctl.Lab(BOARD_ONLY), dry_run=True) as bench:
        with pytest.raises(irsctl.InputError, match=r"such as \[links.bob\]"):
            bench.go_to("phone")
        with pytest.raises(irsctl.InputError, match=r"wit/6$"):
            bench.go_to("wet/7")


def test_a_default_place_is_not_put_down_to_the_lab_file():
    lab = irsctl.Lab(TWO_LINKS)
    assert "aimed by default places" in steering_basis(lab, "bob")
    assert "aimed by [geometry]" in steering_basis(lab.changed(geometry={"source_m": [0, -2, 0]}), "bob")
