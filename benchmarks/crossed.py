"""Every loss with every penalty, on wide, tall and sparse data; and clumsy wordings beside neat ones."""

import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
import skglm
from skglm import datafits, penalties, solvers

import trisplit as ts
from benchmarks import inputs
from benchmarks.harness import duration, loosest, note, race, row
from reproduce.common import markdown

ACCURACY = 1e-6
# name: the term, the same of the predictions for CVXPY, its slope at 0, and skglm's data fit
LOSSES = {
    "squares": (ts.LeastSquares, lambda z, b: cp.sum_squares(z - b) / 2, lambda b: b, datafits.Quadratic),
    "Huber": (
        ts.HuberLoss,
        lambda z, b: cp.sum(cp.huber(z - b)) / 2,
        lambda b: b.clip(-1, 1),
        lambda: datafits.Huber(1.0),
    ),
    "logistic": (ts.Logistic, lambda z, b: cp.sum(cp.logistic(-cp.multiply(b, z))), lambda b: b / 2, datafits.Logistic),
    "Poisson": (ts.Poisson, lambda z, b: cp.sum(cp.exp(z)) - b @ z, lambda b: b - 1, datafits.Poisson),
    "absolute": (lambda A, b: ts.L1(center=b).of(A), lambda z, b: cp.norm1(z - b), np.sign, None),
    "root": (lambda A, b: ts.L2().of(A, -b), lambda z, b: cp.norm2(z - b), lambda b: b / np.linalg.norm(b), None),
}
# name: from a weight and a size, the term; from a weight and x, the same for CVXPY, and its constraints
PENALTIES = {
    "L1": (lambda w, n: ts.L1(w), lambda w, x: (w * cp.norm1(x), [])),
    "elastic net, x ≥ 0": (
        lambda w, n: ts.L1(w) + ts.SquaredL2(w) + ts.NonNegative(),
        lambda w, x: (w * cp.norm1(x) + w * cp.sum_squares(x) / 2, [x >= 0]),
    ),
    "groups": (
        lambda w, n: ts.GroupL2(np.arange(n).reshape(-1, 5), 1.5 * w),
        lambda w, x: (1.5 * w * cp.sum(cp.norm(cp.reshape(x, (x.size // 5, 5), order="C"), axis=1)), []),
    ),
    "fused": (
        lambda w, n: ts.L1(w / 2) + ts.TotalVariation(w / 2),
        lambda w, x: (w / 2 * (cp.norm1(x) + cp.tv(x)), []),
    ),
    "L1 ball": (lambda w, n: ts.L1Ball(3.0), lambda w, x: (0, [cp.norm1(x) <= 3])),
    "simplex": (lambda w, n: ts.Simplex(2.0), lambda w, x: (0, [x >= 0, cp.sum(x) == 2])),
}


def _data(kind):
    rng = np.random.default_rng(0)
    if kind == "sparse":
        A = scipy.sparse.random_array((2000, 2000), density=0.003, rng=rng, data_sampler=rng.standard_normal)
        A = scipy.sparse.csc_matrix(A)
    else:
        A = np.asfortranarray(inputs.sparse_regression(*{"wide": (100, 1500), "tall": (3000, 40)}[kind])[0])
    signal = A @ (rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < max(0.02, 10 / A.shape[1])))
    signal, noise = np.clip(signal / signal.std(), -3, 3), rng.standard_normal(A.shape[0]) / 2
    return A, {"logistic": np.sign(signal + noise), "Poisson": 1.0 * rng.poisson(np.exp(signal)), None: signal + noise}


def _skglm(loss, penalty, A, b, weight):
    """Its solver for the pair, if it has one."""
    fit, alpha = LOSSES[loss][3], weight / len(b)
    if loss == "squares" and penalty == "groups":
        return lambda tol: skglm.GroupLasso(5, 1.5 * alpha, tol=tol, fit_intercept=False).fit(A, b).coef_
    if fit is None or penalty not in ("L1", "elastic net, x ≥ 0"):
        return None
    term = penalties.L1(alpha) if penalty == "L1" else penalties.L1_plus_L2(2 * alpha, 0.5, positive=True)
    solver = solvers.ProxNewton if loss in ("logistic", "Poisson") else solvers.AndersonCD
    model = skglm.GeneralizedLinearEstimator
    return lambda tol: np.ravel(model(fit(), term, solver(tol=tol, fit_intercept=False)).fit(A, b).coef_)


def _pair(loss, penalty, A, b):
    (term, written, slope, _), (limit, limit_written) = LOSSES[loss], PENALTIES[penalty]
    weight, x = np.abs(slope(b) @ A).max() / 5, cp.Variable(A.shape[1])
    cost, constraints = limit_written(weight, x)
    objective = written(A @ x, b) + cost

    def ours(tol=ACCURACY):
        return ts.minimize(term(A, b) + limit(weight, A.shape[1]), tol=tol, time_limit=30).x

    def measured(point):
        x.value = point
        return objective.value, max((np.max(each.violation()) for each in constraints), default=0)

    optimum = measured(ours(ACCURACY / 100))[0]

    def error(point):
        value, violation = measured(point)
        return max(abs(value / optimum - 1), violation)

    if (solve := _skglm(loss, penalty, A, b, weight)) is not None:
        timings = race({"trisplit": ours, "skglm": loosest(solve, np.logspace(-2, -12, 11), error)}, error, budget=0.3)
        if "skglm" in timings:
            return timings["trisplit"].seconds, "skglm", timings["skglm"].seconds
    seconds, started = race({"trisplit": ours}, error, budget=0.1)["trisplit"].seconds, time.perf_counter()
    try:
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_rel=ACCURACY, tol_feas=ACCURACY / 10)
    except cp.SolverError:
        return seconds, "Clarabel, which failed", time.perf_counter() - started
    return seconds, "CVXPY with Clarabel", time.perf_counter() - started


def crossed(folder, out):
    rows = []
    for kind in ("wide", "tall", "sparse"):
        A, targets = _data(kind)
        for loss in LOSSES:
            for penalty in PENALTIES:
                note(f"{kind}, {loss}, {penalty}")
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    ours, peer, theirs = _pair(loss, penalty, A, targets.get(loss, targets[None]))
                rows.append((theirs / ours, f"{kind}, {loss}, {penalty}", ours, peer, theirs))
    lines = [
        [work, duration(ours), peer, duration(theirs), f"{ratio:.3g}×"]
        for ratio, work, ours, peer, theirs in sorted(rows)
    ]
    for name, chosen in ("skglm", [r for r in rows if r[3] == "skglm"]), ("all", rows):
        mean = np.exp(np.mean(np.log([ratio for ratio, *_ in chosen])))
        lines.append([f"geometric mean of {len(chosen)}", "", name, "", f"{mean:.3g}×"])
    return markdown(["Work", "trisplit", "Peer", "Its time", "Speed-up"], lines)


def wordings(folder):
    """Each time includes building the sum."""
    rng, (A, b) = np.random.default_rng(0), inputs.sparse_regression(500, 5000)
    groups, weight, scales = np.arange(5000).reshape(-1, 10), np.abs(b @ A).max() / 10, rng.uniform(0.5, 2, 5000)
    G, h, z, Z = (
        rng.standard_normal((500, 100)),
        rng.random(500),
        rng.standard_normal(100),
        rng.standard_normal((1000, 30)),
    )
    B = rng.standard_normal((40, 1000))
    pairs = {
        "a term for each of 500 groups": (
            lambda: ts.LeastSquares(A, b) + sum(ts.L2(2 * weight).on(group) for group in groups),
            lambda: ts.LeastSquares(A, b) + ts.GroupL2(groups, 2 * weight),
        ),
        "a `HalfSpace` for each of 500 rows": (
            lambda: ts.SquaredDistance(z) + sum(map(ts.HalfSpace, G, h)),
            lambda: ts.SquaredDistance(z) + ts.Box(None, h).of(G),
        ),
        "`L1.of(diagonal)`": (
            lambda: ts.LeastSquares(A, b) + ts.L1(weight).of(scipy.sparse.diags_array(scales)),
            lambda: ts.LeastSquares(A, b) + ts.L1(weight * scales),
        ),
        "a term for each of 1,000 rows of a matrix": (
            lambda: ts.LeastSquares(B, Z[:40]) + sum(ts.L2(20.0).on(i) for i in range(1000)),
            lambda: ts.LeastSquares(B, Z[:40]) + ts.L2(20.0).along(1),
        ),
    }
    rows = []
    for work, (clumsy, neat) in pairs.items():
        zeros = ts.minimize(neat()).x == 0
        runs = {"trisplit": lambda f=clumsy: ts.minimize(f()), "the neat wording": lambda f=neat: ts.minimize(f())}
        rows.append(
            row(work, race(runs, lambda r, zeros=zeros: not r.success or ((r.x == 0) != zeros).any(), budget=2))
        )
    return rows
