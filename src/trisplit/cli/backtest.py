"""``trisplit backtest``."""

import enum
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import Labelled
from trisplit._errors import recast
from trisplit.cli.mandate import Mandate, fraction
from trisplit.cli.portfolio import Layout, about
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, command
from trisplit.io import writing
from trisplit.io.assets import read_assets
from trisplit.io.returns import Wishes, read_returns


class Strategy(enum.StrEnum):
    MARKOWITZ = "markowitz"
    MAX_SHARPE = "max-sharpe"
    RISK_PARITY = "risk-parity"


def _report(result: ts.BacktestResult, unconverged: int) -> Report:
    report, summary, year = Report(), result.summary(), result.periods_per_year
    report.add("periods", len(result.returns), f"{len(result.returns):,}")
    report.add("rebalancings", len(result.weights), f"{len(result.weights):,}")
    report.add("periods_per_year", year, f"{year:g}" if year else None)
    report.add("unconverged", unconverged, f"{unconverged:,} of the solves" if unconverged else None)
    report.add("strategy", summary["strategy"].to_dict())
    report.add("equal_weights", summary["equal weights"].to_dict())
    report.add("dates", [str(date).removesuffix(" 00:00:00") for date in result.returns.index])
    report.add("returns", result.returns.tolist())
    rows = [
        (name.replace("_", " "), *(format(value, ".2f" if name == "sharpe" else ".2%") for value in values))
        for name, *values in summary.itertuples()
    ]
    report.table(("for a year" if year else "for a period", *summary.columns), rows)
    report.exit_status = int(unconverged > 0)
    return report


@command
def backtest(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Prices or returns, as for portfolio.")],
    window: Annotated[int, typer.Option(min=2, help="The past rows that each choice of weights sees.")],
    every: Annotated[int, typer.Option(min=1, help="The rows from one rebalancing to the next.")] = 1,
    cost: Annotated[str, typer.Option(help="Of each unit traded, such as 0.1%.")] = "0",
    strategy: Annotated[Strategy, typer.Option(help="How the weights are chosen.")] = Strategy.MARKOWITZ,
    target: Annotated[str | None, typer.Option(help="For markowitz: the least mean return, or 'mean'.")] = None,
    shrinkage: Annotated[str, typer.Option(help="From 0 to 1, or ledoit-wolf.")] = "0",
    assets: Annotated[Path | None, typer.Option(help="A row for each asset, with its limits and group.")] = None,
    kind: Annotated[str | None, typer.Option(help="prices, returns, relatives or percent.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="ASSET", help="Leave a column out.")] = None,
    layout: Annotated[Layout | None, typer.Option(help="As for portfolio.")] = None,
    price: Annotated[str | None, typer.Option(metavar="COLUMN", help="Which column of market data to use.")] = None,
    periods_per_year: Annotated[float | None, typer.Option(help="To annualise; by default from the dates.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Save a picture: .png, .svg or .pdf.")] = None,
    *,
    mandate: Mandate,
    output: Output,
    reading: Reading,
) -> Report:
    """Walk a strategy forward through the past, with drift and costs, beside equal weights."""
    outputs = {"--out": (output.out, writing.TABLES), "--plot": (plot, writing.PLOTS)}
    writing.check_outputs([*files, assets, mandate.benchmark_file], outputs)
    if strategy is not Strategy.MARKOWITZ and (target is not None or mandate.risk_aversion is not None):
        raise ValueError("--target and --risk-aversion go with --strategy markowitz")
    read = read_returns(files, reading.hints(), Wishes(kind, exclude or (), None, layout, price))
    names, hints, year = list(read.frame.columns), reading.side_hints(), periods_per_year or read.periods_per_year
    exposures = [name.lower() for name in mandate.exposures]
    columns = {} if assets is None else about(names, read_assets(assets, hints, exposures), assets)
    for name in sorted(columns.keys() & {"mean", "holding"}):
        raise ValueError(f"a backtest works out its own {name}s, so --assets cannot have that column")
    limits = mandate.figures() | mandate.by_asset(columns, names, hints, assets or files[0])
    limits = mandate.for_parity(limits, columns) if strategy is Strategy.RISK_PARITY else limits
    limits |= {"shrinkage": fraction(shrinkage, "--shrinkage", "ledoit-wolf"), "periods_per_year": year}
    if strategy is Strategy.MARKOWITZ:
        limits |= {"target": fraction(target, "--target", "mean"), "risk_aversion": mandate.risk_aversion}
    solve, successes = getattr(ts, strategy.replace("-", "_")), list[bool]()

    def choose(past: Labelled, holdings: Labelled) -> ts.Result:
        is_first = not successes  # It buys from cash, which no limit on turnover can be meant for.
        own = {name: value for name, value in limits.items() if not (is_first and name == "max_turnover")}
        with recast(ts.DataWarning, ts.DataWarning if is_first else None):
            found: ts.Result = solve(past, **own | {"holdings": holdings})
        successes.append(found.success)
        return found

    result = ts.backtest(read.frame, choose, window, every, fraction(cost, "--cost"), periods_per_year=year)
    if output.out:
        table = pd.concat([result.returns, result.turnover, result.weights], axis=1)
        writing.write_table(output.out, table.rename_axis("date"))
    if plot:
        ts.plot(result, plot)
    return _report(result, successes.count(False))
