"""The 2K links of a network, in cascaded form."""

from dataclasses import dataclass

from controller.model.arrays import Complex, Real


def link_name(kind: str, sensor: int) -> str:
    """`wet/k` runs from the energy station to sensor k, `wit/k` from sensor k to the access point; k counts from 1."""
    return f"{kind}/{sensor}"


def link_names(sensors: int) -> list[str]:
    return [link_name(kind, sensor) for kind in ("wet", "wit") for sensor in range(1, sensors + 1)]


def split_link(name: str) -> tuple[str, int]:
    """The kind and the sensor of a link."""
    kind, _, sensor = name.partition("/")
    return kind, int(sensor)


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


@dataclass(frozen=True, eq=False)
class Channels:
    """Each link is y = direct + Σₙ cascade[n]·Γ[codes[n]], with power gain |y|².

    Direct terms have shape (K,) and cascades (K, N).
    """

    wet_direct: Complex
    wet_cascade: Complex
    wit_direct: Complex
    wit_cascade: Complex
    surface_gain: float
    """‖g₀‖²: the power gain from the energy station into the whole absorbing surface."""
    harvest_gain: Real | None = None
    """Each WET link's power gain as measured during the harvest slot, shape (K,). None: infer it from the links."""
    origin: Origin = Origin()

    @property
    def sensors(self) -> int:
        return self.wet_cascade.shape[0]

    @property
    def elements(self) -> int:
        return self.wet_cascade.shape[1]

    def link(self, name: str) -> tuple[complex, Complex]:
        """The direct term and the cascade (N,) of one link."""
        kind, sensor = split_link(name)
        if kind == "wet":
            return complex(self.wet_direct[sensor - 1]), self.wet_cascade[sensor - 1]
        return complex(self.wit_direct[sensor - 1]), self.wit_cascade[sensor - 1]
