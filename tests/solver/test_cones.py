"""Semidefinite, second-order, exponential and power cone programs."""

import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import trisplit as ts
from tests.oracle import optimum
from trisplit.engines.interior_point.lifted import ConicInteriorPoint
from trisplit.kkt import choice
from trisplit.kkt.sparse import SparseKKT
from trisplit.linalg.clock import Clock
from trisplit.linalg.partial_eigen import positive_factor
from trisplit.linalg.schur import SchurComplement
from trisplit.model.lifting import Lifting
from trisplit.model.problem import Problem


def symmetric(rng, *shape):
    matrix = rng.standard_normal(shape)
    return matrix + matrix.swapaxes(-1, -2)


def inequalities(rng):
    """A linear matrix inequality for each of 12 blocks, of two sizes."""
    x, c = cp.Variable(8), rng.standard_normal(8)
    blocks = [symmetric(rng, 8, side, side) * (rng.random((8, 1, 1)) < 0.6) for side in (3, 4) * 6]
    terms = [ts.PSD().of(F.reshape(8, -1).T, np.eye(F.shape[1])) for F in blocks]
    constraints = [sum(x[i] * F[i] for i in range(8)) + np.eye(F.shape[1]) >> 0 for F in blocks]
    return ts.Linear(c) + sum(terms), c @ x, constraints


def maxcut(rng):
    C, X = symmetric(rng, 12, 12), cp.Variable((12, 12), PSD=True)
    return ts.Linear(C) + ts.PSD() + ts.FixedEntries(np.eye(12, dtype=bool), 1.0), cp.trace(C @ X), [cp.diag(X) == 1]


def standard_form_with_unsymmetric_data(rng):
    C, A, X = rng.standard_normal((7, 7)), rng.standard_normal((5, 49)), cp.Variable((7, 7), PSD=True)
    b, flat = A @ np.eye(7).ravel() / 7, cp.vec(X, order="C")
    objective = ts.Linear(C) + ts.Spectraplex() + ts.Affine(A[:3], b[:3]) + ts.Box(None, b[3:]).of(A[3:])
    return objective, C.ravel() @ flat, [cp.trace(X) == 1, A[:3] @ flat == b[:3], A[3:] @ flat <= b[3:]]


def a_map_that_is_not_symmetric(rng):
    F, c, x = rng.standard_normal((9, 7)), rng.standard_normal(7), cp.Variable(7)
    S = cp.reshape(F @ x, (3, 3), order="C") + np.eye(3)
    return ts.Linear(c) + ts.PSD().of(F, np.eye(3)) + ts.Box(-1, 1), c @ x, [S == S.T, S >> 0, cp.abs(x) <= 1]


def chebyshev(rng):
    A, b, x = np.cos(np.outer(np.linspace(0, 3, 90), np.arange(12))), 1.0 * (np.arange(90) < 40), cp.Variable(12)
    return ts.MaxNorm().of(A, -b), cp.norm_inf(A @ x - b), []


def least_spectral_norm(rng):
    F, F0, x = rng.standard_normal((20, 6)), rng.standard_normal((4, 5)), cp.Variable(6)
    value = cp.sigma_max(cp.reshape(F @ x, (4, 5), order="C") + F0)
    return ts.Spectral().of(F, F0) + ts.L1(0.1), value + 0.1 * cp.norm1(x), []


def second_order(rng):
    x, c, maps = (
        cp.Variable(10),
        rng.standard_normal(10),
        [rng.standard_normal((size, 10)) for size in (2, 3, 3, 7, 30)],
    )
    maps = [K * (rng.random(K.shape) < 0.4) for K in maps]
    terms = [ts.SecondOrderCone().of(K, 3.0 * np.eye(len(K))[0]) for K in maps]
    return ts.Linear(c) + sum(terms), c @ x, [cp.norm2(K[1:] @ x) <= K[0] @ x + 3 for K in maps]


def geometric(rng):
    x, maps = cp.Variable(5), rng.standard_normal((4, 8, 5))
    limits = [ts.LogSumExp().of(K) <= 3 for K in maps[1:]]
    objective = ts.LogSumExp().of(maps[0]) - ts.Linear(np.ones(5)) + 2 + sum(limits)
    return objective, cp.log_sum_exp(maps[0] @ x) - cp.sum(x) + 2, [cp.log_sum_exp(K @ x) <= 3 for K in maps[1:]]


def powers(rng):
    X, prices, alphas = cp.Variable((6, 3)), rng.uniform(1, 2, (6, 3)) * [1, 1, 0], np.linspace(0.1, 0.9, 6)
    objective = ts.Linear(np.tile([0.0, 0, -1], (6, 1)) * prices[:, :1]) + ts.PowerCone(alphas).along(1)
    constraints = [cp.PowCone3D(*X.T, alphas), cp.sum(cp.multiply(prices, X)) <= 1, X[:, :2] <= 0.2]
    return (
        objective + ts.HalfSpace(prices, 1.0) + ts.Box(None, [0.2, 0.2, np.inf]),
        -prices[:, 0] @ X[:, 2],
        constraints,
    )


PROGRAMS = [inequalities, maxcut, standard_form_with_unsymmetric_data, a_map_that_is_not_symmetric, chebyshev]
PROGRAMS += [least_spectral_norm, second_order, geometric, powers]


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_cone_program_is_solved_and_proved(program, rng):
    objective, *model = program(rng)
    result = ts.minimize(objective)
    assert result.objective == pytest.approx(optimum(*model), rel=2e-6)
    assert ts.verify(objective, result).holds
    assert result.n_iter < 150


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("program", PROGRAMS)
def test_the_interior_point_alone_with_each_kkt_solver(program, is_sparse, rng, monkeypatch):
    if is_sparse:
        monkeypatch.setattr("trisplit.kkt.sparse._FULL", np.inf)
        monkeypatch.setattr(choice, "choose_solver", lambda form, weights, clock: SparseKKT(form, clock, weights, 1e9))
    objective, *model = program(rng)
    form = Problem(objective, objective.shape).form
    with np.errstate(all="ignore"):
        steps = ConicInteriorPoint(Lifting.of(form), Clock(), 1e-8).steps()
        count, x = next((count, step.x) for count, step in enumerate(steps) if step.worth_testing)
    value = sum(atom.term.value_at(atom.image(x)) for atom in form.atoms if not atom.term.indicator)
    assert value == pytest.approx(optimum(*model), rel=1e-6)
    assert count <= 35


@pytest.mark.parametrize(("count", "side", "density"), [(1, 30, 0.002), (3, 20, 0.2), (40, 3, 0.1), (1, 5, 1.0)])
def test_the_schur_complement_is_that_of_the_kronecker_product(count, side, density, rng):
    F = rng.standard_normal((60, count, side, side)) * (rng.random((60, count, side, side)) < density)
    F[0] = 1
    K, roots = (F + F.swapaxes(2, 3)).reshape(60, -1).T, rng.standard_normal((2, count, side, side))
    schur = SchurComplement(scipy.sparse.csr_array(K), side)
    schur.z, schur.inverse = roots @ roots.swapaxes(2, 3)
    expected = K.T @ scipy.sparse.block_diag(list(map(np.kron, schur.z, schur.inverse))) @ K
    rows, columns, values = schur.sparse()
    np.testing.assert_allclose(schur.dense(), expected, atol=1e-8)
    np.testing.assert_allclose(
        scipy.sparse.coo_array((values, (rows, columns)), (60, 60)).toarray(), np.triu(expected), atol=1e-8
    )


@pytest.mark.parametrize("rank", [0, 1, 12, 50])
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_partial_decomposition_gives_the_projection(rank, is_tied, rng):
    values = np.where(np.arange(60) < rank, 1.0, -1.0) * (1 if is_tied else rng.uniform(0.1, 2, 60))
    for basis in (np.eye(60), np.linalg.qr(rng.standard_normal((60, 60)))[0]):
        factor = positive_factor((basis * values) @ basis.T, lambda v: np.maximum(v, 0))
        np.testing.assert_allclose(factor @ factor.T, (basis * np.maximum(values, 0)) @ basis.T, atol=1e-12)


def test_theta_plus_stays_with_the_splitting():
    """The cycle of length n has θ = n·cos(π/n)/(1 + cos(π/n)), and θ⁺ is the same."""
    n = 45
    edges = np.roll(np.eye(n, dtype=bool), 1, 0) | np.roll(np.eye(n, dtype=bool), -1, 0)
    objective = ts.Linear(-np.ones((n, n))) + ts.Spectraplex() + ts.Box(0, np.where(edges, 0, np.inf))
    result = ts.minimize(objective)
    assert -result.objective == pytest.approx(n / (1 + 1 / np.cos(np.pi / n)), rel=1e-6)
    assert {record.engine for record in result.history} == {"splitting"}
    assert ts.verify(objective, result).holds


@pytest.mark.parametrize("name", ["truss1", "truss7", "theta1", "mcp124-1", "control1", "control3", "gpp100", "arch0"])
def test_sdplib(name, real):
    objective = ts.read_sdpa(real(f"sdp/{name}.dat-s"))
    result = ts.minimize(objective)
    assert result.objective == pytest.approx(float(json.loads(real("sdp/optima.json").read_text())[name]), rel=3e-6)
    assert ts.verify(objective, result).holds
    assert result.n_iter <= 30


@pytest.mark.parametrize(("name", "status"), [("infp1", "infeasible"), ("infd1", "diverged")])
def test_sdplib_without_a_solution(name, status, real):
    objective = ts.read_sdpa(real(f"sdp/{name}.dat-s"))
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.minimize(objective)
    assert result.status == status
    assert ts.verify(objective, result).holds


def test_a_program_whose_dual_has_no_interior_ends_soon_and_claims_nothing(real):
    objective = ts.read_sdpa(real("sdp/hinf4.dat-s"))
    with pytest.warns(ts.ConvergenceWarning, match="no interior"):
        result = ts.minimize(objective)
    assert result.objective == pytest.approx(274.764, abs=1e-3)
    assert result.violation == 0
    assert result.n_iter < 40
    assert not ts.verify(objective, result).holds


def test_a_users_term_offers_its_conic_form(rng):
    class Cube(ts.Term):
        """Σ|x|³."""

        entrywise, constrains = True, False

        def __call__(self, x):
            return np.sum(np.abs(x) ** 3)

        def prox(self, v, step=1.0):
            return 2 * v / (1 + np.sqrt(1 + 12 * step * np.abs(v)))

        def conic_form(self, z, model):
            cubes = model.variables(z.shape)
            model.power(cubes, 1.0, z, alpha=1 / 3)
            return cubes

    A, b, x = rng.standard_normal((20, 4)), rng.standard_normal(20), cp.Variable(4)
    with np.errstate(all="ignore"):
        steps = list(ConicInteriorPoint(Lifting.of(Problem(Cube().of(A, -b), (4,)).form), Clock(), 1e-9).steps())
    assert Cube()(A @ steps[-1].x - b) == pytest.approx(optimum(cp.sum(cp.abs(A @ x - b) ** 3), []), rel=1e-6)


def test_the_algebra_of_constants_and_bounds():
    v = np.array([3.0, -0.5])
    assert (2 * (ts.L1() + 1) - 0.5)(v) == 8.5
    assert (1 - ts.Linear([1.0, 2.0]).shift([1.0, 0.0]))(v) == 0
    assert (ts.L1() + 1).along(1)(np.ones((3, 2))) == 9
    assert (ts.L1() + 1).conjugate()([0.5, 0.0]) == -1
    np.testing.assert_array_equal((ts.L1() + 1).prox(v), [2, 0])
    np.testing.assert_allclose((ts.L2() <= ts.Linear([1.0, 0.0]) + 1).prox([-3.0, 0.0]), [-0.5, 0], atol=1e-7)
    with pytest.raises(TypeError, match="not convex"):
        ts.L1() - ts.L2()
    with pytest.raises(TypeError, match="not convex"):
        _ = ts.L1() >= 1
    with pytest.raises(ts.InfeasibleError, match="never below 0"):
        ts.minimize(ts.Linear(v) + (ts.L1() <= -1))


def test_a_bound_on_a_users_smooth_function():
    quartic = ts.Smooth(lambda x: np.sum(x**4), lambda x: 4 * x**3)
    np.testing.assert_allclose(ts.minimize(ts.Linear([-1.0, -1.0]) + (quartic <= 2)).x, 1, atol=1e-5)


def test_a_fit_that_cannot_be_as_good_as_asked_is_infeasible(rng):
    A, b = rng.standard_normal((9, 3)), rng.standard_normal(9)
    objective = ts.L1() + (ts.LeastSquares(A, b) <= 0.45 * np.linalg.lstsq(A, b)[1][0])
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.minimize(objective)
    assert result.status == "infeasible"
    assert ts.verify(objective, result).holds


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize(
    ("target", "cone", "column", "offset", "answer"),
    [
        (-30.0, ts.ExponentialCone(), [1, 0, 0], [0, 1, 1e-14], np.log(1e-14)),
        (1.5, ts.PowerCone(0.5), [0, 0, 1], [1e8, 1e-8, 0], 1.0),
        (0.02, ts.PowerCone(0.1), [0, 0, 1], [0, 1, 0], 0.0),
    ],
)
def test_a_large_entry_of_a_cone_does_not_hide_a_small_one(target, cone, column, offset, answer):
    objective = ts.SquaredDistance([target]) + cone.of(np.array(column, float)[:, None], offset)
    result = ts.minimize(objective, max_iter=200)
    assert not result.success or result.x == pytest.approx(answer, abs=1e-5)
    free = ts.minimize(ts.SquaredDistance([target]) + ts.Box(None, None).of(np.ones((3, 1))))
    assert not ts.verify(objective, free).holds


def test_a_chained_comparison_is_refused():
    total = ts.Linear([1.0, 1])
    with pytest.raises(TypeError, match="neither true nor false"):
        1 <= total <= 2  # noqa: B015
    parts = ts.SquaredDistance([0.0, 0]), total >= 1, total <= 2
    for objective in sum(parts), ts.Split(parts[1], parts[2], parts[0]):
        np.testing.assert_allclose(ts.minimize(objective).x, 0.5, atol=1e-5)


def test_extremes_of_weights_and_scales():
    assert ts.minimize(ts.Poisson([[1.0], [1000]], [20.0, 1], [1, 0.0])).x == pytest.approx(np.log(20), rel=1e-4)
    objective = ts.Linear([-1.0]) + ts.SquaredDistance([0.0]).of([[1e-170]])
    with pytest.warns(ts.ConvergenceWarning):
        assert ts.minimize(objective, max_iter=100).ray is None
