"""The priors. Each writes the matrix as F_rows·Z·F_columnsᵀ, and penalises ‖Z‖_*. F is [diagonal, traits]."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._linalg import eigh
from trisplit.linalg.clock import NO_LIMIT, Clock
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.passes import sparse_times
from trisplit.problems.completion.thresholding import orthonormal

NAMES = ("pattern", "weighted", "plain")
COUNT_POWER = -0.25  # A row with few cells would otherwise be shrunk far more than one with many.
_PATTERN_TRAITS = 20
_TRAIT_WEIGHT = 0.4  # Of the pattern's traits, and of the user's features, beside a row's own part.
_SPARE, _POWER_STEPS = 12, 5  # The traits need only be near the singular vectors; any traits make a valid prior.
_NEGLIGIBLE = 1e-4  # Of the largest singular value.


def leading_triplets(cells: Cells, values: Array, count: int, clock: Clock = NO_LIMIT) -> tuple[Array, Array]:
    """About the largest singular values of the matrix with these values in the cells, and their right vectors."""
    width = min(count + _SPARE, *cells.shape)
    right = np.random.default_rng(0).standard_normal((cells.shape[1], width), np.float32)
    values, is_tall = values.astype(np.float32, copy=False), cells.shape[0] > cells.shape[1]
    for _ in range(_POWER_STEPS):  # Only the shorter side is kept orthonormal.
        left = sparse_times(cells, values, orthonormal(right) if is_tall else right)
        right = sparse_times(cells, values, left if is_tall else orthonormal(left), True)
        if clock.remaining() <= 0:
            break
    right = orthonormal(right)
    image = sparse_times(cells, values, right).astype(float)
    squares, rotation = eigh(image.T @ image)
    kept = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares[-1])[::-1][:count]
    return np.sqrt(squares[kept]), right @ rotation[:, kept]


@dataclass
class Side:
    """F for the rows or the columns: diag(unit·count^power), beside the traits from the pattern and the features.

    A row's traits from the pattern are the mean of the ``hints`` of the columns in which it has cells.
    """

    unit: float
    power: float
    hints: Array
    feature_unit: float
    diagonal: Array
    traits: Array  # Turned by ``turn`` so that their columns are orthogonal, which changes no norm.
    turn: Array

    @property
    def size(self) -> int:
        return len(self.diagonal) + len(self.turn)

    @functools.cached_property
    def _single(self) -> tuple[Array, Array]:
        return self.diagonal.astype(np.float32)[:, None], self.traits.astype(np.float32)

    def parts(self, like: Array) -> tuple[Array, Array]:
        return self._single if like.dtype == np.float32 else (self.diagonal[:, None], self.traits)

    def times(self, block: Array) -> Array:
        diagonal, traits = self.parts(block)
        product = diagonal * block[: len(diagonal)]
        if traits.size:
            product += traits @ block[len(diagonal) :]
        return np.asarray(product)

    def transposed_times(self, block: Array) -> Array:
        diagonal, traits = self.parts(block)
        return np.vstack([diagonal * block, traits.T @ block])


class Prior(NamedTuple):
    name: str
    rows: Side
    columns: Side

    def pulled_back(self, cells: Cells, values: Array) -> Entries:
        """F_rowsᵀ·(the values in the cells)·F_columns, as a sparse matrix."""
        rows, columns = self.rows, self.columns
        beside, below = sparse_times(cells, values, columns.traits), sparse_times(cells, values, rows.traits, True)
        matrix = cells.sparse(columns.diagonal[cells.columns])
        matrix.data *= values
        matrix.data *= rows.diagonal[cells.rows]
        if beside.size:
            matrix = scipy.sparse.hstack([matrix, scipy.sparse.csr_array(rows.diagonal[:, None] * beside)], "csr")
        if below.size:
            matrix = scipy.sparse.vstack([matrix, scipy.sparse.csr_array(columns.transposed_times(below).T)], "csr")
        return matrix


def _mean_square(traits: Array, weights: Array | None = None) -> float:
    return float(np.average((traits**2).sum(axis=1), weights=weights))


def _side(counts: Array, power: float, hints: Array, sums: Array, features: Array) -> Side:
    """Scaled so that, over the cells, F's rows have a mean square of 1. A penalty then means much the same in all."""
    least = np.maximum(counts, 1.0)
    unit, pattern = float(least.mean() ** -power), sums / least[:, None]
    hint_unit = _TRAIT_WEIGHT / math.sqrt(_mean_square(pattern) or 1.0)
    diagonal, traits = unit * least**power, np.hstack([hint_unit * pattern, _TRAIT_WEIGHT * features])
    norm = math.sqrt(_mean_square(np.column_stack([diagonal, traits]), counts))
    turn = np.linalg.eigh((traits.T * counts) @ traits)[1]
    return Side(
        unit / norm, power, hint_unit / norm * hints, _TRAIT_WEIGHT / norm, diagonal / norm, traits @ turn / norm, turn
    )


def _hints(cells: Cells, clock: Clock) -> list[Array]:
    """Who rated what: singular vectors of the pattern, normalised by the counts. The first only repeats the counts."""
    roots = [np.maximum(count, 1.0)[:, None] ** -0.5 for count in cells.counts]
    values = (roots[0].astype(np.float32)[cells.rows] * roots[1].astype(np.float32)[cells.columns]).ravel()
    strengths, right = leading_triplets(cells, values, _PATTERN_TRAITS + 1, clock)
    left = sparse_times(cells, values, right) / strengths
    return [roots[1] * right[:, 1:], roots[0] * left[:, 1:]]


def prior_of(name: str, cells: Cells, features: tuple[Array, Array], clock: Clock) -> Prior:
    """``features`` have a row for each row, and for each column, and may have no columns."""
    hints = _hints(cells, clock) if name == "pattern" else [np.zeros((size, 0)) for size in cells.shape[::-1]]
    ones, power = np.ones(len(cells.values) if name == "pattern" else 0), COUNT_POWER * (name != "plain")
    sides = [
        _side(counts, power, hint, sparse_times(cells, ones, hint, bool(axis)) if hint.size else known[:, :0], known)
        for axis, (counts, hint, known) in enumerate(zip(cells.counts, hints, features))
    ]
    return Prior(name, *sides)
