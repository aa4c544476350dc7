"""The paper's links, y = direct + cascade·pattern, and the search for their patterns."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.patterns.links import USUAL_EFFORT, Effort, Links
from controller.patterns.score import Score
from controller.patterns.states import power, unit

_MAX_PROJECTIONS = 25
_MAX_CLIMBING_ROUNDS = 60
_PROGRESS = 1e-5
"""A round that raises the score by no more than this share of it is the last."""
_RUN_LENGTHS = 12
_MAX_PAIRED_CHANGES = 256


@dataclass(frozen=True, eq=False)
class LinearLinks(Links):
    """K links y = direct + cascade·pattern."""

    def fields(self, patterns: Complex) -> Complex:
        return self.direct + patterns @ self.cascade.T

    def only(self, rows: Indices) -> "LinearLinks":
        return LinearLinks(self.direct[rows], self.cascade[rows], self.state_set)

    def combined(self, weights: Complex) -> "LinearLinks":
        return LinearLinks(weights @ self.direct, weights @ self.cascade, self.state_set)

    def envelope(self) -> "LinearLinks":
        return self

    def strongest_patterns(self, receivers: int) -> Complex:
        return self.solo_patterns if receivers == len(self.direct) else super().strongest_patterns(receivers)

    def ascend(self, score: Score, patterns: Complex, keep: int) -> Complex:
        """Project the links on the score's gradient and solve that one link exactly, until that stops helping.

        After the first round it carries on with the best `keep`. A projection can only raise a link, so the links that
        the score would lower are left out of it, and are `climb`'s work.
        """
        fields = self.fields(patterns)
        values = score.value(fields)
        for _ in range(_MAX_PROJECTIONS):
            gradient, curvature = score.expansion(fields)
            steered = self.steer(np.where(curvature < 0, 0, gradient))
            new_fields = self.fields(steered)
            gain = score.value(new_fields) - values
            better = gain > 0
            patterns = np.where(better[:, None], steered, patterns)
            fields[better] = new_fields[better]
            values += gain * better
            best = (-values).argsort(kind="stable")[:keep]
            patterns, fields, values = patterns[best], fields[best], values[best]
            if (gain[best] <= _PROGRESS * np.abs(values)).all():
                break
        return patterns

    def climb(self, score: Score, pattern: Complex, effort: Effort = USUAL_EFFORT) -> Complex:
        """Change groups, round by round, while that raises the score.

        Each round ranks the changes by the score's expansion. It tries the first few alone, and runs of the best change
        of each group together. A run can be of any length, so the number of rounds hardly grows with G. Near a null
        any one change overshoots, so where a link is to be lowered and nothing else helps, it tries changes in pairs.
        """
        pattern, fields, paths = pattern.copy(), self.fields(pattern), self.cascade.T
        value, every = float(score.value(fields)), np.arange(self.groups)
        for _ in range(_MAX_CLIMBING_ROUNDS if self.groups else 0):
            gradient, curvature = score.expansion(fields)
            options, promise = self._changes(pattern, gradient, curvature)
            steps = options - pattern
            ranked = (-promise).argsort(axis=None)
            option, group = np.divmod(ranked[: effort.single_changes], self.groups)
            alone = fields + steps[option, group, None] * paths[group]

            # A small step that gains nearly as much as a large one is less likely to overshoot, so it goes first.
            choice = (promise / np.maximum(np.abs(steps), 1e-9)).argmax(axis=0)
            chosen_promise = promise[choice, every]
            order = (-chosen_promise).argsort()[: max(int((chosen_promise > 0).sum()), 1)]
            lengths = _run_lengths(len(order))
            runs = fields + (steps[choice[order], order, None] * paths[order]).cumsum(axis=0)[lengths - 1]

            values = score.value(np.concatenate([alone, runs]))
            best = int(values.argmax())
            if values[best] > value and best < len(alone):
                moved, targets = group[best : best + 1], option[best : best + 1]
            elif values[best] > value:
                moved = order[: lengths[best - len(alone)]]
                targets = choice[moved]
            elif (curvature < 0).any():
                targets, moved = self._best_pair(score, fields, steps, ranked[:_MAX_PAIRED_CHANGES])
            else:
                break
            fields = fields + steps[targets, moved] @ paths[moved]
            gained = float(score.value(fields)) - value
            if gained > 0:
                pattern[moved], value = options[targets, moved], value + gained
            if not gained > (_PROGRESS * abs(value) if effort.least_gain is None else effort.least_gain):
                break
        return pattern

    def _changes(self, pattern: Complex, gradient: Complex, curvature: Real) -> tuple[Complex, Real]:
        """The reflections (S, G) that each group could change to, and what the score's expansion says each gains."""
        slope, bend = gradient.conj() @ self.cascade, curvature @ self._group_gains
        options = self.state_set.other_reflections(pattern)
        if self.state_set.states is None and bend.any():  # any phase will do, so add the turn that looks best
            turn = np.angle(unit(slope.conj() - bend * pattern) / pattern)
            options = np.vstack([pattern * np.exp(1j * np.clip(turn, -0.5, 0.5)), options])
        steps = options - pattern
        return options, 2 * (slope * steps).real + bend * power(steps)

    def _best_pair(self, score: Score, fields: Complex, steps: Complex, changes: Indices) -> tuple[Indices, Indices]:
        """The options and groups of the best two changes, of different groups. `changes` index the flattened steps."""
        option, group = np.divmod(changes, self.groups)
        first, second = np.nonzero(group[:, None] < group)
        if not len(first):
            return option[:0], group[:0]
        shifts = steps[option, group, None] * self.cascade.T[group]
        best = score.value(fields + shifts[first] + shifts[second]).argmax()
        pair = np.array([first[best], second[best]])
        return option[pair], group[pair]

    @cached_property
    def _group_gains(self) -> Real:
        return power(self.cascade)


@lru_cache(maxsize=1024)
def _run_lengths(longest: int) -> Indices:
    """A few lengths up to the longest, in geometric steps."""
    return np.unique((longest ** (np.arange(1, _RUN_LENGTHS + 1) / _RUN_LENGTHS)).round().astype(int))
