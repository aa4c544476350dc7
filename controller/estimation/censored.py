"""Readings at an end of a meter's range, which say only that the power was no higher, or no lower.

A rectifier gives nothing below its threshold and no more above saturation, so a DC meter's readings are often such.
"""

from dataclasses import replace

import numpy as np

from controller.estimation.choice import Evidence, fit_linear
from controller.estimation.linear.identifiability import find_ties
from controller.model.arrays import Mask, Real

_MARGIN = 1.03
_ROUNDS = 3
_ENOUGH_PER_GROUP = 3


def beyond(powers: Real, limits: tuple[float, float]) -> tuple[Mask, Mask]:
    """Which powers lie at or below the lower limit, and which at or above the upper."""
    return powers <= limits[0] * _MARGIN, powers >= limits[1] / _MARGIN


def filled_in(evidence: Evidence, low: Mask, high: Mask) -> Evidence:
    """The evidence with its `low` and `high` powers moved as far past their limit as a linear fit puts them.

    Filled-in rows only repeat the fit, so they are fitted only while the others are few, and are otherwise dropped.
    """
    codes, powers, used, inside = evidence.codes, evidence.readings.real, evidence.used, ~(low | high)
    if inside.all() or not inside.any():
        return evidence
    filled = np.where(low, powers / 2, powers)
    are_enough = np.sum(used & inside) >= _ENOUGH_PER_GROUP * (len(find_ties(codes).leaders) + 1)
    kept = inside | ~used if are_enough else np.ones_like(used)
    for _ in range(1 if are_enough else _ROUNDS):
        link = fit_linear(replace(evidence, readings=filled, used=used & kept), []).element_link()
        predicted = np.abs(link.field(evidence.states[codes])) ** 2
        filled = np.where(low, np.minimum(predicted, powers), np.where(high, np.maximum(predicted, powers), powers))
    return replace(evidence, codes=codes[kept], readings=filled[kept], used=used[kept], rows=np.flatnonzero(kept))
