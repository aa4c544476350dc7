"""The links of a network: one from each antenna of the energy station to each sensor, and on to the access point."""

from collections.abc import Mapping
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import cached_property, lru_cache

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.measured import MeasuredPattern

KINDS = ("wet", "wit")


def link_name(kind: str, sensor: int, antenna: int | None = None) -> str:
    """`wet/k` runs from the energy station to sensor k, `wit/k` from sensor k to the access point.

    Where that station or access point has several antennas, each is a link: `wet/k/l`, `wit/k/m`. All count from 1.
    """
    return f"{kind}/{sensor}" if antenna is None else f"{kind}/{sensor}/{antenna}"


def sensor_links(kind: str, sensor: int, antennas: int) -> list[str]:
    """One sensor's links of a kind, one for each antenna."""
    if antennas == 1:
        return [link_name(kind, sensor)]
    return [link_name(kind, sensor, antenna) for antenna in range(1, antennas + 1)]


def link_names(sensors: int, station_antennas: int = 1, access_point_antennas: int = 1) -> list[str]:
    """Every link, by kind, then sensor, then antenna."""
    return [
        name
        for kind, antennas in zip(KINDS, (station_antennas, access_point_antennas), strict=True)
        for sensor in range(1, sensors + 1)
        for name in sensor_links(kind, sensor, antennas)
    ]


@lru_cache(maxsize=4096)
def split_link(name: str) -> tuple[str, int]:
    """The kind and the sensor of a link."""
    kind, sensor, *_ = name.split("/")
    return kind, int(sensor)


@lru_cache(maxsize=4096)
def link_antenna(name: str) -> int:
    """The antenna of a link, counted from 1; 1 where there is only one."""
    parts = name.split("/")
    return int(parts[2]) if len(parts) > 2 else 1


@dataclass(frozen=True)
class Origin:
    """What a sounding knows of its channels. The defaults are for channels from anywhere else."""

    carrier_hz: float | None = None
    columns: int | None = None
    simulated: bool = False
    uncalibrated: bool = False
    """Each link's shape was measured, but its strength is the geometry's."""
    untrusted: bool = False
    """The fit of some link cannot be trusted."""
    wet_phases_unknown: bool = False
    """The phases between the station's antennas were not measured, so it can only send from one at a time."""
    wit_phases_unknown: bool = False
    """The phases between the access point's antennas were not measured, so sensors cannot share a slot."""


@dataclass(frozen=True, eq=False)
class Channels:
    """Each link is y = direct + Σₙ cascade[n]·Γ[codes[n]], with power gain |y|², unless it is in `coupling`.

    Direct terms have shape (K,) and cascades (K, N). With L antennas at the station the WET ones are (K, L) and
    (K, L, N), and with M at the access point the WIT ones are (K, M) and (K, M, N).
    """

    wet_direct: Complex
    wet_cascade: Complex
    wit_direct: Complex
    wit_cascade: Complex
    surface_gain: float | Complex
    """‖g₀‖²: the power gain from the energy station into the whole absorbing surface. With L antennas it is a
    Hermitian matrix Q (L, L), and a beam w has the gain wᴴQw."""
    harvest_gain: Real | None = None
    """Each WET link's power gain as measured during the harvest slot, shaped as `wet_direct`. None: infer it."""
    origin: Origin = Origin()
    coupling: Mapping[str, Coupling] = dataclass_field(default_factory=dict)
    """Link → its path through a coupled surface. Its cascade is then only an approximation."""
    field_variance: Mapping[str, float] = dataclass_field(default_factory=dict)
    """Link → E|δy|², the uncertainty that a sounding found in its field. For every link, or for none."""
    measured: Mapping[str, MeasuredPattern] = dataclass_field(default_factory=dict)
    """Link → the best pattern that was measured on it, with its gain. For any of the links."""

    def __post_init__(self) -> None:
        """Leave out an axis of one antenna, so that a single antenna has one form."""
        for name, axes in (("direct", 2), ("cascade", 3)):
            for kind in KINDS:
                array = getattr(self, f"{kind}_{name}")
                if np.ndim(array) == axes and np.shape(array)[1] == 1:
                    object.__setattr__(self, f"{kind}_{name}", array[:, 0])
        if self.harvest_gain is not None and np.shape(self.harvest_gain)[1:] == (1,):
            object.__setattr__(self, "harvest_gain", self.harvest_gain[:, 0])
        if np.shape(self.surface_gain) == (1, 1):
            object.__setattr__(self, "surface_gain", float(np.asarray(self.surface_gain).real.item()))
        elif np.ndim(self.surface_gain) == 0 and self.antennas("wet") > 1:
            object.__setattr__(self, "surface_gain", self.surface_gain * self._station_correlation())

    @classmethod
    def from_links(
        cls,
        links: Mapping[str, tuple[complex, Complex]],
        surface_gain: float | Complex,
        *,
        harvest_gain: Mapping[str, float] | None = None,
        origin: Origin | None = None,
        coupling: Mapping[str, Coupling] | None = None,
        field_variance: Mapping[str, float] | None = None,
        measured: Mapping[str, MeasuredPattern] | None = None,
    ) -> "Channels":
        """Channels from every link's direct term and cascade (N,), by name. One `surface_gain` is each antenna's."""
        sensors = max(split_link(name)[1] for name in links)
        arrays, names = [], {}
        for kind in KINDS:
            antennas = max((link_antenna(name) for name in links if name.startswith(kind)), default=1)
            names[kind] = [sensor_links(kind, sensor, antennas) for sensor in range(1, sensors + 1)]
            if missing := [name for row in names[kind] for name in row if name not in links]:
                raise InputError(f"the channels lack {', '.join(missing)}")
            for part in (0, 1):
                arrays.append(np.array([[links[name][part] for name in row] for row in names[kind]], dtype=complex))
        harvest = np.array([[harvest_gain[name] for name in row] for row in names["wet"]]) if harvest_gain else None
        wet_direct, wet_cascade, wit_direct, wit_cascade = arrays
        extras = origin or Origin(), dict(coupling or {}), dict(field_variance or {}), dict(measured or {})
        return cls(wet_direct, wet_cascade, wit_direct, wit_cascade, surface_gain, harvest, *extras)

    @property
    def sensors(self) -> int:
        return self.wet_cascade.shape[0]

    @property
    def elements(self) -> int:
        return self.wet_cascade.shape[-1]

    @property
    def is_plain(self) -> bool:
        """True for the paper's channels: single antennas, and no coupling."""
        return not self.coupling and self.antennas("wet") == self.antennas("wit") == 1

    def antennas(self, kind: str) -> int:
        """The number of antennas: L at the station for `wet`, and M at the access point for `wit`."""
        cascade = self.wet_cascade if kind == "wet" else self.wit_cascade
        return cascade.shape[1] if cascade.ndim == 3 else 1

    def links(self) -> list[str]:
        return list(self._links)

    @cached_property
    def _links(self) -> list[str]:
        return link_names(self.sensors, self.antennas("wet"), self.antennas("wit"))

    def overruled(self, kind: str = "") -> list[str]:
        """The links, of one kind or of any, whose measured pattern overrules their model."""
        return [link for link, pattern in self.measured.items() if pattern.overrules_model and link.startswith(kind)]

    def arrays(self, kind: str) -> tuple[Complex, Complex]:
        """The direct terms (K, A) and cascades (K, A, N) of a kind, with an axis for its A antennas even if A = 1."""
        direct, cascade = (self.wet_direct, self.wet_cascade) if kind == "wet" else (self.wit_direct, self.wit_cascade)
        shape = self.sensors, self.antennas(kind)
        return np.reshape(direct, shape), cascade.reshape(*shape, self.elements)

    def link(self, name: str) -> tuple[complex, Complex]:
        """The direct term and the cascade (N,) of one link. They leave out coupling, which `field` includes."""
        kind, sensor = split_link(name)
        antenna = link_antenna(name)
        direct, cascade = (self.wet_direct, self.wet_cascade) if kind == "wet" else (self.wit_direct, self.wit_cascade)
        at = (sensor - 1, antenna - 1) if cascade.ndim == 3 or antenna > 1 else (sensor - 1,)
        return complex(direct[at]), cascade[at]

    def field(self, name: str, reflection: Complex) -> Complex:
        """One link's y (...) under the elements' reflections (..., N)."""
        direct, cascade = self.link(name)
        if name in self.coupling:
            return direct + self.coupling[name].field(reflection)
        return direct + reflection @ cascade

    def _station_correlation(self) -> Complex:
        """How alike the station's antennas light the surface, as the cascades show it: (L, L), with a unit diagonal."""
        paths = self.wet_cascade.transpose(1, 0, 2).reshape(self.antennas("wet"), -1)
        gram = (paths.conj() @ paths.T).astype(complex)
        size = np.sqrt(gram.diagonal().real)
        if self.origin.wet_phases_unknown or not size.all():
            return np.eye(len(gram), dtype=complex)
        return gram / np.outer(size, size)
