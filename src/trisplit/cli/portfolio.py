"""``trisplit portfolio``."""

import enum
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import Labelled, positive
from trisplit._frames import is_pandas
from trisplit.cli.holdings import frontier_report, portfolio_report, trades_table
from trisplit.cli.mandate import Mandate, RiskName, for_every_asset, fraction
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, Solving, command
from trisplit.io import writing
from trisplit.io.assets import COLUMNS, read_assets, read_loadings
from trisplit.io.matrices import read_square
from trisplit.io.numbers import is_number
from trisplit.io.returns import Wishes, read_returns
from trisplit.io.source import notice
from trisplit.problems.labels import listed

_PLOTTED_POINTS = 25


class Kind(enum.StrEnum):
    PRICES = "prices"
    RETURNS = "returns"
    RELATIVES = "relatives"
    PERCENT = "percent"
    COVARIANCE = "covariance"
    LOADINGS = "loadings"


class Gaps(enum.StrEnum):
    DROP = "drop"
    ESTIMATE = "estimate"


class Layout(enum.StrEnum):
    WIDE = "wide"
    LONG = "long"


def about(assets: list[str], columns: dict[str, Any], path: Path) -> dict[str, Any]:
    """The columns of the --assets file, for the assets that have data."""
    unknown = sorted({asset for column in columns.values() for asset in column} - set(assets))
    if any(columns.get(name, {}).get(asset) for name in ("holding", "lower", "benchmark") for asset in unknown):
        raise ValueError(
            f"{path}: there are holdings, floors or a benchmark among {listed(unknown)}, for which there is no data"
        )
    if unknown:
        notice(path, f"left out {listed(unknown)}, for which there is no data")
    return {name: {a: v for a, v in column.items() if a not in unknown} for name, column in columns.items()}


def _market(
    files: list[Path],
    kind: Kind | None,
    reading: Reading,
    wishes: Wishes,
    factor_cov: Path | None,
    assets: Path | None,
    exposures: list[str],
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
    columns = {} if assets is None else about(names, read_assets(assets, reading.side_hints(), exposures), assets)
    if kind is Kind.LOADINGS:
        factors = factor_cov and read_square(factor_cov, reading.side_hints())
        market["cov"] = ts.FactorModel(market["cov"], for_every_asset(columns, "specific", names), factors)
    if "mean" in columns:
        market["mean"] = for_every_asset(columns, "mean", names)
    return market, columns, names, read


def _add_shares(report: Report, table: Labelled, prices: dict[str, float], cash: float) -> None:
    table["shares"] = shares = ts.whole_shares(table["weight"], prices, cash)
    bought = shares[shares != 0]
    left = cash - sum(count * prices[asset] for asset, count in bought.items())
    report.add("shares", shares.to_dict())
    report.add("cash_left", left, f"{left:,.2f}")
    report.table(("order", "shares", "price"), [(a, f"{n:,}", f"{prices[a]:,.2f}") for a, n in bought.items()])


def _frontier_around(result: ts.PortfolioResult, given: dict[str, Any]) -> ts.FrontierResult | None:
    """For the plot: the frontier under the same limits, and beyond any cap on its own risk."""
    if result.expected_return is None or result.measure == "target" or not result.success:
        return None
    dropped = {"max_risk", "method", *["max_volatility"] * (result.measure == "variance")}
    return ts.efficient_frontier(points=_PLOTTED_POINTS, **{k: v for k, v in given.items() if k not in dropped})


@command
def portfolio(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Prices or returns. Several files are joined on their dates."),
    ],
    target: Annotated[
        str | None, typer.Option(help="The least mean return: per period, as 8%/year, or 'mean'.")
    ] = None,
    kind: Annotated[Kind | None, typer.Option(help="What FILE holds; percent is returns × 100.")] = None,
    frontier: Annotated[int | None, typer.Option(metavar="N", min=1, help="Trace N efficient portfolios.")] = None,
    max_sharpe: Annotated[bool, typer.Option("--max-sharpe", help="Maximise excess return over risk.")] = False,
    risk_parity: Annotated[bool, typer.Option("--risk-parity", help="Give each asset its share of risk.")] = False,
    risk_free: Annotated[
        str | None, typer.Option(help="The riskless return per period, or the column that holds it.")
    ] = None,
    assets: Annotated[
        Path | None, typer.Option(help=f"A row for each asset, with some of: {' '.join(COLUMNS)}.")
    ] = None,
    trades: Annotated[Path | None, typer.Option(help="Save the trades from the holdings to the weights.")] = None,
    cash: Annotated[float | None, typer.Option(help="Turn the weights into whole shares for this amount.")] = None,
    gaps: Annotated[Gaps, typer.Option(help="Drop the rows that have one, or estimate from every return.")] = Gaps.DROP,
    shrinkage: Annotated[str, typer.Option(help="From 0 to 1, or ledoit-wolf.")] = "0",
    factor_cov: Annotated[Path | None, typer.Option(help="The factors' covariance, for --kind loadings.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="ASSET", help="Leave a column out.")] = None,
    layout: Annotated[
        Layout | None, typer.Option(help="A column for each asset, or a row for each date and asset.")
    ] = None,
    price: Annotated[str | None, typer.Option(metavar="COLUMN", help="Which column of market data to use.")] = None,
    periods_per_year: Annotated[float | None, typer.Option(help="To annualise; by default from the dates.")] = None,
    *,
    mandate: Mandate,
    solving: Solving,
    output: Output,
    reading: Reading,
) -> Report:
    """Find the best portfolio for a mandate, the efficient frontier, the highest ratio, or risk parity."""
    outputs = {"--out": (output.out, writing.ARRAYS), "--trades": (trades, writing.TABLES)}
    inputs = [*files, assets, factor_cov, mandate.benchmark_file]
    writing.check_outputs(inputs, outputs | {"--plot": (solving.plot, writing.PLOTS)})
    rate_column = None if risk_free is None or is_number(risk_free.removesuffix("/year")) else risk_free
    goals = [target is not None or mandate.risk_aversion is not None, bool(frontier), max_sharpe, risk_parity]
    for clash, message in (
        (
            sum(goals) > 1,
            "give one of --target, --frontier, --max-sharpe, --risk-parity; --risk-aversion is as --target",
        ),
        (mandate.risk is RiskName.TARGET and target is None, "--risk target needs --target, such as --target mean"),
        (max_sharpe and "turnover_cost" in mandate.figures(), "--turnover-cost does not go with --max-sharpe"),
        (trades and frontier, "--trades goes with one portfolio, not with --frontier"),
        (cash is not None and frontier, "--cash goes with one portfolio, not with --frontier"),
        (risk_free is not None and not (max_sharpe or rate_column), "a number for --risk-free goes with --max-sharpe"),
        (factor_cov and kind is not Kind.LOADINGS, "--factor-cov goes with --kind loadings"),
    ):
        if clash:
            raise ValueError(message)
    options = solving.options(output) | {"shrinkage": fraction(shrinkage, "--shrinkage", "ledoit-wolf")}
    least, limits = fraction(target, "--target", "mean"), mandate.figures()
    series = None if kind in (None, Kind.COVARIANCE, Kind.LOADINGS) else str(kind)
    wishes = Wishes(series, exclude or (), rate_column, layout, price, gaps)
    exposures = [name.lower() for name in mandate.exposures]
    market, columns, names, read = _market(files, kind, reading, wishes, factor_cov, assets, exposures)
    if trades and "holding" not in columns:
        raise ValueError("--trades needs a holding column in --assets")
    prices = ((read and read.last_prices) or {}) | columns.get("price", {})
    if cash is not None and not prices:
        raise ValueError("--cash needs a file of prices, or a price column in --assets")
    writing.check_fits(output.out, *((frontier, len(names) + 3) if frontier else (len(names), 1)))
    year = (
        read and read.periods_per_year if periods_per_year is None else positive(periods_per_year, "--periods-per-year")
    )
    limits |= mandate.by_asset(columns, names, reading.side_hints(), assets or files[0])
    market |= {"periods_per_year": year or None, "gaps": "estimate" if gaps is Gaps.ESTIMATE else "refuse"}
    given = options | market | limits
    result: Any
    if frontier:
        result = ts.efficient_frontier(points=frontier, **given)
    elif max_sharpe:
        result = ts.max_sharpe(
            risk_free=read.risk_free if rate_column else fraction(risk_free or "0", "--risk-free"), **given
        )
    elif risk_parity:
        result = ts.risk_parity(**options | market | mandate.for_parity(limits, columns))
    else:
        result = ts.markowitz(target=least, risk_aversion=mandate.risk_aversion, **given)
    report, table = (frontier_report if frontier else portfolio_report)(result, year)
    report.add("kind", str(read.kind if read else kind), read and f"{read.kind}; {read.rows_used}")
    report.add("periods_per_year", year, f"{year:g}" if year else None)
    if cash is not None:
        _add_shares(report, table, prices, cash)
    if output.out:
        writing.write_table(output.out, table)
    if trades:
        writing.write_table(trades, trades_table(result))
    if solving.plot:
        around = None if frontier else _frontier_around(result, given)
        ts.plot(around or result, solving.plot, periods_per_year=year, chosen=result if around else None)
    return report
