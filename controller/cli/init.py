"""The command that writes a first lab file: init."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.console import say
from controller.cli.options import Force
from controller.model.errors import InputError

if TYPE_CHECKING:
    from controller.lab.starter import Starter


def init(
    path: Annotated[Path | None, typer.Argument(metavar="LAB", help="The file; by default lab.toml.")] = None,
    job: Annotated[
        str | None,
        typer.Option(
            "--job",
            metavar="JOB",
            help="scan (measure patterns or steered beams), focus (find the best pattern), or sensors (power them and "
            "schedule their data). By default sensors, whose longer file serves all three.",
        ),
    ] = None,
    ask: Annotated[bool, typer.Option("--ask", help="Ask for the job, carrier, board, size and instruments.")] = False,
    carrier_hz: Annotated[float, typer.Option(metavar="HZ", help="By default 5.53e9.", show_default=False)] = 5.53e9,
    size: Annotated[str | None, typer.Option(metavar="ROWSxCOLUMNS", help="The elements, such as 16x16.")] = None,
    bits: Annotated[int | None, typer.Option(metavar="N", help="Bits an element: 1 for one PIN diode.")] = None,
    pitch_m: Annotated[
        float | None, typer.Option(metavar="M", help="Between elements; by default half a wavelength.")
    ] = None,
    sensors: Annotated[int | None, typer.Option(metavar="N", help="How many sensors.")] = None,
    board: Annotated[
        str,
        typer.Option(
            metavar="KIND",
            help="bridge (PIN diodes behind shift registers, on an Arduino), varactor (DACs, on an Arduino), "
            "opensourceris, line (your own board, which takes a pattern as one message), or none.",
        ),
    ] = "none",
    port: Annotated[str | None, typer.Option(metavar="NAME", help="The board's: COM5, or /dev/ttyUSB0.")] = None,
    bias_v: Annotated[str | None, typer.Option(metavar="LIST", help="A varactor's bias for each code.")] = None,
    instrument: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND[=ADDRESS]",
            help="May be repeated. Over VISA: generator, analyser, power-sensor, vna, dc-meter, source-meter. Radios: "
            "sdr-receiver, sdr-source, rtl_tcp. Pocket instruments: tinysa, tinysa-ultra, tinysa-generator, "
            "tinysa-ultra-generator, nanovna, nanovna-v2, litevna.",
        ),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="LAB", help="The same as LAB.")] = None,
    force: Force = False,
) -> None:
    """Write a commented lab file for your job and your bench.

    With no job, no board and no instrument, it describes the paper's scenario, which runs with --dry-run.

    \b
    Examples:
      irsctl init --ask
      irsctl init --job focus --carrier-hz 2.45e9 --board bridge --port COM5 --instrument litevna=COM6
    """
    from controller.formats.ranges import parse_values
    from controller.lab.starter import Starter, write_starter

    if output and path and output != path:
        raise InputError(f"{path} and -o {output} both name the file to write; give one")
    path = output or path or Path("lab.toml")
    biases_v = parse_values("--bias-v", bias_v) if bias_v else []
    starter = Starter(carrier_hz, _size(size), bits, pitch_m, sensors, board, port, biases_v, instrument or [])
    if job is not None:
        starter = replace(starter, job=job.lower())
    if ask and (force or not path.exists()):
        try:
            if job is None and sensors is None and sys.stdin.isatty():  # A script's answers begin with the carrier.
                job = _asked_job()
                starter = replace(starter, job=job)
            starter = _asked(starter)
        except typer.Abort:
            raise InputError(f"a question got no answer, so {path} was not written") from None
    write_starter(path, starter, overwrite=force)
    hint = "" if job or sensors else " It has sensors; --job scan or --job focus writes a shorter file with none."
    distances = "" if starter.job == "focus" else "Put in your distances. "
    say(f"Wrote {path}.{hint} {distances}Mind any line marked FILL IN or CHECK. Then:")
    for command in _next_commands(starter, f'"{path}"' if " " in str(path) else str(path)):
        say(f"  irsctl {command}")


def _next_commands(starter: "Starter", lab: str) -> list[str]:
    """The commands that do the starter's job, as dry runs until every device has an address."""
    is_ready = starter.port and starter.instruments and all("=" in each for each in starter.instruments)
    dry_run = "" if is_ready else " --dry-run"
    commands = [f"doctor {lab}{dry_run}"]
    if starter.job != "focus":
        commands.append(f"scan {lab} --steer-deg -60:60:5 -o beams{dry_run}")
    commands.append(f"focus {lab} -o focused{dry_run}")
    if starter.job == "sensors":
        commands.append(f"sound {lab} -o sounding{dry_run}")
        commands.append(f"plan {lab} --channels sounding -o plan.json")
        commands.append(f"run {lab} plan.json -o run{dry_run}")
    return commands


def _size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    size = re.fullmatch(r"\s*(\d{1,6})\s*[xX×*,]\s*(\d{1,6})\s*", text)
    if not size:
        raise InputError(f"the size {text!r} must be ROWSxCOLUMNS, such as 16x16")
    return int(size[1]), int(size[2])


def _asked_job() -> str:
    from controller.lab.starter import JOBS

    say("\n".join(f"  {name}: {meaning}" for name, meaning in JOBS.items()))
    return _chosen("What do you want to do", list(JOBS), "focus")


def _asked(given: "Starter") -> "Starter":
    """Ask about the bench. The options that were given are the default answers."""
    from controller.formats.ranges import parse_values
    from controller.lab.starter import BOARDS, INSTRUMENTS

    while not 1e-4 <= (carrier_ghz := typer.prompt("Carrier in GHz", given.carrier_hz / 1e9, type=float)) <= 1e3:
        say("Give it in GHz, such as 5.8")
    say("\n".join(f"  {name}: {meaning}" for name, meaning in BOARDS.items()))
    board = _chosen("Board", list(BOARDS), "bridge" if given.board == "none" else given.board)
    starter = replace(given, carrier_hz=carrier_ghz * 1e9, board=board)
    if board != "none":
        starter = replace(starter, port=typer.prompt("Its port, if you know it", given.port or "") or None)
    if board != "opensourceris":
        starter = replace(starter, size=_asked_size(given.size or (8, 8)))
        pitch_mm = typer.prompt("Pitch in mm", round((given.pitch_m or 0.15 / carrier_ghz) * 1e3, 1), type=float)
        starter = replace(starter, pitch_m=round(pitch_mm / 1e3, 6))
    if board == "varactor":
        biases = typer.prompt("The bias of each code in volts, with commas", ",".join(map(str, given.bias_v)) or None)
        starter = replace(starter, bias_v=parse_values("the biases", biases))
    elif board != "opensourceris":
        starter = replace(starter, bits=typer.prompt("Bits an element", given.bits or 1, type=int))
    instruments = list(given.instruments)
    say(f"  {', '.join(INSTRUMENTS)}")
    while (kind := _chosen("Add an instrument", [*INSTRUMENTS, "done"], "done")) != "done":
        address = typer.prompt(f"Its address, like {INSTRUMENTS[kind].address_like}, if you know it", "")
        instruments.append(f"{kind}={address}" if address else kind)
    return replace(starter, instruments=instruments)


def _chosen(question: str, choices: list[str], default: str) -> str:
    while (answer := typer.prompt(question, default).strip().lower()) not in choices:
        say(f"Answer with one of: {', '.join(choices)}")
    return str(answer)


def _asked_size(default: tuple[int, int]) -> tuple[int, int] | None:
    while True:
        try:
            return _size(typer.prompt("Rows x columns", "{}x{}".format(*default)))
        except InputError as error:
            say(str(error))
