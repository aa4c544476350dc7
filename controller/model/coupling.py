"""Mutual coupling: what one element reflects also reaches the others.

With S the scattering among the N elements and Γ the diagonal matrix of their reflections, a link's field is

    y = direct + outgoingᵀ·Γ·(I − SΓ)⁻¹·incident,

which is multiport network theory with the elements' ports terminated. With S = 0 it is the paper's linear link, whose
cascade is outgoing∘incident.
"""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex
from controller.model.errors import InputError

_ENTRIES_AT_ONCE = 1 << 20
_DIRECT_UP_TO = 128
"""The number of elements up to which factorising each pattern's matrix is faster than iterating."""
_SETTLED = 1e-12


@dataclass(frozen=True, eq=False)
class Coupling:
    """The path of one link through a coupled surface. Links of one surface should share one `scattering` array."""

    scattering: Complex
    """S[i, j]: the wave that reaches element i for a unit wave that leaves element j, shape (N, N)."""
    incident: Complex
    """The wave that reaches each element from the transmitter, shape (N,)."""
    outgoing: Complex
    """The wave that reaches the receiver from each element, shape (N,)."""

    def field(self, reflection: Complex) -> Complex:
        """The surface's share of y (...) under reflections (..., N)."""
        return leaving_waves(self.scattering, self.incident, reflection) @ self.outgoing


class Waves:
    """R links through one coupled surface, followed while its elements change one at a time.

    With u = (I − SΓ)⁻¹·incident, w = (I − SᵀΓ)⁻¹·outgoing and T = (I − SΓ)⁻¹·S, adding δ to element n's reflection adds
    wₙ·uₙ·δ/(1 − δ·Tₙₙ) to a field (Sherman and Morrison). So trying every change costs O(N), and making one O(N²).
    """

    def __init__(self, scattering: Complex, incident: Complex, outgoing: Complex, reflection: Complex) -> None:
        """`incident` and `outgoing` have shape (R, N), and `reflection` (N,)."""
        inverse = np.linalg.inv(np.eye(len(reflection)) - scattering * reflection)
        self.reflection = np.array(reflection, dtype=complex)
        self.echo: Complex = inverse @ scattering
        """T: what comes back to each element of a wave added at another, shape (N, N)."""
        self.arriving: Complex = incident @ inverse.T
        self.reaching: Complex = outgoing + (outgoing * reflection) @ self.echo
        self.fields: Complex = (outgoing * reflection * self.arriving).sum(axis=1)
        """The surface's share of each link's y, shape (R,)."""

    def slopes(self) -> Complex:
        """How each link's field changes with each element's reflection: ∂y/∂Γₙ, shape (R, N).

        These are the cascades of the linear links that touch these ones here.
        """
        return self.arriving * self.reaching

    def steps(self, reflections: Complex) -> Complex:
        """The effective step δ/(1 − δ·Tₙₙ) if element n alone took reflections[..., n].

        Times `slopes`, it is the exact change of y.
        """
        change = reflections - self.reflection
        return change / (1 - change * self.echo.diagonal())

    def change(self, element: int, reflection: complex) -> None:
        """Give one element a new reflection, and update the fields and waves by a rank-one step."""
        change = reflection - self.reflection[element]
        step = change / (1 - change * self.echo[element, element])
        column, row = step * self.echo[:, element], self.echo[element].copy()
        self.fields += step * self.arriving[:, element] * self.reaching[:, element]
        self.arriving += np.outer(self.arriving[:, element], column)
        self.reaching += np.outer(step * self.reaching[:, element], row)
        self.echo += np.outer(column, row)
        self.reflection[element] = reflection


def leaving_waves(scattering: Complex, incident: Complex, reflection: Complex) -> Complex:
    """Γ·(I − SΓ)⁻¹·incident: the wave (..., N) that leaves each element, under reflections (..., N).

    Many patterns of a large surface are followed bounce by bounce, at O(N²) a bounce and all in one matrix product.
    Those that do not settle are solved directly, at O(N³) each.
    """
    elements = len(incident)
    patterns = np.asarray(reflection, dtype=complex).reshape(-1, elements)
    waves, unsettled = patterns * incident, np.arange(len(patterns))
    if elements > _DIRECT_UP_TO:
        bounce = waves.copy()
        tolerance = _SETTLED * np.abs(waves).max(axis=1, initial=0.0)
        for _ in range(elements // 2):  # by then, solving would have cost as little
            bounce = patterns * (bounce @ scattering.T)
            waves += bounce
            unsettled = np.flatnonzero(~(np.abs(bounce).max(axis=1, initial=0.0) <= tolerance))
            if not unsettled.size:
                break
    at_once = max(1, _ENTRIES_AT_ONCE // elements**2)
    for first in range(0, len(unsettled), at_once):
        rows = unsettled[first : first + at_once]
        waves[rows] = _solved(scattering, incident, patterns[rows])
    return waves.reshape(np.shape(reflection))


def _solved(scattering: Complex, incident: Complex, patterns: Complex) -> Complex:
    systems = np.eye(len(incident)) - patterns[:, :, None] * scattering
    try:
        return np.linalg.solve(systems, (patterns * incident)[..., None])[..., 0].astype(complex, copy=False)
    except np.linalg.LinAlgError:
        raise InputError("the coupled surface resonates without loss, which no real one does; check it") from None
