"""The interior-point method's Newton equations, reduced to the form that the KKT solvers take."""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.derivatives import Derivative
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
        self._kkt, self._form, self._rows = kkt, kkt.form, rows
        atoms = enumerate(self._form.atoms)
        self._hessians = {index: atom.hessian(start.points[index], 1.0) for index, atom in atoms if atom.smooth}
        self.error = math.inf  # The dual residual that the last refined solve left.
        self.needed_refining = False

    def at(self, x: Array, multipliers: Array) -> Linearisation:
        rows, form, z = self._rows, self._form, self._rows.images(x)
        slopes = rows.slope + rows.duals(multipliers)
        slopes = slopes if rows.quadratic is None else slopes + rows.quadratic * z
        points, duals = [x] * len(form.atoms), [x] * len(form.atoms)
        nearest = np.minimum(np.maximum(z, rows.lower), rows.upper)
        for index, point, dual in zip(rows.atom_indices, rows.layout.split(nearest), rows.layout.split(slopes)):
            points[index], duals[index] = point, dual
        iterate = form.with_gradients(PrimalDual(x, points, duals))
        gradient = sum((form.atoms[i].adjoint(iterate.duals[i]) for i in self._hessians), np.zeros(x.shape))
        return Linearisation(
            iterate, rows.excess(z), gradient + rows.adjoint(slopes), norm(gradient * form.column_scaling)
        )

    def factorise(self, weights: Array, regularisation: Array) -> None:
        """``weights`` are H⁻¹, for each row."""
        rows, hessians = self._rows, dict(self._hessians)
        diagonal = rows.added_up(weights) if rows.quadratic is None else rows.added_up(weights) + rows.quadratic
        hessians.update(
            (index, Derivative(diagonal[place])) for index, place in zip(rows.atom_indices, rows.layout.slices)
        )
        in_order = [hessians[index] for index in range(len(hessians))]
        self._solver, self._weights, self._regularisation = self._kkt.solver(in_order), weights, regularisation
        self._solver.update(in_order, regularisation)

    def solve(self, shifts: Array, dual_residual: Array, accuracy: float = math.inf) -> tuple[Array, Array]:
        """Δx and Δz = weights·(Δexcess + shifts), which cancel the dual residual.

        The weights magnify rounding, so both are refined until the dual residual that they leave is below ``accuracy``.
        """
        rows, atoms = self._rows, self._form.atoms
        x, z, self.error = np.zeros(dual_residual.shape), self._weights * shifts, math.inf
        left = dual_residual + rows.adjoint(rows.duals(z))
        for attempt in range(_REFINEMENTS):
            further = self._solver.precondition(-left)
            x += further
            z += self._weights * rows.signed(rows.images(further))
            if accuracy == math.inf:
                break
            slopes = rows.duals(z) if rows.quadratic is None else rows.duals(z) + rows.quadratic * rows.images(x)
            left = dual_residual + rows.adjoint(slopes) + self._regularisation * x
            for index, hessian in self._hessians.items():
                left += atoms[index].adjoint(hessian(atoms[index].image(x)))
            before, self.error = self.error, norm(left * self._form.column_scaling)
            self.needed_refining = attempt > 0
            if not accuracy < self.error < before / 2:
                break
        return x, z
