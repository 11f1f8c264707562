"""A term seen from very near and from very far: its domain, and its slope at infinity."""

import math

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import dot
from trisplit.core.derivatives import Jacobian
from trisplit.core.function import Conjugacy, Corners, Function, Step
from trisplit.terms.base import VANISHING_STEP

FAR = 2.0**200  # Beside this no number in a problem's data counts, and its square still fits in a float.


class _Limit(Function):
    constrains = True

    def __init__(self, term: Function) -> None:
        self.term, self.entrywise, self.precision = term, term.entrywise, term.precision

    def __repr__(self) -> str:
        return repr(self.term)

    def cost(self, shape: Shape) -> float:
        return self.term.cost(shape)


class Domain(_Limit):
    """The indicator of the closure of a term's domain."""

    indicator = True

    def prox_at(self, v: Array, step: Step) -> Array:
        return self.term.prox_at(v, VANISHING_STEP)

    def prox_derivative(self, v: Array, step: Step) -> Jacobian:
        return self.term.prox_derivative(v, VANISHING_STEP)

    def corners(self) -> Corners | None:
        inner = self.term.corners()
        return inner and Corners(inner.lower, inner.upper)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        """The domain's support function, from its furthest point in the direction y."""
        if self.term.indicator:
            return self.term.conjugate_near(y)
        far = FAR / (float(np.abs(y).max()) or 1.0)
        # The projection of a far point keeps the part of it along which the domain is unbounded.
        furthest = self.prox_at(far * y, 1.0)
        unbounded = np.abs(furthest).max() > math.sqrt(FAR)
        if self.entrywise:
            slope = np.where(np.abs(furthest) > math.sqrt(FAR), 0.0, y)
            return slope, dot(slope, furthest)
        return None if not y.any() else (y, math.inf if unbounded else dot(y, furthest))


class Recession(_Limit):
    """d ↦ the limit of f(t·d)/t. It is +∞ along any direction that leaves the domain or meets curvature."""

    def __init__(self, term: Function) -> None:
        super().__init__(term)
        self.has_value, self.indicator = term.has_value, term.indicator

    def value_at(self, x: Array) -> float:
        return self.term.value_at(FAR * x) / FAR

    def prox_at(self, v: Array, step: Step) -> Array:
        point = self.term.prox_at(FAR * v, FAR * step) / FAR
        # What is left of a bound, or of a pull that curvature has stopped, is not part of the limit.
        return np.where(np.abs(point) > 1e10 * VANISHING_STEP * np.abs(v).max(), point, 0.0)

    def prox_derivative(self, v: Array, step: Step) -> Jacobian:
        derivative = self.term.prox_derivative(FAR * v, FAR * step)
        return derivative
