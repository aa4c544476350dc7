"""Follow one link that changes.

A few fixed random patterns, the sentinels, are read again and again. They say how much a link has changed, with no
model, so a link that stands still costs only that watch however badly the model fits it. A small change is followed by
a Kalman filter on fresh random patterns. After a large one, the link is searched for anew.

The best pattern is watched too. That is the one which a sounding measured, for as long as it reads what it read then.
Readings that are only bounds count against a fit only where it breaks them.
"""

import itertools
from collections.abc import Generator, Sequence
from typing import Literal

import numpy as np

from controller.estimation.tracking.kalman import LinkFilter
from controller.estimation.tracking.meter_range import MeterRange
from controller.estimation.tracking.models import LinkModel, retrieve_phase
from controller.model.arrays import Codes, Complex, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.measured import MeasuredPattern

MAX_GROUPS = 1024
"""The filter's memory, and its time for each reading, grow with the square of the elements that switch on their own."""

Task = Generator[Codes, Real, None]
"""Yields patterns (M, N), and is sent their power gains (M,)."""
LinkState = Literal["unchecked", "followed", "changed", "unexplained", "too weak"]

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
_MEASURED_TOLERANCE = 0.11
"""In amplitude: 1 dB. A measured pattern holds while it reads this near to its gain, or as near as noise allows."""
_KEPT_SHARES = (0.0, 0.2, 0.4, 0.6, 0.8)
"""How much of the best pattern a probe may keep, so that it lies within a meter's range."""
_ENOUGH_IN_RANGE = 0.8
# A search, in readings for each unknown coefficient.
_FIRST_FIT = 3.5
_MIN_IN_RANGE = 2.5
_PATIENT_SEARCH = 5
MAX_SEARCH = 10


class LinkTracker:
    """One link, which starts as `x` of its model. Its four tasks are `check`, `watch`, `refine` and `search`."""

    def __init__(
        self, model: LinkModel, x: Complex, seed: int | Sequence[int], measured: MeasuredPattern | None = None
    ) -> None:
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
        self.meter_range = MeterRange()
        """What the link's meter tells apart, on the scale of the gains that the tasks are sent."""
        self.measured = measured
        """The best pattern that a sounding measured. None if there is none, or once the link has changed."""
        self.harvest_gain: float | None = None
        """The gain in the harvest slot, once it has been measured anew."""
        self._is_unexplained = self._is_too_weak = False
        self._amplitude_scale = 1.0
        self._choose_sentinels()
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
        return self.error > _GOOD_ENOUGH and not self._is_too_weak

    @property
    def state(self) -> LinkState:
        """What the last probes showed. `changed` awaits a search, and `unexplained` follows one that failed."""
        if not self.checked:
            return "unchecked"
        if self.lost:
            return "changed"
        if self._is_too_weak:
            return "too weak"
        return "unexplained" if self._is_unexplained else "followed"

    @property
    def field_variance(self) -> float:
        """How far off a pattern's field is likely to be, as the variance E|δy|²."""
        return (self.error + self._mismatch) * self._filter.scattered

    def link(self) -> tuple[complex, Complex, Coupling | None]:
        """The direct term, the cascade (N,) and the coupling, as now known."""
        return self._model.unpack(self._filter.x)

    def gains(self, codes: Codes) -> Real:
        """The power gains (M,) that the patterns (M, N) should have."""
        return self._filter.amplitudes(self._model.rows(codes)) ** 2

    def best_codes(self) -> Codes:
        """The measured pattern (N,) while it holds, or else the fit's best, which with coupling is only strong."""
        return self.measured.codes if self.measured else self._model.strong_codes(self._filter.x)

    def take_harvest_gain(self, gain: float) -> None:
        """Keep the power gain that was just read under the harvest slot's pattern. Under the range it is 0."""
        self.harvest_gain = gain * self._amplitude_scale**2 if np.sqrt(gain) > self.meter_range.low else 0.0
        self.revision += 1

    def check(self) -> Task:
        """Learn the noise from repeated readings, and see whether the link is still as it was given."""
        if self.meter_range.is_limited:
            self._choose_sentinels()
        patterns = np.vstack([self.best_codes(), self._sentinels, self._sentinels])
        amplitudes = yield from self._read(patterns)
        if not self.calibrated:
            self._amplitude_scale = self._scale_for(patterns, amplitudes)
            amplitudes = amplitudes * self._amplitude_scale
        self._anchor(amplitudes[: 1 + _SENTINELS])
        self._learn_noise(amplitudes[1 + _SENTINELS :])
        error = self._unexplained(self._filter, patterns[1:], amplitudes[1:])
        self.checked, self._mismatch = True, float(np.clip(error, _MIN_MISMATCH, _LOST))
        if self.measured and self.measured.overrules_model and self._measured_holds():
            return  # the model is known to be poor here, so its misfit shows no change
        self.lost = error > _LOST or self._has_dropped(amplitudes[0], 1.0)
        if error > _STALE:
            self._widen(error)
        yield from self._review_measured()

    def watch(self, best_first: bool = False) -> Task:
        """Read one sentinel, or now and then the best pattern. If it has changed, read all, to learn by how much.

        `best_first` is for a link that may just have moved, which the best pattern shows most surely.
        """
        best, best_ratio = self.best_codes(), self._best_ratio
        turn = None if best_first else next(self._turns)
        if self._is_too_weak:  # wherever the link comes back, the old sentinels may not show it
            (seen,) = yield from self._read(best[None] if turn is None else self._surface.random_codes(1, self._rng))
            self.lost = bool(seen > self._range.low)
            yield from self._review_measured()
            return
        if turn is None:
            (seen,) = yield from self._read(best[None])
            expected = best_ratio * self._best_amplitude()
            is_alarm = expected - seen > expected * max(_ALARM_SIGMAS * np.sqrt(2 * self._noise), _STALE)
            is_alarm |= self.measured is not None and not self._measured_holds(seen)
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
        # How far a reading has gone beyond the meter's range is unknown, so many that leave it count as a large change.
        have_left = self._range.is_inside(self._anchors) & ~self._range.is_inside(amplitudes[1:])
        self._anchor(amplitudes, best)
        dropped = self._has_dropped(amplitudes[0], best_ratio) or bool(have_left.sum() >= _SENTINELS / 2)
        self.lost = dropped or self.error > _LOST or (self._mismatch > _LOST and change > _GOOD_ENOUGH)
        yield from self._review_measured()

    def refine(self) -> Task:
        """Read fresh random patterns, and move the fit toward them."""
        codes = self._probe_codes(self._filter, max(self._batch, min(self.unknowns, _READINGS_PER_PAUSE)))
        amplitudes = yield from self._read(codes)
        self._update(codes, amplitudes)

    def search(self) -> Task:
        """Fit the link afresh, with more readings until the fit predicts some that it has not seen."""
        self._is_unexplained = not (yield from self._fit_afresh())
        self.searches += 1
        if self._is_unexplained:
            self.failed_searches += 1
        if self.meter_range.is_limited:
            self._choose_sentinels()
        self._anchor((yield from self._read(np.vstack([self.best_codes(), self._sentinels]))))
        if self._is_unexplained or self._noise > _NOISY:  # it may have sunk into the meter's noise, or risen from it
            self._learn_noise((yield from self._read(self._sentinels)))
        self.lost = False

    def _fit_afresh(self) -> Generator[Codes, Real, bool]:
        """Take on a fresh fit if it predicts better than the old one. Returns whether it explains the readings."""
        codes = self._first_search_codes(max(24, round(_FIRST_FIT * self.unknowns)))
        amplitudes = yield from self._read(codes)
        if not self._range.is_inside(amplitudes).any():
            return False
        while True:
            found = LinkFilter(self._fit(codes, amplitudes), self._surface.states, 1.0)
            # Small steps while a fit is likely soon, and large ones after that, since each costs a fit.
            count = min(len(codes) - _PATIENT_SEARCH * self.unknowns, MAX_SEARCH * self.unknowns - len(codes))
            new_codes = self._probe_codes(found, max(self._batch, count))
            new_amplitudes = yield from self._read(new_codes)
            error = self._unexplained(found, new_codes, new_amplitudes)
            inside = self._range.is_inside(amplitudes)
            is_found = error < _FOUND and inside.sum() >= _MIN_IN_RANGE * self.unknowns
            if is_found or len(codes) >= MAX_SEARCH * self.unknowns:
                break
            codes, amplitudes = np.vstack([codes, new_codes]), np.append(amplitudes, new_amplitudes)
        if error < self._unexplained(self._filter, new_codes, new_amplitudes):
            self._filter, self._mismatch = found, float(np.clip(error / 2, _MIN_MISMATCH, _LOST))
            for part in np.array_split(codes[inside], min(8, inside.sum())):
                self._remember(part)
            self._update(new_codes, new_amplitudes)
        return bool(is_found)

    def _fit(self, codes: Codes, amplitudes: Real) -> Complex:
        """Fit x to these readings alone."""
        if self._range.is_inside(amplitudes).all():
            return self._model.fit(codes, amplitudes)
        return retrieve_phase(self._model.rows(codes), *self._range.intervals(amplitudes))

    def _first_search_codes(self, count: int) -> Codes:
        """Random patterns. For a meter with limits half lie near the old best, in case only that still reaches it."""
        near = count // 2 if self.meter_range.is_limited else 0
        codes = self._surface.random_codes(count - near, self._rng)
        return np.vstack([codes, self._probe_codes(self._filter, near)]) if near else codes

    def _probe_codes(self, fit: LinkFilter, count: int) -> Codes:
        """Random patterns (count, N), each with as little of the fit's best as brings most into the meter's range."""
        codes = self._surface.random_codes(count, self._rng)
        if not self.meter_range.is_limited:
            return codes
        groups, best = self._surface.element_groups, self._model.strong_codes(fit.x)
        draws = self._rng.random((count, groups.max() + 1))[:, groups]
        mixes = [np.where(draws < share, best, codes) for share in _KEPT_SHARES]
        in_range = [self._range.is_inside(fit.amplitudes(self._model.rows(mix))).mean() for mix in mixes]
        return mixes[int(np.argmax(np.minimum(in_range, _ENOUGH_IN_RANGE)))]

    def _choose_sentinels(self) -> None:
        self._sentinels = self._probe_codes(self._filter, _SENTINELS)
        self._sentinel_rows = self._model.rows(self._sentinels)

    @property
    def _range(self) -> MeterRange:
        """The meter's range on the scale of the fit."""
        return self.meter_range.scaled(self._amplitude_scale)

    @property
    def _batch(self) -> int:
        return max(16, self.unknowns // 4)

    def _read(self, codes: Codes) -> Generator[Codes, Real, Real]:
        gains = yield codes
        return self._amplitude_scale * self.meter_range.clip(np.sqrt(np.maximum(gains, 0)))

    def _scale_for(self, patterns: Codes, amplitudes: Real) -> float:
        """The factor that makes uncalibrated readings as strong as the link was given. The first is the best's."""
        inside = self._range.is_inside(amplitudes)
        if not amplitudes[inside].any():
            return 1.0
        predicted = np.sqrt(self.gains(patterns))
        if self.measured:
            predicted[0] = np.sqrt(self.measured.gain)
        scale = float(np.linalg.norm(predicted[inside]) / np.linalg.norm(amplitudes[inside]))
        if self.measured and inside[0] and scale * amplitudes[0] > _BEST_PATTERN_DROP * predicted[0]:
            return float(predicted[0] / amplitudes[0])  # it still stands out, and is known better than the model's
        return scale

    def _best_amplitude(self, best: Codes | None = None) -> float:
        """What the meter should show under `best_codes`, or under the pattern that was the best before."""
        best = self.best_codes() if best is None else best
        gain = self.measured.gain if self.measured else self.gains(best[None])[0]
        return float(self._range.clip(np.sqrt(gain)))

    def _anchor(self, amplitudes: Real, best: Codes | None = None) -> None:
        """Keep what the best pattern and then the sentinels have read, for later readings to be compared with."""
        self._best_ratio = amplitudes[0] / (self._best_amplitude(best) + 1e-300)
        self._anchors = amplitudes[1:]
        self._is_too_weak = bool(np.all(amplitudes <= self._range.low))

    def _has_dropped(self, best_amplitude: float, earlier_ratio: float) -> bool:
        """Whether the best pattern, just anchored, has lost 3 dB, or has clearly sunk under the meter's range."""
        allowed = 1 - _STALE if best_amplitude <= self._range.low else _BEST_PATTERN_DROP
        return bool(self._best_ratio < allowed * earlier_ratio)

    def _measured_holds(self, amplitude: float | None = None) -> bool:
        """Whether the measured pattern reads its gain: with this amplitude, or as it was last anchored."""
        ratio = self._best_ratio if amplitude is None else amplitude / (self._best_amplitude() + 1e-300)
        return bool(abs(ratio - 1) <= max(_MEASURED_TOLERANCE, _ALARM_SIGMAS * np.sqrt(2 * self._noise)))

    def _review_measured(self) -> Task:
        """Drop the measured pattern if the link has changed, and watch the fit's best pattern from then on."""
        if self.measured and (self.lost or not self._measured_holds()):
            self.measured = None
            self.revision += 1
            (seen,) = yield from self._read(self.best_codes()[None])
            self._anchor(np.append(seen, self._anchors))

    def _learn_noise(self, repeats: Real) -> None:
        """Estimate the noise from the sentinels, read again right after they were anchored. Bounds show none."""
        inside = self._range.is_inside(repeats) | self._range.is_inside(self._anchors)
        repeats, anchors = repeats[inside], self._anchors[inside]
        self._noise = float(np.sum((repeats - anchors) ** 2) / (np.sum(repeats**2 + anchors**2) + 1e-300))

    def _follow_sentinels(self, amplitudes: Real) -> float:
        """Allow for the change since the anchors, and return the elements' part of it.

        The direct path is one unknown, which the sentinels themselves can follow, however strong it is.
        """
        fit = self._filter
        noise_variance = 2 * float(np.mean(self._noise_variances(self._anchors)))
        predicted = fit.amplitudes(self._sentinel_rows)
        anchors, amplitudes = self._range.nearest(self._anchors, predicted), self._range.nearest(amplitudes, predicted)
        _, misfit_before = fit.best_direct(self._sentinel_rows, anchors)
        direct, misfit = fit.best_direct(self._sentinel_rows, amplitudes)
        element_shifts = misfit - misfit_before
        direct_shifts = amplitudes - anchors - element_shifts
        change = 2 * float(np.sum(element_shifts**2) / (_SENTINELS - 2) - noise_variance) / fit.scattered
        direct_change = 2 * float(np.mean(direct_shifts**2) - noise_variance)
        if direct_change > _STALE * fit.scattered and change < _LOST:
            fit.x[0] = direct
            self.revision += 1
        self._widen(float(np.clip(change, 0, 1)), float(np.clip(direct_change, 0, _STALE * fit.scattered)))
        return change

    def _noise_variances(self, amplitudes: Real) -> Real:
        """Each reading's variance. Half of the noise is taken to grow with the reading, and half to be even."""
        return self._noise * (amplitudes**2 + np.mean(amplitudes**2)) / 2

    def _misfit_variances(self, amplitudes: Real) -> Real:
        return self._noise_variances(amplitudes) + self._mismatch * self._filter.scattered / 2

    def _unexplained(self, fit: LinkFilter, codes: Codes, amplitudes: Real) -> float:
        """A fit's misfit beyond the noise, as a fraction of the power that patterns change."""
        predicted = fit.amplitudes(self._model.rows(codes))
        used = self._range.is_informative(amplitudes, predicted)
        if not used.any():
            return 0.0
        misfit = amplitudes[used] - predicted[used]
        return 2 * float(np.mean(misfit**2 - self._noise_variances(amplitudes[used]))) / fit.scattered

    def _remember(self, codes: Codes) -> None:
        """Count patterns that a fit has already used: they narrow the filter's uncertainty, and move nothing."""
        rows = self._model.rows(codes)
        predicted = self._filter.amplitudes(rows)
        self._filter.update(rows, predicted, self._misfit_variances(predicted))

    def _update(self, codes: Codes, amplitudes: Real) -> None:
        """Move the fit toward these readings."""
        rows = self._model.rows(codes)
        used = self._range.is_informative(amplitudes, self._filter.amplitudes(rows))
        self.revision += 1
        if not used.any():
            return
        rows, amplitudes = rows[used], amplitudes[used]
        # A strong direct path moves all readings by more than the patterns do, even from one batch to the next.
        self._filter.widen(0.0, 2 * float(np.mean(amplitudes - self._filter.amplitudes(rows))) ** 2)
        unexplained = self._filter.update(rows, amplitudes, self._misfit_variances(amplitudes))
        noise = 2 * float(np.mean(self._noise_variances(amplitudes))) / self._filter.scattered
        self._mismatch = max(_MIN_MISMATCH, self._mismatch + (unexplained - noise - self._mismatch) / 8)
        self.error = self._filter.error(self._sentinel_rows)

    def _widen(self, change: float, direct_variance: float = 0.0) -> None:
        self._filter.widen(change, direct_variance)
        self.error = self._filter.error(self._sentinel_rows)
