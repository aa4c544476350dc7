"""A link as the tracker sees it: y = φᵀx, where the row φ follows from the pattern and x is what may change."""

from dataclasses import replace

import numpy as np

from controller.estimation.fit import fit_link
from controller.estimation.linear.phase_search import DenseMap, search
from controller.model.arrays import Codes, Complex, Real
from controller.model.coupling import Coupling, leaving_waves
from controller.model.single_link import StateHull
from controller.model.surface import Surface


class LinearModel:
    """The paper's link. x is the direct term, with the stuck elements in it, and a coefficient for each group."""

    def __init__(self, surface: Surface) -> None:
        self.surface, self._hull = surface, StateHull(surface.states)
        self._groups = surface.group_map

    def pack(self, direct: complex, cascade: Complex) -> Complex:
        """The x of a link with this direct term and cascade (N,)."""
        return np.append(*self._groups.merged(np.array([direct]), cascade[None]))

    def unpack(self, x: Complex) -> tuple[complex, Complex, Coupling | None]:
        """The direct term, the cascade (N,) and the coupling."""
        cascade, groups = np.zeros(self.surface.elements, complex), self._groups
        cascade[groups.free] = (x[1:] / groups.sizes)[groups.group_of]
        return complex(x[0]), cascade, None

    def rows(self, codes: Codes) -> Complex:
        """The row φ of each of the patterns (M, N)."""
        return np.hstack([np.ones((len(codes), 1)), self.surface.states[codes[:, self._groups.leaders]]])

    def strong_codes(self, x: Complex) -> Codes:
        """The best pattern (N,)."""
        return self._groups.element_codes(self._hull.best_codes(x[:1], x[None, 1:])[0])

    def fit(self, codes: Codes, amplitudes: Real) -> Complex:
        """Fit x to these readings alone."""
        if not amplitudes.any():
            return np.zeros(self._groups.count + 1, complex)
        none = np.zeros(len(codes), bool)
        fit = fit_link(codes[:, self._groups.leaders], amplitudes**2, self.surface.states, held_out=none)
        return np.append(fit.direct, fit.cascade)


class CoupledModel:
    """A coupled link as the tracker sees it.

    y = d + bᵀΓ(I − SΓ)⁻¹a is linear in x = (d, b) for as long as the surface's S and the wave a stay as they are.

    The paths on the sensor's side are those that change. If it `transmits`, they are the incident ones, and reciprocity
    lets them take b's place: y = d + aᵀΓ(I − SᵀΓ)⁻¹b.
    """

    def __init__(self, surface: Surface, coupling: Coupling, transmits: bool) -> None:
        self.surface, self._linear = surface, LinearModel(surface)
        self._coupling, self._transmits = coupling, transmits
        self._scattering = coupling.scattering.T if transmits else coupling.scattering
        self._fixed = coupling.outgoing if transmits else coupling.incident
        self._scale = float(np.sqrt(np.mean(np.abs(self._fixed) ** 2))) or 1.0
        """Moved from the rows to x, so that rows are as large as a linear link's."""

    def pack(self, direct: complex, cascade: Complex) -> Complex:
        """The x of the link with this direct term. The cascade adds nothing, since the coupling has both paths."""
        return np.append(
            direct, self._scale * (self._coupling.incident if self._transmits else self._coupling.outgoing)
        )

    def unpack(self, x: Complex) -> tuple[complex, Complex, Coupling | None]:
        paths = x[1:] / self._scale
        side = {"incident" if self._transmits else "outgoing": paths}
        return complex(x[0]), paths * self._fixed, replace(self._coupling, **side)

    def rows(self, codes: Codes) -> Complex:
        waves = leaving_waves(self._scattering, self._fixed / self._scale, self.surface.reflection(codes))
        return np.hstack([np.ones((len(codes), 1)), waves])

    def strong_codes(self, x: Complex) -> Codes:
        """The pattern that would be best with no coupling."""
        direct, cascade, _ = self.unpack(x)
        return self._linear.strong_codes(self._linear.pack(direct, cascade))

    def fit(self, codes: Codes, amplitudes: Real) -> Complex:
        """Fit x to these readings alone."""
        return retrieve_phase(self.rows(codes), amplitudes, amplitudes)


LinkModel = LinearModel | CoupledModel


def retrieve_phase(rows: Complex, least: Real, greatest: Real) -> Complex:
    """The x (U,) whose amplitudes |rows·x| lie nearest to between `least` and `greatest`, for rows (M, U)."""
    amplitudes = np.where(np.isinf(greatest), least, greatest)
    scale = float(amplitudes.mean()) or 1.0
    ranges = least / scale, greatest / scale
    return scale * search(DenseMap(rows), amplitudes / scale, np.random.default_rng(len(rows)), ranges)[0]
