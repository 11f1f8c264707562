"""A quadratic goal as f + g + h, centred on the budget and equilibrated."""

import functools
import math

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, dot, norm
from trisplit.engines.active_set.pivots import CONFLICT, REGULARISATION
from trisplit.engines.splitting.formulation import formulate
from trisplit.engines.splitting.map import Start, State
from trisplit.linalg.curvature import Curvature
from trisplit.linalg.linear_maps import LinearMap, largest_eigenvalue, scaling
from trisplit.model.quadratic_program import ActiveSet, QuadraticProgram, active_set_at
from trisplit.model.roles import Roles
from trisplit.terms.atom import ProxTerm
from trisplit.terms.base import is_close
from trisplit.terms.function import Function, StepSize
from trisplit.terms.sets import L1Ball
from trisplit.terms.thresholds import prox_with_budget

ROLES = "g = bounds, budget and turnover cost\nf = target and other limits\nh = risk, centred on the budget"
_LEAST_VARIANCE = 1e-3  # Of the mean. A quieter asset, such as cash, is stretched no further.
_FIRST_STEP = 1.2  # γL, for the L of two power iterations. The method backtracks if they fall too short.
_FLAT = 1e-9  # Of the scale: a curvature that is only rounding.


class _Budget(Function):
    """The bounds, the budget and the turnover cost, in the variable u = w/unit."""

    constrains = True

    def __init__(self, program: QuadraticProgram, unit: Array) -> None:
        self.unit, self.normal, self._budget = unit, unit / dot(unit, unit), float(program.least[0])
        self._lower, self._upper = program.lower / unit, program.upper / unit
        self._holdings = self._charge = np.zeros(len(unit))
        if len(program.kinks):  # Only the last distance has a cost.
            self._holdings, self._charge = program.kinks[-1] / unit, program.costs[-1] * unit

    def along_budget(self, vector: Array) -> Array:
        """The part of a vector that lies in the plane Σw = 0."""
        return np.asarray(vector - vector.dot(self.unit) * self.normal)

    def value_at(self, x: Array) -> float:
        return dot(self._charge, np.abs(x - self._holdings))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return prox_with_budget(
            v, self.unit, self._budget, self._lower, self._upper, self._holdings, step * self._charge
        )


class _CentredRisk(Function):
    """The smooth part. Across the budget plane its curvature is large and irrelevant, so the gradient omits that."""

    smooth = True

    def __init__(self, curvature: Curvature, program: QuadraticProgram, budget: _Budget) -> None:
        self._curvature, self._program, self._budget, self._unit = curvature, program, budget, budget.unit

    def _hessian_times(self, u: Array) -> Array:
        return self._budget.along_budget(2 * self._unit * self._curvature.times(u * self._unit))

    @functools.cached_property
    def lipschitz(self) -> float:
        return largest_eigenvalue(lambda u: self._hessian_times(self._budget.along_budget(u)), self._unit.shape)

    def strong_convexity(self) -> float:
        values = self._curvature.spectrum()[0]
        return 2 * max(float(values.min()), 0.0) if len(values) == len(self._unit) else 0.0

    def value_at(self, x: Array) -> float:
        w = x * self._unit
        return dot(w - self._program.centre, self._curvature.times(w - self._program.centre)) + dot(
            self._program.linear, w
        )

    def gradient_at(self, x: Array) -> Array:
        gradient = 2 * self._curvature.times(x * self._unit - self._program.centre) + self._program.linear
        return self._budget.along_budget(self._unit * gradient)

    def first_step(self, x: Array) -> float:
        direction, scale = self.gradient_at(x), self._curvature.scale
        for _ in range(2):
            length, direction = norm(direction), self._hessian_times(direction)
        return _FIRST_STEP * length / norm(direction) if norm(direction) > _FLAT * scale * length else 1 / scale


class _Rows(Function):
    """least ≤ row·u ≤ most for one unit row; or least ≤ u ≤ most, where a linear map comes first."""

    indicator = constrains = True

    def __init__(self, least: Array, most: Array, row: Array | None) -> None:
        self._least, self._most, self._row = least, most, row

    def value_at(self, x: Array) -> float:
        return 0.0 if is_close(x, self.prox_at(x, 1.0)) else math.inf

    def prox_at(self, v: Array, step: StepSize) -> Array:
        if self._row is None:
            return np.clip(v, self._least, self._most)
        level = dot(self._row, v)
        excess = level - min(max(level, self._least[0]), self._most[0])
        return v - excess * self._row if excess else v


class Centred:
    def __init__(self, curvature: Curvature, program: QuadraticProgram, equilibrate: bool) -> None:
        self._program, size = program, len(program.lower)
        unit = np.ones(size)
        if equilibrate:  # Powers of two, so that bounds survive the round trip exactly.
            unit = np.exp2(np.rint(-0.5 * np.log2(np.maximum(curvature.diagonal / curvature.scale, _LEAST_VARIANCE))))
        self._budget = _Budget(program, unit)
        self._risk = _CentredRisk(curvature, program, self._budget)
        self._capped = np.flatnonzero(program.most[len(program.rows) :] < math.inf)
        balls = [
            ProxTerm(L1Ball(program.most[len(program.rows) + k]).shift(program.kinks[k]), scaling(unit))
            for k in self._capped
        ]
        self.formulation = formulate(
            Roles(self._row_pieces() + balls, ProxTerm(self._budget), self._risk, (size,)), DOUBLE
        )
        self.operators = self.formulation.operators
        self.operators.unscale = lambda u: u[:size] * unit

    def _row_pieces(self) -> list[ProxTerm]:
        """The rows after the budget's, as unit vectors in its plane. One that is constant there is left out."""
        program, unit, count = self._program, self._budget.unit, len(self._program.rows)
        if count == 1:
            return []
        offsets = program.rows[1:] @ (unit * self._budget.normal)
        rows = (program.rows[1:] - offsets[:, None]) * unit
        lengths = np.linalg.norm(rows, axis=1)
        varies, offsets = lengths > CONFLICT, offsets * program.least[0]
        self._lengths = lengths = np.where(varies, lengths, 1.0)
        self._rows = rows = rows * (varies / lengths)[:, None]
        least = np.where(varies, (program.least[1:count] - offsets) / lengths, -math.inf)
        most = np.where(varies, (program.most[1:count] - offsets) / lengths, math.inf)
        if count == 2:
            return [ProxTerm(_Rows(least, most, rows[0]))]
        return [
            ProxTerm(
                _Rows(least, most, None), LinearMap(lambda u: rows @ u, lambda y: y @ rows, unit.shape, least.shape)
            )
        ]

    def start(self, weights: Array | None) -> Start:
        x = self._program.least[0] * self._budget.normal if weights is None else weights / self._budget.unit
        self.operators.step = self._risk.first_step(x)
        return Start(self.formulation.embed(x))

    def guess(self, state: State) -> ActiveSet:
        """What binds, by this state of the splitting."""
        program, count = self._program, len(self._program.rows)
        duals = [subgradients.dual for subgradients in self.formulation.subgradients_of_f(state)]
        multipliers = np.zeros(len(program.least))
        if count > 1:
            multipliers[1:count] = (self._rows @ duals.pop(0) if count == 2 else duals.pop(0)) / self._lengths
        multipliers[count + self._capped] = [np.abs(dual).max() for dual in duals]
        multipliers[np.abs(multipliers) < REGULARISATION * program.scale] = 0
        return active_set_at(program, self.operators.unscale(state.x), multipliers)
