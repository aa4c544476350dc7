"""Turn a network analyser's files, one for each state or bias, into a state table at the carrier."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.estimation.state_table import array_gain, at_frequency, choose_states, time_gate
from controller.formats.io.limits import MAX_BITS
from controller.formats.io.output import write_file
from controller.formats.parameter_sweep import read_parameter_sweep
from controller.formats.sweep import Sweep
from controller.formats.sweep_names import NamedSweeps, list_sweeps, read_names, take_reference
from controller.formats.vna_csv import read_sweep
from controller.model.arrays import Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.units import to_db
from controller.offline import calibration_checks as checks
from controller.reports.calibration_plot import calibration_figure
from controller.reports.figures import FORMATS, figure_bytes

SIMULATED_SWEEP = "on a simulated bench"
"""Ends the first line of a sweep that a dry run saved."""
_MAX_FILES = 4096


@dataclass(frozen=True, eq=False)
class Calibration:
    """A state table, and the sweeps that it was made from.

    S files were measured at F frequencies, and L of them became the states.
    """

    carrier_hz: float
    files: tuple[Path, ...]
    """Of a state or bias that was measured several times, the first."""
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
    simulated: bool = False
    """The sweeps were taken on a simulated bench."""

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
        """A text of the references used, the file behind each code, and the array gain."""
        metal, empty = (path.name if path else "none" for path in (self.metal, self.empty))
        lines = [
            f"{self.parameter} at {self.carrier_hz / 1e9:g} GHz; metal reference: {metal}; empty reference: {empty}",
            "code  magnitude    phase" + ("" if self.bias_v is None else "      bias") + "  file",
        ]
        for code, state in enumerate(self.states):
            bias = "" if self.bias_v is None else f"{self.bias_v[code]:8g} V"
            level = f"{_level_db(state):8.2f} dB{np.angle(state, deg=True):8.1f}°"
            lines.append(f"{code:4}{level}{bias}  {self.files[self.chosen[code]].name}")
        lines.append(f"Array gain: {self.array_gain_db:.2f} dB against a lossless surface with every phase")
        return "\n".join(lines)

    def as_dict(self) -> dict[str, Any]:
        """What `describe` says and the warnings, ready for JSON."""
        return {
            "carrier_hz": self.carrier_hz,
            "parameter": self.parameter,
            "metal": str(self.metal) if self.metal else None,
            "empty": str(self.empty) if self.empty else None,
            "states": [
                {
                    "code": code,
                    "magnitude_db": float(_level_db(state)),
                    "phase_deg": float(np.angle(state, deg=True)),
                    "bias_v": None if self.bias_v is None else float(self.bias_v[code]),
                    "file": str(self.files[self.chosen[code]]),
                }
                for code, state in enumerate(self.states)
            ],
            "array_gain_db": self.array_gain_db,
            "simulated": self.simulated,
            "warnings": list(self.warnings),
        }

    def save_table(self, path: Path | str, *, overwrite: bool = False) -> None:
        """Write the CSV file that a lab file's `states` names."""
        columns = {
            "code": [str(code) for code in range(len(self.chosen))],
            "magnitude_db": [f"{level_db:.3f}" for level_db in _level_db(self.states)],
            "phase_deg": [f"{phase_deg:.2f}" for phase_deg in np.angle(self.states, deg=True)],
            "frequency_hz": [f"{self.carrier_hz:.0f}"] * len(self.chosen),
        }
        if self.bias_v is not None:
            columns["bias_v"] = [f"{bias_v:g}" for bias_v in self.bias_v]
        if self.simulated:
            columns["simulated"] = ["1"] * len(self.chosen)
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        write_file(Path(path), "".join(",".join(row) + "\n" for row in rows), overwrite=overwrite)

    def save_plot(self, path: Path | str, *, overwrite: bool = False) -> None:
        """Draw the states, and the sweeps behind them, as `.pdf` or `.svg`, or else as PNG."""
        title = f"{len(self.chosen)} states at {self.carrier_hz / 1e9:g} GHz: array gain {self.array_gain_db:.2f} dB"
        if self.simulated:
            title += " (simulated)"
        figure = calibration_figure(
            self.frequency_hz, self.sweeps, self.carrier_hz, self.measured, self.measured_bias_v, self.chosen, title
        )
        suffix = Path(path).suffix.lower().removeprefix(".")
        write_file(Path(path), figure_bytes(figure, suffix if suffix in FORMATS else "png"), overwrite=overwrite)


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
    """Make a state table from a network analyser's files.

    Γ = (S − S_empty)/(S_metal − S_empty) for each sweep, in Touchstone or CSV, or for each one in a folder.

    Files named for a metal plate or an empty fixture are the references, unless `metal` or `empty` name others. Files
    named for voltages are biases, of which the best 2^`bits` within ± `max_bias_v` are kept; otherwise they are the
    states, in order. Files whose names differ only in a run number are averaged. One file alone may be a solver's sweep
    of a variable. `parameter` is S11 for one port and S21 for more, unless given. `gate_ns` is a time gate's start and
    stop.
    """
    paths = list_sweeps([files] if isinstance(files, str | Path) else files)
    metal_runs, paths = take_reference(paths, metal, "metal")
    empty_runs, paths = take_reference(paths, empty, "empty")
    check_bits(bits)
    named, exported = _from_one_export(paths[0], bits) if len(paths) == 1 else (_from_names(paths, bits), {})
    named = _within_reach(named, bits, max_bias_v)
    groups = [*named.runs, *filter(None, (metal_runs, empty_runs))]
    frequency_hz, raw, parameter, doubts = _read_traces(groups, exported, parameter, carrier_hz)
    paths, warnings = [runs[0] for runs in named.runs], [*named.doubts, *doubts]

    sweeps = raw
    if gate_ns:
        sweeps = time_gate(frequency_hz, raw, gate_ns[0] * 1e-9, gate_ns[1] * 1e-9)
        echoes = raw[:-1] - raw[-1] if empty_runs else raw
        warnings += checks.gate_warnings(frequency_hz, echoes, gate_ns, carrier_hz, has_metal=bool(metal_runs))
    if empty_runs:
        sweeps = sweeps[:-1] - sweeps[-1]
    if metal_runs:
        if not at_frequency(frequency_hz, sweeps[-1:], carrier_hz).all():
            cause = f"the metal plate's {parameter} is zero, or the same as the empty fixture's"
            raise InputError(f"{metal_runs[0]}: {cause}")
        frequency_hz, sweeps = frequency_hz[sweeps[-1] != 0], sweeps[:, sweeps[-1] != 0]
        sweeps = sweeps[:-1] / sweeps[-1]
    measured = at_frequency(frequency_hz, sweeps, carrier_hz)
    if np.abs(measured - measured[0]).max() <= 1e-9 * np.abs(measured).max():
        raise InputError(f"{paths[0]}: {parameter} is the same in every file, so switching would change nothing")
    warnings += checks.state_warnings(measured, paths, has_metal=bool(metal_runs), are_states=named.bias_v is None)
    return Calibration(
        carrier_hz=carrier_hz,
        files=tuple(paths),
        measured=measured,
        measured_bias_v=named.bias_v,
        chosen=np.arange(len(paths)) if bits is None else choose_states(measured, 2**bits),
        frequency_hz=frequency_hz,
        sweeps=sweeps,
        parameter=parameter,
        metal=metal_runs[0] if metal_runs else None,
        empty=empty_runs[0] if empty_runs else None,
        warnings=tuple(warnings),
        simulated=any(_is_simulated(path) for runs in groups for path in runs if path not in exported),
    )


def _is_simulated(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(200).rstrip().endswith(SIMULATED_SWEEP.encode())


def check_bits(bits: int | None) -> None:
    if bits is not None and not 1 <= bits <= MAX_BITS:
        raise InputError(f"bits must be from 1 to {MAX_BITS}, not {bits}")


def _level_db(reflection: Any) -> Any:
    """A reflection in dB. One of exactly 0 gets a finite level, which a table can hold."""
    return to_db(np.maximum(np.abs(reflection), 1e-10) ** 2)


def _from_one_export(path: Path, bits: int | None) -> tuple[NamedSweeps, dict[Path, Sweep]]:
    """The states or biases of a solver's parameter sweep, and the sweep behind each one's name."""
    export = read_parameter_sweep(path)
    if export is None:
        read_sweep(path)  # If it is no sweep at all, that is the cause.
        raise InputError(
            f"{path}: a calibration needs 2 to {2**MAX_BITS} files besides the references, and got 1. One table will "
            "do if it has every state's sweep, and a column such as bias [V] or state that tells them apart"
        )
    count, needed = len(export.sweeps), 2 ** (bits or 1)
    if not needed <= count <= 2**MAX_BITS:
        raise InputError(f"{path}: it has {count} sweeps, and this calibration takes {needed} to {2**MAX_BITS}")
    if bits and count > needed and export.bias_v is None:
        raise InputError(
            f"{path}: --bits chooses among biases, and its {count} sweeps are states; head the column like bias [V], "
            "or leave out --bits"
        )
    bias_v = None if export.bias_v is None else np.array(export.bias_v)
    sweeps = {sweep.path: sweep for sweep in export.sweeps}
    return NamedSweeps([[name] for name in sweeps], bias_v, []), sweeps


def _from_names(paths: list[Path], bits: int | None) -> NamedSweeps:
    """The states or biases that the files are named for."""
    named = read_names(paths, None if bits is None else 2**bits) if 2 <= len(paths) <= _MAX_FILES else None
    count = len(named.runs) if named else len(paths)
    if named is None or not 2 <= count <= 2**MAX_BITS:
        raise InputError(f"a calibration needs 2 to {2**MAX_BITS} files besides the references, and got {count}")
    if bits and count < 2**bits:
        raise InputError(f"{bits} bits need {2**bits} files besides the references, and got {count}")
    return named


def _within_reach(named: NamedSweeps, bits: int | None, max_bias_v: float | None) -> NamedSweeps:
    """Drop the biases beyond `max_bias_v`."""
    needed = 2 ** (bits or 1)
    if max_bias_v is None:
        return named
    if named.bias_v is None:
        raise InputError(
            "--max-bias-v needs files that are named for their biases, such as 3.5V.s1p, or a column bias [V]"
        )
    kept = np.flatnonzero(np.abs(named.bias_v) <= max_bias_v)
    if len(kept) < needed:
        raise InputError(f"{needed} biases are needed, and only {len(kept)} are within {max_bias_v:g} V")
    return NamedSweeps([named.runs[at] for at in kept], named.bias_v[kept], named.doubts)


def _read_traces(
    groups: list[list[Path]], exported: Mapping[Path, Sweep], parameter: str | None, carrier_hz: float
) -> tuple[Real, Complex, str, list[str]]:
    """The frequencies (F,) at which every file has a value, each group's mean (S, F), its name, and any warnings.

    The sweeps that were `exported` together have been read already.
    """
    first = exported.get(groups[0][0]) or read_sweep(groups[0][0])
    parameter = parameter.upper() if parameter else _usual_parameter(first)
    if not re.fullmatch(r"S[1-9][1-9]", parameter):
        raise InputError(f"{parameter!r} is not a parameter such as S11 or S21")
    traces, doubts = [], []
    for paths in groups:
        sweeps = [first if path == first.path else exported.get(path) or read_sweep(path) for path in paths]
        traces.append(np.array([_trace(sweep, first, parameter, carrier_hz) for sweep in sweeps]))
        doubts += [doubt for sweep in sweeps for doubt in checks.sweep_warnings(sweep, first, carrier_hz)]
    is_known = np.isfinite(np.concatenate(traces)).all(axis=0)
    frequency_hz, traces = first.frequency_hz[is_known], [runs[:, is_known] for runs in traces]
    repeats = checks.repeat_warnings(groups, [at_frequency(frequency_hz, runs, carrier_hz) for runs in traces])
    return frequency_hz, np.array([runs.mean(axis=0) for runs in traces]), parameter, doubts[:1] + repeats


def _usual_parameter(sweep: Sweep) -> str:
    """The parameter to use by default: S21, or else the first that was measured.

    Analysers fill the rest of a two-port file with zeros or −200 dB.
    """
    for name in ("S21", "S11", "S12", "S22"):
        out_port, in_port = int(name[1]), int(name[2])
        if max(out_port, in_port) <= sweep.ports and (np.abs(sweep.s[:, out_port - 1, in_port - 1]) > 2e-10).any():
            return name
    return "S11" if sweep.ports == 1 else "S21"


def _trace(sweep: Sweep, first: Sweep, parameter: str, carrier_hz: float) -> Complex:
    """One parameter (F,) of a sweep that must be like the `first`, and have values beside the carrier."""
    out_port, in_port = int(parameter[1]), int(parameter[2])
    if max(out_port, in_port) > sweep.ports:
        raise InputError(f"{sweep.path}: a {sweep.ports}-port file has no {parameter}")
    is_alike = len(sweep.frequency_hz) == len(first.frequency_hz)
    if not is_alike or not np.allclose(sweep.frequency_hz, first.frequency_hz, rtol=1e-6):
        raise InputError(f"{sweep.path}: its frequencies differ from those of {first.path}; measure all with one sweep")
    trace = sweep.s[:, out_port - 1, in_port - 1]
    if np.isnan(trace[first.beside(carrier_hz)]).any():
        raise InputError(f"{sweep.path}: it has no value of {parameter} at {carrier_hz / 1e9:g} GHz")
    return trace
