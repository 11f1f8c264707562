"""A lower bound on the optimum: −Σ fᵢ*(yᵢ), for multipliers with Σ Kᵢᵀyᵢ = 0.

An iterate's multipliers leave a residual. A term on x itself can absorb it; or it is spread over all the terms by
solving Newton's equations; and multipliers that then leave a norm's dual ball are scaled back together. What remains
must be rounding, column by column, so the bound is exact for data that differ from the given in their last digits.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.core.function import Conjugacy, Function
from trisplit.newton.block import Block
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Pairs
from trisplit.solver.correction import Correction, FreeColumns

_PASSES = 8  # Of the correction. Each can find that a few more multipliers have reached the edge of their domain.
_OF_A_COST = 1e-8  # The most of it that may pass as another column's rounding.
LONG_STEP = 1e12  # At which a prox reaches its term's minimiser.
_INFINITESIMAL = 2.0**-100  # A slope this small is inside any dual ball, if the term has such slopes at all.


@dataclass(slots=True)
class Bound:
    value: float
    duals: Sequence[Array]
    rounding: float = 0.0  # Has been taken off the value.


@dataclass(slots=True)
class _Duals:
    """Multipliers within their conjugates' domains, those conjugates, and the residual Σ Kᵀy."""

    slopes: list[Array]
    conjugates: list[float]
    magnitudes: list[Array]
    residual: Array
    allowed: Array | None = None
    own: Array | float = 0.0


class Bounder:
    def __init__(self, algebra: Algebra, *, margin: float = 1.0) -> None:
        """Where a column holds nothing but rounding, the bound allows for points ``margin`` times as large as x."""
        self._algebra, self._form, self._margin = algebra, algebra.form, margin
        blocks = self._form.blocks
        at_zero = [None if b.term.exact_minorants else b.term.conjugate_near(np.zeros(b.shape)) for b in blocks]
        self._known = [found is not None for found in at_zero]
        self.provable = all(known or block.term.exact_minorants for known, block in zip(self._known, blocks))
        # If every term is bounded below, all multipliers can shrink together, at the last to 0.
        self._shrinkable = all(found and not found[0].any() and found[1] < math.inf for found in at_zero)
        self.trivial = Bound(-math.inf, ())
        if self._shrinkable:
            self.trivial = Bound(-sum(found[1] for found in at_zero if found), [np.zeros(b.shape) for b in blocks])
        absorbers = [i for i, block in enumerate(blocks) if self._known[i] and block.absorbs]
        # A curved term absorbs at a cost of the second order, and a set at its width.
        self._absorbers = sorted(absorbers, key=lambda i: (not blocks[i].smooth, blocks[i].term.indicator))
        self._norms = [i for i in self._absorbers if not (blocks[i].smooth or blocks[i].term.indicator)]

    def bound(self, pairs: Pairs, wanted: float, correct: bool) -> Bound:
        """The best bound found. The search ends at ``wanted``; without ``correct`` it solves no equations."""
        best, move = self.trivial, np.zeros(self._form.shape)
        proposal, correction = list(pairs.duals), None
        for _ in range(_PASSES + 1 if correct and self.provable else 1):
            if best.value >= wanted:
                break
            if correction is not None:
                proposal, change = correction.apply(duals.slopes, duals.residual, self._allowed(pairs, duals))  # noqa: F821
                move = move + change
            duals = self._settled(pairs, proposal, move)
            if not (math.isfinite(norm(duals.residual)) and sum(duals.conjugates) < math.inf):
                break
            found = [self._absorbed(pairs, duals, self._absorbers)]
            if len(self._absorbers) > 1 and found[0].value < wanted:
                found.append(self._absorbed(pairs, duals, self._absorbers[::-1]))
            if found[0].value < wanted:
                found.append(self._scaled_back(pairs, duals))
            if correction is not None and found[0].value < wanted:
                found.append(self._shrunk(pairs, proposal, duals.slopes))
            best = max(best, *found, key=lambda bound: bound.value)
            if not self._excess(pairs, duals).any():
                break
            correction = correction or Correction(self._algebra, pairs)
        if correct and self.provable and best.value < wanted and not self._form.coupled.all():
            best = max(best, self._without_the_coupled(pairs), key=lambda bound: bound.value)
        return best

    def _without_the_coupled(self, pairs: Pairs) -> Bound:
        """If the whole objective rests on the other variables, these hold nothing but rounding, and get 0."""
        alone = 1.0 * ~self._form.coupled
        proposal = [y * (block.image_magnitude(alone) > 0) for block, y in zip(self._form.blocks, pairs.duals)]
        duals = self._settled(pairs, proposal, np.zeros(self._form.shape))
        return self._absorbed(pairs, duals, self._absorbers) if sum(duals.conjugates) < math.inf else self.trivial

    def _settled(self, pairs: Pairs, proposal: Sequence[Array], move: Array) -> _Duals:
        slopes, conjugates, magnitudes = [], [], []
        for block, known, point, slope in zip(self._form.blocks, self._known, pairs.points, proposal):
            if known:
                slope, conjugate = conjugate_of(block.term, slope)
                magnitude = _magnitude(block, slope)
            elif block.smooth:
                slope, conjugate, magnitude = block.term.minorant(point, block.image(move))
            else:  # A subgradient attains the conjugate at its point.
                point, slope = confirmed(block.term, point, slope)
                conjugate = dot(slope, point) - (0.0 if block.term.indicator else block.term.value_at(point))
                magnitude = _magnitude(block, slope)
            slopes.append(slope)
            conjugates.append(conjugate)
            magnitudes.append(magnitude)
        return _Duals(slopes, conjugates, magnitudes, self._form.net_force(slopes))

    def _rounding(self, sizes: Sequence[Array]) -> Array:
        total = np.zeros(self._form.shape)
        for block, size in zip(self._form.blocks, sizes):
            total += block.precision * block.force_magnitude(size)
        return total

    def _allowed(self, pairs: Pairs, duals: _Duals) -> Array:
        """What rounding can leave of each column's residual: its own, or else the largest coupled column's."""
        if duals.allowed is None:
            own, units = self._rounding(duals.magnitudes), self._form.column_units
            x = np.abs(pairs.x) * self._form.coupled
            reach = float((x / units).max())
            duals.own = ROUNDING * own
            borrowed = float((duals.own * x).max()) / (reach * units) if reach else 0.0
            duals.allowed = duals.own + np.minimum(borrowed, self._most_borrowed)
        return duals.allowed

    @functools.cached_property
    def _most_borrowed(self) -> Array | float:
        """A cost is data, not rounding, however small: nothing says how far its variable may have to go."""
        form = self._form
        if form.curvature.all():
            return math.inf
        capped = (form.costs > 0) & (form.curvature == 0)
        return np.where(form.coupled, np.where(capped, _OF_A_COST * form.costs, math.inf), 0.0)

    def _excess(self, pairs: Pairs, duals: _Duals) -> Array:
        return np.where(np.abs(duals.residual) > self._allowed(pairs, duals), duals.residual, 0.0)

    def _absorbed(self, pairs: Pairs, duals: _Duals, absorbers: Sequence[int]) -> Bound:
        """Each term on x itself takes as much of the residual as its conjugate's domain allows."""
        self._allowed(pairs, duals)
        duals = dataclasses.replace(duals, slopes=list(duals.slopes), conjugates=list(duals.conjugates))
        for index in absorbers:
            block, excess = self._form.blocks[index], self._excess(pairs, duals)
            if not excess.any():
                break
            slope, conjugate = conjugate_of(block.term, block.absorbing(duals.slopes[index], excess))
            if conjugate == math.inf:
                continue
            duals.residual = duals.residual + block.force(slope - duals.slopes[index])
            duals.magnitudes = list(duals.magnitudes)
            duals.magnitudes[index] = np.maximum(duals.magnitudes[index], _magnitude(block, slope))
            duals.slopes[index], duals.conjugates[index], duals.allowed = slope, conjugate, None
        return self._proved(pairs, duals)

    def _taken_by_norms(self, slopes: Sequence[Array], residual: Array) -> tuple[list[Array], Array]:
        """The slopes once each norm has taken the residual on its entries, beyond its dual ball; and what is left."""
        balanced = list(slopes)
        for index in self._norms:
            block = self._form.blocks[index]
            wanted = block.absorbing(np.zeros(block.shape), _INFINITESIMAL * residual)
            taken = conjugate_of(block.term, wanted)[0] / _INFINITESIMAL
            balanced[index], residual = balanced[index] + taken, residual + block.force(taken)
        return balanced, residual

    @functools.cached_property
    def _unpenalised(self) -> FreeColumns | None:
        left = self._taken_by_norms(self.trivial.duals, np.ones(self._form.shape))[1]
        return FreeColumns.of(self._form, np.flatnonzero(np.abs(left) > 0.5))

    def _scaled_back(self, pairs: Pairs, duals: _Duals) -> Bound:
        if not (self._norms and self._shrinkable):
            return self.trivial
        if self._unpenalised is not None:
            duals = self._settled(pairs, self._unpenalised.balanced(pairs, duals.slopes, duals.residual), pairs.x)
        balanced = self._taken_by_norms(duals.slopes, duals.residual)[0]
        inside = [
            conjugate_of(b.term, y)[0] if i in self._norms else y
            for i, (b, y) in enumerate(zip(self._form.blocks, balanced))
        ]
        return self._shrunk(pairs, balanced, inside)

    def _shrunk(self, pairs: Pairs, balanced: Sequence[Array], inside: Sequence[Array]) -> Bound:
        """Balanced multipliers, scaled by as much as the nearest valid ones are anywhere shorter."""
        if not self._shrinkable:
            return self.trivial
        share = 1.0
        for block, slope, valid in zip(self._form.blocks, balanced, inside):
            moved = np.abs(valid - slope) > ROUNDING * DOUBLE * _magnitude(block, slope)
            share = min(share, float(np.min(valid[moved] / slope[moved], initial=1.0)))
        if not 0 < share < 1:
            return self.trivial
        scaled = [block.scaled(slope, share) for block, slope in zip(self._form.blocks, balanced)]
        return self._proved(pairs, self._settled(pairs, scaled, pairs.x))

    def _proved(self, pairs: Pairs, duals: _Duals) -> Bound:
        allowed, residual = self._allowed(pairs, duals), np.abs(duals.residual)
        if not (residual <= allowed).all():
            return self.trivial
        sizes, units = np.abs(pairs.x), self._form.column_units
        plain = [np.abs(y) if known else size for y, size, known in zip(duals.slopes, duals.magnitudes, self._known)]
        rounding = dot(residual + self._rounding(plain), sizes) + 4 * DOUBLE * sum(map(abs, duals.conjugates))
        rounding += self._margin * float((sizes / units).max()) * dot(np.maximum(residual - duals.own, 0), units)
        return Bound(-sum(duals.conjugates) - rounding, duals.slopes, rounding)


def confirmed(term: Function, point: Array, slope: Array) -> tuple[Array, Array]:
    """The same pair, if the slope is a subgradient there. A short step can round away, so a long one checks it."""
    value, length = 0.0 if term.indicator else abs(term.value_at(point)), norm(slope)
    step = max(norm(point) / length, value / length**2) if length**2 else LONG_STEP
    if not 0 < step < math.inf:
        return point, slope
    moved = term.prox_at(point + step * slope, step)
    return moved, slope + (point - moved) / step


def conjugate_of(term: Function, y: Array) -> Conjugacy:
    found = term.conjugate_near(y)
    assert found is not None
    return found


def _magnitude(block: Block, slope: Array) -> Array:
    """A term that mixes its entries rounds each one relative to them all."""
    return np.abs(slope) if block.term.entrywise else np.abs(slope) + norm(slope) / math.sqrt(slope.size)
