"""The optimality conditions. They say when a proof is worth trying, and stand in where there is none."""

import math

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import ROUNDING, dot, norm
from trisplit.methods.splitting import State
from trisplit.methods.steps import local_lipschitz
from trisplit.newton.equilibration import measured_diagonal
from trisplit.newton.form import Pairs
from trisplit.solver.bound import confirmed
from trisplit.solver.problem import Problem
from trisplit.solver.reading import Reading
from trisplit.terms.base import VANISHING_STEP

_TINY = 1e-300
_NOISE = 200  # In units of the precision: what the map's rounding leaves of x.
# Where all forces vanish at the solution, the net force is compared with this share of √(curvature·objective).
_VANISHING_FORCES = 1e-2
_NO_VALUE = 1e-8  # Of curvature·‖x‖²: the scale that stands in for an objective that is unknown or 0.
_WORK = 1e-4  # Of Σ|force·x|: the same, where the parts of the objective cancel.
_RUNAWAY, _LEAST_FALL = 1e3, 1e-6  # Once x has grown this much, the net force must have fallen by this much too.
_GROWN = 10  # Only an x that has grown this much can have been carried off by columns that cancel.
_LONG_STEP = 1e12  # At which a prox reaches its term's minimiser.


class Conditions:
    """Each relative to its natural size, in the form's units:

    1. the gradients and subgradients add up to nothing;
    2. the points at which they hold agree with x;
    3. neither shortfall can move the objective.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self._form, self._h, self._g, self._tol = problem.form, problem.roles.h, problem.roles.g, tol
        self._start: Array | None = None
        self._highest = 0.0  # Of the objective's sizes so far.
        self._unknown_curvature = any(block.smooth and block.row_curvature is None for block in self._form.blocks)
        self._has_opaque_curvature = any(
            block.smooth and not block.term.exact_minorants and block.term.conjugate_near(np.zeros(block.shape)) is None
            for block in self._form.blocks
        )
        self._steepest = 0.0
        self._first = 0.0, 0.0  # The first size of x that is not 0, and the largest force until then.

    def error(self, state: State, reading: Reading) -> float:
        pairs, images, objective, mismatch = reading.pairs, reading.images, reading.objective, reading.mismatch
        form, x, units = self._form, pairs.x, self._form.column_units
        self._start, self._highest = (
            x if self._start is None else self._start,
            max(self._highest, abs(objective or 0.0)),
        )
        forces = [block.force(dual) for block, dual in zip(form.blocks, pairs.duals)]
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
                largest = max(largest, _VANISHING_FORCES * norm(dual * rows))
                self._steepest = self._steepest if block.term.constrains else max(self._steepest, norm(dual * rows))
                disagreement = max(
                    disagreement, norm((image - point) / rows) / (norm(image / rows) + size + noise + _TINY)
                )
        if not largest:
            return disagreement if self._each_term_is_least(pairs) else 1.0
        energy = curvature * size**2
        value = _NO_VALUE * energy if objective is None else abs(objective)
        rounding = 4 * form.precision * math.sqrt(x.size) / self._tol
        floor = _VANISHING_FORCES * math.sqrt(curvature * value) + rounding * curvature * size + _WORK * self._steepest
        first_size, first_force = self._first = self._first if self._first[0] else (size, max(largest, self._first[1]))
        if size > _RUNAWAY * first_size > 0:  # The floor grows with x, until it would excuse any force.
            floor = min(floor, _LEAST_FALL * first_force / self._tol)
        imbalance = norm(net * units) / (largest + floor + _TINY)
        work = sum(dot(np.abs(force), np.abs(x)) for force in forces)
        scale = (
            value + (1.0 if objective is None else _WORK) * work + rounding * energy + _NO_VALUE * self._steepest * size
        )
        effect = mismatch / (scale + noise * largest + _TINY) + 0.1 * dot(np.abs(net), np.abs(x)) / (scale + _TINY)
        error = max(disagreement, imbalance, effect)
        return error if error == error else math.inf

    def error_by_column(self, reading: Reading) -> float:
        """The first condition, with each variable in the unit that its own curvature sets.

        Without a proof this must hold too, or a stiff variable would hide how far a soft one has to go. And where
        columns all but cancel, even a tiny net force times x can be most of the objective.
        """
        form, x, value = self._form, reading.pairs.x, abs(reading.objective or 0.0)
        curvature = form.curvature
        if self._h is not None and self._has_opaque_curvature:
            curvature = measured_diagonal(self._gradient_inside_g, x, value, form.precision)
        if not curvature.any():
            return 0.0
        roots = np.sqrt(curvature)
        units = np.where(roots > 0, 1 / roots, 0.0)
        forces = [block.force(dual) for block, dual in zip(form.blocks, reading.pairs.duals)]
        largest, size = max(norm(force * units) for force in forces), norm(x * roots)
        value = _NO_VALUE * size**2 if reading.objective is None else value
        floor = _VANISHING_FORCES * math.sqrt(value) + 4 * form.precision * math.sqrt(x.size) / self._tol * size
        net = sum(forces, np.zeros(x.shape))
        error = norm(net * units) / (largest + floor + _TINY)
        if self._highest and self._start is not None and size > _GROWN * norm(self._start * roots):
            error = max(error, (dot(np.abs(net), np.abs(x)) / (value + math.sqrt(self._tol) * self._highest)) ** 2)
        # Where there is no curvature, nothing but another force can stop a cost's.
        costs = [
            force != 0
            for force, block, point in zip(forces, form.blocks, reading.pairs.points)
            if block.smooth or (block.term.has_value and not block.term.indicator and block.term.value_at(point))
        ]
        flat = (roots == 0) & np.any(costs, axis=0)
        held = max(norm(force[flat]) for force in forces) + self._tol * value / (norm(x) or 1.0)
        return max(
            error,
            norm(net[flat]) / (held + _TINY),
            self._doubt(reading.pairs) / (value + self._tol * self._highest + _TINY),
        )

    def _doubt(self, pairs: Pairs) -> float:
        """How much of the objective rests on subgradients that a user's prox has rounded away."""
        doubt = 0.0
        for block, point, dual in zip(self._form.blocks, pairs.points, pairs.duals):
            term = block.term
            if term.has_value and not (block.smooth or term.indicator) and term.conjugate_near(dual) is None:
                moved, at_point = confirmed(term, point, dual)[0], term.value_at(point)
                fall = at_point - term.value_at(moved) - dot(dual, point - moved)
                rounding = (
                    ROUNDING * self._form.precision * (abs(at_point) + dot(np.abs(dual), np.abs(point) + np.abs(moved)))
                )
                doubt += fall if rounding < fall < math.inf else 0.0
        return doubt

    def _gradient_inside_g(self, x: Array) -> Array:
        assert self._h is not None
        return self._h.gradient_at(x if self._g is None else self._g.term.prox_at(x, VANISHING_STEP))

    def _each_term_is_least(self, pairs: Pairs) -> bool:
        """Zero subgradients may be an artefact of a step so short that the proxes round it away."""
        try:
            return all(
                block.smooth or norm(block.term.prox_at(point, _LONG_STEP) - point) <= self._tol * norm(point)
                for block, point in zip(self._form.blocks, pairs.points)
            )
        except NonFiniteError:
            return False
