import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse

import trisplit as ts
from tests.oracle import optimum
from tests.random_sums import decades_of, outcome


@pytest.mark.parametrize("seed", range(105))
def test_random_sums_in_any_units_agree_with_cvxpy(seed):
    found = outcome(seed, decades_of(seed))
    assert found.result.success
    assert not found.is_false
    assert abs(found.error) <= 1e-5


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "build",
    [
        lambda A, b, s: ts.LeastSquares(A, s * b) + ts.L1(s) + ts.TotalVariation(s) + ts.Box(-0.2 * s, 0.3 * s),
        lambda A, b, s: ts.L1(center=s * b).of(A) + ts.L2Ball(0.5 * s),
        lambda A, b, s: ts.Linear(b[:10]) + ts.Simplex(s) + ts.L2Ball(0.5 * s),
        lambda A, b, s: s * ts.LeastSquares(A / s, b) + ts.L2(),
    ],
)
def test_scaled_data_gives_the_scaled_answer(build, scale, rng):
    A, b = rng.standard_normal((30, 10)), rng.standard_normal(30)
    np.testing.assert_allclose(ts.minimize(build(A, b, scale)).x / scale, ts.minimize(build(A, b, 1.0)).x, atol=2e-4)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_ill_conditioned_least_squares(condition, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((50, 20)), full_matrices=False)
    A, b = left * np.geomspace(1, 1 / condition, 20) @ right, rng.standard_normal(50)
    assert ts.minimize(ts.LeastSquares(A, b)).objective == pytest.approx(
        0.5 * (b @ b - np.sum((left.T @ b) ** 2)), rel=1e-5
    )


def test_terms_that_do_not_compose():
    result = ts.minimize(ts.SquaredDistance(np.diag([3.0, -2.0])) + ts.Nuclear() + ts.PSD())
    np.testing.assert_allclose(result.x, np.diag([2, 0]), atol=1e-6)


def test_long_only_has_nothing_below_zero():
    x = ts.minimize(ts.Quadratic(np.eye(3), [-200, -0.1, -0.05]) + ts.NonNegative() + ts.Simplex()).x
    assert x.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "objective", [ts.L1(), ts.SquaredL2(), ts.L2() + ts.NonNegative(), ts.Huber() + ts.MaxNorm()], ids=repr
)
def test_a_solution_of_zero(objective):
    assert np.abs(ts.minimize(objective, [3.0, -1.0]).x).max() < 1e-9


def test_an_exact_fit_and_a_start_at_the_solution(rng):
    A, x = rng.standard_normal((20, 8)), rng.random(8)
    for start in (None, x):
        np.testing.assert_allclose(ts.minimize(ts.LeastSquares(A, A @ x) + ts.NonNegative(), start).x, x, atol=1e-8)


def test_order_does_not_matter_and_the_constraint_holds_exactly(rng):
    terms = [ts.MaxNorm(), ts.SquaredDistance(rng.standard_normal(9)), ts.Box(0, 0.3), ts.SumLargest(2), ts.Huber()]
    results = [ts.minimize(sum(terms[i] for i in rng.permutation(5))) for _ in range(4)]
    for result in results:
        assert 0 <= result.x.min() <= result.x.max() <= 0.3
        assert result.objective == pytest.approx(results[0].objective, rel=1e-6)
        assert result.split.startswith("g = Box")
        assert "product space" in result.split


def test_the_remaining_violation_is_reported(rng):
    a = rng.standard_normal(9)
    result = ts.minimize(ts.SquaredDistance(3 * a) + ts.L1Ball(2) + ts.HalfSpace(a, 0.1), tol=1e-3)
    assert max(a @ result.x - 0.1, 0) / np.linalg.norm(a) <= result.violation + 1e-15 < 1e-3


def test_badly_scaled_columns_are_equilibrated(rng):
    A, b, scales = rng.standard_normal((80, 30)), rng.standard_normal(80), np.logspace(-4, 4, 30)
    even = ts.minimize(ts.LeastSquares(A, b) + ts.L1() + ts.NonNegative())
    uneven = ts.minimize(ts.LeastSquares(A * scales, b) + ts.L1(scales) + ts.NonNegative())
    np.testing.assert_allclose(uneven.x * scales, even.x, atol=1e-5)
    assert "equilibrated" in uneven.split
    assert uneven.n_iter < 100


def test_float32_stays_float32(rng):
    A, b = rng.standard_normal((60, 20)), rng.standard_normal(60)
    for penalty in (ts.L1() + ts.TotalVariation(), ts.Box(-9, 9), ts.L1().of(np.eye(20, dtype="f")[:5])):
        single = ts.minimize(ts.LeastSquares(A.astype("f"), b.astype("f")) + penalty)
        assert single.x.dtype == np.float32
        np.testing.assert_allclose(single.x, ts.minimize(ts.LeastSquares(A, b) + penalty).x, atol=2e-4)


def test_every_kind_of_linear_map(rng):
    image = rng.standard_normal((6, 5))
    operator = pylops.FirstDerivative(image.shape, axis=0, kind="forward")
    x = cp.Variable(image.shape)
    expected = optimum(0.5 * cp.sum_squares(x - image) + cp.sum(cp.abs(cp.diff(x, axis=0))))
    for K in (operator, operator.todense(), scipy.sparse.csc_matrix(operator.todense()), np.diff(np.eye(6), axis=0)):
        assert ts.minimize(ts.SquaredDistance(image) + ts.L1().of(K)).objective == pytest.approx(expected, rel=1e-5)


def test_the_finish_handles_every_loss(rng):
    A = rng.standard_normal((40, 6)) * np.logspace(-2, 2, 6)
    classes, x = rng.integers(0, 3, 40), cp.Variable((6, 3))
    loss = cp.sum(cp.log_sum_exp(A @ x, axis=1) - (A @ x)[np.arange(40), classes])
    result = ts.minimize(ts.Multinomial(A, classes) + ts.Nuclear(0.01))
    assert result.history[-1].engine == "augmented Lagrangian"
    assert result.objective == pytest.approx(optimum(loss + 0.01 * cp.normNuc(x)), rel=1e-5)


def test_a_path_is_cheaper_than_cold_starts(rng):
    fit = ts.LeastSquares(rng.standard_normal((40, 60)), rng.standard_normal(40))
    weights = np.geomspace(10, 1, 25)
    warm = ts.minimize_path(lambda weight: fit + ts.L1(weight), weights)
    cold = [ts.minimize(fit + ts.L1(weight)) for weight in weights]
    np.testing.assert_allclose([r.objective for r in warm], [r.objective for r in cold], rtol=1e-6)
    assert sum(r.n_iter for r in warm) < sum(r.n_iter for r in cold)


def test_a_users_functions_may_reuse_and_change_buffers():
    buffer, x0 = np.empty(2), np.array([5.0, 5.0])
    h = ts.Smooth(lambda x: 0.5 * np.sum((x - 3) ** 2), lambda x: np.subtract(x, 3, out=buffer))
    result = ts.minimize(h + ts.Proximable(lambda v, step: np.clip(v, 0, 1, out=v)), x0)
    assert (result.x.tolist(), result.objective, x0.tolist()) == ([1, 1], None, [5, 5])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ts.minimize(ts.L1()), "x0 is needed"),
        (lambda: ts.minimize(np.sum, [1]), "objective must be a term"),
        (lambda: ts.minimize(ts.Linear([1, 2]), [1, 2, 3]), "comes from x0"),
        (lambda: ts.minimize(ts.L1(), [np.nan]), "x0 holds NaN"),
        (lambda: ts.Split(h=ts.L1()), "h must be smooth"),
        (lambda: ts.minimize(ts.Split(g=ts.L1().of(np.eye(2)))), "g needs a closed-form prox"),
        (lambda: ts.minimize(ts.Smooth(np.sum, lambda x: [1.0]), [1, 2]), "returned shape"),
    ],
)
def test_bad_input_names_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
