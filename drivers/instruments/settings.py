"""One `[instruments.NAME]` table of a lab file."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drivers.errors import SettingsError
from drivers.interfaces import InstrumentKind
from drivers.settings import LabPath, Settings

SOURCE_KINDS = ("generator", "vna", "sdr-source")
METER_KINDS = ("analyser", "power-sensor", "vna", "sdr-receiver")


def one_line(text: str) -> str:
    """A line end would begin a second SCPI message, so only printable ASCII may go on the wire."""
    if not (text.isascii() and text.isprintable()):
        raise SettingsError(f"{text!r} must be one line of plain ASCII text")
    return text


ScpiText = Annotated[str, AfterValidator(one_line)]


class InstrumentSettings(Settings):
    """Where a default is None, the driver picks one that suits the kind: see docs/instruments.md."""

    driver: Literal["visa", "soapy", "rtl_tcp"] = "visa"
    resource: ScpiText = ""
    """A VISA resource, a SoapySDR argument string, or host:port."""
    kind: InstrumentKind | None = None
    dialect: str | None = None
    dialect_file: LabPath | None = None
    backend: str = "@py"
    timeout_s: float = Field(default=5.0, ge=0.01, le=3600)
    setup: tuple[ScpiText, ...] = ()
    """The lab's own SCPI commands, sent after the dialect's."""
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
    """dBm at an SDR's connector minus dBFS, at this gain; None: uncalibrated."""
    gain_db: float | None = Field(default=None, ge=-100, le=150)
    sample_rate_hz: float | None = Field(default=None, ge=1e4, le=1e8)
    channel: int = Field(default=0, ge=0, le=15)
    antenna: str | None = None
    load_ohm: float | None = Field(default=None, gt=0, le=1e9)
    """The resistor across which a multimeter measures."""
    hold_v: float | None = Field(default=None, gt=0, le=200)
    """The storage voltage at which a source meter holds the rectifier's output."""

    def check_level(self, name: str, level_dbm: float) -> None:
        if not level_dbm <= self.max_level_dbm:
            raise SettingsError(
                f"[instruments.{name}]: {level_dbm:g} dBm is above max_level_dbm = {self.max_level_dbm:g}. "
                "Lower the level, or raise the cap if everything connected can take it."
            )
