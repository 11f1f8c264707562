"""CVXPY models, through the expression tree and through the conic form."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import trisplit as ts
from tests import random_models
from tests.random_models import DOORS
from trisplit.cvxpy import TRISPLIT, _model, terms_of

each_door = pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
# One imports another solver. Two assert that bounds reach the solver as bounds; their models are solved below.
FOR_OTHER_SOLVERS = "test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr"
CASES = {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in vars(helpers).values()
    if isinstance(kind, type) and kind.__name__.startswith("StandardTest")
    for name in vars(kind)
    if name.startswith("test_") and "_mi_" not in name and name not in FOR_OTHER_SOLVERS
}


@pytest.mark.filterwarnings("ignore:.*dimension greater than 2")
@pytest.mark.parametrize("method", ["trisplit", None], ids=DOORS)
@pytest.mark.parametrize("name", CASES)
def test_cvxpys_standard_cases(name, method, monkeypatch):
    solve = cp.Problem.solve

    def through_the_door(problem, **options):  # The cases check their answers with other solvers.
        return solve(problem, **{"method": method if options["solver"] == TRISPLIT() else None} | options)

    monkeypatch.setattr(cp.Problem, "solve", through_the_door)
    CASES[name](solver=TRISPLIT())


@each_door
@pytest.mark.filterwarnings("ignore:.*dimension greater than 2")
@pytest.mark.skipif(not hasattr(helpers, "sdp_batched"), reason="this CVXPY has no stacks of matrices")
def test_a_stack_of_matrices_keeps_them_apart(door, rng):
    X, Z = cp.Variable((2, 3, 3)), rng.standard_normal((2, 3, 3))
    Z += Z.swapaxes(1, 2)
    cp.Problem(cp.Minimize(cp.sum_squares(X - Z) / 2), [cone := X >> 0]).solve(tol=1e-10, **door)
    nearest = np.array([ts.PSD().prox(each) for each in Z])
    np.testing.assert_allclose(X.value, nearest, atol=1e-4)
    np.testing.assert_allclose(cone.dual_value, nearest - Z, atol=1e-4)


@each_door
@pytest.mark.parametrize("name", [name for name in ("lp_bound_attr", "qp_bound_attr") if hasattr(helpers, name)])
def test_cvxpys_models_with_bounds(name, door):
    case = getattr(helpers, name)()
    case.prob.solve(**door)
    case.verify_objective(4)
    case.verify_primal_values(4)


@each_door
def test_an_atom_of_an_unbounded_product_is_not_bounded(door):
    X = cp.Variable((2, 2))
    bound = cp.max(cp.abs(np.array([[1.0, -1], [1, 1]]) @ X / 2)) <= 1
    assert cp.Problem(cp.Maximize(cp.sum(X)), [bound]).solve(**door) == pytest.approx(4, rel=1e-5)


def test_values_that_variables_hold_do_not_disturb_the_tree():
    x = cp.Variable((2, 2), value=np.ones((2, 2)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3) - cp.sum_smallest(x, 3)))
    terms_of(problem)
    assert (x.value == 1).all()
    assert problem.solve(method="trisplit") == pytest.approx(-9.5625)


@pytest.mark.parametrize("seed", range(1, len(random_models.ATOMS), 4))
def test_random_models_agree_with_clarabel(seed):
    assert set(random_models.outcomes(seed)[2].values()) <= {"agrees", "no verdict"}


def lasso(rng, weight=1.0):
    A, b, x, intercept = rng.standard_normal((30, 10)), rng.standard_normal(30), cp.Variable(10), cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x + intercept - b) / 2 + weight * cp.norm1(x))), x


def test_structure_is_kept(rng):
    X, Y = rng.standard_normal((20, 5)), np.eye(3)[np.arange(20) % 3]
    W, bias, S = cp.Variable((5, 3)), cp.Variable((1, 3)), cp.Variable((4, 4), symmetric=True)
    scores = X @ W + np.ones((20, 1)) @ bias
    softmax = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(Y, scores)) + cp.sum(cp.norm(W, 2, axis=1))
    objective = terms_of(cp.Problem(cp.Minimize(softmax)))
    assert objective.shape == (6, 3)
    assert [term.smooth for term in objective.terms] == [True, False, True]
    selection = terms_of(cp.Problem(cp.Maximize(cp.log_det(S) - cp.trace(S) - cp.norm1(S))))
    assert [type(term) for term in selection.terms] == [ts.NegLogDet, ts.L1, ts.Linear]


def test_the_tree_keeps_exact_zeros(rng):
    problem, x = lasso(rng, 4.0)
    problem.solve(method="trisplit")
    assert 0 < np.count_nonzero(x.value) < 10


@each_door
def test_statistics_limits_and_logs(door, rng, capsys):
    problem, _ = lasso(rng)
    with pytest.warns(Warning, match="inaccurate"):
        problem.solve(max_iter=2, **door)
    assert problem.status == "user_limit"
    problem.solve(verbose=True, tol=1e-9, **door)
    stats = problem.solver_stats
    assert (problem.status, stats.solver_name, stats.num_iters) == ("optimal", "TRISPLIT", stats.extra_stats.n_iter)
    assert stats.extra_stats.tol == 1e-9
    assert "splitting" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(problem)).value == problem.value
    with pytest.raises(TypeError, match="eps"):
        problem.solve(eps=1e-3, **door)


@each_door
def test_a_changed_parameter_is_solved_without_compiling_again(door, rng, monkeypatch):
    weight = cp.Parameter(nonneg=True)
    problem, _ = lasso(rng, weight)
    with pytest.raises(cp.error.ParameterError):
        problem.solve(**door)
    expected = []
    for weight.value in (3.0, 0.5):
        expected.append(problem.solve(solver="CLARABEL"))
    problem.solve(**door)
    cold = problem.solver_stats.num_iters
    monkeypatch.setattr(_model.Model, "__init__", None)
    monkeypatch.setattr(cp.Problem, "_construct_chain", None)
    problem.solve(**({"solver": TRISPLIT()} if "solver" in door else door))
    assert problem.solver_stats.num_iters < cold
    weight.value = 3.0
    assert problem.solve(**door) == pytest.approx(expected[0], rel=1e-6)


@each_door
@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_a_model_that_is_not_dpp_follows_its_parameters(door):
    x, p = cp.Variable(), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(cp.quad_over_lin(x, p) - p * p * x))
    for p.value in (1.0, 2.0):
        assert problem.solve(**door) == pytest.approx(-(p.value**5) / 4, rel=1e-6)


@each_door
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_complex_hermitian_sparse_and_diagonal_variables(door, rng):
    Z, z = cp.Variable((3, 3), hermitian=True), cp.Variable(4, complex=True)
    D, P = cp.Variable((3, 3), diag=True), cp.Variable((3, 3), sparsity=([0, 1], [1, 2]))
    C = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    misses = cp.sum_squares(Z - C) + cp.norm1(z - 1j) + cp.sum_squares(z) + cp.sum_squares(D + P - C.real)
    problem = cp.Problem(cp.Minimize(misses), [Z >> 0, cp.sum(z) == 1 + 2j])
    expected, duals = problem.solve(solver="CLARABEL"), [each.dual_value for each in problem.constraints]
    assert problem.solve(**door) == pytest.approx(expected, rel=1e-6)
    for constraint, dual in zip(problem.constraints, duals):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)


@each_door
def test_infinite_bounds_and_a_geometric_program(door):
    x, y = cp.Variable(2), cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= [1, np.inf]])
    assert problem.solve(**door) == pytest.approx(1)
    assert cp.Problem(cp.Maximize(cp.prod(y)), [cp.sum(y) <= 4]).solve(gp=True, **door) == pytest.approx(4, rel=1e-5)


@each_door
def test_integer_and_non_convex_models_get_cvxpys_errors(door):
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True) - 0.5))).solve(**door)
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Maximize(cp.abs(cp.Variable()))).solve(**door)


def test_cvxpy_is_loaded_only_when_asked_for():
    code = "import sys, trisplit as ts; ts.minimize; assert 'cvxpy' not in sys.modules; "
    code += "sys.modules['cvxpy'] = None; import trisplit.cvxpy"
    assert "pip install cvxpy" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


@each_door
def test_bounds_that_cross_are_infeasible(door):
    x = cp.Variable(2, nonneg=True)
    for constraints in [x <= -1], [x >= 2, x <= 1], [x[0] == 1, x[0] == 2], [0 * x >= 1]:
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
        assert (problem.solve(**door), problem.status) == (np.inf, "infeasible")


@each_door
def test_a_constant_that_is_nearly_symmetric(door):
    t, S, C = cp.Variable(), cp.Variable((2, 2), symmetric=True), np.array([[2, 1 + 1e-6], [1, 2]])
    assert cp.Problem(cp.Minimize(t), [t * np.eye(2) >> C]).solve(**door) == pytest.approx(3, rel=1e-5)
    assert cp.Problem(cp.Minimize(cp.trace(S)), [S >> C, S << 2 * C]).solve(**door) == pytest.approx(4, rel=1e-5)
    assert cp.Problem(cp.Maximize(cp.log_det(C + S) - cp.trace(S))).solve(**door) == pytest.approx(2, rel=1e-5)


@each_door
@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_a_parameter_inside_a_perspective(door):
    x, s, q = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(x), [cp.perspective(cp.square(x) + q, s) <= 5, s == 1])
    for q.value, expected in (1.0, 2), (4.0, 1):
        assert problem.solve(**door) == pytest.approx(expected, rel=1e-5)
        assert problem.solution.opt_val == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*dimension greater than 2")
def test_corners_of_the_table():
    y, W = cp.Variable(2), cp.Variable((2, 3, 3))
    for objective, expected in [
        (-np.array([1.0, 0]) @ cp.log(y) + cp.sum_squares(y + 1), 3.871078),
        (cp.sum(cp.maximum(y, [-np.inf, 0])) + cp.sum_squares(y), -0.25),
        *([(cp.sum(cp.trace(W)) + cp.sum_squares(W), -1.5)] if hasattr(helpers, "sdp_batched") else []),
    ]:
        assert cp.Problem(cp.Minimize(objective)).solve(method="trisplit") == pytest.approx(expected, rel=1e-5)
    assert cp.Problem(cp.Minimize(cp.sum(y)), [y <= np.inf]).solve(method="trisplit") == -np.inf


def test_the_solver_can_be_named_and_is_no_default(rng):
    problem, _ = lasso(rng)
    expected = problem.solve()
    assert problem.solver_stats.solver_name != "TRISPLIT"
    assert problem.solve(solver="TRISPLIT") == pytest.approx(expected, rel=1e-4)
    assert problem.solver_stats.solver_name == "TRISPLIT"
