import numpy as np
import pytest

import trisplit as ts
from trisplit.engines.splitting import anderson


def hard_fit(rng):
    A = rng.standard_normal((60, 40)) + 3 * rng.standard_normal((60, 1))
    return ts.LeastSquares(A, rng.standard_normal(60))


def test_it_needs_far_fewer_evaluations_than_the_plain_map(rng):
    fit = hard_fit(rng)
    split = ts.Split(ts.L1(0.1), ts.Box(-0.2, 0.2), fit)
    default, plain = ts.minimize(split), ts.minimize(split, method=ts.DavisYin(1.9 / fit.lipschitz), max_iter=10**5)
    assert default.objective == pytest.approx(plain.objective, rel=1e-6)
    assert 5 * default.n_iter < plain.n_iter


def test_plain_functions_without_a_lipschitz_constant():
    center = np.array([0.7, 0.5])
    h = ts.Smooth(lambda x: 50 * np.sum((x - center) ** 2), lambda x: 100 * (x - center))
    result = ts.minimize(h + ts.NonNegative() + ts.Affine([[1, 1]], [1]), np.zeros(2))
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-6)
    assert min(record.step for record in result.history) > 1e-4


@pytest.mark.parametrize("start", [-8.0, 0.0, 12.0])
def test_it_backtracks_and_recovers_where_the_curvature_changes(start):
    h = ts.Smooth(lambda x: np.sum(np.exp(x) - 3 * x), lambda x: np.exp(x) - 3)
    np.testing.assert_allclose(ts.minimize(h + ts.L1(), np.full(3, start)).x, np.log(2), atol=1e-5)


@pytest.mark.parametrize("claimed", [1e-3, 1e6])
def test_a_wrong_lipschitz_constant_does_no_harm(claimed, rng):
    fit = hard_fit(rng)
    result = ts.minimize(ts.Smooth(fit, fit.gradient, claimed) + ts.L1(), np.zeros(40))
    assert result.objective == pytest.approx(ts.minimize(fit + ts.L1()).objective, rel=1e-6)


def test_the_history_is_bounded_and_inertia_takes_over_without_it(monkeypatch, rng):
    history = anderson.Anderson.that_fits(10**7)
    assert history._z_changes.nbytes + history._move_changes.nbytes <= 2**28
    split = ts.Split(g=ts.L1(), h=hard_fit(rng))
    expected = ts.minimize(split).objective
    monkeypatch.setattr(anderson, "_HISTORY_BYTES", 0)
    monkeypatch.setattr("trisplit.solve.plan._GIVEN_ROLES_REVIEW", 10**6)
    result = ts.minimize(split)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert max(record.inertia for record in result.history) > 0.9


def test_the_safeguard_survives_useless_extrapolation(monkeypatch, rng):
    split = ts.Split(ts.L1(), ts.Box(-1, 1), ts.SquaredDistance(3 * rng.standard_normal(20), rng.uniform(1, 5, 20)))
    expected = ts.minimize(split).x
    monkeypatch.setattr(anderson.Anderson, "correction", lambda _, state: 1e3 * rng.standard_normal(state.z.shape))
    result = ts.minimize(split)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    assert not all(record.accepted for record in result.history)
