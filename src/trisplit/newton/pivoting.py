"""The finish for a quadratic program with few rows: once it is known what binds, the optimum solves a linear system."""

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgesv, dpotrf, dtrtrs

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.core.clock import Clock
from trisplit.core.curvature import Curvature, FactoredCurvature
from trisplit.methods.splitting import Operators, State
from trisplit.newton.factor_dual import by_the_dual
from trisplit.newton.support import RIDGE, Program, Support, Tally, equations, pin, review, small_rounds

SMALL = 128  # Variables. Up to here a round costs less than an evaluation of the splitting map.
_LARGEST_BLOCK = 4000
_LARGE = 200  # Free variables. Up to here the whole system is factorised with pivoting, which is the most stable.
_LEAST_KEPT = 0.75  # Of a factor's variables. With fewer, a new factor is quicker.
_LEAST_PIVOT = 1e-5  # Of a Cholesky factor, beside the scale. A smaller one means that the block is singular.
_NEAR_THE_RANK = 20  # One variable in this many of the rank may always be freed.
_ENDLESS = Clock()
_OPERATORS = Operators(None, None, None)


def support_at(program: Program, x: Array, multipliers: Array | None = None) -> Support:
    """The guess that whatever stands on a corner stays there, and that a row binds if it has a multiplier."""
    free, offsets = (program.lower < x) & (x < program.upper), x - program.kinks
    multipliers = np.zeros(len(program.least)) if multipliers is None else multipliers.copy()
    binding = np.zeros(len(multipliers))
    for r, (least, most, price) in enumerate(zip(program.least.tolist(), program.most.tolist(), multipliers.tolist())):
        if least == most or (price and math.isfinite(most if price > 0 else least)):
            binding[r] = 1.0 if least == most or price > 0 else -1.0
        else:
            multipliers[r] = 0
    if len(offsets):
        priced = (program.costs > 0) | (binding[len(program.rows) :, None] > 0)
        free &= ~(priced & (offsets == 0)).any(axis=0)
    return Support(x.copy(), free, np.where(offsets < 0, -1.0, 1.0) if len(offsets) else offsets, binding, multipliers)


def all_free(program: Program, level: float) -> Support:
    x, count = np.minimum(np.maximum(program.lower, level), program.upper), len(program.least)
    sides = np.where(x < program.kinks, -1.0, 1.0) if len(program.kinks) else program.kinks
    return Support(x, program.lower < program.upper, sides, 1.0 * (program.least == program.most), np.zeros(count))


def _bordered(border: Array, corner: Array, scaled: Array, right: Array) -> tuple[Array, Array]:
    """Solves [I border; borderᵀ corner]·(d, y) = (scaled, right)."""
    dual = dgesv(border.T @ border - corner, scaled @ border - right)[2]
    return scaled - border @ dual, dual


class _Equations:
    """A round's equations, by whichever way suits the support."""

    def __init__(self, curvature: Curvature, program: Program, support: Support) -> None:
        self._curvature, self._program, self._support = curvature, program, support
        self.base: Array = np.zeros(0, np.intp)  # The variables of the last large block,
        self.block: Array = np.zeros((0, 0))
        self._factor: Array | None = None  # and its Cholesky factor, if it has one.

    def _rows(self, entries: Array) -> Array:
        rows = np.vstack([self._program.rows.take(entries, 1), self._support.sides.take(entries, 1)])
        return np.asarray(rows.T * (self._support.binding != 0))

    def _by_factors(self, curvature: FactoredCurvature, free: Array, corner: Array, right: Array) -> Array:
        """Woodbury's identity, for a support much larger than the number of factors."""
        count, scale = curvature.loadings.shape[1], self._program.scale
        roots = np.sqrt(curvature.specific[free] / scale + RIDGE)
        border = np.hstack([curvature.loadings[free] * scale**-0.5, self._rows(free)]) / roots[:, None]
        corner, padded = block_diag(-np.eye(count), corner), np.append(np.zeros(count), right[len(free) :])
        change, dual = _bordered(border, corner, right[: len(free)] / roots, padded)
        return np.concatenate([change / roots, dual[count:]])

    def _has_factor(self, free: Array) -> bool:
        """A factor serves until a variable is freed, or many have been pinned."""
        kept = np.count_nonzero(self._support.free[self.base])
        if self._factor is None or kept < len(free) or kept < _LEAST_KEPT * len(self.base):
            self.base, self.block = free, self._curvature.block(free)
            matrix = self.block / self._program.scale
            matrix.ravel()[:: len(free) + 1] += RIDGE
            factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            self._factor = None if failed or factor.diagonal().min() < _LEAST_PIVOT else factor
        return self._factor is not None

    def _by_cholesky(self, corner: Array, right: Array) -> Array:
        """The variables that were pinned since it was made are held by equations of their own."""
        free, limits = self._support.free[self.base], len(corner)
        pinned, size = np.flatnonzero(~free), len(right) - limits
        columns = np.zeros((len(free), 1 + limits + len(pinned)), order="F")
        columns[free, 0], columns[:, 1 : 1 + limits] = right[:size], self._rows(self.base)
        columns[pinned, 1 + limits + np.arange(len(pinned))] = 1
        columns = dtrtrs(self._factor, columns, lower=True, overwrite_b=True)[0]
        corner, padded = np.pad(corner, (0, len(pinned))), np.pad(right[size:], (0, len(pinned)))
        change, dual = _bordered(columns[:, 1:], corner, columns[:, 0], padded)
        return np.concatenate([dtrtrs(self._factor, change, lower=True, trans=True)[0][free], dual[:limits]])

    def solve(self, free: Array, product: Array) -> Array | None:
        """The changes in the free variables and the multipliers."""
        curvature, program, support, nothing = self._curvature, self._program, self._support, np.zeros((0, 0))
        if isinstance(curvature, FactoredCurvature):
            least = 0 if curvature.specific.all() else _LARGE
            if len(free) > max(least, 2 * curvature.loadings.shape[1] + len(program.least)):
                self.base, self._factor = free[:0], None
                return self._by_factors(curvature, free, *equations(program, support, free, nothing, product))
        if len(free) > _LARGEST_BLOCK:
            return None
        if len(free) <= _LARGE:
            self.base, self.block, self._factor = free, curvature.block(free), None
        elif self._has_factor(free):
            return self._by_cholesky(*equations(program, support, free, nothing, product))
        matrix, right = equations(program, support, free, self.block, product)
        return np.asarray(dgesv(matrix.T, right, overwrite_a=True, overwrite_b=True)[2])


def _rounds(curvature: Curvature, program: Program, support: Support, patience: int, clock: Clock) -> bool:
    x, system = support.x, _Equations(curvature, program, support)
    tally, product = Tally(0, np.inf, len(x), 0, np.inf, False), curvature.times(x - program.centre)
    is_thin = isinstance(curvature, FactoredCurvature) and not (curvature.has_cheap_solves or curvature.specific.any())
    rank = (
        curvature.loadings.shape[1] if isinstance(curvature, FactoredCurvature) and is_thin else _NEAR_THE_RANK * len(x)
    )
    while tally.stale < patience and not tally.settled and clock.remaining() > 0:
        free = support.free.nonzero()[0]
        if (change := system.solve(free, product)) is None:
            return False
        before = x[system.base]
        pinned, miss = pin(program, support, free, change, tally.stale)
        if pinned and len(system.base):  # The next round frees nothing, so it needs no other entries.
            product[system.base] += system.block @ (x[system.base] - before)
        else:
            product = curvature.times(x - program.centre)
        # A support beyond the rank has no unique solution, so the closer it comes the fewer are freed.
        tally = tally._replace(quota=min(tally.quota, max((rank - len(free)) // 2, rank // _NEAR_THE_RANK)))
        tally = review(program, support, product, tally, pinned, miss)
    return tally.settled


def settled(
    curvature: Curvature, program: Program, support: Support, patience: int, clock: Clock = _ENDLESS
) -> Support | None:
    """The support at which nothing wants to change, unless ``patience`` rounds bring no gain. It may be this one."""
    if len(support.x) <= SMALL:
        return support if small_rounds(program, support, curvature.matrix, patience) else None
    if isinstance(curvature, FactoredCurvature) and curvature.has_cheap_solves and curvature.specific.all():
        support = support_at(program, *by_the_dual(curvature, program, support.x, support.multipliers, clock))
    return support if _rounds(curvature, program, support, patience, clock) else None


def settled_state(before: Array, support: Support) -> State:
    """All the rounds from ``before`` count as one step. Its ``v`` is the support."""
    x, move = support.x, support.x - before
    return State(_OPERATORS, 1.0, before, x, None, support, x, move, norm(move), x, newton=True, settled=True)
