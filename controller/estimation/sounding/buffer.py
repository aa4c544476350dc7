"""A link's readings, gathered as they are taken."""

import numpy as np

from controller.estimation.sounding.block_stages import HEAD, block_roles, uses_blocks
from controller.estimation.sounding.goal import CHECKS, DESIGN, OPENING, LinkReadings, SoundingGoal
from controller.model.arrays import Codes


class ReadingBuffer:
    """A link's readings in memory, less the patterns that follow from the head of their Hadamard block."""

    def __init__(self, goal: SoundingGoal) -> None:
        self._goal = goal
        self._codes: dict[int, Codes] = {}
        self._values: list[float | complex] = []
        self._roles: list[str] = []
        self._block_length = self._checks = 0

    def __len__(self) -> int:
        return len(self._roles)

    def add(self, codes: Codes, value: float | complex, role: str) -> None:
        """Keep one reading: a linear power or a complex field."""
        row = len(self)
        if row == 0 and uses_blocks(self._goal, codes):
            self._block_length = len(block_roles(self._goal))
        in_blocks = row - OPENING - self._checks
        if not (role == DESIGN and self._block_length and in_blocks > 0 and in_blocks % self._block_length >= HEAD):
            self._codes[row] = codes.copy()
        if role in CHECKS:
            self._checks += 1
        self._values.append(value)
        self._roles.append(role)

    def readings(self) -> LinkReadings:
        values = np.array(self._values)
        return LinkReadings(dict(self._codes), values, tuple(self._roles))
