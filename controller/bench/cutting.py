"""Cut one trace of power against time into slots.

Times here are in samples: sample i covers [i, i + 1). Edges are found and compared in amplitude, √power, where the
noise of a receiver is the same at every level.
"""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Indices, Mask, Real

MAX_CLOCK_ERROR = 0.02
"""The greatest difference of rate between the board's clock and the meter's. A ceramic resonator is good to 0.5 %."""

_EDGE_SIGMAS = 6.0
_SHARP_SPREADS = 5.0  # white noise moves such an edge by two samples with a probability of 2·Φ(−5)
_SMALLEST_CONTRAST = 0.01  # of the amplitude, about 0.09 dB
_WORD_SIGMAS = 7.0
_BRIDGE_SIGMAS = 4.0  # white noise exceeds this with a probability of 2·exp(−32)
_MAX_SCALES = 801
_SIGMA_PER_MEDIAN_STEP = 1.048


@dataclass(frozen=True)
class Alignment:
    """The board's time t, given in samples, lies at offset + scale·t in the trace."""

    offset: float
    scale: float

    def __call__(self, times: Real) -> Real:
        return self.offset + self.scale * times


def slot_means(power: Real, starts: Real, ends: Real) -> Real:
    """The mean of the whole samples inside each [start, end); NaN where there is none."""
    first, last = _whole_samples(starts, ends, len(power))
    return np.array([power[a:b].mean() if b > a else np.nan for a, b in zip(first, last, strict=True)])


def mean_errors(power: Real, starts: Real, ends: Real) -> Real:
    """The relative standard error of each of `slot_means`, 2σ/(level·√n) in amplitudes; NaN under two samples."""
    first, last = _whole_samples(starts, ends, len(power))
    levels, noise = _levels_and_noise(np.sqrt(power), first, last)
    return 2 * noise / np.maximum(levels * np.sqrt(last - first), 1e-150)


def locate_edges(power: Real, edges: Real, guard: float) -> tuple[Real, Mask]:
    """Where the level really changes near each inner edge, shape (len(edges) − 2,); NaN where it hardly does. Also
    which changes are so sharp that noise cannot have moved them by two samples.

    The levels a and b on either side are medians. The least-squares change point between the two slots' middles is
    the peak of Σ sign(a − b)·(x − (a + b)/2). The power of the two samples around it then gives the fraction.
    """
    amplitude = np.sqrt(power)
    guards = np.minimum(guard, np.diff(edges) / 2)
    first, last = _whole_samples(edges[:-1] + guards, edges[1:], len(power))
    counts = last - first
    found = np.full(len(counts) - 1, np.nan)
    levels, noise = _levels_and_noise(amplitude, first, last)
    contrast = np.abs(np.diff(levels))
    spread = np.hypot(noise[:-1], noise[1:])
    # The levels must differ beyond doubt, and by enough that noise cannot move the change point far.
    needed = spread * np.maximum(_EDGE_SIGMAS / np.sqrt(np.maximum(np.minimum(counts[:-1], counts[1:]), 1)), 2.0)
    visible = np.flatnonzero(contrast > np.maximum(needed, _SMALLEST_CONTRAST * np.maximum(levels[:-1], levels[1:])))
    sharp = contrast > _SHARP_SPREADS * spread
    if not len(visible):
        return found, sharp
    middles, before, after = (first + last) // 2, levels[visible], levels[visible + 1]
    indices, owners, heads = _ranges(middles[visible], middles[visible + 1])
    run = np.cumsum((amplitude[indices] - (before + after)[owners] / 2) * np.sign(before - after)[owners])
    at_peak = run == np.maximum.reduceat(run, heads)[owners]
    old = np.minimum.reduceat(np.where(at_peak, indices, len(power)), heads)
    shares = (power[[old, old + 1]] - after**2) / (before**2 - after**2)
    found[visible] = old + shares.clip(0, 1).sum(axis=0)
    return found, sharp


def best_scale(power: Real, edges: Real) -> float:
    """The clock scale at which the slots are flattest, in a trace that begins at the first edge.

    Of scales that fit as well as noise allows, the one nearest 1 is taken.
    """
    amplitude = np.sqrt(power)
    finest = max(np.diff(edges).min(), 4.0) / 8
    half = min(int(MAX_CLOCK_ERROR * edges[-1] / finest), _MAX_SCALES // 2)
    scales = 1 + MAX_CLOCK_ERROR * np.arange(-half, half + 1) / max(half, 1)
    cuts = np.rint(scales[:, None] * edges).astype(np.intp).clip(0, len(power))
    cuts[:, -1] = len(power)  # the last pattern stays
    centred = amplitude - amplitude.mean()
    sums = np.diff(np.concatenate([[0.0], np.cumsum(centred)])[cuts])
    left = centred @ centred - (sums**2 / np.maximum(np.diff(cuts), 1)).sum(axis=1)
    as_good = left <= left.min() + _EDGE_SIGMAS**2 * _noise(amplitude) ** 2
    return float(scales[as_good][np.argmin(np.abs(scales[as_good] - 1))])


def fit_clock(times: Real, found: Real) -> Alignment | None:
    """The line through edges found at board times `times`, by Theil and Sen's medians; None from under two edges."""
    seen = np.isfinite(found)
    times, found = times[seen], found[seen]
    half = len(times) // 2
    if not half:
        return None
    scale = float(np.median((found[-half:] - found[:half]) / (times[-half:] - times[:half])))
    return Alignment(float(np.median(found - scale * times)), scale)


def find_words(power: Real, opening: Real, closing: Real, guard: float) -> Alignment | None:
    """Find two words that each alternate between the same two patterns, given their edges; None if in doubt.

    At each shift a word's samples are fitted with two levels, and score |contrast| / residual. The two words must
    score together, with contrasts of one sign, at a distance that the clocks allow. Which pattern is the stronger
    need not be known.
    """
    from scipy.ndimage import maximum_filter1d

    amplitude = np.sqrt(power)
    scores = [_word_scores(amplitude, word - word[0], guard) for word in (opening, closing)]
    distance = closing[0] - opening[0]
    gap, reach = round(distance), int(MAX_CLOCK_ERROR * distance + guard) + 2
    late = np.pad(scores[1], (0, gap + reach))
    shifts = np.arange(len(power))
    joint = [
        np.minimum(sign * scores[0], maximum_filter1d(sign * late, 2 * reach + 1, mode="constant")[shifts + gap])
        for sign in (1, -1)
    ]
    polarity, start = np.unravel_index(np.argmax(joint), (2, len(power)))
    if joint[polarity][start] <= 0:
        return None
    rivals = np.max(joint, axis=0)[np.abs(shifts - start) > np.diff(opening).min() + guard]
    if rivals.max(initial=0) > 0.75 * joint[polarity][start]:
        return None
    nearest = max(start + gap - reach, 0)
    end = nearest + int(np.argmax((1 - 2 * polarity) * late[nearest : start + gap + reach + 1]))
    times, found = [], []
    for word, shift in ((opening, start), (closing, end)):
        edges = _centred(amplitude, word - word[0] + shift, guard, sign=1 - 2 * int(polarity))
        if not _is_word(amplitude, edges, guard):
            return None
        errors = locate_edges(power, edges, guard / 2)[0] - edges[1:-1]
        times.append(word[1:-1].mean())
        found.append(edges[1:-1].mean() + (np.nanmedian(errors) if np.isfinite(errors).any() else 0.0))
    return fit_clock(np.array(times), np.array(found))


def fill_edges(edges: Real, found: Real) -> Real:
    """`found`, with each NaN replaced by its edge, shifted as the found edges on either side of it are."""
    seen = np.isfinite(found)
    return edges + np.interp(edges, edges[seen], (found - edges)[seen], 0, 0) if seen.any() else edges


def astray(found: Real, edges: Real, guard: float, share: float) -> Mask:
    """The inner edges that are off their place by more than the guard, and than `share` of a slot beside them."""
    lengths = np.diff(edges)
    return np.abs(found - edges[1:-1]) > np.maximum(np.minimum(lengths[:-1], lengths[1:]) * share, guard + 1)


def unsteady(power: Real, starts: Real, ends: Real, drift: float) -> Mask:
    """The windows within which the level changes enough to bias their mean. `drift` is relative, for each sample.

    If a share f of n samples is off by c, max|cumulative sum of (x − mean)| / n is f·(1 − f)·c: about the bias.
    """
    amplitude = np.sqrt(power)
    first, last = _whole_samples(starts, ends, len(power))
    levels, noise = _levels_and_noise(amplitude, first, last)
    usable, changing = np.isfinite(levels), np.zeros(len(first), bool)
    if usable.any():
        counts = (last - first)[usable]
        indices, owners, heads = _ranges(first[usable], last[usable])
        means = np.add.reduceat(amplitude[indices], heads) / counts
        bias = np.maximum.reduceat(np.abs(np.cumsum(amplitude[indices] - means[owners])), heads) / counts
        harmless = means * (_SMALLEST_CONTRAST / 2 + drift * counts / 8)
        changing[usable] = bias > np.maximum(_BRIDGE_SIGMAS * noise[usable] / np.sqrt(counts), harmless)
    return changing


def ends_differ(power: Real, starts: Real, ends: Real, drift: float) -> bool:
    """Whether the first and the last window differ by more than noise and `drift` explain."""
    first, last = _whole_samples(starts, ends, len(power))
    levels, noise = (values[[0, -1]] for values in _levels_and_noise(np.sqrt(power), first, last))
    spread = np.sqrt(np.sum(np.pi / 2 * noise**2 / np.maximum(last - first, 1)[[0, -1]]))  # that of two medians
    harmless = levels.max() * (_SMALLEST_CONTRAST + drift * (last[-1] - first[0]))
    return bool(np.ptp(levels) > np.maximum(_EDGE_SIGMAS * spread, harmless))


def _levels_and_noise(amplitude: Real, first: Indices, last: Indices) -> tuple[Real, Real]:
    """Each range's median and standard deviation; NaN if it has under two samples.

    A few samples can look quiet by chance, so no range gets less noise than is usual, whether absolute or relative.
    """
    levels, noise = np.full((2, len(first)), np.nan)
    if (usable := last - first >= 2).any():
        level = _medians(amplitude, first[usable], last[usable])
        own = _SIGMA_PER_MEDIAN_STEP * _medians(np.abs(np.diff(amplitude)), first[usable], last[usable] - 1)
        usual = np.median(own) * np.maximum(level / max(np.median(level), 1e-150), 1)
        levels[usable], noise[usable] = level, np.maximum(own, usual)
    return levels, noise


def _word_windows(edges: Real, guard: float, samples: int) -> tuple[Indices, Indices]:
    """Each run's core. The guard is split between both ends, so that the true shift is amid the best."""
    trim = guard / 2 + 0.5 + MAX_CLOCK_ERROR * (edges[-1] - edges[0]) / 2
    return _whole_samples(edges[:-1] + trim, edges[1:] - trim, samples)


def _word_scores(amplitude: Real, edges: Real, guard: float) -> Real:
    """Signed contrast over residual for a word that begins at each sample; 0 where it would not fit in."""
    first, last = _word_windows(edges, guard, int(edges[-1]) + 1)
    shifts = len(amplitude) - last[-1] + 1
    scores = np.zeros(len(amplitude))
    counts = np.array([(last - first)[parity::2].sum() for parity in (0, 1)])
    if shifts <= 0 or counts.min() < 2:
        return scores
    centred = amplitude - amplitude.mean()
    running = np.pad(np.cumsum([centred, centred**2], axis=1), ((0, 0), (1, 0)))
    totals = np.zeros((2, 2, shifts))  # parity; sum or sum of squares; shift
    for run, (a, b) in enumerate(zip(first, last, strict=True)):
        totals[run % 2] += running[:, b : b + shifts] - running[:, a : a + shifts]
    means = totals[:, 0] / counts[:, None]
    variance = np.maximum((totals[:, 1] - totals[:, 0] * means).sum(axis=0), 0) / (counts.sum() - 2)
    scores[:shifts] = (means[0] - means[1]) / np.sqrt(variance + (1e-4 * amplitude.max()) ** 2 + 1e-300)
    return scores


def _centred(amplitude: Real, edges: Real, guard: float, sign: int) -> Real:
    """A word's edges, shifted to fit with nothing left out. It scores alike at every shift that its guards hide."""
    reach = int(guard / 2) + 2
    first = max(int(edges[0]) - reach, 0)
    scores = sign * _word_scores(amplitude[first : int(edges[-1]) + reach + 2], edges - edges[0], 0.0)
    return edges - edges[0] + first + int(scores.argmax()) if scores.max() > 0 else edges


def _is_word(amplitude: Real, edges: Real, guard: float) -> bool:
    """Whether two levels differ beyond doubt here, and explain the samples down to their noise."""
    runs = [amplitude[a:b] for a, b in zip(*_word_windows(edges, guard, len(amplitude)), strict=True)]
    even, odd = np.concatenate(runs[0::2]), np.concatenate(runs[1::2])
    contrast = abs(even.mean() - odd.mean())
    residual = np.sqrt((even.var() * len(even) + odd.var() * len(odd)) / (len(even) + len(odd) - 2))
    noise = np.sqrt(np.mean(np.concatenate([np.diff(run) for run in runs]) ** 2) / 2)
    certain = contrast > _WORD_SIGMAS * residual * np.sqrt(1 / len(even) + 1 / len(odd))
    return bool(certain and residual <= np.hypot(1.5 * noise, 0.15 * contrast))


def _whole_samples(starts: Real, ends: Real, samples: int) -> tuple[Indices, Indices]:
    first = np.ceil(starts - 1e-6).astype(np.intp).clip(0, samples)
    return first, np.floor(ends + 1e-6).astype(np.intp).clip(first, samples)


def _noise(samples: Real) -> float:
    """The standard deviation of white noise from the median step, which a few changes of level do not move."""
    return _SIGMA_PER_MEDIAN_STEP * float(np.median(np.abs(np.diff(samples))))


def _ranges(first: Indices, last: Indices) -> tuple[Indices, Indices, Indices]:
    """The ranges [first, last) end to end: their indices, the range that each is from, and where each range begins."""
    counts = last - first
    owners, heads = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    return np.arange(len(owners)) + (first - heads)[owners], owners, heads


def _medians(values: Real, first: Indices, last: Indices) -> Real:
    """The upper median of each range, none of which may be empty."""
    indices, owners, heads = _ranges(first, last)
    chosen = values[indices]
    return chosen[np.lexsort((chosen, owners))[heads + (last - first) // 2]]
