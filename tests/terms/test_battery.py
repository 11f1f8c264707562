"""One battery for every term. A term that is added to the public names must be added to CATALOGUE."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import trisplit as ts
from tests.oracle import optimum
from trisplit.engines.interior_point.lifted import ConicInteriorPoint
from trisplit.linalg.clock import Clock
from trisplit.linalg.derivatives import Derivative
from trisplit.model.lifting import Lifting
from trisplit.model.problem import Problem
from trisplit.terms.decomposition import decompose

_rng = np.random.default_rng(1)
V, M, S = (6,), (3, 4), (3, 3)
A, K, B = _rng.standard_normal((9, 6)), _rng.standard_normal((4, 6)), _rng.standard_normal((9, 2))
b, c, w, p = _rng.standard_normal(9), _rng.standard_normal(6), _rng.uniform(0.5, 2, 6), _rng.uniform(0.2, 1, 6)
y, rows, classes = np.sign(b), _rng.uniform(0, 2, 9), np.arange(9) % 3
signs, ranks, Q = np.sign(c), np.linspace(2, 0.5, 6), K.T @ K
redundant, mask = np.vstack([K[:2], K[0] + K[1]]), c > 0
disjoint, chain, crowded = [[0, 2], [3, 4, 5]], [[0, 1, 2], [2, 3], [3, 4, 5]], [[0, 1, 2], [1, 2, 3], [2, 3, 0]]


def groups(x, indices):
    return sum(cp.norm2(x[g]) for g in indices)


def isotropic(x):
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 4))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((3, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), axis=0))


def multinomial(x):
    z = A @ x
    return rows @ (cp.log_sum_exp(z, axis=1) - z[np.arange(9), classes])


def soft_box(x):
    return 0.5 * cp.sum_squares(cp.pos(x - 1) + cp.pos(-x))


# name: (term, shape, its expression for CVXPY; or its constraints; or both)
CATALOGUE = {
    "least squares": (ts.LeastSquares(A, b), V, lambda x: 0.5 * cp.sum_squares(A @ x - b)),
    "weighted": (ts.LeastSquares(A, b, rows), V, lambda x: 0.5 * rows @ cp.square(A @ x - b)),
    "outputs": (ts.LeastSquares(A, B), (6, 2), lambda x: 0.5 * cp.sum_squares(A @ x - B)),
    "wide": (ts.LeastSquares(K, b[:4]), V, lambda x: 0.5 * cp.sum_squares(K @ x - b[:4])),
    "sparse": (ts.LeastSquares(scipy.sparse.csr_matrix(A), b, rows), V, lambda x: 0.5 * rows @ cp.square(A @ x - b)),
    "distance": (ts.SquaredDistance(c, w), V, lambda x: 0.5 * w @ cp.square(x - c)),
    "quadratic": (ts.Quadratic(Q, c), V, lambda x: 0.5 * cp.sum_squares(K @ x) + c @ x),
    "sparse quadratic": (ts.Quadratic(scipy.sparse.csr_array(Q)), V, lambda x: 0.5 * cp.sum_squares(K @ x)),
    "linear": (ts.Linear(c), V, lambda x: c @ x),
    "logistic": (ts.Logistic(A, y, rows), V, lambda x: rows @ cp.logistic(-cp.multiply(y, A @ x))),
    "multinomial": (ts.Multinomial(A, classes, rows), (6, 3), multinomial),
    "huber loss": (ts.HuberLoss(A, b, 0.7), V, lambda x: 0.5 * cp.sum(cp.huber(A @ x - b, 0.7))),
    "squared hinge": (ts.SquaredHinge(A, y), V, lambda x: cp.sum_squares(cp.pos(1 - cp.multiply(y, A @ x)))),
    "distance to set": (ts.SquaredDistanceToSet(ts.Box(0, 1)), V, soft_box),
    "l1": (ts.L1(w, c), V, lambda x: w @ cp.abs(x - c)),
    "l1 of matrix": (ts.L1(0.5), M, lambda x: 0.5 * cp.sum(cp.abs(x))),
    "l2": (ts.L2(1.5), V, lambda x: 1.5 * cp.norm2(x)),
    "squared l2": (ts.SquaredL2(3.0), V, lambda x: 1.5 * cp.sum_squares(x)),
    "max norm": (ts.MaxNorm(2.0), V, lambda x: 2 * cp.norm_inf(x)),
    "elastic net": (ts.ElasticNet(0.5, 2.0), V, lambda x: 0.5 * cp.norm1(x) + cp.sum_squares(x)),
    "groups": (ts.GroupL2(disjoint, [1.0, 2.0]), V, lambda x: cp.norm2(x[[0, 2]]) + 2 * cp.norm2(x[3:])),
    "chain of groups": (ts.GroupL2(chain), V, lambda x: groups(x, chain)),
    "crowded groups": (ts.GroupL2(crowded), V, lambda x: groups(x, crowded)),
    "sparse groups": (ts.SparseGroupL2(disjoint, 1.0, 0.5), V, lambda x: groups(x, disjoint) + 0.5 * cp.norm1(x)),
    "sorted l1": (ts.SortedL1(ranks), V, lambda x: cp.dotsort(cp.abs(x), ranks)),
    "variation": (ts.TotalVariation(0.7), V, lambda x: 0.7 * cp.norm1(cp.diff(x))),
    "variation 2-d": (ts.TotalVariation(), M, lambda x: sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1))),
    "isotropic": (ts.TotalVariation(isotropic=True), M, isotropic),
    "trend": (ts.TrendFilter(0.5, 2), V, lambda x: 0.5 * cp.norm1(cp.diff(x, 3))),
    "hinge": (ts.Hinge(signs, w), V, lambda x: w @ cp.pos(1 - cp.multiply(signs, x))),
    "pinball": (ts.Pinball(0.2, c), V, lambda x: cp.sum(cp.maximum(0.2 * (c - x), 0.8 * (x - c)))),
    "huber": (ts.Huber(0.5, w), V, lambda x: 0.5 * w @ cp.huber(x, 0.5)),
    "sum largest": (ts.SumLargest(2, 1.5), V, lambda x: 1.5 * cp.sum_largest(x, 2)),
    "barrier": (ts.LogBarrier(w), V, lambda x: -w @ cp.log(x)),
    "entropy": (ts.Entropy(2.0), V, lambda x: -2 * cp.sum(cp.entr(x))),
    "kl": (ts.KL(p, 2.0), V, lambda x: 2 * cp.sum(cp.kl_div(x, p))),
    "nuclear": (ts.Nuclear(0.8), M, lambda x: 0.8 * cp.normNuc(x)),
    "spectral": (ts.Spectral(2.0), M, lambda x: 2 * cp.sigma_max(x)),
    "log det": (ts.NegLogDet(0.5), S, lambda x: (-0.5 * cp.log_det(x), [x == x.T])),
    "box": (ts.Box(-p, 0.5), V, lambda x: [x >= -p, x <= 0.5]),
    "non-negative": (ts.NonNegative(), M, lambda x: [x >= 0]),
    "fixed": (ts.FixedEntries(mask, c), V, lambda x: [x[mask] == c[mask]]),
    "simplex": (ts.Simplex(2.0), V, lambda x: [x >= 0, cp.sum(x) == 2]),
    "capped": (ts.CappedSimplex(p, lower=-0.1), V, lambda x: [x >= -0.1, x <= p, cp.sum(x) == 1]),
    "l1 ball": (ts.L1Ball(1.5), V, lambda x: [cp.norm1(x) <= 1.5]),
    "l2 ball": (ts.L2Ball(1.5), V, lambda x: [cp.norm2(x) <= 1.5]),
    "half-space": (ts.HalfSpace(c, -1.0), V, lambda x: [c @ x <= -1]),
    "slab": (ts.Slab(c, 0.5, 1.0), V, lambda x: [c @ x >= 0.5, c @ x <= 1]),
    "affine": (ts.Affine(redundant, redundant @ c), V, lambda x: [K[:2] @ x == K[:2] @ c]),
    "cone": (ts.SecondOrderCone(), V, lambda x: [cp.norm2(x[1:]) <= x[0]]),
    "monotone": (ts.Monotone(), V, lambda x: [cp.diff(x) >= 0]),
    "decreasing": (ts.Monotone(increasing=False), V, lambda x: [cp.diff(x) <= 0]),
    "psd": (ts.PSD(), S, lambda x: [x == x.T, x >> 0]),
    "spectraplex": (ts.Spectraplex(2.0), S, lambda x: [x == x.T, x >> 0, cp.trace(x) == 2]),
    "nuclear ball": (ts.NuclearBall(2.0), M, lambda x: [cp.normNuc(x) <= 2]),
    "scaled": (np.float64(3) * ts.L2() / 2, V, lambda x: 1.5 * cp.norm2(x)),
    "shifted": (ts.L2Ball(1.0).shift(c), V, lambda x: [cp.norm2(x - c) <= 1]),
    "shifted parts": (ts.TrendFilter().shift(c), V, lambda x: cp.norm1(cp.diff(x - c, 2))),
    "tilted": (ts.L1().tilt(c, 2.0), V, lambda x: cp.norm1(x) + c @ x + cp.sum_squares(x)),
    "shifted net": (2 * ts.ElasticNet().shift(c), V, lambda x: 2 * cp.norm1(x - c) + cp.sum_squares(x - c)),
    "tilted set": (ts.Box(0, 1).tilt(c), V, lambda x: (c @ x, [x >= 0, x <= 1])),
    "conjugate of norm": (ts.L1(w).conjugate(), V, lambda x: [cp.abs(x) <= w]),
    "conjugate of set": (ts.Simplex().conjugate(), V, cp.max),
    "conjugate of smooth": (ts.SquaredDistance(c).conjugate(), V, lambda x: 0.5 * cp.sum_squares(x) + c @ x),
    "conjugate of entropy": (ts.Entropy().conjugate(), V, lambda x: cp.sum(cp.exp(x - 1))),
    "envelope": (ts.L1().envelope(0.5), V, lambda x: cp.sum(cp.huber(x, 0.5))),
    "on a slice": (ts.L2().on(slice(1, 4)), V, lambda x: cp.norm2(x[1:4])),
    "smooth on a slice": (
        ts.LeastSquares(A[:, :2], b).on([0, 3]),
        V,
        lambda x: cp.sum_squares(A[:, :2] @ x[[0, 3]] - b) / 2,
    ),
    "rows": (ts.Simplex().along(1), M, lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    "columns": (ts.MaxNorm().along(0), M, lambda x: cp.sum(cp.max(cp.abs(x), axis=0))),
    "row trends": (ts.TrendFilter().along(1), M, lambda x: cp.sum(cp.abs(cp.diff(x, 2, axis=1)))),
    "of a matrix": (ts.L1().of(K, b[:4]), V, lambda x: cp.norm1(K @ x + b[:4])),
    "smooth of a matrix": (ts.Huber().of(K), V, lambda x: 0.5 * cp.sum(cp.huber(K @ x))),
    "of an operator": (ts.L2().of(scipy.sparse.linalg.aslinearoperator(K)), V, lambda x: cp.norm2(K @ x)),
    "sum": (ts.L1() + ts.L2Ball(), V, lambda x: (cp.norm1(x), [cp.norm2(x) <= 1])),
    "exp": (ts.Exp(w), V, lambda x: w @ cp.exp(x)),
    "log-sum-exp": (ts.LogSumExp(2.0), V, lambda x: 2 * cp.log_sum_exp(x)),
    "log-sum-exp of rows": (ts.LogSumExp().along(1), M, lambda x: cp.sum(cp.log_sum_exp(x, axis=1))),
    "poisson": (
        ts.Poisson(A / 4, classes, rows),
        V,
        lambda x: rows @ (cp.exp(A @ x / 4) - cp.multiply(classes, A @ x / 4)),
    ),
    "exponential cone": (ts.ExponentialCone(), (3,), lambda x: [cp.ExpCone(*x)]),
    "exponential cones": (ts.ExponentialCone().along(0), M, lambda x: [cp.ExpCone(*x)]),
    "power cone": (ts.PowerCone(0.3), (3,), lambda x: [cp.PowCone3D(x[:1], x[1:2], x[2:], [0.3])]),
    "power cones": (ts.PowerCone(p[:4]).along(0), M, lambda x: [cp.PowCone3D(*x, p[:4])]),
    "cones in rows": (ts.SecondOrderCone().along(1), M, lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]]),
    "a weight for each row": (ts.L2(w[:3]).along(1), M, lambda x: w[:3] @ cp.norm(x, axis=1)),
    "a total for each column": (ts.Simplex(w[:4]).along(0), M, lambda x: [x >= 0, cp.sum(x, axis=0) == w[:4]]),
    "a radius for each row": (ts.L2Ball(w[:3]).along(1), M, lambda x: [cp.norm(x, axis=1) <= w[:3]]),
    "l1 balls": (ts.L1Ball(w[:3]).along(1), M, lambda x: [cp.sum(cp.abs(x), axis=1) <= w[:3]]),
    "a centre for each row": (ts.L2().shift(A[:3, :4]).along(1), M, lambda x: cp.sum(cp.norm(x - A[:3, :4], axis=1))),
    "a row at a time": (ts.SumLargest(2).along(1), M, lambda x: sum(cp.sum_largest(row, 2) for row in x)),
    "plus a constant": (ts.L1() + 2.5, V, lambda x: cp.norm1(x) + 2.5),
    "less a linear term": (ts.L2(3) - 2 * ts.Linear(c) - 1, V, lambda x: 3 * cp.norm2(x) - 2 * c @ x - 1),
    "a norm at most": (2 * ts.L1() <= 3, V, lambda x: [cp.norm1(x) <= 1.5]),
    "a weighted norm at most": (ts.L1(w, c) <= 2, V, lambda x: [w @ cp.abs(x - c) <= 2]),
    "a spectral norm at most": (ts.Spectral() <= 1, M, lambda x: [cp.sigma_max(x) <= 1]),
    "a log-sum-exp at most": (ts.LogSumExp() <= 0.5, V, lambda x: [cp.log_sum_exp(x) <= 0.5]),
    "an entropy at most": (ts.Entropy() <= -1, V, lambda x: [cp.sum(cp.entr(x)) >= 1, x >= 0]),
    "a fit at most": (ts.LeastSquares(A, b) <= 9, V, lambda x: [cp.sum_squares(A @ x - b) <= 18]),
    "a sum at most": (
        ts.L2() + ts.Huber().of(K) + 1 <= 3,
        V,
        lambda x: [cp.norm2(x) + cp.sum(cp.huber(K @ x)) / 2 <= 2],
    ),
    "a linear term at least": (ts.Linear(c) >= 1, V, lambda x: [c @ x >= 1]),
    "own smooth": (
        ts.Smooth(lambda x: np.logaddexp(0, x).sum(), lambda x: 1 / (1 + np.exp(-x)), 0.25),
        V,
        lambda x: cp.sum(cp.logistic(x)),
    ),
    "own prox": (
        ts.Proximable(lambda v, t: v - np.clip(v, 0, t), lambda x: x[x > 0].sum()),
        V,
        lambda x: cp.sum(cp.pos(x)),
    ),
}
every_term = pytest.mark.parametrize("name", CATALOGUE)
every_smooth_term = pytest.mark.parametrize("name", [name for name, case in CATALOGUE.items() if case[0].smooth])


def written_for_cvxpy(name):
    _, shape, write = CATALOGUE[name]
    x = cp.Variable(shape)
    written = write(x)
    if isinstance(written, tuple):
        return x, *written
    return (x, cp.Constant(0), written) if isinstance(written, list) else (x, written, [])


def test_every_public_term_is_in_the_catalogue():
    public = {kind for kind in map(ts.__dict__.get, ts.__all__) if isinstance(kind, type) and issubclass(kind, ts.Term)}
    assert public - {type(case[0]) for case in CATALOGUE.values()} == {ts.Term}


@every_term
def test_prox_and_value_agree_with_cvxpy(name, rng):
    term, shape, _ = CATALOGUE[name]
    x, expression, constraints = written_for_cvxpy(name)
    for step in (0.05, 1.0, 8.0):
        v = 2 * rng.standard_normal(shape)
        optimum(step * expression + 0.5 * cp.sum_squares(x - v), constraints)
        ours = term.prox(v, step)
        np.testing.assert_allclose(ours, x.value, atol=2e-4)
        x.value = ours
        assert term(ours) == pytest.approx(expression.value, rel=1e-7, abs=1e-7)


@every_term
def test_prox_is_firmly_non_expansive_and_minimises_with_the_value(name, rng):
    term, shape, _ = CATALOGUE[name]
    for step in (0.1, 3.0):
        u, v = 3 * rng.standard_normal((2, *shape))
        near, far = term.prox(u, step), term.prox(v, step)
        assert np.vdot(near - far, near - far) <= np.vdot(near - far, u - v) + 1e-7
        # (u − near)/step is a subgradient at near.
        assert term(far) >= term(near) + np.vdot(u - near, far - near) / step - 1e-6


@every_term
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shape_and_dtype_are_kept_and_the_input_is_untouched(name, dtype, rng):
    term, shape, _ = CATALOGUE[name]
    v = rng.standard_normal(shape).astype(dtype)
    v.flags.writeable = False
    for output in [term.prox(v, 0.5), *([term.gradient(v)] if term.smooth else [])]:
        assert (output.shape, output.dtype) == (shape, dtype)
        assert not np.shares_memory(output, v)
    np.testing.assert_allclose(term.prox(v, 0.5), term.prox(v.astype(float), 0.5), atol=1e-4)


@every_term
def test_constraints_are_infinite_outside(name, rng):
    term, shape, _ = CATALOGUE[name]
    x, _, constraints = written_for_cvxpy(name)
    for x.value in 5 * rng.standard_normal((5, *shape)):
        if constraints:
            assert (term(x.value) == np.inf) == any(
                np.max(c.violation()) > 1e-4 for c in constraints
            )  # Some it solves for.
        else:
            assert not np.isnan(term(x.value))


@every_smooth_term
def test_gradient_matches_finite_differences_and_its_lipschitz_constant(name, rng):
    term, shape, _ = CATALOGUE[name]
    for scale in (0.01, 1.0):
        x, direction = scale * rng.standard_normal((2, *shape))
        slope = (term(x + 1e-5 * direction) - term(x - 1e-5 * direction)) / 2e-5
        assert np.vdot(term.gradient(x), direction) == pytest.approx(slope, rel=1e-5, abs=1e-8)
        for _ in range(30 * (name != "poisson")):  # Power iteration seeks out the steepest direction.
            change = term.gradient(x + direction) - term.gradient(x)
            assert np.linalg.norm(change) <= term.lipschitz * np.linalg.norm(direction) * (1 + 1e-9)
            direction = scale * change / np.linalg.norm(change) if change.any() else direction


def simple_parts(name):
    """The term as the solver meets it: functions with no linear map left in them, and their shapes."""
    term, shape, _ = CATALOGUE[name]
    blocks = [(part.atom.term, part.atom.shape) for part in decompose(term, shape)]
    return [*blocks, (term, shape)] if term.proximable else blocks


@pytest.mark.parametrize(
    "name", [name for name, case in CATALOGUE.items() if case[0].proximable and name != "own prox"]
)
def test_conjugates_agree_with_cvxpy(name, rng):
    term, shape, _ = CATALOGUE[name]
    x, expression, constraints = written_for_cvxpy(name)
    for step in (0.3, 2.0):
        v = 2 * rng.standard_normal(shape)
        y = (v - term.prox(v, step)) / step
        found = term.conjugate_near(y)
        if found is None:  # A fit's conjugate is that of its loss, which the next test checks.
            assert isinstance(term, ts.LeastSquares) or name == "smooth on a slice"
            return
        np.testing.assert_allclose(found[0], y, atol=1e-9)
        nearby = cp.abs(x - term.prox(v, step)) <= 10  # It keeps rounding from making the supremum infinite.
        assert found[1] == pytest.approx(
            -optimum(expression - cp.sum(cp.multiply(y, x)), [*constraints, nearby]), abs=1e-5
        )


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not name.startswith("own")])
def test_conjugates_meet_fenchels_inequality_everywhere_and_attain_it(name, rng):
    for term, shape in simple_parts(name):
        if term.conjugate_near(np.zeros(shape)) is None:
            assert term.exact_minorants or term is CATALOGUE[name][0]
            continue
        for scale in (0.1, 1.0, 10.0):
            v, anywhere = scale * rng.standard_normal((2, *shape))
            x = term.prox_at(v, 1.0)
            value = 0.0 if term.indicator else term.value_at(x)
            assert term.conjugate_near(v - x)[1] == pytest.approx(np.vdot(v - x, x) - value, abs=1e-8)
            slope, conjugate = term.conjugate_near(anywhere)
            far = term.prox_at(1e4 * slope, 1e4)  # It seeks out any direction in which the slope is too steep.
            assert conjugate >= np.vdot(slope, far) - (0.0 if term.indicator else term.value_at(far)) - 1e-6


@every_term
def test_derivatives_match_central_differences(name, rng):
    def check(derivative, function, v):
        direction = rng.standard_normal(v.shape)
        expected = (function(v + 1e-6 * direction) - function(v - 1e-6 * direction)) / 2e-6
        np.testing.assert_allclose(Derivative.of(derivative, v.shape)(direction), expected, atol=1e-5)

    for term, shape in simple_parts(name):
        for scale, step in ((0.2, 1.0), (1.0, 0.3), (3.0, 2.0)):
            v = scale * rng.standard_normal(shape)
            if term.proximable:
                check(term.prox_derivative(v, step), lambda v, term=term, step=step: term.prox_at(v, step), v)
            if term.smooth:
                check(term.hessian_at(v), term.gradient_at, v)


@every_term
def test_corners_describe_the_term(name, rng):
    for term, shape in simple_parts(name):
        if (corners := term.corners()) is not None:
            lower, upper, kink, below, above, quadratic = corners
            v = 3 * rng.standard_normal(shape)
            unbounded = np.clip(kink, (v - above) / (1 + quadratic), (v + below) / (1 + quadratic))
            np.testing.assert_allclose(term.prox_at(v, 1.0), np.clip(unbounded, lower, upper), atol=1e-12)


WITHOUT_A_CONIC_FORM = ("own", "conjugate", "sorted", "of an operator")


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not name.startswith(WITHOUT_A_CONIC_FORM)])
def test_the_conic_form_gives_the_prox_through_the_interior_point(name, rng):
    term, shape, _ = CATALOGUE[name]
    v = 2 * rng.standard_normal(shape)
    # A ball that does not bind makes it a cone program, whatever the term.
    lifting = Lifting.of(Problem(term + ts.SquaredDistance(v) + ts.L2Ball(50.0), shape).form)
    with np.errstate(all="ignore"):
        last = list(ConicInteriorPoint(lifting, Clock(), 1e-10).steps())[-1]
    np.testing.assert_allclose(last.x, term.prox(v), atol=1e-4)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not name.startswith("own") and "operator" not in name])
def test_terms_pickle(name, rng):
    term, shape, _ = CATALOGUE[name]
    v = rng.standard_normal(shape)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(term)).prox(v), term.prox(v), atol=1e-8)


entries = st.lists(st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-1e3, 1e3), min_size=1, max_size=30)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(entries, st.floats(1e-3, 1e4))
def test_total_variation_meets_its_optimality_conditions(values, weight):
    v = np.array(values)
    x = ts.TotalVariation(weight).prox(v)
    dual, jumps = np.cumsum(x - v), np.diff(x)
    assert abs(dual[-1]) < 1e-7
    assert (np.abs(dual) <= weight + 1e-7).all()
    np.testing.assert_allclose(
        dual[:-1][np.abs(jumps) > 1e-7], weight * np.sign(jumps[np.abs(jumps) > 1e-7]), atol=1e-7
    )


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(entries, st.floats(1, 3), st.sampled_from([1e-12, 1.0, 1e12]))
def test_simplices_accept_their_own_projections(values, room, scale):
    v = scale * np.array(values)
    for term in (ts.Simplex(), ts.CappedSimplex(room / len(v))):
        x = term.prox(v)
        assert x.min() >= 0
        assert x.sum() == pytest.approx(1, abs=1e-12)
        assert term(x) == 0
