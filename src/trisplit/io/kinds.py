"""Whether a table holds prices or returns, from the way that its values move."""

import re
from collections.abc import Callable

import numpy as np

from trisplit._checks import Labelled
from trisplit.io.source import Source
from trisplit.problems.labels import listed

_ENOUGH_ROWS = 20  # To tell a walk from independent draws,
_WALK, _DRAWS = 0.6, 0.75  # whose roughness is below the first, and above the second.
_NEGATIVE = 0.05  # Of the values. Among prices, fewer would be misprints.
_STEADY = 5  # A price is at least this many times its usual move.
_NEAR_ONE = 0.7, 1.4  # The levels of price relatives.
_LIVELY, _JUMPY, _WILD = 0.1, 0.25, 0.4  # Usual moves in a period: of few assets, of hardly any, and of none.
_LEAP, _USUAL_MOVES = 0.6, 25  # A price that changes by this logarithm, and this many of its usual moves, is suspect.
_LEAST_VOLUME = 500  # An index of volatility, which jumps about too, stays far below.
_HIGHEST_YIELD = 20  # In percent. A column of higher values holds prices.
_HIGHEST_RATE = 0.5  # For a year. A higher one was not meant for one period.


def kind_of(source: Source, frame: Labelled) -> str:
    """Prices wander, while returns scatter around 0 and relatives around 1."""
    values, flags = frame.to_numpy(), "give --kind prices, returns, relatives or percent"
    with np.errstate(all="ignore"):
        levels, jumps = frame.median(), frame.diff().abs().median()
        # About 1 for independent draws, and far less for a walk.
        roughnesses = frame.diff().std() / frame.std() / np.sqrt(2)
        roughness, is_long = float(roughnesses.median()), len(values) >= _ENOUGH_ROWS
    if (values <= 0).sum() > _NEGATIVE * np.isfinite(values).sum() and not (levels.abs() > _STEADY * jumps).all():
        if source.is_french:
            return "percent"
        if ((frame.min() > 0) & (levels > _STEADY * jumps) & (levels > 2)).any():
            raise source.error("some columns look like prices and others like returns; leave some out with --exclude")
        wild = frame.columns[frame.min() < -1]
        if len(wild) and frame.drop(columns=wild).std().median() < _LIVELY and 2 * len(wild) < frame.shape[1]:
            raise source.error(
                f"{listed(wild)} fall(s) below −100%, unlike the other columns; correct its unit, or give --exclude"
            )
        if len(wild) or frame.std().median() > _WILD:
            raise source.error("values this large cannot be simple returns; if 1.5 means 1.5%, give --kind percent")
        if all(re.search(r"(?i)%|percent|pct", name) for name in frame.columns) and not source.has_percent_signs:
            if frame.std().median() > _LIVELY:
                raise source.error(
                    "the header says percent; give --kind percent if 0.5 means 0.5%, else --kind returns"
                )
            source.notice("the header says percent, but 0.01 is read as 1%; if it means 0.01%, give --kind percent")
        elif frame.std().median() > _JUMPY / 2 and not source.has_percent_signs:
            source.notice(f"the returns swing by {frame.std().median():.0%}; if 0.5 means 0.5%, give --kind percent")
        return "returns"
    if levels.between(*_NEAR_ONE).all():
        if (is_long and roughness < _WALK) or (values[0] == 1).all():
            return "prices"
        straddles = ((frame.min() <= 1) & (frame.max() >= 1)).mean() >= 0.5
        if straddles and is_long and roughness > _DRAWS:
            return "relatives"
        raise source.error(f"values near 1 may be prices or price relatives; {flags}")
    if np.nanmax(values) >= 1 and (jumps / levels).median() > _WILD:
        raise source.error(f"these values jump too much for prices, and may be returns in percent; {flags}")
    volumes = frame.columns[(jumps / levels > _LIVELY) & (roughnesses > _WALK) & (levels > _LEAST_VOLUME)]
    if is_long and len(volumes) and (roughnesses < _WALK / 2).any():
        raise source.error(
            f"{listed(volumes)} jump(s) about as a volume does, and no price; give --exclude, or --kind prices"
        )
    if np.nanmax(values) >= 1 or (is_long and roughness < _WALK):
        return "prices"
    if np.nanmin(values) <= 0 or ((jumps / levels).median() > _JUMPY and np.nanmax(values) < 0.5):
        return "returns"
    raise source.error(f"small positive values may be prices or returns; {flags}")


def note_leaps(source: Source, returns: Labelled, shown: Callable[[object], str]) -> None:
    """Prices that halve or double in one period are more often a split, a gap code or a misprint."""
    moves = np.abs(np.log1p(returns.to_numpy()))
    largest = np.fmax.reduce(moves, axis=0)
    leaping = [j for j in np.flatnonzero(largest > _LEAP) if largest[j] > _USUAL_MOVES * np.nanmedian(moves[:, j])]
    for column in leaping[:1]:
        row, more = (
            int(np.nanargmax(moves[:, column])),
            f", and {len(leaping) - 1} more asset(s) leap" * (len(leaping) > 1),
        )
        source.notice(
            f"{returns.columns[column]} moves by {returns.iat[row, column]:+.0%} at {shown(returns.index[row])}{more}; "
            "check for a split, a gap code or a mark of thousands"
        )


def holds_rates(column: Labelled) -> bool:
    """Beside prices, a riskless column is an index that grows, a fund's price, or else rates."""
    steps = column.diff().dropna()
    return bool(
        column.max() < _HIGHEST_YIELD and not (column.min() > 0.5 and (steps >= 0).all() and (steps > 0).mean() > 0.5)
    )


def checked_rate(source: Source, name: str, rate: float, periods_per_year: float | None) -> float:
    if abs(rate) * (periods_per_year or 1) > _HIGHEST_RATE:
        raise source.error(
            f"{name} averages {rate:.4g}, which is no return for one period; if it is a yearly rate, "
            f"give --exclude {name}, and --risk-free with a number"
        )
    source.notice(f"{name} is taken out of the assets; its mean return is {rate:.4%} per period")
    return rate
