"""``backtest``: a strategy walked forward through the returns."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, count, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import is_pandas
from trisplit.linalg.curvature import isotropic
from trisplit.problems.labels import listed, require_unique
from trisplit.problems.portfolio.market import Market, in_order_of_date, warn_of_other_columns
from trisplit.problems.portfolio.units import Calendar
from trisplit.solve.result import Result, was_interrupted

_DEAR = 0.1  # Of each unit traded. A higher cost was meant in per cent or basis points.


@dataclass(repr=False, eq=False)
class BacktestResult:
    """What a strategy would have earned. Printing it shows the :meth:`summary`.

    >>> backtest([[0.0, 0.0], [0.1, -0.1], [0.2, 0.0]], lambda past, holdings: [1, 0], window=1).returns.round(6)
    array([0.1, 0.2])
    """

    returns: Labelled
    """After costs, for each row from ``window`` on."""
    weights: Labelled
    """A row for each rebalancing, labelled by the first period in which they were held."""
    turnover: Labelled
    """Σ|trades| at each rebalancing."""
    periods_per_year: float | None
    equal_weights: "BacktestResult | None" = None
    """The same for equal weights in the assets that had a return in the period before. A gap earns them nothing."""

    def _figures(self, periods: float) -> dict[str, float]:
        returns = np.asarray(self.returns)
        wealth = np.cumprod(np.append(1.0, 1 + returns))
        volatility = float(returns.std(ddof=1)) * math.sqrt(periods) if len(returns) > 1 else math.nan
        return {
            "return": float(returns.mean()) * periods,
            "volatility": volatility,
            "sharpe": float(returns.mean()) * periods / volatility if volatility else math.nan,
            "max_drawdown": float(np.max(1 - wealth / np.maximum.accumulate(wealth))),
            "turnover": float(np.sum(np.asarray(self.turnover))) * periods / len(returns),
            "total_return": float(wealth[-1] - 1),
        }

    def summary(self) -> Labelled:
        """A frame with a column for the strategy and one for equal weights.

        The mean ``return``, ``volatility``, ``sharpe`` (over a riskless return of 0) and ``turnover`` are for a year if
        ``periods_per_year`` is known, and otherwise for a period. ``max_drawdown`` and ``total_return`` compound.
        """
        import pandas as pd

        runs = {"strategy": self, "equal weights": self.equal_weights}
        return pd.DataFrame({name: run._figures(self.periods_per_year or 1) for name, run in runs.items() if run})

    def __repr__(self) -> str:
        title = f"{len(self.returns):,} periods, {len(self.weights):,} rebalancings; figures for a "
        return f"{title}{'year' if self.periods_per_year else 'period'}\n{self.summary().round(4)}"


def _walk(
    market: Market, table: Array, choose: Callable[[int, Array], Array], rows: range, costs: Array, index: Labelled
) -> BacktestResult:
    held, earned, chosen, turnover = np.zeros(market.size), [], [], []
    for start in rows:
        weights = choose(start, held)
        trades, block = np.abs(weights - held), table[start : start + rows.step]
        for row, asset in np.argwhere(np.isnan(block) & (weights != 0))[:1]:
            raise ValueError(f"the strategy holds {market.name(asset)}, which has no return at {index[start + row]}")
        positions = weights * np.cumprod(1 + np.nan_to_num(block), axis=0)
        wealth = np.append(1.0, 1 - weights.sum() + positions.sum(axis=1))  # What is not invested earns nothing.
        if wealth.min() <= 0:
            raise ValueError(f"the strategy has lost everything at {index[start + int(np.argmax(wealth <= 0)) - 1]}")
        growth = wealth[1:] / wealth[:-1]
        growth[0] *= 1 - costs @ trades
        held = positions[-1] / wealth[-1]
        earned.append(growth - 1)
        chosen.append(weights)
        turnover.append(trades.sum())
    parts = np.concatenate(earned), np.array(chosen), np.array(turnover)
    if market.labels is None:
        return BacktestResult(*parts, market.calendar.periods_per_year)
    import pandas as pd

    dates = index[rows.start :: rows.step]
    return BacktestResult(
        pd.Series(parts[0], index[rows.start :], name="return"),
        pd.DataFrame(parts[1], dates, market.labels),
        pd.Series(parts[2], dates, name="turnover"),
        market.calendar.periods_per_year,
    )


def backtest(
    returns: MatrixLike,
    strategy: Callable[[Labelled, Labelled], Labelled | Result],
    window: int,
    every: int = 1,
    cost: Labelled = 0.0,
    *,
    periods_per_year: float | None = None,
) -> BacktestResult:
    """Walk forward: choose weights from the past alone, pay for the trades, and let the weights drift.

    A row with the returns r earns (1 − Σ costᵢ|tradeᵢ|)(1 + wᵀr) − 1.

    Parameters
    ----------
    returns
        Simple returns, a row for each period. An asset may have gaps while it is not held.
    strategy
        ``strategy(past, holdings)`` gets the last ``window`` rows and the drifted weights, which are 0 at first. It
        returns weights or a portfolio.
    window, every
        It is first called before row ``window``, counting from 0, and then once in ``every`` rows.
    cost
        Of each unit traded, as a fraction or a text such as ``"0.1%"``; or one for each asset.
    periods_per_year
        For the summary; by default the dates tell.

    Returns
    -------
    BacktestResult
        With the ``returns``, ``weights`` and ``turnover``, and the same for ``equal_weights``.

    Examples
    --------
    >>> import numpy as np, trisplit as ts
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.05], (300, 2))
    >>> summary = backtest(returns, lambda past, holdings: ts.markowitz(past), window=100, every=20).summary()
    >>> summary.loc["volatility"].round(2).tolist()
    [0.01, 0.03]
    """
    returns = in_order_of_date(returns)
    table, labels = real_array(returns, "returns", ndim=2, allow_nan=True).astype(float), None
    if is_pandas(returns):
        require_unique(labels := returns.columns, "the list of assets")
    if not callable(strategy):
        raise TypeError("strategy must be a function of the past returns and the holdings")
    if count(window, "window") >= len(table):
        raise ValueError(f"window is {window}, which leaves none of the {len(table)} rows to test on")
    warn_of_other_columns(np.nan_to_num(table), labels)
    market = Market(labels, None, isotropic(table.shape[1], 0.0), None, 0.0, Calendar(periods_per_year, returns))
    costs = market.per_asset(market.calendar.figures(cost, "cost"), "cost", 0.0)
    if costs.min() < 0:
        raise ValueError(f"cost must not be negative, but holds {costs.min():g}")
    if costs.max() > _DEAR:
        warn(f"a cost of {costs.max():g} takes {costs.max():.0%} of each trade; 10 basis points are 0.001", DataWarning)
    rows, index = (
        range(window, len(table), count(every, "every")),
        range(len(table)) if labels is None else returns.index,
    )

    def by_strategy(row: int, held: Array) -> Array:
        past = table[row - window : row].copy()
        try:
            past = past if labels is None else type(returns)(past, index[row - window : row], labels, copy=False)
            found = strategy(past, market.labelled(held.copy()))
            if isinstance(found, Result) and was_interrupted(found):
                raise KeyboardInterrupt
            return market.per_asset(found.x if isinstance(found, Result) else found, "the strategy's weights", 0.0)
        except Exception as error:
            error.add_note(f"The strategy was choosing the weights for {listed([index[row]])}.")
            raise

    def equally(row: int, held: Array) -> Array:
        is_listed = ~np.isnan(table[row - 1])
        return np.asarray(is_listed / max(is_listed.sum(), 1))

    result = _walk(market, table, by_strategy, rows, costs, index)
    with contextlib.suppress(ValueError):  # Equal weights have lost everything.
        result.equal_weights = _walk(market, np.nan_to_num(table), equally, rows, costs, index)
    return result
