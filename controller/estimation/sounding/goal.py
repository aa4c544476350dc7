"""What a sounding is after, what it has read, and what it asks for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.estimation.linear.line_of_sight import Sight
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.link import SurfaceCoupling
from controller.model.surface import Surface

DESIGN, REFERENCE, HELD_OUT, CLIMB = "design", "reference", "held-out", "climb"
BEST, NEAR, RIVAL = CHECKS = "best", "near", "rival"
ROLES = (DESIGN, REFERENCE, HELD_OUT, CLIMB, *CHECKS)
OPENING = 8
"""The strongest of this many first patterns becomes the reference: one in a null would show noise, not drift."""
_MIN_BUDGETED_GROUPS = 16
_SMALLEST_BUDGET = 24


@dataclass(frozen=True, eq=False)
class SoundingGoal:
    """The surface to sound, the budget, and what is known of the link and its meter."""

    surface: Surface
    budget: int | None = None
    """The most readings to take, of all roles together. None: `most_readings`, or `most_if_extended`."""
    coherent: bool = False
    """Whether readings are complex."""
    seed: int = 0
    target_loss_db: float = 0.05
    """Stop once the best pattern is expected to be this near the true best. 0 spends the whole budget."""
    surface_coupling: SurfaceCoupling | None = None
    """What another link found of the surface's coupling, to start from."""
    limits: tuple[float, float] | None = None
    """The least and the greatest power that the meter tells apart. One beyond them reads as the limit."""
    sight: Sight | None = None
    """What the geometry says of the link, for when the readings are few."""
    floor: float = 0.0
    """The power that the meter read with the source off. 0 if that is not known."""

    def __post_init__(self) -> None:
        if not self.switchable_groups:
            raise InputError("every element of the surface is stuck, so there is nothing to sound")
        if self.budget is not None and self.budget < _SMALLEST_BUDGET:
            raise InputError(
                f"a budget of {self.budget} readings is too small: a link needs at least {_SMALLEST_BUDGET}"
            )

    @cached_property
    def groups(self) -> Indices:
        """Each element's group, numbered so that those with an element that can switch come first; shape (N,)."""
        group_map, groups = self.surface.group_map, self.surface.element_groups
        is_stuck = ~np.isin(np.arange(groups.max() + 1), groups[group_map.leaders])
        return np.argsort(np.argsort(is_stuck, kind="stable"))[groups]

    @property
    def switchable_groups(self) -> int:
        return self.surface.group_map.count

    @property
    def most_readings(self) -> int:
        """The most readings to take: the budget, or else six for each group that can switch, and at least 96."""
        return self.budget or 6 * max(self.switchable_groups, _MIN_BUDGETED_GROUPS)

    @property
    def most_if_extended(self) -> int:
        """The most readings once the linear model has been found wanting: the budget, or else fifteen a group."""
        return self.budget or 15 * max(self.switchable_groups, _MIN_BUDGETED_GROUPS)

    @property
    def check_count(self) -> int:
        """How many readings test a fit where it will be used."""
        return 3 + min(max(self.switchable_groups // 10, 3), 12, max(self.most_readings // 32, 3))

    def checks(self, has_rival: bool) -> tuple[str, ...]:
        """The roles of those readings. A median of three survives an outlier, and turns keep drift out of it."""
        repeated = (BEST, RIVAL) * 3 if has_rival else (BEST,) * 3
        return repeated + (NEAR,) * (self.check_count - len(repeated))

    def by_group(self, codes: Codes) -> Codes:
        """Patterns (..., N) as one code for each of the `groups`, shape (..., G)."""
        return codes[..., np.unique(self.groups, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class LinkReadings:
    """All readings of one link, in the order taken."""

    codes: Mapping[int, Codes]
    """The patterns (N,) by row. A `ReadingBuffer` leaves out those that follow from others."""
    values: Real | Complex
    """Linear powers or complex fields, shape (M,)."""
    roles: Sequence[str]

    @property
    def reference(self) -> Codes:
        """The pattern (N,) that is repeated to show drift and noise."""
        return self.codes[int(np.abs(self.values[:OPENING]).argmax())]

    def patterns(self, rows: Iterable[int]) -> Codes:
        """The patterns of some rows, shape (R, N)."""
        return np.array([self.codes[int(row)] for row in rows], np.uint8)


@dataclass(frozen=True, eq=False)
class Round:
    """Patterns to measure next, in order."""

    codes: Codes
    """Shape (R, N)."""
    roles: tuple[str, ...]
    expected_total: int
    """The readings that the link will have if this round turns out to be enough."""
