"""What a point must also pass where no gap can be proved. Each test closes one way to meet the conditions falsely."""

import functools
import math

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, dot, norm
from trisplit.check.bounds import confirmed
from trisplit.core.equilibration import measured_diagonal
from trisplit.solver.conditions import NO_VALUE, VANISHING_FORCES
from trisplit.solver.problem import Problem
from trisplit.solver.reading import Reading
from trisplit.terms.base import VANISHING_STEP

_TINY = 1e-300
_GROWN = 10  # Only an x that has grown this much can have been carried off by columns that cancel.


class Scrutiny:
    def __init__(self, problem: Problem, tol: float) -> None:
        self._form, self._roles, self._tol = problem.form, problem.roles, tol
        self._start: Array | None = None
        self._highest = 0.0  # Of the objective's sizes so far.

    def note(self, reading: Reading) -> None:
        self._start = reading.pairs.x if self._start is None else self._start
        self._highest = max(self._highest, abs(reading.objective or 0.0))

    def error(self, reading: Reading) -> float:
        x, value = reading.pairs.x, abs(reading.objective or 0.0)
        doubt = self._rounded_away(reading) / (value + self._tol * self._highest + _TINY)
        curvature = self._form.curvature
        if self._has_unknown_hessian:
            curvature = measured_diagonal(self._gradient_inside_g, x, value, self._form.precision)
        if not curvature.any():
            return doubt
        roots = np.sqrt(curvature)
        value = NO_VALUE * norm(x * roots) ** 2 if reading.objective is None else value
        forces = [block.adjoint(dual) for block, dual in zip(self._form.blocks, reading.pairs.duals)]
        return max(doubt, self._curved(x, forces, roots, value), self._flat(reading, forces, roots == 0, value))

    @functools.cached_property
    def _has_unknown_hessian(self) -> bool:
        return any(
            block.smooth and not block.term.exact_minorants and block.term.conjugate_near(np.zeros(block.shape)) is None
            for block in self._form.blocks
        )

    def _gradient_inside_g(self, x: Array) -> Array:
        g, h = self._roles.g, self._roles.h
        return np.zeros(x.shape) if h is None else h.gradient_at(x if g is None else g.term.prox_at(x, VANISHING_STEP))

    def _curved(self, x: Array, forces: list[Array], roots: Array, value: float) -> float:
        """The net force with each variable in its own units, so that a stiff one cannot hide a soft one."""
        units, size, net = np.where(roots > 0, 1 / roots, 0.0), norm(x * roots), np.sum(forces, axis=0)
        floor = VANISHING_FORCES * math.sqrt(value) + 4 * self._form.precision * math.sqrt(x.size) / self._tol * size
        error = norm(net * units) / (max(norm(force * units) for force in forces) + floor + _TINY)
        if not self._highest or self._start is None or size <= _GROWN * norm(self._start * roots):
            return error
        # Where columns all but cancel, even a tiny net force times x can be most of the objective.
        return max(error, (dot(np.abs(net), np.abs(x)) / (value + math.sqrt(self._tol) * self._highest)) ** 2)

    def _flat(self, reading: Reading, forces: list[Array], is_flat: Array, value: float) -> float:
        """Where there is no curvature, nothing but another force can stop that of a cost."""
        pushed = [
            force != 0
            for force, block, point in zip(forces, self._form.blocks, reading.pairs.points)
            if block.smooth or (block.term.has_value and not block.term.indicator and block.term.value_at(point))
        ]
        on_flat = [force[is_flat & np.any(pushed, axis=0)] for force in forces]
        held = max(map(norm, on_flat)) + self._tol * value / (norm(reading.pairs.x) or 1.0)
        return norm(np.sum(on_flat, axis=0)) / (held + _TINY)

    def _rounded_away(self, reading: Reading) -> float:
        """How much of the objective rests on subgradients that a user's prox has rounded away."""
        doubt = 0.0
        for block, point, dual in zip(self._form.blocks, reading.pairs.points, reading.pairs.duals):
            term = block.term
            if term.has_value and not (block.smooth or term.indicator) and term.conjugate_near(dual) is None:
                moved, at_point = confirmed(term, point, dual)[0], term.value_at(point)
                fall = at_point - term.value_at(moved) - dot(dual, point - moved)
                size = abs(at_point) + dot(np.abs(dual), np.abs(point) + np.abs(moved))
                doubt += fall if ROUNDING * self._form.precision * size < fall < math.inf else 0.0
        return doubt
