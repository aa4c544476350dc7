"""One link through a surface, with all that is known of it."""

from dataclasses import dataclass, replace

from controller.model.arrays import Complex
from controller.model.coupling import Coupling
from controller.model.measured import MeasuredPattern


@dataclass(frozen=True, eq=False)
class Link:
    """The field at one receiver: y = direct + Σₙ cascade[n]·Γₙ, with the power gain |y|²."""

    direct: complex
    cascade: Complex
    """Shape (N,)."""
    coupling: Coupling | None = None
    """The path through a coupled surface. It then gives the sum, which the cascade only approximates."""
    field_variance: float | None = None
    """E|δy|², the uncertainty that a sounding found in the field."""
    harvest_gain: float | None = None
    """The power gain that was measured during the harvest slot. Only a link to a sensor has one."""
    measured: MeasuredPattern | None = None
    """The best pattern that was measured on it, with its gain."""

    def field(self, reflection: Complex) -> Complex:
        """The field y (...) under the elements' reflections (..., N)."""
        if self.coupling is not None:
            return self.direct + self.coupling.field(reflection)
        return self.direct + reflection @ self.cascade

    def scaled(self, factor: float) -> "Link":
        """The link whose field is `factor` times this one's, and whose powers are `factor`² times."""
        path, pattern, power_factor = self.coupling, self.measured, factor**2
        return Link(
            factor * self.direct,
            factor * self.cascade,
            None if path is None else Coupling(path.scattering, path.incident, factor * path.outgoing),
            None if self.field_variance is None else power_factor * self.field_variance,
            None if self.harvest_gain is None else power_factor * self.harvest_gain,
            None if pattern is None else replace(pattern, gain=power_factor * pattern.gain),
        )


@dataclass(frozen=True, eq=False)
class SurfaceCoupling:
    """The part of a fitted coupling that belongs to the surface, wherever the antennas are."""

    kernel: Complex
    """How two elements couple that lie so many rows and columns apart; shape (rows, columns), up to the reach."""
    alpha: complex
    """The reflection at which an element is invisible to its neighbours."""
