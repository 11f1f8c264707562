"""Many semidefinite constraints of one size, as one on a stack of matrices."""

import math

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.linalg.clock import CALL, DENSE_FLOP
from trisplit.linalg.derivatives import Jacobian
from trisplit.linalg.semidefinite import Violation, semidefinite_near, semidefinite_violation
from trisplit.terms.base import Expression, is_close
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import TINY, Conjugacy, StepSize

_DECOMPOSITION_FLOPS = 12  # Times n³, at the speed of a product.


def _symmetric(stack: Array) -> Array:
    return np.asarray(0.5 * (stack + stack.swapaxes(1, 2)))


def _are_positive_definite(stack: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(stack)).all())
    except np.linalg.LinAlgError:
        return False


class SemidefiniteStack(Expression):
    indicator = constrains = _homogeneous = True

    def __repr__(self) -> str:
        return "PSD"

    def value_at(self, x: Array) -> float:
        return 0.0 if all(map(is_close, x, self.prox_at(x, 1.0))) else math.inf

    def prox_at(self, v: Array, step: StepSize) -> Array:
        symmetric = _symmetric(v)
        if _are_positive_definite(symmetric) or not np.isfinite(symmetric).all():
            return symmetric
        values, vectors = np.linalg.eigh(symmetric)
        factors = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return _symmetric(factors @ factors.swapaxes(1, 2))

    def conjugate_near(self, y: Array) -> Conjugacy:
        is_inside = not y.any() or _are_positive_definite(_symmetric(-y))
        return y if is_inside else -np.array([semidefinite_near(-matrix) for matrix in y]), 0.0

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        if np.array_equal(x, x.swapaxes(1, 2)) and _are_positive_definite(x):
            return Violation(0.0, 0.0)
        found = [semidefinite_violation(matrix, room) for matrix, room in zip(x, slack)]
        excess = np.reshape([each.excess for each in found], (-1, 1, 1))
        return Violation(np.array([each.move for each in found]), excess + np.zeros(x.shape))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """Q(Ω ∘ QᵀDQ)Qᵀ, where Ω holds the divided differences of the eigenvalues' positive parts."""
        values, vectors = np.linalg.eigh(_symmetric(v))
        kept, sizes, transposed = np.maximum(values, 0), np.abs(values), vectors.swapaxes(1, 2)
        ratios = (kept[:, :, None] + kept[:, None]) / (sizes[:, :, None] + sizes[:, None] + TINY)
        return lambda direction: vectors @ (ratios * (transposed @ _symmetric(direction) @ vectors)) @ transposed

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.semidefinite(z)
        return 0.0

    def cost(self, shape: Shape) -> float:
        return shape[0] * (_DECOMPOSITION_FLOPS * DENSE_FLOP * shape[1] ** 3 + shape[1] * CALL) + 30 * CALL
