"""Biases, states and repeats, told from the names of files."""

from pathlib import Path

import pytest

from controller.formats.sweep_names import read_names, take_reference
from controller.model.errors import InputError


def paths(names):
    return [Path(f"{name}.s1p") for name in names.split("|")]


@pytest.mark.parametrize(
    "names",
    [
        "0.5_1|2.5_1|10_1",
        "0.5-001|2.5-001|10-001",
        "0,5 (1)|2,5|10 (2)",
        "0.5_1|2.5_2|10_3",
        "01_0.5|02_2.5|03_10",
        "run3_0p5|run3_2p5|run3_10",
        "0.5_run1|2.5_run1|10_run2",
        "bias_0.5_2024-03-01|bias_2.5_2024-03-01|bias_10_2024-03-01",
        "S11_Vb=0.5|S11_Vb=2.5|S11_Vb=10",
        "0.5V_1|2.5V_7|10V_2",
        "0.5_V|2.5 volts|10Vdc",
    ],
)
def test_a_bias_is_read_beside_other_numbers(names):
    named = read_names(paths(names)[::-1], None)
    assert (named.bias_v.tolist(), named.doubts) == ([0.5, 2.5, 10], [])
    assert named.runs == [[path] for path in paths(names)]


def test_a_minus_sign_is_told_from_a_hyphen():
    assert read_names(paths("-2.5_1|0_1|2.5_1"), None).bias_v.tolist() == [-2.5, 0, 2.5]
    assert read_names(paths("bias-2.5-1|bias-0-1"), None).bias_v.tolist() == [0, 2.5]


@pytest.mark.parametrize(
    "names",
    [
        "0_1|1_1|2_1",
        "0_0|0_1|1_0|1_1",
        "state0_1|state1_1",
        "phase_22.5|phase_45",
        "0.5pF|1.5pF",
        "run1|run2",
        "a|b|a",
        "v0|v1",
    ],
)
def test_other_numbers_are_no_biases(names):
    named = read_names(paths(names), None)
    assert named.bias_v is None and named.runs == [[path] for path in paths(names)]


def test_whole_numbers_are_volts_only_if_a_choice_must_be_made_and_they_count_nothing_else():
    assert read_names(paths("0_1|5_1|10_1"), 2).bias_v.tolist() == [0, 5, 10]
    for names in ("trace1|trace2|trace3", "0_1|0_2|5_1|5_2"):
        with pytest.raises(InputError, match="its name gives no bias"):
            read_names(paths(names), 2)


@pytest.mark.parametrize(("names", "doubt"), [("cell_0.5|cell_2", "the names give no unit"), ("0_0V|2_5V", "as 0 V")])
def test_a_guess_is_said_aloud(names, doubt):
    assert doubt in read_names(paths(names), None).doubts[0]


@pytest.mark.parametrize(
    "names", ["0.5_1|0.5_2|3_1", "1V|1V (2)|3V", "off_run1|off_run2|on_run1", "0_rep1|0_rep2|1_rep1"]
)
def test_runs_of_one_measurement_go_together(names):
    first, second, third = paths(names)
    assert read_names(paths(names), 2).runs == [[first, second], [third]]


def test_a_reference_may_have_runs():
    assert take_reference(paths("metal_1|a|metal_2"), None, "metal") == (paths("metal_1|metal_2"), paths("a"))
