"""Links whose gains under a few patterns were measured, which counts for more than what their model predicts."""

from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Indices, Mask, Real
from controller.patterns.links import USUAL_EFFORT, Effort, Links
from controller.patterns.score import Score
from controller.patterns.states import unit


@dataclass(frozen=True, eq=False)
class MeasuredLinks(Links):
    """A model's links, M of which have a measured pattern. Every search weighs those against what the model finds.

    Under its own measured pattern a link has the measured gain, at the model's phase. All else is the model's.
    """

    model: Links
    rows: Indices
    """The links that have a measured pattern, shape (M,)."""
    patterns: Complex
    """Shape (M, G)."""
    measured_gains: Real
    """Shape (M,)."""
    overrules: Mask
    """True where the meter has shown that the pattern beats the model's best, shape (M,)."""

    @property
    def is_linear(self) -> bool:
        return self.model.is_linear

    def fields(self, patterns: Complex) -> Complex:
        fields = self.model.fields(patterns)
        for row, measured, gain in zip(self.rows, self.patterns, self.measured_gains, strict=True):
            if (is_shown := (patterns == measured).all(axis=-1)).any():
                column = fields[..., row : row + 1]
                column[...] = np.where(is_shown[..., None], np.sqrt(gain) * unit(column), column)
        return fields

    def only(self, rows: Indices) -> "MeasuredLinks":
        model = self.model.only(rows)
        kept, new_rows = np.nonzero(self.rows[:, None] == rows)
        return replace(
            self,
            direct=model.direct,
            cascade=model.cascade,
            model=model,
            rows=new_rows,
            patterns=self.patterns[kept],
            measured_gains=self.measured_gains[kept],
            overrules=self.overrules[kept],
        )

    def combined(self, weights: Complex) -> Links:
        """The model's weighted sums, since no such sum was measured."""
        return self.model.combined(weights)

    def envelope(self) -> Links | None:
        """The model's, with each link raised by as much as its measured gain exceeds its prediction."""
        envelope, predicted = self.model.envelope(), self.model.gains(self.patterns)[:, self.rows].diagonal()
        if envelope is None or self.overrules.any() or not predicted.all():
            return None
        factors = np.ones(len(self.direct))
        factors[self.rows] = np.sqrt(np.maximum(self.measured_gains / predicted, 1.0))
        return envelope.combined(np.diag(factors).astype(complex))

    def ascend(self, score: Score, patterns: Complex, keep: int) -> Complex:
        return self.best_of(score, np.concatenate([self.patterns, self.model.ascend(score, patterns, keep)]), keep)

    def climb(self, score: Score, pattern: Complex, effort: Effort = USUAL_EFFORT) -> Complex:
        return self.best_of(score, np.array([self.model.climb(score, pattern, effort), pattern]))[0]

    def strongest_patterns(self, receivers: int) -> Complex:
        """Choose between each receiver's measured patterns and, unless one of them overrules it, the model's best."""
        patterns, antennas = self.model.strongest_patterns(receivers).copy(), len(self.direct) // receivers
        for receiver in np.unique(self.rows // antennas).tolist():
            own = self.only(receiver * antennas + np.arange(antennas))
            if own.overrules.any():
                options = own.patterns[own.overrules]
            else:
                options = np.concatenate([own.patterns, patterns[receiver, None]])
            patterns[receiver] = options[own.gains(options).sum(axis=1).argmax()]
        return patterns

    def contradicts(self, patterns: Complex) -> Mask:
        """True for each of the patterns (S, G) under which an overruled model promises more than was measured."""
        promised = self.gains(patterns)[:, self.rows]
        return np.asarray((promised > self.measured_gains * (1 + 1e-9))[:, self.overrules].any(axis=1))
