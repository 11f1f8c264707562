"""A term of a linear map."""

import functools
import math
from collections.abc import Sequence

from trisplit._checks import Array, MatrixLike, Shape, count
from trisplit.linalg.complex import paired_map
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.linear_maps import LinearMap
from trisplit.linalg.matrix import Matrix
from trisplit.terms.base import Composition, Expression, Sum, Wrapper, common_dtype


class Composed(Wrapper):
    """x ↦ term(Kx); see :meth:`Term.of`."""

    def __init__(self, term: Expression, K: MatrixLike | LinearMap, shape: Shape | None = None) -> None:
        super().__init__(term)
        self.proximable = self.entrywise = self._bounded = self._uniform = False
        self._maps: dict[Shape, LinearMap] = {}
        self._matrix: Matrix | None = None
        if isinstance(K, LinearMap):
            self.shape = K.in_shape
            self._maps[K.in_shape] = K
            return
        self._matrix = matrix = Matrix(K, "K", allow_complex=True)
        self._dtype = common_dtype([term._dtype, matrix.dtype])
        self.precision = max(term.precision, matrix.precision)
        if shape is not None:
            self.shape = tuple(count(size, "shape") for size in shape)
        elif term.shape is not None and len(term.shape) == 2 and term.shape[0] == matrix.rows:
            self.shape = (matrix.columns, term.shape[1])
        else:
            self.shape = matrix.in_shape
        self._map(self.shape)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_maps": {} if self._matrix else self._maps}  # Closures do not pickle.

    def _map(self, shape: Shape) -> LinearMap:
        if shape not in self._maps:
            if self._matrix is None:
                raise ValueError(f"{self!r} takes a variable of shape {self.shape}, not {shape}")
            K, wanted = self._matrix.acting_on(shape), self.term.shape
            if wanted is not None and wanted != K.out_shape and math.prod(wanted) == K.rows:
                K = K.reshaped(wanted)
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

    def value_at(self, x: Array) -> float:
        return self.term.value_at(self._map(x.shape).forward(x))

    def gradient_at(self, x: Array) -> Array:
        K = self._map(x.shape)
        return K.adjoint(self.term.gradient_at(K.forward(x)))

    def hessian_at(self, x: Array) -> Jacobian:
        return hessian_through(self.term, self._map(x.shape), x)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        K = self._map(shape)
        inner = self.term._parts(K.out_shape)
        return [self] if self.smooth and list(inner) == [self.term] else [composed(part, K, self) for part in inner]

    def _rows(self, shape: Shape) -> Composition:
        return Composition(self.term, self._map(shape))

    def _on_pairs(self, shape: Shape) -> Expression | None:
        K = self._map(shape)
        inner = self.term._on_pairs(K.out_shape)
        return inner and composed_on_pairs(inner, K, self._matrix)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        K = self._map(shape)
        return Composed(self.term, K.on_columns(kept)) if K.has_columns else None


def composed_on_pairs(outer: Expression, K: LinearMap, matrix: Matrix | None) -> Expression:
    result = Composed(outer, paired_map(K, is_complex=matrix is not None and matrix.is_complex))
    result.precision = max(outer.precision, matrix.precision) if matrix else outer.precision
    return result


def hessian_through(outer: Expression, K: LinearMap, x: Array) -> Jacobian:
    inner = Derivative.of(outer.hessian_at(K.forward(x)), K.out_shape)
    return lambda direction: K.adjoint(inner(K.forward(direction)))


def composed(part: Expression, K: LinearMap, source: Expression) -> Expression:
    """x ↦ part(Kx), with maps of maps multiplied out. It has the precision of ``source``."""
    rows = None if part.smooth or part.proximable else part._rows(K.out_shape)
    result = Composed(part, K) if rows is None else Composed(rows.outer, rows.K.after(K))
    result.precision = source.precision
    return result
