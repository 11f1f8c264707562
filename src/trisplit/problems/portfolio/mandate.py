"""Everything that the portfolio functions are told, checked and put together."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from trisplit._checks import Array, Labelled, number, positive
from trisplit._errors import DataWarning, OutOfTimeError, warn
from trisplit._linalg import blas_threads
from trisplit.problems.portfolio.choice import NAME, BranchAndBound, Choice, Relaxation
from trisplit.problems.portfolio.demands import Demands, limits_from
from trisplit.problems.portfolio.goal import Cap, Goal, Solution, UnboundedError
from trisplit.problems.portfolio.limits import Limits, return_row
from trisplit.problems.portfolio.market import Market
from trisplit.problems.portfolio.measures import MeanAbsoluteDeviation, Measure, Semivariance, Variance
from trisplit.problems.portfolio.perspective import NODE_TOL, NodeSolver
from trisplit.problems.portfolio.solve import Solver
from trisplit.problems.portfolio.tails import Drawdown, Tail
from trisplit.solve.options import Options
from trisplit.solve.result import Status
from trisplit.terms.decomposition import check_shape, summands
from trisplit.terms.term import Term

_RISKS = ("variance", "cvar", "cdar", "mad", "semivariance", "worst")
_TOP, _FINEST = 1e-2, 1e-11  # Of tol, and at the least: the accuracy of the top of a frontier.
_NO_WEIGHTS = 5  # Times the budget. No portfolio's weights add up to that.
_NEVER_BINDS = 1.5  # Times the volatility of the riskiest asset.
_THREADED = 90  # Assets. Below it no BLAS call is threaded, and changing the threads would cost more than the solve.


class Attitude(NamedTuple):
    """To risk."""

    risk: str = "variance"
    level: float = 0.95
    benchmark: Labelled = None
    max_volatility: float | None = None
    max_risk: float | None = None
    extra: Term | None = None


def _measures(market: Market, risk: str, level: float, benchmark: Labelled) -> tuple[Measure, Variance]:
    """The chosen measure, and the variance."""
    if risk not in _RISKS:
        raise ValueError(f"risk must be one of {', '.join(map(repr, _RISKS))}, or in markowitz 'target'; not {risk!r}")
    if not 0 <= number(level, "level") < 1:
        raise ValueError(f"level must be at least 0 and below 1, such as 0.95, but is {level:g}")
    centre = np.zeros(market.size) if benchmark is None else market.per_asset(benchmark, "benchmark", 0.0)
    variance, returns = Variance(market.covariance, centre), market.returns
    if risk == "variance":
        return variance, variance
    if returns is None:
        raise ValueError(
            f"the risk {risk!r} needs the returns of each period, with no gap; a covariance does not tell it"
        )
    if risk in ("mad", "semivariance"):
        return (MeanAbsoluteDeviation if risk == "mad" else Semivariance)(returns, centre), variance
    count = 1 if risk == "worst" else (1 - level) * len(returns)
    return (Drawdown if risk == "cdar" else Tail)(risk, returns, centre, count), variance


def _extra_terms(extra: Term | None, size: int) -> tuple[Term, ...]:
    if extra is None:
        return ()
    if not isinstance(extra, Term):
        raise TypeError(f"extra must be a term or a sum of terms, such as SquaredL2(0.1), not {type(extra).__name__}")
    try:
        check_shape(extra, (size,))
    except ValueError as error:
        raise ValueError(f"extra does not fit the {size} weights: {error}") from None
    return cast(tuple[Term, ...], tuple(summands(extra)))


class Mandate:
    """``goal`` is the least risk, with the costs and the extra terms, under the caps."""

    def __init__(self, market: Market, demands: Demands, attitude: Attitude, options: Options) -> None:
        self.market, self.limits = market, limits_from(market, demands)
        is_equal = isinstance(attitude.benchmark, str) and attitude.benchmark == "equal"
        benchmark = self.limits.budget / market.size if is_equal else attitude.benchmark
        self.measure, self.variance = _measures(market, attitude.risk, attitude.level, benchmark)
        self.holdings = None if demands.holdings is None else market.per_asset(demands.holdings, "holdings", 0.0)
        self.has_benchmark, extra = attitude.benchmark is not None, _extra_terms(attitude.extra, market.size)
        self.goal = Goal({self.measure: 1.0}, np.zeros(market.size), self.limits.costs, extra, self._caps(attitude))
        self.has_value = all(term.has_value for term in extra)
        if not self.has_value and any(cap.measure.degree == 2 for cap in self.goal.caps):
            raise TypeError("with a cap on volatility or semivariance, every term of extra needs its value")
        self._targeted: Limits | None = None
        self.choice = Choice.of(market, demands.max_assets, demands.min_position)
        self.solver = Solver(options, self._earlier_weights(options))
        self._warn_of_other_units(attitude)

    def _warn_of_other_units(self, attitude: Attitude) -> None:
        limits, market = self.limits, self.market
        for name, weights in ("holdings", self.holdings), ("benchmark", self.has_benchmark and self.variance.benchmark):
            if isinstance(weights, np.ndarray) and abs(total := weights.sum()) > _NO_WEIGHTS * max(
                abs(limits.budget), 1
            ):
                warn(
                    f"the sum of {name} is {total:g}, and the budget is {limits.budget:g}. These look like shares, "
                    "money or per cent; give weights, which are fractions of the whole",
                    DataWarning,
                )
        if attitude.max_volatility is not None and limits.lower.min() >= 0 and not self.has_benchmark:
            highest = limits.budget * math.sqrt(market.covariance.diagonal.max())
            if attitude.max_volatility > _NEVER_BINDS * highest > 0:
                warn(
                    f"max_volatility = {attitude.max_volatility:g} is for one period, in which no asset's passes "
                    f"{highest:.3g}. For a yearly figure write {100 * attitude.max_volatility:g}%/year",
                    DataWarning,
                )

    def _caps(self, attitude: Attitude) -> tuple[Cap, ...]:
        """Those on quadratic risks come first, as their prices are searched for around the rest."""
        caps = []
        if attitude.max_volatility is not None:
            caps.append(
                Cap("max_volatility", self.variance, positive(attitude.max_volatility, "max_volatility") ** 2, 2)
            )
        if attitude.max_risk is not None:
            check = positive if self.measure.degree == 2 else number
            caps.append(Cap("max_risk", self.measure, check(attitude.max_risk, "max_risk")))
        return (min(caps, key=lambda cap: cap.most),) if caps and self.measure is self.variance else tuple(caps)

    def _earlier_weights(self, options: Options) -> Array | None:
        if options.warm_start is None:
            return None
        weights = options.warm_start.x
        if np.ndim(weights) == 2:  # A frontier: begin at its first portfolio.
            weights = weights.iloc[0] if hasattr(weights, "iloc") else weights[0]
        return self.market.per_asset(weights, "warm_start", 0.0)

    def within(self, limits: Limits) -> "Mandate":
        """The same at one node of the choice of assets, with runs that nobody watches."""
        inner, options = copy.copy(self), self.solver.options
        inner.limits, inner.choice, inner._targeted = limits, None, None
        inner.solver = Solver(Options(tol=NODE_TOL * options.tol, clock=options.clock))
        return inner

    def chosen(self, limits: Limits, relaxation: Relaxation) -> Solution:
        """The best over all choices of assets."""
        assert self.choice is not None
        options = self.solver.options
        options.explain(NAME, "max_assets or min_position leaves a choice of assets; a step is up to 50 nodes")
        search = BranchAndBound(limits, self.choice, relaxation, options.tol)
        run = self.solver.drive(search, search.steps(options.out_of_time), options)
        if run.status is not Status.CONVERGED:
            self.solver.failure = run
        if (found := search.solution()) is not None:
            return found
        if run.interrupted:
            raise KeyboardInterrupt
        raise OutOfTimeError

    def solve(self, goal: Goal, limits: Limits, near: Solution | None = None, tol: float | None = None) -> Solution:
        if self.choice is None:
            return self.solver.solve(goal, limits, near, tol)
        return self.chosen(limits, NodeSolver(goal, limits, self.solver))

    def searched(self, search: Callable[[], Solution], limits: Limits) -> Solution:
        with self.threads():
            try:
                return search()
            except OutOfTimeError:
                return self.solver.out_of_time(self.goal, limits)

    def threads(self) -> contextlib.AbstractContextManager[None]:
        is_small = self.market.size <= _THREADED and self.measure is self.variance and not self.goal.extra
        return contextlib.nullcontext() if is_small else blas_threads(keep="numpy")

    def with_target(self, target: float) -> Limits:
        if self._targeted is None:
            self._targeted = self.limits.with_target(*return_row(self.market.required_mean("target")), target)
            return self._targeted
        return self._targeted.retargeted(target)

    def highest_return(self) -> Solution | None:
        """The solution for minus the mean, or ``None`` if the return has no bound."""
        goal = self.goal.instead({}, -self.market.required_mean("a frontier"))
        try:
            if self.choice is not None:
                return self.solve(goal, self.limits)
            if goal.caps or goal.extra:
                return self.solver.aside(goal, self.limits, None, max(_TOP * self.solver.options.tol, _FINEST))
            return self.solver.exactly(goal, self.limits)
        except UnboundedError:
            return None
