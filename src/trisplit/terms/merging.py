"""Pairs of terms whose joint prox is exact, so that they can share one role."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._errors import InfeasibleError
from trisplit.terms.base import Scaled, Step, Term
from trisplit.terms.entrywise import L1
from trisplit.terms.groups import GroupL2
from trisplit.terms.norms import L2
from trisplit.terms.selection import OnSlice
from trisplit.terms.sets import Box, CappedSimplex, L2Ball, Monotone, Simplex
from trisplit.terms.variation import AxisVariation


class Merged(Term):
    """A sum whose prox is that of each of ``stages`` in turn."""

    def __init__(self, terms: Sequence[Term], stages: Sequence[Term]) -> None:
        self.terms, self.stages = terms, stages
        self._indicator = all(term._indicator for term in terms)
        self._constrains = any(term._constrains for term in terms)
        self._entrywise = all(term._entrywise for term in terms)
        self._has_value = all(term._has_value for term in terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _value(self, x: Array) -> float:
        return sum(term._value(x) for term in self.terms)

    def _members(self) -> Sequence[Term]:
        return [member for term in self.terms for member in term._members()]

    def _prox(self, v: Array, step: Step) -> Array:
        for stage in self.stages:
            v = stage._prox(v, step)
        return v


def _unscaled(term: Term) -> Term:
    return _unscaled(term.term) if isinstance(term, Scaled) else term


def _is_uniform(term: Term) -> bool:
    """Whether the prox applies one increasing function to every entry, and so keeps their order."""
    return isinstance(term, (L1, Box)) and term.shape is None


def _follows(first: Term, second: Term, shape: Shape) -> bool:
    """Whether prox(first + second) = prox(second) ∘ prox(first).

    It does when second's prox keeps every subgradient of first (Yu, 2013).
    """
    first, second = _unscaled(first), _unscaled(second)
    if isinstance(first, OnSlice) and isinstance(second, OnSlice):
        if not np.isin(first._positions(shape), second._positions(shape)).any():
            return True
        same = np.array_equal(first._positions(shape), second._positions(shape))
        return same and _follows(first.term, second.term, first._positions(shape).shape)
    if isinstance(second, Box) and first._entrywise and not first._constrains:
        return True
    if isinstance(first, (AxisVariation, Monotone)) and _is_uniform(second):
        return True
    if isinstance(first, (L1, Box)) and first._homogeneous:
        if isinstance(second, GroupL2):
            return True
        if isinstance(first, Box) and isinstance(second, L1) and second._homogeneous:
            return True
    return first._homogeneous and isinstance(second, (L2, L2Ball))


def _intersection(first: Term, second: Term, shape: Shape) -> Term | None:
    if not isinstance(second, Box) or not isinstance(first, (Box, Simplex)):
        return None
    try:
        if isinstance(first, Box):
            return Box(np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper))
        if second.lower.max() <= 0 and second.upper.min() >= first.total:
            return first
        capped = CappedSimplex(second.upper, first.total, lower=np.maximum(second.lower, 0))
        capped._check_shape(shape)
    except InfeasibleError:
        return None  # Kept apart, they end with the status `infeasible` like any other disjoint sets.
    return capped


def _joined(group: Term, term: Term, shape: Shape) -> Term | None:
    stages = list(group.stages) if isinstance(group, Merged) else [group]
    terms = [*(group.terms if isinstance(group, Merged) else [group]), term]
    if len(stages) == 1:
        both = _intersection(stages[0], term, shape) or _intersection(term, stages[0], shape)
        if both is not None:
            return Merged(terms, [both])
    for place in range(len(stages) + 1):
        if all(_follows(stage, term, shape) for stage in stages[:place]) and all(
            _follows(term, stage, shape) for stage in stages[place:]
        ):
            return Merged(terms, [*stages[:place], term, *stages[place:]])
    return None


def merge(terms: Sequence[Term], shape: Shape) -> list[Term]:
    """Join proximable terms wherever that is exact. Constraints go first, so that they end up together."""
    groups: list[Term] = []
    for term in sorted(terms, key=lambda term: (not term._indicator, term._entrywise)):
        for place, group in enumerate(groups):
            joined = _joined(group, term, shape)
            if joined is not None:
                groups[place] = joined
                break
        else:
            groups.append(term)
    return groups
