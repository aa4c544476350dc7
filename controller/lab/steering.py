"""Patterns that reflect a link's transmitter into a direction, or focus it on a point.

They are predicted from the lab file's geometry. Element n adds Γₙ·aₙ·bₙ to the field at the target, where aₙ is the
transmitter's spherical wave, and bₙ the target's: spherical for a point, and plane for a far direction.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.lab.lab import Lab
from controller.lab.places import transmitter_key
from controller.model.arrays import Codes, Complex, Real
from controller.model.errors import InputError
from controller.model.geometry import direction_of, spherical_wave
from controller.model.single_link import best_codes
from controller.model.surface import Surface
from drivers.warning_log import WarningLog

_MAX_DISTANCE_M = 1e6
_MIN_PLANE_SHARE = 0.98
"""The share of the field that a plane wave must keep to stand for a spherical one. It is a loss of 0.18 dB."""
_log = WarningLog(__name__)


@dataclass(frozen=True)
class Aim:
    """A direction from the surface's centre, and the distance along it of the focus. None: the far field."""

    azimuth_deg: float
    elevation_deg: float = 0.0
    distance_m: float | None = None
    is_point: bool = False
    """True if the aim was given as a place, and so belongs to no sweep of angles."""

    def __post_init__(self) -> None:
        angles_deg = self.azimuth_deg, self.elevation_deg
        if not all(isinstance(angle, numbers.Real) and abs(angle) <= 90 for angle in angles_deg):
            raise InputError("a steering direction lies in front of the surface: both angles from -90 to 90 degrees")
        distance_m = self.distance_m
        if distance_m is not None and not (isinstance(distance_m, numbers.Real) and 0 < distance_m <= _MAX_DISTANCE_M):
            raise InputError(f"a focus lies above 0 and up to {_MAX_DISTANCE_M:g} m from the surface, not {distance_m}")

    @classmethod
    def at(cls, place_m: Real) -> "Aim":
        """The aim at a place (3,) in the surface's own frame."""
        right_m, up_m, front_m = place_m.tolist()
        azimuth, elevation = math.atan2(right_m, front_m), math.atan2(up_m, math.hypot(right_m, front_m))
        return cls(math.degrees(azimuth), math.degrees(elevation), math.hypot(right_m, up_m, front_m), is_point=True)


def steered_pattern(
    lab: Lab,
    azimuth_deg: float,
    elevation_deg: float = 0.0,
    *,
    link: str | None = None,
    distance_m: float | None = None,
) -> Codes:
    """The codes (N,) that send the most of the link's transmitter, where the geometry has it, into one direction.

    The azimuth runs from the surface's normal toward rising columns, and the elevation toward the top row. With
    `distance_m`, the beam is focused that far from the surface's centre, and not in the far field. The
    link is by default the lab's first.
    """
    aim = Aim(azimuth_deg, elevation_deg, distance_m)
    link = link or lab.links()[0]
    warn_of_assumed_places(lab, link)
    return aimed_patterns(lab, [aim], link)[0]


def focused_pattern(lab: Lab, point_m: Sequence[float], *, link: str | None = None) -> Codes:
    """The codes (N,) that send the most of the link's transmitter to the point [x, y, z] of the lab's geometry."""
    aim = aim_at_point(lab, point_m)
    link = link or lab.links()[0]
    warn_of_assumed_places(lab, link)
    return aimed_patterns(lab, [aim], link)[0]


def aim_at_point(lab: Lab, point_m: Sequence[float]) -> Aim:
    """The aim at [x, y, z], in the coordinates of `[geometry]`."""
    try:
        x_m, y_m, z_m = np.asarray(point_m, float).tolist()
        place_m = lab.deployment().seen_from_surface_m((x_m, y_m, z_m))
    except (TypeError, ValueError):
        raise InputError(f"a focus is three numbers x,y,z in metres, such as 0.5,-2,0, not {point_m!r:.60}") from None
    if not place_m[2] > 0:
        deployment = lab.deployment()
        raise InputError(
            f"the focus {[x_m, y_m, z_m]} is not in front of the surface, which {lab.path} has at "
            f"{list(deployment.surface_m)}, facing {(deployment.axes()[2].round(3) + 0.0).tolist()}"
        )
    return Aim.at(place_m)


def aimed_patterns(lab: Lab, aims: Sequence[Aim], link: str) -> Codes:
    """The best codes (M, N) for each of M aims."""
    elements_m = lab.elements_m()
    incident = spherical_wave(elements_m, lab.transmitter_m(link), lab.wavelength_m)
    codes = np.zeros((len(aims), lab.surface.elements), np.uint8)
    for row, aim in enumerate(aims):
        direction = direction_of(aim.azimuth_deg, aim.elevation_deg)
        if aim.distance_m is None:
            outgoing = _plane_wave(elements_m, direction, lab.wavelength_m)
        else:
            outgoing = spherical_wave(elements_m, aim.distance_m * direction, lab.wavelength_m)
        codes[row] = _strongest(lab.surface, incident * outgoing)
    return codes


def plane_wave_patterns(lab: Lab, aims: Sequence[Aim], link: str) -> Codes:
    """The codes (M, N) for a transmitter that is far away: those of a scan in a run folder of version 2."""
    deployment, surface = lab.deployment(), lab.surface
    toward_source = np.subtract(deployment.ends_m(link)[0], deployment.surface_m)
    codes = np.zeros((len(aims), surface.elements), np.uint8)
    for row, aim in enumerate(aims):
        toward_aim = direction_of(aim.azimuth_deg, aim.elevation_deg) @ deployment.axes()
        waves = [deployment.response(surface.rows, surface.columns, each) for each in (toward_source, toward_aim)]
        codes[row] = _strongest(surface, np.prod(waves, axis=0))
    return codes


def is_near_field(lab: Lab, aims: Sequence[Aim], link: str) -> bool:
    """Whether the transmitter or a focus is so near that a plane wave cannot stand for it."""
    places_m = [lab.transmitter_m(link)]
    if focused := [(aim.distance_m, aim.azimuth_deg, aim.elevation_deg) for aim in aims if aim.distance_m]:
        distance_m, azimuth_deg, elevation_deg = min(focused)
        places_m.append(distance_m * direction_of(azimuth_deg, elevation_deg))
    elements_m = lab.elements_m()
    for place_m in places_m:
        spherical = spherical_wave(elements_m, place_m, lab.wavelength_m)
        plane = _plane_wave(elements_m, place_m / np.linalg.norm(place_m), lab.wavelength_m)
        if abs(np.vdot(plane, spherical)) < _MIN_PLANE_SHARE * np.abs(spherical).sum():
            return True
    return False


def warn_of_assumed_places(lab: Lab, link: str) -> None:
    """Warn if beams are steered from places that the lab file leaves open."""
    if assumed := lab.assumed_places(link):
        keys = " and ".join(f"geometry.{key}" for key in assumed)
        basis = "the paper's places, which put" if lab.settings.has_network else "a guess, which puts"
        _log.warning(
            f"{lab.path} does not give {keys}, so beams are steered with {basis} the transmitter "
            f"{_place_text(lab.transmitter_m(link))}. On your bench they will miss until you give yours"
        )


def steering_basis(lab: Lab, link: str) -> str:
    """A sentence on what steered beams rest on."""
    surface, builtin = lab.settings.surface, lab.builtin_surface
    assumed = []
    if not (surface.pitch_m or (builtin and builtin.pitch_m)):
        assumed.append("a pitch of half a wavelength (no surface.pitch_m)")
    if not (surface.states or (builtin and builtin.states_csv)):
        assumed.append("ideal states (no surface.states)")
    table = ".".join(transmitter_key(lab, link)[:-1])
    basis = "default places, which put" if lab.assumed_places(link) else f"[{table}], which has"
    text = f"Beams are aimed by {basis} {link}'s transmitter {_place_text(lab.transmitter_m(link))}."
    return f"{text} They assume {' and '.join(assumed)}." if assumed else text


def _place_text(place_m: Real) -> str:
    right_m, up_m, front_m = place_m
    azimuth_deg, elevation_deg = np.degrees(np.arctan2([right_m, up_m], [front_m, np.hypot(right_m, front_m)]))
    return f"{np.linalg.norm(place_m):.3g} m away at azimuth {azimuth_deg:z.0f}° and elevation {elevation_deg:z.0f}°"


def _plane_wave(elements_m: Real, direction: Real, wavelength_m: float) -> Complex:
    """exp(2πj·pₙ·u/λ) for each element's place pₙ (N, 3) and the unit vector u."""
    return np.exp(2j * np.pi * (elements_m @ direction) / wavelength_m)


def _strongest(surface: Surface, cascade: Complex) -> Codes:
    """The codes (N,) that make |Σ Γₙ·cascadeₙ| largest, given the surface's groups and stuck elements."""
    groups, stuck = surface.element_groups, list(surface.stuck)
    fixed = complex(surface.states[list(surface.stuck.values())] @ cascade[stuck])
    free = cascade.copy()
    free[stuck] = 0
    grouped = np.bincount(groups, free.real) + 1j * np.bincount(groups, free.imag)
    return best_codes(fixed, grouped, surface.states)[groups]
