"""Functions and sets of matrices that depend on singular values or eigenvalues alone."""

import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array, Shape, non_negative, positive
from trisplit._linalg import eigh, eigvalsh, norm, project_psd, singular_values, svd
from trisplit.terms.base import Indicator, Step, Term, is_close
from trisplit.terms.entrywise import positive_root
from trisplit.terms.norms import Weighted
from trisplit.terms.thresholds import project_l1_ball, project_simplex


def _map_singular_values(matrix: Array, change: Callable[[Array], Array]) -> Array:
    left, values, right = svd(matrix)
    values = change(values)
    kept = values > 0
    return np.asarray((left[:, kept] * values[kept]) @ right[kept])


def _map_eigenvalues(matrix: Array, change: Callable[[Array], Array]) -> Array:
    values, vectors = eigh(0.5 * (matrix + matrix.T))
    factor = vectors * np.sqrt(change(values))
    return np.asarray(factor @ factor.T)


class _OfMatrix(Term):
    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"{self!r} takes a matrix, not a variable of shape {shape}")


class _OfSquareMatrix(Term):
    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self!r} takes a square matrix, not a variable of shape {shape}")


class Nuclear(_OfMatrix, Weighted):
    """weight·Σ σᵢ(X), the sum of the singular values.

    >>> Nuclear()([[3.0, 0.0], [0.0, -2.0]])
    5.0
    """

    def _value(self, x: Array) -> float:
        return self.weight * float(singular_values(x).sum())

    def _prox(self, v: Array, step: Step) -> Array:
        reach, wide = step * self.weight, v if v.shape[0] <= v.shape[1] else v.T
        # The Gram matrix is three times cheaper than an SVD, but only resolves a threshold that is not tiny.
        if len(wide) < 30 or v.dtype != np.float64 or reach < 1e-3 * norm(v):
            return _map_singular_values(v, lambda values: values - reach)
        squares, vectors = eigh(wide @ wide.T)
        kept = squares > reach**2
        shrunk = (vectors[:, kept] * (1 - reach / np.sqrt(squares[kept]))) @ (vectors[:, kept].T @ wide)
        return np.ascontiguousarray(shrunk if wide is v else shrunk.T)


class Spectral(_OfMatrix, Weighted):
    """weight·σ₁(X), the largest singular value.

    >>> round(Spectral()([[3.0, 0.0], [0.0, -2.0]]), 9)
    3.0
    """

    def _value(self, x: Array) -> float:
        return self.weight * float(singular_values(x)[0])

    def _prox(self, v: Array, step: Step) -> Array:
        return _map_singular_values(v, lambda values: values - project_l1_ball(values, step * self.weight))


class NegLogDet(_OfSquareMatrix):
    """−weight·log det X, on symmetric positive definite matrices.

    >>> NegLogDet().prox([[0.0]], 4.0)
    array([[2.]])
    """

    _constrains = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = positive(weight, "weight")

    def _value(self, x: Array) -> float:
        values = eigvalsh(x)
        return -self.weight * float(np.log(values).sum()) if values[0] > 0 and is_close(x, x.T) else math.inf

    def _prox(self, v: Array, step: Step) -> Array:
        return _map_eigenvalues(v, lambda values: positive_root(values, step * self.weight))


class PSD(_OfSquareMatrix, Indicator):
    """The symmetric positive semidefinite matrices.

    >>> PSD().prox([[3.0, 0.0], [0.0, -2.0]])
    array([[3., 0.],
           [0., 0.]])
    """

    _homogeneous = True

    def _project(self, v: Array) -> Array:
        return project_psd(0.5 * (v + v.T))


class Spectraplex(_OfSquareMatrix, Indicator):
    """{X ⪰ 0 : trace X = total}; density matrices, for a total of 1.

    >>> Spectraplex()([[0.5, 0.0], [0.0, 0.5]])
    0.0
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = non_negative(total, "total")

    def _project(self, v: Array) -> Array:
        return _map_eigenvalues(v, lambda values: project_simplex(values, self.total))


class NuclearBall(_OfMatrix, Indicator):
    """{X : Σ σᵢ(X) ≤ radius}.

    >>> NuclearBall(1.0)([[2.0, 0.0], [0.0, 0.0]])
    inf
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = non_negative(radius, "radius")

    def _project(self, v: Array) -> Array:
        return _map_singular_values(v, lambda values: project_l1_ball(values, self.radius))
