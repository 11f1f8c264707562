"""Rows and columns that only sum the others up, known by their labels or by their values."""

import itertools
import re

import numpy as np

from trisplit._checks import Array
from trisplit.io.dates import is_date
from trisplit.io.grid import Grid, label

_LONGEST_SUMMARY = 12  # Rows.
_FEWEST_PERIODS = 5  # In fewer, figures add up by chance.
_ROUNDING = 0.01  # Of a series' spread: more than printing moves a total by, and less than chance comes near it.
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|average|avg|mean|median|minimum|maximum"
    r"|st(an)?d(ard)?\.? ?(dev(iation)?)?|variance|volatility)( returns?)?:?",
    re.IGNORECASE,
)


def _summary_rows(grid: Grid) -> int:
    """How many last rows sum the others up: words under dates; or under numbers, if they say so or stand apart."""
    names = [label(cell) for cell in grid.cells[-_LONGEST_SUMMARY - 1 :, 0]]
    words = list(itertools.takewhile(lambda name: name and not re.search(r"\d", name), reversed(names)))
    if 0 < len(words) < len(names) - 1 and not set(words) & set(grid.cells[0]):
        steps = np.diff(grid.row_numbers[-len(words) - 2 :])
        is_dated = all(map(is_date, names[1 : -len(words)])) and len(set(names[1 : -len(words)])) > len(words) / 2 + 1
        if is_dated or _SUMMARY.fullmatch(words[-1]) or steps[1] > steps[0]:
            return len(words)
    is_total = len(grid.cells) > 2 and _SUMMARY.fullmatch(names[-1])
    return int(bool(is_total) and names[-1] not in [*grid.cells[0], *grid.cells[:-1, 0]])


def without_totals(grid: Grid) -> Grid:
    count = _summary_rows(grid)
    for row in range(-count, 0):
        grid.source.notice(f"row {grid.row_numbers[row]} ({label(grid.cells[row, 0])}) is left out")
    return without_totals(grid.part(slice(-count))) if count else grid


def _summaries(sums: Array, count: int) -> dict[str, Array]:
    return {"sum": sums, "mean": sums / count}


def last_row_summary(values: Array) -> str | None:
    """Whether the last row is the "sum" or the "mean" of those above it, in each of several columns."""
    above, last = values[:-1], values[-1]
    if len(above) < _FEWEST_PERIODS or len(last) < 2:
        return None
    for name, summary in _summaries(above.sum(axis=0), len(above)).items():
        if (np.abs(last - summary) < _ROUNDING * np.minimum(above.std(axis=0), np.abs(summary))).all():
            return name
    return None


def summary_column(values: Array) -> tuple[int, str] | None:
    """The first column that is the "sum" or the "mean" of all the others, in every row without a gap."""
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < _FEWEST_PERIODS or values.shape[1] < 3:
        return None
    others, allowed = values.sum(axis=1, keepdims=True) - values, _ROUNDING * values.std(axis=0)
    for name, summary in _summaries(others, values.shape[1] - 1).items():
        matches = (np.abs(values - summary) < allowed).all(axis=0)
        if matches.any():
            return int(matches.argmax()), name
    return None
