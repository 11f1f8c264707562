"""Linear and quadratic terms."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpotrf

from trisplit._checks import (
    Array,
    ArrayLike,
    Entries,
    MatrixLike,
    Shape,
    non_negative_array,
    real_array,
    real_or_complex,
)
from trisplit._linalg import DOUBLE, ROUNDING, dot, eigh, eigvalsh, norm
from trisplit.core.clock import CALL, READ
from trisplit.core.complex import as_pairs
from trisplit.core.derivatives import Derivative, Jacobian
from trisplit.core.function import Conjugacy, Minorant, Step
from trisplit.core.linear_maps import lanczos, largest_eigenvalue
from trisplit.core.matrix import Matrix
from trisplit.terms.base import Expression
from trisplit.terms.calculus import Parabola
from trisplit.terms.term import Broadcasting, Term

_LARGEST_DENSE = 1000  # Up to this size a sparse matrix's spectrum is found exactly.
# A negative eigenvalue this small, beside the largest, is the rounding of whatever computed the matrix.
_ROUNDED = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}
_SLIVER = 1e-2  # Unless it is more than this share of its own variables' entries, which a large one would hide.


class SquaredDistance(Parabola, Broadcasting):
    """½ Σ weightsᵢ (xᵢ − zᵢ)². A 0/1 array of weights measures only some entries.

    >>> SquaredDistance([1.0, 2.0])([1.0, 0.0])
    2.0
    """

    def __init__(self, z: ArrayLike, weights: ArrayLike = 1.0) -> None:
        self.z, self.weights = real_or_complex(z, "z"), non_negative_array(weights, "weights")
        super().__init__(self.weights, self.z)
        self._set_shape(z=self.z, weights=self.weights)
        self._dtype = self.z.dtype if self.z.ndim or np.iscomplexobj(self.z) else None

    def _on_pairs(self, shape: Shape) -> Expression:
        return SquaredDistance(as_pairs(self.z), self.weights[..., None] if self.weights.ndim else self.weights)


class SquaredL2(SquaredDistance):
    """½·weight·‖x‖², the ridge penalty.

    >>> SquaredL2(2.0)([3.0, 4.0])
    25.0
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(0.0, non_negative_array(weight, "weight"))


class Linear(Parabola, Broadcasting):
    """⟨c, x⟩.

    >>> Linear([1.0, -2.0])([3.0, 1.0])
    1.0
    """

    def __init__(self, c: ArrayLike) -> None:
        self.c = real_array(c, "c")
        super().__init__(np.array(0.0), linear=self.c)
        self._set_shape(c=self.c)
        self._dtype = self.c.dtype if self.c.ndim else None


class Quadratic(Term):
    """½xᵀQx + qᵀx, for a positive semidefinite Q: dense, sparse or an operator.

    >>> Quadratic([[2.0, 0.0], [0.0, 4.0]], [1.0, 0.0])([1.0, 1.0])
    4.0
    """

    smooth = constant_hessian = exact_minorants = True

    def __init__(self, Q: MatrixLike, q: ArrayLike | None = None) -> None:
        matrix = Matrix(Q, "Q")
        size = matrix.rows
        if matrix.columns != size:
            raise ValueError(f"Q must be square, but has shape {(size, matrix.columns)}")
        self.shape, self._dtype = (size,), matrix.dtype
        self.q = np.zeros(size, matrix.dtype) if q is None else real_array(q, "q", ndim=1)
        if self.q.shape != self.shape:
            raise ValueError(f"q has {self.q.size} entries, but Q has {size} rows")
        self.Q = (matrix.data + matrix.transposed) * np.float64(0.5)  # The value depends on this part alone.
        self.proximable = isinstance(self.Q, np.ndarray)
        self._explicit, self.precision = matrix.explicit, matrix.precision
        self._cost = READ * matrix.cost + 6 * CALL
        if not self._is_plainly_semidefinite(_ROUNDED[np.dtype(np.float64)]):
            lowest, highest = self._spectrum_ends
            if lowest < -_ROUNDED[matrix.dtype] * highest or self._is_plainly_semidefinite(math.inf) is False:
                raise ValueError(f"Q must be positive semidefinite, but has the eigenvalue {lowest:.6g}")

    @functools.cached_property
    def _magnitudes(self) -> Entries:
        return abs(self.Q)

    def _is_plainly_semidefinite(self, rounded: float) -> bool | None:
        """By diagonal dominance or by Cholesky, which are far quicker than the spectrum; ``None`` if they cannot tell.

        Each diagonal entry may fall short by ``rounded`` times the largest, and by no more than a sliver of itself.
        """
        if not self._explicit:
            return None
        diagonal, sums = self.Q.diagonal(), self._magnitudes @ np.ones(len(self.q))
        if (2 * diagonal >= sums).all():
            return True
        own = _SLIVER * np.abs(diagonal) + ROUNDING * DOUBLE * sums.max()
        used, slack = np.flatnonzero(sums), np.minimum(own, rounded * (np.abs(diagonal).max() or 1.0))
        if not self.proximable and len(used) > _LARGEST_DENSE:
            return False if (diagonal < -slack).any() else None
        block = self.Q[used][:, used]
        block = (block if self.proximable else block.toarray()).astype(float, copy=False)
        block[np.diag_indices_from(block)] += slack[used]
        return not dpotrf(block, overwrite_a=True, clean=False)[1]

    @functools.cached_property
    def _spectrum_ends(self) -> tuple[float, float]:
        size = len(self.q)
        if self.proximable or size <= _LARGEST_DENSE:
            values = eigvalsh(self._dense())
            return float(values[0]), float(np.abs(values).max())
        top = largest_eigenvalue(lambda x: self.Q @ (self.Q @ x), (size,)) ** 0.5
        # Lanczos finds a clearly negative eigenvalue, but cannot vouch for a positive one.
        return min(0.0, top - lanczos(lambda x: top * x - self.Q @ x, (size,))), top

    def _dense(self) -> Array:
        if scipy.sparse.issparse(self.Q):
            return np.asarray(self.Q.toarray(), float)
        return np.asarray(self.Q if self._explicit else self.Q @ np.eye(len(self.q)), float)

    @property
    def lipschitz(self) -> float:
        return self._spectrum_ends[1]

    @functools.cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        return eigh(self._dense())

    def value_at(self, x: Array) -> float:
        return dot(x, 0.5 * (self.Q @ x) + self.q)

    def gradient_at(self, x: Array) -> Array:
        return np.asarray(self.Q @ x + self.q)

    def prox_at(self, v: Array, step: Step) -> Array:
        values, vectors = self._decomposition
        return np.asarray(vectors @ ((v - step * self.q) @ vectors / (1 + step * np.maximum(values, 0))))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        if not self.proximable:
            return None
        values, vectors = self._decomposition
        kept = values > len(values) * DOUBLE * values[-1]
        along = (y - self.q) @ vectors[:, kept]
        return y if kept.all() else self.q + vectors[:, kept] @ along, 0.5 * dot(along, along / values[kept])

    def prox_derivative(self, v: Array, step: Step) -> Jacobian:
        values, vectors = self._decomposition
        return Derivative(np.zeros(v.size), vectors, 1 / (1 + step * np.maximum(values, 0)))

    def hessian_at(self, x: Array) -> Jacobian:
        return Derivative(np.zeros(x.size), rest=self.Q)

    def minorant(self, x: Array, move: Array) -> Minorant:
        # The move is multiplied apart, as it may be too small to change x.
        product = self.Q @ x + self.Q @ move
        # Along Q's null space a move can be so long that its product is all rounding.
        doubt = self.precision * float(np.sum((np.abs(x) + np.abs(move)) * self._spread(move))) if move.any() else 0.0
        return Minorant(product + self.q, 0.5 * dot(x + move, product) + doubt, self._spread(x) + np.abs(self.q))

    def _spread(self, x: Array) -> Array | float:
        """|Q||x|, or a bound on it."""
        return self._magnitudes @ np.abs(x) if self._explicit else self.lipschitz * norm(x)

    def strong_convexity(self) -> float:
        return max(self._spectrum_ends[0], 0.0)

    def curvature(self, shape: Shape) -> Array | float:
        return np.maximum(self.Q.diagonal(), 0) if self._explicit else self.lipschitz

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        if scipy.sparse.issparse(self.Q) and self.Q.count_nonzero() == np.count_nonzero(self.Q.diagonal()):
            return [Parabola(np.maximum(self.Q.diagonal(), 0), linear=self.q)]
        return (self,)

    def cost(self, shape: Shape) -> float:
        return self._cost
