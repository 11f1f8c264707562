"""The simplest pieces of a sum: one function of one linear map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.linalg.linear_maps import LinearMap
from trisplit.terms.function import Function

_DEAR_PRODUCT = 2**18  # Numbers read. Beyond it, comparing an input with the last one is cheaper than a product.
_NOTHING: Array = np.zeros(0)


class Atom:
    """x ↦ term(Kx), where the term holds no further linear map. K is ``None`` for the identity."""

    def __init__(self, term: Function, K: LinearMap | None, variable: Shape, precision: float | None = None) -> None:
        self.term, self.K, self.variable = term, K, variable
        self.shape = variable if K is None else K.out_shape
        self.size = math.prod(self.shape)
        self.precision = precision or term.precision
        self._last = _NOTHING, _NOTHING

    def __repr__(self) -> str:
        return repr(self.term) if self.K is None else f"({self.term!r})∘K"

    def image(self, x: Array) -> Array:
        """Kx."""
        return x if self.K is None else self.K.forward(x)

    def adjoint(self, y: Array) -> Array:
        """Kᵀy. The last one is kept, as it is often asked for again."""
        if self.K is None:
            return y
        last, product = self._last
        if not (y is last or (self.K.cost > _DEAR_PRODUCT and np.array_equal(y, last))):
            product = self.K.adjoint(y)
        self._last = y, product
        return product

    def image_magnitude(self, x: Array) -> Array:
        """|K||x|, which the rounding of Kx is relative to."""
        return np.abs(x) if self.K is None else self.K.magnitude(x, self.precision)

    def adjoint_magnitude(self, y: Array, columns: Array | None = None) -> Array:
        """|K|ᵀ|y|. Entries outside the mask ``columns`` may be left at 0."""
        return np.abs(y) if self.K is None else self.K.adjoint_magnitude(y, self.precision, columns)


@dataclass(frozen=True, eq=False)
class ProxTerm:
    """x ↦ term(Kx), with a proximable term. K is ``None`` for the identity. ``merged`` are the terms in it."""

    term: Function
    K: LinearMap | None = None
    merged: Sequence[Function] = ()

    @property
    def members(self) -> Sequence[Function]:
        return self.merged or (self.term,)

    def __repr__(self) -> str:
        return repr(self.term) if self.K is None else f"({self.term!r})∘K"
