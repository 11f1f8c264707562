"""A frontier, a backtest, a repaired correlation matrix and a completion, from synthetic data."""

import numpy as np
import pandas as pd

import trisplit as ts

rng = np.random.default_rng(1)

names = ["Banks", "Chips", "Energy", "Food", "Health", "Mining", "Retail", "Utilities"]
returns = pd.DataFrame(rng.normal(4e-4, 0.01, (750, 8)) + rng.normal(0, 0.007, (750, 1)), columns=names)
frontier, best = ts.efficient_frontier(returns, bounds=(0, 0.4)), ts.max_sharpe(returns, bounds=(0, 0.4))
ts.plot(frontier, "portfolio.png", periods_per_year=252, chosen=best)

dated = returns.set_axis(pd.bdate_range("2022-01-03", periods=len(returns)))
trial = ts.backtest(dated, lambda past, _: ts.markowitz(past, max_assets=4), window=120, every=21, cost="0.1%")
ts.plot(trial, "backtest.png")

stressed = returns.corr()
stressed.loc["Banks", ["Chips", "Energy"]] = stressed.loc[["Chips", "Energy"], "Banks"] = 0.95
ts.plot(ts.nearest_correlation(stressed, fixed=stressed == 0.95, min_eigenvalue=1e-4), "nearest.png")

tastes = 3.4 + 0.5 * rng.standard_normal((300, 4)) @ rng.standard_normal((4, 200))
stars = np.clip(np.rint(tastes + rng.normal(0, 0.5, tastes.shape)), 1, 5)
ts.plot(ts.complete_matrix(np.where(rng.random(stars.shape) < 0.2, stars, np.nan), bounds=(1, 5)), "completion.png")
