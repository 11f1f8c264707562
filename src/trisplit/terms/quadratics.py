"""Linear and quadratic terms."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Shape, non_negative_array, real_array
from trisplit._linalg import dot, eigh, eigvalsh
from trisplit.terms.base import Broadcasting, QuadraticForm, Step, Term
from trisplit.terms.linear_maps import Matrix, lanczos, largest_eigenvalue


class SquaredDistance(Broadcasting):
    """½ Σ weightsᵢ (xᵢ − zᵢ)². A 0/1 array of weights measures only some entries.

    >>> SquaredDistance([1.0, 2.0])([1.0, 0.0])
    2.0
    """

    smooth = True
    _entrywise = True

    def __init__(self, z: Any, weights: Any = 1.0) -> None:
        self.z, self.weights = real_array(z, "z"), non_negative_array(weights, "weights")
        self._set_shape(z=self.z, weights=self.weights)
        self._unweighted = self.weights.ndim == 0 and self.weights == 1
        self._dtype = self.z.dtype if self.z.ndim else None

    @property
    def lipschitz(self) -> float:
        return float(self.weights.max())

    def _value(self, x: Array) -> float:
        return 0.5 * dot(x - self.z, self._gradient(x))

    def _gradient(self, x: Array) -> Array:
        return np.asarray(x - self.z if self._unweighted else self.weights * (x - self.z))

    def _prox(self, v: Array, step: Step) -> Array:
        pull = step * self.weights
        return np.asarray((v + pull * self.z) / (1 + pull))

    def _quadratic_form(self, shape: Shape) -> QuadraticForm:
        weights = np.broadcast_to(self.weights, shape)
        return np.diag(weights.ravel()), -(weights * self.z).ravel()

    def _strong_convexity(self) -> float:
        return float(self.weights.min())

    def _curvature(self, shape: Shape) -> Any:
        return self.weights


class SquaredL2(SquaredDistance):
    """½·weight·‖x‖², the ridge penalty.

    >>> SquaredL2(2.0)([3.0, 4.0])
    25.0
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(0.0, non_negative_array(weight, "weight"))


class Linear(Broadcasting):
    """⟨c, x⟩.

    >>> Linear([1.0, -2.0])([3.0, 1.0])
    1.0
    """

    smooth = True
    _entrywise = True

    def __init__(self, c: Any) -> None:
        self.c = real_array(c, "c")
        self._set_shape(c=self.c)
        self._dtype = self.c.dtype if self.c.ndim else None

    @property
    def lipschitz(self) -> float:
        return 0.0

    def _value(self, x: Array) -> float:
        return float(np.sum(self.c * x))

    def _gradient(self, x: Array) -> Array:
        return np.broadcast_to(self.c, x.shape)

    def _prox(self, v: Array, step: Step) -> Array:
        return np.asarray(v - step * self.c)

    def _quadratic_form(self, shape: Shape) -> QuadraticForm:
        c = np.broadcast_to(self.c, shape).ravel()
        return np.zeros((c.size, c.size)), c


class Quadratic(Term):
    """½xᵀQx + qᵀx, for a positive semidefinite Q: dense, sparse or an operator.

    >>> Quadratic([[2.0, 0.0], [0.0, 4.0]], [1.0, 0.0])([1.0, 1.0])
    4.0
    """

    smooth = True

    def __init__(self, Q: Any, q: Any = None) -> None:
        matrix = Matrix(Q, "Q")
        size = matrix.rows
        if matrix.columns != size:
            raise ValueError(f"Q must be square, but has shape {(size, matrix.columns)}")
        self.shape, self._dtype = (size,), matrix.dtype
        self.q = np.zeros(size, matrix.dtype) if q is None else real_array(q, "q", ndim=1)
        if self.q.shape != self.shape:
            raise ValueError(f"q has {self.q.size} entries, but Q has {size} rows")
        self.Q = (matrix.data + matrix.transposed) * np.float64(0.5)  # The value depends on this part alone.
        self._proximable = isinstance(self.Q, np.ndarray)
        self._explicit, self._precision = matrix.explicit, matrix.precision
        lowest, self._lipschitz = self._spectrum_ends()
        if lowest < -(1e-5 if matrix.dtype == np.float32 else 1e-10) * self._lipschitz:
            raise ValueError(f"Q must be positive semidefinite, but has the eigenvalue {lowest:.6g}")
        self._lowest_eigenvalue = max(lowest, 0.0)

    def _spectrum_ends(self) -> tuple[float, float]:
        size = len(self.q)
        if self._proximable or size <= 1000:
            values = eigvalsh(self._dense())
            return float(values[0]), float(np.abs(values).max())
        top = largest_eigenvalue(lambda x: self.Q @ (self.Q @ x), (size,)) ** 0.5
        # Lanczos finds a clearly negative eigenvalue, but cannot vouch for a positive one.
        return min(0.0, top - lanczos(lambda x: top * x - self.Q @ x, (size,), 1e-5)), top

    def _dense(self) -> Array:
        if scipy.sparse.issparse(self.Q):
            return np.asarray(self.Q.toarray(), float)
        return np.asarray(self.Q if self._explicit else self.Q @ np.eye(len(self.q)), float)

    @property
    def lipschitz(self) -> float:
        return self._lipschitz

    @functools.cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        return eigh(self._dense())

    def _value(self, x: Array) -> float:
        return dot(x, 0.5 * (self.Q @ x) + self.q)

    def _gradient(self, x: Array) -> Array:
        return np.asarray(self.Q @ x + self.q)

    def _prox(self, v: Array, step: Step) -> Array:
        values, vectors = self._decomposition
        return np.asarray(vectors @ ((v - step * self.q) @ vectors / (1 + step * np.maximum(values, 0))))

    def _quadratic_form(self, shape: Shape) -> QuadraticForm:
        return self._dense(), self.q

    def _strong_convexity(self) -> float:
        return self._lowest_eigenvalue

    def _curvature(self, shape: Shape) -> Any:
        return self.Q.diagonal() if self._explicit else self._lipschitz
