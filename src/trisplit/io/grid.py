"""A grid of cells that remember where they stood."""

import datetime
import functools
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from trisplit._checks import Array, ArrayLike
from trisplit.io.source import Source

Cell: TypeAlias = str | float
Choice: TypeAlias = slice | list[int] | Array | np.bool_  # NumPy types `any` along an axis as perhaps a scalar.


@dataclass
class Grid:
    """Cells hold trimmed text, or floats where the format has numbers. An empty cell is ""."""

    source: Source
    cells: Array
    row_numbers: Array
    column_numbers: Array
    delimiter: str | None = None
    codes: dict[int, Array] = field(default_factory=dict)  # By column and row number: equal where the cells are.

    @staticmethod
    def of(source: Source, values: ArrayLike) -> "Grid":
        with np.errstate(invalid="ignore"):  # Testing for NaN sets the flag.
            cells = np.frompyfunc(plain, 1, 1)(np.asarray(values, object))
        return Grid(source, cells, np.arange(1, len(cells) + 1), np.arange(1, cells.shape[1] + 1))

    @functools.cached_property
    def filled(self) -> Array:
        return np.asarray(self.cells != "")

    def part(self, rows: Choice = slice(None), columns: Choice = slice(None)) -> "Grid":
        rows, columns = (
            slice(None) if isinstance(a, np.ndarray) and a.dtype == bool and a.all() else a for a in (rows, columns)
        )
        cells = self.cells[rows][:, columns]
        part = replace(
            self, cells=cells, row_numbers=self.row_numbers[rows], column_numbers=self.column_numbers[columns]
        )
        if "filled" in vars(self):
            part.filled = self.filled[rows][:, columns]
        return part

    def packed(self) -> "Grid":
        """Without any empty row or column."""
        return self.part(self.filled.any(axis=1), self.filled.any(axis=0))

    def trimmed(self) -> "Grid":
        """Without the empty rows and columns around it."""
        if not self.filled.any():
            raise self.source.error("the file holds no data")
        rows, columns = (np.flatnonzero(self.filled.any(axis=axis)) for axis in (1, 0))
        return self.part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))

    def distinct(self, column: int) -> tuple[Array, list[Cell]]:
        """A code for each cell of the column, and the distinct cells in the order of their first appearance."""
        cells, known = self.cells[:, column], self.codes.get(self.column_numbers[column])
        if known is None:
            codes, found = pd.factorize(cells)
            return codes, found.tolist()
        codes, first = known[self.row_numbers - 1], np.full(known.max() + 1, len(cells))
        np.minimum.at(first, codes, np.arange(len(cells)))
        return first.argsort().argsort()[codes], cells[np.sort(first[first < len(cells)])].tolist()

    def place(self, row: int, column: int) -> str:
        return f"row {self.row_numbers[row]}, column {self.column_numbers[column]}"


def label(cell: Cell) -> str:
    """A cell as a name. The apostrophe that keeps a spreadsheet from running it is not part of it."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return str(cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell)


def plain(value: object) -> Cell:
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff")
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool | np.bool_) or (isinstance(value, int | np.integer) and abs(int(value)) > 2**53):
        return str(value)
    return float(value) if isinstance(value, int | float | np.number) else str(value)
