"""Telling a problem with no solution from a slow one, by solving for a certificate that the check accepts.

Infeasibility: multipliers with Σ Kᵢᵀyᵢ = 0 whose support functions add up to less than 0 (Farkas). That is a positive
lower bound for the constraints alone. Unboundedness: a feasible point, and a direction that meets every constraint
and along which the terms' recession functions add up to less than 0.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.certify.dual_bound import DualBoundSearch
from trisplit.certify.evaluation import oversize, primal_residual
from trisplit.certify.restoration import Restoration
from trisplit.check import claims
from trisplit.check.bounds import Multiplier, primal, rounding_of_rows
from trisplit.engines.augmented_lagrangian import AugmentedLagrangian
from trisplit.engines.step import Step
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.derivatives import Derivative
from trisplit.linalg.linear_maps import LinearMap
from trisplit.model.form import Form, PrimalDual
from trisplit.model.structure import StructuredAtom
from trisplit.solve.driver import Assessment, Termination, drive
from trisplit.solve.options import Options
from trisplit.solve.result import Status
from trisplit.terms.decomposition import recession_atoms
from trisplit.terms.limits import Ramps, origin
from trisplit.terms.parabola import Parabola

_FIRST_REVIEW = 50  # Iterations; each later review waits for twice as many.
_FIRST_ORDER_WAIT = (
    400  # A search costs as much as a second-order engine, so it waits this long for one to have a turn.
)
_PROGRESS = 0.5  # A run whose error has fallen by this much between reviews is left alone.
_UNDER_WAY = 1e-2  # So is one whose error is well below this at the first review.
_GROWTH, _RUNAWAY = 3, 1e10  # Unless x has grown by the first factor. By the second, it is reviewed at once.
_LEAST_STEPS = 100  # That a search for a certificate may take, if they are cheap.
_CHEAP_SWEEP, _DEAR_STEP = 1e-3, 50  # Seconds. Beyond, a step of the search costs about this many iterations.
_NEAR = 1e-7  # A relative primal residual at which a point is worth making feasible.
TOUCHING = 10  # Times the rounding of the rows: sets that are closer may have been meant to touch.
_CLEAR_SLOPE = 1e3  # Times its rounding: a slope along a ray that no cancelling multipliers could account for.
_LARGEST_WITNESS = 1e10  # Times what the constraints ask of x. A larger point meets any rows to their rounding.
_NO_RAY = 1e-12  # Of the longest direction tried.
_FAR = 1e6, 1e9  # In multiples of x: where a function that is known only by its gradient has its slope taken.


@dataclass
class Finding:
    status: Status
    cause: str
    multipliers: Sequence[Multiplier] = ()
    ray: Array | None = None
    x: Array | None = None


class _Search(Termination):
    """The stopping test of an augmented Lagrangian run on a problem derived from the user's. An error of 0 ends it."""

    def __init__(self, atoms: list[StructuredAtom], like: Form, options: Options) -> None:
        self.form, self._options = Form(atoms, like.shape), options
        self.kkt = KKTChoice(self.form, options.clock)
        self._restoration, self._next_restoration = Restoration(self.kkt), _NEAR

    def run(self, x: Array, steps: int) -> bool:
        """Whether it came to an end."""
        atoms = self.form.atoms
        points = [atom.image(x) if atom.smooth else atom.term.prox_at(atom.image(x), 1.0) for atom in atoms]
        start = self.form.with_gradients(PrimalDual(x, points, [np.zeros(atom.shape) for atom in atoms]))
        quiet = dataclasses.replace(self._options, max_iter=steps, callback=None, progress=False, verbose=False)
        run = drive(AugmentedLagrangian(self.kkt, start).steps(), self, quiet)
        if run.interrupted:
            raise KeyboardInterrupt
        return run.assessment is not None and run.assessment.error == 0

    def _feasible_near(self, iterate: PrimalDual) -> Array | None:
        residual = primal_residual(self.form, iterate.x, [atom.image(iterate.x) for atom in self.form.atoms])
        if residual > self._next_restoration:
            return None
        self._next_restoration = max(_PROGRESS * residual, rounding_of_rows(self.form.atoms[0]))
        x, excess = self._restoration.restored(iterate)
        return x if excess <= 1 else None


def _ended(x: Array, has_ended: bool) -> Assessment:
    return Assessment(x, None, None, 0.0 if has_ended else 1.0)


class _ConstraintsAlone(_Search):
    """It ends with a ``point`` or with Farkas' ``multipliers``."""

    def __init__(self, form: Form, options: Options) -> None:
        self._original = form
        super().__init__([b.with_term(b.domain) for b in form.atoms if b.term.constrains], form, options)
        self._bound_search = DualBoundSearch(self.kkt)
        self.point: Array | None = None
        self.multipliers: list[Multiplier] = []

    def assess(self, step: Step, final: bool) -> Assessment:
        iterate = step.iterate
        self.point = self._feasible_near(iterate)
        if self.point is not None and oversize(self.form, self.point) > _LARGEST_WITNESS:
            self.point = None
        if self.point is None:
            self.multipliers = self._certificate(iterate)
        return _ended(iterate.x, self.point is not None or bool(self.multipliers))

    def _rounding(self, x: Array, multipliers: Sequence[Multiplier]) -> float:
        """What the rows' rounding at x is worth to a certificate."""
        atoms, ties = self.form.atoms, self.form.ties
        tied = ties.sizes([atom.image(x) for atom in atoms]) if any(map(ties.covers, range(len(atoms)))) else {}
        sizes = [atom.image_magnitude(x) + tied.get(index, 0.0) for index, atom in enumerate(atoms)]
        return sum(rounding_of_rows(b) * dot(np.abs(each.y), size) for b, each, size in zip(atoms, multipliers, sizes))

    def _certificate(self, iterate: PrimalDual) -> list[Multiplier]:
        misses = sum(dot(y, b.image(iterate.x) - p) for b, y, p in zip(self.form.atoms, iterate.duals, iterate.points))
        if not misses > TOUCHING * self._rounding(iterate.x, [Multiplier(y) for y in iterate.duals]):
            return []
        bound = self._bound_search.bound(iterate, _PROGRESS * misses, True)
        if not bound.value > 0 or not bound.value > TOUCHING * self._rounding(iterate.x, bound.multipliers):
            return []
        # A power of two brings them near 1, and changes no digit.
        factor = 2.0 ** -math.frexp(max(float(np.abs(each.y).max()) for each in bound.multipliers))[1]
        found = (each._replace(y=factor * each.y) for each in bound.multipliers)
        multipliers = [
            next(found) if b.term.constrains else Multiplier(np.zeros(b.shape)) for b in self._original.atoms
        ]
        is_refused = bool(claims.infeasibility(self._original.atoms, multipliers).fault)
        self._bound_search.estimates_rounding &= not is_refused
        return [] if is_refused else multipliers


class _InsideTheBarriers(_Search):
    """A barrier is infinite on the edge of its domain, so this minimises the constraining terms plus ½‖x − start‖²."""

    def __init__(self, form: Form, start: Array, options: Options) -> None:
        self._original, scaling = form, form.column_scaling
        pull = Parabola(1 / (scaling * (norm(start / scaling) or 1.0)) ** 2, start)
        super().__init__(
            [*(b for b in form.atoms if b.term.constrains), StructuredAtom(pull, None, form.shape)], form, options
        )
        self.point: Array | None = None

    def assess(self, step: Step, final: bool) -> Assessment:
        x = self._feasible_near(step.iterate)
        self.point = x if x is not None and primal(self._original.atoms, x, 0.0).is_feasible else None
        return _ended(step.iterate.x, self.point is not None)


class _AtInfinity(_Search):
    """Minimise the recession function plus ½‖d‖². The answer is 0 unless there is a ``ray``."""

    def __init__(self, form: Form, iterate: PrimalDual, options: Options) -> None:
        self._original, self._x, scaling = form, iterate.x, form.column_scaling
        self._known: list[StructuredAtom] = []
        self._opaque: list[StructuredAtom] = []
        modelled = []
        for atom, point in zip(form.atoms, iterate.points):
            if (atoms := recession_atoms(atom)) is None:
                self._opaque.append(atom)
                modelled += _quadratic_model(atom, point)
            else:
                self._known += map(StructuredAtom.of, atoms)
        slopes = norm(Form([*self._known, *modelled], form.shape).costs * scaling) or form.dual_scale(iterate) or 1.0
        pull = StructuredAtom(Parabola(slopes / scaling**2), None, form.shape)
        super().__init__([*self._known, *modelled, pull], form, options)
        self.form.column_scaling = scaling
        self.is_provable = not self._opaque and all(atom.term.has_value for atom in self._known)
        self._longest = 1.0
        self.ray: Array | None = None

    def assess(self, step: Step, final: bool) -> Assessment:
        length = norm(step.iterate.x / self.form.column_scaling)
        self._longest = max(self._longest, length)
        if length <= _NO_RAY * self._longest:
            return _ended(step.iterate.x, True)
        ray = self._feasible_near(step.iterate)
        if ray is not None and ray.any() and self._descends(ray / norm(ray), step.iterate):
            self.ray = ray / norm(ray)
        return _ended(step.iterate.x, self.ray is not None)

    def _descends(self, ray: Array, iterate: PrimalDual) -> bool:
        slope, rounding = claims.slope_at_infinity([atom for atom in self._known if atom.term.has_value], ray)
        # The rest are estimates, for terms that give too little for a proof.
        guesses = [dot(y, atom.image(ray)) for atom, y in zip(self._known, iterate.duals) if not atom.term.has_value]
        scaling = self.form.column_scaling
        stride = (norm(self._x / scaling) + 1) / norm(ray / scaling) * ray
        for atom in self._opaque:
            near, far = (dot(atom.term.gradient_at(atom.image(self._x + k * stride)), atom.image(ray)) for k in _FAR)
            guesses.append(far + abs(far - near))  # A slope that is still rising may yet reach 0.
        rounding += rounding_of_rows(self.form.atoms[-1]) * sum(map(abs, guesses))
        return slope + sum(guesses) < -_CLEAR_SLOPE * rounding


def _quadratic_model(atom: StructuredAtom, point: Array) -> list[StructuredAtom]:
    """A smooth term is taken to be linear along its Hessian's null space, and to rise everywhere else."""
    hessian, slope = Derivative.of(atom.term.hessian_at(point), atom.shape), atom.term.gradient_at(point)
    curved = LinearMap(hessian, hessian, atom.shape, atom.shape).after(atom.K)
    return [atom.with_term(Ramps(slope, slope)), StructuredAtom(origin(), curved, atom.variable, _DIFFERENCED)]


_DIFFERENCED = 1e-8  # The precision of a Hessian that comes from finite differences.


class Diagnosis:
    def __init__(self, form: Form, options: Options, feasible: bool) -> None:
        """An iterate never shows that the problem is ``feasible``, as any miss is small beside one that ran away."""
        self._form, self._options = form, options
        self._feasible = feasible or not any(atom.term.constrains for atom in form.atoms)
        self.bounded, self._second_order_seen = False, options.method is not None
        self._feasible_point: Array | None = None
        self._finding: Finding | None = None
        self._review, self._searches_left = _FIRST_REVIEW, 2
        self._error, self._error_before = math.inf, _UNDER_WAY
        self._size = self._size_before = 0.0
        self._least_size, self._has_run_away, self._ray_is_sought = math.inf, False, False
        self.has_stalled = self._has_been_reviewed = False

    def note(self, assessment: Assessment) -> None:
        """Any error is small beside an x that has run away, so that counts as no progress."""
        size = norm(assessment.x)
        self._size, self._least_size = size, min(self._least_size, size) if size else self._least_size
        self._has_run_away |= size > _RUNAWAY * self._least_size
        self._error = min(self._error, assessment.error)

    def seek_ray(self, iterate: PrimalDual) -> None:
        """Before a bound is believed whose rounding could hide a slope. The next review reports any finding."""
        if not self._ray_is_sought:
            self._ray_is_sought = True
            with contextlib.suppress(NonFiniteError):
                self._finding = self._finding or self._no_solution(iterate, _LEAST_STEPS)

    def seek_contradiction(self, x: Array) -> bool:
        """Before a point is accepted, or after it could not be made feasible. The next review reports any finding."""
        if self._searches_left and not (self._feasible or self._finding):
            self._searches_left -= 1
            with contextlib.suppress(NonFiniteError):
                self._finding = self._infeasible(x, _LEAST_STEPS)
        return self._finding is not None

    def review(self, current: Callable[[], PrimalDual], iteration: int, is_second_order: bool) -> Finding | None:
        self._second_order_seen |= is_second_order
        if self._finding or not (self._second_order_seen or self._has_run_away or iteration >= _FIRST_ORDER_WAIT):
            return self._finding
        has_run_away = self._has_run_away and not self._has_been_reviewed and not (self.bounded and self._feasible)
        if iteration < self._review and not has_run_away:
            return None
        has_grown, self._size_before = self._size > _GROWTH * (self._size_before or math.inf), self._size
        self.has_stalled = self._has_run_away or has_grown or not self._error < _PROGRESS * self._error_before
        self._review, self._error_before = max(2 * iteration, _FIRST_REVIEW), min(self._error, _UNDER_WAY)
        steps = max(_LEAST_STEPS, iteration) if self._form.sweep_cost < _CHEAP_SWEEP else iteration // _DEAR_STEP
        if self.has_stalled and steps and not (self.bounded and self._feasible):
            self._has_been_reviewed = True
            with contextlib.suppress(NonFiniteError):  # The search went where the iterates never would.
                self._finding = self._no_solution(current(), steps)
        return self._finding

    def _no_solution(self, iterate: PrimalDual, steps: int) -> Finding | None:
        finding = None if self._feasible else self._infeasible(iterate.x, steps)
        return finding or (self._unbounded(iterate, steps) if self._feasible and not self.bounded else None)

    def _infeasible(self, x: Array, steps: int) -> Finding | None:
        """Seeks a certificate or a feasible point from 0, and failing both, a certificate from x."""
        finding = self._searched(np.zeros_like(x), steps)
        return finding if finding or self._feasible or not x.any() else self._searched(x, steps)

    def _searched(self, x: Array, steps: int) -> Finding | None:
        search = _ConstraintsAlone(self._form, self._options)
        search.run(x, steps)
        if search.point is not None and not x.any():
            self._feasible, self._feasible_point = True, search.point
        if not search.multipliers:
            return None
        names = " and ".join(repr(atom) for atom, each in zip(self._form.atoms, search.multipliers) if each.y.any())
        cause = f"Infeasible: no point lies in {names}. Relax a constraint; dual(term) is each one's part of the proof"
        return Finding(Status.INFEASIBLE, cause, search.multipliers)

    def _unbounded(self, iterate: PrimalDual, steps: int) -> Finding | None:
        search = _AtInfinity(self._form, iterate, self._options)
        has_ended = search.run(np.zeros(self._form.shape), steps)
        if search.ray is None:
            self.bounded = has_ended
            return None
        x = np.zeros(self._form.shape) if self._feasible_point is None else self._feasible_point
        if self._feasible_point is not None and not primal(self._form.atoms, x, 0.0).is_feasible:
            inside = _InsideTheBarriers(self._form, x, self._options)
            inside.run(x, steps)
            if inside.point is None:
                return None
            x = inside.point
        elif not primal(self._form.atoms, x, 0.0).is_feasible:
            x = iterate.x  # An exponential has overflowed at 0.
            if not primal(self._form.atoms, x, 0.0).is_feasible:
                return None
        cause = (
            "Diverged: the objective is unbounded below (or the inclusion has no zero) along the direction `ray`. "
            "Add a constraint or a penalty"
        )
        if not search.is_provable:
            cause += ". This is no proof: a term lacks its prox or value, so its slope far out is an estimate"
        return Finding(Status.DIVERGED, cause, ray=search.ray, x=x)
