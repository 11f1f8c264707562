"""Simple returns from files of prices, returns or price relatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from trisplit._checks import Labelled
from trisplit.io.history import History, read_history
from trisplit.io.kinds import checked_rate, holds_rates, kind_of, note_leaps
from trisplit.io.source import Hints, Source
from trisplit.problems.labels import listed
from trisplit.problems.portfolio.units import periods_in_a_year

_YEARS = range(1800, 2100)  # Rows with only such labels are years.
_LOWEST = {"prices": 1e-300, "relatives": 0.0, "returns": -1.0, "percent": -100.0}


@dataclass(frozen=True)
class Wishes:
    """The flags that say what to take from the files."""

    kind: str | None = None
    exclude: Sequence[str] = ()
    risk_free: str | None = None
    layout: str | None = None
    price: str | None = None
    gaps: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("kind", _LOWEST), ("layout", ("wide", "long")), ("gaps", ("drop", "estimate"))):
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {getattr(self, name)!r}")


@dataclass
class Returns:
    frame: Labelled
    kind: str
    periods_per_year: float | None
    rows_used: str
    risk_free: float | None  # The mean return of the column so named.
    last_prices: dict[str, float] | None


def _checked_kind(history: History, wishes: Wishes) -> str:
    source, frame = history.source, history.frame
    values = frame.to_numpy()
    if not np.isfinite(values).any():
        raise source.error("there are no numbers")
    if wishes.kind is None and values.shape[0] == values.shape[1] > 1 and np.allclose(values, values.T, equal_nan=True):
        raise source.error("this is a symmetric matrix; for a covariance give --kind covariance")
    is_risky = (frame.columns != wishes.risk_free) | (frame.shape[1] == 1)
    kind = wishes.kind or history.kind or kind_of(source, frame.loc[:, is_risky])
    if kind == "percent" and source.has_percent_signs:  # Reading has divided them already.
        kind = "returns"
    for row, column in np.argwhere(((values < _LOWEST[kind]) & is_risky) | np.isinf(values))[:1]:
        name, value = frame.columns[column], values[row, column]
        raise source.error(
            f"{history.where(row, name)} ({name}): {value:g} is impossible for {kind}; "
            f"correct it, give --missing {value:g} if it stands for a gap, or give the right --kind"
        )
    return kind


def _joined(histories: list[History], kinds: list[str]) -> Labelled:
    """On their dates, before any returns are taken, so that each return spans the same days."""
    frames, owners = [], dict[str, Path]()
    for history, kind in zip(histories, kinds):
        source, frame = history.source, history.frame
        if not history.dated:
            raise source.error("files are joined on their dates, and it has none; or give --day-first or --month-first")
        if (kind == "prices") != (kinds[0] == "prices"):
            raise source.error(f"it holds {kind}, but {histories[0].source.path} holds {kinds[0]}; they must be alike")
        frame = frame if len(set(kinds)) == 1 else _as_returns(frame, kind)
        if frame.shape[1] == 1 and not history.excluded:
            frame = frame.set_axis([source.stem], axis=1)
        for name in frame.columns:
            if name in owners:
                raise source.error(f"the asset {name} is also in {owners[name]}; rename one")
            owners[name] = source.path
        frames.append(frame)
    if all(frame.index.normalize().is_unique for frame in frames):  # Exchanges close at different hours.
        frames = [frame.set_axis(frame.index.normalize()) for frame in frames]
    spacings = {periods_in_a_year(frame.index) for frame in frames if len(frame) > 2} - {None, 365}
    if len(spacings) > 1 and kinds[0] != "prices":
        raise histories[0].source.error(
            "the files' returns cover periods of different lengths, so they cannot be joined"
        )
    months = [frame.index.tz_localize(None).to_period("M") for frame in frames]
    if all(month.is_unique for month in months) and spacings == {12}:
        common = set(months[0]).intersection(*months[1:])
        if len(set(frames[0].index).intersection(*(frame.index for frame in frames[1:]))) < len(common):
            histories[0].source.notice("the files date their months by different days, and are joined by month")
            frames = [frame.set_axis(month.to_timestamp()) for frame, month in zip(frames, months)]
    return pd.concat(frames, axis=1, sort=True)


def _as_returns(frame: Labelled, kind: str) -> Labelled:
    if kind == "prices":
        return (frame / frame.shift() - 1).iloc[1:]
    return frame - 1 if kind == "relatives" else frame / 100 if kind == "percent" else frame


def _shown(label: object) -> str:
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def read_returns(paths: Sequence[Path], hints: Hints, wishes: Wishes) -> Returns:
    histories = [
        read_history(
            Source(path, hints),
            wishes.layout,
            wishes.price,
            wishes.exclude,
            of_returns=wishes.kind not in (None, "prices"),
        )
        for path in paths
    ]
    excluded = {name for history in histories for name in history.excluded}
    if len(histories) > 1:
        excluded |= {h.source.stem for h in histories if h.frame.shape[1] <= 1 and h.source.stem in wishes.exclude}
        histories = [
            h for h in histories if h.frame.shape[1] > 1 or (h.frame.size and h.source.stem not in excluded)
        ] or histories
    source, kinds = histories[0].source, [_checked_kind(history, wishes) for history in histories]
    frame, kind = (
        histories[0].frame if len(paths) == 1 else _joined(histories, kinds),
        kinds[0] if len(set(kinds)) == 1 else "returns",
    )
    if absent := sorted(set(wishes.exclude) - excluded):
        raise source.error(f"--exclude names {listed(absent)}, which the file lacks")
    if wishes.risk_free is not None and (wishes.risk_free not in frame or frame.shape[1] == 1):
        raise source.error(f"--risk-free takes a number, or one of the columns {listed(frame.columns, 20)}")
    complete = _complete_rows(source, frame, kind, keeps_gaps=wishes.gaps == "estimate")
    ends = [f"row {i}" if isinstance(frame.index, pd.RangeIndex) else _shown(i) for i in complete.index[[0, -1]]]
    used = f"{len(complete):,} of {len(frame):,} rows, {ends[0]} to {ends[1]}"
    joined = f"joined with {len(paths) - 1} more file(s), and " if len(paths) > 1 else ""
    source.notice(f"{joined}read as {kind} of {complete.shape[1] - bool(wishes.risk_free):,} asset(s); using {used}")
    are_years = frame.index.dtype.kind == "i" and frame.index.isin(_YEARS).all()
    per_year = periods_in_a_year(complete.index) if histories[0].dated else 1 if are_years else None
    rate, name = None, wishes.risk_free
    if name in complete:
        riskless, complete = complete[name], complete.drop(columns=name)
        riskless = riskless if kind == "prices" and holds_rates(riskless) else _as_returns(riskless, kind)
        rate = checked_rate(source, str(name), float(riskless.mean()), per_year)
    returns = _as_returns(complete, kind)
    if kind == "prices":
        note_leaps(source, returns, _shown)
    last_prices = frame[complete.columns].ffill().iloc[-1].to_dict() if kind == "prices" else None
    return Returns(returns, kind, per_year, used, rate, last_prices)


def _complete_rows(source: Source, frame: Labelled, kind: str, *, keeps_gaps: bool) -> Labelled:
    """The rows in which every asset has a value. A return from prices then spans any gap."""
    empty = frame.columns[frame.isna().all()]
    if len(empty):
        source.notice(f"left out {listed(empty)}, with no data")
        frame = frame.drop(columns=empty)
    complete, gaps = frame.dropna(how="all" if keeps_gaps else "any"), frame.isna().sum().sort_values(ascending=False)
    worst = listed([f"{name} ({count:,})" for name, count in gaps[gaps > 0].items()], 3)
    if len(complete) < 2 + (kind == "prices"):
        advice = f"; most gaps are in {worst}, which --exclude leaves out" if worst else ""
        raise source.error(f"only {len(complete)} row(s) have a value for every asset, too few for a variance{advice}")
    if len(complete) < len(frame) and not keeps_gaps:
        source.notice(
            f"rows with a gap are left out; most gaps are in {worst}, which --exclude leaves out. "
            "--gaps estimate uses every row"
        )
    return complete
