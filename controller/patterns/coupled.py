"""Links through a coupled surface, and the search for their patterns.

One element's change moves the waves at all the others, so no link can be solved exactly. But the effect of every single
change is known exactly and cheaply (`model.coupling.Waves`), which is all that a tabu search needs (Glover, 1989).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.model.channels import Channels
from controller.model.coupling import Coupling, Waves
from controller.patterns.links import Links, Wiring

Score = Callable[[Complex], Real]
"""Maps the fields (..., K) of some links to the value (...) that a search should raise."""

_MAX_MOVES_PER_GROUP = 40
_REMEMBERED = 4096


class CoupledSurface:
    """R named links through one surface. Those that share a scattering matrix are solved together."""

    def __init__(self, channels: Channels, names: Sequence[str], wiring: Wiring) -> None:
        self.wiring = wiring
        self.direct = np.array([channels.link(name)[0] for name in names])
        uncoupled, ones = np.zeros((channels.elements,) * 2, dtype=complex), np.ones(channels.elements, dtype=complex)
        paths = [channels.coupling.get(name) or Coupling(uncoupled, channels.link(name)[1], ones) for name in names]
        self.incident = np.array([path.incident for path in paths])
        self.outgoing = np.array([path.outgoing for path in paths])
        self.matrices = {id(path.scattering): path.scattering for path in paths}
        self.matrix_of = np.array([id(path.scattering) for path in paths])
        self._fields: dict[bytes, Complex] = {}

    def fields(self, pattern: Complex) -> Complex:
        """y (R,) under one pattern (G,). It costs O(N³), and the planner asks for the same ones again and again."""
        if (key := pattern.tobytes()) not in self._fields:
            reflection, fields = self.wiring.reflections(pattern), self.direct.copy()
            for which, matrix in self.matrices.items():
                rows = self.matrix_of == which
                arriving = np.linalg.solve(np.eye(len(matrix)) - matrix * reflection, self.incident[rows].T)
                fields[rows] += (self.outgoing[rows] * reflection * arriving.T).sum(axis=1)
            if len(self._fields) >= _REMEMBERED:
                self._fields.clear()
            self._fields[key] = fields
        return self._fields[key]


@dataclass(frozen=True, eq=False)
class CoupledLinks(Links):
    """K links, each a weighted sum of a coupled surface's R links.

    `direct` and `cascade` leave coupling out, so the patterns that follow from them are only places to start from.
    """

    surface: CoupledSurface
    weights: Complex
    """Shape (K, R)."""

    def fields(self, patterns: Complex) -> Complex:
        listed = np.reshape(patterns, (int(np.prod(patterns.shape[:-1])), self.groups))
        fields = np.array([self.surface.fields(pattern) for pattern in listed])
        return fields.reshape(*patterns.shape[:-1], len(self.surface.direct)) @ self.weights.T

    def combined(self, weights: Complex) -> "CoupledLinks":
        linear = super().combined(weights)
        return replace(self, direct=linear.direct, cascade=linear.cascade, weights=weights @ self.weights)

    def only(self, rows: Indices) -> "CoupledLinks":
        return replace(self, direct=self.direct[rows], cascade=self.cascade[rows], weights=self.weights[rows])


class _Walk:
    """A pattern whose groups change one at a time, with the waves of the links that matter."""

    def __init__(self, links: CoupledLinks, pattern: Complex) -> None:
        surface, used = links.surface, links.weights.any(axis=0)
        self.pattern, self._members = pattern.copy(), surface.wiring.members
        self._direct = links.weights @ surface.direct
        self._parts: list[tuple[Waves, Complex]] = []
        reflection = surface.wiring.reflections(pattern)
        for which in dict.fromkeys(surface.matrix_of[used].tolist()):
            rows = used & (surface.matrix_of == which)
            waves = Waves(surface.matrices[which], surface.incident[rows], surface.outgoing[rows], reflection)
            self._parts.append((waves, links.weights[:, rows].T))

    def fields(self) -> Complex:
        return self._direct + sum(waves.fields @ weights for waves, weights in self._parts)

    def fields_after(self, options: Complex) -> Complex:
        """y (S, G, K) if one group alone took options[s, group]: the Woodbury identity, on that group's elements."""
        members, fields = self._members, self.fields()
        change = (options - self.pattern)[..., None] * (members >= 0)
        for waves, weights in self._parts:
            if members.shape[1] == 1:
                elements = members[:, 0]
                steps = change / (1 - change * waves.echo.diagonal()[elements, None])
                fields = fields + steps * (waves.slopes().T[elements] @ weights)
            else:
                echo = waves.echo[members[:, :, None], members[:, None, :]]
                systems = np.eye(members.shape[1]) - change[..., None] * echo
                added = np.linalg.solve(systems, change[..., None] * waves.arriving.T[members])
                fields = fields + (added * waves.reaching.T[members]).sum(axis=2) @ weights
        return fields

    def change(self, group: int, reflection: complex) -> None:
        self.pattern[group] = reflection
        for element in self._members[group][self._members[group] >= 0].tolist():
            for waves, _ in self._parts:
                waves.change(element, reflection)


def tabu_search(links: CoupledLinks, score: Score, pattern: Complex, patience: int) -> Complex:
    """The best pattern met by always making the best change of one group, even if it loses.

    A group that has just changed must wait, unless it would set a record. The search ends after `patience` changes
    with no record; with 0 it only climbs.
    """
    groups = links.groups
    if not groups:
        return pattern
    walk, rng = _Walk(links, pattern), np.random.default_rng(0)
    best, record, record_at = pattern, float(score(walk.fields())), -1
    free_at = np.zeros(groups)
    for move in range(_MAX_MOVES_PER_GROUP * groups):
        options = links.palette.other_reflections(walk.pattern)
        values = score(walk.fields_after(options))
        is_record = values.max() > record + 1e-9 * abs(record)
        if not is_record:
            if move - record_at > patience:
                break
            values[:, free_at > move] = -np.inf
        option, group = divmod(int(values.argmax()), groups)
        walk.change(group, options[option, group])
        free_at[group] = move + min(int(rng.integers(3, 12)), groups - 1)
        if is_record:
            best, record, record_at = walk.pattern.copy(), float(values[option, group]), move
    return best
