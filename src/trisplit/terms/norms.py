"""Norms, and functions of the sorted entries."""

from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, count, non_negative, non_negative_array
from trisplit._linalg import dot, norm
from trisplit.terms.base import Step, Term
from trisplit.terms.thresholds import project_capped_simplex, project_l1_ball


def shrink_factor(lengths: Array, reach: Any) -> Array:
    """What to multiply vectors of these lengths by, to shorten them by ``reach``."""
    return np.asarray(np.maximum(lengths - reach, 0) / np.where(lengths > 0, lengths, 1))


class Weighted(Term):
    """A positively homogeneous term with one weight."""

    _homogeneous = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = non_negative(weight, "weight")


class L2(Weighted):
    """weight·‖x‖₂; the Frobenius norm of a matrix.

    >>> L2().prox([3.0, 4.0], 2.5)
    array([1.5, 2. ])
    """

    def _value(self, x: Array) -> float:
        return self.weight * norm(x)

    def _prox(self, v: Array, step: Step) -> Array:
        return self._prox_rows(v.reshape(1, -1), step).reshape(v.shape)

    def _prox_rows(self, rows: Array, step: float) -> Array:
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        return np.asarray(rows * shrink_factor(lengths, step * self.weight)[:, None])


class MaxNorm(Weighted):
    """weight·maxᵢ |xᵢ|.

    >>> MaxNorm().prox([3.0, 1.0], 1.0)
    array([2., 1.])
    """

    def _value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).max())

    def _prox(self, v: Array, step: Step) -> Array:
        return np.asarray(v - project_l1_ball(v, step * self.weight))


class SumLargest(Weighted):
    """weight times the sum of the k largest entries (with their signs).

    >>> SumLargest(2)([1.0, -5.0, 3.0])
    4.0
    """

    def __init__(self, k: int, weight: float = 1.0) -> None:
        super().__init__(weight)
        self.k = count(k, "k")

    def _check_shape(self, shape: Shape) -> None:
        if self.k > np.prod(shape):
            raise ValueError(f"k is {self.k}, but the variable has only {np.prod(shape)} entries")

    def _value(self, x: Array) -> float:
        return self.weight * float(np.partition(x.ravel(), -self.k)[-self.k :].sum())

    def _prox(self, v: Array, step: Step) -> Array:
        reach = step * self.weight
        return np.asarray(v - project_capped_simplex(v, 0.0, reach, self.k * reach))


class SortedL1(Term):
    """Σ weightsᵢ |x|₍ᵢ₎, where |x|₍₁₎ is the largest magnitude and the weights do not increase (SLOPE).

    >>> SortedL1([2.0, 1.0])([1.0, -3.0])
    7.0
    """

    _homogeneous = True

    def __init__(self, weights: Any) -> None:
        self.weights = non_negative_array(weights, "weights")
        if self.weights.ndim != 1 or (np.diff(self.weights) > 0).any():
            raise ValueError("weights must be a vector that does not increase, or the term is not convex")
        self.shape = self.weights.shape

    def _check_shape(self, shape: Shape) -> None:
        if np.prod(shape) != self.weights.size:
            super()._check_shape(shape)

    def _value(self, x: Array) -> float:
        return dot(np.sort(np.abs(x).ravel())[::-1], self.weights)

    def _prox(self, v: Array, step: Step) -> Array:
        from scipy.optimize import isotonic_regression

        sizes = np.abs(v).ravel()
        order = np.argsort(-sizes)
        sizes[order] = isotonic_regression(sizes[order] - step * self.weights, increasing=False).x
        return np.asarray(np.sign(v) * np.maximum(sizes, 0).reshape(v.shape))
