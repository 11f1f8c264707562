"""One interface over a user's dense matrix, sparse matrix or linear operator."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from trisplit._checks import Array, Entries, MatrixLike, Shape, as_floats, real_or_complex
from trisplit._linalg import DOUBLE, SINGLE, eigvalsh, norm
from trisplit.linalg.complex import paired_map
from trisplit.linalg.linear_maps import SPARSE_READS, LinearMap, OnEachColumn, column_squares, largest_eigenvalue

_EXACT_NORM_SIZE = 300  # Up to this many columns, the Gram matrix's spectrum is cheaper than Lanczos.
_ADJOINT_SLACK = 1e-4  # Allows for operators in single precision; a wrong adjoint is off by about 1.
_CACHED_ENTRIES = 2**16  # A block of rows that stays in the cache.
_OPERATOR_COST = 20  # An operator's cost is unknown; this many reads an entry is about that of an FFT.
_FEW_ROWS = 4
_FEW = 40  # A vector with one non-zero in this many reads only those columns.


def is_operator(value: object) -> bool:
    """By its type's methods, as a frame answers to any attribute that names a column."""
    return all(callable(getattr(value, name, None)) for name in ("matvec", "rmatvec"))


class Matrix:
    """A dense or sparse matrix or a linear operator, checked."""

    def __init__(self, value: MatrixLike, name: str, *, allow_complex: bool = False) -> None:
        self.name = name
        self.explicit = not is_operator(value)
        self.data: Entries
        self._squares: Array | None = None
        self.precision = DOUBLE  # The relative rounding error of a product.
        if not self.explicit:
            self.data = scipy.sparse.linalg.LinearOperator(
                tuple(value.shape), value.matvec, value.rmatvec, dtype=value.dtype
            )
        elif scipy.sparse.issparse(value):
            # Columns are what a working set takes, so a large matrix that comes by columns stays so.
            is_by_columns = value.format == "csc" and value.nnz > _CACHED_ENTRIES and value.has_canonical_format
            self.data = scipy.sparse.csc_array(value) if is_by_columns else scipy.sparse.csr_array(value)
            real_or_complex(self.data.data if self.data.nnz else 0.0, name)
        else:
            self.data = as_floats(value, name, ndim=2, allow_complex=True)
            # One pass gives the columns' lengths, which every solve needs, and shows any entry that is not finite.
            self._squares = column_squares(self.data, np.ones(len(self.data))) if np.isrealobj(self.data) else None
            if self._squares is None or not np.isfinite(self._squares).all():
                real_or_complex(self.data, name)
        given = np.dtype(self.data.dtype)
        self.is_complex = given.kind == "c"
        if self.is_complex and not allow_complex:
            raise TypeError(f"{name} must hold real numbers, but its type is {given}")
        self._wide = complex if self.is_complex else float
        self.dtype = given if given in (np.float32, np.complex64) else np.dtype(self._wide)
        if not self.explicit:
            self._check_adjoint()
        elif self.is_complex or scipy.sparse.issparse(value):
            self.data = self.data.astype(self._wide, copy=False)
        if scipy.sparse.issparse(value) and self.data.format == "csc" and not self.is_complex:
            self._squares = column_squares(self.data, np.ones(self.data.shape[0]))
        self.transposed = self.data.H if not self.explicit else self.data.conj().T if self.is_complex else self.data.T
        self.rows, self.columns = (int(size) for size in self.data.shape)
        self._narrow = isinstance(self.data, np.ndarray) and self.data.dtype == np.float32
        self._large = self.explicit and self.data.size > _CACHED_ENTRIES and getattr(self.data, "format", "") != "csr"
        # PyLops operators know the shapes on both sides.
        dims, dimsd = (None if self.explicit else getattr(value, side, None) for side in ("dims", "dimsd"))
        self.in_shape: Shape = tuple(dims or (self.columns,))
        self.out_shape: Shape = tuple(dimsd or (self.rows,))

    def _check_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        y, x = (rng.standard_normal(size) for size in self.data.shape)
        if self.is_complex:
            y, x = (part + 1j * rng.standard_normal(part.size) for part in (y, x))
        try:
            image, back = self.data.matvec(x), self.data.rmatvec(y)
        except NotImplementedError:
            raise TypeError(f"{self.name} needs an adjoint: give the operator an rmatvec") from None
        if np.float32 in (image.real.dtype, back.real.dtype):
            self.precision = SINGLE
        slack = _ADJOINT_SLACK * (norm(np.abs(image)) + norm(np.abs(back))) * math.log(x.size + 2)
        if not abs(np.vdot(image, y).real - np.vdot(x, back).real) <= slack:
            raise ValueError(f"{self.name}.rmatvec is not the adjoint of {self.name}.matvec")

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows of a float32 matrix in double precision, a few at a time so that it is never copied whole.

        Sums in single precision would hide the weak directions of an ill-conditioned fit.
        """
        height = max(1, _CACHED_ENTRIES // self.columns)
        for start in range(0, self.rows, height):
            yield slice(start, start + height), self.data[start : start + height].astype(float)

    @property
    def cost(self) -> float:
        if not self.explicit:
            return _OPERATOR_COST * (self.rows + self.columns)
        return float(self.data.size if isinstance(self.data, np.ndarray) else SPARSE_READS * self.data.nnz)

    def times(self, x: Array) -> Array:
        if self._large and _FEW * np.count_nonzero(x) < x.size * x[0].size:
            used = np.flatnonzero(x if x.ndim == 1 else x.any(axis=1))
            if _FEW_ROWS * len(used) < len(x):
                return np.asarray(self.data[:, used] @ x[used])
        if self._narrow:
            return np.concatenate([block @ x for _, block in self._blocks()])
        return np.asarray(self.data @ x, self._wide)

    def transposed_times(self, y: Array) -> Array:
        if self._narrow:
            return np.asarray(sum(block.T @ y[rows] for rows, block in self._blocks()))
        return np.asarray(self.transposed @ y, self._wide)

    def gram(self, weights: Array | None = None) -> Array:
        """AᵀWA as a dense float64 matrix."""
        if self._narrow:
            weights = np.ones(self.rows) if weights is None else weights
            return np.asarray(sum(block.T @ (block * weights[rows, None]) for rows, block in self._blocks()))
        data = self.data if self.explicit else self.data @ np.eye(self.columns)
        product = data.T @ (data if weights is None else data * weights[:, None])
        return np.asarray(product.toarray() if scipy.sparse.issparse(product) else product)

    def column_squares(self, weights: Array | None = None) -> Array | None:
        """The diagonal of AᵀWA, if the entries of A are at hand."""
        return column_squares(self.data, np.ones(self.rows) if weights is None else weights) if self.explicit else None

    def squared_norm(self, weights: Array | None = None) -> float:
        """The top eigenvalue of AᵀWA."""
        if self.is_complex:
            K = paired_map(self.acting_on((self.columns,)), is_complex=True)
            roots = 1.0 if weights is None else weights.reshape(*K.out_shape[:-1], 1)
            return largest_eigenvalue(lambda x: K.adjoint(roots * K.forward(x)), K.in_shape)
        if self.explicit and self.columns <= _EXACT_NORM_SIZE:
            return float(eigvalsh(self.gram(weights))[-1])
        scale = 1.0 if weights is None else weights
        return largest_eigenvalue(lambda x: self.transposed_times(scale * self.times(x)), (self.columns,))

    def acting_on(self, shape: Shape) -> LinearMap:
        """The map on variables of this shape: on the first axis if that fits, else on them flattened."""
        if len(shape) == 2 and shape[0] == self.columns:
            return OnEachColumn(self.acting_on(shape[:1]), shape[1], (self.times, self.transposed_times))
        if math.prod(shape) != self.columns:
            raise ValueError(f"{self.name} has {self.columns} columns, which does not fit a variable of shape {shape}")
        flat = len(shape) == len(self.out_shape) == 1
        K = LinearMap(
            self.times if flat else lambda x: self.times(x.ravel()).reshape(self.out_shape),
            self.transposed_times if flat else lambda y: self.transposed_times(y.ravel()).reshape(shape),
            shape,
            self.out_shape,
            entries=(lambda: self.data) if self.explicit else None,
            cost=self.cost,
        )
        K.squares = self._squares
        if scipy.sparse.issparse(self.data) and self.data.format == "csc" and not self.is_complex:
            K.by_columns = self.transposed
        return K
