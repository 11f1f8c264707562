"""The interior-point method's Newton equations, reduced to the form that the KKT solvers take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.engines.interior_point.cones import Cone, gathered
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.derivatives import Derivative, Product
from trisplit.model.conic import ConicRows
from trisplit.model.form import PrimalDual

_REFINEMENTS = 6  # Each must at least halve what is left.


class Linearisation(NamedTuple):
    iterate: PrimalDual
    excess: Array
    dual_residual: Array
    gradient_scale: float  # The length of the smooth terms' gradient.


class NewtonEquations:
    def __init__(self, kkt: KKTChoice, rows: ConicRows, start: PrimalDual) -> None:
        self._kkt, self.form, self.rows = kkt, kkt.form, rows
        atoms = enumerate(self.form.atoms)
        self._hessians = {index: atom.hessian(start.points[index], 1.0) for index, atom in atoms if atom.smooth}
        self.error = math.inf  # The dual residual that the last refined solve left.
        self.needed_refining = self.is_factorised = False

    def at(self, x: Array, multipliers: Array) -> Linearisation:
        rows, form, z = self.rows, self.form, self.rows.images(x)
        nearest, slopes = rows.subgradients(z, multipliers)
        points, duals = [x] * len(form.atoms), [x] * len(form.atoms)
        for index, point, dual in zip(rows.atom_indices, rows.layout.split(nearest), rows.layout.split(slopes)):
            points[index], duals[index] = point, dual
        iterate = form.with_gradients(PrimalDual(x, points, duals))
        gradient = sum((form.atoms[i].adjoint(iterate.duals[i]) for i in self._hessians), np.zeros(x.shape))
        return Linearisation(
            iterate, rows.excess(z), gradient + rows.adjoint(slopes), norm(gradient * form.column_scaling)
        )

    def weights_of_atoms(self, on_rows: Array, of_cones: Sequence[Derivative] = ()) -> list[Derivative]:
        """``on_rows`` is the diagonal of W, on all the rows or on those before the curved cones'."""
        rows, hessians = self.rows, dict(self._hessians)
        diagonal = rows.added_up(on_rows)
        diagonal = diagonal if rows.quadratic is None else diagonal + rows.quadratic[: len(diagonal)]
        hessians.update((i, Derivative(diagonal[place])) for i, place in zip(rows.atom_indices, rows.layout.slices))
        hessians.update(zip(rows.cones, of_cones))
        return [hessians[index] for index in range(len(hessians))]

    def factorise(self, weights: Sequence[Derivative], weigh: Product, regularisation: Array) -> None:
        """``weigh`` multiplies a vector on the rows by the same W."""
        self._solver, self.weigh, self._regularisation = self._kkt.solver(weights), weigh, regularisation
        self._solver.update(weights, regularisation)
        self.is_factorised = True

    def weights_of_cones(self, cones: Sequence[Cone], on_rows: Array) -> list[Derivative]:
        """The cones' scalings where they are, as the atoms' weights. ``on_rows`` regularises the polyhedral ones."""
        scalings = [cone.scale(on_rows[cone.rows]) for cone in cones]
        flat = len(scalings) - len(self.rows.cones)
        return self.weights_of_atoms(gathered([scaling.diagonal for scaling in scalings[:flat]]), scalings[flat:])

    def factorise_for(self, cones: Sequence[Cone], on_rows: Array, on_columns: Array) -> None:
        def weigh(values: Array) -> Array:
            return gathered([cone.weigh(values[cone.rows]) for cone in cones])

        self.factorise(self.weights_of_cones(cones, on_rows), weigh, on_columns)

    def solve(self, pull: Array, dual_residual: Array, accuracy: float = math.inf) -> tuple[Array, Array, Array]:
        """Δx, Δz = pull + W·Δexcess, and Δexcess, which cancel the dual residual.

        The weights magnify rounding, so they are refined until the dual residual that they leave is below ``accuracy``.
        """
        rows, atoms = self.rows, self.form.atoms
        x, z, change, self.error = np.zeros(dual_residual.shape), pull, np.zeros(0), math.inf
        left = dual_residual + rows.adjoint(rows.duals(z))
        for attempt in range(_REFINEMENTS):
            further = self._solver.precondition(-left)
            moved = rows.signed(rows.images(further))
            x, z, change = x + further, z + self.weigh(moved), change + moved if attempt else moved
            if accuracy == math.inf:
                break
            slopes = rows.duals(z) if rows.quadratic is None else rows.duals(z) + rows.quadratic * rows.images(x)
            left = dual_residual + rows.adjoint(slopes) + self._regularisation * x
            for index, hessian in self._hessians.items():
                left += atoms[index].adjoint(hessian(atoms[index].image(x)))
            before, self.error = self.error, norm(left * self.form.column_scaling)
            self.needed_refining = attempt > 0
            if not accuracy < self.error < before / 2:
                break
        return x, z, change
