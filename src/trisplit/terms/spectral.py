"""Functions and sets of matrices that depend on singular values or eigenvalues alone."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf

from trisplit._checks import (
    Array,
    Shape,
    non_negative,
    positive,
)
from trisplit._linalg import eigh, eigvalsh, norm, singular_values, svd
from trisplit.linalg.clock import CALL, DENSE_FLOP
from trisplit.linalg.derivatives import Derivative, Jacobian, projector
from trisplit.linalg.partial_eigen import positive_factor
from trisplit.linalg.semidefinite import Violation, is_positive_definite, semidefinite_near, semidefinite_violation
from trisplit.linalg.spectral import eigenvalue_derivative, hermitian_part, singular_value_derivative
from trisplit.terms.base import Expression, is_close
from trisplit.terms.complex import OfEigenvalues, OfSingularValues
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.entrywise import L1, positive_root
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.norms import MaxNorm, Weighted, within
from trisplit.terms.sets import L1Ball, NonNegative
from trisplit.terms.term import Indicator, Term
from trisplit.terms.thresholds import l1_ball_derivative, project_l1_ball, project_simplex

# The Gram matrix is three times cheaper than an SVD from this size, but only resolves a threshold that is not tiny.
_SMALLEST_GRAM, _LEAST_GRAM_THRESHOLD = 30, 1e-3
_DECOMPOSITION_FLOPS = 12  # Times n³, at the speed of a product.


def _log_det(matrix: Array) -> float:
    """By Cholesky, which is accurate in any units; −∞ unless the matrix is positive definite."""
    factor, failed = dpotrf(0.5 * (matrix + matrix.T), clean=False)
    return -math.inf if failed else 2 * float(np.log(factor.diagonal()).sum())


def _map_singular_values(matrix: Array, change: Callable[[Array], Array]) -> Array:
    left, values, right = svd(matrix)
    values = change(values)
    kept = values > 0
    return np.asarray((left[:, kept] * values[kept]) @ right[kept])


def _map_eigenvalues(matrix: Array, change: Callable[[Array], Array]) -> Array:
    factor = positive_factor(hermitian_part(matrix), change)  # A Gram matrix is semidefinite in any scaling.
    return np.asarray(factor @ factor.T)


def _bordered(first: AffineArray, border: AffineArray, second: AffineArray) -> AffineArray:
    """[[first, border], [borderᵀ, second]]."""
    rows = [first, border], [border.moveaxis(0, 1), second]
    return AffineArray.concatenate([AffineArray.concatenate(row) for row in rows], 0)


def _nuclear_epigraph(z: AffineArray, model: ConicModel) -> AffineArray:
    left, right = (model.symmetric(side) for side in z.shape)
    model.semidefinite(_bordered(left, z, right))
    return 0.5 * (left.diagonal().sum() + right.diagonal().sum())


class _Spectral(Term):
    def cost(self, shape: Shape) -> float:
        return _DECOMPOSITION_FLOPS * DENSE_FLOP * math.prod(shape) * min(shape) + 30 * CALL


class _OfMatrix(_Spectral):
    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"{self!r} takes a matrix, not a variable of shape {shape}")


class _OfSquareMatrix(_Spectral):
    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self!r} takes a square matrix, not a variable of shape {shape}")


class _Congruent(_OfSquareMatrix):
    """A term that changes only by a constant when X becomes DXD. So its prox takes the steps dᵢ²dⱼ²."""

    def _change(self, values: Array, step: float) -> tuple[Array, Derivative]:
        """The prox of the eigenvalues, and its derivative."""
        raise NotImplementedError

    def step_pattern(self, steps: Array) -> Array:
        """By the diagonal; where that is 0, by the rest of the row, or else by the other rows."""
        known, logs = steps > 0, np.log(np.where(steps > 0, steps, 1))
        is_given = known.diagonal()
        sides = np.where(is_given, logs.diagonal() / 2, logs[known].mean() / 2 if known.any() else 0.0)
        usable = known & is_given
        by_row = ((logs - sides) * usable).sum(axis=1) / np.maximum(usable.sum(axis=1), 1)
        sides = np.where(is_given | ~usable.any(axis=1), sides, by_row)
        return np.asarray(np.exp(sides[:, None] + sides))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        if not isinstance(step, np.ndarray) or not step.ndim:
            return _map_eigenvalues(v, lambda values: self._change(values, float(step))[0])
        return np.asarray(np.sqrt(step) * self.prox_at(v / np.sqrt(step), 1.0))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        if not isinstance(step, np.ndarray) or not step.ndim:
            return eigenvalue_derivative(v, lambda values: self._change(values, float(step)))
        units = np.sqrt(step)
        scaled = eigenvalue_derivative(v / units, lambda values: self._change(values, 1.0))
        return lambda direction: units * scaled(direction / units)


class Nuclear(_OfMatrix, Weighted):
    """weight·Σ σᵢ(X), the sum of the singular values.

    Parameters
    ----------
    weight
        A non-negative number.

    Examples
    --------
    >>> Nuclear()([[3.0, 0.0], [0.0, -2.0]])
    5.0
    """

    def value_at(self, x: Array) -> float:
        return self.weight * float(singular_values(x).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        reach, wide = step * self.weight, v if v.shape[0] <= v.shape[1] else v.T
        if len(wide) < _SMALLEST_GRAM or v.dtype != np.float64 or reach < _LEAST_GRAM_THRESHOLD * norm(v):
            return _map_singular_values(v, lambda values: values - reach)
        squares, vectors = eigh(wide @ wide.T)
        kept = squares > reach**2
        shrunk = (vectors[:, kept] * (1 - reach / np.sqrt(squares[kept]))) @ (vectors[:, kept].T @ wide)
        return np.ascontiguousarray(shrunk if wide is v else shrunk.T)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return within(y, float(singular_values(y)[0]), self.weight)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        reach = step * self.weight
        return singular_value_derivative(v, lambda s: (np.maximum(s - reach, 0), Derivative(1.0 * (s >= reach))))

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfSingularValues(L1(self.weight), self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.weight * _nuclear_epigraph(z, model)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return NuclearBall(level / self.weight) if self.weight and level >= 0 else None


class Spectral(_OfMatrix, Weighted):
    """weight·σ₁(X), the largest singular value.

    Parameters
    ----------
    weight
        A non-negative number.

    Examples
    --------
    >>> round(Spectral()([[3.0, 0.0], [0.0, -2.0]]), 9)
    3.0
    """

    def value_at(self, x: Array) -> float:
        return self.weight * float(singular_values(x)[0])

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return _map_singular_values(v, lambda values: values - project_l1_ball(values, float(step * self.weight)))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return within(y, float(singular_values(y).sum()), self.weight)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        reach = float(step * self.weight)
        return singular_value_derivative(
            v, lambda s: (s - project_l1_ball(s, reach), l1_ball_derivative(s, reach).affine(1.0, -1.0))
        )

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfSingularValues(MaxNorm(self.weight), self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        largest = model.variables()
        model.semidefinite(_bordered(largest * np.eye(z.shape[0]), z, largest * np.eye(z.shape[1])))
        return self.weight * largest

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return _SpectralBall(level / self.weight) if self.weight and level >= 0 else None


class NegLogDet(_Congruent):
    """−weight·log det X, on symmetric positive definite matrices.

    Parameters
    ----------
    weight
        A non-negative number.

    Examples
    --------
    >>> NegLogDet().prox([[0.0]], 4.0)
    array([[2.]])
    """

    constrains = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = positive(weight, "weight")

    def value_at(self, x: Array) -> float:
        return -self.weight * _log_det(x) if is_close(x, x.T) else math.inf

    def _change(self, values: Array, step: float) -> tuple[Array, Derivative]:
        roots = positive_root(values, step * self.weight)
        return roots, Derivative(roots**2 / (roots**2 + step * self.weight))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, -self.weight * (_log_det(-y / self.weight) + len(y))

    def _domain(self) -> Expression:
        return PSD()

    def _recession(self, shape: Shape) -> Expression:
        return PSD()

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        """det X is the largest product of the diagonal of a triangular T with X ⪰ T·diag(T)⁻¹·Tᵀ."""
        side = z.shape[0]
        triangle, logs = model.symmetric(side) * np.tri(side), model.variables((side,))
        model.semidefinite(_bordered(z, triangle, triangle * np.eye(side)))
        model.exponential(logs, 1.0, triangle.diagonal())
        return -self.weight * logs


class PSD(_Congruent, Indicator):
    """The symmetric positive semidefinite matrices.

    >>> PSD().prox([[3.0, 0.0], [0.0, -2.0]])
    array([[3., 0.],
           [0., 0.]])
    """

    _homogeneous = True

    def _project(self, v: Array) -> Array:
        return self.prox_at(v, 1.0)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        symmetric = hermitian_part(v)  # Cholesky's method is far cheaper than the eigenvalues, and fails early.
        return symmetric if is_positive_definite(symmetric) else super().prox_at(v, step)

    def _change(self, values: Array, step: float) -> tuple[Array, Derivative]:
        return np.maximum(values, 0), Derivative(1.0 * (values > 0))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return -semidefinite_near(-y), 0.0

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        return semidefinite_violation(x, slack)

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfEigenvalues(NonNegative(), self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.semidefinite(z)
        return 0.0


class Spectraplex(_OfSquareMatrix, Indicator):
    """{X ⪰ 0 : trace X = total}; density matrices, for a total of 1.

    Parameters
    ----------
    total
        A number.

    Examples
    --------
    >>> Spectraplex()([[0.5, 0.0], [0.0, 0.5]])
    0.0
    """

    _bounded = True

    def __init__(self, total: float = 1.0) -> None:
        self.total = non_negative(total, "total")

    def _project(self, v: Array) -> Array:
        return _map_eigenvalues(v, lambda values: project_simplex(values, self.total))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.total * float(eigvalsh(0.5 * (y + y.T))[-1])

    def constants(self, y: Array) -> float:
        return self.total / len(y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        def change(values: Array) -> tuple[Array, Derivative]:
            shares = project_simplex(values, self.total)
            return shares, projector(shares > 0, np.ones(len(shares)))

        return eigenvalue_derivative(v, change)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.semidefinite(z)
        model.zero(z.diagonal().sum() - self.total)
        return 0.0


class NuclearBall(_OfMatrix, Indicator):
    """{X : Σ σᵢ(X) ≤ radius}.

    Parameters
    ----------
    radius
        A non-negative number.

    Examples
    --------
    >>> NuclearBall(1.0)([[2.0, 0.0], [0.0, 0.0]])
    inf
    """

    _bounded = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = non_negative(radius, "radius")

    def _project(self, v: Array) -> Array:
        return _map_singular_values(v, lambda values: project_l1_ball(values, self.radius))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.radius * float(singular_values(y)[0])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return singular_value_derivative(
            v, lambda s: (project_l1_ball(s, self.radius), l1_ball_derivative(s, self.radius))
        )

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfSingularValues(L1Ball(self.radius), self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.nonnegative(self.radius - _nuclear_epigraph(z, model))
        return 0.0


class _SpectralBall(_OfMatrix, Indicator):
    """{X : σ₁(X) ≤ radius}."""

    _bounded = True

    def __init__(self, radius: float) -> None:
        self.radius = radius

    def __repr__(self) -> str:
        return f"(Spectral <= {self.radius:g})"

    def _project(self, v: Array) -> Array:
        is_inside = singular_values(v)[0] <= self.radius
        return v if is_inside else _map_singular_values(v, lambda values: np.minimum(values, self.radius))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.radius * float(singular_values(y).sum())

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        radius = self.radius
        return singular_value_derivative(v, lambda s: (np.minimum(s, radius), Derivative(1.0 * (s < radius))))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        sides = (AffineArray.of(self.radius * np.eye(side)) for side in z.shape)
        model.semidefinite(_bordered(next(sides), z, next(sides)))
        return 0.0
