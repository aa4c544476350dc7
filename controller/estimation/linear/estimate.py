"""A link as solved from readings, with what it predicts and how sure it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from controller.estimation.linear.coherent_solver import regress_fields, solve_fields
from controller.estimation.linear.identifiability import Ties, confounded_groups, find_ties, label_rows
from controller.estimation.linear.line_of_sight import Sight, fit_line_of_sight
from controller.estimation.linear.pattern_matrix import PatternMatrix
from controller.estimation.linear.power_solver import solve_powers
from controller.estimation.linear.solution import OUTLIER_SIGMAS, Noise, Solution
from controller.model.arrays import Codes, Complex, Mask, Real
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.single_link import StateHull, best_codes
from controller.model.units import to_db

MAX_GROUPS = 8192
"""For arbitrary patterns, a fit's memory grows with the square of the groups, and its time with the cube."""
MIN_HELD_OUT = 4
MAX_OUTLIERS = 0.15
"""When more than this share of the readings disagree with a fit, the fault lies with the fit."""
_MIN_NOISE_IN_SIGHT = 0.03
"""Of a typical amplitude. With fewer readings than unknowns, less would only make the fit slow to converge."""


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    """How well a fit predicts readings that it has not seen."""

    rms_db: float
    unexplained: float
    """The error's variance as a share of the readings' own, in amplitude: 0 is perfect, 1 is as good as a constant.
    Infinite if the readings do not vary at all."""
    optimism: float
    """The error as a multiple of what the fit itself expected, and at least 1."""
    outliers: Mask


class Estimate(ABC):
    """A link solved from some rows of a log. It keeps what is needed to predict patterns, with error bars."""

    model: ClassVar[str]
    """The name under which the model is reported."""
    states: Complex
    coherent: bool
    used: Mask
    """The rows of the log that were fitted."""
    first_codes: Codes
    ties: Ties
    confounded: Mask
    patterns: int
    """How many different ones were fitted."""
    scale: float
    """The typical amplitude. `noise`, `floor`, `spread` and predictions are for amplitudes divided by it."""
    noise: Noise
    floor: float
    spread: float
    """The variance of the fitted amplitudes or fields."""
    outliers: Mask
    """Among the rows used."""

    @abstractmethod
    def predict(self, codes: Codes) -> tuple[Real | Complex, Real]:
        """Each pattern's amplitude (or field) over `scale`, and the standard deviation of that; shapes (R,)."""

    @abstractmethod
    def link(self) -> tuple[complex, Complex]:
        """The direct term and each group's coefficient, in the readings' unit."""

    @abstractmethod
    def best_group_codes(self) -> Codes:
        """The code of each group in the strongest pattern."""

    @abstractmethod
    def expected_loss_db(self, optimism: float) -> float:
        """The mean shortfall of that pattern from the best one, over links that the readings would also allow."""

    @abstractmethod
    def dead_groups(self, optimism: float) -> Mask:
        """The groups that are clearly far weaker than the typical one."""

    @abstractmethod
    def refitted(self, codes: Codes, readings: Real | Complex, seed: int) -> "Estimate":
        """The same model fitted to all rows of its log, the held-out ones too."""

    @property
    def residual(self) -> float:
        """The standard deviation of what the fit leaves of a typical reading."""
        return float(self.noise.sigma(np.ones(1))[0])

    def check(self) -> None:
        """Raise a FloatingPointError if the arithmetic of the fit broke down."""
        direct, coefficients = self.link()
        if not np.isfinite([direct, *coefficients, self.residual, *self.predict(self.first_codes[None])[1]]).all():
            raise FloatingPointError

    @property
    def unknowns(self) -> int:
        """How many readings it takes to fix a linear link."""
        groups = len(self.ties.leaders)
        return groups + 1 if self.coherent else 2 * groups + 1

    @property
    def is_determined(self) -> bool:
        """Whether there were that many different patterns, or else every one that there is."""
        return bool(self.patterns >= min(self.unknowns, len(self.states) ** min(len(self.ties.leaders), 8)))

    def element_link(self) -> Link:
        """The link element by element, in the readings' unit. Tied elements share their coefficient equally."""
        direct, coefficients = self.link()
        return Link(direct, np.append(coefficients / self.ties.sizes, 0)[self.ties.groups])

    def best_codes(self) -> Codes:
        """The strongest pattern, shape (N,). An element that never switched keeps its code."""
        codes, switched = self.first_codes.copy(), self.ties.groups >= 0
        codes[switched] = self.best_group_codes()[self.ties.groups[switched]]
        return codes

    def field_variance(self, optimism: float) -> float:
        """The variance E|δy|² of the best pattern's field, in the readings' unit.

        Power shows only the half of it that lies along y.
        """
        sigma = optimism * self.scale * float(self.predict(self.best_codes()[None])[1][0])
        return sigma**2 if self.coherent else 2 * sigma**2

    def scaled(self, readings: Real | Complex) -> Real | Complex:
        """Readings as amplitudes (or fields) over `scale`."""
        return (readings if self.coherent else np.sqrt(readings)) / self.scale

    def score(self, codes: Codes, readings: Real | Complex) -> HeldOutScore | None:
        """The error on readings that the fit has not seen; None if there are too few to tell."""
        if len(codes) < MIN_HELD_OUT:
            return None
        values = self.scaled(readings)
        predicted, uncertainty = self.predict(codes)
        errors = np.abs(values - predicted)
        errors_db = to_db(np.abs(values) ** 2) - to_db(np.abs(predicted) ** 2)
        sigmas = errors / np.hypot(uncertainty, self.noise.sigma(np.abs(predicted)))
        outliers = (sigmas > OUTLIER_SIGMAS * max(1.0, 1.5 * float(np.median(sigmas)))) & (np.abs(errors_db) > 3)
        if outliers.mean() > MAX_OUTLIERS:
            outliers[:] = False
        kept = ~outliers
        spread = max(self.spread, _spread(values[kept]))
        return HeldOutScore(
            rms_db=float(np.sqrt(np.mean(errors_db[kept] ** 2))),
            unexplained=float(np.mean(errors[kept] ** 2)) / spread if spread > 1e-16 else np.inf,
            optimism=max(1.0, float(np.sqrt(np.mean(sigmas[kept] ** 2)))),
            outliers=outliers,
        )


class LinearEstimate(Estimate):
    """A linear link solved from any patterns: y = direct + Σ coefficient[g]·Γ[codes[g]].

    Args:
        start: Where a fit to powers begins, in place of a search for their phases.
        centre: The link about which the coefficients are expected, in place of 0.
        noise: The noise of the amplitudes, for readings too few to show it.
        regress: Take all phases to be alike. That is only rough, but it needs no search and cannot fail.
    """

    model = "linear"

    def __init__(
        self,
        codes: Codes,
        readings: Real | Complex,
        states: Complex,
        used: Mask,
        seed: int,
        *,
        start: Link | None = None,
        centre: Link | None = None,
        noise: float | None = None,
        regress: bool = False,
    ) -> None:
        self.states, self.used = states, used
        self.first_codes = codes[used.argmax()].copy()
        self.ties = find_ties(codes[used])
        if (groups := len(self.ties.leaders)) > MAX_GROUPS:
            raise InputError(
                f"{groups:,} elements switch on their own, and a fit to arbitrary patterns can take {MAX_GROUPS:,}; "
                "switch them in groups, or let irsctl sound choose the patterns"
            )
        matrix = PatternMatrix(codes[np.ix_(used, self.ties.leaders)], states)
        self.patterns = int(label_rows(matrix.codes).max()) + 1
        self.confounded = confounded_groups(matrix)
        rng = np.random.default_rng(seed)

        def solve(values: Real | Complex) -> Solution:
            if regress:
                return regress_fields(matrix, values, rng)
            first, mean = (None if link is None else self._coordinates(link, matrix) for link in (start, centre))
            if self.coherent:
                return solve_fields(matrix, values.astype(complex), rng, mean)
            return solve_powers(matrix, values.real, rng, first, mean, None if noise is None else noise / self.scale)

        self._solve(readings[used], solve)

    def refitted(self, codes: Codes, readings: Real | Complex, seed: int) -> Estimate:
        given = codes, readings, self.states, np.ones(len(codes), bool), seed
        afresh = LinearEstimate(*given)
        if self.coherent or afresh.residual < 1.2 * self.residual:
            return afresh
        # That search ended in a local minimum, which this fit may have escaped.
        return min(afresh, LinearEstimate(*given, start=self.element_link()), key=lambda estimate: estimate.residual)

    def _coordinates(self, link: Link, matrix: PatternMatrix) -> Complex:
        """A link in the readings' unit, as the x (G + 1,) of the matrix."""
        switched = self.ties.groups >= 0
        coefficients = np.zeros(len(self.ties.leaders), complex)
        np.add.at(coefficients, self.ties.groups[switched], link.cascade[switched])
        direct = link.direct + link.cascade[~switched] @ self.states[self.first_codes[~switched]]
        x = np.append(direct + matrix.centre * coefficients.sum(), coefficients * matrix.unit)
        return np.asarray(x / self.scale, complex)

    def _solve(self, readings: Real | Complex, solve: Callable[[Real | Complex], Solution]) -> None:
        self.coherent = np.iscomplexobj(readings)
        self.scale = _typical_amplitude(readings)
        values = self.scaled(readings)
        self.solution = solution = solve(values)
        self.noise, self.floor, self.outliers = solution.noise, solution.floor, solution.outliers
        self.spread = _spread(values[~self.outliers])
        self._matrix = PatternMatrix(np.zeros((0, len(self.ties.leaders)), np.uint8), self.states)

    def predict(self, codes: Codes) -> tuple[Real | Complex, Real]:
        solution = self.solution
        candidates = solution.x[:, None] + np.pad(solution.deviations, ((0, 0), (1, 0)))
        values = PatternMatrix(codes[:, self.ties.leaders], self.states).times(candidates).astype(complex)
        if not self.coherent:
            values = np.sqrt(np.abs(values) ** 2 + solution.floor)
        return values[:, 0], np.sqrt(np.mean(np.abs(values[:, 1:] - values[:, :1]) ** 2, axis=1))

    def link(self) -> tuple[complex, Complex]:
        direct, coefficients = self._matrix.link(self.solution.x * self.scale)
        return complex(direct), coefficients

    def best_group_codes(self) -> Codes:
        return best_codes(*self.link(), self.states)

    def expected_loss_db(self, optimism: float) -> float:
        direct, coefficients = self._matrix.link(self.solution.x + optimism * self.solution.deviations.T)
        best, ours = (
            np.abs(direct + np.sum(self.states[codes] * coefficients, axis=1)) ** 2
            for codes in (StateHull(self.states).best_codes(direct, coefficients), self.best_group_codes())
        )
        return max(float(np.mean(to_db(best) - to_db(ours))), 0.0)

    def dead_groups(self, optimism: float) -> Mask:
        """Groups at least 10 dB below the median beyond doubt, and either 20 dB below it or lost in the noise."""
        strength = np.abs(self.solution.x[1:]) / self.ties.sizes
        sigma = optimism * np.sqrt(np.mean(np.abs(self.solution.deviations[1:]) ** 2, axis=1)) / self.ties.sizes
        clear = strength > 3 * sigma
        typical = np.median(strength[clear]) if clear.any() else 0.0
        return (strength + 2 * sigma < 0.32 * typical) & (strength < np.maximum(0.1 * typical, 2.5 * sigma))


class SightEstimate(LinearEstimate):
    """A linear link about the smooth front that line of sight gives, which takes far fewer readings to fix.

    What the room adds to each coefficient is fitted as far as the readings show it, and counts as uncertain otherwise.
    """

    model = "line-of-sight"

    def __init__(
        self,
        codes: Codes,
        readings: Real | Complex,
        states: Complex,
        used: Mask,
        columns: int,
        sight: Sight,
        noise: float | None,
    ) -> None:
        self._known, scale = (columns, sight, noise), _typical_amplitude(readings[used])
        # Each pattern once, or the repeats of the reference would outweigh the rest.
        rows = np.flatnonzero(used)[np.unique(label_rows(codes[used]), return_index=True)[1]]
        values = (readings[rows] if np.iscomplexobj(readings) else np.sqrt(readings[rows])) / scale
        front = fit_line_of_sight(codes[rows], values, states, columns, sight).scaled(scale)
        noise = max(noise or 0.0, _MIN_NOISE_IN_SIGHT * scale)
        super().__init__(codes, readings, states, used, 0, start=front, centre=front, noise=noise)
        self.confounded[:] = False

    def refitted(self, codes: Codes, readings: Real | Complex, seed: int) -> Estimate:
        return SightEstimate(codes, readings, self.states, np.ones(len(codes), bool), *self._known)

    @property
    def is_determined(self) -> bool:
        return True


def _typical_amplitude(readings: Real | Complex) -> float:
    sizes = np.abs(readings[readings != 0])
    return float(np.median(sizes if np.iscomplexobj(readings) else np.sqrt(sizes)))


def _spread(values: Real | Complex) -> float:
    return float(np.var(values)) if len(values) else 0.0
