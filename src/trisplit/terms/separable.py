"""Terms side by side, each on its own stretch of one vector; and a prox for a term that has only a gradient."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg

from trisplit._checks import Array, Shape
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.linalg.derivatives import Derivative, Jacobian, side_by_side
from trisplit.linalg.layout import Layout
from trisplit.linalg.line_search import first_root
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Expression, Wrapper
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph, total
from trisplit.terms.function import Conjugacy, Function, StepSize
from trisplit.terms.limits import Ramps, domain_of, recession_of

_NEWTON_STEPS, _CG_ACCURACY = 50, 1e-6


class Separable(Expression):
    """Σ termsᵢ(xᵢ), for terms with a prox, where the xᵢ have these shapes and stand end to end."""

    def __init__(self, terms: Sequence[Expression], shapes: Sequence[Shape]) -> None:
        self.terms, self._layout = terms, Layout(shapes)
        self.shape, self.precision = (self._layout.size,), max(term.precision for term in terms)
        self.constrains = any(term.constrains for term in terms)
        self.indicator, self._homogeneous = all(t.indicator for t in terms), all(t._homogeneous for t in terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _pieces(self, x: Array) -> list[tuple[Expression, Array]]:
        return list(zip(self.terms, self._layout.split(x)))

    def _joined(self, parts: Sequence[Array | float]) -> Array:
        return Layout.join([part + np.zeros(shape) for part, shape in zip(parts, self._layout.shapes)])

    def value_at(self, x: Array) -> float:
        return sum(term.value_at(piece) for term, piece in self._pieces(x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return Layout.join([term.prox_at(piece, step) for term, piece in self._pieces(v)])

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = [pair for term, piece in self._pieces(y) if (pair := term.conjugate_near(piece))]
        if len(found) < len(self.terms):
            return None
        return Layout.join([slope for slope, _ in found]), sum(value for _, value in found)

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        rooms = self._layout.split(slack)
        found = [term.violation(piece, room, tol) for (term, piece), room in zip(self._pieces(x), rooms)]
        return Violation(*map(self._joined, zip(*found)))

    def constants(self, y: Array) -> Array:
        return self._joined([term.constants(piece) for term, piece in self._pieces(y)])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        parts = [Derivative.of(term.prox_derivative(piece, step), piece.shape) for term, piece in self._pieces(v)]
        return side_by_side(
            [(np.arange(v.size)[place], part) for place, part in zip(self._layout.slices, parts)], v.size, 0.0
        )

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        pieces = zip(self.terms, self._layout.slices, self._layout.shapes)
        return total([term.conic_form(z[place].reshape(*shape), model) for term, place, shape in pieces])

    def _domain(self) -> Expression:
        domains = [domain_of(term) if term.constrains else Ramps(0.0, 0.0) for term in self.terms]
        return Separable(domains, self._layout.shapes)

    def _recession(self, shape: Shape) -> Expression | None:
        found = [recession_of(term, shape) for term, shape in zip(self.terms, self._layout.shapes)]
        known = [term for term in found if term is not None and term.proximable]
        return Separable(known, self._layout.shapes) if len(known) == len(found) else None

    def cost(self, shape: Shape) -> float:
        return sum(term.cost(shape) for term, shape in zip(self.terms, self._layout.shapes))


class _ByNewton(Wrapper):
    """A smooth term, whose prox solves x + step·∇f(x) = v by Newton's method."""

    def __init__(self, term: Expression) -> None:
        super().__init__(term)
        self.proximable = True

    def __repr__(self) -> str:
        return repr(self.term)

    def value_at(self, x: Array) -> float:
        return self.term.value_at(x)

    def _solved(self, x: Array, step: StepSize, right: Array) -> Array:
        """(I + step·Hessian)⁻¹·right."""
        matrix = Derivative.of(self.term.hessian_at(x), x.shape).affine(1.0, step)
        operator = scipy.sparse.linalg.LinearOperator((x.size, x.size), matrix, dtype=float)
        return np.reshape(scipy.sparse.linalg.cg(operator, right.ravel(), rtol=_CG_ACCURACY)[0], x.shape)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        def residual(point: Array) -> Array:
            return np.asarray(point - v + step * self.term.gradient_at(point))

        x = v
        for _ in range(_NEWTON_STEPS):
            here = residual(x)
            move = self._solved(x, step, -here)
            if not (-math.inf < dot(here, move) < 0 and norm(move) > ROUNDING * DOUBLE * norm(x)):
                break
            share = first_root(lambda t, x=x, d=move: dot(residual(x + t * d), d), dot(here, move), kinked=False)  # type: ignore[misc]
            x = x + share * move
        return x

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        x = self.prox_at(v, step)
        return lambda direction: self._solved(x, step, direction)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.term.conic_form(z, model)

    def cost(self, shape: Shape) -> float:
        return _NEWTON_STEPS * self.term.cost(shape)


def with_prox(term: Function) -> Expression:
    assert isinstance(term, Expression)
    return term if term.proximable else _ByNewton(term)
