"""What the controller needs of a board, a source, a meter and a switch.

Any method may raise `DeviceError`, and nothing else, when the device fails. After that the controller switches off
what it can, closes the device and opens it anew.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.uint8]
LevelUnit = Literal["dBm", "dBFS"]
InstrumentKind = Literal[
    "analyser", "power-sensor", "generator", "vna", "sdr-receiver", "sdr-source", "switch", "dc-meter", "source-meter"
]
"""What each one is good for stands in `drivers.instruments.kinds.KINDS`."""

SIMULATED_MARK = "IRSCTL-SIM"
"""Twins put this in the identity that they give on the wire, so that a run against them is labelled simulated."""


class Device(Protocol):
    """Anything on the bench that irsctl opens and closes."""

    identity: str
    """Maker, model, serial number and version, as far as the device tells them."""
    retries: int
    """Passing faults that the driver has overcome by itself since it was opened."""

    def close(self) -> None:
        """Release the port and change no output. Never raises."""


@runtime_checkable
class Hazard(Protocol):
    """A device that can do harm if it is left as it is: a source, a source meter, a board or a positioner."""

    def make_safe(self) -> None:
        """Switch off or stop, and confirm it. It needs no earlier set-up, and may be repeated."""


@runtime_checkable
class Instrument(Device, Protocol):
    """What an `[instruments.NAME]` table opens. Its kind says which of the protocols below it also follows."""

    @property
    def kind(self) -> InstrumentKind: ...


@dataclass(frozen=True, eq=False)
class SurfaceLayout:
    """What a board driver must know of the surface that it switches."""

    rows: int
    columns: int
    bits: int
    bias_v: NDArray[np.float64] | None = None
    """The bias of each code, for a varactor surface."""
    chain_position: NDArray[np.intp] | None = None
    """From the wiring map file: each element's place in the chain or its DAC channel, shape (N,)."""

    @property
    def elements(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True)
class BoardTiming:
    """How fast a board can change patterns, which the planner must allow for."""

    guard_s: float
    """From the start of a slot until its pattern can be relied on."""
    min_slot_s: float
    tick_s: float
    """The resolution of slot durations; 0: none."""


@dataclass(frozen=True, eq=False)
class Step:
    """One slot as a board sees it."""

    codes: Codes
    duration_s: float
    absorb: bool = False


class Board(Device, Hazard, Protocol):
    """A device that puts patterns on the surface, one at a time or from a table."""

    timing: BoardTiming
    own_clock: bool
    """True if the device times its slots and pulses a trigger at each; False if the host times them."""
    max_steps: int
    """The longest table that `load` takes."""

    def set_pattern(self, codes: Codes, absorb: bool = False) -> None:
        """Show a pattern, and return only when the device has confirmed it and it has settled."""

    def load(self, steps: Sequence[Step]) -> None:
        """Get a table ready, so that `play` starts at once."""

    def play(self) -> NDArray[np.float64]:
        """Play the loaded table once, and return when it has ended; the last pattern stays.

        Returns when each step really began and when the last one ended, in seconds from the first step's start, shape
        (steps + 1,). A step begins when its pattern is latched or, if the host times it, sent.
        """

    def enable_rf(self, on: bool) -> None:
        """Drive the RF-enable line, if there is one. While it is up, a host that goes silent makes the board safe."""

    def make_safe(self) -> None:
        """Stop playing, drop the RF-enable line and show the safe pattern."""


@runtime_checkable
class Source(Device, Hazard, Protocol):
    """A transmitter of one CW tone."""

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float | None:
        """Switch the output off and set up a CW tone. Returns the level at the connector in dBm; None: uncalibrated."""

    def set_output(self, on: bool) -> None:
        """Switch the tone, and confirm it. Switching off needs no earlier `configure_source`.

        Switching on what is on already changes nothing, and raises if the tone has not stayed as it was set.
        """


@dataclass(frozen=True)
class Reading:
    """What a meter read at one frequency."""

    level_db: float
    """Mean power, in the meter's `unit`."""
    s21: complex | None = None
    """From a VNA: the linear complex transmission."""
    clipped: bool = False
    values: Mapping[str, float | complex] = field(default_factory=dict)
    """Whatever else the meter gives, by a name that ends in its unit, such as `snr_db`. Each gets a column."""


@runtime_checkable
class Meter(Device, Protocol):
    """A receiver that measures the tone's power."""

    unit: LevelUnit

    def configure_meter(self, frequency_hz: float) -> None: ...

    def read(self) -> Reading:
        """Measure afresh: nothing from before this call enters the result. Raises if a setting has been changed."""


@runtime_checkable
class FilteredMeter(Meter, Protocol):
    """A meter that hears only a narrow band around the frequency it was given, and so can miss the tone."""

    rbw_hz: float
    """The resolution bandwidth, as read back by `configure_meter`."""


@runtime_checkable
class HandSetInstrument(Protocol):
    """An instrument with settings that irsctl leaves as it finds them, such as a VNA's calibration."""

    def hold_to(self, found: dict[str, list[str]]) -> None:
        """Refuse to read unless each such setting has a value that `found` gives for its query. New ones are added."""


@runtime_checkable
class IfBandwidthMeter(Meter, Protocol):
    """A VNA that tells its IF bandwidth."""

    if_bandwidth_hz: float | None
    """As read back by `configure_meter`; None before that."""


@runtime_checkable
class SweepingMeter(Meter, Protocol):
    """A meter that steps its own source through many frequencies at once: a VNA."""

    def sweep(self, frequencies_hz: Sequence[float]) -> list[Reading]:
        """One fresh reading at each of these rising frequencies. Its output must be on.

        A `read` afterwards is at the configured frequency again.
        """


@dataclass(frozen=True, eq=False)
class Trace:
    """Power against time. Sample i is the mean over [i, i + 1)·sample_period_s."""

    power: NDArray[np.float64]
    """Linear: mW, or full scale = 1 when the meter's unit is dBFS."""
    sample_period_s: float
    triggered: bool
    """True if time 0 is the board's first trigger pulse; False if the trace began at some time before the table."""
    clipped: bool = False
    iq: NDArray[np.complex64] | None = None
    """From an SDR: the raw samples, which start with `power` but have their own rate."""
    iq_rate_hz: float | None = None
    iq_centre_hz: float | None = None


@runtime_checkable
class CapturingMeter(Meter, Protocol):
    """A meter that can record power against time while the board plays a table."""

    @property
    def trigger_wired(self) -> bool:
        """The lab file says that the board's trigger output is cabled to this meter."""

    @property
    def confirms_arming(self) -> bool:
        """Whether a triggered `arm` returns only when the meter itself says that it waits for the trigger."""

    def sample_period_s(self, duration_s: float, triggered: bool = False) -> float:
        """The finest time resolution that a capture of this length can have."""

    def arm(self, duration_s: float, resolution_s: float, triggered: bool) -> None:
        """Start a capture of at least `duration_s`, now or at the next trigger, as fine as `resolution_s` if it can."""

    def fetch(self) -> Trace:
        """Wait for the armed capture. Lost samples or a trigger that never came are a `DeviceError`."""


@dataclass(frozen=True)
class DcReading:
    """What a rectifier delivers. Power and current are positive when it flows out of the rectifier."""

    power_w: float
    voltage_v: float
    current_a: float


@runtime_checkable
class DcMeter(Device, Protocol):
    """A multimeter across a rectifier's load, or a source meter that holds its storage voltage."""

    def configure_dc(self) -> None:
        """Set it up. A source meter, which is a `Hazard`, holds its voltage from now until `make_safe`."""

    def read_dc(self) -> DcReading:
        """Wait the meter's own `settle_s`, then measure afresh. An overload or a limit reached is a `DeviceError`."""


@runtime_checkable
class Switch(Device, Protocol):
    """An RF switch, or anything else that takes a link's own commands."""

    def send(self, commands: Sequence[str]) -> None:
        """Send commands, and return only when the device has accepted them all."""

    def confirm(self) -> None:
        """Raise unless it is as the last `send` left it, as far as it can be asked. Nothing is switched."""
