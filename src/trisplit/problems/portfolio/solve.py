"""The runs behind one answer: which formulation each goal takes, and how they ended."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from trisplit._checks import Array
from trisplit._errors import InfeasibleError, OutOfTimeError
from trisplit.engines.active_set.pivots import CONFLICT
from trisplit.engines.splitting.map import SPLITTING
from trisplit.engines.step import Step
from trisplit.linalg.clock import Clock
from trisplit.problems.portfolio.caps import under_cap
from trisplit.problems.portfolio.conflicts import apart, culprits, feasible_point, joined
from trisplit.problems.portfolio.general import General
from trisplit.problems.portfolio.goal import UNBOUNDED, Cap, Goal, Solution, UnboundedError
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.quadratic import Quadratic, is_quadratic
from trisplit.solve.driver import Run, Termination, drive
from trisplit.solve.options import Options
from trisplit.solve.result import Record, Status
from trisplit.solve.views import viewed
from trisplit.terms.quadratics import SquaredL2
from trisplit.terms.thresholds import project_capped_simplex

_EXACT = 1e-11  # The tol of a solve that decides whether a limit can be met.
_STEPS_ASIDE = 800
_GRACE = 0.5  # Seconds past the time limit in which a portfolio within the limits is still sought.
_CLEAR_SLOPE = 1e-9  # Of the largest mean. A gentler one may be rounding.
_RUNAWAY = 1e6  # Positions beyond this have lost the digits that the limits need.
_RIDGES = np.logspace(-1, -9, 5)
_ENOUGH = 0.3  # Of tol. A run that aims at less does not struggle on beyond this.
_PART = 0.02  # Of tol, for a solve whose bound is only part of the answer's.
_NONE_FOUND = (
    "Found no portfolio within the limits before the time limit or max_iter; these meet only bounds and budget"
)


class Solver:
    def __init__(self, options: Options, start: Array | None = None) -> None:
        self.options, self._start, self.roles = options, start, Quadratic.roles
        self._is_aside = False
        self.history: list[Record] = []
        self.last: Run | None = None
        self.failure: Run | None = None
        self._safest: tuple[Limits | None, dict[tuple[Cap, ...], Solution]] = None, {}

    @property
    def halted(self) -> bool:
        return self.failure is not None and self.failure.status is not Status.MAX_ITER

    def interrupt(self) -> None:
        self.failure = Run(Status.STOPPED, "Interrupted", [], interrupted=True)

    def out_of_time(self, goal: Goal, limits: Limits) -> Solution:
        """What is left to give when no portfolio within the limits was found in time."""
        self.failure = Run(self.failure.status if self.failure else Status.TIME_LIMIT, _NONE_FOUND, [])
        size = len(limits.lower)
        weights = project_capped_simplex(np.full(size, limits.budget / size), limits.lower, limits.upper, limits.budget)
        prices = np.zeros(len(limits.least))
        return Solution(weights, goal.value(limits, weights), math.inf, 0.0, prices, 0 * weights, proved=False)

    def exactly(self, goal: Goal, limits: Limits, near: Solution | None = None) -> Solution:
        return self.aside(goal, limits, near, _EXACT)

    def aside(self, goal: Goal, limits: Limits, near: Solution | None, tol: float) -> Solution:
        """For what shows whether limits can be met. There is no answer without it, so it may overrun a little."""
        clock = self.options.clock
        limit = clock.limit if clock.limit is None or self._is_aside else clock.limit + _GRACE
        solver = Solver(Options(tol=tol, max_iter=_STEPS_ASIDE, clock=Clock(limit, clock.started)))
        solver._is_aside = True
        found = solver.solve(goal, limits, near)
        if solver.failure is not None and solver.failure.status is Status.TIME_LIMIT:
            raise OutOfTimeError
        if solver.failure is not None and solver.failure.interrupted:
            raise KeyboardInterrupt
        return found

    def inside(self, limits: Limits, near: Array | None = None) -> Array:
        if limits.inside is None:
            limits.inside = feasible_point(limits, near, self.exactly)
        return limits.inside

    def drive(self, termination: Termination, steps: Iterator[Step], options: Options) -> Run:
        run, done = drive(steps, termination, options), len(self.history)
        self.history += [r._replace(iteration=done + r.iteration) for r in run.history] if done else run.history
        self.last = run
        if SPLITTING in [r.engine for r in run.history] and isinstance(termination, Quadratic | General):
            self.roles = termination.roles
        return run

    def _run(
        self, goal: Goal, limits: Limits, near: Solution | None, tol: float, safe: Array | None = None
    ) -> Solution:
        """``safe`` meets the goal's cap, if it has one."""
        options = self.options if tol == self.options.tol else dataclasses.replace(self.options, tol=tol)
        start, runs = self._start if near is None else near.weights, []
        termination: Quadratic | General
        directions = None if goal.risks or goal.extra or goal.caps else limits.at_infinity()
        if directions and self.exactly(goal, directions).objective < -_CLEAR_SLOPE * np.abs(goal.linear).max():
            self.inside(limits, start)
            raise UnboundedError(UNBOUNDED)
        if is_quadratic(goal):
            termination = Quadratic(goal, limits, options, lambda: self.inside(limits, start))
            fits = near is not None and len(near.multipliers) == len(limits.least)
            runs.append(
                self.drive(termination, termination.steps(start, near.multipliers if near and fits else None), options)
            )
        used = len(runs[0].history) if runs else 0
        if not runs or (runs[0].status is Status.MAX_ITER and used < options.max_iter):
            options = dataclasses.replace(options, max_iter=options.max_iter - used, warm_start=None)
            termination = General(goal, limits, options, self.inside(limits, start) if safe is None else safe, start)
            runs.append(
                self.drive(
                    termination,
                    termination.steps(_ENOUGH * self.options.tol),
                    viewed(options, np.asarray, termination.weights_in),
                )
            )
        found: list[Solution] = [run.assessment.details for run in runs if run.assessment]
        if runs[-1].status is Status.CONVERGED:
            return found[-1]
        self.failure, found = (
            runs[-1],
            [s for s in found if np.abs(s.weights).sum() < _RUNAWAY * (1 + abs(limits.budget))],
        )
        return min(found or [termination.fallback()], key=lambda solution: solution.error(tol))

    def _least(self, goal: Goal, limits: Limits, cap: Cap, near: Solution | None) -> Solution:
        """The least of a risk. If some position only gains, enough of it to meet the cap."""
        with contextlib.suppress(UnboundedError):
            return self.aside(goal, limits, near, self.options.tol)
        for ridge in cap.measure.scale * _RIDGES:
            tamed = dataclasses.replace(goal, extra=(*goal.extra, SquaredL2(ridge)))
            found = self.aside(tamed, limits, near, self.options.tol)
            found.objective, found.gap = cap.measure(found.weights), math.inf
            if found.objective < cap.most:
                break
        return found

    def _safest_under(self, goal: Goal, limits: Limits, cap: Cap, near: Solution | None) -> Solution:
        """The least of a capped risk, which shows whether the cap can be met. ``goal`` lacks this cap."""
        self._safest = self._safest if self._safest[0] is limits else (limits, {})
        known, least = self._safest[1], goal.instead({cap.measure: 1.0})
        if (cap, *goal.caps) in known:
            return known[(cap, *goal.caps)]
        found = self._least(least, limits, cap, near)
        slack = CONFLICT * abs(cap.most) + found.rounding
        if found.objective > cap.most and cap.most + slack >= found.lower:
            found = self.exactly(least, limits, found)
        if found.lower <= cap.most + slack < found.objective and found.error(_EXACT) > _EXACT:
            raise ValueError(f"{cap.kind} is too close to impossible to be checked")
        if found.lower > cap.most + slack:
            others = culprits(limits, found.multipliers, found.at_bounds) + [k for k, p in found.at_caps.items() if p]
            asked, best = apart(cap.figure(cap.most), cap.figure(found.objective))
            raise InfeasibleError(
                f"{cap.kind} = {asked} cannot be met: the least within the limits is {best} per period, "
                f"held up by {joined(others + ['extra'] * bool(least.extra))}"
            )
        known[(cap, *goal.caps)] = found
        return found

    def solve(self, goal: Goal, limits: Limits, near: Solution | None = None, tol: float | None = None) -> Solution:
        """Weights that meet the limits and the caps, however the runs end."""
        if not goal.caps:
            return self._run(goal, limits, near, tol or self.options.tol)
        # A search may excuse its own runs, but not those of an earlier answer.
        earlier, self.failure = self.failure, self.failure if self.halted else None
        found = self._under_caps(goal, limits, near, tol or self.options.tol)
        self.failure = self.failure or earlier
        return found

    def _under_caps(self, goal: Goal, limits: Limits, near: Solution | None, tol: float) -> Solution:
        cap, rest = goal.caps[0], goal.under(*goal.caps[1:])
        if goal.risks or goal.extra:  # Such a goal often stays within the cap by itself.
            with contextlib.suppress(UnboundedError):
                near = self.solve(rest, limits, near, tol)
                if cap.measure(near.weights) <= cap.most + CONFLICT * abs(cap.most):
                    return near
        safest, self.failure = self._safest_under(rest, limits, cap, near), self.failure if self.halted else None
        cap = cap._replace(most=max(cap.most, cap.measure(safest.weights)))
        if cap.measure.degree == 1:
            return self._run(goal.under(cap), limits, near, tol, safest.weights)

        def trial(priced: Goal, near: Solution) -> Solution | None:
            return None if self.halted else self.solve(priced, limits, near, max(_PART * tol, _EXACT))

        found = under_cap(rest, limits, cap, safest, trial, tol) or dataclasses.replace(
            safest, objective=goal.value(limits, safest.weights), gap=math.inf, proved=False
        )
        self.conclude(found.error(tol) <= tol, f"The search for the price of {cap.kind} left a gap of {found.gap:.1e}")
        return found

    def conclude(self, met: bool, cause: str) -> None:
        """After a search over several runs, its own gap decides."""
        if met and not self.halted:
            self.failure = None
        elif self.failure is None:
            self.failure = Run(Status.MAX_ITER, cause, [])

    def fields(self, success: str | None = None) -> dict[str, Any]:
        """Those of a Result. ``success`` is the message for an answer that took several runs."""
        run = self.failure or (self.last if success is None and self.last else Run(Status.CONVERGED, success or "", []))
        return run.fields(self.options, self.roles, self.history)
