"""Boxes, simplices, balls and ordered vectors."""

import math

import numpy as np

from trisplit._checks import (
    Array,
    ArrayLike,
    Shape,
    number,
    one_or_one_each,
    real_array,
)
from trisplit._errors import InfeasibleError
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.linalg.derivatives import Derivative, Jacobian, averaging, projector
from trisplit.linalg.linear_maps import differences
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Composition, Expression, conjugate_by_rows
from trisplit.terms.calculus import Shifted
from trisplit.terms.complex import OfModuli
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, PiecewiseQuadratic, StepSize
from trisplit.terms.limits import ramps_of
from trisplit.terms.rows import RowL1Balls, RowL2Balls, RowSimplices, check_one_for_each_row
from trisplit.terms.term import Broadcasting, Envelope, Indicator, Term
from trisplit.terms.thresholds import l1_ball_derivative, project_capped_simplex, project_l1_ball, project_simplex

_SUM_ROUNDING = 1e-12  # Bounds such as 1/3, three times, must be allowed to reach a total of 1.


def _is_zero_or_none(bound: Array) -> bool:
    return bool(((bound == 0) | np.isinf(bound)).all()) if bound.ndim else abs(float(bound)) in (0, math.inf)


def checked_bounds(lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Array, Array]:
    """Bounds as arrays; ``None`` stands for no bound."""
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if type(lower) is float and type(upper) is float and lower < upper:  # A sum may have thousands of such terms.
        return np.array(lower), np.array(upper)
    low, high = real_array(lower, "lower", allow_inf=True), real_array(upper, "upper", allow_inf=True)
    try:
        lows, highs = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(f"the shapes of lower {low.shape} and upper {high.shape} do not match") from None
    empty = (lows > highs) | (lows == math.inf) | (highs == -math.inf)
    if empty.any():
        raise InfeasibleError(f"no number lies between lower = {lows[empty][0]:g} and upper = {highs[empty][0]:g}")
    return low, high


def box_conjugate(y: Array, lower: Array, upper: Array) -> Conjugacy:
    """The support function of a box. No slope may push against a bound that is not there."""
    bound = np.where(y > 0, upper, lower)
    finite = np.isfinite(bound)
    slope = np.where(finite, y, 0.0)
    return slope, dot(slope, np.where(finite, bound, 0.0))


def _pressed_bounds(y: Array, lower: Array, upper: Array) -> Array:
    bound = np.abs(np.where(y > 0, upper, lower))
    return np.where(bound < math.inf, bound, 0.0)


class Box(Broadcasting, Indicator):
    """{x : lower ≤ x ≤ upper}. A bound is a number or an array, and may be infinite or ``None``.

    Parameters
    ----------
    lower, upper
        Numbers or arrays, which may be infinite.

    Examples
    --------
    >>> Box(0, 1).prox([-1.0, 0.5, 2.0])
    array([0. , 0.5, 1. ])
    """

    entrywise = takes_single = True

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        self._set_shape(lower=self.lower, upper=self.upper)
        self._homogeneous = _is_zero_or_none(self.lower) and _is_zero_or_none(self.upper)

    def _project(self, v: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(v, self.lower), self.upper))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return box_conjugate(y, self.lower, self.upper)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.asarray((self.lower < v) & (v < self.upper), float)

    def corners(self) -> PiecewiseQuadratic:
        return PiecewiseQuadratic(self.lower, self.upper)

    def constants(self, y: Array) -> Array:
        return _pressed_bounds(y, self.lower, self.upper)

    def _recession(self, shape: Shape) -> Expression:
        return ramps_of(self, shape)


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

    Parameters
    ----------
    mask
        True where x is fixed.
    values
        A number, or an array like the mask.

    Examples
    --------
    >>> FixedEntries([True, False], [5.0, 0.0]).prox([1.0, 2.0])
    array([5., 2.])
    """

    def __init__(self, mask: ArrayLike, values: ArrayLike) -> None:
        mask, values = np.asarray(mask), real_array(values, "values", allow_nan=True)
        if mask.dtype != bool:
            raise TypeError(f"mask must be boolean, but its type is {mask.dtype}")
        if values.shape not in ((), mask.shape):
            raise ValueError(f"values has shape {values.shape}, but mask has shape {mask.shape}")
        values = real_array(np.where(mask, values, 0.0), "values")
        super().__init__(np.where(mask, values, -math.inf), np.where(mask, values, math.inf))


class Simplex(Indicator):
    """{x : x ≥ 0, Σx = total}.

    Parameters
    ----------
    total
        A number. For ``.along``, it may hold one for each row or column.

    Examples
    --------
    >>> Simplex().prox([1.0, 0.5, -1.0])
    array([0.75, 0.25, 0.  ])
    """

    _bounded = True

    def __init__(self, total: ArrayLike = 1.0) -> None:
        least = float(real_array(total, "total").min()) if np.ndim(total) else number(total, "total")
        if least < 0:
            raise InfeasibleError(f"non-negative entries cannot add up to total = {least:g}")
        self.total: float = one_or_one_each(total, "total")

    def _check_shape(self, shape: Shape) -> None:
        check_one_for_each_row(self, self.total, shape, takes_rows=False)

    def _project(self, v: Array) -> Array:
        return project_simplex(v.ravel(), self.total).reshape(v.shape)

    def _on_rows(self) -> Expression:
        return RowSimplices(self.total, self)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.total * float(y.max())

    def constants(self, y: Array) -> Array:
        return np.where(np.arange(y.size).reshape(y.shape) == y.argmax(), self.total, 0.0)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return projector(self._project(v) > 0, np.ones(v.size))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.nonnegative(z)
        model.zero(z.sum() - self.total)
        return 0.0

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        return self


class CappedSimplex(Broadcasting, Indicator):
    """{x : lower ≤ x ≤ upper, Σx = total}.

    Parameters
    ----------
    total
        A number.
    lower, upper
        Numbers or arrays, which may be infinite.

    Examples
    --------
    >>> CappedSimplex(0.5).prox([3.0, 0.0, 0.0])
    array([0.5 , 0.25, 0.25])
    """

    def __init__(self, upper: ArrayLike = 1.0, total: float = 1.0, *, lower: ArrayLike = 0.0) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        self.total = number(total, "total")
        self._set_shape(lower=self.lower, upper=self.upper)
        self._bounded = bool(np.isfinite(self.lower).all() or np.isfinite(self.upper).all())

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        least, most = (float(np.broadcast_to(bound, shape).sum()) for bound in (self.lower, self.upper))
        rounding = _SUM_ROUNDING * abs(self.total)
        if not least - rounding <= self.total <= most + rounding:
            raise InfeasibleError(f"the bounds allow sums from {least:g} to {most:g}, not total = {self.total:g}")

    def _project(self, v: Array) -> Array:
        return project_capped_simplex(v, self.lower, self.upper, self.total)

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        """Each bound is judged by its own entry, however large the others are."""
        whole, clipped = super().violation(x, slack, tol), np.clip(x, self.lower, self.upper)
        allowed = slack + tol * np.abs(clipped) + ROUNDING * DOUBLE * abs(self.total)
        return whole._replace(excess=math.inf) if (np.abs(x - clipped) > allowed).any() else whole

    def conjugate_near(self, y: Array) -> Conjugacy:
        """The least of θ·total + the box's support at y − θ. The best θ is an entry of y."""
        order = np.argsort(-y, axis=None)
        lower, upper = (np.broadcast_to(bound, y.shape).ravel()[order] for bound in (self.lower, self.upper))
        with np.errstate(
            invalid="ignore"
        ):  # The sum, with the entries so far at their caps and the rest at their floors.
            sums = upper.cumsum() + np.append(lower[:0:-1].cumsum()[::-1], 0)
        price = y.flat[order[min(int((sums < self.total).sum()), y.size - 1)]]
        slope, value = box_conjugate(y - price, self.lower, self.upper)
        return np.where(slope == 0, price, y), price * self.total + value

    def constants(self, y: Array) -> Array:
        return np.abs(self._project(y * (abs(self.total) / (np.ptp(y) or 1.0))))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        x = self._project(v)
        return projector((self.lower < x) & (x < self.upper), np.ones(v.size))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.between(self.lower, z, self.upper)
        model.zero(z.sum() - self.total)
        return 0.0


class _Ball(Indicator):
    _bounded = True

    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius: float = one_or_one_each(radius, "radius")

    def _check_shape(self, shape: Shape) -> None:
        check_one_for_each_row(self, self.radius, shape, takes_rows=False)

    def restricted(self, kept: Array, shape: Shape) -> Expression:
        return self


class L1Ball(_Ball):
    """{x : ‖x‖₁ ≤ radius}.

    Parameters
    ----------
    radius
        A non-negative number. For ``.along``, it may hold one for each row or column.

    Examples
    --------
    >>> L1Ball(1.0).prox([2.0, -1.5])
    array([ 0.75, -0.25])
    """

    def _project(self, v: Array) -> Array:
        return project_l1_ball(v, self.radius)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.radius * float(np.abs(y).max())

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return l1_ball_derivative(v, self.radius)

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfModuli(self, self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.nonnegative(self.radius - model.absolute(z).sum())
        return 0.0

    def _on_rows(self) -> Expression | None:
        return RowL1Balls(self.radius, self)


class L2Ball(_Ball):
    """{x : ‖x‖₂ ≤ radius}; ``.shift(center)`` moves it.

    Parameters
    ----------
    radius
        A non-negative number. For ``.along``, it may hold one for each row or column.

    Examples
    --------
    >>> L2Ball(1.0).prox([3.0, 4.0])
    array([0.6, 0.8])
    """

    def _project(self, v: Array) -> Array:
        length = norm(v)
        return v if length <= self.radius else v * (self.radius / length)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self.radius * norm(y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        length = norm(v)
        if length <= self.radius:
            return np.ones(v.shape)
        return Derivative(np.full(v.size, self.radius / length), v.reshape(-1, 1) / length, -self.radius / length)

    def _on_pairs(self, shape: Shape) -> Expression:
        return self

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.second_order(self.radius, z.ravel())
        return 0.0

    def _on_rows(self) -> Expression | None:
        return RowL2Balls(self.radius, self)


def ball_of(weight: Array, center: Array, level: float) -> Expression | None:
    """{x : ½·weight·‖x − center‖² ≤ level}, if that is a ball."""
    if weight.ndim or not weight or level < 0:
        return None
    return Shifted(L2Ball(math.sqrt(2 * level / float(weight))), center)


class Monotone(Indicator):
    """{x : x₁ ≤ x₂ ≤ …}, or the reverse.

    Parameters
    ----------
    increasing
        ``False`` reverses the order.

    Examples
    --------
    >>> Monotone().prox([1.0, 3.0, 2.0])
    array([1. , 2.5, 2.5])
    """

    _homogeneous = True

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = bool(increasing)

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 1:
            raise ValueError(f"{self!r} takes a vector, not shape {shape}; use .along(axis) on a matrix")

    def _project(self, v: Array) -> Array:
        from scipy.optimize import isotonic_regression

        return np.asarray(isotonic_regression(v, increasing=self.increasing).x)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return conjugate_by_rows(self._rows(y.shape), y)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return averaging(self._project(v), np.arange(v.size))

    def _rows(self, shape: Shape) -> Composition | None:
        signs = Box(0, None) if self.increasing else Box(None, 0)
        return Composition(signs, differences(shape, 0), lambda y: -y.cumsum()[:-1]) if shape[0] > 1 else None


class SquaredDistanceToSet(Envelope):
    """½ dist(x, C)², for a constraint C: a soft version of it.

    Parameters
    ----------
    constraint
        A set from the catalogue.

    Examples
    --------
    >>> SquaredDistanceToSet(Box(0, 1))([3.0, 0.5])
    2.0
    """

    def __init__(self, constraint: Term) -> None:
        if not isinstance(constraint, Term) or not constraint.indicator:
            raise TypeError(f"constraint must be a set such as Box(0, 1), not {constraint!r}")
        super().__init__(constraint, 1.0)

    def __repr__(self) -> str:
        return f"SquaredDistanceToSet({self.term!r})"
