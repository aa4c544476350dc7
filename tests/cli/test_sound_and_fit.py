import io
import json
import re
from pathlib import Path

import numpy as np
import pytest

import controller
from controller.formats.fitted import read_link
from controller.formats.pattern import format_pattern
from tests.support.coupled_link import CoupledLink, fullwave_network
from tests.support.labs import rows, small_lab, small_tables, summary_json, write_lab
from tests.support.needs import measured_data


def test_sound_plan_and_run_close_the_loop_on_a_channel_that_the_lab_file_does_not_know(irsctl):
    controller.save_channels(small_lab(geometry={"seed": 7}).draw_channels(), "truth.npz")
    write_lab(Path("lab.toml"), small_tables())
    sounded = irsctl("sound", "lab.toml", "--dry-run", "--channels", "truth.npz", "-o", "sound")
    assert sounded.code == 0 and " left" in sounded.err and "surface_gain_db" in sounded.err
    assert "passed" not in summary_json(Path("sound"))
    irsctl("plan", "lab.toml", "--channels", "sound/channels.npz", "-o", "plan.json")
    assert irsctl("run", "lab.toml", "plan.json", "--dry-run", "--channels", "truth.npz", "-o", "run").code == 0

    fitted = irsctl(
        "fit",
        "sound/readings.csv",
        "--elements",
        12,
        "--bits",
        2,
        "--link",
        "wit/2",
        "--source-dbm",
        -10,
        "-o",
        "link.npz",
    )
    assert fitted.code == 0
    truth = controller.load_channels("truth.npz").link("wit/2")[1]
    np.testing.assert_allclose(np.abs(np.load("link.npz")["cascade"]), np.abs(truth), rtol=0.03)


def test_one_link_at_a_time_needs_nobody_and_all_at_once_prompts(irsctl, monkeypatch):
    with controller.simulate(small_lab(geometry={"sensors": 1})) as twins:
        instruments = {name: twins.lab.settings.instruments[name] for name in ("generator", "analyser")}
        controller.save_lab(twins.lab.rewired(links={}, instruments=instruments), "lab.toml")
        monkeypatch.setattr("sys.stdin", io.StringIO())
        unanswered = irsctl("sound", "lab.toml", "-o", "sound")
        assert unanswered.code == 2 and "--link wet/1 --resume" in unanswered.err

        first = irsctl("sound", "lab.toml", "--link", "wet/1", "--resume", "-o", "sound")
        assert first.code == 0 and "Still to measure, with --resume: wit/1" in first.out
        assert summary_json(Path("sound"))["status"] == "interrupted" and not Path("sound/channels.npz").exists()
        earlier = rows(Path("sound"))

        twins.scene.place("wit/1")
        monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
        second = irsctl("sound", "lab.toml", "--resume", "-o", "sound")
    assert second.code == 0
    assert "wit/1: put the source at sensor 1 and the meter at the access point" in second.err
    assert rows(Path("sound"))[: len(earlier)] == earlier
    found, truth = controller.load_channels("sound"), twins.lab.draw_channels()
    for name in ("wet_cascade", "wit_cascade"):
        np.testing.assert_allclose(np.abs(getattr(found, name)), np.abs(getattr(truth, name)), rtol=0.03)


def test_fit_predicts_a_planted_log(irsctl):
    rng = np.random.default_rng(1)
    direct, cascade = 0.02, 0.01 * np.exp(2j * np.pi * rng.random(8))
    power_mw = [abs(direct + np.array([1 - 2 * int(bit) for bit in f"{n:08b}"]) @ cascade) ** 2 for n in range(256)]
    lines = [f"{n:02x},{10 * np.log10(power_mw[n]):.2f}" for n in rng.permutation(256)[:90]]
    Path("log.csv").write_text("\n".join(["pattern,power_dbm", *lines]))
    result = irsctl("fit", "log.csv", "--elements", 8, "--bits", 1, "-o", "link.npz")
    assert f"Best pattern: 0x{np.argmax(power_mw):02X}" in result.out
    predicted_dbm = float(re.search(r"power: (\S+) dBm$", result.out, re.M)[1])
    assert predicted_dbm == pytest.approx(10 * np.log10(max(power_mw)), abs=0.05)
    link = np.load("link.npz")
    assert abs(link["direct"] + link["cascade"].sum()) ** 2 == pytest.approx(power_mw[0], rel=0.02)


def test_fit_warns_of_the_element_that_a_real_codebook_never_switched(irsctl):
    header, *lines = measured_data("readings/columns16.csv").read_text().splitlines()
    position = header.split(",").index("n")
    Path("codebook.csv").write_text("\n".join([header, *(n for n in lines if int(n.split(",")[position]) < 1000)]))
    result = irsctl("fit", "codebook.csv", "--elements", 16, "--bits", 1, "-o", "link.npz")
    assert result.code == 0 and "element 8 never switched" in result.err


def test_strict_fails_on_a_fit_that_cannot_be_trusted(irsctl):
    write_lab(Path("lab.toml"), small_tables(geometry={"sensors": 1}, simulation={"dead_elements": list(range(12))}))
    sounded = irsctl("sound", "lab.toml", "--dry-run", "--link", "wet/1", "--strict", "--json", "-o", "sound")
    assert sounded.code == 1 and not json.loads(sounded.out)["sounding"][0]["trusted"]
    assert irsctl("sound", "lab.toml", "--dry-run", "--link", "wet/1", "--resume", "-o", "sound").code == 0
    fitted = irsctl("fit", "sound", "--strict", "--json")
    assert fitted.code == 1 and not json.loads(fitted.out)["trusted"]


def test_focus_prints_the_pattern_and_its_gain(irsctl):
    write_lab(Path("lab.toml"), small_tables())
    result = irsctl("focus", "lab.toml", "--dry-run", "--strict", "-o", "focus")
    (link,) = summary_json(Path("focus"))["sounding"]
    assert result.code == 0 and f"Left on the board: {link['best_pattern']}" in result.out
    assert f"all-zero, as measured: +{link['gain_over_all_zero_db']:.2f} dB" in result.out


def test_fit_takes_the_surface_level_and_loss_from_a_scans_folder(irsctl):
    Path("states.csv").write_text("code,magnitude_db,phase_deg\n0,-1,0\n1,-3,80\n2,-2,170\n3,0,290\n")
    lab = small_lab(surface={"states": "states.csv"}, bench={"loss_db": 6})
    setpoints = {"level_dbm": [-20, -10], "frequency_hz": [5.53e9, 5.6e9]}
    controller.scan(lab, "random:60", "scan", dry_run=True, report=False, **setpoints)
    Path("states.csv").unlink()
    for options in ((), ("--level-dbm", -20, "--frequency-hz", 5.53e9)):
        assert irsctl("fit", "scan", *options, "-o", "link.npz", "--force").code == 0
        cascade = np.load("link.npz")["cascade"]
        np.testing.assert_allclose(np.abs(cascade), np.abs(lab.draw_channels().wet_cascade[0]), rtol=0.05)
    power_dbm, gain_db = map(float, re.search(r"(\S+) dBm, a gain of (\S+) dB", irsctl("fit", "scan").out).groups())
    assert power_dbm - gain_db == pytest.approx(-10 - 6, abs=0.011)
    for options, message in (
        (("--bits", 1), "is of 2 bits, not 1"),
        (("--frequency-hz", 5.7e9), "no rows at 5.7 GHz"),
        (("--position", "30"), "give each axis one number"),
        (("--position", "azimuth_deg=30"), "has no column azimuth_deg"),
        (("--coupling", "scan"), "has no coupling.npz"),
    ):
        refused = irsctl("fit", "scan", *options)
        assert refused.code == 2 and message in refused.err


def test_fit_finds_saves_and_reuses_the_coupling_of_a_log(irsctl):
    link = CoupledLink(fullwave_network("8x8_pitch0.5_1"), "wet/1", np.array([1, -1 + 0j]))
    codes = np.random.default_rng(0).integers(2, size=(400, 64))
    levels_dbm = 10 * np.log10(link.read(codes))
    lines = [f"{format_pattern(each, 1)},{level:.3f}" for each, level in zip(codes, levels_dbm, strict=True)]
    Path("log.csv").write_text("\n".join(["pattern,power_dbm", *lines]))
    surface = ("log.csv", "--rows", 8, "--columns", 8, "--bits", 1, "--strict")
    assert irsctl("fit", *surface, "--save-coupling", "coupling.npz").code == 0
    again = irsctl("fit", *surface, "--coupling", "coupling.npz", "--json", "-o", "link.npz")
    assert again.code == 0 and json.loads(again.out)["model"] == "coupled"
    predicted, truth = np.abs(read_link(Path("link.npz")).field(link.states[codes])), np.abs(link.field(codes))
    assert predicted == pytest.approx(truth, abs=0.05 * truth.mean())
    assert "do not make 64 elements" in irsctl("fit", "log.csv", "--elements", 64, "--rows", 7, "--bits", 1).err
