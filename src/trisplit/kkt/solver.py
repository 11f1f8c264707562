"""The reduced KKT equations (regularisation + Σ KᵢᵀWᵢKᵢ)·d = r, and the interface of their solvers.

Every second-order engine on a sum, and every search for a proof, calls ``update`` with the Wᵢ and then ``solve``.
"""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.linalg.clock import CALL, Clock
from trisplit.linalg.derivatives import Derivative, Product
from trisplit.model.form import Form

SWEEPS_PER_STEP = 4  # Of a Newton step: the gradient, the line search and the derivatives.
_STEP_OVERHEAD = 60 * CALL
_TYPICAL_PRODUCTS = 60  # What a solve by conjugate gradients is assumed to take.


class KKTSolver:
    """Conjugate gradients, with the diagonal as a preconditioner. The other systems factorise a better one."""

    name = "conjugate gradients"
    direct = False
    most_products = 400
    least_regularisation = 1e-8  # Beside the natural penalty. Below it the solves lose their accuracy.

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form, self.clock = form, clock
        self.cost = _TYPICAL_PRODUCTS * form.sweep_cost  # Of one solve with new weights.
        self.memory = 0.0
        self._weights: Sequence[Derivative] = ()
        self._regularisation: Array = np.zeros(0)
        self._inverse: Product = np.copy
        self._exact = False

    @property
    def step_cost(self) -> float:
        """Of a whole Newton step."""
        return self.cost + SWEEPS_PER_STEP * self.form.sweep_cost + _STEP_OVERHEAD

    def update(self, weights: Sequence[Derivative], regularisation: Array) -> None:
        if not self.holds(weights, regularisation):
            self._regularisation = np.zeros(0)  # In case the work is cut short.
            self._inverse, self._exact = self._factorise(weights, regularisation.ravel())
            self._weights, self._regularisation = weights, regularisation

    def holds(self, weights: Sequence[Derivative], regularisation: Array) -> bool:
        return regularisation is self._regularisation and all(
            new is old or (new.is_diagonal and old.is_diagonal and (new.diagonal == old.diagonal).all())
            for new, old in zip(weights, self._weights)
        )

    def _singles_diagonal(self, weights: Sequence[Derivative], regularisation: Array) -> Array:
        diagonal = regularisation.copy()
        for atom, weight in zip(self.form.atoms, weights):
            rows, columns, values = atom.singles
            if isinstance(columns, slice):
                diagonal += weight.diagonal
            elif len(columns):
                diagonal += np.bincount(columns, weight.diagonal[rows] * values**2, len(diagonal))
        return diagonal

    def _factorise(self, weights: Sequence[Derivative], regularisation: Array) -> tuple[Product, bool]:
        """An inverse of the matrix on flattened arrays, and whether it leaves nothing out."""
        diagonal = regularisation.copy()
        for atom, weight in zip(self.form.atoms, weights):
            if atom.smooth and atom.row_curvature is not None and (atom.term.constant_hessian or weight.rest):
                diagonal += atom.column_squares * bool(np.any(atom.row_curvature))
                continue
            own = np.maximum(
                weight.diagonal if weight.rest is None or weight.diagonal.all() else _mean_diagonal(weight), 0
            ) + np.zeros(atom.size)
            diagonal += own if atom.K is None else atom.K.column_squares(own.reshape(atom.shape))
        return lambda residual: residual / diagonal, False

    def times(self, direction: Array) -> Array:
        product = self._regularisation * direction
        for atom, weight in zip(self.form.atoms, self._weights):
            product += atom.adjoint(weight(atom.image(direction)))
        return np.asarray(product)

    def precondition(self, right: Array) -> Array:
        return self._inverse(right.ravel()).reshape(right.shape)

    def solve(self, right: Array, accuracy: float) -> Array:
        """The solution, with a residual of ``accuracy`` times ``right``, in the preconditioner's norm.

        SciPy's ``cg`` stops in the Euclidean norm, which depends on the units, and goes on past negative curvature.
        """
        direction = self.precondition(right)
        if self._exact:
            return direction
        solution, residual, energy = np.zeros(right.shape), right.copy(), dot(right, direction)
        enough = accuracy**2 * energy
        for _ in range(self.most_products):
            self.clock.check()
            product = self.times(direction)
            curvature = dot(direction, product)
            if not curvature > 0:  # Rounding, or finite differences, can leave the matrix indefinite.
                return solution if solution.any() else direction
            solution += (energy / curvature) * direction
            residual -= (energy / curvature) * product
            smoothed = self.precondition(residual)
            before, energy = energy, dot(residual, smoothed)
            if not energy > enough:
                break
            direction = smoothed + (energy / before) * direction
        return solution


def _mean_diagonal(weight: Derivative) -> float:
    probe = np.random.default_rng(0).standard_normal(len(weight.diagonal))
    return dot(probe, weight(probe)) / dot(probe, probe)
