"""Sets given by linear equations and inequalities."""

import math
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, number, real_array, require_memory
from trisplit._errors import InfeasibleError
from trisplit._linalg import dot, norm, svd
from trisplit.terms.base import Indicator
from trisplit.terms.sets import checked_bounds


class Slab(Indicator):
    """{x : lower ≤ ⟨a, x⟩ ≤ upper}.

    >>> Slab([1.0, 1.0], 0, 1).prox([2.0, 1.0])
    array([1., 0.])
    """

    def __init__(self, a: Any, lower: float | None, upper: float | None) -> None:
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


class HalfSpace(Slab):
    """{x : ⟨a, x⟩ ≤ b}. For several rows use ``Box(None, b).of(A)``.

    >>> HalfSpace([1.0, 0.0], 1.0).prox([3.0, 2.0])
    array([1., 2.])
    """

    def __init__(self, a: Any, b: float) -> None:
        super().__init__(a, -math.inf, number(b, "b"))


class Affine(Indicator):
    """{x : Ax = b}. Rows may be redundant. A is factorised; for a huge one use ``Box(b, b).of(A)``.

    >>> Affine([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0]).prox([0.0, 0.0])
    array([0.5, 0.5])
    """

    def __init__(self, A: Any, b: Any) -> None:
        require_memory(24 * math.prod(getattr(A, "shape", ())), "factorising A (try Box(b, b).of(A))")
        given = np.atleast_2d(real_array(A, "A"))
        target = np.atleast_1d(real_array(b, "b"))
        if given.ndim != 2 or target.ndim > 2 or len(target) != len(given):
            raise ValueError(f"A has shape {given.shape}, which does not fit b of shape {target.shape}")
        self.shape = (given.shape[1], *target.shape[1:])
        # Unit rows keep a short row from being taken for a redundant one.
        lengths = np.linalg.norm(given.astype(float), axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        left, values, right = svd(given / lengths)
        levels = target.reshape(len(target), -1) / lengths
        precision = float(max(np.finfo(given.dtype).eps, np.finfo(target.dtype).eps))
        rank = int((values > np.finfo(given.dtype).eps * max(given.shape) * values[0]).sum())
        reached = left[:, :rank].T @ levels
        if norm(levels - left[:, :rank] @ reached) > math.sqrt(precision) * norm(levels):
            raise InfeasibleError("Ax = b has no solution: some rows of A contradict each other")
        self._basis, self._levels = right[:rank], reached / values[:rank, None]

    def _check_shape(self, shape: Shape) -> None:
        if self._levels.shape[1] > 1 or math.prod(shape) != self._basis.shape[1]:
            super()._check_shape(shape)

    def _project(self, v: Array) -> Array:
        columns = v.reshape(self._basis.shape[1], -1)
        for _ in range(2):  # The second pass removes the rounding of a long first move.
            columns = columns - self._basis.T @ (self._basis @ columns - self._levels)
        return columns.reshape(v.shape)
