"""The paper's studies, and one over antennas: what each varies about a lab."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.formats.channel_arrays import MAX_ANTENNAS
from controller.formats.io.limits import MAX_ELEMENTS, MAX_SENSORS
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.model.geometry import Deployment, draw_channels, sensor_line_m
from controller.model.problem import Network, Problem
from controller.model.surface import Surface
from controller.model.units import dbm_to_w, from_db


@dataclass(frozen=True, eq=False)
class Scenario:
    """A lab's models and positions, before any channels are drawn."""

    lab: Lab
    network: Network
    surface: Surface
    deployment: Deployment

    @classmethod
    def of(cls, lab: Lab) -> "Scenario":
        return cls(lab, lab.problem().network, lab.surface, lab.deployment())

    def with_network(self, **changes: Any) -> "Scenario":
        return replace(self, network=replace(self.network, **changes))

    @property
    def is_single_antenna(self) -> bool:
        return self.deployment.station_antennas == self.deployment.access_point_antennas == 1

    def problem(self, seed: int) -> Problem:
        """Draw channels, and return the problem that they pose.

        A surface gain that the lab file states is scaled with the surface's size and distance.
        """
        lab, surface = self.lab, self.surface
        channels = draw_channels(self.deployment, surface.rows, surface.columns, seed)
        if (gain_db := lab.settings.network.surface_gain_db) is not None:
            scale = self.deployment.mean_surface_gain(surface.elements)
            scale /= lab.deployment().mean_surface_gain(lab.surface.elements)
            channels = replace(channels, surface_gain=scale * float(from_db(gain_db)))
        return Problem(self.network, surface, channels, lab.switching)


Change = Callable[[Scenario, float], Scenario]


@dataclass(frozen=True)
class Study:
    """One study: what it varies about a scenario, and over which values."""

    column: str
    label: str
    default_values: Callable[[Scenario], Sequence[float]]
    apply: Change
    log_x: bool = False
    has_special_case: bool = True

    def cases(self, base: Scenario, value: float) -> dict[str, Scenario]:
        """The scenario of each panel at one value. A lab without sensor circuit power has only the special case."""
        cases = {}
        if self.has_special_case:
            cases["special"] = base.with_network(sensor_circuit_w=np.zeros_like(base.network.sensor_circuit_w))
        if base.network.sensor_circuit_w.any() or not cases:
            cases["general"] = base
        return {case: self.apply(scenario, value) for case, scenario in cases.items()}


class AntennaStudy(Study):
    """A study over the number of antennas, at either end and at both."""

    def cases(self, base: Scenario, value: float) -> dict[str, Scenario]:
        """The scenarios with so many antennas at one end, while the other keeps the lab's, and at both."""
        return {
            "access-point": _with_antennas(base, value, "access_point_antennas"),
            "station": _with_antennas(base, value, "station_antennas"),
            "both": self.apply(base, value),
        }


def _source_power(scenario: Scenario, level_dbm: float) -> Scenario:
    if not -100 <= level_dbm <= 100:
        raise InputError(f"a source power of {level_dbm:g} dBm is not between -100 and 100 dBm")
    return scenario.with_network(source_power_w=float(dbm_to_w(level_dbm)))


def _element_counts(scenario: Scenario) -> list[float]:
    rows, columns = scenario.surface.rows, scenario.surface.columns
    counts = {rows * max(round(columns * thirds / 3), 1) for thirds in range(1, 7)}
    return sorted(count for count in counts if count <= MAX_ELEMENTS)


def _elements(scenario: Scenario, count: float) -> Scenario:
    """The scenario with its surface cut, or repeated to the right, to so many elements.

    Stuck elements stay where they are.
    """
    old = scenario.surface
    if count % old.rows or not 0 < count <= MAX_ELEMENTS:
        raise InputError(f"{count:g} elements is not a multiple of {old.rows} row(s) from 1 to {MAX_ELEMENTS:,}")
    columns = int(count) // old.rows
    row, column = np.divmod(np.arange(int(count)), columns)
    original, copy = row * old.columns + column % old.columns, column // old.columns
    surface = replace(
        old,
        columns=columns,
        groups=None if old.groups is None else old.groups[original] + copy * (old.groups.max() + 1),
        stuck={n: old.stuck[at] for n, at in enumerate(original.tolist()) if at in old.stuck and not copy[n]},
        harvest_codes=None if old.harvest_codes is None else old.harvest_codes[original],
    )
    return replace(scenario, surface=surface)


def _positions_m(scenario: Scenario) -> list[float]:
    """Places for the surface, from the energy station's x to the access point's, and over a metre at least."""
    low, high = sorted((scenario.deployment.source_m[0], scenario.deployment.access_point_m[0]))
    return ((low + high) / 2 + max(high - low, 1.0) * np.linspace(-0.5, 0.5, 6)).round(6).tolist()


def _position(scenario: Scenario, x_m: float) -> Scenario:
    deployment = scenario.deployment
    return replace(scenario, deployment=replace(deployment, surface_m=(x_m, *deployment.surface_m[1:])))


def _circuit_w(power_w: float) -> float:
    if not 0 < power_w <= 1e3:
        raise InputError(f"a circuit power of {power_w:g} W is not above 0 and at most 1,000 W")
    return power_w


def _sensor_counts(scenario: Scenario) -> Sequence[float]:
    listed = scenario.lab.settings.geometry.sensors_m
    return sorted(set(np.linspace(1, len(listed), 6).round().tolist())) if listed else (2, 4, 6, 8, 10, 12)


def _sensors(scenario: Scenario, count: float) -> Scenario:
    """The scenario with so many sensors: the first of the listed positions, or more of the paper's line.

    Per-sensor settings repeat.
    """
    lab, network = scenario.lab, scenario.network
    listed = lab.settings.geometry.sensors_m
    most = len(listed) if listed else MAX_SENSORS
    if count % 1 or not 1 <= count <= most:
        raise InputError(f"{count:g} sensors is not a whole number from 1 to {most}")
    sensors = int(count)
    positions = listed[:sensors] if listed else sensor_line_m(sensors, lab.settings.geometry.sensor_spacing_m)
    each = {key: np.resize(value, sensors) for key, value in vars(network).items() if isinstance(value, np.ndarray)}
    return replace(scenario.with_network(**each), deployment=replace(scenario.deployment, sensors_m=tuple(positions)))


def _with_antennas(scenario: Scenario, count: float, *ends: str) -> Scenario:
    if count % 1 or not 1 <= count <= MAX_ANTENNAS:
        raise InputError(f"{count:g} antennas is not a whole number from 1 to {MAX_ANTENNAS}")
    counts: dict[str, Any] = dict.fromkeys(ends, int(count))
    return replace(scenario, deployment=replace(scenario.deployment, **counts))


_CIRCUITS_W = (1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
STUDY_BY_NAME = {
    "source-power": Study("source_power_dbm", "Source power (dBm)", lambda _: range(15, 45, 5), _source_power),
    "elements": Study("elements", "Elements", _element_counts, _elements),
    "surface-position": Study("surface_x_m", "x of the surface (m)", _positions_m, _position),
    "surface-circuit": Study(
        "element_circuit_w",
        "Circuit power of an element (W)",
        lambda _: _CIRCUITS_W,
        lambda scenario, power_w: scenario.with_network(element_circuit_w=_circuit_w(power_w)),
        log_x=True,
    ),
    "sensor-circuit": Study(
        "sensor_circuit_w",
        "Circuit power of a sensor (W)",
        lambda _: _CIRCUITS_W,
        lambda scenario, power_w: scenario.with_network(
            sensor_circuit_w=np.full_like(scenario.network.sensor_circuit_w, _circuit_w(power_w))
        ),
        log_x=True,
        has_special_case=False,
    ),
    "sensors": Study("sensors", "Sensors", _sensor_counts, _sensors),
    "antennas": AntennaStudy(
        "antennas",
        "Antennas",
        lambda _: (1, 2, 4, 8),
        lambda scenario, count: _with_antennas(scenario, count, "station_antennas", "access_point_antennas"),
    ),
}
