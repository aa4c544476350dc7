"""The how-to is followed as on a real bench: with no --dry-run, by someone who answers the prompts."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import controller
from controller.cli import main
from controller.reports import page
from tests.support.needs import copy_folder

ROOT = Path(__file__).parents[2]
LAB = Path("arduino_litevna.toml")


def test_the_example_goes_from_calibration_to_a_passing_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(copy_folder(ROOT / "examples", tmp_path / "examples"))
    monkeypatch.setattr(page, "_pictures", lambda *_: {})
    text = LAB.read_text(encoding="utf-8")
    hidden = tomllib.loads(text)
    hidden["surface"]["states"] = "hidden.csv"
    Path("hidden.csv").write_text("code,magnitude_db,phase_deg\n0,-1.2,20\n1,-3.5,140\n")
    how_to = (ROOT / "docs" / "how-to" / "arduino-and-litevna.md").read_text(encoding="utf-8")
    requests = []

    with controller.simulate(controller.Lab(hidden)) as bench:

        def do_as_asked():
            request = capsys.readouterr().err.splitlines()[-1]
            requests.append(re.search("Put a metal plate|Take the plate|w[ei]t/\\d", request)[0])
            if "plate" in request:
                bench.scene.cover(-1 if "metal" in request else 0)
            else:
                bench.scene.place(requests[-1])
            return ""

        monkeypatch.setattr("builtins.input", do_as_asked)
        ports = bench.addresses()
        LAB.write_text(text.replace("COM5", ports["board"]).replace("COM6", ports["instruments.vna"]), encoding="utf-8")
        for command in re.findall("^irsctl (.*)", how_to, re.M):
            assert main(shlex.split(command.removesuffix("--dry-run"))) == 0, command
            assert not bench.scene.radiating()
            bench.scene.cover(None)
        plan = controller.load_plan("plan.json")
        codes = np.array([slot.codes for slot in plan.slots if slot.kind == "wet"])
        true_db = 10 * np.log10(bench.scene.true_gains("wet/1", codes, 2.45e9).max())

    assert requests == ["Put a metal plate", "Take the plate", *["wet/1", "wet/2", "wit/1", "wit/2"] * 2]
    states = -controller.load_lab(LAB).surface.states  # the plate reflects -1
    assert 20 * np.log10(np.abs(states)) == pytest.approx([-1.2, -3.5], abs=0.15)
    assert np.angle(states, deg=True) == pytest.approx([20, 140], abs=1)
    summary = controller.load_summary("run")
    first_link = summary.validation.links[0]
    assert summary.passed and first_link.calibrated
    assert first_link.best_db == pytest.approx(true_db, abs=0.2)
    assert all(link.best_db > link.baseline_db + 3 for link in summary.validation.links)


def test_the_sweep_on_the_vnas_own_screen_asks_nothing_of_the_state_table(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(copy_folder(ROOT / "examples", tmp_path / "examples"))
    table = "code,magnitude_db,phase_deg,frequency_hz\n0,-1,0,2.45e9\n1,-2,155,2.45e9\n"
    Path("arduino_litevna_states.csv").write_text(table)
    controller.measure(controller.load_lab(LAB), dry_run=True)
    assert "outside the state table" not in caplog.text
