"""Newton's method on the dual of a program whose curvature is a positive diagonal plus a few factors.

Given multipliers for the factors and the rows, each variable has a closed form, so the dual has few unknowns.
It is the semismooth Newton method of Li, Sun and Toh (2018), with the rows' bounds kept as signs.
The dual is concave and piecewise quadratic. With a line search its steps cannot cycle, however many kinks they cross.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dposv

from trisplit._checks import Array
from trisplit._linalg import DOUBLE
from trisplit.engines.step import Step, second_order_step
from trisplit.linalg.clock import Clock
from trisplit.linalg.curvature import Curvature, FactoredCurvature
from trisplit.linalg.line_search import first_root
from trisplit.model.quadratic_program import ActiveSet, QuadraticProgram, active_set_at

_MOST_STEPS = 100
_DAMPING = 1e-9  # Of the Hessian that all variables would give if they were free. It keeps redundant rows harmless.
_LANDED = 1e-6  # A step this near Newton's has found the right piece.


class _Dual:
    """The unknowns are the multipliers of the factors, the rows and the distances, in that order."""

    def __init__(self, curvature: FactoredCurvature, program: QuadraticProgram) -> None:
        self._program, self.factors = program, curvature.loadings.shape[1]
        self._normals, self._inverse_curvature = (
            np.vstack([curvature.loadings.T, program.rows]),
            0.5 / curvature.specific,
        )
        exposures, kinks = program.centre @ curvature.loadings, program.kinks
        self._least, self._most = np.append(exposures, program.least), np.append(exposures, program.most)
        self._own = np.append(np.full(self.factors, 0.5), np.zeros(len(program.least)))  # The factors' curvature.
        self._below = np.where(kinks[None] >= kinks[:, None], 1.0, -1.0)  # Just below kink j, kink k pulls this way.
        self._damping = _DAMPING * np.append(
            self._normals**2 @ self._inverse_curvature, [self._inverse_curvature.sum()] * len(kinks)
        )
        self._damping[self._damping == 0] = 1.0

    def _slopes(self, multipliers: Array) -> tuple[Array, Array]:
        count = len(self._normals)
        return multipliers[:count] @ self._normals, multipliers[count:, None]

    def _point(self, slopes: Array, kink_multipliers: Array) -> Array:
        program = self._program
        x = alone = program.centre - self._inverse_curvature * (program.linear + slopes)
        if len(program.kinks):
            shrinkage = self._inverse_curvature * (program.costs + kink_multipliers)
            x = alone - shrinkage.sum(axis=0)
            for kink, signs in zip(program.kinks, self._below):
                x = np.maximum(x, np.minimum(kink, alone + (signs * shrinkage).sum(axis=0)))
        return np.asarray(np.minimum(np.maximum(x, program.lower), program.upper))

    def point(self, multipliers: Array) -> Array:
        return self._point(*self._slopes(multipliers))

    def _direction(self, multipliers: Array, x: Array) -> tuple[Array, Array, float]:
        """Newton's, on the rows that have a multiplier or want one; their limits; and the dual's slope along it."""
        program, offsets = self._program, x - self._program.kinks
        levels = np.append(self._normals @ x, np.abs(offsets).sum(axis=1)) - self._own * multipliers
        sides = np.where(multipliers != 0, np.sign(multipliers), 1.0 * (levels > self._most) - (levels < self._least))
        fixed = self._least == self._most
        active = fixed | (sides != 0)
        limits = np.where(active, np.where(sides > 0, self._most, self._least), 0.0)
        stuck = ((offsets == 0) & (program.costs + multipliers[len(self._normals) :, None] > 0)).any(axis=0)
        free = np.flatnonzero((program.lower < x) & (x < program.upper) & ~stuck)
        rows = np.vstack([self._normals.take(free, 1), np.sign(offsets.take(free, 1))]) * np.sqrt(
            self._inverse_curvature[free]
        )
        hessian, gradient = rows @ rows.T + np.diag(self._own + self._damping), levels - limits
        while True:
            direction = np.zeros(len(multipliers))
            _, solved, failed = dposv(hessian[np.ix_(active, active)], gradient[active])
            direction[active] = gradient[active] / hessian.diagonal()[active] if failed else solved
            wrong = (multipliers == 0) & ~fixed & (direction * sides < 0)
            if not wrong.any():
                return direction, limits, float(direction @ gradient)
            active &= ~wrong

    def step(self, multipliers: Array) -> tuple[Array, bool]:
        """Better multipliers, and whether they are as good as these steps will make them."""
        slopes, kink_multipliers = self._slopes(multipliers)
        direction, limits, rise = self._direction(multipliers, self._point(slopes, kink_multipliers))
        if not DOUBLE * self._program.scale / len(slopes) < rise < math.inf:
            return multipliers, True
        slope_changes, kink_changes = self._slopes(direction)
        to_zero = np.where(
            (self._least < self._most) & (multipliers * direction < 0), -multipliers / direction, math.inf
        )
        longest = min(float(to_zero.min()), 1.0)

        def fall(share: float) -> float:
            t = min(share, 1.0) * longest
            x = self._point(slopes + t * slope_changes, kink_multipliers + t * kink_changes)
            gained = slope_changes @ x + np.sum(kink_changes * np.abs(x - self._program.kinks))
            return float(direction @ (limits + self._own * (multipliers + t * direction)) - gained)

        at_end = fall(1.0)
        length = longest * (1.0 if at_end <= _LANDED * rise else min(first_root(fall, -rise, kinked=False), 1.0))
        landed = longest == 1 and abs(at_end) <= _LANDED * rise
        return np.where(to_zero <= length, 0.0, multipliers + length * direction), landed or not length


class DualNewton:
    """For factor models. From a guess to one that has, as a rule, the right active set."""

    name = "dual Newton"

    def __init__(self, curvature: Curvature, program: QuadraticProgram, guess: ActiveSet, clock: Clock) -> None:
        assert isinstance(curvature, FactoredCurvature)
        self._curvature, self._program, self._guess, self._clock = curvature, program, guess, clock

    @staticmethod
    def supports(curvature: Curvature) -> bool:
        return (
            isinstance(curvature, FactoredCurvature) and curvature.has_cheap_solves and bool(curvature.specific.all())
        )

    def steps(self) -> Iterator[Step]:
        """All its iterations count as one step, whose ``iterate`` is the new guess."""
        dual, guess, landings = _Dual(self._curvature, self._program), self._guess, 0
        multipliers = np.append(2 * (guess.x - self._program.centre) @ self._curvature.loadings, guess.multipliers)
        for _ in range(_MOST_STEPS):
            multipliers, landed = dual.step(multipliers)
            landings = landings + 1 if landed else 0
            if landings > 1 or self._clock.remaining() <= 0:  # After the first, another row may become active.
                break
        found = active_set_at(self._program, dual.point(multipliers), multipliers[dual.factors :])
        yield second_order_step(self, guess.x, found.x.copy(), 1.0, found, False)
