"""From the user's bounds, groups, exposures and holdings to checked limits."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from trisplit._checks import Array, Labelled, non_negative, number
from trisplit._errors import DataWarning, InfeasibleError, warn
from trisplit._frames import is_pandas, with_labels
from trisplit.engines.active_set.pivots import CONFLICT
from trisplit.problems.labels import listed
from trisplit.problems.portfolio.conflicts import apart
from trisplit.problems.portfolio.limits import Limit, Limits
from trisplit.problems.portfolio.market import Market

Ranges: TypeAlias = Mapping[Labelled, tuple[Labelled, float | None, float | None]]

_PAIR = "bounds must be a pair (lower, upper), each a number or one for each asset"
_BUDGET = Limit("budget")


class Demands(NamedTuple):
    bounds: Labelled = (0, 1)
    budget: float = 1.0
    groups: Ranges | None = None
    exposures: Ranges | None = None
    leverage: float | None = None
    holdings: Labelled = None
    turnover_cost: Labelled = 0.0
    max_turnover: float | None = None
    max_assets: int | None = None
    min_position: Labelled = None


def _could_be_pairs(lower: Array, upper: Array, budget: float) -> bool:
    """Whether, for two assets, (lowers, uppers) would also be valid, and different, as a pair for each asset."""
    ordered = lower[0] <= lower[1] and upper[0] <= upper[1]
    return bool(ordered and lower[1] != upper[0] and lower[0] + upper[0] <= budget <= lower[1] + upper[1])


def _bounds(market: Market, bounds: Labelled, budget: float) -> tuple[Array, Array]:
    if type(bounds) is tuple and len(bounds) == 2 and {type(bound) for bound in bounds} <= {int, float}:
        low, high = bounds  # The usual case needs no arrays to check.
        if low * market.size < budget < high * market.size:
            return np.full(market.size, float(low)), np.full(market.size, float(high))
    if bounds is None:
        bounds = None, None
    if is_pandas(table := with_labels(bounds)) and table.ndim == 2 and table.shape[1] == 2:  # A row for each asset.
        bounds = table.iloc[:, 0], table.iloc[:, 1]
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__"):
        raise TypeError(_PAIR)
    pairs = len(bounds) == market.size and all(np.shape(pair) == (2,) for pair in bounds)
    if pairs and market.size != 2:
        bounds = [
            [none if value is None else value for value in side]
            for side, none in zip(zip(*bounds), (-math.inf, math.inf))
        ]
    if len(bounds) != 2:
        raise ValueError(_PAIR)
    low, high = bounds
    lower = market.per_asset(-math.inf if low is None else low, "the lower bound", 0.0, allow_inf=True)
    upper = market.per_asset(math.inf if high is None else high, "the upper bound", 1.0, allow_inf=True)
    if pairs and market.size == 2 and not hasattr(low, "items") and _could_be_pairs(lower, upper, budget):
        warn(
            f"with two assets, bounds is read as (lowers, uppers): the floors are {lower.tolist()} and the caps "
            f"{upper.tolist()}. To leave no doubt, give two dicts by asset",
            DataWarning,
        )
    if not (lower <= upper).all():
        asset = int(np.argmax(lower > upper))
        floor, cap = apart(lower[asset], upper[asset])
        raise InfeasibleError(f"bounds: the floor of {market.name(asset)}, {floor}, is above its cap, {cap}")
    for what, total, sign in (("floors", lower.sum(), 1), ("caps", upper.sum(), -1)):
        if not sign * (total - budget) <= CONFLICT * max(abs(budget), 1):
            reached, needed = apart(total, budget)
            raise InfeasibleError(f"bounds: the {what} add up to {reached}, but the weights must add up to {needed}")
    if not budget and not lower.any():
        warn("budget=0 with floors of 0 leaves only the empty portfolio; give bounds that allow shorting", DataWarning)
    return lower, upper


def _ranges(market: Market, kind: str, ranges: Ranges | None) -> Iterator[tuple[Limit, Array, float, float]]:
    """Groups or exposures, as rows of unit size."""
    form = f"({'list of assets' if kind == 'group' else 'coefficients'}, lower, upper)"
    if not isinstance(ranges, Mapping):
        raise TypeError(f"{kind}s must be a dict from a name to {form}")
    for name, demand in ranges.items():
        what = f"{kind} {name!r}"
        if not isinstance(demand, tuple | list) or len(demand) != 3 or isinstance(demand[0], str):
            raise TypeError(f"{what} must be {form}; a limit may be None")
        least, most = (
            none if value is None or value == none else number(value, f"the {side} limit of {what}")
            for value, none, side in zip(demand[1:], (-math.inf, math.inf), ("lower", "upper"))
        )
        if least > most:
            raise InfeasibleError(
                "{} has its lower limit, {}, above its upper limit, {}".format(what, *apart(least, most))
            )
        if kind == "group":
            row = np.zeros(market.size)
            row[market.positions(demand[0], what)] = 1
        else:
            row = market.per_asset(demand[0], what, math.nan)
            if absent := [market.name(asset) for asset in np.flatnonzero(np.isnan(row)).tolist()]:
                warn(f"{what} has no coefficient for {listed(absent)}, so 0 is taken", DataWarning)
            row = np.nan_to_num(row)
        unit = float(np.abs(row).max()) or 1.0
        yield Limit(kind, name, unit), row / unit, least / unit, most / unit


def _distances(market: Market, demands: Demands, lower: Array) -> Iterator[tuple[Limit, Array, Array, float]]:
    """Their kinks, costs and limits."""
    if demands.leverage is not None:
        leverage = non_negative(demands.leverage, "leverage")
        if leverage < abs(demands.budget) - CONFLICT:
            allowed, needed = apart(leverage, abs(demands.budget))
            raise InfeasibleError(f"leverage allows at most {allowed}, but the budget needs at least {needed}")
        if lower.min() < 0:
            yield Limit("leverage"), np.zeros(market.size), np.zeros(market.size), leverage
    if demands.holdings is not None:
        held = market.per_asset(demands.holdings, "holdings", 0.0)
        cost = market.per_asset(demands.turnover_cost, "turnover_cost", 0.0)
        if cost.min() < 0:
            raise ValueError(f"turnover_cost must not be negative, but holds {cost.min():g}")
        most = math.inf if demands.max_turnover is None else non_negative(demands.max_turnover, "max_turnover")
        if cost.any() or most < math.inf:
            yield Limit("max_turnover"), held, cost, most
    elif not isinstance(demands.turnover_cost, int | float) or demands.turnover_cost:
        raise ValueError("turnover_cost needs holdings, the current weights")
    elif demands.max_turnover is not None:
        raise ValueError("max_turnover needs holdings, the current weights")


def limits_from(market: Market, demands: Demands) -> Limits:
    budget, size = number(demands.budget, "budget"), market.size
    lower, upper = _bounds(market, demands.bounds, budget)
    rows = [(_BUDGET, np.ones(size), budget, budget)]
    for kind, ranges in (("group", demands.groups), ("exposure", demands.exposures)):
        rows += () if ranges is None else _ranges(market, kind, ranges)
    names, normals, least, most = map(list, zip(*rows))
    kinks = costs = np.empty((0, size))
    for name, kink, cost, reach in _distances(market, demands, lower):
        kinks, costs = np.vstack([kinks, kink]), np.vstack([costs, cost])
        names, least, most = [*names, name], [*least, -math.inf], [*most, reach]
    return Limits(lower, upper, np.array(normals), np.array(least), np.array(most), kinks, costs, names)
