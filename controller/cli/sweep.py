"""irsctl sweep"""

from pathlib import Path
from typing import Annotated

import typer


def sweep(
    lab_file: Annotated[
        Path | None, typer.Argument(metavar="LAB", help="The lab file. Default: the paper's scenario.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for each study's CSV table and PNG plot.")
    ] = Path("sweep"),
    study: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="source-power, elements, surface-position, surface-circuit, sensor-circuit or sensors. "
            "Repeat it for several. Default: all.",
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="auto, lc, sdp, random, upper-bound or no-irs. Repeatable. Default: all."),
    ] = None,
    values: Annotated[
        str | None, typer.Option(help="The values of one study, with commas between them, in dBm, W, m or as counts.")
    ] = None,
    draws: Annotated[int, typer.Option(min=1, help="Channel draws for each value; every method gets the same.")] = 10,
    seed: Annotated[int | None, typer.Option(min=0, help="Default: the lab file's geometry.seed.")] = None,
    workers: Annotated[int, typer.Option(min=0, help="Processes; 0 is one a core. The result is the same.")] = 0,
    force: Annotated[bool, typer.Option("--force", help="Replace tables and plots that exist.")] = False,
) -> None:
    """Run the paper's studies, and write tables and plots."""
    from controller.cli.console import progress_bar, say
    from controller.lab.lab import Lab, load_lab
    from controller.model.errors import InputError
    from controller.offline import sweep as experiment

    studies = list(dict.fromkeys(study or experiment.STUDIES))
    numbers = None
    if values is not None:
        if len(studies) > 1:
            raise InputError("--values belongs to one study; name it with --study")
        try:
            numbers = [float(value) for value in values.split(",")]
        except ValueError:
            raise InputError(f"--values: {values!r} is not a list of numbers such as 10,20,30") from None
    lab = load_lab(lab_file) if lab_file else Lab()
    for name in studies:
        experiment.sweep_paths(name, output, overwrite=force)
    for name in studies:
        with progress_bar(name) as progress:
            table, plot = experiment.sweep(
                lab,
                name,
                output,
                draws=draws,
                seed=seed,
                workers=workers,
                methods=method,
                values=numbers,
                overwrite=force,
                progress=progress,
            )
        say(f"Wrote {table} and {plot}")
