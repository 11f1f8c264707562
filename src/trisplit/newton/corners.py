"""The bounds and kinks of all the blocks, end to end, as rows of one kind.

Corner j has the excess eⱼ = signⱼ·(z[rowⱼ] − placeⱼ), where z lists every block's Kx, and costs capⱼ·max(eⱼ, 0). The
cap of a bound is infinite, and an equation has eⱼ = 0. Equations come first, then bounds, then kinks.
"""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.core.derivatives import Derivative
from trisplit.core.layout import Layout
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import second_derivative

_REFINEMENTS = 6  # Each must at least halve what is left.


class CornerTable:
    def __init__(self, form: Form) -> None:
        self.indices = [index for index, block in enumerate(form.blocks) if not block.smooth]
        self._blocks = [form.blocks[index] for index in self.indices]
        self.layout = Layout([block.shape for block in self._blocks])
        fields = np.empty((7, self.layout.size))
        for index, block, place in zip(self.indices, self._blocks, self.layout.slices):
            for field, value in zip(fields, (*(block.corners or ()), form.row_units[index])):
                field[place].reshape(block.shape)[...] = value
        lower, upper, kink, below, above, quadratic, units = fields
        self.lower, self.upper, self.slope = lower, upper, -below
        self.quadratic = quadratic if quadratic.any() else None
        fixed = lower == upper
        masks = fixed, (lower > -np.inf) & ~fixed, (upper < np.inf) & ~fixed, below + above > 0
        groups = [mask.nonzero()[0] for mask in masks]
        self.rows = np.concatenate(groups)
        self._signs = np.array([1.0, -1.0, 1.0, 1.0]).repeat([len(group) for group in groups])
        self._places = np.concatenate([values[group] for values, group in zip((lower, lower, upper, kink), groups)])
        self.units, self.caps = units[self.rows], (below + above)[groups[-1]]
        self.equations = len(groups[0])
        self._one_each = len(self.rows) == self.layout.size and bool((self.rows == np.arange(len(self.rows))).all())

    def images(self, x: Array) -> Array:
        first, *rest = (block.image(x).ravel() for block in self._blocks)
        return np.concatenate([first, *rest]) if rest else first

    def force(self, on_rows: Array) -> Array:
        first, *rest = (block.adjoint(dual) for block, dual in zip(self._blocks, self.layout.split(on_rows)))
        return sum(rest, first)

    def signed(self, on_rows: Array) -> Array:
        return np.asarray(self._signs * (on_rows if self._one_each else on_rows[self.rows]))

    def excess(self, x: Array, images: Array | None = None) -> Array:
        return np.asarray(self.signed(self.images(x) if images is None else images) - self._signs * self._places)

    def add_up(self, on_corners: Array) -> Array:
        return on_corners if self._one_each else np.bincount(self.rows, on_corners, self.layout.size)

    def duals(self, multipliers: Array) -> Array:
        return self.add_up(self._signs * multipliers)


class Reading(NamedTuple):
    pairs: Pairs
    excess: Array
    net: Array  # The net force on x.
    smooth_force: float


class CornerEquations:
    """Newton's equations, in terms of the corners' weights and multipliers."""

    def __init__(self, algebra: Algebra, start: Pairs) -> None:
        self._algebra, self._form, self.table = algebra, algebra.form, CornerTable(algebra.form)
        self._hessians = {
            index: second_derivative(block, start.points[index], 1.0)
            for index, block in enumerate(self._form.blocks)
            if block.smooth
        }
        self.left = math.inf  # The net force that the last refined solve left.
        self.refined = False  # Whether it needed a second pass.

    def read(self, x: Array, multipliers: Array) -> Reading:
        table, form, z = self.table, self._form, self.table.images(x)
        on_rows = table.slope + table.duals(multipliers)
        on_rows = on_rows if table.quadratic is None else on_rows + table.quadratic * z
        points, duals = [x] * len(form.blocks), [x] * len(form.blocks)
        nearest = np.minimum(np.maximum(z, table.lower), table.upper)
        for index, point, dual in zip(table.indices, table.layout.split(nearest), table.layout.split(on_rows)):
            points[index], duals[index] = point, dual
        pairs = form.with_gradients(Pairs(x, points, duals))
        smooth = sum((form.blocks[index].adjoint(pairs.duals[index]) for index in self._hessians), np.zeros(x.shape))
        return Reading(pairs, table.excess(x, z), smooth + table.force(on_rows), norm(smooth * form.column_units))

    def factorise(self, weights: Array, ridge: Array) -> None:
        table, blocks = self.table, dict(self._hessians)
        on_rows = table.add_up(weights) if table.quadratic is None else table.add_up(weights) + table.quadratic
        blocks.update((index, Derivative(on_rows[place])) for index, place in zip(table.indices, table.layout.slices))
        in_order = [blocks[index] for index in range(len(blocks))]
        self._system, self._weights, self._ridge = self._algebra.system(in_order), weights, ridge
        self._system.update(in_order, ridge)

    def solve(self, pulls: Array, net: Array, enough: float = math.inf) -> tuple[Array, Array]:
        """The change of x, and that of the multipliers, weights·(change of the excess + pulls), which cancel ``net``.

        The weights magnify rounding, so both are refined until the force that they leave is small enough.
        """
        table, blocks = self.table, self._form.blocks
        change, multipliers, self.left = np.zeros(net.shape), self._weights * pulls, math.inf
        unbalanced = net + table.force(table.duals(multipliers))
        for attempt in range(_REFINEMENTS):
            further = self._system.roughly_solve(-unbalanced)
            change += further
            multipliers += self._weights * table.signed(table.images(further))
            if enough == math.inf:
                break
            on_rows = table.duals(multipliers)
            on_rows = on_rows if table.quadratic is None else on_rows + table.quadratic * table.images(change)
            unbalanced = net + table.force(on_rows) + self._ridge * change
            for index, hessian in self._hessians.items():
                unbalanced += blocks[index].adjoint(hessian(blocks[index].image(change)))
            before, self.left = self.left, norm(unbalanced * self._form.column_units)
            self.refined = attempt > 0
            if not enough < self.left < before / 2:
                break
        return change, multipliers
