"""Complex data, against CVXPY's complex variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import trisplit as ts
from tests.oracle import optimum
from trisplit.linalg.derivatives import Derivative
from trisplit.terms.complex import on_pairs
from trisplit.terms.decomposition import decompose

_rng = np.random.default_rng(2)


def draw(*shape, rng=_rng):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


A, b, c, K, w = draw(9, 6), draw(9), draw(6), draw(3, 6), _rng.uniform(0.5, 2, 9)
V, M = (6,), (3, 3)


def gradient_lengths(x):
    down, across = cp.vstack([x[1:] - x[:-1], np.zeros((1, 3))]), cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((3, 1))])
    return sum(cp.norm2(cp.hstack([down[i, j], across[i, j]])) for i in range(3) for j in range(3))


CASES = {
    "least squares": (ts.LeastSquares(A, b, w), V, lambda x: 0.5 * w @ cp.square(cp.abs(A @ x - b))),
    "real matrix": (ts.LeastSquares(A.real, b), V, lambda x: 0.5 * cp.sum_squares(A.real @ x - b)),
    "sparse": (ts.LeastSquares(scipy.sparse.csr_array(A), b.real), V, lambda x: 0.5 * cp.sum_squares(A @ x - b.real)),
    "operator": (
        ts.LeastSquares(scipy.sparse.linalg.aslinearoperator(A), b),
        V,
        lambda x: 0.5 * cp.sum_squares(A @ x - b),
    ),
    "distance": (ts.SquaredDistance(c, w[:6]), V, lambda x: 0.5 * w[:6] @ cp.square(cp.abs(x - c))),
    "l1": (2 * ts.L1(w[:6] / 3, c), V, lambda x: 2 / 3 * w[:6] @ cp.abs(x - c)),
    "l2": (ts.L2(1.5), V, lambda x: 1.5 * cp.norm2(x)),
    "max norm": (ts.MaxNorm(), V, lambda x: cp.max(cp.abs(x))),
    "groups": (ts.GroupL2([[0, 1, 2], [2, 5]]), V, lambda x: cp.norm2(x[:3]) + cp.norm2(x[[2, 5]])),
    "l1 ball": (ts.L1Ball(2), V, lambda x: [cp.sum(cp.abs(x)) <= 2]),
    "l2 ball": (ts.L2Ball(1).shift(c), V, lambda x: [cp.norm2(x - c) <= 1]),
    "affine": (ts.Affine(K, b[:3]), V, lambda x: [K @ x == b[:3]]),
    "real equations": (ts.Affine(K.real, w[:3]), V, lambda x: [K.real @ x == w[:3]]),
    "of": (ts.L1().of(K, b[:3]), V, lambda x: cp.sum(cp.abs(K @ x + b[:3]))),
    "on": (ts.L1().on([1, 4]), V, lambda x: cp.abs(x[1]) + cp.abs(x[4])),
    "variation": (ts.TotalVariation(0.7), V, lambda x: 0.7 * cp.sum(cp.abs(x[1:] - x[:-1]))),
    "one axis": (ts.TotalVariation(axes=1), M, lambda x: cp.sum(cp.abs(x[:, 1:] - x[:, :-1]))),
    "isotropic": (ts.TotalVariation(isotropic=True), M, gradient_lengths),
    "nuclear": (ts.Nuclear(), M, cp.normNuc),
    "nuclear ball": (ts.NuclearBall(2), M, lambda x: [cp.normNuc(x) <= 2]),
    "psd": (ts.PSD(), M, lambda x: [x == x.H, x >> 0]),
}


@pytest.mark.parametrize("name", CASES)
def test_prox_and_minimize_agree_with_cvxpy(name, rng):
    term, shape, write = CASES[name]
    v, x = 2 * draw(*shape, rng=rng), cp.Variable(shape, complex=True)
    written = write(x)
    expression, constraints = (0, written) if isinstance(written, list) else (written, [])
    least = optimum(expression + 0.5 * cp.sum_squares(x - v), constraints)
    np.testing.assert_allclose(term.prox(v), x.value, atol=3e-4)
    pull = ts.SquaredDistance(v)
    result = ts.minimize(pull + term)
    assert result.x.dtype == complex
    assert result.objective == pytest.approx(least, rel=2e-6)
    assert result.objective - least <= result.gap + 1e-7
    assert (pull + term)(term.prox(v)) == pytest.approx(least, rel=1e-6)
    force = K.conj().T @ result.dual(term) if name == "of" else result.dual(term)
    np.testing.assert_allclose(force, v - result.x, atol=1e-2)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_central_differences(name, rng):
    term, shape, _ = CASES[name]
    for block in (part.atom for part in decompose(on_pairs(term, shape), (*shape, 2))):
        v, direction = rng.standard_normal((2, *block.shape))
        expected = (
            block.term.prox_at(v + 1e-6 * direction, 0.7) - block.term.prox_at(v - 1e-6 * direction, 0.7)
        ) / 2e-6
        np.testing.assert_allclose(
            Derivative.of(block.term.prox_derivative(v, 0.7), v.shape)(direction), expected, atol=1e-5
        )


def test_a_real_constraint_makes_the_variable_real():
    x, rows = cp.Variable(6), ts.L1().of(K)
    least = optimum(0.5 * cp.sum_squares(A @ x - b) + cp.sum(cp.abs(K @ x)), [x >= 0])
    result = ts.minimize(ts.LeastSquares(A, b) + rows + ts.NonNegative())
    assert (result.x.dtype, result.dual(rows).dtype) == (float, complex)
    assert result.objective == pytest.approx(least, rel=1e-6)
    with pytest.raises(TypeError, match="NonNegative takes real numbers"):
        ts.minimize(ts.LeastSquares(A, b) + ts.NonNegative(), c)


def test_options_and_types_speak_of_the_complex_variable():
    seen, fit = [], ts.LeastSquares(A.astype("F"), b.astype("F"))
    result = ts.minimize(fit + ts.L1(), callback=lambda iterate: seen.append(iterate.x))
    assert result.x.dtype == np.complex64
    np.testing.assert_allclose(seen[-1], result.x, atol=1e-5)
    assert ts.minimize(fit + ts.L1(), warm_start=result).n_iter < result.n_iter
    np.testing.assert_allclose(ts.minimize(ts.Split(g=ts.L1(), h=fit), method=ts.IFDR()).x, result.x, atol=1e-4)
    np.testing.assert_allclose(fit.gradient(c), A.conj().T @ (A @ c - b), atol=1e-5)
    assert fit.lipschitz == pytest.approx(np.linalg.norm(A, 2) ** 2, rel=0.03)


def test_a_transpose_is_not_taken_for_an_adjoint():
    with pytest.raises(ValueError, match="not the adjoint"):
        ts.L1().of(scipy.sparse.linalg.LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=complex))
