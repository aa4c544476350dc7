"""One `[instruments.NAME]` table of a lab file."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drivers.errors import SettingsError
from drivers.interfaces import InstrumentKind
from drivers.settings import LabPath, Settings

_DC_KEYS = {
    "load_ohm": ("dc-meter", "the resistance across which it measures"),
    "hold_v": ("source-meter", "the storage voltage that it holds"),
}


def one_line(text: str) -> str:
    """Return `text` if it is one line of printable ASCII, and otherwise raise `SettingsError`.

    A line end would begin a second SCPI message, so only printable ASCII may go on the wire.
    """
    if not (text.isascii() and text.isprintable()):
        raise SettingsError(f"{text!r} must be one line of plain ASCII text")
    return text


def _line_end(text: str) -> str:
    """The line end that `text` spells.

    In single quotes TOML leaves a backslash as it is, so that spelling is taken too.
    """
    end = text.upper().replace("\\R", "\r").replace("\\N", "\n").replace("CR", "\r").replace("LF", "\n")
    if end not in ("\n", "\r", "\r\n"):
        raise ValueError(r'must be "\n", "\r" or "\r\n"')
    return end


def _framing(text: str) -> str:
    if not re.fullmatch(r"[78][NEO][12]", text.upper()):
        raise ValueError('must be data bits (7 or 8), parity (N, E or O) and stop bits (1 or 2), such as "8N1"')
    return text.upper()


ScpiText = Annotated[str, AfterValidator(one_line)]
LineEnd = Annotated[str, AfterValidator(_line_end)]


class InstrumentSettings(Settings):
    """`[instruments.NAME]`: how to reach one instrument, and how to set it.

    Where a default is None, the driver picks one that suits the kind: see docs/instruments.md.
    """

    driver: Literal["visa", "soapy", "rtl_tcp", "tinysa", "tinysa-ultra", "nanovna", "nanovna-v2", "litevna"] = "visa"
    resource: ScpiText = ""
    """A VISA resource, a SoapySDR argument string, host:port, or a serial port."""
    kind: InstrumentKind | None = None
    dialect: str | None = None
    dialect_file: LabPath | None = None
    backend: str = "@py"
    timeout_s: float = Field(default=5.0, ge=0.01, le=3600)
    setup: tuple[ScpiText, ...] = ()
    """The lab's own SCPI commands, sent after the dialect's."""
    gpib_address: int | None = Field(default=None, ge=0, le=30)
    """On the bus of the Prologix-style adapter that `resource` names."""
    baud: int | None = Field(default=None, ge=50, le=20_000_000)
    framing: Annotated[str, AfterValidator(_framing)] | None = None
    """Data bits, parity and stop bits of a serial line."""
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] | None = None
    write_termination: LineEnd | None = None
    read_termination: LineEnd | None = None
    max_level_dbm: float = Field(default=-10.0, ge=-150, le=50)
    trigger: bool = False
    """The board's trigger output is cabled to this analyser."""
    bandwidth_hz: float | None = Field(default=None, ge=1, le=1e8)
    """An analyser's RBW, a VNA's IF bandwidth, or the band around the tone that an SDR measures."""
    measure_s: float = Field(default=0.005, ge=1e-5, le=10)
    """How long one reading integrates."""
    averages: int = Field(default=1, ge=1, le=1024)
    reference_level_dbm: float = Field(default=0.0, ge=-150, le=50)
    attenuation_db: float | None = Field(default=None, ge=0, le=100)
    latency_s: float | None = Field(default=None, ge=0, le=10)
    """How long an analyser takes to arm, or an SDR's samples take to reach the host."""
    offset_db: float | None = Field(default=None, ge=-200, le=100)
    """dBm at an SDR's connector minus dBFS, at this gain; or what a pocket VNA's raw S21 lacks. None: uncalibrated."""
    gain_db: float | None = Field(default=None, ge=-100, le=150)
    sample_rate_hz: float | None = Field(default=None, ge=1e4, le=1e8)
    channel: int = Field(default=0, ge=0, le=15)
    antenna: str | None = None
    load_ohm: float | None = Field(default=None, gt=0, le=1e9)
    """The resistor across which a multimeter measures."""
    coupler_db: float | None = Field(default=None, ge=-100, le=100)
    """Of a DC meter: how much more its rectifier gets than the link's RF meter reads."""
    hold_v: float | None = Field(default=None, gt=0, le=200)
    """The storage voltage at which a source meter holds the rectifier's output."""
    max_voltage_v: float = Field(default=5.0, gt=0, le=200)
    max_current_a: float = Field(default=0.01, ge=1e-6, le=1)
    """The most that a source meter sinks or gives, and so its range."""
    range_v: float = Field(default=10.0, gt=0, le=1000)
    nplc: float = Field(default=1.0, ge=0.0005, le=100)
    """How many cycles of the mains one DC reading integrates."""
    settle_s: float = Field(default=0.02, ge=0, le=600)
    """The wait before each DC reading, for the rectifier's capacitor."""

    def latency_or(self, default_s: float) -> float:
        """`latency_s` if the lab file gives it, even as 0, and otherwise the driver's own default."""
        return default_s if self.latency_s is None else self.latency_s

    def check_level(self, name: str, level_dbm: float) -> None:
        if not level_dbm <= self.max_level_dbm:
            raise SettingsError(
                f"[instruments.{name}]: {level_dbm:g} dBm is above max_level_dbm = {self.max_level_dbm:g}. "
                "Lower the level, or raise the cap if everything connected can take it."
            )

    def check_dc_keys(self, name: str, kind: InstrumentKind) -> None:
        """Raise a `SettingsError` unless the table says what this kind must know of the DC side, and nothing else."""
        place = f"[instruments.{name}]"
        for key, (owner, meaning) in _DC_KEYS.items():
            if kind == owner and getattr(self, key) is None:
                raise SettingsError(f"{place}: a {kind} needs {key}, {meaning}.")
            if kind != owner and getattr(self, key) is not None:
                raise SettingsError(f"{place}: {key} belongs to kind {owner!r}, and this is of kind {kind!r}.")
        if self.coupler_db is not None and kind not in ("dc-meter", "source-meter"):
            raise SettingsError(f"{place}: coupler_db belongs in the table of the DC meter at the rectifier.")
        if self.hold_v is not None and self.hold_v > self.max_voltage_v:
            raise SettingsError(
                f"{place}: hold_v = {self.hold_v:g} is above max_voltage_v = {self.max_voltage_v:g}. "
                "Lower it, or raise the cap if everything connected can take it."
            )
