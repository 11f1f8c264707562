"""Penalties that are a sum over the entries. Their parameters are numbers or arrays."""

import math
from typing import Any

import numpy as np

from trisplit._checks import Array, non_negative_array, number, positive, real_array
from trisplit.terms.base import Broadcasting, Step


def shrink(v: Array, below: Any, above: Any) -> Array:
    """Move each entry towards 0: by at most ``above`` from above, and ``below`` from below."""
    return np.asarray(v - np.minimum(np.maximum(v, -below), above))


def positive_root(v: Array, product: Any) -> Array:
    """The positive root of x² − vx − product, without cancellation."""
    larger: Array = 0.5 * (np.abs(v) + np.sqrt(v * v + 4 * product))
    return np.where(v >= 0, larger, product / np.maximum(larger, np.finfo(v.dtype).tiny))


class _Entrywise(Broadcasting):
    _entrywise = True

    def __init__(self, weight: Any, **others: Array) -> None:
        self.weight = non_negative_array(weight, "weight")
        self._set_shape(weight=self.weight, **others)

    def _total(self, entries: Array) -> float:
        return float(np.sum(self.weight * entries))


class L1(_Entrywise):
    """Σ weightᵢ |xᵢ − centerᵢ|.

    >>> L1([1.0, 2.0], center=1.0).prox([3.0, -1.0], 0.5)
    array([2.5, 0. ])
    """

    def __init__(self, weight: Any = 1.0, center: Any = 0.0) -> None:
        self.center = real_array(center, "center")
        super().__init__(weight, center=self.center)
        self._homogeneous = not self.center.any()

    def _value(self, x: Array) -> float:
        return self._total(np.abs(x - self.center))

    def _prox(self, v: Array, step: Step) -> Array:
        reach = step * self.weight
        if self._homogeneous:
            return shrink(v, reach, reach)
        return np.asarray(self.center + shrink(v - self.center, reach, reach))


class ElasticNet(_Entrywise):
    """l1·‖x‖₁ + ½·l2·‖x‖².

    >>> ElasticNet(1.0, 1.0).prox([3.0, 0.5], 1.0)
    array([1., 0.])
    """

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0) -> None:
        self.l2 = non_negative_array(l2, "l2")
        super().__init__(non_negative_array(l1, "l1"), l2=self.l2)

    def _value(self, x: Array) -> float:
        return self._total(np.abs(x)) + 0.5 * float(np.sum(self.l2 * x * x))

    def _prox(self, v: Array, step: Step) -> Array:
        reach = step * self.weight
        return np.asarray(shrink(v, reach, reach) / (1 + step * self.l2))


class Hinge(_Entrywise):
    """Σ weightᵢ max(0, 1 − yᵢxᵢ), for labels y = ±1. ``Hinge(y).of(A)`` is the loss of a linear SVM.

    >>> Hinge([1, -1])([0.5, 1.0])
    2.5
    """

    def __init__(self, y: Any = 1.0, weight: Any = 1.0) -> None:
        self.y = real_array(y, "y")
        if (np.abs(self.y) != 1).any():
            raise ValueError("y must hold -1 and +1; for 0/1 labels pass 2*y - 1")
        super().__init__(weight, y=self.y)

    def _value(self, x: Array) -> float:
        return self._total(np.maximum(1 - self.y * x, 0))

    def _prox(self, v: Array, step: Step) -> Array:
        return np.asarray(self.y * (1 + shrink(self.y * v - 1, step * self.weight, 0)))


class Pinball(_Entrywise):
    """Σ weightᵢ max(q·rᵢ, (q − 1)·rᵢ) with r = center − x. ``Pinball(q, b).of(A)`` fits the q-quantile.

    >>> Pinball(0.75, center=[2.0, 2.0])([0.0, 3.0])
    1.75
    """

    def __init__(self, quantile: float = 0.5, center: Any = 0.0, weight: Any = 1.0) -> None:
        self.quantile, self.center = number(quantile, "quantile"), real_array(center, "center")
        if not 0 <= self.quantile <= 1:
            raise ValueError(f"quantile must be between 0 and 1, but is {self.quantile:g}")
        super().__init__(weight, center=self.center)
        self._homogeneous = not self.center.any()

    def _value(self, x: Array) -> float:
        shortfall = self.center - x
        return self._total(np.maximum(self.quantile * shortfall, (self.quantile - 1) * shortfall))

    def _prox(self, v: Array, step: Step) -> Array:
        reach = step * self.weight
        moved = shrink(v - self.center, reach * self.quantile, reach * (1 - self.quantile))
        return np.asarray(self.center + moved)


class Huber(_Entrywise):
    """Σ weightᵢ huber(xᵢ), where huber(x) is x²/2 up to |x| = threshold and linear beyond.

    >>> Huber(1.0).prox([0.5, 1.5, 3.0], 1.0)
    array([0.25, 0.75, 2.  ])
    """

    smooth = True

    def __init__(self, threshold: float = 1.0, weight: Any = 1.0) -> None:
        self.threshold = positive(threshold, "threshold")
        super().__init__(weight)

    @property
    def lipschitz(self) -> float:
        return float(self.weight.max())

    def _slope(self, x: Array) -> Array:
        return np.clip(x, -self.threshold, self.threshold)

    def _value(self, x: Array) -> float:
        slope = self._slope(x)
        return self._total(slope * (x - 0.5 * slope))

    def _gradient(self, x: Array) -> Array:
        return np.asarray(self.weight * self._slope(x))

    def _prox(self, v: Array, step: Step) -> Array:
        pull = step * self.weight
        return np.asarray(v - pull * self._slope(v / (1 + pull)))


class LogBarrier(_Entrywise):
    """−Σ weightᵢ log xᵢ, on x > 0.

    >>> LogBarrier().prox([0.0], 4.0)
    array([2.])
    """

    _constrains = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)
        if self.weight.min() == 0:
            raise ValueError("weight must be positive; for a plain bound use NonNegative()")

    def _value(self, x: Array) -> float:
        return -self._total(np.log(x)) if x.min() > 0 else math.inf

    def _prox(self, v: Array, step: Step) -> Array:
        return positive_root(v, step * self.weight)


class Entropy(_Entrywise):
    """Σ weightᵢ xᵢ log xᵢ, on x ≥ 0: the negative entropy.

    >>> Entropy()([1.0, 0.0])
    0.0
    """

    _constrains = True
    _slope: Any = 0.0  # KL adds a linear part.

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)
        if self.weight.min() == 0:
            raise ValueError("weight must be positive; for a plain bound use NonNegative()")

    def _value(self, x: Array) -> float:
        return self._total(x * np.log(np.where(x > 0, x, 1))) if x.min() >= 0 else math.inf

    def _prox(self, v: Array, step: Step) -> Array:
        from scipy.special import wrightomega

        pull = step * self.weight
        return np.asarray(pull * wrightomega(v / pull - 1 - self._slope - np.log(pull)))


class KL(Entropy):
    """Σ weightᵢ (xᵢ log(xᵢ/pᵢ) − xᵢ + pᵢ), on x ≥ 0: the divergence from a positive reference p.

    >>> KL([0.5, 0.5])([0.5, 0.5])
    0.0
    """

    def __init__(self, reference: Any, weight: Any = 1.0) -> None:
        super().__init__(weight)
        self.reference = real_array(reference, "reference")
        if self.reference.min() <= 0:
            raise ValueError(f"reference must be positive, but holds {self.reference.min():g}")
        self._set_shape(weight=self.weight, reference=self.reference)
        self._slope = -1 - np.log(self.reference)

    def _value(self, x: Array) -> float:
        if x.min() < 0:
            return math.inf
        return self._total(x * np.log(np.where(x > 0, x / self.reference, 1)) - x + self.reference)
