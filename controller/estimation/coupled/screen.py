"""A quick test of whether a linear fit's residuals look like coupling or a wrong state table, or only like noise."""

import numpy as np

from controller.estimation.coupled.descent import Sample
from controller.estimation.linear.pattern_matrix import Array
from controller.model.arrays import Complex

_MAX_ROWS = 4000
_SIGMAS = 4.0


def has_structure(sample: Sample, direct: complex, cascade: Complex) -> bool:
    """A score test: regress the residuals on the first-order change that each suspect would make to the field.

    Coupling between the neighbours i and j adds a multiple of cascade[i]·Γᵢ·Γⱼ, where the incoming wave is smooth. An
    error in a state adds a multiple of the cascade's sum over the elements in that state.
    """
    layout, codes, values = sample.layout, sample.codes[:_MAX_ROWS], sample.values[:_MAX_ROWS]
    fields = direct + sample.states[codes] @ cascade
    swings = (sample.states - sample.states.mean())[codes]
    changes = [(codes == code) @ cascade for code in range(1, min(len(sample.states), 16))]
    down, across = (axis[:, None] - axis for axis in (layout.rows, layout.columns))
    for rows, columns in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        own, other = np.nonzero((down == rows) & (across == columns))
        changes.append((swings[:, own] * swings[:, other]) @ cascade[own])
    slopes = np.column_stack(changes)
    residuals: Array
    if np.iscomplexobj(values):
        residuals = values - fields
    else:
        slopes, residuals = slopes * np.exp(-1j * np.angle(fields))[:, None], values - np.abs(fields)
        slopes = np.hstack([slopes.real, slopes.imag])
    sizes = np.abs(residuals) + 1e-12
    residuals = residuals * np.minimum(1, 3 * np.median(sizes) / sizes)  # so that no outlier decides
    explained = slopes @ np.linalg.lstsq(slopes, residuals, rcond=None)[0]
    chi_square, freedom = np.sum(np.abs(explained) ** 2) / np.mean(np.abs(residuals) ** 2 + 1e-30), slopes.shape[1]
    return bool(chi_square > freedom + _SIGMAS * np.sqrt(2 * freedom))
