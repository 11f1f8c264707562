"""A goal as a sum of terms, and the way back from the terms' multipliers."""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit.model.problem import Problem
from trisplit.problems.portfolio.goal import Goal
from trisplit.problems.portfolio.lifting import Hinges, Lifting
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Polyhedral
from trisplit.terms.base import added
from trisplit.terms.decomposition import summands
from trisplit.terms.entrywise import L1
from trisplit.terms.sets import Box


class Terms:
    def __init__(self, goal: Goal, limits: Limits) -> None:
        lifting, count, size = Lifting(limits.lower, limits.upper, goal.linear), len(limits.rows), len(limits.lower)
        self._size, self._count, self._limits = size, count, len(limits.least)
        self._rows = lifting.add(Box(limits.least[:count], limits.most[:count]).of, {0: limits.rows})
        self._distances: dict[int, int] = {}
        for index, kink, cost in zip(range(count, len(limits.least)), limits.kinks, goal.costs):
            if cost.any():
                lifting.separable.append(lambda pad, kink=kink, cost=cost: L1(pad(cost), pad(kink)))  # type: ignore[misc]
            if limits.most[index] < math.inf:
                # The budget fixes purchases less sales, so the purchases alone tell the distance.
                purchases = Hinges(None, {0: scipy.sparse.eye_array(size)}, kink, 2.0)
                self._distances[index] = lifting.cap(purchases, limits.most[index] + limits.budget - kink.sum())
        risks, self._caps = dict(goal.risks), {}
        for cap in goal.caps:
            assert isinstance(cap.measure, Polyhedral)
            self._caps[cap.kind] = lifting.cap(cap.measure.hinges(lifting), cap.most, risks.pop(cap.measure, 0.0))
        for measure, weight in risks.items():
            measure.add_to(lifting, weight)
        self._terms, self.pad = lifting.terms(), lifting.pad
        extra = [term if lifting.size == size else term.on(slice(size)) for term in goal.extra]
        self.problem = Problem(added([*self._terms, *extra]), (lifting.size,))

    def multipliers(self, duals: list[Array]) -> tuple[Array, Array, dict[str, float]]:
        """Of the rows and distances, the bounds, and the caps."""
        known = dict(self.problem.multipliers(duals))

        def of(place: int) -> Array:
            return known[summands(self._terms[place])[0]]

        multipliers = np.zeros(self._limits)
        multipliers[: self._count] = of(self._rows)
        for index, place in self._distances.items():
            multipliers[index] = price = max(of(place)[0], 0.0)
            multipliers[0] += price  # Twice the purchases are Σ|w − kink| + Σw, less a constant.
        return (
            multipliers,
            of(0)[: self._size],
            {kind: max(float(of(place)[0]), 0.0) for kind, place in self._caps.items()},
        )
