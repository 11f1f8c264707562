"""Market data: of an asset's open, high, low, close and volume, one column is its price."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trisplit._checks import Array
from trisplit.io.columns import plain_name
from trisplit.io.grid import Grid
from trisplit.io.numbers import is_number, value_of
from trisplit.io.tables import Table
from trisplit.problems.labels import listed

_CLOSE = (
    r"close(last|price)?|closing(price)?|zamkniecie|cierre|fechamento|schluss(kurs)?|cloture|chiusura|slot|kapanis"
    r"|закрытие|收盘价?|終値|종가"
)
_LAST = r"pxlast|last(price)?|ostatnio|ultimo|zuletzt|dernier|laatste|senaste|simdi|terakhir"
_PRICE = r"price|prc(c[dm])?|kurs|preis|precio|preco|prix|prezzo|cena|цена|nav"
_CHANGED = r"(split)?(adj(usted|ustment)?|ajust(e|ad[oa])|bereinigte?r?|aggiustat[oa]|调整后?|調整後)"
_ADJUSTED = rf"{_CHANGED}({_CLOSE}|{_PRICE})?|({_CLOSE}|{_PRICE}){_CHANGED}|totreturnindex\w*"
# From the best kind of price to the worst. A name may have a number before it, and a currency after it.
_PRICES = [re.compile(rf"\d?({kind})(usd|eur|gbp)?") for kind in (_ADJUSTED, _CLOSE, _LAST, _PRICE)]
_OTHERS = re.compile(
    r"\d?(adj(usted)?|px|total)?(open|high|low|vol(umen?)?)|change|chg|openint|dividends?|(stock)?splits?|marketcap"
    r"|sharesoutstanding|totalnetassets|shrout|permno"
)
_IN_NAME = r"(adj(?:usted)?[ ._]?close|adjusted|close|price|open|high|low|volume)"
_WITH_TICKER = [  # Each with the group that holds the field. Joining frames can add a suffix.
    (rf"(.+?)[ ._]{_IN_NAME}(?:[._](?:\d+|[xy]))?", 2),
    (rf"{_IN_NAME}[ ._](.+)", 1),
    (rf"\('(.+)', '{_IN_NAME}'\)", 2),
    (rf"\('{_IN_NAME}', '(.+)'\)", 1),
]
_SAMPLE = 300  # Rows from which the values are judged.
_NEARLY_ALL = 0.97  # Real downloads have a few rows whose high is below their close.
_WIDEST_BAR = 8  # High less low, in typical daily moves. Assets that never cross lie further apart.
_TOGETHER = 0.3  # The least correlation between the moves of a high and of its low.
_CROSSINGS = 0.3  # Of the rows. An open and a close change places on half of the days, and two assets seldom.
_ERRATIC = 0.05  # A volume changes by more than this on most days.
_MANY_ROWS = 100  # Assets that stay so close for so long would cross, however they move.
_FEWEST_ROWS = 10  # Fewer show a bar only beside a volume.
_FEW_COLUMNS = 12  # Up to this many, any four may be a bar. Beyond, neighbours only.
_IN_STEP, _MOST_DAYS = 0.02, 0.8  # Two columns whose moves differ by this share, on this share of the days.
_BAR_ALONE = 6  # Columns. Among more, a few rows may look like a bar by chance.
_CLEARLY = 0.7  # An open is this much nearer the last close than a close is to the last open.


def _rank(name: str) -> int | None:
    """0 for the best kind of price, and ``None`` for a name that is no price."""
    return next((rank for rank, kind in enumerate(_PRICES) if kind.fullmatch(plain_name(name))), None)


def _is_field(name: str) -> bool:
    return _rank(name) is not None or bool(_OTHERS.fullmatch(plain_name(name)))


def named_price(names: Sequence[str]) -> int | None:
    return min(
        ((rank, place) for place, name in enumerate(names) if (rank := _rank(name)) is not None), default=(0, None)
    )[1]


def _unmerged(row: list[str]) -> list[str]:
    """A merged cell has its text in its first column only."""
    return list(itertools.accumulate(row, lambda last, name: name or last, initial=""))[1:]


def _fields_and_tickers(table: Table, stem: str) -> tuple[list[str], list[str]] | None:
    """Where the header tells, which field of which ticker each column holds."""
    rows = [_unmerged(row) for row in table.headers]
    of_fields = list(filter(_names_fields, rows))
    if of_fields and (len(rows) > 1 or len(rows[0]) > 1):
        others = [row for row in rows if row not in of_fields] or of_fields[1:]
        return of_fields[0], others[-1] if others else [stem] * len(rows[0])
    for pattern, field in _WITH_TICKER:
        matches = [(name, re.fullmatch(pattern, name, re.IGNORECASE)) for name in table.names or []]
        # A name that does not match is an asset's price. If all are prices, the names stay as they are.
        fields = [match[field] if match else "close" for _, match in matches]
        tickers = [match[3 - field] if match else name for name, match in matches]
        priced = {ticker for ticker, its_field in zip(tickers, fields) if _rank(its_field) is not None}
        if None in map(_rank, fields) and priced == set(tickers):
            return fields, tickers
    return None


def _names_fields(row: list[str]) -> bool:
    """LOW, OPEN and LAST are tickers too, so unless there is a close, it takes most of the names."""
    return 2 * sum(map(_is_field, row)) + any(_rank(name) in (0, 1) for name in row) > len(row)


def _roughly(grid: Grid) -> Array:
    """The first rows as numbers, under whichever decimal mark reads more of each column; NaN for anything else."""
    columns = []
    for cells in grid.cells[:_SAMPLE].T:
        readings = [np.array([value_of(c, mark) if isinstance(c, str) else c for c in cells], float) for mark in ".,"]
        columns.append(min(readings, key=lambda values: np.isnan(values).sum()))
    return np.array(columns).T


def _overnight(values: Array, pair: tuple[int, int]) -> list[float]:
    """For each of two columns, the usual move from it to the other's next row. It is small from a close to an open."""
    return [float(np.nanmean(np.abs(values[1:, start] - values[:-1, end]))) for end, start in (pair, pair[::-1])]


def _is_bar(values: Array, has_volume: bool) -> tuple[int, int] | None:
    """The two of four columns that lie between the other two, if those are a high and a low."""
    values = values[(values > 0).all(axis=1)]
    if len(values) < 3:
        return None
    low, first, second, high = np.argsort(values.mean(axis=0)).tolist()
    if ((values[:, high] == values.max(axis=1)) & (values[:, low] == values.min(axis=1))).mean() < _NEARLY_ALL:
        return None
    sides = np.sign(values[:, first] - values[:, second])
    jumps = _overnight(values, (first, second))
    are_linked = len(values) >= 2 * _FEWEST_ROWS and min(jumps) < _CLEARLY**2 * max(jumps)
    if not (has_volume or are_linked) and np.count_nonzero(np.diff(sides[sides != 0])) < _CROSSINGS * len(values):
        return None
    moves, ranges = np.diff(np.log(values), axis=0), np.log(values[:, high] / values[:, low])
    together = moves[:, high] @ moves[:, low] > _TOGETHER * np.linalg.norm(moves[:, high]) * np.linalg.norm(
        moves[:, low]
    )
    together |= len(values) >= _MANY_ROWS
    return (first, second) if together and ranges.mean() < _WIDEST_BAR * np.abs(moves).mean() else None


def _inside_a_bar(values: Array) -> tuple[int, int] | None:
    with np.errstate(invalid="ignore"):
        whole, levels = (values % 1 == 0).all(axis=0), np.fmax.reduce(values, axis=0)
        is_erratic = (np.abs(np.diff(values, axis=0)) > _ERRATIC * values[1:]).mean(axis=0) > 0.5
    is_large = whole & (levels > 10 * np.fmin.reduce(np.where(levels > 0, levels, np.nan)))
    if len(values) < _FEWEST_ROWS and not is_large.any():
        return None
    has_volume = bool((is_large & (is_erratic | (len(values) < _FEWEST_ROWS))).any())
    width = values.shape[1]
    if not has_volume and width > _BAR_ALONE and len(values) < 2 * _FEWEST_ROWS:
        return None
    few = (
        itertools.combinations(range(width), 4)
        if width <= _FEW_COLUMNS
        else (range(j, j + 4) for j in range(width - 3))
    )
    for four in map(list, few):
        if levels[four].max() < 2 * levels[four].min() and (inside := _is_bar(values[:, four], has_volume)):
            return four[inside[0]], four[inside[1]]
    return None


def price_by_values(grid: Grid, names: Sequence[str], *, oldest_first: bool) -> int | None:
    """The close, or the adjusted close, if the values are one asset's bars; whatever language names them."""
    if grid.cells.shape[1] < 4 or len(grid.cells) < 3:
        return None
    values = _roughly(grid.part(slice(_SAMPLE if grid.cells.shape[1] <= _FEW_COLUMNS else 2 * _FEWEST_ROWS)))
    values = values if oldest_first else values[::-1]
    if (inside := _inside_a_bar(values)) is None:
        return None
    if len(names) > _FEW_COLUMNS:  # It has seen a few rows of many columns, so it looks again at more of these.
        near = grid.part(slice(_SAMPLE), slice(max(min(inside) - 3, 0), max(inside) + 4))
        if _inside_a_bar(_roughly(near)) is None:
            return None
    close = named_price(names) if len(names) <= _FEW_COLUMNS else None
    jumps = _overnight(values, inside)
    if close is None and (min(jumps) > _CLEARLY * max(jumps) or len(names) > _FEW_COLUMNS):
        raise grid.source.error(
            f"{names[inside[0]]}, {names[inside[1]]} and two more look like one asset's open, close, high and low; "
            "name its price with --price, or give --layout wide if they are assets"
        )
    if close is not None:
        return close
    close = inside[int(np.argmin(jumps))]
    # An adjusted close keeps in step with the close, except on the days of dividends and splits.
    with np.errstate(all="ignore"):
        drift = np.abs(np.diff(np.log(values / values[:, [close]]), axis=0))
        still = drift < _IN_STEP * np.nanmean(np.abs(np.diff(np.log(values[:, close]))))
    adjusted = [place for place in np.flatnonzero(still.mean(axis=0) > _MOST_DAYS) if place > max(inside)]
    return int(adjusted[0]) if adjusted else close


def closing_prices(table: Table, price: str | None, *, oldest_first: bool) -> Table | None:
    """The table cut down to one price for each asset; ``None`` if it is no market data."""
    source, width = table.body.source, table.body.cells.shape[1]
    names = table.names or [str(place + 1) for place in range(width)]
    told = _fields_and_tickers(table, source.stem)
    fields, tickers = told or (names, [source.stem] * width)
    chosen: dict[str, int] = {}
    if told or price is not None:
        ranks = [_rank(field) if price is None else 0 if field == price else None for field in fields]
        for _, place in sorted((rank, place) for place, rank in enumerate(ranks) if rank is not None):
            if not any(map(is_number, table.body.cells[:, place])):
                continue
            if (first := chosen.setdefault(tickers[place], place)) != place and fields[first] == fields[place]:
                raise source.error(f"two columns hold {fields[place]} of {tickers[place]}; name each one's asset")
    if price is not None and not chosen:
        raise source.error(f"--price takes one of the columns {', '.join(dict.fromkeys(fields))}")
    if not chosen and (close := price_by_values(table.body, names, oldest_first=oldest_first)) is not None:
        chosen = {source.stem: close}
    # Portfolios of returns may be named Low and High too.
    if told and not chosen and not (_roughly(table.body.part(slice(_MANY_ROWS))) < 0).any(axis=0).mean() > 0.5:
        raise source.error("this looks like market data with no close; give --price, or --layout wide for assets")
    if not chosen:
        return None
    used = ", ".join(dict.fromkeys(fields[place] for place in chosen.values()))
    unused = list(dict.fromkeys(field for place, field in enumerate(fields) if place not in chosen.values()))
    unused_text = f", and leaving out {listed(unused, _FEW_COLUMNS)}" if unused else ""
    source.notice(f"market data: using {used} of {len(chosen)} asset(s){unused_text}; --price names another column")
    return replace(table, body=table.body.part(columns=list(chosen.values())), headers=[list(chosen)])
