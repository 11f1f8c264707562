"""The best ratio of excess return to risk, found along the frontier and proved by its tangents."""

import itertools
import math
from typing import Unpack

import numpy as np

from trisplit._checks import MatrixLike, number
from trisplit._errors import InfeasibleError, OutOfTimeError
from trisplit._linalg import dot
from trisplit.problems.portfolio.choice import Node
from trisplit.problems.portfolio.frontier import Walk
from trisplit.problems.portfolio.goal import Solution, UnboundedError
from trisplit.problems.portfolio.keywords import DEFAULTS, PortfolioKeywords, mandate_from
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.mandate import Mandate
from trisplit.problems.portfolio.report import PortfolioResult, portfolio_result
from trisplit.solve.driver import gap_between
from trisplit.solve.options import shows_keywords

_PART = 0.05  # Of tol, for each portfolio on the way.
_RISKLESS = 1e-13  # Of a typical asset's risk.
_VISIBLE = 1e-6  # Of the spread of the means: an excess return that is more than rounding.
_ABSURD = 1e3  # Times a typical ratio. What is left of a vanishing risk can earn a little too.
_FARTHEST = 1e6  # Spreads of the means. A ratio that still rises there has no maximum.
_APPROACH = 0.95  # Of the way to a steep end, which is hard to solve at and seldom the best.
_NEAR = 0.15  # Of the excess return: about how far apart two risks put the best ratio.
_MOST_TRIALS = 200


class _Tangent:
    """A frontier portfolio, and the line below the frontier that its multiplier proves.

    Every feasible portfolio with the excess return e has a risk of at least height + slope·e, where a squared
    measure counts by its root.
    """

    def __init__(self, mandate: Mandate, walk: Walk, excess: float, base: float) -> None:
        self.limits, self.solution = limits, found = walk.at(base + excess)
        measure, index = mandate.measure, len(limits.rows) - 1
        earned, price = dot(walk.mean, found.weights) - base, -found.multipliers[index] / limits.names[index].unit
        self.excess = excess if excess > -math.inf else earned
        self.risk = found.objective if measure.degree == 1 else math.sqrt(max(found.objective, 0.0))
        self.ratio, self.height, self.slope, self.rate = -math.inf, min(found.lower, 0.0), 0.0, 0.0
        if found.objective <= _RISKLESS * measure.scale + found.gap * (found.gap < math.inf):
            noise = _VISIBLE + _ABSURD * max(self.risk, 0.0) / measure.scale ** (1 / measure.degree)
            if earned > noise * limits.names[index].unit:
                raise UnboundedError("the Sharpe ratio is unbounded: a riskless portfolio beats risk_free")
        else:
            # A root is concave, but by the triangle inequality the root of a squared norm has this tangent too.
            self.rate = 1 / (measure.degree * self.risk ** (measure.degree - 1))
            self.ratio, self.slope = earned / self.risk, price * self.rate
            self.height = self.risk - measure.degree * self.rate * found.gap - self.slope * self.excess
        # Positive past the optimum. For a variance it is linear in the target between the frontier's corners.
        self.overshoot = (
            (self.slope * self.excess - self.risk) * self.risk ** (measure.degree - 1) if self.rate else 0.0
        )


def _highest_ratio(lines: list[_Tangent], least: float, most: float) -> tuple[float, float]:
    """The highest ratio above the tangents, and its excess return. It is monotone along each, so only corners count."""
    crossings = [
        (b.height - a.height) / (a.slope - b.slope) for a, b in itertools.combinations(lines, 2) if a.slope != b.slope
    ]
    risks = {e: max(line.height + line.slope * e for line in lines) for e in [most, *crossings] if least < e <= most}
    return max(((e / risk if risk > 0 else math.inf, e) for e, risk in risks.items()), default=(math.inf, most))


def _priced_for_the_ratio(left: _Tangent, right: _Tangent, summit: Solution | None, bound: float) -> Solution:
    """The better portfolio, with the mix of multipliers at which the target's own price vanishes."""
    best = max(right, left, key=lambda tangent: tangent.ratio)
    ratio, found, share = best.ratio, best.solution, 1.0
    if not best.rate:  # The runs were cut short at a riskless portfolio.
        return Solution(found.weights, 0.0, math.inf, 0.0, np.zeros(len(found.multipliers) - 1), 0 * found.weights)
    if left.rate and right.slope > left.slope:
        share = float(np.clip((1 / ratio - left.slope) / (right.slope - left.slope), 0, 1))
    sides = [
        (side.solution, part * side.rate * ratio / best.risk) for side, part in ((left, 1 - share), (right, share))
    ]
    index, multipliers = len(best.limits.rows) - 1, sum(part * side.multipliers for side, part in sides)
    assert isinstance(multipliers, np.ndarray)
    multipliers[0] -= multipliers[index] * best.limits.names[index].centre / best.limits.names[index].unit
    multipliers = np.delete(multipliers, index)
    if summit is not None and right.overshoot < 0:  # The ratio is still rising at the top, so what holds that counts.
        sides.append((summit, (1 - ratio * right.slope) / best.risk))
        multipliers += sides[-1][1] * summit.multipliers
    at_bounds = sum((part * side.at_bounds for side, part in sides), 0 * found.weights)
    kinds = {kind for side, _ in sides for kind in side.at_caps}
    at_caps = {kind: sum(part * side.at_caps.get(kind, 0.0) for side, part in sides) for kind in kinds}
    gap, proved = gap_between(-ratio, -bound, _VISIBLE * abs(ratio)), all(side.proved for side, _ in sides)
    return Solution(found.weights, -ratio, gap, 0.0, multipliers, at_bounds, at_caps, proved)


def _by_variance(mandate: Mandate, base: float) -> float | None:
    """The excess return at the best Sharpe ratio, which is cheap to find and near that of any other risk."""
    if mandate.measure is mandate.variance or mandate.goal.caps or mandate.goal.extra:
        return None
    inner = mandate.within(mandate.limits)
    inner.measure, inner.goal = inner.variance, inner.goal.instead({inner.variance: 1.0})
    try:
        return dot(mandate.market.required_mean("max_sharpe"), _search(inner, base).weights) - base
    except ValueError:  # That ratio has no maximum, which says nothing about this one.
        return None


def _search(mandate: Mandate, base: float) -> Solution:
    solver, tol = mandate.solver, mandate.solver.options.tol
    walk = Walk(mandate, _PART * tol)
    first = left = right = _Tangent(mandate, walk, -math.inf, base)
    summit, spread = mandate.highest_return(), float(np.ptp(walk.mean))
    top, ceiling = (math.inf, math.inf) if summit is None else (-summit.objective - base, -summit.lower - base)
    if top <= 0 and ceiling == math.inf:  # The top was not found, so it is no guide.
        top, summit = math.inf, None
    if top <= 0:
        active = " over the benchmark" * mandate.has_benchmark
        best = top + base - dot(walk.mean, mandate.variance.benchmark)
        raise InfeasibleError(
            f"no portfolio beats risk_free = {best - top:g}: the best return{active} is {best:.10g} per period"
        )
    stride = min(max(spread, _VISIBLE * float(np.abs(walk.mean).max())), top / 3)
    if (guess := _by_variance(mandate, base)) is not None and max(first.excess, 0.0) < guess < top:
        right, stride = _Tangent(mandate, walk, guess, base), _NEAR * guess
        if right.overshoot > 0 and guess - stride > first.excess:
            middle = _Tangent(mandate, walk, guess - stride, base)
            left, right = (left, middle) if middle.overshoot > 0 else (middle, right)
    while right.overshoot <= 0 and right.excess < top and not solver.halted:
        if top == math.inf and stride > _FARTHEST * spread:
            raise UnboundedError("the Sharpe ratio keeps rising with leverage and has no maximum; set bounds")
        reached = max(right.excess, 0.0)
        if walk.ends_steeply and reached >= (1 - _PART * tol) * top:
            break
        furthest = reached + _APPROACH * (top - reached) if walk.ends_steeply else top
        left, right = right, _Tangent(mandate, walk, min(reached + stride, furthest), base)
        stride *= 2
    for attempt in range(_MOST_TRIALS):
        # Where a riskless portfolio earns just risk_free the ratio is 0/0, and constant along the next tangent.
        least = 0.0 if first.ratio > -math.inf else tol * right.excess
        bound, corner = _highest_ratio([first, left, right], least, min(ceiling, _FARTHEST**2 * right.excess))
        ratio, is_sharp = max(left.ratio, right.ratio), max(side.solution.error(tol) for side in (left, right)) <= tol
        if bound - ratio <= tol * ratio or solver.halted or right.overshoot <= 0 or not is_sharp:
            break
        # The secant is exact between the corners of a variance, and the tangents meet at a corner of the others.
        secant = left.excess + (right.excess - left.excess) * left.overshoot / (left.overshoot - right.overshoot)
        trials = [corner] * (mandate.measure.degree == 1) + [secant] * (attempt % 2 == 0)
        inside = [e for e in trials if max(left.excess, 0.0) < e < right.excess]
        middle = _Tangent(mandate, walk, inside[0] if inside else (max(left.excess, 0.0) + right.excess) / 2, base)
        left, right = (left, middle) if middle.overshoot > 0 else (middle, right)
    return _priced_for_the_ratio(left, right, summit, bound)


def _choose(mandate: Mandate, base: float) -> Solution:
    def relaxation(limits: Limits, node: Node, places: int) -> tuple[Solution, bool] | None:
        inner = mandate.within(limits)
        try:
            found = _search(inner, base)
        except InfeasibleError:
            if node.is_root:
                raise
            return None
        if inner.solver.halted:
            raise KeyboardInterrupt if inner.solver.failure and inner.solver.failure.interrupted else OutOfTimeError
        return found, True

    return mandate.chosen(mandate.limits, relaxation)


@shows_keywords(*DEFAULTS, without="turnover_cost")
def max_sharpe(
    returns: MatrixLike = None, *, risk_free: float | str = 0.0, **keywords: Unpack[PortfolioKeywords]
) -> PortfolioResult:
    """Maximise (meanᵀw − risk_free)/risk(w), with ``risk_free`` per period like the returns.

    The variance and the semivariance count by their square roots, which gives the ratios of Sharpe and of Sortino. With
    a ``benchmark`` both parts are those of w − benchmark: the information ratio.

    Parameters
    ----------
    returns
        Simple returns, a row for each period. Or give ``cov``.
    risk_free
        A return per period.
    **keywords
        The data and limits of :func:`markowitz`, and the options of :func:`minimize`. There is no ``turnover_cost``,
        and ``extra`` may hold only sets.

    Returns
    -------
    PortfolioResult
        ``sharpe`` is the ratio per period, ``objective`` its negative, and ``gap`` a proved bound on how much higher it
        could be.

    Examples
    --------
    >>> max_sharpe(mean=[0.1, 0.3], cov=[[1.0, 0.0], [0.0, 1.0]]).weights.round(6)
    array([0.25, 0.75])
    """
    if "turnover_cost" in keywords:
        raise TypeError("a ratio has no place for a cost, so max_sharpe takes no turnover_cost; use max_turnover")
    mandate = mandate_from(returns, keywords)
    market, options = mandate.market, mandate.solver.options
    if not all(term.indicator for term in mandate.goal.extra):
        raise TypeError("a ratio has no place for a penalty, so in max_sharpe extra may hold only sets, such as L2Ball")
    base = number(market.calendar.figures(risk_free, "risk_free"), "risk_free")
    base += dot(market.required_mean("max_sharpe"), mandate.variance.benchmark)
    found = mandate.searched(lambda: (_choose if mandate.choice else _search)(mandate, base), mandate.limits)
    solver = mandate.solver
    solver.conclude(
        found.gap <= -options.tol * found.objective, f"The search along the frontier left a gap of {found.gap:.1e}"
    )
    proof = "" if found.proved else ", by the optimality conditions; no bound can be had"
    fields = solver.fields(f"Converged: the Sharpe ratio is within {found.gap:.1e} of the highest{proof}")
    return portfolio_result(mandate, mandate.limits, found, sharpe=-found.objective, **fields)
