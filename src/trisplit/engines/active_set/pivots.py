"""The rounds of the active-set method, for quadratic programs with bounds, kinks and a few rows.

A round solves the KKT equations on the free variables, fixes those that leave their range, and frees those whose
multiplier has the wrong sign. A distance Σ|x − kink| is one more row once each variable's side of the kink is known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled, compiled_unless_brief, subroutine
from trisplit.model.quadratic_program import ActiveSet, QuadraticProgram

REGULARISATION = 1e-13  # Keeps the equations regular when the curvature is singular or the rows are redundant.
EXACT = 1e-14  # Of a row's size: a residual that is only rounding.
CONFLICT = 1e-12  # Rows that contradict each other by less are taken to agree.
_NEARLY_MET = 1e-9  # The value at a point whose primal residual is larger says nothing about progress.
_BOLD_ROUNDS = 12  # Without progress. Bold rounds are quick but can cycle, so careful ones follow.
_LEAST_GRADIENT = 1e-2  # Of the scale. It stands in for slopes that vanish, whose rounding does not.
_WELL_CURVED = 1e-3  # Of the scale: a value beside which the regularisation is negligible.
_FEWEST_FREED = 10
_BISECTIONS = 12


class Progress(NamedTuple):
    stale: int  # Rounds since the value fell.
    lowest: float
    quota: int  # Of variables that a round may free.
    released: int
    residual: float  # At the last point at which nothing was left to free.
    is_optimal: bool


@subroutine
def _normal(program: QuadraticProgram, active: ActiveSet, r: int) -> Array:
    row: Array = program.rows[r] if r < len(program.rows) else active.sides[r - len(program.rows)]
    return row


@subroutine
def _level(program: QuadraticProgram, active: ActiveSet, r: int) -> tuple[float, float]:
    """The value of a row or distance, and the size of what it adds up."""
    normal, x, k, level, size = _normal(program, active, r), active.x, r - len(program.rows), 0.0, 1.0
    for i in range(len(x)):
        term = normal[i] * (x[i] if k < 0 else x[i] - program.kinks[k, i])
        level += term
        size += abs(term)
    return level, size


@subroutine
def _equations(
    program: QuadraticProgram, active: ActiveSet, free: Array, block: Array, product: Array
) -> tuple[Array, Array]:
    """For the changes in the free variables and the multipliers, over 2·scale. An empty block leaves the corner."""
    size, count, limits, scale = len(free), len(block), len(program.least), program.scale
    matrix, right = np.zeros((count + limits, count + limits)), np.zeros(size + limits)
    for i in range(count):
        for j in range(count):
            matrix[i, j] = block[i, j] / scale
        matrix[i, i] += REGULARISATION
    for i in range(size):
        slope = program.linear[free[i]]
        for k in range(len(program.kinks)):
            slope += active.sides[k, free[i]] * program.costs[k, free[i]]
        right[i] = -(product[free[i]] + 0.5 * slope) / scale
    for r in range(limits):
        matrix[count + r, count + r] = -REGULARISATION if active.binding[r] else -1.0
        if active.binding[r]:
            normal, limit = (
                _normal(program, active, r),
                program.least[r] if active.binding[r] < 0 else program.most[r],
            )
            right[size + r] = limit - _level(program, active, r)[0]
            for i in range(size):
                right[i] -= 0.5 * active.multipliers[r] * normal[free[i]] / scale
            for i in range(count):
                matrix[i, count + r] = matrix[count + r, i] = normal[free[i]]
    return matrix, right


@subroutine
def _range(program: QuadraticProgram, active: ActiveSet, i: int) -> tuple[float, float]:
    """Where a free variable may go: to its bounds, and to any kink that has a multiplier."""
    low, high = program.lower[i], program.upper[i]
    for k in range(len(program.kinks)):
        if program.costs[k, i] > 0 or active.binding[len(program.rows) + k]:
            if active.sides[k, i] > 0:
                low = max(low, program.kinks[k, i])
            else:
                high = min(high, program.kinks[k, i])
    return low, high


@subroutine
def _first_obstacle(program: QuadraticProgram, active: ActiveSet, free: Array, change: Array) -> float:
    """The share of the step that just passes the first limit in its way."""
    share = 1.0
    for j in range(len(free)):
        low, high = _range(program, active, free[j])
        if change[j] != 0:
            share = min(
                share, ((high + 2 * EXACT if change[j] > 0 else low - 2 * EXACT) - active.x[free[j]]) / change[j]
            )
    for r in range(len(program.least)):
        normal, rise = _normal(program, active, r), 0.0
        for j in range(len(free)):
            rise += normal[free[j]] * change[j]
        if not active.binding[r] and rise != 0:
            level, size = _level(program, active, r)
            beyond = program.most[r] + 2 * EXACT * size if rise > 0 else program.least[r] - 2 * EXACT * size
            share = min(share, (beyond - level) / rise)
    return max(share, 0.0)


@subroutine
def _fix(program: QuadraticProgram, active: ActiveSet, free: Array, change: Array, stale: int) -> tuple[int, float]:
    """Take the step and fix what it pushes out of range. Returns their number and the rows' worst primal residual."""
    x, binding, multipliers = active.x, active.binding, active.multipliers
    share = _first_obstacle(program, active, free, change) if stale >= _BOLD_ROUNDS else 1.0
    # Too few free variables cannot meet the rows, and ask for boundless multipliers. Growing them by stages
    # frees the right variables first, and keeps the digits that the gap needs.
    wanted, allowed, stride, fixed = 0.0, 2 * program.scale, 2 * program.scale * share, 0
    for r in range(len(binding)):
        wanted, allowed = max(wanted, abs(stride * change[len(free) + r])), allowed + 2 * abs(multipliers[r])
    for i in range(len(x)):
        slope = abs(program.linear[i])
        for k in range(len(program.kinks)):
            slope += program.costs[k, i]
        allowed = max(allowed, 4 * slope)
    for j in range(len(free)):
        i = free[j]
        low, high = _range(program, active, i)
        x[i] += share * change[j]
        if not low - EXACT <= x[i] <= high + EXACT:
            active.free[i] = False
            fixed += 1
        x[i] = min(max(x[i], low), high)
        for k in range(len(program.kinks)):
            if x[i] != program.kinks[k, i]:
                active.sides[k, i] = 1.0 if x[i] > program.kinks[k, i] else -1.0
    residual = 1.0 if wanted > allowed else 0.0
    for r in range(len(binding)):
        multipliers[r] += stride * change[len(free) + r] * allowed / max(wanted, allowed)
        level, size = _level(program, active, r)
        if binding[r]:
            residual = max(residual, abs(level - (program.least[r] if binding[r] < 0 else program.most[r])) / size)
        elif not program.least[r] - EXACT * size <= level <= program.most[r] + EXACT * size:
            binding[r] = -1 if level < program.least[r] else 1
            fixed += 1
    return max(fixed, int(share < 1)), residual


@subroutine
def _gain(program: QuadraticProgram, active: ActiveSet, product: Array, i: int) -> float:
    """How steeply the Lagrangian falls as a fixed variable moves, signed by the direction; 0 if it does not."""
    x, slope = active.x[i], 2 * product[i] + program.linear[i]
    size = abs(product[i]) + abs(program.linear[i]) + _LEAST_GRADIENT * program.scale
    for r in range(len(program.rows)):
        slope += active.multipliers[r] * program.rows[r, i]
        size += abs(active.multipliers[r] * program.rows[r, i])
    above = below = slope
    for k in range(len(program.kinks)):
        cost = program.costs[k, i] + max(active.multipliers[len(program.rows) + k], 0.0)
        above += cost if x >= program.kinks[k, i] else -cost
        below += cost if x > program.kinks[k, i] else -cost
    if x < program.upper[i] and above < -REGULARISATION * size:
        return float(-above)
    return float(-below) if x > program.lower[i] and below > REGULARISATION * size else 0.0


@subroutine
def _release(program: QuadraticProgram, active: ActiveSet, product: Array, quota: int) -> int:
    """Free the rows, and about ``quota`` of the fixed variables, that would gain most by moving."""
    gains, bar, top, released = np.zeros(len(active.x)), 0.0, 0.0, 0
    for i in range(len(gains)):
        gains[i] = 0.0 if active.free[i] else _gain(program, active, product, i)
        top = max(top, abs(gains[i]))
    for attempt in range(_BISECTIONS):
        trial, passing = 0.5 * (bar + top) if attempt else 0.0, 0
        for gain in gains:
            passing += int(abs(gain) > trial)
        if passing <= quota and not attempt:
            break
        bar, top = (trial, top) if passing >= quota else (bar, trial)
    for i in range(len(gains)):
        if abs(gains[i]) > bar:
            active.free[i] = True
            released += 1
            for k in range(len(program.kinks)):
                if active.x[i] == program.kinks[k, i]:
                    active.sides[k, i] = 1.0 if gains[i] > 0 else -1.0
    for r in range(len(program.least)):
        if program.least[r] < program.most[r] and active.binding[r] * active.multipliers[r] < 0:
            active.binding[r], active.multipliers[r] = 0, 0.0
            released += 1
    return released


@subroutine
def _review(
    program: QuadraticProgram, active: ActiveSet, product: Array, progress: Progress, fixed: int, residual: float
) -> Progress:
    stale, lowest, quota, released = progress.stale + 1, progress.lowest, progress.quota, progress.released
    if fixed:
        return Progress(stale, lowest, quota, released, np.inf, False)
    curved, value, free = 0.0, 0.0, 0
    for i in range(len(product)):
        curved += (active.x[i] - program.centre[i]) * product[i]
        value += program.linear[i] * active.x[i]
        free += int(active.free[i])
        for k in range(len(program.kinks)):
            value += program.costs[k, i] * abs(active.x[i] - program.kinks[k, i])
    if residual <= _NEARLY_MET:
        if curved + value < lowest:
            lowest, stale = curved + value - CONFLICT * abs(curved + value), 0
        elif released:  # Too many were freed at once, as happens when the free variables near the rank in number.
            quota = max(1, released // 3)
            if released > _FEWEST_FREED:  # Progress counts from here. The quota only falls, so this cannot cycle.
                lowest, stale = curved + value, 0
    released = _release(
        program, active, product, 1 if progress.stale >= _BOLD_ROUNDS else min(quota, max(_FEWEST_FREED, free // 2))
    )
    if released:
        return Progress(stale, lowest, quota, released, np.inf, False)
    # A second round removes the regularisation's effect, if it has one, and shows a residual that cannot shrink.
    is_optimal = (residual <= EXACT and _WELL_CURVED * program.scale <= curved) or max(
        residual, progress.residual
    ) <= CONFLICT
    return Progress(stale, lowest, quota, 0, residual, is_optimal)


@subroutine
def _eliminate(matrix: Array, right: Array) -> None:
    """Gaussian elimination with partial pivoting, which leaves the solution in ``right``."""
    size = len(right)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        for j in range(k, size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        right[k], right[best] = right[best], right[k]
        pivot = matrix[k, k + 1 :]
        for i in range(k + 1, size):
            factor, row = matrix[i, k] / matrix[k, k], matrix[i, k + 1 :]
            right[i] -= factor * right[k]
            for j in range(len(row)):
                row[j] -= factor * pivot[j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            right[k] -= matrix[k, j] * right[j]
        right[k] /= matrix[k, k]


@subroutine
def _times(curvature: Array, x: Array, centre: Array) -> Array:
    product = np.zeros(len(x))
    for i in range(len(x)):
        offset, row = x[i] - centre[i], curvature[i]
        for j in range(len(x) if offset != 0 else 0):
            product[j] += offset * row[j]
    return product


@subroutine
def _solve_small(curvature: Array, program: QuadraticProgram, active: ActiveSet, product: Array) -> tuple[Array, Array]:
    free, count = np.zeros(len(active.x), np.intp), 0
    for i in range(len(free)):
        free[count] = i
        count += int(active.free[i])
    block = np.zeros((count, count))
    for i in range(count):
        for j in range(count):
            block[i, j] = curvature[free[i], free[j]]
    matrix, change = _equations(program, active, free[:count], block, product)
    _eliminate(matrix, change)
    return free[:count], change


@subroutine
def _review_small(
    curvature: Array,
    program: QuadraticProgram,
    active: ActiveSet,
    product: Array,
    progress: Progress,
    fixed: int,
    residual: float,
) -> Progress:
    product[:] = _times(curvature, active.x, program.centre)
    return _review(program, active, product, progress, fixed, residual)


def loop_over(
    solve: Callable[..., tuple[Array, Array]], fix: Callable[..., tuple[int, float]], review: Callable[..., Progress]
) -> Callable[[Any, QuadraticProgram, ActiveSet, Array, int], bool]:
    """The one loop, around a ``system``'s linear algebra. That gives an empty step if it cannot go on."""

    def rounds(system: Any, program: QuadraticProgram, active: ActiveSet, product: Array, patience: int) -> bool:
        progress = Progress(0, np.inf, len(active.x), 0, np.inf, False)
        while progress.stale < patience and not progress.is_optimal:
            free, change = solve(system, program, active, product)
            if not len(change):
                return False
            fixed, residual = fix(program, active, free, change, progress.stale)
            progress = review(system, program, active, product, progress, fixed, residual)
        return progress.is_optimal

    return rounds


# Compiled whole, for a program so small that a call to LAPACK would cost more than its work.
small_rounds = compiled_unless_brief(lambda matrix, *_: len(matrix) * (len(matrix) ** 2 + 600))(
    loop_over(_solve_small, _fix, _review_small)
)
equations, fix, review = compiled(_equations), compiled(_fix), compiled(_review)
