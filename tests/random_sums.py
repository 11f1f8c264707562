"""Seeded random sums of terms, each with the same problem written for CVXPY.

``python -m tests.random_sums [COUNT [FIRST_SEED]]`` runs the whole sweep; the tests run a slice of it.
"""

import sys
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import trisplit as ts

DESIGNS = ("plain", "ill-conditioned", "rank-deficient", "badly scaled", "correlated")


def design(rng, kind, rows, size):
    A = rng.standard_normal((rows, size))
    if kind == "ill-conditioned":
        left, values, right = np.linalg.svd(A, full_matrices=False)
        return (left * values[0] * np.logspace(0, -rng.uniform(2, 5), len(values))) @ right
    if kind == "rank-deficient":
        rank = max(1, min(rows, size) // 3)
        return A[:, :rank] @ rng.standard_normal((rank, size))
    if kind == "badly scaled":
        return A * 10.0 ** rng.uniform(-3, 3, size)
    return A + 5 * rng.standard_normal((rows, 1)) if kind == "correlated" else A


def losses(rng, A, x):
    """Each entry builds (term, CVXPY expression). All are bounded below."""
    rows, size = A.shape
    b = A @ (rng.standard_normal(size) * (rng.random(size) < 0.5)) + rng.standard_normal(rows)
    y = np.where(rng.random(rows) < 0.2, -1, 1) * np.where(b > 0, 1, -1)
    margins = cp.multiply(y, A @ x)
    least_squares = lambda: (ts.LeastSquares(A, b), 0.5 * cp.sum_squares(A @ x - b))  # noqa: E731
    ridge = ts.SquaredL2(0.01), 0.005 * cp.sum_squares(x)  # Separable labels have no minimiser without it.
    return [
        least_squares,
        least_squares,
        least_squares,
        lambda: (ts.Quadratic(A.T @ A, -A.T @ b), 0.5 * cp.sum_squares(A @ x) - (A.T @ b) @ x),
        lambda: (ts.Logistic(A, y) + ridge[0], cp.sum(cp.logistic(-margins)) + ridge[1]),
        lambda: (ts.HuberLoss(A, b, 1.0), 0.5 * cp.sum(cp.huber(A @ x - b, 1.0))),
        lambda: (ts.SquaredHinge(A, y), cp.sum_squares(cp.pos(1 - margins))),
        lambda: (ts.L1(center=b).of(A), cp.norm1(A @ x - b)),
        lambda: (ts.Hinge(y).of(A), cp.sum(cp.pos(1 - margins))),
        lambda: (ts.L2().of(A, -b), cp.norm2(A @ x - b)),
        lambda: (ts.SquaredDistance(A[0]), 0.5 * cp.sum_squares(x - A[0])),
    ]


def penalties(rng, x):
    size, weight = x.size, 10.0 ** rng.uniform(-2, 1)
    K, center = rng.standard_normal((size // 2, size)), rng.standard_normal(size)
    width, stride = rng.integers(3, 7), rng.integers(2, 6)
    groups = [list(range(i, min(i + width, size))) for i in range(0, size - 1, stride)]
    ranks = weight * np.linspace(1, 0.2, size)
    return [
        lambda: (weight * ts.L1(), weight * cp.norm1(x)),
        lambda: (ts.L1(weight, center), weight * cp.norm1(x - center)),
        lambda: (ts.L2(weight), weight * cp.norm2(x)),
        lambda: (ts.MaxNorm(weight), weight * cp.norm_inf(x)),
        lambda: (ts.ElasticNet(weight, weight), weight * (cp.norm1(x) + 0.5 * cp.sum_squares(x))),
        lambda: (ts.GroupL2(groups, weight), weight * sum(cp.norm2(x[g]) for g in groups)),
        lambda: (ts.TotalVariation(weight), weight * cp.norm1(cp.diff(x))),
        lambda: (ts.TrendFilter(weight), weight * cp.norm1(cp.diff(x, 2))),
        lambda: (ts.SortedL1(ranks), cp.dotsort(cp.abs(x), ranks)),
        lambda: (ts.L1(weight).of(K), weight * cp.norm1(K @ x)),
        lambda: (ts.Huber(0.5, weight), 0.5 * weight * cp.sum(cp.huber(x, 0.5))),
        lambda: (ts.Pinball(0.3, center, weight), weight * cp.sum(cp.maximum(0.3 * (center - x), 0.7 * (x - center)))),
    ]


def constraints(rng, x):
    """All contain one point of the simplex."""
    size = x.size
    inside = np.sort(rng.dirichlet(np.full(size, 5.0)))
    a, K = rng.standard_normal(size), rng.standard_normal((3, size))
    K = np.vstack([K, K[0] + K[1]])
    return [
        lambda: (ts.NonNegative(), [x >= 0]),
        lambda: (ts.Box(-0.5, 0.5), [x >= -0.5, x <= 0.5]),
        lambda: (ts.Simplex(), [x >= 0, cp.sum(x) == 1]),
        lambda: (ts.L2Ball(1.0), [cp.norm2(x) <= 1]),
        lambda: (ts.L1Ball(2.0), [cp.norm1(x) <= 2]),
        lambda: (ts.HalfSpace(a, a @ inside + 0.01), [a @ x <= a @ inside + 0.01]),
        lambda: (ts.Affine(K, K @ inside), [K[:3] @ x == K[:3] @ inside]),
        lambda: (ts.Monotone(), [cp.diff(x) >= 0]),
        lambda: (ts.Box(None, K @ inside + 0.1).of(K), [K @ x <= K @ inside + 0.1]),
    ]


@dataclass
class Case:
    objective: ts.Term
    problem: cp.Problem
    x: cp.Variable
    kind: str

    def measure(self, point):
        """CVXPY's own value of the objective there, and of the worst constraint violation."""
        self.x.value = point
        violation = max((np.max(c.violation()) for c in self.problem.constraints), default=0.0)
        return self.problem.objective.value, violation / max(1.0, np.abs(point).max())

    def optimum(self):
        """The least value at a feasible point that an interior-point or a conic solver finds."""
        tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        careful = {"equilibrate_max_scaling": 1e8, "equilibrate_min_scaling": 1e-8, "max_step_fraction": 0.7}
        attempts = [("CLARABEL", tight), ("CLARABEL", tight | careful), ("CLARABEL", {}), ("SCS", {"eps": 1e-9})]
        values = []
        for solver, settings in attempts:
            try:
                self.problem.solve(solver=solver, warm_start=False, **settings)
            except cp.SolverError:
                continue
            if self.x.value is not None:
                value, violation = self.measure(self.x.value)
                values += [value] if violation < 1e-7 else []
                if len(values) > 1 or (values and self.problem.status == "optimal"):
                    break
        return min(values, default=np.nan)


def random_case(seed):
    rng = np.random.default_rng(seed)
    size, kind = int(rng.integers(8, 60)), DESIGNS[seed % len(DESIGNS)]
    x = cp.Variable(size)
    A = design(rng, kind, int(size * rng.uniform(0.6, 3)), size)
    term, expression = rng.choice(losses(rng, A, x))()
    terms, limits = [term], []
    for _ in range(rng.integers(1, 5)):
        if rng.random() < 0.6:
            term, penalty = rng.choice(penalties(rng, x))()
            expression = expression + penalty
        else:
            term, more = rng.choice(constraints(rng, x))()
            limits += more
        terms.append(term)
    objective = sum(terms[i] for i in rng.permutation(len(terms)))
    return Case(objective, cp.Problem(cp.Minimize(expression), limits), x, kind)


def outcome(seed):
    """The result, with its relative error in the objective and its violation, both measured by CVXPY."""
    case = random_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, optimum = ts.minimize(case.objective), case.optimum()
    value, violation = case.measure(result.x)
    # Relative error means nothing at an optimum of 0, so a sliver of the value at the origin stands in.
    scale = max(abs(optimum), 1e-9 * abs(case.measure(np.zeros(case.x.size))[0]), 1e-6)
    return result, (value - optimum) / scale, violation


def main(count=300, first=0):
    outcomes = {seed: outcome(seed) for seed in range(first, first + count)}
    for seed, (result, error, violation) in outcomes.items():
        if not (result.success and abs(error) <= 1e-5 and violation <= 1e-5):  # NaN: CVXPY found no answer.
            print(f"seed {seed}: {result.status}, error {error:.1e}, violation {violation:.1e}")
    converged = [(abs(error), violation) for result, error, violation in outcomes.values() if result.success]
    worst = np.nanmax(converged, axis=0)
    print(f"{len(converged)} of {count} converged; worst error {worst[0]:.1e}, worst violation {worst[1]:.1e}")
    print(f"median iterations: {np.median([result.n_iter for result, *_ in outcomes.values()]):.0f}")
    return int(worst.max() > 1e-4 or len(converged) < 0.97 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
