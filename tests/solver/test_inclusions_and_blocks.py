import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import trisplit as ts
from tests.oracle import optimum


@pytest.mark.parametrize("method", [None, ts.DavisYin(), ts.IFDR(), ts.RestartedIFDR()], ids=repr)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_regularised_matrix_game(method, form, rng):
    payoff, mu = rng.standard_normal((5, 7)), 0.5
    skew = np.block([[np.zeros((5, 5)), payoff], [-payoff.T, np.zeros((7, 7))]])
    strategies = ts.Simplex().on(slice(5)) + ts.Simplex().on(slice(5, None))
    resolvents = ts.linear_resolvent(form(skew)), ts.normal_cone(strategies)
    result = ts.find_zero(*resolvents, lambda z: mu * z, np.zeros(12), cocoercivity=1 / mu, method=method)
    for own, slope in ((result.x[:5], payoff @ result.x[5:]), (result.x[5:], -payoff.T @ result.x[:5])):
        reply = cp.Variable(len(own))
        optimum(slope @ reply + mu / 2 * cp.sum_squares(reply), [reply >= 0, cp.sum(reply) == 1])
        np.testing.assert_allclose(own, reply.value, atol=1e-4)
    assert result.objective is None


def test_a_complementarity_problem_with_a_subdifferential(rng):
    B, q = rng.standard_normal((8, 8)), 3 * rng.standard_normal(8)
    M = np.eye(8) + B - B.T
    x = ts.find_zero(ts.linear_resolvent(M, q), ts.subdifferential(ts.L1()), None, np.zeros(8), cocoercivity=None).x
    force = -(M @ x + q)
    np.testing.assert_allclose(force[x != 0], np.sign(x[x != 0]), atol=1e-4)
    assert np.abs(force).max() <= 1 + 1e-4


def test_bad_operators_are_refused():
    with pytest.raises(ValueError, match="not monotone"):
        ts.linear_resolvent([[0, 1], [1, 0]])
    with pytest.raises(TypeError, match="must be a set"):
        ts.normal_cone(ts.L1())
    with pytest.raises(ValueError, match="cocoercivity"):
        ts.find_zero(None, None, np.negative, [1.0], cocoercivity=0)


@pytest.mark.parametrize("method", [None, ts.IFDR()], ids=repr)
def test_low_rank_plus_sparse_with_bounds(method, rng):
    Z = np.outer(rng.random(7), rng.random(6)) + 2.0 * (rng.random((7, 6)) < 0.1) + rng.random(6)

    def miss(x):
        return x["low"] + x["sparse"] + x["offset"] - Z

    coupling = ts.Smooth(
        lambda x: 0.5 * np.sum(miss(x) ** 2), lambda x: {"low": miss(x), "sparse": miss(x), "offset": miss(x).sum(0)}
    )
    terms = {"low": ts.Nuclear(0.2) + ts.Box(0, 0.4), "sparse": ts.L1(0.1) + ts.Box(0, 1.5), "offset": ts.L2(0.5)}
    result = ts.minimize_blocks(coupling, terms, {"low": 0 * Z, "sparse": 0 * Z, "offset": np.zeros(6)}, method=method)
    low, sparse, offset = cp.Variable(Z.shape), cp.Variable(Z.shape), cp.Variable((1, 6))
    fit = 0.5 * cp.sum_squares(low + sparse + np.ones((7, 1)) @ offset - Z)
    penalties = 0.2 * cp.normNuc(low) + 0.1 * cp.sum(sparse) + 0.5 * cp.norm(offset, "fro")
    assert result.objective == pytest.approx(
        optimum(fit + penalties, [low >= 0, low <= 0.4, sparse >= 0, sparse <= 1.5]), rel=1e-5
    )
    assert {name: block.shape for name, block in result.x.items()} == {"low": (7, 6), "sparse": (7, 6), "offset": (6,)}
    assert result.x["low"].max() == 0.4
    assert "product space" not in result.split


def test_algorithm_3_by_hand():
    def gradient(x):
        miss = x[0].sum() + x[1].sum() - 9
        return np.full(2, miss), np.full((2, 2), miss)

    blocks = ts.Split(ts.L1(), ts.Box(0, 1)), ts.Split(ts.Box(None, 0.5), ts.SquaredL2())
    f, g = (
        (lambda v: np.sign(v) * np.maximum(abs(v) - 0.1, 0), lambda v: np.minimum(v, 0.5)),
        (lambda v: v.clip(0, 1), lambda v: v / 1.1),
    )
    z = before = (np.array([0.3, -1.0]), np.eye(2))
    seen = []
    ts.minimize_blocks(ts.Smooth(None, gradient, 6), blocks, z, method=ts.IFDR(0.1, 0.1), callback=seen.append)
    assert len(seen) > 5
    for iterate in seen:
        w = [z[i] + 0.1 * (z[i] - before[i]) for i in (0, 1)]
        x = [g[i](w[i]) for i in (0, 1)]
        before, z = z, [w[i] + f[i](2 * x[i] - w[i] - 0.1 * gradient(x)[i]) - x[i] for i in (0, 1)]
        for i in (0, 1):
            np.testing.assert_allclose(iterate.z[i], z[i], atol=1e-12)
