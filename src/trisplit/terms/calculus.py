"""New terms from old: shifts, tilts, conjugates and envelopes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, non_negative, positive, real_array
from trisplit._linalg import dot, norm
from trisplit.terms.base import QuadraticForm, Step, Term, Wrapper, is_close
from trisplit.terms.composition import Composed
from trisplit.terms.quadratics import Linear, SquaredL2


def _require_prox(term: Term, purpose: str) -> None:
    if not term._proximable:
        raise TypeError(f"{purpose} needs a term with a closed-form prox, which {term!r} lacks")


class _WithArray(Wrapper):
    """A wrapper with one array parameter that broadcasts against the variable."""

    def __init__(self, term: Term, array: Any, name: str) -> None:
        super().__init__(term)
        self.array, self._name = real_array(array, name), name
        self.shape = term.shape or self.array.shape or None
        if term.shape is not None and self.array.size > math.prod(term.shape):
            self.shape = self.array.shape
        if self.shape is not None:
            self._check_shape(self.shape)
        self._homogeneous = False

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)
        try:
            np.broadcast_to(self.array, shape)
        except ValueError:
            raise ValueError(f"{self._name} has shape {self.array.shape}, but must fit {shape}") from None


class Shifted(_WithArray):
    """x ↦ term(x − center)."""

    def __init__(self, term: Term, center: Any) -> None:
        super().__init__(term, center, "center")

    def __repr__(self) -> str:
        return f"{self.term!r}.shift(…)"

    def _value(self, x: Array) -> float:
        value = self.term._value(x - self.array)
        if value == math.inf and self._indicator and self._proximable and is_close(x, self._prox(x, 1.0)):
            return 0.0  # Subtracting a large centre rounds more than the inner set allows for.
        return value

    def _prox(self, v: Array, step: Step) -> Array:
        return np.asarray(self.array + self.term._prox(v - self.array, step))

    def _gradient(self, x: Array) -> Array:
        return self.term._gradient(x - self.array)

    def _parts(self, shape: Shape) -> Sequence[Term]:
        parts: list[Term] = []
        for part in self.term._parts(shape):
            form = None if part.smooth or part._proximable else part._as_composition(shape)
            if form is None:
                parts.append(Shifted(part, self.array))
            else:
                outer, K = form
                parts.append(Composed(Shifted(outer, K.forward(self.array + np.zeros(shape))), K))
        return parts

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        form = self.term._quadratic_form(shape)
        if form is None:
            return None
        return form[0], form[1] - form[0] @ np.broadcast_to(self.array, shape).ravel()

    def _strong_convexity(self) -> float:
        return self.term._strong_convexity()

    def _curvature(self, shape: Shape) -> Any:
        return self.term._curvature(shape)


class Tilted(_WithArray):
    """x ↦ term(x) + ⟨linear, x⟩ + ½·quadratic·‖x‖²."""

    def __init__(self, term: Term, linear: Any, quadratic: float) -> None:
        super().__init__(term, linear, "linear")
        self.quadratic = non_negative(quadratic, "quadratic")
        self._indicator = False

    @property
    def lipschitz(self) -> float | None:
        inner = self.term.lipschitz
        return None if inner is None else inner + self.quadratic

    def __repr__(self) -> str:
        return f"{self.term!r}.tilt(…)"

    def _value(self, x: Array) -> float:
        return self.term._value(x) + float(np.sum(self.array * x)) + 0.5 * self.quadratic * dot(x, x)

    def _prox(self, v: Array, step: Step) -> Array:
        shrink = 1 / (1 + step * self.quadratic)
        return self.term._prox(shrink * (v - step * self.array), shrink * step)

    def _gradient(self, x: Array) -> Array:
        return np.asarray(self.term._gradient(x) + self.array + self.quadratic * x)

    def _parts(self, shape: Shape) -> Sequence[Term]:
        if self._proximable and not self.smooth:
            return (self,)
        return [*self.term._parts(shape), Linear(self.array), SquaredL2(self.quadratic)]


class Conjugate(Wrapper):
    """y ↦ supₓ ⟨x, y⟩ − term(x), whose prox comes from Moreau's identity."""

    def __init__(self, term: Term) -> None:
        _require_prox(term, "conjugate()")
        super().__init__(term)
        self.smooth = False
        self._indicator, self._homogeneous, self._constrains = term._homogeneous, term._indicator, True

    @property
    def lipschitz(self) -> float | None:
        return None

    def conjugate(self) -> Term:
        return self.term

    def __repr__(self) -> str:
        return f"{self.term!r}.conjugate()"

    def _prox(self, v: Array, step: Step) -> Array:
        if self._indicator:
            step = 1.0
        return np.asarray(v - step * self.term._prox(v / step, 1 / step))

    def _value(self, x: Array) -> float:
        if self._indicator:
            return 0.0 if is_close(x, self._prox(x, 1.0)) else math.inf
        # Climb to the supremum by proximal steps of growing length; it is reached when they stop moving.
        y = x.astype(float)
        point = self.term._prox(np.zeros_like(y), 1.0)
        size = norm(y) or 1.0
        step = (norm(point) or size) / size * 1e-3
        for _ in range(24):
            previous, point = point, self.term._prox(point + step * y, step)
            if norm(point - previous) <= (1e-6 if x.dtype == np.float32 else 1e-10) * step * size:
                return dot(point, y) - (0.0 if self.term._indicator else self.term._value(point))
            step *= 5
        return math.inf


class Envelope(Wrapper):
    """The Moreau envelope x ↦ minᵤ term(u) + ‖x − u‖²/(2·smoothing)."""

    def __init__(self, term: Term, smoothing: float) -> None:
        _require_prox(term, "envelope()")
        super().__init__(term)
        self.smoothing = positive(smoothing, "smoothing")
        self.smooth = True
        self._indicator = self._constrains = self._homogeneous = False

    @property
    def lipschitz(self) -> float | None:
        return 1 / self.smoothing

    def __repr__(self) -> str:
        return f"{self.term!r}.envelope({self.smoothing:g})"

    def _value(self, x: Array) -> float:
        nearest = self.term._prox(x, self.smoothing)
        inner = 0.0 if self.term._indicator else self.term._value(nearest)
        return inner + norm(x - nearest) ** 2 / (2 * self.smoothing)

    def _gradient(self, x: Array) -> Array:
        return np.asarray((x - self.term._prox(x, self.smoothing)) / self.smoothing)

    def _prox(self, v: Array, step: Step) -> Array:
        total = step + self.smoothing
        return np.asarray(v + step / total * (self.term._prox(v, total) - v))


class SquaredDistanceToSet(Envelope):
    """½ dist(x, C)², for a constraint C: a soft version of it.

    >>> import trisplit as ts
    >>> ts.SquaredDistanceToSet(ts.Box(0, 1))([3.0, 0.5])
    2.0
    """

    def __init__(self, constraint: Term) -> None:
        if not isinstance(constraint, Term) or not constraint._indicator:
            raise TypeError(f"constraint must be a set such as Box(0, 1), not {constraint!r}")
        super().__init__(constraint, 1.0)

    def __repr__(self) -> str:
        return f"SquaredDistanceToSet({self.term!r})"
