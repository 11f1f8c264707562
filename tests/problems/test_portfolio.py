import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import trisplit as ts
from benchmarks.inputs import factor_returns
from tests.oracle import optimum


def market(rng, days=80, assets=12):
    """Percent returns, at which scale CVXPY's absolute tolerances are tight."""
    specific = rng.standard_normal((days, assets)) * rng.uniform(0.3, 3, assets)
    return specific + rng.standard_normal((days, 1)) * rng.random(assets) + rng.normal(0, 0.1, assets)


@pytest.mark.parametrize("name", ["djia", "nyse_o", "sp500", "tse"])
@pytest.mark.parametrize(("risk", "key"), [("variance", "variance"), ("target", "target_risk")])
def test_real_portfolios(name, risk, key, real, reference, cli):
    path, expected = real(f"portfolio/{name}_relatives.csv"), reference["portfolio"][name]
    result = ts.markowitz(np.loadtxt(path, delimiter=",") - 1, target=expected["target"], risk=risk)
    assert result.objective == pytest.approx(expected[key], rel=1e-6)
    assert result.n_iter <= 150
    report = cli("portfolio", path, "--target", "mean", "--risk", risk, "--json").json
    assert report["objective"] == pytest.approx(expected[key], rel=1e-6)


def random_demands(seed):
    """Arguments for markowitz, with the same problem for CVXPY. Equal weights are always feasible."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 40))
    returns, w = market(rng, int(rng.choice([size // 2 + 2, 3 * size])), size), cp.Variable(size)
    mean, root = returns.mean(0), (returns - returns.mean(0)) / np.sqrt(len(returns) - 1)
    given = {"returns": returns} if seed % 3 else {"mean": mean, "cov": root.T @ root}
    objective = cp.sum_squares(root @ w)
    if seed % 7 == 0:
        loadings, specific, mixing = (
            rng.standard_normal((size, 3)),
            rng.uniform(0, 2, size),
            rng.standard_normal((3, 3)),
        )
        given = {"mean": mean, "cov": ts.FactorModel(loadings, specific, mixing @ mixing.T)}
        objective = cp.sum_squares(w @ loadings @ mixing) + specific @ cp.square(w)
    elif rng.random() < 0.2:
        given["shrinkage"] = 0.3
        objective = 0.7 * objective + 0.3 * np.mean(returns.var(0, ddof=1)) * cp.sum_squares(w)
    choices = [
        (0, 1),
        (0, 2 / size),
        (-0.2, 0.5),
        (None, None),
        (0, None),
        (rng.uniform(-1, 1, size) / size, rng.uniform(1, 4, size) / size),
    ]
    given["bounds"] = lower, upper = choices[rng.integers(len(choices))]
    limits = [cp.sum(w) == 1] + ([] if lower is None else [w >= lower]) + ([] if upper is None else [w <= upper])
    for number in range(rng.choice([0, 0, 1, 3])):
        members = rng.choice(size, size // 3, replace=False)
        share, (below, above) = len(members) / size, rng.choice([0, 0.02, 0.2], 2)
        given.setdefault("groups", {})[number] = members, share - below, share + above
        limits += [cp.sum(w[members]) >= share - below, cp.sum(w[members]) <= share + above]
    if rng.random() < 0.7:
        best = mean.max() if lower is None else -optimum(-mean @ w, limits)
        given["target"] = mean.mean() + rng.choice([-1, 0, 0.5, 0.99]) * (best - mean.mean())
        limits.append(mean @ w >= given["target"])
    if rng.random() < 0.35:
        given["holdings"], given["turnover_cost"] = rng.dirichlet(np.ones(size)), 10 ** rng.uniform(-2, 0.5)
        objective = objective + given["turnover_cost"] * cp.norm1(w - given["holdings"])
    return given, w, objective, limits


@pytest.mark.parametrize("seed", range(80))
def test_every_option_against_cvxpy_with_a_true_gap(seed):
    given, w, objective, limits = random_demands(seed)
    best = optimum(objective, limits)
    for max_iter in (1, 2, 3, 5000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = ts.markowitz(**given, max_iter=max_iter)
        w.value = result.weights
        assert max(np.max(limit.violation()) for limit in limits) < 1e-11
        assert result.objective == pytest.approx(objective.value, rel=1e-9, abs=1e-12)
        assert result.objective - best <= result.gap + 1e-8 * max(best, 1)
    assert result.success
    assert result.objective == pytest.approx(best, rel=2e-6, abs=1e-8)


def test_the_papers_risk(rng):
    returns, w = market(rng), cp.Variable(12)
    best = optimum(cp.sum_squares(returns @ w + 0.2) / 80, [w >= 0, cp.sum(w) == 1, returns.mean(0) @ w >= -0.2])
    result = ts.markowitz(returns, target=-0.2, risk="target")
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert result.variance == pytest.approx(np.var(returns @ result.weights, ddof=1))


def test_ledoit_wolf_matches_scikit_learn(rng):
    for returns in (market(rng), market(rng, 20, 50)):
        assert ts.markowitz(returns, shrinkage="ledoit-wolf").shrinkage == pytest.approx(ledoit_wolf(returns)[1])


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaled_data_gives_the_same_weights(scale, rng):
    returns = market(rng)
    for solve in (lambda r: ts.markowitz(r, target="mean"), ts.max_sharpe, ts.efficient_frontier):
        np.testing.assert_allclose(solve(scale * returns).weights, solve(returns).weights, atol=1e-7)


def test_impossible_bounds():
    with pytest.raises(ts.InfeasibleError, match=r"floors add up to 1\.2"):
        ts.markowitz(cov=np.eye(3), bounds=(0.4, 1))
    with pytest.raises(ts.InfeasibleError, match=r"caps add up to 0\.9"):
        ts.markowitz(cov=np.eye(3), bounds=(0, 0.3))
    np.testing.assert_allclose(ts.markowitz(cov=np.diag([1.0, 2, 3]), bounds=(1 / 3, 1)).weights, 1 / 3)


def test_an_unreachable_target():
    given = {"mean": [0.1, 0.2], "cov": np.eye(2), "bounds": (0, 0.6)}
    with pytest.raises(ts.InfeasibleError, match=r"best within the limits is 0\.16"):
        ts.markowitz(**given, target=0.18)
    np.testing.assert_allclose(ts.markowitz(**given, target=0.16).weights, [0.4, 0.6], atol=1e-12)


def test_an_impossible_group_says_what_can_be_reached():
    groups = {"a": ([0, 1], None, 0.3), "b": ([2], None, 0.1)}
    with pytest.raises(ts.InfeasibleError, match=r"group 'b' allows at most 0\.1.* need at least 0\.2"):
        ts.markowitz(cov=np.eye(4), bounds=(0, 0.5), groups=groups)


def test_singular_and_indefinite_covariances():
    np.testing.assert_allclose(ts.markowitz(cov=[[1, -1], [-1, 1]]).weights, 0.5)
    with pytest.raises(ValueError, match=r"eigenvalue -1\b.*nearest_correlation"):
        ts.markowitz(cov=[[1, 2], [2, 1]])


def test_cash_equal_means_and_one_asset():
    np.testing.assert_allclose(ts.markowitz(mean=[0, 1, 2], cov=np.diag([0.0, 1, 1])).weights, [1, 0, 0], atol=1e-7)
    np.testing.assert_allclose(ts.efficient_frontier(mean=[0.1] * 3, cov=np.eye(3), points=3).weights, 1 / 3)
    assert ts.markowitz([[0.01], [0.03]], target=0.02).weights.tolist() == [1]


@pytest.mark.parametrize("bounds", [(0, 1), (None, None)])
def test_a_large_factor_model_is_never_expanded(bounds, rng):
    size = 30_000
    loadings, specific = rng.standard_normal((size, 5)) + 1, rng.uniform(0.5, 2, size)
    tracemalloc.start()
    w = ts.markowitz(cov=ts.FactorModel(loadings, specific), bounds=bounds).weights
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    slopes = loadings @ (w @ loadings) + specific * w
    assert peak < 2e8
    assert slopes.min() >= (w @ slopes) * (1 - 1e-6)  # No asset would lower the variance.


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.1, 0.3)}, {"groups": {"g": ([0, 1, 2, 3], 0.4, 0.5)}}])
@pytest.mark.parametrize("days", [8, 80])
def test_the_frontier_is_right_throughout_and_at_both_ends(options, days, rng):
    returns, w = market(rng, days), cp.Variable(12)
    (lower, upper), mean = options.get("bounds", (0, 1)), returns.mean(0)
    limits = [w >= lower, w <= upper, cp.sum(w) == 1] + [cp.abs(cp.sum(w[:4]) - 0.45) <= 0.05] * ("groups" in options)
    variance = cp.sum_squares((returns - mean) @ w) / (days - 1)
    frontier = ts.efficient_frontier(returns, points=9, **options)
    assert frontier.variances[0] == pytest.approx(optimum(variance, limits), abs=1e-8)
    assert frontier.targets[-1] == pytest.approx(-optimum(-mean @ w, limits), abs=1e-9)
    assert frontier.variances[-1] == pytest.approx(variance.value, rel=1e-6)
    expected = [optimum(variance, [*limits, mean @ w >= target]) for target in frontier.targets[:-1]]
    np.testing.assert_allclose(frontier.variances[:-1], expected, rtol=1e-6, atol=1e-8)
    assert (frontier.weights @ mean >= frontier.targets - 1e-12).all()
    backwards = ts.efficient_frontier(returns, targets=frontier.targets[::-1], **options)
    np.testing.assert_allclose(backwards.variances[::-1], frontier.variances, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_max_sharpe_against_cvxpy(seed):
    returns = market(np.random.default_rng(seed)) + 0.2
    lower, upper = [(0, 1), (0, 0.2), (-0.3, 0.6), (-np.inf, np.inf)][seed % 4]
    y, excess = cp.Variable(12), returns.mean(0) - 0.02
    limits = [excess @ y == 1, cp.sum(y[:3]) <= 0.2 * cp.sum(y), cp.sum(y) >= 0]
    limits += [y >= lower * cp.sum(y), y <= upper * cp.sum(y)] if np.isfinite(lower) else []
    best = optimum(cp.quad_form(y, np.cov(returns.T)), limits) ** -0.5
    result = ts.max_sharpe(returns, risk_free=0.02, bounds=(lower, upper), groups={"g": ([0, 1, 2], None, 0.2)})
    assert result.sharpe == pytest.approx(best, rel=1e-6)
    assert best - result.sharpe <= result.gap + 1e-8


def test_a_sharpe_ratio_without_a_maximum():
    with pytest.raises(ts.InfeasibleError, match=r"best return is 0\.2"):
        ts.max_sharpe(mean=[0.1, 0.2], cov=np.eye(2), risk_free=0.3)
    with pytest.raises(ValueError, match="riskless"):
        ts.max_sharpe(mean=[0.1, 0.2], cov=np.diag([0.0, 1]))
    with pytest.raises(ValueError, match="leverage"):
        ts.max_sharpe(mean=[0.1, 0.2], cov=np.eye(2), risk_free=0.18, bounds=None)


def test_labels_are_matched_by_name(rng):
    frame = pd.DataFrame(market(rng, assets=4), columns=list("abcd"))
    limits = {"bounds": ({"b": 0.4}, pd.Series({"d": 0.1, "a": 0.2})), "groups": {"g": (["c"], 0.35, None)}}
    expected = ts.markowitz(frame.to_numpy(), bounds=([0, 0.4, 0.35, 0], [0.2, 1, 1, 0.1])).weights
    shuffled = ts.markowitz(mean=frame.mean(), cov=frame.cov().iloc[::-1, [2, 0, 1, 3]], **limits).weights
    pd.testing.assert_series_equal(shuffled, pd.Series(expected, frame.columns, name="weight"))
    with pytest.raises(ValueError, match="unknown assets: z"):
        ts.markowitz(frame, holdings={"z": 1})
    frame.loc[3, "c"] = np.nan
    with pytest.raises(ValueError, match=r"NaN for asset\(s\) c"):
        ts.markowitz(frame)


@pytest.mark.parametrize("extra", [0, 1e-17, 1e-3])
def test_cash_that_earns_the_riskless_rate(extra):
    result = ts.max_sharpe(mean=[0.02, 0.05, 0.08], cov=np.diag([0, 0.04, 0.09]), risk_free=0.02 + extra)
    assert result.sharpe == pytest.approx(np.hypot((0.03 - extra) / 0.2, (0.06 - extra) / 0.3))


@pytest.mark.parametrize("seed", range(40))
def test_a_target_at_or_just_below_the_top(seed):
    given = random_demands(seed)[0]
    mean = given["mean"] if "mean" in given else given["returns"].mean(0)
    given = given | {
        "bounds": (0, 1),
        "groups": None,
        "holdings": np.full(len(mean), 1 / len(mean)),
        "turnover_cost": 0.1,
    }
    for below in (0, 1e-12, 1e-9, 1e-6):
        assert ts.markowitz(**given | {"target": mean.max() - below}, max_iter=500).weights[mean.argmax()] > 0.99


def test_more_assets_than_days_through_a_working_set(rng):
    returns = market(rng, 300, 900) + 3 * rng.standard_normal((300, 1))
    result = ts.markowitz(returns)
    slopes = np.cov(returns.T) @ result.weights
    assert slopes.min() >= result.variance * (1 - 1e-6)  # No asset would lower the variance.
    assert result.n_iter <= 10


def test_a_support_nearly_as_large_as_the_number_of_days():
    returns = factor_returns(2000, 252)
    result = ts.markowitz(returns, max_iter=10)
    assert (np.cov(returns.T) @ result.weights).min() >= result.variance * (1 - 1e-6)


@pytest.mark.parametrize("cap", [{"max_volatility": 0.1}, {"max_risk": 0.1, "risk": "semivariance"}])
@pytest.mark.parametrize("frozen", [{"leverage": 0}, {"holdings": np.zeros(4), "max_turnover": 0}])
def test_a_slack_cap_has_no_price_when_the_best_return_is_zero(cap, frozen, rng):
    result = ts.markowitz(rng.normal(0.001, 0.01, (100, 4)), budget=0, bounds=(-1, 1), **frozen, **cap)
    assert result.success
    np.testing.assert_allclose(result.weights, 0, atol=1e-15)
    assert not {limit.kind for limit in result.binding} & set(cap)


def test_every_step_of_a_frontier_keeps_its_engine(rng):
    history = ts.efficient_frontier(rng.normal(0, 0.01, (60, 5)), points=4).history
    assert {record.engine for record in history} == {"active set"}
    assert [record.iteration for record in history] == list(range(1, len(history) + 1))
