"""Standardising a table, and choosing on held-out cells how to fill it.

A normal distribution is best for a few related columns, and a low rank for many. Their mix is often better than both.
"""

import math
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import blas_threads, dot, norm
from trisplit.problems.imputation.components import Components, fit_components
from trisplit.problems.imputation.gaussian import Gaussian, fit_gaussian
from trisplit.problems.imputation.ranges import Ranges
from trisplit.solve.options import Keywords

_SHRINKAGES = 0.3 * 0.2 ** np.arange(8)
_FOLDS = 10  # Each holds out one cell in this many. A small table uses them all,
_HELD_OUT = 1000  # and a larger one enough for this many cells.
_MOST_CELLS, _LEAST_ROWS = 10**6, 2000  # A longer table is fitted on an even sample of its rows.
_WIDEST_GAUSSIAN = 200  # Columns. Beyond it the covariance is too uncertain to repay its cost.
_CONSTANT = 1e-14  # Of the mean: a spread that is only rounding.
_FEWEST_GAPS, _CLEAR = 5, 4.5  # To show that two columns go missing together; the second in standard errors.
_ROUGH: Keywords = {"tol": 1e-2}


@dataclass
class Filler:
    mean: Array
    scale: Array
    components: Components
    gaussian: Gaussian | None = None
    share: float = 0.0  # Of the Gaussian's estimate in the mix.
    errors: Array | None = None  # For each column, the held-out RMSE of this filler and of the mean.
    ranges: Ranges | None = None

    def fill(self, table: Array) -> Array:
        """The estimates, in every cell."""
        standard = ((table if self.ranges is None else self.ranges.evened(table)) - self.mean) / self.scale
        estimates = (1 - self.share) * self.components.fill(standard) if self.share < 1 else 0.0
        if self.gaussian is not None and self.share:
            estimates = estimates + self.share * self.gaussian.fill(standard)
        return self.in_units(estimates)

    def in_units(self, standard: Array | float) -> Array:
        values = np.asarray(self.mean + self.scale * standard)
        return values if self.ranges is None else self.ranges.possible(values)


def _moments(table: Array) -> tuple[Array, Array]:
    counts = np.maximum((~np.isnan(table)).sum(axis=0), 1)
    mean = np.nansum(table, axis=0) / counts
    largest = np.fmax.reduce(np.abs(table - mean), axis=0, initial=0.0)
    largest[largest == 0] = 1
    return mean, largest * np.sqrt(np.nansum(((table - mean) / largest) ** 2, axis=0) / counts)


def _missing_together(gaps: Array) -> dict[int, Array]:
    """For a column whose gaps come with those of others: for each of them, the share of its gaps beyond chance."""
    counts, rates, found = gaps.sum(axis=0), gaps.mean(axis=0), {}
    for column in np.flatnonzero(counts >= _FEWEST_GAPS).tolist():
        excess = gaps[gaps[:, column]].mean(axis=0) - rates
        excess[column] = 0
        is_clear = excess > _CLEAR * np.sqrt(np.maximum(rates, 1 / counts[column]) * (1 - rates) / counts[column])
        if is_clear.any():
            found[column] = np.where(is_clear, excess / np.where(is_clear, 1 - rates, 1), 0)
    return found


class _Folds:
    def __init__(self, table: Array, helpers: int) -> None:
        """What is held out is as hard to fill as a gap: a row's cells go apart, unless they go missing together."""
        rng, seen = np.random.default_rng(0), ~np.isnan(table)
        folds = (rng.random(table.shape).argsort(axis=1) + rng.integers(_FOLDS, size=(len(table), 1))) % _FOLDS
        wanted = seen & (np.arange(table.shape[1]) < table.shape[1] - helpers)
        accompanied = wanted & (seen.sum(axis=1, keepdims=True) > 1)
        usable = accompanied if accompanied.any() else wanted
        count = min(math.ceil(_HELD_OUT * _FOLDS / usable.sum()), _FOLDS)
        self.held = [np.flatnonzero(usable & (folds == fold)) for fold in range(count)]
        self.tables = [table.copy() for _ in self.held]
        together = _missing_together(~seen)
        for training, held in zip(self.tables, self.held):
            training.flat[held] = np.nan
            rows, columns = np.divmod(held, table.shape[1])
            for column, shares in together.items():
                hidden = rows[columns == column]
                training[hidden] = np.where(rng.random((len(hidden), 1)) < shares, np.nan, training[hidden])
        self.truth, self.columns = self.gathered([table] * count), np.concatenate(self.held) % table.shape[1]

    def gathered(self, tables: list[Array]) -> Array:
        return np.concatenate([table.take(held) for table, held in zip(tables, self.held)])

    def rmse_by_column(self, estimates: list[Array], truth: Array) -> Array:
        counts = np.bincount(self.columns, minlength=truth.shape[1])
        misses = self.gathered(estimates) - self.gathered([truth] * len(estimates))
        squares = np.bincount(self.columns, misses**2, truth.shape[1])
        return np.asarray(np.sqrt(squares / np.where(counts, counts, np.nan)))

    def placed(self, estimates: Array) -> list[Array]:
        """The inverse of :meth:`gathered`, with 0 in the other cells."""
        tables = [np.zeros(table.shape) for table in self.tables]
        for table, held, own in zip(tables, self.held, np.split(estimates, np.cumsum([*map(len, self.held)]))):
            table.flat[held] = own
        return tables

    def best_gaussian(self) -> tuple[float, Gaussian, Array]:
        """The shrinkage falls until the error rises."""
        models: list[Gaussian | None] = [None] * len(self.tables)
        tried: list[tuple[float, Gaussian, Array]] = []
        for shrinkage in _SHRINKAGES.tolist():
            fits = [fit_gaussian(table, shrinkage, start) for table, start in zip(self.tables, models)]
            estimates, models = self.gathered([fit.fill(table) for fit, table in zip(fits, self.tables)]), [*fits]
            if tried and norm(estimates - self.truth) >= norm(tried[-1][2] - self.truth):
                break
            tried.append((shrinkage, fits[0], estimates))
        return tried[-1]


def _validate(filler: Filler, given: Array, standard: Array, helpers: int) -> None:
    folds, (height, width) = _Folds(standard, helpers), standard.shape
    penalty = filler.components.penalty * math.sqrt(1 - 1 / _FOLDS)
    estimates = folds.gathered([fit_components(table, penalty, _ROUGH).fill(table) for table in folds.tables])
    if width <= min(height, _WIDEST_GAUSSIAN):
        shrinkage, start, others = folds.best_gaussian()
        difference = others - estimates
        filler.share = min(
            max(dot(difference, folds.truth - estimates) / (dot(difference, difference) or 1.0), 0.0), 1.0
        )
        filler.gaussian, estimates = fit_gaussian(standard, shrinkage, start), estimates + filler.share * difference
    means = [_moments(np.where(np.isnan(table), np.nan, given))[0] + np.zeros(given.shape) for table in folds.tables]
    ours = [filler.in_units(table) for table in folds.placed(estimates)]
    unit = np.fmax.reduce(np.abs(given), axis=0, initial=np.finfo(float).tiny)  # Squares must not overflow.
    errors = [folds.rmse_by_column([table / unit for table in tables], given / unit) for tables in (ours, means)]
    filler.errors = unit * np.array(errors)


def fit_filler(
    table: Array, keywords: Keywords, penalty: float | None = None, standardize: bool = True, helpers: int = 0
) -> Filler:
    """With a ``penalty`` it is the low-rank model alone. The last ``helpers`` columns only inform the others."""
    ranges = Ranges.of(table) if penalty is None and standardize else None
    evened = table if ranges is None else ranges.evened(table)
    mean, spread = _moments(evened)
    scale = np.where(standardize & (spread > _CONSTANT * np.abs(mean)), spread, 1.0)
    most = max(_MOST_CELLS // table.shape[1], _LEAST_ROWS) if penalty is None else len(table)
    rows = np.random.default_rng(0).permutation(len(table))[:most] if len(table) > most else slice(None)
    standard = (evened[rows] - mean) / scale
    with blas_threads(keep="numpy"):
        filler = Filler(mean, scale, fit_components(standard, penalty, keywords), ranges=ranges)
        if ranges is not None and np.count_nonzero(~np.isnan(standard[:, : table.shape[1] - helpers])) >= _FOLDS:
            _validate(filler, table[rows], standard, helpers)
    return filler
