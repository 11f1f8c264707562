"""Newton's method on the dual of a program whose curvature is a positive diagonal plus a few factors.

Given prices for the factors and the rows, each variable has a closed form, so the dual has only those few unknowns.
It is concave and piecewise quadratic. With a line search its steps cannot cycle, however many corners they cross.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from trisplit._checks import Array
from trisplit._linalg import DOUBLE
from trisplit.core.clock import Clock
from trisplit.core.curvature import FactoredCurvature
from trisplit.newton.line_search import first_root
from trisplit.newton.support import Program

_MOST_STEPS = 100
_DAMPING = 1e-9  # Of the Hessian that all variables would give if they were free. It keeps redundant rows harmless.
_LANDED = 1e-6  # A step this near Newton's has found the right piece.


class _Dual:
    """The unknowns are the prices of the factors, the rows and the distances, in that order."""

    def __init__(self, curvature: FactoredCurvature, program: Program) -> None:
        self._program, self.factors = program, curvature.loadings.shape[1]
        self._normals, self._reach = np.vstack([curvature.loadings.T, program.rows]), 0.5 / curvature.specific
        exposures, kinks = program.centre @ curvature.loadings, program.kinks
        self._least, self._most = np.append(exposures, program.least), np.append(exposures, program.most)
        self._own = np.append(np.full(self.factors, 0.5), np.zeros(len(program.least)))  # The factors' curvature.
        self._below = np.where(kinks[None] >= kinks[:, None], 1.0, -1.0)  # Just below kink j, kink k pulls this way.
        self._damping = _DAMPING * np.append(self._normals**2 @ self._reach, [self._reach.sum()] * len(kinks))
        self._damping[self._damping == 0] = 1.0

    def _slopes(self, prices: Array) -> tuple[Array, Array]:
        count = len(self._normals)
        return prices[:count] @ self._normals, prices[count:, None]

    def _point(self, slopes: Array, tolls: Array) -> Array:
        program = self._program
        x = alone = program.centre - self._reach * (program.linear + slopes)
        if len(program.kinks):
            pulls = self._reach * (program.costs + tolls)
            x = alone - pulls.sum(axis=0)
            for kink, signs in zip(program.kinks, self._below):
                x = np.maximum(x, np.minimum(kink, alone + (signs * pulls).sum(axis=0)))
        return np.asarray(np.minimum(np.maximum(x, program.lower), program.upper))

    def point(self, prices: Array) -> Array:
        return self._point(*self._slopes(prices))

    def _direction(self, prices: Array, x: Array) -> tuple[Array, Array, float]:
        """Newton's, on the rows that have a price or want one; their limits; and the dual's slope along it."""
        program, offsets = self._program, x - self._program.kinks
        levels = np.append(self._normals @ x, np.abs(offsets).sum(axis=1)) - self._own * prices
        sides = np.where(prices != 0, np.sign(prices), 1.0 * (levels > self._most) - (levels < self._least))
        fixed = self._least == self._most
        active = fixed | (sides != 0)
        limits = np.where(active, np.where(sides > 0, self._most, self._least), 0.0)
        stuck = ((offsets == 0) & (program.costs + prices[len(self._normals) :, None] > 0)).any(axis=0)
        free = np.flatnonzero((program.lower < x) & (x < program.upper) & ~stuck)
        rows = np.vstack([self._normals.take(free, 1), np.sign(offsets.take(free, 1))]) * np.sqrt(self._reach[free])
        hessian, gradient = rows @ rows.T + np.diag(self._own + self._damping), levels - limits
        while True:
            direction = np.zeros(len(prices))
            direction[active] = dposv(hessian[np.ix_(active, active)], gradient[active])[1]
            wrong = (prices == 0) & ~fixed & (direction * sides < 0)
            if not wrong.any():
                return direction, limits, float(direction @ gradient)
            active &= ~wrong

    def step(self, prices: Array) -> tuple[Array, bool]:
        """Better prices, and whether they are as good as these steps will make them."""
        slopes, tolls = self._slopes(prices)
        direction, limits, rise = self._direction(prices, self._point(slopes, tolls))
        if not DOUBLE * self._program.scale / len(slopes) < rise < math.inf:
            return prices, True
        slope_changes, toll_changes = self._slopes(direction)
        to_zero = np.where((self._least < self._most) & (prices * direction < 0), -prices / direction, math.inf)
        longest = min(float(to_zero.min()), 1.0)

        def fall(share: float) -> float:
            t = min(share, 1.0) * longest
            x = self._point(slopes + t * slope_changes, tolls + t * toll_changes)
            gained = slope_changes @ x + np.sum(toll_changes * np.abs(x - self._program.kinks))
            return float(direction @ (limits + self._own * (prices + t * direction)) - gained)

        at_end = fall(1.0)
        length = longest * (1.0 if at_end <= _LANDED * rise else min(first_root(fall, -rise, kinked=False), 1.0))
        landed = longest == 1 and abs(at_end) <= _LANDED * rise
        return np.where(to_zero <= length, 0.0, prices + length * direction), landed or not length


def by_the_dual(
    curvature: FactoredCurvature, program: Program, x: Array, multipliers: Array, clock: Clock
) -> tuple[Array, Array]:
    """From a guess at the point and the multipliers to one that has, as a rule, the right support."""
    dual = _Dual(curvature, program)
    prices, landings = np.append(2 * (x - program.centre) @ curvature.loadings, multipliers), 0
    for _ in range(_MOST_STEPS):
        prices, landed = dual.step(prices)
        landings = landings + 1 if landed else 0
        if landings > 1 or clock.remaining() <= 0:  # After the first, another row may want a price.
            break
    return dual.point(prices), prices[dual.factors :]
