"""Terms that act on a part of the variable, or on each of its rows or columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, count
from trisplit.terms.base import QuadraticForm, Step, Term, Wrapper
from trisplit.terms.composition import Composed, composed_parts
from trisplit.terms.linear_maps import LinearMap


def selecting(positions: Array, shape: Shape) -> LinearMap:
    """The map that picks the entries at these flat positions, which may repeat."""
    flat, size = positions.ravel(), math.prod(shape)
    return LinearMap(
        lambda x: x.ravel()[positions],
        lambda y: np.bincount(flat, y.ravel(), size).astype(y.dtype, copy=False).reshape(shape),
        shape,
        positions.shape,
        norm_bound=math.sqrt(np.bincount(flat).max()),
    )


class OnSlice(Wrapper):
    """x ↦ term(x[index])."""

    def __init__(self, term: Term, index: Any) -> None:
        super().__init__(term)
        self.index, self.shape = index, None
        self._positions_by_shape: dict[Shape, Array] = {}

    def __repr__(self) -> str:
        return f"{self.term!r}.on(…)"

    def _positions(self, shape: Shape) -> Array:
        if shape not in self._positions_by_shape:
            try:
                positions = np.atleast_1d(np.arange(math.prod(shape)).reshape(shape)[self.index])
            except IndexError as error:
                raise ValueError(f"the index of {self!r} does not fit shape {shape}: {error}") from None
            if positions.size == 0 or np.bincount(positions.ravel()).max() > 1:
                raise ValueError(f"the index of {self!r} must pick at least one entry, and none twice")
            self._positions_by_shape[shape] = positions
        return self._positions_by_shape[shape]

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(self._positions(shape).shape)

    def _value(self, x: Array) -> float:
        return self.term._value(x.ravel()[self._positions(x.shape)])

    def _prox(self, v: Array, step: Step) -> Array:
        positions, result = self._positions(v.shape), v.flatten()
        inner_step = step.ravel()[positions] if np.ndim(step) else step
        result[positions] = self.term._prox(result[positions], inner_step)
        return result.reshape(v.shape)

    def _gradient(self, x: Array) -> Array:
        positions, result = self._positions(x.shape), np.zeros(x.size, x.dtype)
        result[positions] = self.term._gradient(x.ravel()[positions])
        return result.reshape(x.shape)

    def _members(self) -> Sequence[Term]:
        members = self.term._members()
        return [OnSlice(member, self.index) for member in members] if len(members) > 1 else (self,)

    def _parts(self, shape: Shape) -> Sequence[Term]:
        positions = self._positions(shape)
        parts: list[Term] = []
        for part in self.term._parts(positions.shape):
            if part.smooth or part._proximable:
                parts.append(OnSlice(part, self.index))
            else:
                parts += composed_parts(part, selecting(positions, shape))
        return parts

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        return Composed(self.term, selecting(self._positions(shape), shape))._quadratic_form(shape)


class AlongAxis(Wrapper):
    """The sum of a term over the 1-D slices along an axis."""

    def __init__(self, term: Term, axis: int) -> None:
        super().__init__(term)
        self.axis, self.shape, self._entrywise = count(axis, "axis", minimum=-64), None, False

    def __repr__(self) -> str:
        return f"{self.term!r}.along({self.axis})"

    def _check_shape(self, shape: Shape) -> None:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis {self.axis} does not exist in a variable of shape {shape}")
        self.term._check_shape((shape[self.axis],))

    def _each(self, apply: Callable[[Array], Any], x: Array) -> Array:
        return np.apply_along_axis(apply, self.axis, x)

    def _value(self, x: Array) -> float:
        return float(self._each(self.term._value, x).sum())

    def _prox(self, v: Array, step: Step) -> Array:
        all_rows = getattr(self.term, "_prox_rows", None)
        if all_rows is None:
            return self._each(lambda line: self.term._prox(line, step), v)
        lines = np.moveaxis(v, self.axis, -1)
        result = all_rows(lines.reshape(-1, lines.shape[-1]), step)
        return np.asarray(np.moveaxis(result.reshape(lines.shape), -1, self.axis))

    def _gradient(self, x: Array) -> Array:
        return self._each(self.term._gradient, x)

    def _parts(self, shape: Shape) -> Sequence[Term]:
        line = (shape[self.axis],)
        parts: list[Term] = []
        for part in self.term._parts(line):
            form = None if part.smooth or part._proximable else part._as_composition(line)
            parts.append(AlongAxis(part, self.axis) if form is None else self._composed(*form, shape))
        return parts

    def _composed(self, outer: Term, K: LinearMap, shape: Shape) -> Term:
        out_shape = self._each(K.forward, np.zeros(shape)).shape
        each_line = LinearMap(
            lambda x: self._each(K.forward, x), lambda y: self._each(K.adjoint, y), shape, out_shape, norm_bound=K.norm
        )
        return Composed(AlongAxis(outer, self.axis), each_line)
