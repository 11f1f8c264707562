"""Finding the title, header, row labels and numbers in a grid."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit.io.columns import Column, Kind, is_text, names_labels
from trisplit.io.dates import are_date_numbers, is_date
from trisplit.io.grid import Cell, Grid, label
from trisplit.io.numbers import is_gap, is_number, read_numbers, value_of
from trisplit.io.sections import read_grid
from trisplit.io.source import Source
from trisplit.io.totals import without_totals

_DEEPEST_HEADER = 3  # Rows, as pandas writes for columns of two levels.
_FEWEST_YEARS = 5  # Numbers of four digits that count up for so long are years, and not prices.
_SAMPLE = 200  # Rows against which a header of numbers is held.
_FEWEST_LABELS = 8  # Whole numbers that rise for so long, beside ratings with gaps, number the rows.
_MOST_LEVELS = 12  # Of such ratings.
_UNITS = re.compile(
    r"\(?(usd|eur|gbp|gbx|jpy|chf|cad|aud|cny|hkd|inr|sek|u?s?[$€£¥%]|price|index|points)\)?", re.IGNORECASE
)


@dataclass
class Table:
    """``body`` holds the cells under the header and beside the row labels."""

    body: Grid
    headers: list[list[str]]  # From top to bottom; empty if there is no header.
    row_labels: list[str] | None
    corner: str
    dated: bool = False  # Whether the row labels are dates.

    @property
    def names(self) -> list[str] | None:
        """The last row of the header that tells the columns apart, and is no row of units."""
        telling = [row for row in self.headers if len(set(row)) == len(row) and all(row)]
        named = [row for row in telling if not all(map(_UNITS.fullmatch, row))]
        return (named or telling or self.headers)[-1] if self.headers else None

    def numbers(self, assumed_gaps: tuple[float, ...] = ()) -> Array:
        return read_numbers(self.body, self.names, assumed_gaps)


def _mostly(cells: Array, test: Callable[[Cell], bool]) -> bool:
    present = [cell for cell in cells if not is_gap(cell)]
    return bool(present) and sum(map(test, present)) > 0.5 * len(present)


def _counts_up(cells: Array) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as an index is."""
    return len(cells) >= 3 and any(all(label(c) == str(i) for i, c in enumerate(cells, first)) for first in (0, 1))


def _column(grid: Grid, place: int) -> Column:
    """With the top cell as its name, unless that is a number or a date. Further rows of a header do no harm."""
    top = grid.cells[0, place]
    named = (top == "" or is_text(top)) and not is_date(label(top)) and len(grid.cells) > 1
    return Column(grid.part(slice(1, None)), place, top) if named else Column(grid, place)


def _label_columns(grid: Grid) -> int:
    """How many leading columns hold labels, as far as they themselves show."""
    count = int(grid.cells[0, 0] == "" and grid.cells.shape[1] > 1 and any(map(is_text, grid.cells[1:50, 0])))
    count = max(count, grid.source.indexed)
    for place in range(min(3, grid.cells.shape[1] - 1)):
        if _column(grid, place).kind in (Kind.TEXT, Kind.DATES):
            count = place + 1
        elif place >= count and not any(_counts_up(grid.cells[top:, place]) for top in range(1, _DEEPEST_HEADER + 1)):
            break
    return count


def _without_side_text(grid: Grid) -> Grid:
    """Bring labels that stand among the numbers to the front, and drop columns of remarks."""
    labels, body = _label_columns(grid), grid.cells[min(len(grid.cells) // 2, 5) :]
    texts = [j for j in range(labels, body.shape[1]) if is_text(body[-1, j]) or is_text(body[0, j])]
    texts = [j for j in texts if len(body) > 1 and not any(map(is_number, grid.cells[1:, j]))]
    front = list(range(labels))
    if not any(_column(grid, j).kind is Kind.DATES for j in front):
        dates = [j for j in range(labels, body.shape[1]) if j in texts or names_labels(grid.cells[0, j])]
        dates = [j for j in dates if _column(grid, j).kind is Kind.DATES]
        front += (dates or [j for j in texts if not labels and grid.cells[0, j] == ""])[:1]
        texts = sorted({*texts, *front[labels:]})
    if len(texts) + labels == body.shape[1]:
        return grid
    for j in sorted(set(texts) - set(front)):
        grid.source.notice(f"column {grid.column_numbers[j]} ({grid.cells[0, j]}) holds no numbers and is left out")
    return grid.part(columns=front + [j for j in range(labels, body.shape[1]) if j not in texts]) if texts else grid


def without_repeated_header(grid: Grid) -> Grid:
    """Files that were joined end to end have it in the middle again."""
    if not is_text(grid.cells[0, -1]):
        return grid
    known = next((grid.codes[j][grid.row_numbers - 1] for j in grid.column_numbers if j in grid.codes), None)
    last = grid.cells[:, -1] if known is None else known
    same = np.flatnonzero(last[1:] == last[0]) + 1
    repeats = [row for row in same if (grid.cells[row] == grid.cells[0]).all()]
    if repeats:
        grid.source.notice(
            f"the header is repeated {len(repeats)} time(s), first in row {grid.row_numbers[repeats[0]]}"
        )
    return grid.part(~np.isin(np.arange(len(grid.cells)), repeats)) if repeats else grid


def _may_be_names(corner: str, cells: Array) -> bool:
    """Under a label such as NO or Index they may be a row's values instead."""
    names = [label(cell) for cell in cells]
    return corner not in ("NO", "T") and "" not in names and len(set(names)) == len(names)


def _first_data_row(grid: Grid, labels: int) -> int:
    cells = grid.cells
    dated = labels > 0 and _column(grid, labels - 1).kind is Kind.DATES
    for row, line in enumerate(cells[:100]):
        first = label(line[max(labels - 1, 0)])
        if dated and (is_date(first) or are_date_numbers([first])):
            return row
        if _mostly(line[labels:], is_number):
            # Numbers can be names too, such as Tokyo's tickers, under a corner that is no label.
            corner = names_labels(first) and (labels or first) and row + 1 < len(cells)
            corner = corner and (dated or not labels or _may_be_names(first, line[labels:]))
            corner = corner and line[max(labels - 1, 0)] not in cells[:row, labels:]  # A variable may be named year.
            if not corner and not (dated and row == 0 and not re.search(r"\d", first)):
                return row
        elif row and not is_gap(first) and not names_labels(first) and all(map(is_gap, line[labels:])):
            return row
    raise grid.source.error("no rows of numbers were found; if the columns are not split right, give --delimiter")


def has_header_of_numbers(grid: Grid) -> bool:
    """Whether the first row is a corner and then rising whole numbers: years, or numbers far from those below them."""
    corner, *names = map(label, grid.cells[0])
    if is_number(corner) or is_date(corner) or len(names) < 2 or not all(name.isdigit() for name in names):
        return False
    numbers, far = np.array(names, float), 0
    for number, cells in zip(numbers, grid.cells[1:_SAMPLE, 1:].T):
        below = [value for cell in cells if (value := value_of(label(cell), ".")) is not None] or [np.nan]
        far += not abs(number - np.median(below)) <= 2 * np.ptp(below)
    are_years = all(re.fullmatch(r"(19|20)\d\d", name) for name in names) and len(set(np.diff(numbers))) == 1
    return bool(
        (np.diff(numbers) > 0).all() and (are_years or (len(grid.cells) > _FEWEST_YEARS and 2 * far > len(names)))
    )


def _numbers_are_names(grid: Grid, square: bool) -> bool:
    """Whether the first row is a header of numbers, as pandas writes for a frame without names."""
    first = grid.cells[0]
    if first[0] == "" and len(first) > 2 and [label(c) for c in first[1:]] == [label(c) for c in grid.cells[1:, 0]]:
        return True
    is_numbered = first[0] == "" or (square and len(first) == len(grid.cells))
    if (is_numbered and _counts_up(first[1:])) or has_header_of_numbers(grid):
        return True
    if square:
        return len(grid.cells) == len(first) + 1 and [label(c) for c in first] == [str(i) for i in range(len(first))]
    return _counts_up(first) and label(first[0]) == "0"


def lacks_its_corner(header: Array) -> bool:
    """R names every column but the first, and begins at the left."""
    return bool(len(header) > 1 and header[-1] == "" and (header[:-1] != "").all())


def read_table(source: Source, *, square: bool = False, keep_empty: bool = False, grid: Grid | None = None) -> Table:
    """``keep_empty`` keeps the empty rows and columns inside a table that only position identifies."""
    whole = grid or read_grid(source)
    hints, grid = source.hints, without_repeated_header(whole.packed())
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
    is_short = start and lacks_its_corner(above[-1]) and not names_labels(label(above[-1, 0]))
    if is_short and (labels or _counts_up(grid.cells[start:, 0])):
        above[-1], labels = np.roll(above[-1], 1), labels or 1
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
    # Of several columns of labels, the one that tells the rows apart: dates first, and else the last.
    dated = [place for place in range(labels) if _column(grid, place).kind is Kind.DATES]
    place = dated[0] if dated else labels - 1
    for other in (other for other in range(labels) if other != place and not _counts_up(grid.cells[start:, other])):
        source.notice(f"column {grid.column_numbers[other]} ({grid.cells[0, other]}) holds labels and is left out")
    row_labels = [label(cell) for cell in grid.cells[start:, place]] if labels else None
    return Table(body, headers, row_labels, label(above[-1, place]) if start and labels else "", bool(dated))


def _are_ratings(cells: Array) -> bool:
    """A few levels, with a gap in every column."""
    if len(levels := set(cells[:_SAMPLE].flat)) > _MOST_LEVELS:
        return False
    gaps = np.logical_or.reduce([cells == level for level in {"", *filter(is_gap, levels)}])
    return bool(gaps.any(axis=0).all() and (~gaps).sum() > 2 * _MOST_LEVELS)


def _first_column_is_labels(grid: Grid, start: int, square: bool) -> bool:
    """For labels that look like numbers, the corner above them or the shape of the table decides."""
    names = [label(cell) for cell in grid.cells[start:, 0]]
    if square and grid.cells.shape[1] == len(names) + 1:
        are_entries = any(abs(value_of(name, ".") or 1) < 1 or not name for name in names)
        return (bool(start) and not (are_entries and grid.cells[start - 1, 0] != "")) or any(map(is_text, names))
    corner = label(grid.cells[start - 1, 0]) if start else "no header"
    whole = all(name.isdigit() for name in names) and len(set(names)) == len(names)
    if whole and not (start or square) and len(names) >= _FEWEST_YEARS and all(len(name) == 4 for name in names):
        return set(np.diff(np.array(names, int))) in ({1}, {-1})
    if whole and start and not square and not names_labels(corner):
        is_rising = len(names) >= _FEWEST_LABELS and bool((np.diff(np.array(names, float)) > 0).all())
        if has_header_of_numbers(grid) or (is_rising and _are_ratings(grid.cells[start:, 1:])):
            grid.source.notice(f"the numbers under {corner} are taken for row labels; --no-row-labels changes that")
            return True
    return bool(names_labels(corner)) and whole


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
