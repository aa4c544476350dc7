"""Readings at an end of a meter's range, which say only that the power was no higher, or no lower.

A rectifier gives nothing below its threshold and no more above saturation, so a DC meter's readings are often such.
"""

import numpy as np

from controller.estimation.linear.estimate import LinearEstimate
from controller.estimation.linear.identifiability import find_ties
from controller.model.arrays import Codes, Complex, Mask, Real

_MARGIN = 1.03
_ROUNDS = 3
_ENOUGH_PER_GROUP = 3


def beyond(powers: Real, limits: tuple[float, float]) -> tuple[Mask, Mask]:
    """Which powers lie at or below the lower limit, and which at or above the upper."""
    return powers <= limits[0] * _MARGIN, powers >= limits[1] / _MARGIN


def filled_in(
    codes: Codes, powers: Real, low: Mask, high: Mask, states: Complex, used: Mask, seed: int
) -> tuple[Real, Mask]:
    """The powers, with those that are `low` or `high` moved as far past their limit as a linear fit puts them.

    Also returns the rows to keep. Filled-in ones only repeat the fit, so they are `used` only while others are few.
    """
    filled, inside = np.where(low, powers / 2, powers), ~(low | high)
    are_enough = np.sum(used & inside) >= _ENOUGH_PER_GROUP * (len(find_ties(codes).leaders) + 1)
    kept = inside | ~used if are_enough else np.ones_like(used)
    for _ in range(1 if are_enough else _ROUNDS):
        link = LinearEstimate(codes, filled, states, used & kept, seed).element_link()
        predicted = np.abs(link.field(states[codes])) ** 2
        filled = np.where(low, np.minimum(predicted, powers), np.where(high, np.maximum(predicted, powers), powers))
    return filled, kept
