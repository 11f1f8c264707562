"""From roles to the operators of the splitting map, and from its states back to the user's terms."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit.engines.splitting.map import Method, Operators, Start, State
from trisplit.linalg.derivatives import Product
from trisplit.linalg.layout import Layout
from trisplit.linalg.linear_maps import identity, largest_eigenvalue, scaling
from trisplit.model.roles import Roles, Subgradient
from trisplit.terms.atom import ProxTerm
from trisplit.terms.function import Function, value_off_domain

_NORM_MARGIN = 0.99  # Keeps the lifted map's norm strictly below 1.


class Formulation:
    """f + g + h as the paper writes it, in the variable u = x/scale.

    ``scale`` equilibrates the columns. It holds powers of two, so bounds still hold exactly.
    ``quick`` stands in for h's gradient in the iteration.
    """

    def __init__(
        self, roles: Roles, precision: float, scale: Array | None = None, quick: Product | None = None
    ) -> None:
        self.roles, self.scale, self._quick = roles, scale, quick
        h = roles.h
        self.operators = Operators(
            self._prox_f if roles.f else None,
            self._prox_g if roles.g or roles.lifted else None,
            None if h is None else self._gradient,
            lipschitz=lambda: h.lipschitz if h is not None and scale is None else None,
            strong_convexity=lambda: h.strong_convexity() if h is not None and not roles.lifted else None,
            unscale=self.unscale,
            formulation=self,
            precision=precision,
        )
        if all(piece.term.has_value for piece in roles.nonsmooth) and (h is None or h.has_value):
            self.operators.merit = self._merit

    def describe(self) -> str:
        return self.roles.describe() + ("" if self.scale is None else "\nThe columns are equilibrated.")

    def embed(self, x: Array) -> Array:
        return x if self.scale is None else np.asarray(x / self.scale)

    def unscale(self, u: Array) -> Array:
        return u if self.scale is None else np.asarray(u * self.scale)

    def _scaled_prox(self, term: Function, v: Array, step: float) -> Array:
        if self.scale is None:
            return term.prox_at(v, step)
        return np.asarray(term.prox_at(v * self.scale, step * self.scale**2) / self.scale)

    def _prox_f(self, v: Array, step: float) -> Array:
        return self._scaled_prox(self.roles.f[0].term, v, step)

    def _prox_g(self, w: Array, step: float) -> Array:
        return w if self.roles.g is None else self._scaled_prox(self.roles.g.term, w, step)

    def _gradient(self, u: Array) -> Array:
        assert self.roles.h is not None
        gradient = (self._quick or self.roles.h.gradient_at)(self.unscale(u))
        return np.asarray(gradient if self.scale is None else gradient * self.scale, float)

    def _dual(self, u: Array) -> Array:
        """A gradient in u as a gradient in x."""
        return u if self.scale is None else np.asarray(u / self.scale)

    def _subgradient_of(self, piece: ProxTerm, before: Array, after: Array, step: float) -> Subgradient:
        steps = step if self.scale is None else step * self.scale**2
        return Subgradient(piece, self.unscale(after), self._dual((before - after) / step), steps)

    def subgradients_of_f(self, state: State) -> list[Subgradient]:
        return [self._subgradient_of(piece, state.v, state.y, state.step) for piece in self.roles.f]

    def subgradients(self, state: State) -> list[Subgradient]:
        """For each piece of ``roles.nonsmooth``, in the user's coordinates."""
        of_g = [] if self.roles.g is None else [self._subgradient_of(self.roles.g, state.w, state.x, state.step)]
        return of_g + self.subgradients_of_f(state)

    def start(self, x: Array, duals: Sequence[Array] | None, step: float | None) -> Start:
        """Begin at x, with an earlier run's subgradient for each piece, if there are any."""
        if duals is None:
            return Start(self.embed(x))
        of_g, *of_f = [np.zeros_like(x), *duals] if self.roles.g is None else duals
        return Start(self.embed(x), self._subgradient(of_g, of_f), step)

    def states(self, method: Method, start: Start) -> Iterator[State]:
        return method.states(self.operators, start)

    def _subgradient(self, of_g: Array, of_f: Sequence[Array]) -> Array:
        return of_g if self.scale is None else np.asarray(of_g * self.scale)

    def _merit(self, state: State) -> tuple[bool, float]:
        """Algorithm 4's three conventions at once: constraints count by whether x meets them."""
        x, h = self.unscale(state.x), self.roles.h
        inside, total = True, 0.0 if h is None else h.value_at(x)
        if self.roles.g is not None:
            total += sum(member.value_at(x) for member in self.roles.g.members if not member.indicator)
        for piece in self.roles.f:
            image = x if piece.K is None else piece.K.forward(x)
            for member in piece.members:
                value = member.value_at(image) if member.indicator else value_off_domain(member, image)
                inside, total = (False, total) if value == math.inf else (inside, total + value)
        return inside, total


class Lifted(Formulation):
    """g(x) + Σ fᵢ(Kᵢx) + h(x) by PD3O (Yan, 2018), written as the same map on a product space.

    With K scaled to norm below 1 and CCᵀ = I − KKᵀ, take the variable (x, Cᵀp), let g also force the
    second part to 0, and use f(Kx + CCᵀp). The rows of [K C] are orthonormal, so that prox is closed
    (O'Connor and Vandenberghe, 2020), and C itself is never needed. A vector holds x and then p.
    """

    def __init__(
        self, roles: Roles, precision: float, scale: Array | None = None, quick: Product | None = None
    ) -> None:
        super().__init__(roles, precision, scale, quick)
        self._maps = [piece.K or identity(roles.shape) for piece in roles.f]
        if scale is not None:
            self._maps = [K.after(scaling(scale)) for K in self._maps]
        self._size = math.prod(roles.shape)
        self._duals = Layout([K.out_shape for K in self._maps])
        self._weights = [1 / (K.norm or 1.0) for K in self._maps]
        joint = 1.0
        if len(self._maps) > 1:
            joint = largest_eigenvalue(lambda u: self._adjoint(self._forward(u)), roles.shape) or 1.0
        self._weights = [_NORM_MARGIN * weight / math.sqrt(joint) for weight in self._weights]

    def _forward(self, u: Array) -> Array:
        return Layout.join([weight * K.forward(u) for weight, K in zip(self._weights, self._maps)])

    def _adjoint(self, p: Array) -> Array:
        total: Array | float = 0.0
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

    def unscale(self, u: Array) -> Array:
        return super().unscale(self._head(u))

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
        for piece, weight, block in zip(self.roles.f, self._weights, self._duals.split(image)):
            points.append(piece.term.prox_at(block / weight, step / weight**2))
            block -= weight * points[-1]
        return points, image

    def _prox_f(self, v: Array, step: float) -> Array:
        _, moved = self._inner_prox(v, step)
        return np.asarray(v - Layout.join([self._adjoint(moved), moved]))

    def subgradients_of_f(self, state: State) -> list[Subgradient]:
        points, moved = self._inner_prox(state.v, state.step)
        duals = [weight / state.step * block for weight, block in zip(self._weights, self._duals.split(moved))]
        steps = [state.step / weight**2 for weight in self._weights]
        return [Subgradient(*fields) for fields in zip(self.roles.f, points, duals, steps)]


def formulate(roles: Roles, precision: float, scale: Array | None = None, quick: Product | None = None) -> Formulation:
    return (Lifted if roles.lifted else Formulation)(roles, precision, scale, quick)
