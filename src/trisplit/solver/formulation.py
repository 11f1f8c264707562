"""From roles to the operators of the splitting map, and from its states back to the user's terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._errors import NonFiniteError
from trisplit.methods.splitting import Operators, Start, State
from trisplit.solver.roles import Piece, Roles
from trisplit.terms.base import Term
from trisplit.terms.data_fit import Gradient
from trisplit.terms.linear_maps import LinearMap, identity, largest_eigenvalue


class Evidence(NamedTuple):
    """What a prox proves about one piece: ``dual`` is a subgradient of its term at ``point``."""

    piece: Piece
    point: Array
    dual: Array


@dataclass
class Candidate:
    """A point with what is needed to test its optimality, in the user's coordinates."""

    x: Array
    gradient: Array | None
    evidence: list[Evidence]
    rough: bool = False  # The gradient is not quite exact.


class Layout:
    """Arrays of several shapes, stored end to end in one vector."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.shapes, self.size = shapes, ends[-1]

    def split(self, vector: Array) -> list[Array]:
        return [vector[place].reshape(shape) for place, shape in zip(self.slices, self.shapes)]

    @staticmethod
    def join(arrays: Sequence[Array]) -> Array:
        return np.concatenate([array.ravel() for array in arrays])


def finite_part(term: Term, x: Array) -> float:
    """The value with constraints left out; infinite off any other restricted domain."""
    return sum(member._value(x) for member in term._members() if not member._indicator)


def value_off_domain(term: Term, x: Array) -> float:
    """``finite_part`` at a point where a user's formula, such as a logarithm, may not be defined."""
    try:
        return finite_part(term, x)
    except NonFiniteError:
        return math.inf


class Formulation:
    """f + g + h as the paper writes it, in the variable u = x/scale.

    ``scale`` equilibrates the columns. It holds powers of two, so bounds still hold exactly.
    ``quick`` stands in for h's gradient in the iteration.
    """

    def __init__(
        self, roles: Roles, precision: float, scale: Array | None = None, quick: Gradient | None = None
    ) -> None:
        self.roles, self.scale, self._quick = roles, scale, quick
        h = roles.h
        self.operators = Operators(
            self._prox_f if roles.pieces else None,
            self._prox_g if roles.g or roles.lifted else None,
            None if h is None else self._gradient,
            lipschitz=lambda: h.lipschitz if h is not None and scale is None else None,
            strong_convexity=lambda: h._strong_convexity() if h is not None and not roles.lifted else None,
            reveal=self.reveal,
            formulation=self,
            precision=precision,
        )
        if all(piece.term._has_value for piece in roles.nonsmooth) and (h is None or h._has_value):
            self.operators.merit = self._merit

    def describe(self) -> str:
        return self.roles.describe() + ("" if self.scale is None else "\nThe columns are equilibrated.")

    def embed(self, x: Array) -> Array:
        return x if self.scale is None else np.asarray(x / self.scale)

    def reveal(self, u: Array) -> Array:
        return u if self.scale is None else np.asarray(u * self.scale)

    def _scaled_prox(self, term: Term, v: Array, step: float) -> Array:
        if self.scale is None:
            return term._prox(v, step)
        return np.asarray(term._prox(v * self.scale, step * self.scale**2) / self.scale)

    def _prox_f(self, v: Array, step: float) -> Array:
        return self._scaled_prox(self.roles.pieces[0].term, v, step)

    def _prox_g(self, w: Array, step: float) -> Array:
        return w if self.roles.g is None else self._scaled_prox(self.roles.g, w, step)

    def _gradient(self, u: Array) -> Array:
        assert self.roles.h is not None
        gradient = (self._quick or self.roles.h._gradient)(self.reveal(u))
        return np.asarray(gradient if self.scale is None else gradient * self.scale, float)

    def _dual(self, u: Array) -> Array:
        """A gradient in u as a gradient in x."""
        return u if self.scale is None else np.asarray(u / self.scale)

    def _evidence_for_f(self, state: State) -> list[Evidence]:
        dual = self._dual((state.v - state.y) / state.step)
        return [Evidence(piece, self.reveal(state.y), dual) for piece in self.roles.pieces]

    def candidate(self, state: State) -> Candidate:
        x, evidence = self.reveal(state.x), self._evidence_for_f(state)
        if self.roles.g is not None:
            evidence.insert(0, Evidence(Piece(self.roles.g), x, self._dual((state.w - state.x) / state.step)))
        return Candidate(x, None if state.qx is None else self._dual(state.qx), evidence, self._quick is not None)

    def start(self, x: Array, earlier: Candidate | None, step: float | None) -> Start:
        """Begin at x, with the subgradients of an earlier run if they fit this problem."""
        shapes = [piece.K.out_shape if piece.K else x.shape for piece in self.roles.nonsmooth]
        if earlier is None or shapes != [e.dual.shape for e in earlier.evidence]:
            return Start(self.embed(x))
        duals = [e.dual for e in earlier.evidence]
        of_g = np.zeros_like(x) if self.roles.g is None else duals.pop(0)
        return Start(self.embed(x), self._subgradient(of_g, duals), step)

    def _subgradient(self, of_g: Array, of_f: Sequence[Array]) -> Array:
        return of_g if self.scale is None else np.asarray(of_g * self.scale)

    def _merit(self, state: State) -> tuple[bool, float]:
        """Algorithm 4's three conventions at once: constraints count by whether x meets them."""
        x, h = self.reveal(state.x), self.roles.h
        inside, total = True, 0.0 if h is None else h._value(x)
        if self.roles.g is not None:
            total += finite_part(self.roles.g, x)
        for piece in self.roles.pieces:
            image = x if piece.K is None else piece.K.forward(x)
            for member in piece.term._members():
                value = member._value(image) if member._indicator else value_off_domain(member, image)
                inside, total = (False, total) if value == math.inf else (inside, total + value)
        return inside, total


class Lifted(Formulation):
    """g(x) + Σ fᵢ(Kᵢx) + h(x) by PD3O (Yan, 2018), written as the same map on a product space.

    With K scaled to norm below 1 and CCᵀ = I − KKᵀ, take the variable (x, Cᵀp), let g also force the
    second part to 0, and use f(Kx + CCᵀp). The rows of [K C] are orthonormal, so that prox is closed
    (O'Connor and Vandenberghe, 2020), and C itself is never needed. A vector holds x and then p.
    """

    def __init__(
        self, roles: Roles, precision: float, scale: Array | None = None, quick: Gradient | None = None
    ) -> None:
        super().__init__(roles, precision, scale, quick)
        self._maps = [piece.K or identity(roles.shape) for piece in roles.pieces]
        if scale is not None:
            columns = LinearMap(lambda u: u * scale, lambda u: u * scale, roles.shape, roles.shape)
            self._maps = [K.after(columns) for K in self._maps]
        self._size = math.prod(roles.shape)
        self._duals = Layout([K.out_shape for K in self._maps])
        self._weights = [1 / (K.norm or 1.0) for K in self._maps]
        joint = 1.0
        if len(self._maps) > 1:
            joint = largest_eigenvalue(lambda u: self._adjoint(self._forward(u)), roles.shape) or 1.0
        self._weights = [0.99 * weight / math.sqrt(joint) for weight in self._weights]

    def _forward(self, u: Array) -> Array:
        return Layout.join([weight * K.forward(u) for weight, K in zip(self._weights, self._maps)])

    def _adjoint(self, p: Array) -> Array:
        total: Any = 0.0
        for weight, K, block in zip(self._weights, self._maps, self._duals.split(p)):
            total = total + weight * K.adjoint(block)
        return np.asarray(total)

    def _head(self, vector: Array) -> Array:
        return vector[: self._size].reshape(self.roles.shape)

    def _padded(self, u: Array) -> Array:
        vector = np.zeros(self._size + self._duals.size)
        vector[: self._size] = u.ravel()
        return vector

    def embed(self, x: Array) -> Array:
        return self._padded(super().embed(x))

    def reveal(self, u: Array) -> Array:
        return super().reveal(self._head(u))

    def _dual(self, u: Array) -> Array:
        return super()._dual(self._head(u))

    def _prox_g(self, w: Array, step: float) -> Array:
        return self._padded(super()._prox_g(self._head(w), step))

    def _gradient(self, u: Array) -> Array:
        return self._padded(super()._gradient(u))

    def _subgradient(self, of_g: Array, of_f: Sequence[Array]) -> Array:
        tail = [-dual / weight for dual, weight in zip(of_f, self._weights)]
        return Layout.join([super()._subgradient(of_g, of_f), *tail])

    def _inner_prox(self, v: Array, step: float) -> tuple[list[Array], Array]:
        """Each fᵢ's prox at Kx + CCᵀp, and how far the proxes moved that point."""
        p = v[self._size :]
        image = self._forward(self._head(v) - self._adjoint(p)) + p
        points = []
        for piece, weight, block in zip(self.roles.pieces, self._weights, self._duals.split(image)):
            points.append(piece.term._prox(block / weight, step / weight**2))
            block -= weight * points[-1]
        return points, image

    def _prox_f(self, v: Array, step: float) -> Array:
        _, moved = self._inner_prox(v, step)
        return np.asarray(v - Layout.join([self._adjoint(moved), moved]))

    def _evidence_for_f(self, state: State) -> list[Evidence]:
        points, moved = self._inner_prox(state.v, state.step)
        duals = [weight / state.step * block for weight, block in zip(self._weights, self._duals.split(moved))]
        return [Evidence(*triple) for triple in zip(self.roles.pieces, points, duals)]
