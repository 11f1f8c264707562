"""CVXPY models as their users write them, through ``method="trisplit"``, SCS and Clarabel. Compiling is timed."""

import time
import warnings
from statistics import geometric_mean

import cvxpy as cp
import numpy as np
import scipy.sparse

import trisplit.cvxpy  # noqa: F401
from benchmarks import inputs
from benchmarks.harness import duration, in_a_process, note
from reproduce.common import markdown

ACCURACY = 1e-5
LIMIT = 40.0  # Seconds for one run of a peer.


def lasso(rng):
    (A, b), x, intercept = inputs.sparse_regression(300, 2000), cp.Variable(2000), cp.Variable()
    return cp.sum_squares(A @ x + intercept - b) / 2 + np.abs(b @ A).max() / 10 * cp.norm1(x), []


def group_lasso(rng):
    (A, b), x, intercept = inputs.sparse_regression(300, 2000), cp.Variable(2000), cp.Variable()
    groups = sum(cp.norm2(x[start : start + 10]) for start in range(0, 2000, 10))
    return cp.sum_squares(A @ x + intercept - b) / 2 + np.abs(b @ A).max() / 5 * groups, []


def logistic(rng):
    (A, b), x, intercept = inputs.sparse_regression(2000, 300), cp.Variable(300), cp.Variable()
    return cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x + intercept))) + 20 * cp.norm1(x), []


def softmax(rng):
    A, W = rng.standard_normal((1000, 50)), cp.Variable((50, 5))
    Y = np.eye(5)[(A @ rng.standard_normal((50, 5)) + 3 * rng.gumbel(size=(1000, 5))).argmax(1)]
    return cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(Y, A @ W)) + cp.sum_squares(W), []


def huber(rng):
    (A, b), x = inputs.tall_regression(3000, 100), cp.Variable(100)
    return cp.sum(cp.huber(A @ x - b - 20 * (rng.random(3000) < 0.05))), [x >= 0]


def support_vectors(rng):
    (A, b), x, intercept = inputs.tall_regression(3000, 50), cp.Variable(50), cp.Variable()
    return cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x + intercept))) + cp.sum_squares(x) / 2, []


def multi_task(rng):
    A, X = rng.standard_normal((100, 400)), cp.Variable((400, 10))
    B = A[:, :10] @ rng.standard_normal((10, 10)) + rng.standard_normal((100, 10))
    return cp.sum_squares(A @ X - B) / 2 + 60 * cp.sum(cp.norm(X, 2, axis=1)), []


def robust_pca(rng, size=80):
    Z = rng.standard_normal((size, 4)) @ rng.standard_normal((4, size)) + 10 * (rng.random((size, size)) < 0.05)
    L, S = cp.Variable((size, size)), cp.Variable((size, size))
    return cp.normNuc(L) + cp.sum(cp.abs(S)) / np.sqrt(size), [L + S == Z]


def completion(rng, size=100):
    Z = rng.standard_normal((size, 4)) @ rng.standard_normal((4, size)) + rng.standard_normal((size, size)) / 3
    X, is_seen = cp.Variable((size, size)), rng.random((size, size)) < 0.3
    return cp.sum_squares(cp.multiply(is_seen, X - Z)) / 2 + 3 * cp.normNuc(X), []


def covariance_selection(rng, size=80):
    truth = np.eye(size) + 0.4 * (np.eye(size, k=1) + np.eye(size, k=-1))
    S = np.cov(rng.multivariate_normal(np.zeros(size), np.linalg.inv(truth), 300), rowvar=False)
    X = cp.Variable((size, size), symmetric=True)
    return -cp.log_det(X) + cp.trace(S @ X) + 0.1 * cp.sum(cp.abs(X)), []


def denoising(rng, size=128):
    i, j = np.indices((size, size))
    image, X = (np.hypot(i - 50, j - 60) < 30) + 0.5 * (j > 90) + rng.normal(0, 0.2, i.shape), cp.Variable(i.shape)
    return cp.sum_squares(X - image) / 2 + 0.2 * cp.tv(X), []


def steps(rng, size=50_000):
    z, x = np.repeat(rng.standard_normal(size // 500), 500) + rng.standard_normal(size), cp.Variable(size)
    return cp.sum_squares(x - z) / 2 + 10 * cp.tv(x), []


def factor_portfolio(rng, size=3000):
    F, risks, means = rng.normal(0, 0.03, (size, 30)), rng.uniform(0.1, 0.4, size), rng.normal(0.05, 0.03, size)
    w = cp.Variable(size)
    risk = cp.sum_squares(F.T @ w) + cp.sum_squares(cp.multiply(risks, w))
    return 5 * risk - means @ w, [cp.sum(w) == 1, w >= 0, w <= 0.02]


def correlation(rng, size=100):
    Z, X = rng.uniform(-1, 1, (size, size)), cp.Variable((size, size), PSD=True)
    return cp.sum_squares(X - (Z + Z.T) / 2), [cp.diag(X) == 1]


def small_lp(rng):
    A, x = rng.random((15, 10)), cp.Variable(10)
    return -rng.random(10) @ x, [A @ x <= 1, x >= 0]


def small_qp(rng):
    R, A, x = rng.standard_normal((20, 20)), rng.standard_normal((10, 20)), cp.Variable(20)
    return cp.quad_form(x, R @ R.T) + rng.standard_normal(20) @ x, [A @ x <= 1, cp.sum(x) == 1]


def small_socp(rng):
    x = cp.Variable(10)
    cones = [cp.norm2(rng.standard_normal((5, 10)) @ x) <= rng.standard_normal(10) @ x + 3 for _ in range(4)]
    return rng.standard_normal(10) @ x, cones


def small_sdp(rng):
    C, X = rng.standard_normal((6, 6)), cp.Variable((6, 6), PSD=True)
    return cp.trace(C @ X), [cp.trace(X) == 1, X[0, 1] == 0.1, X[2, 2] >= 0.2]


def sparse_lp(rng):
    A, x = scipy.sparse.random_array((100, 200), density=0.05, rng=rng, format="csr"), cp.Variable(200)
    return rng.random(200) @ x, [A @ x == A @ rng.random(200), x >= 0]


STRUCTURED = {
    "Lasso with an intercept, 300 × 2,000": lasso,
    "Group lasso with an intercept, 200 groups": group_lasso,
    "L1 logistic, 2,000 × 300": logistic,
    "Softmax, 1,000 × 50, 5 classes": softmax,
    "Non-negative Huber fit, 3,000 × 100": huber,
    "Linear SVM, 3,000 × 50": support_vectors,
    "Multi-task lasso, 100 × 400, 10 tasks": multi_task,
    "Robust PCA, 80 × 80": robust_pca,
    "Completion, 100 × 100": completion,
    "Covariance selection, 80 variables": covariance_selection,
    "TV denoising, 128 × 128": denoising,
    "TV of 50,000 points": steps,
    "Factor portfolio, 3,000 assets": factor_portfolio,
    "Nearest correlation, 100 rows": correlation,
}
SMALL = {"LP": small_lp, "QP": small_qp, "SOCP": small_socp, "SDP": small_sdp, "Sparse LP, 100 × 200": sparse_lp}
PEERS = {"SCS": ("eps_abs", "eps_rel"), "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas")}


def _run(build, **options):
    """The median time of fresh models, the objective at the answer, and the worst violation."""
    times = []
    while len(times) < 15 and sum(times) < 0.5:
        value, constraints = build(np.random.default_rng(0))
        problem, started = cp.Problem(cp.Minimize(value), constraints), time.perf_counter()
        problem.solve(**options)
        times.append(time.perf_counter() - started)
    violation = max((np.max(each.violation()) for each in constraints), default=0)
    return float(np.median(times)), float(value.value), violation


def _line(work, build, peers):
    note(work)
    optimum = _run(build, method="trisplit", tol=ACCURACY / 100)[1]

    def passes(run):
        return max(abs(run[1] / optimum - 1), run[2]) <= ACCURACY

    ours, best = _run(build, method="trisplit", tol=ACCURACY), (LIMIT, "neither")
    assert passes(ours)
    for peer in peers:
        for tol in np.logspace(-3, -8, 6):
            options = dict.fromkeys(PEERS[peer], tol) | {"solver": peer}
            if (run := in_a_process(lambda options=options: _run(build, **options), best[0] + 2)) is None:
                break
            if passes(run):
                best = min(best, (run[0], peer.replace("CLARABEL", "Clarabel")))
                break
    note(f"  {duration(ours[0])}, {best[1]} {duration(best[0])}")
    return best[0] / ours[0], [work, duration(ours[0]), best[1], duration(best[0]), f"{best[0] / ours[0]:.3g}×"]


def models(folder, out):
    lines = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for cases, peers in (STRUCTURED, list(PEERS)), (SMALL, ["CLARABEL"]):
            ratios, found = zip(*(_line(work, build, peers) for work, build in cases.items()))
            lines += [*found, [f"geometric mean of those {len(found)}", "", "", "", f"{geometric_mean(ratios):.3g}×"]]
    return markdown(["Model", "trisplit", "Peer", "Its time", "Speed-up"], lines)
