import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, MultiTaskLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import trisplit as ts
from tests.oracle import optimum
from trisplit.sklearn import CompletionImputer, SplitClassifier, SplitClassifierCV, SplitRegressor, SplitRegressorCV


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        SplitRegressor(),
        SplitRegressor(ts.ElasticNet() + ts.Box(-100, 100), alpha=0.01),
        SplitClassifier(),
        SplitClassifier(ts.ElasticNet(), loss="squared_hinge"),
        SplitRegressorCV(alphas=3, cv=2),
        SplitClassifierCV(alphas=2, cv=2),
        CompletionImputer(),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert len(results) > 30


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_lasso_with_weights_and_an_intercept(form, rng):
    X, weights = rng.standard_normal((50, 8)) + 2, rng.random(50)
    y = X[:, 0] + 100 + rng.standard_normal(50)
    ours = SplitRegressor(ts.L1(), alpha=0.1).fit(form(X), y, weights)
    theirs = Lasso(0.1, tol=1e-12).fit(X, y, weights)
    np.testing.assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-5)


def test_constraints_and_a_robust_loss(rng):
    X, y = rng.standard_normal((40, 6)), 5 + rng.standard_t(2, 40)
    model = SplitRegressor(ts.TotalVariation() + ts.Simplex(), alpha=0.05, loss="huber").fit(X, y)
    w, intercept = cp.Variable(6), cp.Variable()
    optimum(cp.sum(cp.huber(X @ w + intercept - y)) / 80 + 0.05 * cp.tv(w), [w >= 0, cp.sum(w) == 1])
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*w.value, intercept.value], atol=1e-5)


@pytest.mark.parametrize("classes", [2, 4])
def test_logistic_regression(classes, rng):
    X, y = rng.standard_normal((80, 5)), rng.integers(0, classes, 80)
    theirs = LogisticRegression(C=1 / (80 * 0.01), tol=1e-10, max_iter=1000).fit(X, y)
    np.testing.assert_allclose(SplitClassifier().fit(X, y).predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_the_imputer_on_new_rows_in_a_grid_search(rng):
    full = (rng.standard_normal((200, 2)) @ rng.standard_normal((2, 10)) + 5) * np.logspace(0, 2, 10)
    X, y = np.where(rng.random(full.shape) < 0.25, np.nan, full), full[:, 0] - 0.01 * full[:, 9]
    ours, means = (kind().fit(X[:150]).transform(X[150:]) for kind in (CompletionImputer, SimpleImputer))
    possible = np.where(np.isnan(X), full.clip(np.nanmin(X[:150], 0), np.nanmax(X[:150], 0)), X)[150:]
    assert np.linalg.norm(ours - possible) < 0.2 * np.linalg.norm(means - possible)
    assert (ours == X[150:])[~np.isnan(X[150:])].all()
    pipeline = make_pipeline(CompletionImputer(0.5), SplitRegressor(ts.L1()))
    grid = {"splitregressor__alpha": [1e3, 1e-3], "splitregressor__penalty": [ts.L1(), ts.L2() + ts.Box(-5, 5)]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(X, y)
    assert search.best_params_["splitregressor__alpha"] == 1e-3
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cross_validation_chooses_what_lassocv_does(form, rng):
    X = rng.standard_normal((60, 25))
    y = X[:, :3] @ [2, -1, 1] + 4 + rng.standard_normal(60)
    ours = SplitRegressorCV(alphas=12, cv=3).fit(form(X), y)
    theirs = LassoCV(alphas=ours.alphas_, cv=3, tol=1e-12).fit(X, y)
    assert ours.alphas_[0] == pytest.approx(np.abs((y - y.mean()) @ X).max() / 60, rel=1e-4)
    assert ours.alpha_ == theirs.alpha_
    np.testing.assert_allclose(-2 * ours.scores_, theirs.mse_path_, rtol=2e-2)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_a_classifiers_cross_validation_is_a_grid_search(rng):
    X = rng.standard_normal((90, 8))
    y, alphas = np.array(list("abc"))[(X[:, :3] + rng.gumbel(size=(90, 3))).argmax(1)], [1.0, 0.03, 1e-4]
    search = GridSearchCV(SplitClassifier(ts.L1()), {"alpha": alphas}, scoring="neg_log_loss", cv=3).fit(X, y)
    for scoring in (None, "neg_log_loss"):
        ours = SplitClassifierCV(ts.L1(), alphas=alphas, cv=3, scoring=scoring).fit(X, y)
        np.testing.assert_allclose(ours.scores_.mean(1), search.cv_results_["mean_test_score"], rtol=2e-2)
        assert ours.alpha_ == search.best_params_["alpha"]


@pytest.mark.parametrize("weights", ["balanced", {0: 5.0, 1: 1.0}])
def test_class_weights(weights, rng):
    X, y = rng.standard_normal((80, 4)), 1 * (rng.random(80) < 0.8)
    total = 80 if weights == "balanced" else sum(weights[label] for label in y)
    theirs = LogisticRegression(C=1 / (total * 0.01), class_weight=weights, tol=1e-10).fit(X, y)
    ours = SplitClassifier(class_weight=weights).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_groups_are_of_features_when_there_are_several_outputs(rng):
    X = rng.standard_normal((40, 6))
    Y = X[:, :2] @ rng.standard_normal((2, 3)) + rng.standard_normal((40, 3))
    ours = SplitRegressor(ts.GroupL2([[feature] for feature in range(6)]), alpha=0.4).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, MultiTaskLasso(0.4, tol=1e-12).fit(X, Y).coef_, atol=1e-5)
    assert not ours.coef_.any(axis=0).all()


def test_warm_starts_and_time_limits(rng):
    X, y = rng.standard_normal((50, 30)), rng.standard_normal(50)
    model = SplitRegressor(ts.L1(), alpha=0.02, warm_start=True)
    assert model.fit(X, y).n_iter_ > 3 * model.fit(X, y).n_iter_
    assert model.fit(X[:, :5], y).coef_.shape == (5,)
    for category in (ConvergenceWarning, ts.ConvergenceWarning):
        with pytest.warns(category, match="time limit"):
            SplitRegressor(ts.L1(), alpha=0.02, time_limit=1e-9).fit(X, y)
