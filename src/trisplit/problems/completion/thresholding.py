"""The nuclear-norm prox by one warm-started step of subspace iteration."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import eigh, eigvalsh, svd
from trisplit.problems.completion.low_rank import LowRank

_SEARCH_FROM = 2000  # With a shorter side than this, power steps alone keep up.
_SEARCH_EVERY = 6
_SEARCH_DEGREE = 10
_SPARE = 16  # Columns beyond the rank, at the least.
_LEAST_PIVOT = 0.03  # Cholesky QR loses the square of the condition number, which this keeps near 1,000.
_LEAST_GRAM_REACH, _DEAD = 1e-3, 1e-12  # Of the largest singular value: what a Gram matrix resolves, and an SVD.
_CENTRE = 0.45  # Of the largest unwanted square.
_SWAMPING = 1e2  # Amplified any more, the strong directions would leave only rounding of the weak ones.


def orthonormal(block: Array) -> Array:
    """By Cholesky QR, which suits columns that are already nearly orthogonal; otherwise by Householder's."""
    wide = block.astype(float, copy=False)
    gram = wide.T @ wide
    lengths = np.sqrt(gram.diagonal())
    if lengths.min() > 0:
        try:
            triangle = np.linalg.cholesky(gram / lengths / lengths[:, None])
            if triangle.diagonal().min() > _LEAST_PIVOT:
                return np.asarray(wide @ (np.linalg.inv(triangle) / lengths).T, block.dtype)
        except np.linalg.LinAlgError:
            pass
    return np.asarray(np.linalg.qr(block)[0])


def amplified(squared: Callable[[Array], Array], block: Array, unwanted: float, degree: int) -> Array:
    """The block times a Chebyshev polynomial in the map ``squared``, which is small on [0, unwanted].

    At the edge of the noise, singular values stand out by a fraction δ. Power steps find them in 1/δ products, and
    this in 1/√δ.
    """
    before, block = block, 2 / unwanted * squared(block) - block
    for _ in range(degree - 1):
        if np.abs(block).max() > _SWAMPING:
            break
        before, block = block, 4 / unwanted * squared(block) - 2 * block - before
    return block


class Thresholder:
    """Shrinks singular values, in a subspace that follows the iterates and keeps some columns to spare.

    The result is exact only in the limit, so no certificate relies on it.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._rng = np.random.default_rng(0)
        self._full = min(shape)
        self.right: Array = self._rng.standard_normal((shape[1], min(self._full, 2 * _SPARE)))
        self._shifts: Array | None = None
        self._calls = 0
        self.left: Array = np.zeros((shape[0], 0))

    def follow(self, point: LowRank) -> None:
        """Begin with the subspace of an earlier solution."""
        width = min(self._full, point.rank + _SPARE)
        fresh = self._rng.standard_normal((len(point.right), _SPARE))
        self.right = np.linalg.qr(np.hstack([point.right, fresh])[:, :width])[0]
        self.left = np.linalg.qr(point.left)[0]

    def __call__(self, times: Callable[[Array, bool], Array], reach: float, dtype: Any) -> LowRank:
        """``times(block, transposed)`` multiplies by the matrix whose singular values fall by ``reach``."""
        block = times(self.right.astype(dtype, copy=False), False)
        if self._shifts is not None:
            block[:, : len(self._shifts)] -= self.left[:, : len(self._shifts)] * self._shifts.astype(dtype)
        basis = orthonormal(block)
        image = times(basis, True)
        wide = image.astype(float, copy=False)
        squares, rotation = eigh(wide.T @ wide)
        values = np.sqrt(np.maximum(squares[::-1], 0))
        rotation = rotation[:, ::-1]
        if reach < _LEAST_GRAM_REACH * values[0]:  # The Gram matrix has lost the digits that so low a threshold needs.
            _, values, transposed = svd(wide)
            rotation = transposed.T
        rank = int((values > reach).sum())
        spare = max(_SPARE, rank // 4)
        width = min(self._full, rank + spare if rank < len(values) else rank + max(spare, rank // 2))
        rotation = np.ascontiguousarray(rotation[:, :width], dtype)
        self.left, right = basis @ rotation, image @ rotation
        shrunk = LowRank(self.left[:, :rank].copy(), right[:, :rank] * (1 - reach / values[:rank]).astype(dtype))
        alive = int((values[:width] > _DEAD * values[0]).sum())
        fresh = self._rng.standard_normal((len(right), width - alive)).astype(dtype)
        known = right[:, :alive] / values[:alive].astype(dtype)
        self.right = np.hstack([known, fresh - known @ (known.T @ fresh)])
        # Iterating with WWᵀ − cI centres the unwanted spectrum on 0, which doubles the rate for nothing.
        centre = _CENTRE * min(values[alive - 1], reach) ** 2
        self._shifts = centre / values[:alive] if width < self._full else None
        self._calls += 1
        if self._full >= _SEARCH_FROM and self._calls % _SEARCH_EVERY == 0 and rank < alive < self._full:
            self._search(times, rank, float(values[alive - 1]))
        return shrunk

    def _search(self, times: Callable[[Array, bool], Array], rank: int, lowest: float) -> None:
        """Turn the spare columns towards the largest singular values that are still outside the subspace."""
        left, right = self.left[:, :rank], np.linalg.qr(self.right[:, :rank])[0]

        def squared(block: Array) -> Array:
            image = times(block, False) / lowest
            back = times(image - left @ (left.T @ image), True) / lowest
            return np.asarray(back - right @ (right.T @ back))

        spare = self.right[:, rank:]
        spare = amplified(squared, spare - right @ (right.T @ spare), 1.0, _SEARCH_DEGREE)
        self.right[:, rank:] = np.linalg.qr(spare)[0]
        self._shifts = None if self._shifts is None else self._shifts[:rank]

    def spectral_norm_from_below(self, matrix: Any) -> float:
        image = matrix.T @ orthonormal(self.left.astype(float))
        return math.sqrt(max(float(eigvalsh(image.T @ image)[-1]), 0.0))
