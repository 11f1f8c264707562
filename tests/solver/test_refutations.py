"""Inputs that are built to draw a false status from the proofs."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import trisplit as ts
from trisplit.check.bounds import Multiplier

INF, single = np.inf, np.float32


def solve(objective):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        return ts.minimize(objective, max_iter=400)


def test_a_redundant_row_leaves_the_other_rows_as_written():
    rows = ts.Affine([[0, -1.0, -3], [0, -2, -6]], [-28.0, -56])
    assert solve(rows + ts.NonNegative() + ts.Linear([-1.0, 1, 1])).status == "diverged"
    assert solve(rows + ts.Box([1e9, 1, 9], [1e9, 1, 9]) + ts.SquaredL2()).success
    rows = ts.Affine([[0, 1.0, 0, -1], [0, 0, 0, 0], [0, -2, -1, 0]], single([-1, 0, 0]))
    assert solve(rows + ts.NonNegative() + ts.Linear([-1.0, 3, 1, 1])).status == "diverged"


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1.0, 0], [0, 1], [0, 1]], [1e12, 0, 1]),
        ([[1.0, 0], [0, 1], [0, 1]], single([1e6, 0, 1])),
        ([[1e-6, 0], [0, 1e6], [0, 1e6]], [1, 1, 2]),
    ],
)
def test_a_large_level_excuses_no_contradiction_elsewhere(A, b):
    assert solve(ts.Affine(A, b) + ts.SquaredL2()).status == "infeasible"


def test_single_precision_keeps_rows_that_differ():
    A = np.zeros((2, 1000), single)
    A[:, :2] = [[1, 1], [1, 1 + 2**-12]]
    centre = np.r_[1.0, -1, np.zeros(998)]
    assert solve(ts.Affine(A, np.zeros(2, single)) + ts.SquaredDistance(centre)).objective == pytest.approx(1)


@pytest.mark.parametrize("diagonal", [single([1e6, -1]), [1e8, -1e-6]])
def test_a_small_operator_is_tested_for_convexity_like_a_matrix(diagonal):
    with pytest.raises(ValueError, match="semidefinite"):
        ts.Quadratic(aslinearoperator(np.diag(diagonal)))


def test_multipliers_that_cancel_prove_nothing():
    K, huge = np.array([[1.0, -1]]), [Multiplier(np.array([-1e15])), Multiplier(np.array([1e15]))]
    equal = ts.Box(0, None).of(K) + ts.Box(None, 0).of(K)
    result = solve(objective := equal + ts.SquaredDistance([1.0, 3]))
    result.x, result.certificate = np.zeros(2), [*huge, Multiplier(np.array([-1.0, -3]))]
    assert "do not balance" in ts.verify(objective, result).reason
    result = solve(objective := equal + ts.Box([1, -INF], None))
    result.status, result.certificate = ts.Status.INFEASIBLE, [*huge, Multiplier(np.array([-1.0, 0]))]
    assert "do not balance" in ts.verify(objective, result).reason


@pytest.mark.parametrize(
    "objective",
    [
        ts.LogBarrier() + ts.LeastSquares([[1.0, -1], [1, -1]], [0, 1e5]),
        1e-6 * ts.LogBarrier() + ts.LeastSquares([[1.0, -1], [1, -1]], [1.0, 100]),
        ts.LogBarrier() + ts.Simplex() + ts.Box([1.0, 0], None),
        ts.NegLogDet() + ts.FixedEntries(np.ones((2, 2), bool), np.ones((2, 2))),
        ts.CappedSimplex([INF, INF, 1], 0, lower=[-INF, -INF, 0]) + ts.Box([1e12, -INF, 1.01], None),
    ],
    ids=repr,
)
def test_a_sum_with_no_optimum_does_not_converge(objective):
    assert not solve(objective).success


def test_one_large_cost_does_not_widen_the_gap_on_a_simplex():
    result = solve(ts.Simplex() + ts.Linear([1e15, 1, 2.0]))
    assert result.success
    assert result.objective == pytest.approx(1, rel=1e-6)


def test_a_row_with_a_bound_of_its_own_borrows_no_size():
    rows = ts.Box([0, 1], None).of(np.array([[1.0, 1, 0], [0, 1, 1]]))
    result = solve(rows + ts.Box([1e14, -INF, -INF], [1e14, INF, INF]))
    assert not result.success or result.x[1] + result.x[2] >= 1 - 1e-7


def test_a_single_precision_weight_is_multiplied_exactly():
    assert solve(ts.Pinball(0.1, [1e3], single([3.0])) + ts.Box(0, 1)).lower_bound <= 299.7 + 1e-12


def test_a_subclass_is_tried_on_the_variables_own_shape():
    class FirstEight(ts.SquaredL2):
        def __call__(self, x):
            return 0.5 * float(np.sum(x[:8] ** 2))

    with pytest.raises(TypeError, match="another function"):
        ts.minimize(FirstEight() + ts.SquaredDistance(np.ones(10)))


def test_a_slight_arbitrage_is_no_rounding():
    twins = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1.0]])
    with pytest.raises(ValueError, match="without end"):
        ts.markowitz(mean=[0.1, 0.1 + 1e-10, 0.3], cov=twins, bounds=(None, None), risk_aversion=1)


@pytest.mark.parametrize(
    ("objective", "optimum"),
    [
        (ts.NonNegative().on([0]).of(np.eye(2)).along(1) + ts.SquaredDistance([[1, -4], [-5, 6.0]]), 12.5),
        (ts.L1().on([0]).of(np.eye(2)).along(1) + ts.SquaredDistance([[3, 4], [5, 6.0]]), 7),
        (ts.Box(1, 2).on([0]).on([0, 1]).along(1) + ts.Box(-2, -1).on((0, 1)) + ts.SquaredL2(np.ones((2, 2))), 1.5),
        (ts.Box(0, 1).on([0]).of(np.eye(2)).along(1) + ts.Linear([[0, 0], [1, 0.0]]), 0),
        (ts.Huber().on([0]).conjugate() + ts.SquaredDistance([3, 4.0]), 10.5),
    ],
)
def test_a_term_on_a_slice_keeps_its_place_inside_other_terms(objective, optimum):
    result = solve(objective)
    assert result.success
    assert result.objective == pytest.approx(optimum, abs=1e-6)


def test_a_restored_point_is_tested_again_where_nothing_is_proved():
    K, z = np.array([[1, 1, -2], [-2, -2, -2.0]]), np.array([1, 2, -1.0])
    M = scipy.sparse.csr_array([[-2, 0, 0], [0, 1, 2], [1, 1, -2], [1, -1, 1.0]])
    block = ts.Simplex().of(K) + ts.Box(-1, 2).conjugate().tilt(0, 2.0).of(M)
    coupling = ts.Smooth(lambda b: 0.5 * np.sum((b[0] - b[1] - z) ** 2), lambda b: (b[0] - b[1] - z, b[1] + z - b[0]))
    result = ts.minimize_blocks(coupling, (block, block), (np.zeros(3), np.zeros(3)))
    assert result.objective == pytest.approx(5.4733333, rel=2e-6)
