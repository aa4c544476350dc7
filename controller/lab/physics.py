"""Warnings of what physics forbids: a gain above 1, an antenna behind the surface, or a pitch in the wrong unit."""

import logging
from typing import TYPE_CHECKING

import numpy as np

from controller.formats.multiport import Multiport
from controller.formats.sweep import Sweep
from controller.model.channels import KINDS, Channels, sensor_links
from controller.model.geometry import Deployment

if TYPE_CHECKING:
    from controller.lab.lab import Lab

_MOST_GAIN = 1.02
"""A solver's or an analyser's error may leave a lossless network this far above 1."""
_PITCH_WAVELENGTHS = (0.02, 2.0)
_MOST_PORTS_FOR_SVD = 1024
_log = logging.getLogger(__name__)


def warn_of_layout(lab: "Lab", deployment: Deployment) -> None:
    """Of a pitch that no surface has, and of antennas that its front cannot see."""
    low, high = min(deployment.pitch_wavelengths), max(deployment.pitch_wavelengths)
    if low < _PITCH_WAVELENGTHS[0] or high > _PITCH_WAVELENGTHS[1]:
        cause = (
            f"is {high if high > _PITCH_WAVELENGTHS[1] else low:.3g} wavelengths at "
            f"{lab.settings.network.carrier_hz / 1e9:g} GHz, and a surface's elements stand about half a wavelength "
            "apart. Give it in metres, with 43 mm as 0.043, and check carrier_hz"
        )
        _log.warning("%s", lab.error(("surface", "pitch_m"), cause))
    normal = deployment.axes()[2]
    places = {"source_m": [deployment.source_m], "access_point_m": [deployment.access_point_m]}
    offsets = {
        key: np.subtract(points_m, deployment.surface_m)
        for key, points_m in (places | {"sensors_m": deployment.sensors_m}).items()
    }
    behind = [key for key, each in offsets.items() if (each @ normal < -1e-6 * np.linalg.norm(each, axis=1)).any()]
    if behind:
        stated = lab.settings.geometry.model_fields_set
        names = ", ".join(key if key in stated else f"the default {key}" for key in behind)
        cause = (
            f"{names}: behind the surface, where it reflects nothing, so drawn channels and steered beams are void. "
            f"It faces {(normal.round(3) + 0.0).tolist()}, which is surface_right × surface_up; move the antennas, or "
            "turn the surface"
        )
        _log.warning("%s", lab.error(("geometry",), cause))


def warn_of_given_channels(channels: Channels) -> None:
    if excess := _gain_above_one(channels):
        _log.warning(
            "in these channels %s, but a passive gain cannot exceed 1: more would be received than was sent, so no "
            "power or rate that follows is real. Channels must be linear amplitudes that include the path loss, and "
            "must not be normalised to the noise",
            excess,
        )


def warn_of_drawn_channels(lab: "Lab", channels: Channels) -> None:
    if _gain_above_one(channels):
        cause = (
            "gives a gain above 1, which a passive network cannot have: the path-loss law does not hold this close to "
            "a surface of this size. Check the distances, the exponents and reference_gain_db"
        )
        _log.warning("%s", lab.error(("geometry",), cause))


def warn_of_active_network(ports: Multiport, carrier_hz: float) -> None:
    """A network is passive if no singular value of its scattering matrix is above 1.

    For a very large one, only the power that leaves when one port is fed is checked.
    """
    matrix = ports.scattering.at(carrier_hz) if isinstance(ports.scattering, Sweep) else ports.scattering
    norm = np.linalg.norm(matrix, 2) if len(matrix) <= _MOST_PORTS_FOR_SVD else np.linalg.norm(matrix, axis=0).max()
    if norm**2 > _MOST_GAIN:
        _log.warning(
            "%s is not a passive network: it can give out %.3g times the power that goes in, a gain above 1. Check "
            "that it holds S-parameters as linear amplitudes, and not impedances or decibels",
            ports.path,
            norm**2,
        )


def _gain_above_one(channels: Channels) -> str | None:
    """Words for each gain that is too large. A link's is the most that any phases give: (|direct| + Σ|cascade|)²."""
    gains = {"the surface's gain is": float(np.linalg.eigvalsh(np.atleast_2d(channels.surface_gain))[-1])}
    for kind in KINDS:
        direct, cascade = channels.arrays(kind)
        best = (np.abs(direct) + np.abs(cascade).sum(axis=2)) ** 2
        sensor, antenna = np.argwhere(best == best.max())[0] if np.isfinite(best).all() else (0, 0)
        gains[f"the gain of {sensor_links(kind, sensor + 1, best.shape[1])[antenna]} reaches"] = best.max()
    if channels.harvest_gain is not None:
        gains["harvest_gain reaches"] = channels.harvest_gain.max()
    if max(gains.values()) <= _MOST_GAIN:
        direct, cascade = channels.arrays("wet")
        mean = np.abs(direct) ** 2 + (np.abs(cascade) ** 2).sum(axis=2)
        gains["the gain to all sensors together is"] = mean.sum(axis=0).max()
    return " and ".join(f"{name} {gain:.3g}" for name, gain in gains.items() if gain > _MOST_GAIN) or None
