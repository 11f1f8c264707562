"""The observed cells of a matrix, and the biases of its rows and columns."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, Labelled, MatrixLike, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_pandas, is_pandas, with_labels
from trisplit.problems.labels import listed, names_identifiers, require_unique

_MIXED_UNITS = 20  # Ratings of one kind never differ this much in size from column to column.
_SAMPLE, _FEWEST_CELLS = 1000, 8  # Rows that are looked at, and the cells that show a column's size.


@dataclass(frozen=True, eq=False)
class Ratings:
    """Observations as triplets, with identifiers of any kind, for :func:`complete_matrix`.

    Parameters
    ----------
    rows
        The row, such as a user, of each observation.
    columns
        Its column, such as an item.
    values
        Its value.

    Examples
    --------
    >>> import trisplit as ts
    >>> ratings = Ratings(rows=["ann", "ann", "bo"], columns=["tea", "jam", "tea"], values=[5, 1, 4])
    >>> ts.complete_matrix(ratings, penalty=1.0).x.shape
    (2, 2)
    """

    rows: Labelled
    columns: Labelled
    values: Labelled


@dataclass
class Cells:
    """Distinct cells in row-major order, in a matrix with no need to be dense."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def subset(self, chosen: Array) -> "Cells":
        return Cells(self.rows[chosen], self.columns[chosen], self.values[chosen], self.shape)

    @functools.cached_property
    def starts(self) -> Array:
        """Where each row's cells begin."""
        return self.rows.searchsorted(np.arange(self.shape[0] + 1, dtype=self.rows.dtype)).astype(self.columns.dtype)

    @functools.cached_property
    def counts(self) -> tuple[Array, Array]:
        """Of the cells in each row, and in each column."""
        return np.diff(self.starts), np.bincount(self.columns, minlength=self.shape[1])

    def sparse(self, values: Array) -> Entries:
        """A CSR matrix with these values in the cells, sharing their memory."""
        return scipy.sparse.csr_array((values, self.columns, self.starts), self.shape)


@dataclass
class Observations:
    """A user's data with its empty rows and columns left out. ``kept_*`` say where the rest stood."""

    cells: Cells
    shape: tuple[int, int]
    kept_rows: Array
    kept_columns: Array
    row_labels: Labelled  # A pandas Index, or None.
    column_labels: Labelled


def identifiers_of(data: Observations) -> tuple[Labelled, Labelled]:
    """Of the rows and the columns that are kept: their labels, or else their positions."""
    rows, columns = data.kept_rows, data.kept_columns
    return (rows, columns) if data.row_labels is None else (data.row_labels[rows], data.column_labels[columns])


def _plain(identifiers: Labelled) -> Labelled:
    """Categories count by their values, as they sort by their codes otherwise."""
    column = as_pandas(identifiers)
    return np.asarray(column) if str(getattr(column, "dtype", "")) == "category" else column


def labels_in(data: MatrixLike, axis: int) -> Labelled:
    """The distinct identifiers of the rows or the columns, if the data have any."""
    import pandas as pd

    if isinstance(data, Ratings):
        return pd.Index(_plain((data.rows, data.columns)[axis]), tupleize_cols=False).unique()
    return frame.axes[axis] if is_pandas(frame := with_labels(data)) and frame.ndim == 2 else None


def counting_column(table: Array) -> int | None:
    """A first or last column that only counts the cells in each row, as some published tables have."""
    others = np.count_nonzero(~np.isnan(table), axis=1) - 1
    return next((j for j in (0, table.shape[1] - 1) if np.ptp(others) > 1 and (table[:, j] == others).all()), None)


def _warn_of_other_columns(table: Array, names: Labelled) -> None:
    if (place := counting_column(table)) is not None:
        warn(
            f"the column {names[place]} is the count of the cells in each row, and is fitted too; drop it", DataWarning
        )
    elif codes := [name for name in names if isinstance(name, str) and names_identifiers(name)]:
        warn(f"{listed(codes)} seem(s) to hold identifiers, and is fitted too; make it the index", DataWarning)
    else:
        _warn_of_mixed_units(table)


def _from_triplets(
    data: Ratings, described: tuple[Labelled, Labelled]
) -> tuple[Array, Array, Array, Labelled, Labelled]:
    import pandas as pd

    values, coded = real_array(data.values, "values", ndim=1), []
    for name, identifiers, others in zip(("rows", "columns"), (data.rows, data.columns), described):
        if len(identifiers) != len(values):
            raise ValueError(f"{name} has {len(identifiers)} entries, but values has {len(values)}")
        codes, labels = pd.factorize(pd.Index(_plain(identifiers), tupleize_cols=False), sort=True)
        if codes.min() < 0:
            raise ValueError(f"{name} lacks an identifier at position {int(codes.argmin())}")
        if others is not None:
            labels = labels.append(others[~others.isin(labels)])
        coded.append((codes.astype(np.int32), labels))
    return coded[0][0], coded[1][0], values, coded[0][1], coded[1][1]


def _compacted(indices: Array, size: int, keep_all: bool) -> tuple[Array, Array]:
    if keep_all:
        return indices.astype(np.int32, copy=False), np.arange(size)
    if size > 10 * len(indices):
        kept, compact = np.unique(indices, return_inverse=True)
        return compact.astype(np.int32), kept
    used = np.bincount(indices, minlength=size) > 0
    return (used.cumsum(dtype=np.int32) - 1)[indices], np.flatnonzero(used)


def _distinct(cells: Cells) -> Cells:
    keys = cells.rows.astype(np.int64)
    keys *= cells.shape[1]
    keys += cells.columns
    if (keys[1:] > keys[:-1]).all():
        return cells
    order = np.argsort(keys, kind="stable")
    cells, firsts = cells.subset(order), np.flatnonzero(np.diff(keys[order], prepend=-1))
    if len(firsts) == len(keys):
        return cells
    counts = np.diff(firsts, append=len(keys))
    if (cells.values != 1).any():  # A click may well be repeated.
        warn(f"{(counts > 1).sum():,} cell(s) were observed more than once; each takes its mean", DataWarning)
    return Cells(cells.rows[firsts], cells.columns[firsts], np.add.reduceat(cells.values, firsts) / counts, cells.shape)


def _warn_of_mixed_units(table: Array) -> None:
    sample = table[:_SAMPLE]
    counts = (~np.isnan(sample)).sum(axis=0)
    filled = counts >= max(len(sample) / 2, _FEWEST_CELLS)
    sizes = np.sqrt(np.nansum(sample[:, filled] ** 2.0, axis=0) / counts[filled])
    if sizes.any() and sizes.max() > _MIXED_UNITS * sizes[sizes > 0].min():
        warn(
            "the columns seem to be in different units, which completion does not allow for; to fill the gaps of "
            "such a table, and keep its other cells, use impute",
            DataWarning,
        )


def warn_of_values_outside(values: Array, lower: float, upper: float) -> None:
    if outside := int(((values < lower) | (values > upper)).sum()):
        warn(f"{outside:,} observed value(s) lie outside the bounds [{lower:g}, {upper:g}]", DataWarning)


def observations_from(data: MatrixLike, described: tuple[Labelled, Labelled] = (None, None)) -> Observations:
    """``described`` are the rows and the columns that have features. They stay, even if they have no cell."""
    data, row_labels, column_labels = with_labels(data), None, None
    if isinstance(data, Ratings):
        rows, columns, values, row_labels, column_labels = _from_triplets(data, described)
        shape = len(row_labels), len(column_labels)
    elif scipy.sparse.issparse(data):
        if data.ndim != 2:
            raise ValueError(f"data must have 2 dimensions, but has shape {data.shape}")
        stored, shape = data.tocoo(), data.shape
        values = real_array(stored.data, "data", allow_nan=True) if stored.nnz else np.zeros(0)
        seen = ~np.isnan(values)
        if data.format == "bsr" and data.blocksize != (1, 1) and not values.all():
            warn("the zeros in a BSR matrix's blocks are taken as padding; to observe zeros, give CSR", DataWarning)
            seen &= values != 0
        rows, columns, values = (a if seen.all() else a[seen] for a in (stored.row, stored.col, values))
    else:
        if is_pandas(data) and data.ndim == 2 and "rating" in map(str.lower, map(str, data.columns[2:4])):
            warn("data has a column named rating; for triplets, pass Ratings(users, items, ratings)", DataWarning)
        table = real_array(data, "data", ndim=2, allow_nan=True)
        _warn_of_other_columns(table, data.columns if is_pandas(data) else range(table.shape[1]))
        if is_pandas(data):
            row_labels, column_labels = data.index, data.columns
            require_unique(row_labels, "the index of data")
            require_unique(column_labels, "the header of data")
        rows, columns = np.nonzero(~np.isnan(table))
        values, shape = table[rows, columns], (table.shape[0], table.shape[1])
    if len(values) == 0:
        raise ValueError("data has no observed cell")
    rows, kept_rows = _compacted(rows, shape[0], described[0] is not None)
    columns, kept_columns = _compacted(columns, shape[1], described[1] is not None)
    cells = _distinct(Cells(rows, columns, values.astype(float, copy=False), (len(kept_rows), len(kept_columns))))
    return Observations(cells, shape, kept_rows, kept_columns, row_labels, column_labels)


_MOST_SWEEPS, _SETTLED = 100, 1e-10
BIAS_RIDGE = 5.0  # A bias is shrunk as if its row or column had this many more cells, all at the mean.


@dataclass
class Baseline:
    """B = mean + row bias + column bias."""

    mean: float
    rows: Array
    columns: Array

    @staticmethod
    def of(cells: Cells, biases: bool) -> "Baseline":
        """Minimises Σ(value − B)² + BIAS_RIDGE·‖biases‖², by alternating between rows and columns."""
        height, width = cells.shape
        if not biases:
            return Baseline(0.0, np.zeros(height), np.zeros(width))
        mean = float(cells.values.mean())
        centred, pattern = cells.sparse(cells.values - mean), cells.sparse(np.ones(len(cells.values)))
        row_sums, column_sums = centred.sum(axis=1), centred.sum(axis=0)
        row_counts, column_counts = pattern.sum(axis=1) + BIAS_RIDGE, pattern.sum(axis=0) + BIAS_RIDGE
        rows, columns = np.zeros(height), np.zeros(width)
        for _ in range(_MOST_SWEEPS):
            before, columns = columns, (column_sums - pattern.T @ rows) / column_counts
            rows = (row_sums - pattern @ columns) / row_counts
            # Moving a constant from the rows to the columns changes only the ridge, and converges slowest.
            shift = (rows.sum() - columns.sum()) / (height + width)
            rows, columns = rows - shift, columns + shift
            if np.abs(columns - before).max() <= _SETTLED * np.abs(columns).max():
                break
        return Baseline(mean, rows, columns)

    def at(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.mean + self.rows[rows] + self.columns[columns])
