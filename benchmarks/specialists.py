"""Plain sums of terms, each against the solver that was written for that one problem."""

import warnings

import celer
import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import skimage
import sklearn.covariance
import sklearn.linear_model
import sklearn.svm
import statsmodels.api

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import loosest, note, race, row

TOLERANCES = np.logspace(-1, -10, 19)


def compare(work, build, value, peers, variant=None, level=1e-6):
    """``build()`` makes trisplit's sum, inside the timing. ``peers`` maps a name to (solve, its settings).

    The optimum is the least value that trisplit or a peer finds at a tight setting. ``variant`` is a
    name and a constraint that the peer cannot take; that sum is timed beside the plain one.
    """
    note(work)
    reference = ts.minimize(build(), tol=level / 100)
    optimum = value(reference.x)
    assert abs(optimum - reference.objective) <= 1e-9 * abs(optimum)

    def error(x):
        return abs(value(x) / optimum - 1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contenders = {name: loosest(solve, settings, error, level) for name, (solve, settings) in peers.items()}
        contenders["trisplit"] = lambda: ts.minimize(build(), tol=level).x
        rows = [row(work, race(contenders, error, level, budget=3))]
    if variant is not None:
        name, constraint = variant
        assert constraint(reference.x) == np.inf, "the constraint must bind"
        runs = {
            "trisplit": lambda: ts.minimize(build() + constraint),
            "the plain problem": lambda: ts.minimize(build()),
        }
        rows.append(row(f"the same, {name}", race(runs, lambda result: not result.success, budget=2)))
    return rows


def lasso(folder):
    A, b = inputs.sparse_regression()
    by_columns, largest, rows = np.asfortranarray(A), np.abs(b @ A).max(), []
    for share in (10, 100):
        weight = largest / share

        def solve(tol, weight=weight):
            return celer.Lasso(weight / len(b), tol=tol, fit_intercept=False).fit(by_columns, b).coef_

        rows += compare(
            f"Lasso, 500 × 10,000, λmax/{share}",
            lambda weight=weight: ts.LeastSquares(A, b) + ts.L1(weight),
            lambda x, weight=weight: 0.5 * np.sum((A @ x - b) ** 2) + weight * np.abs(x).sum(),
            {"celer": (solve, TOLERANCES)},
            ("within ±1", ts.Box(-1, 1)),
        )
    return rows


def lasso_path(folder):
    note("Lasso path")
    A, b = inputs.sparse_regression()
    by_columns, weights = np.asfortranarray(A), np.abs(b @ A).max() * np.geomspace(1, 0.01, 50)

    def ours(tol=1e-6):
        fit = ts.LeastSquares(A, b)
        return np.array([r.x for r in ts.minimize_path(lambda weight: fit + ts.L1(weight), weights, tol=tol)])

    def theirs(tol):
        return celer.celer_path(by_columns, b, "lasso", alphas=weights / len(b), tol=tol, prune=True)[1].T

    def values(path):
        return 0.5 * np.sum((path @ A.T - b) ** 2, axis=1) + weights * np.abs(path).sum(axis=1)

    optima = values(ours(1e-9))

    def error(path):
        return np.abs(values(path) / optima - 1).max()

    timings = race({"trisplit": ours, "celer": loosest(theirs, TOLERANCES[4:], error)}, error, budget=3)
    return [row("Lasso path, 50 penalties to λmax/100", timings)]


def logistic(folder):
    A, y = inputs.sparse_classes()
    weight = np.abs(y @ A).max() / 2 / 20

    def solve(tol):
        options = {"l1_ratio": 1, "C": 1 / weight, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return sklearn.linear_model.LogisticRegression(tol=tol, max_iter=1000, **options).fit(A, y).coef_[0]

    return compare(
        "L1 logistic, 10,000 × 30,000, sparse",
        lambda: ts.Logistic(A, y) + ts.L1(weight),
        lambda x: np.logaddexp(0, -y * (A @ x)).sum() + weight * np.abs(x).sum(),
        {"liblinear": (solve, TOLERANCES)},
    )


def deconvolution(folder):
    A, b = inputs.spikes()
    return compare(
        "Non-negative deconvolution, 400 × 200",
        lambda: ts.LeastSquares(A, b) + ts.NonNegative(),
        lambda x: 0.5 * np.sum((A @ x.clip(0) - b) ** 2),
        {"SciPy's nnls": (lambda _: scipy.optimize.nnls(A, b)[0], [None])},
    )


def trend(folder):
    z, weight = inputs.broken_line(), 2000.0

    def solve(tol):
        x = cp.Variable(len(z))
        problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - z) + weight * cp.norm1(cp.diff(x, 2))))
        problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return x.value

    return compare(
        "Linear trend filter, 20,000 points",
        lambda: ts.SquaredDistance(z) + ts.TrendFilter(weight),
        lambda x: 0.5 * np.sum((x - z) ** 2) + weight * np.abs(np.diff(x, 2)).sum(),
        {"CVXPY with Clarabel": (solve, [1e-5, 1e-6, 1e-7, 1e-8])},
        ("within the data's 10th and 90th percentiles", ts.Box(*np.quantile(z, [0.1, 0.9]))),
    )


def graphical(folder):
    S, weight = inputs.sample_covariance(), 0.1
    off_diagonal = weight * (1 - np.eye(len(S)))

    def solve(tol):
        return sklearn.covariance.graphical_lasso(S, weight, tol=tol, enet_tol=tol / 10)[1]

    return compare(
        "Graphical lasso, 200 variables",
        lambda: ts.NegLogDet() + ts.Linear(S) + ts.L1(off_diagonal),
        lambda x: np.sum(S * x + off_diagonal * np.abs(x)) - np.linalg.slogdet(x)[1],
        {"scikit-learn": (solve, TOLERANCES[:13])},
    )


def denoising(folder):
    """The photograph is scikit-image's `camera` (CC0), with synthetic noise. The peer's 500 iterations are fixed."""
    note("TV denoising")
    image = skimage.data.camera() / 255 + 0.1 * np.random.default_rng(0).standard_normal((512, 512))

    def value(x):
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return 0.5 * np.sum((x - image) ** 2) + 0.1 * np.hypot(down, across).sum()

    def ours(tol=1e-4):
        return ts.minimize(ts.SquaredDistance(image) + ts.TotalVariation(0.1, isotropic=True), tol=tol).x

    def theirs():
        return skimage.restoration.denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=500)

    optimum = value(ours(1e-5))
    errors = [value(solve()) / optimum - 1 for solve in (ours, theirs)]
    assert errors[0] <= 1e-4
    timings = race({"trisplit": ours, f"scikit-image, off by {errors[1]:.0e}": theirs}, lambda x: 0, budget=3)
    return [row("Isotropic TV denoising, 512 × 512, to 1e-4", timings)]


def tall(folder):
    A, b = inputs.tall_regression()
    y, quantile = np.sign(b), 0.75

    def regress(tol):
        return statsmodels.api.QuantReg(b, A).fit(quantile, p_tol=tol, max_iter=5000).params

    def separate(tol):
        options = {"loss": "hinge", "fit_intercept": False, "max_iter": 10**6, "random_state": 0}
        return sklearn.svm.LinearSVC(tol=tol, **options).fit(A, y).coef_[0]

    return compare(
        "Quantile regression, 5,000 × 50",
        lambda: ts.Pinball(quantile, b).of(A),
        lambda x: np.maximum(quantile * (b - A @ x), (quantile - 1) * (b - A @ x)).sum(),
        {"statsmodels": (regress, TOLERANCES)},
    ) + compare(
        "Linear SVM, 5,000 × 50",
        lambda: ts.Hinge(y).of(A) + ts.SquaredL2(),
        lambda x: np.maximum(1 - y * (A @ x), 0).sum() + 0.5 * x @ x,
        {"liblinear": (separate, TOLERANCES[:9])},
    )
