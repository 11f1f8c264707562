"""The proximal method of multipliers, with semismooth Newton steps on its inner problem.

    x  ← argmin  Σ envelopeᵢ(Kᵢx + yᵢ/σᵢ) + ‖x − x_old‖²/2γ
    yᵢ ← σᵢ(vᵢ − prox_{fᵢ/σᵢ}(vᵢ)),   vᵢ = Kᵢx + yᵢ/σᵢ

A smooth term stands for its own envelope. The Hessian is I/γ + Σ KᵢᵀWᵢKᵢ, where Wᵢ = σᵢ(I − Jᵢ) and Jᵢ is the
derivative of the prox, so only active rows enter it.
"""

import itertools
import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.core.derivatives import Derivative
from trisplit.core.function import Step
from trisplit.methods.splitting import Operators, State
from trisplit.newton.block import Block
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.line_search import first_root
from trisplit.newton.systems import System

# σ and γ, in multiples of the problem's natural stiffness and its inverse.
_FIRST_PENALTY, _MOST_PENALTY, _FIRST_REACH = 10, 1e12, 100
_GROWTH = 10
_STALLED = 0.25  # A row's σ grows if its miss has not fallen to this share.
# γ stays if its pull is this small beside the misses. It would only let x drift along flat directions.
_MINOR = 1e-2
_LOOSE = 0.1  # An inner problem is solved when its gradient is this small beside the pull,
_TIGHTENING = 0.1  # or beside the forces, by this factor more for each inner problem.
_FADED = 1e-6  # Forces that vanish at the solution are counted at this share of their greatest size.
_NOISE = ROUNDING * DOUBLE
_FULL_STEP = 1e-3  # A step this near 1, with no change of the weights, has landed on the minimiser.
_DIRECT_ACCURACY, _ITERATIVE_ACCURACY = 1e-4, 1e-2  # Of a direction. Iterating is dear without a factorisation.
_MOST_INNER_STEPS = 100
_PATIENCE, _PROGRESS = 20, 0.7  # Inner problems in which the error does not fall by this factor.


def second_derivative(block: Block, v: Array, penalty: Step) -> Derivative:
    """W: a smooth term's Hessian at v, or else that of the term's envelope."""
    if block.smooth:
        return Derivative.of(block.term.hessian_at(v), block.shape)
    factor = penalty.ravel() if isinstance(penalty, np.ndarray) else penalty
    return Derivative.of(block.term.prox_derivative(v, 1 / penalty), block.shape).affine(factor, -factor)


def weights_at(form: Form, pairs: Pairs, penalties: Sequence[Step]) -> list[Derivative]:
    return [
        second_derivative(block, point if block.smooth else point + dual / penalty, penalty)
        for block, point, dual, penalty in zip(form.blocks, pairs.points, pairs.duals, penalties)
    ]


def newton_state(operators: Operators, before: Array, pairs: Pairs, share: float, settled: bool) -> State:
    x, move = pairs.x, pairs.x - before
    return State(operators, share, before, x, None, pairs, x, move, norm(move), x, newton=True, settled=settled)


class _Envelope:
    """One block of the inner problem, at the current x."""

    def __init__(self, block: Block, units: Step, multiplier: Array, stiffness: float) -> None:
        self.block, self.units, self.multiplier = block, units, multiplier
        self.penalty: Step = _FIRST_PENALTY * stiffness / units**2
        self.last_miss: Array | float = math.inf
        self._weight: Derivative | None = None

    def centre(self, x: Array) -> None:
        """Begin an inner problem at x."""
        image, self.step = self.block.image(x), 1 / self.penalty
        self.move_to(image if self.block.smooth else image + self.multiplier * self.step)

    def at(self, v: Array) -> tuple[Array, Array]:
        """The point and the gradient there."""
        if self.block.smooth:
            return v, self.block.term.gradient_at(v)
        point = self.block.term.prox_at(v, self.step)
        return point, self.penalty * (v - point)

    def move_to(self, v: Array) -> None:
        self.v = v
        self.point, self.dual = self.at(v)

    def weight(self) -> Derivative:
        if self._weight is None or not self.block.term.constant_hessian:
            self._weight = second_derivative(self.block, self.v, self.penalty)
        return self._weight

    def miss(self) -> Array | float:
        """Kx − point, in the rows' units: entry by entry, or as one length."""
        miss = (self.dual - self.multiplier) * self.step / self.units
        return np.abs(miss) if self.block.term.entrywise else norm(miss) / math.sqrt(miss.size)

    def advance(self, miss: Array | float, worst: float, floor: float, stiffness: float) -> None:
        """Take the new multiplier, and raise σ on the rows that stall: most on those that miss most."""
        stalled = (miss > _STALLED * self.last_miss) & (miss > floor)
        growth = np.where(stalled, np.maximum(_GROWTH * np.sqrt(miss / (worst or 1.0)), 1), 1)
        penalty = np.minimum(self.penalty * growth, _MOST_PENALTY * stiffness / self.units**2)
        if worst < _GROWTH * floor:  # All that a large σ now does is to magnify the multipliers' rounding.
            penalty = np.minimum(self.penalty, np.maximum(self.penalty / _GROWTH**2, stiffness / self.units**2))
        self.penalty = penalty if np.ndim(penalty) else float(penalty)
        self.multiplier, self.last_miss = self.dual, np.minimum(miss, np.maximum(self.last_miss, _STALLED * worst))


class Newton:
    """An iterator of states, like the methods. It ends if it stops making progress."""

    def __init__(self, algebra: Algebra, start: Pairs) -> None:
        self._algebra, self._form, self._x = algebra, algebra.form, start.x
        form = self._form
        self._stiffness = form.stiffness(start)
        self._parts = [
            _Envelope(block, units, dual, self._stiffness)
            for block, units, dual in zip(form.blocks, form.row_units, start.duals)
        ]
        self._relaxed = [part for part in self._parts if not part.block.smooth]
        self._least_reach = _FIRST_REACH if self._relaxed else _FIRST_REACH**2  # With no kinks it can be bolder.
        self._reach = self._least_reach / self._stiffness  # γ, in the columns' units.
        self.operators = Operators(None, None, None, formulation=self)

    def shortest_steps(self, blocks: Sequence[int]) -> Step:
        """For each variable, the prox step that is as stiff as these blocks' penalties together."""
        stiffness: Step = 0.0
        for part in (self._parts[index] for index in blocks):
            K, penalty = part.block.K, part.penalty
            stiffness = stiffness + (penalty if K is None else K.column_squares(penalty).reshape(self._x.shape))
        return 1 / np.where(np.asarray(stiffness) > 0, stiffness, np.max(stiffness) or 1.0)

    def _gradient(self, centre: Array, ridge: Array) -> Array:
        return np.asarray(self._form.net_force([part.dual for part in self._parts]) + ridge * (self._x - centre))

    def _step(self, gradient: Array, ridge: Array, weights: list[Derivative]) -> float:
        """Move to the lowest point along Newton's direction. Returns the share of the full step."""
        system = self._algebra.system(weights)
        system.update(weights, ridge)
        direction = system.solve(-gradient, _DIRECT_ACCURACY if system.direct else _ITERATIVE_ACCURACY)
        slope = dot(gradient, direction)
        if not -math.inf < slope < 0:
            return 0.0
        changes = [part.block.image(direction) for part in self._parts]
        steady, varying = dot(direction, ridge * direction), []
        for part, weight, change in zip(self._parts, weights, changes):
            if part.block.term.constant_hessian:
                steady += dot(change, weight(change))
            else:
                varying.append((part, change))

        def slope_at(t: float) -> float:
            return slope + t * steady + sum(dot(part.at(part.v + t * d)[1] - part.dual, d) for part, d in varying)

        share = first_root(slope_at, slope, kinked=bool(self._relaxed))
        self._x = self._x + share * direction
        for part, change in zip(self._parts, changes):
            part.move_to(part.v + share * change)
        return share

    def _pairs(self) -> Pairs:
        return Pairs(self._x, [part.point for part in self._parts], [part.dual for part in self._parts])

    def _inner_problem(self, accuracy: float) -> Generator[State, None, float]:
        """Returns the pull of the proximal term at its minimiser."""
        form, units, centre = self._form, self._form.column_units, self._x
        ridge = 1 / (self._reach * units**2)
        for part in self._parts:
            part.centre(centre)
        gradient, weights = self._gradient(centre, ridge), [part.weight() for part in self._parts]
        for steps in itertools.count(1):
            before, share = self._x, self._step(gradient, ridge, weights)
            gradient, weights = self._gradient(centre, ridge), [part.weight() for part in self._parts]
            pairs, system = self._pairs(), self._algebra.system(weights)
            pull = norm(ridge * (self._x - centre) * units)
            solved = (
                (abs(share - 1) < _FULL_STEP and system.direct and system.holds(weights, ridge))
                or norm(gradient * units) <= max(_LOOSE * pull, accuracy * form.force(pairs))
                or norm((self._x - before) / units) <= _NOISE * norm(self._x / units)
                or steps == _MOST_INNER_STEPS
            )
            yield newton_state(self.operators, before, pairs, share, solved)
            if solved:
                break
        return pull

    def states(self) -> Iterator[State]:
        form, accuracy, strongest, lowest, waited = self._form, 1.0, 0.0, math.inf, 0
        while waited < _PATIENCE:
            accuracy = max(_TIGHTENING * accuracy, _NOISE)
            pull = yield from self._inner_problem(accuracy)
            pairs, misses = self._pairs(), [part.miss() for part in self._relaxed]
            size, force = form.extent(pairs) or 1.0, form.force(pairs) or 1.0
            strongest = max(strongest, force)
            stiffness = max(force, _FADED * strongest) / size
            worst = max((float(np.max(miss)) for miss in misses), default=0.0)
            for part, miss in zip(self._relaxed, misses):
                part.advance(miss, worst, 4 * DOUBLE * size, stiffness)
            if pull > max(_MINOR * worst * stiffness, DOUBLE * (force + form.hidden_force(pairs))):
                least_ridge = (self._algebra.chosen or System).least_ridge
                self._reach = min(
                    max(_GROWTH * self._reach, self._least_reach / stiffness), 1 / (least_ridge * stiffness)
                )
            error = max(worst / size, pull / force)
            lowest, waited = (error, 0) if error < _PROGRESS * lowest else (lowest, waited + 1)
