"""Semidefinite cones of one size, with the direction of Helmberg, Kojima, Monteiro and others (HKM).

Its scaling X ↦ sym(Z·X·S⁻¹) is applied by products of matrices, and is never formed.
"""

import math

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dtrmv
from scipy.linalg.lapack import dpotrf, dtrtri

from trisplit._checks import Array, Entries
from trisplit.engines.interior_point.cones import CurvedCone, Direction
from trisplit.linalg.derivatives import ConeWeights
from trisplit.linalg.linear_maps import lanczos
from trisplit.linalg.schur import SchurComplement
from trisplit.linalg.semidefinite import is_positive_definite

_LARGE = 80  # From this side on, a step to the boundary comes from Lanczos' method, and sparse products are quicker.
_SPARSE_SHARE = 0.02  # Of the entries.
_FEW = 4  # Up to this many matrices, LAPACK is called for each.
_STEP_ACCURACY = 1e-3


def _symmetric(stack: Array) -> Array:
    total = stack + stack.swapaxes(1, 2)
    total *= 0.5
    return np.asarray(total)


def _inverse_factors(stack: Array) -> Array | None:
    """The inverse of each matrix's lower Cholesky factor; ``None`` if one has none."""
    if len(stack) > _FEW and stack.shape[1] < _LARGE:
        try:
            return np.asarray(np.linalg.inv(np.linalg.cholesky(stack)))
        except np.linalg.LinAlgError:
            return None
    inverses = np.empty(stack.shape)
    for matrix, inverse in zip(stack, inverses):
        factor, failed = dpotrf(matrix.T)
        if failed:
            return None
        inverse[:] = dtrtri(factor, overwrite_c=True)[0].T
    return inverses


def _times(left: Array, right: Array) -> Array:
    """A product of stacks, of which the first is often as sparse as the data."""
    if len(left) > 1 or left.shape[1] < 2 * _LARGE:
        return np.asarray(left @ right)
    places, side = np.flatnonzero(left != 0), left.shape[1]
    if len(places) > _SPARSE_SHARE * left.size:
        return np.asarray(left @ right)
    entries = left.ravel()[places], places % side, places.searchsorted(side * np.arange(side + 1))
    return np.asarray(scipy.sparse.csr_array(entries, (side, side)) @ right[0])[None]


class SemidefiniteCones(CurvedCone):
    def __init__(self, rows: slice, side: int, K: Entries) -> None:
        super().__init__(rows)
        self._shape, self._side = (-1, side, side), side
        self.degree, self._schur = K.shape[0] // side, SchurComplement(K, side)
        self._zeros = np.zeros(K.shape[0])
        self._factors: list[Array] = []  # The inverse Cholesky factors of S and Z.

    def _centre(self) -> Array:
        return np.tile(np.eye(self._side).ravel(), self.degree // self._side)

    def _largest(self, values: Array) -> Array:
        return np.asarray(np.abs(values).reshape(self._shape).sum(axis=2))

    def start(self, s: Array, z: Array, scaling: Array, primal_scale: float, dual_scale: float) -> None:
        super().start(s, z, scaling, primal_scale, dual_scale)
        self._factors = [self._diagonal_factors(self.s), self._diagonal_factors(self.z)]

    def _diagonal_factors(self, diagonal: Array) -> Array:
        return np.reshape(1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)), self._shape)

    def scale(self, regularisation: Array) -> ConeWeights:
        factor = self._factors[0]
        self._inverse = factor.swapaxes(1, 2) @ factor if len(factor) > 1 else (factor[0].T @ factor[0])[None]
        self._schur.z, self._schur.inverse = self.z.reshape(self._shape), self._inverse
        return ConeWeights(self._zeros, rest=self.weigh, schur=self._schur)

    def weigh(self, values: Array) -> Array:
        return _symmetric(self._schur.z @ _times(values.reshape(self._shape), self._inverse)).ravel()

    def target(self, predictor: Direction, mu: float, trust: float) -> Array:
        """As the change of Z that it asks for."""
        second = predictor.z.reshape(self._shape) @ _times(predictor.s.reshape(self._shape), self._inverse)
        return np.ravel(mu * self._inverse - trust * _symmetric(second))

    def _aim(self, target: Array) -> Array:
        return target

    def _limit(self, factors: Array, change: Array) -> float:
        """From the least eigenvalue of L⁻¹·change·L⁻ᵀ."""
        changes = change.reshape(self._shape)
        if self._side < _LARGE:
            scaled = factors @ changes @ factors.swapaxes(1, 2)
            steepest = -float(np.linalg.eigvalsh(scaled)[:, 0].min()) if np.isfinite(scaled).all() else math.inf
        else:
            steepest = max(self._steepest(factor.T, matrix) for factor, matrix in zip(factors, changes))
        return 1 / steepest if steepest > 0 else math.inf

    def _steepest(self, upper: Array, change: Array) -> float:
        def shifted(vector: Array) -> Array:
            return np.asarray(vector - dtrmv(upper, change @ dtrmv(upper, vector), trans=1))

        return (1 + _STEP_ACCURACY) * lanczos(shifted, (self._side,), _STEP_ACCURACY) - 1

    def _limits(self, s: Array, z: Array) -> tuple[float, float]:
        return self._limit(self._factors[0], s), self._limit(self._factors[1], z)

    def admits(self, direction: Direction, primal: float, dual: float) -> bool:
        self._next = self.s + primal * direction.s, self.z + dual * direction.z
        factors = [_inverse_factors(point.reshape(self._shape)) for point in self._next]
        self._next_factors = [each for each in factors if each is not None]
        return len(self._next_factors) == len(factors)

    def move(self, direction: Direction, primal: float, dual: float) -> None:
        (self.s, self.z), self._factors = self._next, self._next_factors

    def holds(self, z: Array) -> bool:
        return all(map(is_positive_definite, z.reshape(self._shape)))

    def centre_slacks(self, sizes: Array) -> None:
        super().centre_slacks(sizes)
        self._factors = [self._diagonal_factors(self.s)]

    def absorb(self, z: Array, change: Array) -> bool:
        """Z becomes TZTᵀ, where T = I + ½·S⁻¹·change."""
        half = self._inverse @ change.reshape(self._shape) / 2
        self.z = self.z + z + _symmetric(half @ self.z.reshape(self._shape) @ half.swapaxes(1, 2)).ravel()
        return True
