"""The link of two antennas that see the surface, found from far fewer readings than it has elements.

In line of sight the cascade is one smooth front, whatever the number of elements:

    cascade[n] = wave[n]·exp(φ(xₙ, yₙ)),    φ = z₀ + z₁·x + z₂·y + z₃·x² + z₄·y² + z₅·x·y

`wave` is the spherical wave of the antenna whose place is known, or 1. φ is the Fresnel form of the other's: its slopes
give that antenna's direction, and its curvatures its distance. x and y run from −1 to 1 across the surface.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from controller.estimation.linear.pattern_matrix import PatternMatrix
from controller.model.arrays import Codes, Complex, Real
from controller.model.link import Link

_BEND_STEP_RAD = 1.5
"""Between the curvatures that are tried, at the surface's edge. Halfway between two, a tenth of the power is lost."""
_MAX_BENDS = 9
_NEAREST_HALF_WIDTHS = 1.5
"""No antenna is looked for nearer than this to the surface's centre."""
_MAX_SEARCHED_READINGS = 192
_OVERSAMPLING = 3
_PEAKS_PER_BEND = 2
_REFINED_PEAKS = 10
_MAX_STEPS = 25
_WIDTHS = np.array([(1e2, 1e2), (1e2, 1e2), (0.3, 1e2), (0.3, 1e2), (0.1, 1e2), (0.1, 1e2), (0.1, 0.7)])
"""Of the prior on the real and imaginary part of the direct term and of each z: strength varies far less than phase."""


@dataclass(frozen=True, eq=False)
class Sight:
    """What the geometry says of a link before it is measured."""

    pitch_wavelengths: tuple[float, float] = (0.5, 0.5)
    """Between columns, and between rows."""
    wave: Complex | None = None
    """On each element (N,), the wave of the link's one antenna whose place is known. None: neither's is."""


def fit_line_of_sight(codes: Codes, values: Real | Complex, states: Complex, columns: int, sight: Sight) -> Link:
    """The smooth link that best explains amplitudes or fields (M,), scaled to about 1, under patterns (M, N)."""
    matrix = PatternMatrix(codes, states)
    switched = codes.min(axis=0) != codes.max(axis=0)
    wave = switched * (1 if sight.wave is None else sight.wave)
    wave = wave / np.linalg.norm(wave)
    lit = matrix.table[codes] * wave
    shape = (codes.shape[1] // columns, columns)
    y, x = (axis.ravel() for axis in np.meshgrid(*map(_across, shape), indexing="ij"))
    terms = np.column_stack([np.ones_like(x), x, y, x * x, y * y, x * y])

    peaks = sorted(_peaks(lit, values, shape, terms, sight), key=lambda peak: -peak[0])[:_REFINED_PEAKS]
    _, direct, z = min((_refined(lit, values, terms, phases) for _, phases in peaks), key=lambda fit: fit[0])
    direct_term, cascade = matrix.link(np.append(direct, wave * np.exp(terms @ z)))
    return Link(complex(direct_term), cascade)


def _across(count: int) -> Real:
    return np.linspace(-1, 1, count) if count > 1 else np.zeros(1)


def _bends_rad(count: int, pitch_wavelengths: float, widest_wavelengths: float, sight: Sight) -> Real:
    """The curvatures to try along one axis, as the phase −π·h²/r that an antenna at r gives the edge at h."""
    half_width = (count - 1) / 2 * pitch_wavelengths
    antennas = 2 if sight.wave is None else 1
    sharpest_rad = antennas * np.pi * half_width**2 / (_NEAREST_HALF_WIDTHS * widest_wavelengths / 2)
    return -_BEND_STEP_RAD * np.arange(min(round(sharpest_rad / _BEND_STEP_RAD) + 1, _MAX_BENDS), dtype=float)


def _peaks(
    lit: Complex, values: Real | Complex, shape: tuple[int, int], terms: Real, sight: Sight
) -> Iterator[tuple[float, Real]]:
    """Yield the fronts whose fields follow the readings best, each as a score and the six terms of its phase.

    One FFT of a pattern gives its field for every slope.
    """
    from scipy import fft, ndimage

    lit, values = lit[:_MAX_SEARCHED_READINGS], values[:_MAX_SEARCHED_READINGS]
    sizes = np.array(shape)
    pitches = sight.pitch_wavelengths[::-1]
    widest = max((size - 1) * pitch for size, pitch in zip(shape, pitches, strict=True))
    padded = [fft.next_fast_len(_OVERSAMPLING * size) if size > 1 else 1 for size in shape]
    bends = (_bends_rad(size, pitch, widest, sight) for size, pitch in zip(shape, pitches, strict=True))
    for bend_y, bend_x in product(*bends):
        bent = (lit * np.exp(1j * (bend_x * terms[:, 3] + bend_y * terms[:, 4]))).astype(np.complex64)
        fields = fft.fft2(bent.reshape(-1, *shape), padded).reshape(len(lit), -1)
        scores = _explained_share(fields, values).reshape(padded)
        tops = np.flatnonzero(scores == ndimage.maximum_filter(scores, 3, mode="wrap"))
        for top in tops[np.argsort(-scores.flat[tops])[:_PEAKS_PER_BEND]]:
            slope_y, slope_x = -np.pi * np.array(np.unravel_index(top, padded)) / padded * (sizes - 1)
            yield float(scores.flat[top]), np.array([0, slope_x, slope_y, bend_x, bend_y, 0])


def _explained_share(fields: Complex, values: Real | Complex) -> Real:
    """How much of the readings' variance each column of `fields` (M, P) explains, beside a direct path.

    The power |d + c·f|² is linear in |f|² and in f, which hardly correlate over random patterns, so their shares add.
    """
    powers = fields.real**2 + fields.imag**2
    total = powers.sum(axis=0) + 1e-20
    readings = values if np.iscomplexobj(values) else values**2
    readings = (readings - readings.mean()) / (np.linalg.norm(readings - readings.mean()) + 1e-20)
    by_field = np.abs(readings.conj().astype(np.complex64) @ fields) ** 2 / total
    if np.iscomplexobj(values):
        return by_field
    powers -= total / len(powers)
    along = np.maximum(readings.real.astype(np.float32) @ powers, 0)
    return 2 * by_field + along**2 / (np.einsum("ij,ij->j", powers, powers) + 1e-20)


def _refined(lit: Complex, values: Real | Complex, terms: Real, phases: Real) -> tuple[float, complex, Complex]:
    """The cost, the direct term and z (6,) at which least squares ends, from a peak's phases."""
    from scipy.optimize import least_squares

    coherent = np.iscomplexobj(values)
    direct, size = _sizes(lit @ np.exp(1j * terms @ phases), values)
    start = np.append(direct, 1j * phases + np.log(size) * (np.arange(6) == 0)).view(float)
    prior = np.diag(0.3 * np.std(values) / _WIDTHS.ravel())

    def fields_and_slopes(theta: Real) -> tuple[Complex, Complex]:
        z = theta.view(complex)
        by_term = lit @ (np.exp(terms @ z[1:])[:, None] * terms)
        return z[0] + by_term[:, 0], np.column_stack([np.ones(len(lit)), by_term])

    def residuals(theta: Real) -> Real:
        fields, _ = fields_and_slopes(theta)
        misses = (fields - values).view(float) if coherent else np.abs(fields) - values.real
        return np.concatenate([misses, prior @ (theta - start)])

    def jacobian(theta: Real) -> Real:
        fields, slopes = fields_and_slopes(theta)
        if coherent:
            rows = np.stack([slopes.conj(), 1j * slopes.conj()], axis=1).reshape(-1, slopes.shape[1])
        else:
            rows = slopes.conj() * np.exp(1j * np.angle(fields))[:, None]
        return np.vstack([np.ascontiguousarray(rows).view(float), prior])

    found = least_squares(residuals, start, jacobian, method="lm", max_nfev=_MAX_STEPS, ftol=1e-3)
    z = np.ascontiguousarray(found.x).view(complex)
    return float(found.cost), complex(z[0]), z[1:]


def _sizes(fields: Complex, values: Real | Complex) -> tuple[complex, complex]:
    """The d and c for which d + c·fields gives the readings, by regression."""
    ones = np.ones(len(fields))
    if np.iscomplexobj(values):
        direct, size = np.linalg.lstsq(np.column_stack([ones, fields]), values, rcond=None)[0]
        return complex(direct), complex(size) + 1e-9
    regressors = np.column_stack([np.abs(fields) ** 2, 2 * fields.real, 2 * fields.imag, ones])
    squared, real, imaginary, _ = np.linalg.lstsq(regressors, values.real**2, rcond=1e-3)[0]
    size = np.sqrt(max(squared, (real**2 + imaginary**2) / np.mean(values.real**2), 1e-6))
    return complex(real, imaginary) / size, complex(size)
