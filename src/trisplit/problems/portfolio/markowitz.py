"""The minimum-risk portfolio (Section 6.1 of the paper)."""

import contextlib
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array, number
from trisplit._linalg import blas_threads, dot
from trisplit.problems.portfolio.limits import Limits, ReturnRow, limits_from
from trisplit.problems.portfolio.market import Market, market_from
from trisplit.problems.portfolio.solve import SPLIT, solve_portfolio
from trisplit.solver.driver import warn_unless_converged
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.result import Result


@dataclass(kw_only=True, repr=False, eq=False)
class PortfolioResult(Result):
    """A :class:`Result` for one portfolio. Figures are per period of the input, never annualised.

    >>> import trisplit as ts
    >>> result = ts.markowitz(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]])
    >>> round(result.variance, 6), round(result.expected_return, 6)
    (0.5, 0.15)
    """

    weights: Any
    variance: float
    expected_return: float | None
    shrinkage: float
    turnover: float | None = None
    """Σ|weights − holdings|, where holdings were given."""
    sharpe: float | None = None
    """Set by :func:`max_sharpe`."""


def portfolio_result(market: Market, weights: Array, **fields: Any) -> PortfolioResult:
    labelled = market.labelled(weights)
    result = PortfolioResult(
        x=labelled,
        weights=labelled,
        variance=max(dot(weights, market.risk.times(weights)), 0.0),
        expected_return=None if market.mean is None else dot(market.mean, weights),
        shrinkage=market.shrinkage,
        split=SPLIT,
        **fields,
    )
    warn_unless_converged(result)
    return result


def earlier_weights(market: Market, warm_start: Result | None) -> Array | None:
    if warm_start is None:
        return None
    weights = warm_start.x
    if np.ndim(weights) == 2:  # A frontier: begin at its first portfolio.
        weights = weights.iloc[0] if hasattr(weights, "iloc") else weights[0]
    return market.per_asset(weights, "warm_start", 0.0)


@shows_options
def markowitz(
    returns: Any = None,
    *,
    mean: Any = None,
    cov: Any = None,
    target: float | str | None = None,
    bounds: Any = (0, 1),
    risk: str = "variance",
    groups: Any = None,
    holdings: Any = None,
    turnover_cost: Any = 0.0,
    shrinkage: float | str = 0.0,
    **keywords: Unpack[Keywords],
) -> PortfolioResult:
    """Minimise wᵀCw + Σ turnover_costᵢ|wᵢ − holdingsᵢ| subject to Σw = 1, meanᵀw ≥ target and the limits.

    Give ``returns`` (simple returns, a row per period), or ``cov`` (a matrix or a :class:`FactorModel`)
    with ``mean``. ``target="mean"`` is the mean of the assets' means. ``risk="target"`` minimises the
    mean of (aᵀw − target)² over the periods instead of the variance. ``bounds`` is (lower, upper), each
    a number, a vector, a dict or Series by asset, or ``None``. ``groups`` maps a name to (assets, lower,
    upper). ``shrinkage`` is a number from 0 to 1 or ``"ledoit-wolf"``. The run stops on a proved
    ``gap``. The other options are those of :func:`minimize`.

    >>> markowitz(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], target=0.18).weights.round(6)
    array([0.2, 0.8])
    """
    options = Options.of(keywords)
    if risk not in ("variance", "target"):
        raise ValueError(f'risk must be "variance" or "target", not {risk!r}')
    if risk == "target" and target is None:
        raise ValueError('risk="target" measures the distance from a target: give target, or target="mean"')
    market = market_from(returns, mean, cov, shrinkage)
    limits: Limits = limits_from(market, bounds, groups, holdings, turnover_cost)
    minimised = market.risk
    if target is not None:
        means = market.required_mean("target")
        level = float(means.mean()) if isinstance(target, str) and target == "mean" else number(target, "target")
        limits = ReturnRow(means, limits).at_least(level)
        if risk == "target":
            # On Σw = 1 the mean of (aᵀw − target)² is the variance over n, plus the squared mean excess.
            minimised = minimised.changed(1 - 1 / market.periods if market.periods else 1, outer=means - level)
    # Below this size no BLAS call is threaded, and changing the threads would cost more than the solve.
    with blas_threads(keep="numpy") if market.size > 90 else contextlib.nullcontext():
        run = solve_portfolio(minimised, limits, options, earlier_weights(market, options.warm_start))
    assert run.verdict is not None
    weights = run.verdict.x
    return portfolio_result(
        market,
        weights,
        objective=run.verdict.objective,
        gap=run.verdict.gap,
        turnover=None if holdings is None else float(np.abs(weights - limits.holdings).sum()),
        **run.fields(options),
    )
