"""Plans as JSON: the slots first, for people and other programs, then all that the plan was made for."""

import base64
import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from controller.formats.channel_arrays import channel_arrays, channels_from_arrays
from controller.formats.export import PLAN_SUFFIXES, export_plan, plan_variables
from controller.formats.io.arrays import read_arrays, read_variables
from controller.formats.io.json_file import read_json, read_record
from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS, MAX_SLOTS
from controller.formats.io.matlab_writer import mat_bytes
from controller.formats.io.output import write_file
from controller.formats.io.text import read_bytes
from controller.formats.io.versions import check_version
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.harvester import Harvester
from controller.model.plan import Plan, Slot, SlotKind
from controller.model.problem import Network, Objective, Problem, Sharing, Switching
from controller.model.surface import Surface
from drivers.warning_log import WarningLog

_Code = Annotated[int, Field(ge=0, lt=2**MAX_BITS)]
_Index = Annotated[int, Field(ge=0, lt=MAX_ELEMENTS)]
_Positive = Annotated[float, Field(gt=0)]
_PACKED = "<c16"
_PER_SENSOR = ("sensor_circuit_w", "weights", "min_rate_bit_per_hz", "max_tx_power_w")
_SINCE_VERSION_2 = ("sharing", "outage", "channel_error", "margin_db")
"""Keys of the network that are written only where they differ from their defaults."""
WHOLE_PLAN = "plan_json"
"""The variable of a MAT file that holds the bytes of the plan's JSON."""
_log = WarningLog(__name__)


class _Record(BaseModel):
    """A part of a plan file. Keys that other programs added are passed over."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _Slot(_Record):
    kind: SlotKind
    duration_s: float
    codes: list[_Code] | None
    sensor: int | None = None
    tx_power_w: float | None = None
    phases_rad: list[float] | None = None
    beam: list[tuple[float, float]] | None = Field(default=None, min_length=1)
    sensors: tuple[int, ...] | None = None
    tx_powers_w: tuple[float, ...] | None = None


class _Harvester(_Record):
    level_dbm: list[float] = Field(min_length=1)
    efficiency: list[float]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.level_dbm) != len(self.efficiency):
            raise ValueError("level_dbm and efficiency differ in length")
        return self


class _Network(_Record):
    block_s: _Positive
    source_power_w: _Positive
    noise_w: _Positive
    efficiency: _Positive
    sensor_circuit_w: list[float]
    element_circuit_w: float
    harvester: _Harvester | None
    objective: Objective
    weights: list[_Positive] | None
    min_rate_bit_per_hz: list[float] | None
    max_tx_power_w: list[float] | None
    wet_patterns: int | None
    carrier_hz: _Positive | None
    sharing: Sharing = "auto"
    outage: float | None = Field(default=None, gt=0, le=0.5)
    channel_error: float | None = Field(default=None, ge=0)
    margin_db: float = Field(default=0.0, ge=0)


class _Surface(_Record):
    rows: int = Field(ge=1)
    columns: int = Field(ge=1)
    states: list[tuple[float, float]] = Field(min_length=2, max_length=2**MAX_BITS)
    bias_v: list[float] | None
    groups: list[_Index] | None
    stuck: dict[_Index, _Code]
    harvest_codes: list[_Code] | None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        elements = self.rows * self.columns
        if any(len(each) != elements for each in (self.groups, self.harvest_codes) if each is not None):
            raise ValueError(f"groups and harvest_codes must have {elements} entries")
        codes = [*self.stuck.values(), *(self.harvest_codes or ())]
        if max(codes, default=0) >= len(self.states) or max(self.stuck, default=0) >= elements:
            raise ValueError("names an element or a code that the surface does not have")
        return self


class _Array(_Record):
    shape: list[int]
    base64: str


class _Origin(_Record):
    """What a sounding knew of the channels. Whether it measured the antennas' phases is stored among the arrays."""

    carrier_hz: _Positive | None = None
    columns: int | None = None
    simulated: bool = False
    uncalibrated: bool = False
    untrusted: bool = False


class _Problem(_Record):
    network: _Network
    surface: _Surface
    switching: Switching
    origin: _Origin = Field(default_factory=_Origin)
    channels: dict[str, _Array]


class _Plan(_Record):
    method: str
    objective_bit_per_hz: float
    sum_throughput_bit_per_hz: float
    upper_bound_bit_per_hz: float | None
    rates_bit_per_hz: list[float]
    notes: list[str]
    slots: list[_Slot] = Field(max_length=MAX_SLOTS)
    made_for: _Problem


def _plain(value: Any) -> Any:
    """Convert an array to lists for `json`, with complex numbers as [real, imaginary]."""
    array = np.asarray(value)
    return (np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array).tolist()


def _line(value: Any) -> str:
    return json.dumps(value, default=_plain, allow_nan=False)


def plan_summary(plan: Plan) -> dict[str, Any]:
    """A plan's results and slots as plain values, without what it was made for."""
    slots = []
    for slot in plan.slots:
        known = {field.name: getattr(slot, field.name) for field in fields(slot) if field.name != "codes"}
        slots.append({key: value for key, value in known.items() if value is not None} | {"codes": slot.codes})
    problem = plan.problem
    is_as_released = problem.channels.is_plain and not problem.network.is_robust and not problem.can_share
    summary = {
        "version": 3 if problem.channels.measured else 1 if is_as_released else 2,
        "method": plan.method,
        "objective": plan.problem.network.objective,
        "objective_bit_per_hz": plan.objective_bit_per_hz,
        "sum_throughput_bit_per_hz": plan.sum_throughput_bit_per_hz,
        "upper_bound_bit_per_hz": plan.upper_bound_bit_per_hz,
        "rates_bit_per_hz": plan.rates_bit_per_hz,
        "notes": plan.notes,
        "slots": slots,
    }
    return dict(json.loads(_line(summary)))


def plan_json(plan: Plan) -> str:
    """A plan as JSON text, with one line a key and a slot, so that the file can be read and compared by eye."""
    head = plan_summary(plan)
    slots = head.pop("slots")
    made_for = {name: asdict(getattr(plan.problem, name)) for name in ("network", "surface", "switching")}
    for key in _SINCE_VERSION_2:
        if made_for["network"][key] == getattr(Network, key):
            del made_for["network"][key]
    if origin := {key: value for key in _Origin.model_fields if (value := getattr(plan.problem.channels.origin, key))}:
        made_for["origin"] = origin
    made_for["channels"] = {
        name: {"shape": np.shape(array), "base64": base64.b64encode(np.asarray(array, _PACKED).tobytes()).decode()}
        for name, array in channel_arrays(plan.problem.channels).items()
    }
    lines = [f' "{key}": {_line(value)},' for key, value in head.items()]
    lines += [' "slots": [', ",\n".join(f"  {_line(slot)}" for slot in slots), " ],", ' "made_for": {']
    lines += [",\n".join(f'  "{key}": {_line(value)}' for key, value in made_for.items()), " }"]
    return "\n".join(["{", *lines, "}", ""])


def save_plan(plan: Plan, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a plan as JSON, or as its name asks: `.mat` for MATLAB, a `.csv` table, or a C header, `.h`.

    JSON and `.mat` hold the whole plan, and can be loaded and run.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix == ".mat":
        whole = np.frombuffer(plan_json(plan).encode(), np.uint8)
        write_file(path, mat_bytes(plan_variables(plan) | {WHOLE_PLAN: whole}), overwrite=overwrite)
    elif suffix in PLAN_SUFFIXES:
        export_plan(plan, path, overwrite=overwrite)
        _log.warning("%s is for other programs; to run the plan with irsctl, save it as .json or .mat", path)
    else:
        write_file(path, plan_json(plan), overwrite=overwrite)
        if suffix not in ("", ".json"):
            _log.warning("%s holds JSON, whatever its name; plans can also be saved as .mat, .csv or .h", path)


def is_plan_file(path: Path) -> bool:
    """Whether a file that could also be a codebook holds a plan."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return WHOLE_PLAN in read_variables(path, lambda name: False)
    if suffix != ".json":
        return False
    document = read_json(path, "codebook or plan")
    return isinstance(document, dict) and "slots" in document and "version" in document


def _stored_plan(path: Path) -> _Plan:
    """Read a plan file as JSON or MAT by its content, since older releases wrote JSON under any name."""
    if not (path.is_file() and read_bytes(path).startswith(b"MATLAB")):
        return read_record(path, "plan", _Plan)
    whole = read_arrays(path, [WHOLE_PLAN])[0].get(WHOLE_PLAN, np.empty(0))
    try:
        document = json.loads(whole.real.astype(np.uint8).tobytes())
        check_version(path, "plan", document["version"])
        return _Plan.model_validate(document)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: {WHOLE_PLAN} is missing or damaged; name the file that irsctl plan wrote") from None


def _arrays(record: BaseModel, **dtypes: Any) -> dict[str, Any]:
    """A record's fields, with its lists as arrays."""
    return {key: np.array(value, dtypes.get(key, float)) if isinstance(value, list) else value for key, value in record}


def _slot(stored: _Slot) -> Slot:
    keys = _arrays(stored, codes=np.uint8)
    if stored.beam is not None:
        keys["beam"] = keys["beam"] @ np.array([1, 1j])
    return Slot(**keys)


def _channels(path: Path, stored: dict[str, _Array]) -> Channels:
    arrays = {}
    for name, array in stored.items():
        try:
            arrays[name] = np.frombuffer(base64.b64decode(array.base64), _PACKED).reshape(array.shape)
        except ValueError:
            raise InputError(f"{path}: made_for.channels.{name} is damaged; make the plan again") from None
    return channels_from_arrays(path, arrays, list(arrays))


def _problem(path: Path, stored: _Problem) -> Problem:
    network = _arrays(stored.network)
    if stored.network.harvester:
        network["harvester"] = Harvester(**_arrays(stored.network.harvester))
    surface = _arrays(stored.surface, groups=np.intp, harvest_codes=np.uint8)
    surface["states"] = surface["states"] @ np.array([1, 1j])
    channels = _channels(path, stored.channels)
    channels = replace(channels, origin=replace(channels.origin, **dict(stored.origin)))
    problem = Problem(Network(**network), Surface(**surface), channels, stored.switching)
    sensors = {len(network[key]) for key in _PER_SENSOR if network[key] is not None}
    if problem.channels.elements != problem.surface.elements or sensors != {problem.channels.sensors}:
        raise InputError(f"{path}: the sizes under made_for contradict each other; make the plan again")
    return problem


def load_plan(path: str | Path) -> Plan:
    """Read a plan. Whether it is feasible is the checker's question."""
    path = Path(path)
    stored = _stored_plan(path)
    problem = _problem(path, stored.made_for)
    rates = np.array(stored.rates_bit_per_hz)
    if len(rates) != problem.channels.sensors or not np.isclose(rates.sum(), stored.sum_throughput_bit_per_hz):
        raise InputError(f"{path}: rates_bit_per_hz must have one rate a sensor, and add up to the sum throughput")
    slots = tuple(_slot(slot) for slot in stored.slots)
    objective, bound = stored.objective_bit_per_hz, stored.upper_bound_bit_per_hz
    return Plan(problem, stored.method, slots, rates, objective, bound, tuple(stored.notes))
