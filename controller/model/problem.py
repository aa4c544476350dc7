"""Everything that the optimiser is given, in SI units."""

from dataclasses import dataclass, replace
from typing import Literal

from controller.model.arrays import Codes, Real
from controller.model.channels import Channels
from controller.model.harvester import Harvester
from controller.model.surface import Surface

Objective = Literal["sum", "max-min"]
Sharing = Literal["auto", "never", "always"]


@dataclass(frozen=True, eq=False)
class Network:
    """The sensor network's powers and goals. Per-sensor arrays have shape (K,); rates are in bit/Hz a block."""

    block_s: float
    source_power_w: float
    noise_w: float
    efficiency: float
    """Of the surface's own rectifier, and of the sensors' unless `harvester` is given."""
    sensor_circuit_w: Real
    element_circuit_w: float
    """0: the surface is externally powered and has no harvest slot."""
    harvester: Harvester | None = None
    objective: Objective = "sum"
    weights: Real | None = None
    """`sum` maximises Σ wₖRₖ, and `max-min` maximises minₖ Rₖ/wₖ. None: all 1."""
    min_rate_bit_per_hz: Real | None = None
    max_tx_power_w: Real | None = None
    wet_patterns: int | None = None
    """The most WET slots in a plan. None: one for the paper's problem, and otherwise as many as help."""
    carrier_hz: float | None = None
    """Not used in planning, but a plan holds at no other."""
    sharing: Sharing = "auto"
    """Whether sensors share WIT slots at an access point with several antennas. `always`: one slot for them all."""
    outage: float | None = None
    """The highest chance, over the channels' error, that a sensor harvests less than it is told to spend.
    None: trust the channels."""
    channel_error: float | None = None
    """Each coefficient's error variance, relative to its own power. The channels' `field_variance` counts as well."""
    margin_db: float = 0.0
    """Each sensor is taken to receive this much less power than predicted."""

    @property
    def is_robust(self) -> bool:
        """True if sensors are told to spend less than they are predicted to harvest."""
        return self.outage is not None or self.margin_db > 0

    def rectified_w(self, received_w: Real) -> Real:
        """The DC power that a sensor makes of this RF power: by the measured curve, or else at a fixed efficiency."""
        return self.harvester.output_w(received_w) if self.harvester else self.efficiency * received_w

    def nominal(self) -> "Network":
        """The same network, with no allowance for channel error."""
        return replace(self, outage=None, margin_db=0.0)


@dataclass(frozen=True)
class Switching:
    """What changing the pattern costs. The defaults are the paper's: nothing."""

    guard_s: float = 0.0
    """The first part of every slot, included in its duration, in which its pattern cannot be relied on."""
    min_slot_s: float = 0.0
    tick_s: float = 0.0
    """Durations are whole multiples of this; 0: any duration."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a plan is made for: the network, the surface, the channels and the cost of switching."""

    network: Network
    surface: Surface
    channels: Channels
    switching: Switching = Switching()

    def measured_gain(self, link: str, codes: Codes | None) -> float | None:
        """The link's measured gain, if `codes` (N,) are its measured pattern; otherwise None."""
        measured = self.channels.measured.get(link)
        return measured.gain if measured and measured.is_shown_by(codes, self.surface) else None

    @property
    def can_share(self) -> bool:
        """True if sensors may send at once. With `auto`, that takes several antennas at the access point."""
        channels, sharing = self.channels, self.network.sharing
        if channels.antennas("wit") == 1:
            return sharing == "always" and channels.sensors > 1
        return sharing != "never" and channels.sensors > 1 and not channels.origin.wit_phases_unknown
