"""The simplest smooth terms: a parabola in each entry, and a constant."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import dot
from trisplit.linalg.derivatives import Jacobian
from trisplit.terms.base import Expression, with_entries
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.limits import ramps_of


class Parabola(Expression):
    """Σ ½·weightsᵢ(xᵢ − centerᵢ)² + linearᵢxᵢ."""

    smooth = entrywise = constant_hessian = True

    def __init__(self, weights: Array, center: Array | None = None, linear: Array | None = None) -> None:
        self._weights, self._center, self._linear = weights, center, linear
        self._unweighted, self._flat = weights.ndim == 0 and weights == 1, not weights.any()

    @property
    def lipschitz(self) -> float:
        return float(self._weights.max())

    def _offset(self, x: Array) -> Array:
        return x if self._center is None else x - self._center

    def value_at(self, x: Array) -> float:
        offset = self._offset(x)
        value = 0.0 if self._flat else 0.5 * dot(offset, offset if self._unweighted else self._weights * offset)
        return value if self._linear is None else value + float(np.sum(self._linear * x))

    def gradient_at(self, x: Array) -> Array:
        slope = self._offset(x) if self._unweighted else self._weights * self._offset(x)
        return slope if self._linear is None else slope + self._linear

    def prox_at(self, v: Array, step: StepSize) -> Array:
        pull = step * self._weights
        v = v if self._center is None else v + pull * self._center
        return np.asarray((v if self._linear is None else v - step * self._linear) / (1 + pull))

    def conjugate_near(self, y: Array) -> Conjugacy:
        linear, curved = 0.0 if self._linear is None else self._linear, self._weights > 0
        y = y if curved.all() else np.where(curved, y, linear)
        excess = y - linear
        value = 0.5 * dot(excess, excess / np.where(curved, self._weights, 1))
        return y, value if self._center is None else value + dot(excess, self._center + np.zeros(y.shape))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.asarray(1 / (1 + step * self._weights))

    def hessian_at(self, x: Array) -> Jacobian:
        return self._weights

    def constants(self, y: Array) -> Array | float:
        return 0.0 if self._center is None else np.abs(self._center) * (self._weights > 0)

    def _recession(self, shape: Shape) -> Expression:
        return ramps_of(self, shape)

    def strong_convexity(self) -> float:
        return float(self._weights.min())

    def curvature(self, shape: Shape) -> Array:
        return self._weights

    def restricted(self, kept: Array, shape: Shape) -> Expression:
        return with_entries(self, kept, shape)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        linear = 0.0 if self._linear is None else self._linear * z
        if self._flat:
            return linear
        squares = model.half_squares(np.sqrt(self._weights) * (z if self._center is None else z - self._center))
        return squares + AffineArray.of(linear).sum()


class Constant(Parabola):
    """The same number at every x."""

    def __init__(self, value: float) -> None:
        super().__init__(np.array(0.0))
        self.value = value

    def __repr__(self) -> str:
        return f"{self.value:g}"

    def value_at(self, x: Array) -> float:
        return self.value

    def conjugate_near(self, y: Array) -> Conjugacy:
        return np.zeros(y.shape), -self.value

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.value

    def _on_pairs(self, shape: Shape) -> Expression:
        return self


def without_constants(terms: Sequence[Expression]) -> tuple[list[Expression], float]:
    """The other terms, and the sum of the constants."""
    constants = [term.value for term in terms if isinstance(term, Constant)]
    return [term for term in terms if not isinstance(term, Constant)], sum(constants)
