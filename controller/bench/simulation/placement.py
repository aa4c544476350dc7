"""How a simulated link changes when a positioner moves one of its ends, or the frequency leaves the carrier.

A link is given at rest and at the carrier. Each of its paths is multiplied by what the geometry predicts for that path
now, over what it predicts at rest. So a link that has not been moved is exactly the one that was given.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

import numpy as np

from controller.lab.lab import Lab
from controller.model.arrays import Complex, Real
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S
from drivers.positioners.registry import stated_axes
from drivers.twins.settings import Motion
from drivers.warning_log import WarningLog

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_BEHIND = 10 ** (-30 / 20)
"""What is left of a path's amplitude when its antenna has gone behind the surface."""
_log = WarningLog(__name__)


def motions_of_axes(lab: Lab) -> dict[str, str]:
    """What each positioner axis does in the simulation, as a `Motion`."""
    axes = [axis for name, settings in lab.settings.positioners.items() for axis in stated_axes(settings, name)]
    motions: dict[str, str] = {}
    for axis in axes:
        stem = axis.rpartition("_")[0]
        if stem in get_args(Motion) and _suits(axis, stem):
            motions[axis] = stem
    for axis, motion in lab.settings.simulation.axes.items():
        if axis not in axes:
            cause = f"no positioner has the axis {axis}; there are: {', '.join(axes) or 'none'}"
            raise lab.error(("simulation", "axes"), cause)
        if not _suits(axis, motion):
            raise lab.error(("simulation", "axes"), f"{axis} is in the wrong unit to be the {motion}")
        motions[axis] = motion
    for axis in axes:
        if axis in motions:
            continue
        if axis.endswith("_deg") and "azimuth" not in motions.values():
            motions[axis] = "azimuth"
            _log.warning("the simulation takes %s for the azimuth; state it in [simulation] axes to be sure", axis)
        else:
            _log.warning("%s moves nothing in the simulation; say what it moves in [simulation] axes", axis)
    return motions


def _suits(axis: str, motion: str) -> bool:
    """Whether an axis has the unit of a motion: degrees for an angle, and a length for any other."""
    return axis.endswith("_deg") == (motion in ("azimuth", "elevation"))


@dataclass(frozen=True, eq=False)
class Change:
    """Factors on a link's paths. Those to and from the elements have shape (N,)."""

    direct: complex
    incoming: Complex
    outgoing: Complex


class Placement:
    """One link's two antennas, in the surface's own frame: right, up, and out of its front.

    `plane_at_rest` says that the link was given with plane waves, as the geometry draws it.
    """

    def __init__(self, lab: Lab, link: str, motions: Mapping[str, str], plane_at_rest: bool) -> None:
        self._deployment = deployment = lab.deployment()
        self._settings, self._motions, self._plane_at_rest = lab.settings.simulation, motions, plane_at_rest
        self._carrier_hz = lab.settings.network.carrier_hz
        self._wavelength_m = SPEED_OF_LIGHT_M_PER_S / self._carrier_hz
        self._elements_m = lab.elements_m()
        self._rest_m = [deployment.seen_from_surface_m(end) for end in deployment.ends_m(link)]

    def incident(self) -> Complex:
        """The transmitter's wave on each element (N,) at rest, with magnitude 1."""
        wave = self._wave(self._rest_m[0], self._carrier_hz, plane=self._plane_at_rest)
        return wave / np.abs(wave)

    def change(self, frequency_hz: float, position: Mapping[str, float]) -> Change:
        values = {
            self._motions[axis]: np.radians(value) if axis.endswith("_deg") else value * _METRES[axis.split("_")[-1]]
            for axis, value in position.items()
            if axis in self._motions
        }
        ends_m, legs = [], []
        for rest_m, end in zip(self._rest_m, ("transmitter", "receiver"), strict=True):
            now_m, moved = rest_m, bool(values) and self._settings.positioner_moves in (end, "surface")
            if moved:
                now_m = (
                    self._moved(rest_m, values)
                    if self._settings.positioner_moves == end
                    else self._seen(rest_m, values)
                )
            plane = self._plane_at_rest and not moved and not self._settings.near_field
            leg = self._wave(now_m, frequency_hz, plane) / self._wave(rest_m, self._carrier_hz, self._plane_at_rest)
            legs.append(leg * _BEHIND if now_m[2] < -1e-9 <= rest_m[2] else leg)
            ends_m.append(now_m)
        return Change(self._direct_change(ends_m, frequency_hz), *legs)

    def _moved(self, rest_m: Real, values: Mapping[str, float]) -> Real:
        """Where an antenna stands. Its angles and distance are from the surface's centre, and x, y, z are added."""
        azimuth = values.get("azimuth", np.arctan2(rest_m[0], rest_m[2]))
        elevation = values.get("elevation", np.arctan2(rest_m[1], np.hypot(rest_m[0], rest_m[2])))
        distance_m = values.get("distance", np.linalg.norm(rest_m))
        return distance_m * _turn(azimuth, elevation)[:, 2] + self._shift_m(values)

    def _seen(self, rest_m: Real, values: Mapping[str, float]) -> Real:
        """Where an antenna seems to stand from a surface that is turned, shifted, and drawn back by `distance`."""
        centre_m = self._shift_m(values) - np.array([0.0, 0.0, values.get("distance", 0.0)])
        return (rest_m - centre_m) @ _turn(values.get("azimuth", 0.0), values.get("elevation", 0.0))

    def _shift_m(self, values: Mapping[str, float]) -> Real:
        return self._deployment.axes() @ np.array([values.get(axis, 0.0) for axis in "xyz"])

    def _wave(self, antenna_m: Real, frequency_hz: float, plane: bool) -> Complex:
        """An antenna's wave on each element (N,): rₙ^(−exponent/2)·exp(−2πj·rₙ/λ).

        A plane wave has r − pₙ·u in its phase, and r in front.
        """
        if plane:
            distance_m = max(float(np.linalg.norm(antenna_m)), self._wavelength_m)
            paths_m = distance_m - self._elements_m @ antenna_m / distance_m
            spreading_m = np.full(len(paths_m), distance_m)
        else:
            paths_m = np.linalg.norm(antenna_m - self._elements_m, axis=1)
            spreading_m = np.maximum(paths_m, self._wavelength_m)
        phases = np.exp(-2j * np.pi * frequency_hz * paths_m / SPEED_OF_LIGHT_M_PER_S)
        return spreading_m ** (-self._deployment.surface_exponent / 2) * phases

    def _direct_change(self, ends_m: list[Real], frequency_hz: float) -> complex:
        """The factor on the direct path. It never grows, as antennas side by side face the surface, not each other."""
        rest_m, now_m = (float(np.linalg.norm(ends[0] - ends[1])) for ends in (self._rest_m, ends_m))
        strength = (rest_m / now_m) ** (self._deployment.direct_exponent / 2) if now_m > rest_m > 0 else 1.0
        cycles = (frequency_hz * now_m - self._carrier_hz * rest_m) / SPEED_OF_LIGHT_M_PER_S
        return complex(strength * np.exp(-2j * np.pi * cycles))


def _turn(azimuth: float, elevation: float) -> Real:
    """The rotation (3, 3) that points the normal toward rising columns by `azimuth`, and upward by `elevation`."""
    cos_a, sin_a, cos_e, sin_e = np.cos(azimuth), np.sin(azimuth), np.cos(elevation), np.sin(elevation)
    return np.array(
        [[cos_a, -sin_a * sin_e, sin_a * cos_e], [0.0, cos_e, sin_e], [-sin_a, -cos_a * sin_e, cos_a * cos_e]]
    )
