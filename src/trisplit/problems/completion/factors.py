"""The objective on factors, Z = U·Vᵀ, where ‖Z‖_* is the least of ½(‖U‖² + ‖V‖²). It is smooth there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, SINGLE, dot, eigh, svd
from trisplit.linalg.layout import Layout
from trisplit.problems.completion.observations import BIAS_RIDGE, Cells
from trisplit.problems.completion.passes import Scaling, contract, expand, misfit, sparse_times
from trisplit.problems.completion.priors import Prior, Side

_LANES = 8  # The passes are quickest on a width that is a multiple of this.
_VANISHED = 1e-13  # Of the largest singular value.


class Point(NamedTuple):
    """Z = left·rightᵀ, and the biases that are fitted with it."""

    left: Array
    right: Array
    row_biases: Array
    column_biases: Array

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    def balanced(self) -> tuple["Point", Array]:
        """The same Z, with orthogonal columns whose squared lengths are its singular values; and those."""
        if not self.rank:
            return self, np.zeros(0)
        factors, roots = [factor.astype(float, copy=False) for factor in self[:2]], []
        for factor in factors:
            squares, vectors = eigh(factor.T @ factor)
            roots.append(vectors * np.sqrt(np.maximum(squares, 0)))
        a, values, b = svd(roots[0].T @ roots[1])
        kept = values > _VANISHED * values[0]
        turns = roots[1] @ b[kept].T, roots[0] @ a[:, kept]
        left, right = (factor @ (turn / np.sqrt(values[kept])) for factor, turn in zip(factors, turns))
        return self._replace(left=left, right=right), values[kept]


@dataclass
class Data:
    """Minimise ½Σ(F·Z·Fᵀ + biases − values)² + penalty·‖Z‖_* + ½·BIAS_RIDGE·‖biases‖². ``joint`` frees the biases."""

    cells: Cells
    values: Array
    prior: Prior
    joint: bool


class _Coordinates:
    """For one factor and its biases, coordinates in which the Hessian is near the identity.

    A row's own part and the traits can stand in for each other, which no diagonal scaling would allow for. So the
    own part is measured from its best value for the given traits.
    """

    def __init__(self, side: Side, curvatures: Array, bias_scale: Array, penalty: float) -> None:
        self._penalty, self._bias_scale = penalty, bias_scale.astype(curvatures.dtype)
        diagonal, self._traits = side.parts(curvatures)
        squares = 1 / (curvatures * diagonal**2 + penalty)
        curvatures *= squares
        self._scaling = Scaling(diagonal, np.sqrt(squares), curvatures * diagonal)
        self._shared_scale = (penalty * ((self._traits**2).T @ curvatures + 1)) ** -0.5
        self.shapes = [curvatures.shape, self._shared_scale.shape, bias_scale.shape]
        self.own, self._from_traits = np.zeros_like(curvatures), np.zeros_like(curvatures)

    def of(self, factor: Array, biases: Array) -> list[Array]:
        own, shared = np.split(factor.astype(self.own.dtype), [len(self.own)])
        own += self._scaling.yielding * (self._traits @ shared)
        return [
            own / self._scaling.scale,
            shared / self._shared_scale,
            biases / np.where(self._bias_scale, self._bias_scale, 1),
        ]

    def expand(self, parts: list[Array], whole: Array) -> float:
        """Writes F·factor into ``whole``, and returns the penalty."""
        own, self.shared, self.biases = self.own, self._shared_scale * parts[1], self._bias_scale * parts[2]
        if len(self.shared):
            np.matmul(self._traits, self.shared, out=self._from_traits)
        expand(self._scaling, parts[0], self._from_traits, own, whole)
        size = dot(own, own) + dot(self.shared, self.shared)
        return 0.5 * (self._penalty * size + BIAS_RIDGE * dot(self.biases, self.biases))

    def contract(self, slope: Array, bias_slope: Array, parts: list[Array]) -> None:
        """Writes the gradient into ``parts``, given that of the misfit in F·factor and in the biases."""
        contract(self._scaling, slope, self._penalty, self.own, parts[0])
        parts[1][:] = self._shared_scale * (self._traits.T @ self.own + self._penalty * self.shared)
        parts[2][:] = self._bias_scale * (bias_slope + BIAS_RIDGE * self.biases)


class Descent:
    """The objective and its gradient near one point, in those coordinates. The biases are two more columns."""

    def __init__(self, data: Data, values: Array, penalty: float, point: Point) -> None:
        """``values`` are the data's, in the precision to work in."""
        self._cells, self._values, self._rank = data.cells, values, point.rank
        sides, cells, dtype = data.prior[1:], data.cells, values.dtype
        squares = [side.times(factor.astype(dtype)) ** 2 for side, factor in zip(sides, point)]
        ones = np.ones(len(values), dtype)
        self._sides = [
            _Coordinates(
                side, sparse_times(cells, ones, other, bool(axis)), data.joint * (counts + BIAS_RIDGE) ** -0.5, penalty
            )
            for axis, (side, other, counts) in enumerate(zip(sides, squares[::-1], cells.counts))
        ]
        self._layout = Layout([shape for side in self._sides for shape in side.shapes])
        parts = [part for axis, side in enumerate(self._sides) for part in side.of(point[axis], point[axis + 2])]
        self.start = Layout.join([part.astype(dtype, copy=False) for part in parts])
        width = -(-(point.rank + 2) // _LANES) * _LANES
        self._wholes = [np.zeros((size, width), dtype) for size in cells.shape]
        self._wholes[0][:, point.rank + 1] = self._wholes[1][:, point.rank] = 1
        self.precision = SINGLE if dtype == np.float32 else DOUBLE

    def _expand(self, z: Array) -> float:
        parts, total = self._layout.split(z), 0.0
        for axis, (side, whole) in enumerate(zip(self._sides, self._wholes)):
            total += side.expand(parts[3 * axis : 3 * axis + 3], whole)
            whole[:, self._rank + axis] = side.biases
        return total

    def __call__(self, z: Array) -> tuple[float, Array]:
        penalty, gradient = self._expand(z), np.empty_like(z)
        error, *slopes = misfit(self._cells, self._values, *self._wholes)
        parts = self._layout.split(gradient)
        for axis, (side, slope) in enumerate(zip(self._sides, slopes)):
            side.contract(slope, slope[:, self._rank + axis], parts[3 * axis : 3 * axis + 3])
        return error + penalty, gradient

    def point(self, z: Array) -> Point:
        self._expand(z)
        rows, columns = self._sides
        return Point(
            np.vstack([rows.own, rows.shared]),
            np.vstack([columns.own, columns.shared]),
            rows.biases.astype(float),
            columns.biases.astype(float),
        )
