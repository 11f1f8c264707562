"""Figures as people give them: in per cent, or for a year."""

import math
import re
from typing import Any

import numpy as np

from trisplit._checks import Labelled, positive
from trisplit._frames import is_pandas

_FIGURE = re.compile(r"\s*(?P<number>[-+]?[\d.]+(e[-+]?\d+)?)\s*(?P<percent>%?)\s*(?P<yearly>(/|a |per )\s*year)?\s*")
_POWERS = {"target": 1.0, "targets": 1.0, "risk_free": 1.0, "max_volatility": 0.5}  # Of the number of periods.


def periods_in_a_year(dates: Labelled) -> float | None:
    """The usual figure for daily, weekly, monthly, quarterly or yearly dates."""
    days = np.abs((dates[1:] - dates[:-1]).to_numpy()) / np.timedelta64(1, "D")
    usual = float(np.median(days)) if len(days) else math.nan
    if 0.9 < usual < 1.1:
        return 365 if (dates.day_of_week >= 5).mean() > 0.2 else 252
    return next((n for n in (52, 12, 4, 1) if abs(usual * n / 365.25 - 1) < 0.1), None)


class Calendar:
    """How many periods make a year: as given, or as the dates of the returns show."""

    def __init__(self, periods_per_year: float | None, returns: Labelled = None) -> None:
        self._given = None if periods_per_year is None else positive(periods_per_year, "periods_per_year")
        self._dates = returns.index if is_pandas(returns) and returns.index.dtype.kind == "M" else None

    @property
    def periods_per_year(self) -> float | None:
        return self._given or (None if self._dates is None else periods_in_a_year(self._dates))

    def figures(self, value: Any, name: str) -> Any:
        """The value, with each text such as "15%" or "8%/year" in it as a number for one period."""
        if type(value) in (tuple, list):
            return type(value)(self.figures(each, name) for each in value)
        if type(value) is dict:
            return {key: self.figures(each, name) for key, each in value.items()}
        if not isinstance(value, str) or not (found := _FIGURE.fullmatch(value)):
            return value
        figure = float(found["number"]) / (100 if found["percent"] else 1)
        if not found["yearly"]:
            return figure if found["percent"] else value
        if name not in _POWERS:
            raise ValueError(f"{name} does not grow with time, so it takes no yearly figure such as {value!r}")
        if (periods := self.periods_per_year) is None:
            raise ValueError(f"{name} = {value} needs returns with regular dates; or give periods_per_year")
        return figure / periods ** _POWERS[name]
