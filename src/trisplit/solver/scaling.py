"""The natural scale of each coordinate, for equilibration and for the stopping test."""

import numpy as np

from trisplit._checks import Array
from trisplit.solver.roles import Roles


def curvature(roles: Roles) -> Array | None:
    """The diagonal of h's Hessian bound, where its terms know it and it is not all zero."""
    if roles.h is None:
        return None
    diagonals = [term._curvature(roles.shape) for term in roles.h._summands()]
    if any(diagonal is None for diagonal in diagonals):
        return None
    total = np.zeros(roles.shape) + sum(diagonals)
    return total if total.any() else None


def column_lengths(roles: Roles, curvatures: Array | None) -> Array | None:
    """How strongly each coordinate acts on the data: through h, or else through the linear maps."""
    squares = curvatures
    if squares is None:
        rng = np.random.default_rng(0)
        maps = [piece.K for piece in roles.pieces if piece.K is not None]
        if not maps:
            return None
        squares = np.zeros(roles.shape)
        for K in maps:  # The mean of (Kᵀe)² over random e is the diagonal of KᵀK.
            squares += sum(K.adjoint(rng.standard_normal(K.out_shape)) ** 2 for _ in range(16)) / 16
    used = squares > 1e-30 * squares.max()
    if not used.any():
        return None
    return np.sqrt(np.where(used, squares, np.median(squares[used])))


def equilibration(roles: Roles, lengths: Array | None) -> Array | None:
    """Powers of two that even out the columns, if they are uneven and g and f allow it."""
    if lengths is None or lengths.max() < 8 * lengths.min():
        return None
    if not all(piece.K is not None or piece.term._entrywise for piece in roles.nonsmooth):
        return None
    return np.asarray(np.exp2(np.round(np.log2(np.median(lengths) / lengths))))
