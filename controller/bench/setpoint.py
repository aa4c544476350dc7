"""What holds still while patterns are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Setpoint:
    """A link, with the frequency, level and position at which it is measured."""

    link: str
    frequency_hz: float | None = None
    """None: the lab's carrier."""
    level_dbm: float | None = None
    """The source's level. None: the link's own."""
    position: Mapping[str, float] = field(default_factory=dict)
    """Where to move each positioner axis, such as `azimuth_deg`. An axis that is left out stays where it is."""
