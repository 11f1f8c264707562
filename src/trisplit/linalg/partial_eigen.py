"""The few leading eigenvectors of a symmetric matrix, for a prox whose answer has low rank.

All the eigenvalues are cheap once the matrix is tridiagonal. They show how many vectors are needed, and only those are
found, by inverse iteration. At a fifth of the rank this takes about half the time of a whole decomposition.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, eigh

_SMALLEST = 40  # Side. On a smaller matrix the extra calls cost what they save.
_MOST_SHARE = 0.4  # Of the vectors. For more, divide and conquer is quicker than inverse iteration.
_BLOCK = 64  # Columns of LAPACK's workspace.


def _leading_vectors(diagonal: Array, couplings: Array, values: Array) -> Array | None:
    """Of a tridiagonal matrix, for its largest eigenvalues; ``None`` if they cannot be trusted."""
    side, count = len(diagonal), len(values)
    if count > _MOST_SHARE * side:
        if not hasattr(lapack, "dstevd"):
            return None
        _, vectors, failed = lapack.dstevd(diagonal, couplings)
        return None if failed else np.asarray(vectors[:, side - count :])
    vectors, failed = lapack.dstein(diagonal, couplings, values, np.ones(side, np.int32), np.full(side, side, np.int32))
    misses = (diagonal[:, None] - values) * vectors
    misses[1:] += couplings[:, None] * vectors[:-1]
    misses[:-1] += couplings[:, None] * vectors[1:]
    size = np.abs(diagonal).max() + np.abs(couplings).max()
    return np.asarray(vectors) if not failed and np.abs(misses).max() <= ROUNDING * DOUBLE * size else None


def positive_factor(symmetric: Array, change: Callable[[Array], Array]) -> Array:
    """F, where FFᵀ is the matrix with its eigenvalues changed. ``change`` keeps their order, and gives none below 0."""
    side = len(symmetric)
    if side >= _SMALLEST and symmetric.dtype == np.float64:
        reflectors, diagonal, couplings, factors, _ = lapack.dsytrd(symmetric.T, lower=True, lwork=_BLOCK * side)
        values, failed = lapack.dsterf(diagonal, couplings)
        changed = change(values)
        kept = changed > 0
        if not (failed or kept.any()):
            return np.zeros((side, 0))
        if not failed and (vectors := _leading_vectors(diagonal, couplings, values[kept])) is not None:
            vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], _BLOCK * side)[0]
            return np.asarray(vectors * np.sqrt(changed[kept]))
    values, vectors = eigh(symmetric)
    changed = change(values)
    return np.asarray(vectors[:, changed > 0] * np.sqrt(changed[changed > 0]))
