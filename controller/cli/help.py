"""How help is laid out: commands by job, and arguments under their plain names."""

from collections import Counter
from functools import partial
from typing import Any

from typer.core import TyperCommand, TyperGroup

from controller.cli.console import warn

JOBS = {
    "Start": ("demo", "init", "doctor"),
    "Measure a surface": ("scan", "focus", "sound", "set", "measure", "calibrate", "safe"),
    "Power and serve sensors": ("plan", "run", "play"),
    "Work with results": ("report", "compare", "fit", "export", "sweep"),
    "Boards and simulation": ("firmware", "sim"),
}


class CommandsByJob(TyperGroup):
    """A group of commands whose help lists them by job."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        others = tuple(name for name in self.commands if not any(name in names for names in JOBS.values()))
        width = max(map(len, self.commands))
        for job, names in (JOBS | {"Other commands": others}).items():
            rows = [
                (name.ljust(width), self.commands[name].get_short_help_str(200))
                for name in names
                if name in self.commands
            ]
            if rows:
                with formatter.section(job):
                    formatter.write_dl(rows)


class PlainUsage(TyperCommand):
    """A command whose help shows arguments under their plain names.

    Typer would write an argument as {LAB}, and its type as <list[Path]>.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn of an option that is given again, since the parser keeps only its last value."""
        words = list(args)
        rest = super().parse_args(ctx, args)
        _, _, given = self.make_parser(ctx).parse_args(words)
        for param, count in Counter[Any](given).items():
            if count > 1 and not (param.multiple or param.is_flag):
                advice = "; list the values with commas" if param.metavar in ("RANGE", "LIST") else ""
                warn(f"{param.opts[0]} is given {count} times, and only the last is used{advice}")
        return rest

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.replace("{", "").replace("}", "") for piece in super().collect_usage_pieces(ctx)]

    def get_params(self, ctx: Any) -> list[Any]:
        params: list[Any] = super().get_params(ctx)
        for param in params:
            if param.param_type_name == "argument":
                param.get_help_record = partial(_argument_help, param)
        return params


def _argument_help(argument: Any, _ctx: Any) -> tuple[str, str]:
    return argument.metavar or argument.name.upper(), argument.help or ""
