"""The one table in a file, apart from its preamble, its footnotes, side calculations and other tables."""

import re
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit.io.columns import is_text
from trisplit.io.dates import is_date
from trisplit.io.grid import Grid, label
from trisplit.io.numbers import is_gap, is_number
from trisplit.io.source import Source
from trisplit.io.text import text_grid
from trisplit.io.workbooks import UNSAVED, frame_grid, workbook_grid

_DEEPEST_HEADER = 30  # Rows after a break within which a table's numbers begin.
_LONGEST_LOOK = 2000  # Rows that tell whether a column has numbers.
_WIDEST_LOOK = 50  # Cells of a row that tell what it is.
_DENSE, _SPARSE = 0.9, 0.5  # Shares of cells that are filled: in a table, and at most in the rows beside it.
_PHRASE, _SENTENCE = r"[ :#]", r"[:#]|^\*|(\S+ ){4}"  # What tells a last line of text from a label.
_SHORTEST_SERIES = 0.2  # Of the rows. A named column beside the table that ends sooner is a side calculation.


def _untrimmed(source: Source) -> Grid:
    grid = {"text": text_grid, "workbook": workbook_grid, "frame": frame_grid}[source.format](source)
    words = [code for code in source.hints.missing if is_text(code)]
    if words and (found := np.isin(grid.cells.astype(str), words)).any():
        source.notice(f"{', '.join(words)} stands for a gap in {found.sum():,} cell(s)")
        grid = Grid(source, np.where(found, "NA", grid.cells), grid.row_numbers, grid.column_numbers, grid.delimiter)
    return grid


def whole_grid(source: Source) -> Grid:
    return _untrimmed(source).trimmed()


def read_grid(source: Source, whole: Grid | None = None) -> Grid:
    """The table that is wanted, with its header."""
    table = _without_side_cells(_chosen_table(whole or whole_grid(source)))
    return _with_saved_values(_without_notes(_without_adjoining(table), _PHRASE))


def _with_saved_values(grid: Grid) -> Grid:
    if grid.source.format == "workbook":
        for cell in (cell for cell in grid.cells.flat if isinstance(cell, str) and cell.startswith(UNSAVED)):
            raise grid.source.error(
                f"there is {cell}; open the workbook in a spreadsheet and save it, or type the value"
            )
    return grid


def read_whole(source: Source) -> Grid:
    """The same for records, where a row may hold nothing but a name, and so look like a title or a note."""
    untrimmed = _untrimmed(source)
    whole = untrimmed.trimmed()
    if source.format != "workbook" and (count := (untrimmed.row_numbers > whole.row_numbers[-1]).sum()):
        source.notice(f"{count:,} empty row(s) at the end are left out")
    rows = whole.cells[whole.filled.any(axis=1)]
    has_header = whole.cells.shape[1] > 1 and bool(whole.filled[0, 1:].all())
    # Another table would begin with names where this one has numbers.
    numeric = [j for j in range(1, rows.shape[1]) if any(map(is_number, rows[1:_LONGEST_LOOK, j]))]
    if not has_header or source.hints.table or not numeric or any(all(map(is_text, row)) for row in rows[1:, numeric]):
        return read_grid(source, whole)
    return _with_saved_values(_without_notes(whole, _SENTENCE))


def _is_data(row: Array) -> bool:
    first, *rest = [cell for cell in row[:_WIDEST_LOOK] if cell != ""] or [""]
    numbers = sum(map(is_number, rest))
    return bool(numbers) and (is_number(first) or is_date(first) or 2 * numbers >= len(rest) - sum(map(is_gap, rest)))


def _is_header(row: Array) -> bool:
    rest = [cell for cell in row[1:_WIDEST_LOOK] if not is_gap(cell)]
    return bool(rest) and not is_date(label(row[0])) and not any(map(is_number, rest))


class _Section(NamedTuple):
    title: str
    start: int  # Of its header.
    end: int


def _runs(grid: Grid) -> list[tuple[int, int]]:
    """Stretches of rows between unusually wide gaps."""
    steps = np.diff(grid.row_numbers)
    breaks = np.flatnonzero(steps > np.median(steps[-1000:])) + 1 if len(steps) else np.zeros(0, int)
    return list(zip([0, *breaks], [*breaks, len(grid.cells)]))


def _sections(grid: Grid) -> list[_Section]:
    sections: list[_Section] = []
    runs, title, header = _runs(grid), "", None
    for start, end in runs if len(runs) < 0.3 * len(grid.cells) + 5 else ():
        first = next(
            (row for row in range(start, min(end, start + _DEEPEST_HEADER)) if _is_data(grid.cells[row])), None
        )
        if first is None:  # Prose; or a header that stands apart from its rows.
            title, header = _line(grid, end - 1), (start, end) if _is_header(grid.cells[end - 1]) else None
            if sections and end - start >= _DEEPEST_HEADER:
                sections[-1] = sections[-1]._replace(end=end)
            continue
        named = any(_is_header(grid.cells[row]) for row in range(start, first)) or (
            first > start and grid.cells[first, 0] == ""
        )
        if sections and not named:
            sections[-1] = sections[-1]._replace(end=end)
        else:
            # Below the header, a lone label is an empty row.
            headers = [row for row in range(start, first) if _is_header(grid.cells[row]) and grid.delimiter != " "]
            lone = [row for row in range(start, headers[-1] if headers else first) if _is_title(grid, row, first)]
            top = lone[-1] + 1 if lone else start if named or header is None else header[0]
            sections.append(_Section(_line(grid, lone[-1]) if lone else title, top, end))
        title, header = "", None
    return sections


def _is_title(grid: Grid, row: int, data: int) -> bool:
    """Lone text, or words that were split at their spaces and stand above the header."""
    if grid.delimiter == " ":
        return row < data - 1
    return bool(grid.filled[row].sum() == 1 and grid.filled[row, 0] and grid.filled[data].sum() > 1 and row < data - 1)


def _line(grid: Grid, row: int) -> str:
    return " ".join(label(cell) for cell in grid.cells[row] if cell != "")


def _chosen_table(whole: Grid) -> Grid:
    source, grid = whole.source, whole.part(whole.filled.any(axis=1))
    sections, wanted = _sections(grid), source.hints.table
    if len(sections) > 1 or (wanted or 1) > 1:
        listing = "; ".join(
            f"{number}: {title[:60] or 'untitled'} (rows {grid.row_numbers[start]} to {grid.row_numbers[end - 1]})"
            for number, (title, start, end) in enumerate(sections, 1)
        )
        if wanted is None or wanted > len(sections):
            raise source.error(f"it holds {max(len(sections), 1)} table(s); choose one with --table. {listing}")
        source.notice(f"reading table {wanted} of {len(sections)}, {sections[wanted - 1].title or 'untitled'}")
    if not sections:
        return whole
    _, start, end = sections[(wanted or 1) - 1]
    if len(sections) == 1:
        after = grid.part(slice(end, None))
        if any(is_number(cell) or is_date(cell) for cell in after.cells[:, 0] if cell != ""):  # Rows of gaps.
            end = len(grid.cells)
        for rows, where in ((grid.row_numbers[:start], "above"), (grid.row_numbers[end:], "below")):
            if len(rows):
                source.notice(f"{len(rows)} row(s) of text {where} the table are left out, from row {rows[0]}")
    first, last = whole.row_numbers.searchsorted(grid.row_numbers[[start, end - 1]])
    return whole.part(slice(first, last + 1)).trimmed()


def _without_side_cells(grid: Grid) -> Grid:
    """Drop the few cells that stand beyond an empty column from a table that has a header or is nearly full."""
    used = np.flatnonzero(grid.filled.any(axis=0))
    blocks = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
    if len(blocks) == 1:
        return grid
    main = max(blocks, key=lambda block: grid.filled[:, block].sum())
    table = grid.part(columns=main).packed()
    header = next((row for row in range(min(5, len(table.cells))) if _is_header(table.cells[row])), None)
    if header is None and table.filled.mean() < _DENSE:
        return grid
    kept, top = np.ones(grid.cells.shape[1], bool), grid.row_numbers.searchsorted(table.row_numbers[header or 0])
    for block in blocks:
        side = grid.part(columns=block)
        below = side.cells[top + 1 :][side.filled[top + 1 :]]
        named = header is not None and side.filled[top].all() and len(below) > 1 and not any(map(is_text, below[:1000]))
        named = named and (side.filled[-1].any() or side.filled.mean() > _SHORTEST_SERIES)
        if block is not main and not named and side.filled.any(axis=1).sum() <= max(_SPARSE * len(table.cells), 1):
            kept[block] = False
            row, column = np.argwhere(side.filled)[0]
            grid.source.notice(
                f"{side.filled.sum()} cell(s) beside the table are left out, from {side.place(row, column)}"
            )
    return grid.part(columns=kept).trimmed()


def _without_adjoining(grid: Grid) -> Grid:
    """Drop a few labelled figures right beside a table. A stray delimiter would shift a row instead."""
    width = int(np.flatnonzero(grid.filled[0])[-1]) + 1
    if width == grid.cells.shape[1] or width < 2 or not _is_header(grid.cells[0]):
        return grid
    side, rows = grid.part(columns=slice(width, None)), np.flatnonzero(grid.filled[:, width:].any(axis=1))
    are_figures = all(
        is_text(grid.cells[row, width]) and not is_text(grid.cells[row, width - 1]) for row in rows[:1000]
    )
    if len(rows) > _SHORTEST_SERIES * len(grid.cells) + 1 or not are_figures:
        return grid
    grid.source.notice(f"{side.filled.sum()} cell(s) beside the table are left out, from {side.place(rows[0], 0)}")
    return grid.part(columns=slice(width))


def _without_notes(grid: Grid, prose: str) -> Grid:
    """Drop lone lines of text above and below a wider table: titles, sources and the like."""
    filled = grid.filled
    if filled.shape[1] == 1:
        return grid

    def is_note(row: int) -> bool:
        cell = grid.cells[row, 0]
        return not filled[row, 1:].any() and (cell == "" or (is_text(cell) and not is_date(cell)))

    first, last = 0, len(filled) - 1
    while first < last and is_note(first):
        first += 1
    # A lone label below the table is an empty row of it, unless it reads like a sentence or stands apart.
    while first < last and is_note(last):
        apart = grid.row_numbers[last] - grid.row_numbers[last - 1] > 1 or not filled[last - 1].any()
        if filled[last, 0] and not apart and not re.search(prose, grid.cells[last, 0]):
            break
        last -= 1
    for row in [*range(first), *range(last + 1, len(filled))]:
        if filled[row, 0]:
            grid.source.notice(f"row {grid.row_numbers[row]} is taken for a note and left out")
    return grid.part(slice(first, last + 1)).trimmed()
