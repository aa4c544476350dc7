"""Turn a network analyser's files, one for each state or bias, into a state table at the carrier."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.estimation.state_table import array_gain, at_frequency, choose_states, time_gate
from controller.formats.io.limits import MAX_BITS
from controller.formats.io.output import write_file
from controller.formats.touchstone import is_touchstone, read_touchstone
from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.units import to_db
from controller.reports.calibration_plot import calibration_png

_METAL_NAME = re.compile(r"(?<![a-z])(metal|plate|pec)(?![a-z])", re.IGNORECASE)
_EMPTY_NAME = re.compile(r"(?<![a-z])(empty|no[-_ ]?dut)(?![a-z])", re.IGNORECASE)
_BARE_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_VOLTAGE = re.compile(r"((?:^|(?<=[_ =]))-)?(?<![\d.,])(\d+)(?:[.,p](\d+))? ?(m?)v(\d*)(?![a-z])", re.IGNORECASE)
_MOST_CREDIBLE_DB = 3.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """S files were measured at F frequencies, and L of them became the states."""

    carrier_hz: float
    files: tuple[Path, ...]
    measured: Complex
    """Each file's reflection at the carrier, shape (S,)."""
    measured_bias_v: Real | None
    """Each file's bias, rising, shape (S,); None unless the files are named for voltages."""
    chosen: Indices
    """The file behind each code, shape (L,)."""
    frequency_hz: Real
    sweeps: Complex
    """Each file's reflection, shape (S, F)."""
    parameter: str
    metal: Path | None
    empty: Path | None
    warnings: tuple[str, ...]

    @property
    def states(self) -> Complex:
        return self.measured[self.chosen]

    @property
    def bias_v(self) -> Real | None:
        return None if self.measured_bias_v is None else self.measured_bias_v[self.chosen]

    @property
    def array_gain_db(self) -> float:
        """The gain of a large surface with these states, relative to one with every phase and no loss."""
        return float(to_db(array_gain(self.states)))

    def describe(self) -> str:
        """The references used, the file behind each code, and the array gain."""
        metal, empty = (path.name if path else "none" for path in (self.metal, self.empty))
        lines = [
            f"{self.parameter} at {self.carrier_hz / 1e9:g} GHz; metal reference: {metal}; empty reference: {empty}",
            "code  magnitude    phase" + ("" if self.bias_v is None else "      bias") + "  file",
        ]
        for code, state in enumerate(self.states):
            bias = "" if self.bias_v is None else f"{self.bias_v[code]:8g} V"
            level = f"{to_db(abs(state) ** 2):8.2f} dB{np.angle(state, deg=True):8.1f}°"
            lines.append(f"{code:4}{level}{bias}  {self.files[self.chosen[code]].name}")
        lines.append(f"Array gain: {self.array_gain_db:.2f} dB against a lossless surface with every phase")
        return "\n".join(lines)

    def save_table(self, path: Path | str, *, overwrite: bool = False) -> None:
        """Write the CSV file that a lab file's `states` names."""
        lines = ["code,magnitude_db,phase_deg,frequency_hz" + ("" if self.bias_v is None else ",bias_v")]
        for code, state in enumerate(self.states):
            line = f"{code},{to_db(abs(state) ** 2):.3f},{np.angle(state, deg=True):.2f},{self.carrier_hz:.0f}"
            lines.append(line + ("" if self.bias_v is None else f",{self.bias_v[code]:g}"))
        write_file(Path(path), "\n".join(lines) + "\n", overwrite=overwrite)

    def save_plot(self, path: Path | str, *, overwrite: bool = False) -> None:
        """Write a PNG image of the states, and of the sweeps behind them."""
        title = f"{len(self.chosen)} states at {self.carrier_hz / 1e9:g} GHz: array gain {self.array_gain_db:.2f} dB"
        image = calibration_png(
            self.frequency_hz, self.sweeps, self.carrier_hz, self.measured, self.measured_bias_v, self.chosen, title
        )
        write_file(Path(path), image, overwrite=overwrite)


def calibrate(
    files: Iterable[Path | str] | Path | str,
    carrier_hz: float,
    *,
    metal: Path | str | None = None,
    empty: Path | str | None = None,
    bits: int | None = None,
    max_bias_v: float | None = None,
    parameter: str | None = None,
    gate_ns: tuple[float, float] | None = None,
) -> Calibration:
    """Γ = (S − S_empty)/(S_metal − S_empty) for each Touchstone file, or each one in a folder.

    Files named for a metal plate or an empty fixture are the references, unless `metal` or `empty` name others. Files
    named for voltages are biases, of which the best 2^`bits` within ± `max_bias_v` are kept; otherwise they are the
    states, in order. `parameter` is S11 for one port and S21 for more, unless given. `gate_ns` is the start and
    stop of a time gate.
    """
    paths = _list_files([files] if isinstance(files, str | Path) else files)
    metal, paths = _take_reference(paths, metal, _METAL_NAME, "metal")
    empty, paths = _take_reference(paths, empty, _EMPTY_NAME, "empty")
    if not 2 <= len(paths) <= 2**MAX_BITS:
        raise InputError(f"a calibration needs 2 to {2**MAX_BITS} files besides the references, and got {len(paths)}")
    bias_v = _biases(paths, bits)
    if max_bias_v is not None:
        paths, bias_v = _within(paths, bias_v, max_bias_v, bits)
    if bias_v is not None:
        paths, bias_v = [paths[at] for at in np.argsort(bias_v)], np.sort(bias_v)

    frequency_hz, sweeps, parameter = _read_sweeps([*paths, *filter(None, (metal, empty))], parameter)
    if not frequency_hz[0] * (1 - 1e-9) <= carrier_hz <= frequency_hz[-1] * (1 + 1e-9):
        raise InputError(
            f"{paths[0]}: it covers {frequency_hz[0] / 1e9:g} to {frequency_hz[-1] / 1e9:g} GHz, "
            f"which does not include the carrier, {carrier_hz / 1e9:g} GHz"
        )
    if gate_ns:
        sweeps = time_gate(frequency_hz, sweeps, gate_ns[0] * 1e-9, gate_ns[1] * 1e-9)
    if empty:
        sweeps = sweeps[:-1] - sweeps[-1]
    if metal:
        if not sweeps[-1].all():
            raise InputError(f"{metal}: the metal plate's {parameter} is zero, or the same as the empty fixture's")
        sweeps = sweeps[:-1] / sweeps[-1]
    measured = at_frequency(frequency_hz, sweeps, carrier_hz)
    if np.abs(measured - measured[0]).max() <= 1e-9 * np.abs(measured).max():
        raise InputError(f"{paths[0]}: {parameter} is the same in every file, so switching would change nothing")
    chosen = np.arange(len(paths)) if bits is None else choose_states(measured, 2**bits)
    warnings = _warnings(measured, paths, has_metal=metal is not None)
    return Calibration(
        carrier_hz, tuple(paths), measured, bias_v, chosen, frequency_hz, sweeps, parameter, metal, empty, warnings
    )


def _list_files(files: Iterable[Path | str]) -> list[Path]:
    paths = []
    for path in _undo_wildcard_order([Path(file) for file in files]):
        if path.is_dir():
            found = [file for file in path.iterdir() if is_touchstone(file) and file.name[0] != "."]
            if not found:
                raise InputError(f"{path}: this folder holds no Touchstone files (.s1p, .s2p or .ts)")
            paths += sorted(found, key=_counting_order)
        else:
            paths.append(path)
    return paths


def _undo_wildcard_order(paths: list[Path]) -> list[Path]:
    """A shell's wildcard puts state10 before state2. Any order but an alphabetical one is the user's own, and stays."""
    series = [path for path in paths if re.search(r"\d", path.stem)]
    names = [path.name for path in series]
    alphabetical = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))  # by locale
    if names in alphabetical and len({re.sub(r"\d+", "", name) for name in names}) == 1:
        counted = iter(sorted(series, key=_counting_order))
        return [next(counted) if path in series else path for path in paths]
    return paths


def _counting_order(path: Path) -> str:
    """state2 before state10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.lower())


def _take_reference(
    paths: list[Path], given: Path | str | None, name: re.Pattern[str], kind: str
) -> tuple[Path | None, list[Path]]:
    """The reference of this kind, and the paths without it."""
    named = [path for path in paths if name.search(path.stem)]
    if len(named) == len(paths):  # The word is part of every name, so it marks none.
        named = []
    if given is None and len(named) > 1:
        raise InputError(f"{named[0]} and {named[1]} both look like the {kind} reference; name one with --{kind}")
    reference = Path(given) if given is not None else next(iter(named), None)
    if reference is None:
        return None, paths
    return reference, [path for path in paths if path not in named and path.resolve() != reference.resolve()]


def _within(paths: list[Path], bias_v: Real | None, max_bias_v: float, bits: int | None) -> tuple[list[Path], Real]:
    if bias_v is None:
        raise InputError(f"--max-bias-v needs files that are named for their biases, such as 3.5V{paths[0].suffix}")
    kept = np.flatnonzero(np.abs(bias_v) <= max_bias_v)
    if len(kept) < 2 ** (bits or 1):
        raise InputError(f"{2 ** (bits or 1)} biases are needed, and only {len(kept)} are within {max_bias_v:g} V")
    return [paths[at] for at in kept], bias_v[kept]


def _biases(paths: list[Path], bits: int | None) -> Real | None:
    """Each file's voltage, or None if the files are states."""
    if bits is not None and not 1 <= bits <= MAX_BITS:
        raise InputError(f"bits must be from 1 to {MAX_BITS}, not {bits}")
    if bits is not None and len(paths) < 2**bits:
        raise InputError(f"{bits} bits need {2**bits} files besides the references, and got {len(paths)}")
    must_choose = bits is not None and len(paths) > 2**bits
    # Whole numbers alone may as well be codes, bit patterns or phases.
    if not must_choose and all(path.stem.isdecimal() for path in paths):
        return None
    voltages = [_voltage(path.stem) for path in paths]
    for at, (path, voltage) in enumerate(zip(paths, voltages, strict=True)):
        if voltage is None and must_choose:
            raise InputError(f"{path}: its name gives no bias; name it like 3.5{path.suffix} or bias_3.5V{path.suffix}")
        if voltage in voltages[:at] and None not in voltages:
            raise InputError(f"{path}: {paths[voltages.index(voltage)]} is already the file for {voltage:g} V")
    return None if None in voltages else np.array(voltages)


def _voltage(stem: str) -> float | None:
    """3.5 V from `3.5`, `bias_3.5V`, `3p5V`, `3V5` or `3500mV`."""
    if _BARE_NUMBER.fullmatch(stem):
        return float(stem.replace(",", "."))
    found = _VOLTAGE.findall(stem)
    if len(found) != 1:
        return None
    sign, whole, fraction, milli, fraction_after_unit = found[0]
    return float(f"{sign}{whole}.{fraction or fraction_after_unit}") / (1000 if milli else 1)


def _read_sweeps(paths: list[Path], parameter: str | None) -> tuple[Real, Complex, str]:
    """The common frequencies (F,), one parameter of each file (S, F), and that parameter's name."""
    sweeps = [read_touchstone(path) for path in paths]
    frequency_hz = sweeps[0].frequency_hz
    parameter = (parameter or ("S11" if sweeps[0].s.shape[1] == 1 else "S21")).upper()
    if not re.fullmatch(r"S[1-9][1-9]", parameter):
        raise InputError(f"{parameter!r} is not a parameter such as S11 or S21")
    out_port, in_port = int(parameter[1]), int(parameter[2])
    for path, sweep in zip(paths, sweeps, strict=True):
        if max(out_port, in_port) > sweep.s.shape[1]:
            raise InputError(f"{path}: a {sweep.s.shape[1]}-port file has no {parameter}")
        if len(sweep.frequency_hz) != len(frequency_hz) or not np.allclose(sweep.frequency_hz, frequency_hz, rtol=1e-6):
            raise InputError(f"{path}: its frequencies differ from those of {paths[0]}; measure all with one sweep")
    return frequency_hz, np.array([sweep.s[:, out_port - 1, in_port - 1] for sweep in sweeps]), parameter


def _warnings(measured: Complex, paths: list[Path], *, has_metal: bool) -> tuple[str, ...]:
    if not has_metal:
        return ("with no metal reference, the states include the loss and delay of the cables, antennas and path",)
    strongest = np.abs(measured).argmax()
    excess_db = to_db(abs(measured[strongest]) ** 2)
    if excess_db > _MOST_CREDIBLE_DB:
        return (
            f"{paths[strongest]} reflects {excess_db:.1f} dB more than the metal plate; check the references, "
            "or gate out other echoes",
        )
    return ()
