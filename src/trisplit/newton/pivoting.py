"""The finish for a quadratic program with few rows: once it is known what binds, the optimum solves a linear system."""

import numpy as np
from scipy.linalg.lapack import dgesv

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.core.clock import Clock
from trisplit.core.curvature import Curvature, FactoredCurvature
from trisplit.methods.splitting import Operators, State
from trisplit.newton.support import RIDGE, Program, Support, Tally, equations, pin, review, small_rounds

SMALL = 128  # Variables. Up to here a round costs less than an evaluation of the splitting map.
_LARGEST_BLOCK = 4000
_WOODBURY_FROM = 200  # Free variables. It is not stable without a positive diagonal, so then it waits until this size.
_OPERATORS = Operators(None, None, None)


def support_at(program: Program, x: Array, multipliers: Array | None = None) -> Support:
    """The guess that whatever stands on a corner stays there, and that a row binds if it has a multiplier."""
    free, offsets = (program.lower < x) & (x < program.upper), x - program.kinks
    multipliers = np.zeros(len(program.least)) if multipliers is None else multipliers.copy()
    binding = np.where(program.least == program.most, 1.0, np.sign(multipliers))
    endless = np.isinf(np.where(binding > 0, program.most, program.least))
    binding[endless] = multipliers[endless] = 0
    if len(offsets):
        priced = (program.costs > 0) | (binding[len(program.rows) :, None] > 0)
        free &= ~(priced & (offsets == 0)).any(axis=0)
    return Support(x.copy(), free, np.where(offsets < 0, -1.0, 1.0), binding, multipliers)


def all_free(program: Program, level: float) -> Support:
    x, count = np.minimum(np.maximum(program.lower, level), program.upper), len(program.least)
    sides = np.where(x < program.kinks, -1.0, 1.0) if len(program.kinks) else program.kinks
    return Support(x, program.lower < program.upper, sides, 1.0 * (program.least == program.most), np.zeros(count))


def _by_factors(
    curvature: FactoredCurvature, free: Array, rows: Array, corner: Array, right: Array, scale: float
) -> Array:
    """The equations by Woodbury's identity, for a support much larger than the number of factors."""
    count, specific = curvature.loadings.shape[1], curvature.specific[free] / scale + RIDGE
    border = np.hstack([curvature.loadings[free], rows.T])
    border[:, :count] /= np.sqrt(scale)
    roots = np.sqrt(specific)
    border /= roots[:, None]
    core, scaled = border.T @ border, right[: len(free)] / roots
    core[:count, :count] += np.eye(count)
    core[count:, count:] -= corner
    pulled = scaled @ border
    pulled[count:] -= right[len(free) :]
    dual = dgesv(core, pulled)[2]
    return np.concatenate([(scaled - border @ dual) / roots, dual[count:]])


def _change(curvature: Curvature, program: Program, support: Support, free: Array, product: Array) -> Array | None:
    if isinstance(curvature, FactoredCurvature):
        least = 0 if curvature.specific.all() else _WOODBURY_FROM
        if len(free) > max(least, 2 * curvature.loadings.shape[1] + len(program.least)):
            corner, right = equations(program, support, free, np.zeros((0, 0)), product)
            rows = np.vstack([program.rows[:, free], support.sides[:, free]]) * (support.binding != 0)[:, None]
            return _by_factors(curvature, free, rows, corner, right, program.scale)
    if len(free) > _LARGEST_BLOCK:
        return None
    matrix, right = equations(program, support, free, curvature.block(free), product)
    return np.asarray(dgesv(matrix.T, right, overwrite_a=True, overwrite_b=True)[2])


def settle(curvature: Curvature, program: Program, support: Support, patience: int, clock: Clock | None = None) -> bool:
    """Move ``support`` to where nothing wants to change. It fails if ``patience`` rounds bring no gain."""
    if len(support.x) <= SMALL:
        return small_rounds(program, support, curvature.matrix, patience)
    tally, product = Tally(0, np.inf, len(support.x), 0, np.inf, False), curvature.times(support.x - program.centre)
    while tally.stale < patience and not tally.settled and (clock is None or clock.remaining() > 0):
        free = support.free.nonzero()[0]
        if (change := _change(curvature, program, support, free, product)) is None:
            return False
        pinned, miss = pin(program, support, free, change, tally.stale)
        product = curvature.times(support.x - program.centre)
        tally = review(program, support, product, tally, pinned, miss)
    return tally.settled


def settled_state(before: Array, support: Support) -> State:
    """All the rounds from ``before`` count as one step. Its ``v`` is the support."""
    x, move = support.x, support.x - before
    return State(_OPERATORS, 1.0, before, x, None, support, x, move, norm(move), x, newton=True, settled=True)
