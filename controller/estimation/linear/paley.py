"""Paley's Hadamard matrices, whose order is one more than a prime of the form 4k + 3."""

from functools import lru_cache
from itertools import count as count_from
from math import isqrt

import numpy as np

from controller.model.arrays import Codes


def orthogonal_length(groups: int) -> int:
    """The order of the smallest Paley-Hadamard matrix with a column for each group and one for the direct path."""
    candidates = count_from(max(groups, 3))
    return 1 + next(q for q in candidates if q % 4 == 3 and all(q % factor for factor in range(2, isqrt(q) + 1)))


@lru_cache(maxsize=2)
def paley_sequence(groups: int) -> Codes:
    """1 at each square modulo the prime `orthogonal_length` − 1, and else 0. Its shifts are that matrix's rows."""
    prime = orthogonal_length(groups) - 1
    is_square = np.zeros(prime, np.uint8)
    is_square[np.arange(1, prime, dtype=np.int64) ** 2 % prime] = 1
    return is_square
