"""The efficient frontier, and the portfolio on it with the highest Sharpe ratio."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array, count, number, real_array
from trisplit._errors import InfeasibleError
from trisplit._linalg import blas_threads, dot
from trisplit.problems.portfolio.certificate import certify
from trisplit.problems.portfolio.limits import Limits, ReturnRow, limits_from
from trisplit.problems.portfolio.market import Market, market_from
from trisplit.problems.portfolio.markowitz import PortfolioResult, earlier_weights, portfolio_result
from trisplit.problems.portfolio.solve import SPLIT, solve_portfolio
from trisplit.problems.portfolio.support import finish
from trisplit.solver.driver import Run, Verdict, warn_unless_converged
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.result import Record, Result, Status


@dataclass(kw_only=True, repr=False, eq=False)
class FrontierResult(Result):
    """A :class:`Result` with one entry, or row of ``weights``, for each target. Figures are per period.

    ``gap`` is the largest of ``gaps``, and ``objective`` is ``None``. A frontier that was stopped or ran
    out of time holds the targets that it reached.

    >>> efficient_frontier(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], points=3).targets.round(6)
    array([0.15 , 0.175, 0.2  ])
    """

    targets: Array
    variances: Array
    expected_returns: Array
    gaps: Array
    weights: Any


class _Walk:
    """Portfolios for one target after another. Each tries the last one's support before it iterates."""

    def __init__(self, market: Market, limits: Limits, options: Options) -> None:
        self.mean = market.required_mean("a frontier")
        self.row, self.risk, self._options = ReturnRow(self.mean, limits), market.risk, options
        self._weights = earlier_weights(market, options.warm_start)
        self._last: Verdict | None = None
        self._history: list[Record] = []
        self._failure: Run | None = None
        self.halted = False

    def at(self, target: float) -> Verdict:
        limits, options = self.row.at_least(target), self._options
        verdict = None
        if self._last is not None and self._last.error <= options.tol:
            support = finish(self.risk, limits, self._last.details, 20, options.out_of_time)
            if support is not None:
                verdict = certify(self.risk, limits, support.weights, support.multipliers, options.tol)
                verdict.details = support
        if verdict is None or verdict.error > options.tol:
            run = solve_portfolio(self.risk, limits, options, self._last.x if self._last else self._weights)
            verdict = run.verdict
            self._history += [r._replace(iteration=len(self._history) + r.iteration) for r in run.history]
            if run.status is not Status.CONVERGED:
                self._failure, self.halted = run, run.status is not Status.MAX_ITER
        assert verdict is not None
        self._last = verdict
        return verdict

    def interrupt(self) -> None:
        self._failure = Run(Status.STOPPED, "Interrupted", [], interrupted=True)

    def fields(self, success: str) -> dict[str, Any]:
        run = self._failure or Run(Status.CONVERGED, success, [])
        return run.fields(self._options) | {"n_iter": len(self._history), "history": self._history}


@shows_options
def efficient_frontier(
    returns: Any = None,
    *,
    mean: Any = None,
    cov: Any = None,
    targets: Any = None,
    points: int = 50,
    bounds: Any = (0, 1),
    groups: Any = None,
    holdings: Any = None,
    turnover_cost: Any = 0.0,
    shrinkage: float | str = 0.0,
    **keywords: Unpack[Keywords],
) -> FrontierResult:
    """The portfolio of least variance with meanᵀw ≥ target, for each of several targets.

    By default ``points`` targets run evenly from the return of the minimum-variance portfolio to the
    best that the limits allow. The other arguments are those of :func:`markowitz`.

    >>> efficient_frontier(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], points=3).variances.round(6)
    array([0.5  , 0.625, 1.   ])
    """
    options = Options.of(keywords)
    market = market_from(returns, mean, cov, shrinkage)
    walk = _Walk(market, limits_from(market, bounds, groups, holdings, turnover_cost), options)
    verdicts: list[Verdict] = []
    with blas_threads(keep="numpy"):
        if targets is None:
            count(points, "points")
            verdicts.append(walk.at(-math.inf))
            lowest = min(dot(walk.mean, verdicts[0].x), walk.row.best)
            # Unlimited shorting has no best return, so the frontier then spans that of the assets.
            highest = walk.row.best if walk.row.best < math.inf else lowest + float(np.ptp(walk.mean))
            levels = np.linspace(lowest, highest, points)
        else:
            levels = np.array(real_array(targets, "targets", ndim=1), float)
            walk.row.require_reachable(float(levels.max()))
        try:
            while len(verdicts) < len(levels) and not walk.halted:
                verdicts.append(walk.at(float(levels[len(verdicts)])))
        except KeyboardInterrupt:
            walk.interrupt()
    levels = levels[: len(verdicts)]
    weights = np.array([verdict.x for verdict in verdicts]).reshape(len(verdicts), market.size)
    gaps, labelled = np.array([verdict.gap for verdict in verdicts]), market.labelled(weights, levels)
    result = FrontierResult(
        x=labelled,
        weights=labelled,
        targets=levels,
        variances=np.maximum([dot(w, market.risk.times(w)) for w in weights], 0),
        expected_returns=weights @ walk.mean,
        gaps=gaps,
        objective=None,
        gap=float(gaps.max(initial=0)),
        split=SPLIT,
        **walk.fields(f"Converged: all {len(levels)} portfolios have a proved relative gap below {options.tol:g}"),
    )
    warn_unless_converged(result)
    return result


class _Tangent:
    """A frontier portfolio, and the line below the frontier that its multiplier proves:
    every feasible v has volatility(v) ≥ level + slope·(meanᵀv − target)."""

    def __init__(self, walk: _Walk, target: float, risk_free: float) -> None:
        verdict = walk.at(target)
        assert verdict.objective is not None
        assert verdict.gap is not None
        self.weights, volatility = verdict.x, math.sqrt(verdict.objective)
        self.target = target if target > -math.inf else dot(walk.mean, verdict.x)
        excess = dot(walk.mean, verdict.x) - risk_free
        if verdict.objective <= 1e-13 * walk.risk.scale:
            if excess > 1e-6 * walk.row.unit:
                raise ValueError("the Sharpe ratio is unbounded: a riskless portfolio beats risk_free")
            self.sharpe, self.level, self.slope = -math.inf, 0.0, 0.0
        else:
            self.sharpe = excess / volatility
            self.level = max(volatility - verdict.gap / volatility, 0.0)
            self.slope = -verdict.details.multipliers[-1] / walk.row.unit / (2 * volatility)
        # Positive past the optimum, and linear in the target between the frontier's corners.
        self.overshoot = (self.slope * (self.target - risk_free) - volatility) * volatility

    def volatility_at(self, level: float) -> float:
        return float(self.level + self.slope * (level - self.target))


def _sharpe_bound(left: _Tangent, right: _Tangent, first: _Tangent, best: float, risk_free: float) -> float:
    """The highest ratio above three tangents. It is monotone along each, so only corners count."""
    lines = first, left, right
    corners = [min(best, 1e12 * (right.target - risk_free) + risk_free)] + [
        (b.volatility_at(0) - a.volatility_at(0)) / (a.slope - b.slope)
        for a, b in ((first, left), (first, right), (left, right))
        if a.slope != b.slope
    ]
    # Where a riskless asset earns risk_free the ratio is 0/0; along the next tangent it is constant.
    return max(
        (level - risk_free) / max(1e-300, *(line.volatility_at(level) for line in lines))
        for level in corners
        if level <= best and (first.level > 0 or level - risk_free > 1e-7 * (right.target - risk_free))
    )


@shows_options
def max_sharpe(
    returns: Any = None,
    *,
    mean: Any = None,
    cov: Any = None,
    risk_free: float = 0.0,
    bounds: Any = (0, 1),
    groups: Any = None,
    shrinkage: float | str = 0.0,
    **keywords: Unpack[Keywords],
) -> PortfolioResult:
    """Maximise (meanᵀw − risk_free)/√(wᵀCw), with ``risk_free`` per period like the returns.

    ``sharpe`` is the ratio per period, ``objective`` its negative, and ``gap`` a proved bound on how
    much higher it could be. The other arguments are those of :func:`markowitz`.

    >>> max_sharpe(mean=[0.1, 0.3], cov=[[1.0, 0.0], [0.0, 1.0]]).weights.round(6)
    array([0.25, 0.75])
    """
    options = Options.of(keywords)
    market, risk_free = market_from(returns, mean, cov, shrinkage), number(risk_free, "risk_free")
    walk = _Walk(market, limits_from(market, bounds, groups, None, 0.0), options)
    best = walk.row.best
    if best <= risk_free:
        raise InfeasibleError(
            f"no portfolio beats risk_free = {risk_free:g}: the best return is {best:.10g} per period"
        )
    with blas_threads(keep="numpy"):
        first = left = right = _Tangent(walk, -math.inf, risk_free)
        stride = float(np.ptp(walk.mean))
        while right.overshoot <= 0 and right.target < best and not walk.halted:
            if stride > 1e6 * np.ptp(walk.mean):
                raise ValueError("the Sharpe ratio keeps rising with leverage and has no maximum; set bounds")
            left, right = right, _Tangent(walk, min(max(right.target, risk_free) + stride, best), risk_free)
            stride *= 2
        for attempt in range(200):
            found = max(right, left, key=lambda tangent: tangent.sharpe)
            gap = max(_sharpe_bound(left, right, first, best, risk_free) - found.sharpe, 0.0)
            if gap <= options.tol * found.sharpe or walk._failure or right.overshoot <= 0:
                break
            # The secant is exact between corners; halving guarantees progress across them.
            share = 0.5 if attempt % 2 else left.overshoot / (left.overshoot - right.overshoot)
            middle = _Tangent(walk, left.target + share * (right.target - left.target), risk_free)
            left, right = (left, middle) if middle.overshoot > 0 else (middle, right)
    if not gap <= options.tol * found.sharpe and walk._failure is None:
        walk._failure = Run(Status.MAX_ITER, f"The search along the frontier left a gap of {gap:.1e}", [])
    fields = walk.fields(f"Converged: the Sharpe ratio is within {gap:.1e} of the highest")
    return portfolio_result(market, found.weights, objective=-found.sharpe, gap=gap, sharpe=found.sharpe, **fields)
