"""A picture for each kind of result."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from trisplit._atomic import replacing
from trisplit._errors import ignoring
from trisplit._frames import is_pandas
from trisplit.problems.completion.clicks import Clicked
from trisplit.problems.completion.complete import CompletionResult
from trisplit.problems.completion.model import fitted_of
from trisplit.problems.nearest.common import NearestResult, changes
from trisplit.problems.portfolio.backtest import BacktestResult
from trisplit.problems.portfolio.frontier import FrontierResult, context_of
from trisplit.problems.portfolio.report import PortfolioResult
from trisplit.solve.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES, _MOST_ASSETS, _MOST_LABELS = 30, 200, 12
_HELD = 1e-9
_RISKS = {
    "variance": "volatility",
    "semivariance": "semideviation",
    "cvar": "CVaR",
    "cdar": "CDaR",
    "mad": "mean absolute deviation",
    "worst": "worst loss",
}


def _names(values: Any) -> list[str]:
    labels = values.axes[-1] if is_pandas(values) else range(np.shape(values)[-1])
    # An escaped dollar sign stays text whenever the figure is drawn.
    return [(name if len(name) <= 24 else name[:23] + "…").replace("$", r"\$") for name in map(str, labels)]


def _percent(*axes: Any) -> None:
    from matplotlib.ticker import PercentFormatter

    for axis in axes:
        axis.set_major_formatter(PercentFormatter(1.0))


def _bars_height(count: int) -> float:
    return 1.5 + 0.22 * count


def _weights(axes: Any, result: PortfolioResult) -> int:
    """Returns the number of bars."""
    weights, names = np.asarray(result.weights), _names(result.weights)
    held = int((np.abs(weights) > _HELD).sum())
    shown = sorted(np.argsort(-np.abs(weights))[: min(held, _MOST_NAMES)], key=lambda i: weights[i])
    bars = axes.barh(range(len(shown)), weights[shown], color=np.where(weights[shown] < 0, "C3", "C0"))
    axes.set_yticks(range(len(shown)), [names[i] for i in shown])
    if result.risk_shares is not None and shown:
        (dots,) = axes.plot(np.asarray(result.risk_shares)[shown], range(len(shown)), "D", color="C1", markersize=4)
        axes.legend([bars[-1], dots], ["weight", "share of the risk"], loc="lower right")
    largest = f"; the {len(shown)} largest" if len(shown) < held else ""
    axes.set(xlabel="weight", title=f"{held:,} of {len(weights):,} assets held{largest}", ymargin=0.02)
    axes.locator_params(axis="x", nbins=5)
    _percent(axes.xaxis)
    return len(shown)


def _beside_the_frontier(axes: Any, result: FrontierResult, across: Callable[[Any], Any], scale: float) -> None:
    """The single assets, and the present holdings."""
    if (context := context_of(result)) is None:
        return
    (measure, means, holdings), names = context, _names(result.weights)
    shown = np.argsort(-np.abs(np.asarray(result.weights)).sum(axis=0), kind="stable")[:_MOST_ASSETS]
    risks = across(np.array([measure(np.eye(1, len(means), asset)[0]) for asset in shown]))
    axes.plot(risks, scale * means[shown], "o", color="0.6", markersize=4, label="assets")
    for asset, risk in zip(shown[:_MOST_LABELS], risks):
        place = risk, scale * means[asset]
        axes.annotate(names[asset], place, (4, 2), textcoords="offset points", size=8, color="0.35")
    if holdings is not None and holdings.any():
        axes.plot(across(measure(holdings)), scale * means @ holdings, "s", color="C2", label="holdings")
    axes.margins(x=0.15)
    axes.legend()


def _backtest(figure: "Figure", result: BacktestResult) -> None:
    growth, falls = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for run, label, colour in (result.equal_weights, "equal weights", "0.6"), (result, "strategy", "C0"):
        if run is not None:
            wealth = np.cumprod(1 + np.asarray(run.returns))
            is_dated = is_pandas(run.returns) and run.returns.index.dtype.kind == "M"
            times = run.returns.index if is_dated else range(1, len(wealth) + 1)
            growth.plot(times, wealth, color=colour, label=label)
            falls.plot(times, wealth / np.maximum.accumulate(np.maximum(wealth, 1)) - 1, color=colour)
    growth.set(ylabel="value of 1 invested", title="Backtest, after costs")
    growth.legend()
    falls.set(ylabel="drawdown", xlabel="" if is_dated else "period")
    _percent(falls.yaxis)


def _frontier(figure: "Figure", result: FrontierResult, year: float | None, chosen: PortfolioResult | None) -> None:
    scale, unit = year or 1, "annualised" if year else "per period"
    order, is_squared = np.argsort(result.targets), result.measure.endswith("variance")
    means, weights = scale * result.expected_returns[order], np.asarray(result.weights)[order]
    curve, stack = figure.subplots(1, 2)

    def across(risk: Any) -> Any:
        return np.sqrt(scale * risk) if is_squared else risk

    curve.plot(across((result.variances if result.risks is None else result.risks)[order]), means, ".-")
    name = ("active " * result.against_benchmark + _RISKS[result.measure]).replace(
        "active volatility", "tracking error"
    )
    name += f", {unit}" if is_squared else "" if result.measure == "cdar" else ", per period"
    curve.set(xlabel=name, ylabel=f"expected return, {unit}", title="Efficient frontier")
    curve.locator_params(axis="x", nbins=5)
    _percent(curve.xaxis, curve.yaxis)
    _beside_the_frontier(curve, result, across, scale)
    if chosen is not None and chosen.expected_return is not None:
        curve.plot(across(chosen.risk), scale * chosen.expected_return, "*", color="C3", markersize=15, label="chosen")
        curve.legend()
        figure.set_figheight(max(4, _bars_height(_weights(stack, chosen))))
        return
    ranked = np.argsort(-np.abs(weights).sum(axis=0))
    top, names = [i for i in ranked[:9] if weights[:, i].any()], _names(result.weights)
    labels, colours = ([names[i] for i in top], ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"][: len(top)])
    for side in (np.minimum, np.maximum):
        rest = side(weights[:, ranked[len(top) :]], 0).sum(axis=1)
        areas = stack.stackplot(means, *side(weights[:, top], 0).T, rest, colors=[*colours, "0.8"])
    labels += ["others"] if weights[:, ranked[len(top) :]].any() else []
    stack.legend(areas[: len(labels)][::-1], labels[::-1], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    stack.set(xlabel=f"expected return, {unit}", ylabel="weight", title="Weights along it", xmargin=0, ymargin=0)
    stack.locator_params(axis="x", nbins=5)
    _percent(stack.xaxis, stack.yaxis)


def _nearest(figure: "Figure", result: NearestResult) -> None:
    after, names = np.asarray(result.x), _names(result.x)
    change = changes(result)
    for axes, matrix, title in zip(figure.subplots(1, 2), (after, change), ("Nearest matrix", "Change from the input")):
        reach = float(np.nan_to_num(np.abs(matrix)).max()) or 1.0
        figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), shrink=0.8)
        axes.set(title=title, facecolor="0.6")
        if len(names) <= _MOST_NAMES:
            axes.set_xticks(range(len(names)), names, rotation=90)
            axes.set_yticks(range(len(names)), names)


def _residuals(axes: Any, result: Result) -> None:
    kept = [record for record in result.history if record.accepted and record.residual > 0]
    axes.semilogy([record.iteration for record in kept], [record.residual for record in kept])
    axes.set(xlabel="evaluations of the map", ylabel="‖y − x‖", title="Convergence")


def _completion(figure: "Figure", result: CompletionResult) -> None:
    is_of_clicks = isinstance(fitted_of(result.model), Clicked)
    first, second = (figure.subplots(), None) if is_of_clicks else figure.subplots(1, 2)
    if result.path:
        for prior, path in (result.paths or {result.prior: result.path}).items():
            first.plot([point.penalty for point in path], [point[1] for point in path], "o-", label=prior)
        first.axvline(
            result.penalty,
            color="0.5",
            linestyle="--",
            label="chosen" + ", scaled to all the data" * (not is_of_clicks),
        )
        first.set_xscale("log" if is_of_clicks else "linear")
        first.set(
            xlabel="penalty",
            ylabel="NDCG on held-out clicks" if is_of_clicks else "RMSE on held-out cells",
            title="Choice of the penalty",
        )
        first.legend()
    else:
        _residuals(first, result)
    if second is None:
        return
    values = fitted_of(result.model).low_rank.singular_values()[: result.rank]
    second.bar(np.arange(1, len(values) + 1), values)
    second.locator_params(axis="x", integer=True)
    second.set(xlabel="component", ylabel="singular value", title=f"Rank {result.rank}")


def plot(
    result: Result | BacktestResult,
    path: str | os.PathLike[str] | None = None,
    *,
    periods_per_year: float | None = None,
    chosen: PortfolioResult | None = None,
) -> "Figure":
    """Draw a result: its weights, frontier, changes, choice of penalty, or else its convergence.

    Parameters
    ----------
    result
        Of any solve, or a backtest.
    path
        A file to save the figure in.
    periods_per_year
        It annualises a frontier.
    chosen
        A portfolio to mark on a frontier, with its weights drawn beside it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import trisplit as ts
    >>> plot(ts.markowitz(cov=[[1.0, 0.0], [0.0, 2.0]])).axes[0].get_title()
    '2 of 2 assets held'
    """
    from matplotlib.figure import Figure

    if not isinstance(result, Result | BacktestResult):
        raise TypeError(f"result must be the result of a solve, not {type(result).__name__}")
    if chosen is not None:
        if not (isinstance(result, FrontierResult) and isinstance(chosen, PortfolioResult)):
            raise TypeError("chosen is a portfolio to mark on a frontier: plot(frontier, chosen=portfolio)")
        if chosen.expected_return is None or chosen.measure != result.measure:
            raise ValueError(f"chosen needs an expected return, and the frontier's risk, which is {result.measure!r}")
    figure = Figure(figsize=(10, 4), layout="constrained")
    if isinstance(result, FrontierResult):
        _frontier(figure, result, periods_per_year, chosen)
    elif isinstance(result, PortfolioResult):
        figure.set_size_inches(7, _bars_height(_weights(figure.subplots(), result)))
    elif isinstance(result, BacktestResult):
        _backtest(figure, result)
    elif isinstance(result, NearestResult):
        _nearest(figure, result)
    elif isinstance(result, CompletionResult):
        _completion(figure, result)
    else:
        _residuals(figure.subplots(), result)
    if path is not None:
        with replacing(path) as file, ignoring("Glyph .* missing"):
            figure.savefig(file, dpi=110, format=os.path.splitext(path)[1][1:] or "png")
    return figure
