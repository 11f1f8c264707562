"""Numbers as people write them: decimal commas, thousands separators, percent and currency signs."""

import math
import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from trisplit._checks import Array
from trisplit.io.gaps import with_gaps
from trisplit.io.grid import Grid

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "#na", "<na>", "nan", "null", "none", "--", *"-–—?."}
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_TRUTHS = {"true": 1.0, "false": 0.0}
_CURRENCY = r"[$€£¥₹₩₺₽]|[A-Z]{1,2}\$"
_CODE = r"USD|EUR|GBP|CHF|JPY|zł|kr"  # Only with a space, as USD5 may be a name.
_NUMBER = re.compile(
    rf"(?P<sign>[-+(]?)\s*(?:{_CURRENCY}|(?:{_CODE})\s|(?P<percent_first>%))?\s*(?P<inner>-?)"
    r"(?P<digits>\d{1,3}(?:[ '’\u00a0\u202f]\d{3})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)"
    rf"(?P<exponent>[eEdD][-+]?\d+)?\s*(?P<percent>%?)(?:\s*(?:{_CURRENCY})|\s(?:{_CODE}))?\s*(?P<after>[-)]?)"
)
_PLAIN = re.compile(r"-?\d{1,99}(\.\d+)?([eE][-+]?\d\d?)?", re.ASCII)  # Most cells, which need no closer look.
_OTHER = {".": ",", ",": "."}
_VALID = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}})([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


def is_gap(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


def narrow(text: str) -> str:
    """With the full-width digits and signs of East Asian text as ASCII's."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def _match(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(narrow(text).replace("−", "-").replace("–", "-").removeprefix("'"))


def value_of(text: str, decimal: str) -> float | None:
    """The number, if the text is one when ``decimal`` is the decimal mark."""
    match = _match(text)
    if match is None or (match["sign"] == "(") != (match["after"] == ")"):
        return _TRUTHS.get(text.lower())
    digits = re.sub(r"[^\d.,]", "", match["digits"])
    if not _VALID[decimal].fullmatch(digits):
        return None
    exponent = int((match["exponent"] or "e0")[1:]) - 2 * bool(match["percent"] or match["percent_first"])
    value = float(f"{digits.replace(_OTHER[decimal], '').replace(',', '.')}e{exponent}")
    negative = match["sign"] in ("-", "(") or match["inner"] or match["after"]
    return (-value if negative else value) if math.isfinite(value) else None


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str) or _PLAIN.fullmatch(cell):
        return True
    return value_of(cell, ".") is not None or value_of(cell, ",") is not None


def _decimal_mark(grid: Grid, texts: list[str]) -> str:
    """The mark that the cells themselves prove, as 0,5 and 1.234,5 do but 1,234 does not."""
    if grid.source.hints.decimal:
        return grid.source.hints.decimal
    proofs: dict[str, list[str]] = {".": [], ",": []}
    doubtful = None
    for text in texts:
        readings = {mark: value_of(text, mark) for mark in _OTHER}
        valid = [mark for mark, value in readings.items() if value is not None]
        if len(valid) == 1:
            proofs[valid[0]].append(text)
            if len(proofs[valid[0]]) > 200:
                break
        elif readings["."] != readings[","] and ("," in text or grid.delimiter == ";"):
            doubtful = doubtful or text
    if doubtful is not None and not any(proofs.values()):
        raise grid.source.error(
            f"{_first_place(grid, doubtful)}: {doubtful!r} may have decimals or thousands; "
            "settle it with --decimal . or --decimal ,"
        )
    return "," if len(proofs[","]) > len(proofs["."]) else "."


def decimal_mark_of(grid: Grid) -> str:
    if grid.source.hints.decimal != "," and grid.delimiter != ";" and plain_numbers(grid.cells) is not None:
        return "."
    return _decimal_mark(grid, [cell for cell in pd.unique(grid.cells.ravel()) if isinstance(cell, str)])


def _first_place(grid: Grid, text: Any, names: list[str] | None = None) -> str:
    row, column = np.argwhere(grid.cells == text)[0]
    return grid.place(row, column) + (f" ({names[column]})" if names else "")


def plain_numbers(cells: Array) -> Array | None:
    """The quick way, for cells that Python reads as they stand."""
    try:
        values = cells.astype(float)
    except ValueError:
        try:
            values = np.where(cells == "", np.nan, cells).astype(float)
        except ValueError:
            return None
    return None if np.isinf(values).any() else values


def read_numbers(grid: Grid, names: list[str] | None = None, assumed: tuple[float, ...] = ()) -> Array:
    """The cells as floats, with NaN for gaps and gap codes. A cell that is neither is named by row and column."""
    return with_gaps(grid.source, _floats(grid, names), assumed)


def _floats(grid: Grid, names: list[str] | None) -> Array:
    if grid.source.hints.decimal != "," and grid.delimiter != ";":
        values = plain_numbers(grid.cells)
        if values is not None:
            return values
    codes, distinct = pd.factorize(grid.cells.ravel())
    decimal = _decimal_mark(grid, [cell for cell in distinct if isinstance(cell, str)])
    signs = sum(isinstance(cell, str) and "%" in cell for cell in distinct)
    grid.source.has_percent_signs, readings = 2 * signs > len(distinct), []
    for cell in distinct:
        value = math.nan if is_gap(cell) else value_of(cell, decimal) if isinstance(cell, str) else cell
        if value is None or math.isinf(value):
            fault = f"is not a number; correct it, or give --missing {shlex.quote(str(cell))} if it stands for a gap"
            if re.search(r"\d", str(cell)) and cell != "#DIV/0!":  # Calling it a gap would lose what it says.
                fault = "is not a number, though it holds one; leave only the number in the cell"
            if value is None and is_number(cell):
                fault = f"does not use the decimal mark {decimal!r} of the other cells; correct it, or give --decimal"
            raise grid.source.error(f"{_first_place(grid, cell, names)}: {cell!r} {fault}")
        readings.append(value)
    return np.asarray(np.array(readings, float)[codes].reshape(grid.cells.shape))
