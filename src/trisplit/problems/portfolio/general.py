"""Any goal as a sum of terms, run and proved as ``minimize`` would, with weights that meet the limits exactly."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, ROUNDING, dot
from trisplit.methods.splitting import State
from trisplit.newton.finish import Plan
from trisplit.problems.portfolio.conflicts import culprits, joined
from trisplit.problems.portfolio.goal import Goal, Solution, UnboundedError
from trisplit.problems.portfolio.lifting import Hinges, Lifting
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Polyhedral
from trisplit.problems.portfolio.quadratic import Quadratic, is_quadratic
from trisplit.problems.portfolio.repair import projected, snapped, up_to_cap
from trisplit.solver.driver import Judge, Verdict
from trisplit.solver.judge import SumJudge
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.solver.result import Status
from trisplit.solver.running import Course
from trisplit.terms.base import added
from trisplit.terms.decomposition import summands
from trisplit.terms.entrywise import L1
from trisplit.terms.sets import Box

_SHARE = 0.25  # Of tol, for the sum itself. The rest is for the repair of the weights.
_IDENTIFIED = 1e-7  # A gap at which it is clear what binds, so that pivoting can take over.
_SLACK = 1e-6  # A row this far from its limit does not bind, whatever is left of its multiplier.
_FIRST_REVIEW = 4  # Evaluations. The splitting hardly ever finishes a linear program, so they only set the scales.


class _Sum:
    """The terms of a goal, and the way back from their multipliers."""

    def __init__(self, goal: Goal, limits: Limits) -> None:
        lifting, count, size = Lifting(limits.lower, limits.upper, goal.linear), len(limits.rows), len(limits.lower)
        self._size, self._count, self._limits = size, count, len(limits.least)
        self._rows = lifting.add(Box(limits.least[:count], limits.most[:count]).of, {0: limits.rows})
        self._distances: dict[int, int] = {}
        for index, kink, cost in zip(range(count, len(limits.least)), limits.kinks, goal.costs):
            if cost.any():
                lifting.separable.append(lambda pad, kink=kink, cost=cost: L1(pad(cost), pad(kink)))  # type: ignore[misc]
            if limits.most[index] < math.inf:
                # The budget fixes purchases less sales, so the purchases alone tell the distance.
                purchases = Hinges(None, {0: scipy.sparse.eye_array(size)}, kink, 2.0)
                self._distances[index] = lifting.cap(purchases, limits.most[index] + limits.budget - kink.sum())
        risks, self._caps = dict(goal.risks), {}
        for cap in goal.caps:
            assert isinstance(cap.measure, Polyhedral)
            self._caps[cap.kind] = lifting.cap(cap.measure.hinges(lifting), cap.most, risks.pop(cap.measure, 0.0))
        for measure, weight in risks.items():
            measure.add_to(lifting, weight)
        self._terms, self.pad = lifting.terms(), lifting.pad
        extra = [term if lifting.size == size else term.on(slice(size)) for term in goal.extra]
        self.problem = Problem(added([*self._terms, *extra]), (lifting.size,))

    def multipliers(self, duals: list[Array]) -> tuple[Array, Array, dict[str, float]]:
        """Of the rows and distances, the bounds, and the caps."""
        known = dict(self.problem.multipliers(duals))

        def of(place: int) -> Array:
            return known[summands(self._terms[place])[0]]

        multipliers = np.zeros(self._limits)
        multipliers[: self._count] = of(self._rows)
        for index, place in self._distances.items():
            multipliers[index] = price = max(of(place)[0], 0.0)
            multipliers[0] += price  # Twice the purchases are Σ|w − kink| + Σw, less a constant.
        return (
            multipliers,
            of(0)[: self._size],
            {kind: max(float(of(place)[0]), 0.0) for kind, place in self._caps.items()},
        )


class General(Judge):
    """``inside`` meets the limits, and the goal's cap if it has one."""

    patience = SumJudge.patience

    def __init__(self, goal: Goal, limits: Limits, options: Options, inside: Array) -> None:
        self._goal, self._limits, self._tol, self._inside = goal, limits, options.tol, inside
        self._quadratic = Quadratic(goal, limits, options, lambda: inside) if is_quadratic(goal) else None
        tol = max(_SHARE * options.tol, _IDENTIFIED if self._quadratic else 0.0)
        self._options, self._sum = dataclasses.replace(options, tol=tol), _Sum(goal, limits)
        self._course = Course(self._sum.problem, self._options)
        self._judge = SumJudge(self._sum.problem, self._course.algebra, self._options)
        self.first_look = _FIRST_REVIEW + 1

    @property
    def split(self) -> str:
        return self._course.formulation.describe()

    def weights_in(self, x: Array) -> Array:
        return x[: len(self._inside)]

    def states(self, start: Array | None) -> Iterator[State]:
        options, x = self._options, self._sum.pad(self._inside if start is None else start)
        is_program = self._sum.problem.form.has_only_corners
        plan = Plan(options.tol, _FIRST_REVIEW, certain=True) if is_program else Plan(options.tol)
        return self._course.states(x, None, plan if options.method is None else None)

    def _candidates(self, weights: Array, final: bool) -> Iterator[Array]:
        limits = self._limits
        repairs: list[Callable[[], Array | None]] = [
            lambda: projected(limits, *snapped(limits, weights)),
            lambda: projected(limits, weights),
            lambda: self._inside if final else None,
        ]
        for point in (repair() for repair in repairs):
            for cap in self._goal.caps if point is not None else ():
                point = up_to_cap(limits, cap, self._inside, point)[0]  # type: ignore[arg-type]
            yield from [] if point is None else [point]

    def _rounding(self, weights: Array) -> float:
        length = float(np.abs(weights).sum())
        risks = sum(weight * measure.scale * length**measure.degree for measure, weight in self._goal.risks.items())
        return (
            ROUNDING * DOUBLE * (risks + dot(np.abs(self._goal.linear) + self._goal.costs.sum(axis=0), np.abs(weights)))
        )

    def _binding_only(self, multipliers: Array, weights: Array) -> Array:
        limits = self._limits
        levels = np.array([limits.level(index, weights) for index in range(len(multipliers))])
        return np.where(
            np.abs(np.where(multipliers > 0, limits.most, limits.least) - levels) < _SLACK, multipliers, 0.0
        )

    def _solution(self, weights: Array, inner: Verdict | None) -> Solution:
        objective, zeros = self._goal.value(self._limits, weights), np.zeros(len(self._limits.least))
        if inner is None:
            return Solution(weights, objective, math.inf, self._rounding(weights), zeros, 0 * weights, proved=False)
        multipliers, at_bounds, at_caps = self._sum.multipliers(inner.details.duals)
        if inner.gap is not None and inner.objective is not None:
            gap = max(objective - inner.objective + inner.gap, 0.0) + 4 * DOUBLE * abs(objective)
        else:
            gap = inner.error * abs(objective) if inner.error <= self._options.tol else math.inf
        multipliers = self._binding_only(multipliers, weights)
        return Solution(
            weights, objective, gap, self._rounding(weights), multipliers, at_bounds, at_caps, inner.gap is not None
        )

    def fallback(self) -> Solution:
        return self._quadratic.fallback() if self._quadratic else self._solution(self._inside, None)

    def assess(self, state: State, final: bool) -> Verdict:
        inner = self._judge.assess(state, final)
        verdict = Verdict(None, inner.objective, inner.gap, max(inner.error, 2 * self._tol))
        if not (final or inner.error <= self._options.tol):
            return verdict
        for weights in self._candidates(self.weights_in(inner.x), final):
            found = self._solution(weights, inner)
            if self._quadratic and not final:
                exact = self._quadratic.polished(weights, found.multipliers)
                found = exact if exact is not None and exact.gap <= max(found.gap, 2 * exact.rounding) else found
            if verdict.x is None or found.error(self._tol) < verdict.error:
                verdict = found.verdict(self._tol)
            if verdict.error <= self._tol or final:
                break
        if any(term.constrains for term in self._goal.extra):
            verdict.error, verdict.infeasibility = max(verdict.error, inner.infeasibility), inner.infeasibility
        verdict.note = inner.note
        return verdict

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        ending, finding = self._judge.diagnose(state, iteration), self._judge.finding
        if finding is not None and finding.ray is not None:
            raise UnboundedError("the objective improves without end as positions grow; set bounds or leverage")
        if finding is not None and finding.duals is not None:
            if not any(term.constrains for term in self._goal.extra):
                return None  # A portfolio is known that meets the limits, so they conflict only by rounding.
            multipliers, at_bounds, at_caps = self._sum.multipliers(finding.duals)
            others = culprits(self._limits, multipliers, at_bounds) + [kind for kind, price in at_caps.items() if price]
            raise InfeasibleError(f"the constraints in extra conflict with {joined(others)}, or with each other")
        return ending
