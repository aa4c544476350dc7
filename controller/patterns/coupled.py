"""Links through a coupled surface, and the search for their patterns.

One element's change moves the waves at all the others, so no link can be solved exactly. But the effect of every single
change is known exactly and cheaply (`model.coupling.Waves`), which is all that a tabu search needs (Glover, 1989).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Indices
from controller.model.coupling import Coupling, Waves
from controller.model.groups import GroupMap
from controller.model.link import Link
from controller.patterns.links import USUAL_EFFORT, Effort, Links
from controller.patterns.score import Score
from controller.patterns.states import unit

_MAX_PATIENCE = 100
_COMMON_PHASES = np.exp(2j * np.pi * np.arange(12) / 12)
_MAX_MOVES_PER_GROUP = 40
_REMEMBERED = 4096


class CoupledSurface:
    """R links through one surface. Those that share a scattering matrix are solved together."""

    def __init__(self, links: Sequence[Link], group_map: GroupMap) -> None:
        self.group_map = group_map
        self.direct = np.array([link.direct for link in links])
        elements = len(links[0].cascade)
        uncoupled, ones = np.zeros((elements, elements), dtype=complex), np.ones(elements, dtype=complex)
        paths = [link.coupling or Coupling(uncoupled, link.cascade, ones) for link in links]
        self.incident = np.array([path.incident for path in paths])
        self.outgoing = np.array([path.outgoing for path in paths])
        self.matrices = {id(path.scattering): path.scattering for path in paths}
        self.matrix_of = np.array([id(path.scattering) for path in paths])
        self._fields: dict[bytes, Complex] = {}

    def fields(self, pattern: Complex) -> Complex:
        """The fields (R,) under one pattern (G,). They cost O(N³), and are remembered, as searches ask again."""
        if (key := pattern.tobytes()) not in self._fields:
            reflection, fields = self.group_map.element_reflections(pattern), self.direct.copy()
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
        direct, cascade = weights @ self.direct, weights @ self.cascade
        return replace(self, direct=direct, cascade=cascade, weights=weights @ self.weights)

    def only(self, rows: Indices) -> "CoupledLinks":
        return replace(self, direct=self.direct[rows], cascade=self.cascade[rows], weights=self.weights[rows])

    @property
    def is_linear(self) -> bool:
        return False

    def envelope(self) -> None:
        return None

    def ascend(self, score: Score, patterns: Complex, keep: int) -> Complex:
        """Tabu search from the best starts. Coupling favours some common phases, so a wide search tries many."""
        if keep > 1:
            gradient, _ = score.expansion(self.fields(self.distinct(score, patterns)[0]))
            aligned = unit(gradient.conj() @ self.cascade).conj()
            patterns = np.concatenate([patterns, self.state_set.nearest(np.outer(_COMMON_PHASES, aligned))])
        patience = min(_MAX_PATIENCE, 4 * self.groups)
        found = [_tabu_search(self, score, pattern, patience) for pattern in self.distinct(score, patterns)[:keep]]
        return self.distinct(score, np.array(found))

    def climb(self, score: Score, pattern: Complex, effort: Effort = USUAL_EFFORT) -> Complex:
        return _tabu_search(self, score, pattern, effort.patience)


class _Walk:
    """A pattern whose groups change one at a time, with the waves of the links that matter."""

    def __init__(self, links: CoupledLinks, pattern: Complex) -> None:
        surface, used = links.surface, links.weights.any(axis=0)
        self.pattern, self._members = pattern.copy(), surface.group_map.members
        self._direct = links.weights @ surface.direct
        self._parts: list[tuple[Waves, Complex]] = []
        reflection = surface.group_map.element_reflections(pattern)
        for which in dict.fromkeys(surface.matrix_of[used].tolist()):
            rows = used & (surface.matrix_of == which)
            waves = Waves(surface.matrices[which], surface.incident[rows], surface.outgoing[rows], reflection)
            self._parts.append((waves, links.weights[:, rows].T))

    def fields(self) -> Complex:
        return self._direct + sum(waves.fields @ weights for waves, weights in self._parts)

    def fields_after(self, options: Complex) -> Complex:
        """The fields (S, G, K) if one group alone took options[s, group], by the Woodbury identity on its elements."""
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


def _tabu_search(links: CoupledLinks, score: Score, pattern: Complex, patience: int) -> Complex:
    """The best pattern met by always making the best change of one group, even if it loses.

    A group that has just changed must wait, unless it would set a record. The search ends after `patience` changes
    with no record; with 0 it only climbs.
    """
    groups = links.groups
    if not groups:
        return pattern
    walk, rng = _Walk(links, pattern), np.random.default_rng(0)
    best, record, record_at = pattern, float(score.value(walk.fields())), -1
    free_at = np.zeros(groups)
    for move in range(_MAX_MOVES_PER_GROUP * groups):
        options = links.state_set.other_reflections(walk.pattern)
        values = score.value(walk.fields_after(options))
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
