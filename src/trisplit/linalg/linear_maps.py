"""Linear maps between arrays, with their entries where those are at hand."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dsterf

from trisplit._checks import Array, Entries, Shape
from trisplit._linalg import dot, norm
from trisplit.linalg.layout import Layout
from trisplit.linalg.magnitudes import absolute_product, alternating, probed_product

_LANCZOS_STEPS = 60
_LANCZOS_MARGIN = 1.02  # Lanczos approaches the top eigenvalue from below.
_BREAKDOWN = 1e-10  # A coupling this small, beside the top eigenvalue, means that the Krylov space is complete.
SPARSE_READS = 4  # A sparse entry is read with its index, and out of order.
SMALL = 2**14  # Entries. A matrix this small is quicker dense, however many zeros it has.
_LARGEST_COPY = 2**18  # Entries of a dense matrix whose absolute values are kept.
_LARGEST_KRONECKER = 2**16  # Entries.
_SHARED_READ = (
    0.25  # Of a read: what each further column of a product of matrices costs, as the entries are in the cache.
)
_PROBES = 16  # Enough to estimate a column's length within a factor of 2.

Product = Callable[[Array], Array]


class LinearMap:
    """A linear map between arrays of fixed shapes, with its adjoint.

    ``entries`` builds its matrix between flattened arrays, and ``cost`` counts the numbers that a product reads.
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: Shape,
        out_shape: Shape,
        *,
        norm_bound: float | None = None,
        entries: Callable[[], Entries] | None = None,
        cost: float | None = None,
    ) -> None:
        self.forward, self.adjoint = forward, adjoint
        self.in_shape, self.out_shape = in_shape, out_shape
        self.rows, self.columns = math.prod(out_shape), math.prod(in_shape)
        self.cost = 4.0 * (self.rows + self.columns) if cost is None else cost
        self.explicit = entries is not None
        self.outer: tuple[LinearMap, ...] = ()  # Of a product of maps, all but the one that acts first.
        self.squares: Array | None = None  # The columns' squared lengths, once they are known.
        self.is_stencil = False  # Each row joins a few neighbours alike, so the entries hold nothing to be found.
        self.alternates = False  # It takes differences: neighbouring entries have opposite signs in each row.
        self._factors: tuple[LinearMap, LinearMap] | None = None  # Of a product of maps.
        self._norm_bound, self._entries = norm_bound, entries

    @property
    def is_sparse(self) -> bool:
        """Whether it has entries, most of which are 0."""
        return self.explicit and self.cost < self.rows * self.columns

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value, or a bound on it."""
        if self._norm_bound is not None:
            return self._norm_bound
        return math.sqrt(largest_eigenvalue(lambda x: self.adjoint(self.forward(x)), self.in_shape))

    @functools.cached_property
    def matrix(self) -> Entries:
        """A dense or CSR matrix. Unless the map is ``explicit``, this takes a product for each column."""
        if self._entries is None:
            return np.array([self.forward(unit.reshape(self.in_shape)).ravel() for unit in np.eye(self.columns)]).T
        matrix = self._entries()
        return matrix if isinstance(matrix, np.ndarray) else scipy.sparse.csr_array(matrix)

    def column_squares(self, weights: Array | float = 1.0) -> Array:
        """The diagonal of KᵀWK, flattened; an estimate unless the map is ``explicit``."""
        if self.explicit and (even := float(np.max(weights))) == np.min(weights):
            self.squares = column_squares(self.matrix, np.ones(self.rows)) if self.squares is None else self.squares
            return even * self.squares
        if self.explicit:
            return column_squares(self.matrix, np.ravel(weights + np.zeros(self.out_shape)))
        rng, roots = np.random.default_rng(0), np.sqrt(weights)
        probes = (self.adjoint(roots * rng.standard_normal(self.out_shape)) ** 2 for _ in range(_PROBES))
        return np.ravel(sum(probes) / _PROBES)

    @functools.cached_property
    def _absolute(self) -> tuple[Entries, Entries] | None:
        """|K| and its transpose, unless a dense copy would be large."""
        matrix = self.by_columns.T if "by_columns" in vars(self) else self.matrix
        if isinstance(matrix, np.ndarray) and matrix.size > _LARGEST_COPY:
            return None
        absolute = abs(matrix).astype(float, copy=False)
        return absolute, absolute.T

    def magnitude(self, x: Array, precision: float) -> Array:
        """|K||x|. A product of maps rounds once for each factor, so it takes the magnitudes of those in turn."""
        if self._factors is not None:
            return self._factors[0].magnitude(self._factors[1].magnitude(x, precision), precision)
        if self.alternates:
            return np.abs(self.forward(alternating(x, x.ndim)))
        if not self.explicit:
            return probed_product(self.forward, x, precision)
        sizes = np.abs(x).ravel()
        product = absolute_product(self.matrix, sizes) if self._absolute is None else self._absolute[0] @ sizes
        return np.reshape(product, self.out_shape)

    def adjoint_magnitude(self, y: Array, precision: float, columns: Array | None = None) -> Array:
        """|K|ᵀ|y|. Entries outside the mask ``columns`` may be left at 0."""
        if self._factors is not None:
            return self._factors[1].adjoint_magnitude(self._factors[0].adjoint_magnitude(y, precision), precision)
        if self.alternates:
            return np.abs(self.adjoint(alternating(y, len(self.in_shape))))
        if not self.explicit:
            return probed_product(self.adjoint, y, precision)
        sizes, wanted = np.abs(y).ravel(), None if columns is None else columns.ravel()
        product = (
            absolute_product(self.matrix.T, sizes, wanted) if self._absolute is None else self._absolute[1] @ sizes
        )
        return np.reshape(product, self.in_shape)

    def after(self, inner: LinearMap | None) -> LinearMap:
        if inner is None:
            return self
        both = LinearMap(
            lambda x: self.forward(inner.forward(x)),
            lambda y: inner.adjoint(self.adjoint(y)),
            inner.in_shape,
            self.out_shape,
            entries=(lambda: self.matrix @ inner.matrix) if self.explicit and inner.explicit else None,
            cost=self.cost + inner.cost,
        )
        both.outer, both._factors = (self, *inner.outer), (self, inner)
        return both

    @functools.cached_property
    def by_columns(self) -> Entries:
        """The transpose, dense or CSR."""
        return self.matrix.T if isinstance(self.matrix, np.ndarray) else self.matrix.tocsc().T

    @property
    def has_columns(self) -> bool:
        """Whether :meth:`on_columns` can cut it down."""
        return self.explicit and len(self.in_shape) == 1

    def on_columns(self, kept: Array) -> LinearMap:
        """The map on vectors that are 0 elsewhere."""
        columns, shape = self.by_columns[kept].astype(float, copy=False), self.out_shape
        matrix, cost = columns.T, columns.size * (1 if isinstance(columns, np.ndarray) else SPARSE_READS)
        smaller = LinearMap(
            lambda x: (matrix @ x).reshape(shape),
            lambda y: columns @ y.ravel(),
            kept.shape,
            shape,
            entries=lambda: matrix,
            cost=cost,
        )
        smaller.squares = None if self.squares is None else self.squares[kept]
        return smaller

    def reshaped(self, out_shape: Shape) -> LinearMap:
        return LinearMap(
            lambda x: self.forward(x).reshape(out_shape),
            lambda y: self.adjoint(y.reshape(self.out_shape)),
            self.in_shape,
            out_shape,
            entries=self._entries,
            cost=self.cost,
        )


class OnEachColumn(LinearMap):
    """X ↦ AX. Its own matrix is a Kronecker product, which is made only if it is small, or if A is sparse."""

    def __init__(self, base: LinearMap, width: int, products: tuple[Product, Product] | None = None) -> None:
        self.base, self._width = base, width
        is_listed = base.explicit and (base.is_sparse or base.cost * width <= _LARGEST_KRONECKER)
        forward, adjoint = products or (base.matrix.__matmul__, base.matrix.T.__matmul__)
        entries = (lambda: along_axis(base.matrix, (base.columns, width), 0)) if is_listed else None
        shapes = (base.columns, width), (base.rows, width)
        super().__init__(forward, adjoint, *shapes, entries=entries, cost=base.cost * (1 + (width - 1) * _SHARED_READ))

    @property
    def is_sparse(self) -> bool:
        return self.explicit

    @property
    def has_columns(self) -> bool:
        return self.base.explicit

    def on_columns(self, kept: Array) -> LinearMap:
        """The map on matrices whose other rows are 0."""
        return OnEachColumn(self.base.on_columns(kept), self._width)

    def column_squares(self, weights: Array | float = 1.0) -> Array:
        on_rows = np.max(weights, axis=1) if np.ndim(weights) == 2 else float(np.max(weights))
        return self.base.column_squares(on_rows).repeat(self._width)

    def magnitude(self, x: Array, precision: float) -> Array:
        if not self.base.explicit:
            return super().magnitude(x, precision)
        return absolute_product(self.base.matrix, np.abs(x))

    def adjoint_magnitude(self, y: Array, precision: float, columns: Array | None = None) -> Array:
        if not self.base.explicit:
            return super().adjoint_magnitude(y, precision)
        rows = None if columns is None else np.asarray(columns.any(axis=1))
        return absolute_product(self.base.matrix.T, np.abs(y), rows)


def dense(matrix: Entries) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def column_squares(matrix: Entries, weights: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        squares = type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
        return np.asarray(squares.T @ weights, float)
    if matrix.dtype == np.float64 and weights.min() == weights.max():  # Two operands are three times as quick.
        return np.asarray(weights[0] * np.einsum("ij,ij->j", matrix, matrix))
    return np.asarray(np.einsum("ij,ij,i->j", matrix, matrix, weights))


def scaling(factors: Array) -> LinearMap:
    def times(x: Array) -> Array:
        return np.asarray(x * factors)

    shape = factors.shape
    return LinearMap(times, times, shape, shape, entries=lambda: scipy.sparse.diags_array(factors.ravel()))


def identity(shape: Shape) -> LinearMap:
    def entries() -> Entries:
        return scipy.sparse.eye_array(math.prod(shape))

    return LinearMap(lambda x: x, lambda y: y, shape, shape, norm_bound=1.0, entries=entries, cost=0.0)


def selecting(positions: Array, shape: Shape, *, are_distinct: bool = False) -> LinearMap:
    """The map that picks the entries at these flat positions, which may repeat."""
    flat, size = positions.ravel(), math.prod(shape)
    return LinearMap(
        lambda x: x.ravel()[positions],
        lambda y: np.bincount(flat, y.ravel(), size).astype(y.dtype, copy=False).reshape(shape),
        shape,
        positions.shape,
        norm_bound=1.0 if are_distinct else math.sqrt(np.bincount(flat).max()),
        entries=lambda: scipy.sparse.csr_array((np.ones(flat.size), flat, np.arange(flat.size + 1)), (flat.size, size)),
    )


def stacked(maps: Sequence[LinearMap], out_shape: Shape | None = None) -> LinearMap:
    """The map to all their images, end to end."""
    layout, in_shape = Layout([K.out_shape for K in maps]), maps[0].in_shape
    shape = out_shape or (layout.size,)
    if all(K.explicit for K in maps):
        matrices = [K.matrix for K in maps]
        if all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return of_matrix(np.vstack(matrices), in_shape, shape)
        return of_matrix(scipy.sparse.vstack([as_csr(matrix) for matrix in matrices], "csr"), in_shape, shape)
    return LinearMap(
        lambda x: Layout.join([K.forward(x) for K in maps]).reshape(shape),
        lambda y: sum((K.adjoint(part) for K, part in zip(maps, layout.split(y.ravel()))), np.zeros(in_shape)),
        in_shape,
        shape,
        cost=sum(K.cost for K in maps),
    )


def single_entries(matrix: Entries) -> tuple[Array, Array] | None:
    """The column and value of each row's entry, if no row and no column has two. An empty row's value is 0."""
    if isinstance(matrix, np.ndarray):
        if np.count_nonzero(matrix[0]) > 1 or np.count_nonzero(matrix) > min(matrix.shape):
            return None
        matrix = scipy.sparse.csr_array(matrix)
    counts = np.diff(matrix.indptr)
    if not 0 < matrix.nnz <= min(matrix.shape) or counts.max() > 1 or np.bincount(matrix.indices).max() > 1:
        return None
    columns, values = np.zeros(len(counts), np.intp), np.zeros(len(counts))
    columns[counts > 0], values[counts > 0] = matrix.indices, matrix.data
    return columns, values


def one_entry_each(columns: Array, width: int, values: Array | float = 1.0) -> Entries:
    """The sparse matrix whose rows hold these values in these columns."""
    entries = values + np.zeros(len(columns)), columns, np.arange(len(columns) + 1)
    return scipy.sparse.csr_array(entries, (len(columns), width))


def as_csr(matrix: Entries) -> Entries:
    return matrix if isinstance(matrix, scipy.sparse.csr_array) else scipy.sparse.csr_array(matrix)


def of_matrix(matrix: Entries, in_shape: Shape, out_shape: Shape) -> LinearMap:
    """The map with this matrix between flattened arrays, stored in whichever way is quicker."""
    size = math.prod(matrix.shape)
    if not isinstance(matrix, np.ndarray) and (size <= SMALL or SPARSE_READS * matrix.nnz > size):
        matrix = matrix.toarray()
    matrix = matrix.astype(float, copy=False)
    transposed = matrix.T
    return LinearMap(
        lambda x: (matrix @ x.ravel()).reshape(out_shape),
        lambda y: (transposed @ y.ravel()).reshape(in_shape),
        in_shape,
        out_shape,
        entries=lambda: matrix,
        cost=size if isinstance(matrix, np.ndarray) else SPARSE_READS * matrix.nnz,
    )


def along_axis(matrix: Entries, shape: Shape, axis: int) -> Entries:
    """The matrix that applies ``matrix`` to every line along an axis."""
    axis %= len(shape)
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if after > 1:
        matrix = scipy.sparse.kron(matrix, scipy.sparse.eye_array(after), "csr")
    return scipy.sparse.kron(scipy.sparse.eye_array(before), matrix, "csr") if before > 1 else matrix


def differences(shape: Shape, axis: int, order: int = 1) -> LinearMap:
    """x ↦ np.diff(x, order, axis)."""
    axis %= len(shape)
    size = shape[axis]
    head, tail = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))

    def adjoint(y: Array) -> Array:
        for _ in range(order):
            wider = np.zeros((*y.shape[:axis], y.shape[axis] + 1, *y.shape[axis + 1 :]), y.dtype)
            wider[tail] = y
            wider[head] -= y
            y = wider
        return y

    def entries() -> Entries:
        stencil = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
        line = scipy.sparse.diags_array(stencil, offsets=range(order + 1), shape=(size - order, size))
        return along_axis(line, shape, axis)

    out_shape = (*shape[:axis], size - order, *shape[axis + 1 :])
    K = LinearMap(lambda x: np.diff(x, order, axis), adjoint, shape, out_shape, norm_bound=2.0**order, entries=entries)
    K.alternates = K.is_stencil = True
    return K


def largest_eigenvalue(apply: Callable[[Array], Array], shape: Shape) -> float:
    """The top eigenvalue of a PSD operator, rounded up to cover the error of the estimate."""
    return _LANCZOS_MARGIN * lanczos(apply, shape)


def lanczos(apply: Callable[[Array], Array], shape: Shape, tol: float = 1e-5, steps: int = _LANCZOS_STEPS) -> float:
    """The top eigenvalue of a PSD operator, from below. It stops once a step gains less than ``tol``.

    SciPy's ``eigsh`` fails on an operator that is 0 or has one column, and takes twice the products on a small one.
    """
    vector = np.random.default_rng(0).standard_normal(shape)
    vector /= norm(vector)
    previous = np.zeros(shape)
    diagonal, couplings = np.zeros(steps), np.zeros(steps + 1)
    top = 0.0
    for step in range(steps):
        image = apply(vector)
        diagonal[step] = dot(image, vector)
        image = image - diagonal[step] * vector - couplings[step] * previous
        values, failed = dsterf(diagonal[: step + 1], couplings[1 : step + 1]) if step else (diagonal[:1], 0)
        before, top = top, top if failed else float(values[-1])
        couplings[step + 1] = norm(image)
        if not couplings[step + 1] > _BREAKDOWN * top or (step >= 10 and top - before <= tol * top):
            break
        previous, vector = vector, image / couplings[step + 1]
    return max(top, 0.0)
