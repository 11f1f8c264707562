"""When the splitting hands over to Newton's method."""

import itertools
import math
from collections.abc import Callable, Iterator

from trisplit.core.clock import CALL, PASS
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.corners import has_only_corners
from trisplit.newton.form import Pairs
from trisplit.newton.interior import Interior
from trisplit.newton.iteration import Newton, second_derivative

FIRST_REVIEW = 12  # Evaluations. Fewer say nothing about the rate.
_TYPICAL_STEPS = 25  # Of a finish.
_SWEEPS_PER_STEP = 4  # The gradient, the line search and the derivatives.
_WANTED_DECADES = 7  # How far the splitting's residual has to fall in all, as a rule.
_LEAST_OUTLAY = 0.05  # Of the finish's cost. Until the splitting has used this much, its rate is not believed.
_RUNAWAY = 1e100
_RETRY = 4  # A finish that stalled is tried again when the splitting has run this many times as long.


def with_finish(
    states: Iterator[State],
    algebra: Algebra,
    pairs_of: Callable[[State], Pairs],
    tol: float,
    earliest: int = FIRST_REVIEW,
) -> Iterator[State]:
    """The splitting's states, and Newton's once they promise to be quicker. If they stall, the splitting goes on."""
    form = algebra.form
    evaluation = form.sweep_cost + 40 * (CALL + PASS * form.size)
    finish = _TYPICAL_STEPS * _SWEEPS_PER_STEP * form.sweep_cost  # Until a system is chosen, this is a floor.
    residuals: list[float] = []
    review = earliest
    for state in states:
        yield state
        residual = state.residual / state.step if state.accepted else math.inf
        residuals.append(min(residual, residuals[-1]) if residuals else residual)
        count = len(residuals)
        if count < review or not state.accepted:
            continue
        review = count + max(4, count // 4)
        spent, ahead = count * evaluation, _evaluations_left(residuals) * evaluation
        if not _pays(spent, ahead, finish):
            continue
        pairs = pairs_of(state)
        system = algebra.chosen or algebra.system(
            [
                second_derivative(block, point + (0 if block.smooth else dual), 1.0)
                for block, point, dual in zip(form.blocks, pairs.points, pairs.duals)
            ]
        )
        finish = _TYPICAL_STEPS * (system.cost + _SWEEPS_PER_STEP * form.sweep_cost + 60 * CALL)
        if _pays(spent, ahead, finish if system.direct else _RETRY * finish):
            # A finish that runs away is given up, and proves nothing about the problem.
            yield from itertools.takewhile(lambda state: state.residual < _RUNAWAY, newton_states(algebra, pairs, tol))
            review = _RETRY * count + 100


def newton_states(algebra: Algebra, start: Pairs, tol: float) -> Iterator[State]:
    if has_only_corners(algebra.form) and (algebra.chosen is None or algebra.chosen.direct):
        start = (yield from Interior(algebra, start, tol).states()) or start
    yield from Newton(algebra, start).states()


def _pays(spent: float, ahead: float, finish: float) -> bool:
    """By the forecast; or else once the splitting has cost what the finish would, which at worst doubles the time."""
    return spent > finish or (ahead > finish and spent > _LEAST_OUTLAY * finish)


def _evaluations_left(residuals: list[float]) -> float:
    """At the rate of the later half of the run."""
    first, middle, last = residuals[0], residuals[len(residuals) // 2], residuals[-1]
    if not 0 < last < middle < math.inf:
        return math.inf
    decades = max(_WANTED_DECADES - math.log10(first / last), 1.0)
    return decades / math.log10(middle / last) * len(residuals) / 2
