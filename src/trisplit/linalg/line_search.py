"""The lowest point of a convex function along a line, from its slopes alone."""

import math
from collections.abc import Callable

from trisplit._errors import NonFiniteError

# The slope left, as a share of the first. So little means that the step has passed the kink that stopped it, and the
# next step's Hessian includes that row.
_FLAT = 1e-3
_ROUGHLY_FLAT = 0.5  # With smooth terms alone, Newton's full step passes this as a rule.
_MOST_EVALUATIONS = 60
_LONGEST = 1e6  # In Newton steps. Further on, the next Hessian is a better guide.


def first_root(slope_at: Callable[[float], float], first: float, *, kinked: bool) -> float:
    """A t > 0 at which an increasing slope, which is ``first`` < 0 at 0, is about 0."""
    low, at_low, high, at_high, t = 0.0, first, math.inf, math.inf, 1.0
    for _ in range(_MOST_EVALUATIONS):
        try:
            slope = slope_at(t)
        except NonFiniteError:
            slope = math.inf
        if abs(slope) <= -(_FLAT if kinked else _ROUGHLY_FLAT) * first or (slope < 0 and t >= _LONGEST):
            return t
        # Slopes are often piecewise linear, so the line through the last two points on one side can hit the root.
        other, at_other = (low, at_low) if slope < 0 else (high, at_high)
        guess = t - slope * (t - other) / (slope - at_other) if math.isfinite(at_other) and slope != at_other else -1.0
        if slope < 0:
            low, at_low = t, slope
        else:
            high, at_high = t, slope if slope == slope else math.inf
        if high == math.inf:
            t = min(guess, 100 * t) if guess > t else 10 * t
        elif low < guess < high:
            t = guess
        else:
            chord = low - at_low * (high - low) / (at_high - at_low)
            t = low + math.sqrt(max(chord - low, 1e-4 * (high - low)) * (high - low)) / 2
        if not low < t < high:
            break
    return high if math.isfinite(at_high) and at_high < -at_low else low
