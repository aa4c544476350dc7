"""irsctl fit"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.console import say, say_json, warn
from controller.cli.options import FAILED, CouplingFile, Force, Json, Strict
from controller.model.errors import InputError

if TYPE_CHECKING:
    from controller.offline.fit import FittedLog

_PARTS_OF_A_JOB = {
    *("summary.json", "readings.csv", "results.csv", "channels.npz", "coupling.npz", "report.html", "plan.json"),
    *("log.csv", "inputs", "links", "fits", "plays"),
}


def fit(
    readings: Annotated[
        Path,
        typer.Argument(
            metavar="READINGS",
            help="A CSV file with pattern and power_dbm, or the folder of a scan or sounding.",
            show_default=False,
        ),
    ],
    elements: Annotated[int | None, typer.Option(metavar="N", help="Elements in a pattern.")] = None,
    bits: Annotated[int | None, typer.Option(metavar="B", help="Bits an element.")] = None,
    rows: Annotated[int | None, typer.Option(metavar="N", help="The surface's rows.")] = None,
    columns: Annotated[int | None, typer.Option(metavar="N", help="The surface's columns.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="LINK", help="The .npz to write.")] = None,
    states: Annotated[Path | None, typer.Option(metavar="CSV", help="A state table; by default the ideal one.")] = None,
    carrier_hz: Annotated[
        float | None, typer.Option(metavar="HZ", help="Where to read a state table with frequencies.")
    ] = None,
    source_dbm: Annotated[
        float | None, typer.Option(metavar="DBM", help="The source's level, to fit gain and not mW.")
    ] = None,
    link: Annotated[str | None, typer.Option("--link", metavar="LINK", help="Of several links, this one.")] = None,
    frequency_hz: Annotated[
        float | None, typer.Option(metavar="HZ", help="Of several frequencies, this one; by default the carrier.")
    ] = None,
    level_dbm: Annotated[
        float | None, typer.Option(metavar="DBM", help="Of a scan's source levels, only this one.")
    ] = None,
    position: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=VALUE", help="Of several positions, this one, such as azimuth_deg=30. One an axis."),
    ] = None,
    coupling: CouplingFile = None,
    save_coupling: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the coupling that was found, as .npz for --coupling.")
    ] = None,
    strict: Strict = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit one link to any lab's log of patterns and powers, and find its best pattern.

    A log needs --bits, and --elements or else --rows and --columns. With rows and columns, coupling between the
    elements is fitted too, where that predicts better. A folder knows all of these, and its level and state table.

    \b
    Examples:
      irsctl fit log.csv --rows 16 --columns 16 --bits 1 -o link.npz
      irsctl fit my-scan --frequency-hz 5.5e9 --position azimuth_deg=30
    """
    from controller.formats import fitted as files
    from controller.offline.fit import Log, fit_log

    if output and save_coupling and output.resolve() == save_coupling.resolve():
        raise InputError(f"{output}: the link and the coupling need a file each")
    for path in (output, save_coupling):
        if path and path.is_file():
            _refuse_to_replace_input(path, [readings, states, coupling])
        if path and path.is_file() and not force:
            raise InputError(f"{path} already exists; choose another name, or replace it with --force")
    setpoint = link, frequency_hz, level_dbm, _position(position or [])
    result = fit_log(Log(readings, elements, bits, rows, columns, states, carrier_hz, source_dbm, *setpoint, coupling))
    fitted, shape = result.fit, (result.surface.rows, result.surface.columns)
    if output:
        files.save_link(fitted.direct, fitted.cascade, output, overwrite=force, coupling=fitted.coupling)
    for text in fitted.warnings:
        warn(text)
    if save_coupling and fitted.surface_coupling:
        files.save_coupling(fitted.surface_coupling, save_coupling, shape, result.frequency_hz, overwrite=force)
    elif save_coupling:
        warn(f"no coupling was fitted, so {save_coupling} is not written")
    facts = _facts(result)
    if as_json:
        say_json(facts)
    else:
        _say(facts)
        say(f"Link: {output}" if output else "Not saved: name a file with -o.")
    if strict and not fitted.trusted:
        raise typer.Exit(FAILED)


def _refuse_to_replace_input(path: Path, inputs: list[Path | None]) -> None:
    """Refuse to write over a file that the fit reads, or one that a job stored in its folder, even with --force."""
    if any(each and each.is_file() and path.samefile(each) for each in inputs):
        raise InputError(f"{path}: this is a file to be read; choose another name")
    folder = next((each for each in path.resolve().parents[:2] if (each / "summary.json").is_file()), None)
    if folder and path.resolve().relative_to(folder).parts[0] in _PARTS_OF_A_JOB:
        raise InputError(f"{path}: this file is part of the run folder; choose another name")


def _position(options: list[str]) -> dict[str, float]:
    position = {}
    for option in options:
        axis, _, text = (part.strip() for part in option.partition("="))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not axis or axis in position or not math.isfinite(value):
            raise InputError(f"--position {option}: give each axis one number, as in --position azimuth_deg=30")
        position[axis] = value
    return position


def _facts(result: "FittedLog") -> dict[str, Any]:
    from controller.formats.pattern import format_pattern
    from controller.model.units import to_db

    fitted, bits = result.fit, result.surface.bits
    return {
        "model": fitted.model,
        "trusted": fitted.trusted,
        "held_out_rms_db": fitted.held_out_rms_db if math.isfinite(fitted.held_out_rms_db) else None,
        "best_pattern": format_pattern(fitted.best_codes, bits),
        "best_power_dbm": float(to_db(fitted.best_power)) + result.offset_db,
        "best_gain_db": float(to_db(fitted.best_power)) if result.is_gain else None,
        "best_was_read": result.best_was_read,
        "measured_pattern": None if fitted.measured_codes is None else format_pattern(fitted.measured_codes, bits),
        "measured_power_dbm": fitted.measured_power and float(to_db(fitted.measured_power)) + result.offset_db,
        "unit": result.unit,
        "expected_loss_db": fitted.expected_loss_db if math.isfinite(fitted.expected_loss_db) else None,
        "dead_elements": fitted.dead_elements,
        "outliers": fitted.outliers,
        "warnings": fitted.warnings,
        "doubts": [doubt.code for doubt in fitted.doubts],
    }


def _say(facts: dict[str, Any]) -> None:
    if facts["model"] == "coupled":
        say("The elements couple to each other, and the fit includes that.")
    elif facts["model"] == "line-of-sight":
        say("The readings are too few to fix each element, so the fit assumes line of sight.")
    if facts["held_out_rms_db"] is not None:
        say(
            f"Held-out error: {facts['held_out_rms_db']:.2f} dB RMS (on readings kept back from the fit), "
            f"with {len(facts['outliers'])} outlier(s) set aside"
        )
    if facts["dead_elements"]:
        say(f"Elements that look dead, or lie in a deep fade: {', '.join(map(str, facts['dead_elements']))}")
    say(f"Best pattern: {facts['best_pattern']}")
    doubt = "" if facts["trusted"] else " (not to be trusted: see the warning)"
    gain = "" if facts["best_gain_db"] is None else f", a gain of {facts['best_gain_db']:.2f} dB"
    say(f"Its predicted power: {facts['best_power_dbm']:.2f} {facts['unit']}{gain}{doubt}")
    if not facts["best_was_read"]:
        say("No reading in the log is of that pattern: measure it before you rely on it.")
    if facts["measured_power_dbm"] is not None:
        which = "that one" if facts["measured_pattern"] == facts["best_pattern"] else facts["measured_pattern"]
        say(f"Strongest measured pattern: {which}, at {facts['measured_power_dbm']:.2f} {facts['unit']}")
