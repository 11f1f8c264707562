"""The columns that tell the time. However many there are, and however they are spelt, none is an asset."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from trisplit._checks import Array
from trisplit.io.columns import Column, Kind, is_text, names_dates, plain_name
from trisplit.io.dates import is_date
from trisplit.io.grid import Grid, label
from trisplit.io.numbers import is_gap, plain_numbers

_PARTS = {"year": "year", "jahr": "year", "month": "month", "monat": "month", "day": "day"}
_PARTS |= {"quarter": "quarter", "week": "week"}
_COUNTER = re.compile(r"n|no|nr|obs|row|index|count(er)?|unnamed0")
_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d")
_TICKERS = ("T", "DT", "DAY", "DATA", "TIME", "N", "NO", "NR", "ROW")
_DEEPEST_HEADER = 10
_FEWEST_ROWS = 5  # In fewer, a price may well rise throughout.
_LEFTMOST = 12  # Columns among which unnamed ones are looked at.
# Counts since an origin, which are believed from 1954 to 2064 for days, and from 1973 to 2096 for the others.
_COUNTS = [(20_000, 60_000, "D", "1899-12-30"), (1e8, 4e9, "s", "unix"), (1e11, 4e12, "ms", "unix")]


def _header_row(grid: Grid) -> int | None:
    """The last that names a time."""
    top = grid.cells[:_DEEPEST_HEADER]
    rows = [i for i, row in enumerate(top) if any(isinstance(cell, str) and names_dates(cell) for cell in row)]
    return rows[-1] if rows and rows[-1] + 1 < len(grid.cells) else None


def dated_blocks(grid: Grid) -> list[tuple[str, Grid]]:
    """If assets stand side by side, each with its own column of dates: their titles and tables."""
    row = _header_row(grid := grid.packed())
    if row is None:
        return []
    names = [re.sub(r"\d+$", "", plain_name(cell)) for cell in grid.cells[row]]  # pandas numbers repeated names.
    body = grid.part(slice(row + 1, None))
    starts = [j for j, name in enumerate(names) if names_dates(name) and Column(body, j, name).kind is Kind.DATES]
    ends = [*starts[1:], len(names)]
    if len(starts) < 2 or len({names[j] for j in starts}) > 1 or any(b - a < 2 for a, b in zip(starts, ends)):
        return []
    if any(Column(body, j).kind is Kind.NUMBERS and names[j] for j in range(starts[0])):
        raise grid.source.error("there are several columns of dates; put each before the prices that it belongs to")
    return [
        (
            next((label(cell) for cell in grid.cells[:row, start:end].flat if cell != ""), ""),
            grid.part(slice(row, None), slice(start, end)).packed(),
        )
        for start, end in zip(starts, ends)
    ]


def _runs_one_way(values: Array) -> bool:
    steps = np.diff(values)
    return len(values) >= _FEWEST_ROWS and bool((steps > 0).all() or (steps < 0).all())


def _is_clock(column: Column, name: str, *, is_needed: bool, is_ticker: bool) -> bool:
    """T and DAY are tickers too, so the values must agree with the name; the more so if the table has its dates."""
    values = plain_numbers(column.cells)
    if values is None:
        return name in _PARTS or all(re.fullmatch(r"\d\d?:\d\d.*", label(cell)) for cell in column.cells)
    is_whole = not (values % 1).any()
    if name in _PARTS and is_whole and (is_needed or not is_ticker):
        return True
    if _COUNTER.fullmatch(name) or is_ticker:
        return _runs_one_way(values) and set(np.abs(np.diff(values))) == {1} and values.min() in (0, 1)
    is_month = all(_MONTH.fullmatch(label(cell)) for cell in column.cells)
    return is_month or (_runs_one_way(values) and (is_needed or is_whole))


def _joint_dates(clocks: dict[str, Column], dates: Column | None) -> list[str] | None:
    """The dates that the clocks spell together, or that one of them counts."""
    texts = {_PARTS.get(name, name): [label(cell) for cell in column.cells] for name, column in clocks.items()}
    if dates is not None:
        joint = [f"{label(day)} {time}" for day, time in zip(dates.cells, texts.get("time", ()))]
        return joint if joint and len(dates.distinct[1]) < len(joint) and all(map(is_date, joint)) else None
    if "year" in texts and "month" in texts:
        joint = ["-".join(parts) for parts in zip(*(texts[part] for part in ("year", "month", "day") if part in texts))]
        return joint if all(map(is_date, joint)) else None
    if "year" in texts and "quarter" in texts:
        joint = [f"{year}Q{quarter[-1]}" for year, quarter in zip(texts["year"], texts["quarter"])]
        return joint if all(map(is_date, joint)) else None
    if "year" in texts and "week" in texts:  # No dates, but numbers in the right order.
        return [f"{year}0{week:0>2}" for year, week in zip(texts["year"], texts["week"])]
    for name, column in clocks.items():
        if all(map(_MONTH.fullmatch, texts[_PARTS.get(name, name)])):
            return [text.replace(".", "/") for text in texts[_PARTS.get(name, name)]]
        values = plain_numbers(column.cells)
        for least, most, unit, origin in () if _COUNTER.fullmatch(name) else _COUNTS:
            if values is not None and least < values.min() <= values.max() < most:
                return list(pd.to_datetime(values, unit=unit, origin=origin).round("s").strftime("%Y-%m-%d %H:%M:%S"))
    return None


def with_one_clock(grid: Grid) -> Grid:
    """The table with its time in the first column, and without any other column that counts the periods."""
    row = _header_row(grid)
    if row is None or grid.source.hints.row_labels is False:
        return grid
    body, names = grid.part(slice(row + 1, None)), [plain_name(cell) for cell in grid.cells[row]]
    timely = [j for j, name in enumerate(names) if names_dates(name) or _COUNTER.fullmatch(name)]
    columns = {j: Column(body, j, names[j]) for j in sorted({*timely, *range(min(_LEFTMOST, len(names)))})}
    dated = next((j for j, column in columns.items() if column.kind is Kind.DATES), None)
    clocks = [
        j
        for j in timely
        if columns[j].kind in (Kind.NUMBERS, Kind.TEXT)
        and _is_clock(columns[j], names[j], is_needed=dated is None, is_ticker=grid.cells[row, j] in _TICKERS)
    ]
    joint = _joint_dates({names[j]: columns[j] for j in clocks}, None if dated is None else columns[dated])
    if dated is None and joint is None:
        dated = next((j for j in clocks if len(columns[j].distinct[1]) == len(body.cells)), None)
    # A filtered frame keeps its old index, in a column with no name before the dates.
    clocks += [
        j for j in range(min(dated or 0, 1)) if all(map(is_gap, grid.cells[: row + 1, j])) and columns[j].is_whole
    ]
    first = clocks[0] if dated is None and clocks else dated
    if first is None or not clocks:
        return grid
    others = [j for j in clocks if j != first]
    for j in others:
        how = "is left out" if joint is None else "is part of the date, or left out"
        if names[j]:
            grid.source.notice(f"column {grid.column_numbers[j]} ({grid.cells[row, j]}) counts periods, and {how}")
    grid = grid.part(columns=[first, *(j for j in range(len(names)) if j not in (first, *others))])
    grid.source.indexed = True
    if joint is None:
        if first in clocks:
            grid.source.notice(
                f"{grid.cells[row, 0]} counts the periods, and is no asset; --no-row-labels changes that"
            )
        return grid
    if dated is None and not others and not is_text(body.cells[0, first]):
        grid.source.notice(f"{label(body.cells[0, first])} under {grid.cells[row, 0]} is read as {joint[0]}, and so on")
    cells = grid.cells.copy()
    cells[row + 1 :, 0] = joint
    return replace(grid, cells=cells, codes={})
