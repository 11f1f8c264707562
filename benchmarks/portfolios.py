"""Portfolios, from returns to weights, against CVXPY, and against PIQP, DAQP and OSQP called directly."""

import functools
import warnings

import cvxpy as cp
import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import loosest, note, race, row
from reproduce import data

ACCURACIES = np.logspace(-3, -11, 9)


def _error(returns, targets):
    """For one portfolio, or one for each of several targets."""
    mean, targets = returns.mean(axis=0), np.atleast_1d(targets)
    best = ts.efficient_frontier(returns, targets=targets, tol=1e-10).variances

    def error(weights):
        w = np.atleast_2d(weights)
        variances, shortfall = (returns @ w.T).var(axis=0, ddof=1), (targets - w @ mean) / np.abs(mean).max()
        return max(np.abs(variances / best - 1).max(), -w.min(), np.abs(w.sum(axis=1) - 1).max(), shortfall.max())

    return error


def _scaled(returns):
    """Deviations whose Gram matrix has a diagonal near 1, and means of size 1: the form that the peers like."""
    mean = np.full(len(returns), 1 / len(returns)) @ returns
    deviations, unit = returns - mean, np.abs(mean).max()
    return deviations, 10 * returns.shape[1] / np.vdot(deviations, deviations), mean / unit, unit


def _covariance_form(returns):
    deviations, factor, mean, unit = _scaled(returns)
    return factor * (deviations.T @ deviations), mean, unit


def _piqp(returns, targets):
    def solve(eps):
        covariance, mean, unit = _covariance_form(returns)
        size, solver, weights = len(mean), piqp.DenseSolver(), []
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = eps
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = eps
        for target in np.atleast_1d(targets)[:, None] / unit:
            if weights:
                solver.update(h_l=target)
            else:
                budget = {"A": np.ones((1, size)), "b": np.ones(1)}
                solver.setup(covariance.T, np.zeros(size), **budget, G=mean[None], h_l=target, x_l=np.zeros(size))
            solver.solve()
            weights.append(solver.result.x.copy())
        return np.array(weights)

    return solve


def _daqp(returns, target):
    """An active-set solver, so it has no tolerance to tune."""
    covariance, mean, unit = _covariance_form(returns)
    size = len(mean)
    upper, lower, sense = np.full(size + 2, 1e30), np.zeros(size + 2), np.zeros(size + 2, np.intc)
    upper[size], lower[size:], sense[size] = 1, (1, target / unit), 5  # 5 marks an equation.
    return daqp.solve(covariance, np.zeros(size), np.array([np.ones(size), mean]), upper, lower, sense)[0]


def _osqp(returns, targets):
    """On the covariance; or, with more assets than days, on y = deviations·w. It polishes and warm-starts.

    It is cut off after 15 seconds, by which time PIQP has solved every case here.
    """

    def solve(eps):
        days, size = returns.shape
        if size <= days:
            covariance, mean, unit = _covariance_form(returns)
            quadratic = scipy.sparse.csc_matrix(np.triu(covariance))
            rows = scipy.sparse.csc_matrix(np.vstack([mean, np.ones(size), np.eye(size)]))
        else:
            deviations, factor, mean, unit = _scaled(returns)
            quadratic = scipy.sparse.diags(np.repeat([0.0, 1.0], [size, days]), format="csc")
            blocks = [[np.vstack([mean, np.ones(size)]), None], [scipy.sparse.eye(size), None]]
            rows = scipy.sparse.bmat([*blocks, [np.sqrt(factor) * deviations, -scipy.sparse.eye(days)]], "csc")
        lower, upper = np.zeros((2, rows.shape[0]))
        upper[: size + 2] = np.inf
        lower[1] = upper[1] = 1
        solver, weights = osqp.OSQP(), []
        settings = {"eps_abs": eps, "eps_rel": eps, "polishing": True, "max_iter": 10**5, "time_limit": 15}
        solver.setup(quadratic, np.zeros(rows.shape[1]), rows, lower, upper, verbose=False, **settings)
        for lower[0] in np.atleast_1d(targets) / unit:
            solver.update(l=lower)
            weights.append(solver.solve(raise_error=False).x[:size].copy())
        return np.array(weights)

    return solve


def _cvxpy(returns, target, solver):
    def solve(eps):
        covariance, mean, unit = _covariance_form(returns)
        w = cp.Variable(len(mean), nonneg=True)
        limits = [cp.sum(w) == 1, mean @ w >= target / unit]
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas") if solver == "CLARABEL" else ("eps_abs", "eps_rel")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = cp.Problem(cp.Minimize(cp.quad_form(w, covariance, assume_PSD=True)), limits)
            problem.solve(solver=solver, **dict.fromkeys(names, eps))
        return w.value

    return solve


def _contenders(returns, target, error):
    return {
        "trisplit": lambda: ts.markowitz(returns, target=target).weights,
        "PIQP": loosest(_piqp(returns, target), ACCURACIES[2:], error),
    }


def small(folder):
    rows = []
    for name in data.PORTFOLIOS:
        note(f"Portfolio, {name}")
        returns = data.relatives(folder, name) - 1
        target = returns.mean()
        error = _error(returns, target)
        contenders = _contenders(returns, target, error)
        for solver in ("CLARABEL", "OSQP", "PIQP", "SCS"):
            contenders[f"CVXPY with {solver}"] = loosest(_cvxpy(returns, target, solver), ACCURACIES, error)
        # A pair at a time, so that the slow contenders do not flush the quick ones from the caches.
        direct = {name: contenders.pop(name) if name == "PIQP" else contenders[name] for name in ("trisplit", "PIQP")}
        active_set = {"trisplit": contenders["trisplit"], "DAQP": functools.partial(_daqp, returns, target)}
        groups = contenders, direct, active_set
        rows += [row(f"Portfolio, {name.upper()}", race(group, error, budget=2)) for group in groups]
    return rows[::3] + rows[1::3] + rows[2::3]


def large(folder):
    rows = []
    for assets in (2000, 5000):
        note(f"Portfolio, {assets} assets")
        returns = inputs.factor_returns(assets)
        target = returns.mean()
        error = _error(returns, target)
        contenders = _contenders(returns, target, error) | {"OSQP": loosest(_osqp(returns, target), [1e-7], error)}
        rows.append(row(f"Portfolio, {assets:,} synthetic assets", race(contenders, error)))
    return rows


def frontier(folder):
    note("Frontier")
    returns = data.relatives(folder, "tse") - 1
    # The very top has a single feasible point, which the peers cannot hit to 1e-6, so it is left out.
    targets = ts.efficient_frontier(returns, points=501).targets[:-1]
    error = _error(returns, targets)
    contenders = {
        "trisplit": lambda: ts.efficient_frontier(returns, targets=targets).weights,
        "PIQP": loosest(_piqp(returns, targets), ACCURACIES, error),
        "OSQP, warm-started": loosest(_osqp(returns, targets), ACCURACIES, error),
    }
    return [row("Frontier, TSE, 500 points", race(contenders, error))]
