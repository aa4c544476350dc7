import io
import re
from pathlib import Path

import numpy as np
import pytest

import controller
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
    predicted_dbm = float(re.search(r"power: (\S+) dBm", result.out)[1])
    assert predicted_dbm == pytest.approx(10 * np.log10(max(power_mw)), abs=0.05)
    link = np.load("link.npz")
    assert abs(link["direct"] + link["cascade"].sum()) ** 2 == pytest.approx(power_mw[0], rel=0.02)


def test_fit_warns_of_the_element_that_a_real_codebook_never_switched(irsctl):
    header, *lines = measured_data("readings/columns16.csv").read_text().splitlines()
    position = header.split(",").index("n")
    Path("codebook.csv").write_text("\n".join([header, *(n for n in lines if int(n.split(",")[position]) < 1000)]))
    result = irsctl("fit", "codebook.csv", "--elements", 16, "--bits", 1, "-o", "link.npz")
    assert result.code == 0 and "element 8 never switched" in result.err
