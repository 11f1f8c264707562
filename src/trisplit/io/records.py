"""Tables with a row for each record and columns of any kind, whose cells are kept as they were written."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.arrays import read_array
from trisplit.io.columns import Column, Kind, is_text, names_labels
from trisplit.io.dates import is_date
from trisplit.io.grid import Grid, label
from trisplit.io.numbers import decimal_mark_of, is_gap, read_numbers
from trisplit.io.sections import read_whole
from trisplit.io.source import Hints, Source
from trisplit.io.tables import has_header_of_numbers, lacks_its_corner
from trisplit.problems.labels import listed, names_identifiers

_CODE = r"0\d+|-?\d{16,}"  # Such as 007, or more digits than a quantity has.


@dataclass
class Records:
    body: Grid
    header: list[str] | None
    numeric: list[int]  # The columns that hold quantities,
    values: Array  # and those, with NaN for gaps.

    @property
    def names(self) -> list[str]:
        return self.header or [str(place + 1) for place in range(self.body.cells.shape[1])]

    @property
    def decimal(self) -> str:
        return decimal_mark_of(self.body.part(columns=self.numeric))


def _has_header(grid: Grid) -> bool:
    """Text above numbers is a name. Without any, the first row is a header if it is pandas' 0, 1, 2, …"""
    if grid.source.hints.header is not None or grid.source.format == "frame":
        return grid.source.hints.header is not False
    body, top = grid.part(slice(1, None)), grid.cells[0]
    kinds = [Column(body, place).kind for place in range(len(top))]
    named = any(is_text(cell) and not is_date(cell) and kind is not Kind.TEXT for cell, kind in zip(top, kinds))
    counted = [label(cell) for cell in top[int(top[0] == "") :]]
    return (
        named
        or has_header_of_numbers(grid)
        or all(map(is_text, top))
        or (len(counted) > 2 and counted == [str(i) for i in range(len(counted))])
    )


def _has_codes(cells: list[str]) -> bool:
    """Whether cells such as PC 1759 stand among whole numbers. One alone may be a misprint."""
    others = [cell for cell in cells if not (cell.isdigit() or is_gap(cell))]
    return len(others) > 1 and all(map(is_text, others)) and sum(bool(re.search(r"\d", cell)) for cell in others) > 1


def _has_row_names(grid: Grid) -> bool:
    if not lacks_its_corner(grid.cells[0]) or grid.filled[1:, -1].mean() <= 0.5:
        return False
    first = Column(grid.part(slice(1, None)), 0)
    if len(first.distinct[1]) < len(first.cells) or not (first.is_whole or first.kind is not Kind.NUMBERS):
        raise grid.source.error("the header has one name too few; name the last column, or give --no-row-labels")
    return True


def _is_quantity(column: Column, place: int) -> bool:
    cells = [cell for cell in column.distinct[1] if isinstance(cell, str)]
    is_code = (
        any(cell.lower() in ("true", "false") for cell in cells)
        or pd.Series(cells, dtype=str).str.fullmatch(_CODE).any()
        or names_identifiers(column.name)
        or _has_codes(cells)
    )
    is_label = (
        place == 0
        and column.name is not None
        and names_labels(column.name)
        and len(column.distinct[1]) == len(column.cells)
        and not any(map(is_gap, cells))
    )
    return column.kind in (Kind.NUMBERS, Kind.EMPTY) and not (is_code or is_label)


def read_records(path: Path, hints: Hints, exclude: list[str] | None = None) -> Records:
    source = Source(path, hints)
    if source.is_array:
        grid, has_header = Grid.of(source, read_array(source, 40)), False
    else:
        grid = read_whole(source)
        has_header = len(grid.cells) > 1 and _has_header(grid)
        if not has_header and hints.header is None:
            source.notice("the first row is read as data; if it is a header, give --header")
    if has_header and hints.row_labels is not False and _has_row_names(grid):
        source.notice("the header is one name short, so the first column is taken for row names, as R writes them")
        grid.cells[0], source.indexed = np.roll(grid.cells[0], 1), True
    body, header = (
        grid.part(slice(int(has_header), None)),
        [label(cell) for cell in grid.cells[0]] if has_header else None,
    )
    records = Records(body, header, [], np.zeros(0))
    if unknown := [name for name in exclude or () if name not in records.names]:
        raise source.error(f"--exclude {listed(unknown)}: the columns are {listed(records.names, 20)}")
    labelled = hints.row_labels or (source.indexed and hints.row_labels is None)
    records.numeric = [
        place
        for place, name in enumerate(records.names)
        if _is_quantity(Column(body, place, name if header else None), place + (hints.row_labels is False))
        and not (name in (exclude or ()) or (labelled and place == 0))
    ]
    if source.frame is not None:  # Its types say which columns are numbers.
        kinds = [dtype.kind for dtype in source.frame.dtypes]
        kinds = ["O"] * (len(records.names) - len(kinds)) + kinds
        records.numeric = [place for place in records.numeric if kinds[place] in "fiu"]
    names = [records.names[place] for place in records.numeric]
    try:
        records.values = read_numbers(body.part(columns=records.numeric), names)
    except ValueError as error:
        advice = "" if exclude is None else ". --exclude keeps a column as it is"
        raise ValueError(f"{error}{advice}") from None
    return records


def read_features(path: Path, hints: Hints) -> Labelled:
    """A frame of numbers and text, indexed by the text of the first column."""
    records = read_records(path, dataclasses.replace(hints, row_labels=True))
    cells, source = records.body.cells, records.body.source
    if cells.shape[1] < 2:
        raise source.error("features need a column of identifiers and at least one more; is --delimiter needed?")
    columns: dict[int, Labelled] = {
        j: [None if is_gap(c) else label(c) for c in cells[:, j]] for j in range(1, cells.shape[1])
    }
    table = pd.DataFrame(columns | dict(zip(records.numeric, records.values.T)), [label(cell) for cell in cells[:, 0]])
    for row in table.index.duplicated().nonzero()[0][:1]:
        raise source.error(f"row {records.body.row_numbers[row]}: {table.index[row]!r} is listed twice")
    return table.set_axis(records.names[1:], axis=1)
