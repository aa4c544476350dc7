"""What a set of patterns can tell about each element, whatever the readings were."""

from dataclasses import dataclass

import numpy as np

from controller.estimation.linear.pattern_matrix import PatternMatrix
from controller.model.arrays import Codes, Indices, Mask

_MAX_NAMED = 16


@dataclass(frozen=True, eq=False)
class Ties:
    """Which elements always switched together."""

    groups: Indices
    """Each element's group, 0 to G − 1, or −1 if it never switched; shape (N,)."""
    leaders: Indices
    """The first element of each group, shape (G,)."""

    @property
    def sizes(self) -> Indices:
        return np.bincount(self.groups[self.groups >= 0], minlength=len(self.leaders))

    def elements_of(self, chosen: Mask) -> Indices:
        return np.flatnonzero(np.isin(self.groups, np.flatnonzero(chosen)))


def label_rows(codes: Codes) -> Indices:
    """A number for each row, the same for equal rows, counting up from 0 in order of first appearance."""
    labels: dict[bytes, int] = {}
    return np.array([labels.setdefault(row.tobytes(), len(labels)) for row in codes], np.intp)


def find_ties(codes: Codes) -> Ties:
    """Group the elements that had the same codes in all patterns (M, N). One that never switched gets group −1."""
    switched = np.flatnonzero(codes.min(axis=0) != codes.max(axis=0))
    labels = label_rows(codes.T)[switched]
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    groups = np.full(codes.shape[1], -1, np.intp)
    groups[switched] = group
    return Ties(groups, switched[first])


def confounded_groups(matrix: PatternMatrix) -> Mask:
    """The groups that take part in a linear dependence among the columns of A, shape (G,).

    Pivoted Cholesky gives AᴴA = [R₁ R₂]ᴴ·[R₁ R₂], so the columns of R₂ are those of R₁ mixed by R₁⁻¹·R₂.
    """
    from scipy.linalg import get_lapack_funcs, solve_triangular

    gram = matrix.gram
    rounding = 10 * matrix.columns * np.finfo(gram.dtype).eps * matrix.rows
    factor, pivots, rank, _ = get_lapack_funcs("pstrf", (gram,))(gram, tol=min(rounding, 0.5))
    confounded = np.zeros(matrix.columns, bool)
    if rank < matrix.columns:
        mixture = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        confounded[pivots[rank:] - 1] = True
        confounded[pivots[:rank] - 1] = np.abs(mixture).max(axis=1) > 1e-3
    return confounded[1:]


def list_elements(elements: Indices) -> str:
    """Element numbers as text for a message, shortened if they are many."""
    named = ", ".join(map(str, elements[:_MAX_NAMED]))
    return named if len(elements) <= _MAX_NAMED else f"{named} and {len(elements) - _MAX_NAMED} more"
