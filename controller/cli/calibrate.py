"""irsctl calibrate"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.console import progress_bar, say, say_json, warn
from controller.cli.options import DryRun, Json
from controller.formats.ranges import parse_values
from controller.model.errors import InputError

if TYPE_CHECKING:
    from controller.offline.calibrate import Calibration


def calibrate(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE",
            help="Touchstone or CSV files, one for each state or bias, or a folder of them; a solver's table of "
            "all states; or one lab file.",
            show_default=False,
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CSV", help="The state table to write.")],
    carrier_hz: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="With files: the frequency at which the surface will work, such as 5.53e9."),
    ] = None,
    bits: Annotated[
        int | None,
        typer.Option(
            metavar="B", help="Keep the 2^B biases that give the most array gain. Default: all, or the lab's."
        ),
    ] = None,
    max_bias_v: Annotated[
        float | None, typer.Option(metavar="V", help="With files: leave out the biases that your DAC cannot reach.")
    ] = None,
    metal: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The sweep of a metal plate in the surface's place. Default: a file named so."
        ),
    ] = None,
    empty: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The sweep with nothing there. Default: a file named empty or noDUT."),
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="SIJ", help="With files: the S-parameter. Default: S11 of one port, else S21.")
    ] = None,
    gate_ns: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="START STOP", help="Keep only the echoes between these delays. Centre it on the surface's."
        ),
    ] = None,
    link: Annotated[
        str | None, typer.Option("--link", metavar="LINK", help="With a lab: the VNA's link; by default the first.")
    ] = None,
    frequency_hz: Annotated[
        str | None,
        typer.Option(
            metavar="RANGE", help="With a lab: the sweep, as START:STOP:STEP. Default: 2 % about the carrier."
        ),
    ] = None,
    bias_v: Annotated[
        str | None,
        typer.Option(metavar="RANGE", help="With a lab whose board has DACs: the biases to try, such as 0:10:0.5."),
    ] = None,
    dry_run: DryRun = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The plot: .png, .pdf or .svg. Default: a PNG beside the table.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the table, the plot and a lab's sweeps.")] = False,
    as_json: Json = False,
) -> None:
    """Measure what each state reflects, from a VNA or its files.

    The result is the state table that a lab file names, and a plot. With a lab file, the board is stepped through its
    states or biases before the VNA, and you are asked for a metal plate and then for an empty scene. Those sweeps are
    kept in a folder beside the table.

    \b
    Examples:
      irsctl calibrate sweeps/ --carrier-hz 5.8e9 -o states.csv
      irsctl calibrate lab.toml -o states.csv
      irsctl calibrate lab.toml --bias-v 0:10:0.5 --bits 2 -o states.csv
    """
    from controller.offline import calibrate as calibration
    from controller.reports.figures import plot_format

    plot = plot or output.parent / f"{output.stem}.png"
    plot_format(plot)
    if plot.resolve() == output.resolve():
        raise InputError(f"{plot}: the plot needs a name of its own")
    if any(output.resolve() == path.resolve() for path in (*files, metal, empty) if path):
        raise InputError(f"{output}: this is a file to be read; choose another name for the table")
    shared: dict[str, Any] = {"metal": metal, "empty": empty, "bits": bits, "gate_ns": gate_ns}
    written = {"table": output, "plot": plot}
    if len(files) == 1 and files[0].suffix.lower() == ".toml":
        given = {"--carrier-hz": carrier_hz, "--max-bias-v": max_bias_v, "--parameter": parameter}
        _refuse(given, "is for saved sweeps; on the bench, S21 is measured at the lab's carrier and within its limits")
        for path in written.values():
            if path.is_dir() or (path.exists() and not force):
                raise InputError(f"{path} already exists; choose another name, or replace a file with --force")
        shared |= {"link": link, "dry_run": dry_run, "overwrite": force}
        shared["frequency_hz"] = None if frequency_hz is None else parse_values("--frequency-hz", frequency_hz)
        shared["bias_v"] = None if bias_v is None else parse_values("--bias-v", bias_v)
        written["sweeps"] = output.parent / f"{output.stem}-sweeps"
        result = _at_the_bench(files[0], written["sweeps"], shared)
    else:
        given_for_lab = {
            "--link": link,
            "--frequency-hz": frequency_hz,
            "--bias-v": bias_v,
            "--dry-run": dry_run or None,
        }
        _refuse(given_for_lab, "is for the bench; name one lab file (.toml) in place of the sweeps")
        if carrier_hz is None:
            raise InputError("say with --carrier-hz, such as 5.8e9, at which frequency the sweeps are to be read")
        result = calibration.calibrate(files, carrier_hz, max_bias_v=max_bias_v, parameter=parameter, **shared)
    for warning in result.warnings:
        warn(warning)
    result.save_table(output, overwrite=force)
    result.save_plot(plot, overwrite=force)
    if as_json:
        say_json(result.as_dict() | {name: str(path) for name, path in written.items()})
        return
    say(result.describe())
    say(f"Wrote {output} and {plot}" + (", from a simulated bench" if result.simulated else ""))
    if "sweeps" in written:
        say(f"Sweeps: {written['sweeps']}")


def _refuse(options: dict[str, Any], cause: str) -> None:
    for flag, value in options.items():
        if value is not None:
            raise InputError(f"{flag} {cause}")


def _at_the_bench(lab_file: Path, folder: Path, options: dict[str, Any]) -> "Calibration":
    from controller.experiments.calibration import calibrate_bench, prompt_to_swap

    with progress_bar("sweeping") as bar:

        def swap(kind: str) -> bool:
            with bar.paused():
                return prompt_to_swap(kind)

        return calibrate_bench(lab_file, folder, swap=None if options["dry_run"] else swap, progress=bar, **options)
