"""The one form that every sum takes: minimise Σ fᵢ(Kᵢx), with a scale for each row and column."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import norm
from trisplit.check.ties import Ties
from trisplit.linalg.clock import CALL, PASS, READ
from trisplit.linalg.derivatives import Derivative
from trisplit.linalg.equilibration import Coupling, balanced_columns
from trisplit.model.structure import StructuredAtom
from trisplit.terms.function import Function, StepSize

# Of a term's value over its slope, which is how far x must move to change it. It is the size of an x that is near 0.
_LEAST_REACH = 1e-3
_WORTH_SCALING = 1000  # Variables. Up to here the scales cost little, and help if the proof needs a correction.
_LARGE_SIDE = 20
_MIXED = 30  # Sizes that differ by less do so in problems of one unit too.


@dataclass(slots=True)
class PrimalDual:
    """A point x and, for each atom that has a prox, a subgradient ``duals[i]`` of its term at ``points[i]``."""

    x: Array
    points: list[Array]
    duals: list[Array]


class Form:
    """The atoms of a sum. The data are not changed: the scales only set the penalties and the norms."""

    def __init__(self, atoms: Sequence[StructuredAtom], shape: Shape) -> None:
        self.atoms, self.shape, self.size = atoms, shape, math.prod(shape)
        self.precision = max((atom.precision for atom in atoms), default=Function.precision)

    @functools.cached_property
    def _couplings(self) -> list[Coupling]:
        couplings = [coupling for atom in self.atoms for coupling in atom.couplings()]
        return couplings + [Coupling(row.reshape(1, -1), self.size) for row in self._inverse_sizes()]

    def _inverse_sizes(self) -> Iterator[Array]:
        """A barrier or a matrix cone on x itself has no scale of its own, so the data say how large its entries are.

        They are about as large as their bounds; failing those, a barrier's are the inverses of their costs.
        """
        direct = [atom for atom in self.atoms if atom.K is None and atom.term.constrains]
        for atom in direct:
            if not (atom.has_step_pattern and (not atom.term.entrywise or atom.is_barrier)):
                continue
            zeros = np.zeros(self.shape)
            sizes = sum((np.abs(b.domain.prox_at(zeros, 1.0)) for b in direct if b.term.entrywise), zeros)
            inverse = self.costs if atom.is_barrier or not sizes.any() else 1 / np.where(sizes > 0, sizes, np.inf)
            row = np.asarray(atom.term.step_pattern(inverse))
            if row.any() and row.max() > _MIXED * row[row > 0].min():
                yield row

    @functools.cached_property
    def column_scaling(self) -> Array:
        return balanced_columns(self._couplings, self.size, lambda: self.costs.ravel()).reshape(self.shape)

    def leave_unscaled(self) -> None:
        """For an engine that needs no scales, which on a large problem can cost more than it does."""
        if self.size > _WORTH_SCALING:
            self.column_scaling, self.row_scaling = np.ones(self.shape), [1.0] * len(self.atoms)

    @functools.cached_property
    def costs(self) -> Array:
        """About how steep the objective is in each variable, as far as its terms say without a point."""
        slopes = [(atom, atom.slopes()) for atom in self.atoms]
        return sum((atom.adjoint_estimate(y) for atom, y in slopes if y is not None), np.zeros(self.shape))

    @functools.cached_property
    def ties(self) -> Ties:
        return Ties(self.atoms)

    @functools.cached_property
    def row_scaling(self) -> list[Array | float]:
        return [1.0 if atom.smooth else atom.row_scaling(self.column_scaling) for atom in self.atoms]

    @functools.cached_property
    def is_quadratic_program(self) -> bool:
        """Whether it is a linear or quadratic program."""
        return any(not atom.smooth for atom in self.atoms) and all(
            atom.term.constant_hessian if atom.smooth else atom.piecewise for atom in self.atoms
        )

    @functools.cached_property
    def curvature(self) -> Array:
        """The diagonal of a bound on the smooth atoms' Hessian, as far as they know it."""
        known = [b.column_squares for b in self.atoms if b.row_curvature is not None and np.any(b.row_curvature)]
        return np.reshape(sum(known, np.zeros(self.size)), self.shape)

    @functools.cached_property
    def sweep_cost(self) -> float:
        """Of a product with each K and its adjoint, and of each term's prox or gradient."""
        reads = sum(2 * atom.K.cost for atom in self.atoms if atom.K is not None)
        terms = sum(atom.term.cost(atom.shape) for atom in self.atoms)
        return READ * reads + terms + 4 * (CALL * len(self.atoms) + PASS * self.size)

    def with_gradients(self, iterate: PrimalDual, images: Sequence[Array] | None = None) -> PrimalDual:
        """The same, with each smooth atom's point and gradient at x."""
        points, duals = list(iterate.points), list(iterate.duals)
        for index, atom in enumerate(self.atoms):
            if atom.smooth:
                points[index] = atom.image(iterate.x) if images is None else images[index]
                duals[index] = atom.term.gradient_at(points[index])
        return PrimalDual(iterate.x, points, duals)

    def hessians(self, iterate: PrimalDual, penalties: Sequence[StepSize]) -> list[Derivative]:
        """Of the augmented Lagrangian's terms."""
        return [
            atom.hessian(point if atom.smooth else point + dual / penalty, penalty)
            for atom, point, dual, penalty in zip(self.atoms, iterate.points, iterate.duals, penalties)
        ]

    def dual_residual(self, duals: Sequence[Array]) -> Array:
        """Σ Kᵢᵀyᵢ."""
        total = np.zeros(self.shape)
        for atom, dual in zip(self.atoms, duals):
            total += atom.adjoint(dual)
        return total

    def primal_scale(self, iterate: PrimalDual) -> float:
        """The size of x, or of the points that the terms want it to give, in the scaled form."""
        size = norm(iterate.x / self.column_scaling)
        for atom, point, dual, rows in zip(self.atoms, iterate.points, iterate.duals, self.row_scaling):
            if not atom.smooth:
                size = max(size, norm(point / rows))
            if not (atom.smooth or atom.term.constrains) and atom.term.has_value and dual.any():
                size = max(size, _LEAST_REACH * abs(atom.term.value_at(point)) / atom.steepness(dual, rows))
        return size

    def dual_scale(self, iterate: PrimalDual) -> float:
        """The size of the largest multiplier or gradient, scaled."""
        atoms = zip(self.atoms, iterate.duals, self.row_scaling)
        return max(
            (norm(b.adjoint(y) * self.column_scaling if b.smooth else y * rows) for b, y, rows in atoms), default=0.0
        )

    def kkt_residual(self, iterate: PrimalDual) -> float:
        """The dual residual, plus the primal residual at the natural penalty."""
        atoms = zip(self.atoms, iterate.points, self.row_scaling)
        primal = sum(norm((atom.image(iterate.x) - point) / rows) for atom, point, rows in atoms if not atom.smooth)
        return norm(self.dual_residual(iterate.duals) * self.column_scaling) + self.natural_penalty(iterate) * primal

    def cancelled_scale(self, iterate: PrimalDual) -> float:
        """The size of what cancels inside a gradient, such as Qx and q, and that leave rounding there."""
        hidden = [
            atom.adjoint_estimate(atom.term.minorant(point, np.zeros(atom.shape)).magnitude)
            for atom, point in zip(self.atoms, iterate.points)
            if atom.term.exact_minorants
        ]
        return max((norm(dual * self.column_scaling) for dual in hidden), default=0.0)

    def natural_penalty(self, iterate: PrimalDual) -> float:
        """The dual scale over the primal scale."""
        size, dual = self.primal_scale(iterate), self.dual_scale(iterate)
        return dual / size if dual and size else float(np.max(self.curvature * self.column_scaling**2)) or 1.0

    @functools.cached_property
    def is_curved(self) -> bool:
        """Whether a smooth term is more than linear."""
        return any(atom.smooth and not atom.is_linear for atom in self.atoms)

    @functools.cached_property
    def has_large_matrices(self) -> bool:
        """Whether a constraint is on a matrix so large that Newton's steps on it are dear and slow."""
        sets = (atom for atom in self.atoms if atom.term.indicator and not atom.term.entrywise)
        return any(len(atom.shape) > 1 and min(atom.shape[-2:]) > _LARGE_SIDE for atom in sets)
