"""The `[board]` table of a lab file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from drivers.boards.line_options import LineOptions
from drivers.own_class import DriverName
from drivers.settings import LabPath, Settings

_Word = Annotated[int, Field(ge=0, lt=2**32)]
_Offset = Annotated[int, Field(ge=0, le=4096)]


class DacSettings(Settings):
    """`[board.wiring.dac]`: daisy-chained SPI DACs with a shared load pin. The defaults fit an LTC2688 at power-up.

    A chip's word is `command | channel << channel_shift | value << value_shift`.
    """

    channels: int = Field(default=16, ge=1, le=256)
    word_bits: Literal[8, 16, 24, 32] = 32
    command: _Word = 0
    channel_shift: int = Field(default=24, ge=0, le=31)
    value_bits: int = Field(default=16, ge=1, le=24)
    value_shift: int = Field(default=8, ge=0, le=31)
    span_v: tuple[float, float] = (0.0, 5.0)
    """The bias at the varactor for the values 0 and 2^value_bits, amplifier included."""
    min_v: float = 0.0
    max_v: float = 5.0
    setup_words: tuple[_Word, ...] = Field(default=(), max_length=256)
    """Sent to every chip when the board is opened."""

    @model_validator(mode="after")
    def _fields_fit_the_word(self) -> Self:
        value_mask = (2**self.value_bits - 1) << self.value_shift
        channel_mask = (2 ** (self.channels - 1).bit_length() - 1) << self.channel_shift
        if max(value_mask, channel_mask, self.command, *self.setup_words) >> self.word_bits:
            raise ValueError(f"the command, channel, value and setup words must fit in word_bits = {self.word_bits}")
        if value_mask & channel_mask or self.command & (value_mask | channel_mask):
            raise ValueError("the command, channel and value overlap in the word")
        if self.span_v[0] == self.span_v[1] or self.min_v >= self.max_v:
            raise ValueError("span_v needs two different voltages, and min_v must be below max_v")
        return self


class WiringSettings(Settings):
    """`[board.wiring]`: what hangs on the bridge's SPI pins. Shift registers, unless `dac` is given."""

    map: LabPath | None = None
    spi_hz: float = Field(default=2e6, ge=1e3, le=65e6)
    spi_mode: Literal[0, 1, 2, 3] = 0
    invert_latch: bool = False
    dac: DacSettings | None = None

    bits_per_element: int | None = Field(default=None, ge=1, le=32)
    code_outputs: tuple[_Word, ...] | None = None
    """What each code puts on an element's outputs; by default the code itself."""
    bit_order: Literal["lsb-first", "msb-first"] = "lsb-first"
    order: Literal["near-first", "far-first"] = "near-first"
    """The end of the chain from which outputs are counted."""
    pad_every: int = Field(default=1, ge=1, le=65_536)
    pad_bits: int = Field(default=0, ge=0, le=256)
    outputs: int | None = Field(default=None, ge=8, le=2**19, multiple_of=8)
    invert: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        fields = type(self).model_fields
        for key in fields.keys() - {"map", "spi_hz", "spi_mode", "invert_latch", "dac"}:
            if self.dac and getattr(self, key) != fields[key].default:
                raise ValueError(f"{key} describes shift registers, so it cannot go with a dac table")
        return self

    @property
    def latch_active_low(self) -> bool:
        """Whether the latch pulse is a low one.

        Shift registers latch on a rising edge, and DACs load on a falling one.
        """
        return (self.dac is not None) != self.invert_latch


class PortSettings(Settings):
    """The keys that say where a board is plugged in, and how its control lines are set."""

    port: str | None = Field(default=None, min_length=1)
    usb_serial: str | None = Field(default=None, min_length=1)
    rts: bool = True
    dtr: bool = True
    """Whether these control lines are raised while the port is open."""

    @model_validator(mode="after")
    def _has_control_lines(self) -> Self:
        if (self.port or "").lower().startswith("socket://") and not (self.rts and self.dtr):
            raise ValueError("socket:// has no rts or dtr line; set them in the gateway, or reach it by rfc2217://")
        return self

    @model_validator(mode="after")
    def _named_once(self) -> Self:
        if self.port and self.usb_serial:
            raise ValueError("give port or usb_serial, not both")
        return self


class PanelSettings(PortSettings):
    """`[[board.panels]]`: one of several boards that tile a surface."""

    offset: tuple[_Offset, _Offset] = (0, 0)
    """The surface's row and column at the top left of the area that the panel covers."""
    rotation: Literal[0, 90, 180, 270] = 0
    """Degrees clockwise, seen from the front."""
    mirror: bool = False
    """Left and right are swapped, before the rotation."""


class BoardSettings(PortSettings):
    """`[board]`: which driver switches the surface, and how the board is connected, wired and timed."""

    driver: DriverName = "bridge"
    """`bridge`, `opensourceris`, `line`, `FILE.py:CLASS`, or the name of an installed driver."""
    baud: int | None = Field(default=None, ge=300, le=12_000_000)
    """By default the driver's own rate."""
    timeout_s: float = Field(default=2.0, ge=0.01, le=60)
    absorb_line: bool = False
    rf_line: bool = False
    """The bridge's RF-enable pin is cabled to the energy station, so that it can be gated slot by slot."""
    safe_code: int = Field(default=0, ge=0, le=255)
    guard_s: float | None = Field(default=None, ge=0, le=60)
    min_slot_s: float | None = Field(default=None, ge=0, le=60)
    tick_s: float | None = Field(default=None, ge=0, le=60)
    chip: Literal["atmega328p", "atmega2560", "ideal"] = "atmega328p"
    """The bridge that planning and dry runs assume. `ideal` has 64 kB of memory and switches in no time."""
    wiring: WiringSettings = Field(default_factory=WiringSettings)
    panels: tuple[PanelSettings, ...] = Field(default=(), max_length=64)
    options: dict[str, Any] = Field(default_factory=dict)
    """The templates of the line driver, or whatever a lab's own driver takes."""

    @field_validator("options")
    @classmethod
    def _line_options_are_sound(cls, options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Check the options of a `line` board. That is done here, so that a fault is told with its key and line."""
        if info.data.get("driver") == "line":
            if misplaced := [key for key in options if key in cls.model_fields]:
                raise ValueError(f"{misplaced[0]} belongs under [board], above this table")
            LineOptions.model_validate(options)
        return options
