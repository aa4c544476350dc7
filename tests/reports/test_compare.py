import json

import pytest

import controller
from controller.cli import main
from controller.reports.comparison import page
from tests.support.labs import GENERATOR, small_lab
from tests.support.needs import copy_folder
from tests.support.planted_faults import Fault, moved, run_with, weaker


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "pictures", lambda _: {})


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    run_with(Fault(""), root / "monday" / "run")
    run_with(Fault("", weaker(4, "wit/2")), root / "tuesday" / "run", bench={"level_dbm": -15})
    return root / "monday" / "run", root / "tuesday" / "run"


def test_a_planted_loss_shows_as_the_change_of_its_link_alone(runs, tmp_path, capsys):
    assert main(["compare", *map(str, runs), "-o", str(tmp_path / "both.html"), "--json", "--plots", "pdf"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["folders"] == result["simulated"] == ["monday/run", "tuesday/run"] and not result["cautions"]
    changes = {gain["link"]: gain["change_db"] for gain in result["gains"] if gain["folder"] == "tuesday/run"}
    assert changes == pytest.approx({"wet/1": 0, "wet/2": 0, "wit/1": 0, "wit/2": -4}, abs=0.05)
    differing = (tmp_path / "both.html").read_text(encoding="utf-8").split("what differs")[1].split("</table>")[0]
    assert "level dBm" in differing and "-15" in differing and "carrier" not in differing
    assert (tmp_path / "both-plots" / "best-gains.pdf").read_bytes().startswith(b"%PDF")


def test_scans_are_matched_by_pattern_and_laid_over_each_other(tmp_path):
    lab, band = small_lab(), {"frequency_hz": "5.5e9,5.53e9", "dry_run": True, "report": False}
    for name, loss_db, patterns in (("a", 0, "mine,0x1B1B1B\nother,0x111111"), ("b", 2, "yours,0x1b1b1b")):
        (tmp_path / f"{name}.csv").write_text(f"name,pattern\n{patterns}\n")
        truth = weaker(loss_db)(lab, lab.draw_channels())
        controller.scan(lab, tmp_path / f"{name}.csv", tmp_path / name, truth=truth, **band)
    (tmp_path / "b" / "results.csv").unlink()
    comparison = controller.compare([tmp_path / "a", tmp_path / "b"], tmp_path / "out", plot_format="svg")
    table = comparison.path.read_text(encoding="utf-8").split("b, change dB")[1].split("</table>")[0]
    rows = [row for row in table.split("<tr>") if "<td" in row]
    assert len(rows) == 2 and "mine" in table
    assert [float(row.split("<td>")[-1].split("<")[0]) for row in rows] == pytest.approx([-2, -2], abs=0.05)
    drawing = (tmp_path / "out" / "comparison-plots" / "wet-1-gain-frequency.svg").read_text(encoding="utf-8")
    assert "a: mine" in drawing and "b: yours" in drawing


def test_soundings_show_which_link_has_moved(tmp_path):
    lab = small_lab(geometry={"sensors": 1})
    before = lab.draw_channels()
    after = moved("wit")(lab, before)
    for name, truth in (("before", before), ("after", after)):
        controller.sound(lab, tmp_path / name, dry_run=True, truth=truth, report=False)
    text = controller.compare([tmp_path / "before", tmp_path / "after"], tmp_path).path.read_text(encoding="utf-8")
    cells = text.split("Sounded channels")[1].split("</table>")[0].split("<td>")[1:]
    still, changed = (float(cell.split("<")[0]) for cell in cells)
    a, b = before.wit_cascade[0], after.wit_cascade[0]
    assert (still, changed) == pytest.approx((1, abs(a.conj() @ b) / abs(a.conj() @ a)), abs=0.02) and changed < 0.9


def test_what_makes_a_comparison_doubtful_is_said(runs, tmp_path):
    real = copy_folder(runs[0], tmp_path / "real")
    summary = json.loads((real / "summary.json").read_text())
    (real / "summary.json").write_text(json.dumps(summary | {"simulated": False, "status": "interrupted"}))
    instruments = {"generator": GENERATOR, "meter": {"driver": "rtl_tcp", "gain_db": 40, "timeout_s": 60}}
    lab = small_lab(network={"carrier_hz": 915e6}, instruments=instruments)
    controller.scan(lab, "stripes", tmp_path / "sdr", dry_run=True, report=False)
    comparison = controller.compare([real, tmp_path / "sdr"], tmp_path)
    said = ("Simulated readings (sdr)", "915 MHz in sdr", "Not finished: real", "gains in sdr are uncalibrated")
    assert all(text in " ".join(comparison.cautions) for text in said)
    assert all(gain.change_db is None for gain in comparison.gains)


def test_bad_input_is_refused_and_nothing_is_lost(runs, tmp_path):
    kept = tmp_path / "kept.html"
    kept.write_text("mine")
    for folders, output, options, cause in [
        (runs[0], tmp_path, {}, "two or more"),
        ([runs[0], runs[0] / ".." / "run"], tmp_path, {}, "named twice"),
        ([runs[0], tmp_path / "absent"], tmp_path, {}, "absent: no summary.json"),
        (runs, tmp_path / "both.pdf", {}, "must end in .html"),
        (runs, tmp_path, {"plot_format": "eps"}, "not as 'eps'"),
        (runs, kept, {}, "already exists"),
    ]:
        with pytest.raises(controller.InputError, match=cause):
            controller.compare(folders, output, **options)
    assert list(tmp_path.iterdir()) == [kept] and kept.read_text() == "mine"
    controller.compare(runs, kept, overwrite=True)
    assert "monday/run" in kept.read_text(encoding="utf-8")
