"""Linear and quadratic terms."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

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
from trisplit._linalg import DOUBLE, ROUNDING, SINGLE, dot, eigh, eigvalsh
from trisplit.linalg.clock import CALL, READ
from trisplit.linalg.complex import as_pairs
from trisplit.linalg.convexity import has_positive_curvature, is_semidefinite
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.linear_maps import lanczos, largest_eigenvalue
from trisplit.linalg.magnitudes import probed_product
from trisplit.linalg.matrix import Matrix
from trisplit.terms.base import Expression, Sum
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, Minorant, StepSize
from trisplit.terms.limits import Ramps, origin
from trisplit.terms.linear_sets import HalfSpace
from trisplit.terms.parabola import Parabola
from trisplit.terms.sets import ball_of
from trisplit.terms.term import Broadcasting, Term

_OPERATOR_ROUNDINGS = 8  # An operator's entries come from a computation, which rounds more than once.
_LARGEST_DENSE = 1000  # Up to this size a matrix's spectrum is found exactly, and an operator's entries.
# An operator's convexity is tested for about this many seconds, and for at least this many products.
_TESTING_TIME, _LEAST_TESTING_STEPS = 0.3, 200


class SquaredDistance(Parabola, Broadcasting):
    """½ Σ weightsᵢ (xᵢ − zᵢ)². A 0/1 array of weights measures only some entries.

    Parameters
    ----------
    z
        The point.
    weights
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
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

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return ball_of(self.weights, self.z, level)


class SquaredL2(SquaredDistance):
    """½·weight·‖x‖², the ridge penalty.

    Parameters
    ----------
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> SquaredL2(2.0)([3.0, 4.0])
    25.0
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(0.0, non_negative_array(weight, "weight"))


class Linear(Parabola, Broadcasting):
    """⟨c, x⟩.

    Parameters
    ----------
    c
        The costs, which broadcast against x.

    Examples
    --------
    >>> Linear([1.0, -2.0])([3.0, 1.0])
    1.0
    """

    def __init__(self, c: ArrayLike) -> None:
        self.c = real_array(c, "c")
        super().__init__(np.array(0.0), linear=self.c)
        self._set_shape(c=self.c)
        self._dtype = self.c.dtype if self.c.ndim else None

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return HalfSpace(self.c + np.zeros(shape), level)

    def _negative(self) -> Expression:
        return Linear(-self.c)


class Quadratic(Term):
    """½xᵀQx + qᵀx, for a positive semidefinite Q: dense, sparse or an operator.

    Parameters
    ----------
    Q
        One that is not positive semidefinite is refused.
    q
        A vector; by default 0.

    Examples
    --------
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
        self._require_convexity(SINGLE if matrix.dtype == np.float32 else self.precision)

    @functools.cached_property
    def _magnitudes(self) -> Entries:
        return abs(self.Q)

    def _require_convexity(self, precision: float) -> None:
        """Every bound rests on it. A large operator that passes a long test is taken at its user's word."""
        size = len(self.q)
        if self._explicit:
            is_convex = is_semidefinite(self.Q, precision)
            if is_convex is None:
                raise ValueError(
                    "Q is too large and too near to singular to be proved positive semidefinite; if it is AᵀA, use "
                    "LeastSquares(A, b), or else vouch for it by giving it as a linear operator"
                )
        elif size <= _LARGEST_DENSE:
            is_convex = is_semidefinite(self._dense(), _OPERATOR_ROUNDINGS * precision)
        else:
            slack = ROUNDING * precision * self.lipschitz
            steps = max(_LEAST_TESTING_STEPS, int(_TESTING_TIME / self._cost))
            is_convex = not slack or has_positive_curvature(lambda x: self.Q @ x + slack * x, size, steps)
        if is_convex is False:
            lowest = self._spectrum_ends[0]
            eigenvalue = f"the eigenvalue {lowest:.6g}" if lowest < 0 else "a negative eigenvalue"
            raise ValueError(
                f"Q must be positive semidefinite, but has {eigenvalue}; if that is an error of its data, "
                "add a small multiple of its diagonal"
            )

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

    def prox_at(self, v: Array, step: StepSize) -> Array:
        values, vectors = self._decomposition
        return np.asarray(vectors @ ((v - step * self.q) @ vectors / (1 + step * np.maximum(values, 0))))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        if not self.proximable:
            return None
        # The tangent at the point whose gradient is nearest y.
        point = self._pseudoinverse @ (y - self.q)
        slope, conjugate, magnitude = self.minorant(point, self._pseudoinverse @ (y - self.gradient_at(point)))
        return np.where(np.abs(slope - y) <= 8 * DOUBLE * magnitude, y, slope), conjugate

    @functools.cached_property
    def _pseudoinverse(self) -> Array:
        """Taken at a unit diagonal, so that a large block does not make a small one look singular."""
        roots = np.sqrt(np.where(self.Q.diagonal() > 0, self.Q.diagonal(), 1.0))
        values, vectors = eigh(self._dense() / roots / roots[:, None])
        kept = values > len(values) * DOUBLE * values[-1]
        factor = vectors[:, kept] / np.sqrt(values[kept]) / roots[:, None]
        return np.asarray(factor @ factor.T)

    def _recession(self, shape: Shape) -> Expression:
        """It is linear along the null space of Q, and rises everywhere else."""
        return Sum([Ramps(self.q, self.q), Composed(origin(), Matrix(self.Q, "Q").acting_on(shape))])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        values, vectors = self._decomposition
        return Derivative(np.zeros(v.size), vectors, 1 / (1 + step * np.maximum(values, 0)))

    def hessian_at(self, x: Array) -> Jacobian:
        return Derivative(np.zeros(x.size), rest=self.Q)

    def minorant(self, x: Array, move: Array) -> Minorant:
        # The move is multiplied apart, as it may be too small to change x.
        product = self.Q @ x + self.Q @ move
        sizes = np.abs(x) + np.abs(move)
        spread = self._spread(sizes)
        # Along Q's null space a point can be so far out that its product is all rounding.
        doubt = self.precision * float(np.sum(sizes * spread))
        return Minorant(product + self.q, 0.5 * dot(x + move, product) + doubt, spread + np.abs(self.q))

    def _spread(self, x: Array) -> Array:
        """|Q|x."""
        if self._explicit:
            return np.asarray(self._magnitudes @ x)
        return probed_product(lambda v: self.Q @ v, x, self.precision)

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

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        if len(self.q) > _LARGEST_DENSE:
            return None
        values, vectors = self._decomposition
        root = (vectors[:, values > 0] * np.sqrt(values[values > 0])).T
        return model.half_squares((z * root).sum(1)) + (z * self.q).sum()
