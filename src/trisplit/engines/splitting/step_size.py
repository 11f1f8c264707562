"""Choosing the step γ from the operators alone, and adapting it as the iterates reveal more."""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import DOUBLE, ROUNDING, norm
from trisplit.engines.splitting.map import Operators, Resolvent, Start, State

_AIM = 1.6  # γL, for the L that has been seen; that is an underestimate, and 2 is the limit.
_SHORTEST_WAIT = 8
_WORTH_A_RESTART = 1.4  # A new step empties Anderson's history, so small changes are skipped.
_STEPS = [10.0**exponent for exponent in range(-24, 25, 2)]  # At which a resolvent is probed,
_NOTICEABLE = 1e-4  # until it moves a point by this share of its size.
_BALANCING_ROUNDS, _NEAR_BALANCE = 8, 2.0  # The adaptation mends a first step that is off by this factor.
_VANISHING, _ENDLESS = (1e-30, 1e-36), (1e12, 1e18)  # Two steps each, to see whether a resolvent has a limit there.
_CLEAR = 1e3  # Times the precision: a difference that is no longer rounding. A probe's length changes by it too.
_STALLED, _TOO_LONG = 0.98, 1.95  # A residual that keeps this share, and a γL this near 2, call for a shorter step.
_WALL = 10  # A rise of the residual that a bounded curvature does not give.
_LEAST_COSINE = 1e-3  # Between ΔQ and Δx. It keeps the curvature finite where rounding leaves them at right angles.
_SHORTER, _MOST_SHORTER = 10, 100  # After an overflow, and at the most.
_LONGER, _FLATTENED = 4, 30  # The most that a review lengthens the step, unless the curvature allows this much more;
_MUCH_LONGER = 10  # then it is this, and its square with no curvature and a second resolvent to balance against.
_REVIEW_SHARE, _WATCHED = 0.3, 4  # Of the run so far, between reviews; and the steps before one that measure curvature.
_MOST_IMBALANCE = 1e4  # Believed at one review.
_SAFE = 1.9  # γL, once the adaptations are used up.
_MOST_ADAPTATIONS = 60  # Then the step drops below 2/L, if L is known, and can only backtrack.


def local_lipschitz(q: Callable[[Array], Array], x: Array, precision: float, iterations: int) -> float:
    """The norm of Q's Jacobian near x, from below, by power iteration on differences of Q."""
    try:
        at_x = q(x)
        direction = np.random.default_rng(0).uniform(0.1, 1, x.shape)  # Positive, to stay in most domains.
        direction[..., ::2] *= 0.1
        length = precision**0.4 * norm(x) or 1e-4

        def probe(length: float) -> Array:
            return np.asarray(q(x + (length / norm(direction)) * direction) - at_x)

        # Far from the origin, that length may reach into much steeper ground than x is on.
        while length > _CLEAR**2 * precision * norm(x) > 0 and 0 < 2 * _CLEAR * norm(probe(length / _CLEAR)) < norm(
            probe(length)
        ):
            length /= _CLEAR
        estimate = 0.0
        for _ in range(iterations + 8):
            change = probe(length)
            if norm(change) <= _CLEAR * precision * norm(at_x):  # Lost in rounding: look further away.
                length *= _CLEAR
                continue
            estimate, direction = norm(change) / length, change
            iterations -= 1
            if iterations == 0:
                break
    except NonFiniteError:  # The probe left Q's domain, which the iterates need not.
        return 0.0
    return estimate


def known_or_estimated_lipschitz(operators: Operators, x: Array) -> float:
    if operators.q is None:
        return 0.0
    known = operators.lipschitz()
    return 1.1 * local_lipschitz(operators.q, x, operators.precision, 20) if known is None else known


def natural_step(operators: Operators, x: Array) -> float:
    """A step for problems without curvature: the size of the variable over that of a subgradient."""
    resolvents = [r for r in (operators.resolvent_a, operators.resolvent_b) if r is not None]
    try:
        # The nearest point of a term's domain shows the size of x; failing that, its minimiser does.
        size = max([norm(x), *(_settled_size(r, x, *_VANISHING) for r in resolvents)])
        if not size and (step := _step_against_a_barrier(operators, x)):
            return step
        size = size or max([_settled_size(r, x, *_ENDLESS) for r in resolvents], default=0.0) or 1.0
        point = np.random.default_rng(0).standard_normal(x.shape)
        point *= size / norm(point)
        slopes = [_slope(r, point, size) for r in resolvents]
        if operators.q is not None:
            slopes.append(norm(operators.q(x)))
    except NonFiniteError:
        return 1.0
    return size / (max(slopes, default=0.0) or size)


def _step_against_a_barrier(operators: Operators, x: Array) -> float | None:
    """If g pushes x off 0, as a barrier does: the step at which its answer to Q's pull is as long as that pull."""
    if operators.q is None or operators.resolvent_b is None or not (slope := norm(pull := operators.q(x))):
        return None
    step = x.size / slope**2  # The answer for a logarithm of weight 1.
    if not norm(operators.resolvent_b(x, step)):
        return None
    for _ in range(_BALANCING_ROUNDS):
        ratio = norm(operators.resolvent_b(x - step * pull, step)) / (step * slope)
        step *= ratio
        if not ratio or 1 / _NEAR_BALANCE < ratio < _NEAR_BALANCE:
            return step or None
    return None


def _settled_size(resolvent: Resolvent, x: Array, step: float, further: float) -> float:
    """The norm of the resolvent's limit as the step goes to an extreme; 0 if it has none."""
    near, far = norm(resolvent(x, step)), norm(resolvent(x, further))
    return far if 0.5 * far <= near <= 2 * far else 0.0


def _slope(resolvent: Resolvent, point: Array, size: float) -> float:
    """The length of a typical subgradient, from the least step at which the resolvent does more than project."""
    projection = resolvent(point, _VANISHING[0])

    @functools.cache
    def moved(step: float) -> float:
        return norm(resolvent(point, step) - projection)

    place = bisect.bisect_right(_STEPS, _NOTICEABLE * size, key=moved)
    return moved(_STEPS[place]) / _STEPS[place] if place < len(_STEPS) else 0.0


class StepRule:
    """The default method's step: as long as the curvature seen allows, and no longer than balances
    the movement of x against that of its subgradient."""

    def __init__(self, operators: Operators, start: Start) -> None:
        self._operators = operators
        step = operators.step if operators.keep_step else start.step or operators.step
        if step is None and operators.q is not None:
            curvature = local_lipschitz(operators.q, start.x, operators.precision, 4)
            step = _AIM / curvature if curvature else None
        self.first = step or natural_step(operators, start.x)
        self._curvature = 0.0
        self._anchor: Start | None = None
        self._count, self._next_review, self._adaptations = 0, _SHORTEST_WAIT, 0
        self._two_sided = operators.resolvent_a is not None and operators.resolvent_b is not None

    def _secant(self, before: State, after: State) -> float:
        """‖ΔQ‖²/⟨ΔQ, Δx⟩, which no valid L is below. It is 0 where rounding hides it."""
        if before.qx is None:
            return 0.0
        inner, rounding = self._operators.inner, (_CLEAR * self._operators.precision) ** 2
        dx, dq = after.x - before.x, after.qx - before.qx
        moved, changed = inner(dx, dx), inner(dq, dq)
        if moved <= rounding * inner(after.x, after.x) or changed <= rounding * inner(after.qx, after.qx):
            return 0.0
        return changed / max(inner(dq, dx), _LEAST_COSINE * math.sqrt(moved * changed))

    def backtrack(self, before: State, after: State, *, is_extrapolated: bool) -> float | None:
        """A shorter step, if this pair of evaluations shows that γ ≥ 2/L."""
        if self._operators.keep_step:
            return None
        if not math.isfinite(after.residual):
            return before.step / _SHORTER
        if after.residual > _WALL * before.residual and self._operators.steepens:
            # The curvature of a wall that the trial ran into says little about the ground before it.
            return None if is_extrapolated else before.step / _LONGER
        stalled = after.residual > _STALLED * before.residual * max(after.step / before.step, 1)
        if not stalled and self._next_review - self._count > _WATCHED:
            return None
        curvature = self._secant(before, after)
        self._curvature = max(self._curvature, curvature)
        if not stalled or curvature * after.step < _TOO_LONG:
            return None
        return max(_AIM / curvature, after.step / _MOST_SHORTER)

    def review(self, state: State) -> float | None:
        """A better step, now and then."""
        self._count += 1
        if self._operators.keep_step or self._adaptations > _MOST_ADAPTATIONS:
            return None
        self._anchor = self._anchor or (Start.after(state) if self._two_sided else None)
        if self._count < self._next_review:
            return None
        self._next_review = self._count + max(_SHORTEST_WAIT, int(_REVIEW_SHARE * self._count))
        anchor, self._anchor = self._anchor, Start.after(state) if self._two_sided else None
        if self._curvature:
            allowed = _AIM / self._curvature
            step = min(_LONGER * state.step, max(allowed, state.step))
            if allowed > _FLATTENED * state.step and not self._two_sided:  # The ground has flattened; keep up with it.
                step, self._next_review = _MUCH_LONGER * state.step, self._count + _SHORTEST_WAIT
        else:
            step = (_MUCH_LONGER**2 if self._two_sided else _MUCH_LONGER) * state.step
        self._curvature = 0.0
        if anchor is not None:
            step = min(step, self._balanced(anchor, state))
        if 1 / _WORTH_A_RESTART < step / state.step < _WORTH_A_RESTART:
            return None
        self._adaptations += 1
        if self._adaptations > _MOST_ADAPTATIONS:
            lipschitz = self._operators.lipschitz()
            return min(step, _SAFE / lipschitz) if lipschitz else step
        return step

    def _balanced(self, anchor: Start, state: State) -> float:
        inner = self._operators.inner
        dx = state.x - anchor.x
        du = (1 / state.step) * (state.w - state.x) - anchor.subgradient
        primal, dual = math.sqrt(inner(dx, dx)), math.sqrt(inner(du, du))
        noise = ROUNDING * DOUBLE * math.sqrt(inner(state.w, state.w))
        if primal <= noise and state.step * dual <= noise:
            return state.step
        ratio = (primal + noise) / (state.step * dual + noise)
        return state.step * math.sqrt(min(max(ratio, 1 / _MOST_IMBALANCE), _MOST_IMBALANCE))
