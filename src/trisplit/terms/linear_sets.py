"""Sets given by linear equations and inequalities."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse

from trisplit._checks import (
    Array,
    ArrayLike,
    MatrixLike,
    Shape,
    number,
    real_array,
    real_or_complex,
    require_memory,
)
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, dot
from trisplit.linalg.complex import as_pairs, paired_matrix
from trisplit.linalg.derivatives import Derivative, Jacobian, projector
from trisplit.linalg.equations import Equations
from trisplit.linalg.linear_maps import SMALL, LinearMap, along_axis, dense
from trisplit.linalg.matrix import Matrix
from trisplit.terms.base import Composition, Expression, conjugate_by_rows
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.sets import Box, checked_bounds
from trisplit.terms.term import Indicator


class Slab(Indicator):
    """{x : lower ≤ ⟨a, x⟩ ≤ upper}.

    Parameters
    ----------
    a
        An array shaped like x.
    lower, upper
        Numbers, which may be infinite.

    Examples
    --------
    >>> Slab([1.0, 1.0], 0, 1).prox([2.0, 1.0])
    array([1., 0.])
    """

    def __init__(self, a: ArrayLike, lower: float | None, upper: float | None) -> None:
        self.a = np.atleast_1d(real_array(a, "a"))
        low, high = checked_bounds(lower, upper)
        if low.ndim or high.ndim:
            raise ValueError("lower and upper must be numbers; for several rows use Box(lower, upper).of(A)")
        self.lower, self.upper, self.shape = float(low), float(high), self.a.shape
        self._squared_length = dot(self.a, self.a)
        if self._squared_length == 0 and not self.lower <= 0 <= self.upper:
            raise InfeasibleError(f"a is zero, so ⟨a, x⟩ cannot lie between {self.lower:g} and {self.upper:g}")

    def _project(self, v: Array) -> Array:
        for _ in range(2):  # The second pass removes the rounding of a long first move.
            level = dot(self.a, v)
            excess = level - min(max(level, self.lower), self.upper)
            if excess == 0:
                break
            v = v - (excess / self._squared_length) * self.a
        return v

    def conjugate_near(self, y: Array) -> Conjugacy:
        return conjugate_by_rows(self._rows(y.shape), y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.ones(v.shape) if self.lower < dot(self.a, v) < self.upper else projector(np.ones(v.size), self.a)

    def _rows(self, shape: Shape) -> Composition:
        row = self.a.reshape(1, -1).astype(float)
        K = LinearMap(lambda x: row @ x.ravel(), lambda y: (y @ row).reshape(shape), shape, (1,), entries=lambda: row)
        return Composition(Box(self.lower, self.upper), K, lambda y: K.forward(y) / (self._squared_length or 1.0))

    def restricted(self, kept: Array, shape: Shape) -> Expression:
        return Slab(self.a[kept], self.lower, self.upper)


class HalfSpace(Slab):
    """{x : ⟨a, x⟩ ≤ b}. For several rows use ``Box(None, b).of(A)``.

    Parameters
    ----------
    a
        An array shaped like x.
    b
        A number.

    Examples
    --------
    >>> HalfSpace([1.0, 0.0], 1.0).prox([3.0, 2.0])
    array([1., 2.])
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        super().__init__(a, -math.inf, number(b, "b"))


class _Projector:
    def __init__(self, factors: Equations) -> None:
        self.independent = factors.right / factors.columns
        self.levels = factors.left.T @ factors.levels / factors.values[:, None]
        self.combinations = factors.rows * factors.left / factors.values  # The independent rows, from A's.
        # With its long rows first and pivoting, QR is accurate row by row.
        order = np.argsort(factors.columns)
        basis, triangle, pivots = scipy.linalg.qr(self.independent.T[order], mode="economic", pivoting=True)
        self.basis = basis[np.argsort(order)]
        self.inverse = scipy.linalg.solve_triangular(triangle, self.basis.T)[np.argsort(pivots)].T


class Affine(Indicator):
    """{x : Ax = b}. Rows may be redundant. A dense A is factorised, and a large sparse one kept sparse.

    Parameters
    ----------
    A
        A dense or sparse matrix.
    b
        A level for each row, or a column of them for each column of x.

    Examples
    --------
    >>> Affine([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0]).prox([0.0, 0.0])
    array([0.5, 0.5])
    """

    shape: Shape

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        target = np.atleast_1d(real_or_complex(b, "b"))
        is_large = scipy.sparse.issparse(A) and math.prod(A.shape) > SMALL
        self._stays_sparse = is_large and A.dtype.kind in "fiub" and A.dtype != np.float32 and target.dtype == float
        given = A if self._stays_sparse else self._dense(A)
        if given.ndim != 2 or target.ndim > 2 or len(target) != given.shape[0]:
            raise ValueError(f"A has shape {given.shape}, which does not fit b of shape {target.shape}")
        self.shape = (given.shape[1], *target.shape[1:])
        self._paired: Expression | None = None
        if np.iscomplexobj(given) or np.iscomplexobj(target):
            self._dtype, self._paired = np.result_type(given, target), _paired_equations(given, target)
            return
        self._A, self._b = Matrix(A if scipy.sparse.issparse(A) else given, "A"), target.astype(float)
        if not self._stays_sparse:
            factors = Equations.of(given, target)
            kept = factors.rows_to_keep(float(max(np.finfo(given.dtype).eps, np.finfo(target.dtype).eps)))
            if kept is not None:
                self._A, self._b = Matrix(given[kept].astype(float), "A"), self._b[kept]
                factors = Equations.of(given[kept].astype(float), self._b)
            self._projector = _Projector(factors)

    @staticmethod
    def _dense(A: MatrixLike) -> Array:
        require_memory(24 * math.prod(getattr(A, "shape", ())), "factorising A (try Box(b, b).of(A))")
        return np.atleast_2d(real_or_complex(A, "A"))

    @functools.cached_property
    def _projector(self) -> _Projector:
        """A large sparse A is factorised only if the prox is asked for. A sum takes its rows as they are."""
        factors = Equations.of(self._dense(self._A.data), self._b)
        factors.rows_to_keep(DOUBLE)
        return _Projector(factors)

    def _check_shape(self, shape: Shape) -> None:
        if math.prod(self.shape[1:]) > 1 or math.prod(shape) != self.shape[0]:
            super()._check_shape(shape)

    def _project(self, v: Array) -> Array:
        columns = v.reshape(len(self._projector.basis), -1)
        for _ in range(2):  # The second pass removes the rounding of a long first move.
            columns = columns - self._projector.inverse @ (
                self._projector.independent @ columns - self._projector.levels
            )
        return columns.reshape(v.shape)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return conjugate_by_rows(self._rows(y.shape), y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return Derivative(
            np.ones(v.size), along_axis(self._projector.basis, (0, self._projector.levels.shape[1]), 0), -1.0
        )

    def _rows(self, shape: Shape) -> Composition:
        K = self._A.acting_on(shape)
        target = self._b.reshape(K.out_shape)

        def multipliers(y: Array) -> Array:
            return np.reshape(
                self._projector.combinations @ (self._projector.inverse.T @ y.reshape(len(self._projector.basis), -1)),
                K.out_shape,
            )

        return Composition(Box(target, target), K, multipliers)

    def _on_pairs(self, shape: Shape) -> Expression:
        return self._paired or _paired_equations(dense(self._A.data), self._b)


def _paired_equations(A: Array, b: Array) -> "Affine":
    return Affine(paired_matrix(np.kron(A, np.eye(b[0].size))), as_pairs(b).ravel())
