import re

import pytest
import typer

from controller.cli.app import app
from controller.cli.help import JOBS

TOP = typer.main.get_command(app).commands
COMMANDS = [[name, inner] for name, command in TOP.items() for inner in getattr(command, "commands", ())]
COMMANDS += [[name] for name, command in TOP.items() if not hasattr(command, "commands")]


def test_every_command_belongs_to_a_job():
    assert sorted(TOP) == sorted(name for names in JOBS.values() for name in names)


@pytest.mark.parametrize("group", [[], ["firmware"]])
def test_no_summary_is_cut_short(irsctl, group):
    assert re.findall(r".*[a-z]\.\.\.$", irsctl(*group, "--help").out, re.M) == []


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_help_has_an_example_whose_flags_exist_and_leaks_no_python(irsctl, command):
    text = irsctl(*command, "--help").out
    examples = re.findall(rf"^ +irsctl {' '.join(command)}\b.*", text, re.M)
    assert examples
    options = text.partition("Options:")[2]
    assert [flag for flag in re.findall(r" (--[a-z-]+)", " ".join(examples)) if flag not in options] == []
    assert re.findall(r"\{\w+\}|<[\w\[\]]+>|x>=|<=x|\btwins?\b|held-out", text) == []
