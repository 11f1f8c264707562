"""Clicks, and what every model can list. The data are synthetic."""

import contextlib
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import trisplit as ts
from tests.problems.test_decisions import command
from trisplit.problems.completion import clicks


def tribes(rng, users, items, rate=0.3):
    """Each user mostly clicks on the items of one of four tribes."""
    return rng.random((users, items)) < np.where(np.arange(users)[:, None] % 4 == np.arange(items) % 4, rate, rate / 15)


def log_of(X):
    return ts.Ratings(*X.nonzero(), np.ones(X.sum()))


@pytest.mark.parametrize("shape", [(120, 30), (50, 80)])
def test_the_model_is_a_ridge_regression_of_each_item_on_the_others(shape, rng):
    X = tribes(rng, *shape, 0.6)
    result, X, B = ts.complete_matrix(log_of(X), penalty=7.0), 1.0 * X, np.zeros((shape[1],) * 2)
    for j in range(shape[1]):
        others = np.delete(X, j, axis=1)
        B[np.arange(shape[1]) != j, j] = np.linalg.solve(others.T @ others + 7 * np.eye(shape[1] - 1), X[:, j] @ others)
    optimum = (np.sum((X - X @ B) ** 2) + 7 * np.sum(B**2)) / 2
    np.testing.assert_allclose(result.x, X @ B, atol=1e-5)
    np.testing.assert_allclose(result.predict([3, 0, 3], [5, 2, 1]), (X @ B)[[3, 0, 3], [5, 2, 1]], atol=1e-5)
    assert (result.status, result.prior) == ("converged", "clicks")
    assert result.lower_bound <= optimum <= result.objective + 1e-12 * optimum
    assert [item for item, _ in result.recommend(3, 4)] == list(np.argsort(-(X @ B - 9 * X)[3])[:4])


@pytest.mark.parametrize("largest", [5000, 50], ids=["whole", "low rank"])
def test_users_get_their_tribes_items_and_new_ones_are_served_from_their_clicks(largest, rng, monkeypatch, tmp_path):
    monkeypatch.setattr(clicks, "_LARGEST_GRAM", largest)
    monkeypatch.setattr(clicks, "_RANKS", (8, 8))
    with pytest.warns(ts.DataWarning, match="cut down") if largest == 50 else contextlib.nullcontext():
        result = ts.complete_matrix(log_of(tribes(rng, 400, 200)))
    assert result.success
    assert len(result.path) > 2
    result.save(tmp_path / "model.npz")
    model = ts.load_model(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(table := model.recommend_all(5), result.recommend_all(5))
    assert (table["user"] % 4 == table["item"] % 4).mean() > 0.95
    later = model.extend(ts.Ratings([999] * 5, [2, 6, 10, 14, 18], [1] * 5))
    assert {item % 4 for item, _ in later.recommend(999, 5)} == {item % 4 for item, _ in model.similar(6, 3)} == {2}
    assert ts.plot(result).axes[0].get_ylabel() == "NDCG on held-out clicks"


@pytest.mark.parametrize("by", ["prediction", "relevance"])
def test_everyone_gets_what_each_would_alone(by, rng):
    X = tribes(rng, 40, 24, 0.7)
    model = ts.complete_matrix(np.where(X, rng.integers(1, 6, X.shape), np.nan), penalty=2.0, bounds=(1, 5)).model
    alone = [(user, *each, each.relevance) for user in range(40) for each in model.recommend(user, 3, by=by)]
    np.testing.assert_allclose(model.recommend_all(3, by=by), alone, atol=1e-5)
    assert pickle.loads(pickle.dumps(model.recommend(0)))[0].relevance == model.recommend(0)[0].relevance
    with pytest.raises(ValueError, match="no item 99"):
        model.similar(99)


def test_recommending_to_all_never_holds_all_the_scores(rng):
    X = scipy.sparse.random_array((12_000, 1000), density=0.004, rng=rng).ceil().tocoo()
    model = ts.complete_matrix(ts.Ratings(X.row, X.col, X.data), penalty=50.0).model
    tracemalloc.start()
    assert len(model.recommend_all(2)) == 2 * len(set(X.row))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 1000 * 8 / 2


def test_item_features_do_not_hurt_an_unseen_user(rng):
    genres = rng.integers(3, size=60)
    table = 3 + np.array([-1.0, 0, 1])[genres] + rng.normal(0, 0.5, (200, 60))
    known, features = (
        np.where(rng.random(table.shape) < 0.2, table, np.nan),
        pd.DataFrame({"genre": genres.astype(str)}),
    )
    model = ts.complete_matrix(known, column_features=features)
    assert np.abs(model.predict(999, np.arange(60)) - table.mean(axis=0)).mean() < 0.1


def test_the_command_line(rng, tmp_path):
    X = tribes(rng, 60, 40)
    np.savetxt(log := tmp_path / "clicks.csv", np.transpose(X.nonzero()), "u%d,i%d")
    found = command("complete", log, "--save", model := tmp_path / "model.npz", "--test", log)
    assert (found["prior"], found["test_rmse"]) == ("clicks", None)
    loaded = ts.load_model(model)
    assert command("recommend", model, "--all", "--top", 2)["recommendations"] == loaded.recommend_all(2).to_dict(
        "records"
    )
    assert [each["similar"] for each in command("similar", model, "i4")["similar"]] == [
        i for i, _ in loaded.similar("i4")
    ]


def test_a_fit_that_the_time_limit_cut_down_claims_nothing(rng):
    with pytest.warns(ts.ConvergenceWarning, match="cut down"):
        result = ts.complete_matrix(log_of(tribes(rng, 60, 20, 0.6)), penalty=5.0, time_limit=0)
    assert (result.status, result.objective, result.gap) == ("time_limit", None, None)
