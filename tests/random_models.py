"""Seeded DCP models over CVXPY's atoms, solved through both doors and judged by Clarabel.

``python -m tests.random_models [COUNT [FIRST_SEED]]`` runs the whole sweep; the tests run a slice of it.
"""

import collections
import multiprocessing
import sys
import warnings

import cvxpy as cp
import numpy as np

from trisplit.cvxpy import TRISPLIT

DOORS = {"tree": {"method": "trisplit"}, "conic": {"solver": TRISPLIT()}}
W = np.array([0.5, 1.0, 2.0, 1.5])
# Each is a convex scalar, of a vector v of 4, a 3 × 4 matrix M or a symmetric 3 × 3 matrix S. All are finite near 0.
ATOMS = {
    "abs": lambda v, M, S: W @ cp.abs(v),
    "square": lambda v, M, S: cp.sum(cp.multiply(W, cp.square(v))),
    "power": lambda v, M, S: cp.sum(cp.power(v, 4)) + cp.sum(cp.power(v + 3, 1.5)),
    "sqrt": lambda v, M, S: -cp.sum(cp.sqrt(v + 3)),
    "inv_pos": lambda v, M, S: cp.sum(cp.inv_pos(v + 3)),
    "huber": lambda v, M, S: cp.sum(cp.huber(M, 0.5)),
    "logistic": lambda v, M, S: W @ cp.logistic(v) + cp.sum(cp.logistic(M)),
    "exp": lambda v, M, S: cp.sum(cp.exp(v)),
    "xexp": lambda v, M, S: cp.sum(cp.xexp(cp.pos(v))),
    "log": lambda v, M, S: -(W - 0.5) @ cp.log(v + 3),
    "log1p": lambda v, M, S: -cp.sum(cp.log1p(v + 2)),
    "entr": lambda v, M, S: -cp.sum(cp.entr(M + 3)),
    "kl_div": lambda v, M, S: cp.sum(cp.kl_div(v + 3, W)) + cp.sum(cp.kl_div(W, v + 3)),
    "rel_entr": lambda v, M, S: cp.sum(cp.rel_entr(v + 3, M[0] + 3)),
    "loggamma": lambda v, M, S: cp.sum(cp.loggamma(v + 3)),
    "log_normcdf": lambda v, M, S: -cp.sum(cp.log_normcdf(v)),
    "pos and neg": lambda v, M, S: cp.sum(cp.pos(v)) + 2 * cp.sum(cp.neg(M)) + cp.sum(cp.scalene(v, 1, 2)),
    "maximum": lambda v, M, S: cp.sum(cp.maximum(v, W - 1)) + cp.sum(cp.maximum(v, M[1], 0.2)),
    "minimum": lambda v, M, S: -cp.sum(cp.minimum(0.3, M)),
    "norm1": lambda v, M, S: cp.norm1(v) + W @ cp.norm(M, 1, axis=0),
    "norm2": lambda v, M, S: cp.norm2(v) + cp.norm(M, "fro"),
    "norm2 along": lambda v, M, S: W @ cp.norm(M, 2, axis=0) + cp.mixed_norm(M, 2, 1),
    "norm_inf": lambda v, M, S: cp.norm_inf(v) + cp.sum(cp.norm(M, "inf", axis=1)),
    "a norm": lambda v, M, S: cp.norm2(v),
    "an l1 norm": lambda v, M, S: cp.norm1(M),
    "pnorm": lambda v, M, S: cp.pnorm(v, 3) - cp.pnorm(v + 3, 0.5) / 4,
    "sum_squares": lambda v, M, S: cp.sum_squares(M),
    "nested": lambda v, M, S: cp.sum_squares(cp.pos(v)) + cp.square(cp.norm2(v)) + cp.max(cp.abs(M)),
    "quad_over_lin": lambda v, M, S: cp.quad_over_lin(v, M[0, 0] + 3),
    "quad_form": lambda v, M, S: cp.quad_form(v, np.minimum.outer(W, W)),
    "matrix_frac": lambda v, M, S: cp.matrix_frac(v[:3], S + 6 * np.eye(3)),
    "log_sum_exp": lambda v, M, S: cp.log_sum_exp(v) + W @ cp.log_sum_exp(M, axis=0),
    "max and min": lambda v, M, S: cp.sum(cp.max(M, axis=1)) - cp.min(v),
    "ptp": lambda v, M, S: cp.ptp(v) + cp.sum(cp.cummax(v)),
    "sum_largest": lambda v, M, S: cp.sum_largest(v, 2) - cp.sum_smallest(M, 3),
    "cvar": lambda v, M, S: cp.cvar(v, 0.6),
    "dotsort": lambda v, M, S: cp.dotsort(v, W[:3]),
    "std and var": lambda v, M, S: cp.std(v) + cp.var(M),
    "tv": lambda v, M, S: cp.tv(v) + cp.tv(M),
    "geo_mean": lambda v, M, S: -cp.geo_mean(v + 3, [1, 2, 1, 3]),
    "harmonic_mean": lambda v, M, S: -cp.harmonic_mean(v + 3),
    "inv_prod": lambda v, M, S: cp.inv_prod(v[:2] + 3),
    "normNuc": lambda v, M, S: cp.normNuc(M),
    "sigma_max": lambda v, M, S: cp.sigma_max(M),
    "lambda_max": lambda v, M, S: cp.lambda_max(S) - cp.lambda_min(S),
    "lambda_sum": lambda v, M, S: cp.lambda_sum_largest(S, 2) - cp.lambda_sum_smallest(S, 2),
    "log_det": lambda v, M, S: -cp.log_det(S + 6 * np.eye(3)),
    "tr_inv": lambda v, M, S: cp.tr_inv(S + 6 * np.eye(3)),
    "von_neumann_entr": lambda v, M, S: -cp.von_neumann_entr(S + 6 * np.eye(3)),
    "complex": lambda v, M, S: cp.norm1(v + 1j * M[0]),
}
VECTORS = [
    lambda rng, x, X, t: rng.standard_normal((4, 6)) @ x / 2 + t,
    lambda rng, x, X, t: x[1:5],
    lambda rng, x, X, t: -x[[0, 5, 2, 2]] + cp.sum(X, axis=0) / 2,
    lambda rng, x, X, t: cp.cumsum(x[:4]) / 2,
    lambda rng, x, X, t: cp.hstack([cp.diff(x)[:2], cp.reshape(t, (1,), order="F"), cp.diag(X[:, :3])[:1]]),
    lambda rng, x, X, t: rng.standard_normal(3) @ X / 2,
    lambda rng, x, X, t: cp.convolve(np.array([0.5, -0.5]), x[:3]) + cp.trace(X[:, 1:]) / 2,
]
MATRICES = [
    lambda rng, x, X, t: X,
    lambda rng, x, X, t: rng.standard_normal((3, 3)) @ X / 2,
    lambda rng, x, X, t: -X @ rng.standard_normal((4, 4)) / 2 + t,
    lambda rng, x, X, t: cp.multiply(rng.standard_normal((3, 4)), X) + cp.vstack([x[:4], x[2:], x[1:5]]) / 2,
    lambda rng, x, X, t: (
        cp.reshape(X.T, (3, 4), order="F") + cp.kron(np.ones((1, 2)), cp.reshape(x, (3, 2), order="C"))
    ),
]


def random_model(seed):
    """The problem, and the names of its atoms. Most have a feasible point near 0 and a strongly convex objective."""
    rng = np.random.default_rng([seed, 22])
    x = cp.Variable(6, **[{}, {}, {"nonneg": True}, {"bounds": [-0.3, 0.4]}][rng.integers(4)])
    X, t = cp.Variable((3, 4)), cp.Variable()
    S = cp.Variable((3, 3), **[{"symmetric": True}, {"PSD": True}, {"NSD": True}][rng.integers(3)])

    def arguments():
        v, M = (forms[rng.integers(len(forms))](rng, x, X, t) for forms in (VECTORS, MATRICES))
        return v + rng.uniform(-0.3, 0.3, 4), M + rng.uniform(-0.3, 0.3, (3, 4)) * rng.integers(2), S + 0.1 * np.eye(3)

    names = [list(ATOMS)[seed % len(ATOMS)], *rng.choice(list(ATOMS), rng.integers(3))]
    variables, kind = (x, X, t, S), rng.choice(["solvable"] * 8 + ["infeasible", "unbounded"])
    objective = sum(cp.sum_squares(each - rng.standard_normal(each.shape)) for each in variables) / 2
    for each in variables:
        each.value = np.zeros(each.shape)
    constraints = []
    for name in names:
        atom = ATOMS[name](*arguments())
        if rng.random() < 0.6:
            objective = objective + rng.uniform(0.2, 1) * atom
        else:
            constraints.append(atom <= float(np.real(atom.value)) + rng.uniform(0.3, 1))
    v, M, _ = arguments()
    cones = [
        v <= 0.5,
        rng.standard_normal(12) @ cp.vec(X, order="F") + t == 0,
        cp.SOC(1.2 + v[:3], M, axis=1),
        cp.ExpCone(M[0], 1 + M[1], 3 + v),
        cp.PowCone3D(1 + M[0], 1 + M[1], v, W / 2.5),
        cp.ExpCone(M[:2, :2], 1 + M[:2, 2:], 2 + M[1:, 1:3]),
        cp.PowCone3D(1 + M[:2, :2], 1 + M[:2, 2:], M[1:, 1:3], W.reshape(2, 2) / 2.5),
        S + M[:, :3] + 1.5 * np.eye(3) >> 0,
    ]
    constraints += [cones[place] for place in rng.choice(len(cones), rng.integers(3), replace=False)]
    if kind == "infeasible":
        constraints += [cp.norm2(X) <= 1, X[0, 0] + X[1, 1] >= 2.5]
    elif kind == "unbounded":
        objective = objective - cp.Variable(nonneg=True)
    return cp.Problem(cp.Minimize(objective) if rng.random() < 0.7 else cp.Maximize(-objective), constraints), names


def _answer(problem, **options):
    for each in problem.variables():  # CVXPY's reductions can fail on a variable that holds a value.
        each.value = None
    try:
        problem.solve(**options)
    except cp.SolverError:
        return "solver_error", None, None
    values = [value for each in problem.constraints for value in (dual.value for dual in each.dual_variables)]
    is_solved = problem.status == "optimal"
    return problem.status, problem.solution.opt_val, np.concatenate([[], *map(np.ravel, values)]) if is_solved else None


def outcomes(seed):
    """For each door: "agrees", "no verdict" if Clarabel has none, "unproved", or what is false."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem, names = random_model(seed)
        try:
            status, _, duals = _answer(problem, solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        except (ValueError, TypeError, NotImplementedError):  # CVXPY cannot reduce some mixtures of atoms.
            return seed, names, dict.fromkeys(DOORS, "no verdict")
        value, found = problem.value, {}
        for door, options in DOORS.items():
            ours, _, our_duals = _answer(problem, warm_start=False, time_limit=10, **options)
            if status not in ("optimal", "infeasible", "unbounded"):
                found[door] = "no verdict"
            elif ours not in ("optimal", "infeasible", "unbounded"):
                found[door] = "unproved"
            elif ours != status:
                found[door] = f"false status {ours}"
            elif status == "optimal" and not abs(problem.value - value) <= 1e-5 * max(abs(value), 1):
                found[door] = "false value"
            elif status == "optimal" and not np.allclose(our_duals, duals, rtol=1e-2, atol=1e-2):
                found[door] = "false duals"
            else:
                found[door] = "agrees"
    return seed, names, found


def main(count=2000, first=0):
    with multiprocessing.Pool() as pool:
        results = pool.map(outcomes, range(first, first + count), chunksize=5)
    for seed, names, found in results:
        if set(found.values()) - {"agrees", "no verdict"}:
            print(seed, *names, found)
    counts = {door: collections.Counter(found[door] for _, _, found in results) for door in DOORS}
    print(*(f"{door}: {dict(count)}" for door, count in counts.items()), sep="\n")
    return int(any(verdict.startswith("false") for count in counts.values() for verdict in count))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
