"""Each engine alone, with no other to cover for it; and what a result says about the engines."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import trisplit as ts
from trisplit.engines.active_set.engine import ActiveSetMethod
from trisplit.engines.augmented_lagrangian import AugmentedLagrangian
from trisplit.engines.dual_newton import DualNewton
from trisplit.engines.interior_point.engine import InteriorPoint
from trisplit.engines.lbfgs import LBFGS
from trisplit.engines.one_prox import OneProx
from trisplit.engines.proximal_newton.engine import ProximalNewton
from trisplit.engines.splitting.engine import Splitting
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.clock import Clock
from trisplit.linalg.curvature import FactoredCurvature
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.model.quadratic_program import QuadraticProgram, active_set_at

_rng = np.random.default_rng(19)
A, b, K = _rng.standard_normal((40, 12)), 3 * _rng.standard_normal(40), _rng.standard_normal((4, 12))
RETURNS, v = _rng.normal(1e-3, 0.02, (200, 20)), cp.Variable(12)
FIT, LOSS = ts.LeastSquares(A, b), cp.sum_squares(A @ v - b) / 2
PROGRAMS = {
    "bounds": (FIT + ts.Box(-0.2, 0.3), LOSS, [v >= -0.2, v <= 0.3]),
    "kinks and rows": (FIT + ts.L1(4.0) + ts.Box(None, 0.1).of(K), LOSS + 4 * cp.norm1(v), [K @ v <= 0.1]),
    "equations": (FIT + ts.NonNegative() + ts.Box(0.5, 0.5).of(K[:2]), LOSS, [v >= 0, K[:2] @ v == 0.5]),
}
SUMS = PROGRAMS | {
    "two proxes": (FIT + ts.MaxNorm(9.0) + ts.L1Ball(1.0), LOSS + 9 * cp.norm_inf(v), [cp.norm1(v) <= 1]),
    "a curved set": (FIT + ts.L1() + ts.L2Ball(0.3).of(K), LOSS + cp.norm1(v), [cp.norm2(K @ v) <= 0.3]),
}
SLOW = ts.LeastSquares(np.vander(np.linspace(0, 1, 50), 9), np.sin(np.linspace(0, 20, 50))) + ts.L1(1e-4)


def solution(variable, objective, constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return variable.value


def cold(objective):
    form = Problem(objective, (12,)).form
    points, duals = ([np.zeros(atom.shape) for atom in form.atoms] for _ in range(2))
    return KKTChoice(form, Clock()), form.with_gradients(PrimalDual(np.zeros(12), points, duals))


def reached(engine, count):
    with np.errstate(all="ignore"):
        steps = [step for step in itertools.islice(engine.steps(), count) if step.accepted]
    assert {step.engine for step in steps} == {engine.name}
    return steps[-1].unscale(steps[-1].x)


def engines(result):
    return [name for name, _ in itertools.groupby(record.engine for record in result.history)]


@pytest.mark.parametrize("name", SUMS)
def test_the_default_splitting(name):
    objective, *model = SUMS[name]
    engine = Splitting(Problem(objective, (12,)), None, np.zeros(12))
    np.testing.assert_allclose(reached(engine, 150), solution(v, *model), atol=2e-5)


@pytest.mark.parametrize("name", SUMS)
def test_the_augmented_lagrangian(name):
    objective, *model = SUMS[name]
    np.testing.assert_allclose(reached(AugmentedLagrangian(*cold(objective)), 50), solution(v, *model), atol=2e-5)


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_interior_point(name):
    objective, *model = PROGRAMS[name]
    np.testing.assert_allclose(reached(InteriorPoint(*cold(objective), 1e-9), 15), solution(v, *model), atol=1e-6)


def test_one_prox():
    problem = Problem(ts.SquaredDistance(b[:12], np.arange(1.0, 13)) + ts.L1(4.0) + ts.Box(-1, 2), (12,))
    expected = solution(v, np.arange(1.0, 13) @ cp.square(v - b[:12]) / 2 + 4 * cp.norm1(v), [v >= -1, v <= 2])
    assert OneProx.supports(problem)
    np.testing.assert_allclose(reached(OneProx(problem, np.zeros(12)), 1), expected, atol=1e-6)


FITS = {
    "squares": (ts.LeastSquares, lambda z, y: cp.sum_squares(z - y) / 2),
    "huber": (lambda A, y: ts.HuberLoss(A, y, 0.1), lambda z, y: cp.sum(cp.huber(z - y, 0.1)) / 2),
    "logistic": (ts.Logistic, lambda z, y: cp.sum(cp.logistic(-cp.multiply(y, z)))),
    "poisson": (lambda A, y: ts.Poisson(A, 1 + y), lambda z, y: cp.sum(cp.exp(z)) - (1 + y) @ z),
}
PENALTIES = {
    "a free entry": (ts.L1(0.5).on(slice(1, None)), lambda x: (0.5 * cp.norm1(x[1:]), [])),
    "bounds and a ridge": (
        ts.L1(0.3) + ts.SquaredL2(0.1) + ts.Box(-0.1, 0.2),
        lambda x: (0.3 * cp.norm1(x) + 0.05 * cp.sum_squares(x), [x >= -0.1, x <= 0.2]),
    ),
    "a kink off 0": (
        ts.Pinball(0.3, 0.01) + ts.Linear(np.full(250, 0.1)),
        lambda x: (cp.sum(cp.maximum(0.3 * (0.01 - x), 0.7 * (x - 0.01))) + 0.1 * cp.sum(x), []),
    ),
}


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("fit", FITS)
def test_the_proximal_newton_method(fit, penalty, kind, rng):
    wide = rng.standard_normal((60, 250)) * (rng.random((60, 250)) < 0.3) * (np.arange(250) != 7)
    wide[:, 3], y, x = wide[:, 2], np.sign(rng.standard_normal(60)), cp.Variable(250)
    objective, (cost, constraints) = FITS[fit][0](kind(wide), y) + PENALTIES[penalty][0], PENALTIES[penalty][1](x)
    solution(x, value := FITS[fit][1](wide @ x, y) + cost, constraints)
    problem = Problem(objective, (250,))
    engine = ProximalNewton(problem, ProximalNewton.supports(problem), np.zeros(250), 1e-9)
    assert objective(reached(engine, 40)) == pytest.approx(value.value, rel=1e-7)
    result = ts.minimize(objective)
    assert engines(result) == ["proximal Newton"]
    assert ts.verify(objective, result).holds


def test_the_proximal_newton_method_leaves_a_fit_with_no_optimum_to_the_others(rng):
    wide = rng.standard_normal((60, 250))
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        ts.minimize(ts.LeastSquares(wide, wide[:, 0]) + ts.L1() + ts.Linear(np.full(250, 3.0)))


@pytest.mark.parametrize("size", [30, 200])
@pytest.mark.parametrize("by_dual", [False, True])
def test_the_active_set_and_the_dual_newton(size, by_dual, rng):
    loadings, specific, w = rng.standard_normal((size, 3)), rng.uniform(0.5, 2, size), cp.Variable(size)
    linear, zeros, one, none = rng.standard_normal(size) / 5, np.zeros(size), np.ones(1), np.zeros((0, size))
    program = QuadraticProgram(zeros, linear, zeros, zeros + 0.1, np.ones((1, size)), one, one, none, none, 1.0)
    objective = cp.sum_squares(w @ loadings) + specific @ cp.square(w) + linear @ w
    expected = solution(w, objective, [w >= 0, w <= 0.1, sum(w) == 1])
    guess = active_set_at(program, np.clip(expected + rng.normal(0, 0.3 / size, size), 0, 0.1))
    arguments = FactoredCurvature(loadings, specific), program, guess
    engine = DualNewton(*arguments, Clock()) if by_dual else ActiveSetMethod(*arguments, 10)
    np.testing.assert_allclose(reached(engine, 1), expected, atol=1e-6)


def test_lbfgs_finds_the_minimum_of_rosenbrocks_function():
    def function(x):
        bend = x[1] - x[0] ** 2
        return 100 * bend**2 + (1 - x[0]) ** 2, np.array([-400 * bend * x[0] - 2 * (1 - x[0]), 200 * bend])

    np.testing.assert_allclose(reached(LBFGS(function, np.array([1.2, 1.2]), 5, 1e-16), 80), 1, atol=1e-6)


SOLVES = {
    "sum": (lambda **o: ts.minimize(SLOW, **o), ["splitting", "interior point"]),
    "portfolio": (lambda **o: ts.markowitz(RETURNS, target="mean", **o), ["active set"]),
    "correlation": (lambda **o: ts.nearest_correlation(np.cos(np.outer(b, b)), **o), ["semismooth Newton"]),
    "dnn": (lambda **o: ts.nearest_dnn(np.cos(np.outer(b, b)), **o), ["splitting"]),
}


@pytest.mark.filterwarnings("ignore::trisplit.DataWarning")
@pytest.mark.parametrize(("solve", "expected"), SOLVES.values(), ids=SOLVES)
def test_a_run_says_what_ran_and_is_the_same_when_observed(solve, expected, capsys):
    seen = []
    plain, observed = solve(), solve(callback=lambda iterate: seen.append(iterate.engine), verbose=True, progress=True)
    assert engines(plain) == expected
    assert seen == [record.engine for record in plain.history]
    np.testing.assert_array_equal(observed.x, plain.x)
    logged = capsys.readouterr().err
    assert all(name in plain.split and name in logged for name in expected)
    assert ("g = " in plain.split) == ("splitting" in expected)


@pytest.mark.filterwarnings("ignore::trisplit.DataWarning", "ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize("solve", [solve for solve, _ in SOLVES.values()], ids=SOLVES)
def test_a_given_method_runs_alone(solve):
    assert engines(solve(method=ts.IFDR(), max_iter=300)) == ["splitting"]


@pytest.mark.parametrize("weight", [60.0, np.linspace(50, 70, 3000)], ids=["one weight", "a weight each"])
def test_an_entrywise_term_of_a_users_gets_working_sets(weight, rng):
    class OwnL1(ts.Term):
        entrywise, constrains = True, False

        def __call__(self, x):
            return np.sum(weight * np.abs(x))

        def prox(self, v, step=1.0):
            return v - np.clip(v, -weight * step, weight * step)

        def conjugate_near(self, y):
            return np.clip(y, -weight, weight), 0.0

    wide = rng.standard_normal((200, 3000))
    fit = ts.LeastSquares(wide, wide[:, :10].sum(axis=1))

    class WithCorners(OwnL1):
        def corners(self):
            return ts.PiecewiseQuadratic(below=weight, above=weight)

    own, with_corners, built_in = (ts.minimize(fit + term) for term in (OwnL1(), WithCorners(), ts.L1(weight)))
    assert "working set" in engines(own)
    assert (engines(with_corners), with_corners.n_iter) == (engines(built_in), built_in.n_iter)
    assert own.objective == pytest.approx(built_in.objective, rel=1e-6)


@pytest.mark.parametrize("rows", [False, True], ids=["groups", "rows"])
def test_working_sets_take_whole_blocks(rows, rng):
    wide, x = rng.standard_normal((200, 3000)), np.zeros((3000, 4))
    x[:10] = 1
    target, groups = wide @ (x if rows else x[:, 0]), np.arange(3000).reshape(-1, 5)
    objective = ts.LeastSquares(wide, target) + (ts.L2(100.0).along(1) if rows else ts.GroupL2(groups, 100.0))
    result, whole = ts.minimize(objective), ts.minimize(objective, method=ts.RestartedIFDR())
    assert "working set" in engines(result)
    assert result.objective == pytest.approx(whole.objective, rel=2e-6)
    np.testing.assert_array_equal(result.x == 0, whole.x == 0)


def test_a_warm_start_goes_straight_to_the_engine_that_was_needed():
    matrix, t = np.vander(np.linspace(0, 1, 50), 9), np.linspace(0, 20, 50)
    changed = ts.LeastSquares(matrix, np.sin(t + 0.1)) + ts.L1(1e-4)
    warm, cold = ts.minimize(changed, warm_start=ts.minimize(SLOW)), ts.minimize(changed)
    assert [record.engine for record in warm.history[:2]] == ["splitting", "interior point"]
    assert warm.objective == pytest.approx(cold.objective, rel=2e-6)
