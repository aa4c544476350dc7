"""What a calibration steps the board through, and a lab that can show it before its state table exists."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.formats.io.limits import MAX_BITS, MAX_LAB_BYTES
from controller.formats.io.text import read_text
from controller.formats.states import read_states
from controller.lab.lab import Lab
from controller.lab.schema import LabSettings, as_tables
from controller.lab.toml import parse_toml
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError
from controller.offline.calibrate import check_bits
from drivers.boards.settings import DacSettings
from drivers.warning_log import WarningLog

_MAX_BIASES = 2**MAX_BITS - 1
"""One more code is needed for the safe bias."""
_INVENTED_MAGNITUDE = 0.85
_log = WarningLog(__name__)


@dataclass(frozen=True)
class CalibrationSteps:
    """The states or biases to sweep, and a lab whose board can show each of them."""

    lab: Lab
    """It has a code for each step."""
    codes: dict[str, int]
    """Each step's code, by the name of its file."""
    bits: int | None = None
    """Of the table that is to be made. None: every step becomes a state."""


@dataclass(frozen=True)
class _LabFile:
    """A lab whose keys are checked, and whose state table is not yet read."""

    tables: dict[str, Any]
    path: Path
    text: str

    def settings(self) -> LabSettings:
        try:
            return LabSettings.model_validate(self.tables, context={"folder": self.path.parent})
        except ValidationError:
            return self.lab().settings  # raises, with the key and its line

    def lab(self) -> Lab:
        return Lab(self.tables, self.path, self.text)

    def standing_in(self, scratch: Path, states: Complex, bias_v: Real | None = None, safe_code: int = 0) -> Lab:
        """The lab with another state table. A real bench uses only its biases; to a simulated one it is true."""
        columns = {"code": np.arange(len(states)), "magnitude_db": 20 * np.log10(np.abs(states))}
        columns["phase_deg"] = np.angle(states, deg=True)
        surface, tables = dict(self.tables.get("surface", {})), dict(self.tables)
        if bias_v is not None:
            columns["bias_v"] = bias_v
            surface = {key: value for key, value in surface.items() if key not in ("bits", "stuck", "harvest_pattern")}
            tables["board"] = tables["board"] | {"safe_code": safe_code}
        table = scratch / "states.csv"
        np.savetxt(table, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments="")
        return Lab(tables | {"surface": surface | {"states": str(table)}}, self.path, self.text)


def calibration_steps(
    lab: Lab | str | Path, bias_v: Sequence[float] | None, bits: int | None, scratch: Path
) -> CalibrationSteps:
    """The lab's own codes or, on a board with DACs, biases. A state table that stands in is written to `scratch`."""
    check_bits(bits)
    if isinstance(lab, Lab):
        file = _LabFile(as_tables(lab.settings), lab.path, "")
    else:
        text = read_text(Path(lab), MAX_LAB_BYTES)
        file = _LabFile(parse_toml(text, Path(lab)), Path(lab), text)
    settings = file.settings()
    table = _present_table(settings)
    if settings.board and settings.board.wiring.dac:
        return _bias_steps(file, settings.board.wiring.dac, table, bias_v, bits, scratch)
    if bias_v is not None:
        raise InputError(
            f"{file.path}: --bias-v needs a board with [board.wiring.dac]; this one is stepped by its codes"
        )
    outputs = settings.board.wiring.code_outputs if settings.board else None
    if table or not settings.surface.states:
        stepping = file.lab()
    elif outputs or "bits" in settings.surface.model_fields_set:
        count = len(outputs) if outputs else 2**settings.surface.bits
        phases = np.exp(2j * np.pi * np.arange(count) / count).astype(complex)
        stepping = file.standing_in(scratch, _INVENTED_MAGNITUDE * phases)
    else:
        raise InputError(
            f"{file.path}: with no state table yet, bits under [surface] must say how many states there are"
        )
    count = len(stepping.surface.states)
    if bits is not None and 2**bits != count:
        raise InputError(f"{file.path}: the surface has {count} states, and each gets a row; leave --bits out")
    return CalibrationSteps(stepping, {f"state{code}": code for code in range(count)})


def _present_table(settings: LabSettings) -> tuple[Complex, Real | None] | None:
    """The states and biases of the table that the lab names, if there is one that holds at its carrier."""
    path = settings.surface.states
    if path is None or not path.exists():
        return None
    try:
        return read_states(path, settings.network.carrier_hz)
    except InputError as error:
        _log.warning("the calibration does without the present state table. %s", error)
        return None


def _bias_steps(
    file: _LabFile,
    dac: DacSettings,
    table: tuple[Complex, Real | None] | None,
    wanted_v: Sequence[float] | None,
    bits: int | None,
    scratch: Path,
) -> CalibrationSteps:
    """The steps of a calibration over biases.

    The safe code keeps its bias. With no table to give that, it is the one nearest to 0 V that the DAC may give.
    """
    settings, (known, known_v) = file.settings(), table or (None, None)
    low_v, high_v = max(dac.min_v, min(dac.span_v)), min(dac.max_v, max(dac.span_v))
    if wanted_v is None and known_v is None:
        example = f"{low_v:g}:{high_v:g}:{(high_v - low_v) / 20:g}"
        raise InputError(f"{file.path} has no table of biases yet; say which to try, as in --bias-v {example}")
    steps_v = np.unique(np.round(np.asarray(known_v if wanted_v is None else wanted_v, float), 4)) + 0.0
    if bits is None and "bits" in settings.surface.model_fields_set and wanted_v is not None:
        bits = settings.surface.bits
    if not 2 ** (bits or 1) <= len(steps_v) <= _MAX_BIASES:
        raise InputError(f"this calibration takes {2 ** (bits or 1)} to {_MAX_BIASES} biases, and got {len(steps_v)}")
    if len(outside_v := steps_v[~((low_v <= steps_v) & (steps_v <= high_v))]):
        raise InputError(
            f"{file.path}: [board.wiring.dac] allows {low_v:g} to {high_v:g} V, and not {outside_v[-1]:g} V"
        )
    safe_code = settings.board.safe_code if settings.board else 0
    safe_v = known_v[safe_code] if known_v is not None and safe_code < len(known_v) else np.clip(0, low_v, high_v)
    all_v = np.union1d(steps_v, [safe_v])
    if known is None or known_v is None:
        states = _resonant_cell((all_v - low_v) / (high_v - low_v))
    else:
        rising = known[np.argsort(known_v)]
        states = np.exp(np.interp(all_v, np.sort(known_v), np.log(np.abs(rising)) + 1j * np.unwrap(np.angle(rising))))
    lab = file.standing_in(scratch, states, all_v, int(np.searchsorted(all_v, safe_v)))
    names = (f"{np.format_float_positional(volts, trim='-')}V" for volts in steps_v)
    return CalibrationSteps(lab, dict(zip(names, np.searchsorted(all_v, steps_v).tolist(), strict=True)), bits)


def _resonant_cell(tuning: Real) -> Complex:
    """An invented varactor cell that resonates halfway along `tuning`, 0 to 1: Γ = (jδ + 0.6)/(jδ − 1)."""
    detuning = 10j * (tuning.astype(complex) - 0.5)
    return (detuning + 0.6) / (detuning - 1)
