"""A surface: its size, its states, and which elements can be switched on their own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.groups import GroupMap


def ideal_states(bits: int) -> Complex:
    """Γ[code] = exp(2πj·code/2^B), shape (2^B,)."""
    return np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)


@dataclass(frozen=True, eq=False)
class Surface:
    """Elements are numbered from 0, row by row from the top left, seen from the front."""

    rows: int
    columns: int
    states: Complex
    """Γ[code] at the carrier, shape (L,), 2 ≤ L ≤ 256."""
    bias_v: Real | None = None
    """The bias voltage of each code on a varactor surface, shape (L,)."""
    groups: Indices | None = None
    """Each element's group, 0 to G − 1, shape (N,). The elements of a group always share a code."""
    stuck: Mapping[int, int] = field(default_factory=dict)
    """Element → the code that it shows whatever is sent."""
    harvest_codes: Codes | None = None
    """The pattern held during the harvest slot, shape (N,). None: the surface absorbs, so Γ = 0."""

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def bits(self) -> int:
        return (len(self.states) - 1).bit_length()

    @property
    def element_groups(self) -> Indices:
        """Each element's group, shape (N,), stuck or not. With no `groups`, each element is one."""
        return np.arange(self.elements) if self.groups is None else self.groups

    @cached_property
    def group_map(self) -> GroupMap:
        """The map between the elements and the groups that can be switched."""
        return GroupMap(self.elements, self.groups, self.stuck, self.states)

    def reflection(self, codes: Codes) -> Complex:
        """Γ of each element when `codes` (..., N) are sent; stuck elements keep their own."""
        reflection = self.states[codes]
        if self.stuck:
            reflection[..., list(self.stuck)] = self.states[list(self.stuck.values())]
        return reflection

    def as_shown(self, codes: Codes) -> Codes:
        """The patterns (..., N) that the surface shows when these are sent: stuck elements keep their own code."""
        shown = codes.copy()
        shown[..., self.group_map.stuck] = self.group_map.stuck_codes
        return shown

    def checked(self, codes: Codes) -> Codes:
        """Return `codes` (N,), or raise `InputError` if the state table lacks one of them."""
        if codes.max() >= len(self.states):
            raise InputError(f"the pattern has code {codes.max()}, but the state table ends at {len(self.states) - 1}")
        return codes

    def random_codes(self, count: int, rng: np.random.Generator) -> Codes:
        """Uniformly random patterns that the surface can show, shape (count, N)."""
        groups = self.element_groups
        return rng.integers(len(self.states), size=(count, groups.max() + 1), dtype=np.uint8)[:, groups]
