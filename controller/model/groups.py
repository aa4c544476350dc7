"""The map between a surface's N elements and the G groups that can be switched."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from controller.model.arrays import Codes, Complex, Indices


class GroupMap:
    """Which elements switch together. A stuck element belongs to no group, and a group of stuck elements is left out.

    Groups keep the order of the surface's own numbers. Where the surface has none, each element is a group.
    """

    def __init__(self, elements: int, groups: Indices | None, stuck: Mapping[int, int], states: Complex) -> None:
        self.elements, self._states = elements, states
        self.stuck: Indices = np.array(list(stuck), dtype=np.intp)
        self.stuck_codes: Codes = np.array(list(stuck.values()), dtype=np.uint8)
        self.free: Indices = np.delete(np.arange(elements), self.stuck)
        """The elements that are not stuck, shape (F,)."""
        self.group_of: Indices = np.arange(len(self.free))
        """The group of each free element, from 0 to G − 1, shape (F,)."""
        if groups is not None:
            self.group_of = np.unique(groups[self.free], return_inverse=True)[1]
        self.sizes: Indices = np.bincount(self.group_of)
        """The number of free elements in each group, shape (G,)."""
        self._is_grouped = groups is not None

    @property
    def count(self) -> int:
        """G, the number of groups."""
        return len(self.sizes)

    @cached_property
    def members(self) -> Indices:
        """Each group's elements, shape (G, the size of the largest), filled up with −1."""
        members = np.full((self.count, self.sizes.max(initial=1)), -1)
        members[np.arange(members.shape[1]) < self.sizes[:, None]] = self.free[self.group_of.argsort(kind="stable")]
        return members

    @property
    def leaders(self) -> Indices:
        """Each group's first element, shape (G,), so that `codes[..., leaders]` are the groups' codes."""
        return self.members[:, 0]

    def merged(self, direct: Complex, cascade: Complex) -> tuple[Complex, Complex]:
        """K links as the groups see them: direct (K,) with the stuck elements in it, and cascade (K, N) as (K, G)."""
        direct, cascade = np.asarray(direct, dtype=complex), np.asarray(cascade, dtype=complex)
        if self.stuck.size:
            direct = direct + cascade[:, self.stuck] @ self._states[self.stuck_codes]
            cascade = cascade[:, self.free]
        if self._is_grouped:
            summed = np.zeros((self.count, len(direct)), dtype=complex)
            np.add.at(summed, self.group_of, cascade.T)
            cascade = np.ascontiguousarray(summed.T)
        return direct, cascade

    def element_codes(self, group_codes: Codes) -> Codes:
        """Every element's code (..., N) from the groups' (..., G). A stuck element has its own."""
        codes = np.empty((*group_codes.shape[:-1], self.elements), dtype=np.uint8)
        codes[..., self.free] = group_codes[..., self.group_of]
        codes[..., self.stuck] = self.stuck_codes
        return codes

    def element_reflections(self, group_reflections: Complex) -> Complex:
        """Every element's Γ (..., N) from the groups' (..., G). A stuck element has its own."""
        reflections = np.empty((*group_reflections.shape[:-1], self.elements), dtype=complex)
        reflections[..., self.free] = group_reflections[..., self.group_of]
        reflections[..., self.stuck] = self._states[self.stuck_codes]
        return reflections
