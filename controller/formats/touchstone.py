"""Touchstone 1 and 2 files, as network analysers, field solvers and libraries write them.

scikit-rf's parser is not used: it scales the Y, G and H parameters of version 1 as if they were impedances, leaves half
of a triangular two-port matrix unset, and takes any step back in frequency for the start of noise data.
"""

import math
import re
from pathlib import Path

import numpy as np

from controller.formats.io.table import NO_VALUE
from controller.formats.sweep import Sweep, from_pairs, ordered_sweep
from controller.formats.touchstone_text import OptionLine, TouchstoneText, resistances_ohm, split_touchstone
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

SUFFIX = re.compile(r"\.(?:[syzgh](\d{1,9})p|snp|ts)", re.IGNORECASE)
_NOISE_ROW = 5
"""The numbers in a row of a two-port's noise parameters."""
_log = WarningLog(__name__)


def is_touchstone(path: Path) -> bool:
    """Whether the name ends as a Touchstone file's does."""
    return bool(SUFFIX.fullmatch(path.suffix))


def read_touchstone(path: Path) -> Sweep:
    """The S-parameters of a file with any number of ports. Z, Y, H and G parameters are converted."""
    text = split_touchstone(path)
    if text.options is None or not text.lines:
        raise InputError(f"{path}: it holds no data")
    ports = _ports(path, text)
    rows = _rows(path, text, ports)
    promised = text.keywords.get("number of frequencies")
    if promised and promised.lstrip("0") != str(len(rows)):
        raise InputError(f"{path}: it promises {promised} frequencies, but holds {len(rows)}")
    rows[:, 1:][np.isfinite(rows[:, 1:]) & (rows[:, 1:] > NO_VALUE)] = np.nan
    values = from_pairs(rows[:, 1::2], rows[:, 2::2], text.options.form)
    if np.isnan(values).all():
        raise InputError(f"{path}, line {min(text.lines)}: 'nan' is not a number, and the file holds nothing else")
    if text.options.form == "ma" and 2 * (rows[:, 1::2] < 0).sum() > values.size:
        _log.warning("%s: most magnitudes are negative; should its option line say DB or RI, and not MA?", path)
    matrices = _matrices(values, ports, text.keywords)
    reference_ohm = _references_ohm(path, text, text.options, ports)
    if text.options.parameter != "s":
        is_normalised = not text.keywords.get("version", "1").startswith("2")
        ohm = None if is_normalised else reference_ohm
        if reference_ohm is None:
            ohm = reference_ohm = np.full(ports, 50.0)
        matrices = _scattering(path, matrices, text.options.parameter, ohm)
    if order := text.keywords.get("mixed mode order"):
        matrices = _in_port_order(path, matrices, order)
    return ordered_sweep(path, rows[:, 0] * text.options.unit_hz, matrices, reference_ohm)


def transmission_text(frequency_hz: Real, s21: Complex, comment: str) -> str:
    """S21 (F,) as a two-port file, with zeros for the parameters that were not measured."""
    rows = (f"{hz:.3f} 0 0 {s.real:.9e} {s.imag:.9e} 0 0 0 0\n" for hz, s in zip(frequency_hz, s21, strict=True))
    return f"! {comment}\n# Hz S RI R 50\n" + "".join(rows)


def _ports(path: Path, text: TouchstoneText) -> int:
    """The number of ports, as the keyword or the file's name gives it.

    A version 1 file that is misnamed, or named .txt, shows it by its rows.
    """
    if (stated := text.keywords.get("number of ports")) is not None:
        if not re.fullmatch(r"0*[1-9]\d{0,8}", stated):
            raise InputError(f"{path}: [Number of Ports] is {stated[:20]!r}, and must be a whole number from 1")
        return int(stated)
    suffix = SUFFIX.fullmatch(path.suffix)
    named = int(suffix[1]) if suffix and suffix[1] else 0
    counts = np.array([len(numbers) for numbers in text.lines.values()])
    starts = np.flatnonzero(counts % 2)  # Values come in pairs, so a frequency makes a line's count odd.
    lengths = np.add.reduceat(counts, starts) if counts[0] % 2 else np.array([0])
    shown = math.isqrt(int(lengths[0]) // 2)
    is_shown = shown > 0 and (lengths == 1 + 2 * shown**2).all()
    if not named and not is_shown:
        raise InputError(f"{path}: the number of ports is unknown; end a Touchstone 1 file's name in .s1p, .s2p, ...")
    if named and named != shown and is_shown and len(lengths) > 1 and max(named, shown) <= 2:
        _log.warning("%s: its rows are those of a %d-port file, and it is read as one", path, shown)
        return shown
    return named or shown


def _rows(path: Path, text: TouchstoneText, ports: int) -> Real:
    """The numbers with a row for each frequency. In the file a row starts a line, and may run over several."""
    shape = text.keywords.get("matrix format", "full")
    if shape not in ("full", "lower", "upper"):
        raise InputError(f"{path}: [Matrix Format] is {shape[:20]!r}, and must be Full, Lower or Upper")
    width = 1 + (2 * ports**2 if shape == "full" else ports * (ports + 1))
    lines = list(text.lines.items())
    if ports == 2 and "network data" not in text.keywords:
        lines = _without_noise(lines)
    rows: list[list[float]] = []
    first_line = 0
    for line, numbers in lines:
        if rows and len(rows[-1]) < width:
            if len(numbers) % 2 and "network data" not in text.keywords:
                break
            rows[-1] += numbers
        else:
            rows.append(numbers)
            first_line = line
        if len(rows[-1]) > width:
            break
    if len(rows[-1]) != width:
        raise InputError(
            f"{path}, line {first_line}: the numbers do not make whole rows of a {ports}-port Touchstone file, which "
            f"has {width:,} for each frequency; is it cut short?"
        )
    return np.array(rows)


def _without_noise(lines: list[tuple[int, list[float]]]) -> list[tuple[int, list[float]]]:
    """Drop the noise parameters from a file's lines.

    In version 1, only their length and a step back in frequency mark the noise parameters that end a two-port.
    """
    end = len(lines)
    while end and len(lines[end - 1][1]) == _NOISE_ROW:
        end -= 1
    if end in (0, len(lines)):
        return lines
    is_cut_row = end == len(lines) - 1 and lines[end][1][0] > lines[end - 1][1][0]
    return lines if is_cut_row else lines[:end]


def _matrices(values: Complex, ports: int, keywords: dict[str, str]) -> Complex:
    """Arrange each frequency's values as matrices (F, P, P).

    They run row by row, except that a two-port's have 21 before 12.
    """
    shape = keywords.get("matrix format", "full")
    if shape == "full":
        matrices = values.reshape(-1, ports, ports)
        by_column = ports == 2 and not keywords.get("two port data order", "").startswith("12")
        return matrices.transpose(0, 2, 1) if by_column else matrices
    rows, columns = np.tril_indices(ports) if shape == "lower" else np.triu_indices(ports)
    matrices = np.zeros((len(values), ports, ports), complex)
    matrices[:, rows, columns] = matrices[:, columns, rows] = values
    return matrices


def _references_ohm(path: Path, text: TouchstoneText, options: OptionLine, ports: int) -> Real | None:
    ohm = resistances_ohm(text.keywords["reference"]) if "reference" in text.keywords else options.reference_ohm
    if len(ohm) in (1, ports):
        return np.full(ports, ohm)
    if ohm and options.parameter != "s":
        raise InputError(f"{path}: it gives {len(ohm)} reference resistances for {ports} ports")
    return None


def _scattering(path: Path, matrices: Complex, parameter: str, reference_ohm: Real | None) -> Complex:
    """S from Z, Y, H or G matrices (F, P, P); with no `reference_ohm`, they are already normalised.

    With waves a and b, a port's normalised voltage is a + b and its current a − b. Let σ be +1 at a port whose voltage
    the matrix M gives, and −1 at one whose current it gives. Then a + σb = M(a − σb), so S = σ(M + I)⁻¹(M − I).
    """
    ports = matrices.shape[1]
    if parameter in "hg" and ports != 2:
        raise InputError(f"{path}: {parameter.upper()} parameters describe two ports, and it has {ports}")
    signs = np.full(ports, {"z": 1, "y": -1, "h": (1, -1), "g": (-1, 1)}[parameter])
    if np.isinf(matrices).any():
        return matrices
    if reference_ohm is not None:
        scale = reference_ohm ** (-signs / 2)
        matrices = matrices * np.outer(scale, scale)
    try:
        return signs[:, None] * np.linalg.solve(matrices + np.eye(ports), matrices - np.eye(ports))
    except np.linalg.LinAlgError:
        raise InputError(f"{path}: these {parameter.upper()} parameters are not those of a passive network") from None


def _in_port_order(path: Path, matrices: Complex, order: str) -> Complex:
    """Mixed-mode matrices with each pair's differential mode at its lower port, and its common mode at the higher."""
    places = []
    for mode, first, second in re.findall(r"([dcs])\s*(\d{1,9})(?:\s*,\s*(\d{1,9}))?", order):
        pair = sorted((int(first), int(second or first)))
        places.append(pair[1] if mode == "c" else pair[0])
    if sorted(places) != list(range(1, matrices.shape[1] + 1)):
        raise InputError(f"{path}: [Mixed-Mode Order] does not name each port once")
    if re.search("[dc]", order):
        _log.warning("%s holds mixed-mode parameters: a pair's lower port stands for its differential mode", path)
    by_port = np.argsort(places)
    return matrices[:, by_port][:, :, by_port]
