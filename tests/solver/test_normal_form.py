"""However a sum is written, it is solved as its neat form is, and each written term keeps its multiplier."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import trisplit as ts
from trisplit.terms.normal_form import NormalForm
from trisplit.terms.statement import Statement

_rng = np.random.default_rng(21)
A, b, Z = _rng.standard_normal((30, 24)), 3 * _rng.standard_normal(30), 2 * _rng.standard_normal((6, 4))
G, h, w, d = _rng.standard_normal((10, 24)), _rng.random(10), _rng.uniform(0.5, 2, 24), _rng.standard_normal(24)
d[3] = 0
FIT, NEAR, GROUPS = ts.LeastSquares(A, b), ts.SquaredDistance(Z), np.split(np.arange(24), [2, 5, 9, 12, 20])
CHAIN, CROWD = [range(i, i + 6) for i in range(0, 20, 4)], [range(i, i + 9) for i in range(0, 16, 3)]
WIDE = scipy.sparse.random_array((60, 400), density=0.05, rng=_rng, format="csr")


def each_row(term):
    return [term(i).on(i) for i in range(6)]


# name: (what both have, the clumsy terms, the neat term, the summands of the normal form)
WORDINGS = {
    "groups": (FIT, [w[k] * ts.L2(9).on(g) for k, g in enumerate(GROUPS)], ts.GroupL2(GROUPS, 9 * w[:6]), 2),
    "groups in two layers": (FIT, [ts.L2(5).on(list(g)) for g in CHAIN], ts.GroupL2(CHAIN, 5), 3),
    "crowded groups": (FIT, [ts.L2(3).on(list(g)) for g in CROWD], ts.GroupL2(CROWD, 3), 2),
    "entries": (FIT, [ts.L1(5 * w[i]).on([i]) for i in range(24)], ts.L1(5 * w), 2),
    "half-spaces": (FIT, [ts.HalfSpace(g, level) for g, level in zip(G, h)], ts.Box(None, h).of(G), 2),
    "rows": (FIT, [3 * ts.L1().of(g[None], [level]) for g, level in zip(G, h)], ts.L1(3).of(G, h), 2),
    "bounds": (FIT, [ts.HalfSpace(-2 * unit, 0.2) for unit in np.eye(24)], ts.Box(-0.1, None), 2),
    "a diagonal": (FIT, [ts.L1(9).of(np.diag(d))], ts.L1(9 * np.abs(d)), 2),
    "a sparse diagonal": (
        FIT,
        [ts.Pinball(0.25, 0, 9).of(scipy.sparse.diags_array(-w))],
        ts.Pinball(0.75, 0, 9 * w),
        2,
    ),
    "a diagonal with a centre": (
        FIT,
        [ts.L1(9, w).of(np.diag(d))],
        ts.L1(9 * np.abs(d), w / (d + (d == 0))) + 9 * w[3],
        3,
    ),
    "a diagonal in a parabola": (FIT, [ts.SquaredDistance(w).of(np.diag(d))], ts.LeastSquares(np.diag(d), w), 3),
    "fits": (ts.L1(4), [0.5 * ts.LeastSquares(A[i::5], b[i::5]) for i in range(5)], 0.5 * FIT, 2),
    "costs": (FIT, [ts.Linear(d[g]).shift(1.0).on(g) for g in GROUPS], ts.Linear(d) - d.sum(), 3),
    "norms of rows": (NEAR, each_row(lambda i: ts.L2(2 * w[i])), ts.L2(2 * w[:6]).along(1), 2),
    "simplices": (NEAR, each_row(lambda i: ts.Simplex(w[i])), ts.Simplex(w[:6]).along(1), 2),
    "columns": (NEAR, [ts.MaxNorm(3).on((..., j)) for j in range(4)], ts.MaxNorm(3).along(0), 2),
    "balls": (NEAR, each_row(lambda i: ts.L2Ball().shift(A[i, :4])), ts.L2Ball().shift(A[:6, :4]).along(1), 2),
    "variation": (NEAR, each_row(lambda i: ts.TotalVariation(0.7)), ts.TotalVariation(0.7, axes=1), 2),
    "any term": (NEAR, each_row(lambda i: ts.SumLargest(2, 1.5)), ts.SumLargest(2, 1.5).along(1), 2),
    "cones": (NEAR, each_row(lambda i: ts.SecondOrderCone()), ts.SecondOrderCone().along(1), 2),
    "sparse equations": (
        ts.L1(),
        [ts.Affine(WIDE, WIDE[:, [0, 7]].sum(1))],
        ts.Box(*[WIDE[:, [0, 7]].sum(1)] * 2).of(WIDE),
        2,
    ),
}


@pytest.mark.parametrize("name", WORDINGS)
def test_a_clumsy_wording_gives_the_neat_ones_answer(name):
    common, terms, neat, count = WORDINGS[name]
    objective, expected = common + sum(terms), ts.minimize(common + neat, tol=1e-9)
    result = ts.minimize(objective, tol=1e-9)
    assert len(NormalForm.of(Statement(objective, result.x)).objective.terms) == count
    assert result.objective == pytest.approx(expected.objective, rel=3e-9)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_array_equal(result.x == 0, expected.x == 0)
    assert ts.verify(objective, pickle.loads(pickle.dumps(result))).holds
    assert ts.minimize(objective, tol=1e-9, warm_start=result).n_iter <= result.n_iter


def test_each_written_term_has_its_own_multiplier():
    common, terms, neat, _ = WORDINGS["half-spaces"]
    result, rows = ts.minimize(common + sum(terms)), ts.minimize(common + neat).dual(neat)
    assert rows.any()
    np.testing.assert_allclose([result.dual(term) for term in terms], rows[:, None] * G, atol=1e-4)
    common, terms, _, _ = WORDINGS["variation"]
    result = ts.minimize(common + sum(terms))
    np.testing.assert_allclose(result.dual(terms[2]), (Z - result.x) * (np.arange(6) == 2)[:, None], atol=1e-6)


def test_stacked_terms_that_contradict_each_other_get_a_certificate():
    objective = FIT + sum(ts.HalfSpace(g, -1.0) for g in [*G, -G.sum(axis=0)])
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.minimize(objective)
    assert result.status == "infeasible"
    assert ts.verify(objective, result).holds


def test_sparse_groups_take_a_weight_for_each_entry():
    term = ts.SparseGroupL2([[0, 1], [2, 3]], 1, l1=[0, 0, 5, 5])
    np.testing.assert_allclose(term.prox([3.0, 4, 1, 1]), [2.4, 3.2, 0, 0])


def test_a_parameter_for_each_row_needs_along_and_as_many_rows():
    with pytest.raises(ValueError, match="along"):
        ts.L2([1.0, 2.0])([1.0, 1.0])
    with pytest.raises(ValueError, match="2 parameters, but the variable has 6"):
        ts.minimize(NEAR + ts.L2([1.0, 2.0]).along(1))
