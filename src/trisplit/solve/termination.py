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
from trisplit.certify.dual_bound import Bound, DualBoundSearch
from trisplit.certify.evaluation import Evaluation, better, evaluate, primal_residual
from trisplit.certify.kkt_residuals import KKTResiduals
from trisplit.certify.safeguards import Safeguards
from trisplit.check import claims
from trisplit.check.bounds import Multiplier, primal, size_of_constants
from trisplit.engines.splitting.engine import Splitting
from trisplit.engines.step import Step
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.clock import CALL
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.solve.diagnosis import Diagnosis, Finding
from trisplit.solve.driver import AT_ROUNDING, Assessment, Termination
from trisplit.solve.feasibility import Feasibility
from trisplit.solve.iterates import point_of_f, primal_dual, with_gradients
from trisplit.solve.options import Options
from trisplit.solve.result import Status
from trisplit.terms.function import value_off_domain

_VANISHED = 1e-9  # When x has shrunk by this much, 0 is tried in its place: nothing is relative to that.
# A gap of tol pins x only to about √tol. Where a sweep takes less than this, the run also waits for the KKT
# conditions, which pin x to about tol.
_CHEAP_SWEEP = 100 * CALL
_MOST_HELD, _PINNING_GAP = 3, 1e-3
_NEARLY = 10  # A second-order iterate whose primal residual is worth this many times tol is too far off for a proof.
# After a failed correction the next waits for the KKT residual to fall by this factor, down to this share of tol.
_BACK_OFF, _LAST_CORRECTION = 1.5, 1e-3
_INFORMATIVE = 0.1  # A relative gap below this is closing without any correction.
_CORRECTION_SHARE, _CORRECTION_SOLVES = 0.25, 3
_LATE_TEST = 10  # A large problem's tests are dear, and from a cold start the first few cannot pass.
_WIDEST_ROUNDING = 1e5  # In units of the precision, beside the objective's parts. A larger gap is not worth checking.
_TINY = 1e-300
_NO_PROOF = " This is no proof: a term lacks its value or conjugate, so the stop rests on the optimality conditions."


@dataclass(slots=True)
class Details:
    """``multipliers`` prove the assessment's bound, if it has one. ``duals`` are the iterate's, or else the same."""

    duals: list[Array]
    multipliers: Sequence[Multiplier] = ()
    is_checked: bool = False


class SumTermination(Termination):
    patience = 1.0

    def __init__(self, problem: Problem, kkt: KKTChoice, options: Options, *, feasible: bool = False) -> None:
        """``feasible`` says that the caller makes its own feasible points, and wants only the bound."""
        self._problem, self._form, self._kkt, self._tol = problem, problem.form, kkt, options.tol
        atoms = self._form.atoms
        self._only_constraints = all(atom.term.indicator for atom in atoms)
        self._bound_search, self._kkt_residuals = DualBoundSearch(kkt), KKTResiduals(problem, options.tol)
        self._safeguards = Safeguards(problem, options.tol)
        self._diagnosis = Diagnosis(self._form, options, feasible)
        self._feasibility = None if feasible else Feasibility(kkt, problem.exact_domain, self._diagnosis, self._tol)
        self._largest = 0.0
        self._next_correction = math.inf
        self._cheap, self._iteration = self._form.sweep_cost < _CHEAP_SWEEP, 0
        self.first_test = 1 if self._cheap or options.warm_start is not None else _LATE_TEST
        self._held: Assessment | None = None
        self._tests_held, self._is_interior = 0, False
        self.finding: Finding | None = None
        self.may_start_afresh = self.wants_a_fresh_start = False

    def start_afresh(self) -> None:
        self.may_start_afresh = self.wants_a_fresh_start = False
        self._next_correction, self._held, self._tests_held = math.inf, None, 0
        self._kkt_residuals = KKTResiduals(self._problem, self._tol)

    def assess(self, step: Step, final: bool) -> Assessment:
        iterate, self._is_interior = primal_dual(self._problem, step), step.is_balanced
        assessment = self._assess(step, iterate, final)
        length = max(norm(iterate.x), 0.0 if step.is_second_order else norm(step.unscale(step.w)))
        self._largest = max(self._largest, length)
        if assessment.error > self._tol and 0 < norm(iterate.x) < _VANISHED * self._largest:
            try:
                at_zero = self._assess(
                    step, PrimalDual(np.zeros_like(iterate.x), iterate.points, iterate.duals), final, False
                )
                assessment = at_zero if at_zero.error <= self._tol else assessment
            except NonFiniteError:
                pass
        self._diagnosis.note(assessment)
        assessment = self._once_settled(assessment, step, final)
        if (
            self.may_start_afresh
            and not final
            and assessment.error <= self._tol
            and self._is_needlessly_coarse(assessment)
        ):
            self.wants_a_fresh_start = True
            return dataclasses.replace(assessment, error=math.nextafter(self._tol, 1.0))
        return assessment

    def _is_needlessly_coarse(self, assessment: Assessment) -> bool:
        """The rounding of x grows with x, so it is no excuse where a start far away may have left x large."""
        allowed = self._tol * abs(assessment.objective or 0.0) + ROUNDING * DOUBLE * self._size_at_zero
        return assessment.gap is not None and assessment.gap > allowed

    def _once_settled(self, assessment: Assessment, step: Step, final: bool) -> Assessment:
        """A second-order iterate that is proved is held back a few tests, while the next could be plainly better."""
        if assessment.error <= self._tol:
            leaning = self.leans_on_rounding(assessment)
            if self._held is None or not leaning or (assessment.gap or 0.0) < (self._held.gap or math.inf):
                self._held = assessment
            if not step.is_second_order or final or self._tests_held >= _MOST_HELD:
                return self._held
            if not leaning and (not self._cheap or self._pins_x(step, assessment)):
                return assessment
        if self._held is None:
            return assessment
        self._tests_held += 1
        if self._tests_held > _MOST_HELD or final or not step.is_second_order:
            return self._held
        return dataclasses.replace(self._held, error=math.nextafter(self._tol, 1.0))

    def holds_a_proof(self) -> bool:
        return self._held is not None

    def leans_on_rounding(self, assessment: Assessment) -> bool:
        """The allowance for rounding is a worst case. Away from an optimum of 0, another step often needs none."""
        size = abs(assessment.objective or 0.0)
        return assessment.gap is not None and self._tol * size < assessment.gap < _INFORMATIVE * size

    def _pins_x(self, step: Step, assessment: Assessment) -> bool:
        if step.is_balanced:  # Its residuals are 0, and all its error is in the gap.
            return assessment.error <= _PINNING_GAP * self._tol
        return self._residual(step, evaluate(self._form, primal_dual(self._problem, step), False)) <= self._tol

    def _assess(self, step: Step, iterate: PrimalDual, final: bool, inside_g: bool = True) -> Assessment:
        complete = step.is_second_order and self._bound_search.provable
        tol, evaluation = self._tol, evaluate(self._form, iterate, complete)
        infeasibility = primal_residual(
            self._form, iterate.x, evaluation.images, self._problem.in_g if inside_g else ()
        )
        infeasibility /= claims.FEASIBILITY
        if (other := point_of_f(self._problem, step)) is not None:
            evaluation = better(
                evaluation, evaluate(self._form, PrimalDual(other, iterate.points, iterate.duals), False)
            )
        iterate, objective = evaluation.iterate, evaluation.objective
        assessment = Assessment(iterate.x, objective, None, math.inf, Details(iterate.duals), "", infeasibility)
        if objective is not None and not math.isfinite(objective):
            return assessment
        if infeasibility > tol and not final:
            assessment.error = infeasibility
            return assessment
        if self._bound_search.provable and objective is not None and (step.is_second_order or not self._cheap):
            self._prove_first(assessment, evaluation, step, final)
            return assessment
        residual = self._residual(step, evaluation)
        self._safeguards.note(evaluation)
        assessment.error, assessment.note = max(infeasibility, residual), _NO_PROOF if objective is None else ""
        if objective is not None and (final or residual <= tol or objective <= self._bound_search.trivial.value):
            near = (
                self._is_nearly_feasible(evaluation)
                if step.is_second_order
                else self._is_time_to_correct(residual, tol)
            )
            self._prove(assessment, evaluation, near and not final)
        if assessment.gap is None and assessment.error <= tol:
            self._test_without_proof(assessment, evaluation)
        return assessment

    def _test_without_proof(self, assessment: Assessment, evaluation: Evaluation) -> None:
        assessment.note = _NO_PROOF
        if not self._only_constraints:
            assessment.error = max(assessment.error, self._safeguards.error(evaluation))
        if assessment.error > self._tol or self._feasibility is None:
            return
        x = self._feasibility.accepted(evaluation.iterate, self._iteration, proving=False)
        if x is None:
            assessment.error = assessment.infeasibility = 2 * self._tol
        elif x is not assessment.x:
            # The conditions were tested where x was, so the move counts as an error.
            restored, scaling = primal(self._form.atoms, x, 0.0).objective, self._form.column_scaling
            if restored is not None and assessment.objective is not None and restored < math.inf:
                moved = abs(restored - assessment.objective) / (evaluation.size + _TINY)
                assessment.objective = restored
            else:
                moved = norm((x - assessment.x) / scaling) / (norm(x / scaling) + _TINY)
            assessment.x, assessment.error = x, max(assessment.error, 0.0 if self._only_constraints else moved)

    def _residual(self, step: Step, evaluation: Evaluation) -> float:
        return 0.0 if self._only_constraints else self._kkt_residuals.error(step, evaluation)

    def _prove_first(self, assessment: Assessment, evaluation: Evaluation, step: Step, final: bool) -> None:
        """Go by the gap alone. The KKT residual only says when a correction is worth its cost."""
        factorised = step.is_second_order and self._kkt.chosen is not None and not step.is_balanced
        self._prove(assessment, evaluation, factorised and not final and self._is_nearly_feasible(evaluation))
        if factorised or step.is_balanced or final or assessment.error <= self._tol:
            return
        cheap = self._correction_is_cheap()
        if assessment.error < _INFORMATIVE and not cheap:
            return
        residual = self._residual(step, evaluation)
        if self._is_time_to_correct(residual, math.sqrt(self._tol) if cheap else self._tol):
            self._prove(assessment, evaluation, True)
        if assessment.error >= _INFORMATIVE:
            assessment.error = max(residual, 2 * self._tol)

    def _is_nearly_feasible(self, evaluation: Evaluation) -> bool:
        slack = self._tol * abs(evaluation.objective or 0.0) + ROUNDING * self._form.precision * evaluation.size
        return evaluation.mismatch <= _NEARLY * slack

    def _correction_is_cheap(self) -> bool:
        """Beside the run so far."""
        budget = _CORRECTION_SHARE * self._iteration * Splitting.step_cost(self._form)
        return self._kkt.cost_of(_CORRECTION_SOLVES) < budget

    def _is_time_to_correct(self, residual: float, needed: float) -> bool:
        if residual > min(needed, self._next_correction):
            return False
        self._next_correction = max(residual / _BACK_OFF, _LAST_CORRECTION * self._tol)
        return True

    def _prove(self, assessment: Assessment, evaluation: Evaluation, correct: bool) -> None:
        tol, bound_search, objective = self._tol, self._bound_search, evaluation.objective
        assert objective is not None
        wanted = objective - tol * abs(objective)
        bound = bound_search.bound(evaluation.iterate, wanted, correct)
        if not bound_search.provable and bound.value < wanted and (assessment.error <= tol or bound.value == -math.inf):
            return
        if bound.could_hide_a_ray and not self._diagnosis.bounded:
            self._diagnosis.seek_ray(evaluation.iterate)
            bound = bound if self._diagnosis.bounded else bound_search.trivial
        if bound.value == -math.inf:
            assessment.error = max(min(assessment.error, 1.0), 2 * tol)
            return
        self._diagnosis.bounded = True
        # Missing a constraint can lower the objective by about its multiplier times the primal residual.
        assessment.gap = max(abs(objective - bound.value), 0.0 if bound is bound_search.trivial else evaluation.gain)
        assessment.lower_bound, assessment.details.multipliers = bound.value, bound.multipliers
        error = assessment.gap / (abs(objective) + _TINY)
        assessment.error = max(error, assessment.infeasibility, math.nextafter(tol, 1.0))
        size = (
            evaluation.size
            + self._size_at_zero
            + (error > tol and size_of_constants(self._form.atoms, bound.minorants))
        )
        rounding = _WIDEST_ROUNDING * self._form.precision * size
        if assessment.infeasibility <= tol and (error <= tol or assessment.gap <= rounding):
            self._confirm(assessment, evaluation.iterate, bound)
        if assessment.infeasibility <= tol < assessment.error and self._has_vanished(assessment.gap, evaluation):
            # The rounding of an optimum of 0 is relative to nothing, until the entries that cost anything are 0.
            x, scaling = evaluation.iterate.x, self._form.column_scaling
            x = np.where(np.abs(x / scaling) <= _VANISHED * np.abs(x / scaling).max(), 0.0, x)
            self._confirm(assessment, PrimalDual(x, evaluation.iterate.points, evaluation.iterate.duals), bound)

    def _has_vanished(self, gap: float, evaluation: Evaluation) -> bool:
        """Whether the objective and the gap are rounding, beside the objective at another x of this size."""
        size = max(gap, abs(evaluation.objective or 0.0))
        if size > _WIDEST_ROUNDING * self._form.precision * self._size_at_zero > 0:
            return False
        form, scaling = self._form, self._form.column_scaling
        sizes = scaling * np.abs(evaluation.iterate.x / scaling).max()
        typical = dot(np.sqrt(form.curvature), sizes) ** 2 + dot(form.costs, sizes)
        return size <= _WIDEST_ROUNDING * form.precision * typical

    def _confirm(self, assessment: Assessment, iterate: PrimalDual, bound: Bound) -> None:
        """Put the proof to the check, with x made feasible first. Nothing else lets a bound pass."""
        x = iterate.x
        found = self._check(x, bound.multipliers)
        if found.lower_bound is None and found.is_feasible:
            self._bound_search.estimates_rounding = False
        is_near = found.gap is not None and found.gap <= found.allowed_gap
        if self._feasibility is not None and (is_near or not found.is_feasible):
            restored = self._feasibility.accepted(iterate, self._iteration, found.point, is_interior=self._is_interior)
            if restored is None:
                assessment.error = assessment.infeasibility = max(assessment.error, 2 * self._tol)
                return
            if restored is not x:
                x, found = restored, self._check(restored, bound.multipliers)
                is_near = not found.fault
        if not is_near:
            assessment.error = max(assessment.error, 2 * self._tol)
            return
        assert found.gap is not None
        assessment.x, assessment.objective, assessment.gap = x, found.objective, found.gap
        assessment.lower_bound, assessment.error = (
            found.lower_bound,
            min(self._tol * found.gap / (found.allowed_gap or 1.0), self._tol),
        )
        assessment.note = AT_ROUNDING if found.gap > self._tol * abs(found.objective or 0.0) else ""
        assessment.details, assessment.infeasibility = Details(list(found.slopes), bound.multipliers, True), 0.0

    def checked(self, assessment: Assessment) -> Assessment:
        """The assessment with the figures that the check gives, in place of the estimates of a test that failed."""
        details = assessment.details
        if details.is_checked or not details.multipliers:
            return assessment
        with contextlib.suppress(NonFiniteError):
            found = self._check(assessment.x, details.multipliers)
            if found.gap is not None:
                return dataclasses.replace(
                    assessment,
                    objective=found.objective,
                    gap=found.gap,
                    lower_bound=found.lower_bound,
                    details=Details(list(found.slopes), details.multipliers, True),
                )
        return dataclasses.replace(assessment, gap=None, lower_bound=None, details=Details(details.duals))

    def _check(self, x: Array, multipliers: Sequence[Multiplier]) -> claims.Finding:
        for atom in self._form.atoms:
            atom.forget_scaled()
        return claims.optimality(self._form.atoms, x, multipliers, self._tol, ties=self._form.ties)

    @functools.cached_property
    def _size_at_zero(self) -> float:
        """Σ|fᵢ(0)|, which is the data's own scale; 0 if some term is not finite there, or may fail there."""
        if not self._bound_search.provable or not all(atom.term.has_value for atom in self._form.atoms):
            return 0.0
        values = [value_off_domain(b.term, np.zeros(b.shape)) for b in self._form.atoms if not b.term.indicator]
        return sum(abs(value) for value in values if value < math.inf)

    def diagnose(self, step: Step, iteration: int) -> tuple[Status, str] | None:
        self._iteration = iteration
        self.finding = self._diagnosis.review(
            lambda: with_gradients(self._problem, step), iteration, step.is_second_order
        )
        self.wants_a_fresh_start |= self.may_start_afresh and self._diagnosis.has_stalled
        return None if self.finding is None else (self.finding.status, self.finding.cause)
