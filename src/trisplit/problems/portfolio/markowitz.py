"""One portfolio for a mandate (Section 6.1 of the paper, and beyond)."""

from typing import Unpack

from trisplit._checks import MatrixLike, non_negative, number
from trisplit.problems.portfolio.keywords import DEFAULTS, PortfolioKeywords, mandate_from
from trisplit.problems.portfolio.mandate import Mandate
from trisplit.problems.portfolio.measures import Variance
from trisplit.problems.portfolio.report import PortfolioResult, portfolio_result
from trisplit.solve.options import shows_keywords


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


@shows_keywords(*DEFAULTS)
def markowitz(
    returns: MatrixLike = None,
    *,
    target: float | str | None = None,
    risk_aversion: float | None = None,
    **keywords: Unpack[PortfolioKeywords],
) -> PortfolioResult:
    """Minimise risk(w − benchmark) + Σ turnover_costᵢ|wᵢ − holdingsᵢ| + extra(w) within the limits.

    With ``risk_aversion`` the first part is risk_aversion·risk − meanᵀw. With ``max_volatility`` or
    ``max_risk`` alone it is −meanᵀw: the highest return under that cap. Numbers are per period; any
    fraction may also be a text such as ``"15%"``, and a return or a volatility one such as ``"8%/year"``.

    Parameters
    ----------
    returns
        Simple returns, a row for each period. Or give ``cov``.
    target
        meanᵀw ≥ target. ``"mean"`` is the mean of the assets' means.
    risk_aversion
        The weight of the risk beside the mean.
    mean, cov
        The means, and a covariance matrix or a :class:`FactorModel`.
    shrinkage
        Of the covariance: a number from 0 to 1, or ``"ledoit-wolf"``.
    periods_per_year
        For yearly figures; by default the dates of ``returns`` tell.
    gaps
        ``"estimate"`` uses every observed return, where assets were listed at different times.
    risk, level
        ``"variance"``, ``"cvar"`` or ``"cdar"`` at this level, ``"mad"``, ``"semivariance"``, ``"worst"``, or
        ``"target"``, the mean of (aᵀw − target)² over the periods.
    bounds
        (lower, upper), each a number, a vector, a dict or Series by asset, or ``None``.
    budget, leverage
        Σw = budget and Σ|w| ≤ leverage.
    groups, exposures
        They map a name to (assets, lower, upper), and to (coefficients, lower, upper).
    holdings, turnover_cost, max_turnover
        The present weights, the cost of each unit traded, and Σ|w − holdings| ≤ max_turnover.
    max_assets, min_position
        At most so many weights are not 0, and each of those is at least so large. The gap covers all such choices.
    benchmark
        Weights that the risk is measured against, or ``"equal"``.
    max_volatility, max_risk
        Caps on the volatility, and on the chosen risk.
    extra
        Any further terms of the weights.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    PortfolioResult
        With ``weights``, the binding limits and a proved ``gap``. Limits that conflict raise :class:`InfeasibleError`.

    Examples
    --------
    >>> markowitz(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], target=0.18).weights.round(6)
    array([0.2, 0.8])
    >>> markowitz([[0.1, -0.1], [-0.3, 0.1]], risk="worst").weights.round(6)
    array([0.333333, 0.666667])
    """
    from_target = keywords.get("risk") == "target"
    if from_target and target is None:
        raise ValueError('risk="target" measures the distance from a target: give target, or target="mean"')
    if from_target:
        keywords["risk"] = "variance"
    mandate = mandate_from(returns, keywords)
    market, options = mandate.market, mandate.solver.options
    goal, limits = mandate.goal, mandate.limits
    if target is not None:
        is_mean = isinstance(target, str) and target == "mean"
        least = (
            float(market.required_mean("target").mean())
            if is_mean
            else number(market.calendar.figures(target, "target"), "target")
        )
        limits = mandate.with_target(least)
        if from_target:
            mandate.measure = _distance_from_target(mandate, least)
            goal.risks = {mandate.measure: 1.0}
    if risk_aversion is not None or goal.caps:
        weight = non_negative(0.0 if risk_aversion is None else risk_aversion, "risk_aversion")
        goal.risks = {mandate.measure: weight} if weight else {}
        goal.linear = -market.required_mean("risk_aversion, or a cap on risk,")
    found = mandate.searched(lambda: mandate.solve(goal, limits), limits)
    searched = f"Converged: the relative proved gap is {found.error(options.tol):.1e} (tol = {options.tol:g})"
    return portfolio_result(
        mandate,
        limits,
        found,
        **mandate.solver.fields(searched if goal.caps and found.proved and not mandate.choice else None),
    )
