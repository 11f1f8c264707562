"""Derivatives of maps that change only a matrix's eigenvalues or singular values."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import eigh, svd
from trisplit.linalg.derivatives import Derivative, Product

_TIED = 1e-12  # Values this close, beside the largest, have no difference worth dividing by.
# From the values to the changed values, and the derivative of that change.
Change: TypeAlias = Callable[[Array], tuple[Array, Derivative]]


def hermitian_part(matrix: Array) -> Array:
    return np.asarray(0.5 * (matrix + matrix.conj().T))


def _divided(rise: Array, run: Array, at_ties: Array) -> Array:
    """rise/run. A prox is non-expansive, which keeps it within [0, 1] whatever the rounding."""
    tied = np.abs(run) <= _TIED * np.abs(run).max()
    return np.asarray(np.clip(np.where(tied, at_ties, rise / np.where(tied, 1, run)), 0, 1))


def _differences(values: Array, changed: Array, derivative: Derivative) -> Array:
    slopes = derivative.diagonal
    return _divided(changed[:, None] - changed, values[:, None] - values, 0.5 * (slopes[:, None] + slopes))


def eigenvalue_derivative(v: Array, change: Change) -> Product:
    """D ↦ Q(Ω ∘ QᵀDQ)Qᵀ on the symmetric parts, where Ω holds the divided differences of the change."""
    values, vectors = eigh(hermitian_part(v))
    changed, derivative = change(values)
    ratios = _differences(values, changed, derivative)

    def product(direction: Array) -> Array:
        rotated = vectors.conj().T @ hermitian_part(direction) @ vectors
        inner = ratios * rotated
        np.fill_diagonal(inner, derivative(rotated.diagonal().real))
        return np.asarray(vectors @ inner @ vectors.conj().T)

    return product


def singular_value_derivative(v: Array, change: Change) -> Product:
    """The same in the singular bases, with one ratio each for the symmetric part, the skew part and the rest."""
    if v.shape[0] > v.shape[1]:
        transposed = singular_value_derivative(v.T, change)
        return lambda direction: transposed(direction.T).T
    left, values, right = svd(v)
    changed, derivative = change(values)
    symmetric = _differences(values, changed, derivative)
    skew = _divided(changed[:, None] + changed, values[:, None] + values, symmetric)
    outside = _divided(changed, values, derivative.diagonal)[:, None]

    def product(direction: Array) -> Array:
        rows = left.conj().T @ direction
        rotated = rows @ right.conj().T
        even = hermitian_part(rotated)
        inner = symmetric * even
        np.fill_diagonal(inner, derivative(even.diagonal().real))
        inner += skew * (rotated - even)
        return np.asarray(left @ ((inner - outside * rotated) @ right + outside * rows))

    return product
