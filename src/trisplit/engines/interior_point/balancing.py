"""From an interior point's multipliers to ones that balance to their last digit, as a proof needs, inside their cones.

A least-squares change does it while they are well inside. Where no balanced multipliers are strictly inside, that
change leaves the cone. They are then written as squares, Z = RRᵀ, and the Gauss–Newton method moves R instead.
"""

import copy
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, cancelled, norm
from trisplit.engines.interior_point.cones import Cone, gathered
from trisplit.engines.interior_point.equations import Linearisation, NewtonEquations
from trisplit.model.form import PrimalDual

_BALANCED = ROUNDING / 4 * DOUBLE  # Of the terms of a column. The check allows four times as much.
_FITS = 3
_VANISHED = 1e-6  # A multiplier that a fit shrinks by this factor is on its way to 0, and is set to 0.
_MOST_STEPS, _PROGRESS, _MOST_STALLS = 25, 0.6, 1  # At a double root each step leaves a quarter of the residual.
_DAMPING = 1e-16  # Beside the natural penalty.


class Balancing:
    """``fits`` are equations that are already factorised, with fixed diagonal weights."""

    def __init__(self, equations: NewtonEquations, fits: NewtonEquations) -> None:
        self._equations, self._fits, self._form, self._rows = equations, fits, equations.form, equations.rows
        self._zeros = np.zeros(self._rows.size)

    def _unbalanced(self, here: Linearisation) -> Array:
        sizes = sum(atom.adjoint_magnitude(y) for atom, y in zip(self._form.atoms, here.iterate.duals))
        return np.where(np.abs(here.dual_residual) > _BALANCED * sizes, here.dual_residual, 0.0)

    def _fitted(self, x: Array, z: Array, here: Linearisation) -> tuple[Array, Linearisation]:
        for _ in range(_FITS):
            if not (residual := self._unbalanced(here)).any():
                break
            move, change, _ = self._fits.solve(self._zeros, residual)
            x, z = x + move, cancelled(z, change, _VANISHED)
            here = self._fits.at(x, z)
        return z, here

    def _on_the_equations(self, here: Linearisation, z: Array) -> Linearisation:
        """The regularisation leaves them a little missed. The last step's scaling mends that and spares the cones."""
        equations, rows = self._equations, self._rows.equations
        for _ in range(_FITS if rows.stop and equations.is_factorised else 0):
            missed = self._zeros.copy()
            missed[rows] = here.excess[rows]
            move = equations.solve(equations.weigh(missed), np.zeros(self._form.shape))[0]
            here = equations.at(here.iterate.x + move, z)
        return here

    def balanced(self, cones: Sequence[Cone], here: Linearisation, natural_penalty: float) -> tuple[PrimalDual, bool]:
        """The iterate with the new multipliers, and whether those are strictly inside their cones."""
        here = self._on_the_equations(here, gathered([cone.multipliers() for cone in cones]))
        x = here.iterate.x
        z, found = self._fitted(x, gathered([cone.multipliers() for cone in cones]), here)
        is_inside = all(cone.holds(z[cone.rows]) for cone in cones)
        if not is_inside:
            z, found = self._by_squares([copy.copy(cone) for cone in cones], here, natural_penalty)
            is_inside = all(cone.holds(z[cone.rows]) for cone in cones)
        return PrimalDual(x, found.iterate.points, found.iterate.duals), is_inside

    def _by_squares(
        self, cones: Sequence[Cone], here: Linearisation, natural_penalty: float
    ) -> tuple[Array, Linearisation]:
        """The Gauss–Newton equations are Newton's own, with the scaling of a slack at the cones' centre."""
        x, scaling, equations = here.iterate.x, self._form.column_scaling, self._equations
        size = norm(x / scaling) or 1.0
        for cone in cones:
            cone.centre_slacks(size * self._rows.scaling[cone.rows])
        on_rows, on_columns = self._rows.scaling**2 / natural_penalty, _DAMPING * natural_penalty / scaling**2
        least, stalls = np.inf, 0
        for _ in range(_MOST_STEPS):
            left = norm(self._unbalanced(here) * scaling)
            stalls, least = stalls + (not left < _PROGRESS * least), min(left, least)
            if not left or stalls > _MOST_STALLS:
                break
            equations.factorise_for(cones, on_rows, on_columns)
            move, z, change = equations.solve(self._zeros, here.dual_residual)
            if not all(cone.absorb(z[cone.rows], change[cone.rows]) for cone in cones):
                break
            x = x + move
            here = equations.at(x, gathered([cone.multipliers() for cone in cones]))
        return self._fitted(x, gathered([cone.multipliers() for cone in cones]), here)
