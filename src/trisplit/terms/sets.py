"""Boxes, simplices, balls and cones."""

import math
from typing import Any

import numpy as np

from trisplit._checks import Array, Shape, non_negative, number, real_array
from trisplit._errors import InfeasibleError
from trisplit._linalg import norm
from trisplit.terms.base import Broadcasting, Indicator
from trisplit.terms.thresholds import project_capped_simplex, project_l1_ball, project_simplex


def checked_bounds(lower: Any, upper: Any) -> tuple[Array, Array]:
    """Bounds as arrays; ``None`` stands for no bound."""
    low = real_array(-math.inf if lower is None else lower, "lower", allow_inf=True)
    high = real_array(math.inf if upper is None else upper, "upper", allow_inf=True)
    try:
        lows, highs = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(f"the shapes of lower {low.shape} and upper {high.shape} do not match") from None
    empty = (lows > highs) | (lows == math.inf) | (highs == -math.inf)
    if empty.any():
        raise InfeasibleError(f"no number lies between lower = {lows[empty][0]:g} and upper = {highs[empty][0]:g}")
    return low, high


class Box(Broadcasting, Indicator):
    """{x : lower ≤ x ≤ upper}. A bound is a number or an array, and may be infinite or ``None``.

    >>> Box(0, 1).prox([-1.0, 0.5, 2.0])
    array([0. , 0.5, 1. ])
    """

    _entrywise = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        self._set_shape(lower=self.lower, upper=self.upper)
        self._homogeneous = all(((b == 0) | np.isinf(b)).all() for b in (self.lower, self.upper))

    def _project(self, v: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(v, self.lower), self.upper))


class NonNegative(Box):
    """{x : x ≥ 0}.

    >>> NonNegative()([1.0, -1.0])
    inf
    """

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)

    def _project(self, v: Array) -> Array:
        return np.asarray(np.maximum(v, 0))


class FixedEntries(Box):
    """{x : x[mask] = values[mask]}, for a boolean mask. The other values are ignored and may be NaN.

    >>> FixedEntries([True, False], [5.0, 0.0]).prox([1.0, 2.0])
    array([5., 2.])
    """

    def __init__(self, mask: Any, values: Any) -> None:
        mask, values = np.asarray(mask), real_array(values, "values", allow_nan=True)
        if mask.dtype != bool:
            raise TypeError(f"mask must be boolean, but its type is {mask.dtype}")
        if values.shape not in ((), mask.shape):
            raise ValueError(f"values has shape {values.shape}, but mask has shape {mask.shape}")
        values = real_array(np.where(mask, values, 0.0), "values")
        super().__init__(np.where(mask, values, -math.inf), np.where(mask, values, math.inf))


class Simplex(Indicator):
    """{x : x ≥ 0, Σx = total}.

    >>> Simplex().prox([1.0, 0.5, -1.0])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = number(total, "total")
        if self.total < 0:
            raise InfeasibleError(f"non-negative entries cannot add up to total = {self.total:g}")

    def _project(self, v: Array) -> Array:
        return project_simplex(v.ravel(), self.total).reshape(v.shape)

    def _prox_rows(self, rows: Array, step: float) -> Array:
        return project_simplex(rows, self.total)


class CappedSimplex(Broadcasting, Indicator):
    """{x : lower ≤ x ≤ upper, Σx = total}.

    >>> CappedSimplex(0.5).prox([3.0, 0.0, 0.0])
    array([0.5 , 0.25, 0.25])
    """

    def __init__(self, upper: Any = 1.0, total: float = 1.0, *, lower: Any = 0.0) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        self.total = number(total, "total")
        self._set_shape(lower=self.lower, upper=self.upper)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        least, most = (float(np.broadcast_to(bound, shape).sum()) for bound in (self.lower, self.upper))
        rounding = 1e-12 * abs(self.total)
        if not least - rounding <= self.total <= most + rounding:
            raise InfeasibleError(f"the bounds allow sums from {least:g} to {most:g}, not total = {self.total:g}")

    def _project(self, v: Array) -> Array:
        return project_capped_simplex(v, self.lower, self.upper, self.total)


class _Ball(Indicator):
    def __init__(self, radius: float = 1.0) -> None:
        self.radius = non_negative(radius, "radius")


class L1Ball(_Ball):
    """{x : ‖x‖₁ ≤ radius}.

    >>> L1Ball(1.0).prox([2.0, -1.5])
    array([ 0.75, -0.25])
    """

    def _project(self, v: Array) -> Array:
        return project_l1_ball(v, self.radius)


class L2Ball(_Ball):
    """{x : ‖x‖₂ ≤ radius}; ``.shift(center)`` moves it.

    >>> L2Ball(1.0).prox([3.0, 4.0])
    array([0.6, 0.8])
    """

    def _project(self, v: Array) -> Array:
        length = norm(v)
        return v if length <= self.radius else v * (self.radius / length)


class _VectorCone(Indicator):
    _homogeneous = True

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 1:
            raise ValueError(f"{self!r} takes a vector, not shape {shape}; use .along(axis) on a matrix")


class SecondOrderCone(_VectorCone):
    """{(t, u) : ‖u‖₂ ≤ t}, where t is the first entry.

    >>> SecondOrderCone().prox([0.0, 2.0])
    array([1., 1.])
    """

    def _project(self, v: Array) -> Array:
        height, length = float(v[0]), norm(v[1:])
        if length <= abs(height):
            return v if height >= 0 else np.zeros_like(v)
        result = v * ((height + length) / (2 * length))
        result[0] = (height + length) / 2
        return result


class Monotone(_VectorCone):
    """{x : x₁ ≤ x₂ ≤ …}, or the reverse.

    >>> Monotone().prox([1.0, 3.0, 2.0])
    array([1. , 2.5, 2.5])
    """

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = bool(increasing)

    def _project(self, v: Array) -> Array:
        from scipy.optimize import isotonic_regression

        return np.asarray(isotonic_regression(v, increasing=self.increasing).x)
