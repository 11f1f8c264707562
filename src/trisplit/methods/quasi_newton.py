"""Inertia over several steps with the weights of L-BFGS, for a map that is a gradient step on a known function."""

from collections import deque
from collections.abc import Iterator

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, dot
from trisplit.methods.splitting import Method, Operators, Start, State, splitting_map

_FIRST_STEP = 0.5
_SHORTER = 0.3
_SHORTEST = 1e-10
_OVERSHOT = 0.9  # Of the first slope. Where values differ only by rounding, a steeper rise rejects the step.


class QuasiNewton(Method):
    """w⁺ = w + H(y − x), where H is fitted to the recent changes of the move y − x.

    ``operators.merit`` must fall, so the function need not be convex. The states end when no step can lower it.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory

    @staticmethod
    def _direction(move: Array, pairs: deque[tuple[Array, Array, float]]) -> Array:
        if not pairs:
            return _FIRST_STEP * move
        direction, weights = move.copy(), []
        for leap, change, curvature in reversed(pairs):
            weights.append(dot(leap, direction) / curvature)
            direction -= weights[-1] * change
        direction *= pairs[-1][2] / dot(pairs[-1][1], pairs[-1][1])
        for (leap, change, curvature), weight in zip(pairs, reversed(weights)):
            direction += (weight - dot(change, direction) / curvature) * leap
        return direction

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        assert operators.merit is not None
        pairs: deque[tuple[Array, Array, float]] = deque(maxlen=self._memory)
        state = splitting_map(operators, start.x, 1.0)
        value = operators.merit(state)[1]
        yield state
        while state.residual:
            leap, share = self._direction(state.move, pairs), 1.0
            while True:
                trial = splitting_map(operators, state.w + leap, 1.0)
                reached, trial.inertia = operators.merit(trial)[1], None
                is_level = reached <= value + ROUNDING * operators.precision * abs(value)
                trial.accepted = reached < value or (
                    is_level and dot(trial.move, leap) > -_OVERSHOT * dot(state.move, leap)
                )
                yield trial
                if trial.accepted:
                    break
                leap, share = _SHORTER * leap, _SHORTER * share
                if share < _SHORTEST:
                    return
            change = state.move - trial.move
            if (curvature := dot(leap, change)) > 0 and dot(change, change) > 0:
                pairs.append((leap, change, curvature))
            state, value = trial, reached
