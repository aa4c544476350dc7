"""The links of a lab, plain ones and those of its sensor network, and the channels that go with them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from controller.formats.multiport import Multiport
from controller.lab import physics
from controller.lab.places import deployment
from controller.lab.tables import LabTables
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.geometry import draw_channels, draw_plain_link
from controller.model.link_id import parse_link
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


def links(lab: LabTables, channels: Channels | Multiport | None = None) -> list[str]:
    """The name of every link of the lab, plain ones first. With channels, those that the channels have too."""
    if channels is None:
        return lab.settings.link_names()
    channels, plain = channels_for(lab, channels), lab.settings.plain_links
    left_out = [name for name in plain if name not in channels.plain]
    if lab.settings.has_network and not channels.sensors:
        left_out.append("the sensors' links")
    if left_out:
        _log.warning("the channels lack %s, so the simulation has only the other links", ", ".join(left_out))
    return [name for name in plain if name in channels.plain] + channels.network_links()


def check_link(link: object, known: Iterable[str]) -> None:
    """Refuse a link that is not one of those `known`."""
    names = list(known)
    if not isinstance(link, str) or link not in names:
        message = f"there is no link {link!r} to measure; there are: {', '.join(names)}"
        if "/" not in str(link) and names and all("/" in name for name in names):
            message += ". These are sensors' links; one of your own needs a table in the lab file, such as [links.bob]"
        raise InputError(message)


def links_under(name: str, known: Sequence[str]) -> list[str]:
    """The links that a name stands for: `wet/1` is itself or each of its antennas, `wet` its kind, and `all` all."""
    found = [link for link in known if name == "all" or name in parse_link(link).lineage]
    if not found:
        check_link(name, known)
    return found


def chosen_links(names: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """The links that one name or several stand for, each once."""
    names = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return list(dict.fromkeys(link for name in names for link in links_under(name, known)))


def check_has_sensors(lab: LabTables) -> None:
    """Refuse a lab that has only plain links, as a plan is a schedule for sensors."""
    if not lab.settings.has_network:
        names = lab.settings.plain_links
        raise lab.error(
            ("links",),
            f"has only plain links ({', '.join(names)}), and a plan is a schedule for sensors. For a link's best "
            f"pattern, use irsctl focus with --link {names[0]}. To add sensors, give sensors_m under [geometry]",
        )


def network_channels(lab: LabTables, given: Channels | Multiport | None, sensors: int | None = None) -> Channels:
    """The channels of the lab's sensors alone: from those `given`, or else drawn for so many `sensors`."""
    check_has_sensors(lab)
    channels = drawn_channels(lab, sensors) if given is None else channels_for(lab, given)
    if not channels.sensors:
        raise InputError(
            f"the channels have only plain links ({', '.join(channels.plain)}), and none of a sensor; "
            f"measure those with irsctl sound {lab.path}"
        )
    return channels.network()


def channels_for(lab: LabTables, given: Channels | Multiport | None = None) -> Channels:
    """The lab's links among those loaded from a channel file, checked against the lab; None: the geometry's."""
    if given is None:
        return drawn_channels(lab)
    if not isinstance(given, Channels | Multiport):
        raise InputError(f"channels must be loaded first, as by load_channels('channels.npz'), and not {given!r:.80}")
    if isinstance(given, Multiport):
        given = _channels_of_ports(lab, given)
    else:
        given = _own_links(lab, given)
        physics.warn_of_given_channels(given)
    check_channels(lab, given)
    return given


def _own_links(lab: LabTables, channels: Channels) -> Channels:
    """The channels without the links that the lab does not have."""
    settings = lab.settings
    names = [name for name in channels.plain if name in settings.plain_links]
    if settings.has_network:
        names += channels.network_links()
    if not names:
        theirs = ", ".join(channels.plain) or "a sensor network"
        ours = ", ".join(settings.plain_links) or "only the links of a sensor network"
        raise InputError(
            f"the channels are for {theirs}, but {lab.path} has {ours}; "
            "give channels from a sounding of this lab, or name their links in its [links]"
        )
    return channels.only(set(names))


def _channels_of_ports(lab: LabTables, ports: Multiport) -> Channels:
    settings, elements = lab.settings, math.prod(lab.shape)
    if not settings.has_network:
        cause = f"has only plain links, but the ports of {ports.path} are read as those of a sensor network"
        raise lab.error(("links",), f"{cause}; give a channel file with plain_links")
    geometry, carrier_hz = settings.geometry, settings.network.carrier_hz
    channels = ports.channels(elements, carrier_hz, geometry.station_antennas, geometry.access_point_antennas)
    if channels.sensors != (stated := settings.sensor_count(channels.sensors)):
        cause = f"the lab has {stated} sensors, but after its {elements} elements {ports.path} has ports for"
        raise lab.error(("surface",), f"{cause} {channels.sensors}")
    physics.warn_of_active_network(ports, carrier_hz)
    return channels


def drawn_channels(lab: LabTables, sensors: int | None = None) -> Channels:
    """The channels of the geometry and its seed."""
    places, seed, (rows, columns) = deployment(lab, sensors), lab.settings.geometry.seed, lab.shape
    plain = {}
    for name in lab.settings.plain_links:
        try:
            plain[name] = draw_plain_link(places, rows, columns, seed, name)
        except InputError as error:
            raise lab.error(("links", name), str(error)) from None
    try:
        channels = draw_channels(places, rows, columns, seed) if places.sensors_m else Channels.of(plain)
    except InputError as error:
        raise lab.error(("geometry",), str(error)) from None
    channels = replace(channels, plain={name: (link.direct, link.cascade) for name, link in plain.items()})
    physics.warn_of_drawn_channels(lab, channels)
    return channels


def check_channels(lab: LabTables, channels: Channels) -> None:
    """Refuse channels that belong to another surface, carrier or set of antennas."""
    geometry, (rows, columns) = lab.settings.geometry, lab.shape
    for kind, key in (("wet", "station_antennas"), ("wit", "access_point_antennas")):
        stated = getattr(geometry, key)
        if channels.sensors and key in geometry.model_fields_set and stated != channels.antennas(kind):
            raise lab.error(("geometry", key), f"is {stated}, but the channels are for {channels.antennas(kind)}")
    if channels.elements != rows * columns:
        size = f"{rows} × {columns} = {rows * columns}"
        raise lab.error(("surface",), f"has {size} elements, but the channels are for {channels.elements}")
    origin, carrier_hz = channels.origin, lab.settings.network.carrier_hz
    if origin.columns not in (None, columns):
        raise lab.error(("surface",), f"has {columns} columns, but the channels were sounded on {origin.columns:g}")
    if origin.carrier_hz is not None and not math.isclose(origin.carrier_hz, carrier_hz, rel_tol=1e-6):
        cause = f"is {carrier_hz / 1e9:g} GHz, but the channels were sounded at {origin.carrier_hz / 1e9:g} GHz"
        raise lab.error(("network", "carrier_hz"), cause)
