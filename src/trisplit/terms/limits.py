"""A term seen from very near and from very far: its domain, and its recession function f∞(d) = lim f(td)/t.

Infeasibility is a statement about the domains of a sum's terms, and unboundedness about their recession functions.
"""

import math

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import DOUBLE, ROUNDING, dot
from trisplit.linalg.derivatives import Jacobian
from trisplit.terms.base import VANISHING_STEP, Expression, Scaled, scaled
from trisplit.terms.function import Conjugacy, PiecewiseQuadratic, StepSize

_FAR = 2.0**200  # Beside this no number in a problem's data counts, and its square still fits in a float.
_HALFWAY = math.sqrt(_FAR)
_LEFTOVER = 1e10 * VANISHING_STEP  # Of a direction: what remains of a bound, or of a pull that curvature has stopped.


class Ramps(Expression):
    """Σ max(leftᵢ·dᵢ, rightᵢ·dᵢ), where an infinite slope forbids that side. Every entrywise f∞ is of this form."""

    entrywise = _homogeneous = True

    def __init__(self, left: Array | float, right: Array | float) -> None:
        self._left, self._right = np.broadcast_arrays(np.asarray(left, float), np.asarray(right, float))
        floored, capped = np.isinf(self._left), np.isinf(self._right)
        above = np.where(capped, np.where(floored, 0.0, self._left), self._right)
        below = -np.where(floored, above, self._left)
        self._piecewise = PiecewiseQuadratic(
            np.where(floored, 0, -math.inf), np.where(capped, 0, math.inf), 0.0, below, above
        )
        self.constrains = bool(floored.any() or capped.any())
        self.indicator, self._uniform = not (above.any() or below.any()), not self._left.ndim

    def __repr__(self) -> str:
        return "the orthant" if self.indicator else "the slopes at infinity"

    def value_at(self, x: Array) -> float:
        lower, upper, _, below, above, _ = self._piecewise
        return math.inf if ((x < lower) | (x > upper)).any() else float(np.maximum(above * x, -below * x).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(np.minimum(np.maximum(v - step * self._right, 0), v - step * self._left))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return np.clip(y, self._left, self._right), 0.0

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.asarray((v > step * self._right) | (v < step * self._left) | (self._left == self._right), float)

    def corners(self) -> PiecewiseQuadratic:
        return self._piecewise

    def _domain(self) -> Expression:
        return Ramps(*(np.where(np.isinf(slope), slope, 0.0) for slope in (self._left, self._right)))


def origin() -> Ramps:
    """The indicator of 0, which is f∞ for a bounded set and for any function that grows faster than linearly."""
    return Ramps(-math.inf, math.inf)


def ramps_of(term: Expression, shape: Shape) -> Ramps:
    """f∞ for an entrywise term whose ``conjugate_near`` clips. Its slopes are the ends of the conjugate's domain."""
    ends = []
    for far in (-_FAR, _FAR):
        found = term.conjugate_near(np.full(shape, far))
        assert found is not None
        ends.append(np.where(np.abs(found[0]) > _HALFWAY, far * math.inf, found[0]))
    return Ramps(*ends)


class _Limit(Expression):
    constrains = True

    def __init__(self, term: Expression) -> None:
        self.term, self.entrywise, self.precision = term, term.entrywise, term.precision

    def __repr__(self) -> str:
        return repr(self.term)

    def cost(self, shape: Shape) -> float:
        return self.term.cost(shape)


class ProbedDomain(_Limit):
    """The closure of the domain of a term that does not state it. A vanishing prox step projects onto it."""

    indicator = True

    def value_at(self, x: Array) -> float:
        return 0.0

    def prox_at(self, v: Array, step: StepSize) -> Array:
        moved = self.term.prox_at(v, VANISHING_STEP)
        if (moved == v).all():
            return v
        # A move that shrinks with the step is the pull of a slope, and not of the domain's edge.
        return np.where(np.abs(self.term.prox_at(v, VANISHING_STEP / 1e6) - v) < np.abs(moved - v) / 2, v, moved)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self.term.prox_derivative(v, VANISHING_STEP)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        """The domain's support function, from its furthest point in the direction y."""
        if not self.entrywise:
            return None
        furthest = self.prox_at(_FAR * np.sign(y), 1.0)
        slope = np.where(np.abs(furthest) > _HALFWAY, 0.0, y)
        return slope, dot(slope, furthest)


class _ProbedRecession(_Limit):
    """f∞ for a term that does not state it, from its value and prox at a distance of 2²⁰⁰."""

    def __init__(self, term: Expression) -> None:
        super().__init__(term)
        self.has_value, self.indicator = term.has_value or term.indicator, term.indicator

    def value_at(self, x: Array) -> float:
        """A slope that is still rising out there, as that of x·log x is, counts as infinite."""
        near, far = (self.term.value_at(distance * x) / distance for distance in (_HALFWAY, _FAR))
        return far if far <= near + ROUNDING * DOUBLE * abs(near) + _LEFTOVER * np.abs(x).max() else math.inf

    def prox_at(self, v: Array, step: StepSize) -> Array:
        point = self.term.prox_at(_FAR * v, _FAR * step) / _FAR
        return np.where(np.abs(point) > _LEFTOVER * np.abs(v).max(), point, 0.0)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self.term.prox_derivative(_FAR * v, _FAR * step)


def domain_of(term: Expression) -> Expression:
    """The indicator of the closure of a constraining term's domain."""
    if isinstance(term, Scaled):
        return domain_of(term.term)
    return term if term.indicator else term._domain() or ProbedDomain(term)


def recession_of(term: Expression, shape: Shape) -> Expression | None:
    """f∞; ``None`` for a term that is known only by its gradient."""
    if term._homogeneous:
        return term
    if isinstance(term, Scaled):
        inner = recession_of(term.term, shape)
        return inner and scaled(inner, term.factor)
    if term._bounded:
        return origin()
    return term._recession(shape) or (_ProbedRecession(term) if term.proximable else None)
