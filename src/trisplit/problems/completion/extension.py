"""New rows, columns and cells for a fitted model: each row's bias and factors are one ridge solve."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from trisplit._checks import Array, Labelled
from trisplit._errors import DataWarning, warn
from trisplit.problems.completion.axis import Axis, Expectation
from trisplit.problems.completion.clicks import Clicked
from trisplit.problems.completion.factors import Point
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.observations import (
    BIAS_RIDGE,
    Cells,
    Observations,
    identifiers_of,
    warn_of_values_outside,
)

_WELL_KNOWN = 50  # Cells. A column that came after the fit keeps learning until it has this many.


def _balanced(model: Fitted) -> tuple[Axis, Axis]:
    """The ridge solves need factors that share the singular values evenly. Only the plain prior's may not."""
    rows, columns = model.rows, model.columns
    if model.is_balanced:
        return rows, columns
    point = Point(rows.factors, columns.factors, rows.biases, columns.biases).balanced()[0]
    return (
        Axis(rows.identifiers, rows.biases, point.left, Expectation.plain(len(columns.biases), point.rank)),
        Axis(columns.identifiers, columns.biases, point.right, Expectation.plain(len(rows.biases), point.rank)),
    )


def _widened(axis: Axis, named: Labelled, table: Labelled, name: str) -> tuple[Axis, Array]:
    """With the identifiers that are new, at what their features lead one to expect; and where the old ones now are."""
    expected, known = axis.expectation, axis.identifiers
    if table is not None and not expected.encoding.columns:
        raise ValueError(f"the model was fitted without {name}")
    named = named if table is None else np.concatenate([named, table.index[~table.index.isin(named)]], dtype=object)
    named = np.asarray(named.tolist()) if isinstance(known, np.ndarray) else named
    new = named[axis.positions(np.asarray(named)) < 0]
    factors = expected.encoding.rows_for(table, new, name) @ expected.weights[expected.hints.shape[1] :]
    biases, factors = np.append(axis.biases, np.zeros(len(new))), np.vstack([axis.factors, factors])
    if not isinstance(known, np.ndarray):
        import pandas as pd

        identifiers = known.append(pd.Index(new.tolist(), tupleize_cols=False)) if len(new) else known
        return Axis(identifiers, biases, factors, expected, axis.typical), np.arange(len(known))
    order = np.argsort(numbers := np.append(known, new), kind="stable")
    return Axis(numbers[order], biases[order], factors[order], expected, axis.typical), np.argsort(order)[: len(known)]


def _spread_out(array: Array, places: Array, size: int) -> Array:
    larger = np.zeros((size, array.shape[1]), array.dtype)
    larger[places] = array
    return larger


def _by_row(rows: Array, columns: Array, values: Array) -> Iterator[tuple[int, Array, Array]]:
    order = np.argsort(rows, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1) if len(rows) else ():
        yield int(rows[part[0]]), columns[part], values[part]


def _learn(
    model: Fitted, own: Axis, other: Axis, cells: tuple[Array, Array, Array], before: Callable[[int], Array]
) -> None:
    """Moves each row's bias and factors to their optimum. They were optimal for its cells ``before``.

    So those cells count by their curvature alone, and their values need not be kept.
    """
    expected, width = own.expectation, own.factors.shape[1]
    for i, columns, values in _by_row(*cells):
        earlier, count = before(i), len(before(i)) + len(columns)
        every = np.concatenate([earlier, columns])
        hints = expected.hints[every].mean(axis=0) - expected.hints[earlier].sum(axis=0) / max(len(earlier), 1)
        own.factors[i] += (shift := hints @ expected.weights[: len(hints)])
        design = np.column_stack([other.factors[every], np.full(count, float(model.has_biases))])
        misses = values - model.mean - own.biases[i] - other.biases[columns] - other.factors[columns] @ own.factors[i]
        misses = np.concatenate([-other.factors[earlier] @ shift, misses])
        ridge = np.append(np.full(width, model.penalty / (expected.unit * count**expected.power) ** 2), BIAS_RIDGE)
        change = np.linalg.solve(design.T @ design + np.diag(ridge), misses @ design)
        own.factors[i] += change[:width]
        own.biases[i] += change[width]


def _with_cells(
    model: Fitted, old_places: list[Array], shape: tuple[int, int], rows: Array, columns: Array
) -> tuple[Array, Array]:
    """The old and the new cells together, in CSR form."""
    counts = np.zeros(shape[0], np.int64)
    counts[old_places[0]] = np.diff(model.seen_starts)
    is_moved = (old_places[1] != np.arange(len(old_places[1]))).any()
    seen = np.insert(
        old_places[1][model.seen_columns] if is_moved else model.seen_columns,
        counts.cumsum()[np.sort(rows)],
        columns[np.argsort(rows, kind="stable")],
    )
    return np.append(0, (counts + np.bincount(rows, minlength=shape[0])).cumsum()), seen


def _raters(model: Fitted, old_places: list[Array], columns: Array) -> dict[int, Array]:
    """The rows that have a cell in each of these columns already."""
    if not len(columns):
        return {}
    cells = np.flatnonzero(np.isin(old_places[1], columns)[model.seen_columns])
    rows = old_places[0][model.seen_starts.searchsorted(cells, "right") - 1]
    return {column: found for column, found, _ in _by_row(old_places[1][model.seen_columns[cells]], rows, rows)}


def extended(model: Fitted, data: Observations | None, tables: tuple[Labelled, Labelled]) -> Fitted:
    """The fit's columns stay as they are, and so do the rows that get no new cell."""
    none = np.zeros(0, int)
    cells, named = (
        (Cells(none, none, np.zeros(0), (0, 0)), (none, none)) if data is None else (data.cells, identifiers_of(data))
    )
    warn_of_values_outside(cells.values, *(model.bounds or (-np.inf, np.inf)))
    pairs = [_widened(*parts) for parts in zip(_balanced(model), named, tables, ("row_features", "column_features"))]
    (rows, columns), old_places = [axis for axis, _ in pairs], [places for _, places in pairs]
    shape, formerly = (len(rows.biases), len(columns.biases)), np.full(len(rows.biases), -1)
    formerly[old_places[0]] = np.arange(len(old_places[0]))
    for axis, places, size in zip((rows, columns), old_places[::-1], shape[::-1]):
        axis.expectation = dataclasses.replace(
            axis.expectation, hints=_spread_out(axis.expectation.hints, places, size)
        )
    i, j = rows.positions(np.asarray(named[0]))[cells.rows], columns.positions(np.asarray(named[1]))[cells.columns]

    def before(row: int) -> Array:
        return old_places[1][model.seen_by(formerly[row])]

    counts, repeated = np.zeros(shape[1], int), np.zeros(len(i), bool)
    counts[old_places[1]] = model.popularity
    is_open = counts == 0
    is_open[old_places[1][model.open_columns]] = True
    for row, places, _ in _by_row(i, np.arange(len(i)), cells.values):
        repeated[places] = np.isin(j[places], before(row)) if formerly[row] >= 0 else False
    if repeated.any() and not isinstance(model, Clicked):
        warn(f"{repeated.sum():,} cell(s) were in the model already; the new value counts beside the old", DataWarning)
    if not isinstance(model, Clicked):  # Clicks need only be kept.
        known, raters = ~is_open[j], _raters(model, old_places, np.unique(j[is_open[j] & (counts[j] > 0)]))
        of_rows, of_columns = (i[known], j[known], cells.values[known]), (j[~known], i[~known], cells.values[~known])
        _learn(model, rows, columns, of_rows, lambda row: (old := before(row))[~is_open[old]])
        _learn(model, columns, rows, of_columns, lambda column: raters.get(column, none))
    elif (cells.values != 1).any():
        raise ValueError("the model is of clicks, so every new value must be 1")
    counts += np.bincount(j, minlength=shape[1])
    starts, seen = _with_cells(model, old_places, shape, i[~repeated], j[~repeated])
    tastes = None if model.known_tastes is None else _spread_out(model.known_tastes, old_places[1], shape[1])
    return dataclasses.replace(
        model,
        rows=rows,
        columns=columns,
        seen_starts=starts,
        seen_columns=seen,
        is_balanced=True,
        known_tastes=tastes,
        open_columns=np.flatnonzero(is_open & (counts > 0) & (counts < _WELL_KNOWN)),
    )
