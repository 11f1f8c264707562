"""A cap on a quadratic risk, met by finding its price.

For any λ ≥ 0 the least of f + λ(risk − cap) is a lower bound, and two portfolios on either side of the cap mix into
one that meets it. While the same limits bind, the risk is linear in 1/λ², so a secant in that lands on the price.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trisplit._linalg import DOUBLE
from trisplit.engines.active_set.pivots import EXACT
from trisplit.problems.portfolio.goal import Cap, Goal, Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.repair import up_to_cap
from trisplit.solve.driver import gap_between

_MOST_TRIALS, _MOST_MISSES = 60, 2  # In all, and of those that end short of tol.
_AIM = 1e-2  # Of tol. A gap of tol pins the weights only to its root, so the search takes a further step if need be.
_LEAST_GROWTH, _MOST_GROWTH = 1.001, 1e6  # Of 1/λ² in one step.
_BISECT_EVERY = 6  # Secants can creep along one side.
_LEAST_TOLERANCE = 1e-14  # Of the first 1/λ². At a higher price the bound would be lost in rounding.
_NO_PRICE = DOUBLE**2  # Of the goal's slope. Any objective but 0 has closed its gap long before the price is this low.


class _Trial(NamedTuple):
    tolerance: float  # 1/λ²
    risk: float
    solution: Solution


def _next_tolerance(trials: list[_Trial], inside: _Trial, outside: _Trial | None, most: float) -> float:
    before, last = trials[-2:]
    rise = (last.risk - before.risk) / (last.tolerance - before.tolerance)
    secant = last.tolerance + (most - last.risk) / rise if rise > 0 else math.inf
    if outside is None:
        return min(max(secant, _LEAST_GROWTH * last.tolerance), _MOST_GROWTH * last.tolerance)
    if inside.tolerance < secant < outside.tolerance and len(trials) % _BISECT_EVERY:
        return secant
    return math.sqrt(inside.tolerance * outside.tolerance) or outside.tolerance / math.sqrt(_MOST_GROWTH)


def _mixed(goal: Goal, limits: Limits, cap: Cap, inside: _Trial, outside: _Trial | None, nearest: _Trial) -> Solution:
    weights = inside.solution.weights
    if outside is not None:
        weights = up_to_cap(limits, cap, weights, outside.solution.weights)[0]
    priced, price = nearest.solution, nearest.tolerance**-0.5
    at_caps = priced.at_caps | {cap.kind: price}
    objective = goal.value(limits, weights)
    return Solution(
        weights, objective, math.inf, priced.rounding, priced.multipliers, priced.at_bounds, at_caps, priced.proved
    )


def under_cap(
    goal: Goal,
    limits: Limits,
    cap: Cap,
    safest: Solution,
    solve: Callable[[Goal, Solution], Solution | None],
    tol: float,
) -> Solution | None:
    """``goal`` lacks the cap, and ``safest`` meets it. ``solve`` starts from an earlier solution, and may give up."""
    measure, trials = cap.measure, [_Trial(0.0, safest.objective, safest)]
    slope = (
        float(np.ptp(goal.linear)) + float(goal.costs.max(initial=0)) + sum(r.scale * w for r, w in goal.risks.items())
    )
    first = tolerance = cap.most * measure.scale / (slope or abs(goal.value(limits, safest.weights)) or 1.0) ** 2
    inside, outside, nearest, lower, best = trials[0], None, None, -math.inf, None
    misses = 0
    while len(trials) < _MOST_TRIALS:
        price = tolerance**-0.5
        if best is not None and outside is None and price * cap.most < _NO_PRICE * slope:
            # The cap is slack, and beside an objective of 0 only a price of 0 leaves no gap.
            free = solve(goal, best)
            return free if free is not None and measure(free.weights) <= cap.most else best
        if (found := solve(goal.plus(measure, price), trials[-1].solution)) is None:
            break
        trials.append(trial := _Trial(tolerance, measure(found.weights), found))
        inside, outside = (trial, outside) if trial.risk <= cap.most else (inside, trial)
        if found.lower - price * cap.most > lower or nearest is None:
            lower, nearest = found.lower - price * cap.most, trial
        was_met, best = best is not None and best.error(tol) <= tol, _mixed(goal, limits, cap, inside, outside, nearest)
        best.gap = gap_between(best.objective, lower, tol * abs(lower) + best.rounding) + DOUBLE * price * cap.most
        best.rounding = min(best.rounding, EXACT * slope)
        tolerance = max(_next_tolerance(trials, inside, outside, cap.most), _LEAST_TOLERANCE * first)
        misses += found.error(tol) > tol
        if (
            misses > _MOST_MISSES
            or best.error(tol) <= (tol if was_met else _AIM * tol)
            or any(tolerance == t.tolerance for t in trials)
        ):
            break
    return best
