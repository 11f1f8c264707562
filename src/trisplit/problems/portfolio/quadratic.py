"""A goal with no risk but the variance: the splitting guesses what binds, and the pivoting finish settles it."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from trisplit._checks import Array
from trisplit.core.curvature import isotropic
from trisplit.methods.splitting import State
from trisplit.newton.pivoting import SMALL, all_free, settled, settled_state, support_at
from trisplit.newton.support import Support
from trisplit.problems.portfolio.centred import SPLIT, Centred
from trisplit.problems.portfolio.certificate import certify
from trisplit.problems.portfolio.goal import Goal, Solution
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Variance
from trisplit.problems.portfolio.repair import projected
from trisplit.solver.driver import Judge, Verdict
from trisplit.solver.options import Options

_EVALUATIONS = 2  # Of the splitting before the first finish; each later one waits for half as many again.
_ATTEMPTS = 4  # Then the default method leaves the problem to interior steps.
_PATIENCE, _MOST_PATIENCE = 20, 300  # Rounds without gain, which each attempt adds.
_FIRST_WORKING_SET = 400


def is_quadratic(goal: Goal) -> bool:
    return not (goal.extra or goal.caps) and len(goal.risks) < 2 and all(type(r) is Variance for r in goal.risks)


class Quadratic(Judge):
    """The goal over its variance's weight. ``inside`` gives a feasible portfolio, or refuses the limits."""

    first_look = np.iinfo(np.intp).max  # Only a settled support is worth judging.
    split = SPLIT

    def __init__(self, goal: Goal, limits: Limits, options: Options, inside: Callable[[], Array]) -> None:
        self._limits, self._options, self._inside, self._curved = limits, options, inside, bool(goal.risks)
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

    def _finish(self, support: Support, patience: int) -> State | None:
        before = support.x.copy()
        found = settled(self._curvature, self._program, support, patience, self._options.clock)
        return None if found is None else settled_state(before, found)

    def polished(self, weights: Array, multipliers: Array) -> Solution | None:
        """The optimum, if it is a few rounds away from this point."""
        state = self._finish(support_at(self._program, weights, multipliers / self._weight), 2 * _PATIENCE)
        return None if state is None else self._certified(state.x, state.v.multipliers)

    def states(self, start: Array | None, multipliers: Array | None) -> Iterator[State]:
        """They end if the finish keeps failing."""
        program, options, state = self._program, self._options, None
        if start is not None and multipliers is not None and not options.out_of_time():
            state = self._finish(support_at(program, start, multipliers / self._weight), _PATIENCE)
        # Whoever picks the method, watches its iterates or asks for only a few wants the splitting.
        is_watched = options.method is not None or options.callback is not None or options.max_iter <= _EVALUATIONS
        if state is None and len(program.lower) <= SMALL and not (is_watched or options.out_of_time()):
            state = self._finish(all_free(program, self._limits.budget / len(program.lower)), 2 * _PATIENCE)
        yield from [state] if state else []
        if not self._curved:
            return
        splitting, count = options.rule.states(self._centred.operators, self._centred.start(start)), 0
        for attempt in range(1, _ATTEMPTS + 1) if options.method is None else itertools.count(1):
            for state in splitting:
                yield state
                count += 1
                if state.accepted and count >= _EVALUATIONS * max(attempt, 1.5 ** (attempt - 1)):
                    break
            assert state is not None
            guess = self._working_set(self._centred.guess(state), _FIRST_WORKING_SET * attempt**2)
            if (state := self._finish(guess, min(_PATIENCE * (1 + attempt), _MOST_PATIENCE))) is not None:
                yield state
            self._inside()

    def _working_set(self, guess: Support, most: int) -> Support:
        """Early iterates hold nearly every asset, and the optimum few. Begin with the largest holdings."""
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

    def priced(self, guess: Support) -> Solution:
        """The nearest feasible portfolio, with a price for the budget."""
        program, nearest = self._program, projected(self._limits, guess.x)
        weights = self._inside() if nearest is None else nearest
        slopes = 2 * self._curvature.times(weights - program.centre) + program.linear
        slopes += guess.multipliers @ np.vstack([program.rows, guess.sides]) + (guess.sides * program.costs).sum(axis=0)
        guess.multipliers[0] -= np.median(slopes[guess.free] if guess.free.any() else slopes)
        return self._certified(weights, guess.multipliers)

    def fallback(self) -> Solution:
        return self.priced(support_at(self._program, self._inside()))

    def assess(self, state: State, final: bool) -> Verdict:
        found = (
            self._certified(state.x, state.v.multipliers) if state.newton else self.priced(self._centred.guess(state))
        )
        return found.verdict(self._options.tol)
