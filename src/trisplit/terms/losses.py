"""Losses of the predictions z = Ax: functions of a block of rows, so that they can run where the rows are."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled


class Loss(Protocol):
    @property
    def curvature(self) -> float:
        """A bound on the second derivative in z."""

    def values(self, z: Array, target: Array) -> Array: ...

    def derivative(self, z: Array, target: Array) -> Array: ...

    def prox(self, v: Array, target: Array, step: Array) -> Array: ...


class SquaredError:
    curvature = 1.0

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(0.5 * (z - target) ** 2)

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(z - target)

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray((v + step * target) / (1 + step))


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


class LogisticError:
    curvature = 0.25

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(np.logaddexp(0, -target * z))

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(-target / (1 + np.exp(np.minimum(target * z, 700))))  # exp(710) overflows.

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray(target * _logistic_margins((target * v).ravel(), step.ravel()).reshape(v.shape))


class SquaredHingeError:
    curvature = 2.0

    def values(self, z: Array, target: Array) -> Array:
        return np.asarray(np.maximum(1 - target * z, 0) ** 2)

    def derivative(self, z: Array, target: Array) -> Array:
        return np.asarray(-2 * target * np.maximum(1 - target * z, 0))

    def prox(self, v: Array, target: Array, step: Array) -> Array:
        return np.asarray(v - step / (1 + 2 * step) * self.derivative(v, target))


class CrossEntropy:
    """The target holds a class number for each row."""

    curvature = 0.5

    def values(self, z: Array, target: Array) -> Array:
        shifted = z - z.max(axis=1, keepdims=True)
        chosen = shifted[np.arange(len(z)), target.astype(np.intp)]
        return np.asarray(np.log(np.exp(shifted).sum(axis=1)) - chosen)

    def derivative(self, z: Array, target: Array) -> Array:
        probabilities: Array = np.exp(z - z.max(axis=1, keepdims=True))
        probabilities /= probabilities.sum(axis=1, keepdims=True)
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
