"""The KKT residuals. They say when a proof is worth trying, and stand in where there is none."""

import math

import numpy as np

from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.certify.evaluation import Evaluation
from trisplit.check.bounds import LONG_STEP
from trisplit.engines.splitting.step_size import local_lipschitz
from trisplit.engines.step import Step
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem

_TINY = 1e-300
_NOISE = 200  # In units of the precision: what the map's rounding leaves of x.
# Where every gradient vanishes at the solution, the dual residual is set against this share of √(curvature·objective).
VANISHING_GRADIENT = 1e-2
NO_VALUE = 1e-8  # Of curvature·‖x‖²: the scale that stands in for an objective that is unknown or 0.
_WORK = 1e-4  # Of Σ|Kᵀy·x|: the same, where the parts of the objective cancel.
_RUNAWAY, _LEAST_FALL = 1e3, 1e-6  # Once x has grown this much, the dual residual must have fallen by this much too.


class KKTResiduals:
    """Each relative to its natural size, in the scaled form:

    1. the dual residual: the gradients and subgradients add up to nothing;
    2. the primal residual: the points at which they hold agree with x;
    3. neither residual can move the objective.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self._form, self._h, self._tol = problem.form, problem.roles.h, tol
        self._unknown_curvature = any(atom.smooth and atom.row_curvature is None for atom in self._form.atoms)
        self._steepest = 0.0
        self._first = 0.0, 0.0  # The first size of x that is not 0, and the largest gradient until then.

    def error(self, step: Step, evaluation: Evaluation) -> float:
        iterate, images, objective, mismatch = (
            evaluation.iterate,
            evaluation.images,
            evaluation.objective,
            evaluation.mismatch,
        )
        form, x, scaling = self._form, iterate.x, self._form.column_scaling
        gradients = [atom.adjoint(dual) for atom, dual in zip(form.atoms, iterate.duals)]
        total, largest = sum(gradients, np.zeros(x.shape)), 0.0
        curvature = float(np.max(form.curvature * scaling**2))
        if self._unknown_curvature and self._h is not None:
            curvature = max(
                curvature, local_lipschitz(self._h.gradient_at, x, form.precision, 2) * float(scaling.max()) ** 2
            )
        size = norm(x / scaling)
        noise = (
            _NOISE
            * form.precision
            / self._tol
            * (size if step.is_second_order else norm(step.unscale(step.w) / scaling) + size)
        )
        primal_residual = 0.0
        for atom, gradient, dual, image, point, rows in zip(
            form.atoms, gradients, iterate.duals, images, iterate.points, form.row_scaling
        ):
            largest = max(largest, norm(gradient * scaling))
            if not atom.smooth:
                # Kᵀy can vanish by cancellation, so the multiplier itself has a say.
                largest = max(largest, VANISHING_GRADIENT * norm(dual * rows))
                self._steepest = self._steepest if atom.term.constrains else max(self._steepest, norm(dual * rows))
                primal_residual = max(
                    primal_residual, norm((image - point) / rows) / (norm(image / rows) + size + noise + _TINY)
                )
        if not largest:
            return primal_residual if self._each_term_is_least(iterate) else 1.0
        energy = curvature * size**2
        value = NO_VALUE * energy if objective is None else abs(objective)
        rounding = 4 * form.precision * math.sqrt(x.size) / self._tol
        floor = VANISHING_GRADIENT * math.sqrt(curvature * value) + rounding * curvature * size + _WORK * self._steepest
        first_size, first_gradient = self._first = (
            self._first if self._first[0] else (size, max(largest, self._first[1]))
        )
        if size > _RUNAWAY * first_size > 0:  # The floor grows with x, until it would excuse any residual.
            floor = min(floor, _LEAST_FALL * first_gradient / self._tol)
        dual_residual = norm(total * scaling) / (largest + floor + _TINY)
        work = sum(dot(np.abs(gradient), np.abs(x)) for gradient in gradients)
        scale = (
            value + (1.0 if objective is None else _WORK) * work + rounding * energy + NO_VALUE * self._steepest * size
        )
        effect = mismatch / (scale + noise * largest + _TINY) + 0.1 * dot(np.abs(total), np.abs(x)) / (scale + _TINY)
        error = max(primal_residual, dual_residual, effect)
        return error if error == error else math.inf

    def _each_term_is_least(self, iterate: PrimalDual) -> bool:
        """Zero subgradients may be an artefact of a step so short that the proxes round it away."""
        try:
            return all(
                atom.smooth or norm(atom.term.prox_at(point, LONG_STEP) - point) <= self._tol * norm(point)
                for atom, point in zip(self._form.atoms, iterate.points)
            )
        except NonFiniteError:
            return False
