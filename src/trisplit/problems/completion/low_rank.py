"""Matrices kept as factors, and as sums of factors and a sparse part. Neither is ever made dense."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot, singular_values
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.passes import entries, sparse_times


@dataclass(eq=False)
class LowRank:
    """left·rightᵀ."""

    left: Array
    right: Array
    _observed: Array | None = field(default=None, init=False)
    _products: "WeakKeyDictionary[LowRank, float]" = field(default_factory=WeakKeyDictionary, init=False)

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    def at(self, rows: Array, columns: Array) -> Array:
        return entries(self.left.astype(float, copy=False), self.right.astype(float, copy=False), rows, columns)

    def observed(self, cells: Cells) -> Array:
        """The entries in the one set of cells that a solve works with."""
        if self._observed is None:
            self._observed = self.at(cells.rows, cells.columns)
        return self._observed

    def inner(self, other: "LowRank") -> float:
        """Remembered, as each pair recurs in several differences. In double precision, as those cancel."""
        if other not in self._products:
            left, right = (
                ours.astype(float, copy=False).T @ theirs.astype(float, copy=False)
                for ours, theirs in ((self.left, other.left), (self.right, other.right))
            )
            self._products[other] = other._products[self] = dot(left, right)
        return self._products[other]

    def nuclear_norm(self) -> float:
        return float(self.singular_values().sum())

    def singular_values(self) -> Array:
        if self.rank == 0:
            return np.zeros(0)
        left, right = (np.asarray(np.linalg.qr(factor.astype(float), mode="r")) for factor in (self.left, self.right))
        return singular_values(left @ right.T)


class SparsePlusLowRank:
    """Σ coefficient·(a low-rank matrix), plus a matrix that is 0 outside the observed cells.

    The map keeps this form: z is the thresholded matrix plus a sparse one, as the other terms cancel.
    """

    __array_ufunc__ = None

    def __init__(self, cells: Cells, terms: dict[LowRank, float], sparse: Array | None) -> None:
        self.cells, self.terms, self.sparse = cells, terms, sparse

    def __rmul__(self, factor: float) -> "SparsePlusLowRank":
        terms = {term: factor * coefficient for term, coefficient in self.terms.items()}
        return SparsePlusLowRank(self.cells, terms, None if self.sparse is None else factor * self.sparse)

    def _plus(self, other: "SparsePlusLowRank", sign: float) -> "SparsePlusLowRank":
        terms = dict(self.terms)
        for term, coefficient in other.terms.items():
            terms[term] = terms.get(term, 0.0) + sign * coefficient
        if other.sparse is None:
            sparse = self.sparse
        elif self.sparse is None:
            sparse = other.sparse if sign > 0 else -other.sparse
        else:
            sparse = self.sparse + other.sparse if sign > 0 else self.sparse - other.sparse
        return SparsePlusLowRank(self.cells, {t: c for t, c in terms.items() if abs(c) > 1e-14}, sparse)

    def __add__(self, other: "SparsePlusLowRank") -> "SparsePlusLowRank":
        return self._plus(other, 1.0)

    def __sub__(self, other: "SparsePlusLowRank") -> "SparsePlusLowRank":
        return self._plus(other, -1.0)

    def observed(self) -> Array:
        values = np.zeros(len(self.cells.values)) if self.sparse is None else self.sparse.copy()
        for term, coefficient in self.terms.items():
            values += coefficient * term.observed(self.cells)
        return values

    def inner(self, other: "SparsePlusLowRank") -> float:
        total = 0.0 if self.sparse is None or other.sparse is None else dot(self.sparse, other.sparse)
        for one, two in ((self, other), (other, self)):
            if two.sparse is not None:
                total += sum(c * dot(term.observed(self.cells), two.sparse) for term, c in one.terms.items())
        for a, a_coefficient in self.terms.items():
            for b, b_coefficient in other.terms.items():
                total += a_coefficient * b_coefficient * a.inner(b)
        return total

    def times(self, block: Array, transposed: bool) -> Array:
        product: Any = np.zeros((self.cells.shape[transposed], block.shape[1]), block.dtype)
        for term, coefficient in self.terms.items():
            outer, inner = (term.right, term.left) if transposed else (term.left, term.right)
            product += outer @ (float(coefficient) * (inner.T @ block))
        if self.sparse is not None:
            product += sparse_times(self.cells, self.sparse, block, transposed)
        return np.asarray(product)
