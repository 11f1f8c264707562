"""The arrays of a fitted completion, and the predictions and rankings that they give, by position."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, require_memory
from trisplit.problems.completion.axis import Axis
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.priors import leading_triplets

_TASTES = 30  # The rank of the model of who picks what; with few rows or columns, a third of them.
BATCH = 2**20  # Cells that are scored together.


class Best(NamedTuple):
    row: int
    columns: Array
    predictions: Array
    relevance: Array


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
        for places, axis in (i, self.rows), (j, self.columns):
            if (places < 0).any() and axis.typical is None:
                np.copyto(values, self.unseen, where=places < 0)
        values += np.where(i >= 0, self.rows.biases[i], 0) + self.mean
        values += np.where(j >= 0, self.columns.biases[j], 0)
        return values if self.bounds is None else np.clip(values, *self.bounds, out=values)

    def grid(self, i: Array, j: Array) -> Array:
        require_memory(16 * len(i) * len(j), f"a dense {len(i):,} × {len(j):,} matrix")
        return self._finished(self.rows.factors_at(i) @ self.columns.factors_at(j).T, i[:, None], j)

    def at(self, i: Array, j: Array) -> Array:
        products = self.low_rank.at(np.maximum(i, 0).ravel(), np.maximum(j, 0).ravel())
        unseen = np.flatnonzero((i < 0) | (j < 0))
        factors = self.rows.factors_at(i.ravel()[unseen]), self.columns.factors_at(j.ravel()[unseen])
        products[unseen] = np.einsum("ij,ij->i", *factors)
        return self._finished(products.reshape(i.shape), i, j)[()]

    def pattern(self, i: Array) -> Entries:
        """A row of 0 and 1 for each of these rows, with 1 in the cells that it has."""
        parts = [self.seen_by(row) for row in i.tolist()]
        starts, columns = np.cumsum([0, *map(len, parts)]), np.concatenate([self.seen_columns[:0], *parts])
        return scipy.sparse.csr_array(
            (np.ones(len(columns), np.float32), columns, starts), (len(i), len(self.popularity))
        )

    def rankings(self, i: Array) -> tuple[Array, Array, Array]:
        """For these rows and every column: the predictions, scores in their order but unclipped, and the relevance."""
        columns, seen = self.columns, self.pattern(i)
        factors = self.rows.factors_at(i)
        if not columns.biases.any():  # Without biases, the average row stands in for an unseen one.
            factors[i < 0] = self.rows.factors.mean(axis=0) if (i < 0).any() else 0
        predictions = self.grid(i, np.arange(len(columns.biases)))
        picked = np.maximum((seen @ self.tastes()) @ self.tastes().T, 0)
        picked[np.diff(seen.indptr) == 0] = self.popularity / len(self.rows.biases)
        has_floor = self.bounds and math.isfinite(self.bounds[0])
        lowest = self.bounds[0] if self.bounds and has_floor else predictions.min(axis=1, keepdims=True)
        return predictions, columns.biases + factors @ columns.factors.T, picked * (predictions - lowest)

    def best_columns(self, i: Array, n: int, by: str, exclude_seen: bool = True) -> Iterator[Best]:
        """For each row in turn, a batch at a time."""
        width = len(self.columns.biases)
        for rows in np.array_split(i, len(i) * width // BATCH + 1):
            for row, predictions, scores, relevance in zip(rows.tolist(), *self.rankings(rows)):
                keys = np.array(
                    {"prediction": scores, "relevance": relevance, "popularity": self.popularity}[by], float
                )
                keys[self.seen_by(row if exclude_seen else -1)] = -np.inf
                best = np.flatnonzero((keys >= np.partition(keys, -min(n, width))[-min(n, width)]) & (keys > -np.inf))
                best = best[np.lexsort((-scores[best] * (by != "popularity"), -keys[best]))[:n]]
                yield Best(row, best, predictions[best], relevance[best])

    def similarities(self, j: int) -> Array:
        """The mean of two cosines with every column: of who picks them, and of how they are rated."""
        cosines = []
        for vectors in (each for each in (self.tastes(), self.columns.factors) if each.any()):
            lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=float))
            cosines.append(vectors @ vectors[j] / np.maximum(lengths * lengths[j], np.finfo(float).tiny))
        return np.asarray(np.mean(cosines, axis=0) if cosines else np.zeros(len(self.popularity)))
