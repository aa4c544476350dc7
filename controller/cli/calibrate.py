"""irsctl calibrate"""

from pathlib import Path
from typing import Annotated

import typer


def calibrate(
    files: Annotated[
        list[Path], typer.Argument(help="Touchstone files, one for each state or bias, or a folder of them.")
    ],
    carrier_hz: Annotated[float, typer.Option(help="The frequency at which the surface will work, such as 5.53e9.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The state table to write, as CSV.")],
    bits: Annotated[
        int | None, typer.Option(help="Keep the 2^BITS biases that give the most array gain. Default: every file.")
    ] = None,
    max_bias_v: Annotated[float | None, typer.Option(help="Leave out the biases that your DAC cannot reach.")] = None,
    metal: Annotated[
        Path | None, typer.Option(help="A metal plate in the surface's place. Default: a file named metal or plate.")
    ] = None,
    empty: Annotated[
        Path | None, typer.Option(help="The fixture with nothing in it. Default: a file named empty or noDUT.")
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(help="The S-parameter to use. Default: S11 of one port, S21 of more.")
    ] = None,
    gate_ns: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="START STOP", help="Keep only the echoes that arrive between these delays."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="The PNG image to write. Default: beside the table.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the table and the image if they exist.")] = False,
) -> None:
    """Turn Touchstone files into a state table, and plot it."""
    from controller.cli.console import say, warn
    from controller.model.errors import InputError
    from controller.offline import calibrate as calibration

    plot = plot or output.parent / f"{output.stem}.png"
    if plot.suffix.lower() != ".png" or plot.resolve() == output.resolve():
        raise InputError(f"{plot}: the plot needs a name of its own that ends in .png")
    result = calibration.calibrate(
        files,
        carrier_hz,
        metal=metal,
        empty=empty,
        bits=bits,
        max_bias_v=max_bias_v,
        parameter=parameter,
        gate_ns=gate_ns,
    )
    for warning in result.warnings:
        warn(warning)
    result.save_table(output, overwrite=force)
    result.save_plot(plot, overwrite=force)
    say(result.describe())
    say(f"Wrote {output} and {plot}")
