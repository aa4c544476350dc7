"""What users stored with version 3 of each format opens, whole, in every later release. Never edit the samples."""

from pathlib import Path

import pytest

import controller
from tests.support.labs import results
from tests.support.needs import DATA, copy_folder

QUIET = {"dry_run": True, "report": False}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_folder(DATA / "version_3" / "bench", tmp_path / "stored"))
    return controller.load_lab("sensors.toml"), QUIET | {"truth": controller.load_channels("truth.npz")}


def test_the_measured_patterns_of_a_channel_file():
    measured = controller.load_channels(DATA / "version_3" / "measured_patterns.npz").measured
    found = {
        link: (each.gain, each.overrules_model, len(each.codes), len(each.states)) for link, each in measured.items()
    }
    assert found == {"wet/1": (3e-5, False, 4, 4), "wit/3": (2e-6, True, 4, 4)}


@pytest.mark.parametrize("folder", ["sounding", "plain_sounding", "dc_scan", "script", "play"])
def test_each_folder_gives_its_report(stored, folder):
    assert controller.load_summary(folder).version == 3
    assert "IRSCTL-SIM" in controller.write_report(folder, plots=False).read_text(encoding="utf-8")


def test_the_plain_links_open_and_fit_as_they_did(stored):
    channels = controller.load_channels("plain_sounding")
    assert channels.links() == ["bob", "eve"] and set(channels.measured) == {"bob", "eve"}
    assert controller.fit("plain_sounding", link="eve").cascade == pytest.approx(channels.link("eve")[1], rel=0.02)


def test_the_sounding_resumes_and_keeps_its_measured_pattern(stored):
    lab, options = stored
    (earlier,) = controller.load_summary("sounding").sounding
    assert controller.sound(lab, "sounding", resume=True, **options).sounding[0] == earlier
    gain = controller.load_channels("sounding").measured["wet/1"].gain
    assert gain == pytest.approx(10 ** (earlier.measured_best_db / 10))


def test_the_plan_runs_and_its_play_resumes(stored):
    lab, options = stored
    assert controller.run(lab, "plan.json", "run", **options).passed
    assert controller.load_summary("play").play.tracked["wet/1"].state == "followed"
    assert controller.play(lab, "plan.json", "play", blocks=5, resume=True, **options).play.blocks == 5


def test_the_scans_bounds_stay_bounds(stored):
    earlier = results(Path("dc_scan"))
    Path("dc_scan/results.csv").unlink()
    controller.write_report("dc_scan", plots=False)
    assert results(Path("dc_scan")) == earlier and sum(row["at_most_dbm"] == "-30" for row in earlier) == 3


def test_a_script_adds_to_its_folder(stored):
    earlier = results(Path("script"))
    with controller.open_bench(controller.load_lab("plain.toml"), folder="script", **QUIET) as bench:
        bench.go_to("bob")
        bench.read("0x3F")
    assert results(Path("script"))[:2] == earlier and len(results(Path("script"))) == 3
