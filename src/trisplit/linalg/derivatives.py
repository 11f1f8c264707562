"""Symmetric linear maps that are derivatives of a prox or a gradient, in forms that can be factorised."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, Shape
from trisplit._linalg import DOUBLE, norm
from trisplit.linalg.schur import SchurComplement

Product: TypeAlias = Callable[[Array], Array]
# What a term returns: the diagonal, shaped like the variable, or the function that multiplies a direction.
Jacobian: TypeAlias = Array | Product

_DIFFERENCE = math.sqrt(DOUBLE)  # The relative step that balances rounding against truncation.


@dataclass(slots=True)
class Derivative:
    """diag(diagonal) + vectors·diag(weights)·vectorsᵀ + rest, on flattened arrays."""

    diagonal: Array
    vectors: Entries | None = None
    weights: Array | float = 1.0
    rest: Entries | Product | None = None

    @staticmethod
    def of(jacobian: Jacobian, shape: Shape) -> Derivative:
        if isinstance(jacobian, Derivative):
            return jacobian
        if callable(jacobian):
            return Derivative(np.zeros(math.prod(shape)), rest=lambda d: np.ravel(jacobian(d.reshape(shape))))
        diagonal = np.asarray(jacobian, float)
        return Derivative((diagonal if diagonal.shape == shape else diagonal + np.zeros(shape)).ravel())

    @property
    def is_diagonal(self) -> bool:
        return self.vectors is None and self.rest is None

    def __call__(self, direction: Array) -> Array:
        flat = direction.ravel()
        product = self.diagonal * flat
        if self.vectors is not None:
            product += self.vectors @ (self.weights * (self.vectors.T @ flat))
        if self.rest is not None:
            product += self.rest(flat) if callable(self.rest) else self.rest @ flat
        return np.asarray(product.reshape(direction.shape))

    def affine(self, shift: Array | float, factor: Array | float) -> Derivative:
        """shift·I + factor·self. They may be arrays only if this is diagonal."""
        rest = self.rest
        scaled = None if rest is None else (lambda d: factor * rest(d)) if callable(rest) else factor * rest
        weights = 1.0 if self.vectors is None else factor * self.weights
        return Derivative(shift + factor * self.diagonal, self.vectors, weights, scaled)

    def plus_rank_one(self, vector: Array, weight: float) -> Derivative:
        if self.vectors is None:
            return Derivative(self.diagonal, vector[:, None], weight, self.rest)
        join = np.hstack if isinstance(self.vectors, np.ndarray) else lambda parts: scipy.sparse.hstack(parts, "csc")
        weights = np.append(self.weights + np.zeros(self.vectors.shape[1]), weight)
        return Derivative(self.diagonal, join([self.vectors, vector[:, None]]), weights, self.rest)


@dataclass(slots=True)
class ConeWeights(Derivative):
    """The scaling of an interior point's cones. Its pattern is the same at every step, so it can be factorised whole.

    The last ``lowering`` vectors, each on rows of its own, are those with a weight below 0. Where there is a
    ``rest``, it is X ↦ the symmetric part of Z·X·S⁻¹ on a stack of matrices, and ``schur`` forms Kᵀ·rest·K.
    """

    lowering: int = 0
    schur: SchurComplement | None = None


def side_by_side(parts: Sequence[tuple[Array, Derivative]], size: int, elsewhere: float) -> Derivative:
    """Derivatives that act on disjoint flat positions. The diagonal is ``elsewhere`` on the others."""
    whole = Derivative(np.full(size, elsewhere))
    entries, weights, opaque, count = [], [], [], 0
    for positions, part in parts:
        whole.diagonal[positions] = part.diagonal
        if part.vectors is not None:
            if isinstance(part.vectors, np.ndarray):
                rows, columns = part.vectors.nonzero()
                entries.append((part.vectors[rows, columns], positions[rows], count + columns))
            else:
                listed = part.vectors.tocoo()
                entries.append((listed.data, positions[listed.row], count + listed.col))
            weights.append(part.weights + np.zeros(part.vectors.shape[1]))
            count += part.vectors.shape[1]
        if part.rest is not None:
            opaque.append((positions, Derivative(np.zeros(len(positions)), rest=part.rest)))
    if count:
        values, rows, columns = map(np.concatenate, zip(*entries))
        whole.vectors = scipy.sparse.csr_array((values, (rows, columns)), (size, count))
        whole.weights = np.concatenate(weights)

    def rest(direction: Array) -> Array:
        product = np.zeros(size)
        for positions, part in opaque:
            product[positions] = part(direction[positions])
        return product

    whole.rest = rest if opaque else None
    return whole


def on_groups(diagonal: Array, members: Array, sizes: Array, entries: Array, weights: Array | float) -> Derivative:
    """A diagonal plus one rank-one term for each group. ``members`` and ``entries`` list the groups in turn."""
    starts = np.concatenate([[0], np.cumsum(sizes)])
    return Derivative(
        diagonal, scipy.sparse.csc_array((entries, members, starts), (diagonal.size, len(sizes))), weights
    )


def averaging(levels: Array, members: Array, signs: Array | float = 1.0) -> Derivative:
    """The mean over each run of equal levels along the last axis; ``members`` holds their flat positions."""
    first = np.ones(levels.shape, bool)
    first[..., 1:] = levels[..., 1:] != levels[..., :-1]
    sizes = np.diff(np.flatnonzero(first), append=levels.size)
    return on_groups(np.zeros(levels.size), members.ravel(), sizes, signs + np.zeros(levels.size), 1 / sizes)


def projector(free: Array, normal: Array) -> Derivative:
    """The projection onto the moves of the ``free`` entries that are orthogonal to ``normal``."""
    diagonal = free.ravel().astype(float)
    vector = diagonal * np.ravel(normal)
    return Derivative(diagonal, vector[:, None] / norm(vector), -1.0) if vector.any() else Derivative(diagonal)


def by_differences(function: Product, x: Array) -> Product:
    """The derivative of a function at x, for a term that does not know its own."""
    at_x, reach = function(x), _DIFFERENCE * (norm(x) or 1.0)

    def product(direction: Array) -> Array:
        length = reach / (norm(direction) or 1.0)
        return np.asarray((function(x + length * direction) - at_x) / length)

    return product
