"""The interior-point iteration: a predictor aims at s∘z = 0, and a corrector at s∘z = μ, by Mehrotra's rule for μ."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, norm
from trisplit.engines.interior_point.balancing import Balancing
from trisplit.engines.interior_point.cones import Direction, gathered
from trisplit.engines.interior_point.equations import NewtonEquations
from trisplit.engines.interior_point.kinds import cones_of
from trisplit.engines.interior_point.regularisation import Regularisation
from trisplit.engines.step import Step, second_order_step
from trisplit.kkt.choice import KKTChoice
from trisplit.kkt.solver import KKTSolver
from trisplit.model.conic import ConicRows
from trisplit.model.form import Form, PrimalDual
from trisplit.terms.function import StepSize

_EQUATIONS_FIRST = 1e3  # How much more the starting fit cares for an equation than for a bound.
_TO_BOUNDARY, _NEARER_BOUNDARY = 0.99, 0.999  # The share of the way there; more once the steps are nearly full.
_TO_CURVED_BOUNDARY = 0.9  # After a short step. A curved cone needs more room, or the next steps jam against it.
_BACK_OFF, _JAMMED = 0.8, 1e-3  # Of a step that rounding has taken outside a cone, and the least worth trying.
_FULL, _SHORT = 0.9, 0.1  # Shares of a step. After a short predictor, its second-order term is not believed.
_HARMLESS = 1e-2  # An error this small, beside the gap or the residual at hand, holds nothing up.
_LAG = 1e-3  # The gap may not fall further below the residuals, or the steps would jam against the boundary.
_MARGIN = 1e-2  # Of tol. A point is tested when it is this accurate, which leaves room to put it on its bounds.
_CURVED_MARGIN = 1.0  # With curved cones the proof is easiest early, while the multipliers are well inside.
_NO_VALUE = 1e-6  # Of the two scales' product: what stands in for an objective of 0.
_CANCELLED = 1e-3  # Of what cancels inside a gradient: the scale that stands in when the gradient itself vanishes.
_RETRIES = 4  # Of a factorisation, with more regularisation each time.
_PATIENCE, _PROGRESS = 10, 0.9  # Steps in which no residual falls by this factor.
_CURVED_PATIENCE = 4
_MOST_UNBALANCED = 2  # Tests at which the multipliers could not be balanced. No later step would do better.
_JAMS, _DEEPER, _RESTARTS = 3, 1e3, 2  # After so many short steps in a row, curved cones start again further inside.
_NEARLY_FEASIBLE = 1e-6  # Short steps at such residuals are no longer the fault of the start.
_FEASIBLE = 1e-12, 1e-8  # The primal and dual residuals of a run that has found its optimum,
_NEAR_THE_OPTIMUM = 1e-3  # and the share of the objective that they could still change.
_DIVERGING = 1e4  # A duality gap that has grown this much belongs to a problem with no solution.
_SOLVED = 1e-20  # A relative duality gap at which nothing more can change.


class _NewtonStep(NamedTuple):
    x: Array
    z: Array
    cones: list[Direction]
    primal_limit: float  # The share of the step at which a slack reaches its boundary,
    dual_limit: float  # and a multiplier.

    @property
    def share(self) -> float:
        return min(self.primal_limit, self.dual_limit, 1.0)


class _Residuals(NamedTuple):
    primal: float  # Beside the primal scale, the size of x;
    dual: float  # beside the dual scale, the size of the multipliers;
    gap: float  # and the duality gap beside their product.
    primal_scale: float
    dual_scale: float


def _mean_size(values: Array) -> float:
    return float(np.abs(values).sum()) / max(values.size, 1)


class InteriorPoint:
    """A step's ``iterate`` is a :class:`PrimalDual`. ``best`` is the one with the least residuals so far."""

    name = "interior point"
    typical_steps = 25

    def __init__(self, kkt: KKTChoice, start: PrimalDual, tol: float, constant: float = 0.0) -> None:
        """``constant`` is what the form leaves out of the objective, which ``tol`` is relative to."""
        self._kkt, self._form, self._tol, self._x, self.best = kkt, kkt.form, tol, start.x, start
        self._rows, self._constant = ConicRows(self._form), constant
        self._cones, self._equations = cones_of(self._rows, self._form), NewtonEquations(kkt, self._rows, start)
        # Least-squares fits have diagonal weights, which are far cheaper than those of curved cones.
        self._is_curved = bool(self._rows.cones)
        self._fits = (
            NewtonEquations(KKTChoice(self._form, kkt.clock), self._rows, start) if self._is_curved else self._equations
        )
        self._natural_penalty, self._regularisation = self._form.natural_penalty(start), Regularisation()
        self._on_columns, self._on_rows = self._form.column_scaling**-2, self._rows.scaling**2
        self._largest, self._short_steps = 0.0, 0
        self.is_solved = False  # Whether a program with curved cones has come near its optimum, proved or not.

    def solver(self) -> KKTSolver:
        """The one that its steps would use. Choosing it takes only the pattern of the scaling."""
        rows = self._rows
        for cone in self._cones if self._kkt.chosen is None else ():
            cone.start(0 * rows.scaling[cone.rows], 0 * rows.scaling[cone.rows], rows.scaling[cone.rows], 1.0, 1.0)
        return self._kkt.chosen or self._kkt.solver(self._equations.weights_of_cones(self._cones, self._on_rows))

    @staticmethod
    def supports(form: Form, solver: KKTSolver) -> bool:
        """Its equations are too ill-conditioned for conjugate gradients."""
        return form.is_quadratic_program and solver.direct

    @staticmethod
    def step_cost(form: Form, solver: KKTSolver) -> float:
        return solver.step_cost

    def prox_steps(self, atoms: Sequence[int]) -> StepSize:
        """The prox step that tells an active bound from a slack one."""
        return np.asarray(1 / (self._natural_penalty * self._on_columns))

    def _start(self, depth: float) -> None:
        """From least-squares fits of x to every row and of the multipliers to the gradient, moved well inside."""
        rows, equations, form = self._rows, self._fits, self._form
        weights, z = self._natural_penalty / self._on_rows, np.zeros(rows.size)
        weights[rows.equations] *= _EQUATIONS_FIRST
        z[rows.kinks] = rows.caps / 2
        on_columns = self._regularisation.primal * self._natural_penalty * self._on_columns
        equations.factorise(equations.weights_of_atoms(weights), weights.__mul__, on_columns)
        self._x = self._x + equations.solve(weights * rows.excess(rows.images(self._x)), np.zeros(self._x.shape))[0]
        here = equations.at(self._x, z)
        s, z = -here.excess, equations.solve(np.zeros(rows.size), here.dual_residual)[1]
        self._least_dual_scale = _CANCELLED * form.cancelled_scale(here.iterate)
        primal_scale = _mean_size((s / rows.scaling)[rows.equations.stop :])
        primal_scale = primal_scale or _mean_size(self._x / form.column_scaling) or 1.0
        dual_scale = max(_mean_size(z * rows.scaling), here.gradient_scale / math.sqrt(self._x.size))
        dual_scale = dual_scale or self._natural_penalty * primal_scale
        for cone in self._cones:
            cone.start(s[cone.rows], z[cone.rows], rows.scaling[cone.rows], depth * primal_scale, depth * dual_scale)

    def _newton_step(self, targets: Sequence[Array | float], accuracy: float) -> _NewtonStep:
        excess = self._here.excess
        pull = gathered([cone.pull(excess[cone.rows], target) for cone, target in zip(self._cones, targets)])
        x, z, change = self._equations.solve(pull, self._here.dual_residual, accuracy)
        cones = [cone.direction(z[cone.rows], change[cone.rows], target) for cone, target in zip(self._cones, targets)]
        primal_limit = min((each.primal_limit for each in cones), default=math.inf)
        return _NewtonStep(x, z, cones, primal_limit, min((each.dual_limit for each in cones), default=math.inf))

    def _targets(self, predictor: _NewtonStep, residuals: _Residuals) -> list[Array | float]:
        scale, pairs = residuals.primal_scale * residuals.dual_scale, list(zip(self._cones, predictor.cones))
        shares = min(predictor.primal_limit, 1), min(predictor.dual_limit, 1)
        ahead = sum(cone.complementarity(direction, *shares) for cone, direction in pairs) / scale
        floor = min(_LAG * max(residuals.primal, residuals.dual), residuals.gap / 2)
        # After a short predictor, curved cones need more centring than Mehrotra's cube gives (as in SDPT3).
        power = max(1.0, 3 * predictor.share**2) if self._is_curved else 3
        mu = (
            max(abs(ahead / residuals.gap) ** power * residuals.gap, floor)
            * scale
            / sum(cone.degree for cone in self._cones)
        )
        trust = 1.0 if predictor.share > _SHORT else predictor.share**2
        return [cone.target(direction, mu, trust) for cone, direction in pairs]

    def _step(self, residuals: _Residuals) -> float | None:
        """Returns the share of the full step that x took; ``None`` if rounding allows no step."""
        equations, regularisation, dual_scale = self._equations, self._regularisation, residuals.dual_scale
        self._natural_penalty = dual_scale / residuals.primal_scale
        harmless, flat = max(_HARMLESS * residuals.gap, DOUBLE), self._rows.polyhedral
        accuracy = max(_HARMLESS * residuals.dual, harmless, 4 * DOUBLE) * dual_scale
        for _ in range(_RETRIES):
            on_rows = regularisation.dual / self._natural_penalty * self._on_rows[flat]
            on_columns = regularisation.primal * self._natural_penalty * self._on_columns
            equations.factorise_for(self._cones, on_rows, on_columns)
            # The predictor only sets the target, so it is refined only if the last step had to be.
            is_refined = equations.needed_refining or not residuals.gap
            step = self._newton_step([0.0] * len(self._cones), accuracy if is_refined else math.inf)
            step = self._newton_step(self._targets(step, residuals), accuracy) if residuals.gap else step
            if equations.error < max(accuracy / _HARMLESS, ROUNDING**2 * DOUBLE * dual_scale):
                break
            if not flat.stop:  # There is then only x to hold back, and that would not mend the equations.
                break
            regularisation.strengthen(residuals.primal, residuals.dual)
        primal_left = norm(on_rows * step.z[flat] / self._rows.scaling[flat]) / residuals.primal_scale
        dual_left = norm(on_columns * step.x * self._form.column_scaling) / dual_scale
        regularisation.relax(
            primal_left * (primal_left > max(_SHORT * residuals.primal, harmless)),
            dual_left * (dual_left > max(_SHORT * residuals.dual, harmless)),
        )
        share = _TO_BOUNDARY if step.share < _FULL else _NEARER_BOUNDARY
        if self._is_curved:
            share = _TO_CURVED_BOUNDARY + (_TO_BOUNDARY - _TO_CURVED_BOUNDARY) * step.share
        primal, dual = min(share * step.primal_limit, 1.0), min(share * step.dual_limit, 1.0)
        while not all(cone.admits(direction, primal, dual) for cone, direction in zip(self._cones, step.cones)):
            primal, dual = _BACK_OFF * primal, _BACK_OFF * dual
            if not max(primal, dual) > _JAMMED:
                return None
        self._x = self._x + primal * step.x
        self._short_steps = self._short_steps + 1 if max(primal, dual) < _SHORT else 0
        for cone, direction in zip(self._cones, step.cones):
            cone.move(direction, primal, dual)
        return primal

    def _residuals(self) -> _Residuals:
        z, scaling = gathered([cone.multipliers() for cone in self._cones]), self._form.column_scaling
        self._here = here = self._equations.at(self._x, z)
        primal_scale = norm(self._x / scaling) or 1.0
        dual_scale = max(norm(z * self._rows.scaling), here.gradient_scale, self._least_dual_scale) or 1.0
        primal = norm((here.excess + gathered([cone.slacks() for cone in self._cones])) / self._rows.scaling)
        gap = sum(cone.complementarity() for cone in self._cones) / primal_scale / dual_scale
        return _Residuals(
            primal / primal_scale, norm(here.dual_residual * scaling) / dual_scale, gap, primal_scale, dual_scale
        )

    def _is_worth_testing(self, residuals: _Residuals) -> bool:
        wanted, self._largest = (
            (_CURVED_MARGIN if self._is_curved else _MARGIN) * self._tol,
            max(self._largest, residuals.primal_scale),
        )
        if residuals.primal_scale < DOUBLE * self._largest:  # The answer is 0, which no residual is ever small beside.
            return True
        if max(residuals[:3]) > wanted:
            return False
        return residuals.gap <= wanted * (self._relative_value(residuals) + _NO_VALUE)

    def _relative_value(self, residuals: _Residuals) -> float:
        """The objective, beside the product of the two scales."""
        atoms = zip(self._form.atoms, self._here.iterate.points)
        value = self._constant + sum(atom.term.value_at(point) for atom, point in atoms if not atom.term.indicator)
        return abs(value) / residuals.dual_scale / residuals.primal_scale

    def _is_near_the_optimum(self, residuals: _Residuals) -> bool:
        """Iterates that run off have small residuals too, but not beside the objective."""
        worst = max(residuals[:3])
        is_feasible = residuals.primal < _FEASIBLE[0] and residuals.dual < _FEASIBLE[1]
        return is_feasible and worst < _NEAR_THE_OPTIMUM * self._relative_value(residuals)

    def steps(self) -> Iterator[Step]:
        start = self._x, self._natural_penalty
        for restarts in range(_RESTARTS + 1):
            (self._x, self._natural_penalty), self._regularisation = start, Regularisation()
            self._start(_DEEPER**restarts)
            if not (yield from self._from_one_start()):
                return

    def _from_one_start(self) -> Generator[Step, None, bool]:
        """Returns whether the steps jammed, far from feasibility."""
        share: float | None = 1.0
        before, lowest, least = self._x, [math.inf] * 3, math.inf
        waited = unbalanced = self._short_steps = 0
        while share is not None:
            residuals = self._residuals()
            worst, scale = max(residuals[:3]), residuals.primal_scale * residuals.dual_scale
            if not (sum(residuals) < math.inf and residuals.gap * scale <= _DIVERGING * least):
                return False
            if worst * scale < least:
                self.best, least = self._here.iterate, worst * scale
            fallen = [ROUNDING * DOUBLE < now < _PROGRESS * low for now, low in zip(residuals, lowest)]
            lowest = [now if fell else low for now, low, fell in zip(residuals, lowest, fallen)]
            waited = 0 if any(fallen) else waited + 1
            iterate, is_worth_testing = self._here.iterate, self._is_worth_testing(residuals)
            if is_worth_testing and self._is_curved:
                balancing = Balancing(self._equations, self._fits)
                iterate, is_inside = balancing.balanced(self._cones, self._here, self._natural_penalty)
                unbalanced += not is_inside
            self.is_solved |= self._is_curved and self._is_near_the_optimum(residuals)
            yield second_order_step(self, before, self._x, share, iterate, is_worth_testing)
            has_stalled = waited > (_CURVED_PATIENCE if self._is_curved else _PATIENCE)
            if has_stalled or (self._is_curved and self._short_steps >= _JAMS):
                return self._is_curved and max(residuals.primal, residuals.dual) > _NEARLY_FEASIBLE
            if unbalanced >= _MOST_UNBALANCED or worst < 4 * DOUBLE or 0 < residuals.gap < _SOLVED:
                return False
            before, share = self._x, self._step(residuals)
        return False
