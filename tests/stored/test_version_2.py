"""Run folders of version 2 open, whole, in every later release. Never edit the samples."""

import pytest

import controller
from controller.formats.io.versions import CURRENT
from tests.support.labs import results
from tests.support.needs import DATA, copy_folder


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_folder(DATA / "version_2" / "bench", tmp_path / "stored"))
    truth = controller.load_channels("truth.npz")
    return controller.load_lab("lab.toml"), {"dry_run": True, "truth": truth, "resume": True, "report": False}


@pytest.mark.parametrize("folder", ["sounding", "run", "scan", "play"])
def test_each_folder_gives_its_report(stored, folder):
    assert controller.load_summary(folder).version == 2
    assert "IRSCTL-SIM" in controller.write_report(folder, plots=False).read_text(encoding="utf-8")


def test_the_sounding_resumes(stored):
    lab, options = stored
    assert [link.link for link in controller.sound(lab, "sounding", **options).sounding] == ["wet/1", "wit/1"]
    assert controller.load_summary("sounding").version == CURRENT["run folder"]
    assert abs(controller.load_channels("sounding").wet_direct) == pytest.approx(
        abs(options["truth"].wet_direct), rel=0.05
    )


def test_the_run_resumes(stored):
    lab, options = stored
    earlier = controller.load_summary("run").validation
    summary = controller.run(lab, "plan.json", "run", **options)
    assert (
        summary.passed
        and earlier.dc
        and summary.validation.dc[0].measured_w == pytest.approx(earlier.dc[0].measured_w, rel=1e-4)
    )


def test_the_scan_resumes(stored, tmp_path):
    lab, options = stored
    earlier = results(tmp_path / "stored" / "scan")
    controller.scan(lab, {"left": "0x24", "1-2": "0x15"}, "scan", position={"azimuth_deg": [0, 20]}, **options)
    table = results(tmp_path / "stored" / "scan")
    assert table[:4] == earlier and [row["name"] for row in table] == ["all-zero", "left", "'1-2"] * 2


def test_the_play_resumes(stored):
    lab, options = stored
    assert controller.load_summary("play").play.blocks < 10
    assert controller.play(lab, "plan.json", "play", blocks=10, **options).play.blocks == 10
