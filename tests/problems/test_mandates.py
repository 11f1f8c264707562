import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import trisplit as ts
from benchmarks.inputs import factor_returns, sector_mandate
from tests.oracle import optimum
from tests.random_mandates import UNIT, Mandate, degree, fault, limits_of, random_mandate, risk_of

RISKS = ["variance", "cvar", "cdar", "mad", "semivariance", "worst"]
every_risk = pytest.mark.parametrize("risk", RISKS)
RETURNS = factor_returns(10, 160)
BETAS, HELD = np.linspace(0.5, 1.5, 10), np.full(10, 0.1)
LIMITS = {
    "bounds": (-0.1, 0.3),
    "budget": 0.9,
    "groups": {"g": ([0, 1, 2], None, 0.15)},
    "exposures": {"beta": (BETAS, 1.05, None)},
    "leverage": 1.0,
    "holdings": HELD,
    "max_turnover": 0.8,
}


@pytest.fixture(scope="module")
def tables(real):
    names = ["djia", "nyse_o", "sp500", "tse"]
    return [np.loadtxt(real(f"portfolio/{name}_relatives.csv"), delimiter=",") - 1 for name in names]


def check(mandate):
    best, size = mandate.optimum()
    if best is None:
        pytest.skip("Clarabel has no verdict")
    assert fault(mandate, best, size) is None


@pytest.mark.parametrize("seed", range(60))
def test_random_mandates_on_real_returns(seed, tables):
    check(random_mandate(seed, tables))


@pytest.mark.parametrize("seed", range(100, 120))
def test_random_mandates_on_synthetic_returns(seed):
    check(random_mandate(seed, [factor_returns(30, 400)]))


@pytest.mark.parametrize(
    ("risk", "level", "value"),
    [
        ("cvar", 0.5, 0.025),
        ("cvar", 0.625, (0.03 + 0.5 * 0.02) / 1.5),
        ("worst", 0.95, 0.03),
        ("cdar", 0.5, (0.04 + 0.02) / 2),  # The drawdowns are 0.02, 0.01, 0.04 and 0.
        ("mad", 0.95, 0.03),
        ("semivariance", 0.95, (0.025**2 + 0.035**2) / 3),
    ],
)
def test_each_measure_by_hand(risk, level, value):
    result = ts.markowitz([[-0.02], [0.01], [-0.03], [0.06]], risk=risk, level=level)
    assert (result.risk, result.objective, result.measure) == (pytest.approx(value), pytest.approx(value), risk)


@every_risk
def test_a_frontier_under_every_limit(risk):
    frontier = ts.efficient_frontier(RETURNS, points=4, risk=risk, **LIMITS)
    given, w = LIMITS | {"risk": risk, "level": 0.95}, cp.Variable(10)
    assert frontier.targets[-1] == pytest.approx(-optimum(-UNIT * RETURNS.mean(0) @ w, limits_of(given, w)) / UNIT)
    for target, weights, value in zip(frontier.targets, frontier.weights, frontier.risks):
        mandate = Mandate(RETURNS, given | {"target": target - 1e-13}, "least")
        assert mandate.miss(weights) < 1e-11
        assert value == pytest.approx(risk_of(risk, RETURNS @ weights))
        assert value == pytest.approx(mandate.optimum()[0], rel=1e-5)


@pytest.mark.parametrize("cap", [{"max_risk": 0.025}, {"max_volatility": 0.011}])
def test_a_cap_ends_the_frontier(cap):
    frontier = ts.efficient_frontier(RETURNS, points=3, risk="cvar", **cap)
    assert frontier.targets[-1] == pytest.approx(ts.markowitz(RETURNS, risk="cvar", **cap).expected_return, rel=1e-3)
    assert frontier.risks.max() <= cap.get("max_risk", 1) * (1 + 1e-12)
    assert frontier.variances.max() <= cap.get("max_volatility", 1) ** 2 * (1 + 1e-12)


def moved(given, limit, by):
    if limit.kind in ("group", "exposure"):
        row, least, most = given[limit.kind + "s"][limit.name]
        return given | {limit.kind + "s": {limit.name: (row, least and least + by, most and most + by)}}
    if limit.kind == "bound":
        bounds = np.array(given["bounds"])[:, None] + np.zeros(10)
        bounds[int(limit.side == "upper"), limit.name] += by
        return given | {"bounds": tuple(bounds)}
    return given | {limit.kind: given[limit.kind] + by}


@pytest.mark.parametrize(
    ("solve", "more"),
    [
        (ts.markowitz, {"target": 0.0005}),
        (ts.markowitz, {"target": 0.0011, "risk": "cvar"}),
        (ts.markowitz, {"max_volatility": 0.0098}),
        (ts.markowitz, {"max_risk": 0.0075, "risk": "mad"}),
        (ts.markowitz, {"risk_aversion": 20.0, "risk": "semivariance"}),
        (ts.max_sharpe, {}),
        (ts.max_sharpe, {"max_volatility": 0.0098}),
    ],
)
def test_shadow_prices_are_the_slopes_of_the_optimum(solve, more):
    given = LIMITS | more | {"tol": 1e-9}
    result = solve(RETURNS, **given)
    assert len({limit.kind for limit in result.binding if limit.price}) >= 3
    for limit in result.binding:
        step = 1e-4 * abs(limit.limit)
        slopes = [(solve(RETURNS, **moved(given, limit, h)).objective - result.objective) / h for h in (step, -step)]
        slack = 0.01 * np.abs(slopes).max() + 1e-5 * abs(result.objective / limit.limit)
        assert min(slopes) - slack <= limit.price <= max(slopes) + slack, limit


def test_what_does_not_bind_is_not_listed():
    frame = pd.DataFrame(RETURNS[:, :3], columns=list("abc"))
    result = pickle.loads(pickle.dumps(ts.markowitz(frame, bounds=(0, {"b": 0.01}), groups={"g": (["a"], 0, 0.99)})))
    assert [limit[:4] for limit in result.binding] == [("budget", None, "equal", 1), ("bound", "b", "upper", 0.01)]


@every_risk
def test_risk_shares_are_the_marginal_risks(risk):
    result = ts.markowitz(RETURNS, risk=risk, bounds=(HELD, HELD), benchmark=BETAS / 10)
    active, value = HELD - BETAS / 10, result.risk
    slopes = [(risk_of(risk, RETURNS @ (active * (1 + 1e-7 * unit))) - value) / 1e-7 for unit in np.eye(10)]
    np.testing.assert_allclose(result.risk_shares, np.array(slopes) / (degree(risk) * value), atol=1e-5)
    assert result.tracking_error == pytest.approx(np.std(RETURNS @ active, ddof=1))


@every_risk
def test_a_benchmark_that_can_be_held_is_held(risk):
    result = ts.markowitz(RETURNS, risk=risk, benchmark=BETAS / 10)
    np.testing.assert_allclose(result.weights, BETAS / 10, atol=1e-12)


@every_risk
@pytest.mark.parametrize("max_iter", [1, 7, 12])
def test_a_run_cut_short_still_meets_the_limits(risk, max_iter):
    mandate = Mandate(RETURNS, LIMITS | {"risk": risk, "level": 0.95}, "least")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        result = mandate.solve(max_iter=max_iter)
    assert mandate.miss(result.weights) < 1e-11
    assert result.n_iter <= max_iter
    assert result.gap is None or result.objective - result.gap <= mandate.optimum()[0] * (1 + 1e-7)


def test_untraded_assets_keep_their_holdings_exactly():
    result = ts.markowitz(RETURNS, risk="cvar", holdings=HELD, max_turnover=0.1)
    assert np.count_nonzero(result.trades) == (np.abs(result.trades) > 1e-4).sum() < 6
    assert 0.1 - 1e-9 < result.turnover <= 0.1 + 1e-14


def test_a_callback_sees_only_the_weights():
    shapes = set()
    ts.markowitz(RETURNS, risk="cdar", callback=lambda iterate: shapes.add(iterate.x.shape))
    assert shapes == {(10,)}


def test_extra_terms():
    w, extra = cp.Variable(10), 1e-4 * ts.Entropy() + ts.HalfSpace(BETAS, 0.9)
    entropy = -1e-2 * cp.sum(cp.entr(w))
    best = optimum(cp.max(-UNIT * RETURNS @ w) + entropy, [cp.sum(w) == 1, BETAS @ w <= 0.9]) / UNIT
    assert ts.markowitz(RETURNS, risk="worst", extra=extra).objective == pytest.approx(best, rel=1e-6)
    unknown = ts.markowitz(RETURNS, extra=ts.Proximable(lambda v, step: np.minimum(v, 0.12)))
    assert (unknown.objective, unknown.gap) == (None, None)
    np.testing.assert_allclose(unknown.weights, ts.markowitz(RETURNS, bounds=(0, 0.12)).weights, atol=1e-4)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"leverage": 0.5}, "leverage allows at most 0.5, but the budget needs at least 1"),
        (
            {"bounds": (-1, 1), "leverage": 1.2, "groups": {"g": ([0], None, -0.2), "idle": ([1], -1, 1)}},
            "leverage allows at most 1.2, but group 'g' needs at least 1.4",
        ),
        (
            {"holdings": HELD, "max_turnover": 0.1, "groups": {"idle": ([5], 0, 1), "g": ([0, 1], 0.4, None)}},
            "max_turnover allows at most 0.1, but group 'g' needs at least 0.4",
        ),
        (
            {"exposures": {"beta": (BETAS, 1.4, None)}, "groups": {"g": ([0], 0.5, None)}},
            "exposure 'beta' needs at least 1.4, but the bounds and group 'g' allow at most 1$",
        ),
        ({"holdings": HELD, "max_turnover": 0.01, "target": 0.002}, "cannot be reached.*by max_turnover"),
        ({"max_volatility": 0.001}, r"max_volatility = 0.001 cannot be met: the least within the limits is 0\.00"),
        ({"risk": "cvar", "max_risk": 0.0175, "target": 0.0015}, "max_risk = 0.0175 cannot be met.*the target"),
        ({"extra": ts.L2Ball(0.4), "groups": {"g": ([0], 0.5, None)}}, "extra conflict with .*group 'g'"),
        ({"groups": {"a": ([0], 0.4, 0.4), "b": (range(1, 10), 0.6 + 2e-11, 1)}}, r"0\.60000000002, .* most 0\.6$"),
    ],
)
def test_conflicts_name_their_limits(given, words):
    with pytest.raises(ts.InfeasibleError, match=words):
        ts.markowitz(RETURNS, **given)


def test_runaway_positions_are_not_taken_for_an_optimum():
    with pytest.raises(ValueError, match="without end"):
        ts.markowitz(RETURNS, bounds=None, groups={"g": ([0, 1], 0, 0.5)}, risk_aversion=0)


@pytest.mark.parametrize("risk", ["variance", "cvar", "semivariance"])
@pytest.mark.parametrize("goal", [{"risk_aversion": 3.0}, {"max_risk": 0.01}])
def test_a_return_without_a_bound_is_refused(risk, goal):
    with pytest.raises(ValueError, match="without end"):
        ts.markowitz(RETURNS[:5], bounds=None, risk=risk, **goal)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"risk": "var"}, "risk must be one of"),
        ({"risk": "cvar", "level": 95}, "level must be"),
        ({"max_turnover": 0.1}, "needs holdings"),
        ({"risk_aversion": -1}, "must not be negative"),
        ({"exposures": {"beta": ([1, 2], 0, 1)}}, "exposure 'beta' has shape"),
        ({"extra": ts.Linear([1, 2])}, "extra does not fit"),
        ({"returns": None, "cov": np.eye(2), "risk": "cvar"}, "needs the returns"),
        ({"returns": None, "cov": np.eye(2), "max_volatility": 1}, "needs returns or mean"),
    ],
)
def test_bad_arguments(given, words):
    with pytest.raises(ValueError, match=words):
        ts.markowitz(**{"returns": RETURNS} | given)


@pytest.mark.parametrize("mask", [[False, True, True], np.array([False, True, True])])
def test_a_group_may_be_a_mask(mask):
    np.testing.assert_allclose(ts.markowitz(cov=np.eye(3), groups={"g": (mask, 0, 0.2)}).weights, [0.8, 0.1, 0.1])
    cov, labelled = pd.DataFrame(np.eye(3), list("abc"), list("abc")), pd.Series(mask, list("cba"))
    np.testing.assert_allclose(ts.markowitz(cov=cov, groups={"g": (labelled, 0, 0.2)}).weights, [0.1, 0.1, 0.8])


def test_a_pair_of_bounds_for_each_asset():
    weights = ts.markowitz(cov=np.eye(3), bounds=[(0, 0.1), (0.6, None), (None, 1)]).weights
    np.testing.assert_allclose(weights, [0.1, 0.6, 0.3])
    with pytest.warns(ts.DataWarning, match=r"read as \(lowers, uppers\)"):
        np.testing.assert_allclose(ts.markowitz(cov=np.eye(2), bounds=[(0, 0.3), (0.6, 1)]).weights, 0.5)


def test_the_top_of_a_frontier_with_groups_is_proved(tables):
    groups = {k: (range(k, 80, 8), 0.1, 0.4) for k in range(8)}
    frontier = ts.efficient_frontier(tables[3][:, :80], bounds=(-0.05, 0.3), groups=groups, points=5)
    assert (frontier.gaps <= 1e-6 * frontier.variances).all()


@pytest.mark.parametrize("risk", ["variance", "cvar"])
def test_limits_that_conflict_by_rounding(risk):
    first, second = (
        ts.efficient_frontier(
            RETURNS[:, :6], points=5, risk=risk, groups={"a": ([0, 1], 0.4, 0.4), "b": ([2, 3, 4, 5], rest, None)}
        )
        for rest in (0.6, 0.6 + 1e-13)
    )
    np.testing.assert_allclose(second.weights, first.weights, atol=1e-6)


@pytest.mark.parametrize("trading", [{"turnover_cost": 1e-5}, {"max_turnover": 0.3}])
@pytest.mark.parametrize("shorting", [{}, {"bounds": (-0.01, 0.02), "leverage": 1.1}])
def test_a_factor_model_with_sectors_needs_no_interior_steps(trading, shorting):
    given, w = sector_mandate(400) | trading | shorting, cp.Variable(400)
    model = given["cov"]
    risk = cp.sum_squares(UNIT * w @ model.loadings) + UNIT**2 * model.specific @ cp.square(w)
    cost = UNIT**2 * given.get("turnover_cost", 0) * cp.norm1(w - given["holdings"])
    limits = [*limits_of(given | {"budget": 1}, w), UNIT * given["mean"] @ w >= UNIT * given["target"]]
    result = ts.markowitz(**given)
    assert result.objective == pytest.approx(optimum(risk + cost, limits) / UNIT**2, rel=1e-6)
    engines = [record.engine for record in result.history]
    assert engines[-1] == "active set"
    assert engines.count("splitting") <= 3


@pytest.mark.parametrize("risk", ["cvar", "worst"])
def test_a_working_set_of_scenarios_gives_the_optimum_of_them_all(risk, monkeypatch):
    monkeypatch.setattr("trisplit.problems.portfolio.tails._HEAVY", 0)
    returns, given = factor_returns(12, 1500), {"risk": risk, "level": 0.97, "bounds": (0, 1), "budget": 1}
    check(Mandate(returns, given, "least"))
    check(Mandate(returns, given | {"max_risk": 1.2 * ts.markowitz(returns, **given).risk}, "cap"))


@pytest.mark.parametrize("days", [20, 200])
def test_risk_parity_gives_each_asset_its_budget(days, rng):
    returns, budgets = factor_returns(30, days) * rng.lognormal(0, 2, 30), rng.dirichlet(np.ones(30))
    returns += 0.02 * returns.std(0) / 0.01 * rng.standard_normal((days, 1))
    budgets[3] = 0
    result = ts.risk_parity(returns, budgets=budgets)
    parts = result.weights * (np.cov(returns.T) @ result.weights)
    np.testing.assert_allclose(parts / parts.sum(), budgets / budgets.sum(), rtol=1.1e-6)
    np.testing.assert_allclose(result.risk_shares, parts / parts.sum())
    assert (result.weights.min(), result.weights.sum()) == (0, pytest.approx(1))


def test_risk_parity_of_a_factor_model_with_labels():
    model = ts.FactorModel(pd.DataFrame({"market": [1.0, 1.0]}, ["a", "b"]), specific=[0.0, 3.0])
    assert ts.risk_parity(cov=model).weights.to_dict() == pytest.approx({"a": 2 / 3, "b": 1 / 3})


@pytest.mark.parametrize(("cov", "words"), [(np.diag([0.0, 1]), "no risk"), ([[1, -1], [-1, 1]], "no variance")])
def test_risk_parity_needs_risk(cov, words):
    with pytest.raises(ValueError, match=words):
        ts.risk_parity(cov=cov)


def test_the_plot_marks_the_chosen_portfolio():
    chosen = ts.max_sharpe(RETURNS, risk="cvar")
    curve = ts.plot(ts.efficient_frontier(RETURNS, points=3, risk="cvar"), chosen=chosen).axes[0]
    assert curve.lines[-1].get_xydata().tolist() == [[chosen.risk, chosen.expected_return]]
    assert "CVaR" in curve.get_xlabel()


@pytest.mark.parametrize(("risk", "max_iter"), [("variance", 2), ("cdar", 17)])
def test_a_later_point_of_a_frontier_does_not_excuse_an_earlier_one(risk, max_iter, tables):
    with pytest.warns(ts.ConvergenceWarning):
        ts.efficient_frontier(tables[0][1:201, :10], risk=risk, max_volatility=0.0125, points=4, max_iter=max_iter)


@pytest.mark.parametrize("size", [2, 3, 4, 7])
def test_the_best_ratio_of_equal_means_is_the_least_risk(size):
    cov = np.cov(RETURNS[:, :size].T)
    np.testing.assert_allclose(ts.max_sharpe(mean=np.full(size, 0.001), cov=cov).x, ts.markowitz(cov=cov).x, atol=1e-9)


@every_risk
def test_a_frontier_ends_on_its_own_cap(risk):
    cap = 1.1 * ts.markowitz(RETURNS, risk=risk).risk
    assert ts.efficient_frontier(RETURNS, risk=risk, max_risk=cap, points=2).risks[-1] == pytest.approx(cap, rel=1e-5)


@every_risk
def test_cash_among_the_assets(risk):
    returns = np.column_stack([RETURNS + 0.002, np.full(len(RETURNS), 1e-4)])
    given = {"risk": risk, "level": 0.95, "bounds": (0, 1), "budget": 1}
    check(Mandate(returns, given | {"target": 0.002}, "least"))
    check(Mandate(returns, given | {"risk_free": 2e-4}, "ratio"))
    with pytest.raises(ValueError, match="no risk"):
        ts.risk_parity(returns)


def test_a_ratio_under_a_cap_that_runs_out_of_time_is_still_within_it():
    cap = 1.2 * ts.markowitz(RETURNS, risk="cvar").risk
    with pytest.warns(ts.ConvergenceWarning, match="time limit"):
        result = ts.max_sharpe(RETURNS, risk="cvar", max_risk=cap, time_limit=0)
    assert result.risk <= cap
