import io
import re
from pathlib import Path

import numpy as np
import pytest

import controller
from controller.lab.starter import BOARDS, INSTRUMENTS


def test_the_file_describes_the_bench_that_was_named(irsctl):
    options = "--carrier-hz 2.45e9 --size 4x6 --bits 2 --pitch-m 0.05 --sensors 2 --board bridge --port COM7"
    result = irsctl(
        "init", *options.split(), "--instrument", "generator=GPIB0::19::INSTR", "--instrument", "tinysa-ultra=COM3"
    )
    lab = controller.load_lab("lab.toml")
    settings = lab.settings
    assert (settings.network.carrier_hz, lab.surface.rows, lab.surface.columns, lab.surface.bits) == (2.45e9, 4, 6, 2)
    assert (settings.surface.pitch_m, settings.board.port, len(settings.geometry.sensors_m)) == (
        (0.05, 0.05),
        "COM7",
        2,
    )
    assert {name: (each.driver, each.resource) for name, each in settings.instruments.items()} == {
        "generator": ("visa", "GPIB0::19::INSTR"),
        "analyser": ("tinysa-ultra", "COM3"),
    }
    assert settings.network.outage == 0.05 and "--dry-run" not in result.out
    assert "harvest" not in [slot.kind for slot in controller.plan(lab).slots]


def test_the_commands_that_it_suggests_work(irsctl):
    result = irsctl("init", "--size", "3x4", "--board", "bridge", "--instrument", "vna")
    commands = [line.split()[1:] for line in result.out.splitlines()[1:]]
    assert [command[0] for command in commands] == ["doctor", "scan", "focus", "sound", "plan", "run"]
    assert [irsctl(*command).code for command in commands] == [0] * 6
    assert min(controller.load_plan("plan.json").rates_bit_per_hz) > 1


@pytest.mark.parametrize(("job", "suggested"), [("scan", "doctor scan focus"), ("focus", "doctor focus")])
def test_a_job_without_sensors_gets_a_plain_link_and_commands_that_work(irsctl, job, suggested):
    result = irsctl("init", "--job", job, "--size", "3x4", "--board", "bridge", "--instrument", "vna")
    commands = [line.split()[1:] for line in result.out.splitlines()[1:]]
    assert [command[0] for command in commands] == suggested.split()
    results = [irsctl(*command) for command in commands]
    assert [(each.code, "warning:" in each.err) for each in results] == [(0, False)] * len(commands)
    assert controller.load_lab("lab.toml").links() == ["rx"]
    said = Path("lab.toml").read_text() + "".join(each.out + each.err for each in (result, *results))
    assert not re.search(r"\b(wet|wit|sensors?|rectifier|access point|paper)\b", said)


def test_a_person_is_asked_for_the_job_first(irsctl, monkeypatch):
    answers = io.StringIO("\n".join(["plan", "scan", "5.8", "none", "3x4", "20", "1", "done"]) + "\n")
    answers.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", answers)
    assert "irsctl scan" in irsctl("init", "--ask").out
    lab = controller.load_lab("lab.toml")
    assert (lab.links(), lab.settings.network.carrier_hz, lab.assumed_places()) == (["rx"], 5.8e9, [])


def test_its_positioner_works_once_the_comment_marks_are_gone(irsctl):
    irsctl("init", "--size", "3x4", "--board", "bridge", "--instrument", "vna")
    scan = ("scan", "lab.toml", "--steer-deg", 0, "--position", "azimuth_deg=0,20", "-o", "beams", "--dry-run")
    assert "has no positioner" in irsctl(*scan).err
    text = Path("lab.toml").read_text()
    Path("lab.toml").write_text(text.replace("# [positioners", "[positioners").replace("# driver", "driver"))
    assert irsctl(*scan).code == 0


@pytest.mark.parametrize("board", BOARDS)
def test_every_board_shows_a_pattern_in_a_dry_run(irsctl, board):
    biases = ["--bias-v", "0,2.5,5,12"] if board == "varactor" else []
    assert irsctl("init", "--board", board, *biases).code == 0
    assert irsctl("set", "lab.toml", "--pattern", "stripes", "--dry-run").code == 0
    if biases:
        np.testing.assert_array_equal(controller.load_lab("lab.toml").surface.bias_v, [0, 2.5, 5, 12])


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_no_address_is_made_up(irsctl, instrument):
    assert irsctl("init", "--carrier-hz", "868e6", "--instrument", instrument).code == 0
    (settings,) = controller.load_lab("lab.toml").settings.instruments.values()
    assert settings.resource == "" and settings.kind == INSTRUMENTS[instrument].kind


def test_it_asks_again_after_a_wrong_answer(irsctl, monkeypatch):
    answers = ["5.8e9", "5.8", "uno", "line", "COM2", "12", "3x4", "20", "2", "litevna", "COM9", "done"]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(answers) + "\n"))
    assert irsctl("init", "--ask").code == 0
    settings = controller.load_lab("lab.toml").settings
    assert (settings.network.carrier_hz, settings.board.driver, settings.board.port) == (5.8e9, "line", "COM2")
    assert (settings.surface.columns, settings.surface.bits, settings.surface.pitch_m[0]) == (4, 2, 0.02)
    assert settings.instruments["vna"].resource == "COM9"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--carrier-hz 5.8", "write 5.8 GHz as 5.8e9"),
        ("--size 16", "ROWSxCOLUMNS"),
        ("--size 0x4", "surface.rows"),
        ("--job sweep", "scan, focus, sensors"),
        ("--job focus --sensors 2", "[links.NAME]"),
        ("--bits 0", "from 1 to"),
        ("--board uno", "choose one of"),
        ("--board varactor", "--bias-v"),
        ("--board varactor --bias-v 3,3", "was not written"),
        ("--board opensourceris --carrier-hz 2.4e9", "carrier_hz"),
        ("--instrument scope", "KIND=ADDRESS"),
        ("--ask", "got no answer"),
    ],
)
def test_a_bench_that_cannot_be_leaves_no_file(irsctl, monkeypatch, options, message):
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    result = irsctl("init", *options.split())
    assert result.code == 2 and message in result.err and not list(Path().iterdir())
