"""Telling a problem with no solution from a slow one, by solving for a certificate and checking it.

Infeasibility: multipliers with Σ Kᵢᵀyᵢ = 0 whose support functions add up to less than 0 (Farkas). That is a positive
lower bound for the constraints alone. Unboundedness: a feasible point, and a direction that meets every constraint
and along which the terms' slopes at infinity add up to less than 0.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import ROUNDING, dot, norm
from trisplit.core.derivatives import Derivative
from trisplit.core.linear_maps import LinearMap
from trisplit.methods.splitting import State
from trisplit.newton.block import Block
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import Newton
from trisplit.solver.bound import Bound, Bounder
from trisplit.solver.driver import Judge, Run, Verdict, drive
from trisplit.solver.feasibility import FEASIBILITY, noise, shortfall
from trisplit.solver.limits import Domain, Recession
from trisplit.solver.options import Options
from trisplit.solver.result import Status
from trisplit.terms.base import VANISHING_STEP
from trisplit.terms.calculus import Parabola
from trisplit.terms.sets import Box

_FARKAS_MARGIN = 1e6  # No point this many times the size of x may slip through the rounding of a certificate.
_FIRST_REVIEW = 50  # Iterations; each later review waits for twice as many.
_WITHOUT_FINISH = 400  # A search costs as much as the finish, so it waits this long for the finish to have a turn.
_PROGRESS = 0.5  # A run whose error has fallen by this much between reviews is left alone.
_LEAST_STEPS = 100  # That a search for a certificate may take, if they are cheap.
_CHEAP_SWEEP, _DEAR_STEP = 1e-3, 50  # Seconds. Beyond, a step of the search costs about this many iterations.
_CLEAR = 1e-9  # A slope this small, beside the slopes that it is the sum of, may be rounding.
_FAR = 1e6, 1e9  # In multiples of x: where a function that is known only by its gradient has its slope taken.


@dataclass
class Finding:
    status: Status
    cause: str
    duals: list[Array] | None = None
    ray: Array | None = None
    x: Array | None = None


class _Search(Judge):
    """Judges a Newton run on a problem derived from the user's. An error of 0 ends it, with any finding as details."""

    def __init__(self, blocks: list[Block], like: Form, options: Options) -> None:
        self.form, self._options = Form(blocks, like.shape), options
        self.algebra = Algebra(self.form, options.clock)

    def run(self, start: Pairs, steps: int) -> Run:
        quiet = dataclasses.replace(self._options, max_iter=steps, callback=None, progress=False)
        run = drive(Newton(self.algebra, start).states(), self, quiet)
        if run.interrupted:
            raise KeyboardInterrupt
        return run


class _ConstraintsAlone(_Search):
    def __init__(self, form: Form, options: Options) -> None:
        self.places = [index for index, block in enumerate(form.blocks) if block.term.constrains]
        super().__init__([form.blocks[i].with_term(Domain(form.blocks[i].term)) for i in self.places], form, options)
        self._bounder = Bounder(self.algebra, margin=_FARKAS_MARGIN)

    def assess(self, state: State, final: bool) -> Verdict:
        pairs = state.v
        images = [block.image(pairs.x) for block in self.form.blocks]
        rows = shortfall(self.form, pairs.x, images, _CLEAR)
        if rows.error <= _CLEAR:
            return Verdict(rows.witness, None, None, 0.0)
        support = sum(dot(dual, point) for dual, point in zip(pairs.duals, pairs.points))
        # Multipliers that are growing into a certificate all but balance.
        promising = dot(np.abs(self.form.net_force(pairs.duals)), np.abs(pairs.x)) < -_PROGRESS * support
        bound = self._bounder.bound(pairs, -_PROGRESS * support, True) if promising else Bound(-math.inf, ())
        blur = _CLEAR * np.abs(pairs.x) + noise(self.form, pairs.x)
        doubt = sum(dot(np.abs(y), block.image_magnitude(blur)) for y, block in zip(bound.duals, self.form.blocks))
        proved = bound.value > doubt + bound.rounding
        verdict = Verdict(pairs.x, None, None, 0.0 if proved else 1.0, bound.duals if proved else None)
        verdict.infeasibility = rows.error
        return verdict


class _AtInfinity(_Search):
    """Minimise the slope at infinity plus ½‖d‖². The answer is 0 unless there is a ray."""

    def __init__(self, form: Form, pairs: Pairs, options: Options) -> None:
        self._original, self._x = form, pairs.x
        self._checked = [_at_infinity(block, point, form) for block, point in zip(form.blocks, pairs.points)]
        # Far out, the forces are mostly rounding. That of a linear term is the same everywhere.
        linear = [norm(b.force(y) * form.column_units) for b, y in zip(form.blocks, pairs.duals) if _is_linear(b)]
        force = max(linear, default=0.0) or form.force(pairs) or 1.0
        pull = Block(Parabola(force / form.column_units**2), None, form.shape)
        super().__init__([*(block for blocks in self._checked for block in blocks), pull], form, options)
        self.form.column_units = form.column_units
        self._opaque = [b.smooth and not b.term.constant_hessian and not b.term.proximable for b in form.blocks]
        self._rows = Form(
            [b for blocks, opaque in zip(self._checked, self._opaque) for b in blocks if not opaque], form.shape
        )
        self._rows.column_units = form.column_units
        self._longest = 0.0

    def start(self) -> Pairs:
        zeros = [np.zeros(block.shape) for block in self.form.blocks]
        return self.form.with_gradients(Pairs(np.zeros(self.form.shape), zeros, zeros))

    def assess(self, state: State, final: bool) -> Verdict:
        ray, units = state.v.x, self.form.column_units
        self._longest = max(self._longest, norm(ray / units), 1.0)
        if norm(ray / units) <= _CLEAR * self._longest:
            return Verdict(ray, None, None, 0.0)
        tol = ROUNDING * self.form.precision
        rows = shortfall(self._rows, ray, [block.image(ray) for block in self._rows.blocks], tol)
        ray = rows.witness
        if rows.error > tol:
            return Verdict(ray, None, None, 1.0)
        duals = dict(zip(self.form.blocks, state.v.duals))
        slopes = [self._slope(block, duals[block], ray) for block in self._rows.blocks]
        stride = (norm(self._x / units) + 1) / (norm(ray / units) or 1.0) * ray
        for block in itertools.compress(self._original.blocks, self._opaque):
            near, far = (dot(block.term.gradient_at(block.image(self._x + k * stride)), block.image(ray)) for k in _FAR)
            slopes.append(far + abs(far - near))  # A slope that is still rising may yet reach 0.
        work = sum(dot(np.abs(duals[block]), block.image_magnitude(ray)) for block in self._rows.blocks if block.smooth)
        proved = sum(slopes) < -_CLEAR * (sum(map(abs, slopes)) + work)
        return Verdict(ray, None, None, 0.0 if proved else 1.0, ray / norm(ray) if proved else None)

    @staticmethod
    def _slope(block: Block, dual: Array, ray: Array) -> float:
        image = block.image(ray)
        if block.term.indicator:
            return 0.0
        if block.smooth or not block.term.has_value:
            return dot(dual, image)
        return block.term.value_at(block.term.prox_at(image, VANISHING_STEP))


def _is_linear(block: Block) -> bool:
    return block.term.constant_hessian and block.row_curvature is not None and not np.any(block.row_curvature)


def _at_infinity(block: Block, point: Array, form: Form) -> list[Block]:
    term = block.term
    if not block.smooth or (term.proximable and not term.constant_hessian):
        return [block.with_term(Recession(term))]
    # A quadratic is linear along its Hessian's null space, and rises everywhere else.
    point = np.zeros(block.shape) if term.constant_hessian else point
    hessian, slope = Derivative.of(term.hessian_at(point), block.shape), term.gradient_at(point)
    if hessian.is_diagonal:
        flat = hessian.diagonal.reshape(block.shape) == 0
        limit = np.where(flat, math.inf, 0.0)
        return [block.with_term(Parabola(np.array(0.0), linear=slope * flat)), block.with_term(Box(-limit, limit))]
    explicit = hessian.vectors is None and not callable(hessian.rest)
    curved = LinearMap(hessian, hessian, block.shape, block.shape, entries=(lambda: hessian.rest) if explicit else None)
    return [block.with_term(Parabola(np.array(0.0), linear=slope)), Block(Box(0, 0), curved.after(block.K), form.shape)]


class Diagnosis:
    def __init__(self, form: Form, options: Options, feasible: bool) -> None:
        """An iterate never shows that the problem is ``feasible``, as any miss is small beside one that ran away."""
        self._form, self._options = form, options
        self._feasible = feasible or not any(block.term.constrains for block in form.blocks)
        self._seems_feasible = False
        self.bounded, self._finish_seen = False, options.method is not None
        self._feasible_point: Array | None = None
        self._review = _FIRST_REVIEW
        self._error = self._error_before = math.inf

    def note(self, verdict: Verdict) -> None:
        self._error = min(self._error, verdict.error)
        self._seems_feasible = verdict.infeasibility <= self._options.tol

    def review(self, current: Callable[[], Pairs], iteration: int, newton: bool) -> Finding | None:
        self._finish_seen |= newton
        if not self._finish_seen and iteration < _WITHOUT_FINISH:
            return None
        if iteration < self._review or (self.bounded and (self._feasible or self._seems_feasible)):
            return None
        stalled = not self._error < _PROGRESS * self._error_before
        self._review, self._error_before = 2 * iteration, self._error
        if not stalled:
            return None
        steps = max(_LEAST_STEPS, iteration) if self._form.sweep_cost < _CHEAP_SWEEP else iteration // _DEAR_STEP
        if not steps:
            return None
        try:
            pairs = current()
            finding = None if self._feasible or self._seems_feasible else self._infeasible(pairs.x, steps)
            may_be_unbounded = (self._feasible or self._seems_feasible) and not self.bounded
            return finding or (self._unbounded(pairs, steps) if may_be_unbounded else None)
        except NonFiniteError:  # The search went where the iterates never would.
            return None

    def _infeasible(self, x: Array, steps: int) -> Finding | None:
        """Seeks a certificate or a feasible point from 0, and failing both, a certificate from x."""
        finding = self._searched(np.zeros_like(x), steps)
        return finding if finding or self._feasible or not x.any() else self._searched(x, steps)

    def _searched(self, x: Array, steps: int) -> Finding | None:
        search = _ConstraintsAlone(self._form, self._options)
        blocks = search.form.blocks
        points = [block.term.prox_at(block.image(x), 1.0) for block in blocks]
        verdict = search.run(Pairs(x, points, [np.zeros(block.shape) for block in blocks]), steps).verdict
        if verdict is None or verdict.details is None:
            if verdict is not None and verdict.infeasibility <= FEASIBILITY * self._options.tol:
                self._seems_feasible = True
                self._feasible, self._feasible_point = not x.any(), verdict.x
            return None
        duals = [np.zeros(block.shape) for block in self._form.blocks]
        length = max(float(np.abs(dual).max()) for dual in verdict.details)
        for index, dual in zip(search.places, verdict.details):
            duals[index] = dual / length
        names = " and ".join(repr(block) for block, dual in zip(self._form.blocks, duals) if dual.any())
        cause = f"Infeasible: no point lies in {names}. Relax a constraint; dual(term) is each one's part of the proof"
        return Finding(Status.INFEASIBLE, cause, duals=duals)

    def _unbounded(self, pairs: Pairs, steps: int) -> Finding | None:
        search = _AtInfinity(self._form, pairs, self._options)
        verdict = search.run(search.start(), steps).verdict
        if verdict is None or verdict.details is None:
            self.bounded = verdict is not None and verdict.error == 0
            return None
        if not self._feasible:
            finding = self._searched(np.zeros_like(pairs.x), steps)
            if not self._feasible:
                return finding
        cause = (
            "Diverged: the objective is unbounded below (or the inclusion has no zero) along the direction `ray`. "
            "Add a constraint or a penalty"
        )
        return Finding(Status.DIVERGED, cause, ray=verdict.details, x=self._feasible_point)
