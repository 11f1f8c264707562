"""The mechanisms that a sum's structure turns on, each against CVXPY or the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse

import trisplit as ts
from benchmarks import inputs
from tests.oracle import optimum
from trisplit.linalg.fill import column_counts

A, b = inputs.sparse_regression(150, 3000)
WEIGHT, a = np.abs(b @ A).max() / 8, np.cos(np.arange(3000.0))
GROUPS = np.arange(3000).reshape(-1, 5)


@pytest.fixture
def by_working_sets(monkeypatch):
    monkeypatch.setattr("trisplit.solve.plan.ProximalNewton.supports", lambda _: None)


@pytest.mark.usefixtures("by_working_sets")
@pytest.mark.parametrize(
    "penalty",
    [
        ts.L1(WEIGHT),
        ts.L1(WEIGHT * (1.5 + a)) + ts.Box(-0.2, 0.1 * (2 + a)),
        WEIGHT * ts.L1() + ts.NonNegative() + ts.SquaredL2(3.0),
        ts.L1(WEIGHT).on(slice(2, None)),
        ts.L1(WEIGHT) + ts.Box(None, 0.1).of(A[:3] ** 2),
        ts.GroupL2(GROUPS, 1.5 * WEIGHT),
        ts.L1Ball(5.0),
    ],
    ids=repr,
)
def test_working_sets_give_the_whole_problems_answer(penalty, monkeypatch):
    seen = []
    result = ts.minimize(ts.LeastSquares(A, b) + penalty, callback=lambda iterate: seen.append(iterate.x.shape))
    assert "working set:" in result.split
    assert set(seen) == {(3000,)}
    monkeypatch.setattr("trisplit.solve.working_set.WorkingSet.supports", lambda *_: False)
    whole = ts.minimize(ts.LeastSquares(A, b) + penalty, tol=1e-8)
    assert -1e-7 * whole.objective <= result.objective - whole.objective <= result.gap <= 1e-6 * result.objective


@pytest.mark.parametrize("engine", ["working set", "proximal Newton"])
def test_a_path_meets_the_lassos_conditions_and_keeps_its_set(engine, request):
    if engine == "working set":
        request.getfixturevalue("by_working_sets")
    fit, weights = ts.LeastSquares(A, b), WEIGHT * np.geomspace(8, 1, 12)
    path = ts.minimize_path(lambda weight: fit + ts.L1(weight), weights)
    for weight, result in zip(weights, path):
        slopes, support = (b - A @ result.x) @ A / weight, result.x != 0
        assert np.abs(slopes).max() <= 1 + 1e-5
        np.testing.assert_allclose(slopes[support], np.sign(result.x[support]), atol=1e-5)
    assert all(1 <= [record.engine for record in result.history].count(engine) <= 4 for result in path)


@pytest.mark.parametrize("engine", ["working set", "proximal Newton"])
def test_a_dense_answer_goes_to_the_splitting(engine, request):
    if engine == "working set":
        request.getfixturevalue("by_working_sets")
    result = ts.minimize(ts.LeastSquares(A, b) + ts.L1(1e-3) + ts.SquaredL2(100.0))
    assert [result.history[0].engine, result.history[-1].engine] == [engine, "splitting"]
    np.testing.assert_allclose(result.x, ts.L1(1e-5).prox((b - A @ result.x) @ A / 100), atol=1e-4)


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_colour_image_is_denoised_channel_by_channel(isotropic, rng):
    image = rng.random((7, 6, 3))
    variation = ts.TotalVariation(0.2, isotropic=isotropic)
    channels = np.stack([variation.prox(channel) for channel in np.moveaxis(image, 2, 0)], 2)
    result = ts.minimize(ts.SquaredDistance(image) + ts.TotalVariation(0.2, isotropic=isotropic, axes=(0, -2)))
    np.testing.assert_allclose(result.x, channels, atol=1e-3)
    with pytest.raises(ValueError, match="axes"):
        ts.TotalVariation(axes=(0, 3))(image)


def test_the_dual_problem_serves_a_strongly_convex_parabola(rng):
    z, weights, K, x = rng.standard_normal(30), rng.uniform(1, 3, 30), rng.standard_normal((8, 30)), cp.Variable(30)
    result = ts.minimize(
        ts.SquaredDistance(z, weights) + ts.L2(0.3).of(K) + ts.L1Ball(3.0).of(5 * K[:4]) + ts.Box(-1, 0.5)
    )
    assert "dual problem" in result.split
    least = optimum(
        0.5 * weights @ (x - z) ** 2 + 0.3 * cp.norm2(K @ x), [cp.norm1(5 * K[:4] @ x) <= 3, x >= -1, x <= 0.5]
    )
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_the_graphical_lasso_has_exact_zeros():
    S = inputs.sample_covariance(30, 100)
    x = ts.minimize(ts.NegLogDet() + ts.Linear(S) + ts.L1(0.2 * (1 - np.eye(30)))).x
    slopes = (np.linalg.inv(x) - S) / 0.2
    assert (x == 0).mean() > 0.5
    assert np.abs(slopes).max() <= 1 + 1e-2


def test_the_cost_of_a_sparse_factorisation_is_foreseen():
    line = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    upper = scipy.sparse.triu(scipy.sparse.kronsum(line, line), format="csc")
    counts, true = column_counts(upper, 1e12), np.diff(qdldl.Solver(upper, upper=True).factors()[0].indptr)
    assert 0.4 < (counts @ counts) / (true @ true) < 2.5
    assert np.isinf(column_counts(upper, 1e4)).all()


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e3])
def test_the_graphical_lasso_starts_with_a_good_step_in_any_units(unit):
    S = unit * inputs.sample_covariance(60, 120)
    result = ts.minimize(ts.NegLogDet() + ts.Linear(S) + ts.L1(0.1 * unit * (1 - np.eye(60))))
    assert result.success
    assert result.n_iter <= 32


@pytest.mark.parametrize(("offset", "unit", "tol"), [(0, 1, 1e-7), (1e7, 1, 1e-4), (0, 1e-25, 1e-4), (0, 1e25, 1e-4)])
def test_single_precision_does_not_limit_a_large_image(offset, unit, tol, rng):
    image, weight = unit * (offset + rng.random((230, 230))), 0.03 * unit
    variation = ts.TotalVariation(weight, isotropic=True)
    result = ts.minimize(ts.SquaredDistance(image) + variation, tol=tol, max_iter=300)
    assert result.success
    # The objective is strongly convex, so a subgradient that all but cancels the gradient pins x.
    pull = result.dual(variation)
    assert np.vdot(pull, result.x - unit * offset) == pytest.approx(variation(result.x), rel=10 * tol)
    assert 0.5 * np.sum((result.x - image + pull) ** 2) <= tol * result.objective
    assert result.x.dtype == np.float64


def test_a_long_run_deepens_its_history():
    image, spectrum = inputs.blurred_image(96)

    def blur(x):
        return np.fft.irfft2(np.fft.rfft2(x.reshape(image.shape)) * spectrum).ravel()

    operator = scipy.sparse.linalg.LinearOperator((image.size, image.size), blur, blur, dtype=float)
    result = ts.minimize(ts.LeastSquares(operator, image) + ts.TotalVariation(0.005))
    assert result.success
    assert result.n_iter <= 750
