"""Risk parity within bounds: minimise ½wᵀCw − λ Σ budgetᵢ log wᵢ over them, with λ such that Σw = 1.

This is the problem of Richard and Roncalli (2019). Coordinate descent solves it for one λ, and secants find λ.
"""

import math
from collections.abc import Iterator

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit.engines.step import Step
from trisplit.linalg.curvature import Curvature
from trisplit.problems.portfolio.limits import Limits
from trisplit.solve.driver import Assessment, Termination

NAME = "coordinate descent"
_SWEEPS, _SETTLED = 200, 1e-13  # In one step; and the change of a weight, beside itself, that ends them.
_LONGEST_STRIDE = 4.0  # In log λ.


@compiled
def _sweep(loadings: Array, specific: Array, pulls: Array, bounds: Array, w: Array) -> bool:
    """Changes w, and says whether it has settled."""
    exposures = np.zeros(loadings.shape[1])
    for i in range(len(w)):
        exposures += w[i] * loadings[i]
    for _ in range(_SWEEPS):
        change = 0.0
        for i in range(len(w)):
            common, product = 0.0, 0.0
            for k in range(len(exposures)):
                common += loadings[i, k] ** 2
                product += loadings[i, k] * exposures[k]
            own, others = common + specific[i], product - common * w[i]
            root = math.sqrt(others**2 + 4 * own * pulls[i])
            best = 2 * pulls[i] / (root + others) if others > 0 else (root - others) / (2 * own)
            best = min(max(best, bounds[0, i]), bounds[1, i]) if pulls[i] > 0 else bounds[0, i]
            for k in range(len(exposures)):
                exposures[k] += (best - w[i]) * loadings[i, k]
            change, w[i] = max(change, abs(best - w[i]) / (best + 1e-300)), best
        if change <= _SETTLED:
            return True
    return False


class BoundedParity(Termination):
    def __init__(self, covariance: Curvature, limits: Limits, shares: Array) -> None:
        self._covariance, self._shares, self._bounds = covariance, shares, np.array([limits.lower, limits.upper])

    def steps(self, start: Array) -> Iterator[Step]:
        factored, w = self._covariance.factored(), np.clip(start, *self._bounds)
        loadings, level = np.ascontiguousarray(factored.loadings), math.log(w @ self._covariance.times(w))
        low, high, last = -math.inf, math.inf, None
        while True:
            before, w = w, w.copy()
            is_settled = _sweep(loadings, factored.specific, math.exp(level) * self._shares, self._bounds, w)
            yield Step(NAME, before, w, float(np.linalg.norm(w - before)), 1.0, source=self, worth_testing=True)
            if not is_settled:
                continue
            excess = math.log(w.sum())
            low, high = (low, level) if excess > 0 else (level, high)
            slope = 0.5 if last is None else max((excess - last[1]) / (level - last[0]), 1e-9)
            last, level = (level, excess), level - float(np.clip(excess / slope, -_LONGEST_STRIDE, _LONGEST_STRIDE))
            level = level if low < level < high else (low + high) / 2
            if not low < level < high:
                return

    def assess(self, step: Step, final: bool) -> Assessment:
        """The error is that of the shares, where an asset at its cap may carry less, and one at its floor more."""
        (lower, upper), weights, has_budget = self._bounds, step.x.copy(), self._shares > 0
        is_inside = (lower < weights) & (weights < upper)
        weights[is_inside] *= (1 - weights[~is_inside].sum()) / (weights[is_inside].sum() or 1.0)
        weights = np.clip(weights, lower, upper)
        parts = weights * self._covariance.times(weights)
        ratios = parts / np.where(has_budget, self._shares, 1)
        most = ratios[has_budget & (weights > lower)].max(initial=-math.inf)
        least = ratios[has_budget & (weights < upper)].min(initial=math.inf)
        miss = 0.0 if most == -math.inf or least == math.inf else most / least - 1 if least > 0 else math.inf
        error = max(miss, abs(weights.sum() - 1), 0.0)
        return Assessment(weights, math.sqrt(max(parts.sum(), 0.0)), None, error)
