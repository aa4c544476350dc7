"""A link with a known truth, read by an imperfect meter. It shares no code with the estimator."""

from dataclasses import dataclass

import numpy as np

from controller.estimation.sounding.adviser import SoundingResult, advise
from controller.estimation.sounding.buffer import ReadingBuffer
from controller.model.single_link import best_codes


@dataclass
class PlantedLink:
    """Levels are relative to the mean power that the surface scatters under a random pattern."""

    elements: int
    states: np.ndarray
    seed: int = 0
    direct_db: float = -np.inf
    noise_db: float = 0.2
    floor_db: float = -np.inf
    drift_db_per_reading: float = 0.0
    outlier_share: float = 0.0
    dead: tuple = ()
    odd_state_error_deg: float = 0.0
    coherent: bool = False
    fading: bool = True

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, 77])
        cascade = rng.normal(size=self.elements) + 1j * rng.normal(size=self.elements)
        cascade = cascade if self.fading else cascade / np.abs(cascade)
        cascade[list(self.dead)] = 0
        self.cascade = cascade / np.linalg.norm(cascade) / np.std(self.states)
        self.direct = 10 ** (self.direct_db / 20) * np.exp(2j * np.pi * rng.random())
        odd = np.arange(len(self.states)) % 2
        self.true_states = self.states * np.exp(1j * np.radians(self.odd_state_error_deg) * odd)
        self.taken = 0
        self.spoilt_rows = []

    def field(self, codes):
        return self.direct + self.true_states[codes] @ self.cascade

    def power(self, codes):
        return np.abs(self.field(codes)) ** 2

    def read(self, codes):
        """Outliers are 5 to 20 dB off, either way. The floor fluctuates like a mean of 16 samples of noise."""
        count, rng = len(codes), self.rng
        rows = self.taken + np.arange(count)
        self.taken += count
        spoilt = rng.random(count) < self.outlier_share
        self.spoilt_rows += list(rows[spoilt])
        error_db = rng.normal(0, self.noise_db, count) + spoilt * rng.choice([-1, 1], count) * rng.uniform(5, 20, count)
        drift_db = self.drift_db_per_reading * rows
        floor = 10 ** (self.floor_db / 10)
        fields = np.concatenate([self.field(codes[first : first + 256]) for first in range(0, count, 256)])
        if not self.coherent:
            powers = np.abs(fields) ** 2 * 10 ** (drift_db / 10) + floor * rng.gamma(16, 1 / 16, count)
            return powers * 10 ** (error_db / 10)
        nepers = (error_db + 1j * rng.normal(0, self.noise_db, count) + (1 + 1j) * drift_db) * np.log(10) / 20
        return fields * np.exp(nepers) + np.sqrt(floor / 2) * (rng.normal(size=count) + 1j * rng.normal(size=count))

    def loss_db(self, codes):
        """How far a pattern falls short of the true best."""
        return 10 * np.log10(self.power(best_codes(self.direct, self.cascade, self.true_states)) / self.power(codes))

    def prediction_error(self, fit):
        """The RMS error in amplitude over fresh random patterns, relative to what the surface scatters."""
        codes = np.random.default_rng(5).integers(len(self.states), size=(200, self.elements))
        predicted = np.abs(fit.direct + self.states[codes] @ fit.cascade)
        drift = 10 ** (self.drift_db_per_reading * self.taken / 20)
        return np.sqrt(np.mean((predicted / drift - np.abs(self.field(codes))) ** 2))


def sound(goal, read, earlier=None, rows_a_call=None):
    """Follow the advice to its end, taking at most `rows_a_call` rows of each round. Returns outcome and readings."""
    buffer = ReadingBuffer(goal)
    for row, role in enumerate(earlier.roles if earlier else ()):
        buffer.add(earlier.codes[row], earlier.values[row], role)
    while not isinstance(advice := advise(goal, buffer.readings()), SoundingResult):
        codes, roles = advice.codes[:rows_a_call], advice.roles[:rows_a_call]
        for reading in zip(codes, read(codes), roles, strict=True):
            buffer.add(*reading)
    return advice, buffer.readings()


def patterns_of(readings, role=None):
    return readings.patterns(row for row, each in enumerate(readings.roles) if role in (None, each))
