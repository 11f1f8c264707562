"""Semidefinite programs in SDPA's sparse format: minimise cᵀx over Σ xᵢFᵢ − F₀ ⪰ 0, for block-diagonal Fᵢ."""

import io
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from trisplit._checks import Array, require_memory
from trisplit.io.source import Source
from trisplit.terms.quadratics import Linear
from trisplit.terms.sets import NonNegative
from trisplit.terms.spectral import PSD
from trisplit.terms.term import Sum, Term

_PUNCTUATION = str.maketrans("{}(),", "     ")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_BYTES_OF_AN_ENTRY = 100  # Of a block, with the copies that a solve makes.


class _Line(NamedTuple):
    number: int
    text: str

    def error(self, problem: str) -> ValueError:
        shown = self.text.strip()
        return ValueError(f"line {self.number}: {problem}, but the line is {shown[:60] + '…' * (len(shown) > 60)!r}")

    def numbers(self) -> tuple[list[float], bool]:
        """Those that it begins with, and whether a remark such as "= mDIM" follows them."""
        words = self.text.translate(_PUNCTUATION).replace("=", " = ").split()
        leading = list(itertools.takewhile(_NUMBER.fullmatch, words))
        return [float(word.lower().replace("d", "e")) for word in leading], len(leading) < len(words)


def _header_field(lines: Iterator[_Line], count: int, what: str, *, whole: bool = True) -> list[float]:
    """It may run over several lines."""
    found: list[float] = []
    for line in lines:
        numbers, has_remark = line.numbers()
        found += numbers
        if len(found) > count or (has_remark and len(found) < count):
            raise line.error(f"{what} must be {count:,} number{'s' * (count > 1)}")
        if not all(math.isfinite(each) and (not whole or (each and each % 1 == 0)) for each in numbers):
            raise line.error(f"{what} must be {'whole and not 0' if whole else 'finite'}")
        if count == 1 and whole and what.startswith("the number") and found and found[0] < 0:
            raise line.error(f"{what} must be positive")
        if len(found) == count:
            return found
    raise ValueError(f"the file is cut short: it ends in {what}")


def _entries(lines: list[_Line]) -> Array:
    """Each is a matrix, a block, a row, a column and a value."""
    if not lines:
        raise ValueError("the file is cut short: it ends before the matrices' entries")
    try:
        table = np.loadtxt(io.StringIO("\n".join(line.text for line in lines)), comments=None, ndmin=2)
        if table.shape[1] == 5:
            return table
    except ValueError:
        pass
    rows = [line.numbers()[0] for line in lines]
    for line, row in zip(lines, rows):
        words = line.text.translate(_PUNCTUATION).split()
        if len(row) != 5 or (len(words) > 5 and words[5][0] not in '"*'):
            raise line.error("an entry must be 5 numbers: its matrix, block, row, column and value")
    return np.array(rows)


def _check(table: Array, lines: list[_Line], variables: int, sizes: Array) -> None:
    def refuse(wrong: Array, problem: str) -> None:
        if wrong.any():
            raise lines[int(wrong.argmax())].error(problem)

    matrix, block, row, column, _ = table.T
    refuse(~np.isfinite(table.sum(axis=1)), "the numbers must be finite")
    refuse((table[:, :4] % 1).sum(axis=1) != 0, "the matrix, block, row and column must be whole numbers")
    refuse((matrix < 0) | (matrix > variables), f"the matrix must be from 0 to {variables:,}")
    refuse((block < 1) | (block > len(sizes)), f"the block must be from 1 to {len(sizes):,}")
    size, low, high = sizes[block.astype(int) - 1], np.minimum(row, column), np.maximum(row, column)
    refuse((low < 1) | (high > np.abs(size)), "the row and column must lie within the block, counting from 1")
    refuse((size < 0) & (row != column), "an entry of a diagonal block must be on its diagonal")
    keys = np.array([high, low, block, matrix])
    order, repeats = np.lexsort(keys), np.zeros(len(table), bool)
    repeats[order[1:]] = (np.diff(keys[:, order]) == 0).all(axis=0)
    refuse(repeats, "each entry must be given once, in one triangle")


def _constraint(entries: Array, size: int, variables: int) -> Term:
    (matrix, _, row, column), values = entries[:, :4].T.astype(np.intp), entries[:, 4]
    shape: tuple[int, ...] = (abs(size),)
    places = row - 1
    if size > 1:
        off, shape = row != column, (size, size)
        places = np.append((row - 1) * size + column - 1, ((column - 1) * size + row - 1)[off])
        matrix, values = np.append(matrix, matrix[off]), np.append(values, values[off])
    varies = matrix > 0
    F = scipy.sparse.csr_array((values[varies], (places[varies], matrix[varies] - 1)), (math.prod(shape), variables))
    offset = -np.bincount(places[~varies], values[~varies], math.prod(shape)).reshape(shape)
    return (PSD() if size > 1 else NonNegative()).of(F, offset)


def read_sdpa(source: Source) -> tuple[Term, list[int]]:
    """The objective, and the sizes of its blocks, which are negative for diagonal ones."""
    numbered = map(_Line, itertools.count(1), source.text.split("\n"))
    lines = (line for line in numbered if line.text.lstrip()[:1] not in ("", '"', "*"))
    try:
        if source.format != "text":
            raise ValueError("this is not a text file in SDPA's sparse format")
        variables = int(_header_field(lines, 1, "the number of variables")[0])
        blocks = int(_header_field(lines, 1, "the number of blocks")[0])
        sizes = np.array(_header_field(lines, blocks, "the sizes of the blocks"))
        require_memory(_BYTES_OF_AN_ENTRY * float(np.where(sizes > 0, sizes**2, -sizes).sum()), "the blocks")
        costs, rest = _header_field(lines, variables, "the costs", whole=False), list(lines)
        table = _entries(rest)
        _check(table, rest, variables, sizes)
    except ValueError as error:
        raise source.error(str(error)) from None
    table = table[np.argsort(table[:, 1], kind="stable")]
    by_block = np.split(table, table[:, 1].searchsorted(np.arange(2, blocks + 1)))
    constraints = [_constraint(entries, int(size), variables) for entries, size in zip(by_block, sizes)]
    return Sum([Linear(costs), *constraints]), sizes.astype(int).tolist()
