"""Seeded random sums of terms, each with the same problem written for CVXPY.

``python -m tests.random_sums [COUNT [FIRST_SEED]]`` runs the whole sweep; the tests run a slice of it.
"""

import sys
import warnings
from dataclasses import dataclass
from typing import NamedTuple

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


class Units:
    """trisplit gets the problem in the variable x / columns, with rows in units of their own. CVXPY gets it plain."""

    def __init__(self, seed, decades, size):
        self._rng, self._decades = np.random.default_rng([seed, 1]), decades
        self.columns = self.rows(size)

    def rows(self, count):
        return 10.0 ** self._rng.uniform(-self._decades, self._decades, count)

    def of(self, term):
        return term.of(np.diag(self.columns)) if self._decades else term

    def matrix(self, K):
        """The rescaled matrix, and its rows' factors."""
        rows = self.rows(len(K))
        return K * rows[:, None] * self.columns, rows


def losses(rng, A, x, units):
    """Each entry builds (term, CVXPY expression). All are bounded below."""
    rows, size = A.shape
    b = A @ (rng.standard_normal(size) * (rng.random(size) < 0.5)) + rng.standard_normal(rows)
    y = np.where(rng.random(rows) < 0.2, -1, 1) * np.where(b > 0, 1, -1)
    margins, c, (B, r) = cp.multiply(y, A @ x), units.columns, units.matrix(A)
    least_squares = lambda: (ts.LeastSquares(B, r * b, r**-2), 0.5 * cp.sum_squares(A @ x - b))  # noqa: E731
    ridge = ts.SquaredL2(0.01 * c**2), 0.005 * cp.sum_squares(x)  # Separable labels have no minimiser without it.
    C = A * c
    return [
        least_squares,
        least_squares,
        least_squares,
        lambda: (ts.Quadratic(C.T @ C, -C.T @ b), 0.5 * cp.sum_squares(A @ x) - (A.T @ b) @ x),
        lambda: (ts.Logistic(C, y) + ridge[0], cp.sum(cp.logistic(-margins)) + ridge[1]),
        lambda: (ts.HuberLoss(C, b, 1.0), 0.5 * cp.sum(cp.huber(A @ x - b, 1.0))),
        lambda: (ts.SquaredHinge(C, y), cp.sum_squares(cp.pos(1 - margins))),
        lambda: (ts.L1(1 / r, r * b).of(B), cp.norm1(A @ x - b)),
        lambda: (ts.Hinge(y).of(C), cp.sum(cp.pos(1 - margins))),
        lambda: (ts.L2().of(C, -b), cp.norm2(A @ x - b)),
        lambda: (ts.SquaredDistance(A[0] / c, c**2), 0.5 * cp.sum_squares(x - A[0])),
    ]


def penalties(rng, x, units):
    size, weight = x.size, 10.0 ** rng.uniform(-2, 1)
    K, center = rng.standard_normal((size // 2, size)), rng.standard_normal(size)
    width, stride = rng.integers(3, 7), rng.integers(2, 6)
    groups = [list(range(i, min(i + width, size))) for i in range(0, size - 1, stride)]
    ranks, c, (B, r), of = weight * np.linspace(1, 0.2, size), units.columns, units.matrix(K), units.of
    pinball = weight * cp.sum(cp.maximum(0.3 * (center - x), 0.7 * (x - center)))
    return [
        lambda: (of(weight * ts.L1()), weight * cp.norm1(x)),
        lambda: (ts.L1(weight * c, center / c), weight * cp.norm1(x - center)),
        lambda: (of(ts.L2(weight)), weight * cp.norm2(x)),
        lambda: (of(ts.MaxNorm(weight)), weight * cp.norm_inf(x)),
        lambda: (ts.ElasticNet(weight * c, weight * c**2), weight * (cp.norm1(x) + 0.5 * cp.sum_squares(x))),
        lambda: (of(ts.GroupL2(groups, weight)), weight * sum(cp.norm2(x[g]) for g in groups)),
        lambda: (of(ts.TotalVariation(weight)), weight * cp.norm1(cp.diff(x))),
        lambda: (of(ts.TrendFilter(weight)), weight * cp.norm1(cp.diff(x, 2))),
        lambda: (of(ts.SortedL1(ranks)), cp.dotsort(cp.abs(x), ranks)),
        lambda: (ts.L1(weight / r).of(B), weight * cp.norm1(K @ x)),
        lambda: (of(ts.Huber(0.5, weight)), 0.5 * weight * cp.sum(cp.huber(x, 0.5))),
        lambda: (ts.Pinball(0.3, center / c, weight * c), pinball),
    ]


def constraints(rng, x, units):
    """All contain one point of the simplex."""
    size = x.size
    inside = np.sort(rng.dirichlet(np.full(size, 5.0)))
    a, K = rng.standard_normal(size), rng.standard_normal((3, size))
    K = np.vstack([K, K[0] + K[1]])
    c, (B, r), of = units.columns, units.matrix(K), units.of
    return [
        lambda: (ts.NonNegative(), [x >= 0]),
        lambda: (ts.Box(-0.5 / c, 0.5 / c), [x >= -0.5, x <= 0.5]),
        lambda: (of(ts.Simplex()), [x >= 0, cp.sum(x) == 1]),
        lambda: (of(ts.L2Ball(1.0)), [cp.norm2(x) <= 1]),
        lambda: (of(ts.L1Ball(2.0)), [cp.norm1(x) <= 2]),
        lambda: (ts.HalfSpace(r[0] * a * c, r[0] * (a @ inside + 0.01)), [a @ x <= a @ inside + 0.01]),
        lambda: (ts.Affine(B, r * (K @ inside)), [K[:3] @ x == K[:3] @ inside]),
        lambda: (of(ts.Monotone()), [cp.diff(x) >= 0]),
        lambda: (ts.Box(None, r * (K @ inside + 0.1)).of(B), [K @ x <= K @ inside + 0.1]),
    ]


@dataclass
class Case:
    objective: ts.Term
    problem: cp.Problem
    x: cp.Variable
    columns: np.ndarray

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
                # What the reference gains by missing its constraints is given back, at its own prices.
                gained = sum(np.sum(np.abs(c.dual_value) * c.violation()) for c in self.problem.constraints)
                values += [value + gained] if violation < 1e-7 else []
                if len(values) > 1 or (values and self.problem.status == "optimal"):
                    break
        return min(values, default=np.nan)


def random_case(seed, decades=0):
    rng = np.random.default_rng(seed)
    size, kind = int(rng.integers(8, 60)), DESIGNS[seed % len(DESIGNS)]
    x, units = cp.Variable(size), Units(seed, decades, size)
    A = design(rng, kind, int(size * rng.uniform(0.6, 3)), size)
    term, expression = rng.choice(losses(rng, A, x, units))()
    terms, limits = [term], []
    for _ in range(rng.integers(1, 5)):
        if rng.random() < 0.6:
            term, penalty = rng.choice(penalties(rng, x, units))()
            expression = expression + penalty
        else:
            term, more = rng.choice(constraints(rng, x, units))()
            limits += more
        terms.append(term)
    objective = sum(terms[i] for i in rng.permutation(len(terms)))
    return Case(objective, cp.Problem(cp.Minimize(expression), limits), x, units.columns)


class Outcome(NamedTuple):
    """The result, with its relative error in the objective and its violation, both measured by CVXPY."""

    result: ts.Result
    error: float
    violation: float
    understated: float  # By how much the error exceeds the gap.

    @property
    def is_false(self):
        """Every case has a solution. The allowance of 1e-8 is for the reference's own error."""
        if self.result.status in ("infeasible", "diverged") or self.understated > 1e-8:
            return True
        return self.result.success and (self.result.gap is None or self.error > 1.01e-6 or self.violation > 1e-5)


def outcome(seed, decades=0, optimum=None):
    case = random_case(seed, decades)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, optimum = ts.minimize(case.objective), case.optimum() if optimum is None else optimum
    value, violation = case.measure(result.x * case.columns)
    # Relative error means nothing at an optimum of 0, so a sliver of the value at the origin stands in.
    scale = max(abs(optimum), 1e-6 * abs(case.measure(np.zeros(case.x.size))[0]), 1e-6)
    understated = 0.0 if result.gap is None else (value - optimum - result.gap) / scale
    return Outcome(result, (value - optimum) / scale, violation, understated)


def decades_of(seed):
    """One case in seven keeps its units, and the others are rescaled by up to 10^±1, …, 10^±6."""
    return seed % 7


def main(count=3000, first=0):
    outcomes = {seed: outcome(seed, decades_of(seed)) for seed in range(first, first + count)}
    for seed, found in outcomes.items():
        if found.is_false or not (found.result.success and abs(found.error) <= 1e-5):  # NaN: CVXPY found no answer.
            print(f"seed {seed}: {found}")
    converged = sum(found.result.success for found in outcomes.values())
    false = sum(found.is_false for found in outcomes.values())
    print(f"{converged} of {count} converged; {false} had a false status or an understated gap")
    print(f"median iterations: {np.median([found.result.n_iter for found in outcomes.values()]):.0f}")
    return int(false > 0 or converged < 0.995 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
