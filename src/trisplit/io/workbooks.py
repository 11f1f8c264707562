"""A sheet of a workbook, a Parquet file or a frame, as a grid."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from trisplit._checks import Array, require_memory
from trisplit._errors import ignoring
from trisplit.io.grid import Grid
from trisplit.io.source import Source, require_package

_BYTES_PER_CELL = 200
_LARGEST_RECTANGLE = 2 * 10**7  # Cells, at about 100 bytes each.
_LONGEST_GAP = 100  # Empty rows or columns in a row that can still belong to a table.
UNSAVED = "a formula with no saved value, in cell "  # What such a cell holds in the grid, before its address.


class _Sheet(NamedTuple):
    name: str
    visible: bool
    cells: Callable[[], dict[tuple[int, int], object]]  # Those with a value, by row and column from 1.


def _xlsx_sheets(source: Source) -> list[_Sheet]:
    """By openpyxl, which unlike calamine tells an error or an unsaved formula from an empty cell."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)

    def cells(name: str, *, data_only: bool = True) -> dict[tuple[int, int], object]:
        sheet = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=data_only)[name]
        sheet.reset_dimensions()  # The stated size counts cells that have only a format.
        found = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None or cell.data_type == "str"]
        if not data_only:
            return {(cell.row, cell.column): UNSAVED + cell.coordinate for cell in found if cell.data_type == "f"}
        return (cells(name, data_only=False) if has_formulas else {}) | {(c.row, c.column): c.value for c in found}

    book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True)
    return [_Sheet(s.title, s.sheet_state == "visible", lambda s=s: cells(s.title)) for s in book.worksheets]  # type: ignore[misc]


def _check_extent(content: bytes) -> None:
    """Calamine fills the whole rectangle around an .ods sheet's values, and aborts the process if that does not fit."""
    row = column = height = width = 0
    for kind, attributes in re.findall(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*|/)?>", content):
        repeats = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', attributes)) else 1
        row = 0 if kind == b"table" else row + repeats * (kind == b"table-row")
        column = column + repeats if kind.endswith(b"cell") else 0
        if b"value-type" in attributes:
            height, width = max(height, row), max(width, column)
    if height * width > _LARGEST_RECTANGLE:
        raise MemoryError(f"its values reach row {height:,} and column {width:,}; delete the stray cells far out")


def _calamine_sheets(source: Source) -> list[_Sheet]:
    import python_calamine as calamine

    if (
        source.data.startswith(b"PK")
        and "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(source.data))).namelist()
    ):
        _check_extent(archive.read("content.xml"))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.data))

    def cells(name: str) -> dict[tuple[int, int], object]:
        rows = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
        return {(i, j): value for i, row in rows for j, value in enumerate(row, 1) if value != ""}

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    return [_Sheet(s.name, s.visible == calamine.SheetVisibleEnum.Visible, lambda s=s: cells(s.name)) for s in sheets]  # type: ignore[misc]


def _chosen(source: Source, sheets: Sequence[_Sheet]) -> dict[tuple[int, int], object] | str:
    """The cells of the sheet that is wanted, or why there is none."""
    names = ", ".join(sheet.name + ("" if sheet.visible else " (hidden)") for sheet in sheets)
    if source.hints.sheet is not None:
        named = [sheet for sheet in sheets if sheet.name == source.hints.sheet]
        return named[0].cells() if named else f"there is no sheet {source.hints.sheet!r}; the sheets are {names}"
    used = {sheet.name: cells for sheet in sheets if sheet.visible and (cells := sheet.cells())}
    tables = [name for name, cells in used.items() if all(len(set(axis)) > 1 for axis in zip(*cells))] or list(used)
    if len(tables) != 1:
        return f"choose one of the sheets {names} with --sheet" if tables else "the workbook is empty"
    if len(sheets) > 1 and (len(used) > 1 or not all(sheet.visible for sheet in sheets)):
        source.notice(f"reading the sheet {tables[0]}; --sheet chooses among {names}")
    return used[tables[0]]


def workbook_grid(source: Source) -> Grid:
    is_xlsx = source.data.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(source.data)).namelist()
    require_package(
        *(("openpyxl", "excel", "reading Excel") if is_xlsx else ("python_calamine", "excel", "reading .xls and .ods"))
    )
    try:
        with ignoring(module="openpyxl"):
            cells = _chosen(source, (_xlsx_sheets if is_xlsx else _calamine_sheets)(source))
    except MemoryError as error:
        raise source.error(str(error)) from None
    except Exception as error:  # The libraries let through whatever their zip and XML readers raise.
        raise source.error(
            f"this is not a readable workbook; it may be damaged or cut short, or have a password ({error})"
        ) from None
    if isinstance(cells, str) or not cells:
        raise source.error(cells or "the sheet is empty")  # type: ignore[arg-type]
    # Long empty stretches are cut down to one row or column, so a stray cell far away costs nothing.
    places = np.array(list(cells)).T
    kept = [_with_short_gaps(np.unique(axis)) for axis in places]
    require_memory(_BYTES_PER_CELL * len(kept[0]) * len(kept[1]), "the sheet")
    values = np.full((len(kept[0]), len(kept[1])), None)
    values[kept[0].searchsorted(places[0]), kept[1].searchsorted(places[1])] = list(cells.values())
    return Grid(source, Grid.of(source, values).cells, kept[0], kept[1])


def _with_short_gaps(used: Array) -> Array:
    spans = zip(used, np.append(used[1:], used[-1] + 1))
    return np.array(
        [place for start, end in spans for place in range(start, end if end - start <= _LONGEST_GAP else start + 2)]
    )


def frame_grid(source: Source) -> Grid:
    if (frame := source.frame) is None:
        require_package("pyarrow", "parquet", "reading Parquet")
        try:
            frame = pd.read_parquet(io.BytesIO(source.data))
        except Exception as error:  # pandas trusts the metadata, and fails on bad ones in many ways.
            raise source.error(f"this Parquet file is damaged or cut short ({error})") from None
    header = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    body = frame.to_numpy(object)
    source.indexed = frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))
    if source.indexed:
        names = [name or "" for name in frame.index.names]
        header = [names + row for row in header]
        body = np.hstack([frame.index.to_frame().to_numpy(object), body])
    source.hints, source.frame = replace(source.hints, header=True), frame
    return Grid.of(source, np.vstack([np.array(header, object), body]))
