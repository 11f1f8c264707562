"""``trisplit portfolio``."""

import enum
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import is_pandas, positive
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, Solving, command
from trisplit.io import writing
from trisplit.io.assets import read_assets, read_loadings
from trisplit.io.matrices import read_square
from trisplit.io.numbers import is_number
from trisplit.io.returns import Wishes, read_returns
from trisplit.io.source import notice
from trisplit.problems.labels import listed

_MOST_ROWS = 40


class Kind(enum.StrEnum):
    PRICES = "prices"
    RETURNS = "returns"
    RELATIVES = "relatives"
    PERCENT = "percent"
    COVARIANCE = "covariance"
    LOADINGS = "loadings"


class Layout(enum.StrEnum):
    WIDE = "wide"
    LONG = "long"


class RiskName(enum.StrEnum):
    VARIANCE = "variance"
    TARGET = "target"


def _fraction(text: str, flag: str, word: str | None = None) -> Any:
    try:
        return text if text == word else float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise ValueError(
            f"{flag} takes a number such as 0.01 or 1%{f', or {word}' if word else ''}, not {text!r}"
        ) from None


def _groups(demands: list[str], membership: dict[str, str]) -> dict[str, Any]:
    groups = {}
    for demand in demands:
        name, *limits = demand.rsplit(":", 2)
        if len(limits) != 2 or name in groups:
            raise ValueError(f"--group takes NAME:LO:HI, once for each group, such as tech::0.3, not {demand!r}")
        members = [asset for asset, group in membership.items() if group == name]
        if not members:
            known = listed(sorted(set(membership.values()))) or "none"
            raise ValueError(f"--group {name}: no asset has that group in the --assets file, which has {known}")
        groups[name] = (members, *(_fraction(limit, "--group") if limit else None for limit in limits))
    return groups


def _for_every_asset(columns: dict[str, Any], name: str, assets: list[str]) -> Any:
    absent = [asset for asset in assets if asset not in columns.get(name, {})]
    if absent:
        raise ValueError(f"the --assets file needs a value in the column {name!r} for {listed(absent)}")
    return pd.Series(columns[name]).reindex(assets)


def _about(assets: list[str], columns: dict[str, Any], path: Path) -> dict[str, Any]:
    """The columns of the --assets file, for the assets that have data."""
    unknown = sorted({asset for column in columns.values() for asset in column} - set(assets))
    if any(columns.get(name, {}).get(asset) for name in ("holding", "lower") for asset in unknown):
        raise ValueError(f"{path}: there are holdings or floors among {listed(unknown)}, for which there is no data")
    if unknown:
        notice(path, f"left out {listed(unknown)}, for which there is no data")
    return {name: {a: v for a, v in column.items() if a not in unknown} for name, column in columns.items()}


def _figure(value: float, yearly: float | None) -> str:
    return f"{value:.4%} per period" + ("" if yearly is None else f", {yearly:.2%} annualised")


def portfolio_report(result: ts.PortfolioResult, year: float | None) -> tuple[Report, Any]:
    report, weights, mean = Report.of(result), result.weights, result.expected_return
    volatility = math.sqrt(result.variance)
    report.add("expected_return", mean, None if mean is None else _figure(mean, year and year * mean))
    report.add("volatility", volatility, _figure(volatility, year and math.sqrt(year) * volatility))
    report.add("variance", result.variance, f"{result.variance:.9g} per period")
    if result.sharpe is not None:
        yearly = f", {result.sharpe * math.sqrt(year):.3f} annualised" if year else ""
        report.add("sharpe", result.sharpe, f"{result.sharpe:.4f} per period{yearly}")
    if result.turnover is not None:
        report.add("turnover", result.turnover, f"{result.turnover:.2%}")
    if result.shrinkage:
        report.add("shrinkage", result.shrinkage, f"{result.shrinkage:.4f}")
    report.add("weights", weights.to_dict())
    held = weights[weights.abs() > 1e-9].sort_values(key=abs, ascending=False)
    rows = [(name, f"{weight:.2%}") for name, weight in held.items()]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [(f"{len(rows) - _MOST_ROWS:,} more; see --out", f"{held.iloc[_MOST_ROWS:].sum():.2%}")]
    report.table((f"asset ({len(held):,} of {len(weights):,} held)", "weight"), rows)
    return report, weights.rename_axis("asset").to_frame()


def _frontier_report(result: ts.FrontierResult, year: float | None) -> tuple[Report, Any]:
    report, weights = Report.of(result), result.weights
    for name in ("targets", "expected_returns", "variances"):
        report.add(name, getattr(result, name).tolist())
    report.add("weights", weights.to_dict("list"))
    scale, unit = (year, "annualised") if year else (1, "per period")
    shown = np.unique(np.linspace(0, len(weights) - 1, min(len(weights), 12)).round().astype(int))
    rows = [
        (i + 1, f"{scale * result.expected_returns[i]:.4%}", f"{math.sqrt(scale * result.variances[i]):.4%}", held)
        for i, held in zip(shown, (weights.iloc[shown].abs() > 1e-9).sum(axis=1))
    ]
    report.table(("point", f"return, {unit}", f"volatility, {unit}", "assets held"), rows)
    figures = {"expected return per period": result.expected_returns, "variance per period": result.variances}
    return report, pd.concat([pd.DataFrame(figures, weights.index), weights], axis=1)


def _market(
    files: list[Path], kind: Kind | None, reading: Reading, wishes: Wishes, factor_cov: Path | None, assets: Path | None
) -> tuple[dict[str, Any], dict[str, Any], list[str], Any]:
    """The arguments that describe the assets, the --assets columns, the assets' names, and what was read."""
    read = None
    if kind in (Kind.COVARIANCE, Kind.LOADINGS):
        if len(files) > 1 or wishes.risk_free:
            raise ValueError(f"--kind {kind} takes one file, and a number for --risk-free")
        if wishes.exclude:
            raise ValueError(f"--exclude does not go with --kind {kind}; cap those assets at 0 with --assets")
        table = (read_square if kind is Kind.COVARIANCE else read_loadings)(files[0], reading.hints())
        names = list(table.index) if is_pandas(table) else [str(i + 1) for i in range(len(table))]
        market = {"cov": table if is_pandas(table) else pd.DataFrame(table, names, names)}
    else:
        read = read_returns(files, reading.hints(), wishes)
        names, market = list(read.frame.columns), {"returns": read.frame}
    columns = {} if assets is None else _about(names, read_assets(assets, reading.side_hints()), assets)
    if kind is Kind.LOADINGS:
        factors = factor_cov and read_square(factor_cov, reading.side_hints())
        market["cov"] = ts.FactorModel(market["cov"], _for_every_asset(columns, "specific", names), factors)
    if "mean" in columns:
        market["mean"] = _for_every_asset(columns, "mean", names)
    return market, columns, names, read


@command
def portfolio(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Prices or returns. Several files are joined on their dates."),
    ],
    target: Annotated[str | None, typer.Option(help="The least mean return per period, or 'mean'.")] = None,
    kind: Annotated[Kind | None, typer.Option(help="What FILE holds; percent is returns × 100.")] = None,
    bounds: Annotated[tuple[float, float], typer.Option(metavar="LO HI", help="For every weight.")] = (0, 1),
    risk: Annotated[RiskName, typer.Option(help="target is the paper's mean of (aᵀw − target)².")] = RiskName.VARIANCE,
    frontier: Annotated[int | None, typer.Option(metavar="N", min=1, help="Trace N efficient portfolios.")] = None,
    max_sharpe: Annotated[bool, typer.Option("--max-sharpe", help="Maximise the Sharpe ratio.")] = False,
    risk_free: Annotated[
        str | None, typer.Option(help="The riskless return per period, or the column that holds it.")
    ] = None,
    assets: Annotated[
        Path | None, typer.Option(help="A row for each asset, with some of: mean lower upper holding specific group.")
    ] = None,
    group: Annotated[list[str] | None, typer.Option(metavar="NAME:LO:HI", help="Limit a group's total.")] = None,
    turnover_cost: Annotated[float, typer.Option(help="Added to the variance for each unit traded.")] = 0.0,
    shrinkage: Annotated[str, typer.Option(help="From 0 to 1, or ledoit-wolf.")] = "0",
    factor_cov: Annotated[Path | None, typer.Option(help="The factors' covariance, for --kind loadings.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="ASSET", help="Leave a column out.")] = None,
    layout: Annotated[
        Layout | None, typer.Option(help="A column for each asset, or a row for each date and asset.")
    ] = None,
    price: Annotated[str | None, typer.Option(metavar="COLUMN", help="Which column of market data to use.")] = None,
    periods_per_year: Annotated[float | None, typer.Option(help="To annualise; by default from the dates.")] = None,
    *,
    solving: Solving,
    output: Output,
    reading: Reading,
) -> Report:
    """Find the portfolio of least risk, the efficient frontier, or the highest Sharpe ratio."""
    outputs = {"--out": (output.out, writing.ARRAYS), "--plot": (solving.plot, writing.PLOTS)}
    writing.check_outputs([*files, assets, factor_cov], outputs)
    rate_column = None if risk_free is None or is_number(risk_free) else risk_free
    for clash, message in (
        (sum([target is not None, bool(frontier), max_sharpe]) > 1, "give one of --target, --frontier, --max-sharpe"),
        (risk is RiskName.TARGET and target is None, "--risk target needs --target, such as --target mean"),
        (max_sharpe and turnover_cost, "--turnover-cost does not go with --max-sharpe"),
        (risk_free is not None and not (max_sharpe or rate_column), "a number for --risk-free goes with --max-sharpe"),
        (factor_cov and kind is not Kind.LOADINGS, "--factor-cov goes with --kind loadings"),
    ):
        if clash:
            raise ValueError(message)
    options = solving.options(output) | {"shrinkage": _fraction(shrinkage, "--shrinkage", "ledoit-wolf")}
    level = None if target is None else _fraction(target, "--target", "mean")
    wishes = Wishes(
        None if kind in (None, Kind.COVARIANCE, Kind.LOADINGS) else str(kind), exclude or (), rate_column, layout, price
    )
    market, columns, names, read = _market(files, kind, reading, wishes, factor_cov, assets)
    writing.check_fits(output.out, *((frontier, len(names) + 2) if frontier else (len(names), 1)))
    year = (
        read and read.periods_per_year if periods_per_year is None else positive(periods_per_year, "--periods-per-year")
    )
    limits = tuple(
        [columns.get(side, {}).get(name, b) for name in names] for side, b in zip(("lower", "upper"), bounds)
    )
    options |= market | {"bounds": limits, "groups": _groups(group or [], columns.get("group", {}))}
    for name, sizes in (
        ("a cap", [cap for cap in limits[1] if cap < math.inf]),
        ("a holding", columns.get("holding", {}).values()),
    ):
        if max(sizes, default=0) >= 5:
            notice(assets or files[0], f"{name} of {max(sizes):g} means {max(sizes):.0%}; weights are fractions of 1")
    trading: dict[str, Any] = {"holdings": columns.get("holding"), "turnover_cost": turnover_cost}
    result: Any
    if frontier:
        result = ts.efficient_frontier(points=frontier, **trading, **options)
    elif max_sharpe:
        result = ts.max_sharpe(
            risk_free=read.risk_free if rate_column else _fraction(risk_free or "0", "--risk-free"), **options
        )
    else:
        result = ts.markowitz(target=level, risk=str(risk), **trading, **options)
    report, table = (_frontier_report if frontier else portfolio_report)(result, year)
    report.add("kind", str(read.kind if read else kind), read and f"{read.kind}; {read.rows_used}")
    report.add("periods_per_year", year, f"{year:g}" if year else None)
    if output.out:
        writing.write_table(output.out, table)
    if solving.plot:
        ts.plot(result, solving.plot, periods_per_year=year)
    return report
