"""What `plan` says of its channels, and the files that it writes."""

import json

import numpy as np
import pytest
import scipy.io

import controller
from controller.cli.app import main

SMALL = "[surface]\ncolumns = 8\n[geometry]\nsensors = 2\n"
DEVICES = [
    '[board]\ndriver = "bridge"\nport = "loop://"\n',
    '[instruments.vna]\nresource = "TCPIP::127.0.0.1::1::SOCKET"\n',
]


@pytest.fixture
def plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, more=""):
        (tmp_path / "lab.toml").write_text(SMALL + more)
        assert main(["plan", "lab.toml", *arguments]) == 0
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("device", DEVICES)
def test_a_real_lab_is_told_when_its_channels_are_invented(plan, device):
    assert "warning: The channels are invented" in plan("-o", "plan.json", more=device).err
    assert "invented" in controller.load_plan("plan.json").notes[0]
    controller.save_channels(controller.load_plan("plan.json").problem.channels, "channels.mat")
    assert scipy.io.loadmat("channels.mat")["wet_cascade"].shape == (2, 8)
    said = plan("--channels", "channels.mat", more=device)
    assert "invented" not in said.err and "not measured" not in said.out


def test_a_study_is_told_too_but_not_warned(plan):
    said = plan()
    assert "drawn from the geometry with seed 0, not measured" in said.out and not said.err


def test_json_is_all_that_is_printed_and_says_what_safety_costs(plan):
    said = plan("--json", "-o", "plan.json", more="[network]\nmargin_db = 1\n")
    printed = json.loads(said.out)
    assert printed["rates_bit_per_hz"] == controller.load_plan("plan.json").rates_bit_per_hz.tolist()
    assert "That costs" in printed["notes"][-1] and not said.err


def test_a_plan_is_written_in_the_format_that_its_name_asks_for(plan, tmp_path):
    plan("-o", "plan.json")
    made = controller.load_plan("plan.json")
    assert not plan("-o", "plan.MAT").err
    np.testing.assert_array_equal(scipy.io.loadmat("plan.MAT")["codes"][-1], made.slots[-1].codes)
    assert controller.load_plan("plan.MAT").rates_bit_per_hz.tolist() == made.rates_bit_per_hz.tolist()
    assert "is for other programs" in plan("-o", "plan.csv").err
    assert (tmp_path / "plan.csv").read_text().startswith("slot,")
    assert "holds JSON, whatever its name" in plan("-o", "plan.npz").err


def test_json_under_a_mat_name_still_opens_and_another_mat_file_is_named(plan, tmp_path):
    plan("-o", "plan.json")
    assert controller.load_plan((tmp_path / "plan.json").rename("old.mat")).method == "auto"
    scipy.io.savemat("other.mat", {"codes": np.eye(2)})
    with pytest.raises(controller.InputError, match=r"other\.mat: plan_json is missing"):
        controller.load_plan("other.mat")
