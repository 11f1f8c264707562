"""The proved gap of a feasible portfolio: the linearised objective minimised over the limits."""

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.risk import Risk
from trisplit.solver.driver import Verdict

_FAR = 1e4  # A bound further off than this would magnify rounding, so curvature limits that move instead.


@compiled
def _linearised_gap(
    w: Array,
    product: Array,
    diagonal: Array,
    multipliers: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    least: Array,
    most: Array,
    holdings: Array,
    cost: Array,
    open_slopes: Array,
) -> tuple[float, float, float, bool]:
    """The objective, the gap and its rounding error, with the rows priced in and each weight moved alone.

    Slopes in directions that no bound stops go to ``open_slopes``; the last value tells if there are any.
    """
    objective, gap, volatility, rounding, any_open = 0.0, 0.0, 0.0, 0.0, False
    spare_below, spare_above = 1.0, -1.0  # The budget bounds each weight through the bounds of the others.
    for i in range(len(w)):
        spare_below -= lower[i]
        spare_above += upper[i]
    for r in range(len(rows)):
        if multipliers[r] != 0:
            level = 0.0
            for i in range(len(w)):
                level += rows[r, i] * w[i]
            gap += multipliers[r] * ((most[r] if multipliers[r] > 0 else least[r]) - level)
            rounding += abs(multipliers[r] * level)
    for i in range(len(w)):
        slope = 2 * product[i]
        for r in range(len(rows)):
            slope += multipliers[r] * rows[r, i]
        low = max(lower[i], upper[i] - spare_above) if spare_above < np.inf else lower[i]
        high = min(upper[i], lower[i] + spare_below) if spare_below < np.inf else upper[i]
        if high - w[i] > _FAR and slope + cost[i] < 0:
            open_slopes[i], slope, any_open = slope + cost[i], -cost[i], True
        elif w[i] - low > _FAR and slope - cost[i] > 0:
            open_slopes[i], slope, any_open = slope - cost[i], cost[i], True
        best = high if slope + cost[i] < 0 else low if slope - cost[i] > 0 else min(max(holdings[i], low), high)
        trading = cost[i] * abs(w[i] - holdings[i])
        gap += slope * (w[i] - best) + trading - cost[i] * abs(best - holdings[i])
        objective += w[i] * product[i] + trading
        volatility += abs(w[i]) * np.sqrt(diagonal[i])
        rounding += cost[i] * abs(w[i])
    return objective, gap, 1e-15 * (volatility**2 + rounding), any_open


def certify(risk: Risk, limits: Limits, weights: Array, multipliers: Array, tol: float) -> Verdict:
    """Any multipliers give a valid gap, and the optimal ones a gap of 0."""
    open_slopes = np.zeros(len(weights))
    objective, gap, rounding, any_open = _linearised_gap(
        weights,
        risk.times(weights),
        risk.diagonal,
        multipliers,
        limits.lower,
        limits.upper,
        limits.rows,
        limits.least,
        limits.most,
        limits.holdings,
        limits.cost,
        open_slopes,
    )
    if any_open:
        gap += risk.most_gain(open_slopes, 1e-13 * risk.scale * float(np.abs(weights).sum()))
    objective, rounding = max(objective, 0.0), rounding + 1e-24 * risk.scale
    gap = min(max(gap, 0.0), objective) + rounding if gap == gap else objective + rounding
    # A riskless portfolio has an objective at the level of rounding, and so is the gap that is asked for.
    return Verdict(weights, objective, gap, gap and gap / (objective + 10 * rounding / tol))
