"""One portfolio for a mandate (Section 6.1 of the paper, and beyond)."""

from typing import Unpack

from trisplit._checks import Labelled, MatrixLike, non_negative, number
from trisplit.problems.portfolio.demands import Demands, Ranges
from trisplit.problems.portfolio.mandate import Attitude, Mandate
from trisplit.problems.portfolio.market import market_from
from trisplit.problems.portfolio.measures import Variance
from trisplit.problems.portfolio.report import PortfolioResult, portfolio_result
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.terms.term import Term


def _distance_from_target(mandate: Mandate, target: float) -> Variance:
    """On Σw = budget the mean of (aᵀw − target)² is the variance over n, plus the squared mean excess."""
    market, budget = mandate.market, mandate.limits.budget
    if mandate.has_benchmark or mandate.goal.caps or not budget:
        raise ValueError('risk="target" takes no benchmark, no cap on risk, and no budget of 0; use "variance"')
    factor = 1 if market.returns is None else 1 - 1 / len(market.returns)
    curvature = market.covariance.changed(factor, outer=market.required_mean("target") - target / budget)
    measure = Variance(curvature, mandate.variance.benchmark)
    measure.name = "target"
    return measure


@shows_options
def markowitz(
    returns: MatrixLike = None,
    *,
    mean: Labelled = None,
    cov: MatrixLike = None,
    target: float | str | None = None,
    bounds: Labelled = (0, 1),
    risk: str = "variance",
    groups: Ranges | None = None,
    holdings: Labelled = None,
    turnover_cost: Labelled = 0.0,
    shrinkage: float | str = 0.0,
    level: float = 0.95,
    max_volatility: float | None = None,
    max_risk: float | None = None,
    risk_aversion: float | None = None,
    budget: float = 1.0,
    leverage: float | None = None,
    exposures: Ranges | None = None,
    benchmark: Labelled = None,
    max_turnover: float | None = None,
    extra: Term | None = None,
    **keywords: Unpack[Keywords],
) -> PortfolioResult:
    """Minimise risk(w − benchmark) + Σ turnover_costᵢ|wᵢ − holdingsᵢ| + extra(w) within the limits.

    With ``risk_aversion`` the first part is risk_aversion·risk − meanᵀw. With ``max_volatility`` or
    ``max_risk`` alone it is −meanᵀw: the highest return under that cap. All figures are per period.

    Give ``returns`` (simple returns, a row per period), or ``cov`` (a matrix or a :class:`FactorModel`)
    with ``mean``. ``shrinkage`` is a number from 0 to 1 or ``"ledoit-wolf"``. ``risk`` is
    ``"variance"``, ``"cvar"`` or ``"cdar"`` at this ``level``, ``"mad"``, ``"semivariance"``,
    ``"worst"``, or ``"target"``, the mean of (aᵀw − target)² over the periods.

    The limits are Σw = budget, meanᵀw ≥ target (``"mean"`` is the mean of the assets' means),
    Σ|w| ≤ leverage and Σ|w − holdings| ≤ max_turnover. ``bounds`` is (lower, upper), each a number, a
    vector, a dict or Series by asset, or ``None``. ``groups`` maps a name to (assets, lower, upper),
    and ``exposures`` to (coefficients, lower, upper). Limits that conflict raise
    :class:`InfeasibleError`. The run stops on a proved ``gap``; its options are those of :func:`minimize`.

    >>> markowitz(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], target=0.18).weights.round(6)
    array([0.2, 0.8])
    >>> markowitz([[0.1, -0.1], [-0.3, 0.1]], risk="worst").weights.round(6)
    array([0.333333, 0.666667])
    """
    options = Options.of(keywords)
    if risk == "target" and target is None:
        raise ValueError('risk="target" measures the distance from a target: give target, or target="mean"')
    market = market_from(returns, mean, cov, shrinkage)
    demands = Demands(bounds, budget, groups, exposures, leverage, holdings, turnover_cost, max_turnover)
    attitude = Attitude("variance" if risk == "target" else risk, level, benchmark, max_volatility, max_risk, extra)
    mandate = Mandate(market, demands, attitude, options)
    goal, limits = mandate.goal, mandate.limits
    if target is not None:
        is_mean = isinstance(target, str) and target == "mean"
        least = float(market.required_mean("target").mean()) if is_mean else number(target, "target")
        limits = mandate.with_target(least)
        if risk == "target":
            mandate.measure = _distance_from_target(mandate, least)
            goal.risks = {mandate.measure: 1.0}
    if risk_aversion is not None or goal.caps:
        weight = non_negative(0.0 if risk_aversion is None else risk_aversion, "risk_aversion")
        goal.risks = {mandate.measure: weight} if weight else {}
        goal.linear = -market.required_mean("risk_aversion, or a cap on risk,")
    with mandate.threads():
        found = mandate.solver.solve(goal, limits)
    searched = f"Converged: the relative proved gap is {found.error(options.tol):.1e} (tol = {options.tol:g})"
    return portfolio_result(
        mandate, limits, found, **mandate.solver.fields(searched if goal.caps and found.proved else None)
    )
