"""The one form that every sum takes: minimise Σ fᵢ(Kᵢx), with a natural unit for each row and column."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import norm
from trisplit.check.ties import Ties
from trisplit.core.clock import CALL, PASS, READ
from trisplit.core.equilibration import Coupling, balanced_columns
from trisplit.core.function import Function
from trisplit.newton.block import Block

# Of a term's value over its slope, which is how far x must move to change it. It is the size of an x that is near 0.
_LEAST_REACH = 1e-3
_MIXED = 30  # Sizes that differ by less do so in problems of one unit too.


@dataclass(slots=True)
class Pairs:
    """A point x and, for each block that has a prox, a subgradient ``duals[i]`` of its term at ``points[i]``."""

    x: Array
    points: list[Array]
    duals: list[Array]


class Form:
    """The blocks of a sum. Scaling changes no data: the units set the penalties and the norms."""

    def __init__(self, blocks: Sequence[Block], shape: Shape) -> None:
        self.blocks, self.shape, self.size = blocks, shape, math.prod(shape)
        self.precision = max((block.precision for block in blocks), default=Function.precision)

    @functools.cached_property
    def _couplings(self) -> list[Coupling]:
        couplings = [coupling for block in self.blocks for coupling in block.couplings()]
        return couplings + [Coupling(row.reshape(1, -1), self.size) for row in self._inverse_sizes()]

    def _inverse_sizes(self) -> Iterator[Array]:
        """A barrier or a matrix cone on x itself has no units of its own, so the data say how large its entries are.

        They are about as large as their bounds; failing those, a barrier's are the inverses of their costs.
        """
        direct = [block for block in self.blocks if block.K is None and block.term.constrains]
        for block in direct:
            if not (block.has_step_pattern and (not block.term.entrywise or block.is_barrier)):
                continue
            zeros = np.zeros(self.shape)
            sizes = sum((np.abs(b.domain.prox_at(zeros, 1.0)) for b in direct if b.term.entrywise), zeros)
            inverse = self.costs if block.is_barrier or not sizes.any() else 1 / np.where(sizes > 0, sizes, np.inf)
            row = np.asarray(block.term.step_pattern(inverse))
            if row.any() and row.max() > _MIXED * row[row > 0].min():
                yield row

    @functools.cached_property
    def column_units(self) -> Array:
        return balanced_columns(self._couplings, self.size, lambda: self.costs.ravel()).reshape(self.shape)

    @functools.cached_property
    def costs(self) -> Array:
        """About how steep the objective is in each variable, as far as its terms say without a point."""
        slopes = [(block, block.slopes()) for block in self.blocks]
        return sum((block.adjoint_estimate(y) for block, y in slopes if y is not None), np.zeros(self.shape))

    @functools.cached_property
    def ties(self) -> Ties:
        return Ties(self.blocks)

    @functools.cached_property
    def row_units(self) -> list[Array | float]:
        return [1.0 if block.smooth else block.row_units(self.column_units) for block in self.blocks]

    @functools.cached_property
    def has_only_corners(self) -> bool:
        """Whether it is a linear or quadratic program."""
        return any(not block.smooth for block in self.blocks) and all(
            block.term.constant_hessian if block.smooth else block.corners for block in self.blocks
        )

    @functools.cached_property
    def curvature(self) -> Array:
        """The diagonal of a bound on the smooth blocks' Hessian, as far as they know it."""
        known = [b.column_squares for b in self.blocks if b.row_curvature is not None and np.any(b.row_curvature)]
        return np.reshape(sum(known, np.zeros(self.size)), self.shape)

    @functools.cached_property
    def sweep_cost(self) -> float:
        """Of a product with each K and its adjoint, and of each term's prox or gradient."""
        reads = sum(2 * block.K.cost for block in self.blocks if block.K is not None)
        terms = sum(block.term.cost(block.shape) for block in self.blocks)
        return READ * reads + terms + 4 * (CALL * len(self.blocks) + PASS * self.size)

    def with_gradients(self, pairs: Pairs, images: Sequence[Array] | None = None) -> Pairs:
        """The same, with each smooth block's point and gradient at x."""
        points, duals = list(pairs.points), list(pairs.duals)
        for index, block in enumerate(self.blocks):
            if block.smooth:
                points[index] = block.image(pairs.x) if images is None else images[index]
                duals[index] = block.term.gradient_at(points[index])
        return Pairs(pairs.x, points, duals)

    def net_force(self, duals: Sequence[Array]) -> Array:
        """Σ Kᵢᵀyᵢ."""
        total = np.zeros(self.shape)
        for block, dual in zip(self.blocks, duals):
            total += block.adjoint(dual)
        return total

    def extent(self, pairs: Pairs) -> float:
        """The size of x, or of the points that the terms want it to give, in the form's units."""
        size = norm(pairs.x / self.column_units)
        for block, point, dual, rows in zip(self.blocks, pairs.points, pairs.duals, self.row_units):
            if not block.smooth:
                size = max(size, norm(point / rows))
            if not (block.smooth or block.term.constrains) and block.term.has_value and dual.any():
                size = max(size, _LEAST_REACH * abs(block.term.value_at(point)) / block.steepness(dual, rows))
        return size

    def force(self, pairs: Pairs) -> float:
        """The size of the largest block's force, in the form's units."""
        blocks = zip(self.blocks, pairs.duals, self.row_units)
        return max(
            (norm(b.adjoint(y) * self.column_units if b.smooth else y * rows) for b, y, rows in blocks), default=0.0
        )

    def residual(self, pairs: Pairs) -> float:
        """The net force, and the force that the misses would make at the natural penalty."""
        blocks = zip(self.blocks, pairs.points, self.row_units)
        miss = sum(norm((block.image(pairs.x) - point) / rows) for block, point, rows in blocks if not block.smooth)
        return norm(self.net_force(pairs.duals) * self.column_units) + self.stiffness(pairs) * miss

    def hidden_force(self, pairs: Pairs) -> float:
        """The size of the forces that cancel inside a gradient, such as Qx and q, and that leave rounding there."""
        hidden = [
            block.adjoint_estimate(block.term.minorant(point, np.zeros(block.shape)).magnitude)
            for block, point in zip(self.blocks, pairs.points)
            if block.term.exact_minorants
        ]
        return max((norm(force * self.column_units) for force in hidden), default=0.0)

    def stiffness(self, pairs: Pairs) -> float:
        """The natural penalty."""
        size, force = self.extent(pairs), self.force(pairs)
        return force / size if force and size else float(np.max(self.curvature * self.column_units**2)) or 1.0
