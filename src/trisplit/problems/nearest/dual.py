"""Smooth functions of a multiplier for each fixed entry, which Newton's method minimises.

One is the dual of the nearest matrix (Qi and Sun, 2006). The other finds the completion with the most room.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dpotrf

from trisplit._checks import Array, Entries, Shape
from trisplit._errors import NonFiniteError
from trisplit._linalg import norm
from trisplit.engines.augmented_lagrangian import AugmentedLagrangian
from trisplit.engines.step import Step
from trisplit.kkt.choice import KKTChoice
from trisplit.kkt.solver import KKTSolver
from trisplit.linalg.clock import DENSE_FLOP, Clock
from trisplit.linalg.derivatives import Derivative, Jacobian
from trisplit.model.form import Form, PrimalDual
from trisplit.model.structure import StructuredAtom
from trisplit.problems.nearest.cone import Spectrum
from trisplit.terms.function import Function

_AFFORDABLE = 0.2  # Seconds to form a Hessian. Beyond it, conjugate gradients are used.
_CHUNK = 2**20  # Numbers in one slice of the Hessian's factor.


class Pattern:
    """The fixed entries on and above the diagonal, as an orthonormal basis of the symmetric matrices on them."""

    def __init__(self, fixed: Array | None, size: int) -> None:
        self.size, self.diagonal_only = size, fixed is None
        self.rows, self.columns = np.diag_indices(size) if fixed is None else np.nonzero(np.triu(fixed))
        self.lengths = np.where(self.rows == self.columns, 1.0, np.sqrt(2))

    def of(self, matrix: Array) -> Array:
        return np.asarray(self.lengths * matrix[self.rows, self.columns])

    def of_product(self, left: Array, right: Array) -> Array:
        """Of the symmetric part of left·rightᵀ."""
        if self.diagonal_only:
            return np.asarray(np.einsum("ij,ij->i", left, right), float)
        product = left @ right.T
        return np.asarray((self.of(product) + self.of(product.T)) / 2)

    def added_to(self, matrix: Array, y: Array) -> Array:
        matrix[self.rows, self.columns] += y / self.lengths
        matrix[self.columns, self.rows] = matrix[self.rows, self.columns]
        return matrix

    def times(self, y: Array, columns: Array) -> Array:
        if self.diagonal_only:
            return np.asarray(y.astype(columns.dtype)[:, None] * columns)
        half: Entries = scipy.sparse.csr_array((y * self.lengths / 2, (self.rows, self.columns)), (self.size,) * 2)
        return np.asarray((half + half.T) @ columns, columns.dtype)


class _OfMultipliers(Function):
    smooth, proximable, has_value = True, False, False
    explicit = False  # Whether its Hessian comes as a matrix.

    def __init__(self, pattern: Pattern, target: Array) -> None:
        self.pattern, self.target, self.levels = pattern, target, pattern.of(target)

    def steps(self, y: Array, clock: Clock, unscale: Callable[[Array], Array]) -> Iterator[Step]:
        """The start, which is all that a warm start may need, and then Newton's steps."""
        kkt = KKTChoice(Form([StructuredAtom(self, None, y.shape)], y.shape), clock)
        kkt.chosen = None if self.explicit else KKTSolver(kkt.form, clock)
        start = PrimalDual(y, [y], [self.gradient_at(y)])
        name = AugmentedLagrangian.name_for(kkt.form)
        yield Step(name, y, y, norm(start.duals[0]), 0.0, unscale=unscale, worth_testing=True)
        for step in AugmentedLagrangian(kkt, start).steps():
            step.unscale, step.worth_testing = unscale, True
            yield step

    def cost(self, shape: Shape) -> float:
        return _AFFORDABLE


class NearestDual(_OfMultipliers):
    """θ(y) = ½‖(Z + A*y)₊‖² − ⟨AZ, y⟩, where A picks the fixed entries. Its gradient is A((Z + A*y)₊ − Z)."""

    def __init__(self, pattern: Pattern, target: Array, *, in_single: bool, even: bool) -> None:
        super().__init__(pattern, target)
        work = len(self.levels) ** 2 * len(target) ** 2 / 2
        self.in_single, self.explicit = (
            in_single,
            not (even and pattern.diagonal_only) and DENSE_FLOP * work < _AFFORDABLE,
        )
        self._y, self._spectrum = np.zeros(0), Spectrum(np.ones((1, 1)))

    def spectrum(self, y: Array) -> Spectrum:
        dtype = np.float32 if self.in_single else np.float64
        if not (np.array_equal(y, self._y) and self._spectrum.values.dtype == dtype):
            self._y, self._spectrum = y, Spectrum(self.pattern.added_to(self.target.astype(dtype), y))
        return self._spectrum

    def gradient_at(self, x: Array) -> Array:
        spectrum = self.spectrum(x)
        positive = spectrum.vectors[:, spectrum.values > 0]
        return self.pattern.of_product(positive * spectrum.values[spectrum.values > 0], positive) - self.levels

    def hessian_at(self, x: Array) -> Jacobian:
        spectrum, pattern = self.spectrum(x), self.pattern
        if self.explicit:
            return Derivative(np.zeros(len(x)), rest=self._matrix(spectrum))
        side, vectors = spectrum.side, spectrum.vectors
        # The diagonal preconditions. It is exact for the matrix's own diagonal, and nearly so elsewhere.
        diagonal = 2 * pattern.of_product(side**2, vectors**2 @ spectrum.ratios.T) * pattern.lengths
        diagonal = np.maximum(1 - diagonal if spectrum.subtract else diagonal, np.finfo(side.dtype).eps)

        def rest(y: Array) -> Array:
            rotated = pattern.times(y, side).T @ vectors
            part = 2 * pattern.of_product(side, vectors @ (rotated * spectrum.ratios).T)
            return np.asarray((y - part if spectrum.subtract else part) - diagonal * y)

        return Derivative(diagonal, rest=rest)

    def _matrix(self, spectrum: Spectrum) -> Array:
        pattern, count = self.pattern, len(self.levels)
        side, vectors, roots = spectrum.side.astype(float), spectrum.vectors.astype(float), np.sqrt(spectrum.ratios / 2)
        total, width = np.zeros((count, count)), max(1, _CHUNK // (count * len(vectors)))
        for start in range(0, side.shape[1], width):
            some = side[:, start : start + width, None]
            factor = (
                some[pattern.rows] * vectors[pattern.columns, None]
                + some[pattern.columns] * vectors[pattern.rows, None]
            )
            factor = (factor * roots[start : start + width]).reshape(count, -1)
            total += factor @ factor.T
        total *= np.outer(pattern.lengths, pattern.lengths)
        return np.asarray(np.eye(count) - total if spectrum.subtract else total)


class MaxDeterminant(_OfMultipliers):
    """⟨AZ, y⟩ − log det A*y. At its minimum, (A*y)⁻¹ has the fixed entries and the largest determinant."""

    explicit = True

    def completion(self, y: Array) -> Array:
        factor, failed = dpotrf(self.pattern.added_to(np.zeros_like(self.target), y))
        if failed:
            raise NonFiniteError("the precision matrix is not positive definite")
        root = scipy.linalg.solve_triangular(factor, np.eye(len(factor)))
        return np.asarray(root @ root.T)

    def gradient_at(self, x: Array) -> Array:
        return np.asarray(self.levels - self.pattern.of(self.completion(x)))

    def hessian_at(self, x: Array) -> Jacobian:
        W, i, j = self.completion(x), self.pattern.rows, self.pattern.columns
        products = W[np.ix_(i, i)] * W[np.ix_(j, j)] + W[np.ix_(i, j)] * W[np.ix_(j, i)]
        return Derivative(np.zeros(len(x)), rest=products * np.outer(self.pattern.lengths, self.pattern.lengths / 2))
