"""Positive semidefinite quadratic forms, dense or in factored form."""

import functools

import numpy as np
from scipy.linalg.lapack import dpstrf

from trisplit._checks import Array
from trisplit._linalg import dot, eigh, svd

_NULL = 1e-14  # An eigenvalue this small, beside the largest, is rounding.
_FEW_FACTORS = 100
_FEW_HELD = 4  # With at most one entry in this many not 0, a product reads only their rows.


class Curvature:
    """The quadratic form wᵀCw."""

    has_cheap_solves = False  # Whether even a support of every entry is quick to solve on.

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.scale = float(diagonal.sum()) / len(diagonal) or 1.0

    def times(self, w: Array) -> Array:
        raise NotImplementedError

    def block(self, entries: Array) -> Array:
        raise NotImplementedError

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> "Curvature":
        """factor·C + ridge·I + outer·outerᵀ."""
        raise NotImplementedError

    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues, and eigenvectors as columns; those of the null space may be left out."""
        raise NotImplementedError

    def factored(self) -> "FactoredCurvature":
        raise NotImplementedError

    @functools.cached_property
    def matrix(self) -> Array:
        return self.block(np.arange(len(self.diagonal)))

    @functools.cached_property
    def _range_on_plane(self) -> tuple[Array, Array]:
        # Moves with Σd = 0 do not see a multiple of 11ᵀ, and adding one can only widen the range.
        size = len(self.diagonal)
        values, vectors = self.changed(1.0, outer=np.full(size, np.sqrt(self.scale / size))).spectrum()
        kept = values > _NULL * values.max()
        return values[kept], vectors[:, kept]

    def most_gain(self, slope: Array, rounding: float) -> float:
        """A bound on −(slopeᵀd + dᵀCd) over the moves with Σd = 0."""
        values, vectors = self._range_on_plane
        along = slope @ vectors
        if np.abs(slope - vectors @ along).max() > rounding:
            return np.inf
        return 0.25 * dot(along, along / values)


class DenseCurvature(Curvature):
    def __init__(self, matrix: Array) -> None:
        super().__init__(np.maximum(matrix.diagonal(), 0))
        self.matrix = matrix

    def times(self, w: Array) -> Array:
        return np.asarray(self.matrix.dot(w))

    def block(self, entries: Array) -> Array:
        return self.matrix.take(entries, 0).take(entries, 1)

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> Curvature:
        matrix = factor * self.matrix
        matrix.ravel()[:: len(matrix) + 1] += ridge
        return DenseCurvature(matrix if outer is None else matrix + outer[:, None] * outer)

    def spectrum(self) -> tuple[Array, Array]:
        return eigh(self.matrix)

    def factored(self) -> "FactoredCurvature":
        return self._root

    @functools.cached_property
    def _root(self) -> "FactoredCurvature":
        # Pivoting on the correlations keeps each entry's digits, whatever the units.
        lengths = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1))
        factor, order, rank, _ = dpstrf(self.matrix / lengths / lengths[:, None], lower=True)
        loadings = np.tril(factor)[np.argsort(order), :rank] * lengths[:, None]
        return FactoredCurvature(loadings, np.zeros(len(lengths)))


class FactoredCurvature(Curvature):
    """C = loadings·loadingsᵀ + diag(specific), with a row of loadings for each entry. C is never formed."""

    def __init__(self, loadings: Array, specific: Array) -> None:
        self.loadings, self.specific = np.ascontiguousarray(loadings), specific
        super().__init__(np.einsum("ij,ij->i", self.loadings, self.loadings) + specific)
        self.has_cheap_solves = loadings.shape[1] <= _FEW_FACTORS
        self._last_entries: Array = np.zeros(0, np.intp)
        self._last_block: Array = np.zeros((0, 0))

    def times(self, w: Array) -> Array:
        held = w.nonzero()[0]
        exposure = w[held] @ self.loadings[held] if _FEW_HELD * len(held) < len(w) else w @ self.loadings
        return np.asarray(self.loadings @ exposure + self.specific * w)

    def block(self, entries: Array) -> Array:
        # Successive supports mostly overlap, so only the products with newcomers are computed.
        known = np.isin(entries, self._last_entries, assume_unique=True)
        rows = self.loadings[entries]
        if 2 * known.sum() > len(entries):
            places, new = np.where(known, self._last_entries.searchsorted(entries), 0), np.flatnonzero(~known)
            block: Array = self._last_block.take(places, 0).take(places, 1)
            block[new] = products = rows[new] @ rows.T
            block[:, new] = products.T
        else:
            block = rows @ rows.T
        np.fill_diagonal(block, self.diagonal[entries])
        self._last_entries, self._last_block = entries, block
        return block

    def changed(self, factor: float, *, ridge: float = 0.0, outer: Array | None = None) -> Curvature:
        loadings = np.sqrt(factor) * self.loadings
        loadings = loadings if outer is None else np.column_stack([loadings, outer])
        return FactoredCurvature(loadings, factor * self.specific + ridge)

    def spectrum(self) -> tuple[Array, Array]:
        specific = np.flatnonzero(self.specific)
        units = np.zeros((len(self.specific), len(specific)))
        units[specific, np.arange(len(specific))] = np.sqrt(self.specific[specific])
        vectors, values, _ = svd(np.hstack([self.loadings, units]))
        return values**2, vectors

    def factored(self) -> "FactoredCurvature":
        return self

    def most_gain(self, slope: Array, rounding: float) -> float:
        if self.specific.all():
            return 0.25 * dot(slope, slope / self.specific)
        return super().most_gain(slope, rounding)


def isotropic(size: int, weight: float) -> FactoredCurvature:
    return FactoredCurvature(np.zeros((size, 0)), np.full(size, weight))
