"""Simple returns from files of prices, returns or price relatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from trisplit._checks import Array, Labelled
from trisplit.io.dates import periods_per_year
from trisplit.io.history import History, read_history
from trisplit.io.source import Hints, Source
from trisplit.problems.labels import listed

_LOWEST = {"prices": 1e-300, "relatives": 0.0, "returns": -1.0, "percent": -100.0}


@dataclass(frozen=True)
class Wishes:
    """The flags that say what to take from the files."""

    kind: str | None = None
    exclude: Sequence[str] = ()
    risk_free: str | None = None
    layout: str | None = None
    price: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("kind", _LOWEST), ("layout", ("wide", "long"))):
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {getattr(self, name)!r}")


@dataclass
class Returns:
    frame: Labelled
    kind: str
    periods_per_year: float | None
    rows_used: str
    risk_free: float | None  # The mean return of the column so named.


def _kind(source: Source, values: Array) -> str:
    """Prices wander, while returns scatter around 0 and relatives around 1."""
    flags = "give --kind prices, returns, relatives or percent"
    with np.errstate(all="ignore"):
        frame = pd.DataFrame(values)
        levels, jumps = frame.median(), frame.diff().abs().median()
        # About 1 for independent draws, and far less for a walk.
        roughness = float((frame.diff().std() / frame.std() / np.sqrt(2)).median())
    if (values <= 0).sum() > 0.05 * np.isfinite(values).sum() and not (levels.abs() > 5 * jumps).all():
        if source.is_french:
            return "percent"
        if ((frame.min() > 0) & (levels > 5 * jumps) & (levels > 2)).any():
            raise source.error("some columns look like prices and others like returns; leave some out with --exclude")
        if np.nanmin(values) < -1 or frame.std().median() > 0.4:
            raise source.error("values this large cannot be simple returns; if 1.5 means 1.5%, give --kind percent")
        return "returns"
    if levels.between(0.7, 1.4).all():
        if (len(values) >= 20 and roughness < 0.6) or (values[0] == 1).all():
            return "prices"
        straddles = ((frame.min() <= 1) & (frame.max() >= 1)).mean() >= 0.5
        if straddles and len(values) >= 20 and roughness > 0.75:
            return "relatives"
        raise source.error(f"values near 1 may be prices or price relatives; {flags}")
    if np.nanmax(values) >= 1 and (jumps / levels).median() > 0.4:
        raise source.error(f"these values jump too much for prices, and may be returns in percent; {flags}")
    if np.nanmax(values) >= 1 or (len(values) >= 20 and roughness < 0.6):
        return "prices"
    if np.nanmin(values) <= 0 or ((jumps / levels).median() > 0.25 and np.nanmax(values) < 0.5):
        return "returns"
    raise source.error(f"small positive values may be prices or returns; {flags}")


def _checked_kind(history: History, wishes: Wishes) -> str:
    source, frame = history.source, history.frame
    values = frame.to_numpy()
    if not np.isfinite(values).any():
        raise source.error("there are no numbers")
    if wishes.kind is None and values.shape[0] == values.shape[1] > 1 and np.allclose(values, values.T, equal_nan=True):
        raise source.error("this is a symmetric matrix; for a covariance give --kind covariance")
    risky = values[:, frame.columns != wishes.risk_free] if frame.shape[1] > 1 else values
    kind = wishes.kind or history.kind or _kind(source, risky)
    for row, column in np.argwhere((values < _LOWEST[kind]) | np.isinf(values))[:1]:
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
        if kind != kinds[0]:
            raise source.error(f"it holds {kind}, but {histories[0].source.path} holds {kinds[0]}; they must be alike")
        if frame.shape[1] == 1 and not history.excluded:
            frame = frame.set_axis([source.stem], axis=1)
        for name in frame.columns:
            if name in owners:
                raise source.error(f"the asset {name} is also in {owners[name]}; rename one")
            owners[name] = source.path
        frames.append(frame)
    if all(frame.index.normalize().is_unique for frame in frames):  # Exchanges close at different hours.
        frames = [frame.set_axis(frame.index.normalize()) for frame in frames]
    spacings = {periods_per_year(frame.index) for frame in frames if len(frame) > 2} - {None, 365}
    if len(spacings) > 1 and kinds[0] != "prices":
        raise histories[0].source.error(
            "the files' returns cover periods of different lengths, so they cannot be joined"
        )
    return pd.concat(frames, axis=1, sort=True)


def _shown(label: object) -> str:
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def read_returns(paths: Sequence[Path], hints: Hints, wishes: Wishes) -> Returns:
    histories = [read_history(Source(path, hints), wishes.layout, wishes.price, wishes.exclude) for path in paths]
    excluded = {name for history in histories for name in history.excluded}
    if len(histories) > 1:
        excluded |= {h.source.stem for h in histories if h.frame.shape[1] <= 1 and h.source.stem in wishes.exclude}
        histories = [
            h for h in histories if h.frame.shape[1] > 1 or (h.frame.size and h.source.stem not in excluded)
        ] or histories
    source, kinds = histories[0].source, [_checked_kind(history, wishes) for history in histories]
    frame, kind = histories[0].frame if len(paths) == 1 else _joined(histories, kinds), kinds[0]
    if absent := sorted(set(wishes.exclude) - excluded):
        raise source.error(f"--exclude names {listed(absent)}, which the file lacks")
    if wishes.risk_free is not None and (wishes.risk_free not in frame or frame.shape[1] == 1):
        raise source.error(f"--risk-free takes a number, or one of the columns {listed(frame.columns, 20)}")
    complete = _complete_rows(source, frame, kind)
    ends = [f"row {i}" if isinstance(frame.index, pd.RangeIndex) else _shown(i) for i in complete.index[[0, -1]]]
    used = f"{len(complete):,} of {len(frame):,} rows, {ends[0]} to {ends[1]}"
    joined = f"joined with {len(paths) - 1} more file(s), and " if len(paths) > 1 else ""
    source.notice(f"{joined}read as {kind} of {complete.shape[1] - bool(wishes.risk_free):,} asset(s); using {used}")
    per_year = periods_per_year(complete.index) if histories[0].dated else None
    if kind == "prices":
        complete = (complete / complete.shift() - 1).iloc[1:]
    returns = complete - 1 if kind == "relatives" else complete / 100 if kind == "percent" else complete
    rate = None if wishes.risk_free not in returns else float(returns.pop(wishes.risk_free).mean())
    if rate is not None:
        source.notice(f"{wishes.risk_free} is taken out of the assets; its mean return is {rate:.4%} per period")
    return Returns(returns, kind, per_year, used, rate)


def _complete_rows(source: Source, frame: Labelled, kind: str) -> Labelled:
    """The rows in which every asset has a value. A return from prices then spans any gap."""
    empty = frame.columns[frame.isna().all()]
    if len(empty):
        source.notice(f"left out {listed(empty)}, with no data")
        frame = frame.drop(columns=empty)
    complete, gaps = frame.dropna(), frame.isna().sum().sort_values(ascending=False)
    worst = listed([f"{name} ({count:,})" for name, count in gaps[gaps > 0].items()], 3)
    if len(complete) < 2 + (kind == "prices"):
        advice = f"; most gaps are in {worst}, which --exclude leaves out" if worst else ""
        raise source.error(f"only {len(complete)} row(s) have a value for every asset, too few for a variance{advice}")
    if len(complete) < len(frame):
        source.notice(f"rows with a gap are left out; most gaps are in {worst}, which --exclude leaves out")
    return complete
