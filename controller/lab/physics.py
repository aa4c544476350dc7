"""Warnings of what physics forbids: a gain above 1, an antenna behind the surface, or a pitch in the wrong unit."""

from collections.abc import Sequence

import numpy as np

from controller.formats.multiport import Multiport
from controller.formats.sweep import Sweep
from controller.lab.tables import LabTables
from controller.model.channels import Channels
from controller.model.geometry import Deployment, Point
from controller.model.link_id import KINDS, sensor_links
from drivers.warning_log import WarningLog

_MAX_GAIN = 1.02
"""The most that a passive gain may seem to be, through a solver's or an analyser's error."""
_PITCH_WAVELENGTHS = (0.02, 2.0)
_NETWORK_KEYS = ("access_point_m", "sensor_spacing_m", "station_antennas", "access_point_antennas")
_MAX_PORTS_FOR_SVD = 1024
_log = WarningLog(__name__)


def warn_of_layout(lab: LabTables, deployment: Deployment) -> None:
    """Warn of a pitch that no surface has, of antennas that its front cannot see, and of places that are not used."""
    low, high = min(deployment.pitch_wavelengths), max(deployment.pitch_wavelengths)
    if low < _PITCH_WAVELENGTHS[0] or high > _PITCH_WAVELENGTHS[1]:
        cause = (
            f"is {high if high > _PITCH_WAVELENGTHS[1] else low:.3g} wavelengths at "
            f"{lab.settings.network.carrier_hz / 1e9:g} GHz, and a surface's elements stand about half a wavelength "
            "apart. Give it in metres, with 43 mm as 0.043, and check carrier_hz"
        )
        _log.warning("%s", lab.error(("surface", "pitch_m"), cause))
    normal = deployment.axes()[2]
    stated = lab.settings.geometry.model_fields_set
    if not lab.settings.has_network and (unused := [key for key in _NETWORK_KEYS if key in stated]):
        cause = "is not used, since the lab has only plain links; to add sensors, give sensors_m"
        _log.warning("%s", lab.error(("geometry", unused[0]), cause))
    behind = []
    for key, points_m in _antennas_m(lab, deployment).items():
        offsets_m = np.subtract(points_m, deployment.surface_m)
        if (offsets_m @ normal < -1e-6 * np.linalg.norm(offsets_m, axis=1)).any():
            behind.append(key)
    if behind:
        names = ", ".join(behind)
        cause = (
            f"{names}: behind the surface, where it reflects nothing, so drawn channels and steered beams are void. "
            f"It faces {(normal.round(3) + 0.0).tolist()}, which is surface_right × surface_up; move the antennas, or "
            "turn the surface"
        )
        _log.warning("%s", lab.error(("geometry",), cause))


def _antennas_m(lab: LabTables, deployment: Deployment) -> dict[str, Sequence[Point]]:
    """The places of the lab's antennas, by words for the key that gives them."""
    settings = lab.settings
    by_key: dict[str, Sequence[Point]] = {"source_m": [deployment.source_m]}
    if settings.has_network:
        by_key |= {"access_point_m": [deployment.access_point_m], "sensors_m": deployment.sensors_m}
    stated = settings.geometry.model_fields_set
    places = {key if key in stated else f"the default {key}": points_m for key, points_m in by_key.items()}
    for name, table in settings.links.items():
        ends_m = {"transmitter_m": table.transmitter_m, "receiver_m": table.receiver_m}
        places |= {f"links.{name}.{key}": [point_m] for key, point_m in ends_m.items() if point_m}
    return places


def warn_of_given_channels(channels: Channels) -> None:
    """Warn if channels from a file have a gain above 1."""
    if excess := _gain_above_one(channels):
        _log.warning(
            "in these channels %s, but a passive gain cannot exceed 1: more would be received than was sent, so no "
            "power or rate that follows is real. Channels must be linear amplitudes that include the path loss, and "
            "must not be normalised to the noise",
            excess,
        )


def warn_of_drawn_channels(lab: LabTables, channels: Channels) -> None:
    """Warn if the geometry gives a gain above 1."""
    if _gain_above_one(channels):
        cause = (
            "gives a gain above 1, which a passive network cannot have: the path-loss law does not hold this close to "
            "a surface of this size. Check the distances, the exponents and reference_gain_db"
        )
        _log.warning("%s", lab.error(("geometry",), cause))


def warn_of_active_network(ports: Multiport, carrier_hz: float) -> None:
    """Warn of a network that is not passive: one whose scattering matrix has a singular value above 1.

    For a very large one, only the power that leaves when one port is fed is checked.
    """
    matrix = ports.scattering.at(carrier_hz) if isinstance(ports.scattering, Sweep) else ports.scattering
    norm = np.linalg.norm(matrix, 2) if len(matrix) <= _MAX_PORTS_FOR_SVD else np.linalg.norm(matrix, axis=0).max()
    if norm**2 > _MAX_GAIN:
        _log.warning(
            "%s is not a passive network: it can give out %.3g times the power that goes in, a gain above 1. Check "
            "that it holds S-parameters as linear amplitudes, and not impedances or decibels",
            ports.path,
            norm**2,
        )


def _gain_above_one(channels: Channels) -> str | None:
    """Words for each gain that is too large. A link's is the most that any phases give: (|direct| + Σ|cascade|)²."""
    gains = {"the surface's gain is": float(np.linalg.eigvalsh(np.atleast_2d(channels.surface_gain))[-1])}
    if not channels.origin.uncalibrated:  # else a plain link is on its meter's own scale
        for name, (plain_direct, plain_cascade) in channels.plain.items():
            gains[f"the gain of {name} reaches"] = (abs(plain_direct) + np.abs(plain_cascade).sum()) ** 2
    for kind in KINDS if channels.sensors else ():
        direct, cascade = channels.arrays(kind)
        best = (np.abs(direct) + np.abs(cascade).sum(axis=2)) ** 2
        sensor, antenna = np.argwhere(best == best.max())[0] if np.isfinite(best).all() else (0, 0)
        gains[f"the gain of {sensor_links(kind, sensor + 1, best.shape[1])[antenna]} reaches"] = best.max()
    if channels.harvest_gain is not None:
        gains["harvest_gain reaches"] = channels.harvest_gain.max()
    if max(gains.values()) <= _MAX_GAIN:
        direct, cascade = channels.arrays("wet")
        mean = np.abs(direct) ** 2 + (np.abs(cascade) ** 2).sum(axis=2)
        gains["the gain to all sensors together is"] = mean.sum(axis=0).max()
    return " and ".join(f"{name} {gain:.3g}" for name, gain in gains.items() if gain > _MAX_GAIN) or None
