"""Risk parity: the minimiser of ½yᵀCy − Σ budgetᵢ log yᵢ has yᵢ(Cy)ᵢ = budgetᵢ, and is scaled to add up to 1."""

import math
import re
from typing import Unpack

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, ROUNDING, dot
from trisplit.engines.active_set.pivots import CONFLICT
from trisplit.engines.step import Step
from trisplit.linalg.curvature import Curvature
from trisplit.model.problem import Problem
from trisplit.problems.labels import listed
from trisplit.problems.portfolio.bounded_parity import NAME, BoundedParity
from trisplit.problems.portfolio.demands import Demands, limits_from
from trisplit.problems.portfolio.goal import Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.mandate import Attitude, Mandate
from trisplit.problems.portfolio.market import Market, market_from
from trisplit.problems.portfolio.measures import RISKLESS
from trisplit.problems.portfolio.report import PortfolioResult, portfolio_result
from trisplit.solve.driver import Assessment, Termination, drive
from trisplit.solve.iterates import primal_dual
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.plan import SumPlan
from trisplit.solve.result import Status
from trisplit.terms.base import added
from trisplit.terms.data_fit import LeastSquares
from trisplit.terms.entrywise import LogBarrier
from trisplit.terms.quadratics import SquaredL2
from trisplit.terms.term import Term

_NO_VARIANCE = 1e-13  # Of a typical asset's variance.
_SUSPICIOUS = 60  # Iterations, after which a riskless portfolio is looked for. With one there is no answer.


def _budgets(market: Market, budgets: Labelled) -> Array:
    shares = market.per_asset(1.0 if budgets is None else budgets, "budgets", 0.0)
    if shares.min() < 0 or not shares.any():
        raise ValueError("budgets must not be negative, and at least one must be positive")
    riskless = np.flatnonzero((shares > 0) & (market.covariance.diagonal <= RISKLESS**2 * market.covariance.scale))
    if len(riskless):
        raise ValueError(
            f"{listed([market.name(i) for i in riskless.tolist()])} can carry no risk; give a budget of 0 there"
        )
    return np.asarray(shares / shares.sum())


def _limits(market: Market, bounds: Labelled, shares: Array) -> Limits:
    limits = limits_from(market, Demands(market.calendar.figures(bounds, "bounds")))
    limits.lower = np.maximum(limits.lower, 0)
    if np.where(shares > 0, limits.upper, limits.lower).sum() < 1 - CONFLICT or limits.upper.min() < 0:
        raise InfeasibleError(
            "bounds: the caps of the assets that have a budget add up to less than 1, or one is below 0"
        )
    return limits


class _Parity(Termination):
    """The variable is y times the volatilities, for the assets that have a budget."""

    order = 1.0

    def __init__(self, mandate: Mandate, shares: Array) -> None:
        self._mandate, self._held, covariance = mandate, shares > 0, mandate.market.covariance
        self.shares, self.volatilities = shares[self._held], np.sqrt(covariance.diagonal[self._held])
        self.problem, self._checked = Problem(added(self._terms(covariance)), self.shares.shape), False

    def _terms(self, covariance: Curvature) -> list[Term]:
        factored, terms = covariance.factored(), [LogBarrier(self.shares)]
        root, specific = factored.loadings[self._held].T / self.volatilities, factored.specific[self._held]
        smooth = [SquaredL2(specific / self.volatilities**2)] * bool(specific.any())
        return [*terms, *smooth, *([LeastSquares(root, np.zeros(len(root)))] if root.size else [])]

    def assessment(self, x: Array) -> Assessment:
        """By duality the least of volatility/Πw^budget is within exp(−KL(budgets, shares)) of its value here."""
        weights = np.zeros(len(self._held))
        weights[self._held] = x / self.volatilities / np.sum(x / self.volatilities)
        parts = self._mandate.variance.parts(weights)[self._held]
        objective = math.sqrt(max(parts.sum(), 0.0)) / math.exp(dot(self.shares, np.log(weights[self._held])))
        misses = parts / parts.sum() / self.shares - 1
        divergence = dot(self.shares, misses - np.log1p(misses)) if misses.min() > -1 else math.inf
        gap = objective * (ROUNDING * DOUBLE - math.expm1(-divergence))
        error = float(np.abs(misses).max()) if parts.sum() > 0 else math.inf
        return Assessment(weights, objective, gap, max(error, gap / (objective or 1.0)))

    def assess(self, step: Step, final: bool) -> Assessment:
        return self.assessment(primal_dual(self.problem, step).x)

    def diagnose(self, step: Step, iteration: int) -> tuple[Status, str] | None:
        if iteration > _SUSPICIOUS and not self._checked:
            self.require_risk()
        return None

    def require_risk(self) -> None:
        mandate, self._checked = self._mandate, True
        if mandate.solver.exactly(mandate.goal, mandate.limits).objective <= _NO_VARIANCE * mandate.variance.scale:
            raise ValueError("some long-only portfolio has no variance, so there are no such shares; use shrinkage")


@shows_options
def risk_parity(
    returns: MatrixLike = None,
    *,
    cov: MatrixLike = None,
    budgets: Labelled = None,
    mean: Labelled = None,
    holdings: Labelled = None,
    shrinkage: float | str = 0.0,
    periods_per_year: float | None = None,
    gaps: str = "refuse",
    bounds: Labelled = None,
    **keywords: Unpack[Keywords],
) -> PortfolioResult:
    """Long-only weights whose shares of the variance, wᵢ(Cw)ᵢ/wᵀCw, equal ``budgets``: by default all the same.

    ``converged`` means that each share is within ``tol`` of its budget, relatively. These weights minimise
    ``objective``, the volatility over Π wᵢ^budgetᵢ, and ``gap`` bounds that.

    Parameters
    ----------
    returns, cov, shrinkage, periods_per_year, gaps
        As for :func:`markowitz`.
    budgets
        A vector, or a dict or Series by asset, which is scaled to add up to 1. An asset with no budget is not held.
    bounds
        As for :func:`markowitz`. If they bind, the assets strictly inside them carry risk in proportion to their
        budgets, ``objective`` is the volatility, and there is no ``gap``.
    mean, holdings
        They only serve the figures in the result.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    PortfolioResult
        With the ``weights``.

    Examples
    --------
    >>> risk_parity(cov=[[1.0, 0.0], [0.0, 9.0]]).weights.round(5)
    array([0.75, 0.25])
    """
    options = Options.of(keywords)
    market = market_from(returns, mean, cov, shrinkage, periods_per_year, gaps, options)
    shares = _budgets(market, budgets)
    demands = Demands(bounds=(0, 1.0 * (shares > 0)), holdings=holdings)
    mandate = Mandate(market, demands, Attitude(), options)
    termination, limits = _Parity(mandate, shares), None if bounds is None else _limits(market, bounds, shares)
    start = np.zeros(market.size)
    start[shares > 0] = np.sqrt(termination.shares) / termination.volatilities
    x = np.sqrt(termination.shares / (mandate.variance(start) or 1.0))
    with mandate.threads():
        plan = SumPlan(termination.problem, options)
        run = drive(plan.steps(x), termination, options)
    if run.status is Status.DIVERGED:
        termination.require_risk()
    assessment, none = run.assessment or termination.assessment(x), np.zeros(0)
    history = run.history
    if limits is not None and not ((limits.lower <= assessment.x) & (assessment.x <= limits.upper)).all():
        options.explain(NAME, "the bounds bind")
        bounded = BoundedParity(market.covariance, limits, shares)
        run = drive(bounded.steps(assessment.x), bounded, options)
        if run.assessment is None:
            raise KeyboardInterrupt
        if run.status is Status.MAX_ITER and run.assessment.error == math.inf and len(run.history) < options.max_iter:
            raise InfeasibleError("within these bounds some asset is only a hedge, and cannot carry a share of risk")
        assessment, history = run.assessment, history + run.history
    assert assessment.objective is not None
    found = Solution(assessment.x, assessment.objective, assessment.gap or math.inf, 0.0, none, none)
    fields = run.fields(options, plan.roles(), history)
    fields["message"] = re.sub("proved gap|optimality residual", "miss of a share", fields["message"])
    return portfolio_result(mandate, None, found, **fields)
