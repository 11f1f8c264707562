import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import trisplit as ts
from benchmarks.inputs import star_ratings
from tests.oracle import optimum
from tests.problems.test_completion import ratings
from trisplit.problems.completion import search
from trisplit.problems.completion.low_rank import LowRank

pytestmark = pytest.mark.filterwarnings("ignore:.*empty row:trisplit.DataWarning")


def rmse(model, frame):
    return np.sqrt(np.mean((model.predict(frame["user"], frame["item"]) - frame["rating"]) ** 2))


def triplets(frame):
    return ts.Ratings(frame["user"], frame["item"], frame["rating"])


@pytest.fixture(scope="module")
def shop():
    """Users of four kinds mostly pick, and like, items of their own kind. Synthetic."""
    rng = np.random.default_rng(0)
    users, items = np.nonzero(
        rng.random((240, 160)) < np.where(np.arange(240)[:, None] % 4 == np.arange(160) % 4, 0.4, 0.06)
    )
    tastes, quality = (
        rng.standard_normal((4, 4)) + np.eye(4),
        0.4 * (np.arange(160) % 4) + 0.2 * rng.standard_normal(160),
    )
    values = 2 + tastes[users % 4, items % 4] + quality[items] + 0.4 * rng.standard_normal(len(users))
    frame = pd.DataFrame({"user": [f"u{user}" for user in users], "item": items, "rating": values})
    held = rng.random(len(frame)) < 0.2
    return frame[~held], frame[held]


def side(counts, traits):
    """F as the docs define it."""
    whole = np.hstack([np.diag((counts / counts.mean()) ** -0.25), traits])
    return whole / np.sqrt(np.average((whole**2).sum(axis=1), weights=counts))


def sides(seen, prior):
    counts = seen.sum(axis=1), seen.sum(axis=0)
    left, values, right = np.linalg.svd(seen / np.sqrt(np.outer(*counts)), full_matrices=False)
    traits = [vectors[:, 1:] * values[1:] / np.sqrt(count)[:, None] for vectors, count in zip((left, right.T), counts)]
    traits = [0.4 * t / np.sqrt((t**2).sum(axis=1).mean()) if prior == "pattern" else t[:, :0] for t in traits]
    return [side(*pair) for pair in zip(counts, traits)]


@pytest.mark.parametrize("prior", ["weighted", "pattern"])
@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize(("seed", "penalty"), [(0, 1.0), (1, 0.05), (2, 60.0)])
def test_against_cvxpy_with_a_true_gap(prior, biases, seed, penalty):
    data = ratings(seed, (9, 7))[0]
    seen = ~np.isnan(data)
    (F, G), b, c = sides(seen, prior), cp.Variable((9, 1)), cp.Variable((1, 7))
    Z = cp.Variable((F.shape[1], G.shape[1]))
    x = F @ Z @ G.T + (np.nanmean(data) + b + c if biases else 0)
    ridge = 2.5 * (cp.sum_squares(b) + cp.sum_squares(c))
    best = optimum(0.5 * cp.sum_squares(x[seen] - data[seen]) + penalty * cp.normNuc(Z) + ridge)
    for max_iter in (1, 4, 30, 5000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = ts.complete_matrix(data, penalty=penalty, prior=prior, biases=biases, max_iter=max_iter)
        assert (
            -1e-6 * best <= result.objective - best <= result.gap + 1e-6 * best
        )  # The traits are in single precision.
    assert (result.success, result.prior) == (True, prior)
    assert result.gap <= 1e-6 * result.objective
    np.testing.assert_allclose(result.x[seen], x.value[seen], atol=1e-2)


def test_a_large_fit_meets_the_optimality_conditions():
    data = star_ratings(400, 300, 25_000)
    result = ts.complete_matrix(data, penalty=9.0, prior="weighted")
    seen = data.toarray() != 0
    residual, (F, G) = np.where(seen, data.toarray() - result.x, 0), sides(seen, "weighted")
    biases = data.data.mean() + residual.sum(axis=1)[:, None] / 5 + residual.sum(axis=0) / 5
    Z, slope = np.linalg.solve(F, np.linalg.solve(G, (result.x - biases).T).T), F @ residual @ G
    assert np.linalg.norm(slope, 2) == pytest.approx(9, rel=1e-4)
    assert np.vdot(slope, Z) == pytest.approx(9 * np.linalg.norm(Z, "nuc"), rel=1e-3)


def test_which_calls_are_plain(shop):
    data = triplets(shop[0])
    calls = {"penalty": 3.0}, {"biases": False}, {"method": ts.DavisYin()}, {}
    results = [ts.complete_matrix(data, tol=1e-2, **call) for call in calls]
    assert [result.prior for result in results] == ["plain", "plain", "plain", "pattern"]
    assert list(results[-1].paths) == ["pattern", "weighted", "plain"]
    assert rmse(results[-1], shop[1]) < 0.9 * rmse(ts.complete_matrix(data, prior="plain", tol=1e-2), shop[1])
    with pytest.raises(ValueError, match="prior must be"):
        ts.complete_matrix(data, prior="flat")


def test_the_search_survives_a_first_rise(monkeypatch):
    errors, rng = iter([1.0, 1.02, 0.9, 0.8, 0.9, 1.0]), np.random.default_rng(0)

    nothing = LowRank(np.zeros((12, 0)), np.zeros((9, 0)))

    def trial(self, learner, penalty):
        error = next(errors)
        return search._Trial(search.PathPoint(penalty, error, 0, 0), error**2 + 0.01 * rng.random(500), nothing)

    monkeypatch.setattr(search._Search, "trial", trial)
    result = ts.complete_matrix(ratings(0)[0], prior="weighted")
    assert len(result.path) == 6
    assert result.penalty == pytest.approx(result.path[3].penalty, rel=0.15)


def test_features_predict_an_item_that_nobody_rated(shop, tmp_path):
    everything = pd.concat(shop)
    cold, known = everything[everything["item"] >= 140], everything[everything["item"] < 140]
    items = pd.DataFrame({"kind": [f"all|kind {item % 4}" for item in range(160)], "weight": np.arange(160.0) % 7})
    blind = ts.complete_matrix(triplets(known), tol=1e-3)
    at_once = ts.complete_matrix(triplets(known), column_features=items, tol=1e-3)
    ts.complete_matrix(triplets(known), column_features=items[:140], tol=1e-3).save(tmp_path / "model")
    later = ts.load_model(tmp_path / "model").extend(column_features=items[140:])
    assert at_once.empty_columns.tolist() == list(range(140, 160))
    assert rmse(at_once, cold) < 0.7 * rmse(blind, cold)
    assert rmse(later, cold) == pytest.approx(rmse(at_once, cold), abs=0.03)
    with pytest.raises(ValueError, match="types differ"):
        ts.complete_matrix(triplets(known), column_features=items.rename(index=str))


@pytest.mark.parametrize("prior", ["plain", "weighted", "pattern"])
@pytest.mark.parametrize("newcomers", ["user", "item"])
def test_extend_is_about_as_good_as_a_refit(prior, newcomers, shop):
    train, test = shop
    new = train[newcomers].unique()[::11]
    options = {"prior": prior, "penalty": 3.5, "tol": 1e-4}
    before = ts.complete_matrix(triplets(train[~train[newcomers].isin(new)]), **options).model
    after, refit = (
        before.extend(triplets(train[train[newcomers].isin(new)])),
        ts.complete_matrix(triplets(train), **options),
    )
    theirs, others = test[test[newcomers].isin(new)], test[~test[newcomers].isin(new)]
    assert rmse(after, theirs) < rmse(refit, theirs) + 0.02 < 0.8 * rmse(before, theirs)
    assert rmse(after, others) == pytest.approx(rmse(before, others))
    user = train[train[newcomers].isin(new)]["user"].iloc[0]
    assert {item for item, _ in after.recommend(user, 160)} == set(range(160)) - set(
        train["item"][train["user"] == user]
    )


def test_extending_in_two_steps_is_extending_at_once(shop):
    train = shop[0]
    model, new = (
        ts.complete_matrix(triplets(train[train["user"] != "u3"]), penalty=3.5).model,
        train[train["user"] == "u3"],
    )
    once, twice = model.extend(triplets(new)), model.extend(triplets(new[:5])).extend(triplets(new[5:]))
    np.testing.assert_allclose(twice.predict("u3", range(160)), once.predict("u3", range(160)))
    with pytest.warns(ts.DataWarning, match="already"):
        once.extend(triplets(new[:1]))


def test_extend_fills_an_empty_row_of_an_array():
    data = ratings(0)[0]
    first, data[4], data[:, 2] = data.copy(), np.nan, np.nan
    model = ts.complete_matrix(data, penalty=0.5, prior="pattern").model
    larger = model.extend(np.where(np.isnan(data), first, np.nan))
    np.testing.assert_allclose(larger.predict(7, [0, 5, 8]), model.predict(7, [0, 5, 8]))
    assert {item for item, _ in larger.recommend(7, 9)} == set(np.flatnonzero(np.isnan(first[7])))
    after, before = (np.nanmean(np.abs(fit.predict(4, range(9)) - first[4])) for fit in (larger, model))
    assert after < 0.75 * before


def test_relevance_finds_what_users_pick(shop, tmp_path):
    train, test = shop
    result = ts.complete_matrix(triplets(train), tol=1e-3)
    result.save(tmp_path / "model")
    picked = set(zip(test["user"], test["item"]))

    def hits(model, by):
        return sum((user, item) in picked for user in set(test["user"]) for item, _ in model.recommend(user, by=by))

    assert (
        hits(ts.load_model(tmp_path / "model"), "relevance") == hits(result, "relevance") > hits(result, "prediction")
    )
    with pytest.raises(ValueError, match="by must be"):
        result.recommend("u1", by="luck")


def test_an_identifier_of_another_type_is_pointed_out():
    model = ts.complete_matrix(ts.Ratings([100, 100, 7], ["a", "b", "a"], [5, 1, 4]), penalty=1.0)
    with pytest.warns(ts.DataWarning, match="'100' is taken as unseen, but the model knows 100.*str"):
        model.predict("100", "a")


def test_pandas_other_gaps():
    result = ts.complete_matrix(pd.DataFrame({"a": [1, pd.NA, 3], "b": [2, 4, pd.NA]}), penalty=0.1)
    np.testing.assert_array_equal(result.x, ts.complete_matrix([[1, 2], [np.nan, 4], [3, np.nan]], penalty=0.1).x)


@pytest.mark.parametrize("solve", [ts.complete_matrix, ts.markowitz, ts.nearest_correlation, ts.SquaredDistance])
@pytest.mark.parametrize(
    "when",
    [pd.date_range("2020", periods=2, tz="UTC"), pd.to_timedelta([1, 2], "D"), pd.period_range("2020", periods=2)],
)
def test_dates_that_cannot_be_the_labels_are_refused_by_name(solve, when):
    with pytest.raises(TypeError, match="'when'"):
        solve(pd.DataFrame({"a": [1.0, 2.0], "when": when}, ["a", "when"]))


@pytest.mark.parametrize("prior", ["plain", "pattern"])
def test_the_message_agrees_with_the_gap(prior):
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.complete_matrix(ratings(0)[0], penalty=1.0, prior=prior, max_iter=2, tol=1e-16)
    assert f"is {result.gap / result.objective:.1e} " in result.message


def test_a_table_in_mixed_units_is_sent_to_impute():
    with pytest.warns(ts.DataWarning, match="use impute"):
        ts.complete_matrix(ratings(0, (30, 4), 0.9)[0] * [1, 1000, 1, 1], penalty=1.0)


def test_the_command_line_from_ratings_to_a_new_user(shop, cli):
    train, test = shop
    for name, frame in (("train", train[train["user"] != "u0"]), ("new", train[train["user"] == "u0"]), ("test", test)):
        frame.to_csv(f"{name}.csv", index=False)
    pd.DataFrame({"id": range(161), "kind": [f"k{item % 4}" for item in range(161)]}).to_csv("items.csv", index=False)
    flags = ["--item-features", "items.csv", "--test", "test.csv", "--liked", 3, "--tol", 1e-3]
    report = cli("complete", "train.csv", *flags, "--save", "m.npz", "--json").json
    assert report["test_rmse"] < report["test_rmse_biases"]
    assert report["precision_at_10"]["relevance"] > report["precision_at_10"]["popularity"]
    assert cli("extend", "m.npz", "new.csv", "--save", "m.npz", "--json").json["new_users"] == 1
    run = cli("recommend", "m.npz", "u0", "--by", "relevance", "--json")
    expected = ts.load_model("m.npz").recommend("u0", by="relevance")
    assert ([(row["item"], row["prediction"]) for row in run.json["recommendations"]], run.stderr) == (expected, "")
    assert 160 in dict(ts.load_model("m.npz").recommend("u0", 200))


def test_a_penalty_that_was_raised_to_limit_the_rank_is_the_one_reported(monkeypatch):
    monkeypatch.setattr(search, "_LARGEST_FACTORS", 0)
    monkeypatch.setattr(search, "_LEAST_RANK", 2)
    data = ratings(0, (60, 40), 0.5)[0] + ratings(1, (60, 40), 1)[0]
    with pytest.warns(ts.DataWarning, match="penalty was raised"):
        result = ts.complete_matrix(data, prior="weighted")
    assert result.rank <= 2
    assert result.objective == pytest.approx(
        ts.complete_matrix(data, prior="weighted", penalty=result.penalty).objective, rel=2e-6
    )


def test_a_rank_that_reaches_into_the_noise_is_found_in_a_few_stages():
    result = ts.complete_matrix(star_ratings(2000, 1000, 200_000), prior="weighted", penalty=12.0, tol=1e-4)
    assert result.success
    assert result.rank > 100
    assert result.n_iter <= 175


@pytest.fixture
def tastes(rng):
    traits = rng.standard_normal((150, 3))
    whole = 3 + 0.6 * rng.standard_normal((300, 3)) @ traits.T
    return (
        whole,
        np.where(rng.random(whole.shape) < 0.2, whole + 0.3 * rng.standard_normal(whole.shape), np.nan),
        traits,
    )


def test_a_new_item_learns_from_one_user_after_another(tastes, tmp_path):
    whole, seen, _ = tastes
    model = first = ts.complete_matrix(seen[:, :140], prior="weighted", penalty=3).model
    for user, row in enumerate(seen):
        if len(items := 140 + np.flatnonzero(~np.isnan(row[140:]))):
            model = model.extend(ts.Ratings([user] * len(items), items, row[items]))
        if user == 20:
            model.save(tmp_path / "model.npz")
            model = ts.load_model(tmp_path / "model.npz")
    users, items = np.indices(whole.shape)
    assert np.sqrt(np.mean((model.predict(users, items) - whole)[:, 140:] ** 2)) < 0.3
    np.testing.assert_allclose(model.predict(users, items)[:99, :140], first.predict(users, items)[:99, :140])


def test_features_predict_an_item_that_a_table_has_no_column_for(tastes):
    whole, seen, traits = tastes
    result = ts.complete_matrix(seen[:, :140], column_features=pd.DataFrame(traits), penalty=3)
    assert result.x.shape == (300, 140)
    assert np.sqrt(np.mean((result.predict(*np.indices(whole.shape)) - whole)[:, 140:] ** 2)) < 0.4


def test_all_but_exact_data_get_the_prior_that_can_interpolate():
    rng = np.random.default_rng(0)
    whole, seen = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 150)) + 5, rng.random((200, 150)) < 0.3
    result = ts.complete_matrix(np.where(seen, whole + 0.01 * rng.normal(size=whole.shape), np.nan))
    assert np.sqrt(np.mean((result.x - whole)[~seen] ** 2)) < 0.025
