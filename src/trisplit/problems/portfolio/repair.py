"""From weights that nearly meet the limits to weights that meet them to rounding."""

import numpy as np

from trisplit._checks import Array
from trisplit.engines.active_set.engine import ActiveSetMethod
from trisplit.engines.active_set.pivots import EXACT
from trisplit.linalg.curvature import isotropic
from trisplit.model.quadratic_program import active_set_at
from trisplit.problems.portfolio.goal import Cap
from trisplit.problems.portfolio.limits import Limits

# Of the largest weight, or of 1 if the budget is 0. An iterate this near a bound or a holding is on its way there.
_DUST = 1e-7
_PATIENCE = 60  # Rounds of a projection.
_CHORDS = 20


def snapped(limits: Limits, weights: Array, others: list[Array]) -> tuple[Array, Array]:
    """The weights without dust, and which of them stand on a bound or a kink."""
    dust, is_held = _DUST * (float(np.abs(weights).max()) if limits.budget else 1.0), np.zeros(len(weights), bool)
    for corner in (*others, *limits.kinks, limits.lower, limits.upper):
        near = np.abs(weights - corner) <= dust
        weights, is_held = np.where(near, corner, weights), is_held | near
    return np.clip(weights, limits.lower, limits.upper), is_held


def projected(limits: Limits, weights: Array, fixed: Array | None = None) -> Array | None:
    """The nearest portfolio within the limits that leaves the ``fixed`` weights alone, if the rounds find one."""
    program = limits.program(weights, np.zeros(len(weights)), 0 * limits.costs, 1.0)
    if fixed is not None:
        program = program._replace(
            lower=np.where(fixed, weights, limits.lower), upper=np.where(fixed, weights, limits.upper)
        )
    guess = active_set_at(program, np.clip(weights, limits.lower, limits.upper))
    with np.errstate(all="ignore"):
        found = ActiveSetMethod(isotropic(len(weights), 1.0), program, guess, _PATIENCE).optimum()
    return None if found is None else found.x


def up_to_cap(limits: Limits, cap: Cap, inside: Array, outside: Array) -> tuple[Array, float]:
    """The point between two portfolios at which the risk reaches its cap, and its share of the way out.

    A chord lies above a convex function, so each step stays within the cap.
    """
    share, beyond, point = 0.0, cap.measure(outside), inside
    if beyond <= cap.most:
        return outside, 1.0
    for _ in range(_CHORDS):
        risk = cap.measure(point)
        if cap.most - risk <= EXACT * abs(cap.most):
            break
        share += (1 - share) * (cap.most - risk) / (beyond - risk)
        point = inside + share * (outside - inside)
    return np.clip(point, limits.lower, limits.upper), share
