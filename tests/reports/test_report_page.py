import base64
import io
import re
import shutil
from html.parser import HTMLParser

import pytest
from matplotlib.image import imread

import controller
from tests.support.labs import ANALYSER, GENERATOR, small_lab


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
    assert all(text in page.text for text in ("Simulated.", "Validation passed", "look dead on most links: 42"))
    assert not any(tag in ("script", "link") or "href" in attributes for tag, attributes in page.tags)
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 6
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
