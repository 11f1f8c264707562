"""Finding the title, header, row labels and numbers in a grid."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from trisplit._checks import Array, require_memory
from trisplit.io.dates import is_date
from trisplit.io.grid import Grid, label, read_grid
from trisplit.io.numbers import is_gap, is_number, read_numbers
from trisplit.io.source import Source

_CORNER = re.compile(
    r"(unnamed: 0|#|no\.?|index|row|id|name|label|asset|ticker|symbol|(user|item|movie|customer)[ _]?(id)?"
    r"|date|datum|datetime|time(stamp)?|day|week|month|year|period|t|fecha|data)?",
    re.IGNORECASE,
)


_SUMMARY = re.compile(
    r"((grand )?totals?|sum|average|avg|mean|median|minimum|maximum"
    r"|st(an)?d(ard)?\.? ?(dev(iation)?)?|variance|volatility):?",
    re.IGNORECASE,
)


@dataclass
class Table:
    """``body`` holds the cells under the header and beside the row labels."""

    body: Grid
    headers: list[list[str]]  # From top to bottom; empty if there is no header.
    row_labels: list[str] | None
    corner: str

    @property
    def names(self) -> list[str] | None:
        return self.headers[-1] if self.headers else None

    def numbers(self) -> Array:
        return read_numbers(self.body, self.names)


def is_text(cell: Any) -> bool:
    return not is_gap(cell) and not is_number(cell)


def _mostly(cells: Sequence[Any] | Array, test: Any) -> bool:
    present = [cell for cell in cells if not is_gap(cell)]
    return bool(present) and sum(map(test, present)) > 0.5 * len(present)


def _counts_up(cells: Array) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as an index is."""
    names = [label(cell) for cell in cells]
    return len(names) >= 3 and any(names == [str(i + first) for i in range(len(names))] for first in (0, 1))


def without_notes(grid: Grid) -> Grid:
    """Drop lone lines of text above and below a wider table: titles, sources and the like."""
    filled = grid.cells != ""
    if filled.shape[1] == 1:
        return grid
    counts = filled.sum(axis=1)

    def is_note(row: int) -> bool:
        cell = grid.cells[row, filled[row].argmax()]
        return counts[row] == 0 or (counts[row] == 1 and filled[row, 0] and is_text(cell) and not is_date(cell))

    first, last = 0, len(counts) - 1
    while first < last and is_note(first):
        first += 1
    # A lone label below the table is an empty row of it, unless it reads like a sentence or stands apart.
    while first < last and is_note(last):
        apart = grid.row_numbers[last] - grid.row_numbers[last - 1] > 1 or counts[last - 1] == 0
        if counts[last] and not apart and not re.search(r"[ :#]", grid.cells[last, 0]):
            break
        if counts[last]:
            grid.source.notice(f"row {grid.row_numbers[last]} is taken for a note and left out")
        last -= 1
    used = np.flatnonzero(filled[first : last + 1].any(axis=0))
    return grid.part(slice(first, last + 1), slice(used[0], used[-1] + 1))


def _label_columns(grid: Grid) -> int:
    """How many leading columns hold labels, as far as their own cells show."""
    lower = grid.cells[len(grid.cells) // 2 :][-50:]
    count = int(grid.cells[0, 0] == "" and lower.shape[1] > 1 and any(map(is_text, grid.cells[1:50, 0])))
    for column in range(min(3, lower.shape[1] - 1)):
        if _mostly(lower[:, column], lambda cell: is_text(cell) or is_date(label(cell))):
            count = column + 1
        elif not _counts_up(grid.cells[1:, column]):
            break
    return count


def without_totals(grid: Grid) -> Grid:
    name = label(grid.cells[-1, 0])
    if len(grid.cells) > 2 and _SUMMARY.fullmatch(name) and name not in [*grid.cells[0], *grid.cells[:-1, 0]]:
        grid.source.notice(f"row {grid.row_numbers[-1]} ({name}) is left out")
        return without_totals(grid.part(slice(-1)))
    return grid


def _without_side_text(grid: Grid) -> Grid:
    """Bring labels that stand among the numbers to the front, and drop columns of remarks."""
    labels, body = _label_columns(grid), grid.cells[min(len(grid.cells) // 2, 5) :]
    texts = [j for j in range(labels, body.shape[1]) if is_text(body[-1, j]) or is_text(body[0, j])]
    texts = [j for j in texts if len(body) > 1 and not any(map(is_number, grid.cells[1:, j]))]
    front = list(range(labels))
    if not any(is_date(label(cell)) for cell in body[-1, :labels]):
        front += [j for j in texts if is_date(body[-1, j]) or (not labels and grid.cells[0, j] == "")][:1]
    if len(texts) + labels == body.shape[1]:
        return grid
    for j in sorted(set(texts) - set(front)):
        grid.source.notice(f"column {grid.column_numbers[j]} ({grid.cells[0, j]}) holds no numbers and is left out")
    return grid.part(columns=front + [j for j in range(labels, body.shape[1]) if j not in texts]) if texts else grid


def _first_data_row(grid: Grid, labels: int) -> int:
    cells = grid.cells
    dated = labels > 0 and _mostly(cells[len(cells) // 2 :, labels - 1][-50:], lambda cell: is_date(label(cell)))
    for row, line in enumerate(cells[:100]):
        first = label(line[max(labels - 1, 0)])
        if dated and is_date(first):
            return row
        if _mostly(line[labels:], is_number):
            # Numbers can be names too, such as Tokyo's tickers, under a corner that is no label.
            corner = _CORNER.fullmatch(first) and (labels or first) and row + 1 < len(cells)
            if not corner and not (dated and row == 0 and not re.search(r"\d", first)):
                return row
        elif row and not is_gap(first) and not _CORNER.fullmatch(first) and all(map(is_gap, line[labels:])):
            return row
    raise grid.source.error("no rows of numbers were found; if the columns are not split right, give --delimiter")


def _numbers_are_names(grid: Grid, square: bool) -> bool:
    """Whether the first row is a header of numbers, as pandas writes for a frame without names."""
    first = grid.cells[0]
    if first[0] == "" and len(first) > 2 and all(label(cell).isdigit() for cell in first[1:]):
        return _counts_up(first[1:]) or [label(c) for c in first[1:]] == [label(c) for c in grid.cells[1:, 0]]
    if square:
        return len(grid.cells) == len(first) + 1 and [label(c) for c in first] == [str(i) for i in range(len(first))]
    return _counts_up(first) and label(first[0]) == "0"


def read_table(source: Source, *, square: bool = False, keep_empty: bool = False, grid: Grid | None = None) -> Table:
    """``keep_empty`` keeps the empty rows and columns inside a table that only position identifies."""
    whole = without_notes(grid or read_grid(source))
    hints, filled = source.hints, whole.cells != ""
    grid = whole.part(filled.any(axis=1), filled.any(axis=0))
    grid = grid if hints.row_labels is False else _without_side_text(without_totals(grid))
    labels = _label_columns(grid)
    if hints.row_labels is not None:
        labels = max(labels, 1) if hints.row_labels else 0
    start = 0 if hints.header is False else _first_data_row(grid, labels)
    if start == 0 and hints.header is not False and (hints.header or _numbers_are_names(grid, square)):
        start = 1
    if start == len(grid.cells):
        raise source.error("there is a header but no data")
    above = grid.cells[:start].copy()
    if hints.row_labels is None and not labels and grid.cells.shape[1] > 1:
        labels = int(_first_column_is_labels(grid, start, square))
    short_header = start and above[-1, -1] == "" and (above[-1, :-1] != "").all()
    if short_header and not _CORNER.fullmatch(label(above[-1, 0])) and (labels or _counts_up(grid.cells[start:, 0])):
        above[-1], labels = np.roll(above[-1], 1), labels or 1  # R leaves out the corner.
    # Titles that spill into a second cell fill little of their row.
    widths = (above[:, labels:] != "").sum(axis=1)
    headers = [[label(c) for c in row[labels:]] for row, w in zip(above, widths) if w and 7 * w >= widths.max()]
    if len(headers) > 1 and all(map(is_gap, headers[-1])):  # A row of units that has none.
        headers.pop()
    if keep_empty and not headers and not labels:
        grid = whole
    body = grid.part(slice(start, None), slice(labels, None))
    if body.cells.size == 0:
        raise source.error("there are no columns of numbers; if the columns are not split right, give --delimiter")
    row_labels = [label(cell) for cell in grid.cells[start:, labels - 1]] if labels else None
    return Table(body, headers, row_labels, label(above[-1, labels - 1]) if start and labels else "")


def _first_column_is_labels(grid: Grid, start: int, square: bool) -> bool:
    """For labels that look like numbers, the corner above them or the shape of the table decides."""
    names = [label(cell) for cell in grid.cells[start:, 0]]
    if square and grid.cells.shape[1] == len(names) + 1:
        return bool(start) or any(map(is_text, names))
    corner = label(grid.cells[start - 1, 0]) if start else "no header"
    whole = all(name.isdigit() for name in names) and len(set(names)) == len(names)
    return bool(_CORNER.fullmatch(corner)) and whole


def checked_names(table: Table, names: list[str] | None) -> list[str] | None:
    """The names of the columns, which must all be there and differ."""
    if names is None:
        return None
    body = table.body
    for column, name in enumerate(names):
        if not name:
            row = int((body.cells[:, column] != "").argmax())
            raise body.source.error(
                f"{body.place(row, column)}: this column has no name in the header. Name it; or, if a "
                "number holds the delimiter, put it in quotes; or, for row labels, give --row-labels"
            )
    if len(set(names)) < len(names):
        twice = next(name for column, name in enumerate(names) if name in names[:column])
        raise body.source.error(f"two columns are named {twice!r}; rename one, or give --no-header if that row is data")
    return names


def read_array(source: Source, bytes_per_cell: int | None) -> Any:
    """A .npy or Matrix Market file. With ``bytes_per_cell`` it is dense, and refused if that cannot fit."""
    try:
        array: Any = _read_npy(source) if source.format == "npy" else _read_matrix_market(source)
    except (ValueError, EOFError, OverflowError, RuntimeError, IndexError) as error:
        raise source.error(str(error)) from None
    if array.ndim != 2 or 0 in array.shape:
        raise source.error(f"it must hold a matrix, but holds shape {array.shape}")
    if array.dtype.kind not in "fiub":
        raise source.error(f"it must hold real numbers, but holds {array.dtype}")
    if bytes_per_cell is not None:
        rows, columns = array.shape
        require_memory(bytes_per_cell * rows * columns, f"{source.path}: a {rows:,} × {columns:,} matrix")
        array = array.toarray() if scipy.sparse.issparse(array) else array
    return array.astype(float)


def _read_npy(source: Source) -> Array:
    stream = io.BytesIO(source.data)
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if not dtype.hasobject and np.prod(shape, dtype=float) * dtype.itemsize > len(source.data):
        raise ValueError(f"it declares shape {shape}, but is cut short")
    stream.seek(0)
    return np.asarray(np.load(stream, allow_pickle=False))


def _read_matrix_market(source: Source) -> Any:
    # SciPy wants exactly one blank between the banner's words and none before the size line.
    banner, _, rest = source.text.strip().partition("\n")
    data = "\n".join([" ".join(["%%MatrixMarket", *banner.lower().split()[1:]]), rest, ""]).encode()
    rows, columns, stored, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    stored = rows * columns if layout == "array" else stored
    require_memory(24 * stored, f"a {rows:,} × {columns:,} matrix with {stored:,} stored entries")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is declared {symmetry}, but is {rows} × {columns}")
    # SciPy reads as much of a number as it can, so 1,5 would pass for 1.
    allowed = r"[^-+\d\s]" if field in ("integer", "pattern") else r"[^-+.\deEnNaAiIfF\s]"
    odd = re.search(rf"^(?!\s*%).*?{allowed}.*$", rest, re.MULTILINE)
    if odd:
        raise ValueError(
            f"line {rest.count(chr(10), 0, odd.end()) + 2}: {odd[0].strip()!r} is not a valid {field} entry"
        )
    return scipy.io.mmread(io.BytesIO(data))
