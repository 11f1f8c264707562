"""From an optimum to a decision: few assets against SCIP, and backtests and ratios against skfolio."""

import functools
import warnings

import cvxpy as cp
import numpy as np
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk, ObjectiveFunction

import trisplit as ts
from benchmarks.harness import loosest, note, race, row
from benchmarks.mandates import ACCURACIES, MEASURES
from reproduce import data
from tests.random_mandates import risk_of

MOST, LEAST = 10, 0.01
SCIP_SECONDS = 20
WINDOW, EVERY = 252, 21


def _scip(returns, target):
    """In units in which SCIP's absolute tolerances are small."""
    covariance, mean = np.cov(returns.T), returns.mean(axis=0)
    root = np.linalg.cholesky(covariance / np.linalg.eigvalsh(covariance)[0]).T
    w, held = cp.Variable(len(mean)), cp.Variable(len(mean), boolean=True)
    limits = [cp.sum(w) == 1, mean / mean.max() @ w >= target / mean.max(), LEAST * held <= w, w <= held]
    problem = cp.Problem(cp.Minimize(cp.norm(root @ w)), [*limits, cp.sum(held) <= MOST])
    with warnings.catch_warnings(action="ignore"):
        problem.solve("SCIP", scip_params={"limits/time": SCIP_SECONDS, "limits/gap": 5e-7})
    return w.value


def few_assets(folder):
    """SCIP is cut off at its time limit, and need only be within 1e-4, so each speed-up is a floor."""
    rows = []
    for name in data.PORTFOLIOS:
        returns = data.relatives(folder, name) - 1
        mean, lowest = returns.mean(axis=0), ts.markowitz(returns).expected_return
        for share in (0.0, 0.2, 0.5):
            note(f"Few assets, {name}, {share}")
            target = lowest + share * (mean.max() - lowest)
            ours = functools.partial(ts.markowitz, returns, target=target, max_assets=MOST, min_position=LEAST)
            theirs, best = functools.partial(_scip, returns, target), ours()
            assert best.success
            assert np.count_nonzero(best.weights) <= MOST

            def error(w, returns=returns, best=best):
                """A portfolio below our bound would refute it."""
                return max(0, 1 - np.var(returns @ w, ddof=1) / best.lower_bound, abs(w.sum() - 1))

            timings = race({"trisplit": lambda ours=ours: ours().weights, "SCIP": theirs}, error, 1e-4, budget=0.5)
            rows.append(row(f"10 assets of {name.upper()}, target {share:.0%} up the frontier", timings))
    return rows


def _model(risk, eps, **more):
    measure = RiskMeasure[{"variance": "VARIANCE", **MEASURES}[risk]]
    settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], eps)
    return MeanRisk(**{"risk_measure": measure, "solver_params": settings} | more)


def _walk_forward(returns, risk, eps):
    with warnings.catch_warnings(action="ignore"):
        periods = cross_val_predict(_model(risk, eps), returns, cv=WalkForward(test_size=EVERY, train_size=WINDOW))
    return np.array([period.weights for period in periods])


def backtests(folder):
    """Each choice of weights is judged by its risk in its own window."""
    rows = []
    for name, risk in ("nyse_o", "variance"), ("tse", "variance"), ("tse", "cvar"):
        note(f"Backtest, {name}, {risk}")
        returns = data.relatives(folder, name) - 1
        returns = returns[: len(returns) - (len(returns) - WINDOW) % EVERY]

        def risks(weights, returns=returns, risk=risk):
            return np.array([risk_of(risk, returns[k * EVERY :][:WINDOW] @ w) for k, w in enumerate(weights)])

        def error(weights, risks=risks, best=risks(_walk_forward(returns, risk, 1e-13))):  # noqa: B008
            return max((risks(weights) / best - 1).max(), -weights.min(), np.abs(weights.sum(axis=1) - 1).max())

        def ours(returns=returns, risk=risk):
            return ts.backtest(returns, lambda past, _: ts.markowitz(past, risk=risk), WINDOW, EVERY).weights

        theirs = loosest(functools.partial(_walk_forward, returns, risk), [1e-8, 1e-10, 1e-12, 1e-13], error)
        timings = race({"trisplit": ours, "skfolio": theirs}, error, budget=1)
        rows.append(row(f"Backtest, {name.upper()}, {risk}, {len(ours())} rebalancings", timings))
    return rows


def _best_ratio(returns, risk, eps):
    root = {"risk_measure": RiskMeasure.SEMI_DEVIATION} if risk == "semivariance" else {}
    with warnings.catch_warnings(action="ignore"):
        return _model(risk, eps, objective_function=ObjectiveFunction.MAXIMIZE_RATIO, **root).fit(returns).weights_


def ratios(folder):
    returns, rows = data.relatives(folder, "tse") - 1, []
    for risk in MEASURES:
        note(f"Best ratio, {risk}")

        def ratio(w, risk=risk):
            return (returns @ w).mean() / risk_of(risk, returns @ w) ** (0.5 if risk == "semivariance" else 1)

        def error(w, ratio=ratio, best=ratio(_best_ratio(returns, risk, 1e-11))):  # noqa: B008
            return max(1 - ratio(w) / best, -w.min(), abs(w.sum() - 1))

        contenders = {
            "trisplit": lambda risk=risk: ts.max_sharpe(returns, risk=risk).weights,
            "skfolio": loosest(functools.partial(_best_ratio, returns, risk), ACCURACIES[2:], error),
        }
        rows.append(row(f"TSE, {risk}, best ratio", race(contenders, error, budget=1)))
    return rows
