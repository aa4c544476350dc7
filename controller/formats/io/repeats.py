"""Measurements that were taken more than once, or out of order."""

from typing import Any

import numpy as np

from controller.model.arrays import Indices, Real


def average_repeats(points: Real, values: Any) -> tuple[Real, Any, Indices]:
    """The distinct `points` (M,) in rising order, the mean of `values` (M, ...) at each, and where each value went."""
    distinct, place, counts = np.unique(points, return_inverse=True, return_counts=True)
    sums = np.add.reduceat(values[np.argsort(place, kind="stable")], np.cumsum(counts) - counts)
    return distinct, (sums.T / counts).T, place
