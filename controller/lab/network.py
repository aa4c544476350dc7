"""The network that a lab file describes: its sensors, its channels, and the problem to solve."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.formats.multiport import Multiport
from controller.lab import physics
from controller.lab.network_schema import PER_SENSOR_KEYS
from controller.model.arrays import Real
from controller.model.channels import Channels, link_names
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S, Deployment, draw_channels, sensor_line_m
from controller.model.problem import Network, Problem
from controller.model.units import dbm_to_w, from_db

if TYPE_CHECKING:
    from controller.lab.lab import Lab


def sensor_count(lab: "Lab", default: int) -> int:
    """K, where no channel file gives it: from the geometry, else from a per-sensor list."""
    geometry = lab.settings.geometry
    longest = max(len(getattr(lab.settings.network, key) or ()) for key in PER_SENSOR_KEYS)
    return geometry.sensors or len(geometry.sensors_m or ()) or (longest if longest > 1 else default)


def links(lab: "Lab", channels: Channels | Multiport | None = None) -> list[str]:
    """Every link of the lab: those of the channels if there are any, else those of its geometry."""
    if channels is not None:
        return channels_for(lab, channels).links()
    geometry = lab.settings.geometry
    return link_names(lab.sensor_count(), geometry.station_antennas, geometry.access_point_antennas)


def check_link(link: object, known: Iterable[str]) -> None:
    """Refuse a link that is not one of those `known`."""
    names = list(known)
    if not isinstance(link, str) or link not in names:
        raise InputError(f"there is no link {link!r} to measure; there are: {', '.join(names)}")


def links_under(name: str, known: Sequence[str]) -> list[str]:
    """The links that a name stands for: `wet/1` is itself or each of its antennas, and `wet` is all of that kind."""
    found = [link for link in known if f"{link}/".startswith(f"{name}/")]
    if not found:
        check_link(name, known)
    return found


def channels_for(lab: "Lab", given: Channels | Multiport | None = None) -> Channels:
    """What was loaded from a channel file, as this lab's channels and checked against it; None: the geometry's."""
    if given is None:
        return lab.draw_channels()
    if not isinstance(given, Channels | Multiport):
        raise InputError(f"channels must be loaded first, as by load_channels('channels.npz'), and not {given!r:.80}")
    if isinstance(given, Multiport):
        geometry, carrier_hz = lab.settings.geometry, lab.settings.network.carrier_hz
        ports = given
        given = ports.channels(
            lab.surface.elements, carrier_hz, geometry.station_antennas, geometry.access_point_antennas
        )
        if given.sensors != (stated := sensor_count(lab, given.sensors)):
            cause = f"the lab has {stated} sensors, but after its {given.elements} elements {ports.path} has ports for"
            raise lab.error(("surface",), f"{cause} {given.sensors}")
        physics.warn_of_active_network(ports, carrier_hz)
    else:
        physics.warn_of_given_channels(given)
    check_channels(lab, given)
    return given


def deployment(lab: "Lab", sensors: int | None = None) -> Deployment:
    geometry, count = lab.settings.geometry, sensors or lab.sensor_count()
    if count != (geometry.sensors or len(geometry.sensors_m or ()) or count):
        raise lab.error(("geometry",), f"has {lab.sensor_count()} sensors, but the plan has {count}")
    wavelength_m = SPEED_OF_LIGHT_M_PER_S / lab.settings.network.carrier_hz
    pitch_m = lab.settings.surface.pitch_m or (lab.builtin_surface and lab.builtin_surface.pitch_m)
    return Deployment(
        **geometry.model_dump(include=set(Deployment.__dataclass_fields__) - {"sensors_m"}),
        sensors_m=geometry.sensors_m or sensor_line_m(count, geometry.sensor_spacing_m),
        right=geometry.surface_right,
        up=geometry.surface_up,
        pitch_wavelengths=(pitch_m[0] / wavelength_m, pitch_m[1] / wavelength_m) if pitch_m else (0.5, 0.5),
    )


def drawn_channels(lab: "Lab", sensors: int | None = None) -> Channels:
    """The channels of the geometry and its seed."""
    deployment = lab.deployment(sensors)
    try:
        channels = draw_channels(deployment, lab.surface.rows, lab.surface.columns, lab.settings.geometry.seed)
    except InputError as error:
        raise lab.error(("geometry",), str(error)) from None
    physics.warn_of_drawn_channels(lab, channels)
    return channels


def check_channels(lab: "Lab", channels: Channels) -> None:
    """Refuse channels that belong to another surface, carrier or set of antennas."""
    for kind, key in (("wet", "station_antennas"), ("wit", "access_point_antennas")):
        stated = getattr(lab.settings.geometry, key)
        if key in lab.settings.geometry.model_fields_set and stated != channels.antennas(kind):
            raise lab.error(("geometry", key), f"is {stated}, but the channels are for {channels.antennas(kind)}")
    if channels.elements != lab.surface.elements:
        size = f"{lab.surface.rows} × {lab.surface.columns} = {lab.surface.elements}"
        raise lab.error(("surface",), f"has {size} elements, but the channels are for {channels.elements}")
    origin, carrier_hz = channels.origin, lab.settings.network.carrier_hz
    if origin.columns not in (None, lab.surface.columns):
        cause = f"has {lab.surface.columns} columns, but the channels were sounded on {origin.columns:g}"
        raise lab.error(("surface",), cause)
    if origin.carrier_hz is not None and not math.isclose(origin.carrier_hz, carrier_hz, rel_tol=1e-6):
        cause = f"is {carrier_hz / 1e9:g} GHz, but the channels were sounded at {origin.carrier_hz / 1e9:g} GHz"
        raise lab.error(("network", "carrier_hz"), cause)


def problem(lab: "Lab", channels: Channels | Multiport | None = None) -> Problem:
    """What the optimiser is given; by default with the geometry's channels."""
    channels, given = channels_for(lab, channels), lab.settings.network
    if given.surface_gain_db is not None:
        channels = replace(channels, surface_gain=float(from_db(given.surface_gain_db)))
    each: dict[str, Any] = {key: _per_sensor(lab, key, channels.sensors) for key in PER_SENSOR_KEYS}
    cap_dbm = each.pop("max_tx_power_dbm")
    network = Network(
        **given.model_dump(include={"block_s", "efficiency", "element_circuit_w", "objective", "wet_patterns"}),
        **given.model_dump(include={"sharing", "outage", "margin_db"}),
        **each,
        channel_error=None if given.channel_error_db is None else float(from_db(given.channel_error_db)),
        source_power_w=float(dbm_to_w(given.source_power_dbm)),
        noise_w=float(dbm_to_w(given.noise_dbm)),
        harvester=lab.harvester,
        carrier_hz=given.carrier_hz,
        max_tx_power_w=None if cap_dbm is None else dbm_to_w(cap_dbm),
    )
    return Problem(network, lab.surface, channels, lab.switching)


def _per_sensor(lab: "Lab", key: str, sensors: int) -> Real | None:
    values = getattr(lab.settings.network, key)
    if values is not None and len(values) not in (1, sensors):
        raise lab.error(("network", key), f"lists {len(values)} values, but there are {sensors} sensors")
    return None if values is None else np.full(sensors, values, dtype=float)
