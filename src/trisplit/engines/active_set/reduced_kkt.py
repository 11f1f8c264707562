"""The linear algebra of the active-set method on a large program, which reuses a factor from round to round."""

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgesv, dpotrf, dtrtrs

from trisplit._checks import Array
from trisplit.engines.active_set.pivots import REGULARISATION, Progress, equations, fix, loop_over, review
from trisplit.linalg.clock import Clock
from trisplit.linalg.curvature import Curvature, FactoredCurvature
from trisplit.model.quadratic_program import ActiveSet, QuadraticProgram

_LARGEST_BLOCK = 4000
_LARGE = 200  # Free variables. Up to here the whole system is factorised with pivoting, which is the most stable.
_LEAST_KEPT = 0.75  # Of a factor's variables. With fewer, a new factor is quicker.
_LEAST_PIVOT = 1e-5  # Of a Cholesky factor, beside the scale. A smaller one means that the block is singular.
_NEAR_THE_RANK = 20  # One variable in this many of the rank may always be freed.


def _bordered(border: Array, corner: Array, scaled: Array, right: Array) -> tuple[Array, Array]:
    """Solves [I border; borderᵀ corner]·(d, y) = (scaled, right)."""
    dual = dgesv(border.T @ border - corner, scaled @ border - right)[2]
    return scaled - border @ dual, dual


class ReducedKKT:
    """A round's KKT equations, by whichever way suits the number of free variables."""

    def __init__(self, curvature: Curvature, program: QuadraticProgram, active: ActiveSet, clock: Clock) -> None:
        self._clock, self._free_count = clock, 0
        self._curvature, self._program, self._active = curvature, program, active
        self.base: Array = np.zeros(0, np.intp)  # The variables of the last large block,
        self.block: Array = np.zeros((0, 0))
        self._factor: Array | None = None  # and its Cholesky factor, if it has one.

    def _rows(self, entries: Array) -> Array:
        rows = np.vstack([self._program.rows.take(entries, 1), self._active.sides.take(entries, 1)])
        return np.asarray(rows.T * (self._active.binding != 0))

    def _by_factors(self, curvature: FactoredCurvature, free: Array, corner: Array, right: Array) -> Array:
        """Woodbury's identity, for many more free variables than factors."""
        count, scale = curvature.loadings.shape[1], self._program.scale
        roots = np.sqrt(curvature.specific[free] / scale + REGULARISATION)
        border = np.hstack([curvature.loadings[free] * scale**-0.5, self._rows(free)]) / roots[:, None]
        corner, padded = block_diag(-np.eye(count), corner), np.append(np.zeros(count), right[len(free) :])
        change, dual = _bordered(border, corner, right[: len(free)] / roots, padded)
        return np.concatenate([change / roots, dual[count:]])

    def _has_factor(self, free: Array) -> bool:
        """A factor serves until a variable is freed, or many have been fixed."""
        kept = np.count_nonzero(self._active.free[self.base])
        if self._factor is None or kept < len(free) or kept < _LEAST_KEPT * len(self.base):
            self.base, self.block = free, self._curvature.block(free)
            matrix = self.block / self._program.scale
            matrix.ravel()[:: len(free) + 1] += REGULARISATION
            factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            self._factor = None if failed or factor.diagonal().min() < _LEAST_PIVOT else factor
        return self._factor is not None

    def _by_cholesky(self, corner: Array, right: Array) -> Array:
        """The variables that were fixed since it was made are held by equations of their own."""
        free, limits = self._active.free[self.base], len(corner)
        fixed, size = np.flatnonzero(~free), len(right) - limits
        columns = np.zeros((len(free), 1 + limits + len(fixed)), order="F")
        columns[free, 0], columns[:, 1 : 1 + limits] = right[:size], self._rows(self.base)
        columns[fixed, 1 + limits + np.arange(len(fixed))] = 1
        columns = dtrtrs(self._factor, columns, lower=True, overwrite_b=True)[0]
        corner, padded = np.pad(corner, (0, len(fixed))), np.pad(right[size:], (0, len(fixed)))
        change, dual = _bordered(columns[:, 1:], corner, columns[:, 0], padded)
        return np.concatenate([dtrtrs(self._factor, change, lower=True, trans=True)[0][free], dual[:limits]])

    def _changes(self, free: Array, product: Array) -> Array:
        """The changes in the free variables and the multipliers."""
        curvature, program, active, nothing = self._curvature, self._program, self._active, np.zeros((0, 0))
        if isinstance(curvature, FactoredCurvature):
            least = 0 if curvature.specific.all() else _LARGE
            if len(free) > max(least, 2 * curvature.loadings.shape[1] + len(program.least)):
                self.base, self._factor = free[:0], None
                return self._by_factors(curvature, free, *equations(program, active, free, nothing, product))
        if len(free) > _LARGEST_BLOCK:
            return np.zeros(0)
        if len(free) <= _LARGE:
            self.base, self.block, self._factor = free, curvature.block(free), None
        elif self._has_factor(free):
            return self._by_cholesky(*equations(program, active, free, nothing, product))
        matrix, right = equations(program, active, free, self.block, product)
        return np.asarray(dgesv(matrix.T, right, overwrite_a=True, overwrite_b=True)[2])

    def solve(self, program: QuadraticProgram, active: ActiveSet, product: Array) -> tuple[Array, Array]:
        """The free variables, and the changes in them and in the multipliers."""
        free = active.free.nonzero()[0]
        change = self._changes(free, product) if self._clock.remaining() > 0 else np.zeros(0)
        self._before, self._free_count = active.x[self.base], len(free)
        return free, change

    def review(
        self,
        program: QuadraticProgram,
        active: ActiveSet,
        product: Array,
        progress: Progress,
        fixed: int,
        residual: float,
    ) -> Progress:
        curvature, x = self._curvature, active.x
        if fixed and len(self.base):  # The next round frees nothing, so it needs no other entries of the gradient.
            product[self.base] += self.block @ (x[self.base] - self._before)
        else:
            product[:] = curvature.times(x - program.centre)
        if isinstance(curvature, FactoredCurvature) and not (curvature.has_cheap_solves or curvature.specific.any()):
            # More free variables than the rank have no unique solution, so the nearer it is the fewer are freed.
            rank = curvature.loadings.shape[1]
            quota = max((rank - self._free_count) // 2, rank // _NEAR_THE_RANK)
            progress = progress._replace(quota=min(progress.quota, quota))
        return review(program, active, product, progress, fixed, residual)


large_rounds = loop_over(ReducedKKT.solve, fix, ReducedKKT.review)
