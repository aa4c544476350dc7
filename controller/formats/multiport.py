"""A whole network's scattering matrix, as a field solver exports it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_SENSORS
from controller.formats.sweep import Sweep
from controller.model.arrays import Complex
from controller.model.channels import Channels
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link_id import link_names, parse_link
from drivers.warning_log import WarningLog

_CLEAR_COUPLING = 0.03
"""−30 dB."""
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Multiport:
    """Channels whose ports are not yet told apart: that takes a lab, which knows the size of the surface.

    The ports are the N elements, the station's antennas, the access point's antennas, and the K sensors.
    """

    path: Path
    scattering: Complex | Sweep
    """Shape (P, P), or a sweep of such matrices."""

    def channels(self, elements: int, carrier_hz: float, station: int = 1, access_point: int = 1) -> Channels:
        """The coupled channels of a surface of this size, with so many antennas at the station and access point."""
        matrix = self._at(carrier_hz)
        first_sensor = elements + station + access_point
        sensors = len(matrix) - first_sensor
        if not 1 <= sensors <= MAX_SENSORS:
            raise InputError(
                f"{self.path}: has {len(matrix)} ports, but the lab needs {first_sensor} for its {elements} elements, "
                f"energy station and access point, and then one for each of 1 to {MAX_SENSORS} sensors; "
                "check rows and columns under [surface]"
            )
        self._warn_if_ports_are_misread(matrix, elements, station)
        among_elements = np.ascontiguousarray(matrix[:elements, :elements])
        links, coupling = {}, {}
        for name in link_names(sensors, station, access_point):
            link = parse_link(name)
            if link.kind == "wet":
                start, end = elements + link.antenna - 1, first_sensor + link.sensor - 1
            else:
                start, end = first_sensor + link.sensor - 1, elements + station + link.antenna - 1
            incident, outgoing = matrix[:elements, start].copy(), matrix[end, :elements].copy()
            links[name] = complex(matrix[end, start]), incident * outgoing
            if among_elements.any():
                coupling[name] = Coupling(among_elements, incident, outgoing)
        lit = matrix[:elements, elements : elements + station]
        return Channels.from_links(links, lit.conj().T @ lit, coupling=coupling)

    def _warn_if_ports_are_misread(self, matrix: Complex, elements: int, station: int) -> None:
        """Warn if the coupling suggests that the surface has another size.

        Any size leaves some ports over as sensors. But neighbours on a surface couple far more than antennas do.
        """
        sizes = np.abs(matrix[: elements + 1])
        np.fill_diagonal(sizes, 0.0)
        sizes[elements, elements : elements + station] = 0.0  # the station's own antennas may be neighbours too
        strongest = sizes.max(axis=1)
        usual, last_element, first_antenna = np.median(strongest[:-1]), strongest[-2], strongest[-1]
        if usual < _CLEAR_COUPLING:
            return
        if first_antenna > usual / 2:
            doubt = f"port {elements + 1} should be the energy station, but it couples as strongly as an element"
        elif last_element < usual / 10:
            doubt = f"port {elements} should be the last element, but it couples as weakly as a distant antenna"
        else:
            return
        _log.warning("%s: %s; check rows and columns under [surface], and the order of the ports", self.path, doubt)

    def _at(self, carrier_hz: float) -> Complex:
        if not isinstance(self.scattering, Sweep):
            return self.scattering
        try:
            return self.scattering.at(carrier_hz)
        except InputError as error:
            raise InputError(f"{error}; check carrier_hz under [network]") from None
