"""A working set of periods. Only those near the tail decide CVaR, CDaR or the worst loss, so a few rounds find them."""

import dataclasses

import numpy as np

from trisplit._checks import Array
from trisplit.problems.portfolio.goal import Goal
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.tails import Tail

_MOST_ROUNDS = 12  # Then all the periods are taken.
_AGREED = 1e-13  # Of a typical asset's risk: a difference that is only rounding.


class Periods:
    def __init__(self, goal: Goal, limits: Limits, start: Array | None) -> None:
        self._goal, self._rounds = goal, 0
        self._smaller: Tail | None = None
        measures = [*goal.risks, *(cap.measure for cap in goal.caps)]
        tails = [measure for measure in measures if isinstance(measure, Tail) and measure.suits_a_working_set]
        # Over fewer periods, unbounded positions could look riskless.
        bounded = np.isfinite(limits.lower).all() or np.isfinite(limits.most[len(limits.rows) :]).any()
        self._tail = tails[0] if tails and bounded else None
        self._kept = None if self._tail is None or start is None else self._tail.critical(start)

    @property
    def is_estimate(self) -> bool:
        """With no portfolio to go by, the first round takes an even sample, which bounds nothing."""
        return self._tail is not None and self._kept is None

    def relaxed(self) -> Goal:
        goal, tail = self._goal, self._tail
        if tail is None:
            return goal
        smaller = tail.sampled() if self._kept is None else tail.on(self._kept)
        self._smaller = None if self.is_estimate else smaller
        # An estimate could find the cap impossible, so it only asks for the least risk.
        return goal.instead({smaller: 1.0}).under() if self.is_estimate and goal.caps else self._with(smaller)

    def _with(self, smaller: Tail) -> Goal:
        risks = {smaller if risk is self._tail else risk: weight for risk, weight in self._goal.risks.items()}
        caps = tuple(cap._replace(measure=smaller) for cap in self._goal.caps)
        return dataclasses.replace(self._goal, risks=risks, caps=caps)

    def widen(self, weights: Array) -> bool:
        """Whether this portfolio's risk needed periods that the set lacked."""
        tail, kept = self._tail, self._kept
        if tail is None or (
            self._smaller is not None and self._smaller(weights) >= tail(weights) - _AGREED * tail.scale
        ):
            return False
        self._kept, self._rounds = tail.critical(weights) | (False if kept is None else kept), self._rounds + 1
        self._tail = tail if self._rounds < _MOST_ROUNDS else None
        return True
