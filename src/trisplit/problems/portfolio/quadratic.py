"""A goal with no risk but the variance: a quadratic program with few rows."""

import functools
import sys
from collections.abc import Callable, Iterator

import numpy as np

from trisplit._checks import Array
from trisplit.engines.active_set.engine import ActiveSetMethod
from trisplit.engines.dual_newton import DualNewton
from trisplit.engines.splitting.map import State
from trisplit.engines.step import Step
from trisplit.linalg.curvature import isotropic
from trisplit.model.quadratic_program import ActiveSet, active_set_at, all_free
from trisplit.problems.portfolio.centred import ROLES, Centred
from trisplit.problems.portfolio.certificate import certify
from trisplit.problems.portfolio.goal import Goal, Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Variance
from trisplit.problems.portfolio.repair import projected
from trisplit.solve.driver import Assessment, Termination
from trisplit.solve.options import Options
from trisplit.solve.plan import GUESSING_EVALUATIONS, PortfolioPlan, for_portfolio

_ATTEMPTS = 4  # Of the active-set method, each after half as many evaluations again. Then it is solved as a sum.
_PATIENCE, _MOST_PATIENCE = 20, 300  # Rounds without gain, which each attempt adds.
_FIRST_HOLDINGS = 400


def is_quadratic(goal: Goal) -> bool:
    return not (goal.extra or goal.caps) and len(goal.risks) < 2 and all(type(r) is Variance for r in goal.risks)


class Quadratic(Termination):
    """The goal over its variance's weight. ``inside`` gives a feasible portfolio, or refuses the limits."""

    roles = ROLES

    def __init__(self, goal: Goal, limits: Limits, options: Options, inside: Callable[[], Array]) -> None:
        self._limits, self._options, self._inside, self._curved = limits, options, inside, bool(goal.risks)
        # Before an active set, the splitting's iterates are only guesses.
        self.first_test = 1 if options.method is not None else sys.maxsize
        linear, costs = goal.linear, goal.costs
        if goal.risks:
            [(variance, self._weight)] = goal.risks.items()
            assert isinstance(variance, Variance)
            self._curvature, centre = variance.curvature, variance.benchmark
        else:
            self._curvature, centre = isotropic(len(linear), 0.0), np.zeros(len(linear))
            self._weight = float(max(np.abs(linear).max(), costs.max(initial=0))) or 1.0
        if self._weight != 1:
            linear, costs = linear / self._weight, costs / self._weight
        self._program = limits.program(centre, linear, costs, self._curvature.scale)

    @functools.cached_property
    def _centred(self) -> Centred:
        return Centred(self._curvature, self._program, self._options.method is None)

    def _by_active_set(self, guess: ActiveSet, patience: int) -> ActiveSetMethod:
        return ActiveSetMethod(self._curvature, self._program, guess, patience, self._options.clock)

    def _guess_at(self, weights: Array, multipliers: Array) -> ActiveSet:
        """The weights may come from a problem with other bounds."""
        program = self._program
        return active_set_at(
            program, np.minimum(np.maximum(weights, program.lower), program.upper), multipliers / self._weight
        )

    def polished(self, weights: Array, multipliers: Array) -> Solution | None:
        """The optimum, if it is a few rounds away from this point."""
        found = self._by_active_set(self._guess_at(weights, multipliers), 2 * _PATIENCE).optimum()
        return None if found is None else self._certified(found.x, found.multipliers)

    def _from_guess(self, guess: ActiveSet, patience: int, plan: PortfolioPlan) -> Iterator[Step]:
        if plan.dual_newton:
            for step in DualNewton(self._curvature, self._program, guess, self._options.clock).steps():
                yield step
                guess = step.iterate
        yield from self._by_active_set(guess, patience).steps()

    def steps(self, start: Array | None, multipliers: Array | None) -> Iterator[Step]:
        """They end if the active-set method keeps failing."""
        program, options, is_warm = self._program, self._options, start is not None and multipliers is not None
        plan = for_portfolio(self._curvature, program, options, is_warm)
        if plan.at_once and start is not None and multipliers is not None:
            yield from self._from_guess(self._guess_at(start, multipliers), _PATIENCE, plan)
        if plan.at_once and ActiveSetMethod.is_cheap(program):
            yield from self._from_guess(
                all_free(program, self._limits.budget / len(program.lower)), 2 * _PATIENCE, plan
            )
        if not self._curved:
            return
        splitting, count = options.rule.states(self._centred.operators, self._centred.start(start)), 0
        if not plan.active_set:
            self._inside()
            yield from splitting
        for attempt in range(1, _ATTEMPTS + 1):
            for state in splitting:
                yield state
                count += 1
                if state.accepted and count >= GUESSING_EVALUATIONS * max(attempt, 1.5 ** (attempt - 1)):
                    break
            guess = self._largest_holdings(self._centred.guess(state), _FIRST_HOLDINGS * attempt**2)
            yield from self._from_guess(guess, min(_PATIENCE * (1 + attempt), _MOST_PATIENCE), plan)
            self._inside()

    def _largest_holdings(self, guess: ActiveSet, most: int) -> ActiveSet:
        """Early iterates hold nearly every asset, and the optimum few, so only the largest begin as free."""
        program = self._program
        if len(guess.x) < 2 * most or program.lower.any() or len(program.kinks) or self._curvature.has_cheap_solves:
            return guess
        dropped = np.argsort(-np.where(guess.free, guess.x, -np.inf))[most:]
        dropped = dropped[guess.free[dropped]]
        guess.x[dropped] = guess.free[dropped] = 0
        return guess

    def _certified(self, weights: Array, multipliers: Array) -> Solution:
        found, weight = certify(self._curvature, self._program, weights, multipliers), self._weight
        if weight == 1:
            return found
        figures = (weight * figure for figure in (found.objective, found.gap, found.rounding))
        return Solution(weights, *figures, weight * multipliers, weight * found.at_bounds)  # type: ignore[call-arg,arg-type]

    def priced(self, guess: ActiveSet) -> Solution:
        """The nearest feasible portfolio, with a multiplier for the budget."""
        program, nearest = self._program, projected(self._limits, guess.x)
        weights = self._inside() if nearest is None else nearest
        slopes = 2 * self._curvature.times(weights - program.centre) + program.linear
        slopes += guess.multipliers @ np.vstack([program.rows, guess.sides]) + (guess.sides * program.costs).sum(axis=0)
        guess.multipliers[0] -= np.median(slopes[guess.free] if guess.free.any() else slopes)
        return self._certified(weights, guess.multipliers)

    def fallback(self) -> Solution:
        return self.priced(active_set_at(self._program, self._inside()))

    def assess(self, step: Step, final: bool) -> Assessment:
        if isinstance(step, State):
            found = self.priced(self._centred.guess(step))
        else:
            found = self._certified(step.x, step.iterate.multipliers) if step.worth_testing else self.fallback()
        return found.assessment(self._options.tol)
