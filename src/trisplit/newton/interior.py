"""Newton's steps with the corners rounded off, which bring a linear or quadratic program near its answer.

A semismooth step guesses which corners are active, and from far away needs a step for every few wrong guesses. Here
each slack s and its multiplier u keep s·u ≈ μ instead of 0, and μ falls by Mehrotra's rule. The equations are the
same, with a corner's weight u/s in place of σ or 0. A kink has two such pairs, with multipliers u and cap − u.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.core.function import Step
from trisplit.methods.splitting import Operators, State
from trisplit.newton.choice import Algebra
from trisplit.newton.corners import CornerEquations
from trisplit.newton.form import Pairs
from trisplit.newton.iteration import newton_state
from trisplit.newton.regularisation import Regularisation

_EQUATIONS_FIRST = 1e3  # How much more the starting fit cares for an equation than for a bound.
_INSIDE = 1.5  # Mehrotra's start: every slack and multiplier is raised by this times the most negative one.
_EDGE, _CLOSE_EDGE = 0.99, 0.999  # The share of the way to a zero slack; more once the steps are nearly full.
_FULL, _SHORT = 0.9, 0.1  # Shares of a step. After a short prediction, its second-order term is not believed.
_HARMLESS = 1e-2  # An error this small, beside the gap or the residual at hand, holds nothing up.
_LAG = 1e-3  # The gap may not fall further below the residuals, or the steps would jam against the corners.
_MARGIN = 1e-2  # Of tol. A point is judged when it is this accurate, which leaves room to snap it onto its corners.
_NO_VALUE = 1e-6  # Of force·size: what stands in for an objective of 0.
_CANCELLED = 1e-3  # Of the forces inside a gradient: the scale that stands in when the gradient itself vanishes.
_RETRIES = 4  # Of a factorisation, with more regularisation each time.
_PATIENCE, _PROGRESS = 10, 0.9  # Steps in which no error falls by this factor.
_DIVERGING = 1e4  # A gap that has grown this much belongs to a problem with no solution.
_SOLVED = 1e-20  # A relative gap at which nothing more can change.


class _Move(NamedTuple):
    x: Array
    free: Array  # The equations' multipliers.
    slacks: Array
    prices: Array  # The other multipliers.
    primal: float  # The share of the move at which a slack reaches 0,
    dual: float  # and a price.

    @property
    def share(self) -> float:
        return min(self.primal, self.dual, 1.0)


class _Errors(NamedTuple):
    primal: float  # Beside ``size``, that of x;
    dual: float  # beside ``force``;
    gap: float  # and beside their product.
    size: float
    force: float


def _room(values: Array, changes: Array) -> float:
    steepest = float((changes / values).min(initial=0.0))
    return -1 / steepest if steepest else math.inf


def _typical(values: Array) -> float:
    return float(np.abs(values).sum()) / max(values.size, 1)


def _raised(values: Array, margin: float) -> Array:
    return np.asarray(values - _INSIDE * values.min(initial=0.0) + margin)


class Interior:
    def __init__(self, algebra: Algebra, start: Pairs, tol: float) -> None:
        self._form, self._tol, self._x = algebra.form, tol, start.x
        self._equations = CornerEquations(algebra, start)
        self._table = table = self._equations.table
        self._paired = len(table.rows) - table.equations  # Corners with a slack.
        self._kinks = slice(self._paired - len(table.caps), self._paired)
        self._stiffness = self._form.stiffness(start)
        self._regularisation, self._largest = Regularisation(), 0.0
        self._ridge, self._give = self._form.column_units**-2, table.units**2  # At a stiffness of 1.
        self.operators = Operators(None, None, None, formulation=self)
        self._start()

    def shortest_steps(self, blocks: Sequence[int]) -> Step:
        """The prox step that tells an active corner from a slack one."""
        return np.asarray(1 / (self._stiffness * self._ridge))

    def _start(self) -> None:
        """From least-squares fits of x to every corner and of the multipliers to the gradient, moved well inside."""
        table, equations, first = self._table, self._equations, self._table.equations
        bounds, units, halves = slice(self._kinks.start), table.units[first:], table.caps / 2
        multipliers = np.concatenate([np.zeros(len(table.rows) - len(halves)), halves])
        weights = self._stiffness / self._give
        weights[:first] *= _EQUATIONS_FIRST
        equations.factorise(weights, self._regularisation.ridge * self._stiffness * self._ridge)
        self._x = self._x + equations.solve(table.excess(self._x), np.zeros(self._x.shape))[0]
        reading = equations.read(self._x, multipliers)
        multipliers = equations.solve(np.zeros(len(weights)), reading.net)[1]
        self._least_force = _CANCELLED * self._form.hidden_force(reading.pairs)
        slacks = -reading.excess[first:] / units
        size = _typical(slacks) or _typical(self._x / self._form.column_units) or 1.0
        force = max(_typical(multipliers * table.units), reading.smooth_force / math.sqrt(self._x.size))
        on_kinks = [np.maximum(side * slacks[self._kinks], 0) + size for side in (1, -1)]
        self._slacks = np.concatenate([_raised(slacks[bounds], size / 2), *on_kinks])
        self._slacks *= np.concatenate([units, units[self._kinks]])
        prices = _raised((multipliers[first:] * units)[bounds], force or self._stiffness * size) / units[bounds]
        self._free, self._prices = multipliers[:first], np.concatenate([prices, halves, halves])

    def _on_corners(self, on_pairs: Array, sign: float) -> Array:
        """A kink's second pair is added to its first with this sign. Equations get 0."""
        result = np.zeros(len(self._table.rows))
        paired = result[self._table.equations :]
        paired[:] = on_pairs[: self._paired]
        paired[self._kinks] += sign * on_pairs[self._paired :]
        return result

    def _move(self, aims: Array | float, enough: float) -> _Move:
        """Newton's step towards s·u = aims."""
        first, aimed, reading = self._table.equations, aims / self._prices, self._reading
        x, multipliers = self._equations.solve(reading.excess + self._on_corners(aimed, -1.0), reading.net, enough)
        prices = np.concatenate([multipliers[first:], -multipliers[first:][self._kinks]])
        slacks = aimed - self._slacks - self._ratios * prices
        return _Move(x, multipliers[:first], slacks, prices, _room(self._slacks, slacks), _room(self._prices, prices))

    def _aims(self, move: _Move, errors: _Errors) -> Array:
        """Mehrotra's μ, less the second-order term of the move that aimed at 0."""
        scale = errors.force * errors.size
        ahead = dot(self._slacks + min(move.primal, 1) * move.slacks, self._prices + min(move.dual, 1) * move.prices)
        floor = min(_LAG * max(errors.primal, errors.dual), errors.gap / 2)
        gap = max((ahead / scale / errors.gap) ** 3 * errors.gap, floor) * scale
        trust = 1.0 if move.share > _SHORT else move.share**2
        return np.asarray(gap / len(self._slacks) - trust * move.slacks * move.prices)

    def _step(self, errors: _Errors) -> float:
        equations, regularisation = self._equations, self._regularisation
        self._stiffness, self._ratios = errors.force / errors.size, self._slacks / self._prices
        harmless = max(_HARMLESS * errors.gap, DOUBLE)
        enough = max(_HARMLESS * errors.dual, harmless, 4 * DOUBLE) * errors.force
        for _ in range(_RETRIES):
            give = regularisation.give / self._stiffness * self._give
            ridge = regularisation.ridge * self._stiffness * self._ridge
            equations.factorise(1 / (self._on_corners(self._ratios, 1.0) + give), ridge)
            # The prediction only sets the aim, so it is refined only if the last step had to be.
            move = self._move(0.0, enough if equations.refined or not errors.gap else math.inf)
            move = self._move(self._aims(move, errors), enough) if errors.gap else move
            if equations.left < max(enough / _HARMLESS, ROUNDING**2 * DOUBLE * errors.force):
                break
            regularisation.strengthen(errors.primal, errors.dual)
        primal = norm(give * np.concatenate([move.free, move.prices[: self._paired]]) / self._table.units) / errors.size
        dual = norm(ridge * move.x * self._form.column_units) / errors.force
        regularisation.relax(
            primal * (primal > max(_SHORT * errors.primal, harmless)),
            dual * (dual > max(_SHORT * errors.dual, harmless)),
        )
        edge = _EDGE if move.share < _FULL else _CLOSE_EDGE
        primal, dual = min(edge * move.primal, 1.0), min(edge * move.dual, 1.0)
        self._x, self._slacks = self._x + primal * move.x, self._slacks + primal * move.slacks
        self._free, self._prices = self._free + dual * move.free, self._prices + dual * move.prices
        return primal

    def _errors(self) -> _Errors:
        multipliers, units = np.concatenate([self._free, self._prices[: self._paired]]), self._form.column_units
        self._reading = reading = self._equations.read(self._x, multipliers)
        size = norm(self._x / units) or 1.0
        force = max(norm(multipliers * self._table.units), reading.smooth_force, self._least_force) or 1.0
        miss = norm((reading.excess + self._on_corners(self._slacks, -1.0)) / self._table.units)
        gap = dot(self._slacks, self._prices) / size / force
        return _Errors(miss / size, norm(reading.net * units) / force, gap, size, force)

    def _is_near(self, errors: _Errors) -> bool:
        wanted, self._largest = _MARGIN * self._tol, max(self._largest, errors.size)
        if errors.size < DOUBLE * self._largest:  # The answer is 0, which no error is ever small beside.
            return True
        if max(errors[:3]) > wanted:
            return False
        blocks = zip(self._form.blocks, self._reading.pairs.points)
        value = sum(block.term.value_at(point) for block, point in blocks if not block.term.indicator)
        return errors.gap <= wanted * (abs(value) / errors.force / errors.size + _NO_VALUE)

    def states(self) -> Generator[State, None, Pairs | None]:
        """Returns the best point, once progress stops."""
        before, share, waited, lowest = self._x, 1.0, 0, [math.inf] * 3
        best, least = None, math.inf
        while True:
            errors = self._errors()
            worst, scale = max(errors[:3]), errors.force * errors.size
            if not (sum(errors) < math.inf and errors.gap * scale <= _DIVERGING * least):
                return best
            if worst * scale < least:
                best, least = self._reading.pairs, worst * scale
            fallen = [ROUNDING * DOUBLE < error < _PROGRESS * low for error, low in zip(errors, lowest)]
            lowest = [error if fell else low for error, low, fell in zip(errors, lowest, fallen)]
            waited = 0 if any(fallen) else waited + 1
            yield newton_state(self.operators, before, self._reading.pairs, share, self._is_near(errors))
            if waited > _PATIENCE or worst < 4 * DOUBLE or 0 < errors.gap < _SOLVED:
                return best
            before, share = self._x, self._step(errors)
