"""The language in which a term states its conic form: arrays of affine expressions, and cones to put them in."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from trisplit._checks import Array, Shape


class AffineArray:
    """An array of affine functions of the variables, which adds, scales, indexes and sums as NumPy's arrays do.

    Its entry at an index is offset[index] + Σₖ values[index, k]·variable[columns[index, k]].
    """

    __array_ufunc__ = None  # Makes `array * expression` reach __rmul__.

    def __init__(self, columns: Array, values: Array, offset: Array) -> None:
        self.columns, self.values, self.offset = columns, values, offset
        self.shape: Shape = offset.shape

    @staticmethod
    def of(value: AffineArray | Array | float) -> AffineArray:
        if isinstance(value, AffineArray):
            return value
        offset = np.asarray(value, float)
        return AffineArray(np.zeros((*offset.shape, 0), np.intp), np.zeros((*offset.shape, 0)), offset)

    @staticmethod
    def variables(first: int, shape: Shape) -> AffineArray:
        columns = np.arange(first, first + math.prod(shape)).reshape(*shape, 1)
        return AffineArray(columns, np.ones(columns.shape), np.zeros(shape))

    @staticmethod
    def concatenate(parts: Sequence[AffineArray | Array], axis: int = -1) -> AffineArray:
        arrays = [AffineArray.of(part) for part in parts]
        width, axis = max(array.values.shape[-1] for array in arrays), axis % len(arrays[0].shape)

        def padded(entries: Array) -> Array:
            missing = width - entries.shape[-1]
            return np.concatenate([entries, np.zeros((*entries.shape[:-1], missing), entries.dtype)], -1)

        return AffineArray(
            np.concatenate([padded(array.columns) for array in arrays], axis),
            np.concatenate([padded(array.values) for array in arrays], axis),
            np.concatenate([array.offset for array in arrays], axis),
        )

    def _places(self) -> Array:
        return np.arange(self.offset.size).reshape(self.shape)

    def _at(self, places: Array) -> AffineArray:
        flat = self.offset.size, self.values.shape[-1]
        offset = np.asarray(self.offset.ravel()[places])
        return AffineArray(self.columns.reshape(flat)[places], self.values.reshape(flat)[places], offset)

    def __getitem__(self, index: Any) -> AffineArray:
        return self._at(self._places()[index])

    def unstack(self) -> list[AffineArray]:
        """Its slices along the first axis."""
        return [AffineArray(*parts) for parts in zip(self.columns, self.values, self.offset)]

    def reshape(self, *shape: int) -> AffineArray:
        offset = self.offset.reshape(shape)
        wider = *offset.shape, self.values.shape[-1]
        return AffineArray(self.columns.reshape(wider), self.values.reshape(wider), offset)

    def ravel(self) -> AffineArray:
        return self.reshape(self.offset.size)

    def moveaxis(self, source: int, destination: int) -> AffineArray:
        return self._at(np.moveaxis(self._places(), source, destination))

    def broadcast_to(self, shape: Shape) -> AffineArray:
        return self if shape == self.shape else self._at(np.broadcast_to(self._places(), shape))

    def diagonal(self) -> AffineArray:
        return self._at(np.diagonal(self._places(), 0, -2, -1))

    def sum(self, axis: int | None = None) -> AffineArray:
        lines = self.ravel() if axis is None else self.moveaxis(axis, -1)
        wider = *lines.shape[:-1], lines.shape[-1] * lines.values.shape[-1]
        return AffineArray(lines.columns.reshape(wider), lines.values.reshape(wider), np.asarray(lines.offset.sum(-1)))

    def __add__(self, other: AffineArray | Array | float) -> AffineArray:
        other = AffineArray.of(other)
        offset = np.asarray(self.offset + other.offset)
        first = self.broadcast_to(offset.shape)
        if not other.values.shape[-1]:
            return AffineArray(first.columns, first.values, offset)
        second = other.broadcast_to(offset.shape)
        columns, values = (first.columns, second.columns), (first.values, second.values)
        return AffineArray(np.concatenate(columns, -1), np.concatenate(values, -1), offset)

    def __mul__(self, factor: Array | float) -> AffineArray:
        offset = np.asarray(self.offset * factor, float)
        wide = self.broadcast_to(offset.shape)
        return AffineArray(wide.columns, wide.values * np.asarray(factor)[..., None], offset)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> AffineArray:
        return self * -1.0

    def __sub__(self, other: AffineArray | Array | float) -> AffineArray:
        return self + -other

    def __rsub__(self, other: Array | float) -> AffineArray:
        return -self + other


class ConeKind(enum.IntEnum):
    ZERO = enum.auto()
    NONNEGATIVE = enum.auto()
    SECOND_ORDER = enum.auto()
    EXPONENTIAL = enum.auto()
    POWER = enum.auto()
    SEMIDEFINITE = enum.auto()


class Constraint(NamedTuple):
    """Each row of ``rows`` lies in the cone. A semidefinite matrix is flattened to one row."""

    kind: ConeKind
    rows: AffineArray
    alpha: Array | float = math.nan  # Of a power cone.


class ConicModel:
    """It collects the new variables and the constraints of conic forms. Arguments broadcast against each other."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.constraints: list[Constraint] = []

    def variables(self, shape: Shape = ()) -> AffineArray:
        """New free variables."""
        first, self.size = self.size, self.size + math.prod(shape)
        return AffineArray.variables(first, shape)

    def symmetric(self, side: int) -> AffineArray:
        """A new symmetric matrix."""
        low, high = np.minimum.outer(*[np.arange(side)] * 2), np.maximum.outer(*[np.arange(side)] * 2)
        return self.variables((side * (side + 1) // 2,))[high * (high + 1) // 2 + low]

    def _require(self, kind: ConeKind, rows: AffineArray, length: int, alpha: Array | float = math.nan) -> None:
        if rows.offset.size:
            self.constraints.append(Constraint(kind, rows.reshape(-1, length), alpha))

    def zero(self, expression: AffineArray) -> None:
        self._require(ConeKind.ZERO, expression, 1)

    def nonnegative(self, expression: AffineArray) -> None:
        self._require(ConeKind.NONNEGATIVE, expression, 1)

    def between(self, lower: Array | float, expression: AffineArray, upper: Array | float) -> None:
        """The bounds may be infinite, or equal."""
        low, high = (bound + np.zeros(expression.shape) for bound in (lower, upper))
        fixed = low == high
        floored, capped = (low > -np.inf) & ~fixed, (high < np.inf) & ~fixed
        for mask, require, sign, bound in (
            (fixed, self.zero, 1.0, low),
            (floored, self.nonnegative, 1.0, low),
            (capped, self.nonnegative, -1.0, high),
        ):
            if mask.any():
                require(sign * (expression[mask] - bound[mask]))

    def second_order(self, height: AffineArray | Array | float, vectors: AffineArray) -> None:
        """‖vector‖ ≤ height, for each vector along the last axis."""
        heights = AffineArray.of(height).broadcast_to(vectors.shape[:-1]).reshape(*vectors.shape[:-1], 1)
        self._require(ConeKind.SECOND_ORDER, AffineArray.concatenate([heights, vectors]), vectors.shape[-1] + 1)

    def semidefinite(self, matrices: AffineArray) -> None:
        """Each matrix on the last two axes is symmetric and positive semidefinite."""
        side = matrices.shape[-1]
        self._require(ConeKind.SEMIDEFINITE if side > 1 else ConeKind.NONNEGATIVE, matrices, side**2)

    def exponential(self, *xyz: AffineArray | Array | float) -> None:
        """y·exp(x/y) ≤ z, entry by entry."""
        self._require(ConeKind.EXPONENTIAL, _triples(xyz), 3)

    def power(self, *xyz: AffineArray | Array | float, alpha: Array | float) -> None:
        """x^α·y^(1 − α) ≥ |z|, entry by entry."""
        triples = _triples(xyz)
        self._require(ConeKind.POWER, triples, 3, np.ravel(alpha + np.zeros(triples.shape[:-1])))

    def absolute(self, expression: AffineArray) -> AffineArray:
        """New variables that are at least the entries' absolute values."""
        sizes = self.variables(expression.shape)
        self.nonnegative(sizes - expression)
        self.nonnegative(sizes + expression)
        return sizes

    def positive_part(self, expression: AffineArray) -> AffineArray:
        """New variables that are at least the entries, and at least 0."""
        parts = self.variables(expression.shape)
        self.nonnegative(parts)
        self.nonnegative(parts - expression)
        return parts

    def half_squares(self, expression: AffineArray) -> AffineArray:
        """A new variable that is at least half the sum of the squares."""
        bound = self.variables((1,))
        self.second_order(bound[0] + 0.5, AffineArray.concatenate([expression.ravel(), bound - 0.5]))
        return bound[0]

    def log_sum_exp(self, vectors: AffineArray) -> AffineArray:
        """New variables that are at least log Σ exp, for each vector along the last axis."""
        levels, shares = self.variables(vectors.shape[:-1]), self.variables(vectors.shape)
        self.exponential(vectors - levels[..., None], 1.0, shares)
        self.nonnegative(1.0 - shares.sum(-1))
        return levels


def _triples(xyz: Sequence[AffineArray | Array | float]) -> AffineArray:
    arrays = [AffineArray.of(part) for part in xyz]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return AffineArray.concatenate([array.broadcast_to(shape).reshape(*shape, 1) for array in arrays])


# What a conic form returns: an expression whose entries add up to the value, or ``None`` if there is no such form.
Epigraph: TypeAlias = AffineArray | float | None


def total(values: Sequence[Epigraph]) -> Epigraph:
    """That of a sum of terms."""
    if any(value is None for value in values):
        return None
    return AffineArray.concatenate([AffineArray.of(value).sum().reshape(1) for value in values if value is not None])
