"""New functions from old: shifts, tilts, conjugates and envelopes."""

import math
from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, ArrayLike, Shape, non_negative, positive, real_array, real_or_complex
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.linalg.complex import as_pairs
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Composition, Expression, Wrapper, common_dtype, is_close, trusted
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph, total
from trisplit.terms.function import Conjugacy, Minorant, PiecewiseQuadratic, StepSize, value_at_the_edge
from trisplit.terms.limits import domain_of, origin, recession_of
from trisplit.terms.parabola import Parabola

# A conjugate that is not known is climbed by proximal steps, from this first length, growing fivefold this often.
_FIRST_CLIMB, _CLIMBS = 1e-3, 24


def _require_prox(term: Expression, purpose: str) -> None:
    if not term.proximable:
        raise TypeError(f"{purpose} needs a term with a closed-form prox, which {term!r} lacks")


def _finite_value(term: Expression, x: Array) -> float:
    """The value at a point that the term's own prox gave."""
    return 0.0 if term.indicator else term.value_at(x)


class _WithArray(Wrapper):
    """A wrapper with one array parameter that broadcasts against the variable."""

    def __init__(self, term: Expression, array: ArrayLike, name: str) -> None:
        super().__init__(term)
        self.array, self._name = (real_or_complex if name == "center" else real_array)(array, name), name
        self._dtype = common_dtype([term._dtype, self.array.dtype if np.iscomplexobj(self.array) else None])
        self.shape = term.shape or self.array.shape or None
        if term.shape is not None and self.array.size > math.prod(term.shape):
            self.shape = self.array.shape
        if self.shape is not None:
            self._check_shape(self.shape)
        self._homogeneous, self._uniform = False, self._uniform and self.shape is None

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)
        try:
            np.broadcast_to(self.array, shape)
        except ValueError:
            raise ValueError(f"{self._name} has shape {self.array.shape}, but must fit {shape}") from None


class Shifted(_WithArray):
    """x ↦ term(x − center)."""

    def __init__(self, term: Expression, center: ArrayLike) -> None:
        super().__init__(term, center, "center")
        self.exact_minorants = term.exact_minorants

    def __repr__(self) -> str:
        return f"{self.term!r}.shift(…)"

    def value_at(self, x: Array) -> float:
        value = self.term.value_at(x - self.array)
        if value == math.inf and self.proximable:
            # Subtracting a large centre rounds more than the inner domain allows for.
            nearest = domain_of(self.term).prox_at(x - self.array, 1.0)
            is_rounding = norm(x - self.array - nearest) <= ROUNDING * DOUBLE * norm(x)
            if is_rounding or (self.indicator and is_close(x, nearest + self.array)):
                return 0.0 if self.indicator else value_at_the_edge(self.term, domain_of(self.term), x - self.array)
        return value

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        return self.term.violation(x - self.array, slack + max(tol, ROUNDING * DOUBLE) * np.abs(self.array), tol)

    def step_pattern(self, steps: Array) -> Array | None:
        return self.term.step_pattern(steps)

    def constants(self, y: Array) -> Array:
        return np.asarray(self.term.constants(y) + np.abs(self.array))

    def _domain(self) -> Expression:
        return Shifted(domain_of(self.term), self.array)

    def _recession(self, shape: Shape) -> Expression | None:
        return recession_of(self.term, shape)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        inside = v - self.array
        moved = self.term.prox_at(inside, step)
        # An entry that the prox leaves alone must keep every digit, or its multiplier would not be 0.
        return np.where(moved == inside, v, self.array + moved)

    def gradient_at(self, x: Array) -> Array:
        return self.term.gradient_at(x - self.array)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = self.term.conjugate_near(y)
        return found and (found[0], found[1] + dot(found[0], self.array + np.zeros(y.shape)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self.term.prox_derivative(v - self.array, step)

    def hessian_at(self, x: Array) -> Jacobian:
        return self.term.hessian_at(x - self.array)

    def corners(self) -> PiecewiseQuadratic | None:
        inner, center = self.term.corners(), self.array
        if inner is None:
            return None
        moved = inner._replace(lower=inner.lower + center, upper=inner.upper + center, kink=inner.kink + center)
        return moved.tilted(-inner.quadratic * center)

    def minorant(self, x: Array, move: Array) -> Minorant:
        inner = self.term.minorant(x - self.array, move)
        return inner._replace(conjugate=inner.conjugate + float(np.sum(inner.slope * self.array)))

    def strong_convexity(self) -> float:
        return self.term.strong_convexity()

    def curvature(self, shape: Shape) -> Array | float | None:
        return self.term.curvature(shape)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        parts: list[Expression] = []
        for part in self.term._parts(shape):
            shifted = Shifted(part, self.array)
            rows = None if part.smooth or part.proximable else shifted._rows(shape)
            parts.append(shifted if rows is None else Composed(rows.outer, rows.K))
        return parts

    def _rows(self, shape: Shape) -> Composition | None:
        rows = self.term._rows(shape)
        return rows and rows._replace(outer=Shifted(rows.outer, rows.K.forward(self.array + np.zeros(shape))))

    def _on_pairs(self, shape: Shape) -> Expression | None:
        inner = self.term._on_pairs(shape)
        return inner and Shifted(inner, as_pairs(self.array))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.term.conic_form(z - self.array, model)

    def _on_rows(self) -> Expression | None:
        inner = self.term._on_rows()
        return inner and Shifted(inner, self.array)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        inner = self.term._sublevel(level, shape)
        return inner and Shifted(inner, self.array)


class Tilted(_WithArray):
    """x ↦ term(x) + ⟨linear, x⟩ + ½·quadratic·‖x‖²."""

    def __init__(self, term: Expression, linear: ArrayLike, quadratic: float) -> None:
        super().__init__(term, linear, "linear")
        self.quadratic = non_negative(quadratic, "quadratic")
        self._tilt = Parabola(np.array(self.quadratic), linear=self.array)
        self.indicator = False

    @property
    def lipschitz(self) -> float | None:
        inner = self.term.lipschitz
        return None if inner is None else inner + self.quadratic

    def __repr__(self) -> str:
        return f"{self.term!r}.tilt(…)"

    def value_at(self, x: Array) -> float:
        return self.term.value_at(x) + self._tilt.value_at(x)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        shrink = 1 / (1 + step * self.quadratic)
        return self.term.prox_at(shrink * (v - step * self.array), shrink * step)

    def gradient_at(self, x: Array) -> Array:
        return np.asarray(self.term.gradient_at(x) + self._tilt.gradient_at(x))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        inside = y - self.array
        if self.quadratic and self.proximable and self.has_value:  # The supremum is then reached at a prox.
            top = self.term.prox_at(inside / self.quadratic, 1 / self.quadratic)
            return y, dot(inside - 0.5 * self.quadratic * top, top) - _finite_value(self.term, top)
        found = None if self.quadratic else self.term.conjugate_near(inside)
        return found and (np.where(found[0] == inside, y, found[0] + self.array), found[1])

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        shrink = 1 / (1 + step * self.quadratic)
        inner = self.term.prox_derivative(shrink * (v - step * self.array), shrink * step)
        return Derivative.of(inner, v.shape).affine(0.0, np.ravel(shrink) if np.ndim(shrink) else shrink)

    def hessian_at(self, x: Array) -> Jacobian:
        return Derivative.of(self.term.hessian_at(x), x.shape).affine(self.quadratic, 1.0)

    def corners(self) -> PiecewiseQuadratic | None:
        inner = self.term.corners()
        return inner and inner.tilted(self.array, self.quadratic)

    def constants(self, y: Array) -> Array | float:
        return self.term.constants(y - self.array)

    def _domain(self) -> Expression:
        return domain_of(self.term)

    def _recession(self, shape: Shape) -> Expression | None:
        inner = recession_of(self.term, shape)
        return origin() if self.quadratic else inner and Tilted(inner, self.array, 0.0)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        return (self,) if self.proximable and not self.smooth else [*self.term._parts(shape), self._tilt]

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return total([self.term.conic_form(z, model), self._tilt.conic_form(z, model)])

    def _on_rows(self) -> Expression | None:
        inner = self.term._on_rows()
        return inner and Tilted(inner, self.array, self.quadratic)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        inner, has_rows = (
            self.term.restricted(kept, shape),
            self.array.shape[:1] == shape[:1] and self.array.ndim == len(shape),
        )
        return inner and Tilted(inner, self.array[kept] if has_rows else self.array, self.quadratic)

    def blocks(self, shape: Shape) -> Array | None:
        return self.term.blocks(shape)


class Conjugate(Wrapper):
    """y ↦ supₓ ⟨x, y⟩ − term(x), whose prox comes from Moreau's identity."""

    def __init__(self, term: Expression) -> None:
        _require_prox(trusted(term), "conjugate()")
        super().__init__(term)
        self.smooth = self.constant_hessian = self._bounded = False
        self.indicator, self._homogeneous = self.term._homogeneous, self.term.indicator
        self.constrains = not self.term._bounded

    @property
    def lipschitz(self) -> float | None:
        return None

    def __repr__(self) -> str:
        return f"{self.term!r}.conjugate()"

    def prox_at(self, v: Array, step: StepSize) -> Array:
        step = 1.0 if self.indicator else step
        return np.asarray(v - step * self.term.prox_at(v / step, 1 / step))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        step = 1.0 if self.indicator else step
        return Derivative.of(self.term.prox_derivative(v / step, 1 / step), v.shape).affine(1.0, -1.0)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        if not self.term.has_value:
            return None
        inside = domain_of(self.term).prox_at(y, 1.0) if self.term.constrains else y
        return inside, _finite_value(self.term, inside)

    def _domain(self) -> Expression | None:
        """The slopes that the term has are the set whose support function is its recession function."""
        shape = self.shape or ()
        recession = recession_of(self.term, shape) if shape or self._uniform else None
        return (
            Conjugate(recession) if recession is not None and recession._homogeneous and recession.proximable else None
        )

    def _recession(self, shape: Shape) -> Expression:
        return Conjugate(domain_of(self.term)) if self.term.constrains else origin()

    def value_at(self, x: Array) -> float:
        if self.indicator:
            return 0.0 if is_close(x, self.prox_at(x, 1.0)) else math.inf
        found = self.term.conjugate_near(x.astype(float))
        if found is not None:
            return found[1] if is_close(x, found[0]) else math.inf
        return self._climb(x)

    def _climb(self, x: Array) -> float:
        """The supremum is reached when proximal steps of growing length stop moving."""
        y = x.astype(float)
        point = self.term.prox_at(np.zeros_like(y), 1.0)
        size = norm(y) or 1.0
        step = (norm(point) or size) / size * _FIRST_CLIMB
        for _ in range(_CLIMBS):
            previous, point = point, self.term.prox_at(point + step * y, step)
            if is_close(x, y - (point - previous) / step):
                return dot(point, y) - _finite_value(self.term, point)
            step *= 5
        return math.inf


class Envelope(Wrapper):
    """The Moreau envelope x ↦ minᵤ term(u) + ‖x − u‖²/(2·smoothing)."""

    def __init__(self, term: Expression, smoothing: float) -> None:
        _require_prox(trusted(term), "envelope()")
        super().__init__(term)
        self.smoothing = positive(smoothing, "smoothing")
        self.smooth = True
        self.indicator = self.constrains = self._homogeneous = self._bounded = False

    @property
    def lipschitz(self) -> float | None:
        return 1 / self.smoothing

    def __repr__(self) -> str:
        return f"{self.term!r}.envelope({self.smoothing:g})"

    def value_at(self, x: Array) -> float:
        nearest = self.term.prox_at(x, self.smoothing)
        return _finite_value(self.term, nearest) + norm(x - nearest) ** 2 / (2 * self.smoothing)

    def gradient_at(self, x: Array) -> Array:
        return np.asarray((x - self.term.prox_at(x, self.smoothing)) / self.smoothing)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        total = step + self.smoothing
        return np.asarray(v + step / total * (self.term.prox_at(v, total) - v))

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        found = self.term.conjugate_near(y)
        return found and (found[0], found[1] + 0.5 * self.smoothing * dot(found[0], found[0]))

    def constants(self, y: Array) -> Array | float:
        return self.term.constants(y)

    def _recession(self, shape: Shape) -> Expression | None:
        return recession_of(self.term, shape)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        total = step + self.smoothing
        share = np.ravel(step / total) if np.ndim(step) else step / total
        return Derivative.of(self.term.prox_derivative(v, total), v.shape).affine(1 - share, share)

    def hessian_at(self, x: Array) -> Jacobian:
        inner = Derivative.of(self.term.prox_derivative(x, self.smoothing), x.shape)
        return inner.affine(1 / self.smoothing, -1 / self.smoothing)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        nearest = model.variables(z.shape)
        return total([self.term.conic_form(nearest, model), model.half_squares(z - nearest) * (1 / self.smoothing)])
