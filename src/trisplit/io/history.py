"""One file's prices or returns, with a row for each period in order and a column for each asset."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.arrays import read_array
from trisplit.io.bars import closing_prices
from trisplit.io.clocks import dated_blocks, with_one_clock
from trisplit.io.columns import names_dates
from trisplit.io.dates import is_date, read_dates
from trisplit.io.gaps import USUAL_CODES
from trisplit.io.grid import Grid
from trisplit.io.layouts import Fit, Layout, read_best
from trisplit.io.long_tables import Pivot, read_long
from trisplit.io.numbers import plain_numbers
from trisplit.io.sections import read_grid
from trisplit.io.source import Source
from trisplit.io.tables import Table, checked_names, read_table, without_repeated_header
from trisplit.io.totals import last_row_summary, summary_column, without_totals

_LONGEST_CYCLE = 53  # Smaller numbers out of order may be months or weeks that run through a new year.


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
    counts = None if labels is None else plain_numbers(np.array(labels, object))
    if labels and counts is not None and not np.isnan(counts).any():  # Years, or other counts of periods.
        index = pd.Index(counts if (counts % 1).any() else counts.astype(np.int64))
        is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        packed = [re.fullmatch(r"(\d\d?)(\d\d)((?:19|20)\d\d)", name) for name in labels]
        if not is_ordered and all(packed):
            spelt = ["/".join(parts.groups()) for parts in packed if parts]
            return _time_order(replace(table, row_labels=spelt, dated=True))
        if is_ordered or index.max() > _LONGEST_CYCLE:
            return np.argsort(index, kind="stable"), index, False
    if table.names and 2 * sum(map(is_date, table.names)) > len(table.names):
        raise source.error("the dates run across the top; transpose the table, so that each row is a period")
    found = (
        f"{labels[0]!r} is no date that can be read" if labels and names_dates(table.corner) else "no dates were found"
    )
    source.notice(f"{found}, so the rows are taken to run from oldest to newest")
    count = len(table.body.cells)
    return np.arange(count), pd.Index(labels) if labels else pd.RangeIndex(1, count + 1), False


def _without_repeats(table: Table, order: Array, index: Labelled, values: Array) -> Array:
    """Rows of one date fill each other's gaps, as a row that only announces a dividend has no price."""
    source, numbers, repeated = table.body.source, table.body.row_numbers, index[order].duplicated()
    for place in np.flatnonzero(repeated)[::-1]:
        first, second = order[place - 1], order[place]
        if (np.abs(values[first] - values[second]) > 0).any():
            raise source.error(f"rows {numbers[first]} and {numbers[second]} have the same date, but disagree")
        values[first] = np.fmax(values[first], values[second])
    if repeated.any():
        source.notice(f"{repeated.sum()} repeated row(s) were left out")
    return np.asarray(order[~repeated])


def _from_wide(grid: Grid, layout: str | None, price: str | None, exclude: Sequence[str]) -> History:
    table = read_table(grid.source, grid=with_one_clock(without_totals(without_repeated_header(grid.packed()))))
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
    is_unlabelled = table.row_labels is None or not table.row_labels[-1]
    if is_unlabelled and (summary := last_row_summary(values)):
        grid.source.notice(f"row {body.row_numbers[-1]} is the {summary} of those above it, and is left out")
        order = order[order != len(values) - 1]
    values = values[order]
    if found := summary_column(values):  # It may be an index, held on purpose.
        place, summary = found
        grid.source.notice(f"{kept[place]} is the {summary} of the other columns; if it is no asset, give --exclude")
    frame = pd.DataFrame(values, index[order], kept)
    excluded = [name for name in names if name in exclude]
    return History(
        grid.source,
        frame,
        lambda row, name: body.place(order[row], kept.index(name)),
        dated,
        None if closes is None else "prices",
        excluded,
    )


def _from_blocks(blocks: list[tuple[str, Grid]], layout: str | None, price: str | None) -> History:
    """Each block is read as a file of its own would be."""
    source, parts, owners = blocks[0][1].source, [], dict[str, tuple[History, str]]()
    for number, (title, grid) in enumerate(blocks, 1):
        part = _from_wide(grid, layout, price, ())
        if not part.dated:
            raise source.error("the assets have dates of their own, to be joined on; give --day-first or --month-first")
        for name in part.frame.columns:
            unnamed = part.frame.shape[1] == 1 and (title or name == source.stem or name in owners)
            if (new := (title or str(number)) if unnamed else name) in owners:
                raise source.error(f"two columns are named {new!r}; rename one")
            owners[new] = part, name
        parts.append(part)
    source.notice(f"{len(parts)} columns of dates each have their own values beside them, which are joined on them")
    frame = pd.concat([part.frame for part in parts], axis=1, sort=True).set_axis(list(owners), axis=1)

    def where(row: int, name: str) -> str:
        part, own_name = owners[name]
        return part.where(part.frame.index.get_loc(frame.index[row]), own_name)

    return History(source, frame, where, True, parts[0].kind)


def _from_long(source: Source, long: Pivot) -> History:
    def where(row: int, name: str) -> str:
        return f"row {long.row_numbers[row, long.frame.columns.get_loc(name)]}"

    return History(source, long.frame, where, long.dated, "prices" if long.are_prices else None)


def _layouts(
    grid: Grid, layout: str | None, price: str | None, exclude: Sequence[str], of_returns: bool
) -> Iterator[Layout[History]]:
    long = None if layout == "wide" else read_long(grid, price, required=layout == "long", of_returns=of_returns)
    yield Layout.found("a row for each date and asset", long and _from_long(grid.source, long))
    blocks = dated_blocks(grid)
    yield Layout.found("assets side by side", _from_blocks(blocks, layout, price) if blocks else None)
    yield Layout("a column for each asset", Fit.FALLBACK, lambda: _from_wide(grid, layout, price, exclude))


def read_history(
    source: Source, layout: str | None, price: str | None, exclude: Sequence[str], *, of_returns: bool
) -> History:
    """``of_returns`` says that the user expects returns, which matters if a long table has prices too."""
    if source.is_array:
        values = read_array(source, 40)
        frame = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1), [str(j + 1) for j in range(values.shape[1])])
        history = History(source, frame, lambda row, name: f"row {row + 1}, column {name}")
    else:
        history = read_best(source, _layouts(read_grid(source), layout, price, exclude, of_returns))
        if history.excluded:
            return history
    history.excluded = [name for name in exclude if name in history.frame]
    history.frame = history.frame.drop(columns=history.excluded)
    return history
