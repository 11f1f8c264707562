"""Upper bounds on the largest singular value of a sparse matrix: s is one if [sI A; Aᵀ sI] has a Cholesky factor.

Rows and columns that share no entry are eliminated first, which is free. If they are all the rows, s²I − AᵀA is left.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from scipy.sparse.csgraph import maximum_bipartite_matching

from trisplit._checks import Array, Entries
from trisplit._compiled import compiled
from trisplit._linalg import eigvalsh
from trisplit.linalg.clock import DENSE_FLOP, Clock

LARGEST_GRAM = 12_000
_SMALL = 2e8  # Flops, up to which the whole spectrum is found.
_PANEL = 1024  # Rows of the factor that are made and stored together. Only the lower triangle is ever held.
_BRIEF = 0.3  # Seconds. A shorter proof is made even after the time limit.
_MARGIN = 1e-11  # Covers the factorisation's rounding.


@compiled
def _negated_gram(
    by_rows: tuple[Array, Array, Array], by_columns: tuple[Array, Array, Array], first: int, last: int
) -> Array:
    """These lines of the lower triangle of −AᵀA, from A's CSR and CSC arrays. A line stays in the cache."""
    (row_starts, columns, row_values), (column_starts, rows, column_values) = by_rows, by_columns
    gram = np.zeros((last - first, last))
    for column in range(first, last):
        line = gram[column - first]
        for a in range(column_starts[column], column_starts[column + 1]):
            for b in range(np.uint64(row_starts[rows[a]]), np.uint64(row_starts[rows[a] + 1])):
                if columns[b] > column:
                    break
                line[np.uint64(columns[b])] -= column_values[a] * row_values[b]
    return gram


def is_too_late(clock: Clock, side: int) -> bool:
    """For a proof on a matrix with this shorter side."""
    return clock.remaining() <= 0 and DENSE_FLOP * side**3 > _BRIEF


def _tall(matrix: Entries) -> Entries:
    return scipy.sparse.csr_array(matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T)


class _Reduced(NamedTuple):
    """s²I − tallᵀ·tall − s·(between + betweenᵀ), where ``between`` lies below the diagonal."""

    tall: Entries
    between: Entries


def _reduced(tall: Entries) -> _Reduced:
    """On the fewest rows and columns that hold every entry (König). One row stands for all the columns it alone has."""
    partners = maximum_bipartite_matching(tall, perm_type="row")
    eliminated, count = partners < 0, 0
    if not eliminated.any():
        return _Reduced(tall, scipy.sparse.csr_array((tall.shape[1],) * 2))
    sizes = abs(tall)
    while count < (count := int(eliminated.sum())):
        rows = sizes @ eliminated > 0
        eliminated |= rows[partners]
    kept, inside = ~eliminated, tall[rows]
    apart = scipy.sparse.block_diag([tall[~rows][:, kept], inside[:, eliminated].T], "csr")
    between = scipy.sparse.vstack([scipy.sparse.csr_array((int(kept.sum()),) * 2), inside[:, kept]], "csr")
    between.resize((apart.shape[1],) * 2)
    return _Reduced(apart, between)


def _exceeds_norm(bound: float, reduced: _Reduced, clock: Clock) -> bool:
    """``False`` too if the time runs out."""
    tall = reduced.tall
    tall.sort_indices()
    forms, panels = [(form.indptr, form.indices, form.data) for form in (tall, tall.tocsc())], list[Array]()
    for first in range(0, tall.shape[1], _PANEL):
        if is_too_late(clock, tall.shape[1]):
            return False
        panel = _negated_gram(forms[0], forms[1], first, min(first + _PANEL, tall.shape[1]))
        between = reduced.between[first : first + _PANEL].tocoo()
        panel[between.row, between.col] -= bound * between.data
        for start, earlier in zip(range(0, first, _PANEL), panels):
            block = panel[:, start : start + _PANEL] - panel[:, :start] @ earlier[:, :start].T
            panel[:, start : start + _PANEL] = scipy.linalg.solve_triangular(
                earlier[:, start:], block.T, lower=True, check_finite=False
            ).T
        corner = panel[:, first:] - panel[:, :first] @ panel[:, :first].T if first else panel
        corner[np.diag_indices(len(corner))] += bound**2 * (1 - _MARGIN)
        factor, failed = scipy.linalg.lapack.dpotrf(corner.T, lower=False, overwrite_a=True)
        if failed:
            return False
        panel[:, first:] = factor.T
        panels.append(panel)
    return True


def _by_schurs_test(matrix: Entries) -> float:
    """‖A‖₂² is at most the largest row sum of |A|ᵀ|A|. That is coarse, but takes two passes."""
    sizes = abs(matrix)
    return math.sqrt(float((sizes.T @ sizes.sum(axis=1)).max()) * (1 + _MARGIN))


def spectral_norm(
    matrix: Entries, estimate: float, slack: float, clock: Clock, *, insist: bool = True, traits: int = 0
) -> float:
    """An upper bound, given an estimate from below. If that is off by more than ``slack``, infinity unless ``insist``.

    Past LARGEST_GRAM, not counting ``traits``, the factor does not fit. The figure then comes from Lanczos' method,
    whose random start makes it all but certain, not certain.
    """
    tall = _tall(matrix)
    size = tall.shape[1]
    if not tall.data.any():
        return 0.0
    if tall.shape[0] * size**2 <= _SMALL:
        dense = tall.toarray()
        return math.sqrt(max(float(eigvalsh(dense.T @ dense)[-1]), 0.0)) * (1 + 1e-14)
    if is_too_late(clock, size):
        return _by_schurs_test(tall)
    if size <= LARGEST_GRAM + traits:
        estimate, reduced = estimate or float(np.abs(tall.data).max()), _reduced(tall)
        while not _exceeds_norm(estimate * (1 + slack), reduced, clock):
            if is_too_late(clock, size):
                return _by_schurs_test(tall)
            if not insist:
                return math.inf
            slack = 10 * (slack + _MARGIN)
        return estimate * (1 + slack)
    gram = scipy.sparse.linalg.LinearOperator((size, size), lambda x: tall.T @ (tall @ x), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    top = scipy.sparse.linalg.eigsh(gram, 1, v0=start, ncv=100, tol=slack, return_eigenvectors=False)[0]
    return max(estimate, math.sqrt(top)) * (1 + slack)
