"""Follow one link that changes.

A few fixed random patterns, the sentinels, are read again and again. They say how much a link has changed, with no
model, so a link that stands still costs only that watch however badly the model fits it. A small change is followed by
a Kalman filter on fresh random patterns. After a large one, the link is searched for anew.
"""

import itertools
from collections.abc import Generator, Sequence

import numpy as np

from controller.estimation.tracking.kalman import LinkFilter
from controller.estimation.tracking.models import LinkModel
from controller.model.arrays import Codes, Complex, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError

MAX_GROUPS = 1024
"""The filter's memory, and its time for each reading, grow with the square of the elements that switch on their own."""

Task = Generator[Codes, Real, None]
"""Yields patterns (M, N), and is sent their power gains (M,)."""

_SENTINELS = 12
_READINGS_PER_PAUSE = 64
"""Readings. With fewer at a time, much of the share goes to stopping the board and arming the meter."""
_ALARM_SIGMAS = 4.0
_CONFIRMED = 3.0
"""An alarm was false unless the sentinels have shifted by this many times the variance of the noise."""
# Errors and changes, as fractions of the power that patterns change. A pattern loses about that fraction of its gain.
_GOOD_ENOUGH = 0.02
_NOTICEABLE = 0.05
_STALE = 0.1
_FOUND = 0.2
_LOST = 0.4
_MIN_MISMATCH = 0.002
_NOISY = 0.02
_BEST_PATTERN_DROP = 0.7
"""In amplitude: 3 dB."""
# A search, in readings for each unknown coefficient.
_FIRST_FIT = 3.5
_PATIENT_SEARCH = 5
MAX_SEARCH = 10


class LinkTracker:
    """One link, which starts as `x` of its model. Its four tasks are `check`, `watch`, `refine` and `search`."""

    def __init__(self, model: LinkModel, x: Complex, seed: int | Sequence[int]) -> None:
        if not 1 <= len(x) - 1 <= MAX_GROUPS:
            raise InputError(
                f"{len(x) - 1:,} elements switch on their own, and tracking can follow 1 to {MAX_GROUPS:,}; "
                "switch them in groups, with group_rows or group_columns in [surface]"
            )
        self._model, self._surface, self._rng = model, model.surface, np.random.default_rng(seed)
        self._filter = LinkFilter(x, self._surface.states, 0.0)
        self.unknowns = len(x)
        self.error = 0.0
        """The share of the best gain that the fit is likely to miss."""
        self.checked = self.lost = False
        self.searches = self.failed_searches = self.revision = 0
        self.calibrated = True
        """If not, the first readings are taken to agree in strength with the link as it was given."""
        self._amplitude_scale = 1.0
        self._sentinels = self._surface.random_codes(_SENTINELS, self._rng)
        self._sentinel_rows = model.rows(self._sentinels)
        self._turns = itertools.cycle([0, 1, 2, None, 3, 4, 5, None, 6, 7, 8, None, 9, 10, 11, None])
        """Which sentinel is watched. None: the best pattern, which shows a move even where noise hides the others'."""
        self._anchors = np.zeros(_SENTINELS)
        """What each sentinel read when it was last compared."""
        self._best_ratio = 1.0
        """The best pattern's amplitude over its prediction, at that time."""
        self._noise = 0.0
        """A reading's variance, as a fraction of its power."""
        self._mismatch = _MIN_MISMATCH
        """What the linear model cannot explain."""

    @property
    def needs_refining(self) -> bool:
        return self.error > _GOOD_ENOUGH

    @property
    def field_variance(self) -> float:
        """E|δy|²: how far off a pattern's field is likely to be."""
        return (self.error + self._mismatch) * self._filter.scattered

    def link(self) -> tuple[complex, Complex, Coupling | None]:
        """The direct term, the cascade (N,) and the coupling, as now known."""
        return self._model.unpack(self._filter.x)

    def gains(self, codes: Codes) -> Real:
        """The power gains (M,) that the patterns (M, N) should have."""
        return self._filter.amplitudes(self._model.rows(codes)) ** 2

    def best_codes(self) -> Codes:
        """The pattern (N,) that the fit takes for the best. On a coupled surface it is only a strong one."""
        return self._model.strong_codes(self._filter.x)

    def check(self) -> Task:
        """Learn the noise from repeated readings, and see whether the link is still as it was given."""
        patterns = np.vstack([self.best_codes(), self._sentinels, self._sentinels])
        amplitudes = yield from self._read(patterns)
        predicted = self._filter.amplitudes(self._model.rows(patterns))
        if not self.calibrated and amplitudes.any():
            self._amplitude_scale = float(np.linalg.norm(predicted) / np.linalg.norm(amplitudes))
            amplitudes = amplitudes * self._amplitude_scale
        self._anchor(patterns[0], amplitudes[: 1 + _SENTINELS])
        self._learn_noise(amplitudes[1 + _SENTINELS :])
        error = self._unexplained(self._filter, patterns[1:], amplitudes[1:])
        self.checked, self.lost = True, error > _LOST or self._best_ratio < _BEST_PATTERN_DROP
        self._mismatch = float(np.clip(error, _MIN_MISMATCH, _LOST))
        if error > _STALE:
            self._widen(error)

    def watch(self) -> Task:
        """Read one sentinel, or now and then the best pattern. If it has changed, read all, to learn by how much."""
        best, best_ratio, turn = self.best_codes(), self._best_ratio, next(self._turns)
        if turn is None:
            (seen,) = yield from self._read(best[None])
            expected = best_ratio * np.sqrt(self.gains(best[None])[0])
            is_alarm = expected - seen > expected * max(_ALARM_SIGMAS * np.sqrt(2 * self._noise), _STALE)
        else:
            (seen,) = yield from self._read(self._sentinels[[turn]])
            noise_variance = 2 * self._noise_variances(self._anchors)[turn]
            least = max(_ALARM_SIGMAS**2 * noise_variance, _NOTICEABLE * self._filter.scattered / 2)
            is_alarm = (seen - self._anchors[turn]) ** 2 > least
        if not is_alarm:
            return
        amplitudes = yield from self._read(np.vstack([best, self._sentinels]))
        if turn is not None:
            repeat = (seen - amplitudes[1 + turn]) ** 2 / (seen**2 + np.mean(amplitudes[1:] ** 2) + 1e-300)
            self._noise += (min(repeat, 10 * self._noise + 1e-6) - self._noise) / _SENTINELS
            shifts = amplitudes[1:] - self._anchors
            if np.mean(shifts**2) < _CONFIRMED * 2 * np.mean(self._noise_variances(self._anchors)):
                return
        change = self._follow_sentinels(amplitudes[1:])
        self._anchor(best, amplitudes)
        dropped = self._best_ratio < _BEST_PATTERN_DROP * best_ratio
        self.lost = dropped or self.error > _LOST or (self._mismatch > _LOST and change > _GOOD_ENOUGH)

    def refine(self) -> Task:
        """Read fresh random patterns, and move the fit toward them."""
        codes = self._surface.random_codes(max(self._batch, min(self.unknowns, _READINGS_PER_PAUSE)), self._rng)
        amplitudes = yield from self._read(codes)
        self._update(codes, amplitudes)

    def search(self) -> Task:
        """Fit the link afresh, with more readings until the fit predicts some that it has not seen."""
        codes = self._surface.random_codes(max(24, round(_FIRST_FIT * self.unknowns)), self._rng)
        amplitudes = yield from self._read(codes)
        while True:
            found = LinkFilter(self._model.fit(codes, amplitudes), self._surface.states, 1.0)
            # Small steps while a fit is likely soon, and large ones after that, since each costs a fit.
            count = min(len(codes) - _PATIENT_SEARCH * self.unknowns, MAX_SEARCH * self.unknowns - len(codes))
            new_codes = self._surface.random_codes(max(self._batch, count), self._rng)
            new_amplitudes = yield from self._read(new_codes)
            error = self._unexplained(found, new_codes, new_amplitudes)
            if error < _FOUND or len(codes) >= MAX_SEARCH * self.unknowns:
                break
            codes, amplitudes = np.vstack([codes, new_codes]), np.append(amplitudes, new_amplitudes)
        self.searches += 1
        if error >= _FOUND:
            self.failed_searches += 1
        if error < self._unexplained(self._filter, new_codes, new_amplitudes):
            self._filter, self._mismatch = found, float(np.clip(error / 2, _MIN_MISMATCH, _LOST))
            for part in np.array_split(np.arange(len(codes)), 8):
                self._remember(codes[part])
            self._update(new_codes, new_amplitudes)
        self.lost, best = False, self.best_codes()
        self._anchor(best, (yield from self._read(np.vstack([best, self._sentinels]))))
        if error >= _FOUND or self._noise > _NOISY:  # the link may have sunk into the meter's noise, or risen from it
            self._learn_noise((yield from self._read(self._sentinels)))

    @property
    def _batch(self) -> int:
        return max(16, self.unknowns // 4)

    def _read(self, codes: Codes) -> Generator[Codes, Real, Real]:
        gains = yield codes
        return self._amplitude_scale * np.sqrt(np.maximum(gains, 0))

    def _anchor(self, best: Codes, amplitudes: Real) -> None:
        """Keep what the best pattern and then the sentinels have read, for later readings to be compared with."""
        self._best_ratio = amplitudes[0] / (np.sqrt(self.gains(best[None])[0]) + 1e-300)
        self._anchors = amplitudes[1:]

    def _learn_noise(self, repeats: Real) -> None:
        """From the sentinels, read again right after they were anchored."""
        self._noise = float(np.sum((repeats - self._anchors) ** 2) / (np.sum(repeats**2 + self._anchors**2) + 1e-300))

    def _follow_sentinels(self, amplitudes: Real) -> float:
        """Allow for the change since the anchors, and return the elements' part of it.

        The direct path is one unknown, which the sentinels themselves can follow, however strong it is.
        """
        fit = self._filter
        noise_variance = 2 * float(np.mean(self._noise_variances(self._anchors)))
        _, misfit_before = fit.best_direct(self._sentinel_rows, self._anchors)
        direct, misfit = fit.best_direct(self._sentinel_rows, amplitudes)
        element_shifts = misfit - misfit_before
        direct_shifts = amplitudes - self._anchors - element_shifts
        change = 2 * float(np.sum(element_shifts**2) / (_SENTINELS - 2) - noise_variance) / fit.scattered
        direct_change = 2 * float(np.mean(direct_shifts**2) - noise_variance)
        if direct_change > _STALE * fit.scattered and change < _LOST:
            fit.x[0] = direct
            self.revision += 1
        self._widen(float(np.clip(change, 0, 1)), float(np.clip(direct_change, 0, _STALE * fit.scattered)))
        return change

    def _noise_variances(self, amplitudes: Real) -> Real:
        """Half of the noise is taken to grow with the reading, and half to be the same for all."""
        return self._noise * (amplitudes**2 + np.mean(amplitudes**2)) / 2

    def _misfit_variances(self, amplitudes: Real) -> Real:
        return self._noise_variances(amplitudes) + self._mismatch * self._filter.scattered / 2

    def _unexplained(self, fit: LinkFilter, codes: Codes, amplitudes: Real) -> float:
        misfit = amplitudes - fit.amplitudes(self._model.rows(codes))
        return 2 * float(np.mean(misfit**2 - self._noise_variances(amplitudes))) / fit.scattered

    def _remember(self, codes: Codes) -> None:
        """Count patterns that a fit has already used: they narrow the filter's uncertainty, and move nothing."""
        rows = self._model.rows(codes)
        predicted = self._filter.amplitudes(rows)
        self._filter.update(rows, predicted, self._misfit_variances(predicted))

    def _update(self, codes: Codes, amplitudes: Real) -> None:
        rows = self._model.rows(codes)
        # A strong direct path moves all readings by more than the patterns do, even from one batch to the next.
        self._filter.widen(0.0, 2 * float(np.mean(amplitudes - self._filter.amplitudes(rows))) ** 2)
        unexplained = self._filter.update(rows, amplitudes, self._misfit_variances(amplitudes))
        noise = 2 * float(np.mean(self._noise_variances(amplitudes))) / self._filter.scattered
        self._mismatch = max(_MIN_MISMATCH, self._mismatch + (unexplained - noise - self._mismatch) / 8)
        self.error = self._filter.error(self._sentinel_rows)
        self.revision += 1

    def _widen(self, change: float, direct_variance: float = 0.0) -> None:
        self._filter.widen(change, direct_variance)
        self.error = self._filter.error(self._sentinel_rows)
