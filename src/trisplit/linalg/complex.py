"""Complex arrays as real ones with a last axis of two, which turns Re⟨u, v⟩ into the usual inner product."""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array, ArrayLike, Entries, Shape
from trisplit.linalg.linear_maps import LinearMap

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def as_pairs(z: ArrayLike) -> Array:
    return np.ascontiguousarray(z, complex).view(float).reshape(*np.shape(z), 2)


def as_complex(pairs: Array) -> Array:
    return np.ascontiguousarray(pairs, float).view(complex).reshape(pairs.shape[:-1])


def paired_matrix(matrix: Entries) -> Entries:
    if isinstance(matrix, np.ndarray):
        return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, _TIMES_I)
    paired = scipy.sparse.kron(matrix.real, np.eye(2), "csr") + scipy.sparse.kron(matrix.imag, _TIMES_I, "csr")
    paired.eliminate_zeros()
    return paired


def paired_map(K: LinearMap, *, is_complex: bool = False) -> LinearMap:
    """K on pairs. A real K acts on the real and the imaginary parts in turn."""
    forward, adjoint = (
        (lambda x, apply=apply: as_pairs(apply(as_complex(x))))
        if is_complex
        else (lambda x, apply=apply: np.stack([apply(x[..., 0]), apply(x[..., 1])], -1))
        for apply in (K.forward, K.adjoint)
    )
    entries = (lambda: paired_matrix(K.matrix)) if K.explicit else None
    return LinearMap(forward, adjoint, (*K.in_shape, 2), (*K.out_shape, 2), entries=entries, cost=2 * K.cost)


def real_parts(shape: Shape) -> LinearMap:
    """From a real array to the pairs that equal it."""

    def entries() -> Entries:
        return scipy.sparse.kron(scipy.sparse.eye_array(math.prod(shape)), [[1.0], [0.0]])

    return LinearMap(as_pairs, lambda y: np.array(y[..., 0]), shape, (*shape, 2), norm_bound=1.0, entries=entries)
