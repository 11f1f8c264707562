"""A quadratic program with bounds, kinks and a few rows, such as a portfolio's; and a guess at its active set."""

import math
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array


class QuadraticProgram(NamedTuple):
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


class ActiveSet(NamedTuple):
    """A point, with a guess at what binds. The rounds change its arrays in place."""

    x: Array
    free: Array
    sides: Array  # For each kink and variable, ±1.
    binding: Array  # For each row and distance: −1 at its least, +1 at its most, 0 slack.
    multipliers: Array


def active_set_at(program: QuadraticProgram, x: Array, multipliers: Array | None = None) -> ActiveSet:
    """The guess that whatever stands on a bound or a kink stays there, and that a row binds if it has a multiplier."""
    free, offsets = (program.lower < x) & (x < program.upper), x - program.kinks
    multipliers = np.zeros(len(program.least)) if multipliers is None else multipliers.copy()
    binding = np.zeros(len(multipliers))
    for r, (least, most, multiplier) in enumerate(
        zip(program.least.tolist(), program.most.tolist(), multipliers.tolist())
    ):
        if least == most or (multiplier and math.isfinite(most if multiplier > 0 else least)):
            binding[r] = 1.0 if least == most or multiplier > 0 else -1.0
        else:
            multipliers[r] = 0
    if len(offsets):
        has_multiplier = (program.costs > 0) | (binding[len(program.rows) :, None] > 0)
        free &= ~(has_multiplier & (offsets == 0)).any(axis=0)
    return ActiveSet(
        x.copy(), free, np.where(offsets < 0, -1.0, 1.0) if len(offsets) else offsets, binding, multipliers
    )


def all_free(program: QuadraticProgram, level: float) -> ActiveSet:
    x, count = np.minimum(np.maximum(program.lower, level), program.upper), len(program.least)
    sides = np.where(x < program.kinks, -1.0, 1.0) if len(program.kinks) else program.kinks
    return ActiveSet(x, program.lower < program.upper, sides, 1.0 * (program.least == program.most), np.zeros(count))
