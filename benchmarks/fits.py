"""Structured fits and classical problems, each against the fastest solver that was written for it."""

import warnings

import celer
import numpy as np
import osqp
import scipy.optimize
import scipy.sparse
import scipy.special
import skglm
import sklearn.linear_model
import sortedl1

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import loosest, note, race, row
from benchmarks.specialists import TOLERANCES, compare

STEPS = TOLERANCES[::2]


def _squares(A, b, x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def groups(folder):
    A, b = inputs.sparse_regression()
    by_columns, parts = np.asfortranarray(A), np.arange(A.shape[1]).reshape(-1, 10)
    weight = np.linalg.norm((b @ A)[parts], axis=1).max() / 10

    def solver(model):
        return lambda tol: model(10, weight / len(b), tol=tol, fit_intercept=False).fit(by_columns, b).coef_, STEPS

    return compare(
        "Group lasso, 500 × 10,000, groups of 10",
        lambda: ts.LeastSquares(A, b) + ts.GroupL2(parts, weight),
        lambda x: _squares(A, b, x) + weight * np.linalg.norm(x[parts], axis=1).sum(),
        {"skglm": solver(skglm.GroupLasso), "celer": solver(celer.GroupLasso)},
    )


def tasks(folder):
    A, B = inputs.several_tasks()
    by_columns, weight = np.asfortranarray(A), np.linalg.norm(A.T @ B, axis=1).max() / 10

    def solver(model):
        return lambda tol: model(weight / len(B), tol=tol, fit_intercept=False).fit(by_columns, B).coef_.T, STEPS

    return compare(
        "Multi-task lasso, 300 × 3,000, 20 tasks",
        lambda: ts.LeastSquares(A, B) + ts.L2(weight).along(1),
        lambda X: _squares(A, B, X) + weight * np.linalg.norm(X, axis=1).sum(),
        {"skglm": solver(skglm.MultiTaskLasso), "scikit-learn": solver(sklearn.linear_model.MultiTaskLasso)},
    )


def slope(folder):
    A, b = inputs.sparse_regression()
    weights = scipy.special.ndtri(1 - 0.1 * np.arange(1, A.shape[1] + 1) / (2 * A.shape[1]))
    weights *= (np.sort(np.abs(b @ A))[::-1].cumsum() / weights.cumsum()).max() / 10
    by_columns = np.asfortranarray(A)

    def solve(tol):
        model = sortedl1.Slope(lam=weights / len(b), alpha=1.0, fit_intercept=False, tol=tol)
        return np.ravel(model.fit(by_columns, b).coef_)

    return compare(
        "SLOPE, 500 × 10,000",
        lambda: ts.LeastSquares(A, b) + ts.SortedL1(weights),
        lambda x: _squares(A, b, x) + np.sort(np.abs(x))[::-1] @ weights,
        {"sortedl1": (solve, STEPS)},
    )


def _lasso(work, A, b, share, peers):
    weight = np.abs(b @ A).max() / share
    by_columns = scipy.sparse.csc_matrix(A) if scipy.sparse.issparse(A) else np.asfortranarray(A)

    def solver(model, **options):
        def solve(tol):
            return model(weight / len(b), tol=tol, fit_intercept=False, **options).fit(by_columns, b).coef_

        return solve, STEPS

    return compare(
        work,
        lambda: ts.LeastSquares(by_columns, b) + ts.L1(weight),
        lambda x: _squares(A, b, x) + weight * np.abs(x).sum(),
        {name: solver(model, **options) for name, (model, options) in peers.items()},
    )


def text(folder):
    peers = {"skglm": (skglm.Lasso, {}), "celer": (celer.Lasso, {})}
    return _lasso("Lasso on word counts, 10,000 × 50,000", *inputs.word_counts(), 50, peers)


def tall_fits(folder):
    A, b = inputs.tall_regression(100_000, 100)
    y, peers = np.sign(b), {"scikit-learn, with a Gram matrix": (sklearn.linear_model.Lasso, {"precompute": True})}

    def solver(name):
        model = sklearn.linear_model.LogisticRegression
        return lambda tol: model(solver=name, tol=tol, fit_intercept=False).fit(A, y).coef_[0], STEPS

    return _lasso("Tall lasso, 100,000 × 100", A, b, 100, peers) + compare(
        "Tall ridge logistic, 100,000 × 100",
        lambda: ts.Logistic(A, y) + ts.SquaredL2(),
        lambda x: np.logaddexp(0, -y * (A @ x)).sum() + 0.5 * x @ x,
        {f"scikit-learn, {name}": solver(name) for name in ("newton-cholesky", "lbfgs")},
    )


def poisson(folder):
    A, counts = inputs.counts()
    by_columns, weight = np.asfortranarray(A), np.abs((counts - 1) @ A).max() / 10

    def solve(tol):
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False)
        parts = skglm.datafits.Poisson(), skglm.penalties.L1(weight / len(counts))
        return np.ravel(skglm.GeneralizedLinearEstimator(*parts, solver).fit(by_columns, counts).coef_)

    return compare(
        "Poisson lasso, 1,000 × 5,000",
        lambda: ts.Poisson(by_columns, counts) + ts.L1(weight),
        lambda x: np.sum(np.exp(A @ x) - counts * (A @ x)) + weight * np.abs(x).sum(),
        {"skglm": (solve, STEPS)},
    )


def cross_validation(folder):
    """Each must choose the same penalty, and fit it to the same accuracy. The folds' fits are at each one's default."""
    import trisplit.sklearn

    note("Cross-validated lasso")
    A, b = inputs.sparse_regression(300, 2000)
    options = {"alphas": np.abs((b - b.mean()) @ A).max() / len(b) * np.geomspace(1, 0.01, 50), "cv": 5}

    def value(model):
        return np.mean((model.predict(A) - b) ** 2) / 2 + model.alpha_ * np.abs(model.coef_).sum()

    optimum = value(sklearn.linear_model.LassoCV(tol=1e-10, max_iter=10**5, **options).fit(A, b))

    def error(model):
        return abs(value(model) / optimum - 1)

    def peer(model):
        return loosest(lambda tol: model(tol=tol, max_iter=10**4, **options).fit(A, b), STEPS[2:], error)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contenders = {"scikit-learn": peer(sklearn.linear_model.LassoCV)}
        contenders["trisplit"] = lambda: trisplit.sklearn.SplitRegressorCV(ts.L1(), **options).fit(A, b)
        return [row("Lasso, 300 × 2,000, 50 penalties and 5 folds", race(contenders, error, budget=3))]


def isotonic(folder):
    z = np.linspace(0, 5, 10**6) + np.random.default_rng(0).standard_normal(10**6)
    return compare(
        "Isotonic regression, a million points",
        lambda: ts.SquaredDistance(z) + ts.Monotone(),
        lambda x: 0.5 * np.sum((x - z) ** 2),
        {"SciPy": (lambda _: scipy.optimize.isotonic_regression(z).x, [None])},
    )


def _race_with_rows(work, ours, peers, value, A, b):
    """The error covers the equations Ax = b too."""
    note(work)
    optimum = value(ours(1e-8))

    def error(x):
        return max(abs(value(x) / optimum - 1), np.abs(A @ np.ravel(x) - b).max() / b.max())

    contenders = {name: loosest(solve, settings, error) for name, (solve, settings) in peers.items()}
    return [row(work, race(contenders | {"trisplit": lambda: ours(1e-6)}, error, budget=3))]


def transport(folder):
    C, A, b = inputs.transport(150)
    size, temperature = len(C), 0.02

    def highs(method):
        return lambda _: scipy.optimize.linprog(C.ravel(), A_eq=A, b_eq=b, method=method).x, [None]

    def sinkhorn(tol):
        kernel, right = np.exp(-C / temperature), np.ones(size)
        while True:
            left = b[:size] / (kernel @ right)
            right, before = b[size:] / (left @ kernel), right
            if np.abs(right / before - 1).max() <= tol:
                return left[:, None] * kernel * right

    return _race_with_rows(
        "Transport, 150 × 150",
        lambda tol: ts.minimize(ts.Linear(C.ravel()) + ts.NonNegative() + ts.Affine(A, b), tol=tol).x,
        {"HiGHS, simplex": highs("highs-ds"), "HiGHS, interior point": highs("highs-ipm")},
        lambda x: C.ravel() @ x,
        A,
        b,
    ) + _race_with_rows(
        "Entropic transport, 150 × 150",
        lambda tol: ts.minimize(ts.Linear(C.ravel()) + ts.Entropy(temperature) + ts.Affine(A, b), tol=tol).x,
        {"Sinkhorn's iteration": (sinkhorn, TOLERANCES)},
        lambda x: C.ravel() @ np.ravel(x) + temperature * scipy.special.xlogy(x, x).sum(),
        A,
        b,
    )


def control(folder):
    """Twenty problems in turn, each from the state that the last one leads to."""
    note("Control")
    weights, A, limits, targets = inputs.control()
    rows = scipy.sparse.vstack([A, scipy.sparse.eye_array(A.shape[1])], "csc")

    def ours(tol=1e-6):
        cost, result, answers = ts.SquaredL2(weights) + ts.Box(-limits, limits), None, []
        for target in targets:
            result = ts.minimize(cost + ts.Box(target, target).of(A), tol=tol, warm_start=result)
            answers.append(result.x)
        return np.array(answers)

    def theirs(tol):
        solver, answers, P = osqp.OSQP(), [], scipy.sparse.csc_matrix(scipy.sparse.diags_array(weights))
        bounds = [(np.append(target, -limits), np.append(target, limits)) for target in targets]
        solver.setup(P, 0 * weights, scipy.sparse.csc_matrix(rows), *bounds[0], eps_abs=tol, eps_rel=tol, verbose=False)
        for lower, upper in bounds:
            solver.update(l=lower, u=upper)
            answers.append(solver.solve(raise_error=False).x.copy())
        return np.array(answers)

    optima = ours(1e-9) ** 2 @ weights

    def error(X):
        missed = max(np.abs(X @ A.T - targets).max(), (np.abs(X) - limits).max()) / np.abs(targets).max()
        return max(np.abs(X**2 @ weights / optima - 1).max(), missed)

    timings = race({"trisplit": ours, "OSQP, updated": loosest(theirs, TOLERANCES, error)}, error, budget=3)
    return [row(f"Control, {len(weights):,} variables, 20 solves", timings)]
