"""The exact finish: once it is known which limits bind, the optimum solves a linear system.

The splitting's iterate gives a guess at them. Each round solves on that support, pins the weights that
leave their range, and frees those whose multiplier has the wrong sign.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.risk import FactoredRisk, Risk

_BOLD_ROUNDS = 12
_LARGEST_BLOCK = 4000
_RIDGE = 1e-13  # Keeps the system regular when the covariance is singular or the limits are redundant.


@dataclass(slots=True)
class Support:
    """A portfolio with a guess at what binds."""

    weights: Array
    side: Array  # 0 for a pinned weight; ±1 for one that is free above or below its holding.
    binding: Array  # For each row: −1 at its least, +1 at its most, 0 slack.
    multipliers: Array

    def copy(self) -> "Support":
        return Support(self.weights.copy(), self.side.copy(), self.binding.copy(), self.multipliers.copy())


@compiled
def _system(
    block: Array,
    free: Array,
    product: Array,
    w: Array,
    side: Array,
    binding: Array,
    multipliers: Array,
    rows: Array,
    least: Array,
    most: Array,
    cost: Array,
    scale: float,
) -> tuple[Array, Array]:
    """Newton's equations for the changes in the free weights and the multipliers, over 2·scale."""
    size, count = len(free), len(block)
    matrix, right = np.zeros((count + len(rows), count + len(rows))), np.zeros(size + len(rows))
    for i in range(count):
        for j in range(count):
            matrix[i, j] = block[i, j] / scale
        matrix[i, i] += _RIDGE
    for i in range(size):
        right[i] = -(product[free[i]] + 0.5 * side[free[i]] * cost[free[i]]) / scale
    for r in range(len(rows)):
        matrix[count + r, count + r] = -_RIDGE if binding[r] else -1.0
        if binding[r]:
            level = 0.0
            for j in range(len(w)):
                level += rows[r, j] * w[j]
            right[size + r] = (least[r] if binding[r] < 0 else most[r]) - level
            for i in range(size):
                right[i] -= 0.5 * multipliers[r] * rows[r, free[i]] / scale
            for i in range(count):
                matrix[i, count + r] = matrix[count + r, i] = rows[r, free[i]]
    return matrix, right


@compiled
def _pin(
    w: Array,
    free: Array,
    change: Array,
    side: Array,
    binding: Array,
    multipliers: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    least: Array,
    most: Array,
    holdings: Array,
    cost: Array,
    scale: float,
    careful: bool,
) -> tuple[int, float]:
    """Take the step and pin what it pushes out of range. Returns their number and the rows' worst miss.

    A ``careful`` step ends at the first limit in its way.
    """
    pinned, miss, share = 0, 0.0, 1.0
    lows, highs = np.empty(len(free)), np.empty(len(free))
    for k, i in enumerate(free):
        lows[k] = max(lower[i], holdings[i]) if cost[i] > 0 and side[i] > 0 else lower[i]
        highs[k] = min(upper[i], holdings[i]) if cost[i] > 0 and side[i] < 0 else upper[i]
        if careful and change[k] != 0:
            share = min(
                share, ((highs[k] if change[k] > 0 else lows[k]) - w[i] + np.sign(change[k]) * 2e-14) / change[k]
            )
    for r in range(len(rows) if careful else 0):
        level, rise = 0.0, 0.0
        for j in range(len(w)):
            level += rows[r, j] * w[j]
        for k, i in enumerate(free):
            rise += rows[r, i] * change[k]
        if not binding[r] and rise != 0:
            share = min(share, max(((most[r] if rise > 0 else least[r]) - level + np.sign(rise) * 1e-12) / rise, 0.0))
    for k, i in enumerate(free):
        w[i] += share * change[k]
    # Too small a support cannot meet the rows, and asks for boundless multipliers. Growing them by stages
    # frees the right weights first, and keeps the digits that the gap needs.
    wanted, allowed = 0.0, 2 * scale
    for r in range(len(rows)):
        wanted, allowed = max(wanted, abs(2 * scale * share * change[len(free) + r])), allowed + 2 * abs(multipliers[r])
    for i in range(len(w)):
        allowed = max(allowed, 4 * cost[i])
    if wanted > allowed:
        miss = 1.0
    for r in range(len(rows)):
        multipliers[r] += 2 * scale * share * change[len(free) + r] * allowed / max(wanted, allowed)
        level, size = 0.0, 1.0
        for j in range(len(w)):
            level += rows[r, j] * w[j]
            size += abs(rows[r, j] * w[j])
        if binding[r]:
            miss = max(miss, abs(level - (least[r] if binding[r] < 0 else most[r])) / size)
        elif not least[r] - 1e-14 * size <= level <= most[r] + 1e-14 * size:
            binding[r] = -1 if level < least[r] else 1
            pinned += 1
    for k, i in enumerate(free):
        if not lows[k] - 1e-14 <= w[i] <= highs[k] + 1e-14:
            side[i] = 0
            pinned += 1
        w[i] = min(max(w[i], lows[k]), highs[k])
    return max(pinned, int(share < 1)), miss


@compiled
def _release(
    w: Array,
    product: Array,
    side: Array,
    binding: Array,
    multipliers: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    least: Array,
    most: Array,
    holdings: Array,
    cost: Array,
    scale: float,
    quota: int,
) -> int:
    """Free the rows, and about ``quota`` of the pinned weights, that would gain most by moving."""
    gains, directions = np.zeros(len(w)), np.zeros(len(w))
    for i in range(len(w)):
        if side[i] == 0:
            slope, size = 2 * product[i], abs(product[i]) + 1e-2 * scale
            for r in range(len(rows)):
                slope += multipliers[r] * rows[r, i]
                size += abs(multipliers[r] * rows[r, i])
            above, below = (1.0 if w[i] >= holdings[i] else -1.0), (1.0 if w[i] > holdings[i] else -1.0)
            if w[i] < upper[i] and slope + above * cost[i] < -1e-13 * size:
                gains[i], directions[i] = -(slope + above * cost[i]), above
            elif w[i] > lower[i] and slope + below * cost[i] > 1e-13 * size:
                gains[i], directions[i] = slope + below * cost[i], below
    bar, top = 0.0, 0.0
    for gain in gains:
        top = max(top, gain)
    for attempt in range(12):  # Bisect for a bar that lets the quota through.
        trial, passing = 0.5 * (bar + top) if attempt else 0.0, 0
        for gain in gains:
            passing += int(gain > trial)
        if passing <= quota and not attempt:
            break
        bar, top = (trial, top) if passing >= quota else (bar, trial)
    released = 0
    for i in range(len(w)):
        if gains[i] > bar:
            side[i] = directions[i]
            released += 1
    for r in range(len(rows)):
        if least[r] < most[r] and binding[r] * multipliers[r] < 0:
            binding[r], multipliers[r] = 0, 0.0
            released += 1
    return released


def _solve_by_factors(risk: FactoredRisk, free: Array, rows: Array, corner: Array, right: Array, scale: float) -> Array:
    """The same equations by Woodbury's identity, for a support much larger than the number of factors."""
    loadings, specific = risk.loadings[free] / np.sqrt(scale), risk.specific[free] / scale + _RIDGE
    border = np.hstack([loadings, rows.T])
    count = loadings.shape[1]
    core = border.T @ (border / specific[:, None])
    core[:count, :count] += np.eye(count)
    core[count:, count:] -= corner
    pulled = (right[: len(free)] / specific) @ border
    pulled[count:] -= right[len(free) :]
    dual = dgesv(core, pulled)[2]
    return np.concatenate([(right[: len(free)] - border @ dual) / specific, dual[count:]])


def finish(
    risk: Risk, limits: Limits, guess: Support, patience: int, out_of_time: Callable[[], bool]
) -> Support | None:
    """The feasible portfolio at which no limit wants to change, unless ``patience`` rounds bring no gain."""
    support = guess.copy()
    w, side, binding, multipliers = support.weights, support.side, support.binding, support.multipliers
    rows, scale = (limits.rows, limits.least, limits.most), risk.scale
    rest = side, binding, multipliers, limits.lower, limits.upper, *rows, limits.holdings, limits.cost, scale
    product = risk.times(w)
    refined, lowest, stale, quota, released = False, np.inf, 0, len(w), 0
    while stale < patience and not out_of_time():
        stale += 1
        careful = stale > _BOLD_ROUNDS  # Bold rounds are quick, but can cycle.
        free = side.nonzero()[0]
        by_factors = isinstance(risk, FactoredRisk) and len(free) > max(200, 2 * risk.loadings.shape[1])
        if not by_factors and len(free) > _LARGEST_BLOCK:
            return None
        block = risk.block(free[:0] if by_factors else free)
        matrix, right = _system(block, free, product, w, side, binding, multipliers, *rows, limits.cost, scale)
        if by_factors and isinstance(risk, FactoredRisk):
            change = _solve_by_factors(risk, free, limits.rows[:, free] * (binding != 0)[:, None], matrix, right, scale)
        else:
            change = dgesv(matrix.T, right, overwrite_a=True, overwrite_b=True)[2]
        pinned, miss = _pin(w, free, change, *rest, careful)
        product = risk.times(w)
        if pinned:
            continue
        if miss <= 1e-9:
            value = w @ product + limits.cost @ np.abs(w - limits.holdings)
            if value < lowest:
                lowest, stale = value - 1e-12 * abs(value), 0
            elif released:  # Too many were freed at once, as happens when the support nears the rank.
                quota = max(1, released // 3)
        released = _release(w, product, *rest, 1 if careful else min(quota, max(10, len(free) // 2)))
        if not released and miss <= 1e-14:
            if refined or _RIDGE * scale <= 1e-10 * (w @ product):
                return support
            refined = True  # The ridge is not negligible beside so low a variance; one more step removes it.
    return None
