"""irsctl fit"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say, warn
from controller.cli.options import Force


def fit(
    readings: Annotated[Path, typer.Argument(help="A CSV file with pattern and power_dbm.", show_default=False)],
    elements: Annotated[int, typer.Option(metavar="N", help="Elements in a pattern.")],
    bits: Annotated[int, typer.Option(metavar="B", help="Bits an element.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="LINK", help="The .npz to write.")] = None,
    states: Annotated[Path | None, typer.Option(metavar="CSV", help="A state table; by default the ideal one.")] = None,
    carrier_hz: Annotated[float | None, typer.Option(help="Where to read a state table with frequencies.")] = None,
    source_dbm: Annotated[float | None, typer.Option(help="The source's level, to fit gain and not mW.")] = None,
    link: Annotated[str | None, typer.Option(help="The link to take from a run's readings.csv.")] = None,
    force: Force = False,
) -> None:
    """Fit one link to any lab's log of patterns and powers."""
    from controller.formats.channels import save_link
    from controller.formats.pattern import format_pattern
    from controller.model.units import to_db

    fitted = controller.fit(
        readings, elements, bits, states=states, carrier_hz=carrier_hz, source_dbm=source_dbm, link=link
    )
    if output:
        save_link(fitted.direct, fitted.cascade, output, overwrite=force)
    for text in fitted.warnings:
        warn(text)
    if fitted.held_out_rms_db >= 0:
        say(f"Held-out error: {fitted.held_out_rms_db:.2f} dB RMS, with {len(fitted.outliers)} outlier(s) set aside")
    if fitted.dead_elements:
        say(f"Elements that look dead: {', '.join(map(str, fitted.dead_elements))}")
    say(f"Best pattern: {format_pattern(fitted.best_codes, bits)}")
    doubt = "" if fitted.trusted else " (not to be trusted: see the warning)"
    say(f"Its predicted power: {to_db(fitted.best_power) + (source_dbm or 0.0):.2f} dBm{doubt}")
    say(f"Link: {output}" if output else "Not saved: name a file with -o.")
