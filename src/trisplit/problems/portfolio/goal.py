"""What one solve minimises, and what it finds."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.measures import Measure
from trisplit.solve.driver import Assessment
from trisplit.terms.term import Term

UNBOUNDED = "the objective improves without end as positions grow; set bounds or leverage"
_AT_ROUNDING = 10  # A riskless portfolio's objective is only rounding, so a gap this many times that is enough.


class UnboundedError(ValueError):
    """The objective has no minimum within the limits."""


class Cap(NamedTuple):
    """measure(w) ≤ most. The user gave the ``root``-th root of that, under the keyword ``kind``."""

    kind: str
    measure: Measure
    most: float
    root: int = 1

    def figure(self, risk: float) -> float:
        return risk if self.root == 1 else float(max(risk, 0.0) ** (1 / self.root))


@dataclass(slots=True)
class Goal:
    """Σ weight·measure(w) + linearᵀw + Σ costs·|w − kinks| + Σ extra(w), under the caps."""

    risks: dict[Measure, float]
    linear: Array
    costs: Array
    extra: tuple[Term, ...] = ()
    caps: tuple[Cap, ...] = ()

    def value(self, limits: Limits, weights: Array) -> float:
        total = sum(weight * measure(weights) for measure, weight in self.risks.items())
        total += sum(term.value_at(weights) for term in self.extra if term.has_value and not term.indicator)
        return total + dot(self.linear, weights) + dot(self.costs, np.abs(weights - limits.kinks))

    def under(self, *caps: Cap) -> "Goal":
        return dataclasses.replace(self, caps=caps)

    def plus(self, measure: Measure, weight: float) -> "Goal":
        return dataclasses.replace(self, risks=self.risks | {measure: self.risks.get(measure, 0.0) + weight})

    def instead(self, risks: dict[Measure, float], linear: Array | None = None) -> "Goal":
        """Another objective, under the same constraints."""
        sets = tuple(term for term in self.extra if term.indicator)
        return Goal(risks, 0 * self.linear if linear is None else linear, 0 * self.costs, sets, self.caps)


@dataclass(slots=True)
class Solution:
    """Weights that meet the limits. Each multiplier is the fall of the objective as its limit rises."""

    weights: Array
    objective: float
    gap: float
    rounding: float  # Of the objective.
    multipliers: Array  # Of the rows and distances,
    at_bounds: Array  # of the bounds,
    at_caps: dict[str, float] = dataclasses.field(default_factory=dict)  # and of the caps, by kind.
    proved: bool = True  # If not, the gap is an estimate from the optimality conditions.

    @property
    def lower(self) -> float:
        return self.objective - self.gap

    def error(self, tol: float) -> float:
        return self.gap and self.gap / (abs(self.objective) + _AT_ROUNDING * self.rounding / tol)

    def assessment(self, tol: float) -> Assessment:
        return Assessment(self.weights, self.objective, self.gap if self.proved else None, self.error(tol), self)
