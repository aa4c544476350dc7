"""One link through a surface."""

from dataclasses import dataclass

from controller.model.arrays import Complex
from controller.model.coupling import Coupling


@dataclass(frozen=True, eq=False)
class Link:
    """y = direct + Σₙ cascade[n]·Γₙ. With `coupling`, that gives the sum, which the cascade only approximates."""

    direct: complex
    cascade: Complex
    """Shape (N,)."""
    coupling: Coupling | None = None

    def field(self, reflection: Complex) -> Complex:
        """y (...) under the elements' reflections (..., N)."""
        if self.coupling is not None:
            return self.direct + self.coupling.field(reflection)
        return self.direct + reflection @ self.cascade

    def scaled(self, factor: float) -> "Link":
        """The link whose field is `factor` times this one's."""
        path = self.coupling
        if path is not None:
            path = Coupling(path.scattering, path.incident, factor * path.outgoing)
        return Link(factor * self.direct, factor * self.cascade, path)


@dataclass(frozen=True, eq=False)
class SurfaceCoupling:
    """The part of a fitted coupling that belongs to the surface, wherever the antennas are."""

    kernel: Complex
    """How two elements couple that lie so many rows and columns apart; shape (rows, columns), up to the reach."""
    alpha: complex
    """The reflection at which an element is invisible to its neighbours."""
