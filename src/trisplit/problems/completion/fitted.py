"""The arrays of a fitted completion, and the predictions and rankings that they give, by position."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from trisplit._checks import Array, require_memory
from trisplit.problems.completion.axis import Axis
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.priors import leading_triplets

_TASTES = 30  # The rank of the model of who picks what; with few rows or columns, a third of them.


@dataclass(eq=False)
class Fitted:
    """A position of −1 stands for an unseen row or column."""

    prior: str
    penalty: float
    rank: int
    bounds: tuple[float, float] | None
    has_biases: bool
    mean: float
    unseen: float  # Added in the cells of an unseen row or column.
    rows: Axis
    columns: Axis
    seen_starts: Array  # The observed cells, in CSR form.
    seen_columns: Array
    is_balanced: bool = False  # Whether the two factors share the singular values evenly.
    known_tastes: Array | None = None
    open_columns: Array = field(default_factory=lambda: np.zeros(0, np.intp))  # Came after the fit, and still learn.

    @property
    def low_rank(self) -> LowRank:
        return LowRank(self.rows.factors, self.columns.factors)

    def seen_by(self, i: int) -> Array:
        return self.seen_columns[self.seen_starts[i] : self.seen_starts[i + 1]] if i >= 0 else self.seen_columns[:0]

    @functools.cached_property
    def popularity(self) -> Array:
        return np.bincount(self.seen_columns, minlength=len(self.columns.biases))

    def tastes(self) -> Array:
        """T, such that the 0/1 pattern times T·Tᵀ is the pattern with its singular values thresholded."""
        if self.known_tastes is None:
            shape, ones = (len(self.rows.biases), len(self.columns.biases)), np.ones(len(self.seen_columns), np.float32)
            rows = np.arange(shape[0], dtype=np.int32).repeat(np.diff(self.seen_starts))
            count = max(min(_TASTES, min(shape) // 3), 1)
            values, vectors = leading_triplets(
                Cells(rows, self.seen_columns.astype(np.int32), ones, shape), ones, count + 1
            )
            threshold = values[count] if len(values) > count else 0.0
            self.known_tastes = vectors[:, :count] * np.sqrt(1 - threshold / values[:count])
        return self.known_tastes

    def _finished(self, values: Array, i: Array, j: Array) -> Array:
        """From the products of the factors, which it overwrites."""
        for places in (i, j):
            if (places < 0).any():
                np.copyto(values, self.unseen, where=places < 0)
        values += np.where(i >= 0, self.rows.biases[i], 0) + self.mean
        values += np.where(j >= 0, self.columns.biases[j], 0)
        return values if self.bounds is None else np.clip(values, *self.bounds, out=values)

    def grid(self, i: Array, j: Array) -> Array:
        require_memory(16 * len(i) * len(j), f"a dense {len(i):,} × {len(j):,} matrix")
        return self._finished(self.rows.factors[i] @ self.columns.factors[j].T, i[:, None], j)

    def at(self, i: Array, j: Array) -> Array:
        products = self.low_rank.at(np.maximum(i, 0).ravel(), np.maximum(j, 0).ravel())
        return self._finished(products.reshape(i.shape), i, j)[()]

    def _order(self, i: int, by: str) -> Array:
        if by == "popularity":
            return np.argsort(-self.popularity, kind="stable")
        columns = self.columns
        scores = columns.biases + (columns.factors @ self.rows.factors[i] if i >= 0 else 0)
        if i < 0 and not columns.biases.any():  # Without biases, the average row stands in.
            scores = columns.factors @ self.rows.factors.mean(axis=0)
        if by == "prediction":
            return np.argsort(-scores, kind="stable")  # Unclipped, so that ties at a bound keep their order.
        seen, predictions = self.seen_by(i), self.grid(np.array([i]), np.arange(len(scores)))[0]
        picked = np.maximum(self.tastes() @ self.tastes()[seen].sum(axis=0), 0) if len(seen) else self.popularity
        lowest = self.bounds[0] if self.bounds and math.isfinite(self.bounds[0]) else predictions.min()
        return np.lexsort((-scores, -picked * (predictions - lowest)))

    def best_columns(self, i: int, n: int, by: str, exclude_seen: bool = True) -> Array:
        order = self._order(i, by)[: n + len(self.seen_by(i))]
        return (order[~np.isin(order, self.seen_by(i))] if exclude_seen else order)[:n]
