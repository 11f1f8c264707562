import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import trisplit as ts
from tests.oracle import optimum
from trisplit.sklearn import CompletionImputer, SplitClassifier, SplitRegressor


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        SplitRegressor(),
        SplitRegressor(ts.ElasticNet() + ts.Box(-100, 100), alpha=0.01),
        SplitClassifier(),
        SplitClassifier(ts.ElasticNet(), loss="squared_hinge"),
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
    assert np.linalg.norm(ours - full[150:]) < 0.2 * np.linalg.norm(means - full[150:])
    assert (ours == X[150:])[~np.isnan(X[150:])].all()
    pipeline = make_pipeline(CompletionImputer(0.5), SplitRegressor(ts.L1()))
    grid = {"splitregressor__alpha": [1e3, 1e-3], "splitregressor__penalty": [ts.L1(), ts.L2() + ts.Box(-5, 5)]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(X, y)
    assert search.best_params_["splitregressor__alpha"] == 1e-3
    assert search.best_score_ > 0.9
