"""The limited-memory BFGS method (Nocedal and Wright, Numerical Optimization, Algorithms 7.4 and 7.5)."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, dot, norm
from trisplit.engines.step import Step

_FIRST_STEP = 0.5  # Of the gradient, which the caller has scaled so that 1 is about right.
_BACKTRACK, _SHORTEST = 0.3, 1e-10
_OVERSHOT = 0.9  # Of the first slope. Where values differ only by rounding, a steeper rise rejects the step.


class _Secant(NamedTuple):
    s: Array  # The change of x,
    y: Array  # and of the gradient.
    curvature: float  # ⟨s, y⟩


class LBFGS:
    """It supports any smooth function, convex or not, and a step costs one gradient. A step's ``iterate`` is f(x)."""

    name = "L-BFGS"

    def __init__(
        self, function: Callable[[Array], tuple[float, Array]], x: Array, memory: int, precision: float
    ) -> None:
        """``function`` gives the value and the gradient, to this relative ``precision``."""
        self._function, self._x, self._precision = function, x, precision
        self._secants: deque[_Secant] = deque(maxlen=memory)

    def _direction(self, gradient: Array) -> Array:
        """The two-loop recursion."""
        if not self._secants:
            return -_FIRST_STEP * gradient
        direction, weights, newest = -gradient, [], self._secants[-1]
        for s, y, curvature in reversed(self._secants):
            weights.append(dot(s, direction) / curvature)
            direction -= weights[-1] * y
        direction *= newest.curvature / dot(newest.y, newest.y)
        for (s, y, curvature), weight in zip(self._secants, reversed(weights)):
            direction += (weight - dot(y, direction) / curvature) * s
        return direction

    def steps(self) -> Iterator[Step]:
        """One for each evaluation. They end when no step can lower the function."""
        x = self._x
        value, gradient = self._function(x)
        yield Step(self.name, x, x, norm(gradient), 1.0, source=self, iterate=value)
        while gradient.any():
            s, share = self._direction(gradient), 1.0
            while True:
                trial = x + s
                reached, new_gradient = self._function(trial)
                is_level = reached <= value + ROUNDING * self._precision * abs(value)
                accepted = reached < value or (is_level and dot(new_gradient, s) < -_OVERSHOT * dot(gradient, s))
                length = norm(new_gradient)
                yield Step(
                    self.name, x, trial, length, share, source=self, iterate=reached, inertia=None, accepted=accepted
                )
                if accepted:
                    break
                s, share = _BACKTRACK * s, _BACKTRACK * share
                if share < _SHORTEST:
                    return
            y = new_gradient - gradient
            if (curvature := dot(s, y)) > 0 and dot(y, y) > 0:
                self._secants.append(_Secant(s, y, curvature))
            x, value, gradient = trial, reached, new_gradient
