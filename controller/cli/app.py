"""The list of commands, and how errors become one message and an exit code."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import bench, firmware, setup
from controller.cli.calibrate import calibrate
from controller.cli.console import (
    allow_any_code_page,
    drop_lost_output,
    minding_the_reader,
    note,
    printed_warnings,
    say,
)
from controller.cli.export import export
from controller.cli.fit import fit
from controller.cli.help import CommandsByJob, PlainUsage
from controller.cli.init import init
from controller.cli.options import BAD_INPUT, DEVICE_FAULT, INTERRUPTED
from controller.cli.plan import plan
from controller.cli.play import play
from controller.cli.report import compare, report
from controller.cli.run import run
from controller.cli.scan import scan
from controller.cli.sound import focus, sound
from controller.cli.sweep import sweep
from controller.model.errors import InputError, hides_ctrl_c
from drivers.errors import DeviceError, SettingsError

_STORAGE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)

app = typer.Typer(
    cls=CommandsByJob,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    *(setup.demo, init, setup.sim, bench.doctor, bench.set_, bench.measure, bench.safe),
    *(scan, focus, sound, calibrate, plan, run, play, report, compare, fit, export, sweep),
):
    _parser = bench.ElevationOptional if _command is bench.set_ else PlainUsage
    app.command(_command.__name__.rstrip("_"), cls=_parser)(_command)
app.add_typer(firmware.app, name="firmware")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"irsctl {version('irsctl')}")
        raise typer.Exit


@app.callback()
def _irsctl(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Measure, steer and run a reconfigurable intelligent surface (RIS, or IRS) in a radio lab.

    Start with irsctl demo, which needs no hardware. irsctl COMMAND --help has examples.

    Exit codes: 0 done, 1 validation failed, 2 bad input, 3 device fault, 130 interrupted.
    """
    # Any other job ends by itself, and only then writes to stdout.
    context.with_resource(minding_the_reader(of_stdout_too=context.invoked_subcommand == "play"))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default that of the command line, and return its exit code."""
    allow_any_code_page()
    try:
        with printed_warnings():
            app(arguments, prog_name="irsctl")
    except SystemExit as exit_:
        if exit_.code == INTERRUPTED:
            note("interrupted")
        return int(exit_.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if hides_ctrl_c(error) or (isinstance(error, OSError) and error.errno == errno.EIO and drop_lost_output()):
            return INTERRUPTED
        if os.environ.get("IRSCTL_TRACEBACK"):
            raise
        code, message = _explain(error)
        note(f"error: {message}")
        return code
    finally:
        drop_lost_output()
    return 0


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError | SettingsError):
        return BAD_INPUT, str(error)
    if isinstance(error, DeviceError):
        return DEVICE_FAULT, str(error)
    if isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        if isinstance(error, PermissionError) and error.filename and Path(error.filename).is_file():
            message += ". If another program, such as Excel, has it open, close it there and try again."
        return DEVICE_FAULT if error.errno in _STORAGE_FAULTS else BAD_INPUT, message
    if isinstance(error, MemoryError):
        return BAD_INPUT, "this needs more memory than the computer has; use fewer elements, groups or readings"
    return DEVICE_FAULT, f"a bug in irsctl ({error!r}); please report it, with the output under IRSCTL_TRACEBACK=1"
