"""A SCPI dialect: the commands of one family of instruments, as data."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drivers.instruments.settings import ScpiText
from drivers.interfaces import InstrumentKind
from drivers.settings import Settings


def _header(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_:]*", text):
        raise ValueError(f'{text!r} must be one header with no value and no question mark, such as "FREQ:CENT"')
    return text


def _query(text: str) -> str:
    if text and text.count("?") != 1:
        raise ValueError(f"{text!r} must be one query, with one question mark")
    return text


def _template(text: str) -> str:
    fields = ("start", "stop", "points", "level", "bandwidth", "number", "count", "segments")
    if re.search(r"[{}]", re.sub(rf"\{{({'|'.join(fields)})\}}", "", text)):
        raise ValueError(f"{text!r} may have only these in braces: {', '.join(fields)}")
    return text


_Template = Annotated[ScpiText, AfterValidator(_template)]
_Header = Annotated[str, AfterValidator(_header)]
_Query = Annotated[ScpiText, AfterValidator(_query)]


class Dialect(Settings):
    """The SCPI commands of one family of instruments.

    The keys are explained in docs/instruments.md. An empty string means that the instrument lacks the command.
    """

    name: str
    family: str | None
    """The built-in dialect that this one is, or descends from."""
    kind: InstrumentKind
    models: tuple[str, ...] = ()

    # Lists of commands
    prepare: tuple[ScpiText, ...] = ()
    setup: tuple[ScpiText, ...] = ()
    trigger_external: tuple[ScpiText, ...] = ()
    trigger_free: tuple[ScpiText, ...] = ()
    start: tuple[ScpiText, ...] = ()
    before_off: tuple[ScpiText, ...] = ()

    # A VNA's sweep over frequency
    linear_sweep: tuple[_Template, ...] = ()
    segment_sweep: tuple[_Template, ...] = ()
    segment: _Template = ""
    end_sweep: tuple[ScpiText, ...] = ()

    # A command for each value, where the instrument does not take the value itself
    range_commands: dict[float, ScpiText] = Field(default_factory=dict)
    nplc_commands: dict[float, ScpiText] = Field(default_factory=dict)

    # Headers: set with a value, and read back with a question mark
    frequency: _Header = ""
    span: _Header = ""
    bandwidth: _Header = ""
    reference_level: _Header = ""
    attenuation: _Header = ""
    sweep_time: _Header = ""
    points: _Header = ""
    averages: _Header = ""
    level: _Header = ""
    output: _Header = ""
    range: _Header = ""
    nplc: _Header = ""
    current_limit: _Header = ""
    terminals: _Header = ""

    # Queries
    errors: _Query = "SYST:ERR?"
    complete: _Query = "*OPC?"
    status: _Query = ""
    unit: _Query = ""
    level_offset: _Query = ""
    level_limit: _Query = ""
    port_offset: _Query = ""
    armed: _Query = ""
    stimulus: _Query = ""
    language: _Query = ""
    function: _Query = ""
    data: _Query = ""

    # Queries whose replies must not change: of settings that the set-up puts back, and of those that are the lab's
    watched: tuple[_Query, ...] = ()
    watched_only: tuple[_Query, ...] = ()
    trigger_source: _Query = ""

    max_points: int = Field(default=1001, ge=101, le=100_001)
    busy_mask: int = Field(default=0, ge=0)
    armed_mask: int = Field(default=0, ge=0)
    trust_completion: bool = True
    pause_s: float = Field(default=0.0, ge=0, le=1)
    prepare_s: float = Field(default=0.0, ge=0, le=60)
    arming_s: float = Field(default=0.05, ge=0, le=10)
    answers_while_sweeping: bool = True
    joins_queries: bool = False
    free_running: bool = False
    positive_codes_warn: bool = False
    fixed_unit: Literal["", "W", "DBM"] = ""
    caution: str = ""
    socket_caution: str = ""
