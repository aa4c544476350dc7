"""Where a lab's surface and antennas stand, and whether its file really says so."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controller.lab.tables import LabTables
from controller.model.arrays import Real
from controller.model.geometry import Deployment, Point, direction_of, sensor_line_m
from controller.model.link_id import parse_link

_ANTENNA_GAIN_DB = 10.0
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
"""Steps of this share of a range spread any number of points over it, and never meet."""


def deployment(lab: LabTables, sensors: int | None = None) -> Deployment:
    """Where things stand, and how paths lose power. `sensors` is their number in a plan or a channel file.

    What the file leaves open is the paper's for a lab with sensors, and that of `bench_defaults` for one without.
    """
    settings = lab.settings
    geometry, count = settings.geometry, sensors or settings.sensor_count()
    if count != (geometry.sensors or len(geometry.sensors_m or ()) or count):
        raise lab.error(("geometry",), f"has {settings.sensor_count()} sensors, but the plan has {count}")
    keys = geometry.model_dump(include=set(Deployment.__dataclass_fields__) - {"sensors_m"})
    if not settings.has_network:
        defaults = bench_defaults(lab.wavelength_m)
        keys |= {key: value for key, value in defaults.items() if key not in geometry.model_fields_set}
    pitch_m = settings.surface.pitch_m or (lab.builtin_surface and lab.builtin_surface.pitch_m)
    places = Deployment(
        **keys,
        sensors_m=geometry.sensors_m or sensor_line_m(count, geometry.sensor_spacing_m),
        right=geometry.surface_right,
        up=geometry.surface_up,
        pitch_wavelengths=(pitch_m[0] / lab.wavelength_m, pitch_m[1] / lab.wavelength_m) if pitch_m else (0.5, 0.5),
    )
    return _with_plain_links(lab, places) if settings.plain_links else places


def bench_defaults(wavelength_m: float) -> dict[str, Any]:
    """The keys of `[geometry]` for a bench in a room: a surface at the origin, with horns that point at it."""
    free_space_db = 20 * math.log10(wavelength_m / (4 * math.pi))
    return {
        "surface_m": (0.0, 0.0, 0.0),
        "reference_gain_db": round(min(free_space_db + _ANTENNA_GAIN_DB, -10)),
        "surface_exponent": 2,
        "direct_exponent": 2,
        "direct_loss_db": 20,
        "rician_db": 15,
    }


def bench_distance_m(width_m: float) -> float:
    """A likely distance of an antenna from a surface of this width."""
    return max(1.0, round(3 * width_m, 1))


def _with_plain_links(lab: LabTables, places: Deployment) -> Deployment:
    """Add the ends of each plain link. Those that the file leaves open are made up, in front of the surface."""
    settings = lab.settings
    distance_m = bench_distance_m(max(places.pitch_wavelengths) * lab.wavelength_m * max(lab.shape))

    def in_front(azimuth_deg: float, away_m: float) -> Point:
        x_m, y_m, z_m = (places.surface_m + away_m * direction_of(azimuth_deg, 0.0) @ places.axes()).tolist()
        return x_m, y_m, z_m

    source_m = places.source_m
    if not settings.has_network and "source_m" not in settings.geometry.model_fields_set:
        source_m = in_front(0.0, distance_m)
    ends_m = {}
    for index, name in enumerate(settings.plain_links):
        table, azimuth_deg = settings.links[name], 120 * ((0.75 + index * _GOLDEN_SHARE) % 1) - 60
        ends_m[name] = table.transmitter_m or source_m, table.receiver_m or in_front(azimuth_deg, 1.5 * distance_m)
    return replace(places, source_m=source_m, plain_ends_m=ends_m)


def elements_m(lab: LabTables) -> Real:
    """Each element's place (N, 3) to the right of, above and in front of the surface's centre."""
    rows, columns = lab.shape
    pitch_m = np.array(deployment(lab).pitch_wavelengths) * lab.wavelength_m
    row, column = np.divmod(np.arange(rows * columns), columns)
    right_m, up_m = (column - (columns - 1) / 2) * pitch_m[0], ((rows - 1) / 2 - row) * pitch_m[1]
    return np.column_stack([right_m, up_m, np.zeros(rows * columns)])


def transmitter_m(lab: LabTables, link: str) -> Real:
    """The place (3,) of a link's transmitter, in the frame of `elements_m`."""
    key, places = transmitter_key(lab, link), deployment(lab)
    place_m = places.seen_from_surface_m(places.ends_m(link)[0])
    if not place_m.any():
        raise lab.error(key, "is where the surface stands; move one of them")
    return place_m


def assumed_places(lab: LabTables, link: str) -> list[str]:
    """The keys of `[geometry]` on which `transmitter_m` rests, and which the file leaves to their defaults.

    Without sensors the surface is the origin unless the file moves it, and so its place is no assumption.
    """
    table, *_, key = transmitter_key(lab, link)
    keys = [key] if table == "geometry" else []
    if lab.settings.has_network:
        keys.append("surface_m")
    return [key for key in keys if key not in lab.settings.geometry.model_fields_set]


def transmitter_key(lab: LabTables, link: str) -> tuple[str, ...]:
    """The tables and the key under which a lab file gives the place of a link's transmitter."""
    parsed, settings = parse_link(link), lab.settings
    if not (link in settings.plain_links if parsed.is_plain else settings.has_network):
        raise lab.error(("links",), f"has no link {link}; name one of {', '.join(settings.link_names())}")
    if parsed.is_plain and settings.links[link].transmitter_m:
        return "links", link, "transmitter_m"
    return "geometry", "sensors_m" if parsed.kind == "wit" else "source_m"
