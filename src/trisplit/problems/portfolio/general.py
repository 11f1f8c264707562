"""Any goal as a sum of terms, run and proved as ``minimize`` would, with weights that meet the limits exactly."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit.certify.dual_bound import DualBoundSearch
from trisplit.engines.step import Step
from trisplit.problems.portfolio.conflicts import culprits, joined
from trisplit.problems.portfolio.goal import UNBOUNDED, Goal, Solution, UnboundedError
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.periods import Periods
from trisplit.problems.portfolio.quadratic import Quadratic, is_quadratic
from trisplit.problems.portfolio.repair import projected, snapped, up_to_cap
from trisplit.problems.portfolio.terms import Terms
from trisplit.solve.driver import Assessment, Termination, gap_between
from trisplit.solve.iterates import with_gradients
from trisplit.solve.options import Options
from trisplit.solve.plan import PROGRAM_REVIEW, SumPlan
from trisplit.solve.result import Status
from trisplit.solve.termination import Details, SumTermination

_SHARE = 0.25  # Of tol, for the sum itself. The rest is for the repair of the weights.
_IDENTIFIED = 1e-7  # A gap at which it is clear what binds, so that the active-set method can take over.
_ESTIMATE = 0.01  # An error at which it shows which periods matter.
_RESOLUTION = 1e-12  # Of the objective for a typical asset. Newton's steps on a lifted sum resolve no less.
_ROUGH = 0.3  # The tol of a round that only finds where to begin.
_LONGEST = 10  # Of Σ|w|. Positions that run away must not excuse a gap.
_SPARE_STEPS = 40
_SLACK = 1e-6  # A row this far from its limit does not bind, whatever is left of its multiplier.


class _Round:
    """The sum for one working set of periods, with its own plan and stopping test."""

    def __init__(self, goal: Goal, limits: Limits, options: Options, is_estimate: bool) -> None:
        self.terms, self.is_estimate = Terms(goal, limits), is_estimate
        self.options = dataclasses.replace(options, tol=_ROUGH) if is_estimate else options
        self.plan = SumPlan(self.terms.problem, self.options)
        self.termination = SumTermination(
            self.terms.problem, self.plan.kkt, self.options, feasible=not any(t.constrains for t in goal.extra)
        )

    def steps(self, weights: Array) -> Iterator[Step]:
        return self.plan.steps(self.terms.pad(weights), is_known_program=True)


class General(Termination):
    """``inside`` meets the limits, and the goal's cap if it has one."""

    first_test, patience = PROGRAM_REVIEW + 1, SumTermination.patience

    def __init__(self, goal: Goal, limits: Limits, options: Options, inside: Array, start: Array | None) -> None:
        self._goal, self._limits, self._tol, self._inside = goal, limits, options.tol, inside
        self._quadratic = (
            Quadratic(goal, limits, options, lambda: inside) if is_quadratic(goal) and options.method is None else None
        )
        least = _IDENTIFIED if self._quadratic else 0.0
        self._options = dataclasses.replace(options, tol=max(_SHARE * options.tol, least))
        self._periods, self._start = Periods(goal, limits, start), inside if start is None else start
        self._round, self._outgrown = self._new_round(), False
        self._least_error = math.inf

    def _new_round(self) -> _Round:
        return _Round(self._periods.relaxed(), self._limits, self._options, self._periods.is_estimate)

    @property
    def roles(self) -> str:
        return self._round.plan.roles()

    def weights_in(self, x: Array) -> Array:
        return x[: len(self._inside)]

    def steps(self, enough: float) -> Iterator[Step]:
        """They end soon after the error is below ``enough``, if a finer tol was only a wish."""
        current, spare = self._round, _SPARE_STEPS
        while True:
            for step in current.steps(self._start):
                self._round, self._outgrown = current, False
                yield step
                if (spare := spare - (self._least_error <= enough)) < 0:
                    return
                if self._outgrown:
                    break
            current = self._new_round()

    def _candidates(self, weights: Array, final: bool) -> Iterator[Array]:
        limits, benchmarks = self._limits, [measure.benchmark for measure in self._goal.risks]
        repairs: list[Callable[[], Array | None]] = [
            lambda: projected(limits, *snapped(limits, weights, benchmarks)),
            lambda: projected(limits, weights),
            lambda: self._inside if final else None,
        ]
        for point in (repair() for repair in repairs):
            for cap in self._goal.caps if point is not None else ():
                point = up_to_cap(limits, cap, self._inside, point)[0]  # type: ignore[arg-type]
            yield from [] if point is None else [point]

    def _rounding(self, weights: Array) -> float:
        goal, length = self._goal, float(np.clip(np.abs(weights).sum(), 1.0, _LONGEST))
        risks = sum(weight * measure.scale * length**measure.degree for measure, weight in goal.risks.items())
        return _RESOLUTION * (risks + length * float(np.abs(goal.linear).max() + goal.costs.max(initial=0)))

    def _binding_only(self, multipliers: Array, weights: Array) -> Array:
        limits = self._limits
        levels = np.array([limits.level(index, weights) for index in range(len(multipliers))])
        return np.where(
            np.abs(np.where(multipliers > 0, limits.most, limits.least) - levels) < _SLACK, multipliers, 0.0
        )

    def _solution(self, weights: Array, inner: Assessment | None) -> Solution:
        objective, zeros = self._goal.value(self._limits, weights), np.zeros(len(self._limits.least))
        if inner is None:
            return Solution(weights, objective, math.inf, self._rounding(weights), zeros, 0 * weights, proved=False)
        inner = self._round.termination.checked(inner)
        multipliers, at_bounds, at_caps = self._round.terms.multipliers(inner.details.duals)
        if inner.lower_bound is not None:
            gap = gap_between(objective, inner.lower_bound, self._rounding(weights) + (inner.gap or 0.0))
        else:
            gap = inner.error * abs(objective) if inner.error <= self._options.tol else math.inf
        multipliers = self._binding_only(multipliers, weights)
        return Solution(
            weights, objective, gap, self._rounding(weights), multipliers, at_bounds, at_caps, inner.gap is not None
        )

    def fallback(self) -> Solution:
        return self._quadratic.fallback() if self._quadratic else self._solution(self._inside, None)

    def _near_zero(self, step: Step, inner: Assessment) -> Assessment | None:
        """Nothing is relative to an optimum of 0, as at the benchmark itself, so there the bound is sought directly."""
        weights, current = self.weights_in(inner.x), self._round
        resolution, bound_search = self._rounding(weights), DualBoundSearch(current.plan.kkt)
        if not (bound_search.provable and abs(self._goal.value(self._limits, weights)) < resolution / self._tol):
            return None
        iterate = with_gradients(current.terms.problem, step)
        bound = bound_search.bound(iterate, self._goal.value(self._limits, weights) - resolution, True)
        outside = any(term.indicator and term.value_at(weights) for term in self._goal.extra)
        if bound.value == -math.inf or outside:
            return None
        details = Details([each.y for each in bound.multipliers], bound.multipliers)
        found = current.termination.checked(Assessment(inner.x, None, None, 0.0, details))
        return None if found.gap is None else found

    def assess(self, step: Step, final: bool) -> Assessment:
        current = self._round
        inner = current.termination.assess(step, final)
        if step.is_second_order and inner.error > current.options.tol:
            inner = self._near_zero(step, inner) or inner
        assessment = Assessment(None, None, None, max(inner.error, 2 * self._tol))
        is_done = inner.error <= current.options.tol
        # A program's first test comes only when it is all but solved.
        is_near = step.is_second_order and (current.terms.problem.form.is_quadratic_program or inner.error <= _ESTIMATE)
        if (is_done or is_near) and not final and self._periods.widen(self.weights_in(inner.x)):
            self._outgrown, self._start = True, self.weights_in(inner.x)
        if not final and (self._outgrown or not is_done):
            return assessment
        for weights in self._candidates(self.weights_in(inner.x), final):
            found = self._solution(weights, None if current.is_estimate else inner)
            if self._quadratic and not final:
                exact = self._quadratic.polished(weights, found.multipliers)
                found = exact if exact is not None and exact.gap <= max(found.gap, 2 * exact.rounding) else found
            if assessment.x is None or found.error(self._tol) < assessment.error:
                assessment = found.assessment(self._tol)
            if assessment.error <= self._tol or final:
                break
        if any(term.constrains for term in self._goal.extra):
            assessment.error, assessment.infeasibility = max(assessment.error, inner.infeasibility), inner.infeasibility
        assessment.note, self._least_error = inner.note, min(self._least_error, assessment.error)
        return assessment

    def diagnose(self, step: Step, iteration: int) -> tuple[Status, str] | None:
        ending, finding = self._round.termination.diagnose(step, iteration), self._round.termination.finding
        if finding is not None and finding.ray is not None:
            raise UnboundedError(UNBOUNDED)
        if finding is not None and finding.multipliers:
            multipliers, at_bounds, at_caps = self._round.terms.multipliers([each.y for each in finding.multipliers])
            others = culprits(self._limits, multipliers, at_bounds) + [kind for kind, price in at_caps.items() if price]
            raise InfeasibleError(f"the constraints in extra conflict with {joined(others)}, or with each other")
        return ending
