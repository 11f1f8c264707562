"""The nuclear-norm prox by one warm-started step of subspace iteration, and exact spectral norms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit._linalg import eigh, eigvalsh, svd
from trisplit.problems.completion.low_rank import LowRank

LARGEST_GRAM = 12_000
_SEARCH_FROM = 2000  # With a shorter side than this, power steps alone keep up.
_SEARCH_EVERY = 6
_SEARCH_DEGREE = 10


def _orthonormal(block: Array) -> Array:
    """By Cholesky QR, which suits columns that are already nearly orthogonal; otherwise by Householder's."""
    wide = block.astype(float, copy=False)
    gram = wide.T @ wide
    lengths = np.sqrt(gram.diagonal())
    if lengths.min() > 0:
        try:
            triangle = np.linalg.cholesky(gram / lengths / lengths[:, None])
            if triangle.diagonal().min() > 0.03:
                return np.asarray(wide @ (np.linalg.inv(triangle) / lengths).T, block.dtype)
        except np.linalg.LinAlgError:
            pass
    return np.asarray(np.linalg.qr(block)[0])


class Thresholder:
    """Shrinks singular values, in a subspace that follows the iterates and keeps some columns to spare.

    The result is exact only in the limit, so no certificate relies on it.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._rng = np.random.default_rng(0)
        self._full = min(shape)
        self.right: Array = self._rng.standard_normal((shape[1], min(self._full, 32)))
        self._shifts: Array | None = None
        self._calls = 0
        self.left: Array = np.zeros((shape[0], 0))

    def follow(self, point: LowRank) -> None:
        """Begin with the subspace of an earlier solution."""
        width = min(self._full, point.rank + 16)
        fresh = self._rng.standard_normal((len(point.right), 16))
        self.right = np.linalg.qr(np.hstack([point.right, fresh])[:, :width])[0]
        self.left = np.linalg.qr(point.left)[0]

    def __call__(self, times: Callable[[Array, bool], Array], reach: float, dtype: Any) -> LowRank:
        """``times(block, transposed)`` multiplies by the matrix whose singular values fall by ``reach``."""
        block = times(self.right.astype(dtype, copy=False), False)
        if self._shifts is not None:
            block[:, : len(self._shifts)] -= self.left[:, : len(self._shifts)] * self._shifts.astype(dtype)
        basis = _orthonormal(block)
        image = times(basis, True)
        wide = image.astype(float, copy=False)
        squares, rotation = eigh(wide.T @ wide)
        values = np.sqrt(np.maximum(squares[::-1], 0))
        rotation = rotation[:, ::-1]
        if reach < 1e-3 * values[0]:  # The Gram matrix has lost the digits that so low a threshold needs.
            _, values, transposed = svd(wide)
            rotation = transposed.T
        rank = int((values > reach).sum())
        spare = max(16, rank // 4)
        width = min(self._full, rank + spare if rank < len(values) else rank + max(spare, rank // 2))
        rotation = np.ascontiguousarray(rotation[:, :width], dtype)
        self.left, right = basis @ rotation, image @ rotation
        shrunk = LowRank(self.left[:, :rank].copy(), right[:, :rank] * (1 - reach / values[:rank]).astype(dtype))
        alive = int((values[:width] > 1e-12 * values[0]).sum())
        fresh = self._rng.standard_normal((len(right), width - alive)).astype(dtype)
        known = right[:, :alive] / values[:alive].astype(dtype)
        self.right = np.hstack([known, fresh - known @ (known.T @ fresh)])
        # Iterating with WWᵀ − cI centres the unwanted spectrum on 0, which doubles the rate for nothing.
        centre = 0.45 * min(values[alive - 1], reach) ** 2
        self._shifts = centre / values[:alive] if width < self._full else None
        self._calls += 1
        if self._full >= _SEARCH_FROM and self._calls % _SEARCH_EVERY == 0 and rank < alive < self._full:
            self._search(times, rank, float(values[alive - 1]))
        return shrunk

    def _search(self, times: Callable[[Array, bool], Array], rank: int, lowest: float) -> None:
        """Turn the spare columns towards the largest singular values that are still outside the subspace.

        At the edge of the noise those stand out by a fraction δ. Power steps find them in 1/δ
        products, and a Chebyshev polynomial that is small on [0, lowest²] finds them in 1/√δ.
        """
        left, right = self.left[:, :rank], np.linalg.qr(self.right[:, :rank])[0]

        def mapped(block: Array) -> Array:
            image = times(block, False) / lowest
            back = times(image - left @ (left.T @ image), True) / lowest
            return np.asarray(2 * (back - right @ (right.T @ back)) - block)

        spare = self.right[:, rank:]
        before = spare - right @ (right.T @ spare)
        spare = mapped(before)
        for _ in range(_SEARCH_DEGREE - 1):
            if np.abs(spare).max() > 1e2:  # Any more, and rounding would swamp the weaker directions.
                break
            before, spare = spare, 2 * mapped(spare) - before
        self.right[:, rank:] = np.linalg.qr(spare)[0]
        self._shifts = None if self._shifts is None else self._shifts[:rank]

    def spectral_norm_from_below(self, matrix: Any) -> float:
        image = matrix.T @ _orthonormal(self.left.astype(float))
        return math.sqrt(max(float(eigvalsh(image.T @ image)[-1]), 0.0))


@compiled
def _negated_gram(by_rows: tuple[Array, Array, Array], by_columns: tuple[Array, Array, Array]) -> Array:
    """The lower triangle of −AᵀA, from A's CSR and CSC arrays. One line at a time, which stays in the cache."""
    (row_starts, columns, row_values), (column_starts, rows, column_values) = by_rows, by_columns
    size = len(column_starts) - 1
    gram = np.zeros((size, size))
    for column in range(size):
        line = gram[column]
        for a in range(column_starts[column], column_starts[column + 1]):
            for b in range(row_starts[rows[a]], row_starts[rows[a] + 1]):
                if columns[b] > column:
                    break
                line[columns[b]] -= column_values[a] * row_values[b]
    return gram


def _exceeds_norm(bound: float, tall: Any) -> bool:
    size = tall.shape[1]
    shifted = _negated_gram(*((form.indptr, form.indices, form.data) for form in (tall, tall.tocsc())))
    shifted.ravel()[:: size + 1] += bound**2 * (1 - 1e-11)  # The margin covers Cholesky's rounding.
    return bool(scipy.linalg.lapack.dpotrf(shifted.T, lower=False, overwrite_a=True, clean=False)[1] == 0)


def spectral_norm(matrix: Any, estimate: float, slack: float) -> float:
    """An upper bound on the largest singular value of a sparse matrix, given an estimate from below.

    s bounds it if s²I − AᵀA has a Cholesky factor. Past LARGEST_GRAM that matrix does not fit, and
    the figure comes from Lanczos' method, whose random start makes it all but certain, not certain.
    """
    tall = scipy.sparse.csr_array(matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T)
    size = tall.shape[1]
    if not tall.data.any():
        return 0.0
    if tall.shape[0] * size <= 1e7:
        dense = tall.toarray()
        return math.sqrt(max(float(eigvalsh(dense.T @ dense)[-1]), 0.0)) * (1 + 1e-14)
    if size <= LARGEST_GRAM:
        tall.sort_indices()
        while not _exceeds_norm(estimate * (1 + slack), tall):
            slack = 10 * slack + 1e-10
        return estimate * (1 + slack)
    gram = scipy.sparse.linalg.LinearOperator((size, size), lambda x: tall.T @ (tall @ x), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    top = scipy.sparse.linalg.eigsh(gram, 1, v0=start, ncv=100, tol=slack, return_eigenvectors=False)[0]
    return max(estimate, math.sqrt(top)) * (1 + slack)
