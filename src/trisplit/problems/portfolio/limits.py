"""What a portfolio must satisfy, whether it can, and what can be reached."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array, number
from trisplit._errors import InfeasibleError
from trisplit.problems.portfolio.market import Market

_ROUNDING = 1e-12


@dataclass(slots=True)
class Limits:
    """lower ≤ w ≤ upper and least ≤ rows·w ≤ most, with the cost Σ costᵢ|wᵢ − holdingsᵢ|.

    Row 0 is the budget Σw = 1. Then come the groups, and last the return, if there is a target.
    """

    lower: Array
    upper: Array
    rows: Array
    least: Array
    most: Array
    holdings: Array
    cost: Array

    def with_row(self, row: Array, least: float, most: float) -> "Limits":
        rows, lows, highs = (
            np.concatenate([self.rows, row[None]]),
            [*self.least.tolist(), least],
            [*self.most.tolist(), most],
        )
        return Limits(self.lower, self.upper, rows, np.array(lows), np.array(highs), self.holdings, self.cost)

    def best(self, values: Array) -> tuple[float, Array | None]:
        """The largest valuesᵀw and where it is reached; infinity and ``None`` if it is unbounded."""
        top = values.argmax()
        if len(self.rows) == 1 and self.upper[top] >= 1 and not self.lower.any():  # All can go in one asset.
            weights = np.zeros(len(values))
            weights[top] = 1
            return float(values[top]), weights
        if len(self.rows) > 1 or not math.isfinite(self.lower.sum()):
            return self._linear_program(-values / (np.abs(values).max() or 1.0), values)
        order = np.argsort(-values)
        room = np.minimum(self.upper - self.lower, max(1 - self.lower.sum(), 0))[order]
        weights = self.lower.copy()
        weights[order] += np.maximum(np.minimum(room, 1 - self.lower.sum() - (room.cumsum() - room)), 0)
        return float(values @ weights), weights

    def _linear_program(self, costs: Array, values: Array) -> tuple[float, Array | None]:
        from scipy.optimize import Bounds, LinearConstraint, milp

        constraints = LinearConstraint(self.rows, self.least, self.most)
        answer = milp(costs * 1e3, bounds=Bounds(self.lower, self.upper), constraints=constraints)
        if answer.x is None and np.isfinite([self.lower, self.upper]).all():
            raise ValueError(f"the limits are too close to impossible to be checked: {answer.message}")
        return (math.inf, None) if answer.x is None else (float(values @ answer.x), answer.x)

    def roomiest(self) -> Array:
        """A feasible portfolio that keeps as far as it can from the limits on groups and return."""
        size = len(self.lower)
        width = (self.least < self.most) * np.abs(self.rows).max(axis=1)
        endless = np.full(len(width), math.inf)
        with_slack = Limits(
            np.append(self.lower, -1),
            np.append(self.upper, 1),
            np.vstack([np.column_stack([self.rows, -width]), np.column_stack([self.rows, width])]),
            np.concatenate([self.least, -endless]),
            np.concatenate([endless, self.most]),
            self.holdings,
            self.cost,
        )
        weights = with_slack.best(np.append(np.zeros(size), 1))[1]
        assert weights is not None
        return np.clip(weights[:size], self.lower, self.upper)


def _bounds(market: Market, bounds: Any) -> tuple[Array, Array]:
    if bounds is None:
        bounds = None, None
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__"):
        raise TypeError("bounds must be a pair (lower, upper), each a number or one for each asset")
    if len(bounds) == market.size != 2 and all(np.shape(pair) == (2,) for pair in bounds):
        bounds = [p[0] for p in bounds], [p[1] for p in bounds]
    if len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a number or one for each asset")
    low, high = bounds
    lower = market.per_asset(-math.inf if low is None else low, "the lower bound", 0.0, allow_inf=True)
    upper = market.per_asset(math.inf if high is None else high, "the upper bound", 1.0, allow_inf=True)
    if not (lower <= upper).all():
        asset = int(np.argmax(lower > upper))
        raise InfeasibleError(
            f"bounds: the floor of {market.name(asset)}, {lower[asset]:g}, is above its cap, {upper[asset]:g}"
        )
    if not lower.sum() <= 1 + _ROUNDING:
        raise InfeasibleError(f"bounds: the floors add up to {lower.sum():.10g}, but the weights must add up to 1")
    if not upper.sum() >= 1 - _ROUNDING:
        raise InfeasibleError(f"bounds: the caps add up to {upper.sum():.10g}, but the weights must add up to 1")
    return lower, upper


def _with_group(limits: Limits, market: Market, name: str, group: Any) -> Limits:
    if not isinstance(group, tuple | list) or len(group) != 3 or isinstance(group[0], str):
        raise TypeError(f"group {name!r} must be (list of assets, lower, upper); a limit may be None")
    least = -math.inf if group[1] is None else number(group[1], f"the lower limit of group {name!r}")
    most = math.inf if group[2] is None else number(group[2], f"the upper limit of group {name!r}")
    if least > most:
        raise InfeasibleError(f"group {name!r} has its lower limit, {least:g}, above its upper limit, {most:g}")
    row = np.zeros(market.size)
    row[market.positions(group[0], f"group {name!r}")] = 1
    lowest = 0.0 - limits.best(-row)[0] if most < math.inf else -math.inf
    highest = limits.best(row)[0] if least > -math.inf else math.inf
    others = "the bounds" + (" and the groups before it" if len(limits.rows) > 1 else "")
    if least > highest + _ROUNDING:
        raise InfeasibleError(f"group {name!r} needs at least {least:g}, but {others} allow at most {highest:.10g}")
    if most < lowest - _ROUNDING:
        raise InfeasibleError(f"group {name!r} allows at most {most:g}, but {others} need at least {lowest:.10g}")
    return limits.with_row(row, least, most)


def limits_from(market: Market, bounds: Any, groups: Any, holdings: Any, turnover_cost: Any) -> Limits:
    size = market.size
    held = cost = np.zeros(size)
    if holdings is not None:
        held = market.per_asset(holdings, "holdings", 0.0)
        cost = market.per_asset(turnover_cost, "turnover_cost", 0.0)
        if cost.min() < 0:
            raise ValueError(f"turnover_cost must not be negative, but holds {cost.min():g}")
    elif not isinstance(turnover_cost, int | float) or turnover_cost:
        raise ValueError("turnover_cost needs holdings, the current weights")
    limits = Limits(*_bounds(market, bounds), np.ones((1, size)), np.ones(1), np.ones(1), held, cost)
    if not isinstance(groups, Mapping | None):
        raise TypeError("groups must be a dict from a name to (list of assets, lower, upper)")
    for name, group in (groups or {}).items():
        limits = _with_group(limits, market, name, group)
    return limits


class ReturnRow:
    """meanᵀw ≥ target as a row of unit size. Since Σw = 1, the mean of the means can be taken out."""

    def __init__(self, mean: Array, limits: Limits) -> None:
        self.best = limits.best(mean)[0]
        self._centre = float(mean.sum()) / len(mean)
        centred = mean - self._centre
        spread = float(np.abs(centred).max())
        self._slack = _ROUNDING * (spread + abs(self._centre))
        self.unit = max(spread, 1e-2 * abs(self._centre)) or 1.0
        self._limits = limits.with_row(centred / self.unit, 0.0, math.inf)

    def require_reachable(self, target: float) -> None:
        if target > self.best + self._slack:
            raise InfeasibleError(
                f"the target return {target:.10g} cannot be reached: "
                f"the best within the limits is {self.best:.10g} per period"
            )

    def at_least(self, target: float) -> Limits:
        self.require_reachable(target)
        limits = self._limits
        least = limits.least.copy()
        least[-1] = (min(target, self.best) - self._centre) / self.unit
        return Limits(limits.lower, limits.upper, limits.rows, least, limits.most, limits.holdings, limits.cost)
