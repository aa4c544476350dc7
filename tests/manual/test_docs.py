"""The manual is run: its commands, its Python, its lab files and the examples."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import controller
from controller.cli import main
from controller.cli.app import app
from controller.formats.io.schema_errors import models_in
from controller.lab.schema import LabSettings
from controller.reports import page as report_page
from tests.support.clock import DrivenClock
from tests.support.labs import results
from tests.support.needs import copy_folder

ROOT = Path(__file__).parents[2]
PAGES = {path.relative_to(ROOT / "docs").as_posix(): path for path in sorted((ROOT / "docs").rglob("*.md"))}
PAGES["README.md"] = ROOT / "README.md"
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
ALL_TEXT = "\n".join(TEXT.values())
EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.toml"))


@pytest.fixture
def in_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_folder(ROOT / "examples", tmp_path / "examples"))
    monkeypatch.setattr(report_page, "_pictures", lambda *_: {})


def follow(page):
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", TEXT[page], re.M | re.S):
        if language == "python":
            subprocess.run([sys.executable, "-c", block], check=True)
        elif language == "toml":
            controller.Lab(tomllib.loads(block))
        elif language == "sh":
            for line in block.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "irsctl" and main(arguments) == 0, line
        else:
            assert language in ("text", "bash", "matlab"), f"{page} has a block that is neither run nor marked as text"


def test_the_tutorial_needs_no_example_and_finds_the_beam_where_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report_page, "_pictures", lambda *_: {})
    follow("getting-started.md")
    strongest = max(results(Path("rehearsal/beams")), key=lambda row: float(row["gain_db"]))
    assert float(strongest["steer_deg"]) == pytest.approx(10, abs=5)
    assert controller.load_summary("rehearsal/run").validation.sensors[0].delivered_bit_per_hz > 1


def test_the_table_top_bench_is_sounded_planned_and_run_with_every_slot_where_it_was_planned(in_examples, monkeypatch):
    DrivenClock(monkeypatch)  # this computer times the board, and a run rightly fails if it is held up
    assert main(["sound", "table_top.toml", "--dry-run", "-o", "rehearsal/sounding"]) == 0
    assert (
        main(["plan", "table_top.toml", "--channels", "rehearsal/sounding/channels.npz", "-o", "rehearsal/plan.json"])
        == 0
    )
    assert main(["run", "table_top.toml", "rehearsal/plan.json", "--dry-run", "-o", "rehearsal/run"]) == 0
    summary = controller.load_summary("rehearsal/run")
    plan = json.loads(Path("rehearsal/plan.json").read_text())
    assert plan["made_for"]["switching"]["guard_s"] == 0.022
    assert summary.passed and not summary.retries and len(summary.validation.timing) == 6
    assert all(timing.edges_seen and timing.passed for timing in summary.validation.timing)
    assert min(sensor.delivered_bit_per_hz for sensor in summary.validation.sensors) > 0.7


@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"getting-started.md"}))
def test_a_page_can_be_followed(in_examples, page):
    follow(page)


@pytest.mark.parametrize("example", sorted(set(EXAMPLES) - {"table_top.toml"}))
def test_an_example_plans_and_passes_a_dry_run_or_if_it_has_no_sensors_is_scanned(in_examples, example):
    assert example in TEXT["getting-started.md"]
    if not controller.load_lab(example).sensor_count():
        assert main(["scan", example, "--patterns", "stripes", "--link", "all", "--dry-run", "-o", "scan"]) == 0
        return
    assert main(["plan", example, "-o", "plan.json"]) == 0
    assert main(["run", example, "plan.json", "--dry-run", "-o", "run"]) == 0


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXT[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], target


def test_every_page_key_flag_and_public_name_is_in_the_manual():
    assert [page for page in PAGES if page != "README.md" and f"docs/{page}" not in TEXT["README.md"]] == []
    models, keys = [LabSettings], set()
    for model in models:
        keys |= set(model.model_fields)
        models += [inner for field in model.model_fields.values() for inner in models_in(field.annotation)]
    assert [key for key in keys if not re.search(rf"[`\[.]{key}[`\].]|^{key} = ", ALL_TEXT, re.M)] == []
    commands = typer.main.get_command(app).commands.values()
    flags = [option.opts for command in commands for option in command.params if option.opts[0].startswith("-")]
    assert [spellings for spellings in flags if not any(flag in ALL_TEXT for flag in spellings)] == []
    assert [name for name in controller.__all__ if f"`{name}`" not in TEXT["api.md"]] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*", TEXT["README.md"], re.M)
    assert command in (ROOT / ".ci" / "run").read_text()
