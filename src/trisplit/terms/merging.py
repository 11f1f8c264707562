"""Pairs of terms whose joint prox is exact, so that they can share one role."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._errors import InfeasibleError
from trisplit.terms.base import Expression, Scaled, Wrapper
from trisplit.terms.entrywise import L1
from trisplit.terms.function import Function, StepSize
from trisplit.terms.groups import GroupL2
from trisplit.terms.norms import L2
from trisplit.terms.selection import OnSlice
from trisplit.terms.sets import Box, CappedSimplex, L2Ball, Monotone, Simplex
from trisplit.terms.variation import AxisVariation


class Merged(Expression):
    """A sum whose prox is that of each of ``stages`` in turn."""

    def __init__(self, terms: Sequence[Expression], stages: Sequence[Expression]) -> None:
        self.terms, self.stages = terms, stages
        self.indicator = all(term.indicator for term in terms)
        self.constrains = any(term.constrains for term in terms)
        self.entrywise = all(term.entrywise for term in terms)
        self.has_value = all(term.has_value for term in terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def value_at(self, x: Array) -> float:
        return sum(term.value_at(x) for term in self.terms)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        for stage in self.stages:
            v = stage.prox_at(v, step)
        return v


class _Intersection(Wrapper):
    """Two sets, of which the second is a box, as one."""

    def __init__(self, both: Expression, first: Expression, box: Expression) -> None:
        super().__init__(both)
        self.first, self.box = first, box

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self.term.prox_at(v, step)

    def box_share(self, point: Array, dual: Array) -> Array:
        """The part of a normal that the box supplies: that of the entries on which its bound is the tighter."""
        first, box = _unscaled(self.first), _unscaled(self.box)
        assert isinstance(box, Box)
        if isinstance(first, Box):
            return np.where(np.where(dual > 0, box.upper < first.upper, box.lower > first.lower), dual, 0.0)
        below_cap = point < box.upper
        excess = dual - (dual[below_cap].max() if below_cap.any() else dual.min())
        return np.where((excess > 0) | (box.lower > 0), excess, 0.0)


class _SameSlice(OnSlice):
    """Terms on one slice, merged there. ``originals`` maps each inner term to the one that it came from."""

    def __init__(self, inner: Expression, originals: dict[Function, OnSlice]) -> None:
        super().__init__(inner, next(iter(originals.values())).index)
        self.originals = originals


def members(term: Function) -> list[Function]:
    """The terms that were merged into this one."""
    if isinstance(term, _SameSlice):
        return [term.originals[member] for member in members(term.term)]
    return [member for part in term.terms for member in members(part)] if isinstance(term, Merged) else [term]


def shares(term: Function, point: Array, dual: Array, step: StepSize) -> list[tuple[Function, Array]]:
    """A subgradient of a merged term, divided among its members."""
    if isinstance(term, _SameSlice):
        inner = shares(term.term, term._picked(point), term._picked(dual), term._inner_step(step))
        return [(term.originals[member], term._placed(share, np.zeros_like(dual))) for member, share in inner]
    if isinstance(term, _Intersection):
        share = term.box_share(point, dual)
        return shares(term.first, point, dual - share, step) + shares(term.box, point, share, step)
    if not isinstance(term, Merged):
        return [(term, dual)]
    if len(term.stages) == 1:
        return shares(term.stages[0], point, dual, step)
    v, divided = point + step * dual, []
    for stage in term.stages:
        before, v = v, stage.prox_at(v, step)
        divided += shares(stage, v, (before - v) / step, step)
    return divided


def _unscaled(term: Expression) -> Expression:
    return _unscaled(term.term) if isinstance(term, Scaled | _Intersection) else term


def _is_uniform(term: Expression) -> bool:
    """Whether the prox applies one increasing function to every entry, and so keeps their order."""
    return isinstance(term, (L1, Box)) and term.shape is None


def _follows(first: Expression, second: Expression, shape: Shape) -> bool:
    """Whether prox(first + second) = prox(second) ∘ prox(first).

    It does when second's prox keeps every subgradient of first (Yu, 2013).
    """
    first, second = _unscaled(first), _unscaled(second)
    if isinstance(first, OnSlice) and isinstance(second, OnSlice):
        if not np.isin(first._positions(shape), second._positions(shape)).any():
            return True
        same = np.array_equal(first._positions(shape), second._positions(shape))
        return same and _follows(first.term, second.term, first._positions(shape).shape)
    if isinstance(second, Box) and first.entrywise and not first.constrains:
        return True
    if isinstance(first, (AxisVariation, Monotone)) and _is_uniform(second):
        return True
    if isinstance(first, (L1, Box)) and first._homogeneous:
        if isinstance(second, GroupL2):
            return True
        if isinstance(first, Box) and isinstance(second, L1) and second._homogeneous:
            return True
    return first._homogeneous and isinstance(second, (L2, L2Ball))


def _intersection(first: Expression, second: Expression, shape: Shape) -> Expression | None:
    other, box = _unscaled(first), _unscaled(second)
    if not isinstance(box, Box) or not isinstance(other, (Box, Simplex)):
        return None
    try:
        if isinstance(other, Box):
            both: Expression = Box(np.maximum(other.lower, box.lower), np.minimum(other.upper, box.upper))
        elif box.lower.max() <= 0 and box.upper.min() >= other.total:
            both = other
        else:
            both = CappedSimplex(box.upper, other.total, lower=np.maximum(box.lower, 0))
            both._check_shape(shape)
    except InfeasibleError:
        return None  # Kept apart, they end with the status `infeasible` like any other disjoint sets.
    return _Intersection(both, first, second)


def _joined(group: Expression, term: Expression, shape: Shape) -> Expression | None:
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


def _merged_on_slices(terms: Sequence[Expression], shape: Shape) -> list[Expression]:
    slices: dict[tuple[Shape, bytes], list[OnSlice]] = {}
    for term in terms:
        if isinstance(term, OnSlice):
            positions = term._positions(shape)
            slices.setdefault((positions.shape, positions.tobytes()), []).append(term)
    merged = [term for term in terms if not isinstance(term, OnSlice)]
    for (inner_shape, _), same in slices.items():
        originals: dict[Function, OnSlice] = {term.term: term for term in same}
        if len(same) == 1 or len(originals) < len(same):
            merged += same
        else:
            merged += [_SameSlice(inner, originals) for inner in merge([term.term for term in same], inner_shape)]
    return merged


def merge(terms: Sequence[Expression], shape: Shape) -> list[Expression]:
    """Join proximable terms wherever that is exact. Constraints go first, so that they end up together."""
    groups: list[Expression] = []
    for term in sorted(_merged_on_slices(terms, shape), key=lambda term: (not term.indicator, term.entrywise)):
        for place, group in enumerate(groups):
            joined = _joined(group, term, shape)
            if joined is not None:
                groups[place] = joined
                break
        else:
            groups.append(term)
    return groups
