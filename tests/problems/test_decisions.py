"""From an optimum to a decision: few assets, backtests, late listings, bounded parity and whole shares."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import trisplit as ts
from trisplit.cli.commands import app_for
from trisplit.problems.portfolio import perspective

_rng = np.random.default_rng(24)
RETURNS = _rng.normal(1e-3, 0.01, (120, 8)) * _rng.uniform(0.7, 1.5, 8) + _rng.normal(0, 0.004, (120, 1))
FRAME = pd.DataFrame(RETURNS, pd.bdate_range("2024-01-01", periods=120), list("abcdefgh"))
MANDATES = {
    "least variance": {},
    "a target and a group": {"target": "mean", "groups": {"g": ([0, 1, 2, 3], 0.3, 0.5)}},
    "tracking": {"benchmark": "equal"},
    "costs": {"holdings": np.full(8, 1 / 8), "turnover_cost": 2e-5, "risk_aversion": 30.0},
    "cvar": {"risk": "cvar", "target": "mean"},
    "a cap": {"max_volatility": 0.0085},
}


def by_enumeration(solve, most, least, signs=(1,), cap=0.6, **mandate):
    best = np.inf
    for size in range(1, most + 1):
        for held, sides in itertools.product(
            itertools.combinations(range(8), size), itertools.product(signs, repeat=size)
        ):
            bounds = np.zeros((2, 8))
            bounds[:, held] = np.sort(np.outer([least, cap], sides), axis=0)
            try:
                best = min(best, solve(RETURNS, bounds=tuple(bounds), **mandate).objective)
            except ts.InfeasibleError:
                continue
    return best


@pytest.mark.parametrize(
    ("name", "plain_nodes"), [*((name, 10**6) for name in MANDATES), *((name, 0) for name in list(MANDATES)[:4])]
)
def test_few_assets_agree_with_enumeration(name, plain_nodes, monkeypatch):
    monkeypatch.setattr(perspective, "_PLAIN_NODES", plain_nodes)
    most = 2 if name in ("cvar", "a cap") else 3
    result = ts.markowitz(RETURNS, bounds=(0, 0.6), max_assets=most, min_position="25%", **MANDATES[name])
    best = by_enumeration(ts.markowitz, most, 0.25, **MANDATES[name])
    assert result.objective == pytest.approx(best, rel=2e-6)
    assert result.lower_bound <= best + 1e-12 * abs(best)
    assert np.count_nonzero(result.weights) <= most
    assert result.weights[result.weights != 0].min() >= 0.25
    assert "branch and bound" in result.split


def test_few_assets_with_shorts_in_a_ratio_and_along_a_frontier():
    limits = {"max_assets": 2, "min_position": 0.3}
    result = ts.markowitz(RETURNS, bounds=(-2, 2), risk_aversion=2.0, **limits)
    assert result.objective == pytest.approx(by_enumeration(ts.markowitz, 2, 0.3, (1, -1), 2, risk_aversion=2.0))
    result = ts.max_sharpe(RETURNS, bounds=(0, 0.6), **limits)
    assert result.objective == pytest.approx(by_enumeration(ts.max_sharpe, 2, 0.3), rel=2e-6)
    frontier = ts.efficient_frontier(RETURNS, points=3, bounds=(0, 0.6), **limits)
    assert (np.count_nonzero(frontier.weights, axis=1) == 2).all()
    assert frontier.variances[1] == pytest.approx(by_enumeration(ts.markowitz, 2, 0.3, target=frontier.targets[1]))


def test_a_choice_that_is_impossible_and_one_that_is_cut_short(rng):
    with pytest.raises(ts.InfeasibleError, match="no choice of assets"):
        ts.markowitz(RETURNS, bounds=(0, 0.3), max_assets=3)
    returns = rng.normal(0, 0.01, (200, 30))
    with pytest.warns(ts.ConvergenceWarning):
        early = ts.markowitz(returns, max_assets=8, time_limit=0)
    best = ts.markowitz(returns, max_assets=8)
    assert (early.status, np.count_nonzero(early.weights)) == ("time_limit", 8)
    assert early.lower_bound <= best.objective <= early.objective


@pytest.mark.parametrize("every", [1, 7])
def test_a_backtest_agrees_with_a_plain_loop(every):
    seen = []

    def strategy(past, holdings):
        seen.append((past, holdings))
        return ts.markowitz(past, bounds=(-0.1, 0.5))

    result, weights, earned = ts.backtest(FRAME, strategy, 30, every, cost="0.2%"), np.zeros(8), []
    for row in range(30, 120):
        traded = 0.0
        if (row - 30) % every == 0:
            past, holdings = seen[(row - 30) // every]
            pd.testing.assert_frame_equal(past, FRAME.iloc[row - 30 : row])
            np.testing.assert_allclose(holdings, weights, atol=1e-12)
            weights, before = ts.markowitz(RETURNS[row - 30 : row], bounds=(-0.1, 0.5)).weights, weights
            traded = np.abs(weights - before).sum()
            assert result.turnover[FRAME.index[row]] == pytest.approx(traded)
        earned.append((1 - 0.002 * traded) * (1 + weights @ RETURNS[row]) - 1)
        weights = weights * (1 + RETURNS[row]) / (1 + weights @ RETURNS[row])
    np.testing.assert_allclose(result.returns, earned, atol=1e-12)
    figures, wealth = result.summary()["strategy"], np.cumprod(np.r_[1, 1 + np.array(earned)])
    assert figures["sharpe"] == pytest.approx(np.mean(earned) / np.std(earned, ddof=1) * 252**0.5)
    assert figures["max_drawdown"] == pytest.approx(max(1 - wealth[j] / wealth[: j + 1].max() for j in range(91)))
    assert (result.equal_weights.weights == 1 / 8).all(axis=None)
    assert ts.plot(result).axes[1].get_ylabel() == "drawdown"


def test_a_backtest_refuses_to_hold_a_gap():
    with pytest.raises(ValueError, match="holds b, which has no return at 2024-01-04"):
        ts.backtest(FRAME.assign(b=FRAME["b"].mask(FRAME.index == "2024-01-04")), lambda *_: {"b": 1}, 2)


@pytest.mark.parametrize("scattered", [0, 0.1])
def test_gaps_are_estimated_by_maximum_likelihood(scattered, rng):
    table = np.where(rng.random((120, 3)) < scattered, np.nan, RETURNS[:, :3])
    table[:70, 0], table[:30, 2] = np.nan, np.nan
    table = table[~np.isnan(table).all(axis=1)]
    mean, covariance = np.zeros(3), np.eye(3) * 1e-4
    for _ in range(150):  # The textbook's EM, row by row.
        filled, doubt = table.copy(), np.zeros((3, 3))
        for row, gaps in zip(filled, np.isnan(table)):
            slopes = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps])
            row[:] = mean + (row - mean)[~gaps] @ slopes
            doubt += covariance - covariance[:, ~gaps] @ slopes
        mean, covariance = filled.mean(axis=0), np.cov(filled.T, ddof=0) + doubt / len(table)
    expected = ts.markowitz(mean=mean, cov=covariance * len(table) / (len(table) - 1), risk_aversion=9.0)
    result = ts.markowitz(table, gaps="estimate", risk_aversion=9.0)
    np.testing.assert_allclose(result.weights, expected.weights, atol=1e-6)
    assert result.objective == pytest.approx(expected.objective)


def test_risk_parity_within_bounds():
    budgets, (lower, upper) = np.arange(1.0, 9), (0.07, 0.16)
    result = ts.risk_parity(RETURNS, budgets=budgets, bounds=(lower, upper))
    w, ratios = result.weights, result.risk_shares / budgets
    level = ratios[(lower < w) & (w < upper)]
    assert result.success
    assert (w.sum(), w.min(), w.max()) == (pytest.approx(1, abs=1e-12), lower, upper)
    assert np.ptp(level) <= 1e-6 * level[0]
    assert ratios[w == upper].max() < level[0] < ratios[w == lower].min()
    v = cp.Variable(8)
    objective = cp.quad_form(v, np.cov(RETURNS.T) / result.variance) / 2 - level[0] * budgets @ cp.log(v)
    cp.Problem(cp.Minimize(objective), [v >= lower, v <= upper]).solve()
    np.testing.assert_allclose(w, v.value, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_whole_shares_are_the_nearest_that_the_cash_can_buy(seed):
    rng = np.random.default_rng(seed)
    weights, prices = rng.dirichlet(np.ones(4)), rng.uniform(5, 300, 4)
    orders = np.array([*itertools.product(*(range(int(1000 * w / p) + 3) for w, p in zip(weights, prices)))])
    best = ((orders[orders @ prices <= 1000] * prices - 1000 * weights) ** 2).sum(axis=1).min()
    shares = ts.whole_shares(weights, prices, 1000)
    assert shares @ prices <= 1000
    assert ((shares * prices - 1000 * weights) ** 2).sum() == pytest.approx(best)


def test_many_cheap_shares_give_way_to_one_dear_one():
    assert ts.whole_shares([0.3, 0.7], [1000, 1], 2000).tolist() == [1, 1000]
    assert ts.whole_shares([0.3, 0.7], [1000, 1e-6], 2000)[0] == 1


def test_an_unbounded_relaxation_is_not_the_problems_fault():
    hedged, free = {"mean": [0.1, 0.2], "cov": [[1, -1], [-1, 1]]}, {"bounds": None, "max_assets": 1}
    assert ts.max_sharpe(**hedged, max_assets=1).sharpe == pytest.approx(0.2)
    assert ts.max_sharpe(mean=[0.1, -0.3], cov=np.eye(2), **free).sharpe == pytest.approx(0.1)
    assert ts.markowitz(mean=[0.1, 0.2], cov=np.ones((2, 2)), risk_aversion=1, **free).weights.tolist() == [0, 1]
    frontier = ts.efficient_frontier(mean=[0.1, 0.2, 0.3], cov=np.diag([2.0, 1, 3]), points=3, **free)
    np.testing.assert_allclose(frontier.targets, [0.2, 0.25, 0.3])
    with pytest.raises(ValueError, match="unbounded"):
        ts.max_sharpe(**hedged, max_assets=2)


def test_equal_weights_do_not_foresee_a_delisting():
    result = ts.backtest([[0, 0], [0, 0], [0, -0.5], [0, np.nan]], lambda *_: [1, 0], 1, 3)
    np.testing.assert_allclose(result.equal_weights.returns, [0, -0.25, 0])


@pytest.mark.parametrize("rows", [slice(None, -4), slice(4, None)])
def test_histories_too_short_for_a_regression_are_refused(rows):
    table = RETURNS[:, :4].copy()
    table[rows, 2:] = np.nan
    with pytest.raises(ValueError, match="has 4 return"):
        ts.markowitz(table, gaps="estimate")


def test_risk_parity_where_the_bounds_leave_no_freedom():
    assert ts.risk_parity(cov=np.diag([1.0, 4, 9]), bounds=([0.2, 0.3, 0.5],) * 2).success
    with pytest.raises(ts.InfeasibleError, match="only a hedge"):
        ts.risk_parity(cov=[[4, -1.6], [-1.6, 1]], bounds=([0.6, 0], 1))


def test_what_is_printed_and_drawn():
    limits = {"bounds": (0, 0.3), "holdings": {"a": 1}}
    text = str(result := ts.markowitz(FRAME, target=0.0015, **limits))
    assert f"{result.weights.idxmax()}  {result.weights.max():7.2%}" in text
    assert "target (lower, 0.0015)" in text
    lines = {line.get_label(): line for line in ts.plot(ts.efficient_frontier(FRAME, points=3, **limits)).axes[0].lines}
    assert sorted(lines["assets"].get_xdata()) == pytest.approx(sorted(FRAME.std()))
    assert lines["holdings"].get_xydata()[0] == pytest.approx([FRAME["a"].std(), FRAME["a"].mean()])


def command(*words):
    done = CliRunner().invoke(app_for([]), [*map(str, words), "--json", "-q"])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_the_command_line(tmp_path):
    prices = 100 * (1 + FRAME).cumprod()
    prices.to_csv(whole := tmp_path / "prices.csv")
    prices.assign(a=prices["a"].iloc[60:]).to_csv(late := tmp_path / "late.csv")
    returns = ts.read_returns(late, gaps="estimate")
    flags = "--gaps estimate --max-assets 4 --min-position 20% --bounds 0 30% --target 5%/year --cash 5000"
    found = command("portfolio", late, *flags.split())
    expected = ts.markowitz(
        returns, gaps="estimate", max_assets=4, min_position=0.2, bounds=(0, 0.3), target=0.05 / 252
    )
    assert found["weights"] == pytest.approx(expected.weights.to_dict())
    assert found["shares"] == ts.whole_shares(expected, prices, 5000).to_dict()
    assert max(command("portfolio", whole, "--risk-parity", "--bounds", 0, "13%")["weights"].values()) == 0.13
    found = command("backtest", whole, "--window", 40, "--every", 20, "--cost", "0.1%", "--strategy", "risk-parity")
    expected = ts.backtest(returns := ts.read_returns(whole), lambda past, _: ts.risk_parity(past), 40, 20, 0.001)
    assert found["strategy"] == pytest.approx(expected.summary()["strategy"].to_dict())
