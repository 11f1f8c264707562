"""Semidefiniteness, judged after scaling by the diagonal, so that a large block cannot hide a small one."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, eigh, eigvalsh
from trisplit.linalg.spectral import hermitian_part

_SLIGHT = 1e-3  # Of the diagonal. A matrix that lacks more is projected, and not just given a larger diagonal.
_SURELY_INSIDE = 0.05  # Of the slack. A smaller excess is not worth an eigendecomposition.
_MARGIN = 4 * DOUBLE  # Of the diagonal: what lets Cholesky's method pass a singular matrix.


class Violation(NamedTuple):
    """How far each entry must ``move`` to reach a set, and the same as an ``excess`` of which 1 is the most allowed."""

    move: Array | float
    excess: Array | float


def is_positive_definite(hermitian: Array) -> bool:
    """By Cholesky's method, whose rounding does not depend on the scale of each row and column."""
    return not hermitian.size or not get_lapack_funcs("potrf", (hermitian,))(hermitian, clean=False)[1]


def positive_part(matrix: Array) -> Array:
    """The projection onto the semidefinite cone. It is formed as a Gram matrix, so is semidefinite in any scaling."""
    values, vectors = eigh(hermitian_part(matrix))
    factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
    return np.asarray(factor @ factor.conj().T)


def _with_larger_diagonal(matrix: Array, most: float) -> Array | None:
    """The matrix with its diagonal raised by the least share, up to ``most``, that makes it semidefinite."""
    hermitian = hermitian_part(matrix)
    used = hermitian.any(axis=0)
    block = hermitian[np.ix_(used, used)]
    if is_positive_definite(block):
        return matrix
    diagonal = block.diagonal().real
    if diagonal.min() <= 0:
        return None
    roots, share = np.sqrt(diagonal), _MARGIN
    if not is_positive_definite(block + np.diag(share * diagonal)):
        share = max(-float(eigvalsh(block / roots / roots[:, None])[0]), 0.0) + 2 * _MARGIN
    margin = _MARGIN
    while share <= most and not is_positive_definite(block + np.diag(diagonal * (1 + share) - diagonal)):
        share, margin = share + margin, 2 * margin
    if not share <= most:
        return None
    raised = matrix.copy()
    np.fill_diagonal(raised, matrix.diagonal() * (1 + share))
    return raised


def semidefinite_near(matrix: Array) -> Array:
    """A nearby matrix whose Hermitian part is positive semidefinite; the same one if it already is."""
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix)
    raised = _with_larger_diagonal(matrix, _SLIGHT)
    if raised is None:
        projected = positive_part(matrix) + (matrix - matrix.conj().T) / 2
        raised = _with_larger_diagonal(projected, _SLIGHT)
    return np.asarray((matrix - matrix.conj().T) / 2) if raised is None else raised


def semidefinite_violation(matrix: Array, slack: Array) -> Violation:
    """How many times its ``slack`` each entry must move for the matrix to be Hermitian and positive semidefinite."""
    hermitian, slack = hermitian_part(matrix), hermitian_part(slack)
    roots, nearest = np.sqrt(slack.diagonal()), semidefinite_near(hermitian)
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.nan_to_num(np.abs(matrix - hermitian) / (slack + np.outer(roots, roots)), posinf=math.inf).max()
        row_moves = np.nan_to_num(np.abs(hermitian) / slack, posinf=math.inf).max(axis=1)
    move, excess = np.abs(matrix - nearest), float(skew)
    if nearest is hermitian:
        return Violation(move, excess)
    # A row that is all within its slack may be set to 0, which no diagonal entry has to pay for.
    kept = row_moves > 1
    if not roots[kept].all():
        return Violation(move, math.inf)
    excess = max(excess, float(row_moves[~kept].max(initial=0)))
    scaled = hermitian[np.ix_(kept, kept)] / roots[kept] / roots[kept][:, None]
    if not is_positive_definite(scaled + _SURELY_INSIDE * np.eye(len(scaled))):
        values = eigvalsh(scaled)
        excess = max(excess, float(-values[0] - ROUNDING * DOUBLE * max(values[-1], 0)))
    return Violation(move, excess)
