"""Made-up files in forms that labs really keep, each through the command that reads it."""

import csv
import json
import re
from pathlib import Path

import pytest

import controller
from tests.support.needs import DATA

INPUTS = DATA / "inputs"


@pytest.fixture
def calibrated(irsctl, monkeypatch):
    """The result of calibrate, and the columns of its table. The plot is slow, and is left out."""
    monkeypatch.setattr("controller.offline.calibrate.Calibration.save_plot", lambda *_, **__: None)

    def call(*arguments):
        result = irsctl("calibrate", *arguments, "-o", "states.csv", "--force")
        assert result.code == 0, result.err
        with Path("states.csv").open(newline="") as file:
            return result, {
                name: [float(cell) for cell in cells] for name, *cells in zip(*csv.reader(file), strict=True)
            }

    return call


@pytest.mark.parametrize(
    "names",
    [
        "bare-r-option/sweeps",
        *(f"frequencies-not-rising/{name}" for name in ("repeated", "overlap", "zero-span")),
        *(f"touchstone2-triangle/{name}" for name in ("lower", "upper", "same-with-12_21")),
        "vna-csv-export",
        "vna-csv-export/state0.csv vna-csv-export/state1.csv vna-csv-export/metal.csv",
    ],
)
def test_sweeps_give_the_planted_states(calibrated, names):
    result, table = calibrated(*(INPUTS / name for name in names.split()), "--carrier-hz", "5.5e9")
    assert table["magnitude_db"] == pytest.approx([-1.41, -3.10], abs=0.005)
    assert table["phase_deg"] == pytest.approx([35, -140], abs=0.05)
    assert result.err == ""


def test_biases_are_read_beside_a_run_number(calibrated):
    arguments = INPUTS / "bias-with-run-number/sweeps", "--carrier-hz", "5.5e9"
    assert calibrated(*arguments)[1]["bias_v"] == [0.5, 2.5, 5, 7.5, 10, 12.5]
    result, table = calibrated(*arguments, "--bits", "2", "--json")
    assert [state["bias_v"] for state in json.loads(result.out)["states"]] == table["bias_v"] == [2.5, 5, 7.5, 12.5]


def test_a_gate_that_cuts_the_echo_is_named_and_the_one_suggested_gives_the_planted_states(calibrated):
    arguments = INPUTS / "gate-cuts-echo/sweeps", "--carrier-hz", "10e9", "--gate-ns"
    warning = calibrated(*arguments, "2.65", "5.15")[0].err
    assert "the plate's echo, at 3.00 ns, lies on the slope of the time gate" in warning
    assert "the surface's echo" in calibrated(*arguments, "2", "4")[0].err  # centred, but the cell rings on
    result, table = calibrated(*arguments, *re.search(r"--gate-ns (\S+) (\S+)", warning).groups())
    assert table["magnitude_db"] == pytest.approx([-1.94, -9.02, -9.04, -2.12], abs=0.5)
    assert table["phase_deg"] == pytest.approx([52.6, 134.8, -135.2, -55.1], abs=2)
    assert result.err == ""


def test_normalised_channels_are_named_as_a_gain_above_one(irsctl):
    folder = INPUTS / "channel-gain-above-one"
    warning = irsctl("plan", folder / "lab.toml", "--channels", folder / "normalised.mat").err
    assert "the surface's gain is 29.6" in warning and "a passive gain cannot exceed 1" in warning


@pytest.mark.parametrize("case", ["curve-glitch-elsewhere", "headerless-tables"])
def test_a_rectifier_curve_gives_its_rows_at_the_carrier(irsctl, case):
    assert irsctl("plan", INPUTS / case / "lab.toml").code == 0
    curve = controller.load_lab(INPUTS / case / "lab.toml").harvester
    assert curve.efficiency == pytest.approx([0.03, 0.18, 0.41, 0.37])


@pytest.mark.parametrize("name", ["power_hex.csv", "hex_hz_power.csv"])
def test_a_log_with_no_header_is_fitted(irsctl, name):
    result = irsctl("fit", INPUTS / "headerless-tables" / name, "--elements", "8", "--bits", "1")
    assert "0x17" in result.out and "-61.37 dBm" in result.out
    assert "has no header row; its columns are taken as" in result.err


@pytest.mark.parametrize("name", ["plain.mat", "with_string.mat"])
def test_a_matlab_object_beside_the_channels_is_ignored(irsctl, name):
    folder = INPUTS / "mat-with-string"
    assert "4.84302 bit/Hz" in irsctl("plan", folder / "lab.toml", "--channels", folder / name).out


def test_a_short_hex_pattern_is_not_padded_in_silence(irsctl, tmp_path):
    (tmp_path / "lab.toml").write_text("[surface]\nrows = 4\ncolumns = 8\nbits = 1\n")
    assert "has 4 of 8 hex digits" in irsctl("set", "lab.toml", "--pattern", "0xF0F0", "--dry-run").err
    assert "hex digits" not in irsctl("set", "lab.toml", "--pattern", "0x0000F0F0", "--dry-run").err
    assert "cut short at the dots" in irsctl("set", "lab.toml", "--pattern", "0xF0F0...", "--dry-run").err


@pytest.mark.parametrize("key", ["frequency_hz", "freq_ghz", "frequency"])
def test_a_frequency_is_pointed_to_the_carrier(irsctl, tmp_path, key):
    (tmp_path / "lab.toml").write_text(f"[network]\n{key} = 5.8e9\n")
    result = irsctl("plan", "lab.toml")
    assert result.code == 2 and "carrier_hz" in result.err and "harvester" not in result.err
