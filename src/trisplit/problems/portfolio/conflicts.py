"""A portfolio that meets all the limits, or else the limits that conflict."""

from collections.abc import Callable, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit.engines.active_set.pivots import CONFLICT
from trisplit.problems.portfolio.goal import Goal, Solution, UnboundedError
from trisplit.problems.portfolio.limits import Limit, Limits
from trisplit.problems.portfolio.repair import projected
from trisplit.terms.entrywise import clip
from trisplit.terms.thresholds import project_capped_simplex

_PRICED = 1e-6  # Of the largest multiplier. A limit with a smaller one has no part in a conflict.


def apart(first: float, second: float) -> tuple[str, str]:
    """Two figures, with enough digits to show that they differ."""
    digits = next((digits for digits in range(10, 17) if f"{first:.{digits}g}" != f"{second:.{digits}g}"), 17)
    return f"{first + 0.0:.{digits}g}", f"{second + 0.0:.{digits}g}"


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def culprits(limits: Limits, multipliers: Array, at_bounds: Array) -> list[str]:
    """The limits that have a price. The budget goes without saying, unless it stands alone."""
    floor = _PRICED * max(np.abs(multipliers).max(), np.abs(at_bounds).max())
    names = [str(name) for name, price in zip(limits.names[1:], multipliers[1:]) if abs(price) > floor]
    return ["the bounds"] * bool((np.abs(at_bounds) > floor).any()) + names or ["the budget"]


def _refusal(limits: Limits, index: int, sign: float, reached: float, others: list[str]) -> InfeasibleError:
    name = limits.names[index]
    levels = (limits.most if sign > 0 else limits.least)[index], reached
    asked, best = apart(*(limits.figure(index, level) for level in levels))
    if name.kind == "target":
        return InfeasibleError(
            f"the target return {asked} cannot be reached: the best within the limits is {best} per period, "
            f"held down by {joined(others)}"
        )
    ending = "" if len(others) > 1 or others == ["the bounds"] else "s"
    if sign > 0:
        return InfeasibleError(f"{name} allows at most {asked}, but {joined(others)} need{ending} at least {best}")
    return InfeasibleError(f"{name} needs at least {asked}, but {joined(others)} allow{ending} at most {best}")


def _meeting(limits: Limits, index: int, earlier: Limits, lowest: Callable[[Goal, Limits], Solution]) -> Array:
    """A portfolio that meets one more limit: on the way to the one that goes furthest towards it."""
    assert earlier.inside is not None
    level, kink = limits.level(index, earlier.inside), index - len(limits.rows)
    sign, side = (1.0, limits.most) if level > limits.most[index] else (-1.0, limits.least)
    goal = Goal({}, sign * limits.rows[index] if kink < 0 else 0 * earlier.inside, 0 * limits.costs)
    if kink >= 0:
        goal.costs[kink] = 1
    try:
        best = lowest(goal, earlier)
    except UnboundedError:  # Then it is enough to go as far as the limit.
        bounded = earlier.with_target(goal.linear, Limit("target"), sign * side[index])
        bounded.inside = earlier.inside
        best = lowest(goal, bounded)
    slack, reached = CONFLICT * (1 + float(np.abs(best.weights).sum())), sign * best.objective
    if best.lower > sign * side[index] + slack:
        raise _refusal(limits, index, sign, reached, culprits(earlier, best.multipliers, best.at_bounds))
    if best.objective > sign * side[index] + slack:
        raise ValueError(f"{limits.names[index]} is too close to impossible to be checked")
    if best.objective >= sign * side[index]:  # A conflict within rounding: the limit gives way.
        limits.least[index], limits.most[index] = min(limits.least[index], reached), max(limits.most[index], reached)
        return best.weights
    share = (side[index] - level) / (reached - level)
    return clip(earlier.inside + share * (best.weights - earlier.inside), limits.lower, limits.upper)


def feasible_point(limits: Limits, near: Array | None, lowest: Callable[[Goal, Limits], Solution]) -> Array:
    """By projection; or else by taking the limits in turn, the target last. ``lowest`` solves a linear program."""
    size, count = len(limits.lower), len(limits.rows)
    start = np.full(size, limits.budget / size) if near is None else near
    if (point := projected(limits, start)) is not None:
        return point
    point, met = project_capped_simplex(start, limits.lower, limits.upper, limits.budget), [0]
    for index in sorted(range(1, len(limits.least)), key=lambda i: (limits.names[i].kind == "target", i >= count)):
        if not limits.least[index] <= limits.level(index, point) <= limits.most[index]:
            earlier = limits.only(met)
            earlier.inside = point
            found = projected(limits.only([*met, index]), point)
            point = _meeting(limits, index, earlier, lowest) if found is None else found
        met.append(index)
    return point
