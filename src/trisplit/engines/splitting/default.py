"""The default method: Anderson extrapolation and restarted inertia, under a safeguard."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from trisplit._errors import OverflowedError
from trisplit.engines.splitting.anderson import Anderson
from trisplit.engines.splitting.map import Method, Operators, Start, State, splitting_map
from trisplit.engines.splitting.step_size import StepRule
from trisplit.engines.step import Vector

_PATIENCE = 50  # Evaluations that Anderson may take to halve the residual before inertia has a turn.
_TURN = 10  # That turn lasts this long, and then until its next restart.
# The k-th correction is at most this many residuals long, and this many of the first iterate over k^_DECAY. Neither
# limit binds in practice, and a decay above 1 makes the lengths summable.
_LONGEST, _ALLOWANCE, _DECAY = 1e6, 1e8, 1.1
_FLAT, _FAR = 0.9, 100  # A residual that keeps this share shows flat ground; a leap of this many residuals is far.
_RISE, _NO_RISE = 2.0, 1 + 1e-9  # A trial's residual may be this much above the lowest, or else above the last.
_STUCK, _CANCELLED = 0.99, 0.1  # Of the residual: what is left of it, and how far w has moved.
_GAIN = 0.5  # What the residual must fall by within the patience.


class Accelerated(Method):
    """w = z + correction, where the correction comes from :class:`Extrapolation`.

    A correction that raises the residual too far is rejected for the plain step. The corrections have
    summable lengths and the step settles, so the iterates inherit the plain map's convergence.
    """

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        steps = StepRule(operators, start)
        state = splitting_map(operators, start.z(steps.first), steps.first)
        yield state
        extrapolation, trial = Extrapolation(state), state
        while True:
            new_step = steps.review(state)
            correction, inertia = (None, 0.0) if new_step or not trial.accepted else extrapolation.propose(state)
            try:
                w = state.z if correction is None else state.z + correction
                trial = splitting_map(operators, w, state.step, new_step=new_step)
            except OverflowedError:
                trial = dataclasses.replace(state, residual=math.inf)
            shorter = steps.backtrack(state, trial, is_extrapolated=correction is not None)
            trial.inertia = inertia
            trial.accepted = not shorter and (correction is None or extrapolation.allows(state, trial))
            yield trial
            if shorter:
                trial = splitting_map(operators, state.w, state.step, new_step=shorter)
                yield trial
            if trial.accepted:
                extrapolation.observe(state, trial)
                state = trial
            else:
                extrapolation.restart()


class Extrapolation:
    """Anderson's correction; or τ(z − z_prev), where Anderson stalls or its history would not fit."""

    def __init__(self, first: State) -> None:
        self._inner = first.operators.inner
        has_history = isinstance(first.z, np.ndarray) and not first.operators.inertial
        self._anderson = Anderson.that_fits(first.z.size, first.z.dtype) if has_history else None
        self._two_sided = first.operators.resolvent_a is not None and first.operators.resolvent_b is not None
        self._allowance = _ALLOWANCE * max(first.residual, math.sqrt(self._inner(first.z, first.z)))
        self._proposals = 0
        self._last_move: Vector = None  # z − z_prev, while inertia has its turn.
        self._since_restart = 0
        self._turn_left = 0  # Positive while inertia has its turn.
        self._lowest = self._milestone = first.residual
        self._waited = 0

    @property
    def _inertial(self) -> bool:
        return self._anderson is None or self._turn_left > 0

    def propose(self, state: State) -> tuple[Vector | None, float | None]:
        """The correction to z, if any, and τ, which is ``None`` for Anderson's."""
        tau: float | None = None
        if self._anderson is not None and not self._turn_left:
            correction = self._anderson.correction(state)
        else:
            tau = self._since_restart / (self._since_restart + 3)
            correction = tau * self._last_move if tau else None
        if correction is None:
            return None, 0.0
        self._proposals += 1
        limit = min(_LONGEST * state.residual, self._allowance / self._proposals**_DECAY)
        length = math.sqrt(abs(self._inner(correction, correction)))
        return (correction if length <= limit else (limit / length) * correction), tau

    def allows(self, state: State, trial: State) -> bool:
        if not self._inertial and trial.residual > _FLAT * state.residual:
            # On flat ground the residual is the same everywhere, so it cannot show a leap the wrong way.
            leap = trial.w - state.w
            if self._inner(leap, leap) > (_FAR * state.residual) ** 2 and self._inner(trial.move, leap) < 0:
                return False
        # With two resolvents the iterates spiral, and inertia that raises the residual feeds the spiral.
        slack = 1.0 if self._inertial and self._two_sided else _RISE
        return trial.residual <= max(slack * self._lowest, state.residual * _NO_RISE)

    def restart(self) -> None:
        self._since_restart, self._turn_left = 0, 0
        if self._anderson is not None:
            self._anderson.forget()

    def observe(self, before: State, after: State) -> None:
        self._last_move = after.z - before.z if self._inertial else None
        if after.step != before.step:
            self.restart()
            self._lowest = after.residual
            self._milestone, self._waited = after.residual, 0
            return
        self._lowest = min(self._lowest, after.residual)
        if self._anderson is not None:
            self._anderson.remember(before, after)
            if after.inertia is None and after.residual > _STUCK * before.residual:
                # The correction can cancel the step, and would then do so for ever.
                travel = after.w - before.w
                if self._inner(travel, travel) < (_CANCELLED * before.residual) ** 2:
                    self._anderson.forget()
        if self._inertial:
            turned_back = self._inner(after.move, self._last_move) < 0
            self._since_restart = 0 if turned_back else self._since_restart + 1
            if self._turn_left > 1 or (self._turn_left and not self._since_restart):
                self._turn_left -= 1
            self._milestone, self._waited = after.residual, 0
        elif after.residual < _GAIN * self._milestone:
            self._milestone, self._waited = after.residual, 0
        else:
            self._waited += 1
            if self._waited > _PATIENCE and not self._two_sided:
                self._turn_left, self._since_restart = _TURN, 0
