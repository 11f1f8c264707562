"""Penalties on groups of entries."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from trisplit._checks import (
    Array,
    ArrayLike,
    Shape,
    non_negative_array,
)
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.linalg.linear_maps import selecting
from trisplit.terms.base import Expression, Scaled
from trisplit.terms.composition import Composed
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.entrywise import L1
from trisplit.terms.function import Conjugacy, StepSize
from trisplit.terms.norms import shrink_derivative
from trisplit.terms.rows import shrink_factor
from trisplit.terms.term import Sum, Term

_MOST_LAYERS = 2  # As many as the splitting has proximal roles.


def _checked_groups(groups: Iterable[Iterable[int]]) -> list[Array]:
    try:
        arrays = [np.array(group if isinstance(group, np.ndarray) else list(group)) for group in groups]
    except TypeError:
        raise TypeError("groups must be a list of lists of indices, such as [[0, 1], [2, 3]]") from None
    if not arrays:
        raise ValueError("groups is empty")
    for number, group in enumerate(arrays):
        if group.ndim != 1 or group.size == 0 or group.dtype.kind not in "iu" or min(listed := group.tolist()) < 0:
            raise ValueError(f"groups[{number}] must be a non-empty list of non-negative integers")
        if len(set(listed)) < group.size:
            raise ValueError(f"groups[{number}] names an index twice")
    return arrays


class GroupL2(Term):
    """Σ weight_g ‖x[g]‖₂ over groups g, which are lists of indices and may overlap.

    Indices count along the flattened variable. ``weight`` is one number, or one for each group.

    Parameters
    ----------
    groups
        Lists of indices.
    weight
        A non-negative number. Or one for each group.

    Examples
    --------
    >>> GroupL2([[0, 1], [1, 2]])([3.0, 4.0, 0.0])
    9.0
    """

    _homogeneous = True

    def __init__(self, groups: Iterable[Iterable[int]], weight: ArrayLike = 1.0) -> None:
        arrays, weights = _checked_groups(groups), non_negative_array(weight, "weight")
        if weights.shape not in ((), (len(arrays),)):
            raise ValueError(f"weight has shape {weights.shape}, but there are {len(arrays)} groups")
        sizes = np.array([len(group) for group in arrays])
        self._set_groups(np.concatenate(arrays), sizes, np.broadcast_to(weights, len(arrays)))

    def _set_groups(self, indices: Array, sizes: Array, weights: Array) -> None:
        self._indices, self._sizes, self._starts, self.weight = indices, sizes, np.cumsum(sizes) - sizes, weights
        self.proximable = bool(np.bincount(self._indices).max() == 1)

    @property
    def groups(self) -> list[Array]:
        return np.split(self._indices, self._starts[1:])

    @staticmethod
    def _from_sizes(indices: Array, sizes: Array, weights: Array) -> "GroupL2":
        term = GroupL2.__new__(GroupL2)
        term._set_groups(indices, sizes, weights)
        return term

    @staticmethod
    def _from_checked(groups: list[Array], weights: Array) -> "GroupL2":
        return GroupL2._from_sizes(np.concatenate(groups), np.array([len(group) for group in groups]), weights)

    def _check_shape(self, shape: Shape) -> None:
        if self._indices.max() >= np.prod(shape):
            raise ValueError(f"groups name index {self._indices.max()}, but the variable has {np.prod(shape)} entries")

    def _lengths(self, members: Array) -> Array:
        return np.sqrt(np.add.reduceat(members * members, self._starts))

    def value_at(self, x: Array) -> float:
        return float(self.weight @ self._lengths(x.ravel()[self._indices]))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        result = v.flatten()
        members = result[self._indices]
        factors = shrink_factor(self._lengths(members), step * self.weight)
        result[self._indices] = members * factors.repeat(self._sizes)
        return result.reshape(v.shape)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        if not self.proximable:
            return None
        members, slope = y.ravel()[self._indices], np.zeros(y.size)
        lengths = self._lengths(members)
        outside = lengths > self.weight
        slope[self._indices] = members * np.where(outside, self.weight / np.where(outside, lengths, 1), 1).repeat(
            self._sizes
        )
        return slope.reshape(y.shape), 0.0

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return shrink_derivative(v.size, self._indices, self._sizes, v.ravel()[self._indices], step * self.weight)

    def _on_pairs(self, shape: Shape) -> Expression:
        return self._from_checked([np.ravel(2 * group[:, None] + [0, 1]) for group in self.groups], self.weight)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        places = np.full(shape, -1)
        places[kept] = np.arange(places[kept].size).reshape(-1, *shape[1:])
        members = places.ravel()[self._indices]
        sizes = np.add.reduceat(members >= 0, self._starts, dtype=np.intp)
        return (
            self._from_sizes(members[members >= 0], sizes[sizes > 0], self.weight[sizes > 0]) if sizes.any() else None
        )

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        """Layers of disjoint groups if few suffice; otherwise disjoint groups of copied entries."""
        if self.proximable:
            return (self,)
        taken = np.zeros((_MOST_LAYERS, self._indices.max() + 1), bool)
        layers: list[list[int]] = [[] for _ in taken]
        groups = self.groups
        for number, group in enumerate(groups):
            free = np.flatnonzero(~taken[:, group].any(axis=1))
            if free.size == 0:
                copies = np.split(np.arange(self._indices.size), self._starts[1:])
                return [Composed(self._from_checked(copies, self.weight), selecting(self._indices, shape))]
            taken[free[0], group] = True
            layers[free[0]].append(number)
        return [self._from_checked([groups[i] for i in layer], self.weight[layer]) for layer in layers]

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        lengths, flat = model.variables(self._sizes.shape), z.ravel()
        for size in np.unique(self._sizes):
            alike = self._sizes == size
            model.second_order(lengths[alike], flat[self._indices[self._starts[alike, None] + np.arange(size)]])
        return lengths * self.weight

    def blocks(self, shape: Shape) -> Array | None:
        labels = len(self._sizes) + np.arange(math.prod(shape))
        labels[self._indices] = np.arange(len(self._sizes)).repeat(self._sizes)
        return labels


class SparseGroupL2(Sum):
    """l1·‖x‖₁ + Σ weight_g ‖x[g]‖₂: few groups, and few entries within them.

    Parameters
    ----------
    groups
        Lists of indices.
    weight
        A non-negative number. Or one for each group.
    l1
        A non-negative number.

    Examples
    --------
    >>> SparseGroupL2([[0, 1]], weight=1.0, l1=1.0)([3.0, 4.0])
    12.0
    """

    def __init__(self, groups: Iterable[Iterable[int]], weight: ArrayLike = 1.0, l1: ArrayLike = 1.0) -> None:
        super().__init__([L1(non_negative_array(l1, "l1")), GroupL2(groups, weight)])
        self.proximable, self._homogeneous = self.terms[1].proximable, True

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self.terms[1].prox_at(self.terms[0].prox_at(v, step), step)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        excess = self.terms[0].prox_at(y, 1.0)
        found = self.terms[1].conjugate_near(excess)
        return found and (y + (found[0] - excess), 0.0)

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        kept = Derivative.of(self.terms[0].prox_derivative(v, step), v.shape).diagonal
        groups = Derivative.of(self.terms[1].prox_derivative(self.terms[0].prox_at(v, step), step), v.shape)
        return Derivative(kept * groups.diagonal, groups.vectors, groups.weights)


def by_features(term: Term, shape: Shape) -> Term:
    """The sum, for a matrix with a row for each feature: groups whose indices are all rows take those whole rows."""

    def widened(part: Expression) -> Expression:
        if isinstance(part, Scaled):
            return Scaled(widened(part.term), part.factor)
        if type(part) is not GroupL2 or part._indices.max() >= shape[0]:
            return part
        entries = part._indices[:, None] * shape[1] + np.arange(shape[1])
        return GroupL2._from_sizes(entries.ravel(), part._sizes * shape[1], part.weight)

    return Sum(map(widened, term._summands())) if len(shape) == 2 else term
