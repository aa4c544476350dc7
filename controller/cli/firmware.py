"""`irsctl firmware`: getting the bridge firmware onto an Arduino."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.help import PlainUsage

app = typer.Typer(
    help="Build, flash or export the bridge firmware, with which an Arduino switches your surface.\n\n"
    "Example: irsctl firmware flash uno --port COM5",
    no_args_is_help=True,
)

_Board = Annotated[
    str, typer.Argument(metavar="BOARD", help="uno, nano, nano-old (a Nano with the old bootloader) or mega.")
]
_Force = Annotated[bool, typer.Option("--force", help="Replace files that differ.")]


@app.command(cls=PlainUsage, short_help="Compile it, to flash it with a tool of your own.")
def build(
    board: _Board,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="The folder for the .hex and .elf files.")
    ] = Path(),
    force: _Force = False,
) -> None:
    """Compile the firmware with avr-gcc, to flash it with a tool of your own.

    \b
    Example:
      irsctl firmware build mega -o firmware
    """
    from firmware_bridge import toolchain

    with _explained():
        files = toolchain.build(board)
    _write(output, files, force)
    for name in files:
        typer.echo(output / name)


@app.command(cls=PlainUsage, short_help="Compile it and write it. Needs avr-gcc and avrdude.")
def flash(
    board: _Board,
    port: Annotated[
        str | None, typer.Option(metavar="NAME", help="The board's serial port, such as COM5 or /dev/ttyACM0.")
    ] = None,
) -> None:
    """Compile the firmware, and write it with avrdude. Without --port, the error lists the ports that are there.

    \b
    Example:
      irsctl firmware flash uno --port /dev/ttyACM0
    """
    from drivers.boards.port import ports_present
    from drivers.errors import SettingsError
    from drivers.locks import claimed
    from firmware_bridge import toolchain

    if not port:
        raise SettingsError(f"Name the board's port with --port. {ports_present()}")
    with _explained(), claimed(port):
        toolchain.flash(board, port)
    typer.echo(f"Flashed and verified the {board} on {port}.")


@app.command(cls=PlainUsage, short_help="Export it for the Arduino IDE; easiest on Windows.")
def sketch(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="The sketch's folder.")] = Path(
        "irsctl_bridge"
    ),
    force: _Force = False,
) -> None:
    """Export the firmware as a sketch for the Arduino IDE, which is the easiest way on Windows.

    Open the .ino file there, choose your board and press Upload.

    \b
    Example:
      irsctl firmware sketch -o irsctl_bridge
    """
    from firmware_bridge import toolchain

    name = output.resolve().name
    with _explained():
        files = toolchain.sketch(name)
    _write(output, files, force)
    typer.echo(output / f"{name}.ino")


def _write(folder: Path, files: Mapping[str, bytes], force: bool) -> None:
    from controller.formats.io.output import write_file
    from controller.model.errors import InputError

    if folder.is_file():
        raise InputError(f"{folder}: this is a file; name a folder")
    # Existing files go first, so that a refusal leaves no mixture of two versions.
    for name in sorted(files, key=lambda name: not (folder / name).exists()):
        write_file(folder / name, files[name], overwrite=force)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from drivers.errors import DeviceError, SettingsError
    from firmware_bridge.errors import BridgeError, ToolchainError

    try:
        yield
    except ToolchainError as error:
        raise SettingsError(str(error)) from error
    except BridgeError as error:
        raise DeviceError(str(error)) from error
