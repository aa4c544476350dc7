"""The global search for a coupled link: many cheap starts, of which the most promising are carried to the end.

A descent from the linear fit alone often ends in a local minimum, because the linear fit gives only the product a·b of
the incoming and outgoing waves. The starts differ in how they split its slope between the two. Turning every other
row or column of a, b and T over changes nothing, and nor does swapping a with b, so a few splits cover them all.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from controller.estimation.coupled.descent import Descent, Sample
from controller.estimation.coupled.fronts import nearest_front
from controller.model.arrays import Complex, Indices, Real
from controller.model.link import SurfaceCoupling

_SPLITS = np.array([(0.4, 0.4), (1.2, -0.4), (0.4, -1.2), (1.2, 1.2), (0.4, -0.4), (1.2, 0.4), (0.4, 1.2), (1.2, -1.2)])
"""Half the difference between the slopes of a and b, in radians a row and a column."""
_ALL_SPLITS = np.array(list(product((0.4, 1.2, 2.0, 2.8), (-2.4, -0.8, 0.8, 2.4))))
"""For a known kernel, which can no longer turn over to suit the split."""
_ROUGH_READINGS = 200
_AGREEMENT = 1.05


class Search:
    """The search for a coupled link, which starts from the linear fit (`direct`, `cascade`).

    A descent that reaches the sample's `good_error` ends it.
    """

    def __init__(self, sample: Sample, direct: complex, cascade: Complex) -> None:
        self._sample, self._layout = sample, sample.layout
        self._direct, self._cascade = direct, cascade
        layout = sample.layout
        self._fronts = np.concatenate([layout.direct, layout.cascade_front, layout.incoming_front[1:]])
        self._near = np.concatenate([layout.kernel[layout.offsets.sum(axis=1) <= 2], layout.alpha])
        self.free: Indices = np.setdiff1d(np.arange(layout.size), [layout.incoming_front[0], *layout.state_errors])
        """The unknowns of a finished descent."""

    def best(self, known: SurfaceCoupling | None) -> Descent:
        """Finish one start after another until one is good enough or the best two agree, and return the best."""
        finished: list[Descent] = []
        for start in self._starts(known):
            try:
                finished.append(self._finish(start))
            except np.linalg.LinAlgError:
                continue  # This start ran into a resonance, and another may not.
            finished.sort(key=lambda descent: descent.error)
            del finished[2:]
            if finished[0].error <= self._sample.good_error:
                break
            if len(finished) == 2 and self._agree(*finished):
                break
        if not finished:
            raise np.linalg.LinAlgError("no descent came to an end")
        return finished[0]

    def with_free_states(self, descent: Descent | None) -> tuple[Descent, Indices]:
        """Carry on from `descent`, or from no coupling at all, with the state table free too; and what was free."""
        layout = self._layout
        if descent is None:
            descent = self._start(self._sample, np.zeros(2), smooth=False)
            free = np.concatenate([layout.direct, layout.floor, layout.cascade_ripple, layout.state_errors])
        else:
            descent = Descent(self._sample, descent.z, descent.centre, descent.width)
            free = np.concatenate([self.free, layout.state_errors])
        return descent.run(free, 15), free

    def _agree(self, first: Descent, second: Descent) -> bool:
        """Whether two descents miss the same readings in the same way: what is left is then no fault of the search."""
        apart = np.mean(np.abs(first.residuals - second.residuals))
        return bool(second.error < _AGREEMENT * first.error and apart < 0.4 * np.mean(np.abs(first.residuals)))

    def _starts(self, known: SurfaceCoupling | None) -> Iterator[Descent]:
        sample, layout = self._sample, self._layout
        few = replace(sample, codes=sample.codes[:_ROUGH_READINGS], values=sample.values[:_ROUGH_READINGS])
        if known is not None:
            # With two states, power cannot tell a link from its conjugate, but only one of them goes with the kernel.
            mirrors = (False, True) if len(sample.states) == 2 and np.isrealobj(sample.values) else (False,)
            starts = [self._start(few, split, known=known, mirror=m) for split in _ALL_SPLITS for m in mirrors]
            starts = _best_of([start.run(self._fronts, 2) for start in starts], 4)
            yield from _best_of([start.run(self._fronts, 8) for start in starts], 1)

        smooth = np.concatenate([self._fronts, self._near])
        rippled = np.concatenate([smooth, layout.cascade_ripple])
        for splits in (_SPLITS[:4], _SPLITS[4:]):
            yield from _best_of([self._start(few, split).run(smooth, 15, 0.02) for split in splits], 1)
            # In a room that scatters, the cascade is no smooth front, and the linear fit is the better start.
            starts = [self._start(sample, split, smooth=False).run(rippled, 4) for split in splits]
            yield from _best_of(starts, 2)

    def _start(
        self,
        sample: Sample,
        split: Real,
        *,
        smooth: bool = True,
        known: SurfaceCoupling | None = None,
        mirror: bool = False,
    ) -> Descent:
        layout, direct, cascade = self._layout, self._direct, self._cascade
        if mirror:
            low, high = sample.states
            cascade = np.conj(cascade * (high - low)) / (high - low)
            direct = np.conj(direct + low * self._cascade.sum()) - low * cascade.sum()
        front = nearest_front(layout, cascade)
        ripple = cascade * np.exp(-layout.front_terms @ front) - 1

        centre = np.zeros(layout.size, complex)
        centre[layout.direct], centre[layout.cascade_front] = direct, front
        centre[layout.incoming_front[1:]] = front[1:] / 2
        centre[layout.incoming_front[1:3]] += 1j * split
        width = np.ones(layout.size)
        width[layout.direct], width[layout.floor], width[layout.state_errors] = 100, 0.1, 0.3
        width[layout.cascade_front] = width[layout.incoming_front] = (3, 1, 1, 0.1, 0.1, 0.1)
        width[layout.cascade_ripple] = np.sqrt(np.mean(np.abs(ripple) ** 2) / 2) + 0.05
        width[layout.incoming_ripple] = 0.15 if smooth else 0.3
        width[layout.kernel] = 0.15 / np.maximum(np.hypot(*layout.offsets.T), 1) ** 1.5
        if known is not None:
            centre[layout.kernel], centre[layout.alpha] = known.kernel.ravel(), known.alpha
            width[layout.kernel] *= 0.1
            width[layout.alpha] *= 0.1

        z = centre.copy()
        z[layout.floor] = 0.02  # At zero its slope vanishes too, and it could never rise.
        if not smooth:
            z[layout.cascade_ripple] = ripple
        if known is not None:
            # Keep the mean field of the linear fit, and the swing of an element between its states.
            loads = sample.states - known.alpha
            loads = loads / (1 - known.kernel[0, 0] * loads)
            swing = np.vdot(sample.states - sample.states.mean(), loads) / (len(loads) * sample.states.var())
            z[layout.cascade_front[0]] -= np.log(swing)
            z[layout.direct] += (sample.states.mean() - loads.mean() / swing) * np.exp(layout.front_terms @ front).sum()
        return Descent(sample, z, centre, width)

    def _finish(self, start: Descent) -> Descent:
        layout = self._layout
        descent = Descent(self._sample, start.z, start.centre, start.width).run(self.free, 8, 0.03)
        for _ in range(3):
            before = descent.error
            descent.learn_widths(self.free, (layout.cascade_ripple, layout.incoming_ripple, layout.kernel[1:]))
            if descent.run(self.free, 10).error > 0.9 * before:
                break
        return descent


def _best_of(descents: list[Descent], count: int) -> list[Descent]:
    return sorted(descents, key=lambda descent: descent.error)[:count]
