"""Simple returns from a file of prices, returns or price relatives."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trisplit._checks import Array
from trisplit.io.dates import is_date, periods_per_year, read_dates
from trisplit.io.source import Hints, Source
from trisplit.io.tables import Table, checked_names, read_array, read_table
from trisplit.problems.labels import listed

_WANTED_FIELDS = (("adjclose", "adjustedclose", "adjusted"), ("close", "closelast", "pxlast"))
_FIELDS = {"open", "high", "low", "volume", *_WANTED_FIELDS[0], *_WANTED_FIELDS[1]}
_FIELD_IN_NAME = r"(adj(?:usted)?[ ._]?close|adjusted|close|open|high|low|volume)"


@dataclass
class Returns:
    frame: Any
    kind: str
    periods_per_year: float | None
    rows_used: str


def _field(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.lower())


def _fields_and_tickers(table: Table, stem: str) -> tuple[list[str], list[str]] | None:
    """For a market-data download, which field of which ticker each column holds."""
    # A merged cell has its text in its first column only.
    rows = [pd.Series(row).replace("", None).ffill().fillna("").tolist() for row in table.headers[-2:]]
    for place, row in enumerate(rows):
        if sum(_field(name) in _FIELDS for name in row) >= 0.5 * len(row):
            return [_field(name) for name in row], rows[1 - place] if len(rows) == 2 else [stem] * len(row)
    for pattern, field in ((rf"(.+?)[ ._]{_FIELD_IN_NAME}", 2), (rf"{_FIELD_IN_NAME}[ ._](.+)", 1)):
        matches = [m for name in table.names or [] if (m := re.fullmatch(pattern, name, re.IGNORECASE))]
        if matches and len(matches) == len(table.names or []):
            return [_field(match[field]) for match in matches], [match[3 - field] for match in matches]
    return None


def _closing_prices(table: Table, source: Source) -> Table | None:
    found = _fields_and_tickers(table, source.path.stem)
    if found is None:
        return None
    fields, tickers = found
    chosen: dict[str, int] = {}
    for wanted in _WANTED_FIELDS:
        for column, (field, ticker) in enumerate(zip(fields, tickers)):
            if field in wanted and (table.body.cells[:, column] != "").any():
                chosen.setdefault(ticker, column)
    if not chosen:
        raise source.error("this looks like market data, but has no Close or Adj Close column")
    adjusted = sum(fields[column] in _WANTED_FIELDS[0] for column in chosen.values())
    source.notice(
        f"market data: using the adjusted close of {adjusted} asset(s), the close of {len(chosen) - adjusted}"
    )
    return replace(table, body=table.body.part(columns=list(chosen.values())), headers=[list(chosen)])


def _kind(source: Source, values: Array) -> str:
    """Prices wander, while returns scatter around 0 and relatives around 1."""
    flags = "give --kind prices, returns, relatives or percent"
    with np.errstate(all="ignore"):
        frame = pd.DataFrame(values)
        levels, jumps = frame.median(), frame.diff().abs().median()
        # About 1 for independent draws, and far less for a walk.
        roughness = float((frame.diff().std() / frame.std() / np.sqrt(2)).median())
    if (values <= 0).sum() > 0.05 * np.isfinite(values).sum() and not (levels.abs() > 5 * jumps).all():
        if ((frame.min() > 0) & (levels > 5 * jumps) & (levels > 2)).any():
            raise source.error("some columns look like prices and others like returns; leave some out with --exclude")
        if np.nanmin(values) < -1 or frame.std().median() > 0.4:
            raise source.error("values this large cannot be simple returns; if 1.5 means 1.5%, give --kind percent")
        return "returns"
    if levels.between(0.7, 1.4).all():
        if (len(values) >= 20 and roughness < 0.6) or (values[0] == 1).all():
            return "prices"
        straddles = ((frame.min() <= 1) & (frame.max() >= 1)).mean() >= 0.5
        if straddles and len(values) >= 20 and roughness > 0.75:
            return "relatives"
        raise source.error(f"values near 1 may be prices or price relatives; {flags}")
    if np.nanmax(values) >= 1 and (jumps / levels).median() > 0.4:
        raise source.error(f"these values jump too much for prices, and may be returns in percent; {flags}")
    if np.nanmax(values) >= 1 or (len(values) >= 20 and roughness < 0.6):
        return "prices"
    if np.nanmin(values) <= 0 or ((jumps / levels).median() > 0.25 and np.nanmax(values) < 0.5):
        return "returns"
    raise source.error(f"small positive values may be prices or returns; {flags}")


def _in_time_order(source: Source, table: Table, values: Array) -> tuple[Array, Any]:
    """The order of the rows, without repeats, and their dates if those are certain."""
    labels, numbers = table.row_labels, table.body.row_numbers
    if labels is None or sum(map(is_date, labels)) <= 0.5 * len(labels):
        counts = [int(name) for name in labels or [] if name.isdigit()]  # Years, or a spreadsheet's day numbers.
        if labels and len(counts) == len(labels):
            return np.argsort(counts, kind="stable"), None
        source.notice("no dates were found, so the rows are taken to run from oldest to newest")
        return np.arange(len(values)), None
    dates, certain = read_dates(source, labels, numbers)
    order = np.argsort(dates.to_numpy(), kind="stable")
    if (np.diff(order) < 0).any():
        source.notice("the rows were put in order of date")
    repeated = dates[order].duplicated()
    for place in np.flatnonzero(repeated):
        first, second = order[place - 1], order[place]
        if not np.array_equal(values[first], values[second], equal_nan=True):
            raise source.error(f"rows {numbers[first]} and {numbers[second]} have the same date, {labels[first]}")
    if repeated.any():
        source.notice(f"{repeated.sum()} repeated row(s) were left out")
    return order[~repeated], dates if certain else None


def _table_of(source: Source) -> tuple[Table, bool]:
    table = read_table(source)
    if table.row_labels and not is_date(table.row_labels[-1]):
        if table.names and sum(map(is_date, table.names)) > 0.5 * len(table.names):
            raise source.error("the dates run across the top; transpose the table, so that each row is a period")
        if 2 * len(set(table.row_labels)) <= len(table.row_labels) and len(set(table.row_labels)) > 1:
            raise source.error("this has a row for each date and asset; pivot it, so that each asset is a column")
    closes = _closing_prices(table, source)
    return closes or table, closes is not None


def read_returns(path: Path, hints: Hints, kind: str | None, exclude: Sequence[str] = ()) -> Returns:
    source, table = Source(path, hints), None
    if source.format in ("npy", "mtx"):
        values = read_array(source, 40)
    else:
        table, market_data = _table_of(source)
        kind = kind or ("prices" if market_data else None)
        values = np.empty(table.body.cells.shape)
    names = (table and checked_names(table, table.names)) or [str(i + 1) for i in range(values.shape[1])]
    if set(exclude) - set(names):
        raise source.error(f"--exclude names {listed(sorted(set(exclude) - set(names)))}, which the file lacks")
    columns = [i for i, name in enumerate(names) if name not in exclude]
    names = [names[i] for i in columns]
    if table is None:
        values, order, dates = values[:, columns], np.arange(len(values)), None
    else:
        table = replace(table, body=table.body.part(columns=columns), headers=[names] if table.headers else [])
        values = table.numbers()
        order, dates = _in_time_order(source, table, values)
    if not np.isfinite(values).any():
        raise source.error("there are no numbers")

    def where(row: int, column: int) -> str:
        return f"{table.body.place(row, column)} ({names[column]})" if table else f"row {row + 1}, column {column + 1}"

    if kind is None and len(values) == len(names) > 1 and np.allclose(values, values.T, equal_nan=True):
        raise source.error("this is a symmetric matrix; for a covariance give --kind covariance")
    kind = kind or _kind(source, values[order])
    lowest = {"prices": 1e-300, "relatives": 0.0, "returns": -1.0, "percent": -100.0}[kind]
    for row, column in np.argwhere((values < lowest) | np.isinf(values))[:1]:
        raise source.error(
            f"{where(row, column)}: {values[row, column]:g} is impossible for {kind}; "
            "correct it, leave a gap empty, or give the right --kind"
        )
    frame = _complete_rows(source, pd.DataFrame(values, columns=names).iloc[order], kind)
    ends = frame.index[[0, -1]]
    first, last = (table.row_labels[i] if table and table.row_labels else f"row {i + 1}" for i in ends)
    used = f"{len(frame):,} of {len(order):,} rows, {first} to {last}"
    source.notice(f"read as {kind} of {frame.shape[1]:,} asset(s); using {used}")
    per_year = None if dates is None else periods_per_year(dates[frame.index])
    returns = {"prices": (frame / frame.shift() - 1).iloc[1:], "relatives": frame - 1, "percent": frame / 100}
    return Returns(returns.get(kind, frame), kind, per_year, used)


def _complete_rows(source: Source, frame: Any, kind: str) -> Any:
    """The rows in which every asset has a value. A return from prices then spans any gap."""
    empty = frame.columns[frame.isna().all()]
    if len(empty):
        source.notice(f"left out {listed(empty)}, with no data")
    frame = frame.drop(columns=empty)
    complete, gaps = frame.dropna(), frame.isna().sum().sort_values(ascending=False)
    worst = listed([f"{name} ({count:,})" for name, count in gaps.items() if count], 3)
    if len(complete) < 2 + (kind == "prices"):
        advice = f"; most gaps are in {worst}, which --exclude leaves out" if worst else ""
        raise source.error(f"only {len(complete)} row(s) have a value for every asset, too few for a variance{advice}")
    if len(complete) < len(frame):
        source.notice(f"rows with a gap are left out; most gaps are in {worst}, which --exclude leaves out")
    return complete
