"""The stopping test of ``minimize``: a proved gap and feasible rows, or else the optimality conditions."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import DOUBLE, ROUNDING, norm
from trisplit.core.clock import CALL
from trisplit.methods.formulation import value_off_domain
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.finish import choosing_cost, evaluation_cost
from trisplit.newton.form import Pairs
from trisplit.newton.systems import System
from trisplit.solver.bound import Bounder
from trisplit.solver.conditions import Conditions
from trisplit.solver.diagnosis import Diagnosis, Finding
from trisplit.solver.driver import AT_ROUNDING, Judge, Verdict
from trisplit.solver.feasibility import FEASIBILITY, shortfall
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.solver.reading import Reading, lower, read, rounding
from trisplit.solver.result import Result, Status
from trisplit.solver.scrutiny import Scrutiny

_SHRUNK = 0.1  # A violation that is small beside x must also have been seen to fall by this much.
_VANISHED = 1e-9  # When x has shrunk by this much, 0 is tried in its place: nothing is relative to that.
# A gap of tol pins x only to about √tol. Where a sweep takes less than this, the run also waits for the optimality
# conditions, which pin x to about tol.
_CHEAP_SWEEP = 100 * CALL
_MOST_HELD = 3
_NEARLY = 10  # A Newton iterate whose misses are worth this many times tol is too far off for a proof.
# After a failed correction the next waits for the conditions to fall by this factor, down to this share of tol.
_BACK_OFF, _LAST_CORRECTION = 1.5, 1e-3
_INFORMATIVE = 0.1  # A relative gap below this is closing without any correction.
_CORRECTION_SHARE, _CORRECTION_SOLVES = 0.25, 3
_LATE_LOOK = 10  # A large problem's looks are dear, and from a cold start the first few cannot pass.
_COARSEST_ROUNDING = 1e-6  # Of the objective's parts. A larger gap is never put down to rounding,
_COARSEST_IN_SINGLE = 1e-4  # unless a user's operator computes in single precision.
_TINY = 1e-300
_NO_BOUND = (
    " No bound on the gap can be had, as a term lacks a conjugate, so the stop rests on the optimality conditions."
)


@dataclass(slots=True)
class Details:
    violation: float
    duals: list[Array]


def _earlier_violation(warm_start: Result | None) -> float:
    return (warm_start.violation or 0.0) if warm_start is not None and warm_start.success else 0.0


class SumJudge(Judge):
    patience = 1.0

    def __init__(self, problem: Problem, algebra: Algebra, options: Options, *, feasible: bool = False) -> None:
        """``feasible`` says that some point is known to meet the constraints."""
        self._problem, self._form, self._algebra, self._tol = problem, problem.form, algebra, options.tol
        blocks = self._form.blocks
        self._only_constraints = all(block.term.indicator for block in blocks)
        self._bounder, self._conditions = Bounder(algebra), Conditions(problem, options.tol)
        self._scrutiny = Scrutiny(problem, options.tol)
        self._diagnosis = Diagnosis(self._form, options, feasible)
        # A warm start may keep the violation that its own run was left with, and no more.
        self._worst_violation = _earlier_violation(options.warm_start) * 2 / _SHRUNK
        self._largest = self._first_size = 0.0
        self._next_correction = math.inf
        self._cheap, self._iteration = self._form.sweep_cost < _CHEAP_SWEEP, 0
        self.first_look = 1 if self._cheap or options.warm_start is not None else _LATE_LOOK
        self._held: Verdict | None = None
        self._looks_held = 0
        self.finding: Finding | None = None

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
        self._diagnosis.note(verdict)
        return self._once_settled(verdict, state, final)

    def _once_settled(self, verdict: Verdict, state: State, final: bool) -> Verdict:
        """A Newton iterate that is proved is held back for a few looks, while the next could be plainly better."""
        if verdict.error <= self._tol:
            leaning = self._leans_on_rounding(verdict)
            if self._held is None or not leaning or (verdict.gap or 0.0) < (self._held.gap or math.inf):
                self._held = verdict
            if not state.newton or final or self._looks_held >= _MOST_HELD:
                return self._held
            if not leaning and (not self._cheap or self._pins_x(state)):
                return verdict
        if self._held is None:
            return verdict
        self._looks_held += 1
        if self._looks_held > _MOST_HELD or final or not state.newton:
            return self._held
        return dataclasses.replace(self._held, error=math.nextafter(self._tol, 1.0))

    def _leans_on_rounding(self, verdict: Verdict) -> bool:
        """The allowance for rounding is a worst case. Away from an optimum of 0, another step often needs none."""
        size = abs(verdict.objective or 0.0)
        return verdict.gap is not None and self._tol * size < verdict.gap < _INFORMATIVE * size

    def _pins_x(self, state: State) -> bool:
        return self._residual(state, read(self._form, self._problem.pairs(state), False)) <= self._tol

    def _assess(self, state: State, pairs: Pairs, final: bool, inside_g: bool = True) -> Verdict:
        complete = state.newton and self._bounder.provable
        tol, reading = self._tol, read(self._form, pairs, complete)
        exact = self._problem.in_g if inside_g else ()
        rows = shortfall(self._form, pairs.x, reading.images, FEASIBILITY * tol, exact)
        if rows.witness is not pairs.x and self._problem.holds_g(rows.witness):
            reading = read(self._form, Pairs(rows.witness, pairs.points, pairs.duals), complete)
        if (other := self._problem.other_point(state)) is not None:
            reading = lower(reading, read(self._form, Pairs(other, pairs.points, pairs.duals), False))
        pairs, objective = reading.pairs, reading.objective
        self._first_size = self._first_size or reading.size
        self._worst_violation = max(self._worst_violation, rows.distance)
        infeasibility = rows.error / FEASIBILITY
        if rows.distance > _SHRUNK * self._worst_violation and rows.error > ROUNDING * self._form.precision:
            infeasibility = max(infeasibility, 2 * tol)
        verdict = Verdict(pairs.x, objective, None, math.inf, Details(rows.distance, pairs.duals), "", infeasibility)
        if objective is not None and not math.isfinite(objective):
            return verdict
        if infeasibility > tol and not final:
            verdict.error = infeasibility
            return verdict
        if self._bounder.provable and objective is not None and (state.newton or not self._cheap):
            self._prove_first(verdict, reading, state, final)
            return verdict
        residual = self._residual(state, reading)
        self._scrutiny.note(reading)
        verdict.error, verdict.note = max(infeasibility, residual), _NO_BOUND if objective is None else ""
        if objective is not None and (final or residual <= tol or objective <= self._bounder.trivial.value):
            near = self._is_nearly_feasible(reading) if state.newton else self._is_time_to_correct(residual, tol)
            self._prove(verdict, reading, near and not final)
        if verdict.gap is None and verdict.error <= tol and not self._only_constraints:
            verdict.error = max(verdict.error, self._scrutiny.error(reading))
        return verdict

    def _residual(self, state: State, reading: Reading) -> float:
        return 0.0 if self._only_constraints else self._conditions.error(state, reading)

    def _prove_first(self, verdict: Verdict, reading: Reading, state: State, final: bool) -> None:
        """Go by the gap alone. The conditions only say when a correction is worth its cost."""
        factorised = state.newton and self._algebra.chosen is not None
        self._prove(verdict, reading, factorised and not final and self._is_nearly_feasible(reading))
        if factorised or final or verdict.error <= self._tol:
            return
        cheap = self._correction_is_cheap()
        if verdict.error < _INFORMATIVE and not cheap:
            return
        residual = self._residual(state, reading)
        if self._is_time_to_correct(residual, math.sqrt(self._tol) if cheap else self._tol):
            self._prove(verdict, reading, True)
        if verdict.error >= _INFORMATIVE:
            verdict.error = max(residual, 2 * self._tol)

    def _is_nearly_feasible(self, reading: Reading) -> bool:
        slack = self._tol * abs(reading.objective or 0.0) + ROUNDING * self._form.precision * reading.size
        return reading.mismatch <= _NEARLY * slack

    def _correction_is_cheap(self) -> bool:
        """Beside the run so far."""
        budget = _CORRECTION_SHARE * self._iteration * evaluation_cost(self._form)
        system = self._algebra.chosen or System(self._form, self._algebra.clock)
        return _CORRECTION_SOLVES * system.cost + choosing_cost(self._form) < budget

    def _is_time_to_correct(self, residual: float, needed: float) -> bool:
        if residual > min(needed, self._next_correction):
            return False
        self._next_correction = max(residual / _BACK_OFF, _LAST_CORRECTION * self._tol)
        return True

    def _prove(self, verdict: Verdict, reading: Reading, correct: bool) -> None:
        tol, bounder, objective = self._tol, self._bounder, reading.objective
        assert objective is not None
        wanted = objective - tol * abs(objective)
        bound = bounder.bound(reading.pairs, wanted, correct)
        if not bounder.provable and bound.value < wanted and (verdict.error <= tol or bound.value == -math.inf):
            verdict.note = _NO_BOUND
            return
        if bound.value == -math.inf:
            verdict.error = max(min(verdict.error, 1.0), 2 * tol)
            return
        self._diagnosis.bounded = True
        verdict.gap = max(objective - bound.value, 0.0) + 4 * DOUBLE * abs(objective)
        # Missing a constraint can lower the objective by about its multiplier times the miss.
        doubt = verdict.gap if bound is bounder.trivial else max(verdict.gap, reading.gain)
        error = doubt / (abs(objective) + _TINY)
        coarsest = min(tol, _COARSEST_ROUNDING) if self._form.precision == DOUBLE else _COARSEST_IN_SINGLE
        if error > tol and doubt <= coarsest * self._scale_of_rounding(reading):
            error = doubt / (abs(objective) + rounding(self._form, reading, bound is not bounder.trivial) / tol + _TINY)
            verdict.note = AT_ROUNDING if error <= tol else ""
        if error <= tol:
            verdict.details.duals = list(bound.duals)
        verdict.error = max(error, verdict.infeasibility)

    @functools.cached_property
    def _size_at_zero(self) -> float:
        """Σ|fᵢ(0)|, which is the data's own scale; 0 if some term is not finite there, or may fail there."""
        if not self._bounder.provable or not all(block.term.has_value for block in self._form.blocks):
            return 0.0
        values = [value_off_domain(block.term, np.zeros(block.shape)) for block in self._form.blocks]
        return size if (size := sum(map(abs, values))) < math.inf else 0.0

    def _scale_of_rounding(self, reading: Reading) -> float:
        """The data's where that is known, since the parts of the objective grow with an x that has drifted away."""
        return (
            max(self._size_at_zero, abs(reading.objective or 0.0))
            if self._size_at_zero
            else max(self._first_size, reading.size)
        )

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        self._iteration = iteration
        self.finding = self._diagnosis.review(lambda: self._problem.complete_pairs(state), iteration, state.newton)
        return None if self.finding is None else (self.finding.status, self.finding.cause)
