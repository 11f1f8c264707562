"""Reading a long table of prices, against pandas with no checks at all."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import trisplit as ts
from benchmarks.harness import note, race, row


def long_table(folder):
    note("A long table")
    rng, tickers = np.random.default_rng(0), pd.Index([f"T{i:04}" for i in range(5000)], name="ticker")
    walks = rng.uniform(5, 500, 5000) * np.exp(rng.normal(0, 0.02, (252, 5000)).cumsum(0))
    prices = pd.DataFrame(walks.round(4), pd.bdate_range("2024-01-02", periods=252, name="date"), tickers)
    expected = prices.pct_change().iloc[1:].to_numpy()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.DataWarning)
        prices.stack().rename("close").to_csv(path := Path(scratch) / "long.csv")

        def pivoted():
            return pd.read_csv(path).pivot(index="date", columns="ticker", values="close")

        def error(read):
            return np.abs((read if len(read) == 251 else read.pct_change().iloc[1:]).to_numpy() - expected).max()

        timings = race({"trisplit": lambda: ts.read_returns(path), "`read_csv` and `pivot`": pivoted}, error, 1e-12)
    return [row("reading a year of 5,000 tickers in long form", timings)]
