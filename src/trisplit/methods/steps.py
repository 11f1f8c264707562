"""Choosing the step γ from the operators alone, and adapting it as the iterates reveal more."""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import norm
from trisplit.methods.splitting import Operators, Resolvent, Start, State

_AIM = 1.6  # γL, for the L that has been seen; that is an underestimate, and 2 is the limit.
_SHORTEST_WAIT = 8
_WORTH_A_RESTART = 1.4  # A new step empties Anderson's history, so small changes are skipped.
_STEPS = [10.0**exponent for exponent in range(-24, 25, 2)]  # At which a resolvent is probed,
_NOTICEABLE = 1e-4  # until it moves a point by this share of its size.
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
        while length > 1e6 * precision * norm(x) > 0 and 0 < 2e3 * norm(probe(length / 1e3)) < norm(probe(length)):
            length /= 1e3
        estimate = 0.0
        for _ in range(iterations + 8):
            change = probe(length)
            if norm(change) <= 1e3 * precision * norm(at_x):  # Lost in rounding: look further away.
                length *= 1e3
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
        size = max([norm(x), *(_settled_size(r, x, 1e-30, 1e-36) for r in resolvents)])
        size = size or max([_settled_size(r, x, 1e12, 1e18) for r in resolvents], default=0.0) or 1.0
        point = np.random.default_rng(0).standard_normal(x.shape)
        point *= size / norm(point)
        slopes = [_slope(r, point, size) for r in resolvents]
        if operators.q is not None:
            slopes.append(norm(operators.q(x)))
    except NonFiniteError:
        return 1.0
    return size / (max(slopes, default=0.0) or size)


def _settled_size(resolvent: Resolvent, x: Array, step: float, further: float) -> float:
    """The norm of the resolvent's limit as the step goes to an extreme; 0 if it has none."""
    near, far = norm(resolvent(x, step)), norm(resolvent(x, further))
    return far if 0.5 * far <= near <= 2 * far else 0.0


def _slope(resolvent: Resolvent, point: Array, size: float) -> float:
    """The length of a typical subgradient, from the least step at which the resolvent does more than project."""
    projection = resolvent(point, 1e-30)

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
        self._anchor: State | None = None
        self._count, self._next_review, self._adaptations = 0, _SHORTEST_WAIT, 0
        self._two_sided = operators.resolvent_a is not None and operators.resolvent_b is not None

    def _secant(self, before: State, after: State) -> float:
        """‖ΔQ‖²/⟨ΔQ, Δx⟩, which no valid L is below. It is 0 where rounding hides it."""
        if before.qx is None:
            return 0.0
        inner, rounding = self._operators.inner, (1e3 * self._operators.precision) ** 2
        dx, dq = after.x - before.x, after.qx - before.qx
        moved, changed = inner(dx, dx), inner(dq, dq)
        if moved <= rounding * inner(after.x, after.x) or changed <= rounding * inner(after.qx, after.qx):
            return 0.0
        return changed / max(inner(dq, dx), 1e-3 * math.sqrt(moved * changed))

    def backtrack(self, before: State, after: State) -> float | None:
        """A shorter step, if this pair of evaluations shows that γ ≥ 2/L."""
        if self._operators.keep_step:
            return None
        if not math.isfinite(after.residual):
            return before.step / 10
        stalled = after.residual > 0.98 * before.residual * max(after.step / before.step, 1)
        if not stalled and self._next_review - self._count > 4:
            return None
        curvature = self._secant(before, after)
        self._curvature = max(self._curvature, curvature)
        if not stalled or curvature * after.step < 1.95:
            return None
        return max(_AIM / curvature, after.step / 100)

    def review(self, state: State) -> float | None:
        """A better step, now and then."""
        self._count += 1
        if self._operators.keep_step or self._adaptations > _MOST_ADAPTATIONS:
            return None
        self._anchor = self._anchor or state
        if self._count < self._next_review:
            return None
        self._next_review = self._count + max(_SHORTEST_WAIT, int(0.3 * self._count))
        anchor, self._anchor = self._anchor, state
        if self._curvature:
            allowed = _AIM / self._curvature
            step = min(4 * state.step, max(allowed, state.step))
            if allowed > 30 * state.step and not self._two_sided:  # The ground has flattened; keep up with it.
                step, self._next_review = 10 * state.step, self._count + _SHORTEST_WAIT
        else:
            step = (100 if self._two_sided else 10) * state.step
        self._curvature = 0.0
        if self._two_sided:
            step = min(step, self._balanced(anchor, state))
        if 1 / _WORTH_A_RESTART < step / state.step < _WORTH_A_RESTART:
            return None
        self._adaptations += 1
        if self._adaptations > _MOST_ADAPTATIONS:
            lipschitz = self._operators.lipschitz()
            return min(step, 1.9 / lipschitz) if lipschitz else step
        return step

    def _balanced(self, anchor: State, state: State) -> float:
        inner = self._operators.inner
        dx = state.x - anchor.x
        du = (1 / state.step) * (state.w - state.x) - (1 / anchor.step) * (anchor.w - anchor.x)
        primal, dual = math.sqrt(inner(dx, dx)), math.sqrt(inner(du, du))
        noise = 1e-14 * math.sqrt(inner(state.w, state.w))
        if primal <= noise and state.step * dual <= noise:
            return state.step
        ratio = (primal + noise) / (state.step * dual + noise)
        return state.step * math.sqrt(min(max(ratio, 1e-4), 1e4))
