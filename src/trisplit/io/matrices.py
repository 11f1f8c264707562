"""Square matrices from files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled, require_memory
from trisplit.io.arrays import read_array
from trisplit.io.columns import plain_name
from trisplit.io.grid import Grid, label
from trisplit.io.layouts import Fit, Layout, read_best
from trisplit.io.printed import (
    from_blocks,
    from_list,
    from_named_rows,
    from_numbered,
    from_short_header,
    from_statistics,
    without_stars,
)
from trisplit.io.sections import read_grid, whole_grid
from trisplit.io.source import Hints, Source
from trisplit.io.tables import Table, checked_names, read_table
from trisplit.problems.nearest.common import BYTES_PER_ENTRY


def _mirrored(source: Source, values: Array, zero_triangle: bool) -> Array:
    """The whole matrix, if the file gives one triangle of it."""
    size, gaps = len(values), np.isnan(values)
    above = np.triu(np.ones((size, size), bool), 1)
    if size > 1 and (gaps == np.fliplr(above.T)).all():  # An upper triangle whose rows all start at the left.
        values = np.array([np.roll(row, i) for i, row in enumerate(values)])
        gaps = np.isnan(values)
    for absent, name in ((above, "lower"), (above.T, "upper")):
        zeros = zero_triangle and not values[absent].any() and values.T[absent].any()
        if size > 1 and (gaps[absent].all() or zeros):
            source.notice(f"only the {name} triangle is given, so it is mirrored")
            return np.where(absent, values.T, values)
    return values


def _labelled_table(grid: Grid | None) -> Table | None:
    if grid is None:
        return None
    grid = without_stars(grid)
    names = [label(cell) for cell in grid.cells[0, 1:]]
    return Table(grid.part(slice(1, None), slice(1, None)), [names], [label(cell) for cell in grid.cells[1:, 0]], "")


def _layouts(source: Source) -> Iterator[Layout[Table]]:
    yield Layout.found("a printout in blocks", _labelled_table(from_blocks(source)))
    whole = whole_grid(source)
    if len(whole.cells) > whole.cells.shape[1] - 2 > 0:
        yield Layout.found("SPSS's table", _labelled_table(from_statistics(whole)))
    yield Layout.found("SAS's table", _labelled_table(from_named_rows(whole)))
    yield Layout.found("a journal's table", _labelled_table(from_numbered(whole)))
    ordinary = without_stars(read_grid(source, whole))
    yield Layout.found("a triangle as R writes it", _labelled_table(from_short_header(ordinary)))
    yield Layout.found("a list of cells", _labelled_table(from_list(ordinary)))
    yield Layout("a table", Fit.FALLBACK, lambda: read_table(source, square=True, grid=ordinary))


def _with_empty_edge(values: Array, names: list[str] | None) -> Array:
    """A triangle with no diagonal and no row labels has an empty first or last row, which looks like no row."""
    if names is None or values.shape != (len(names) - 1, len(names)):
        return values
    lower, upper = (np.pad(values, (edge, (0, 0)), constant_values=np.nan) for edge in ((1, 0), (0, 1)))
    if np.isnan(lower[np.triu_indices(len(names))]).all():
        return lower
    return upper if np.isnan(upper[np.tril_indices(len(names))]).all() else values


def _aligned(source: Source, values: Array, rows: list[str], names: list[str]) -> tuple[Array, list[str]]:
    """The matrix with its rows in the order of its columns, and the labels of both."""
    if set(names) == set(rows):
        return values[[rows.index(name) for name in names]], names
    plain_rows, plain_names = ([plain_name(name) for name in labels] for labels in (rows, names))
    if set(plain_rows) == set(plain_names) and len(set(plain_names)) == len(names):  # R turns BRK-B into BRK.B.
        source.notice("the row and column labels differ in case or punctuation; those of the columns are used")
        return values[[plain_rows.index(name) for name in plain_names]], names
    if rows[:-1] == names[1:] and np.isnan(values[np.triu_indices(len(values), 1)]).all():
        return np.pad(values, ((1, 0), (0, 1)), constant_values=np.nan), [*names, rows[-1]]  # Below the diagonal.
    if names == [str(i + 1) for i in range(len(names))] and not set(names) & set(rows):  # As journals print them.
        return values, rows
    if set(names) & set(rows):
        odd = sorted(set(names) ^ set(rows))
        raise source.error(f"the row and column labels must be the same, but {odd[0]!r} is only one of them")
    source.notice("the row labels differ from the column labels, which are used for both")
    return values, names


def _has_reliabilities(table: Table, values: Array) -> bool:
    """Journals print them on the diagonal, in brackets, which elsewhere mean a negative number."""
    diagonal = values.diagonal()
    is_negative = bool(((diagonal >= -1) & (diagonal < 0)).all())
    return is_negative and sum(label(cell).startswith("(") for cell in table.body.cells.flat) == len(values)


def read_square(path: Path, hints: Hints, *, gaps: bool = False, zero_triangle: bool = False) -> Labelled:
    """An array, or a frame if there are labels. ``zero_triangle`` takes a triangle of zeros for an absent one."""
    source, table, names, rows = Source(path, hints), None, None, None
    if source.is_array:
        values = read_array(source, BYTES_PER_ENTRY)
    else:
        table = read_best(source, _layouts(source))
        names, rows = checked_names(table, table.names), table.row_labels
        values = table.numbers() if rows else _with_empty_edge(table.numbers(), names)
        require_memory(BYTES_PER_ENTRY * values.size, f"{source.path}: a matrix of this size")
    if values.shape[0] != values.shape[1]:
        advice = "; if labels are taken for numbers, give --header or --row-labels" if table else ""
        raise source.error(f"the matrix must be square, but is {values.shape[0]} × {values.shape[1]}{advice}")
    if names and rows:
        values, names = _aligned(source, values, rows, names)
    values = _mirrored(source, values, zero_triangle)
    if zero_triangle and table and _has_reliabilities(table, values):
        source.notice("the diagonal is in brackets, as reliabilities are, and is taken to be 1")
        np.fill_diagonal(values, 1.0)
    if zero_triangle and np.isnan(values.diagonal()).all() and np.nanmax(np.abs(values), initial=0) <= 1:
        source.notice("the diagonal is not given, and is taken to be 1")
        np.fill_diagonal(values, 1.0)
    unusable = np.isinf(values) | (np.isnan(values) & np.isnan(values.T) & (not gaps))
    if unusable.any():
        i, j = np.argwhere(unusable)[0]
        place = (
            table.body.place(i, j) if table and len(table.body.cells) == len(values) else f"row {i + 1}, column {j + 1}"
        )
        raise source.error(f"{place}: the entry is missing or infinite; a gap is not read as 0")
    values = np.where(np.isnan(values), values.T, values)
    labels = names or rows
    return values if labels is None else pd.DataFrame(values, labels, labels)
