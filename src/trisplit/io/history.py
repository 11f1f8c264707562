"""One file's prices or returns, with a row for each period in order and a column for each asset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.arrays import read_array
from trisplit.io.bars import closing_prices
from trisplit.io.dates import is_date, read_dates
from trisplit.io.gaps import USUAL_CODES
from trisplit.io.grid import Grid
from trisplit.io.long_tables import read_long
from trisplit.io.sections import read_grid
from trisplit.io.source import Source
from trisplit.io.tables import Table, checked_names, read_table


@dataclass
class History:
    source: Source
    frame: Labelled  # Its index holds dates, labels or the rows' numbers.
    where: Callable[[int, str], str]  # The place in the file of a row's value for an asset.
    dated: bool = False  # Whether the index holds dates that are certain.
    kind: str | None = None  # Where the layout tells.
    excluded: Sequence[str] = ()


def _time_order(table: Table) -> tuple[Array, Labelled, bool]:
    """The order of the rows, their dates or labels, and whether those are dates that are certain."""
    source, labels = table.body.source, table.row_labels
    if labels is not None and table.dated:
        dates, certain = read_dates(source, labels, table.body.row_numbers)
        return np.argsort(dates.to_numpy(), kind="stable"), dates if certain else pd.Index(labels), certain
    if labels and 1 < len(set(labels)) <= len(labels) / 2:
        raise source.error("the row labels repeat, as in a long table, but no column holds dates")
    if labels and all(name.isdigit() for name in labels):  # Years, or a spreadsheet's day numbers.
        counts = pd.Index([int(name) for name in labels])
        return np.argsort(counts, kind="stable"), counts, False
    if table.names and 2 * sum(map(is_date, table.names)) > len(table.names):
        raise source.error("the dates run across the top; transpose the table, so that each row is a period")
    source.notice("no dates were found, so the rows are taken to run from oldest to newest")
    count = len(table.body.cells)
    return np.arange(count), pd.Index(labels) if labels else pd.RangeIndex(1, count + 1), False


def _without_repeats(table: Table, order: Array, index: Labelled, values: Array) -> Array:
    source, numbers, repeated = table.body.source, table.body.row_numbers, index[order].duplicated()
    for place in np.flatnonzero(repeated):
        first, second = order[place - 1], order[place]
        if not np.array_equal(values[first], values[second], equal_nan=True):
            raise source.error(f"rows {numbers[first]} and {numbers[second]} have the same date, but disagree")
    if repeated.any():
        source.notice(f"{repeated.sum()} repeated row(s) were left out")
    return np.asarray(order[~repeated])


def _from_wide(grid: Grid, layout: str | None, price: str | None, exclude: Sequence[str]) -> History:
    table = read_table(grid.source, grid=grid)
    order, index, dated = _time_order(table)
    closes = None if layout == "wide" else closing_prices(table, price, oldest_first=order[0] <= order[-1])
    table = closes or table
    names = checked_names(table, table.names) or [str(i + 1) for i in range(table.body.cells.shape[1])]
    kept = [name for name in names if name not in exclude]
    body = table.body.part(columns=[place for place, name in enumerate(names) if name not in exclude])
    values = replace(table, body=body, headers=[kept] if table.headers else []).numbers(USUAL_CODES)
    if (np.diff(order) < 0).any():
        grid.source.notice("the rows were put in order of date")
    order = _without_repeats(table, order, index, values) if table.dated else order
    frame = pd.DataFrame(values[order], index[order], kept)
    excluded = [name for name in names if name in exclude]
    return History(
        grid.source,
        frame,
        lambda row, name: body.place(order[row], kept.index(name)),
        dated,
        None if closes is None else "prices",
        excluded,
    )


def read_history(source: Source, layout: str | None, price: str | None, exclude: Sequence[str]) -> History:
    if source.is_array:
        values = read_array(source, 40)
        frame = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1), [str(j + 1) for j in range(values.shape[1])])
        history = History(source, frame, lambda row, name: f"row {row + 1}, column {name}")
    else:
        grid = read_grid(source)
        long = None if layout == "wide" else read_long(grid, price, required=layout == "long")
        if long is None:
            return _from_wide(grid, layout, price, exclude)
        place = long.frame.columns.get_loc
        kind = "prices" if long.are_prices else None
        history = History(
            source, long.frame, lambda row, name: f"row {long.row_numbers[row, place(name)]}", long.dated, kind
        )
    history.excluded = [name for name in exclude if name in history.frame]
    history.frame = history.frame.drop(columns=history.excluded)
    return history
