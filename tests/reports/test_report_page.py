import base64
import io
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

import controller
from controller.reports import page as report_page
from controller.reports.document import plots_in
from controller.reports.surface_maps import phase_maps
from tests.support.browser import PHONE_PX, page_text, scrolls_sideways, set_screen
from tests.support.labs import ANALYSER, GENERATOR, rows, small_lab
from tests.support.planted_faults import FAULTS, run_with


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_demo_finds_its_hidden_channel_and_reports_in_one_file(tmp_path):
    summary = controller.demo(tmp_path / "demo")
    assert (summary.status, summary.passed, summary.simulated) == ("complete", True, True)
    lab = controller.load_lab(tmp_path / "demo" / "inputs" / "lab.toml")
    delivered = sum(sensor.delivered_bit_per_hz for sensor in summary.validation.sensors)
    assert delivered == pytest.approx(controller.plan(lab).sum_throughput_bit_per_hz, rel=0.03)

    page = Page(tmp_path / "demo" / "report.html")
    assert all(text in page.text for text in ("Simulated.", "Validation passed", "on most links: element 42"))
    assert not any(tag in ("script", "link") or "href" in attributes for tag, attributes in page.tags)
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 7
    for source in images:
        assert imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.02

    moved = shutil.move(tmp_path / "demo", tmp_path / "elsewhere")
    again = Page(controller.write_report(moved))
    assert [attributes["src"] for tag, attributes in again.tags if tag == "img"] == images


def test_names_stay_text_and_an_unfinished_run_has_a_report(tmp_path):
    name = '=<script>alert("x")</script>'
    lab = small_lab(instruments={"generator": GENERATOR, name: ANALYSER}, surface={"rows": 1, "columns": 1})
    controller.run(lab, controller.plan(lab), tmp_path, dry_run=True, links=["wet/1"])
    page = Page(tmp_path / "report.html")
    assert name in page.text and "script" not in [tag for tag, _ in page.tags]
    assert re.search(r"Still to measure: wet/2.*--resume", page.text)
    assert "script" not in (tmp_path / "readings.csv").read_text()
    assert name in controller.load_lab(tmp_path / "inputs" / "lab.toml").settings.instruments


def test_a_phone_shows_the_verdict_the_cause_and_each_links_verdict_without_scrolling_sideways(browser, tmp_path):
    run_with(FAULTS["columns mirrored"], tmp_path, bench={"loss_db": 2.5, "level_dbm": -17})
    set_screen(browser, PHONE_PX, 660)
    browser.get(controller.write_report(tmp_path, plots=False).as_uri())
    for words in ("Validation failed.", "The columns are mirrored"):
        place = browser.find_element("xpath", f"//*[starts-with(text(), '{words}')]").rect
        assert place["y"] + place["height"] < 660
    verdicts = [each.rect for each in browser.find_elements("xpath", "//td[text()='FAILED']") if each.is_displayed()]
    assert verdicts and all(place["x"] + place["width"] < PHONE_PX for place in verdicts)
    assert not scrolls_sideways(browser)
    assert all(text in page_text(browser) for text in ("5.53 GHz", "-17\t2.5\t1 MHz\tgenerator\tanalyser", "N9020B"))


def test_a_map_numbers_its_rows_and_columns_from_the_top_left():
    panel = phase_maps({"pattern": np.exp(1j * np.arange(12) / 10)}, columns=4).axes[0]
    assert (list(panel.get_xticks()), list(panel.get_yticks())) == ([0, 1, 2, 3], [0, 1, 2])
    assert panel.yaxis_inverted() and panel.images[0].get_array()[1, 2] == pytest.approx(np.degrees(0.6))


def sections_of(folder, monkeypatch):
    """The report's text, and its plots by name, undrawn."""
    plots = {}
    monkeypatch.setattr(report_page, "_pictures", lambda each: plots.update({p.name: p for p in plots_in(each)}) or {})
    return Page(controller.write_report(folder)).text, plots


def test_a_focus_shows_its_pattern_and_its_predictions_against_its_readings(tmp_path, monkeypatch):
    (link,) = controller.focus(small_lab(), tmp_path, dry_run=True, report=False).sounding
    text, plots = sections_of(tmp_path, monkeypatch)
    assert link.best_pattern in text and f"{link.gain_over_all_zero_db:+.2f} dB over all-zero" in text
    codes = plots["best-pattern"].draw().axes[0].images[0].get_array()
    assert int("".join(str(int(code)) for code in codes.ravel()), 4) == int(link.best_pattern, 16)
    _, fitted, unseen = plots["fit"].draw().axes[0].lines
    read_db = np.array([float(row["power_dbm"]) + 10 for row in rows(tmp_path)])
    assert len(fitted.get_xdata()) > 12 and np.abs(unseen.get_ydata() - unseen.get_xdata()).max() < 0.5
    assert all(np.abs(read_db - measured_db).min() < 0.1 for measured_db in unseen.get_ydata())


def test_play_says_what_was_played_and_draws_what_was_tracked(tmp_path, monkeypatch):
    lab = small_lab(geometry={"sensors": 1})
    summary = controller.play(lab, controller.plan(lab), tmp_path, blocks=3, track=True, dry_run=True, report=False)
    text, plots = sections_of(tmp_path, monkeypatch)
    assert "3 whole blocks of 100 ms" in text and "40.0 dB short" in text and "not gated" in text
    (line,) = plots["tracked-gains"].draw().axes[0].lines
    assert line.get_ydata()[-1] == pytest.approx(summary.play.tracked["wet/1"].gain_db, abs=0.001)
