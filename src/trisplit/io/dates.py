"""Dates in their many spellings, read far enough to put rows in order."""

import re
from typing import Any

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.numbers import is_number
from trisplit.io.source import Source

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_FEWEST_MONTHS = 3
_TIME = r"(?:[T ,]+(?P<h>\d{1,2}):(?P<min>\d\d)(?::(?P<s>\d\d)(?:\.\d+)?)?\s*(?P<half>[ap]m)?\s*(?:z|utc|[-+][\d:]+)?)?"
_DAY_NAME = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_PACKED = r"(?P<y>(?:1[89]|20)\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>0[1-9]|[12]\d|3[01])?"
_SPELLINGS = [
    re.compile(_DAY_NAME + spelling + _TIME, re.IGNORECASE)
    for spelling in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d{1,2})(?:[-/.月] ?(?P<d>\d{1,2})[.日]?|月)?",
        _PACKED,
        r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
        r"(?P<a>\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<y>\d{4}|\d\d)",
        r"(?:(?P<d>\d{1,2})(?:st|nd|rd|th)?[-/. ]*)?(?P<name>[a-z]{3})[a-z]*[-/., ]*(?P<y>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3})[a-z]*[-/. ]+(?P<d>\d{1,2})(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)",
        r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3})[a-z]*(?:[-/ ](?P<d>\d{1,2}))?",
        r"(?P<m>\d{1,2})/(?P<y>\d{4})",
    )
]


def _fields(text: str) -> dict[str, Any] | None:
    for spelling in _SPELLINGS:
        match = spelling.fullmatch(text)
        if match and (match.groupdict().get("name") or "jan").lower() in _MONTHS:
            return match.groupdict()
    return None


def is_date(text: str) -> bool:
    """By its spelling alone. A number is a date only if its whole column says so."""
    return not is_number(text) and _fields(text) is not None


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


def _moment(fields: dict[str, Any], day_first: bool) -> Labelled:
    year, month, day = int(fields["y"]), fields.get("m"), fields.get("d") or 1
    if year < 100:
        year += 1900 if year >= 60 else 2000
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
    parsed = [_fields(_with_month(text)) or {} for text in texts]
    orders = [source.hints.day_first] if source.hints.day_first is not None else [True, False]
    if not any(fields.get("a") and fields["mark"] != "." for fields in parsed):
        orders = orders[:1]
    readings = [pd.DatetimeIndex([_moment(f, order) if f else pd.NaT for f in parsed]) for order in orders]
    valid = [dates for dates in readings if not dates.hasnans]
    if not valid:
        row = int(np.argmax(min(readings, key=lambda dates: dates.isna().sum()).isna()))
        raise source.error(f"row {row_numbers[row]}: {texts[row]!r} is not a date like those of the other rows")
    if len(valid) == 1 or valid[0].equals(valid[1]):
        return valid[0], True
    if (valid[0].argsort() == valid[1].argsort()).all():
        return valid[0], False
    in_order = [dates for dates in valid if dates.is_monotonic_increasing or dates.is_monotonic_decreasing]
    if len(in_order) != 1:
        raise source.error(f"dates such as {texts[0]!r} can be read two ways; give --day-first or --month-first")
    return in_order[0], True


def periods_per_year(dates: Labelled) -> float | None:
    """The usual figure for daily, weekly, monthly, quarterly or yearly dates."""
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    usual = float(np.median(days))
    if 0.9 < usual < 1.1:
        return 365 if (dates.day_of_week >= 5).mean() > 0.2 else 252
    return next((n for n in (52, 12, 4, 1) if abs(usual * n / 365.25 - 1) < 0.1), None)
