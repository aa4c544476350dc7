"""A first lab file for a bench, with every key that a newcomer must look at and a comment on each."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_BITS, MAX_SENSORS
from controller.formats.io.output import write_file
from controller.lab.lab import Lab
from controller.lab.places import bench_defaults, bench_distance_m
from controller.lab.toml import parse_toml
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S
from controller.model.units import check_radio_frequency

JOBS = {
    "scan": "measure patterns or steered beams at a receiver",
    "focus": "find the best pattern for a receiver",
    "sensors": "power sensors, and schedule their data",
}
BOARDS = {
    "none": "no board yet, so only --dry-run",
    "bridge": "PIN diodes behind shift registers, on an Arduino with irsctl's firmware",
    "varactor": "varactors behind SPI DACs, on such an Arduino",
    "opensourceris": "the OpenSourceRIS, which brings its own size and states",
    "line": "a board of your own that takes a pattern as one message",
}
_VISA = "TCPIP::192.0.2.10::INSTR"


@dataclass(frozen=True)
class InstrumentChoice:
    """What `init` writes for one `--instrument`."""

    name: str
    driver: str
    kind: str
    address_like: str


INSTRUMENTS = {
    "generator": InstrumentChoice("generator", "visa", "generator", _VISA),
    "analyser": InstrumentChoice("analyser", "visa", "analyser", _VISA),
    "power-sensor": InstrumentChoice("power_sensor", "visa", "power-sensor", _VISA),
    "vna": InstrumentChoice("vna", "visa", "vna", _VISA),
    "dc-meter": InstrumentChoice("dmm", "visa", "dc-meter", _VISA),
    "source-meter": InstrumentChoice("smu", "visa", "source-meter", _VISA),
    "sdr-receiver": InstrumentChoice("receiver", "soapy", "sdr-receiver", "driver=uhd"),
    "sdr-source": InstrumentChoice("transmitter", "soapy", "sdr-source", "driver=hackrf"),
    "rtl_tcp": InstrumentChoice("receiver", "rtl_tcp", "sdr-receiver", "127.0.0.1:1234"),
    "tinysa": InstrumentChoice("analyser", "tinysa", "analyser", "COM6"),
    "tinysa-ultra": InstrumentChoice("analyser", "tinysa-ultra", "analyser", "COM6"),
    "tinysa-generator": InstrumentChoice("generator", "tinysa", "generator", "COM4"),
    "tinysa-ultra-generator": InstrumentChoice("generator", "tinysa-ultra", "generator", "COM4"),
    "nanovna": InstrumentChoice("vna", "nanovna", "vna", "COM6"),
    "nanovna-v2": InstrumentChoice("vna", "nanovna-v2", "vna", "COM6"),
    "litevna": InstrumentChoice("vna", "litevna", "vna", "COM6"),
}


@dataclass(frozen=True)
class Starter:
    """What is known of a bench. With sensors, but no board and no instruments, it is the paper's scenario."""

    carrier_hz: float = 5.53e9
    size: tuple[int, int] | None = None
    """Rows and columns."""
    bits: int | None = None
    pitch_m: float | None = None
    sensors: int | None = None
    board: str = "none"
    port: str | None = None
    bias_v: Sequence[float] = ()
    """A varactor's bias for each code."""
    instruments: Sequence[str] = ()
    """Each is a key of `INSTRUMENTS`, and perhaps `=ADDRESS`."""
    job: str = "sensors"
    """A key of `JOBS`. A lab with sensors can do the other jobs too."""


def write_starter(path: Path, starter: Starter, overwrite: bool) -> Lab:
    """Write the lab file and, for a varactor, a state table beside it. Nothing is left if they do not load."""
    states_path = path.with_name(f"{path.stem}-states.csv")
    text = _lab_text(starter, states_path.name)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")
    is_new = bool(starter.bias_v) and not states_path.exists()
    if starter.bias_v:
        write_file(states_path, _states_text(starter.bias_v).encode(), overwrite=overwrite)
    try:
        lab = Lab(parse_toml(text, path), path)
    except InputError as error:
        if is_new:
            states_path.unlink()
        raise InputError(f"{path} was not written: {str(error).removeprefix(f'{path}: ')}") from None
    write_file(path, text.encode(), overwrite=overwrite)
    return lab


def _lab_text(starter: Starter, states_name: str) -> str:
    import jinja2

    _check(starter)
    has_sensors = starter.job == "sensors"
    is_paper = has_sensors and starter.board == "none" and not starter.instruments
    if is_paper:
        default_size = 1, 30
    elif starter.board == "opensourceris":
        default_size = 16, 16
    else:
        default_size = 8, 8
    rows, columns = starter.size or default_size
    wavelength_m = SPEED_OF_LIGHT_M_PER_S / starter.carrier_hz
    pitch_m = starter.pitch_m or float(f"{wavelength_m / 2:.3g}")
    distance_m = bench_distance_m(pitch_m * max(rows, columns))
    sensors = starter.sensors or (6 if is_paper else 1)
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined)
    environment.filters["quoted"] = lambda text: json.dumps(text, ensure_ascii=False)
    template = environment.from_string(Path(__file__).with_name("starter.toml.j2").read_text(encoding="utf-8"))
    text = template.render(
        starter=starter,
        has_sensors=has_sensors,
        is_paper=is_paper,
        carrier_hz=f"{starter.carrier_hz / 1e9:.12g}e9",
        rows=rows,
        columns=columns,
        bits=starter.bits or (2 if is_paper else 1),
        pitch_m=pitch_m,
        states_name=states_name,
        sensors=sensors,
        source_m=_place_m(distance_m, -30),
        access_point_m=_place_m(2 * distance_m, 25),
        sensors_m=[_place_m(distance_m, angle) for angle in np.linspace(10, 55, sensors)],
        room=bench_defaults(wavelength_m),
        instruments=_instruments(starter.instruments),
    )
    return "\n".join(map(_aligned, text.split("\n")))


def _check(starter: Starter) -> None:
    if starter.job not in JOBS:
        raise InputError(f"--job {starter.job}: choose one of {', '.join(JOBS)}")
    if starter.sensors is not None and starter.job != "sensors":
        raise InputError("--sensors is for --job sensors; for more receivers, add a [links.NAME] for each to the file")
    if starter.board not in BOARDS:
        raise InputError(f"--board {starter.board}: choose one of {', '.join(BOARDS)}")
    check_radio_frequency(starter.carrier_hz, "--carrier-hz")
    if (starter.board == "varactor") != bool(starter.bias_v):
        raise InputError("--board varactor and --bias-v, the bias of each code as in 0,2.5,5,10, go together")
    if starter.bias_v and starter.bits not in (None, (len(starter.bias_v) - 1).bit_length()):
        raise InputError(f"--bias-v gives {len(starter.bias_v)} codes, which is not --bits {starter.bits}; drop --bits")
    if starter.port and starter.board == "none":
        raise InputError("--port says where a board is plugged in, so it needs --board")
    if starter.board == "opensourceris" and (starter.size not in (None, (16, 16)) or starter.bits not in (None, 1)):
        raise InputError("an OpenSourceRIS has 16x16 elements of 1 bit; leave out --size and --bits")
    for name, count, most in (("--bits", starter.bits, MAX_BITS), ("--sensors", starter.sensors, MAX_SENSORS)):
        if count is not None and not 1 <= count <= most:
            raise InputError(f"{name} {count}: give a number from 1 to {most}")
    if starter.pitch_m is not None and not 0 < starter.pitch_m < math.inf:
        raise InputError(f"--pitch-m {starter.pitch_m:g}: give the distance between elements, such as 0.025")


def _instruments(given: Sequence[str]) -> dict[str, tuple[InstrumentChoice, str]]:
    """The choice and address of each instrument, by its name in the lab file."""
    instruments: dict[str, tuple[InstrumentChoice, str]] = {}
    for text in given:
        word, _, address = (part.strip() for part in text.partition("="))
        choice = INSTRUMENTS.get(word.lower().replace("analyzer", "analyser"))
        if choice is None:
            raise InputError(f"--instrument {text}: give KIND or KIND=ADDRESS, with one of {', '.join(INSTRUMENTS)}")
        names = (choice.name, *(f"{choice.name}_{number}" for number in range(2, len(given) + 1)))
        instruments[next(name for name in names if name not in instruments)] = choice, address
    return instruments


def _place_m(distance_m: float, azimuth_deg: float) -> list[float]:
    azimuth = math.radians(azimuth_deg)
    return [round(distance_m * math.sin(azimuth), 2), round(-distance_m * math.cos(azimuth), 2), 0]


def _states_text(bias_v: Sequence[float]) -> str:
    rows = [f"{code},0,{360 * code / len(bias_v):g},{bias:g}\n" for code, bias in enumerate(bias_v)]
    return "code,magnitude_db,phase_deg,bias_v\n" + "".join(rows)


def _aligned(line: str) -> str:
    """Align a comment that follows a key. The template marks it with ` ## `."""
    key, mark, comment = line.rpartition(" ## ")
    return f"{key:<29} # {comment}" if mark else line
