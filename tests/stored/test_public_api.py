"""The names, arguments and flags that have been released. Add to the list freely, and take nothing from it."""

import inspect

import typer

import controller
import drivers
import drivers.boards
import firmware_bridge
from controller.cli.app import app
from tests.support.needs import DATA


def offered():
    for package in (controller, drivers, drivers.boards, firmware_bridge):
        for name in package.__all__:
            value = getattr(package, name)
            yield f"{package.__name__}.{name}"
            if inspect.isfunction(value):
                for place, parameter in enumerate(inspect.signature(value).parameters.values()):
                    position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
                    yield f"{package.__name__}.{name} {position} {parameter.name}"
    commands = [("irsctl", typer.main.get_command(app))]
    for name, command in commands:
        commands += [(f"{name} {word}", inner) for word, inner in getattr(command, "commands", {}).items()]
        yield name
        yield from (f"{name} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))


def test_every_public_name_has_a_docstring():
    assert not [name for name in controller.__all__ if not getattr(controller, name).__doc__]


def test_everything_released_is_still_offered():
    released = set((DATA / "released.txt").read_text().splitlines())
    assert len(released) > 100 and not released - set(offered())
