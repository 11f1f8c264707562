"""Any tabular file as a grid of cells that remember where they stood."""

import datetime
import io
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from trisplit._checks import Array, require_memory
from trisplit.io.source import Source, require_package


@dataclass
class Grid:
    """Cells hold trimmed text, or floats where the format has numbers. An empty cell is ""."""

    source: Source
    cells: Array
    row_numbers: Array
    column_numbers: Array
    delimiter: str | None = None

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Grid":
        cells = self.cells[rows][:, columns]
        return Grid(self.source, cells, self.row_numbers[rows], self.column_numbers[columns], self.delimiter)

    def place(self, row: int, column: int) -> str:
        return f"row {self.row_numbers[row]}, column {self.column_numbers[column]}"


def label(cell: Any) -> str:
    """A cell as a name. The apostrophe that keeps a spreadsheet from running it is not part of it."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return str(cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell)


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most lines hold. Commas come late, because they may be decimal."""
    sample = [re.sub(r'"[^"]*"', "", line[:20_000]).strip(" ") for line in lines[:20] + lines[20:][-20:]]
    share = {c: sum(c in line for line in sample) / len(sample) for c in ("\t", "::", ";", "|", ",")}
    most = max(share.values())
    return next(c for c in share if share[c] >= 0.7 * most) if most >= 0.3 else " "


def _numbered_lines(source: Source) -> tuple[list[str], Array]:
    lines = source.text.split("\n")
    if '"' in source.text:  # A quoted cell may span lines.
        for i in range(len(lines) - 1):
            if lines[i].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[i]):
                for j in range(i + 1, min(i + 5, len(lines))):
                    if lines[j].count('"') % 2:
                        lines[i : j + 1] = [" ".join(lines[i : j + 1])] + [""] * (j - i)
                        break
    kept = np.fromiter((bool(line.strip()) and not line.startswith("# ") for line in lines), bool, len(lines))
    return [line for line, keep in zip(lines, kept) if keep], np.flatnonzero(kept) + 1


def _text_grid(source: Source) -> Grid:
    lines, numbers = _numbered_lines(source)
    source.text = ""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(source.hints.delimiter or "", source.hints.delimiter)
    if lines and re.fullmatch(r'"?sep=."?', lines[0], re.IGNORECASE):  # Excel's way to name the delimiter.
        delimiter, lines, numbers = delimiter or lines[0].strip('"')[4], lines[1:], numbers[1:]
    if not lines:
        raise source.error("the file holds no data")
    delimiter = delimiter or _delimiter(lines)
    width = max(len(line.split()) if delimiter == " " else line.count(delimiter) + 1 for line in lines)
    require_memory(40 * width * len(lines), f"a table of {len(lines):,} × {width:,} cells")
    text = "\n".join(lines)
    del lines
    separator = delimiter
    if len(delimiter) > 1:
        text, separator = text.replace(delimiter, "\t"), "\t"
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise source.error(f"a quotation mark is never closed, or the rows are uneven ({error})") from None
    cells = frame.fillna("").to_numpy(object)
    if re.search(r"[^\S\n\t]|[\u200b\ufeff]" if separator == "\t" else r"[^\S\n]|[\u200b\ufeff]", text):
        cells = np.frompyfunc(_plain, 1, 1)(cells)
    return Grid(source, cells, numbers[: len(cells)], np.arange(1, width + 1), delimiter)


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff")
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool | np.bool_) or (isinstance(value, int | np.integer) and abs(int(value)) > 2**53):
        return str(value)
    return float(value) if isinstance(value, int | float | np.number) else str(value)


def _grid_of(source: Source, values: Any) -> Grid:
    with np.errstate(invalid="ignore"):  # Testing for NaN sets the flag.
        cells = np.frompyfunc(_plain, 1, 1)(np.asarray(values, object))
    return Grid(source, cells, np.arange(1, len(cells) + 1), np.arange(1, cells.shape[1] + 1))


def _excel_grid(source: Source) -> Grid:
    require_package("openpyxl", "excel", "reading Excel")
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(source.data), data_only=True)
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise source.error(f"this is not a readable .xlsx workbook; unzip it if it is an archive ({error})") from None
    sheets = {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}
    wanted = source.hints.sheet
    if wanted not in sheets:
        tables = [name for name, sheet in sheets.items() if sheet.max_row > 1 and sheet.max_column > 1]
        tables = tables or [name for name, sheet in sheets.items() if any(map(any, sheet.values))]
        if not tables:
            raise source.error("the workbook is empty")
        if len(tables) > 1 or (wanted is not None and len(sheets) > 1):
            raise source.error(f"choose one of the sheets {', '.join(sheets)} with --sheet")
        wanted = tables[0]
    sheet = sheets[wanted]
    require_memory(200 * sheet.max_row * sheet.max_column, f"the sheet {wanted}")
    return _grid_of(source, list(sheet.values))


def _parquet_grid(source: Source) -> Grid:
    require_package("pyarrow", "parquet", "reading Parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(source.data))
    except (OSError, ValueError) as error:
        raise source.error(f"this is not a readable Parquet file ({error})") from None
    header = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    body = frame.to_numpy(object)
    if frame.index.name is not None or frame.index.nlevels > 1 or frame.index.dtype.kind != "i":
        names = [name or "" for name in frame.index.names]
        header = [names + row for row in header]
        body = np.hstack([frame.index.to_frame().to_numpy(object), body])
    grid = _grid_of(source, np.vstack([np.array(header, object), body]))
    source.hints = replace(source.hints, header=True)
    return grid


def read_grid(source: Source) -> Grid:
    """The cells, without the empty rows and columns around them."""
    grid = {"text": _text_grid, "excel": _excel_grid, "parquet": _parquet_grid}[source.format](source)
    filled = grid.cells != ""
    if not filled.any():
        raise source.error("the file holds no data")
    rows, columns = (np.flatnonzero(filled.any(axis=axis)) for axis in (1, 0))
    return grid.part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
