"""Dates in their many spellings, read far enough to put rows in order."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.numbers import is_number, narrow
from trisplit.io.source import Source

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_FEWEST_MONTHS = 3
_YEARS_AHEAD = 10  # A year of two digits that would lie further in the future belongs to the century before.
_ZONE = r"(?:z|utc|gmt|[a-z]{1,3}t|(?:utc|gmt)? ?[-+][\d:]+)?"
_CLOCK = r"(?P<h>\d\d?)(?::|(?=\d{4}))(?P<min>\d\d)(?::?(?P<s>\d\d)(?:\.\d+)?)?"
_TIME = rf"(?:[T ,]+{_CLOCK}\s*(?P<half>[ap]m)?\s*{_ZONE})?"
_DAY_NAME = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_PACKED = r"(?P<y>(?:1[89]|20)\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>0[1-9]|[12]\d|3[01])?"
_SPELLINGS = [
    re.compile(_DAY_NAME + spelling + _TIME, re.IGNORECASE)
    for spelling in (
        r"(?P<y>\d{4})[-/.年년] ?(?P<m>\d{1,2})(?:[-/.月월] ?(?P<d>\d{1,2})[.日일]?|[月월])?",
        _PACKED,
        r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
        r"(?P<a>\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<y>\d{4}|\d\d)",
        r"(?:(?P<d>\d{1,2})(?:st|nd|rd|th)?[-/. ]*)?(?P<name>[a-z]{3})[a-z]*[-/., ]*(?P<y>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3})[a-z]*[-/. ]+(?P<d>\d{1,2})(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)",
        r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3})[a-z]*(?:[-/ ](?P<d>\d{1,2}))?",
        r"(?P<m>\d{1,2})[-/.](?P<y>\d{4})",
        r"(?P<y>\d{4})(?:-?m|:)(?P<m>\d{1,2})",
    )
]


def _fields(text: str) -> dict[str, Any] | None:
    for spelling in _SPELLINGS:
        match = spelling.fullmatch(narrow(text))
        if match and (match.groupdict().get("name") or "jan").lower() in _MONTHS:
            return match.groupdict()
    return None


def _is_a_season(text: str) -> bool:
    """A year that straddles two, as 2019-20 and 2019/2020 do."""
    found = re.fullmatch(r"(?:FY ?)?(\d{4})[-–/](\d\d|\d{4})", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2]) % 100


def is_date(text: str) -> bool:
    """By its spelling alone. A number is a date only if its whole column says so."""
    return not is_number(text) and (_fields(text) is not None or _is_a_season(text))


def _with_month(text: str) -> str:
    """A spreadsheet shortens October, as in 2024.10, to 2024.1."""
    return text + "0" if re.fullmatch(r"\d{4}\.1", text) else text


def are_date_numbers(texts: list[str]) -> bool:
    """Whether all are like 20240131, or all like 202401; or like 2024.01, with month following month."""
    if not texts or all(re.fullmatch(_PACKED, text) for text in texts):
        return len(set(map(len, texts))) == 1
    if len(texts) < _FEWEST_MONTHS or not all(
        re.fullmatch(r"(1[89]|20)\d\d\.(0[1-9]|1[0-2]?)", text) for text in texts
    ):
        return False
    months = [12 * int(text[:4]) + int(_with_month(text)[5:]) for text in texts]
    return set(np.diff(months)) in ({1}, {-1}) and len({text[:4] for text in texts}) > 1


def _years(written: list[int]) -> list[int]:
    """Years of two digits continue each other across a century, and the latest is not far in the future."""
    if not written or max(written) >= 100:
        return [year if year >= 100 else _years([year])[0] for year in written]
    latest, years = datetime.date.today().year + _YEARS_AHEAD, np.unwrap(written, period=100).astype(int)
    if np.ptp(years) >= 100:  # They are in no order.
        return [_years([year])[0] for year in written]
    return [int(year) for year in years + (latest - years.max()) // 100 * 100]


def _reading(parsed: list[dict[str, Any]], day_first: bool) -> Labelled:
    years = iter(_years([int(fields["y"]) for fields in parsed if fields]))
    return pd.DatetimeIndex([_moment(fields, next(years), day_first) if fields else pd.NaT for fields in parsed])


def _in_order(dates: Labelled) -> bool:
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _moment(fields: dict[str, Any], year: int, day_first: bool) -> Labelled:
    month, day = fields.get("m"), fields.get("d") or 1
    if fields.get("a"):
        day, month = (fields["a"], fields["b"]) if day_first else (fields["b"], fields["a"])
    elif month is None:
        month = 3 * int(fields["q"]) if fields.get("q") else _MONTHS.index(fields["name"].lower()) + 1
    hour = int(fields["h"] or 0)
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"].lower() == "pm")
    try:
        return pd.Timestamp(year, int(month), int(day), hour, int(fields["min"] or 0), int(fields["s"] or 0))
    except ValueError:
        return pd.NaT


def read_dates(source: Source, texts: list[str], row_numbers: Array) -> tuple[Labelled, bool]:
    """The dates, and whether they are certain. If they are not, at least their order is."""
    if all(map(_is_a_season, texts)):
        texts = [text.removeprefix("FY").strip()[:4] + "-07" for text in texts]
    parsed = [_fields(_with_month(text)) or {} for text in texts]
    orders = [source.hints.day_first] if source.hints.day_first is not None else [True, False]
    if not any(fields.get("a") and fields["mark"] != "." for fields in parsed):
        orders = orders[:1]
    readings = [_reading(parsed, order) for order in orders]
    valid = [dates for dates in readings if not dates.hasnans]
    is_short = source.hints.day_first is None and all(fields.get("a") and len(fields["y"]) == 2 for fields in parsed)
    if is_short and not any(map(_in_order, valid)):
        year_first = _reading([fields | {"y": fields["a"], "a": fields["y"]} for fields in parsed], True)
        if not year_first.hasnans and _in_order(year_first):
            source.notice(f"dates such as {texts[0]!r} are read with the year first, as only that puts them in order")
            return year_first, True
    if not valid:
        row = int(np.argmax(min(readings, key=lambda dates: dates.isna().sum()).isna()))
        raise source.error(f"row {row_numbers[row]}: {texts[row]!r} is not a date like those of the other rows")
    if len(valid) == 1 or valid[0].equals(valid[1]):
        return valid[0], True
    if (valid[0].argsort() == valid[1].argsort()).all():
        return valid[0], False
    in_order = list(filter(_in_order, valid))
    if len(in_order) != 1:
        raise source.error(f"dates such as {texts[0]!r} can be read two ways; give --day-first or --month-first")
    return in_order[0], True
