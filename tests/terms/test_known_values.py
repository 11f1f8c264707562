"""Values worked out by hand, and the errors of badly built terms."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import trisplit as ts
from tests.oracle import optimum
from trisplit.terms.merging import merge


def test_l1_with_weights_and_a_centre():
    term = ts.L1([1, 2], center=[1, 1])
    assert term([3, -1]) == 6
    assert term.prox([3, -1], 0.5).tolist() == [2.5, 0]


def test_huber_takes_the_right_branch():
    assert ts.Huber(1).prox([0.5, 1.5, 3], 1).tolist() == [0.25, 0.75, 2]


def test_the_simplex_accepts_its_projection_of_zeros():
    x = ts.Simplex().prox(np.zeros(6))
    np.testing.assert_allclose(x, 1 / 6)
    assert ts.Simplex()(x) == 0


def test_a_second_lapack_driver_takes_over(monkeypatch):
    def fails(*_, **__):
        raise np.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(scipy.linalg.lapack, "dsyevd", lambda *_, **__: (None, None, 1))
    monkeypatch.setattr(np.linalg, "svd", fails)
    monkeypatch.setattr(np.linalg, "eigvalsh", fails)
    np.testing.assert_allclose(ts.nearest_dnn(np.diag([3.0, -1])).x, np.diag([3, 0]), atol=1e-6)
    np.testing.assert_allclose(ts.Nuclear().prox(np.diag([3.0, -2])), np.diag([2, -1]), atol=1e-12)
    result = ts.complete_matrix([[2, np.nan], [np.nan, 3]], penalty=1, biases=False)
    assert result.objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: ts.L1(-1), ValueError, "weight must not be negative"),
        (lambda: -1 * ts.L1(), ValueError, "must not be negative"),
        (lambda: ts.L1() * ts.L1(), TypeError, "not convex"),
        (lambda: ts.L1([1, 2], [1, 2, 3]), ValueError, "do not match"),
        (lambda: ts.L1([1, 2])([1, 2, 3]), ValueError, "shape"),
        (lambda: ts.L1().gradient([1]), TypeError, "not smooth"),
        (lambda: ts.L1().prox([1], 0), ValueError, "step must be positive"),
        (lambda: ts.Huber()([1j]), TypeError, "real numbers"),
        (lambda: ts.Box(1, 0), ts.InfeasibleError, "no number lies between"),
        (lambda: ts.Simplex(-1), ts.InfeasibleError, "cannot add up"),
        (lambda: ts.CappedSimplex(0.2).prox([1, 2]), ts.InfeasibleError, "sums from 0 to 0.4"),
        (lambda: ts.Affine([[1, 1], [1, 1]], [0, 1]), ts.InfeasibleError, "contradict"),
        (lambda: ts.HalfSpace([0, 0], -1), ts.InfeasibleError, "a is zero"),
        (lambda: ts.Quadratic([[1, 2], [2, 1]]), ValueError, "eigenvalue -1"),
        (lambda: ts.LeastSquares(np.eye(2), [1, 2, 3]), ValueError, "A has 2 rows"),
        (lambda: ts.LeastSquares([[1, np.nan]], [1]), ValueError, r"A holds NaN at index \(0, 1\)"),
        (lambda: ts.Logistic(np.eye(2), [0, 1]), ValueError, "2\\*y - 1"),
        (lambda: ts.SortedL1([1, 2]), ValueError, "does not increase"),
        (lambda: ts.GroupL2([0, 1]), TypeError, "list of lists"),
        (lambda: ts.GroupL2([[0, 5]])([1, 2]), ValueError, "index 5"),
        (lambda: ts.PSD().prox(np.ones((2, 3))), ValueError, "square"),
        (lambda: ts.L1().on([0, 0])([1, 2]), ValueError, "none twice"),
        (lambda: ts.TrendFilter().conjugate(), TypeError, "closed-form prox"),
        (lambda: ts.L1().of(scipy.sparse.linalg.LinearOperator((2, 2), lambda x: x)), TypeError, "adjoint"),
        (lambda: ts.L1().of(scipy.sparse.linalg.LinearOperator((2, 2), np.cumsum, np.cumsum)), ValueError, "adjoint"),
    ],
)
def test_bad_terms_name_the_cause(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_every_merged_prox_is_exact(rng):
    x, center = cp.Variable(6), rng.standard_normal(6)
    pool = [
        (ts.L1(0.3), 0.3 * cp.norm1(x), []),
        (ts.L1(0.4, center), 0.4 * cp.norm1(x - center), []),
        (0.5 * ts.TotalVariation(), 0.5 * cp.norm1(cp.diff(x)), []),
        (ts.GroupL2([[0, 1, 2], [3, 5]], 0.5), 0.5 * (cp.norm2(x[:3]) + cp.norm2(x[[3, 5]])), []),
        (ts.L2(0.5), 0.5 * cp.norm2(x), []),
        (ts.NonNegative(), 0, [x >= 0]),
        (ts.Box(0.1, 0.8), 0, [x >= 0.1, x <= 0.8]),
        (ts.Simplex(), 0, [x >= 0, cp.sum(x) == 1]),
        (ts.Monotone(), 0, [cp.diff(x) >= 0]),
        (ts.L2Ball(0.9), 0, [cp.norm2(x) <= 0.9]),
    ]
    merged = 0
    for chosen in [*itertools.combinations(pool, 2), *itertools.combinations(pool, 3)]:
        groups = merge([part for term, _, _ in chosen for part in term._parts((6,))], (6,))
        if len(groups) == 1:
            merged += 1
            v = 2 * rng.standard_normal(6) + 0.5
            optimum(sum(e for _, e, _ in chosen) + 0.5 * cp.sum_squares(x - v), [c for *_, cs in chosen for c in cs])
            np.testing.assert_allclose(groups[0].prox_at(v, 1.0), x.value, atol=1e-4, err_msg=repr(groups[0]))
    assert merged > 30


@pytest.mark.parametrize("shape", [(40, 55), (55, 40)])
@pytest.mark.parametrize("step", [1e-6, 0.1, 5.0])
def test_the_nuclear_prox_of_a_large_matrix(shape, step, rng):
    v = rng.standard_normal(shape)
    left, values, right = np.linalg.svd(v, full_matrices=False)
    np.testing.assert_allclose(ts.Nuclear().prox(v, step), left * np.maximum(values - step, 0) @ right, atol=1e-11)


def test_total_variation_of_a_smooth_ramp_takes_the_linear_time_route():
    v = np.linspace(0, 1, 50_000) ** 2
    x = ts.TotalVariation(10.0).prox(v)
    dual = np.cumsum(x - v)
    assert np.abs(dual).max() <= 10 + 1e-6
    np.testing.assert_allclose(dual[:-1][np.diff(x) > 0], 10, atol=1e-6)
