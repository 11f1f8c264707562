"""Losses of the predictions z = Ax: functions of a block of rows, so that they can run where the rows are."""

import math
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
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.entrywise import Huber
from trisplit.terms.exponentials import exp_prox, log_sum_exp_prox, softmax, x_log_x
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.limits import Ramps, ramps_of
from trisplit.terms.norms import SumLargest
from trisplit.terms.selection import AlongAxis
from trisplit.terms.sets import ball_of

_LARGEST_EXPONENT = 100.0  # Far above any count, and low enough that a trial step's squared gradient is finite.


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

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        """That of the weighted sum. ``weights`` are shaped like z."""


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

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        return model.half_squares(np.sqrt(weights) * (z - target))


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

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        return Huber(self.threshold, weights).conic_form(z - target, model)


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
        return -target * miss, x_log_x(miss) + (1 - miss) * np.log1p(-np.where(miss < 1, miss, 0))

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        exponents = AffineArray.concatenate([-(target * z)[:, None], np.zeros((len(target), 1))])
        return model.log_sum_exp(exponents) * weights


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

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        return 2 * model.half_squares(np.sqrt(weights) * model.positive_part(1.0 - target * z))


class PoissonError:
    """The target holds counts, and z the logarithms of their means."""

    curvature = math.inf

    def values(self, z: Array, target: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(z) - target * z)

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(self.second_derivative(z, target) - target)

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return exp_prox(v + step * target, step)

    def second_derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(np.exp(np.minimum(z, _LARGEST_EXPONENT)))

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        slope = np.maximum(slope, -target)
        return slope, x_log_x(slope + target) - (slope + target)

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        means = model.variables(z.shape)
        model.exponential(z, 1.0, means)
        return (means - z * target) * weights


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
        pulled = v.copy()
        pulled[np.arange(len(v)), target.astype(np.intp)] += step[:, 0]
        return log_sum_exp_prox(pulled, step[:, :1])

    def second_derivative(self, z: Array, target: Array) -> Array:
        return softmax(z)

    def conjugate(self, slope: Array, target: Array) -> tuple[Array, Array]:
        chosen = np.arange(len(slope)), target.astype(np.intp)
        slope = np.maximum(slope, 0)
        slope[chosen] = 0
        slope /= np.maximum(slope.sum(axis=1, keepdims=True), 1)
        miss, values = np.minimum(slope.sum(axis=1), 1), x_log_x(slope).sum(axis=1)
        slope[chosen] = -miss
        return slope, values + (1 - miss) * np.log1p(-np.where(miss < 1, miss, 0))

    def conic_form(self, z: AffineArray, target: Array, weights: Array, model: ConicModel) -> Epigraph:
        return (model.log_sum_exp(z) - z[np.arange(len(target)), target.astype(np.intp)]) * weights[:, 0]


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


class PredictionLoss(Expression):
    """Σ weightsᵢ loss(zᵢ, targetᵢ), as a function of the predictions z."""

    smooth = True

    def __init__(self, loss: Loss, target: Array, weights: Array | None) -> None:
        self.loss, self.target, self.weights = loss, target, weights
        self.entrywise, self.constant_hessian = not isinstance(loss, CrossEntropy), isinstance(loss, SquaredError)

    @property
    def lipschitz(self) -> float | None:
        largest = 1.0 if self.weights is None else float(self.weights.max())
        return self.loss.curvature * largest if self.loss.curvature < math.inf else None

    def curvature(self, shape: Shape) -> Array | float:
        """Where there is no bound, it is the curvature of a fit by one constant."""
        typical = self.loss.curvature if self.loss.curvature < math.inf else float(self.target.mean()) or 1.0
        return typical if self.weights is None else weighted(np.full(shape, typical), self.weights)

    def value_at(self, x: Array) -> float:
        values = self.loss.values(x, self.target)
        if self.weights is not None and self.loss.curvature == math.inf:
            values = np.where(self.weights > 0, values, 0.0)  # A row that does not count may overflow.
        return float(weighted(values, self.weights).sum(dtype=float))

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

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.loss.conic_form(z, self.target, weighted(np.ones(z.shape), self.weights), model)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        is_plain = self.constant_hessian and self.weights is None
        return ball_of(np.array(1.0), self.target, level) if is_plain else None
