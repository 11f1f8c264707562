"""Whether a quadratic form is convex, but for a change of its matrix in the last digits."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._linalg import DOUBLE, ROUNDING, dot
from trisplit.linalg.fill import column_counts, envelope_flops
from trisplit.linalg.semidefinite import is_positive_definite

_LARGEST_DENSE = 300  # Rows. A sparse matrix of this size is quicker to factorise as a dense one.
_QUICK_FLOPS, _MOST_FLOPS = 1e9, 2e11  # A sparse factorisation takes about a second, and a few minutes.
_SPARSE_STEPS = 2000
_RESIDUAL = 1e-12  # Of a random right-hand side. A negative eigenvalue slips through with a chance of this times √n.


def rounding_of(precision: float) -> float:
    """The relative change of a matrix that counts as its rounding. One in float32 was rounded once, at the end."""
    return max(ROUNDING * DOUBLE, 2 * precision)


def has_positive_curvature(apply: Callable[[Array], Array], size: int, steps: int) -> bool | None:
    """Whether a symmetric operator is positive definite; ``None`` if so many steps cannot tell.

    Conjugate gradients that meet only positive curvature never shrink the residual along a negative eigenvector.
    So if they solve for a random right-hand side, there is almost surely none.
    """
    residual = np.random.default_rng(0).standard_normal(size)
    direction, first = residual.copy(), dot(residual, residual)
    energy = first
    for _ in range(steps):
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            return False
        residual -= energy / curvature * image
        before, energy = energy, dot(residual, residual)
        if energy <= _RESIDUAL**2 * first:
            return True
        direction = residual + energy / before * direction
    return None


def _has_positive_pivots(upper: Entries) -> bool:
    import qdldl

    try:
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except RuntimeError:  # A pivot is 0.
        return False


def is_semidefinite(matrix: Entries, precision: float) -> bool | None:
    """Whether a symmetric matrix is positive semidefinite; ``None`` if it is too large to tell.

    It is scaled to a unit diagonal first, and each diagonal entry may then fall short by the rounding of its row.
    """
    diagonal, sizes = matrix.diagonal(), abs(matrix)
    sums = sizes @ np.ones(len(diagonal))
    if (2 * diagonal >= sums).all():  # It is diagonally dominant.
        return True
    used = np.flatnonzero(sums)
    if diagonal[used].min() <= 0:
        return False
    scale = 1 / np.sqrt(diagonal[used])
    scaled = (matrix if len(used) == len(sums) else matrix[used][:, used]) * scale * scale[:, None]
    slack = rounding_of(precision) * (abs(scaled) @ np.ones(len(used)))
    if isinstance(scaled, np.ndarray) or len(used) <= _LARGEST_DENSE:
        scaled = scaled if isinstance(scaled, np.ndarray) else scaled.toarray()
        scaled[np.diag_indices_from(scaled)] += slack
        return is_positive_definite(scaled)
    shifted = scipy.sparse.csr_array(scaled + scipy.sparse.diags_array(slack))
    upper = scipy.sparse.csc_matrix(scipy.sparse.triu(shifted))
    if len(used) ** 3 / 3 > _QUICK_FLOPS and envelope_flops(upper) > _QUICK_FLOPS:
        found = has_positive_curvature(lambda x: shifted @ x, len(used), _SPARSE_STEPS)
        if found is not None or column_counts(upper, _MOST_FLOPS).max() == math.inf:
            return found
    return _has_positive_pivots(upper)
