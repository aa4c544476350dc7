"""A scan's figures say what they are, and what is made from its journal is never stale."""

import csv
import itertools
import warnings

import numpy as np
import pytest
import scipy.io

import controller
from controller.bench.readings import Readings
from controller.experiments.scan.repeats import averaged_batches
from controller.reports.scan import text
from controller.reports.scan.sections import digest_folder
from controller.runs.folder import RunFolder
from controller.runs.records import Measured, Noted
from tests.support.labs import ANALYSER, results, small_lab, true_gain_db

DRY = {"dry_run": True, "report": False}


def said(lab, folder, **options):
    records = []
    controller.scan(lab, "stripes", folder, listeners=[records.append], **DRY | options)
    return " ".join(record.text for record in records if isinstance(record, Noted))


def test_with_no_source_a_reading_is_not_called_a_gain(tmp_path):
    lab = small_lab(instruments={"analyser": ANALYSER}, bench={"loss_db": 7})
    summary = controller.scan(lab, "stripes,rows", tmp_path / "a", **DRY)
    table = results(tmp_path / "a")
    assert {(row["gain_db"], row["calibrated"]) for row in table} == {("", "0")}
    best_dbm = max(float(row["power_dbm"]) for row in table)
    (link,) = digest_folder(RunFolder(tmp_path / "a"), summary)
    assert f"with a power of {best_dbm:.2f} dBm" in text.best_line(link)
    assert text.link_json(link)["ranking"][0]["gain_db"] is None
    assert "No gain was measured" in controller.write_report(tmp_path / "a", plots=False).read_text("utf-8")
    controller.export(tmp_path / "a", tmp_path / "a.mat")
    assert np.isnan(scipy.io.loadmat(tmp_path / "a.mat")["gain_db"]).all()

    controller.scan(lab.changed(bench={"level_dbm": -10}), "stripes,rows", tmp_path / "b", **DRY)
    assert all(float(row["gain_db"]) == pytest.approx(float(row["power_dbm"]) + 17) for row in results(tmp_path / "b"))
    comparison = controller.compare([tmp_path / "a", tmp_path / "b"], tmp_path / "both.html")
    assert [(gain.unit, gain.change_db) for gain in comparison.gains] == [("dBm", None), ("dB", None)]
    assert "No gain was measured in a" in " ".join(comparison.cautions)


@pytest.mark.parametrize("spoil", ["cut", "edited", "deleted"])
def test_export_and_the_ranking_come_from_the_journal_whatever_the_table_holds(tmp_path, spoil):
    folder = tmp_path / "scan"
    summary = controller.scan(small_lab(), "random:5", folder, **DRY)
    path = folder / "results.csv"
    whole, best = path.read_text(), text.best_line(*digest_folder(RunFolder(folder), summary))
    spoilt = "".join(whole.splitlines(True)[:3]) if spoil == "cut" else whole.replace("random", "mine")
    path.write_text(spoilt)
    if spoil == "deleted":
        path.unlink()
    controller.export(folder, tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_text() == whole
    assert text.best_line(*digest_folder(RunFolder(folder), summary)) == best
    controller.write_report(folder, plots=False)
    assert path.read_text() == (spoilt if spoil == "edited" else whole)


def test_no_table_or_report_of_an_earlier_sitting_outlives_a_new_reading(tmp_path):
    lab, seen = small_lab(bench={"capture": False}), []

    def stop(record):
        if isinstance(record, Measured) and record.entries[0].role == "scanned":
            seen.append(sorted(path.name for path in tmp_path.glob("re*")))
            raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            controller.scan(lab, "random:3", tmp_path, dry_run=True, resume=True, listeners=[stop])
        assert (tmp_path / "results.csv").exists() and (tmp_path / "report.html").exists()
    assert seen == [["readings.csv"]] * 2


def test_a_name_is_guarded_only_in_the_table(tmp_path):
    summary = controller.scan(small_lab(), {"+30 deg": "stripes", "'a": "rows"}, tmp_path, **DRY)
    with (tmp_path / "results.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["all-zero", "'+30 deg", "''a"]
    (link,) = digest_folder(RunFolder(tmp_path), summary)
    assert {ranked.best.name for ranked in link.ranking} == {"all-zero", "+30 deg", "'a"}


@pytest.mark.parametrize("sizes", [[12], [1] * 12, [2, 5, 1, 4]])
def test_repeats_are_averaged_in_watts_however_the_batches_fall(sizes):
    power_mw = np.arange(1.0, 13)
    batches = [
        Readings("wet/1", np.full(stop - start, 5e9), 10 * np.log10(power_mw[start:stop]), "dBm", 0.0, 0.0, {})
        for start, stop in itertools.pairwise([0, *np.cumsum(sizes)])
    ]
    level_db = np.concatenate([each.level_db for each in averaged_batches(batches, 3)])
    assert 10 ** (level_db / 10) == pytest.approx([2, 5, 8, 11])


def test_stated_repeats_steady_a_vna_s_sweep(tmp_path):
    gains_db = {}
    for noise_db, repeats in ((0, 1), (0.5, 1), (0.5, 16)):
        simulation = {"reading_noise_db": noise_db, "noise_floor_dbm": -200}
        lab = small_lab(instruments={"vna": {"kind": "vna"}}, bench={"repeats": repeats}, simulation=simulation)
        folder = tmp_path / f"{noise_db}-{repeats}"
        note = said(lab, folder, frequency_hz="5.5e9:5.6e9:2e6")
        gains_db[noise_db, repeats] = np.array([float(row["gain_db"]) for row in results(folder)])
    assert "each the mean of 16" in note and {row["repeats"] for row in results(folder)} == {"16"}
    once, often = (np.std(gains_db[0.5, repeats] - gains_db[0, 1]) for repeats in (1, 16))
    assert often < once / 2.5


def test_a_dry_run_says_how_long_the_moves_by_hand_will_take(tmp_path):
    lab = small_lab(positioners={"arm": {"driver": "manual", "settle_s": 0}})
    note = said(lab, tmp_path, links="wet", position={"azimuth_deg": "0:50:10"})
    assert "on the bench about 3.5 min, if each of 14 moves by hand takes 15 s" in note


@pytest.mark.parametrize(("absent", "device"), [("instruments", "analyser"), ("board", "board")])
def test_a_rehearsal_says_which_devices_it_made_up(absent, device):
    findings = controller.doctor(small_lab(**{absent: None}), dry_run=True)
    assert any(f"no [{absent}]" in each.text and "will be refused" in each.text for each in findings)
    assert [each.verdict for each in findings if each.subject == device] == ["not measured"]


def test_letters_that_no_font_has_earn_no_raw_warning(tmp_path):
    controller.scan(small_lab(), {"左波束\U00013000": "stripes"}, tmp_path, **DRY)
    with warnings.catch_warnings(action="error"):
        assert "左波束" in controller.write_report(tmp_path).read_text("utf-8")


def test_doctor_does_not_call_ok_what_nothing_confirms():
    board = {"driver": "line", "absorb_line": False, "options": {"send": "SET {digits}\n"}}
    findings = controller.doctor(small_lab(board=board, instruments={"meter": {"kind": "power-sensor"}}), dry_run=True)
    verdicts = {each.subject: each.verdict for each in findings}
    assert (verdicts["board"], verdicts["source"], verdicts["meter"]) == ("not measured", "not measured", "ok")


def test_levels_off_a_rectifier_s_curve_are_bounds_and_dc_power_ranks_the_link(tmp_path):
    instruments = {"generator": {"kind": "generator"}, "dmm": {"kind": "dc-meter", "load_ohm": 1000, "settle_s": 0}}
    patterns = small_lab().surface.random_codes(8, np.random.default_rng(0))
    true_dbm = np.array([true_gain_db(small_lab(), "wet/1", codes) - 10 for codes in patterns])
    top_dbm = np.median(true_dbm)
    (tmp_path / "curve.csv").write_text(f"level_dbm,efficiency (%)\n{top_dbm - 40},20\n{top_dbm},50\n")
    lab = small_lab(instruments=instruments, network={"harvester": str(tmp_path / "curve.csv")}, bench={"repeats": 2})
    summary = controller.scan(lab, patterns, tmp_path / "scan", dc=False, **DRY)
    table = results(tmp_path / "scan")[1:]
    assert [bool(row["at_least_dbm"]) for row in table] == [not row["gain_db"] for row in table]
    assert table[true_dbm.argmax()]["at_least_dbm"] and table[true_dbm.argmin()]["gain_db"]
    (link,) = digest_folder(RunFolder(tmp_path / "scan"), summary)
    assert {ranked.best.score.value for ranked in link.ranking} == {("DC power", "dBm")}
    assert any("--no-dc is not followed" in text for text in summary.warnings)
