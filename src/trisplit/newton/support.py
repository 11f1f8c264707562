"""Quadratic programs whose corners lie on the variables and on a few rows, and the rounds that settle them.

A round solves Newton's equations on the free variables, pins those that leave their range, and frees those whose
multiplier has the wrong sign. A distance Σ|x − kink| is one more row once each variable's side of the kink is known.
"""

from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled, compiled_unless_brief, subroutine

RIDGE = 1e-13  # Keeps the equations regular when the curvature is singular or the rows are redundant.
EXACT = 1e-14  # Of a row's size: a miss that is only rounding.
CONFLICT = 1e-12  # Rows that contradict each other by less are taken to agree.
_NEARLY_MET = 1e-9  # The value at a point that misses by more says nothing about progress.
_BOLD_ROUNDS = 12  # Without progress. Bold rounds are quick but can cycle, so careful ones follow.
_LEAST_FORCE = 1e-2  # Of the scale. It stands in for slopes that vanish, whose rounding does not.
_WELL_CURVED = 1e-3  # Of the scale: a value beside which the ridge is negligible.
_FEWEST_FREED = 10
_BISECTIONS = 12


class Program(NamedTuple):
    """Minimise (x − centre)ᵀC(x − centre) + linearᵀx + Σₖᵢ costsₖᵢ|xᵢ − kinksₖᵢ| over lower ≤ x ≤ upper.

    ``least`` and ``most`` limit rows·x, and then each distance Σᵢ|xᵢ − kinksₖᵢ|. ``scale`` is the size of C.
    """

    centre: Array
    linear: Array
    lower: Array
    upper: Array
    rows: Array
    least: Array
    most: Array
    kinks: Array
    costs: Array
    scale: float


class Support(NamedTuple):
    """A point, with a guess at what binds. The rounds change its arrays in place."""

    x: Array
    free: Array
    sides: Array  # For each kink and variable, ±1.
    binding: Array  # For each row and distance: −1 at its least, +1 at its most, 0 slack.
    multipliers: Array


class Tally(NamedTuple):
    stale: int  # Rounds since the value fell.
    lowest: float
    quota: int  # Of variables that a round may free.
    released: int
    miss: float  # At the last point at which nothing was left to free.
    settled: bool


@subroutine
def _normal(program: Program, support: Support, r: int) -> Array:
    row: Array = program.rows[r] if r < len(program.rows) else support.sides[r - len(program.rows)]
    return row


@subroutine
def _level(program: Program, support: Support, r: int) -> tuple[float, float]:
    """The value of a row or distance, and the size of what it adds up."""
    normal, x, k, level, size = _normal(program, support, r), support.x, r - len(program.rows), 0.0, 1.0
    for i in range(len(x)):
        term = normal[i] * (x[i] if k < 0 else x[i] - program.kinks[k, i])
        level += term
        size += abs(term)
    return level, size


@subroutine
def _equations(program: Program, support: Support, free: Array, block: Array, product: Array) -> tuple[Array, Array]:
    """For the changes in the free variables and the multipliers, over 2·scale. An empty block leaves the corner."""
    size, count, limits, scale = len(free), len(block), len(program.least), program.scale
    matrix, right = np.zeros((count + limits, count + limits)), np.zeros(size + limits)
    for i in range(count):
        for j in range(count):
            matrix[i, j] = block[i, j] / scale
        matrix[i, i] += RIDGE
    for i in range(size):
        slope = program.linear[free[i]]
        for k in range(len(program.kinks)):
            slope += support.sides[k, free[i]] * program.costs[k, free[i]]
        right[i] = -(product[free[i]] + 0.5 * slope) / scale
    for r in range(limits):
        matrix[count + r, count + r] = -RIDGE if support.binding[r] else -1.0
        if support.binding[r]:
            normal, limit = (
                _normal(program, support, r),
                program.least[r] if support.binding[r] < 0 else program.most[r],
            )
            right[size + r] = limit - _level(program, support, r)[0]
            for i in range(size):
                right[i] -= 0.5 * support.multipliers[r] * normal[free[i]] / scale
            for i in range(count):
                matrix[i, count + r] = matrix[count + r, i] = normal[free[i]]
    return matrix, right


@subroutine
def _range(program: Program, support: Support, i: int) -> tuple[float, float]:
    """Where a free variable may go: to its bounds, and to any kink that has a price."""
    low, high = program.lower[i], program.upper[i]
    for k in range(len(program.kinks)):
        if program.costs[k, i] > 0 or support.binding[len(program.rows) + k]:
            if support.sides[k, i] > 0:
                low = max(low, program.kinks[k, i])
            else:
                high = min(high, program.kinks[k, i])
    return low, high


@subroutine
def _first_obstacle(program: Program, support: Support, free: Array, change: Array) -> float:
    """The share of the step that just passes the first limit in its way."""
    share = 1.0
    for j in range(len(free)):
        low, high = _range(program, support, free[j])
        if change[j] != 0:
            share = min(
                share, ((high + 2 * EXACT if change[j] > 0 else low - 2 * EXACT) - support.x[free[j]]) / change[j]
            )
    for r in range(len(program.least)):
        normal, rise = _normal(program, support, r), 0.0
        for j in range(len(free)):
            rise += normal[free[j]] * change[j]
        if not support.binding[r] and rise != 0:
            level, size = _level(program, support, r)
            beyond = program.most[r] + 2 * EXACT * size if rise > 0 else program.least[r] - 2 * EXACT * size
            share = min(share, (beyond - level) / rise)
    return max(share, 0.0)


@subroutine
def _pin(program: Program, support: Support, free: Array, change: Array, stale: int) -> tuple[int, float]:
    """Take the step and pin what it pushes out of range. Returns their number and the rows' worst miss."""
    x, binding, multipliers = support.x, support.binding, support.multipliers
    share = _first_obstacle(program, support, free, change) if stale >= _BOLD_ROUNDS else 1.0
    # Too small a support cannot meet the rows, and asks for boundless multipliers. Growing them by stages
    # frees the right variables first, and keeps the digits that the gap needs.
    wanted, allowed, stride, pinned = 0.0, 2 * program.scale, 2 * program.scale * share, 0
    for r in range(len(binding)):
        wanted, allowed = max(wanted, abs(stride * change[len(free) + r])), allowed + 2 * abs(multipliers[r])
    for i in range(len(x)):
        slope = abs(program.linear[i])
        for k in range(len(program.kinks)):
            slope += program.costs[k, i]
        allowed = max(allowed, 4 * slope)
    for j in range(len(free)):
        i = free[j]
        low, high = _range(program, support, i)
        x[i] += share * change[j]
        if not low - EXACT <= x[i] <= high + EXACT:
            support.free[i] = False
            pinned += 1
        x[i] = min(max(x[i], low), high)
        for k in range(len(program.kinks)):
            if x[i] != program.kinks[k, i]:
                support.sides[k, i] = 1.0 if x[i] > program.kinks[k, i] else -1.0
    miss = 1.0 if wanted > allowed else 0.0
    for r in range(len(binding)):
        multipliers[r] += stride * change[len(free) + r] * allowed / max(wanted, allowed)
        level, size = _level(program, support, r)
        if binding[r]:
            miss = max(miss, abs(level - (program.least[r] if binding[r] < 0 else program.most[r])) / size)
        elif not program.least[r] - EXACT * size <= level <= program.most[r] + EXACT * size:
            binding[r] = -1 if level < program.least[r] else 1
            pinned += 1
    return max(pinned, int(share < 1)), miss


@subroutine
def _gain(program: Program, support: Support, product: Array, i: int) -> float:
    """How steeply the Lagrangian falls as a pinned variable moves, signed by the direction; 0 if it does not."""
    x, slope = support.x[i], 2 * product[i] + program.linear[i]
    size = abs(product[i]) + abs(program.linear[i]) + _LEAST_FORCE * program.scale
    for r in range(len(program.rows)):
        slope += support.multipliers[r] * program.rows[r, i]
        size += abs(support.multipliers[r] * program.rows[r, i])
    above = below = slope
    for k in range(len(program.kinks)):
        charge = program.costs[k, i] + max(support.multipliers[len(program.rows) + k], 0.0)
        above += charge if x >= program.kinks[k, i] else -charge
        below += charge if x > program.kinks[k, i] else -charge
    if x < program.upper[i] and above < -RIDGE * size:
        return float(-above)
    return float(-below) if x > program.lower[i] and below > RIDGE * size else 0.0


@subroutine
def _release(program: Program, support: Support, product: Array, quota: int) -> int:
    """Free the rows, and about ``quota`` of the pinned variables, that would gain most by moving."""
    gains, bar, top, released = np.zeros(len(support.x)), 0.0, 0.0, 0
    for i in range(len(gains)):
        gains[i] = 0.0 if support.free[i] else _gain(program, support, product, i)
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
            support.free[i] = True
            released += 1
            for k in range(len(program.kinks)):
                if support.x[i] == program.kinks[k, i]:
                    support.sides[k, i] = 1.0 if gains[i] > 0 else -1.0
    for r in range(len(program.least)):
        if program.least[r] < program.most[r] and support.binding[r] * support.multipliers[r] < 0:
            support.binding[r], support.multipliers[r] = 0, 0.0
            released += 1
    return released


@subroutine
def _review(program: Program, support: Support, product: Array, tally: Tally, pinned: int, miss: float) -> Tally:
    stale, lowest, quota, released = tally.stale + 1, tally.lowest, tally.quota, tally.released
    if pinned:
        return Tally(stale, lowest, quota, released, np.inf, False)
    curved, value, free = 0.0, 0.0, 0
    for i in range(len(product)):
        curved += (support.x[i] - program.centre[i]) * product[i]
        value += program.linear[i] * support.x[i]
        free += int(support.free[i])
        for k in range(len(program.kinks)):
            value += program.costs[k, i] * abs(support.x[i] - program.kinks[k, i])
    if miss <= _NEARLY_MET:
        if curved + value < lowest:
            lowest, stale = curved + value - CONFLICT * abs(curved + value), 0
        elif released:  # Too many were freed at once, as happens when the support nears the rank.
            quota = max(1, released // 3)
            if released > _FEWEST_FREED:  # Progress counts from here. The quota only falls, so this cannot cycle.
                lowest, stale = curved + value, 0
    released = _release(
        program, support, product, 1 if tally.stale >= _BOLD_ROUNDS else min(quota, max(_FEWEST_FREED, free // 2))
    )
    if released:
        return Tally(stale, lowest, quota, released, np.inf, False)
    # Unless the ridge is negligible, a second round removes its effect. It also shows a miss that cannot shrink.
    settled = (miss <= EXACT and _WELL_CURVED * program.scale <= curved) or max(miss, tally.miss) <= CONFLICT
    return Tally(stale, lowest, quota, 0, miss, settled)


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


@compiled_unless_brief(lambda program, *_: len(program.lower) * (len(program.lower) ** 2 + 600))
def small_rounds(program: Program, support: Support, curvature: Array, patience: int) -> bool:
    """All the rounds, for a program so small that a call to LAPACK would cost more than its work."""
    size = len(support.x)
    tally, places = Tally(0, np.inf, size, 0, np.inf, False), np.zeros(size, np.intp)
    product = _times(curvature, support.x, program.centre)
    while tally.stale < patience and not tally.settled:
        count = 0
        for i in range(size):
            places[count] = i
            count += int(support.free[i])
        free, block = places[:count], np.zeros((count, count))
        for i in range(count):
            for j in range(count):
                block[i, j] = curvature[free[i], free[j]]
        matrix, change = _equations(program, support, free, block, product)
        _eliminate(matrix, change)
        pinned, miss = _pin(program, support, free, change, tally.stale)
        product = _times(curvature, support.x, program.centre)
        tally = _review(program, support, product, tally, pinned, miss)
    return tally.settled


equations, pin, review = compiled(_equations), compiled(_pin), compiled(_review)
