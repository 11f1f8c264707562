"""Terms that act on a part of the variable, or on each of its rows or columns."""

import functools
import math
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from trisplit._checks import Array, ArrayLike, Shape, count
from trisplit._linalg import distinct
from trisplit.linalg.derivatives import Derivative, Jacobian, side_by_side
from trisplit.linalg.linear_maps import LinearMap, along_axis, selecting
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Composition, Expression, Wrapper
from trisplit.terms.composition import Composed, composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.limits import domain_of, recession_of
from trisplit.terms.rows import EachRow

Index: TypeAlias = ArrayLike | slice | EllipsisType | tuple[ArrayLike | slice | EllipsisType | None, ...]


_FEW = 100  # Positions that a set tells apart more quickly than a sort.


@functools.lru_cache(1)
def _everywhere(shape: Shape) -> Array:
    """The flat positions, which the many slices of one variable share."""
    return np.arange(math.prod(shape)).reshape(shape)


def _are_distinct(positions: Array) -> bool:
    flat = positions.ravel()
    return len(set(flat.tolist()) if flat.size < _FEW else distinct(flat)) == flat.size


class OnSlice(Wrapper):
    """x ↦ term(x[index])."""

    def __init__(self, term: Expression, index: Index) -> None:
        super().__init__(term)
        self.index, self.shape, self._bounded, self._uniform = index, None, False, False
        self._positions_by_shape: dict[Shape, Array] = {}

    def __repr__(self) -> str:
        return f"{self.term!r}.on(…)"

    def _positions(self, shape: Shape) -> Array:
        if shape not in self._positions_by_shape:
            try:
                positions = np.array(_everywhere(shape)[self.index], ndmin=1)  # type: ignore[index]
            except IndexError as error:
                raise ValueError(f"the index of {self!r} does not fit shape {shape}: {error}") from None
            if positions.size == 0 or not (isinstance(self.index, slice | int) or _are_distinct(positions)):
                raise ValueError(f"the index of {self!r} must pick at least one entry, and none twice")
            self._positions_by_shape[shape] = positions
        return self._positions_by_shape[shape]

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(self._positions(shape).shape)

    def _picked(self, x: Array) -> Array:
        return np.asarray(x.ravel()[self._positions(x.shape)])

    def _placed(self, inner: Array, around: Array) -> Array:
        result = around.flatten()
        result[self._positions(around.shape)] = inner
        return result.reshape(around.shape)

    def _inner_step(self, step: StepSize) -> StepSize:
        return self._picked(step) if isinstance(step, np.ndarray) and step.ndim else step

    def _spread(self, inner: Jacobian, x: Array, elsewhere: float) -> Derivative:
        positions = self._positions(x.shape)
        return side_by_side([(positions.ravel(), Derivative.of(inner, positions.shape))], x.size, elsewhere)

    def value_at(self, x: Array) -> float:
        return self.term.value_at(self._picked(x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self._placed(self.term.prox_at(self._picked(v), self._inner_step(step)), v)

    def gradient_at(self, x: Array) -> Array:
        return self._placed(self.term.gradient_at(self._picked(x)), np.zeros_like(x))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = self.term.conjugate_near(self._picked(y))
        return found and (self._placed(found[0], np.zeros_like(y)), found[1])

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        inner = self.term.violation(self._picked(x), self._picked(slack), tol)
        return Violation(*(self._placed(np.asarray(part), np.zeros_like(x)) for part in inner))

    def constants(self, y: Array) -> Array:
        return self._placed(np.asarray(self.term.constants(self._picked(y))), np.zeros_like(y))

    def _domain(self) -> Expression:
        return OnSlice(domain_of(self.term), self.index)

    def _recession(self, shape: Shape) -> Expression | None:
        inner = recession_of(self.term, self._positions(shape).shape)
        return inner and OnSlice(inner, self.index)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self._spread(self.term.prox_derivative(self._picked(v), self._inner_step(step)), v, 1.0)

    def hessian_at(self, x: Array) -> Jacobian:
        return self._spread(self.term.hessian_at(self._picked(x)), x, 0.0)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        positions = self._positions(shape)
        return [
            OnSlice(part, self.index)
            if part.smooth or part.proximable
            else composed(part, selecting(positions, shape), part)
            for part in self.term._parts(positions.shape)
        ]

    def _rows(self, shape: Shape) -> Composition:
        return Composition(self.term, selecting(self._positions(shape), shape, are_distinct=True), self._picked)

    def _on_pairs(self, shape: Shape) -> Expression | None:
        positions = self._positions(shape)
        inner = self.term._on_pairs(positions.shape)
        return inner and OnSlice(inner, np.unravel_index(positions, shape))

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        positions, width = self._positions(shape), math.prod(shape[1:])
        if positions.shape[1:] != shape[1:]:
            return None
        rows = positions.reshape(-1, width)[:, 0] // width
        if width > 1 and not np.array_equal(positions, _everywhere(shape)[rows]):
            return None
        _, inside, places = np.intersect1d(rows, kept, assume_unique=True, return_indices=True)
        inner = self.term.restricted(inside, positions.shape) if len(inside) else None
        return inner and OnSlice(inner, places)

    def blocks(self, shape: Shape) -> Array | None:
        positions = self._positions(shape)
        inner = self.term.blocks(positions.shape) if positions.ndim == len(shape) == 1 else None
        return None if inner is None else self._placed(inner, inner.max() + 1 + np.arange(shape[0]))


class AlongAxis(Wrapper):
    """The sum of a term over the 1-D slices along an axis."""

    def __init__(self, term: Expression, axis: int) -> None:
        super().__init__(term)
        self.axis, self.shape = count(axis, "axis", minimum=-64), None
        self.entrywise = self._uniform = False
        self._all = self.term._on_rows() or EachRow(self.term)

    def __repr__(self) -> str:
        return f"{self.term!r}.along({self.axis})"

    def _lines_shape(self, shape: Shape) -> Shape:
        return math.prod(shape) // shape[self.axis], shape[self.axis]

    def _check_shape(self, shape: Shape) -> None:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis {self.axis} does not exist in a variable of shape {shape}")
        self._all._check_shape(self._lines_shape(shape))

    def _are_lines(self, x: Array) -> bool:
        return x.ndim == 2 and self.axis % 2 == 1

    def _lines(self, x: Array) -> Array:
        return x if self._are_lines(x) else np.moveaxis(x, self.axis, -1).reshape(-1, x.shape[self.axis])

    def _from_lines(self, lines: Array, like: Array) -> Array:
        if self._are_lines(like):
            return lines
        return np.moveaxis(np.reshape(lines, (*np.moveaxis(like, self.axis, -1).shape[:-1], -1)), -1, self.axis)

    def _spread(self, part: Array | float, like: Array) -> Array:
        return self._from_lines(part + np.zeros(self._lines_shape(like.shape)), like)

    def _on_lines(self, apply: Callable[[Array], Array], x: Array) -> Array:
        return self._from_lines(np.array([apply(line) for line in self._lines(x)]), x)

    def _in_place(self, jacobian: Jacobian, x: Array) -> Derivative:
        derivative = Derivative.of(jacobian, self._lines_shape(x.shape))
        if self.axis % x.ndim == x.ndim - 1:
            return derivative
        return side_by_side([(self._lines(np.arange(x.size).reshape(x.shape)).ravel(), derivative)], x.size, 0.0)

    def value_at(self, x: Array) -> float:
        return self._all.value_at(self._lines(x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self._from_lines(self._all.prox_at(self._lines(v), step), v)

    def gradient_at(self, x: Array) -> Array:
        return self._from_lines(self._all.gradient_at(self._lines(x)), x)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = self._all.conjugate_near(self._lines(y))
        return found and (self._from_lines(found[0], y), found[1])

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        found = self._all.violation(self._lines(x), self._lines(slack), tol)
        return Violation(*(self._spread(part, x) for part in found))

    def constants(self, y: Array) -> Array:
        return self._spread(self._all.constants(self._lines(y)), y)

    def _domain(self) -> Expression:
        return AlongAxis(domain_of(self.term), self.axis)

    def _recession(self, shape: Shape) -> Expression | None:
        inner = recession_of(self.term, (shape[self.axis],))
        return inner and AlongAxis(inner, self.axis)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self._in_place(self._all.prox_derivative(self._lines(v), step), v)

    def hessian_at(self, x: Array) -> Jacobian:
        return self._in_place(self._all.hessian_at(self._lines(x)), x)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self._all.conic_form(z.moveaxis(self.axis, -1).reshape(*self._lines_shape(z.shape)), model)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        parts: list[Expression] = []
        for part in self.term._parts((shape[self.axis],)):
            along = AlongAxis(part, self.axis)
            rows = None if part.smooth or part.proximable else along._rows(shape)
            parts.append(along if rows is None else Composed(rows.outer, rows.K))
        return parts

    def _rows(self, shape: Shape) -> Composition | None:
        rows = self.term._rows((shape[self.axis],))
        if rows is None:
            return None
        outer, K, multipliers = rows
        each_line = LinearMap(
            lambda x: self._on_lines(K.forward, x),
            lambda y: self._on_lines(K.adjoint, y),
            shape,
            self._on_lines(K.forward, np.zeros(shape)).shape,
            norm_bound=K.norm,
            entries=(lambda: along_axis(K.matrix, shape, self.axis)) if K.explicit else None,
        )
        outer = outer if outer._uniform else AlongAxis(outer, self.axis)
        return Composition(outer, each_line, multipliers and (lambda y: self._on_lines(multipliers, y)))

    def cost(self, shape: Shape) -> float:
        return self._all.cost(self._lines_shape(shape))

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        if len(shape) != 2 or self.axis % 2 != 1:
            inner = self.term.restricted(kept, shape[:1]) if len(shape) == 2 else None
            return inner and AlongAxis(inner, 0)
        if isinstance(self._all, EachRow):
            return self
        rows = self._all.restricted(kept, shape)
        return rows and AlongAxis(rows, 1)
