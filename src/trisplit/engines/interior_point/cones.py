"""The cones of the interior-point method. Each keeps its rows' slacks s and multipliers z, with excess + s = 0.

The engine sees only the methods of :class:`Cone`, so a new cone is one more class here.
"""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.model.conic import ConicRows

_INSIDE = 1.5  # Mehrotra's start: every slack and multiplier is raised by this times the most negative one.
_NONE: Array = np.zeros(0)


class Direction(NamedTuple):
    """A cone's part of a Newton step, and the shares of it at which s and z reach the cone's boundary."""

    s: Array
    z: Array
    primal_limit: float = math.inf
    dual_limit: float = math.inf


class Cone:
    """The zero cone, of equations: s = 0, and z is free. Every other cone overrides what it has more of."""

    degree = 0  # Of its barrier. On the central path ⟨s, z⟩ = degree·μ.

    def __init__(self, rows: slice) -> None:
        self.rows = rows
        self.s = self.z = _NONE

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        """Begin well inside, near these estimates for its rows."""
        self.z = z

    def slacks(self) -> Array | float:
        """s, on its rows."""
        return 0.0

    def multipliers(self) -> Array:
        """z, on its rows."""
        return self.z

    def scaling(self) -> Array | float:
        """The diagonal H of the linearised complementarity Δs = shift − s − H·Δz, on its rows."""
        return 0.0

    def shift(self, target: Array | float) -> Array | float:
        """That shift, where the step aims at s∘z = ``target``."""
        return 0.0

    def direction(self, z: Array, target: Array | float) -> Direction:
        """From the change of its rows' multipliers."""
        return Direction(_NONE, z)

    def target(self, predictor: Direction, mu: float, trust: float) -> Array | float:
        """The corrector's aim for s∘z: μ, less this share of the predictor's second-order term."""
        return 0.0

    def complementarity(self, direction: Direction | None = None, primal: float = 0.0, dual: float = 0.0) -> float:
        """⟨s, z⟩; or that after these shares of a step."""
        return 0.0

    def move(self, direction: Direction, primal: float, dual: float) -> None:
        self.s, self.z = self.s + primal * direction.s, self.z + dual * direction.z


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

    def scaling(self) -> Array:
        self._ratios: Array = self.s / self.z
        return self._ratios

    def shift(self, target: Array | float) -> Array:
        return np.asarray(target / self.z)

    def direction(self, z: Array, target: Array | float) -> Direction:
        s = target / self.z - self.s - self._ratios * z
        return Direction(s, z, _limit(self.s, s), _limit(self.z, z))

    def target(self, predictor: Direction, mu: float, trust: float) -> Array:
        return np.asarray(mu - trust * predictor.s * predictor.z)

    def complementarity(self, direction: Direction | None = None, primal: float = 0.0, dual: float = 0.0) -> float:
        return (
            dot(self.s, self.z)
            if direction is None
            else dot(self.s + primal * direction.s, self.z + dual * direction.z)
        )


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

    def scaling(self) -> Array:
        return np.asarray(super().scaling().sum(axis=0))

    def shift(self, target: Array | float) -> Array:
        return np.asarray(np.subtract(*super().shift(target)))

    def direction(self, z: Array, target: Array | float) -> Direction:
        return super().direction(np.array([z, -z]), target)


def cones_of(rows: ConicRows) -> list[Cone]:
    """In the order of their rows."""
    cones = Cone(rows.equations), NonnegativeCone(rows.bounds), HingeCone(rows.kinks, rows.caps)
    return [cone for cone in cones if cone.rows.stop > cone.rows.start]
