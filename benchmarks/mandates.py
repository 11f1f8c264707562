"""Portfolios with the limits and measures of practice: against PIQP, HiGHS and skfolio, and judged by Clarabel."""

import functools
import warnings

import numpy as np
import piqp
import scipy.optimize
import scipy.sparse as sp

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import loosest, note, race, row
from reproduce import data
from reproduce.common import markdown
from tests.random_mandates import fault, random_mandate, risk_of

ACCURACIES = np.logspace(-4, -10, 7)
MEASURES = {
    "cvar": "CVAR",
    "cdar": "CDAR",
    "mad": "MEAN_ABSOLUTE_DEVIATION",
    "semivariance": "SEMI_VARIANCE",
    "worst": "WORST_REALIZATION",
}


def _sectors(given):
    rows = np.zeros((len(given["groups"]), len(given["mean"])))
    for k, (members, _, _) in given["groups"].items():
        rows[k, members] = 1
    return rows, *np.array([limits for _, *limits in given["groups"].values()]).T


def _piqp_in_factor_form(given, eps):
    """In the weights times their number, the purchases, and the factors' exposures. The budget gives the sales."""
    model, mean, (sectors, least, most) = given["cov"], given["mean"], _sectors(given)
    (size, factors), unit = model.loadings.shape, model.specific.mean()
    eye, held, spread = sp.eye(size), size * given["holdings"], np.abs(mean).max()
    P = sp.diags(2 * np.concatenate([model.specific / unit, np.zeros(size), np.ones(factors)]), format="csc")
    costs = np.repeat([0, 2 * given.get("turnover_cost", 0) * size / unit, 0], [size, size, factors])
    A = sp.bmat(
        [[np.ones((1, size)), sp.csr_matrix((1, size)), None], [model.loadings.T / unit**0.5, None, -sp.eye(factors)]]
    )
    rows = [
        [eye, -eye, sp.csr_matrix((size, factors))],
        [sp.csr_matrix(np.vstack([sectors, mean / spread])), None, None],
    ]
    lows, highs = (
        [np.full(size, -np.inf), size * least, [size * given["target"] / spread]],
        [held, size * most, [np.inf]],
    )
    if "max_turnover" in given:
        rows, lows, highs = (
            [*rows, [None, np.ones((1, size)), None]],
            [*lows, [-np.inf]],
            [*highs, [size * given["max_turnover"] / 2]],
        )
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = eps
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = eps
    solver.setup(
        P,
        costs,
        sp.csc_matrix(A),
        np.append(size, np.zeros(factors)),
        sp.csc_matrix(sp.bmat(rows)),
        np.concatenate(lows),
        np.concatenate(highs),
        np.repeat([0, -np.inf], [2 * size, factors]),
        np.repeat([size * given["bounds"][1], np.inf], [size, size + factors]),
    )
    solver.solve()
    return solver.result.x[:size] / size


def _factor_error(given):
    model, (sectors, least, most) = given["cov"], _sectors(given)

    def value(w):
        trading = given.get("turnover_cost", 0) * np.abs(w - given["holdings"]).sum()
        return np.sum((w @ model.loadings) ** 2) + model.specific @ w**2 + trading

    best = value(_piqp_in_factor_form(given, 1e-10))

    def error(w):
        misses = [abs(w.sum() - 1), np.maximum(-w, 0).sum(), np.maximum(w - given["bounds"][1], 0).sum()]
        misses += [*(least - sectors @ w), *(sectors @ w - most), 1 - given["mean"] @ w / given["target"]]
        return max(
            abs(value(w) / best - 1), np.abs(w - given["holdings"]).sum() - given.get("max_turnover", 2), *misses
        )

    return error


def factors(folder):
    rows = []
    for assets in (3000, 20_000):
        for name, trading in (("cost", {"turnover_cost": 1e-5}), ("cap", {"max_turnover": 0.3})):
            note(f"Factor model, {assets} assets, turnover {name}")
            given = inputs.sector_mandate(assets) | trading
            error = _factor_error(given)
            contenders = {
                "trisplit": lambda given=given: ts.markowitz(**given).weights,
                "PIQP, sparse": loosest(functools.partial(_piqp_in_factor_form, given), ACCURACIES, error),
            }
            rows.append(row(f"30 factors, 11 sectors, turnover {name}, {assets:,} assets", race(contenders, error)))
    return rows


def _highs_on_the_dual(returns, method):
    """CVaR's dual has a row for each asset, not for each scenario, and is much the quicker form for HiGHS."""
    days, size = returns.shape
    rows, total = np.column_stack([100 * returns.T, np.ones(size)]), np.append(np.ones(days), 0)
    bounds = [(0, 1)] * days + [(None, None)]
    answer = scipy.optimize.linprog(total - 1, rows, np.zeros(size), total[None], [0.05 * days], bounds, method=method)
    return -answer.ineqlin.marginals


def _long_only_error(returns, risk, best, targets=-np.inf):
    def error(weights):
        w, mean = np.atleast_2d(weights), returns.mean(axis=0)
        risks, shortfall = np.array([risk_of(risk, series) for series in w @ returns.T]), targets - w @ mean
        return max(np.abs(risks / best - 1).max(), -w.min(), np.abs(w.sum(1) - 1).max(), shortfall.max() / mean.max())

    return error


def scenarios(folder):
    note("CVaR, 20,000 scenarios")
    returns = inputs.factor_returns(200, 20_000)
    error = _long_only_error(returns, "cvar", risk_of("cvar", returns @ _highs_on_the_dual(returns, "highs-ds")))
    contenders = {"trisplit": lambda: ts.markowitz(returns, risk="cvar").weights}
    for name, method in (("simplex", "highs-ds"), ("interior point", "highs-ipm")):
        contenders[f"HiGHS, {name}"] = functools.partial(_highs_on_the_dual, returns, method)
    return [row("CVaR, 20,000 scenarios of 200 assets", race(contenders, error))]


def _skfolio(returns, risk, targets, eps):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], eps)
    model = MeanRisk(risk_measure=RiskMeasure[MEASURES[risk]], min_return=targets, solver_params=settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(returns).weights_


def measures(folder):
    """The very top of a frontier is a single feasible point, which skfolio cannot hit, so it is left out."""
    returns, rows = data.relatives(folder, "tse") - 1, []
    for risk in MEASURES:
        note(f"TSE, {risk}")
        exact = ts.efficient_frontier(returns, risk=risk, points=51, tol=1e-9)
        targets, one = exact.targets[:-1], functools.partial(ts.markowitz, returns, risk=risk)
        many = functools.partial(ts.efficient_frontier, returns, risk=risk, targets=targets)
        for work, ours, wanted, error in (
            ("one solve", one, None, _long_only_error(returns, risk, exact.risks[0])),
            ("50-point frontier", many, targets, _long_only_error(returns, risk, exact.risks[:-1], targets)),
        ):
            theirs = loosest(functools.partial(_skfolio, returns, risk, wanted), ACCURACIES[2:], error)
            timings = race({"trisplit": lambda ours=ours: ours().weights, "skfolio": theirs}, error, budget=1)
            rows.append(row(f"TSE, {risk}, {work}", timings))
    return rows[::2] + rows[1::2]


def mandates(folder, out):
    """Not a race: 1,000 random mandates, each judged by Clarabel."""
    tables, counts = [data.relatives(folder, name) - 1 for name in data.PORTFOLIOS], {}
    for seed in range(1000):
        mandate = random_mandate(seed, tables)
        best, size = mandate.optimum()
        if best is None:
            outcome = "Clarabel had no verdict"
        elif found := fault(mandate, best, size):
            outcome = "did not converge" if found.startswith("slow") else "wrong"
            note(f"  seed {seed}: {found}")
        else:
            outcome = "solved" if np.isfinite(best) else "rightly refused"
        counts[outcome] = counts.get(outcome, 0) + 1
    return markdown(["Outcome", "Mandates"], [[outcome, str(count)] for outcome, count in counts.items()])
