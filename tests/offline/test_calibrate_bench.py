"""Calibration straight from a simulated bench, whose true states are planted."""

import json

import numpy as np
import pytest

import controller
from controller.cli import main
from controller.experiments import calibration
from controller.experiments.calibration import calibrate_bench
from controller.formats.states import read_states
from controller.model.errors import InputError
from tests.support.labs import write_lab

CARRIER_HZ = 2.45e9
PLANTED = np.array([0.9, 0.5j, -0.7 + 0.1j, -0.2 - 0.8j])
DAC = {"driver": "bridge", "chip": "atmega2560", "wiring": {"dac": {"span_v": [0, 10], "max_v": 8}}}
CARRIER_ONLY = {"frequency_hz": [CARRIER_HZ], "dry_run": True}


@pytest.fixture
def lab_file(tmp_path):
    """Two antennas before a surface, as before a mirror. With `states`, its table is there."""

    def write(states=None, bias_v=None, **tables):
        if states is not None:
            columns = [range(len(states)), 20 * np.log10(np.abs(states)), np.angle(states, deg=True)]
            header = "code,magnitude_db,phase_deg" + (",bias_v" if bias_v else "")
            rows = np.column_stack([*columns, bias_v] if bias_v else columns)
            np.savetxt(tmp_path / "states.csv", rows, delimiter=",", header=header, comments="")
        usual = {
            "network": {"carrier_hz": CARRIER_HZ},
            "surface": {"rows": 2, "columns": 4, "bits": 2, "states": "states.csv"},
            "geometry": {"source_m": [-0.5, 0, 0], "sensors_m": [[0.5, 0, 0]], "surface_m": [0, 1, 0]},
            "board": {"driver": "bridge"},
            "instruments": {"vna": {"kind": "vna"}},
            "simulation": {"reading_noise_db": 0, "noise_floor_dbm": -200},
        }
        return write_lab(tmp_path / "lab.toml", usual | tables)

    return write


@pytest.mark.parametrize("vna", [{"kind": "vna"}, {"driver": "litevna"}, {"driver": "nanovna-v2"}])
def test_the_states_are_those_of_the_surface_and_not_those_of_its_table(lab_file, tmp_path, vna):
    lab = lab_file(PLANTED, instruments={"vna": vna}, simulation={"state_error_deg": 25, "reading_noise_db": 0})
    result = calibrate_bench(lab, tmp_path / "sweeps", dry_run=True)
    true = PLANTED * np.exp(1j * np.radians([0, 25, 0, 25]))
    assert result.states == pytest.approx(true / -1, abs=0.01)  # relative to the plate
    assert (result.simulated, result.warnings, len(result.frequency_hz)) == (True, (), 41)
    assert controller.calibrate(tmp_path / "sweeps", CARRIER_HZ).states == pytest.approx(result.states)


def test_the_command_makes_the_table_that_the_lab_file_names(lab_file, tmp_path, capsys):
    command = ["calibrate", str(lab_file()), "--dry-run", "-o", str(tmp_path / "states.csv")]
    assert main([*command, "--json", "--plot", str(tmp_path / "states.svg")]) == 0
    printed = json.loads(capsys.readouterr().out)
    states = controller.load_lab(tmp_path / "lab.toml").surface.states
    assert states == pytest.approx(-0.85 * 1j ** np.arange(4), abs=0.01)
    assert printed["simulated"] and printed["states"][1]["phase_deg"] == pytest.approx(-90, abs=0.5)
    assert "<svg" in (tmp_path / "states.svg").read_text()
    assert main(command) == 2 and "states.csv already exists" in capsys.readouterr().err


def test_biases_are_stepped_through_the_dacs_and_the_best_are_kept(lab_file, tmp_path):
    lab = lab_file(0.9 * np.exp(1j * np.radians([0, 120, 240, 360])), [0, 8 / 3, 16 / 3, 8], board=DAC)
    result = calibrate_bench(lab, tmp_path / "sweeps", bias_v=range(1, 9), **CARRIER_ONLY)
    assert result.measured == pytest.approx(-0.9 * np.exp(1j * np.radians(45 * np.arange(1, 9))), abs=0.01)
    assert np.diff(result.bias_v).tolist() == [2, 2, 2]
    result.save_table(tmp_path / "new.csv")
    assert read_states(tmp_path / "new.csv", CARRIER_HZ)[1].tolist() == result.bias_v.tolist()


def test_a_varactor_surface_needs_no_table_to_begin_with(lab_file, tmp_path):
    result = calibrate_bench(lab_file(board=DAC), tmp_path / "sweeps", bias_v=range(9), bits=3, **CARRIER_ONLY)
    assert len(result.bias_v) == 8 and result.measured[4] == pytest.approx(0.6, abs=0.01)


@pytest.fixture
def person(lab_file, monkeypatch):
    """A served bench, and someone who answers each prompt in turn. None is nobody, and "" does as it says."""
    with controller.simulate(controller.load_lab(lab_file(PLANTED))) as simulation:
        answers, requests = [], []

        def ask(request):
            assert simulation.scene.radiating() == []
            requests.append(request)
            if answers[0] == "":
                simulation.scene.cover(-1 if "Put a metal plate" in request else 0)
            return answers.pop(0)

        monkeypatch.setattr(calibration, "ask", ask)
        yield simulation, answers, requests
        assert simulation.scene.radiating() == []


def test_the_person_is_asked_for_each_reference_with_rf_off_and_can_use_them_again(person, tmp_path):
    simulation, answers, requests = person
    folder, options = tmp_path / "sweeps", {"frequency_hz": [CARRIER_HZ]}
    answers += ["what?", "", ""]
    assert calibrate_bench(simulation.lab, folder, **options).states == pytest.approx(-PLANTED, abs=1e-3)
    assert len(requests) == 3 and "away" in requests[2]
    simulation.scene.cover(None)
    options |= {"metal": folder / "metal.s2p", "empty": folder / "empty.s2p"}
    with pytest.raises(InputError, match="already holds sweeps"):
        calibrate_bench(simulation.lab, folder, **options)
    again = calibrate_bench(simulation.lab, folder, overwrite=True, **options)
    assert again.states == pytest.approx(-PLANTED, abs=1e-3) and len(requests) == 3


def test_with_nobody_there_the_sweeps_are_kept_and_a_reference_may_be_skipped(person, tmp_path):
    simulation, answers, _ = person
    folder, options = tmp_path / "sweeps", {"frequency_hz": [CARRIER_HZ], "overwrite": True}
    answers += ["", None, "skip", "skip"]
    with pytest.raises(InputError, match="nobody answered the prompt for the empty reference"):
        calibrate_bench(simulation.lab, folder, **options)
    assert len(list(folder.iterdir())) == 5
    simulation.scene.cover(None)
    assert "no metal reference" in calibrate_bench(simulation.lab, folder, **options).warnings[0]
    assert len(list(folder.iterdir())) == 4


def test_a_bench_that_drifts_earns_a_warning(lab_file, tmp_path):
    lab = lab_file(PLANTED, simulation={"seconds_per_pattern": 1, "drift_db_per_s": 0.5})
    assert "noise or drift" in calibrate_bench(lab, tmp_path / "sweeps", **CARRIER_ONLY).warnings[0]


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"instruments": {"sg": {"kind": "generator"}, "sa": {"kind": "analyser"}}}, {}, "takes a VNA"),
        ({"surface": {"states": "states.csv"}}, {}, "bits under .surface. must say"),
        ({"surface": {"colums": 4}}, {}, "line 5: surface.colums"),
        ({}, {"bias_v": [0, 1]}, "needs a board with"),
        ({}, {"bits": 1}, "has 4 states"),
        ({}, {"link": "wet/2"}, "there is no link"),
        ({}, {"frequency_hz": [5e9, 6e9]}, "does not include the lab's carrier"),
        ({}, {"gate_ns": (5, 9)}, "cannot resolve a time gate"),
        ({"board": DAC}, {}, "--bias-v 0:8:0.4"),
        ({"board": DAC}, {"bias_v": [0, 3, 6, 9]}, "allows 0 to 8 V, and not 9 V"),
        ({"board": DAC}, {"bias_v": [0, 3]}, "takes 4 to 255 biases, and got 2"),
    ],
)
def test_what_cannot_work_is_refused_before_any_sweep(lab_file, tmp_path, tables, options, message):
    with pytest.raises(InputError, match=message):
        calibrate_bench(lab_file(**tables), tmp_path / "sweeps", dry_run=True, **options)
    assert not (tmp_path / "sweeps").exists()
