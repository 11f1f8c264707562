"""The second-order, exponential and power cones. Each takes all the rows of a matrix at once, for ``.along``."""

import copy

import numpy as np
import scipy.sparse

from trisplit._checks import Array, ArrayLike, Shape, real_array
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.base import Expression
from trisplit.terms.cone_projections import exponential_decomposition, power_decomposition
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import TINY, Conjugacy, StepSize
from trisplit.terms.rows import check_one_for_each_row, row_lengths, violation_by_rows
from trisplit.terms.term import Indicator

_ON_A_FACE = 1e-100  # Of a cone's largest entry.
_OWN_SHARE = 1e-10  # Of itself, by which an entry may move to meet a cone of three. It covers a projection's error.


def _units(rows: Array) -> Array:
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), TINY)
    return np.asarray(rows / np.maximum(row_lengths(rows), TINY)[:, None])


def _two_for_each_row(diagonal: Array, vectors: tuple[Array, Array], weights: tuple[Array, Array]) -> Derivative:
    """A diagonal, plus two terms of rank one on each row."""
    count, length = diagonal.shape
    if count == 1:
        return Derivative(diagonal.ravel(), np.concatenate(vectors).T, np.concatenate(weights))
    entries = np.ravel(vectors), np.tile(np.arange(diagonal.size), 2), length * np.arange(2 * count + 1)
    return Derivative(diagonal.ravel(), scipy.sparse.csc_array(entries), np.concatenate(weights))


class _VectorCone(Indicator):
    """Its methods take one vector, or a matrix with one in each row."""

    _homogeneous, _takes_rows = True, False

    def _decomposition(self, rows: Array) -> tuple[Array, Array]:
        """Moreau's: the projections onto the cone and onto its polar."""
        raise NotImplementedError

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 1 and not self._takes_rows:
            raise ValueError(f"{self!r} takes a vector, not shape {shape}; use .along(axis) on a matrix")

    def _on_rows(self) -> Expression:
        rows = copy.copy(self)
        rows._takes_rows, rows.shape = True, None
        return rows

    def _project(self, v: Array) -> Array:
        return self._decomposition(np.atleast_2d(v))[0].reshape(v.shape)

    def conjugate_near(self, y: Array) -> Conjugacy:
        return self._decomposition(np.atleast_2d(y))[1].reshape(y.shape), 0.0

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        rows = np.atleast_2d(x)
        move, excess = violation_by_rows(rows, self._decomposition(rows)[1], slack, 0.0)
        return Violation(np.reshape(move, x.shape), np.reshape(excess, x.shape))


class SecondOrderCone(_VectorCone):
    """{(t, u) : ‖u‖₂ ≤ t}, where t is the first entry.

    >>> SecondOrderCone().prox([0.0, 2.0])
    array([1., 1.])
    """

    def _decomposition(self, rows: Array) -> tuple[Array, Array]:
        heights, lengths = rows[:, 0], row_lengths(rows[:, 1:])
        ratios = np.clip(heights / np.maximum(lengths, np.abs(heights) + np.finfo(rows.dtype).tiny), -1, 1)
        nearest, normal = rows * ((1 + ratios) / 2)[:, None], rows * ((1 - ratios) / 2)[:, None]
        nearest[:, 0] = np.maximum(heights, row_lengths(nearest[:, 1:])) * (ratios > -1)
        normal[:, 0] = np.minimum(heights, -row_lengths(normal[:, 1:])) * (ratios < 1)
        return nearest, normal

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """It is 1 along the cone's ray, 0 along its normal, and in between around it."""
        rows = np.atleast_2d(v)
        heights, lengths = rows[:, 0], row_lengths(rows[:, 1:])
        is_curved = lengths > np.abs(heights)
        lengths = np.where(is_curved, lengths, np.inf)
        around = np.where(is_curved, 0.5 * (1 + heights / lengths), heights > 0)
        diagonal = around[:, None] + np.zeros(rows.shape)
        if not is_curved.any():
            return diagonal.reshape(v.shape)
        rays, normals = rows / lengths[:, None], -rows / lengths[:, None]
        rays[:, 0] = normals[:, 0] = is_curved
        return _two_for_each_row(diagonal, (rays, normals), ((1 - around) / 2, -around / 2))

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.second_order(z[..., 0], z[..., 1:])
        return 0.0


class _ConeOfThree(_VectorCone):
    shape: Shape | None = (3,)

    def _check_shape(self, shape: Shape) -> None:
        if (shape[-1:] if self._takes_rows else shape) != (3,):
            raise ValueError(f"{self!r} takes 3 entries, not shape {shape}; for a cone in each row use .along(1)")

    def _bend(self, nearest: Array, normal: Array) -> Array:
        """The vector b for which bbᵀ is the boundary's curvature times the distance from it."""
        raise NotImplementedError

    def _is_within_reach(self, rows: Array, reach: Array) -> Array:
        """Whether each row is in the cone once its entries have moved, the best way, by up to their ``reach``."""
        raise NotImplementedError

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        """The entries may differ in size by any factor, so a row that is near the cone can still be far outside it."""
        (move, excess), rows = super().violation(x, slack, tol), np.atleast_2d(x)
        with np.errstate(all="ignore"):
            is_met = self._is_within_reach(rows, slack + _OWN_SHARE * np.abs(rows))
        return Violation(move, np.maximum(excess, 2.0 * ~is_met.repeat(3).reshape(x.shape)))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """On the curved boundary it is 1 along the ray, 0 along the normal, and in between around the cone."""
        nearest, normal = self._decomposition(np.atleast_2d(v))
        least = _ON_A_FACE * np.abs(nearest).max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            rays, around = _units(nearest), np.cross(_units(nearest), _units(normal))
            kept = 1 / (1 + (self._bend(nearest, normal) * around).sum(axis=1) ** 2)
        is_curved = (normal[:, [0, 2]] != 0).all(axis=1) & (np.abs(nearest[:, 1:]) > least).all(axis=1)
        is_curved &= np.isfinite(kept)
        on_faces = 1.0 * (np.abs(normal) <= least) * nearest.any(axis=1, keepdims=True) * ~is_curved[:, None]
        return _two_for_each_row(on_faces, (rays, around), (1.0 * is_curved, np.where(is_curved, kept, 0.0)))


class ExponentialCone(_ConeOfThree):
    """The closure of {(x, y, z) : y > 0, y·exp(x/y) ≤ z}.

    >>> ExponentialCone()([0.0, 1.0, 2.0]), ExponentialCone()([1.0, 1.0, 2.0])
    (0.0, inf)
    """

    def _decomposition(self, rows: Array) -> tuple[Array, Array]:
        nearest, normal = exponential_decomposition(np.ascontiguousarray(rows, float))
        return nearest, normal

    def _is_within_reach(self, rows: Array, reach: Array) -> Array:
        (x, least, _), (_, most, z) = (rows - reach).T, (rows + reach).T
        y = np.clip(z / np.e, np.maximum(least, 0), most)  # It makes y·log(z/y) largest.
        return np.asarray((y >= 0) & (z >= 0) & (x <= np.where(y > 0, y * (np.log(z) - np.log(y)), 0)))

    def _bend(self, nearest: Array, normal: Array) -> Array:
        x, y, _ = nearest.T
        return np.asarray((np.sqrt(normal[:, 0] / y) * np.array([y / y, -x / y, 0 * y])).T)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.exponential(z[..., 0], z[..., 1], z[..., 2])
        return 0.0


class PowerCone(_ConeOfThree):
    """{(x, y, z) : x ≥ 0, y ≥ 0, x^α·y^(1 − α) ≥ |z|}.

    Parameters
    ----------
    alpha
        A number between 0 and 1. For ``.along``, it may hold one for each cone.

    Examples
    --------
    >>> PowerCone(0.5)([1.0, 4.0, -2.0]), PowerCone(0.5)([1.0, 4.0, 3.0])
    (0.0, inf)
    """

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = real_array(alpha, "alpha").astype(float)
        if self.alpha.ndim > 1 or not ((self.alpha > 0) & (self.alpha < 1)).all():
            raise ValueError(f"alpha must lie strictly between 0 and 1, but is {alpha!r}")

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        check_one_for_each_row(self, self.alpha, shape, takes_rows=self._takes_rows)

    def _decomposition(self, rows: Array) -> tuple[Array, Array]:
        nearest, normal = power_decomposition(np.ascontiguousarray(rows, float), self.alpha + np.zeros(len(rows)))
        return nearest, normal

    def _is_within_reach(self, rows: Array, reach: Array) -> Array:
        x, y, _ = (rows + reach).T
        return np.asarray(x**self.alpha * y ** (1 - self.alpha) >= np.abs(rows[:, 2]) - reach[:, 2])

    def _bend(self, nearest: Array, normal: Array) -> Array:
        x, y, z = nearest.T
        size = np.sqrt(np.abs(normal[:, 2]) * self.alpha * (1 - self.alpha)) * np.sqrt(np.abs(z))
        return np.asarray((size * np.array([1 / x, -1 / y, 0 * y])).T)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        model.power(z[..., 0], z[..., 1], z[..., 2], alpha=self.alpha)
        return 0.0
