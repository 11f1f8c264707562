"""Ratings from a file of triplets or from a wide table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from trisplit._checks import Array, Labelled
from trisplit.io.arrays import read_array
from trisplit.io.columns import is_text
from trisplit.io.grid import Grid, label
from trisplit.io.layouts import Fit, Layout, read_best
from trisplit.io.numbers import is_gap, is_number, read_numbers
from trisplit.io.sections import read_grid
from trisplit.io.source import Hints, Source
from trisplit.io.tables import checked_names, read_table
from trisplit.io.totals import without_totals
from trisplit.problems.completion.axis import text_of
from trisplit.problems.completion.observations import Ratings, counting_column

_USER, _ITEM = "user|customer|member|reviewer", "item|movie|film|product|book|song|track|business|anime|title"
_ROLES = (  # For each, from the surest name to the least sure. Identifiers are unique, and names may not be.
    (rf"({_USER}|u)id", rf"{_USER}", rf"({_USER})name", r"(row|u)(id|name)?"),
    (
        rf"({_ITEM}|i)id|isbn|asin",
        rf"(?!title)({_ITEM})",
        rf"({_ITEM})(name|title)?",
        r"(col|column|i)(id|name|title)?",
    ),
    (r"(book|user)?(rating|star)s?|overall", r"(book|user)?(score|value|r)s?"),
)
_FEWEST_COUNTED = 10  # Rows that count up from 0 are an index, and not users with one rating each.
_MOST_LEVELS = 21  # Of a scale of ratings.
_SAMPLE = 2000  # Rows that tell what a column holds.
_WHOLE = r"0|-?[1-9]\d{0,17}"
_NOT_A_ROLE = r"(time(stamp)?|date(time)?|index|unnamed0|(review|rating)?id)?"


def _plain_names(header: Array) -> list[str]:
    return [re.sub(r"[^a-z0-9]", "", label(cell).lower()) for cell in header]


def _candidates(header: Array) -> list[list[int]]:
    """For each role, the columns whose names fit it, the surest first."""
    names = _plain_names(header)
    return [[i for pattern in role for i, name in enumerate(names) if re.fullmatch(pattern, name)] for role in _ROLES]


def _named_columns(header: Array) -> list[int | None]:
    return [min(found, default=None) for found in _candidates(header)]


def _telling_columns(grid: Grid) -> list[int | None]:
    """The first that is so named; but an identifier rather than a name that does not tell the same rows apart."""
    named, body = _named_columns(grid.cells[0]), grid.part(slice(1, None))
    for role, found in enumerate(_candidates(grid.cells[0])[:2]):
        if len(set(found)) > 1 and not np.array_equal(body.distinct(min(found))[0], body.distinct(found[0])[0]):
            named[role] = found[0]
    return named


def _columns_under(grid: Grid, width: int) -> list[int]:
    """Names that are recognised count. The other roles take the other columns, if that leaves no doubt."""
    names, wanted = [label(cell) for cell in grid.cells[0]], grid.source.hints.columns
    if wanted is not None:
        if len(wanted) < width or not set(wanted) <= set(names):
            raise grid.source.error(
                f"--columns takes USER,ITEM,RATING, or USER,ITEM for clicks, from among {', '.join(names)}"
            )
        return [names.index(name) for name in wanted[:width]]
    named = _telling_columns(grid)[:width]
    plain = _plain_names(grid.cells[0])
    spare = [i for i in range(len(names)) if i not in named and not re.fullmatch(_NOT_A_ROLE, plain[i])]
    if len(names) == width:
        spare = [i for i in range(width) if i not in named]
    if None in named and len(spare) != named.count(None):
        raise grid.source.error(f"give --columns USER,ITEM,RATING, from among {', '.join(names)}")
    return [spare.pop(0) if column is None else column for column in named]


def _identifiers(grid: Grid, column: int) -> Array:
    """Whole numbers if all are written as such, and otherwise text, so that 007 is not 7."""
    codes, distinct = grid.distinct(column)
    names = [label(cell) for cell in distinct]
    if "" in names:
        raise grid.source.error(
            f"{grid.place(int(np.argmax(codes == names.index(''))), column)}: the identifier is missing"
        )
    whole = all(re.fullmatch(_WHOLE, name) for name in names)
    return np.asarray((np.array([int(name) for name in names]) if whole else np.array(names, object))[codes])


def _begins_with_triplets(cells: Array) -> bool:
    """Users that repeat, each with items that do not, and then a few levels."""
    users, items, levels = (len(set(column)) for column in cells[:, :3].T)
    are_whole = all(is_text(cell) or re.fullmatch(_WHOLE, label(cell)) for cell in cells[:, :2].flat)
    are_distinct = len({tuple(pair) for pair in cells[:, :2]}) == len(cells) >= _FEWEST_COUNTED
    return are_whole and are_distinct and 2 * levels <= max(users, items) < len(cells) and levels <= _MOST_LEVELS


def _has_index(grid: Grid) -> bool:
    """Whether the first of four or five columns only numbers the rows."""
    names = [label(cell) for cell in grid.cells[: _FEWEST_COUNTED + 1, 0]]
    if grid.cells.shape[1] not in (4, 5) or (names[0] == "" and grid.source.indexed):
        return grid.cells.shape[1] in (4, 5)
    counts = names[int(names[0] == "") :][:_FEWEST_COUNTED] == [str(i) for i in range(_FEWEST_COUNTED)]
    return counts and bool(grid.filled[1:_SAMPLE].all()) and _begins_with_triplets(grid.cells[1:_SAMPLE, 1:])


def _as_triplets(grid: Grid) -> Fit:
    """A wide table has gaps or fractions in its first columns, or it would have nothing to complete."""
    if grid.source.hints.columns or sum(column is not None for column in _named_columns(grid.cells[0])) >= 2:
        return Fit.CERTAIN
    if grid.cells.shape[1] not in (3, 4):
        is_full = grid.cells.shape[1] > 4 and grid.filled[:_SAMPLE, :3].all()
        return Fit.FALLBACK if is_full and _begins_with_triplets(grid.cells[1:_SAMPLE]) else Fit.NONE
    sample = grid.cells[1:][:_SAMPLE, :2] if len(grid.cells) > 1 else grid.cells[:, :2]
    if any(is_number(cell) and not re.fullmatch(r"-?\d+(\.0*)?", label(cell)) for cell in sample.ravel()):
        return Fit.NONE
    gaps = sum(map(is_gap, sample.ravel()))
    if any(map(is_text, sample[:, 1])) or (gaps <= 0.01 * sample.size and len(set(sample[:, 0])) < len(sample)):
        pairs_repeat = not gaps and len(sample) > 20 and len({tuple(pair) for pair in sample}) < 0.5 * len(sample)
        return Fit.FALLBACK if pairs_repeat else Fit.POSSIBLE
    if gaps or grid.cells[0, 0] == "":
        return Fit.NONE
    one_row_each = len(sample) > 3 and is_text(grid.cells[0, 2])  # Under a header of unknown names.
    return Fit.FALLBACK if one_row_each or any(map(is_gap, grid.cells[:_SAMPLE, 2:].ravel())) else Fit.POSSIBLE


def _as_clicks(grid: Grid) -> Fit:
    """Users and items alone; or beside times, under a header that says so."""
    names, (user, item, rating) = _plain_names(grid.cells[0]), _named_columns(grid.cells[0])
    if grid.source.hints.columns:
        return Fit.CERTAIN if len(grid.source.hints.columns) == 2 else Fit.NONE
    if rating is None and (user, item) != (None, None):
        others = [i for i, name in enumerate(names) if i not in (user, item) and not re.fullmatch(_NOT_A_ROLE, name)]
        if None not in (user, item):
            return Fit.NONE if others else Fit.CERTAIN
        if len(names) > 2 and len(others) == 1 and all(map(is_text, grid.cells[:_SAMPLE, others[0]])):
            return Fit.CERTAIN
    sample = grid.cells[:_SAMPLE]
    if len(names) != 2 or any(map(is_gap, sample.flat)):
        return Fit.NONE
    are_codes = all(is_text(cell) or re.fullmatch(r"\d+", label(cell)) for cell in sample.flat)
    return Fit.POSSIBLE if are_codes and min(len(set(column)) for column in sample.T) < len(sample) else Fit.NONE


def _below_header(grid: Grid, width: int) -> tuple[Grid, list[int]]:
    """The rows of data, and which columns hold the user, the item and (if ``width`` is 3) the rating."""
    if grid.cells.shape[1] < width:
        raise grid.source.error(f"it needs {width} columns; if they are not split right, give --delimiter")
    grid = grid.part(grid.filled.any(axis=1))
    header = grid.source.hints.header
    if header is None:
        named = sum(column is not None for column in _named_columns(grid.cells[0]))
        first, last = grid.cells[0, width - 1], grid.cells[-1, width - 1]
        header = (
            named >= width - 1
            or bool(grid.source.hints.columns)
            or (is_text(first) and (width == 3 or is_number(last)))
        )
    columns = _columns_under(grid, width) if header else list(range(width))
    if header and any(len(set(found)) != 1 for found in _candidates(grid.cells[0])[:width]):
        roles = (f"{label(grid.cells[0, c])} as the {role}" for c, role in zip(columns, ("user", "item", "rating")))
        grid.source.notice(f"taking {', '.join(roles)}; --columns changes that")
    if header and len(grid.cells) == 1:
        raise grid.source.error("there is a header but no data")
    return grid.part(slice(int(header), None)), columns


def _triplets(grid: Grid) -> Ratings:
    body, columns = _below_header(grid, 3)
    if len(body.cells) < len(grid.cells) and grid.cells[0, -1] == "" and grid.cells[0, 0] != "":
        row = int((body.cells[:, -1] != "").argmax())
        raise grid.source.error(f"row {body.row_numbers[row]} has more cells than the header; is a comma unquoted?")
    if len(body.cells) < len(grid.cells) and all(map(is_text, body.cells[:_SAMPLE, columns[2]])):
        user, item, rating = (label(grid.cells[0, column]) for column in columns)
        raise grid.source.error(f"{rating} holds text, not ratings; for clicks give --columns {user},{item}")
    body = without_totals(body)
    values = read_numbers(body.part(columns=columns[2:]))[:, 0]
    rated = ~np.isnan(values)
    if not rated.any():
        raise grid.source.error("there are no ratings")
    if not rated.all():
        grid.source.notice(
            f"left out {(~rated).sum():,} row(s) with no rating, first row {body.row_numbers[~rated][0]}"
        )
        body, values = body.part(rated), values[rated]
    grid.source.notice(f"read as {len(values):,} triplets of user, item and rating")
    return Ratings(_identifiers(body, columns[0]), _identifiers(body, columns[1]), values)


def _clicks(grid: Grid) -> Ratings:
    body, columns = _below_header(grid, 2)
    grid.source.notice(f"read as {len(body.cells):,} clicks, each of a user on an item")
    return Ratings(_identifiers(body, columns[0]), _identifiers(body, columns[1]), np.ones(len(body.cells)))


def _wide_table(grid: Grid) -> Labelled:
    table = read_table(grid.source, keep_empty=True, grid=grid)
    frame = _wide(table.numbers(), table.row_labels, checked_names(table, table.names))
    if (place := counting_column(frame.to_numpy())) is not None:
        grid.source.notice(
            f"column {table.body.column_numbers[place]} is the count of each row's ratings, and is left out"
        )
        frame = frame.drop(columns=frame.columns[place])
    grid.source.notice(f"read as a wide table of {frame.shape[0]:,} rows and {frame.shape[1]:,} columns")
    return frame


def _wide(values: Array, rows: list[str] | None = None, columns: list[str] | None = None) -> Labelled:
    return pd.DataFrame(values, rows or range(1, len(values) + 1), columns or range(1, values.shape[1] + 1))


def read_ratings(path: Path, hints: Hints, layout: str | None) -> Labelled:
    """:class:`Ratings`, or a frame with NaN for gaps. Rows and columns without names count from 1."""
    source = Source(path, hints)
    if source.is_array:
        array = read_array(source, None)
        if not scipy.sparse.issparse(array):
            whole = array.shape[1] in (3, 4) and np.isfinite(array).all() and not (array[:, :2] % 1).any()
            if layout == "wide" or (layout is None and not (whole and source.format == "npy")):
                return _wide(array)
            if not whole:
                raise source.error("triplets need 3 or 4 columns without gaps, the first two of whole numbers")
            source.notice("read as triplets; for a wide table give --layout wide")
            return Ratings(array[:, 0].astype(np.int64), array[:, 1].astype(np.int64), array[:, 2])
        seen = ~np.isnan(array.data)
        array = scipy.sparse.coo_array((array.data[seen], (array.row[seen], array.col[seen])), array.shape)
        empty = [size - len(np.unique(index)) for size, index in zip(array.shape, (array.row, array.col))]
        if any(empty):
            source.notice(f"{empty[0]:,} empty row(s) and {empty[1]:,} empty column(s) were left out")
        return Ratings(array.row + 1, array.col + 1, array.data)
    grid = read_grid(source)
    packed = grid.packed()
    if layout != "wide" and _has_index(packed):
        bare = packed.part(columns=slice(1, None))
        if layout or _as_triplets(bare) > Fit.NONE:
            packed = bare
            source.notice("the first column only numbers the rows, and is left out")
    headers = [row for row in range(min(5, len(packed.cells))) if None not in _named_columns(packed.cells[row])]
    packed = packed.part(slice(headers[0], None)) if headers else packed
    layouts = {
        "clicks": Layout("clicks", _as_clicks(packed), lambda: _clicks(packed)),
        "triplets": Layout("triplets", _as_triplets(packed), lambda: _triplets(packed)),
        "wide": Layout("a wide table", Fit.FALLBACK, lambda: _wide_table(grid)),
    }
    candidates = (candidate for name, candidate in layouts.items() if layout in (None, name))
    return read_best(source, candidates, "give --layout triplets or wide")


def as_triplets(data: Labelled) -> Ratings:
    if isinstance(data, Ratings):
        return data
    values = data.to_numpy()
    rows, columns = np.nonzero(~np.isnan(values))
    return Ratings(data.index.to_numpy()[rows], data.columns.to_numpy()[columns], values[rows, columns])


def read_pairs(path: Path, hints: Hints) -> tuple[Array, Array]:
    """The users and items in the first two columns, or in those so named."""
    source = Source(path, hints)
    if source.is_array:
        ratings = as_triplets(read_ratings(path, hints, None))
        return ratings.rows, ratings.columns
    grid = read_grid(source)
    body, columns = _below_header(grid, min(max(grid.cells.shape[1], 2), 3))
    return _identifiers(body, columns[0]), _identifiers(body, columns[1])


def as_known(identifiers: Labelled, known: Labelled) -> Labelled:
    """The identifiers with the types of those that read the same. New ones are text if the known ones are."""
    by_text = {text_of(identifier): identifier for identifier in pd.unique(np.asarray(known)).tolist()}
    are_numbers = not any(isinstance(identifier, str) for identifier in by_text.values())
    codes, distinct = pd.factorize(np.asarray(identifiers))
    texts = [text_of(identifier) for identifier in distinct.tolist()]
    matched = [by_text.get(t, int(t) if are_numbers and re.fullmatch(_WHOLE, t) else t) for t in texts]
    return pd.Index(matched)[codes]
