"""The proximal augmented Lagrangian method, with semismooth Newton steps on its inner problem.

    x  ← argmin  Σ envelopeᵢ(Kᵢx + yᵢ/σᵢ) + ‖x − x_old‖²/2γ
    yᵢ ← σᵢ(vᵢ − prox_{fᵢ/σᵢ}(vᵢ)),   vᵢ = Kᵢx + yᵢ/σᵢ

σ is the penalty and γ the proximal parameter. A smooth term stands for its own envelope, so with only smooth terms
this is Newton's method. See Li, Sun and Toh (2018), and Hermans, Themelis and Patrinos (2022).
"""

import itertools
import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.engines.step import Step, second_order_step
from trisplit.kkt.choice import KKTChoice
from trisplit.kkt.solver import KKTSolver
from trisplit.linalg.derivatives import Derivative
from trisplit.linalg.line_search import first_root
from trisplit.model.form import Form, PrimalDual
from trisplit.model.structure import StructuredAtom
from trisplit.terms.function import StepSize

# σ and γ, in multiples of the form's natural penalty and of its inverse.
_FIRST_PENALTY, _MOST_PENALTY, _FIRST_PROXIMAL = 10, 1e12, 100
_GROWTH = 10
_STALLED = 0.25  # A row's σ grows if its primal residual has not fallen to this share.
# γ stays if the proximal term's gradient is this small beside the primal residual. A larger γ would only let x drift.
_MINOR = 1e-2
_LOOSE = 0.1  # An inner problem is solved when its gradient is this small beside that of the proximal term,
_TIGHTENING = 0.1  # or beside the multipliers, by this factor more for each inner problem.
_FADED = 1e-6  # Multipliers that vanish at the solution are counted at this share of their greatest size.
_NOISE = ROUNDING * DOUBLE
_FULL_STEP = 1e-3  # A step this near 1, with no change of the Hessian, has landed on the minimiser.
_DIRECT_ACCURACY, _ITERATIVE_ACCURACY = 1e-4, 1e-2  # Of a direction. Iterating is dear without a factorisation.
_MOST_INNER_STEPS = 100
_PATIENCE, _PROGRESS = 20, 0.7  # Inner problems in which the error does not fall by this factor.


class _Envelope:
    """One atom's part of the inner problem, at the current x."""

    def __init__(self, atom: StructuredAtom, scaling: StepSize, multiplier: Array, natural_penalty: float) -> None:
        self.atom, self.scaling, self.multiplier = atom, scaling, multiplier
        self.penalty: StepSize = _FIRST_PENALTY * natural_penalty / scaling**2
        self._last_residual: Array | float = math.inf
        self._hessian: Derivative | None = None

    def begin_at(self, x: Array) -> None:
        image, self._step = self.atom.image(x), 1 / self.penalty
        self.move_to(image if self.atom.smooth else image + self.multiplier * self._step)

    def at(self, v: Array) -> tuple[Array, Array]:
        """The prox of v, and the envelope's gradient there."""
        if self.atom.smooth:
            return v, self.atom.term.gradient_at(v)
        point = self.atom.term.prox_at(v, self._step)
        return point, self.penalty * (v - point)

    def move_to(self, v: Array) -> None:
        self.v = v
        self.point, self.dual = self.at(v)

    def hessian(self) -> Derivative:
        if self._hessian is None or not self.atom.term.constant_hessian:
            self._hessian = self.atom.hessian(self.v, self.penalty)
        return self._hessian

    def primal_residual(self) -> Array | float:
        """Kx − point, scaled: entry by entry, or as one length."""
        residual = (self.dual - self.multiplier) * self._step / self.scaling
        return np.abs(residual) if self.atom.term.entrywise else norm(residual) / math.sqrt(residual.size)

    def update(self, residual: Array | float, worst: float, rounding: float, natural_penalty: float) -> None:
        """Take the new multiplier, and raise σ on the rows that stall: most on those with the largest residual."""
        stalled = (residual > _STALLED * self._last_residual) & (residual > rounding)
        growth = np.where(stalled, np.maximum(_GROWTH * np.sqrt(residual / (worst or 1.0)), 1), 1)
        natural = natural_penalty / self.scaling**2
        penalty = np.minimum(self.penalty * growth, _MOST_PENALTY * natural)
        if worst < _GROWTH * rounding:  # All that a large σ now does is to magnify the multipliers' rounding.
            penalty = np.minimum(self.penalty, np.maximum(self.penalty / _GROWTH**2, natural))
        self.penalty, self.multiplier = penalty if np.ndim(penalty) else float(penalty), self.dual
        self._last_residual = np.minimum(residual, np.maximum(self._last_residual, _STALLED * worst))


class AugmentedLagrangian:
    """A step's ``iterate`` is a :class:`PrimalDual`."""

    typical_steps = 25

    def __init__(self, kkt: KKTChoice, start: PrimalDual) -> None:
        self._kkt, self._form, self._x = kkt, kkt.form, start.x
        form, natural_penalty = self._form, self._form.natural_penalty(start)
        self.name = self.name_for(form)
        self._envelopes = [
            _Envelope(atom, scaling, dual, natural_penalty)
            for atom, scaling, dual in zip(form.atoms, form.row_scaling, start.duals)
        ]
        self._nonsmooth = [envelope for envelope in self._envelopes if not envelope.atom.smooth]
        self._least_proximal = _FIRST_PROXIMAL if self._nonsmooth else _FIRST_PROXIMAL**2  # Without kinks, be bolder.
        self._proximal = self._least_proximal / natural_penalty

    @staticmethod
    def name_for(form: Form) -> str:
        return "semismooth Newton" if all(atom.smooth for atom in form.atoms) else "augmented Lagrangian"

    @staticmethod
    def supports(form: Form, solver: KKTSolver) -> bool:
        """A term that does not know its second derivative is differenced."""
        return True

    @staticmethod
    def step_cost(form: Form, solver: KKTSolver) -> float:
        return solver.step_cost

    def prox_steps(self, atoms: Sequence[int]) -> StepSize:
        """For each variable, the prox step that matches these atoms' penalties together."""
        total: StepSize = 0.0
        for envelope in (self._envelopes[index] for index in atoms):
            K, penalty = envelope.atom.K, envelope.penalty
            total = total + (penalty if K is None else K.column_squares(penalty).reshape(self._x.shape))
        return 1 / np.where(np.asarray(total) > 0, total, np.max(total) or 1.0)

    def _iterate(self) -> PrimalDual:
        return PrimalDual(self._x, [each.point for each in self._envelopes], [each.dual for each in self._envelopes])

    def _newton_step(self, gradient: Array, regularisation: Array, hessians: list[Derivative]) -> float:
        """Move to the lowest point along Newton's direction. Returns the share of the full step."""
        solver = self._kkt.solver(hessians)
        solver.update(hessians, regularisation)
        direction = solver.solve(-gradient, _DIRECT_ACCURACY if solver.direct else _ITERATIVE_ACCURACY)
        slope = dot(gradient, direction)
        if not -math.inf < slope < 0:
            return 0.0
        changes = [envelope.atom.image(direction) for envelope in self._envelopes]
        curvature, varying = dot(direction, regularisation * direction), []
        for envelope, hessian, change in zip(self._envelopes, hessians, changes):
            if envelope.atom.term.constant_hessian:
                curvature += dot(change, hessian(change))
            else:
                varying.append((envelope, change))

        def slope_at(t: float) -> float:
            return slope + t * curvature + sum(dot(each.at(each.v + t * d)[1] - each.dual, d) for each, d in varying)

        share = first_root(slope_at, slope, kinked=bool(self._nonsmooth))
        self._x = self._x + share * direction
        for envelope, change in zip(self._envelopes, changes):
            envelope.move_to(envelope.v + share * change)
        return share

    def _inner_problem(self, accuracy: float) -> Generator[Step, None, float]:
        """Returns the length of the proximal term's gradient at the minimiser, which is the dual residual."""
        form, scaling, center = self._form, self._form.column_scaling, self._x
        regularisation = 1 / (self._proximal * scaling**2)
        for envelope in self._envelopes:
            envelope.begin_at(center)
        gradient = form.dual_residual(self._iterate().duals)
        hessians = [envelope.hessian() for envelope in self._envelopes]
        for count in itertools.count(1):
            before, share = self._x, self._newton_step(gradient, regularisation, hessians)
            iterate, hessians = self._iterate(), [envelope.hessian() for envelope in self._envelopes]
            proximal_gradient, solver = regularisation * (self._x - center), self._kkt.solver(hessians)
            gradient, dual_residual = (
                form.dual_residual(iterate.duals) + proximal_gradient,
                norm(proximal_gradient * scaling),
            )
            is_solved = (
                (abs(share - 1) < _FULL_STEP and solver.direct and solver.holds(hessians, regularisation))
                or norm(gradient * scaling) <= max(_LOOSE * dual_residual, accuracy * form.dual_scale(iterate))
                or norm((self._x - before) / scaling) <= _NOISE * norm(self._x / scaling)
                or count == _MOST_INNER_STEPS
            )
            yield second_order_step(self, before, self._x, share, iterate, is_solved)
            if is_solved:
                break
        return dual_residual

    def steps(self) -> Iterator[Step]:
        form, accuracy, largest_dual, least_error, waited = self._form, 1.0, 0.0, math.inf, 0
        while waited < _PATIENCE:
            accuracy = max(_TIGHTENING * accuracy, _NOISE)
            dual_residual = yield from self._inner_problem(accuracy)
            iterate, residuals = self._iterate(), [envelope.primal_residual() for envelope in self._nonsmooth]
            primal_scale, dual_scale = form.primal_scale(iterate) or 1.0, form.dual_scale(iterate) or 1.0
            largest_dual = max(largest_dual, dual_scale)
            natural_penalty = max(dual_scale, _FADED * largest_dual) / primal_scale
            primal_residual = max((float(np.max(residual)) for residual in residuals), default=0.0)
            for envelope, residual in zip(self._nonsmooth, residuals):
                envelope.update(residual, primal_residual, 4 * DOUBLE * primal_scale, natural_penalty)
            rounding = DOUBLE * (dual_scale + form.cancelled_scale(iterate))
            if dual_residual > max(_MINOR * primal_residual * natural_penalty, rounding):
                wanted = max(_GROWTH * self._proximal, self._least_proximal / natural_penalty)
                self._proximal = min(
                    wanted, 1 / ((self._kkt.chosen or KKTSolver).least_regularisation * natural_penalty)
                )
            error = max(primal_residual / primal_scale, dual_residual / dual_scale)
            least_error, waited = (error, 0) if error < _PROGRESS * least_error else (least_error, waited + 1)
