"""The setpoints of a scan, and the order in which they are visited."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.bench.positioning import axes_of, check_position
from controller.bench.setpoint import Setpoint
from controller.formats.ranges import parse_values
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.runs.results import AIM

LINK, FREQUENCY, LEVEL = "link", "frequency_hz", "level_dbm"
_TAKEN_NAMES = (*AIM, "phase_deg")


@dataclass(frozen=True)
class Grid:
    """Every combination of a link, a frequency, a level and a value of each positioner axis.

    A setpoint's number counts through the combinations in that order, however they are visited. So a scan can be
    resumed on a bench that would visit them in another.
    """

    values: Mapping[str, Sequence[Any]]
    """By dimension. A frequency or level of None is the lab's own."""

    @property
    def axes(self) -> list[str]:
        return list(self.values)[3:]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.values.values()))

    def stride(self, dimension: str) -> int:
        """How much a setpoint's number grows with each step along a dimension."""
        later = list(self.values)[list(self.values).index(dimension) + 1 :]
        return math.prod(len(self.values[name]) for name in later)

    def visit(self, order: Sequence[str]) -> Iterator[tuple[int, Setpoint]]:
        """Each setpoint with its number; the last of `order` changes fastest. One left out stays at its first value."""
        strides = [self.stride(name) for name in order]
        first = {name: values[0] for name, values in self.values.items()}
        for steps in itertools.product(*(range(len(self.values[name])) for name in order)):
            at = first | {name: self.values[name][step] for name, step in zip(order, steps, strict=True)}
            number = sum(step * stride for step, stride in zip(steps, strides, strict=True))
            yield number, Setpoint(at[LINK], at[FREQUENCY], at[LEVEL], {axis: at[axis] for axis in self.axes})

    def slowest_first(self, lab: Lab, links_need_hands: bool) -> list[str]:
        """The dimensions, slowest first: whatever a person moves, then motors, switches, frequency and level."""
        owners, positioners = axes_of(lab), lab.settings.positioners
        axes = sorted(
            self.axes, key=lambda axis: (positioners[owners[axis]].driver != "manual", len(self.values[axis]))
        )
        return [LINK, *axes, FREQUENCY, LEVEL] if links_need_hands else [*axes, LINK, FREQUENCY, LEVEL]


def make_grid(lab: Lab, links: Sequence[str], frequency_hz: Any, level_dbm: Any, position: Mapping[str, Any]) -> Grid:
    """Build the grid, and check what can be checked with no device open. Frequencies rise, as in a sweep."""
    values: dict[str, Sequence[Any]] = {
        LINK: list(dict.fromkeys(links)),
        FREQUENCY: [None] if frequency_hz is None else sorted(numbers("--frequency-hz", frequency_hz)),
        LEVEL: [None] if level_dbm is None else numbers("--level-dbm", level_dbm),
    }
    if not isinstance(position, Mapping):
        raise InputError('a position gives each axis its values, as in {"azimuth_deg": "-60:60:5"}')
    for axis, given in position.items():
        if axis in _TAKEN_NAMES:
            raise InputError(f"a scan's results have their own column {axis}, so give that axis another name")
        steps = numbers(f"--position {axis}", given)
        for end in (min(steps), max(steps)):
            check_position(lab, {axis: end})
        values[axis] = steps
    return Grid(values)


def numbers(name: str, given: Any) -> list[float]:
    """The values of one dimension, from a number, several, or a range as text."""
    if isinstance(given, str):
        return parse_values(name, given)
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"{name} takes a number, a list of numbers, or START:STOP:STEP")
    return values.tolist()
