"""``trisplit demo``: a small portfolio problem that needs no file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import trisplit as ts
from trisplit.cli.holdings import portfolio_report
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Solving, command
from trisplit.io import writing

_SECTORS = "Banks Biotech Chips Energy Food Health Media Mining Retail Software Telecoms Utilities"


def _synthetic_returns() -> Any:
    rng, names = np.random.default_rng(7), _SECTORS.split()
    betas, volatilities = rng.uniform(0.4, 1.4, len(names)), rng.uniform(0.006, 0.018, len(names))
    market = rng.normal(0, 0.009, (756, 1))
    daily = market * betas + volatilities * rng.standard_normal((756, len(names)))
    return pd.DataFrame(daily - daily.mean(axis=0) + 4e-4 * betas, columns=names)


@command
def demo(*, solving: Solving, output: Output) -> Report:
    """Solve a portfolio problem on synthetic data, and plot its frontier (to trisplit-demo.png by default)."""
    picture = solving.plot or Path("trisplit-demo.png")
    writing.check_outputs([], {"--out": (output.out, writing.ARRAYS), "--plot": (picture, writing.PLOTS)})
    returns, options = _synthetic_returns(), solving.options(output)
    options["bounds"] = 0, 0.25
    chosen = ts.markowitz(returns, target=0.09 / 252, **options)
    report, weights = portfolio_report(chosen, 252)
    report.facts.insert(0, ("problem", "least variance for 9% a year, at most 25% in any one; synthetic data"))
    ts.plot(ts.efficient_frontier(returns, **options), picture, periods_per_year=252, chosen=chosen)
    report.add("plot", str(picture), str(picture))
    if output.out:
        writing.write_table(output.out, weights)
    return report
