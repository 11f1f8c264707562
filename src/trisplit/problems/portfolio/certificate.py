"""The proved gap of a feasible portfolio: the linearised objective minimised over the limits."""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled_unless_brief
from trisplit.engines.active_set.pivots import REGULARISATION
from trisplit.linalg.curvature import Curvature
from trisplit.model.quadratic_program import QuadraticProgram
from trisplit.problems.portfolio.goal import Solution

_FAR = 1e4  # A bound further off than this would magnify rounding, so curvature limits that move instead.
_ROUNDING = 1e-15  # Of the sizes that the objective and the gap add up.
_EXCUSED = 1e-11  # Of the scale. More rounding than this comes from positions that are running away.
_LONGEST = 10  # Of Σ|w|. Nor may such positions pass off a slope as rounding.
_NOTHING = 1e-24  # Of the scale: the rounding of a portfolio that holds nothing risky.


class _Point(NamedTuple):
    weights: Array
    product: Array  # C(w − centre)
    diagonal: Array
    multipliers: Array


@compiled_unless_brief(lambda program, _: 50 * program.rows.size)
def _linearised_gap(program: QuadraticProgram, point: _Point) -> tuple[float, float, float, float, Array]:
    """The objective, its linear part, the gap and its rounding, with the rows priced in and each weight moved alone.

    Last come the multipliers of the bounds, and the slopes in directions that no bound stops.
    """
    w, prices, lower, upper, kinks = point.weights, point.multipliers, program.lower, program.upper, program.kinks
    count, slopes = len(program.rows), np.zeros((2, len(w)))
    objective, linear, gap, volatility, rounding = 0.0, 0.0, 0.0, 0.0, 0.0
    spare_below, spare_above = program.least[0], -program.least[0]  # The budget bounds each weight through the others.
    for i in range(len(w)):
        spare_below -= lower[i]
        spare_above += upper[i]
    for r in range(len(prices)):
        if prices[r] != 0:
            level, size = 0.0, 0.0
            for i in range(len(w)):
                term = program.rows[r, i] * w[i] if r < count else abs(w[i] - kinks[r - count, i])
                level, size = level + term, size + abs(term)
            gap += prices[r] * ((program.most[r] if prices[r] > 0 else program.least[r]) - level)
            rounding += abs(prices[r]) * size
    for i in range(len(w)):
        slope, charge, above, below = 2 * point.product[i] + program.linear[i], 0.0, 0.0, 0.0
        for r in range(count):
            slope += prices[r] * program.rows[r, i]
        low = max(lower[i], upper[i] - spare_above) if spare_above < np.inf else lower[i]
        high = min(upper[i], lower[i] + spare_below) if spare_below < np.inf else upper[i]
        for k in range(len(kinks)):
            price, reach = program.costs[k, i] + prices[count + k], program.most[count + k]
            low, high, charge = max(low, kinks[k, i] - reach), min(high, kinks[k, i] + reach), charge + price
            above += price if w[i] >= kinks[k, i] else -price
            below += price if w[i] > kinks[k, i] else -price
            objective += program.costs[k, i] * abs(w[i] - kinks[k, i])
        slopes[0, i] = -max(slope + above, 0.0) * (w[i] == lower[i]) - min(slope + below, 0.0) * (w[i] == upper[i])
        if high - w[i] > _FAR and slope + charge < 0:
            slopes[1, i], slope = slope + charge, -charge
        elif w[i] - low > _FAR and slope - charge > 0:
            slopes[1, i], slope = slope - charge, charge
        gain = 0.0
        for corner in range(len(kinks) + 1):
            v = (
                kinks[corner, i]
                if corner < len(kinks)
                else high
                if slope + charge < 0
                else low
                if slope > charge
                else w[i]
            )
            v = min(max(v, low), high)
            fall = slope * (w[i] - v)
            for k in range(len(kinks)):
                fall += (program.costs[k, i] + prices[count + k]) * (abs(w[i] - kinks[k, i]) - abs(v - kinks[k, i]))
            gain = max(gain, fall)
        gap += gain
        objective += (w[i] - program.centre[i]) * point.product[i]
        linear += program.linear[i] * w[i]
        volatility += abs(w[i] - program.centre[i]) * np.sqrt(point.diagonal[i])
        rounding += (charge + abs(program.linear[i])) * abs(w[i])
    return (
        float(max(objective, 0.0) + linear),
        linear,
        float(gap),
        float(_ROUNDING * (volatility**2 + rounding)),
        slopes,
    )


def certify(curvature: Curvature, program: QuadraticProgram, weights: Array, multipliers: Array) -> Solution:
    """Any multipliers with the signs of finite limits give a valid gap, and the optimal ones a gap of 0."""
    point = _Point(weights, curvature.times(weights - program.centre), curvature.diagonal, multipliers)
    objective, linear, gap, rounding, slopes = _linearised_gap(program, point)
    at_bounds, open_slopes = slopes[0], slopes[1]
    if np.count_nonzero(open_slopes):
        size = program.scale * min(float(np.abs(weights).sum()), _LONGEST) + float(np.abs(program.linear).max())
        gap += curvature.most_gain(open_slopes, REGULARISATION * size)
    # Without a linear part the objective cannot fall below 0.
    most = math.inf if linear or np.count_nonzero(program.linear) else objective
    rounding += _NOTHING * program.scale
    gap = (abs(gap) if gap < most else most) + rounding  # A row that rounding has left unmet gains as much.
    return Solution(weights, objective, gap, min(rounding, _EXCUSED * program.scale), multipliers, at_bounds)
