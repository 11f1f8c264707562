"""The stopping test of ``minimize``: a proved gap and feasible rows, or else the optimality conditions."""

import math
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.core.clock import CALL
from trisplit.methods.formulation import value_off_domain
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Pairs
from trisplit.solver.bound import Bounder
from trisplit.solver.conditions import Conditions
from trisplit.solver.diagnosis import Diagnosis, Finding
from trisplit.solver.driver import Judge, Verdict
from trisplit.solver.feasibility import shortfall
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.solver.result import Status

FEASIBILITY = 0.1  # Rows must hold to this share of tol.
_SHRUNK = 0.1  # A violation that is small beside x must also have been seen to fall by this much.
_VANISHED = 1e-9  # When x has shrunk by this much, 0 is tried in its place: nothing is relative to that.
# A gap of tol pins x only to about √tol. Where a sweep takes less than this, the run also waits for the optimality
# conditions, which pin x to about tol.
_CHEAP_SWEEP = 100 * CALL
_NEARLY = 10  # A Newton iterate whose misses are worth this many times tol is too far off for a proof.
# After a failed correction the next waits for the conditions to fall by this factor, down to this share of tol.
_BACK_OFF, _LAST_CORRECTION = 3, 1e-3
_TINY = 1e-300
_NO_BOUND = (
    " No bound on the gap can be had, as a term lacks a conjugate, so the stop rests on the optimality conditions."
)
_AT_ROUNDING = " The gap is at the level of rounding, which it is measured against."


@dataclass(slots=True)
class Details:
    violation: float
    duals: list[Array]


@dataclass(slots=True)
class _Reading:
    """The terms at x. ``mismatch`` is how much of the objective hangs on Kx not being at the proxes' points."""

    pairs: Pairs
    images: list[Array]
    objective: float | None
    mismatch: float
    size: float  # Of the objective's parts, were there no cancellation among them.


class SumJudge(Judge):
    patience = 1.0

    def __init__(self, problem: Problem, algebra: Algebra, options: Options) -> None:
        self._problem, self._form, self._algebra, self._tol = problem, problem.form, algebra, options.tol
        blocks = self._form.blocks
        self._has_value = all(block.term.has_value for block in blocks)
        self._only_constraints = all(block.term.indicator for block in blocks)
        self._bounder, self._conditions = Bounder(algebra), Conditions(problem, options.tol)
        self._diagnosis = Diagnosis(self._form, options)
        self._worst_violation = 0.0 if options.warm_start is None else math.inf
        self._largest = self._first_size = 0.0
        self._next_correction = math.inf
        self.finding: Finding | None = None

    def _read(self, pairs: Pairs) -> _Reading:
        images = [block.image(pairs.x) for block in self._form.blocks]
        pairs = self._form.with_gradients(pairs, images)
        objective = mismatch = size = 0.0
        for block, image, point, dual in zip(self._form.blocks, images, pairs.points, pairs.duals):
            term, value = block.term, 0.0
            if block.smooth:
                value = term.value_at(image) if self._has_value else 0.0
            elif image is not point:
                mismatch += (
                    dot(np.abs(dual), np.abs(image - point)) if term.indicator else abs(dot(dual, image - point))
                )
            if not block.smooth and self._has_value and not term.indicator:
                at_point = term.value_at(point)
                at_point = 0.0 if at_point == math.inf else at_point  # An indicator stricter than its own projection.
                value = at_point if image is point else value_off_domain(term, image)
                value = at_point if value == math.inf else value
                mismatch += abs(value - at_point)
            objective, size = objective + value, size + abs(value) + dot(np.abs(dual), np.abs(image))
        return _Reading(pairs, images, objective if self._has_value else None, mismatch, size)

    def assess(self, state: State, final: bool) -> Verdict:
        pairs = self._problem.pairs(state)
        verdict = self._assess(state, pairs, final)
        length = max(norm(pairs.x), 0.0 if state.newton else norm(state.operators.reveal(state.w)))
        self._largest = max(self._largest, length)
        if verdict.error > self._tol and 0 < norm(pairs.x) < _VANISHED * self._largest:
            try:
                at_zero = self._assess(state, Pairs(np.zeros_like(pairs.x), pairs.points, pairs.duals), final, False)
                verdict = at_zero if at_zero.error <= self._tol else verdict
            except NonFiniteError:
                pass
        self._diagnosis.note(verdict, state.newton)
        return verdict

    def _assess(self, state: State, pairs: Pairs, final: bool, inside_g: bool = True) -> Verdict:
        tol, reading = self._tol, self._read(pairs)
        exact = self._problem.in_g if inside_g else ()
        rows = shortfall(self._form, pairs.x, reading.images, FEASIBILITY * tol, exact)
        if rows.witness is not pairs.x and self._problem.holds_g(rows.witness):
            reading = self._read(Pairs(rows.witness, pairs.points, pairs.duals))
        pairs, objective = reading.pairs, reading.objective
        self._first_size = self._first_size or reading.size
        self._worst_violation = max(self._worst_violation, rows.distance)
        infeasibility = rows.error / FEASIBILITY
        if rows.distance > _SHRUNK * self._worst_violation and rows.error > ROUNDING * self._form.precision:
            infeasibility = max(infeasibility, 2 * tol)
        self._diagnosis.feasible |= infeasibility <= tol
        verdict = Verdict(pairs.x, objective, None, math.inf, Details(rows.distance, pairs.duals), "", infeasibility)
        if objective is not None and not math.isfinite(objective):
            return verdict
        if infeasibility > tol and not final:
            verdict.error = infeasibility
            return verdict
        provable = self._bounder.provable and objective is not None
        residual = 0.0
        if not (self._only_constraints or (state.newton and provable)):
            residual = self._conditions.error(state, pairs, reading.images, objective, reading.mismatch)
        verdict.error = max(infeasibility, residual)
        if objective is None:
            verdict.note = _NO_BOUND
            return verdict
        patient = self._form.sweep_cost < _CHEAP_SWEEP or not provable
        if final or residual <= (tol if patient else math.sqrt(tol)) or objective <= self._bounder.trivial.value:
            self._prove(verdict, reading, objective, self._is_worth_correcting(state, reading, residual, final))
        return verdict

    def _is_worth_correcting(self, state: State, reading: _Reading, residual: float, final: bool) -> bool:
        if state.newton:
            slack = self._tol * abs(reading.objective or 0.0) + ROUNDING * self._form.precision * reading.size
            return reading.mismatch <= _NEARLY * slack
        if final or residual > min(self._tol, self._next_correction):
            return False
        self._next_correction = max(residual / _BACK_OFF, _LAST_CORRECTION * self._tol)
        return True

    def _rounding(self, reading: _Reading, priced: bool) -> float:
        """How far the rounding of Kx leaves the objective in doubt; to the second order, for an exact fit."""
        x, blur = reading.pairs.x, ROUNDING * self._form.precision
        rounding = (blur * dot(np.sqrt(self._form.curvature), np.abs(x))) ** 2
        for block, image, dual in zip(self._form.blocks, reading.images, reading.pairs.duals):
            spread, value = blur * block.image_magnitude(x), block.term.value_at
            slopes = block.term.minorant(image, 0 * image).magnitude if block.term.exact_minorants else np.abs(dual)
            rounding += 0.0 if block.term.indicator and not priced else dot(slopes, spread)
            if not (block.smooth or block.term.constrains):
                spread *= np.random.default_rng(0).choice([-1, 1], block.shape)
                rounding += abs(value(image + spread) + value(image - spread) - 2 * value(image))
        return rounding

    def _prove(self, verdict: Verdict, reading: _Reading, objective: float, correct: bool) -> None:
        tol, bounder = self._tol, self._bounder
        wanted = objective - tol * abs(objective)
        bound = bounder.bound(reading.pairs, wanted, correct)
        if not bounder.provable and bound.value < wanted and (verdict.error <= tol or bound.value == -math.inf):
            verdict.note = _NO_BOUND
            return
        if bound.value == -math.inf:
            verdict.error = max(verdict.error, 2 * tol)
            return
        self._diagnosis.bounded = True
        verdict.gap = max(objective - bound.value, 0.0) + 4 * DOUBLE * abs(objective)
        # Missing a constraint can lower the objective by about its multiplier times the miss.
        doubt = verdict.gap if bound is bounder.trivial else max(verdict.gap, reading.mismatch)
        error = doubt / (abs(objective) + _TINY)
        if error > tol and doubt <= tol * max(self._first_size, reading.size):
            error = doubt / (abs(objective) + self._rounding(reading, bound is not bounder.trivial) / tol + _TINY)
            verdict.note = _AT_ROUNDING if error <= tol else ""
        if error <= tol:
            verdict.details.duals = list(bound.duals)
        verdict.error = max(error, verdict.infeasibility)

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        self.finding = self._diagnosis.review(lambda: self._problem.complete_pairs(state), iteration)
        return None if self.finding is None else (self.finding.status, self.finding.cause)
