"""The name of a link, and what it says of the link. This is the one place that takes such a name apart."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from controller.model.errors import InputError

KINDS = ("wet", "wit")
"""The two kinds of link in a sensor network: energy to a sensor, and data from it."""
MAX_NAME_LENGTH = 40
_NETWORK_NAME = re.compile(r"(wet|wit)/([1-9][0-9]{0,5})(?:/([1-9][0-9]{0,5}))?")
_RESERVED_NAMES = (*KINDS, "all")
"""These stand for several links at once."""
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class LinkId:
    """A link's name, parsed.

    `wet/k` runs from the energy station to sensor k, and `wit/k` from sensor k to the access point. Where that station
    or access point has several antennas, each is a link: `wet/k/l`, `wit/k/m`. A link with any other name is a plain
    one, from a transmitter to a receiver.
    """

    name: str
    kind: Literal["wet", "wit", "plain"]
    sensor: int = 0
    """Counted from 1. A plain link has none, and so 0."""
    antenna: int = 1
    """Counted from 1; 1 where there is only one."""

    @property
    def is_plain(self) -> bool:
        """True for a link of a lab's own, which belongs to no sensor."""
        return self.kind == "plain"

    @property
    def lineage(self) -> list[str]:
        """The names that stand for this link, from the widest to its own: `wet`, `wet/1` and `wet/1/2`."""
        if self.is_plain:
            return [self.name]
        return list(dict.fromkeys([self.kind, link_name(self.kind, self.sensor), self.name]))

    @property
    def file_stem(self) -> str:
        """The name as a file's, on any system. One of Windows' devices gets a `_`, with which no link begins."""
        return f"_{self.name}" if _WINDOWS_DEVICE.fullmatch(self.name) else self.name.replace("/", "-")


@lru_cache(maxsize=4096)
def parse_link(name: str) -> LinkId:
    """Take a link's name apart. One that no link can have is an `InputError`."""
    if match := _NETWORK_NAME.fullmatch(name):
        return LinkId(name, "wet" if match[1] == "wet" else "wit", int(match[2]), int(match[3] or 1))
    if fault := plain_name_fault(name):
        raise InputError(f"{name!r:.60} is not a link: {fault}")
    return LinkId(name, "plain")


def plain_name_fault(name: str) -> str | None:
    """Why a plain link cannot have this name; None if it can. A name must do for a file and for a CSV cell."""
    if "/" in name:
        return 'only a sensor\'s links have a /, as in "wet/1" and "wit/1", and they count from 1'
    if name.lower() in _RESERVED_NAMES:
        return f"{name.lower()} stands for several links at once"
    if not 1 <= len(name) <= MAX_NAME_LENGTH:
        return f"a name has 1 to {MAX_NAME_LENGTH} characters"
    is_letter_or_digit = [unicodedata.category(char)[0] in "LMN" for char in name]
    is_allowed = [is_plain or char in " -_." for is_plain, char in zip(is_letter_or_digit, name, strict=True)]
    if not (is_letter_or_digit[0] and is_letter_or_digit[-1] and all(is_allowed)):
        return "a name has letters and digits, and between them perhaps spaces, - _ or ."
    return None


def check_distinct(names: list[str]) -> None:
    """Refuse two names that would give one file: they differ only in case, or in what stands between words."""
    seen: dict[str, str] = {}
    for name in names:
        key = re.sub(r"\W+", "-", unicodedata.normalize("NFKC", name).casefold())
        if key in seen:
            raise InputError(
                f"the links {seen[key]} and {name} are so alike that they would share their files; rename one"
            )
        seen[key] = name


def link_name(kind: str, sensor: int, antenna: int | None = None) -> str:
    """The name of a network's link, such as `wet/2` or `wit/2/3`."""
    return f"{kind}/{sensor}" if antenna is None else f"{kind}/{sensor}/{antenna}"


def sensor_links(kind: str, sensor: int, antennas: int) -> list[str]:
    """One sensor's links of a kind, one for each antenna."""
    if antennas == 1:
        return [link_name(kind, sensor)]
    return [link_name(kind, sensor, antenna) for antenna in range(1, antennas + 1)]


def link_names(sensors: int, station_antennas: int = 1, access_point_antennas: int = 1) -> list[str]:
    """Every link of a network, by kind, then sensor, then antenna."""
    return [
        name
        for kind, antennas in zip(KINDS, (station_antennas, access_point_antennas), strict=True)
        for sensor in range(1, sensors + 1)
        for name in sensor_links(kind, sensor, antennas)
    ]
