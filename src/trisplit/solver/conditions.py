"""The optimality conditions. They say when a proof is worth trying, and stand in where there is none."""

import math

import numpy as np

from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.check.bounds import LONG_STEP
from trisplit.methods.splitting import State
from trisplit.methods.steps import local_lipschitz
from trisplit.newton.form import Pairs
from trisplit.solver.problem import Problem
from trisplit.solver.reading import Reading

_TINY = 1e-300
_NOISE = 200  # In units of the precision: what the map's rounding leaves of x.
# Where all forces vanish at the solution, the net force is compared with this share of √(curvature·objective).
VANISHING_FORCES = 1e-2
NO_VALUE = 1e-8  # Of curvature·‖x‖²: the scale that stands in for an objective that is unknown or 0.
_WORK = 1e-4  # Of Σ|force·x|: the same, where the parts of the objective cancel.
_RUNAWAY, _LEAST_FALL = 1e3, 1e-6  # Once x has grown this much, the net force must have fallen by this much too.


class Conditions:
    """Each relative to its natural size, in the form's units:

    1. the gradients and subgradients add up to nothing;
    2. the points at which they hold agree with x;
    3. neither shortfall can move the objective.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self._form, self._h, self._tol = problem.form, problem.roles.h, tol
        self._unknown_curvature = any(block.smooth and block.row_curvature is None for block in self._form.blocks)
        self._steepest = 0.0
        self._first = 0.0, 0.0  # The first size of x that is not 0, and the largest force until then.

    def error(self, state: State, reading: Reading) -> float:
        pairs, images, objective, mismatch = reading.pairs, reading.images, reading.objective, reading.mismatch
        form, x, units = self._form, pairs.x, self._form.column_units
        forces = [block.adjoint(dual) for block, dual in zip(form.blocks, pairs.duals)]
        net, largest = sum(forces, np.zeros(x.shape)), 0.0
        curvature = float(np.max(form.curvature * units**2))
        if self._unknown_curvature and self._h is not None:
            curvature = max(
                curvature, local_lipschitz(self._h.gradient_at, x, form.precision, 2) * float(units.max()) ** 2
            )
        size = norm(x / units)
        noise = (
            _NOISE
            * form.precision
            / self._tol
            * (size if state.newton else norm(state.operators.reveal(state.w) / units) + size)
        )
        disagreement = 0.0
        for block, force, dual, image, point, rows in zip(
            form.blocks, forces, pairs.duals, images, pairs.points, form.row_units
        ):
            largest = max(largest, norm(force * units))
            if not block.smooth:
                # Kᵀy can vanish by cancellation, so the multiplier itself has a say.
                largest = max(largest, VANISHING_FORCES * norm(dual * rows))
                self._steepest = self._steepest if block.term.constrains else max(self._steepest, norm(dual * rows))
                disagreement = max(
                    disagreement, norm((image - point) / rows) / (norm(image / rows) + size + noise + _TINY)
                )
        if not largest:
            return disagreement if self._each_term_is_least(pairs) else 1.0
        energy = curvature * size**2
        value = NO_VALUE * energy if objective is None else abs(objective)
        rounding = 4 * form.precision * math.sqrt(x.size) / self._tol
        floor = VANISHING_FORCES * math.sqrt(curvature * value) + rounding * curvature * size + _WORK * self._steepest
        first_size, first_force = self._first = self._first if self._first[0] else (size, max(largest, self._first[1]))
        if size > _RUNAWAY * first_size > 0:  # The floor grows with x, until it would excuse any force.
            floor = min(floor, _LEAST_FALL * first_force / self._tol)
        imbalance = norm(net * units) / (largest + floor + _TINY)
        work = sum(dot(np.abs(force), np.abs(x)) for force in forces)
        scale = (
            value + (1.0 if objective is None else _WORK) * work + rounding * energy + NO_VALUE * self._steepest * size
        )
        effect = mismatch / (scale + noise * largest + _TINY) + 0.1 * dot(np.abs(net), np.abs(x)) / (scale + _TINY)
        error = max(disagreement, imbalance, effect)
        return error if error == error else math.inf

    def _each_term_is_least(self, pairs: Pairs) -> bool:
        """Zero subgradients may be an artefact of a step so short that the proxes round it away."""
        try:
            return all(
                block.smooth or norm(block.term.prox_at(point, LONG_STEP) - point) <= self._tol * norm(point)
                for block, point in zip(self._form.blocks, pairs.points)
            )
        except NonFiniteError:
            return False
