"""The stopping test of ``minimize``: a proof that the check accepts, or else the optimality conditions."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.check import claims
from trisplit.check.bounds import Multiplier, primal, size_of_constants
from trisplit.core.clock import CALL
from trisplit.core.function import value_off_domain
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.finish import choosing_cost, evaluation_cost
from trisplit.newton.form import Pairs
from trisplit.newton.systems import System
from trisplit.solver.bound import Bound, Bounder
from trisplit.solver.conditions import Conditions
from trisplit.solver.diagnosis import Diagnosis, Finding
from trisplit.solver.driver import AT_ROUNDING, Judge, Verdict
from trisplit.solver.feasibility import Feasibility
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.solver.reading import Reading, lower, primal_residual, read
from trisplit.solver.result import Status
from trisplit.solver.scrutiny import Scrutiny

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
_WIDEST_ROUNDING = 1e5  # In units of the precision, beside the objective's parts. A larger gap is not worth checking.
_TINY = 1e-300
_NO_PROOF = " This is no proof: a term lacks its value or conjugate, so the stop rests on the optimality conditions."


@dataclass(slots=True)
class Details:
    """``multipliers`` prove the verdict's bound, if it has one. ``duals`` are the iterate's, or else the same."""

    duals: list[Array]
    multipliers: Sequence[Multiplier] = ()
    is_checked: bool = False


class SumJudge(Judge):
    patience = 1.0

    def __init__(self, problem: Problem, algebra: Algebra, options: Options, *, feasible: bool = False) -> None:
        """``feasible`` says that the caller makes its own feasible points, and wants only the bound."""
        self._problem, self._form, self._algebra, self._tol = problem, problem.form, algebra, options.tol
        blocks = self._form.blocks
        self._only_constraints = all(block.term.indicator for block in blocks)
        self._bounder, self._conditions = Bounder(algebra), Conditions(problem, options.tol)
        self._scrutiny = Scrutiny(problem, options.tol)
        self._diagnosis = Diagnosis(self._form, options, feasible)
        self._feasibility = None if feasible else Feasibility(algebra, problem.exact_domain, self._diagnosis, self._tol)
        self._largest = 0.0
        self._next_correction = math.inf
        self._cheap, self._iteration = self._form.sweep_cost < _CHEAP_SWEEP, 0
        self.first_look = 1 if self._cheap or options.warm_start is not None else _LATE_LOOK
        self._held: Verdict | None = None
        self._looks_held = 0
        self.finding: Finding | None = None
        self.may_start_afresh = self.wants_a_fresh_start = False

    def start_afresh(self) -> None:
        self.may_start_afresh = self.wants_a_fresh_start = False
        self._next_correction, self._held, self._looks_held = math.inf, None, 0
        self._conditions = Conditions(self._problem, self._tol)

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
        verdict = self._once_settled(verdict, state, final)
        if self.may_start_afresh and not final and verdict.error <= self._tol and self._is_needlessly_coarse(verdict):
            self.wants_a_fresh_start = True
            return dataclasses.replace(verdict, error=math.nextafter(self._tol, 1.0))
        return verdict

    def _is_needlessly_coarse(self, verdict: Verdict) -> bool:
        """The rounding of x grows with x, so it is no excuse where a start far away may have left x large."""
        allowed = self._tol * abs(verdict.objective or 0.0) + ROUNDING * DOUBLE * self._size_at_zero
        return verdict.gap is not None and verdict.gap > allowed

    def _once_settled(self, verdict: Verdict, state: State, final: bool) -> Verdict:
        """A Newton iterate that is proved is held back for a few looks, while the next could be plainly better."""
        if verdict.error <= self._tol:
            leaning = self.leans_on_rounding(verdict)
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

    def leans_on_rounding(self, verdict: Verdict) -> bool:
        """The allowance for rounding is a worst case. Away from an optimum of 0, another step often needs none."""
        size = abs(verdict.objective or 0.0)
        return verdict.gap is not None and self._tol * size < verdict.gap < _INFORMATIVE * size

    def _pins_x(self, state: State) -> bool:
        return self._residual(state, read(self._form, self._problem.pairs(state), False)) <= self._tol

    def _assess(self, state: State, pairs: Pairs, final: bool, inside_g: bool = True) -> Verdict:
        complete = state.newton and self._bounder.provable
        tol, reading = self._tol, read(self._form, pairs, complete)
        infeasibility = primal_residual(self._form, pairs.x, reading.images, self._problem.in_g if inside_g else ())
        infeasibility /= claims.FEASIBILITY
        if (other := self._problem.other_point(state)) is not None:
            reading = lower(reading, read(self._form, Pairs(other, pairs.points, pairs.duals), False))
        pairs, objective = reading.pairs, reading.objective
        verdict = Verdict(pairs.x, objective, None, math.inf, Details(pairs.duals), "", infeasibility)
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
        verdict.error, verdict.note = max(infeasibility, residual), _NO_PROOF if objective is None else ""
        if objective is not None and (final or residual <= tol or objective <= self._bounder.trivial.value):
            near = self._is_nearly_feasible(reading) if state.newton else self._is_time_to_correct(residual, tol)
            self._prove(verdict, reading, near and not final)
        if verdict.gap is None and verdict.error <= tol:
            self._test_without_proof(verdict, reading)
        return verdict

    def _test_without_proof(self, verdict: Verdict, reading: Reading) -> None:
        verdict.note = _NO_PROOF
        if not self._only_constraints:
            verdict.error = max(verdict.error, self._scrutiny.error(reading))
        if verdict.error > self._tol or self._feasibility is None:
            return
        x = self._feasibility.accepted(reading.pairs, self._iteration, proving=False)
        if x is None:
            verdict.error = verdict.infeasibility = 2 * self._tol
        elif x is not verdict.x:
            restored = primal(self._form.blocks, x, 0.0).objective
            verdict.x, verdict.objective = x, verdict.objective if restored == math.inf else restored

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
            return
        if bound.could_hide_a_ray and not self._diagnosis.bounded:
            self._diagnosis.seek_ray(reading.pairs)
            bound = bound if self._diagnosis.bounded else bounder.trivial
        if bound.value == -math.inf:
            verdict.error = max(min(verdict.error, 1.0), 2 * tol)
            return
        self._diagnosis.bounded = True
        # Missing a constraint can lower the objective by about its multiplier times the miss.
        verdict.gap = max(abs(objective - bound.value), 0.0 if bound is bounder.trivial else reading.gain)
        verdict.lower_bound, verdict.details.multipliers = bound.value, bound.multipliers
        error = verdict.gap / (abs(objective) + _TINY)
        verdict.error = max(error, verdict.infeasibility, math.nextafter(tol, 1.0))
        size = (
            reading.size + self._size_at_zero + (error > tol and size_of_constants(self._form.blocks, bound.minorants))
        )
        rounding = _WIDEST_ROUNDING * self._form.precision * size
        if verdict.infeasibility <= tol and (error <= tol or verdict.gap <= rounding):
            self._confirm(verdict, reading.pairs, bound)
        if verdict.infeasibility <= tol < verdict.error and self._has_vanished(verdict.gap, reading):
            # The rounding of an optimum of 0 is relative to nothing, until the entries that cost anything are 0.
            x, units = reading.pairs.x, self._form.column_units
            x = np.where(np.abs(x / units) <= _VANISHED * np.abs(x / units).max(), 0.0, x)
            self._confirm(verdict, Pairs(x, reading.pairs.points, reading.pairs.duals), bound)

    def _has_vanished(self, gap: float, reading: Reading) -> bool:
        """Whether the objective and the gap are rounding, beside the objective at another x of this size."""
        size = max(gap, abs(reading.objective or 0.0))
        if size > _WIDEST_ROUNDING * self._form.precision * self._size_at_zero > 0:
            return False
        form, units = self._form, self._form.column_units
        sizes = units * np.abs(reading.pairs.x / units).max()
        typical = dot(np.sqrt(form.curvature), sizes) ** 2 + dot(form.costs, sizes)
        return size <= _WIDEST_ROUNDING * form.precision * typical

    def _confirm(self, verdict: Verdict, pairs: Pairs, bound: Bound) -> None:
        """Put the proof to the check, with x made feasible first. Nothing else lets a bound pass."""
        x = pairs.x
        found = self._check(x, bound.multipliers)
        if found.lower_bound is None and found.is_feasible:
            self._bounder.estimates_rounding = False
        is_near = found.gap is not None and found.gap <= found.allowed_gap
        if self._feasibility is not None and (is_near or not found.is_feasible):
            restored = self._feasibility.accepted(pairs, self._iteration, found.point)
            if restored is None:
                verdict.error = verdict.infeasibility = max(verdict.error, 2 * self._tol)
                return
            if restored is not x:
                x, found = restored, self._check(restored, bound.multipliers)
                is_near = not found.fault
        if not is_near:
            verdict.error = max(verdict.error, 2 * self._tol)
            return
        assert found.gap is not None
        verdict.x, verdict.objective, verdict.gap = x, found.objective, found.gap
        verdict.lower_bound, verdict.error = (
            found.lower_bound,
            min(self._tol * found.gap / (found.allowed_gap or 1.0), self._tol),
        )
        verdict.note = AT_ROUNDING if found.gap > self._tol * abs(found.objective or 0.0) else ""
        verdict.details, verdict.infeasibility = Details(list(found.slopes), bound.multipliers, True), 0.0

    def checked(self, verdict: Verdict) -> Verdict:
        """The verdict with the figures that the check gives, in place of the estimates of a look that failed."""
        details = verdict.details
        if details.is_checked or not details.multipliers:
            return verdict
        with contextlib.suppress(NonFiniteError):
            found = self._check(verdict.x, details.multipliers)
            if found.gap is not None:
                return dataclasses.replace(
                    verdict,
                    objective=found.objective,
                    gap=found.gap,
                    lower_bound=found.lower_bound,
                    details=Details(list(found.slopes), details.multipliers, True),
                )
        return dataclasses.replace(verdict, gap=None, lower_bound=None, details=Details(details.duals))

    def _check(self, x: Array, multipliers: Sequence[Multiplier]) -> claims.Finding:
        for block in self._form.blocks:
            block.forget_scaled()
        return claims.optimality(self._form.blocks, x, multipliers, self._tol, ties=self._form.ties)

    @functools.cached_property
    def _size_at_zero(self) -> float:
        """Σ|fᵢ(0)|, which is the data's own scale; 0 if some term is not finite there, or may fail there."""
        if not self._bounder.provable or not all(block.term.has_value for block in self._form.blocks):
            return 0.0
        values = [value_off_domain(b.term, np.zeros(b.shape)) for b in self._form.blocks if not b.term.indicator]
        return sum(abs(value) for value in values if value < math.inf)

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        self._iteration = iteration
        self.finding = self._diagnosis.review(lambda: self._problem.complete_pairs(state), iteration, state.newton)
        self.wants_a_fresh_start |= self.may_start_afresh and self._diagnosis.has_stalled
        return None if self.finding is None else (self.finding.status, self.finding.cause)
