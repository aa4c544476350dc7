"""The channels of a lab: its plain links, and those of its sensor network as the arrays that a planner takes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.link_id import KINDS, link_names, parse_link, sensor_links
from controller.model.measured import MeasuredPattern


@dataclass(frozen=True)
class Origin:
    """What a sounding knows of its channels. The defaults are for channels from anywhere else."""

    carrier_hz: float | None = None
    columns: int | None = None
    simulated: bool = False
    uncalibrated: bool = False
    """Each link's shape was measured, but its strength is the geometry's or, for a plain link, the meter's."""
    untrusted: bool = False
    """The fit of some link cannot be trusted."""
    wet_phases_unknown: bool = False
    """The phases between the station's antennas were not measured, so it can only send from one at a time."""
    wit_phases_unknown: bool = False
    """The phases between the access point's antennas were not measured, so sensors cannot share a slot."""


@dataclass(frozen=True, eq=False)
class Channels:
    """Links by name. Each is y = direct + Σₙ cascade[n]·Γ[codes[n]], with power gain |y|², unless it is in `coupling`.

    `of` builds them from `Link` values, and `whole_link` gives one back. The links of K sensors are kept as arrays,
    and K may be 0. Direct terms have shape (K,) and cascades (K, N). With L antennas at the station the WET ones are
    (K, L) and (K, L, N), and with M at the access point the WIT ones are (K, M) and (K, M, N).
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
    plain: Mapping[str, tuple[complex, Complex]] = dataclass_field(default_factory=dict)
    """Plain link → its direct term and its cascade (N,)."""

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
        harvest_gain, coupling = harvest_gain or {}, coupling or {}
        field_variance, measured = field_variance or {}, measured or {}
        whole = {
            name: Link(*terms, coupling.get(name), field_variance.get(name), harvest_gain.get(name), measured.get(name))
            for name, terms in links.items()
        }
        return cls.of(whole, surface_gain, origin)

    @classmethod
    def of(
        cls, links: Mapping[str, Link], surface_gain: float | Complex = 0.0, origin: Origin | None = None
    ) -> "Channels":
        """Channels from whole links, by name. Each sensor needs all of its links, and plain links need no sensor.

        Variances are kept only if every link has one, and harvest gains only if every WET link has one.
        """
        if not links:
            raise InputError("channels need at least one link")
        ids = [parse_link(name) for name in links]
        sensors, elements = max(link.sensor for link in ids), len(next(iter(links.values())).cascade)
        arrays: list[Complex] = []
        harvest_gain = None
        for kind in KINDS:
            antennas = max((link.antenna for link in ids if link.kind == kind), default=1)
            names = [name for sensor in range(1, sensors + 1) for name in sensor_links(kind, sensor, antennas)]
            if missing := [name for name in names if name not in links]:
                raise InputError(f"the channels lack {', '.join(missing)}")
            arrays.append(np.array([links[name].direct for name in names], complex).reshape(sensors, antennas))
            cascades = np.array([links[name].cascade for name in names], complex)
            arrays.append(cascades.reshape(sensors, antennas, elements))
            gains = [links[name].harvest_gain for name in names]
            if kind == "wet" and gains and None not in gains:
                harvest_gain = np.array(gains, float).reshape(sensors, antennas)
        wet_direct, wet_cascade, wit_direct, wit_cascade = arrays
        variances = {name: link.field_variance for name, link in links.items() if link.field_variance is not None}
        plain = [link.name for link in ids if link.is_plain]
        return cls(
            wet_direct,
            wet_cascade,
            wit_direct,
            wit_cascade,
            surface_gain,
            harvest_gain,
            origin or Origin(),
            coupling={name: link.coupling for name, link in links.items() if link.coupling is not None},
            field_variance=variances if len(variances) == len(links) else {},
            measured={name: link.measured for name, link in links.items() if link.measured is not None},
            plain={name: (complex(links[name].direct), np.asarray(links[name].cascade, complex)) for name in plain},
        )

    @property
    def sensors(self) -> int:
        """The number of sensors, K."""
        return self.wet_cascade.shape[0]

    @property
    def elements(self) -> int:
        """The number of elements, N."""
        return self.wet_cascade.shape[-1]

    @property
    def is_plain(self) -> bool:
        """True for the paper's channels: single antennas and no coupling. Plain links are not among those."""
        return not (self.coupling or self.plain) and self.antennas("wet") == self.antennas("wit") == 1

    def antennas(self, kind: str) -> int:
        """The number of antennas: L at the station for `wet`, and M at the access point for `wit`."""
        cascade = self.wet_cascade if kind == "wet" else self.wit_cascade
        return cascade.shape[1] if cascade.ndim == 3 else 1

    def links(self) -> list[str]:
        """The name of every link: those of the network, and then the plain ones."""
        return list(self._links)

    def network_links(self) -> list[str]:
        """The names of the sensors' links, by kind, then sensor, then antenna."""
        return link_names(self.sensors, self.antennas("wet"), self.antennas("wit"))

    @cached_property
    def _links(self) -> dict[str, None]:
        return dict.fromkeys([*self.network_links(), *self.plain])

    def overruled(self, kind: str = "") -> list[str]:
        """The links, of one kind or of any, whose measured pattern overrules their model."""
        overruled = [link for link, pattern in self.measured.items() if pattern.overrules_model]
        return [link for link in overruled if kind in ("", parse_link(link).kind)]

    def arrays(self, kind: str) -> tuple[Complex, Complex]:
        """The direct terms (K, A) and cascades (K, A, N) of a kind, with an axis for its A antennas even if A = 1."""
        direct, cascade = (self.wet_direct, self.wet_cascade) if kind == "wet" else (self.wit_direct, self.wit_cascade)
        shape = self.sensors, self.antennas(kind)
        return np.reshape(direct, shape), cascade.reshape(*shape, self.elements)

    def link(self, name: str) -> tuple[complex, Complex]:
        """The direct term and the cascade (N,) of one link. They leave out coupling, which `whole_link` includes."""
        link = self.whole_link(name)
        return link.direct, link.cascade

    def whole_link(self, name: str) -> Link:
        """One link with its coupling, variance, harvest gain and measured pattern."""
        if name not in self._links:
            name = self._usual_name(name)
        link, harvest_gain = parse_link(name), None
        if link.is_plain:
            direct, cascade = self.plain[name]
        else:
            is_wet = link.kind == "wet"
            directs, cascades = (self.wet_direct, self.wet_cascade) if is_wet else (self.wit_direct, self.wit_cascade)
            at = (link.sensor - 1, link.antenna - 1) if cascades.ndim == 3 else (link.sensor - 1,)
            direct, cascade = complex(directs[at]), cascades[at]
            if is_wet and self.harvest_gain is not None:
                harvest_gain = float(self.harvest_gain[at])
        coupling, variance = self.coupling.get(name), self.field_variance.get(name)
        return Link(direct, cascade, coupling, variance, harvest_gain, self.measured.get(name))

    def field(self, name: str, reflection: Complex) -> Complex:
        """One link's y (...) under the elements' reflections (..., N)."""
        return self.whole_link(name).field(reflection)

    def only(self, names: Collection[str]) -> "Channels":
        """Keep only the named links, among which are all of the network's or none."""
        if all(name in names for name in self._links):
            return self
        links = {name: self.whole_link(name) for name in self._links if name in names}
        has_network = any(name not in self.plain for name in links)
        return Channels.of(links, self.surface_gain if has_network else 0.0, self.origin)

    def network(self) -> "Channels":
        """Keep only the sensors' links, which is what a planner takes."""
        return self.only(set(self.network_links()))

    def _usual_name(self, name: str) -> str:
        """The name that these channels have for a link whose first antenna was named needlessly, or left out."""
        link = parse_link(name)
        if not link.is_plain and link.antenna == 1:
            usual = sensor_links(link.kind, link.sensor, self.antennas(link.kind))[0]
            if usual in self._links:
                return usual
        raise InputError(f"the channels have no link {name}; they have {', '.join(self._links)}")

    def _station_correlation(self) -> Complex:
        """How alike the station's antennas light the surface, as the cascades show it: (L, L), with a unit diagonal."""
        paths = self.wet_cascade.transpose(1, 0, 2).reshape(self.antennas("wet"), -1)
        gram = (paths.conj() @ paths.T).astype(complex)
        size = np.sqrt(gram.diagonal().real)
        if self.origin.wet_phases_unknown or not size.all():
            return np.eye(len(gram), dtype=complex)
        return gram / np.outer(size, size)
