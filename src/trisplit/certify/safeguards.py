"""What a point must also pass where no gap can be proved. Each test closes one way to pass falsely."""

import functools
import math

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, dot, norm
from trisplit.certify.evaluation import Evaluation
from trisplit.certify.kkt_residuals import NO_VALUE, VANISHING_GRADIENT
from trisplit.check.bounds import confirmed
from trisplit.linalg.equilibration import measured_diagonal
from trisplit.model.problem import Problem
from trisplit.terms.base import VANISHING_STEP

_TINY = 1e-300
_GROWN = 10  # Only an x that has grown this much can have been carried off by columns that cancel.


class Safeguards:
    def __init__(self, problem: Problem, tol: float) -> None:
        self._form, self._roles, self._tol = problem.form, problem.roles, tol
        self._start: Array | None = None
        self._highest = 0.0  # Of the objective's sizes so far.

    def note(self, evaluation: Evaluation) -> None:
        self._start = evaluation.iterate.x if self._start is None else self._start
        self._highest = max(self._highest, abs(evaluation.objective or 0.0))

    def error(self, evaluation: Evaluation) -> float:
        x, value = evaluation.iterate.x, abs(evaluation.objective or 0.0)
        doubt = self._rounded_away(evaluation) / (value + self._tol * self._highest + _TINY)
        curvature = self._form.curvature
        if self._has_unknown_hessian:
            curvature = measured_diagonal(self._gradient_inside_g, x, value, self._form.precision)
        if not curvature.any():
            return doubt
        roots = np.sqrt(curvature)
        value = NO_VALUE * norm(x * roots) ** 2 if evaluation.objective is None else value
        gradients = [atom.adjoint(dual) for atom, dual in zip(self._form.atoms, evaluation.iterate.duals)]
        return max(
            doubt, self._curved(x, gradients, roots, value), self._flat(evaluation, gradients, roots == 0, value)
        )

    @functools.cached_property
    def _has_unknown_hessian(self) -> bool:
        return any(
            atom.smooth and not atom.term.exact_minorants and atom.term.conjugate_near(np.zeros(atom.shape)) is None
            for atom in self._form.atoms
        )

    def _gradient_inside_g(self, x: Array) -> Array:
        g, h = self._roles.g, self._roles.h
        return np.zeros(x.shape) if h is None else h.gradient_at(x if g is None else g.term.prox_at(x, VANISHING_STEP))

    def _curved(self, x: Array, gradients: list[Array], roots: Array, value: float) -> float:
        """The dual residual with each variable at its own scale, so that a stiff one cannot hide a soft one."""
        scaling, size, residual = np.where(roots > 0, 1 / roots, 0.0), norm(x * roots), np.sum(gradients, axis=0)
        floor = VANISHING_GRADIENT * math.sqrt(value) + 4 * self._form.precision * math.sqrt(x.size) / self._tol * size
        error = norm(residual * scaling) / (max(norm(gradient * scaling) for gradient in gradients) + floor + _TINY)
        if not self._highest or self._start is None or size <= _GROWN * norm(self._start * roots):
            return error
        # Where columns all but cancel, even a tiny dual residual times x can be most of the objective.
        return max(error, (dot(np.abs(residual), np.abs(x)) / (value + math.sqrt(self._tol) * self._highest)) ** 2)

    def _flat(self, evaluation: Evaluation, gradients: list[Array], is_flat: Array, value: float) -> float:
        """Where there is no curvature, nothing but another subgradient can balance a cost."""
        pushed = [
            gradient != 0
            for gradient, atom, point in zip(gradients, self._form.atoms, evaluation.iterate.points)
            if atom.smooth or (atom.term.has_value and not atom.term.indicator and atom.term.value_at(point))
        ]
        on_flat = [gradient[is_flat & np.any(pushed, axis=0)] for gradient in gradients]
        held = max(map(norm, on_flat)) + self._tol * value / (norm(evaluation.iterate.x) or 1.0)
        return norm(np.sum(on_flat, axis=0)) / (held + _TINY)

    def _rounded_away(self, evaluation: Evaluation) -> float:
        """How much of the objective rests on subgradients that a user's prox has rounded away."""
        doubt = 0.0
        for atom, point, dual in zip(self._form.atoms, evaluation.iterate.points, evaluation.iterate.duals):
            term = atom.term
            if term.has_value and not (atom.smooth or term.indicator) and term.conjugate_near(dual) is None:
                moved, at_point = confirmed(term, point, dual)[0], term.value_at(point)
                fall = at_point - term.value_at(moved) - dot(dual, point - moved)
                size = abs(at_point) + dot(np.abs(dual), np.abs(point) + np.abs(moved))
                doubt += fall if ROUNDING * self._form.precision * size < fall < math.inf else 0.0
        return doubt
