"""Norms, and functions of the sorted entries."""

import math

import numpy as np

from trisplit._checks import Array, ArrayLike, Shape, count, non_negative, non_negative_array, one_or_one_each
from trisplit._linalg import DOUBLE, dot, norm
from trisplit.linalg.derivatives import Derivative, Jacobian, averaging, on_groups, projector
from trisplit.terms.base import Expression
from trisplit.terms.complex import OfModuli
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.rows import RowLengths, RowMaxNorms, check_one_for_each_row, shrink_factor
from trisplit.terms.sets import Box, L2Ball
from trisplit.terms.term import Term
from trisplit.terms.thresholds import l1_ball_derivative, project_capped_simplex, project_l1_ball


def within(y: Array, size: float, limit: float) -> Conjugacy:
    """The conjugate of a norm, whose dual norm of y is ``size``: y is scaled into the dual ball."""
    return y if size <= limit else y * (limit / size), 0.0


def shrink_derivative(size: int, members: Array, sizes: Array, entries: Array, reach: StepSize) -> Derivative:
    """The derivative of shortening each group's vector by ``reach``. The groups are listed in turn."""
    lengths = np.sqrt(np.add.reduceat(entries * entries, np.cumsum(sizes) - sizes))
    factors, diagonal = np.where(np.asarray(reach) > 0, shrink_factor(lengths, reach), 1.0), np.ones(size)
    diagonal[members] = factors.repeat(sizes)
    moving = (factors > 0) & (lengths > 0)
    kept, units = moving.repeat(sizes), entries / np.where(moving, lengths, 1).repeat(sizes)
    return on_groups(diagonal, members[kept], sizes[moving], units[kept], 1 - factors[moving])


class Weighted(Term):
    """A positively homogeneous term with one weight."""

    _homogeneous = True

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = non_negative(weight, "weight")


class _VectorNorm(Weighted):
    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = one_or_one_each(weight, "weight")

    def _check_shape(self, shape: Shape) -> None:
        check_one_for_each_row(self, self.weight, shape, takes_rows=False)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        return self


class L2(_VectorNorm):
    """weight·‖x‖₂; the Frobenius norm of a matrix.

    Parameters
    ----------
    weight
        A non-negative number. For ``.along``, it may hold one for each row or column.

    Examples
    --------
    >>> L2().prox([3.0, 4.0], 2.5)
    array([1.5, 2. ])
    """

    def value_at(self, x: Array) -> float:
        return self.weight * norm(x)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v * shrink_factor(np.asarray(norm(v), v.dtype), step * self.weight))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return within(y, norm(y), self.weight)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        length, reach = norm(v), step * self.weight
        if not length > reach:
            return np.full(v.shape, float(reach == 0))
        return Derivative(np.full(v.size, 1 - reach / length), v.reshape(-1, 1) / length, reach / length)

    def _on_pairs(self, shape: Shape) -> Expression:
        return self

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        length = model.variables()
        model.second_order(length, z.ravel())
        return self.weight * length

    def _on_rows(self) -> Expression | None:
        return RowLengths(self.weight, self)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return L2Ball(level / self.weight) if self.weight and level >= 0 else None


class MaxNorm(_VectorNorm):
    """weight·maxᵢ |xᵢ|.

    Parameters
    ----------
    weight
        A non-negative number. For ``.along``, it may hold one for each row or column.

    Examples
    --------
    >>> MaxNorm().prox([3.0, 1.0], 1.0)
    array([2., 1.])
    """

    def value_at(self, x: Array) -> float:
        return self.weight * float(np.abs(x).max())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v - project_l1_ball(v, float(step * self.weight)))

    def conjugate_near(self, y: Array) -> Conjugacy:
        return within(y, float(np.abs(y).sum()), self.weight)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return l1_ball_derivative(v, float(step * self.weight)).affine(1.0, -1.0)

    def _on_pairs(self, shape: Shape) -> Expression:
        return OfModuli(self, self)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        largest = model.variables()
        model.nonnegative(largest - z)
        model.nonnegative(largest + z)
        return self.weight * largest

    def _on_rows(self) -> Expression | None:
        return RowMaxNorms(self.weight, self)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return Box(-level / self.weight, level / self.weight) if self.weight and level >= 0 else None


class SumLargest(Weighted):
    """weight times the sum of the k largest entries (with their signs).

    Parameters
    ----------
    k
        How many entries count.
    weight
        A non-negative number.

    Examples
    --------
    >>> SumLargest(2)([1.0, -5.0, 3.0])
    4.0
    """

    def __init__(self, k: int, weight: float = 1.0) -> None:
        super().__init__(weight)
        self.k = count(k, "k")

    def _check_shape(self, shape: Shape) -> None:
        if self.k > np.prod(shape):
            raise ValueError(f"k is {self.k}, but the variable has only {np.prod(shape)} entries")

    def value_at(self, x: Array) -> float:
        return self.weight * float(np.partition(x.ravel(), -self.k)[-self.k :].sum())

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(v - self._subgradient(v, float(step * self.weight)))

    def _subgradient(self, v: Array, reach: float) -> Array:
        return project_capped_simplex(v, 0.0, reach, self.k * reach)

    def conjugate_near(self, y: Array) -> Conjugacy:
        # Only the entries with room take up the excess, so that zeros stay exact.
        slope = np.clip(y, 0, self.weight)
        inside = (slope > 0) & (slope < self.weight)
        slope[inside] -= (slope.sum() - self.k * self.weight) / max(inside.sum(), 1)
        valid = abs(slope.sum() - self.k * self.weight) <= 4 * DOUBLE * self.k * self.weight
        return slope if valid and 0 <= slope.min() <= slope.max() <= self.weight else self._subgradient(
            y, self.weight
        ), 0.0

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        reach = float(step * self.weight)
        shares = self._subgradient(v, reach)
        return projector((shares > 0) & (shares < reach), np.ones(v.size)).affine(1.0, -1.0)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        threshold = model.variables()
        if self.k == 1:
            model.nonnegative(threshold - z)
            return self.weight * threshold
        return self.weight * (self.k * threshold + model.positive_part(z - threshold).sum())

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return Box(None, level / self.weight) if self.weight and self.k == 1 else None


class SortedL1(Term):
    """Σ weightsᵢ |x|₍ᵢ₎, where |x|₍₁₎ is the largest magnitude and the weights do not increase (SLOPE).

    Parameters
    ----------
    weights
        One for each entry, non-negative.

    Examples
    --------
    >>> SortedL1([2.0, 1.0])([1.0, -3.0])
    7.0
    """

    _homogeneous = True

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = non_negative_array(weights, "weights")
        if self.weights.ndim != 1 or (np.diff(self.weights) > 0).any():
            raise ValueError("weights must be a vector that does not increase, or the term is not convex")
        self.shape = self.weights.shape

    def _check_shape(self, shape: Shape) -> None:
        if np.prod(shape) != self.weights.size:
            super()._check_shape(shape)

    def value_at(self, x: Array) -> float:
        return dot(np.sort(np.abs(x).ravel())[::-1], self.weights)

    def prox_at(self, v: Array, step: StepSize) -> Array:
        from scipy.optimize import isotonic_regression

        sizes = np.abs(v).ravel()
        order = np.argsort(-sizes)
        sizes[order] = isotonic_regression(sizes[order] - step * self.weights, increasing=False).x
        return np.asarray(np.sign(v) * np.maximum(sizes, 0).reshape(v.shape))

    def conjugate_near(self, y: Array) -> Conjugacy:
        used, allowed = np.sort(np.abs(y).ravel())[::-1].cumsum(), self.weights.cumsum()
        return within(y, float((used / allowed).max()), 1.0) if allowed[0] else (np.zeros_like(y), 0.0)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        sizes = np.abs(self.prox_at(v, step)).ravel()
        order = np.argsort(-sizes)
        return averaging(sizes[order], order, (np.sign(v).ravel() * (sizes > 0))[order])

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        return SortedL1(self.weights[: len(kept) * math.prod(shape[1:])])
