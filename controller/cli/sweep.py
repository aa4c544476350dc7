"""irsctl sweep"""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json


def sweep(
    lab_file: Annotated[
        Path | None, typer.Argument(metavar="LAB", help="The lab file. Default: the paper's scenario.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for each study's table and plot.")
    ] = Path("sweep"),
    study: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A study above. May be repeated. Default: all.")
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="auto, lc, sdp, random, upper-bound or no-irs, as irsctl plan --help explains them. May be repeated. "
            "Default: all that apply.",
        ),
    ] = None,
    values: Annotated[
        str | None, typer.Option(metavar="RANGE", help="One study's values, in its unit: A,B,... or START:STOP:STEP.")
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", help="Channel draws for each value; all methods get the same.")
    ] = 10,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Default: the lab file's geometry.seed.")] = None,
    workers: Annotated[int, typer.Option(metavar="N", help="Processes; 0 is one a core. The result is the same.")] = 0,
    plot_format: Annotated[
        list[str] | None,
        typer.Option("--plots", metavar="FORMAT", help="pdf or svg for a paper, or png, the default. Repeatable."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace tables and plots that exist.")] = False,
    as_json: Json = False,
) -> None:
    """Run the paper's studies, and write tables and plots.

    Channels are drawn for the lab's geometry, and no device is touched. All the studies together take some minutes.

    \b
    Studies, and what they vary:
      source-power      The energy station's power, in dBm.
      elements          The number of elements.
      surface-position  The surface's x, in m.
      surface-circuit   An element's circuit power, in W.
      sensor-circuit    A sensor's circuit power, in W.
      sensors           The number of sensors.
      antennas          The number of antennas at the access point, the station, and both.

    \b
    Examples:
      irsctl sweep --study antennas --draws 3 -o studies
      irsctl sweep lab.toml --study elements --values 64,128,256 --plots pdf
    """
    from controller.cli.console import progress_bar, say, say_json
    from controller.formats.ranges import parse_values
    from controller.lab.lab import Lab, load_lab
    from controller.model.errors import InputError
    from controller.offline import sweep as experiment

    studies = list(dict.fromkeys(study or experiment.default_studies(method)))
    formats = plot_format or ["png"]
    numbers = None
    if values is not None:
        if len(studies) > 1:
            raise InputError("--values belongs to one study; name it with --study")
        numbers = parse_values("--values", values)
    lab = load_lab(lab_file) if lab_file else Lab()
    for name in studies:
        experiment.sweep_paths(name, output, overwrite=force, formats=formats)
    written = {}
    for name in studies:
        with progress_bar(name) as progress:
            table, *plots = experiment.sweep(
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
                formats=formats,
            )
        written[name] = {"table": str(table), "plots": [str(plot) for plot in plots]}
        if not as_json:
            say(f"Wrote {table} and {', '.join(map(str, plots))}")
    if as_json:
        say_json(written)
