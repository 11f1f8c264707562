"""What a column is, decided from all of its cells and its header together."""

import enum
import functools
import re
import unicodedata

import numpy as np

from trisplit._checks import Array
from trisplit.io.dates import are_date_numbers, is_date
from trisplit.io.grid import Cell, Grid, label
from trisplit.io.numbers import is_gap, is_number

_DATE_NAME = re.compile(
    r"(trade|trading|price|obs|observation|cal|data|end|asof)?(dates?|dt)(time|utc)?|datum|(open|close|unix)?time(stamp)?"
    r"|day|week|month|quarter|year|period|t|unix|epoch|fecha|data|yyyymm(dd)?|tarih|dato|jahr|monat|дата|日期|日付|날짜|일자"
)
_LABEL_NAME = re.compile(r"(unnamed0|no|index|row|id|name|label|asset|ticker|symbol|(user|item|movie|customer)(id)?)?")
_SAMPLE = 500  # Cells, spread over the column, that say whether it is text or numbers. Reading then checks each one.
_CONVINCING = 8  # Numbers in order that are all valid dates, which no series of prices is, whatever its name.


class Kind(enum.Enum):
    EMPTY = enum.auto()
    DATES = enum.auto()
    TEXT = enum.auto()
    NUMBERS = enum.auto()


def plain_name(name: Cell) -> str:
    """In lower case, without accents, spaces or punctuation."""
    letters = unicodedata.normalize("NFKD", label(name).lower().replace("ł", "l").replace("ı", "i"))
    return unicodedata.normalize("NFC", "".join(c for c in letters if c.isalnum()))


def names_dates(name: Cell) -> bool:
    return bool(_DATE_NAME.fullmatch(plain_name(name)))


def names_labels(name: Cell) -> bool:
    """Whether it is the kind of name that stands above row labels."""
    return (names_dates(name) or bool(_LABEL_NAME.fullmatch(plain_name(name)))) and not re.match(r"[%$€£]", label(name))


def is_text(cell: Cell) -> bool:
    return not is_gap(cell) and not is_number(cell)


class Column:
    """``name`` is ``None`` where there is no header, or it is not known yet."""

    def __init__(self, body: Grid, place: int, name: Cell | None = None) -> None:
        self._body, self._place = body, place
        self.cells, self.name = body.cells[:, place], None if name is None else label(name)

    @functools.cached_property
    def _sample(self) -> list[Cell]:
        spread = (
            self.cells[np.unique(np.linspace(0, len(self.cells) - 1, _SAMPLE).astype(int))] if len(self.cells) else []
        )
        distinct = [cell for cell in dict.fromkeys(spread) if not is_gap(cell)]
        return distinct or [cell for cell in self.distinct[1] if not is_gap(cell)]

    @functools.cached_property
    def distinct(self) -> tuple[Array, list[Cell]]:
        return self._body.distinct(self._place)

    @functools.cached_property
    def kind(self) -> Kind:
        if not self._sample:
            return Kind.EMPTY
        texts = [cell for cell in self._sample if is_text(cell)]
        if 2 * sum(is_date(label(cell)) for cell in texts) > len(self._sample):
            return Kind.DATES
        if 2 * len(texts) > len(self._sample):
            return Kind.TEXT
        return Kind.DATES if self._numbers_are_dates() else Kind.NUMBERS

    def _numbers_are_dates(self) -> bool:
        if not are_date_numbers([label(cell) for cell in self._sample if not is_text(cell)]):
            return False
        labels = [label(cell) for cell in self.distinct[1] if not is_gap(cell) and not is_text(cell)]
        if not are_date_numbers(labels):
            return False
        steps = np.diff(np.array(labels, float))
        in_order = bool((steps > 0).all() or (steps < 0).all())
        if self.name is None or names_labels(self.name):
            return in_order or bool(self.name and names_dates(self.name)) or len(labels) >= _CONVINCING
        return in_order and len(labels) >= _CONVINCING

    @property
    def is_whole(self) -> bool:
        return self.kind is Kind.NUMBERS and all(re.fullmatch(r"-?\d+", label(cell)) for cell in self._sample)
