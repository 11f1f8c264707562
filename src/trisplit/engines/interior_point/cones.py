"""The cones of the interior-point method. Each keeps its rows' slacks s and multipliers z, with excess + s = 0.

The engine sees only the methods of :class:`Cone`, so a new cone is one more class. The polyhedral ones are here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, dot, norm
from trisplit.linalg.derivatives import Derivative

_INSIDE = 1.5  # Mehrotra's start: every slack and multiplier is raised by this times the most negative one.
# A curved cone starts this much deeper than the estimates. Too deep costs a few steps, and too shallow jams them all.
_DEEP_SLACKS, _DEEP_MULTIPLIERS = 1e3, 10
_NONE: Array = np.zeros(0)


class Direction(NamedTuple):
    """A cone's part of a Newton step, and the shares of it at which s and z reach the cone's boundary."""

    s: Array
    z: Array
    primal_limit: float = math.inf
    dual_limit: float = math.inf


class Cone:
    """The zero cone, of equations: s = 0, and z is free. Every other cone overrides what it has more of.

    A Newton step has Δz = pull + W·Δexcess, where W is the scaling: the linearised complementarity, solved for Δz.
    """

    degree = 0  # Of its barrier. On the central path ⟨s, z⟩ = degree·μ.

    def __init__(self, rows: slice) -> None:
        self.rows = rows
        self.s = self.z = _NONE

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        """Begin well inside, near these estimates for its rows."""
        self.z = z

    def slacks(self) -> Array:
        """s, on its rows."""
        return np.zeros(len(self.z))

    def multipliers(self) -> Array:
        """z, on its rows."""
        return self.z

    def scale(self, regularisation: Array) -> Derivative:
        """W at this point. A polyhedral cone adds the regularisation to W⁻¹."""
        self._weights = 1 / regularisation
        return Derivative(self._weights)

    def weigh(self, values: Array) -> Array:
        """W·values."""
        return np.asarray(self._weights * values)

    def pull(self, excess: Array, target: Array | float) -> Array:
        """Δz if x stayed, where the step aims at s∘z = ``target``."""
        return np.asarray(self._weights * excess)

    def direction(self, z: Array, change: Array, target: Array | float) -> Direction:
        """From the changes of its rows' multipliers and excess."""
        return Direction(_NONE, z)

    def target(self, predictor: Direction, mu: float, trust: float) -> Array | float:
        """The corrector's aim for s∘z: μ, less this share of the predictor's second-order term."""
        return 0.0

    def complementarity(self, direction: Direction | None = None, primal: float = 0.0, dual: float = 0.0) -> float:
        """⟨s, z⟩; or that after these shares of a step."""
        if direction is None or not self.degree:
            return dot(self.s, self.z) if self.degree else 0.0
        return dot(self.s + primal * direction.s, self.z + dual * direction.z)

    def admits(self, direction: Direction, primal: float, dual: float) -> bool:
        """Whether these shares, which are within the limits, still end inside once they are rounded."""
        return True

    def move(self, direction: Direction, primal: float, dual: float) -> None:
        self.s, self.z = self.s + primal * direction.s, self.z + dual * direction.z

    def holds(self, z: Array) -> bool:
        """Whether these multipliers of its rows lie in the dual cone."""
        return True

    def centre_slacks(self, sizes: Array) -> None:
        """Put s on the cone's axis, with these sizes."""

    def absorb(self, z: Array, change: Array) -> bool:
        """Add z = W·change to the multipliers, and what else keeps them in the dual cone. Returns whether they stay."""
        self.z = self.z + z
        return self.holds(self.multipliers())


def gathered(parts: Sequence[Array]) -> Array:
    """One array of the cones' values on their rows."""
    return parts[0] if len(parts) == 1 else np.concatenate([_NONE, *parts])


def _limit(values: Array, changes: Array) -> float:
    steepest = float((changes / values).min(initial=0.0))
    return -1 / steepest if steepest else math.inf


def _raised(values: Array, margin: float) -> Array:
    return np.asarray(values - _INSIDE * values.min(initial=0.0) + margin)


class NonnegativeCone(Cone):
    """Bounds: s ≥ 0 and z ≥ 0."""

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        self.s, self.z = _raised(s / scaling, primal_scale / 2) * scaling, _raised(z * scaling, dual_scale) / scaling
        self.degree = len(self.s)

    def slacks(self) -> Array:
        return self.s

    def scale(self, regularisation: Array) -> Derivative:
        self._ratios: Array = self.s / self.z
        return super().scale(regularisation + self._ratios)

    def pull(self, excess: Array, target: Array | float) -> Array:
        return np.asarray(self._weights * (excess + target / self.z))

    def direction(self, z: Array, change: Array, target: Array | float) -> Direction:
        s = target / self.z - self.s - self._ratios * z
        return Direction(s, z, _limit(self.s, s), _limit(self.z, z))

    def target(self, predictor: Direction, mu: float, trust: float) -> Array:
        return np.asarray(mu - trust * predictor.s * predictor.z)

    def holds(self, z: Array) -> bool:
        return bool(z.min() >= 0)

    def centre_slacks(self, sizes: Array) -> None:
        self.s = sizes + np.zeros(self.s.shape)

    def absorb(self, z: Array, change: Array) -> bool:
        self.z = self.z * (1 + z / (2 * self.z)) ** 2
        return bool(self.z.min() > 0)


class HingeCone(NonnegativeCone):
    """Kinks, cap·max(excess, 0). Each is two bounds on an epigraph variable, which is eliminated here.

    s and z have a row for each of the two. The slacks enter as their difference, and the multipliers add up to cap.
    """

    def __init__(self, rows: slice, caps: Array) -> None:
        super().__init__(rows)
        self._caps = caps

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        self.s = np.maximum([s, -s], 0) + primal_scale * scaling
        self.z, self.degree = np.array([self._caps, self._caps]) / 2, 2 * len(s)

    def slacks(self) -> Array:
        return np.asarray(self.s[0] - self.s[1])

    def multipliers(self) -> Array:
        return np.asarray(self.z[0])

    def scale(self, regularisation: Array) -> Derivative:
        self._ratios = self.s / self.z
        return Cone.scale(self, regularisation + self._ratios.sum(axis=0))

    def pull(self, excess: Array, target: Array | float) -> Array:
        return np.asarray(self._weights * (excess + np.subtract(*(target / self.z))))

    def direction(self, z: Array, change: Array, target: Array | float) -> Direction:
        return super().direction(np.array([z, -z]), change, target)

    def holds(self, z: Array) -> bool:
        return bool(z.min() >= 0 and (z <= self._caps).all())

    def absorb(self, z: Array, change: Array) -> bool:
        return Cone.absorb(self, np.array([z, -z]), change)


class CurvedCone(Cone):
    """A cone whose scaling has W·s = z, and is not diagonal. Its slack follows x, so feasibility is kept exactly."""

    def _centre(self) -> Array:
        """The point e that is its own dual on the central path at μ = 1."""
        raise NotImplementedError

    def _largest(self, values: Array) -> Array:
        """On each row, about the multiple of e that outweighs these values on its cone."""
        raise NotImplementedError

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        centre = self._centre()
        self.s = _DEEP_SLACKS * max(float(self._largest(s / scaling).max()), primal_scale) * scaling * centre
        self.z = _DEEP_MULTIPLIERS * max(float(self._largest(z * scaling).max()), dual_scale) / scaling * centre

    def slacks(self) -> Array:
        return self.s

    def _aim(self, target: Array) -> Array:
        """The part of Δz that moves s∘z by ``target``."""
        raise NotImplementedError

    def _limits(self, s: Array, z: Array) -> tuple[float, float]:
        raise NotImplementedError

    def pull(self, excess: Array, target: Array | float) -> Array:
        self._residual = excess + self.s
        is_feasible = norm(self._residual) <= 4 * DOUBLE * norm(self.s)  # Its scaled rounding would be all noise.
        pull = -self.z if is_feasible else self.weigh(self._residual) - self.z
        self._residual *= not is_feasible
        return np.asarray(pull + self._aim(target) if isinstance(target, np.ndarray) else pull)

    def direction(self, z: Array, change: Array, target: Array | float) -> Direction:
        s = -self._residual - change
        return Direction(s, z, *self._limits(s, z))

    def centre_slacks(self, sizes: Array) -> None:
        self.s = sizes * self._centre()
