"""A link as solved from readings, with what it predicts and how sure it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.estimation.coherent_solver import solve_fields
from controller.estimation.identifiability import confounded_groups, find_ties, label_rows
from controller.estimation.pattern_matrix import Array, PatternMatrix
from controller.estimation.power_solver import solve_powers
from controller.estimation.solution import OUTLIER_SIGMAS, Solution
from controller.model.arrays import Codes, Complex, Mask, Real
from controller.model.errors import InputError
from controller.model.single_link import StateHull
from controller.model.units import to_db

MOST_GROUPS = 8192
FEWEST_HELD_OUT = 4
MOST_OUTLIERS = 0.15
"""When more than this share of the readings disagree with a fit, the fault lies with the fit."""


def check_size(groups: int) -> None:
    """A fit's memory grows with the square of the groups, and its time with the cube."""
    if groups > MOST_GROUPS:
        raise InputError(
            f"{groups:,} elements switch on their own, and a fit can take {MOST_GROUPS:,}; switch them in groups"
        )


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    rms_db: float
    unexplained: float
    """The error's variance as a share of the readings' own, in amplitude: 0 is perfect, 1 is as good as a constant.
    Infinite if the readings do not vary at all."""
    optimism: float
    """The error as a multiple of what the fit itself expected, and at least 1."""
    outliers: Mask


class Estimate:
    """A link solved from some rows of a log. It keeps what is needed to predict patterns, with error bars."""

    def __init__(self, codes: Codes, readings: Real | Complex, states: Complex, used: Mask, seed: int) -> None:
        self.states, self.used = states, used
        self.coherent = np.iscomplexobj(readings)
        self.first_codes = codes[used.argmax()].copy()
        self.ties = find_ties(codes[used])
        check_size(len(self.ties.leaders))
        self._matrix = matrix = PatternMatrix(codes[np.ix_(used, self.ties.leaders)], states)
        self.patterns = int(label_rows(matrix.codes).max()) + 1
        self.confounded = confounded_groups(matrix)
        values: Array = readings[used]
        values = values if self.coherent else np.sqrt(values)
        self.scale = float(np.median(np.abs(values[values != 0])))
        values = values / self.scale
        solve: Callable[..., Solution] = solve_fields if self.coherent else solve_powers
        self.solution = solve(matrix, values, np.random.default_rng(seed))
        self._spread = _spread(values[~self.solution.outliers])
        self._matrix = matrix.subset(np.arange(0))  # Only its coordinates are needed from here on.

    def predict(self, codes: Codes) -> tuple[Real | Complex, Real]:
        """Each pattern's amplitude (or field) over `scale`, and the standard deviation of that; shapes (R,)."""
        solution = self.solution
        candidates = solution.x[:, None] + np.pad(solution.deviations, ((0, 0), (1, 0)))
        values = PatternMatrix(codes[:, self.ties.leaders], self.states).times(candidates).astype(complex)
        if not self.coherent:
            values = np.sqrt(np.abs(values) ** 2 + solution.floor)
        return values[:, 0], np.sqrt(np.mean(np.abs(values[:, 1:] - values[:, :1]) ** 2, axis=1))

    def link(self) -> tuple[complex, Complex]:
        """The direct term and each group's coefficient, in the readings' unit."""
        direct, coefficients = self._matrix.link(self.solution.x * self.scale)
        return complex(direct), coefficients

    def score(self, codes: Codes, readings: Real | Complex) -> HeldOutScore | None:
        """The error on readings that the fit has not seen; None if there are too few to tell."""
        if len(codes) < FEWEST_HELD_OUT:
            return None
        values = (readings if self.coherent else np.sqrt(readings)) / self.scale
        predicted, uncertainty = self.predict(codes)
        errors = np.abs(values - predicted)
        errors_db = to_db(np.abs(values) ** 2) - to_db(np.abs(predicted) ** 2)
        sigmas = errors / np.hypot(uncertainty, self.solution.noise.sigma(np.abs(predicted)))
        outliers = (sigmas > OUTLIER_SIGMAS * max(1.0, 1.5 * float(np.median(sigmas)))) & (np.abs(errors_db) > 3)
        if outliers.mean() > MOST_OUTLIERS:
            outliers[:] = False
        kept = ~outliers
        spread = max(self._spread, _spread(values[kept]))
        return HeldOutScore(
            rms_db=float(np.sqrt(np.mean(errors_db[kept] ** 2))),
            unexplained=float(np.mean(errors[kept] ** 2)) / spread if spread > 1e-16 else np.inf,
            optimism=max(1.0, float(np.sqrt(np.mean(sigmas[kept] ** 2)))),
            outliers=outliers,
        )

    def expected_loss_db(self, group_codes: Codes, optimism: float) -> float:
        """The mean shortfall of a pattern from the best one, over links that the readings would also allow."""
        direct, coefficients = self._matrix.link(self.solution.x + optimism * self.solution.deviations.T)
        best, ours = (
            np.abs(direct + np.sum(self.states[codes] * coefficients, axis=1)) ** 2
            for codes in (StateHull(self.states).best_codes(direct, coefficients), group_codes)
        )
        return float(np.mean(to_db(best) - to_db(ours)))

    def dead_groups(self, optimism: float) -> Mask:
        """Groups at least 10 dB below the median beyond doubt, and either 20 dB below it or lost in the noise."""
        strength = np.abs(self.solution.x[1:]) / self.ties.sizes
        sigma = optimism * np.sqrt(np.mean(np.abs(self.solution.deviations[1:]) ** 2, axis=1)) / self.ties.sizes
        clear = strength > 3 * sigma
        typical = np.median(strength[clear]) if clear.any() else 0.0
        return (strength + 2 * sigma < 0.32 * typical) & (strength < np.maximum(0.1 * typical, 2.5 * sigma))


def _spread(values: Real | Complex) -> float:
    return float(np.var(values)) if len(values) else 0.0
