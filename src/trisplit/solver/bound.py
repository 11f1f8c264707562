"""A lower bound on the optimum: −Σ fᵢ*(yᵢ), for multipliers with Σ Kᵢᵀyᵢ = 0.

An iterate's multipliers leave a residual. A term on x itself can absorb it; or it is spread over all the terms by
solving Newton's equations; and multipliers that then leave a norm's dual ball are scaled back together. What remains
must be rounding, column by column, so the bound is exact for data that differ from the given in their last digits.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.core.derivatives import Derivative
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Block, Pairs
from trisplit.newton.iteration import second_derivative

_PASSES = 8  # Of the correction. Each can find that a few more multipliers have reached the edge of their domain.
# The correction's penalty and ridge, beside the problem's stiffness. Their ratio is what one pass gains.
_PENALTY, _RIDGE = 1e3, 1e-9
# Without a factorisation, a milder penalty and some weight on every row of a norm keep CG short.
_MILD_PENALTY, _LEAK = 1.0, 0.05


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

    def bound(self, pairs: Pairs, wanted: float, correct: bool) -> Bound:
        """The best bound found. The search ends at ``wanted``; without ``correct`` it solves no equations."""
        best, move = self.trivial, np.zeros(self._form.shape)
        proposal, correction = list(pairs.duals), None
        for _ in range(_PASSES + 1 if correct and self.provable else 1):
            if best.value >= wanted:
                break
            if correction is not None:
                proposal, move = correction.apply(duals, move)  # noqa: F821
            duals = self._settled(pairs, proposal, move)
            if not (math.isfinite(norm(duals.residual)) and sum(duals.conjugates) < math.inf):
                break
            found = [self._absorbed(pairs, duals, self._absorbers)]
            if len(self._absorbers) > 1 and found[0].value < wanted:
                found.append(self._absorbed(pairs, duals, self._absorbers[::-1]))
            if correction is not None and found[0].value < wanted:
                found.append(self._shrunk(pairs, proposal, duals.slopes))
            best = max(best, *found, key=lambda bound: bound.value)
            if not self._excess(pairs, duals).any():
                break
            correction = correction or _Correction(self, self._algebra, pairs)
        return best

    def _settled(self, pairs: Pairs, proposal: Sequence[Array], move: Array) -> _Duals:
        slopes, conjugates, magnitudes = [], [], []
        for block, known, point, slope in zip(self._form.blocks, self._known, pairs.points, proposal):
            if known:
                slope, conjugate = block.term.conjugate_near(slope)  # type: ignore[misc]
                magnitude = _magnitude(block, slope)
            elif block.smooth:
                slope, conjugate, magnitude = block.term.minorant(point, block.image(move))
            else:  # A subgradient attains the conjugate at its point.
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

    def allowed(self, pairs: Pairs, duals: _Duals) -> Array:
        """What rounding can leave of each column's residual: its own, or else the largest column's."""
        if duals.allowed is None:
            own, units, x = self._rounding(duals.magnitudes), self._form.column_units, np.abs(pairs.x)
            reach = float((x / units).max())
            duals.own = ROUNDING * own
            duals.allowed = duals.own + (float((duals.own * x).max()) / (reach * units) if reach else 0.0)
        return duals.allowed

    def _excess(self, pairs: Pairs, duals: _Duals) -> Array:
        return np.where(np.abs(duals.residual) > self.allowed(pairs, duals), duals.residual, 0.0)

    def _absorbed(self, pairs: Pairs, duals: _Duals, absorbers: Sequence[int]) -> Bound:
        self.allowed(pairs, duals)
        duals = dataclasses.replace(duals, slopes=list(duals.slopes), conjugates=list(duals.conjugates))
        shrunk = Bound(-math.inf, ())
        for index in absorbers:
            block, excess = self._form.blocks[index], self._excess(pairs, duals)
            if not excess.any():
                break
            wanted = block.absorbing(duals.slopes[index], excess)
            slope, conjugate = block.term.conjugate_near(wanted)  # type: ignore[misc]
            if conjugate == math.inf:
                continue
            if block.K is None and slope is not wanted and (slope != wanted).any():
                balanced = [wanted if i == index else other for i, other in enumerate(duals.slopes)]
                inside = [slope if i == index else other for i, other in enumerate(duals.slopes)]
                shrunk = max(shrunk, self._shrunk(pairs, balanced, inside), key=lambda bound: bound.value)
            duals.residual = duals.residual + block.force(slope - duals.slopes[index])
            duals.magnitudes = list(duals.magnitudes)
            duals.magnitudes[index] = np.maximum(duals.magnitudes[index], _magnitude(block, slope))
            duals.allowed = None
            duals.slopes[index], duals.conjugates[index] = slope, conjugate
        return max(shrunk, self._proved(pairs, duals), key=lambda bound: bound.value)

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
        return self._proved(pairs, self._settled(pairs, [share * slope for slope in balanced], pairs.x))

    def _proved(self, pairs: Pairs, duals: _Duals) -> Bound:
        allowed, residual = self.allowed(pairs, duals), np.abs(duals.residual)
        if not (residual <= allowed).all():
            return self.trivial
        sizes, units = np.abs(pairs.x), self._form.column_units
        plain = [np.abs(y) if known else size for y, size, known in zip(duals.slopes, duals.magnitudes, self._known)]
        rounding = dot(residual + self._rounding(plain), sizes) + 4 * DOUBLE * sum(map(abs, duals.conjugates))
        rounding += self._margin * float((sizes / units).max()) * dot(np.maximum(residual - duals.own, 0), units)
        return Bound(-sum(duals.conjugates) - rounding, duals.slopes, rounding)


def _magnitude(block: Block, slope: Array) -> Array:
    """A term that mixes its entries rounds each one relative to them all."""
    return np.abs(slope) if block.term.entrywise else np.abs(slope) + norm(slope) / math.sqrt(slope.size)


class _Correction:
    """The least change of the multipliers, along the faces that they lie on, that cancels the residual."""

    def __init__(self, bounder: Bounder, algebra: Algebra, pairs: Pairs) -> None:
        self._bounder, self._algebra, self._pairs = bounder, algebra, pairs
        self._weights: list[Derivative] = []

    def _prepare(self) -> None:
        form, pairs = self._algebra.form, self._pairs
        stiffness = form.stiffness(pairs)

        def weights(penalty: float) -> list[Derivative]:
            self._penalties = [penalty * stiffness / units**2 for units in form.row_units]
            return [
                second_derivative(block, point if block.smooth else point + dual / sigma, sigma)
                for block, point, dual, sigma in zip(form.blocks, pairs.points, pairs.duals, self._penalties)
            ]

        self._weights = weights(_PENALTY)
        self._system = self._algebra.system(self._weights)
        if not self._system.direct:
            self._weights = [
                weight if block.smooth or block.term.constrains else weight.affine(_LEAK * np.ravel(sigma), 1.0)
                for block, weight, sigma in zip(form.blocks, weights(_MILD_PENALTY), self._penalties)
            ]
        self._ridge = _RIDGE * stiffness / form.column_units**2

    def apply(self, duals: _Duals, move: Array) -> tuple[list[Array], Array]:
        if not self._weights:
            self._prepare()
        blocks, pairs = self._algebra.form.blocks, self._pairs
        self._system.update(list(self._weights), self._ridge)
        allowed = self._bounder.allowed(pairs, duals)
        units = self._algebra.form.column_units
        accuracy = min(0.1, 0.02 * norm(allowed * units) / norm(duals.residual * units))
        change = self._system.solve(-duals.residual, max(accuracy, 1e-10))
        proposal = []
        for index, (block, slope, weight) in enumerate(zip(blocks, duals.slopes, self._weights)):
            slope = slope + weight(block.image(change))
            if block.term.entrywise and block.term.constrains and weight.is_diagonal:
                # A multiplier that has changed sign belongs to a row that is slack after all.
                sigma, point = self._penalties[index], pairs.points[index]
                slack = self._is_slack(block, slope, point, sigma) & (weight.diagonal.reshape(block.shape) > 0)
                if slack.any():
                    slope = np.where(slack, 0.0, slope)
                    self._weights[index] = Derivative(weight.diagonal * ~slack.ravel())
            proposal.append(slope)
        return proposal, move + change

    @staticmethod
    def _is_slack(block: Block, slope: Array, point: Array, sigma: Array | float) -> Array:
        if not block.term.indicator:
            return np.zeros(block.shape, bool)
        push = np.sign(slope) * (np.abs(point) + 1)
        return np.asarray(np.abs(block.term.prox_at(point + push, 1.0) - point) > ROUNDING * DOUBLE * np.abs(point))
