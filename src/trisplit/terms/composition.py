"""A term of a linear map."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, count
from trisplit.terms.base import QuadraticForm, Sum, Term, Wrapper, common_dtype
from trisplit.terms.linear_maps import LinearMap, Matrix


class Composed(Wrapper):
    """x ↦ term(Kx); see :meth:`Term.of`."""

    def __init__(self, term: Term, K: Any, shape: Shape | None = None) -> None:
        super().__init__(term)
        self._proximable = self._entrywise = False
        self._maps: dict[Shape, LinearMap] = {}
        self._matrix: Matrix | None = None
        if isinstance(K, LinearMap):
            self.shape = K.in_shape
            self._maps[K.in_shape] = K
            return
        self._matrix = matrix = Matrix(K, "K")
        self._dtype = common_dtype([term._dtype, matrix.dtype])
        self._precision = max(term._precision, matrix.precision)
        if shape is not None:
            self.shape = tuple(count(size, "shape") for size in shape)
        elif term.shape is not None and len(term.shape) == 2 and term.shape[0] == matrix.rows:
            self.shape = (matrix.columns, term.shape[1])
        else:
            self.shape = matrix.in_shape
        self._map(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_maps": {} if self._matrix else self._maps}  # Closures do not pickle.

    def _map(self, shape: Shape) -> LinearMap:
        if shape not in self._maps:
            if self._matrix is None:
                raise ValueError(f"{self!r} takes a variable of shape {self.shape}, not {shape}")
            K, wanted = self._matrix.acting_on(shape), self.term.shape
            if wanted is not None and wanted != K.out_shape and np.prod(wanted) == np.prod(K.out_shape):
                K = LinearMap(lambda x, apply=K.forward: apply(x).reshape(wanted), K.adjoint, shape, wanted)  # type: ignore[misc]
            self._maps[shape] = K
        return self._maps[shape]

    @functools.cached_property
    def lipschitz(self) -> float | None:
        inner = self.term.lipschitz
        if inner is None or self.shape is None:
            return None
        return inner * (self._matrix.squared_norm() if self._matrix else self._map(self.shape).norm ** 2)

    def __repr__(self) -> str:
        return f"({self.term!r}).of(K)" if isinstance(self.term, Sum) else f"{self.term!r}.of(K)"

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(self._map(shape).out_shape)

    def _value(self, x: Array) -> float:
        return self.term._value(self._map(x.shape).forward(x))

    def _gradient(self, x: Array) -> Array:
        K = self._map(x.shape)
        return K.adjoint(self.term._gradient(K.forward(x)))

    def _parts(self, shape: Shape) -> Sequence[Term]:
        return [self] if self.smooth else composed_parts(self.term, self._map(shape))

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        K = self._map(shape)
        form = self.term._quadratic_form(K.out_shape) if np.prod(K.out_shape) <= 2000 else None
        if form is None:
            return None
        matrix = K.dense()
        return matrix.T @ form[0] @ matrix, matrix.T @ form[1]

    def _curvature(self, shape: Shape) -> Any:
        inner = self.term.lipschitz
        squares = self._matrix.column_squares() if self._matrix else None
        if inner is None or squares is None:
            return None
        return inner * (squares.reshape(shape) if squares.size == np.prod(shape) else squares[:, None])

    def _as_composition(self, shape: Shape) -> tuple[Term, Any] | None:
        return self.term, self._map(shape)


def composed_parts(term: Term, K: LinearMap) -> list[Term]:
    """The parts of x ↦ term(Kx), with maps of maps multiplied out."""
    parts: list[Term] = []
    for part in term._parts(K.out_shape):
        form = None if part.smooth or part._proximable else part._as_composition(K.out_shape)
        parts.append(Composed(part, K) if form is None else Composed(form[0], form[1].after(K)))
    return parts
