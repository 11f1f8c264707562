"""Sums of one term over the rows of a matrix, which is what ``.along`` works with.

:class:`EachRow` takes any term, a row at a time. The others take all rows at once, with a parameter for each.
"""

import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import DOUBLE, ROUNDING
from trisplit.linalg.derivatives import Derivative, Jacobian, on_groups, side_by_side
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Expression, Wrapper, is_close
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph, total
from trisplit.terms.function import TINY, Conjugacy, StepSize
from trisplit.terms.thresholds import project_simplex


def row_lengths(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def shrink_factor(lengths: Array, reach: StepSize) -> Array:
    """What to multiply vectors of these lengths by, to shorten them by ``reach``."""
    return np.asarray(np.maximum(lengths - reach, 0) / np.where(lengths > 0, lengths, 1))


def violation_by_rows(rows: Array, normals: Array, slack: Array, tol: float) -> Violation:
    """That of any set, with each row judged by its own entries. ``normals`` lead from the sets to the rows."""
    distances, levels = row_lengths(normals), np.abs((normals * (rows - normals)).sum(axis=1))
    excess = np.maximum(distances - ROUNDING * DOUBLE * row_lengths(rows), 0) * distances
    excess /= (np.abs(normals) * slack).sum(axis=1) + tol * levels + TINY
    return Violation(np.abs(normals), excess[:, None] + np.zeros(rows.shape))


def check_one_for_each_row(term: Expression, parameter: Array | float, shape: Shape, *, takes_rows: bool) -> None:
    if np.ndim(parameter) and not takes_rows:
        raise ValueError(f"{term!r} holds a parameter for each row or column, so .along(axis) must come next")
    if np.ndim(parameter) and len(shape) == 2 and np.size(parameter) != shape[0]:
        raise ValueError(f"{term!r} holds {np.size(parameter)} parameters, but the variable has {shape[0]} slices")


class EachRow(Wrapper):
    def __init__(self, term: Expression) -> None:
        super().__init__(term)
        self.shape, self.entrywise = None, False

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape[-1:])

    def _derivatives(self, derivative: Callable[[Array], Jacobian], x: Array) -> Derivative:
        places = np.arange(x.size).reshape(x.shape)
        parts = [(place, Derivative.of(derivative(row), row.shape)) for place, row in zip(places, x)]
        return side_by_side(parts, x.size, 0.0)

    def value_at(self, x: Array) -> float:
        return math.fsum(map(self.term.value_at, x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.array([self.term.prox_at(row, step) for row in v])

    def gradient_at(self, x: Array) -> Array:
        return np.array([self.term.gradient_at(row) for row in x])

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = [pair for row in y if (pair := self.term.conjugate_near(row))]
        return (np.array([slope for slope, _ in found]), sum(value for _, value in found)) if found else None

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        found, zeros = [self.term.violation(row, room, tol) for row, room in zip(x, slack)], np.zeros(x.shape[1])
        return Violation(*(np.array([zeros + part for part in parts]) for parts in zip(*found)))

    def constants(self, y: Array) -> Array:
        return np.array([self.term.constants(row) + np.zeros(len(row)) for row in y])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self._derivatives(lambda row: self.term.prox_derivative(row, step), v)

    def hessian_at(self, x: Array) -> Jacobian:
        return self._derivatives(self.term.hessian_at, x)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return total([self.term.conic_form(row, model) for row in z.unstack()])

    def cost(self, shape: Shape) -> float:
        return self.term.cost(shape[1:]) * shape[0]


class _AllRows(Expression):
    """``parameter`` is one number, or one for each row."""

    def __init__(self, parameter: Array | float, name: object) -> None:
        self.parameter, self._column, self._name = parameter, np.reshape(parameter, (-1, 1)), repr(name)

    def __repr__(self) -> str:
        return self._name

    def _check_shape(self, shape: Shape) -> None:
        check_one_for_each_row(self, self.parameter, shape, takes_rows=True)

    def _within(self, y: Array, sizes: Array) -> Conjugacy:
        """The conjugate of a norm, whose dual norms of the rows are ``sizes``."""
        outside = sizes > self.parameter
        return y * np.where(outside, self.parameter / np.where(outside, sizes, 1), 1)[:, None], 0.0

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        return type(self)(np.asarray(self.parameter)[kept], self) if np.ndim(self.parameter) else self

    def _on_rows(self) -> Expression:
        return self


def _on_each_row(diagonal: Array, vectors: Array, weights: Array) -> Derivative:
    """A diagonal, plus a term of rank one on each row that has a weight."""
    used, places = weights != 0, np.arange(vectors.size).reshape(vectors.shape)
    sizes = np.full(np.count_nonzero(used), vectors.shape[1])
    flat = np.ravel(diagonal + np.zeros(vectors.shape))
    return on_groups(flat, places[used].ravel(), sizes, vectors[used].ravel(), weights[used])


def _shrink_derivative(rows: Array, reach: StepSize) -> Derivative:
    lengths = row_lengths(rows)
    factors = np.where(np.asarray(reach) > 0, shrink_factor(lengths, reach), 1.0)
    units = rows / np.where(lengths > 0, lengths, 1)[:, None]
    return _on_each_row(factors[:, None], units, (1 - factors) * (factors > 0))


def _l1_balls(rows: Array, radii: Array) -> Array:
    sizes = np.abs(rows)
    return np.where(sizes.sum(axis=1, keepdims=True) <= radii, rows, np.sign(rows) * project_simplex(sizes, radii))


def _l1_balls_derivative(rows: Array, radii: Array) -> Derivative:
    is_inside = np.abs(rows).sum(axis=1, keepdims=True) <= radii
    signs = np.sign(_l1_balls(rows, radii)) * ~is_inside
    counts = np.abs(signs).sum(axis=1)
    return _on_each_row(np.abs(signs) + is_inside, signs, -1.0 * (counts > 0) / np.maximum(counts, 1))


class RowLengths(_AllRows):
    _homogeneous = True

    def value_at(self, x: Array) -> float:
        return float(np.sum(self.parameter * row_lengths(x)))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v * shrink_factor(row_lengths(v), step * self.parameter)[:, None])

    def conjugate_near(self, y: Array) -> Conjugacy:
        return self._within(y, row_lengths(y))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return _shrink_derivative(v, step * self.parameter)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        lengths = model.variables(z.shape[:1])
        model.second_order(lengths, z)
        return self.parameter * lengths


class RowMaxNorms(_AllRows):
    _homogeneous = True

    def value_at(self, x: Array) -> float:
        return float(np.sum(self.parameter * np.abs(x).max(axis=1)))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v - _l1_balls(v, step * self._column))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return self._within(y, np.abs(y).sum(axis=1))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return _l1_balls_derivative(v, step * self._column).affine(1.0, -1.0)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        largest = model.variables((z.shape[0], 1))
        model.nonnegative(largest - z)
        model.nonnegative(largest + z)
        return largest * self._column


class _RowSets(_AllRows):
    indicator = constrains = _bounded = True

    def value_at(self, x: Array) -> float:
        return 0.0 if all(map(is_close, x, self.prox_at(x, 1.0))) else math.inf

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        return violation_by_rows(x, x - self.prox_at(x, 1.0), slack, tol)


class RowSimplices(_RowSets):
    def prox_at(self, v: Array, step: StepSize) -> Array:
        return project_simplex(v, self._column)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, float(np.sum(self.parameter * y.max(axis=1)))

    def constants(self, y: Array) -> Array:
        return np.asarray(self._column * (np.arange(y.shape[1]) == y.argmax(axis=1)[:, None]))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        free = 1.0 * (self.prox_at(v, step) > 0)
        return _on_each_row(free, free, -1 / np.maximum(free.sum(axis=1), 1))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.nonnegative(z)
        model.zero(z.sum(1) - self.parameter)
        return 0.0


class RowL2Balls(_RowSets):
    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self._within(v, row_lengths(v))[0]

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, float(np.sum(self.parameter * row_lengths(y)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return _shrink_derivative(v, self.parameter).affine(1.0, -1.0)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.second_order(self.parameter, z)
        return 0.0


class RowL1Balls(_RowSets):
    def prox_at(self, v: Array, step: StepSize) -> Array:
        return _l1_balls(v, self._column)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, float(np.sum(self.parameter * np.abs(y).max(axis=1)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return _l1_balls_derivative(v, self._column)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.nonnegative(self.parameter - model.absolute(z).sum(1))
        return 0.0
