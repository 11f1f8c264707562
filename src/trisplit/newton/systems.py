"""Newton's equations (ridge + Σ KᵢᵀWᵢKᵢ)·d = r, and the iterative way to solve them."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.core.clock import Clock
from trisplit.core.derivatives import Derivative, Product
from trisplit.newton.form import Form

_TYPICAL_PRODUCTS = 60  # What a solve by conjugate gradients is assumed to take.


class System:
    """Conjugate gradients, with the diagonal as a preconditioner. The other systems factorise a better one."""

    name = "conjugate gradients"
    direct = False
    most_products = 400
    least_ridge = 1e-8  # Beside the stiffness of the problem. Below it the solves lose their accuracy.

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form, self.clock = form, clock
        self.cost = _TYPICAL_PRODUCTS * form.sweep_cost  # Of one solve with new weights.
        self.memory = 0.0
        self._weights: Sequence[Derivative] = ()
        self._ridge: Array = np.zeros(0)
        self._inverse: Product = np.copy
        self._exact = False

    def update(self, weights: Sequence[Derivative], ridge: Array) -> None:
        if not self.holds(weights, ridge):
            self._ridge = np.zeros(0)  # In case the work is cut short.
            self._inverse, self._exact = self._factorise(weights, ridge.ravel())
            self._weights, self._ridge = weights, ridge

    def holds(self, weights: Sequence[Derivative], ridge: Array) -> bool:
        return ridge is self._ridge and all(
            new is old or (new.is_diagonal and old.is_diagonal and (new.diagonal == old.diagonal).all())
            for new, old in zip(weights, self._weights)
        )

    def _singles_diagonal(self, weights: Sequence[Derivative], ridge: Array) -> Array:
        diagonal = ridge.copy()
        for block, weight in zip(self.form.blocks, weights):
            rows, columns, values = block.singles
            if isinstance(columns, slice):
                diagonal += weight.diagonal
            elif len(columns):
                diagonal += np.bincount(columns, weight.diagonal[rows] * values**2, len(diagonal))
        return diagonal

    def _factorise(self, weights: Sequence[Derivative], ridge: Array) -> tuple[Product, bool]:
        """An inverse of the matrix on flattened arrays, and whether it leaves nothing out."""
        diagonal = ridge.copy()
        for block, weight in zip(self.form.blocks, weights):
            if block.smooth and block.row_curvature is not None and (block.term.constant_hessian or weight.rest):
                diagonal += block.column_squares * bool(np.any(block.row_curvature))
                continue
            own = np.maximum(
                weight.diagonal if weight.rest is None or weight.diagonal.all() else _mean_diagonal(weight), 0
            ) + np.zeros(block.size)
            diagonal += own if block.K is None else block.K.column_squares(own.reshape(block.shape))
        return lambda residual: residual / diagonal, False

    def times(self, direction: Array) -> Array:
        product = self._ridge * direction
        for block, weight in zip(self.form.blocks, self._weights):
            product += block.adjoint(weight(block.image(direction)))
        return np.asarray(product)

    def roughly_solve(self, right: Array) -> Array:
        return self._inverse(right.ravel()).reshape(right.shape)

    def solve(self, right: Array, accuracy: float) -> Array:
        """The solution, with a residual of ``accuracy`` times ``right``, in the preconditioner's norm."""
        direction = self.roughly_solve(right)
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
            smoothed = self.roughly_solve(residual)
            before, energy = energy, dot(residual, smoothed)
            if not energy > enough:
                break
            direction = smoothed + (energy / before) * direction
        return solution


def _mean_diagonal(weight: Derivative) -> float:
    probe = np.random.default_rng(0).standard_normal(len(weight.diagonal))
    return dot(probe, weight(probe)) / dot(probe, probe)
