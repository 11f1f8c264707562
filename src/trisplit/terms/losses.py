"""Losses of the predictions z = Ax: functions of a block of rows, so that they can run where the rows are."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trisplit._checks import (
    Array,
    Shape,
)
from trisplit._compiled import compiled
from trisplit.linalg.derivatives import Derivative, on_groups
from trisplit.linalg.linear_maps import scaling
from trisplit.terms.base import Expression, Sum
from trisplit.terms.composition import Composed
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.limits import Ramps, ramps_of
from trisplit.terms.norms import SumLargest
from trisplit.terms.selection import AlongAxis


class Loss(Protocol):
    @property
    def curvature(self) -> float:
        """A bound on the second derivative in z."""

    def values(self, z: Array, target: Array) -> Array: ...

    def derivative(self, z: Array, target: Array) -> Array: ...

    def second_derivative(self, z: Array, target: Array) -> Array:
        """The Hessian's diagonal part."""

    def prox(self, v: Array, target: Array, step: Array) -> Array: ...

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        """The nearest slopes that the loss has, and its conjugate at each."""


class SquaredError:
    curvature = 1.0

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(0.5 * (z - target) ** 2)

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(z - target)

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray((v + step * target) / (1 + step))

    def second_derivative(self, z: Array, target: Array) -> Array:
        return np.ones(z.shape)

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        return slope, slope * (target + 0.5 * slope)


@dataclass(frozen=True)
class HuberError:
    threshold: float
    curvature = 1.0

    def values(self, z: Array, target: Array) -> Array:
        slope = self.derivative(z, target)
        return np.asarray(slope * (z - target - 0.5 * slope))

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(np.clip(z - target, -self.threshold, self.threshold))

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray(v - step * np.clip((v - target) / (1 + step), -self.threshold, self.threshold))

    def second_derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(np.abs(z - target) <= self.threshold, float)

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        slope = np.clip(slope, -self.threshold, self.threshold)
        return slope, slope * (target + 0.5 * slope)


class LogisticError:
    curvature = 0.25

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(np.log1p(np.exp(-np.abs(z))) + np.maximum(-target * z, 0))

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(-target / (1 + np.exp(np.minimum(target * z, 700))))  # exp(710) overflows.

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray(target * _logistic_margins((target * v).ravel(), step.ravel()).reshape(v.shape))

    def second_derivative(self, z: Array, target: Array) -> Array:
        odds = np.exp(-np.abs(z))
        return np.asarray(odds / (1 + odds) ** 2)

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        miss = np.clip(-target * slope, 0, 1)
        return -target * miss, _x_log_x(miss) + (1 - miss) * np.log1p(-np.where(miss < 1, miss, 0))


class SquaredHingeError:
    curvature = 2.0

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(np.maximum(1 - target * z, 0) ** 2)

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(-2 * target * np.maximum(1 - target * z, 0))

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray(v - step / (1 + 2 * step) * self.derivative(v, target))

    def second_derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(2.0 * (target * z <= 1))

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        signed = np.minimum(target * slope, 0)
        return target * signed, signed * (1 + 0.25 * signed)


class CrossEntropy:
    """The target holds a class number for each row."""

    curvature = 0.5

    def values(self, z: Array, target: Array) -> Array:
        shifted = z - z.max(axis=1, keepdims=True)
        chosen = shifted[np.arange(len(z)), target.astype(np.intp)]
        return np.asarray(np.log(np.exp(shifted).sum(axis=1)) - chosen)

    def derivative(self, z: Array, target: Array) -> Array:
        probabilities = self.second_derivative(z, target)  # The Hessian is diag(p) − ppᵀ.
        probabilities[np.arange(len(z)), target.astype(np.intp)] -= 1
        return probabilities

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        """Softmax probabilities p solve log p + step·p = v + step·onehot − c, with c making Σp = 1."""
        from scipy.special import wrightomega

        step = np.maximum(step, 1e-300)
        pulled = v.copy()
        pulled[np.arange(len(v)), target.astype(np.intp)] += step[:, 0]
        level = pulled.max(axis=1, keepdims=True) - step[:, :1]  # Σp ≥ 1 here, so Newton's steps rise to c.
        for _ in range(100):
            moves = wrightomega(pulled - level + np.log(step))
            excess = moves.sum(axis=1, keepdims=True) - step[:, :1]
            if (np.abs(excess) <= 1e-13 * step[:, :1]).all():
                break
            level += excess / (moves / (1 + moves)).sum(axis=1, keepdims=True)
        return np.asarray(pulled - moves)

    def second_derivative(self, z: Array, target: Array) -> Array:
        probabilities: Array = np.exp(z - z.max(axis=1, keepdims=True))
        return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        chosen = np.arange(len(slope)), target.astype(np.intp)
        slope = np.maximum(slope, 0)
        slope[chosen] = 0
        slope /= np.maximum(slope.sum(axis=1, keepdims=True), 1)
        miss, values = np.minimum(slope.sum(axis=1), 1), _x_log_x(slope).sum(axis=1)
        slope[chosen] = -miss
        return slope, values + (1 - miss) * np.log1p(-np.where(miss < 1, miss, 0))


@compiled
def _logistic_margins(v: Array, step: Array) -> Array:
    """Solve m − v = step/(1 + exp(m)). From the inflection at 0, Newton's steps never overshoot."""
    margins = np.empty(v.size)
    for i in range(v.size):
        margin = min(max(0.0, v[i]), v[i] + step[i])
        for _ in range(200):
            miss = 1 / (1 + np.exp(margin))
            change = (margin - v[i] - step[i] * miss) / (1 + step[i] * miss * (1 - miss))
            margin -= change
            if abs(change) <= 1e-9:
                break
        margins[i] = margin
    return margins


def weighted(per_row: Array, weights: Array | None) -> Array:
    return per_row if weights is None else np.asarray((per_row.T * weights).T)


def _x_log_x(x: Array) -> Array:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))


class PredictionLoss(Expression):
    """Σ weightsᵢ loss(zᵢ, targetᵢ), as a function of the predictions z."""

    smooth = True

    def __init__(self, loss: Loss, target: Array, weights: Array | None) -> None:
        self.loss, self.target, self.weights = loss, target, weights
        self.entrywise, self.constant_hessian = not isinstance(loss, CrossEntropy), isinstance(loss, SquaredError)

    @property
    def lipschitz(self) -> float:
        return self.loss.curvature * (1.0 if self.weights is None else float(self.weights.max()))

    def curvature(self, shape: Shape) -> Array | float:
        return (
            self.loss.curvature if self.weights is None else weighted(np.full(shape, self.loss.curvature), self.weights)
        )

    def value_at(self, x: Array) -> float:
        return float(weighted(self.loss.values(x, self.target), self.weights).sum(dtype=float))

    def gradient_at(self, x: Array) -> Array:
        return weighted(self.loss.derivative(x, self.target), self.weights)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self.loss.prox(v, self.target, weighted(step + np.zeros(v.shape), self.weights))

    def conjugate_near(self, y: Array) -> Conjugacy:
        weights = self.weights
        inside = y if weights is None else weighted(y, 1 / np.where(weights > 0, weights, np.inf))
        slope, values = self.loss.conjugate(inside, self.target)
        if weights is not None:
            slope = np.where((slope == inside) & (slope != 0), y, weighted(slope, weights))
        return slope, float(weighted(values, weights).sum())

    def constants(self, y: Array) -> Array | float:
        return np.abs(self.target) if isinstance(self.loss, SquaredError | HuberError) else 0.0

    def _recession(self, shape: Shape) -> Expression:
        if self.entrywise:
            return ramps_of(self, shape)
        # Far out, the cross entropy of a row is its largest prediction less that of its class.
        weights = weighted(np.ones(shape), self.weights)
        chosen = -weights * (np.arange(shape[1]) == self.target[:, None])
        return Sum([Composed(AlongAxis(SumLargest(1), 1), scaling(weights)), Ramps(chosen, chosen)])

    def hessian_at(self, x: Array) -> Derivative:
        second = self.loss.second_derivative(x, self.target)
        diagonal = weighted(second, self.weights).ravel()
        if self.entrywise:
            return Derivative(diagonal)
        sizes = np.full(len(x), x.shape[1])
        return on_groups(
            diagonal, np.arange(x.size), sizes, second.ravel(), -1.0 if self.weights is None else -self.weights
        )
