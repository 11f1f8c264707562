"""One portfolio problem on the splitting core, in centred and equilibrated form."""

import functools
import math

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled
from trisplit._linalg import DOUBLE, dot, norm
from trisplit.core.function import Function, Step
from trisplit.core.linear_maps import LinearMap, largest_eigenvalue
from trisplit.methods.formulation import Piece, Roles, formulate
from trisplit.methods.splitting import Start, State
from trisplit.problems.portfolio.certificate import certify
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.risk import Risk
from trisplit.problems.portfolio.support import Support, finish
from trisplit.solver.driver import Judge, Run, Verdict, drive
from trisplit.solver.options import Options
from trisplit.terms.base import is_close
from trisplit.terms.thresholds import prox_with_budget

_FIRST_WORKING_SET = 400
SPLIT = "g = bounds, budget and turnover cost\nf = target and group limits\nh = risk, centred on the budget"


class _Budget(Function):
    """The bounds, the budget and the turnover cost, in the variable u = w/unit."""

    constrains = True

    def __init__(self, limits: Limits, unit: Array) -> None:
        self.unit, self.charge = unit, limits.cost * unit
        self.lower, self.upper, self.holdings = (limits.lower / unit, limits.upper / unit, limits.holdings / unit)
        self._normal = unit / dot(unit, unit)

    def along_budget(self, vector: Array) -> Array:
        """The part of a vector that lies in the plane Σw = 0."""
        return np.asarray(vector - vector.dot(self.unit) * self._normal)

    def value_at(self, x: Array) -> float:
        return dot(self.charge, np.abs(x - self.holdings))

    def prox_at(self, v: Array, step: Step) -> Array:
        return prox_with_budget(v, self.unit, 1.0, self.lower, self.upper, self.holdings, step * self.charge)


class _CentredRisk(Function):
    """wᵀCw. Across the budget plane its curvature is large and irrelevant, so the gradient leaves that out."""

    smooth = True

    def __init__(self, risk: Risk, budget: _Budget) -> None:
        self._risk, self._budget, self._twice_unit = risk, budget, 2 * budget.unit

    @functools.cached_property
    def lipschitz(self) -> float:
        return largest_eigenvalue(lambda u: self.gradient_at(self._budget.along_budget(u)), self._twice_unit.shape)

    def strong_convexity(self) -> float:
        values = self._risk.spectrum()[0]
        return 2 * max(float(values.min()), 0.0) if len(values) == len(self._twice_unit) else 0.0

    def value_at(self, x: Array) -> float:
        w = x * self._budget.unit
        return dot(w, self._risk.times(w))

    def gradient_at(self, x: Array) -> Array:
        return self._budget.along_budget(self._twice_unit * self._risk.times(x * self._budget.unit))

    def first_step(self, x: Array) -> float:
        """From two power iterations, which fall short of L; the method backtracks if they fall too short."""
        direction = self.gradient_at(x)
        for _ in range(2):
            length, direction = norm(direction), self.gradient_at(direction)
        return (
            1.2 * length / norm(direction)
            if norm(direction) > 1e-9 * self._risk.scale * length
            else 1 / self._risk.scale
        )


class _Rows(Function):
    """least ≤ row·u ≤ most for one unit row; or least ≤ u ≤ most, where a linear map comes first."""

    indicator = constrains = True

    def __init__(self, least: Array, most: Array, row: Array | None) -> None:
        self._least, self._most, self._row = least, most, row

    def value_at(self, x: Array) -> float:
        return 0.0 if is_close(x, self.prox_at(x, 1.0)) else math.inf

    def prox_at(self, v: Array, step: Step) -> Array:
        if self._row is None:
            return np.clip(v, self._least, self._most)
        level = dot(self._row, v)
        excess = level - min(max(level, self._least[0]), self._most[0])
        return v - excess * self._row if excess else v


@compiled
def _centred_rows(rows: Array, least: Array, most: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
    """The rows after the budget's, as unit vectors in its plane, with their lengths there and their limits."""
    count = len(rows) - 1
    centred, figures = np.zeros((count, len(unit))), np.empty((3, count))
    for r in range(count):
        offset, total, length = 0.0, 0.0, 0.0
        for i in range(len(unit)):
            offset += rows[r + 1, i] * unit[i] ** 2
            total += unit[i] ** 2
        offset /= total
        for i in range(len(unit)):
            length += ((rows[r + 1, i] - offset) * unit[i]) ** 2
        # A row that is constant on the plane was checked with the limits, and is left out.
        figures[0, r], figures[1, r], figures[2, r] = np.inf, -np.inf, np.inf
        if length > 1e-24:
            figures[0, r] = length = np.sqrt(length)
            figures[1, r], figures[2, r] = (least[r + 1] - offset) / length, (most[r + 1] - offset) / length
            for i in range(len(unit)):
                centred[r, i] = (rows[r + 1, i] - offset) * unit[i] / length
    return centred, figures[0], figures[1], figures[2]


class _Problem(Judge):
    first_look = 3

    def __init__(self, risk: Risk, limits: Limits, options: Options) -> None:
        self._risk, self._limits, self._tol = risk, limits, options.tol
        size = len(risk.diagonal)
        unit = np.ones(size)
        if options.method is None:  # Powers of two, so that bounds survive the round trip exactly.
            unit = np.exp2(np.rint(-0.5 * np.log2(np.maximum(risk.diagonal / risk.scale, 1e-3))))
        self._budget = _Budget(limits, unit)
        self._centred = _CentredRisk(risk, self._budget)
        roles = Roles(self._pieces(), Piece(self._budget), self._centred, (size,))
        self.formulation = formulate(roles, DOUBLE)
        self.formulation.operators.reveal = lambda u: u[:size] * unit
        self._looks, self._out_of_time = 0, options.out_of_time

    def _pieces(self) -> list[Piece]:
        limits, unit = self._limits, self._budget.unit
        if len(limits.rows) == 1:
            return []
        rows, self._lengths, least, most = _centred_rows(limits.rows, limits.least, limits.most, unit)
        self._rows = rows
        if len(rows) == 1:
            return [Piece(_Rows(least, most, rows[0]))]
        K = LinearMap(lambda u: rows @ u, lambda y: y @ rows, unit.shape, least.shape)
        return [Piece(_Rows(least, most, None), K)]

    def start(self, weights: Array | None) -> Start:
        unit = self._budget.unit
        x = self._budget._normal if weights is None else weights / unit
        self.formulation.operators.step = self._centred.first_step(x)
        return Start(self.formulation.embed(x))

    def _guess(self, state: State) -> Support:
        limits, w = self._limits, state.operators.reveal(state.x)
        side = np.sign(w - limits.holdings) * ((limits.lower < w) & (w < limits.upper))
        multipliers = np.zeros(len(limits.rows))
        if len(multipliers) > 1:
            dual = self.formulation.evidence_for_f(state)[0].dual
            multipliers[1:] = (self._rows @ dual if len(self._rows) == 1 else dual) / self._lengths
            multipliers[np.abs(multipliers) < 1e-13 * self._risk.scale] = 0
        return Support(w, side, np.where(limits.least == limits.most, 1.0, np.sign(multipliers)), multipliers)

    def _working_set(self, guess: Support) -> Support:
        """Early iterates hold nearly every asset, and the optimum few. Begin with the largest holdings."""
        limits, most = self._limits, _FIRST_WORKING_SET * self._looks**2
        if len(guess.side) < 2 * most or limits.lower.any() or limits.cost.any() or self._risk.has_cheap_solves:
            return guess
        guess, above_floor = guess.copy(), np.where(guess.side != 0, guess.weights, -np.inf)
        dropped = np.argsort(-above_floor)[most:]
        dropped = dropped[guess.side[dropped] != 0]
        guess.weights[dropped] = guess.side[dropped] = 0
        return guess

    def assess(self, state: State, final: bool) -> Verdict:
        self._looks += 1
        guess = self._guess(state)
        # A run cut short before its first look reports its own iterate.
        support = (
            None
            if final
            else finish(
                self._risk, self._limits, self._working_set(guess), min(20 + 20 * self._looks, 300), self._out_of_time
            )
        )
        support = support or self._repaired(guess)
        verdict = certify(self._risk, self._limits, support.weights, support.multipliers, self._tol)
        verdict.details = support
        return verdict

    @functools.cached_property
    def _anchor(self) -> Array:
        return self._limits.roomiest()

    def _repaired(self, guess: Support) -> Support:
        """The iterate, moved towards a feasible portfolio until it meets the rows, with a price for the budget."""
        limits, w = self._limits, guess.weights
        levels = limits.rows @ w
        excess = levels - np.clip(levels, limits.least - 1e-14, limits.most + 1e-14)
        if excess[1:].any():
            share = np.nan_to_num(excess / (levels - limits.rows @ self._anchor))[1:]
            w = np.clip(w + min(np.abs(share).max(), 1.0) * (self._anchor - w), limits.lower, limits.upper)
        slopes = 2 * self._risk.times(w) + guess.multipliers @ limits.rows + guess.side * limits.cost
        guess.multipliers[0] = -np.median(slopes[guess.side != 0] if guess.side.any() else slopes)
        return Support(w, guess.side, guess.binding, guess.multipliers)


def solve_portfolio(risk: Risk, limits: Limits, options: Options, weights: Array | None) -> Run:
    """A run whose verdict is always there, with a feasible portfolio and its :class:`Support`."""
    problem = _Problem(risk, limits, options)
    run = drive(options.rule.states(problem.formulation.operators, problem.start(weights)), problem, options)
    if run.verdict is None:
        size, rows = len(limits.lower), len(limits.rows)
        fallback = Support(limits.roomiest(), np.zeros(size), np.zeros(rows), np.zeros(rows))
        run.verdict = certify(risk, limits, fallback.weights, fallback.multipliers, options.tol)
        run.verdict.details = fallback
    return run
