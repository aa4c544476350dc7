"""Channels drawn from positions: path loss, array responses and Rician fading."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.link_id import parse_link
from controller.model.units import from_db

SPEED_OF_LIGHT_M_PER_S = 299_792_458.0
Point = tuple[float, float, float]


def sensor_line_m(count: int, spacing_m: float = 1.0) -> tuple[Point, ...]:
    """The paper's sensors: on the z axis at +d/2, −d/2, +3d/2, −3d/2, ..."""
    return tuple((0.0, 0.0, (-1) ** index * (index // 2 + 0.5) * spacing_m) for index in range(count))


@dataclass(frozen=True)
class Deployment:
    """Where things stand, in metres. The defaults are the paper's."""

    source_m: Point = (-10.0, 0.0, 0.0)
    access_point_m: Point = (10.0, 0.0, 0.0)
    surface_m: Point = (-2.0, 6.0, 0.0)
    sensors_m: tuple[Point, ...] = sensor_line_m(6)
    right: Point = (1.0, 0.0, 0.0)
    """The direction in which the column number rises, seen from the front."""
    up: Point = (0.0, 0.0, 1.0)
    pitch_wavelengths: tuple[float, float] = (0.5, 0.5)
    """Between columns, and between rows."""
    reference_gain_db: float = -20.0
    """Path gain at 1 m."""
    surface_exponent: float = 2.2
    direct_exponent: float = 3.5
    rician_db: float = 6.0
    direct_loss_db: float = 0.0
    """Extra loss on the direct paths: an obstacle, or antennas that point at the surface."""
    station_antennas: int = 1
    access_point_antennas: int = 1
    antenna_axis: Point = (0.0, 1.0, 0.0)
    """The line along which the antennas of the station, and those of the access point, stand."""
    antenna_spacing_wavelengths: float = 0.5
    plain_ends_m: Mapping[str, tuple[Point, Point]] = field(default_factory=dict, hash=False)
    """Plain link → its transmitter and its receiver."""

    def path_gain(self, start_m: Point, end_m: Point, exponent: float) -> float:
        """The power gain of a path of length d: A·d^(−exponent)."""
        distance_m = float(np.linalg.norm(np.subtract(end_m, start_m)))
        if distance_m == 0:
            raise InputError(f"two things stand at the same position {list(start_m)}; move one of them")
        return float(from_db(self.reference_gain_db)) * distance_m**-exponent

    def mean_surface_gain(self, elements: int) -> float:
        """The mean power gain from the station into the whole surface: E‖g₀‖² = N·A·d^(−exponent)."""
        return elements * self.path_gain(self.source_m, self.surface_m, self.surface_exponent)

    def ends_m(self, link: str) -> tuple[Point, Point]:
        """A link's transmitter and receiver. A channel file may have more sensors than there are places: they share."""
        parsed = parse_link(link)
        if parsed.is_plain:
            return self.plain_ends_m[link]
        sensor_m = self.sensors_m[(parsed.sensor - 1) % len(self.sensors_m)]
        return (self.source_m, sensor_m) if parsed.kind == "wet" else (sensor_m, self.access_point_m)

    def axes(self) -> Real:
        """Unit vectors to the right, up, and out of the front of the surface, as the rows of a (3, 3) array."""
        right, up = (np.array(axis) / np.linalg.norm(axis) for axis in (self.right, self.up))
        return np.array([right, up, np.cross(right, up)])

    def seen_from_surface_m(self, point_m: Point) -> Real:
        """A point (3,) in the surface's own frame: to the right of, above and in front of its centre."""
        return self.axes() @ np.subtract(point_m, self.surface_m)

    def response(self, rows: int, columns: int, direction: Real) -> Complex:
        """Far-field response exp(2πj·pₙ·u), with pₙ in wavelengths from the centre and u = direction/|direction|."""
        right, up, _ = self.axes() @ direction / np.linalg.norm(direction)
        across = (np.arange(columns) - (columns - 1) / 2) * self.pitch_wavelengths[0] * right
        down = ((rows - 1) / 2 - np.arange(rows)) * self.pitch_wavelengths[1] * up
        return np.exp(2j * np.pi * np.add.outer(down, across)).ravel()

    def antenna_phase(self, antenna: int, direction: Real) -> complex:
        """The far-field response of an antenna, counted from 0, relative to the first of its line."""
        cosine = np.dot(self.antenna_axis, direction) / np.linalg.norm(self.antenna_axis) / np.linalg.norm(direction)
        return complex(np.exp(2j * np.pi * antenna * self.antenna_spacing_wavelengths * cosine))


def direction_of(azimuth_deg: float, elevation_deg: float) -> Real:
    """The unit vector (3,) in the surface's own frame: toward rising columns by the azimuth, up by the elevation."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)])


def spherical_wave(elements_m: Real, antenna_m: Real, wavelength_m: float) -> Complex:
    """An antenna's wave on each element (N,), relative to that on the surface's centre: (r/rₙ)·exp(−2πj·(rₙ − r)/λ).

    The elements (N, 3) and the antenna (3,) are in the surface's own frame. rₙ is the antenna's distance from element
    n, and r that from the centre. Far away, this is the plane wave exp(2πj·pₙ·u/λ).
    """
    centre_m = np.linalg.norm(antenna_m)
    paths_m = np.linalg.norm(antenna_m - elements_m, axis=1)
    spreading = max(float(centre_m), wavelength_m) / np.maximum(paths_m, wavelength_m)
    return spreading * np.exp(-2j * np.pi * (paths_m - centre_m) / wavelength_m)


def _rayleigh(rng: np.random.Generator, count: int) -> Complex:
    return rng.standard_normal((count, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def _to_surface(
    deployment: Deployment, shape: tuple[int, int], point_m: Point, echoes: Complex, antenna: int
) -> Complex:
    """The Rician path (N,) between a point and each element. `echoes` (N,) is its Rayleigh part, of unit power."""
    kappa = float(from_db(deployment.rician_db))
    gain = deployment.path_gain(deployment.surface_m, point_m, deployment.surface_exponent)
    direction = np.subtract(point_m, deployment.surface_m)
    line_of_sight = deployment.response(*shape, direction)
    if antenna:
        line_of_sight *= deployment.antenna_phase(antenna, -direction)
    return np.sqrt(gain / (kappa + 1)) * (np.sqrt(kappa) * line_of_sight + echoes)


def draw_plain_link(deployment: Deployment, rows: int, columns: int, seed: int, name: str) -> Link:
    """Draw one plain link, by the model of `draw_channels`.

    A path's fading depends on the seed and on its ends alone. So links from one transmitter share its wave, and neither
    a link's name nor the other links change it.
    """

    def fading(count: int, *points_m: Point) -> Complex:
        places = zlib.crc32((np.round(points_m, 6).astype("<f8") + 0.0).tobytes())
        return _rayleigh(np.random.default_rng([seed, 6, places]), count)

    ends_m = deployment.ends_m(name)
    incident, onward = (_to_surface(deployment, (rows, columns), at, fading(rows * columns, at), 0) for at in ends_m)
    direct_gain = deployment.path_gain(*ends_m, deployment.direct_exponent) / from_db(deployment.direct_loss_db)
    return Link(complex(np.sqrt(direct_gain) * fading(1, *ends_m)[0]), incident * onward)


def draw_channels(deployment: Deployment, rows: int, columns: int, seed: int) -> Channels:
    """Draw the paper's model: Rayleigh direct paths, and √PL·(√(κ/(κ+1))·LOS + √(1/(κ+1))·NLOS) to the surface.

    Each path has its own random stream, so adding a sensor, an element or an antenna leaves the others' fading as it
    was. Antennas fade independently.
    """

    def fading(count: int, antenna: int, *stream: int) -> Complex:
        key = [seed, *stream] if antenna == 0 else [seed, *stream, antenna]
        return _rayleigh(np.random.default_rng(key), count)

    def to_surface(point_m: Point, antenna: int, *stream: int) -> Complex:
        return _to_surface(deployment, (rows, columns), point_m, fading(rows * columns, antenna, *stream), antenna)

    def to_sensors(point_m: Point, antennas: int, stream: int) -> Complex:
        gains = [deployment.path_gain(point_m, at, deployment.direct_exponent) for at in deployment.sensors_m]
        sizes = np.sqrt(np.array(gains) / from_db(deployment.direct_loss_db))
        return np.column_stack([sizes * fading(len(gains), antenna, stream) for antenna in range(antennas)])

    station, access_point = deployment.station_antennas, deployment.access_point_antennas
    incident = np.array([to_surface(deployment.source_m, antenna, 1) for antenna in range(station)])
    onward = np.array([to_surface(deployment.access_point_m, antenna, 2) for antenna in range(access_point)])
    sensors = np.array([to_surface(at, 0, 3, index) for index, at in enumerate(deployment.sensors_m)])
    return Channels(
        wet_direct=to_sensors(deployment.source_m, station, 4),
        wet_cascade=sensors[:, None] * incident,
        wit_direct=to_sensors(deployment.access_point_m, access_point, 5),
        wit_cascade=sensors[:, None] * onward,
        surface_gain=incident.conj() @ incident.T if station > 1 else float(np.sum(np.abs(incident) ** 2)),
    )
