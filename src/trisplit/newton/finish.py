"""When the splitting hands over to Newton's method."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from trisplit.core.clock import CALL, PASS, READ
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.interior import Interior
from trisplit.newton.iteration import Newton, weights_at

FIRST_REVIEW = 12  # Evaluations. Fewer say nothing about the rate.
_TYPICAL_STEPS = 25  # Of a finish.
_SWEEPS_PER_STEP = 4  # The gradient, the line search and the derivatives.
_STEP_OVERHEAD = 60 * CALL
_EVALUATION_PASSES = 20  # Over the variable, by the map and the extrapolation.
_ANALYSIS = 3000  # Choosing a system for a sparse matrix can take as long as this many products.
_LEAST_OUTLAY = 0.05  # Of the finish's cost. Until the splitting has used this much, its rate is not believed.
_RUNAWAY = 1e100
_RETRY = 4  # A finish that stalled is tried again when the splitting has run this many times as long.


class Plan(NamedTuple):
    tol: float
    earliest: int = FIRST_REVIEW
    decades: float = 7.0  # How far the splitting's residual has to fall in all, as a rule.
    certain: bool = False  # Whoever wrote the problem knows that the finish pays.


def evaluation_cost(form: Form) -> float:
    return form.sweep_cost + _EVALUATION_PASSES * (2 * CALL + PASS * form.size)


def choosing_cost(form: Form) -> float:
    """A floor on what it takes to choose a system and to use it once."""
    sparse = [block.K.cost for block in form.blocks if block.K is not None and block.K.is_sparse]
    return _ANALYSIS * READ * sum(sparse) + _SWEEPS_PER_STEP * form.sweep_cost


def with_finish(
    states: Iterator[State], algebra: Algebra, pairs_of: Callable[[State], Pairs], plan: Plan
) -> Iterator[State]:
    """The splitting's states, and Newton's once they promise to be quicker. If they stall, the splitting goes on."""
    form, review = algebra.form, plan.earliest
    evaluation, finish = evaluation_cost(form), 0.0
    residuals: list[float] = []
    for state in states:
        yield state
        residual = state.residual / state.step if state.accepted else math.inf
        residuals.append(min(residual, residuals[-1]) if residuals else residual)
        count = len(residuals)
        if count < review or not state.accepted:
            continue
        review = count + max(4, count // 4)
        spent, ahead = count * evaluation, _evaluations_left(residuals, plan.decades) * evaluation
        spent = math.inf if plan.certain else spent
        finish = finish or _TYPICAL_STEPS * _SWEEPS_PER_STEP * form.sweep_cost
        # The splitting seldom finishes a large program, so for those the analysis is not put off.
        if not _pays(spent, ahead, finish) or not (form.has_only_corners or spent > choosing_cost(form)):
            continue
        pairs = pairs_of(state)
        system = algebra.chosen or algebra.system(weights_at(form, pairs, [1.0] * len(form.blocks)))
        finish = _TYPICAL_STEPS * (system.cost + _SWEEPS_PER_STEP * form.sweep_cost + _STEP_OVERHEAD)
        finish *= 1 if system.direct else _RETRY
        if _pays(spent, ahead, finish):
            # A finish that runs away is given up, and proves nothing about the problem.
            yield from itertools.takewhile(lambda state: state.residual < _RUNAWAY, _states(algebra, pairs, plan.tol))
            review = _RETRY * (count + _TYPICAL_STEPS)


def _states(algebra: Algebra, start: Pairs, tol: float) -> Iterator[State]:
    if algebra.form.has_only_corners and algebra.chosen is not None and algebra.chosen.direct:
        start = (yield from Interior(algebra, start, tol).states()) or start
    yield from Newton(algebra, start).states()


def _pays(spent: float, ahead: float, finish: float) -> bool:
    """By the forecast; or else once the splitting has cost what the finish would, which at worst doubles the time."""
    return (
        (spent > finish and ahead > finish / _RETRY)
        or spent > _RETRY * finish
        or (ahead > finish and spent > _LEAST_OUTLAY * finish)
    )


def _evaluations_left(residuals: list[float], decades: float) -> float:
    """At the rate of the later half of the run, with a decade to go at the least if the goal seems reached."""
    first, middle, last = residuals[0], residuals[len(residuals) // 2], residuals[-1]
    if not 0 < last < middle < math.inf:
        return math.inf
    left = decades - math.log10(first / last)
    return (left if left > 0 else 1.0) / math.log10(middle / last) * len(residuals) / 2
