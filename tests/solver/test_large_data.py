"""Data fits that are large enough for their products to be updated in single precision."""

import numpy as np
import pytest

import trisplit as ts
from trisplit.terms.data_fit import running_gradient


def design(decades=0.0, scale=1.0, dtype=float):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((400, 700)), full_matrices=False)
    A = (scale * (left * np.logspace(0, -decades, 400)) @ right).astype(dtype)
    return A, rng.standard_normal(400)


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_error_of_a_running_gradient_falls_with_the_moves(decades, dtype):
    A, b = design(decades, dtype=dtype)
    term = 3 * ts.Logistic(A, np.sign(b)) + ts.SquaredL2(1e-3)
    gradient, rng, x = running_gradient(term), np.random.default_rng(1), np.zeros(700)
    errors = []
    for length in 0.7 ** np.arange(80):
        x = x + length * rng.standard_normal(700)
        errors.append(np.linalg.norm(gradient(x) - term.gradient(x)))
        assert errors[-1] <= 1e-2 * length + 1e-13
    assert max(errors) > 1e-10  # Single precision was used.


@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1.0, 1e8, 1e30])
def test_a_tight_tolerance_is_met_at_any_scale(scale):
    A, b = design(1, scale)
    result = ts.minimize(ts.LeastSquares(A, b) + ts.L1(0.05 * scale), tol=1e-11)
    slopes, support = A.T @ (b - A @ result.x) / (0.05 * scale), result.x != 0
    assert result.success
    assert np.abs(slopes).max() <= 1 + 1e-9
    np.testing.assert_allclose(slopes[support], np.sign(result.x[support]), atol=1e-9)


def test_a_wrong_running_gradient_cannot_pass_the_stopping_test(monkeypatch):
    monkeypatch.setattr("trisplit.engines.splitting.engine.running_gradient", lambda h: lambda x: h.gradient(x) + 0.01)
    monkeypatch.setattr("trisplit.solve.plan.ProximalNewton.supports", lambda _: None)
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.minimize(ts.LeastSquares(*design()) + ts.L1(0.05), max_iter=400)
    assert not result.success
