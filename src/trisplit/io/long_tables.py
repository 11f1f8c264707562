"""Tables with a row for each cell: a date, an asset and a price; or a row, a column and a value."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled, require_memory
from trisplit.io.bars import named_price, price_by_values
from trisplit.io.columns import Column, Kind, names_dates, plain_name
from trisplit.io.dates import are_date_numbers, is_date, read_dates
from trisplit.io.gaps import USUAL_CODES
from trisplit.io.grid import Cell, Grid, label
from trisplit.io.numbers import is_gap, read_numbers
from trisplit.io.source import Source
from trisplit.io.tables import without_repeated_header
from trisplit.io.totals import without_totals

_ASSET_NAME = re.compile(r"ticker|symbol|tic|permno|isin|cusip|secid|code|asset|security|stock|fund|instrument|id|name")
_VALUE_NAME = re.compile(r"ret(urns?)?|(total|daily|monthly)returns?|value")
_WIDEST = 60  # Columns. A wider table has one for each asset.
_REPEATED = 0.75  # In a long table, at most this share of the rows bring a new date.
_ENOUGH_ROWS = 100_000  # To tell which column names the assets. They are taken by whole dates.
_MOSTLY_DISTINCT = 0.5  # Of the pairs of a date and an asset. The rest are repeats, which are checked.


def pivoted(grid: Grid, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The matrix, and for each of its cells the row of the grid that gave it. Repeats must agree."""
    require_memory(24 * shape[0] * shape[1], f"{grid.source.path}: a table of {shape[0]:,} × {shape[1]:,}")
    origins, known = np.full(shape[0] * shape[1], -1), np.flatnonzero(~np.isnan(values))
    places = (rows * shape[1] + columns)[known]
    origins[places] = known
    repeats = np.flatnonzero(origins[places] != known)
    for pair in np.column_stack([known[repeats], origins[places[repeats]]]):
        (first, second), (one, other) = grid.row_numbers[pair], values[pair]
        if one != other:
            raise grid.source.error(
                f"rows {first} and {second} repeat each other but disagree, with {one:g} and {other:g}; delete one"
            )
    if len(repeats):
        grid.source.notice(f"{len(repeats):,} repeated row(s) were left out")
    return np.append(values, np.nan)[origins].reshape(shape), origins.reshape(shape)


class Pivot(NamedTuple):
    frame: Labelled  # A row for each date, in order, and a column for each asset.
    row_numbers: Array  # For each cell.
    dated: bool  # Whether the dates are certain.
    are_prices: bool


def _moments(source: Source, column: Column, cells: list[Cell], row_numbers: Array) -> tuple[Labelled, bool]:
    texts = [label(cell) for cell in cells]
    if column.is_whole and all(text.isdigit() for text in texts):
        return pd.Index(map(int, texts)), False
    return read_dates(source, texts, row_numbers)


def _names_assets(column: Column) -> bool:
    return bool(_ASSET_NAME.fullmatch(plain_name(column.name or ""))) and (column.kind is Kind.TEXT or column.is_whole)


def _asset_column(columns: list[Column], dates: int) -> int | None:
    """The labels that tell apart the rows of one date."""
    days, count, best = columns[dates].distinct[0], len(columns[dates].cells), None
    stride = 1 + count // _ENOUGH_ROWS
    for place, column in enumerate(columns):
        named = _names_assets(column)
        if place == dates or (column.name and names_dates(column.name) and column.name != "T"):
            continue
        if not (column.kind is Kind.TEXT or (column.is_whole and (named or len(columns) == 3))):
            continue
        codes, distinct = column.distinct
        if 1 < len(distinct) <= count / 2:
            pairs = (days * len(distinct) + codes)[days % stride == 0]
            share = len(pd.unique(pairs)) / len(pairs)
            # Of two columns that both do, the one with fewer labels has followed an asset through a change of name.
            key = round(share, 2), named and plain_name(column.name or "") != "name", -len(distinct), -place
            best = max(best or key, key) if share > _MOSTLY_DISTINCT or named else best
    return None if best is None else -best[-1]


def _value_column(
    body: Grid, columns: list[Column], keys: tuple[int, int], price: str | None, of_returns: bool
) -> tuple[int, bool]:
    """Its place, and whether it is known to hold prices."""
    numeric = [
        j for j, column in enumerate(columns) if j not in keys and column.kind is Kind.NUMBERS and column.name != ""
    ]
    names = [columns[j].name or str(j + 1) for j in numeric]
    if price is not None or not numeric:
        if price not in names:
            raise body.source.error(
                f"--price takes one of the columns of numbers, which are: {', '.join(names) or 'none'}"
            )
        return numeric[names.index(price)], False
    named, found = [j for j, name in zip(numeric, names) if _VALUE_NAME.fullmatch(plain_name(name))], named_price(names)
    # CRSP's PRC is not adjusted for splits, and its RET is.
    if len(named) == 1 and (found is None or of_returns or plain_name(names[found]) == "prc"):
        return named[0], False
    if found is not None or len(numeric) == 1:
        return numeric[found or 0], found is not None and not of_returns
    rows = np.flatnonzero(columns[keys[1]].distinct[0] == 0)
    dates = _moments(body.source, columns[keys[0]], list(body.cells[rows, keys[0]]), body.row_numbers[rows])[0]
    if (found := price_by_values(body.part(rows[dates.argsort()], numeric), names, oldest_first=True)) is None:
        raise body.source.error(f"this has a row for each date and asset; name one of {', '.join(names)} with --price")
    return numeric[found], True


def read_long(grid: Grid, price: str | None, *, required: bool, of_returns: bool) -> Pivot | None:
    """``None`` if the table has a row for each date instead."""
    source, top = grid.source, grid.cells[0]
    if not (3 <= len(top) <= _WIDEST or required):
        return None
    grid = without_totals(without_repeated_header(grid.packed()))
    top = grid.cells[0]
    named = source.hints.header
    if named is None:  # A name can be a number, as pandas' 0, but every row of data holds a date.
        named = not any(is_date(label(cell)) or are_date_numbers([label(cell)]) for cell in top)
    body = grid.part(slice(int(named), None))
    columns = [Column(body, j, top[j] if named else None) for j in range(len(top))]
    # Periods may also be counted, as years or a spreadsheet's day numbers are.
    times = [j for j, c in enumerate(columns) if c.kind is Kind.DATES]
    times = times or [j for j, c in enumerate(columns) if names_dates(c.name or "") and c.is_whole]
    dated = times if all(len(columns[j].distinct[1]) <= _REPEATED * len(body.cells) for j in times) else []
    if any(_names_assets(column) and len(column.distinct[1]) > 1 for column in columns):  # Then any repeat will do.
        dated = dated or [j for j in times[:1] if len(columns[j].distinct[1]) < len(body.cells) - 1]
    dates = max(dated, key=lambda j: (names_dates(columns[j].name or ""), len(columns[j].distinct[1])), default=None)
    assets = None if dates is None else _asset_column(columns, dates)
    if dates is None or assets is None:
        if required:
            raise source.error("--layout long needs a column of dates that repeat, and one that names the assets")
        return None
    place, are_prices = _value_column(body, columns, (dates, assets), price, of_returns)
    titles = [columns[j].name or f"column {body.column_numbers[j]}" for j in (dates, assets, place)]
    source.notice(
        "a long table: taking {} as the date, {} as the asset and {} as its value; --price changes the last".format(
            *titles
        )
    )
    (day_codes, days), (asset_codes, names) = columns[dates].distinct, columns[assets].distinct
    for code in [code for code, name in enumerate(names) if name == "" or (is_gap(name) and not str(name).isupper())][
        :1
    ]:
        raise source.error(f"{body.place(int(np.argmax(asset_codes == code)), assets)}: the asset is not named")
    first_rows = np.zeros(len(days), np.intp)
    first_rows[day_codes[::-1]] = body.row_numbers[::-1]
    moments, certain = _moments(source, columns[dates], days, first_rows)
    order, index = pd.factorize(moments, sort=True)
    values = read_numbers(body.part(columns=slice(place, place + 1)), titles[2:], USUAL_CODES)[:, 0]
    matrix, origins = pivoted(body, order[day_codes], asset_codes, values, (len(index), len(names)))
    return Pivot(
        pd.DataFrame(matrix, index, [label(name) for name in names]), body.row_numbers[origins], certain, are_prices
    )
