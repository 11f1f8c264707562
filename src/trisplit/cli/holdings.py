"""What ``trisplit portfolio`` shows of a portfolio or a frontier."""

import math

import numpy as np
import pandas as pd

import trisplit as ts
from trisplit._checks import Labelled
from trisplit.cli.report import Report

_MOST_ROWS = 40
_MOST_BOUNDS = 5  # Of those that bind, the dearest are shown. The JSON has them all.
_FRONTIER_ROWS = 12
_HELD = 1e-9


def _figure(value: float, yearly: float | None) -> str:
    return f"{value:.4%} per period" + ("" if yearly is None else f", {yearly:.2%} annualised")


def _add_assets(report: Report, result: ts.PortfolioResult) -> None:
    table = pd.concat([result.weights, result.risk_shares, result.trades], axis=1)
    held = int((result.weights.abs() > _HELD).sum())
    shown = table[(table.abs() > _HELD).any(axis=1)].sort_values("weight", key=abs, ascending=False)
    rows = list(zip(shown.index[:_MOST_ROWS], shown.to_numpy()))
    if len(shown) > _MOST_ROWS:
        rows.append((f"{len(shown) - _MOST_ROWS:,} more; see --out", shown.to_numpy()[_MOST_ROWS:].sum(axis=0)))
    header = f"asset ({held:,} of {len(table):,} held)", *table.columns
    report.table(header, [(name, *(f"{figure + 0.0:.2%}" for figure in figures)) for name, figures in rows])


def _add_binding(report: Report, binding: list[ts.Binding]) -> None:
    report.add("binding", [limit._asdict() for limit in binding])
    bounds = sorted((b for b in binding if b.kind == "bound" and b.limit), key=lambda b: -abs(b.price))
    shown = [b for b in binding if b.kind not in ("bound", "budget")] + bounds[:_MOST_BOUNDS]
    names = [b.kind.replace("_", " ") + ("" if b.name is None else f" {b.name}") for b in shown]
    rows = [(name, b.side, f"{b.limit:.6g}", f"{b.price:.4g}") for name, b in zip(names, shown)]
    report.table(("binding limit", "side", "limit", "shadow price"), rows, names=2)


def trades_table(result: ts.PortfolioResult) -> Labelled:
    """Sales first, which pay for the purchases."""
    table = pd.concat([(result.weights - result.trades).rename("holding"), result.weights, result.trades], axis=1)
    return table[table["trade"] != 0].sort_values("trade").rename_axis("asset")


def portfolio_report(result: ts.PortfolioResult, year: float | None) -> tuple[Report, Labelled]:
    report, weights, mean = Report.of(result), result.weights, result.expected_return
    volatility = math.sqrt(result.variance)
    report.add("expected_return", mean, None if mean is None else _figure(mean, year and year * mean))
    report.add("volatility", volatility, _figure(volatility, year and math.sqrt(year) * volatility))
    report.add("variance", result.variance, f"{result.variance:.9g} per period")
    report.add("measure", result.measure)
    is_shown = result.measure != "variance"
    report.add("risk", result.risk, f"{result.risk:.9g} per period ({result.measure})" if is_shown else None)
    if (error := result.tracking_error) is not None:
        report.add("tracking_error", error, _figure(error, year and math.sqrt(year) * error))
    if result.sharpe is not None:
        yearly = f", {result.sharpe * math.sqrt(year):.3f} annualised" if year and "variance" in result.measure else ""
        report.add("sharpe", result.sharpe, f"{result.sharpe:.4f} per period{yearly}")
    if result.turnover is not None:
        report.add("turnover", result.turnover, f"{result.turnover:.2%}")
    if result.shrinkage:
        report.add("shrinkage", result.shrinkage, f"{result.shrinkage:.4f}")
    report.add("weights", weights.to_dict())
    report.add("risk_shares", result.risk_shares.to_dict())
    if result.trades is not None:
        report.add("trades", result.trades.to_dict())
    _add_assets(report, result)
    _add_binding(report, result.binding)
    return report, weights.rename_axis("asset").to_frame()


def frontier_report(result: ts.FrontierResult, year: float | None) -> tuple[Report, Labelled]:
    report, weights = Report.of(result), result.weights
    for name in ("targets", "expected_returns", "variances", "risks"):
        report.add(name, getattr(result, name).tolist())
    report.add("measure", result.measure)
    report.add("weights", weights.to_dict("list"))
    scale, unit = (year, "annualised") if year else (1, "per period")
    shown = np.unique(np.linspace(0, len(weights) - 1, min(len(weights), _FRONTIER_ROWS)).round().astype(int))
    figures = {"expected return per period": result.expected_returns, "variance per period": result.variances}
    columns = {
        "point": range(1, len(weights) + 1),
        f"return, {unit}": [f"{scale * mean:.4%}" for mean in result.expected_returns],
        f"volatility, {unit}": [f"{math.sqrt(scale * variance):.4%}" for variance in result.variances],
    }
    if result.risks is not None and (result.measure != "variance" or result.against_benchmark):
        name = f"{'active ' * result.against_benchmark}{result.measure} per period"
        figures[name], columns[name] = result.risks, [f"{risk:.6g}" for risk in result.risks]
    columns["assets held"] = (weights.abs() > _HELD).sum(axis=1).tolist()
    report.table(list(columns), [[column[i] for column in columns.values()] for i in shown])
    return report, pd.concat([pd.DataFrame(figures, weights.index), weights], axis=1)
