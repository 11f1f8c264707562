"""Penalties that are a sum over the entries. Their parameters are numbers or arrays."""

import math

import numpy as np

from trisplit._checks import Array, ArrayLike, Shape, non_negative_array, number, positive, real_array, real_or_complex
from trisplit.linalg.complex import as_pairs
from trisplit.linalg.derivatives import Jacobian
from trisplit.terms.base import Expression
from trisplit.terms.calculus import Shifted
from trisplit.terms.complex import OfModuli
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, PiecewiseQuadratic, StepSize
from trisplit.terms.limits import Ramps, origin, ramps_of
from trisplit.terms.sets import L1Ball
from trisplit.terms.term import Broadcasting


def clip(v: Array, lower: Array | float, upper: Array | float) -> Array:
    """``np.clip`` without its checks, which cost more than the work on short arrays."""
    return np.asarray(np.minimum(np.maximum(v, lower), upper))


def shrink(v: Array, below: Array | float, above: Array | float) -> Array:
    """Move each entry towards 0: by at most ``above`` from above, and ``below`` from below."""
    return np.asarray(v - clip(v, -below, above))


def positive_root(v: Array, product: Array | float) -> Array:
    """The positive root of x² − vx − product, without cancellation."""
    larger: Array = 0.5 * (np.abs(v) + np.sqrt(v * v + 4 * product))
    return np.where(v >= 0, larger, product / np.maximum(larger, np.finfo(v.dtype).tiny))


class _Entrywise(Broadcasting):
    entrywise = True

    def __init__(self, weight: ArrayLike, **others: Array) -> None:
        self.weight = non_negative_array(weight, "weight")
        self._set_shape(weight=self.weight, **others)

    def _total(self, entries: Array) -> float:
        return float(np.sum(self.weight * entries))

    def _recession(self, shape: Shape) -> Expression:
        return ramps_of(self, shape)


class Kinks(_Entrywise):
    """Each entry has the slope −below to the left of its kink, and above to the right."""

    def __init__(self, kink: Array, below: Array, above: Array) -> None:
        _Entrywise.__init__(self, 1.0, kink=kink)
        self._set_kink(kink, below, below if np.array_equal(below, above) else above)

    def _set_kink(self, kink: Array, below: Array, above: Array) -> None:
        self._kink, self._below, self._above = kink, below, above
        self._homogeneous = not kink.any()

    def value_at(self, x: Array) -> float:
        offset = x if self._homogeneous else x - self._kink
        return float(np.maximum(self._above * offset, -self._below * offset).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        below = step * self._below
        above = below if self._above is self._below else step * self._above
        return shrink(v, below, above) if self._homogeneous else clip(self._kink, v - above, v + below)

    def conjugate_near(self, y: Array) -> Conjugacy:
        slope = clip(y, -self._below, self._above)
        return slope, 0.0 if self._homogeneous else float(np.sum(slope * self._kink))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        offset = v - self._kink
        return np.asarray((offset >= step * self._above) | (offset <= -step * self._below), float)

    def corners(self) -> PiecewiseQuadratic:
        return PiecewiseQuadratic(kink=self._kink, below=self._below, above=self._above)

    def constants(self, y: Array) -> Array:
        return np.abs(self._kink)


class L1(Kinks):
    """Σ weightᵢ |xᵢ − centerᵢ|.

    Parameters
    ----------
    weight
        Non-negative: one number, or an array that broadcasts against x.
    center
        A number, or an array that broadcasts against x.

    Examples
    --------
    >>> L1([1.0, 2.0], center=1.0).prox([3.0, -1.0], 0.5)
    array([2.5, 0. ])
    """

    takes_single = True

    def __init__(self, weight: ArrayLike = 1.0, center: ArrayLike = 0.0) -> None:
        self.center = real_or_complex(center, "center")
        _Entrywise.__init__(self, weight, center=self.center)
        self._set_kink(self.center, self.weight, self.weight)
        self._dtype = self.center.dtype if np.iscomplexobj(self.center) else None

    def _on_pairs(self, shape: Shape) -> Expression:
        moduli = OfModuli(L1(self.weight), self)
        return moduli if self._homogeneous else Shifted(moduli, as_pairs(self.center))

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        if self.weight.ndim or not self.weight or level < 0:
            return None
        ball = L1Ball(level / float(self.weight))
        return ball if self._homogeneous else Shifted(ball, self.center)


class Hinge(Kinks):
    """Σ weightᵢ max(0, 1 − yᵢxᵢ), for labels y = ±1. ``Hinge(y).of(A)`` is the loss of a linear SVM.

    Parameters
    ----------
    y
        A label for each sample.
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> Hinge([1, -1])([0.5, 1.0])
    2.5
    """

    def __init__(self, y: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> None:
        self.y = real_array(y, "y")
        if (np.abs(self.y) != 1).any():
            raise ValueError("y must hold -1 and +1; for 0/1 labels pass 2*y - 1")
        _Entrywise.__init__(self, weight, y=self.y)
        self._set_kink(self.y, self.weight * (self.y > 0), self.weight * (self.y < 0))


class Pinball(Kinks):
    """Σ weightᵢ max(q·rᵢ, (q − 1)·rᵢ) with r = center − x. ``Pinball(q, b).of(A)`` fits the q-quantile.

    Parameters
    ----------
    quantile
        q, from 0 to 1.
    center
        A number, or an array that broadcasts against x.
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> Pinball(0.75, center=[2.0, 2.0])([0.0, 3.0])
    1.75
    """

    def __init__(self, quantile: float = 0.5, center: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        self.quantile, self.center = number(quantile, "quantile"), real_array(center, "center")
        if not 0 <= self.quantile <= 1:
            raise ValueError(f"quantile must be between 0 and 1, but is {self.quantile:g}")
        _Entrywise.__init__(self, weight, center=self.center)
        exact = self.weight.astype(float)
        self._set_kink(self.center, exact * self.quantile, exact * (1 - self.quantile))


class ElasticNet(_Entrywise):
    """l1·‖x‖₁ + ½·l2·‖x‖².

    Parameters
    ----------
    l1
        A non-negative number.
    l2
        A non-negative number.

    Examples
    --------
    >>> ElasticNet(1.0, 1.0).prox([3.0, 0.5], 1.0)
    array([1., 0.])
    """

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        self.l2 = non_negative_array(l2, "l2")
        super().__init__(non_negative_array(l1, "l1"), l2=self.l2)

    def value_at(self, x: Array) -> float:
        return self._total(np.abs(x)) + 0.5 * float(np.sum(self.l2 * x * x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        reach = step * self.weight
        return np.asarray(shrink(v, reach, reach) / (1 + step * self.l2))

    def conjugate_near(self, y: Array) -> Conjugacy:
        slope = np.where(self.l2 > 0, y, clip(y, -self.weight, self.weight))
        excess = shrink(slope, self.weight, self.weight)
        return slope, 0.5 * float(np.sum(excess * excess / np.where(self.l2 > 0, self.l2, 1)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.asarray((np.abs(v) >= step * self.weight) / (1 + step * self.l2))

    def corners(self) -> PiecewiseQuadratic:
        return PiecewiseQuadratic(below=self.weight, above=self.weight, quadratic=self.l2)


class Huber(_Entrywise):
    """Σ weightᵢ huber(xᵢ), where huber(x) is x²/2 up to |x| = threshold and linear beyond.

    Parameters
    ----------
    threshold
        A positive number.
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> Huber(1.0).prox([0.5, 1.5, 3.0], 1.0)
    array([0.25, 0.75, 2.  ])
    """

    smooth = True

    def __init__(self, threshold: float = 1.0, weight: ArrayLike = 1.0) -> None:
        self.threshold = positive(threshold, "threshold")
        super().__init__(weight)

    @property
    def lipschitz(self) -> float:
        return float(self.weight.max())

    def curvature(self, shape: tuple[int, ...]) -> Array:
        return self.weight

    def _slope(self, x: Array) -> Array:
        return clip(x, -self.threshold, self.threshold)

    def value_at(self, x: Array) -> float:
        slope = self._slope(x)
        return self._total(slope * (x - 0.5 * slope))

    def gradient_at(self, x: Array) -> Array:
        return np.asarray(self.weight * self._slope(x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        pull = step * self.weight
        return np.asarray(v - pull * self._slope(v / (1 + pull)))

    def conjugate_near(self, y: Array) -> Conjugacy:
        slope = clip(y, -self.threshold * self.weight, self.threshold * self.weight)
        return slope, 0.5 * float(np.sum(slope * slope / np.where(self.weight > 0, self.weight, 1)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        stiffness = 1 + step * self.weight
        return np.where(np.abs(v) <= self.threshold * stiffness, 1 / stiffness, 1.0)

    def hessian_at(self, x: Array) -> Jacobian:
        return np.asarray(self.weight * (np.abs(x) <= self.threshold))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        inner = model.variables(z.shape)
        beyond = self.threshold * self.weight * model.absolute(z - inner)
        return model.half_squares(np.sqrt(self.weight) * inner) + beyond.sum()


class _OnPositive(_Entrywise):
    constrains = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        if self.weight.min() == 0:
            raise ValueError("weight must be positive; for a plain bound use NonNegative()")

    def _domain(self) -> Expression:
        return Ramps(-math.inf, 0.0)


class LogBarrier(_OnPositive):
    """−Σ weightᵢ log xᵢ, on x > 0.

    Parameters
    ----------
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> LogBarrier().prox([0.0], 4.0)
    array([2.])
    """

    def value_at(self, x: Array) -> float:
        return -self._total(np.log(x)) if x.min() > 0 else math.inf

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return positive_root(v, step * self.weight)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self._total(np.log(self.weight / -y) - 1) if y.max() < 0 else math.inf

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        squares = self.prox_at(v, step) ** 2
        return np.asarray(squares / (squares + step * self.weight))

    def _recession(self, shape: Shape) -> Expression:
        return self._domain()

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        logs = model.variables(z.shape)
        model.exponential(logs, 1.0, z)
        return logs * -self.weight


class Entropy(_OnPositive):
    """Σ weightᵢ xᵢ log xᵢ, on x ≥ 0: the negative entropy.

    Parameters
    ----------
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> Entropy()([1.0, 0.0])
    0.0
    """

    _slope: Array | float = 0.0  # KL adds a linear part.

    def value_at(self, x: Array) -> float:
        return self._total(x * np.log(np.where(x > 0, x, 1))) if x.min() >= 0 else math.inf

    def prox_at(self, v: Array, step: StepSize) -> Array:
        from scipy.special import wrightomega

        pull = step * self.weight
        return np.asarray(pull * wrightomega(v / pull - 1 - self._slope - np.log(pull)))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self._total(np.exp(y / self.weight - 1))

    def _recession(self, shape: Shape) -> Expression:
        return origin()

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        x = self.prox_at(v, step)
        return np.asarray(x / (x + step * self.weight))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        values = model.variables(z.shape)
        model.exponential(-values, z, 1.0)
        return values * self.weight


class KL(Entropy):
    """Σ weightᵢ (xᵢ log(xᵢ/pᵢ) − xᵢ + pᵢ), on x ≥ 0: the divergence from a positive reference p.

    Parameters
    ----------
    reference
        p: a number, or an array that broadcasts against x.
    weight
        Non-negative: one number, or an array that broadcasts against x.

    Examples
    --------
    >>> KL([0.5, 0.5])([0.5, 0.5])
    0.0
    """

    def __init__(self, reference: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self.reference = real_array(reference, "reference")
        if self.reference.min() <= 0:
            raise ValueError(f"reference must be positive, but holds {self.reference.min():g}")
        self._set_shape(weight=self.weight, reference=self.reference)
        self._slope = -1 - np.log(self.reference)

    def value_at(self, x: Array) -> float:
        if x.min() < 0:
            return math.inf
        # Near the reference this form does not cancel.
        excess = x - self.reference
        is_near = np.abs(excess) < self.reference / 2
        ratios = np.where(x > 0, x / self.reference, 1)
        logs = np.where(is_near, np.log1p(is_near * excess / self.reference), np.log(ratios))
        return self._total(np.maximum(x * logs - excess, 0))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return y, self._total(self.reference * np.expm1(y / self.weight))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        values = model.variables(z.shape)
        model.exponential(-values, z, self.reference)
        return (values - z + self.reference) * self.weight
