"""What is reported of one portfolio: its figures, the limits that bind, and where its risk lies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array, Labelled, positive
from trisplit._frames import is_pandas
from trisplit._linalg import dot
from trisplit.problems.labels import listed
from trisplit.problems.portfolio.goal import Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.mandate import Mandate
from trisplit.solve.driver import warn_unless_converged
from trisplit.solve.result import Result

_REACHED = 1e-7  # A limit this near, beside the size of its row, counts as reached.
_SHOWN = 10
_CAP_REACHED = 1e-5  # Of the cap. Its price comes from a search that stops at tol.


class Binding(NamedTuple):
    """A limit that the portfolio has reached. ``price`` is d(objective)/d(limit), its shadow price.

    ``kind`` is the keyword, such as ``"target"``, or ``"bound"``, ``"group"`` or ``"exposure"`` with a ``name``.
    ``side`` is ``"lower"``, ``"upper"`` or ``"equal"``.

    >>> import trisplit as ts
    >>> limit = ts.markowitz(cov=[[1.0, 0.0], [0.0, 1.0]], bounds=(0, [0.25, 1])).binding[-1]
    >>> limit.kind, limit.name, limit.side, limit.limit, round(limit.price, 6)
    ('bound', 0, 'upper', 0.25, -1.0)
    """

    kind: str
    name: object
    side: str
    limit: float
    price: float


class _Prices(NamedTuple):
    limits: Limits
    solution: Solution
    caps: list[Binding]


def _reached(level: float, least: float, most: float, slack: float) -> tuple[str, float] | None:
    if least == most:
        return "equal", least
    return ("lower", least) if level <= least + slack else ("upper", most) if level >= most - slack else None


def _binding(prices: _Prices, assets: Labelled) -> Iterator[Binding]:
    limits, found = prices.limits, prices.solution
    weights, slack = found.weights, _REACHED * float(np.abs(found.weights).sum())
    for index, name in enumerate(limits.names):
        if reached := _reached(limits.level(index, weights), limits.least[index], limits.most[index], slack):
            multiplier = found.multipliers[index] / name.unit
            if not index and (target := limits.target_index) is not None:  # Its row had the budget's taken out.
                multiplier -= found.multipliers[target] * limits.names[target].centre / limits.names[target].unit
            yield Binding(name.kind, name.name, reached[0], limits.figure(index, reached[1]), float(0.0 - multiplier))
    yield from prices.caps
    for asset, weight in enumerate(weights.tolist()):
        if reached := _reached(weight, limits.lower[asset], limits.upper[asset], 0.0):
            yield Binding("bound", assets[asset], reached[0], float(reached[1]), float(0.0 - found.at_bounds[asset]))


@dataclass(kw_only=True, repr=False, eq=False)
class PortfolioResult(Result):
    """A :class:`Result` for one portfolio. Figures are per period of the input; :meth:`yearly` annualises.

    >>> import trisplit as ts
    >>> result = ts.markowitz(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]])
    >>> round(result.variance, 6), round(result.expected_return, 6), result.risk_shares.round(6)
    (0.5, 0.15, array([0.5, 0.5]))
    """

    weights: Labelled
    variance: float
    """Of the whole portfolio, whatever the benchmark."""
    expected_return: float | None
    shrinkage: float
    turnover: float | None = None
    """Σ|weights − holdings|, where holdings were given."""
    sharpe: float | None = None
    """Set by :func:`max_sharpe`."""
    measure: str = "variance"
    risk: float = math.nan
    """The value of that measure, for the weights less any benchmark."""
    risk_shares: Labelled = None
    """Each asset's share of ``risk``: its active weight times its marginal risk, scaled to add up to 1."""
    tracking_error: float | None = None
    """The volatility of weights − benchmark, where a benchmark was given."""
    trades: Labelled = None
    """weights − holdings, where holdings were given."""
    periods_per_year: float | None = None
    """As given, or as the dates of the returns show."""
    _prices: _Prices | None = None

    def yearly(self, periods_per_year: float | None = None) -> dict[str, float]:
        """The ``volatility`` for a year; and the ``expected_return``, ``tracking_error`` and ``sharpe``, if known."""
        if (periods := periods_per_year or self.periods_per_year) is None:
            raise ValueError("the returns have no regular dates, so give periods_per_year")
        root = math.sqrt(positive(periods, "periods_per_year"))
        figures = {
            "expected_return": (self.expected_return, periods),
            "volatility": (math.sqrt(self.variance), root),
            "tracking_error": (self.tracking_error, root),
            "sharpe": (self.sharpe if self.measure.endswith("variance") else None, root),
        }
        return {name: value * factor for name, (value, factor) in figures.items() if value is not None}

    def __str__(self) -> str:
        """The largest weights, and the limits that bind."""
        weights = np.asarray(self.weights)
        names = self.weights.index if is_pandas(self.weights) else [f"asset {i}" for i in range(len(weights))]
        held = [i for i in np.argsort(-np.abs(weights), kind="stable") if weights[i]]
        limits = [each for each in self.binding if each.kind != "budget" and (each.kind != "bound" or each.limit)]
        width = max((len(str(names[i])) for i in held[:_SHOWN]), default=0)
        lines = [repr(self), f"{len(held):,} of {len(weights):,} assets are held:"]
        lines += [f"  {names[i]!s:<{width}}  {weights[i]:7.2%}" for i in held[:_SHOWN]]
        lines += [f"  and {len(held) - _SHOWN:,} more, with {weights[held[_SHOWN:]].sum():.2%}"] * (len(held) > _SHOWN)
        shown = [f"{b.kind}{'' if b.name is None else f' {b.name}'} ({b.side}, {b.limit:.4g})" for b in limits]
        return "\n".join(lines + [f"Binding: {listed(shown, _SHOWN)}"] * bool(shown))

    @property
    def binding(self) -> list[Binding]:
        """The limits that are reached, with their shadow prices. The bounds come last."""
        assets = self.weights.index if is_pandas(self.weights) else range(len(self.weights))
        return [] if self._prices is None else list(_binding(self._prices, assets))


def _reached_caps(mandate: Mandate, found: Solution) -> Iterator[Binding]:
    for cap in mandate.goal.caps:
        if cap.measure(found.weights) >= cap.most - _CAP_REACHED * abs(cap.most):
            limit = cap.figure(cap.most)
            price = 0.0 - found.at_caps.get(cap.kind, 0.0) * cap.root * limit ** (cap.root - 1)
            yield Binding(cap.kind, None, "upper", limit, price)


def portfolio_result(mandate: Mandate, limits: Limits | None, found: Solution, **fields: Any) -> PortfolioResult:
    market, weights, measure = mandate.market, found.weights.copy(), mandate.measure
    parts = measure.parts(weights)
    total, labelled = float(parts.sum()), market.labelled(weights)
    is_variance = measure is mandate.variance and not mandate.has_benchmark
    result = PortfolioResult(
        x=labelled,
        weights=labelled,
        objective=found.objective if mandate.has_value else None,
        gap=found.gap if found.proved and found.gap < math.inf else None,
        variance=max(total if is_variance else dot(weights, market.covariance.times(weights)), 0.0),
        expected_return=None if market.mean is None else dot(market.mean, weights),
        shrinkage=market.shrinkage,
        measure=measure.name,
        periods_per_year=market.calendar.periods_per_year,
        risk=max(total, 0.0) if is_variance else measure(weights),
        risk_shares=market.labelled(parts / total if total else 0 * parts, name="risk share"),
        tracking_error=math.sqrt(mandate.variance(weights)) if mandate.has_benchmark else None,
        _prices=None if limits is None else _Prices(limits, found, list(_reached_caps(mandate, found))),
        **fields,
    )
    if mandate.holdings is not None:
        trades: Array = weights - mandate.holdings
        result.trades, result.turnover = market.labelled(trades, name="trade"), float(np.abs(trades).sum())
    warn_unless_converged(result)
    return result
