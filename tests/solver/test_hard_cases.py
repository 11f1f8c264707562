"""Inputs on which a relative stopping test is easily fooled."""

import math
import warnings

import numpy as np
import pytest
import scipy.sparse.linalg

import trisplit as ts


def right_or_unconverged(objective, optimum, x0=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        result = ts.minimize(objective, x0, max_iter=2000)
    assert not result.success or result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(("decades", "seed"), [(1, 0), (2, 0), *((3, seed) for seed in (0, 39, 44, 49, 75))])
def test_log_det_of_unevenly_scaled_data(decades, seed):
    X = np.random.default_rng(seed).normal(size=(30, 6)) * np.logspace(-decades, decades, 6)
    C = X.T @ X / 30
    right_or_unconverged(ts.NegLogDet() + ts.Linear(C), np.linalg.slogdet(C)[1] + 6)


def test_one_large_force_does_not_hide_the_others(rng):
    right_or_unconverged(ts.LogBarrier() + ts.Linear([1e4, 1e12]), np.log(1e16) + 2)
    fit = ts.LeastSquares(rng.normal(size=(30, 10)), rng.normal(size=30))
    expected = ts.minimize(fit + ts.Box(0, [0] + [np.inf] * 9)).objective
    assert ts.minimize(fit + ts.Linear([1e7] + [0] * 9) + ts.NonNegative()).objective == pytest.approx(expected)


@pytest.mark.parametrize("offset", [1e3, 1e4])
def test_ill_conditioned_float32_data(offset, rng):
    A = np.c_[np.ones(100), rng.normal(size=(100, 5)) + offset].astype("f4")
    b = (A[:, 1:] @ rng.normal(size=5) + rng.normal(size=100)).astype("f4")
    right_or_unconverged(ts.LeastSquares(A, b), 0.5 * np.linalg.lstsq(A.astype(float), b.astype(float))[1][0])


@pytest.mark.parametrize("offset", [1e5, 1e7])
def test_a_variable_with_a_large_offset(offset):
    center = offset + np.array([1, -2, 0.5])
    h = ts.Smooth(lambda x: np.cosh(x - center).sum(), lambda x: np.sinh(x - center))
    assert ts.minimize(h, np.full(3, offset)).objective == pytest.approx(3, rel=1e-5)
    box = ts.SquaredL2() + ts.Box(offset, offset + 1)
    assert ts.minimize(box + ts.HalfSpace([-1, -1], -2 * offset - 1)).violation < 0.1


def test_disjoint_sets_far_from_the_origin():
    """They are 5e-6 apart, relative to x. Sets nearer than tol/10 count as touching."""
    with pytest.warns(ts.ConvergenceWarning):
        assert not ts.minimize(
            ts.SquaredL2() + ts.Box(1e5, 1e5 + 1) + ts.HalfSpace([1, 1], 2e5 - 1), max_iter=300
        ).success


def test_a_gradient_without_a_value():
    scales, center = np.array([1e3, 1, 1e-1]), np.array([1e3, 1, 100])
    x = ts.minimize(ts.Smooth(None, lambda x: scales**2 * (x - center)), np.zeros(3)).x
    np.testing.assert_allclose(x, center, rtol=1e-2)


def test_a_very_far_start_is_not_taken_for_a_solution_of_zero():
    right_or_unconverged(ts.HuberLoss(np.eye(2), [1, 2]) + ts.L1(0.1), 0.29, [1e14, -1e14])


def test_a_very_steep_start():
    result = ts.minimize(ts.Smooth(lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1)), [30.0, 0.0])
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.n_iter < 1000


def test_a_penalty_so_heavy_that_the_solution_is_zero(rng):
    center = rng.standard_normal(20)
    result = ts.minimize(ts.SquaredDistance(center) + ts.MaxNorm(50) + ts.TotalVariation() + ts.L1Ball(2))
    assert np.abs(result.x).max() < 1e-9


YEARS = np.arange(1990, 2025.0)
APART = [[1.0, -1.0]]


def by_hand(A, b):
    return ts.Smooth(lambda x: 0.5 * np.sum((A @ x - b) ** 2), lambda x: A.T @ (A @ x - b))


def test_a_stiff_variable_does_not_hide_a_soft_one_where_there_is_no_proof(rng):
    A = rng.standard_normal((40, 3))
    b = A.sum(axis=1) + 0.1 * rng.standard_normal(40)
    result = ts.minimize(by_hand(A * [1e6, 1, 1e-3], b), np.zeros(3))
    assert result.success
    assert result.objective == pytest.approx(np.linalg.lstsq(A, b)[1][0] / 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_columns_that_all_but_cancel_never_pass_unproved():
    A, b = np.vander(YEARS, 4), np.sin(YEARS / 5)
    best = np.linalg.lstsq(np.vander(YEARS - 2007, 4), b)[1][0] / 2
    for objective in (by_hand(A, b), ts.LeastSquares(A, b) + ts.Proximable(lambda v, step: v, lambda x: 0.0)):
        result = ts.minimize(objective, np.zeros(4), max_iter=1000)
        assert not result.success or result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize(
    ("objective", "start", "status"),
    [
        (ts.Smooth(lambda x: x[0] ** 2 + x[1], lambda x: np.array([2 * x[0], 1.0]), 2), 0.0, "diverged"),
        (ts.Linear([-1.0, -1.0]) + ts.Box(1, None).of(APART) + ts.Box(None, 0).of(APART), 0.0, "infeasible"),
        (ts.Smooth(lambda x: np.sum(1 / x), lambda x: -1 / x**2) + ts.Box(1, None), 1.0, "max_iter"),
    ],
    ids=["unbounded", "infeasible along a ray", "bounded with no minimiser"],
)
def test_running_away_proves_nothing_by_itself(objective, start, status):
    assert ts.minimize(objective, np.full(2, start), max_iter=1000).status == status


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_a_ray_comes_with_a_feasible_point():
    result = ts.minimize(ts.Linear([-1.0, -2.0]) + ts.Box(1, None).of(APART) + ts.Box(None, 3).of(APART))
    assert result.status == "diverged"
    assert 1 - 1e-6 <= result.x[0] - result.x[1] <= 3 + 1e-6


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_a_distant_start_does_not_pass_its_gap_off_as_rounding(rng):
    A = rng.standard_normal((30, 4))
    fit = ts.L1(center=rng.standard_normal(30)).of(np.column_stack([A, A[:, 0]]))
    result = ts.minimize(fit, 1e14 * rng.standard_normal(5), max_iter=500)
    assert not result.success or result.objective == pytest.approx(ts.minimize(fit).objective, rel=2e-6)


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_a_warm_start_does_not_excuse_a_new_violation():
    def completion(correlation):
        Z = np.array([[1e6, 0, 0], [0, 1, correlation], [0, correlation, 1]])
        return ts.SquaredDistance(Z) + ts.FixedEntries(Z != 0, Z) + ts.PSD()

    assert [result.status for result in ts.minimize_path(completion, [0.9, 1.05])] == ["converged", "infeasible"]


@pytest.mark.parametrize(("degree", "dtype"), [(0, np.float32), (3, np.float64)])
def test_the_objective_is_that_of_the_answer_in_its_own_precision(degree, dtype):
    A, b = np.vander(YEARS, degree + 1).astype(np.float32), (0.05 * (YEARS - 2005) ** 3).astype(np.float32)
    result = ts.minimize(ts.LeastSquares(A, b))
    assert result.x.dtype == dtype
    assert result.objective == pytest.approx(0.5 * np.sum((A.astype(float) @ result.x - b) ** 2), rel=1e-7)


def test_an_operator_in_single_precision_converges_at_its_rounding(rng):
    A = (np.linalg.qr(rng.standard_normal((40, 8)))[0] * np.geomspace(1, 0.01, 8)) @ np.linalg.qr(rng.random((8, 8)))[0]
    A, b = A.astype(np.float32), rng.standard_normal(40)
    K = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: A @ x.astype("f4"), lambda y: y.astype("f4") @ A, dtype="f4"
    )
    result = ts.minimize(ts.LeastSquares(K, b))
    assert result.success
    assert result.objective == pytest.approx(np.linalg.lstsq(A.astype(float), b)[1][0] / 2, rel=1e-5)


def test_a_large_entry_hides_no_fault_in_the_small_ones():
    with pytest.raises(ts.InfeasibleError):
        ts.Affine([[1, 0], [0, 1], [0, 1]], [1e8, 1, 2])
    with pytest.raises(ValueError, match="semidefinite"):
        ts.Quadratic(np.diag([1e11, -1.0]))


@pytest.mark.parametrize("seed", range(5))
def test_an_optimum_of_zero_under_equations(seed):
    rng = np.random.default_rng(seed)
    result = ts.minimize(ts.L1().on([0, 1]) + ts.Affine(rng.standard_normal((2, 4)), rng.standard_normal(2)))
    assert result.success
    assert result.objective < 1e-12


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
def test_parallel_planes_are_infeasible_however_far_the_iterates_run(rng):
    for _ in range(40):
        a = rng.standard_normal((1, rng.integers(2, 6)))
        assert ts.minimize(ts.L1() + ts.Affine(a, [1]) + ts.Affine(a, [2]), max_iter=2000).status == "infeasible"


@pytest.mark.filterwarnings("ignore::trisplit.ConvergenceWarning")
@pytest.mark.parametrize(("stiffness", "center"), [(1e6, 1e6), (1e9, 1.0), (1e4, 1e9)])
def test_a_prox_that_rounds_its_step_away_proves_nothing(stiffness, center):
    distance = ts.L1(center=[0.0, center])
    by_hand = ts.Proximable(lambda v, step: distance.center + ts.L1().prox(v - distance.center, step), distance)
    result = ts.minimize(ts.LeastSquares([[stiffness, 0], [stiffness, 0]], [0, 2]) + by_hand, max_iter=2000)
    assert not result.success or result.objective == pytest.approx(1, abs=1e-3)


def test_a_users_functions_are_called_only_where_they_are_defined():
    def value(x):
        return sum(math.sqrt(entry) ** 3 for entry in x) + x @ [1, -1]

    smooth = ts.Smooth(value, lambda x: np.array([1.5 * math.sqrt(entry) for entry in x]) + np.array([1, -1]))
    assert ts.minimize(smooth + ts.NonNegative(), np.ones(2)).objective == pytest.approx(-4 / 27)
    barrier = ts.Smooth(lambda x: -sum(map(math.log, x)), lambda x: -1 / x)
    assert ts.minimize(barrier + ts.Simplex(), np.float32([0.3, 0.7])).objective == pytest.approx(math.log(4))


def test_a_kernel_that_was_saved_with_few_decimals_needs_a_larger_diagonal(rng):
    points = rng.random(300)
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2)).round(9)
    with pytest.raises(ValueError, match="add a small multiple of its diagonal"):
        ts.Quadratic(kernel, -points)
    assert ts.minimize(ts.Quadratic(kernel + 1e-7 * np.eye(300), -points) + ts.Box(0, 1)).success
