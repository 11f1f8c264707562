"""One interface over dense matrices, sparse matrices and linear operators."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from trisplit._checks import Array, Shape, real_array
from trisplit._linalg import DOUBLE, dot, eigvalsh, norm

_EXACT_NORM_SIZE = 300


class LinearMap:
    """A linear map between arrays of fixed shapes, with its adjoint."""

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: Shape,
        out_shape: Shape,
        *,
        norm_bound: float | None = None,
    ) -> None:
        self.forward, self.adjoint = forward, adjoint
        self.in_shape, self.out_shape = in_shape, out_shape
        self._norm_bound = norm_bound

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value, or a bound on it."""
        if self._norm_bound is not None:
            return self._norm_bound
        return math.sqrt(largest_eigenvalue(lambda x: self.adjoint(self.forward(x)), self.in_shape))

    def dense(self) -> Array:
        """The matrix of the map between flattened arrays."""
        columns = np.eye(math.prod(self.in_shape))
        return np.array([self.forward(unit.reshape(self.in_shape)).ravel() for unit in columns]).T

    def after(self, inner: LinearMap) -> LinearMap:
        return LinearMap(
            lambda x: self.forward(inner.forward(x)),
            lambda y: inner.adjoint(self.adjoint(y)),
            inner.in_shape,
            self.out_shape,
        )


def identity(shape: Shape) -> LinearMap:
    return LinearMap(lambda x: x, lambda y: y, shape, shape, norm_bound=1.0)


def largest_eigenvalue(apply: Callable[[Array], Array], shape: Shape) -> float:
    """The top eigenvalue of a PSD operator, rounded up to cover the error of the estimate."""
    return 1.02 * lanczos(apply, shape, 1e-5)


def lanczos(apply: Callable[[Array], Array], shape: Shape, tol: float, steps: int = 60) -> float:
    """The top eigenvalue of a PSD operator, from below."""
    vector = np.random.default_rng(0).standard_normal(shape)
    vector /= norm(vector)
    previous = np.zeros(shape)
    diagonal: list[float] = []
    couplings = [0.0]
    top = 0.0
    for step in range(steps):
        image = apply(vector)
        diagonal.append(dot(image, vector))
        image = image - diagonal[-1] * vector - couplings[-1] * previous
        before, top = top, float(eigvalsh(np.diag(diagonal) + np.diag(couplings[1:], -1))[-1])
        couplings.append(norm(image))
        if couplings[-1] <= 1e-10 * top or (step >= 10 and top - before <= tol * top):
            break
        previous, vector = vector, image / couplings[-1]
    return max(top, 0.0)


class Matrix:
    """A user's dense or sparse matrix or linear operator, checked."""

    def __init__(self, value: Any, name: str) -> None:
        self.name = name
        self.explicit = not (hasattr(value, "matvec") and hasattr(value, "rmatvec"))
        self.data: Any
        self.precision = DOUBLE  # The relative rounding error of a product.
        if not self.explicit:
            if np.dtype(value.dtype).kind == "c":
                raise TypeError(f"{name} must be a real operator, but its type is {value.dtype}")
            self.data = scipy.sparse.linalg.LinearOperator(
                tuple(value.shape), value.matvec, value.rmatvec, dtype=value.dtype
            )
            self._check_adjoint()
        elif scipy.sparse.issparse(value):
            stored = scipy.sparse.csr_array(value)
            real_array(stored.data if stored.nnz else 0.0, name)
            self.data = stored.astype(float, copy=False)
        else:
            self.data = real_array(value, name, ndim=2)
        self.transposed = self.data.T
        self.rows, self.columns = (int(size) for size in self.data.shape)
        self.dtype: Any = np.dtype(np.float32 if getattr(value, "dtype", None) == np.float32 else np.float64)
        self._narrow = isinstance(self.data, np.ndarray) and self.data.dtype == np.float32
        # PyLops operators know the shapes on both sides.
        self.in_shape: Shape = tuple(getattr(value, "dims", None) or (self.columns,))
        self.out_shape: Shape = tuple(getattr(value, "dimsd", None) or (self.rows,))

    def _check_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        y, x = (rng.standard_normal(size) for size in self.data.shape)
        try:
            image, back = self.data.matvec(x), self.data.rmatvec(y)
        except NotImplementedError:
            raise TypeError(f"{self.name} needs an adjoint: give the operator an rmatvec") from None
        if np.float32 in (image.dtype, back.dtype):
            self.precision = 2.0**-23
        if not abs(dot(image, y) - dot(x, back)) <= 1e-4 * (norm(image) + norm(back)) * math.log(x.size + 2):
            raise ValueError(f"{self.name}.rmatvec is not the adjoint of {self.name}.matvec")

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows of a float32 matrix in double precision, a few at a time so that it is never copied whole.

        Sums in single precision would hide the weak directions of an ill-conditioned fit.
        """
        height = max(1, 2**16 // self.columns)
        for start in range(0, self.rows, height):
            yield slice(start, start + height), self.data[start : start + height].astype(float)

    def times(self, x: Array) -> Array:
        if self._narrow:
            return np.concatenate([block @ x for _, block in self._blocks()])
        return np.asarray(self.data @ x, float)

    def transposed_times(self, y: Array) -> Array:
        if self._narrow:
            return np.asarray(sum(block.T @ y[rows] for rows, block in self._blocks()))
        return np.asarray(self.transposed @ y, float)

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
        if not self.explicit:
            return None
        weights = np.ones(self.rows) if weights is None else weights
        if isinstance(self.data, np.ndarray):
            return np.asarray(np.einsum("ij,ij,i->j", self.data, self.data, weights))
        return np.asarray((self.data * self.data).T @ weights)

    def squared_norm(self, weights: Array | None = None) -> float:
        """The top eigenvalue of AᵀWA."""
        if self.explicit and self.columns <= _EXACT_NORM_SIZE:
            return float(eigvalsh(self.gram(weights))[-1])
        scale = 1.0 if weights is None else weights
        return largest_eigenvalue(lambda x: self.transposed_times(scale * self.times(x)), (self.columns,))

    def acting_on(self, shape: Shape) -> LinearMap:
        """The map on variables of this shape: on the first axis if that fits, else on them flattened."""
        if math.prod(shape) == self.columns and shape[1:] != (1,):
            inner: Shape = (self.columns,)
            out_shape = self.out_shape
        elif len(shape) == 2 and shape[0] == self.columns:
            inner, out_shape = shape, (self.rows, shape[1])
        else:
            raise ValueError(f"{self.name} has {self.columns} columns, which does not fit a variable of shape {shape}")
        return LinearMap(
            lambda x: self.times(x.reshape(inner)).reshape(out_shape),
            lambda y: self.transposed_times(y.reshape(self.rows, *inner[1:])).reshape(shape),
            shape,
            out_shape,
        )
