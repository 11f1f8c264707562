"""Matrices as statistics programs print them, and as lists of cells. Each becomes an ordinary grid."""

import itertools
import re

import numpy as np

from trisplit.io.columns import Column, Kind, is_text, plain_name
from trisplit.io.grid import Cell, Grid, label
from trisplit.io.long_tables import pivoted
from trisplit.io.numbers import is_gap, is_number, read_numbers
from trisplit.io.source import Source

_MARKS, _COUNT = r"\s*(?:\(?\*{1,3}\)?|[†+]|[a-d])(?:,?[a-d])?", r"\s*[(\[](?:[Nnp] ?[=<] ?)?<?[\d.,]+[)\]]"
_STARRED = re.compile(rf"([-−–]?\d*[.,]\d+|1)(?:{_MARKS}(?:{_COUNT})?|{_COUNT}(?:{_MARKS})?)")
_CHATTER = re.compile(r"\s*([>.] \D.*|[-+|=_\s]*|\(obs=.*\)|\[\d+ rows x .*\])")  # Prompts, rules and counts.
_LONGEST_PRINTOUT = 2**22  # Characters.
_VALUE_NAME = re.compile(
    r"value|estimate|freq|(pearsons?|spearmans?|kendalls?)?(r|rho|tau|cor(r(elation)?)?|cov(ariance)?)?(coef\w*)?(?<=.)"
)
_LONGEST_REPORT, _DEEPEST_HEADER = 300, 6  # Rows.
_WIDEST_LIST = 12  # Columns.
_MOST_STATISTICS = 6  # That SPSS lists for each variable.


def _unstarred(cell: Cell) -> Cell:
    return match[1] if isinstance(cell, str) and (match := _STARRED.fullmatch(cell)) else cell


def _is_value(word: str) -> bool:
    return is_number(_unstarred(word)) or word in (".", "NA", "NaN")


def _labelled(source: Source, names: list[str], labels: list[str], rows: list[list[Cell]], numbers: list[int]) -> Grid:
    cells = np.full((len(rows) + 1, max(len(names), *map(len, rows)) + 1), "", object)
    cells[0, 1 : len(names) + 1], cells[1:, 0] = names, labels
    for row, values in zip(cells[1:], rows):
        row[1 : len(values) + 1] = values
    return Grid(source, cells, np.array([0, *numbers]), np.arange(1, cells.shape[1] + 1))


def _ends(line: str) -> list[int]:
    return [word.end() for word in re.finditer(r"\S+", line)]


def _by_position(line: str, edges: list[int]) -> list[str] | None:
    """A cell for each name of the header, if the row has blanks and its values stand right under names."""
    found = dict(list(zip(_ends(line), line.split()))[1:])
    is_aligned = "\t" not in line and len(found) < len(edges) and set(found) <= set(edges)
    return [found.get(edge, "") for edge in edges] if is_aligned else None


def _is_whole(headers: list[list[str]], rows: dict[str, list[Cell]]) -> bool:
    return {name for header in headers for name in header} == set(rows)


def from_blocks(source: Source) -> Grid | None:
    """Stata's ruled triangle, or R's blocks of columns. Both wrap at the width of the screen."""
    if source.format != "text" or len(source.text) > _LONGEST_PRINTOUT:
        return None
    ruled = bool(re.search(r"(?m)^(## )?\s*-{3,}\+-{3,}\s*$", source.text))
    rows: dict[str, list[Cell]] = {}
    numbers: dict[str, int] = {}
    headers: list[list[str]] = []
    edges: list[int] = []  # Where the names of the last header end, which is where their values end too.
    is_quoted, has_blanks, is_cut = bool(re.match(r"\s*(##|#>) ", source.text)), False, False
    for number, line in enumerate(source.text.split("\n"), 1):
        line = re.sub(r"^(##|#>) ?|\s*\\$", "", line)
        if _CHATTER.fullmatch(line) or (ruled and "|" not in line):
            continue
        name, _, rest = line.rpartition("|") if ruled else ("", "", line)
        words = rest.split()
        if not name.strip() if ruled else line[0] in " \t" and not re.match(r"\s*\[\d+,\]", line):
            # Stata prints significance and counts in rows with no name.
            if not (ruled and all(map(_is_value, words))):
                headers, edges = [*headers, words], _ends(line)
            continue
        if not headers and not ruled:  # A title.
            continue
        is_full = len(words) > len(edges) and all(map(_is_value, words[-len(edges) :]))
        if not (ruled or is_full or words[0] in rows) and _is_whole(headers, rows):  # Counts and p-values may follow.
            is_cut = True
            break
        placed = None if ruled else _by_position(line, edges)
        count = len(words) if ruled else min(len(words) - 1, len(edges)) if placed is None else sum(map(bool, placed))
        name, values = name.strip() if ruled else " ".join(words[: len(words) - count]), words[len(words) - count :]
        if not headers or not all(map(_is_value, values)) or not (count or ruled or placed):
            return None
        row, numbers[name] = rows.setdefault(name, []), numbers.get(name, number)
        start, has_blanks = sum(map(len, headers[:-1])), has_blanks or "" in (placed or ())
        if len(row) > start:
            return None
        row += [""] * (start - len(row)) + (placed or values)
    names, labels = [name for header in headers for name in header], list(rows)
    positional = bool(labels) and labels[0] == "[1,]"
    is_printed = ruled or len(headers) > 1 or positional or is_quoted or (names and names[0] == "[,1]")
    is_printed = is_printed or ((has_blanks or is_cut) and set(names) == set(labels))
    if not is_printed or len(names) != len(labels):
        return None
    source.notice(
        f"read as a printed matrix in {len(headers)} block(s) of columns" + "; what follows it is left out" * is_cut
    )
    if positional:
        labels = [str(i + 1) for i in range(len(labels))] if names[0] == "[,1]" else names
    # Stata shortens the names above the columns.
    return _labelled(
        source, names if set(names) == set(labels) else labels, labels, list(rows.values()), list(numbers.values())
    )


def _first_block(grid: Grid, place: int, rows: list[int], names: list[Cell]) -> Grid | None:
    """A regression's table has a block of rows for each statistic instead, named beside its first row."""
    size, starts = grid.cells.shape[1] - place - 1, [row for row in rows if grid.cells[row, place - 1] != ""]
    if not 1 < len(names) == size < len(rows) or starts != rows[::size]:
        return None
    above = [list(row[place + 1 :]) for row in grid.cells[: rows[0]]]
    if names not in above or list(grid.cells[rows, place]) != names * len(starts):
        return None
    grid.source.notice(f"using the rows of {grid.cells[rows[0], place - 1]}, and leaving out the others")
    labels, first = list(map(label, names)), rows[:size]
    return _labelled(
        grid.source, labels, labels, grid.cells[first, place + 1 :].tolist(), list(grid.row_numbers[first])
    )


def from_statistics(grid: Grid) -> Grid | None:
    """SPSS: each variable has a row of coefficients, and then rows of significance and N, in any language."""
    grid = grid.part(
        np.array([not all(re.fullmatch(r"[-+|=_ ]*", label(c)) for c in row[:9]) for row in grid.cells])
    ).packed()
    for place in range(1, min(3, grid.cells.shape[1] - 1)):
        rows = [
            row
            for row, cells in enumerate(grid.cells)
            if is_text(cells[place]) and not any(map(is_text, map(_unstarred, cells[place + 1 :])))
        ]
        kinds = list(dict.fromkeys(grid.cells[rows, place]))
        if (blocked := _first_block(grid, place, rows, kinds)) is not None:
            return blocked
        if not 1 < len(kinds) <= _MOST_STATISTICS:
            continue
        rows = [row for row in rows if grid.cells[row, place] == kinds[0]]
        if len(rows) == grid.cells.shape[1] - place - 1 > 1:
            grid.source.notice(f"using the rows of {kinds[0]}, and leaving out {', '.join(kinds[1:])}")
            labels = [label(cell) for cell in grid.cells[rows, place - 1]]
            values = [
                ["1" if i == j and is_gap(c) else c for j, c in enumerate(grid.cells[row, place + 1 :])]
                for i, row in enumerate(rows)
            ]
            return _labelled(grid.source, labels, labels, values, list(grid.row_numbers[rows]))
    return None


def from_named_rows(grid: Grid) -> Grid | None:
    """SAS: a header of names, and later a row for each of them, among rows of significance, counts or means."""
    lines = [[label(cell) for cell in row if cell != ""] for row in grid.cells[:_LONGEST_REPORT]]
    for top, line in enumerate(lines):
        names = [name for name in line if not re.fullmatch(r"_\w+_|Obs|Variable", name)]
        if len(set(names)) < max(len(names), 2) or not all(map(is_text, names)):
            continue
        rows: dict[str, int] = {}
        for row, cells in enumerate(lines[top + 1 :], top + 1):
            name = next((cell for cell in cells[: -len(names)][:3] if cell in names), None)
            if name is not None and all(map(_is_value, cells[-len(names) :])):
                rows.setdefault(name, row)
        others = [row for row in range(top + 1, max(rows.values(), default=0)) if row not in rows.values()]
        if len(rows) == len(names) and any(_is_value(lines[row][-1].lstrip("<")) for row in others if lines[row]):
            grid.source.notice("using the first row of each variable, and leaving out the rows between")
            values: list[list[Cell]] = [list(lines[rows[name]][-len(names) :]) for name in names]
            return _labelled(grid.source, names, names, values, [grid.row_numbers[rows[name]] for name in names])
    return None


def from_short_header(grid: Grid) -> Grid | None:
    """The names begin at the left, above the row labels that repeat them, and the last column is empty."""
    names = [label(cell) for cell in grid.cells[0] if cell != ""]
    if len(names) != grid.cells.shape[1] or names != [label(cell) for cell in grid.cells[1:, 0]]:
        return None
    return _labelled(grid.source, names, names, grid.cells[1:, 1:].tolist(), list(grid.row_numbers[1:]))


def from_numbered(grid: Grid) -> Grid | None:
    """APA: the columns are 1, 2, 3, … for the rows, which may also have means, and rows of intervals between them."""
    for top, line in enumerate(grid.cells[:_DEEPEST_HEADER]):
        columns = [j for j, cell in enumerate(line) if re.fullmatch(r"\(?\d+[.)]?", label(cell))]
        if len(columns) < 2 or [label(line[j]).strip("(.)") for j in columns] != [
            str(i + 1) for i in range(len(columns))
        ]:
            continue
        titles = {
            row: " ".join(label(c) for c in cells[: min(columns[0], 1 + is_number(cells[0]))])
            for row, cells in enumerate(grid.cells[top + 1 :], top + 1)
        }
        numbered = {
            row: found for row, title in titles.items() if (found := re.fullmatch(r"\(?(\d+)[.) ]+(\D.*)", title))
        }
        names = {row: found[2] for row, found in numbered.items()}
        if [int(found[1]) for found in numbered.values()] != list(range(1, len(names) + 1)) or not names:
            names = {row: title for row, title in titles.items() if is_text(title) and grid.filled[row, 1:].any()}
            names = names if any(map(is_text, line[1:])) else {}
        if len(names) - len(columns) in (0, 1):
            grid.source.notice("read as a journal's table, from the columns that are numbered")
            values = [list(grid.cells[row, columns]) for row in names]
            labels = list(names.values())
            return _labelled(grid.source, labels, labels, values, list(grid.row_numbers[list(names)]))
    return None


def without_stars(grid: Grid) -> Grid:
    first = int(not all(_is_value(label(cell)) or cell == "" for cell in grid.cells[1:, 0]))  # Labels stay whole.
    starred = {cell: _unstarred(cell) for cell in set(grid.cells[1:, first:].flat) if _unstarred(cell) != cell}
    if not starred:
        return grid
    grid.source.notice(f"marks of significance and counts, as in {min(starred)}, are ignored")
    cells = grid.cells.copy()
    cells[1:, first:] = np.frompyfunc(lambda cell: starred.get(cell, cell), 1, 1)(cells[1:, first:])
    return Grid(grid.source, cells, grid.row_numbers, grid.column_numbers, grid.delimiter)


def _list_columns(grid: Grid) -> list[int]:
    """Of a row, a column and a value: the two that hold the same names, and the one of numbers; else the last three."""
    columns = [Column(grid.part(slice(1, None)), place) for place in range(grid.cells.shape[1])]
    texts = [
        j for j, column in enumerate(columns) if column.kind is Kind.TEXT and not _is_value(label(column.cells[-1]))
    ]
    pairs = [
        (i, j) for i, j in itertools.combinations(texts, 2) if set(columns[i].cells) & set(columns[j].cells) - {""}
    ]
    numeric = [j for j, column in enumerate(columns) if column.kind is Kind.NUMBERS and (j or grid.cells[0, 0] != "")]
    named = [j for j in numeric if _VALUE_NAME.fullmatch(plain_name(grid.cells[0, j]))]
    if not pairs and len(columns) == 4 and named and grid.cells[0, 0] != "" and all(c.is_whole for c in columns[:2]):
        pairs = [(0, 1)]
    values = named or [j for j in numeric if j or not columns[j].is_whole]
    if pairs and len(values) > 1:
        raise grid.source.error("this lists a matrix's cells with several numbers each; name the right one 'value'")
    return [*pairs[0], values[0]] if pairs and values else list(range(len(columns)))[-3:] * (len(columns) <= 4)


def from_list(grid: Grid) -> Grid | None:
    """Rows of (row, column, value), perhaps among other columns."""
    grid = grid.packed()
    if not 3 <= grid.cells.shape[1] <= _WIDEST_LIST or len(grid.cells) < 2 or not (kept := _list_columns(grid)):
        return None
    if len(grid.cells) == grid.cells.shape[1] + 1 and list(map(label, grid.cells[0])) == list(
        map(str, range(len(grid.cells) - 1))
    ):
        return None  # A square frame under pandas' header.
    top = grid.cells[0, kept]
    has_header = is_text(top[2]) or top[0] == top[1] == "" or bool(grid.source.hints.header)
    body = grid.part(slice(int(has_header), None), kept)
    first, second = (Column(body, place) for place in (0, 1))
    by_name = first.kind is second.kind is Kind.TEXT and (grid.cells.shape[1] == 3 or len(body.cells) > 2)
    repeats = len(first.distinct[1]) < len(body.cells) > grid.cells.shape[1]
    if not (by_name or (first.is_whole and second.is_whole and repeats)):
        return None
    names = list(dict.fromkeys(map(label, [*first.distinct[1], *second.distinct[1]])))
    names = names if by_name else sorted(names, key=int)
    if not by_name and int(names[-1]) - int(names[0]) >= len(names) and int(names[0]) in (0, 1):
        grid.source.notice("some row numbers never appear, so the matrix is smaller than the largest of them")
    places = {name: place for place, name in enumerate(names)}
    rows, columns = (
        np.array([places[label(c)] for c in side.distinct[1]])[side.distinct[0]] for side in (first, second)
    )
    matrix = pivoted(body, rows, columns, read_numbers(body.part(columns=[2]))[:, 0], (len(names),) * 2)[0]
    taken = f", from the column {label(top[2])}" * (has_header and grid.cells.shape[1] > 3)
    grid.source.notice(f"read as a list of the cells of a {len(names)} × {len(names)} matrix{taken}")
    values: list[list[Cell]] = [["" if value != value else value for value in row] for row in matrix.tolist()]
    return _labelled(grid.source, names, names, values, list(range(1, len(names) + 1)))
