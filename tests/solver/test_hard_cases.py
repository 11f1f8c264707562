"""Inputs on which a relative stopping test is easily fooled."""

import warnings

import numpy as np
import pytest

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
