"""The exponential and the log-sum-exp."""

import math

import numpy as np

from trisplit._checks import Array, ArrayLike, Shape, non_negative_array, positive
from trisplit._linalg import DOUBLE
from trisplit.linalg.derivatives import Jacobian, on_groups
from trisplit.terms.base import Expression
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.limits import ramps_of
from trisplit.terms.norms import SumLargest
from trisplit.terms.selection import AlongAxis
from trisplit.terms.term import Broadcasting, Term

_LEAST_STEP = 1e-300  # Keeps the logarithm of a step finite.
_NEWTON_STEPS, _SETTLED = 100, 1e-13  # For the level of a softmax; of the step.


def x_log_x(x: Array) -> Array:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))


def softmax(rows: Array) -> Array:
    shares: Array = np.exp(rows - rows.max(axis=-1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=-1, keepdims=True))


def exp_prox(v: Array, step: Array) -> Array:
    """Solve x + step·exp(x) = v. Where the move is long, x comes from its logarithm, which does not cancel."""
    from scipy.special import wrightomega

    logs = np.log(np.maximum(step, _LEAST_STEP))
    move = np.where(step > 0, wrightomega(v + logs), 0.0)
    return np.where(move > 1, np.log(np.maximum(move, 1)) - logs, v - move)


def log_sum_exp_prox(rows: Array, step: Array) -> Array:
    """Each row moves by step·p, where log p + step·p = row − level, and the level makes Σp = 1."""
    from scipy.special import wrightomega

    step, below_top = np.maximum(step, _LEAST_STEP), rows - rows.max(axis=1, keepdims=True)
    level = -step + np.zeros((len(rows), 1))  # Σp ≥ 1 here, so Newton's steps rise to the root.
    for _ in range(_NEWTON_STEPS):
        moves = wrightomega(below_top - level + np.log(step))
        excess = moves.sum(axis=1, keepdims=True) - step
        level += excess / (moves / (1 + moves)).sum(axis=1, keepdims=True)
        if (np.abs(excess) <= _SETTLED * step).all():
            break
    return np.asarray(rows - moves * (step / (step + excess)))


class Exp(Broadcasting):
    """Σ weightᵢ exp(xᵢ). Its gradient has no Lipschitz constant, so the solver uses its prox.

    Parameters
    ----------
    weight
        A non-negative number, or an array of them.

    Examples
    --------
    >>> Exp([1.0, 2.0])([0.0, 0.0])
    3.0
    """

    entrywise, smooth, proximable = True, False, True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = non_negative_array(weight, "weight")
        self._set_shape(weight=self.weight)

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at ``x``."""
        term, point, restore = self._in_reals(x, "x")
        return restore(term.gradient_at(point))

    def gradient_at(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.weight * np.exp(np.where(self.weight > 0, x, 0.0)))

    def value_at(self, x: Array) -> float:
        return float(self.gradient_at(x).sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return exp_prox(v.astype(float), np.asarray(step * self.weight, float))

    def conjugate_near(self, y: Array) -> Conjugacy:
        slope, weight = np.where(self.weight > 0, np.maximum(y, 0), 0.0), np.where(self.weight > 0, self.weight, 1.0)
        return slope, float(np.sum(weight * x_log_x(slope / weight) - slope))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return np.asarray(1 / (1 + step * self.gradient_at(self.prox_at(v, step))))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        weights = self.weight + np.zeros(z.shape)
        values = model.variables(weights[weights > 0].shape)
        model.exponential(z[weights > 0] + np.log(weights[weights > 0]), 1.0, values)
        return values

    def _recession(self, shape: Shape) -> Expression:
        return ramps_of(self, shape)


class _LogSumExpOfRows(Expression):
    smooth = True

    def __init__(self, weight: float) -> None:
        self.weight = weight

    @property
    def lipschitz(self) -> float:
        return self.weight / 2

    def _rows_of(self, x: Array) -> Array:
        return x

    def value_at(self, x: Array) -> float:
        rows = self._rows_of(x)
        tops = rows.max(axis=1, keepdims=True)
        return self.weight * float(tops.sum() + np.log(np.exp(rows - tops).sum(axis=1)).sum())

    def gradient_at(self, x: Array) -> Array:
        return self.weight * softmax(self._rows_of(x)).reshape(x.shape)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return log_sum_exp_prox(self._rows_of(v).astype(float), np.asarray(step * self.weight)).reshape(v.shape)

    def conjugate_near(self, y: Array) -> Conjugacy:
        """The slopes are the weight times probabilities."""
        rows = np.maximum(self._rows_of(y), 0)
        rows[~rows.any(axis=1)] = 1
        totals = rows.sum(axis=1, keepdims=True) / self.weight
        rows = rows / np.where(np.abs(totals - 1) <= 4 * DOUBLE, 1, totals)
        return rows.reshape(y.shape), self.weight * float(x_log_x(rows / self.weight).sum())

    def hessian_at(self, x: Array) -> Jacobian:
        shares = softmax(self._rows_of(x))
        sizes = np.full(len(shares), shares.shape[1])
        return on_groups(self.weight * shares.ravel(), np.arange(x.size), sizes, shares.ravel(), -self.weight)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """(I + step·Hessian)⁻¹, by Sherman and Morrison's formula."""
        reach, shares = step * self.weight, softmax(self._rows_of(self.prox_at(v, step)))
        kept = 1 / (1 + reach * shares)
        sizes, vectors = np.full(len(shares), shares.shape[1]), shares * kept
        return on_groups(kept.ravel(), np.arange(v.size), sizes, vectors.ravel(), reach / vectors.sum(axis=1))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        return self.weight * model.log_sum_exp(z.reshape(*self._rows_of(z.offset).shape))

    def _recession(self, shape: Shape) -> Expression:
        return AlongAxis(SumLargest(1, self.weight), 1)


class LogSumExp(_LogSumExpOfRows, Term):
    """weight·log Σ exp(xᵢ), a smooth maximum. ``.along(1)`` takes one for each row.

    Parameters
    ----------
    weight
        A positive number.

    Examples
    --------
    >>> LogSumExp().gradient([1.0, 1.0])
    array([0.5, 0.5])
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(positive(weight, "weight"))

    def _rows_of(self, x: Array) -> Array:
        return x.reshape(1, math.prod(x.shape))

    def _recession(self, shape: Shape) -> Expression:
        return SumLargest(1, self.weight)

    def _on_rows(self) -> Expression:
        return _LogSumExpOfRows(self.weight)
