"""Matrix Market files, read strictly. SciPy's reader pads, doubles or truncates what is wrong with one."""

import io
import re
import warnings

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, require_memory
from trisplit.io.source import Source

_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_CONTENT = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)


class _Body:
    """The lines after the sizes. Their numbers in the file are worked out only for a message."""

    def __init__(self, text: str, start: int) -> None:
        self._text, self._start = text, start

    def _lines(self) -> list[re.Match[str]]:
        return list(_CONTENT.finditer(self._text, self._start))

    def error(self, entry: int, problem: str) -> ValueError:
        lines = self._lines()
        line = lines[min(entry, len(lines) - 1)] if lines else None
        number = self._text.count("\n", 0, line.start(1) if line else self._start) + 1
        return ValueError(f"line {number}: {problem.format(line and line[1].strip())}")

    def numbers(self, width: int, field: str) -> Array:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of a body with no lines.
                table = np.loadtxt(io.StringIO(self._text[self._start :]), comments="%", ndmin=2)
            if table.shape[1] == width or not table.size:
                return table.reshape(-1, width)
        except ValueError:
            pass
        valid = re.compile(
            r"\s+".join([r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)"] * width) + r"\s*", re.IGNORECASE
        )
        odd = next((place for place, line in enumerate(self._lines()) if not valid.fullmatch(line[1])), 0)
        raise self.error(odd, f"{{!r}} is not a valid {field} entry")


def _from_coordinates(source: Source, body: _Body, table: Array, shape: tuple[int, int], sign: int) -> Entries:
    places = table[:, :2]
    for entry in np.flatnonzero(~((places >= 1) & (places <= shape) & (places % 1 == 0)).all(axis=1))[:1]:
        raise body.error(entry, f"{{!r}} is out of bounds for a {shape[0]} × {shape[1]} matrix")
    rows, columns = places.T.astype(np.int64) - 1
    values = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    pairs = (np.minimum(rows, columns), np.maximum(rows, columns)) if sign else (columns, rows)
    order = np.lexsort(pairs)
    repeats = order[1:][(np.diff(pairs[0][order]) == 0) & (np.diff(pairs[1][order]) == 0)]
    if len(repeats) and sign:
        raise body.error(
            repeats.min(), "{!r} repeats an entry or its mirror image; a symmetric file lists one triangle"
        )
    if len(repeats):
        source.notice(f"{len(repeats):,} repeated entries; a matrix takes their sum, and ratings their mean")
    if sign:
        off = rows != columns
        for entry in np.flatnonzero(~off & (values != 0))[:1] if sign < 0 else ():
            raise body.error(entry, "{!r} is on the diagonal, which is 0 in a skew-symmetric matrix")
        rows, columns, values = (
            np.append(a, b[off]) for a, b in ((rows, columns), (columns, rows), (values, sign * values))
        )
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def _from_columns(values: Array, shape: tuple[int, int], sign: int) -> Array:
    if not sign:
        return np.ascontiguousarray(values.reshape(shape[::-1]).T)
    matrix, (columns, rows) = np.zeros(shape), np.triu_indices(shape[0], int(sign < 0))
    matrix[columns, rows], matrix[rows, columns] = sign * values, values
    return matrix


def read_matrix_market(source: Source) -> Entries:
    text = source.text
    words = text.lstrip()[:200].partition("\n")[0].lower().split()[1:]
    if len(words) != len(_WORDS) or any(word not in allowed for word, allowed in zip(words, _WORDS)):
        raise ValueError("line 1 must be like '%%MatrixMarket matrix coordinate real general'")
    _, layout, field, symmetry = words
    if field == "complex":
        raise ValueError("it must hold real numbers, but holds complex ones")
    sizes, listed = _CONTENT.search(text), layout == "coordinate"
    if sizes is None or not re.fullmatch(r"\d{1,18}(\s+\d{1,18}){%d}\s*" % (1 + listed), sizes[1]):  # noqa: UP031
        raise _Body(text, 0).error(0, f"{{!r}} must give the rows, the columns{' and the entries' * listed}")
    rows, columns, *stated = map(int, sizes[1].split())
    sign = {"general": 0, "skew-symmetric": -1}.get(symmetry, 1)
    if not rows * columns:
        raise ValueError(f"it holds an empty {rows} × {columns} matrix")
    if sign and rows != columns:
        raise ValueError(f"it is declared {symmetry}, but is {rows} × {columns}")
    expected = stated[0] if listed else rows * (rows + sign) // 2 if sign else rows * columns
    require_memory(48 * expected, f"a {rows:,} × {columns:,} matrix with {expected:,} stored entries")
    body = _Body(text, sizes.end())
    table = body.numbers(2 * listed + (field != "pattern"), field)
    if len(table) != expected:
        fault = "the file is truncated here" if len(table) < expected else "there are too many entries from here on"
        raise body.error(expected, f"{fault}: it has {len(table):,}, and its header asks for {expected:,}")
    for entry in np.flatnonzero(table[:, -1] % 1)[:1] if "integer" in field else ():
        raise body.error(entry, "{!r} is not a valid integer entry")
    if listed:
        return _from_coordinates(source, body, table, (rows, columns), sign)
    return _from_columns(table[:, 0], (rows, columns), sign)
